"""From each earlier format version to the latest. tests/stored has files of all of them.

A version was written for a while before it was released, so a missing entry is filled in whatever
the version. The last two functions need the model, and are called when a checkpoint is resumed.
"""

from typing import Any

import numpy as np

from jaxldf._contract import Process, build
from jaxldf._controller.measurement import Shape
from jaxldf._population.kernel import round_up
from jaxldf._storage import format
from jaxldf._storage.format import FORMAT_VERSION, Stored
from jaxldf._storage.identity import Identity
from jaxldf._sweep.sweep import Sweep
from jaxldf._sweep.tiles import sorts_of
from jaxldf._tree import digest


def upgraded(stored: Stored, version: int) -> Stored:
    if version == FORMAT_VERSION or stored.kind not in _UPGRADES:
        return stored
    return _UPGRADES[stored.kind](stored)


def _result(stored: Stored) -> Stored:
    step_bias: Any = stored.arrays.get("probe.step_bias", 0.0)
    # Version 1 has no behaviours, but only a model without functions had a floor.
    has_no_functions = np.isfinite(stored.arrays["course.floor"]).any()
    missing: Any = {
        "course.coarseness": 0.0,
        "probe.step_bias": step_bias,
        "probe.step_error": abs(step_bias) / 3,  # the order of the error was assumed
        "probe.far_floor": -np.inf,
        "probe.remark": "",
        "behaviours": '{"model": {}}' if has_no_functions else "{}",
    }
    return stored._replace(arrays=missing | stored.arrays)


def _estimate(stored: Stored) -> Stored:
    names = "mean_observable", "susceptibility"
    nan = np.full(stored.arrays["s"].shape, np.nan)
    missing: Any = {name + end: nan for name in names for end in ("", "_stderr")}
    missing |= {"transitions": np.zeros(0), "t": np.inf}
    return stored._replace(arrays=missing | stored.arrays)


def _guide(stored: Stored) -> Stored:
    about, arrays, count = stored.metadata, stored.arrays, stored.arrays["s"].size
    if "types" not in about:  # version 1 stacked the arrays of one type over s
        own = {name: x for name, x in arrays.items() if name not in ("s", "psi")}
        arrays = arrays | {f"{k}.{name}": x[k] for name, x in own.items() for k in range(count)}
        about = about | {"types": [about["type"]] * count}
    missing = {"labels": [about["form"]] * count, "each": [{"period": about.get("period")}] * count}
    return Stored(stored.kind, missing | {"identity": None, "sector": None} | about, arrays)


def _sweep_checkpoint(stored: Stored) -> Stored:
    """Fill in what early checkpoints lack, except ``clocks``, which only the model can give."""
    metadata, arrays = dict(stored.metadata), stored.arrays
    if metadata["learned_guide"]:
        guide = _guide(Stored(format.GUIDE, metadata["learned_guide"], stored.part("guide.")))
        arrays = arrays | {f"guide.{name}": x for name, x in guide.arrays.items()}
        metadata["learned_guide"] = guide.metadata
    label = "none" if metadata["guide"] == digest() else "given"
    missing: Any = {f"{name}_behaviour": None for name in ("model", "guide", "observe")} | {
        "burn_in": metadata["t_max"] / 5,
        "about": {"model": metadata["description"], "guide": label},
        "choice": {"guided": None, "stretch": 1.0, "references": [], "is_final": True},
    }
    return Stored(stored.kind, missing | metadata, arrays)


def _search_checkpoint(stored: Stored) -> Stored:
    searches = [_search(x) for x in stored.metadata["searches"]]
    metadata: Any = {"answers": [], "transitions": []} | stored.metadata | {"searches": searches}
    return stored._replace(metadata=metadata)


