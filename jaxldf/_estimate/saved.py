"""The checkpoint of `estimate` and `curve`: where the search at each ``s`` stands.

It holds guides as a saved `Guide` does, not their families. A search that is taken up again keeps
its guide and its measurement, and fits anew only to climb the ladder.
"""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxldf import _files
from jaxldf._analysis.lines import Derivatives, size_limit
from jaxldf._analysis.transitions import Transition
from jaxldf._contract import FORMS, Family, Form
from jaxldf._estimate.answer import Answer, tabulated
from jaxldf._estimate.finite import Batch, FiniteSearch
from jaxldf._estimate.highest import Highest
from jaxldf._estimate.plan import STOPPED
from jaxldf._estimate.search import Findings, Search
from jaxldf._estimate.track import Track
from jaxldf._files import Path, Stored
from jaxldf._population.layout import slots
from jaxldf._results.estimate import Estimate
from jaxldf._search.passage import Passage
from jaxldf._search.phase import Phase
from jaxldf._search.point import Point
from jaxldf._search.samples import Samples
from jaxldf._search.seen import Seen
from jaxldf._search.trial import Extent, Log, Trial
from jaxldf._sweep.saved_call import SavedCall
from jaxldf._tree import chosen

_KEPT_SAMPLES = 4096
#: Saves are at least so many seconds apart, and take at most this share of the time.
_PAUSE, _MOST_SHARE = 1.0, 0.05
_OF_PHASE = (
    "name",
    "label",
    "dt",
    "step",
    "spread",
    "variance",
    "rounds",
    "trials",
    "is_trained",
    "rung",
)
_OF_TRACK = "until", "limit", "wanderings"
_OF_ANSWER = "psi", "stderr", "reason", "settings", "p_value"


class SavedSearches(SavedCall):
    kind = "checkpoint of estimate or curve"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._records: dict[float, Any] = {}
        #: What was concluded, for `load`. A search that goes on has no answer meanwhile.
        self._answers: dict[float, Any] = {}
        self._transitions: list[Any] = []
        self._lock, self._due = threading.Lock(), 0.0
        if self.stored is not None:
            with _files.reading(path):
                records = _unpacked(self.stored.metadata["searches"], self.stored.arrays)
                self._records = {record["s"]: record for record in records}
                self._answers = {x["s"]: x for x in self.stored.metadata.get("answers", ())}
                self._transitions = self.stored.metadata.get("transitions", [])

    @property
    def values(self) -> list[float]:
        return list(self._records)

    def keep(self, search: Search) -> None:
        record = {
            "s": search.point.s,
            "findings": search.findings._asdict(),
            "tracks": [_of_track(track) for track in search.tracks],
        }
        if (highest := search.highest) is not None:
            record["highest"] = _of_track(Track(highest.phase)) | {"n_retests": highest.n_retests}
        if isinstance(search, FiniteSearch) and search.batch is not None:
            record["batch"] = search.batch._asdict()
        with self._lock:
            self._records[search.point.s] = record
            self._answers.pop(search.point.s, None)
        if time.monotonic() > self._due:
            self.save()

    def keep_answers(self, answers: dict[float, Answer], transitions: Any = None) -> None:
        with self._lock:
            for s, answer in answers.items():
                if np.isnan(answer.psi):  # it was never reached, and must replace nothing
                    continue
                own = {name: getattr(answer, name) for name in _OF_ANSWER}
                self._answers[s] = own | {"s": s, "derivatives": answer.derivatives[:4]}
            self._transitions = self._transitions if transitions is None else transitions

    def so_far(self) -> Estimate:
        """What a file holds: each answer, or else the latest measurement, as not converged."""
        about: Any = self.stored and self.stored.metadata
        answers = {s: _unfinished(record, about["t"]) for s, record in self._records.items()}
        for s, saved in self._answers.items():
            own = {name: saved[name] for name in _OF_ANSWER}
            answers[s] = Answer(**own, derivatives=Derivatives(*saved["derivatives"]))
        if not answers:
            raise ValueError(f"the checkpoint {self.path} holds no value of s yet")
        return tabulated(
            about["description"],
            np.array(sorted(answers)),
            answers,
            t=about["t"],
            transitions=[Transition(*x) for x in self._transitions],
            versions=about["versions"],
        )

    def save(self) -> None:
        with self._lock:
            began, arrays = time.monotonic(), dict[str, np.ndarray]()
            searches = _packed(list(self._records.values()), arrays)
            metadata = self._metadata | {"searches": searches, "versions": _files.versions()}
            metadata["answers"] = _packed(list(self._answers.values()), arrays)
            metadata["transitions"] = _packed(self._transitions, arrays)
            _files.write(self.path, Stored(self.kind, metadata, arrays))
            self._due = began + max((time.monotonic() - began) / _MOST_SHARE, _PAUSE)

    def restore(self, search: Search, own_form: Form | None, features: Any) -> None:
        """``own_form`` is the user's function, which no file holds."""
        point = search.point
        if (record := self._records.get(point.s)) is None:
            return

        def form_from(saved: Any) -> Form | None:
            if saved is None or "tag" not in saved:
                return saved and own_form
            form = FORMS[saved["tag"]](**saved["arrays"])._replace(psi=saved["psi"])
            return form.bound(point.model._state, saved["about"], features, point.model)

        with _files.reading(self.path):
            search.findings = Findings(**record["findings"])
            family = search.ladder[0] if search.ladder else None
            search.tracks = [_track(point, x, family, form_from) for x in record["tracks"]]
            if (saved := record.get("highest")) is not None:
                phase = _track(point, saved, family, form_from).phase
                search.highest = Highest(phase, saved["n_retests"])
            if isinstance(search, FiniteSearch) and "batch" in record:
                batch = Batch(**record["batch"])
                parts = tuple(Passage(*part) for part in batch.parts)
                search.batch = batch._replace(shape=Extent(*batch.shape), parts=parts)


