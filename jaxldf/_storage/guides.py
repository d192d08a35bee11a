"""The file of a `Guide`, and the arrays of each type of ``log h``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxldf._contract import LOG_H_TYPES, LogH
from jaxldf._storage import files
from jaxldf._storage.format import GUIDE, Fields, Stored
from jaxldf._storage.identity import Identity

#: The arrays of each type of ``log h``, by its tag. An array that is None is left out.
_ARRAYS = {
    "flat": Fields(),
    "table": Fields("values"),
    "box": Fields("low high values"),
    "windows": Fields("table pairs by_count"),
    "blocks": Fields("blocks levels offsets table slopes pairs"),
    "terms": Fields("units single pair extra_units powers inner outer"),
    "particles": Fields("units field cross reach near"),
    "network": Fields("centre scale direct inner bias outer"),
}
_PROVENANCE = Fields("model states seed sector", own_features="has_own_features")


class LearnedGuide(NamedTuple):
    """What was learned at one ``s``."""

    log_h: LogH
    label: str
    #: What `LogH.bound` must be told.
    about: dict[str, Any]
    #: The name of the start from which it did best, and the leaves of some states of its phase.
    start: str = ""
    states: list[np.ndarray] | None = None


class Provenance(NamedTuple):
    """Texts for the model and the states that a guide was learned for, and how it was learned."""

    model: str
    states: str
    seed: int
    has_own_features: bool
    #: These tell whether another model can reach the guide's states. None if it holds no states.
    identity: Identity | None = None
    sector: str | None = None


def arrays_of(log_h: LogH) -> dict[str, np.ndarray]:
    own, names = log_h.arrays(), _ARRAYS[log_h.tag].attributes
    return {name: np.asarray(own[x]) for name, x in names.items() if x in own}


def read_log_h(tag: str, arrays: Mapping[str, Any], psi: float) -> LogH:
    own = {x: arrays[name] for name, x in _ARRAYS[tag].attributes.items() if name in arrays}
    return LOG_H_TYPES[tag](**own)._replace(psi=psi)


def stored_guide(s: np.ndarray, each: list[LearnedGuide], provenance: Provenance) -> Stored:
    arrays, identity = {"s": s, "psi": np.array([x.log_h.psi for x in each])}, provenance.identity
    for k, learned in enumerate(each):
        arrays |= {f"{k}.{name}": x for name, x in arrays_of(learned.log_h).items()}
        arrays |= {f"start.{k}.{j}": leaf for j, leaf in enumerate(learned.states or ())}
    metadata = _PROVENANCE.of(provenance) | {
        "identity": identity and [identity.hashed, identity.version, identity.behaviour],
        "types": [x.log_h.tag for x in each],
        "labels": [x.label for x in each],
        "each": [x.about for x in each],
        "starts": [x.start for x in each],
        "versions": files.versions(),
    }
    return Stored(GUIDE, metadata, arrays)


def read_guide(stored: Stored) -> tuple[np.ndarray, list[LearnedGuide], Provenance]:
    metadata, each = stored.metadata, []
    for k, tag in enumerate(metadata["types"]):
        log_h = read_log_h(tag, stored.part(f"{k}."), stored.arrays["psi"][k])
        label, about, start = (metadata[name][k] for name in ("labels", "each", "starts"))
        states = list(stored.part(f"start.{k}.").values()) or None
        each.append(LearnedGuide(log_h, label, about, start, states))
    identity = metadata["identity"] and Identity(*metadata["identity"])
    return stored.arrays["s"], each, Provenance(**_PROVENANCE.read(metadata), identity=identity)