def _search(old: dict[str, Any]) -> dict[str, Any]:
    findings, highest, batch = old["findings"], old.get("highest"), old.get("batch")
    long_times = {
        "has_scouted": findings["is_explored"],
        "n_rounds": 0,
        "gap": findings["gap"],
        "n_retests": highest["n_retests"] if highest else 0,
        "is_rising": findings["is_rising"],
        "abandoned_psi": findings["abandoned"],
        "candidates": [_candidate(x, findings["tie"]) for x in old["tracks"]],
        "highest": highest and _candidate(highest, 0.0),
        "left_behind": None,
    }
    names = "log_z", "mean", "variance", "late_psi", "roughness", "effort", "seconds"
    finite_time = batch and {
        "n_rounds": 0,
        "rung": 3,
        "fade": batch["fade"],
        "step": batch["step"],
        "shape": batch["shape"],
        "is_pilot": not batch["n_run"],
        "levels": [dict(zip(names, part, strict=True)) for part in batch["parts"]],
        "visited": None,
    }
    return {"s": old["s"], "long_times": long_times, "finite_time": finite_time}


def _candidate(track: dict[str, Any], tie: float) -> dict[str, Any]:
    """The record of a candidate, from an earlier version's ``track``.

    ``tie`` is by how much the mean observable differed in another phase with the same psi.
    """
    seen, derivatives = {"order": 2.0, "is_settling": False} | track["seen"], track["derivatives"]
    if derivatives and tie > 5 * derivatives["mean_error"]:
        error = np.hypot(derivatives["mean_error"], tie / 2)
        derivatives = derivatives | {"mean_error": error, "susceptibility_error": np.inf}
    doubts = {
        "wandering": track["wanderings"],
        "settling": seen["is_settling"],
        "memory": seen["time_doubt"],
        "heavy tails": seen["size_doubt"],
    }
    measurement = seen | {
        "size_error": seen["bend"],
        "mean": seen["observable"],
        "mean_error": seen["observable_error"],
        "doubts": [[name] for name, holds in doubts.items() if holds],
        "derivatives": derivatives,
    }
    return track | {
        "measurement": measurement,
        "guide": track["form"],
        "n_doublings": track["trials"],
        "n_rounds": track["rounds"],
        "n_wanderings": track["wanderings"],
        "has_borrowed": True,
        "has_dropped_guide": False,
        "most_work": track["limit"] * Shape(*seen["shape"]).slots,
    }


_UPGRADES = {
    format.RESULT: _result,
    format.ESTIMATE: _estimate,
    format.GUIDE: _guide,
    format.SWEEP_CHECKPOINT: _sweep_checkpoint,
    format.SEARCH_CHECKPOINT: _search_checkpoint,
}


def scheme_before_version_3(model: Process, stored: Identity) -> str:
    """The scheme in which a diffusion was run, which only the hash of the model tells."""
    second_order = Identity.of(build.with_scheme(model, "second-order"))
    return "second-order" if stored.has_the_fields_of(second_order) else "euler"


def groups_of_version_1(sweep: Sweep, stored: Stored) -> list[dict[str, Any]]:
    """The groups of a version 1 file: one for each run of falling sizes and sort of kernel."""
    sizes, width = sweep.settings.n_clones.ravel(), sweep.settings.n_realizations
    left, sorts = np.argsort(sizes, kind="stable")[::-1].tolist(), sorts_of(sweep.kernels)
    groups: list[dict[str, Any]] = []
    while left:
        n_triples, capacity = stored.arrays[f"population.{len(groups)}.0"].shape[:2]
        count = n_triples // width // len(sorts[0])
        own, left = left[:count], left[count:]
        least, most = (round_up(max(int(sizes[j]), 16)) for j in (own[-1], own[0]))
        n_parts = 4 if least < most and not sweep.kernels[0].grouped else 1
        pairs = ([i * len(sizes) + j for j in own for i in sort] for sort in sorts)
        groups += [{"pairs": x, "capacity": capacity, "n_parts": n_parts} for x in pairs]
    return groups