def _unfinished(record: dict[str, Any], t: float) -> Answer:
    """The latest measurement of a search."""
    if t < np.inf and "batch" in record:
        log_z = [Passage(*part).log_z / t for part in record["batch"]["parts"]]
        sizes = Extent(*record["batch"]["shape"]).sizes
        (psi, error), *coarser = (size_limit(x, sizes) for x in log_z)
        step_error = abs(coarser[0][0] - psi) if coarser else 0.0
        return Answer(psi, np.hypot(error, step_error), STOPPED, {"n_clones": sizes.tolist()})
    if t < np.inf or not record["tracks"]:
        return Answer(np.nan, np.nan, STOPPED, {})
    tracks = [(Seen(**x["seen"]), x) for x in record["tracks"]]
    seen, track = max(tracks, key=lambda x: x[0].psi - x[0].stderr)
    sizes = Extent(*seen.shape).sizes.tolist()
    settings = {"n_clones": sizes, "t_max": seen.t_max, "dt": seen.dt, "guide": track["label"]}
    derivatives = Derivatives(**track["derivatives"] or {})
    return Answer(seen.psi, seen.stderr, STOPPED, settings, seen.p_value, derivatives=derivatives)


def _of_track(track: Track) -> dict[str, Any]:
    phase, count = track.phase, slots(track.phase.samples)
    kept = chosen(phase.samples, slice(None, None, -(-count // _KEPT_SAMPLES)))
    record = {name: getattr(phase, name) for name in _OF_PHASE}
    record |= {name: getattr(track, name) for name in _OF_TRACK}
    return record | {
        "samples": kept._replace(states=jax.tree.leaves(kept.states))._asdict(),
        "history": phase.history,
        "seen": phase.seen._asdict(),
        "form": _of_form(phase),
        "derivatives": track.derivatives and track.derivatives._asdict(),
        "paused": [_of_trial(trial) for trial in track.trials if track.is_paused],
    }


def _of_form(phase: Phase) -> dict[str, Any] | None:
    if (found := phase.storable()) is None:
        return None if phase.form is None else {"own": True}
    form, about = found
    arrays = {name: np.asarray(x) for name, x in form._replace(psi=None).arrays().items()}
    return {"tag": form.tag, "psi": form.psi, "about": about, "arrays": arrays}


def _of_trial(trial: Trial) -> dict[str, Any]:
    log: Any = trial.log
    return {
        "clock": list(map(float, trial.layout.clock)),
        "step": trial.step,
        "steps_per_chunk": trial.steps_per_chunk,
        "keys": trial.keys,
        "ends": [jax.tree.leaves(states) for states in trial.ends],
        "log": log._asdict(),
    }


def _track(
    point: Point, record: Any, family: Family | None, form_from: Callable[[Any], Form | None]
) -> Track:
    states_of = functools.partial(jax.tree.unflatten, jax.tree.structure(point.model._state))
    samples, seen, form = (
        Samples(**record["samples"]),
        Seen(**record["seen"]),
        form_from(record["form"]),
    )
    samples, seen = (
        samples._replace(states=states_of(samples.states)),
        seen._replace(shape=Extent(*seen.shape)),
    )
    phase = Phase(
        origin=samples.states,
        samples=samples,
        form=form,
        family=family and family.suited(samples.states),
        seen=seen,
        history=tuple(record["history"]),
        about=(record["form"] or {}).get("about"),
        **{name: record[name] for name in _OF_PHASE},
    )
    trials = []
    for saved in record["paused"]:
        layout = point.layout(form, seen.dt, saved["step"])
        if np.allclose(layout.clock, saved["clock"], 1e-12, 0):  # or its records mean another psi
            own = (
                saved["step"],
                saved["steps_per_chunk"],
                saved["keys"],
                [*map(states_of, saved["ends"])],
            )
            trials.append(Trial(seen.shape, layout, form, *own, Log(**saved["log"])))
    derivatives = record["derivatives"] and Derivatives(**record["derivatives"])
    trials = trials if len(trials) == len(record["paused"]) else []
    return Track(phase, trials, derivatives, **{name: record[name] for name in _OF_TRACK})


def _packed(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """For JSON. Arrays are moved to ``arrays``, and leave their names."""
    if isinstance(value, dict):
        return {name: _packed(x, arrays) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [_packed(x, arrays) for x in value]
    if isinstance(value, np.ndarray | jax.Array):
        arrays[name := f"array.{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_unpacked(x, arrays) for x in value]
    if isinstance(value, dict) and list(value) == ["array"]:
        return arrays[value["array"]]
    if isinstance(value, dict):
        return {name: _unpacked(x, arrays) for name, x in value.items()}
    return value
