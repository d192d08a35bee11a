"""The checkpoint of `estimate` and `curve`: where the search at each ``s`` stands.

It holds guides as a saved `Guide` does, not their ansatzes. A search that is taken up again keeps
its guides and its measurements, and fits anew only where that is worth its time.
"""

import threading
import time
from typing import Any

import jax
import numpy as np

from jaxldf._analysis.lines import size_limit
from jaxldf._contract import LogH
from jaxldf._controller.conclude import standing
from jaxldf._controller.measurement import Derivatives, Shape
from jaxldf._controller.search import Candidate, Scouting, Search, Stage
from jaxldf._doubts import Code
from jaxldf._sampler.finite_time import Ensemble, FiniteTimeSampler, Runs
from jaxldf._sampler.sampler import Sampler
from jaxldf._storage import files, results
from jaxldf._storage.candidates import read_candidate, read_measurement, read_states, record_of
from jaxldf._storage.format import SEARCH_CHECKPOINT, Fields, Stored, with_arrays, without_arrays
from jaxldf._storage.saved_call import SavedCall

#: The least seconds between two saves, and the largest share of the time that saving may take.
_PAUSE, _MOST_SHARE = 1.0, 0.05

_ANSWER = Fields("psi stderr settings p_value")
_SEARCH = Fields("n_rounds gap n_retests is_rising abandoned_psi")
_RUNS = Fields("log_z mean variance late_psi roughness effort seconds")


class SearchCheckpoint(SavedCall):
    """The searches and answers of a call. The threads of all searches may add to it at once."""

    kind = SEARCH_CHECKPOINT

    def __init__(self, path: files.Path) -> None:
        super().__init__(path)
        self._records: dict[float, Any] = {}
        #: What was concluded, for `load`. A search that goes on has no answer meanwhile.
        self._answers: dict[float, Any] = {}
        self._transitions: list[Any] = []
        self._lock, self._due = threading.Lock(), 0.0
        if self.stored is not None:
            with files.reading(path):
                saved = with_arrays(self.stored.metadata, self.stored.arrays)
                self._records = {x["s"]: x for x in saved["searches"]}
                self._answers = {x["s"]: x for x in saved["answers"]}
                self._transitions = saved["transitions"]

    @property
    def values(self) -> list[float]:
        return list(self._records)

    def keep(self, s: float, at_long_times: Search, at_finite_time: Search | None) -> None:
        """Record where the search at ``s`` stands, and write the file if that is due."""
        record = {"s": s, "long_times": _of_search(at_long_times)}
        record["finite_time"] = at_finite_time and _of_finite_search(at_finite_time)
        with self._lock:
            self._records[s] = record
            self._answers.pop(s, None)
        if time.monotonic() > self._due:
            self.save()

    def keep_answers(self, answers: dict[float, Any], transitions: Any = None) -> None:
        with self._lock:
            for s, answer in answers.items():
                if not np.isnan(answer.psi):  # one that was never reached must replace nothing
                    own = {"s": s, "reason": answer.reason, "derivatives": answer.derivatives[:4]}
                    self._answers[s] = _ANSWER.of(answer) | own
            if transitions is not None:
                self._transitions = results.rows_of(transitions)

    def save(self) -> None:
        with self._lock:
            began, arrays = time.monotonic(), dict[str, np.ndarray]()
            own = {"searches": [*self._records.values()], "answers": [*self._answers.values()]}
            own = without_arrays(own | {"transitions": self._transitions}, arrays)
            metadata = self._metadata | own | {"versions": files.versions()}
            files.write(self.path, Stored(self.kind, metadata, arrays))
            self._due = began + max((time.monotonic() - began) / _MOST_SHARE, _PAUSE)

    def search_at_long_times(
        self, sampler: Sampler, own_guide: LogH | None, features: Any
    ) -> Search:
        """The saved search. The user's ``own_guide`` and ``features`` are in no file."""
        with files.reading(self.path):
            saved = self._records[sampler.simulator.s]["long_times"]
            highest, left, *each = [
                x and read_candidate(x, sampler, own_guide, features)
                for x in (saved["highest"], saved["left_behind"], *saved["candidates"])
            ]
            scouting = Scouting.DONE if saved["has_scouted"] else Scouting.DUE
            return Search(
                tuple(each), scouting, highest=highest, left_behind=left, **_SEARCH.read(saved)
            )

    def search_at_finite_time(self, sampler: FiniteTimeSampler) -> Search | None:
        with files.reading(self.path):
            if (saved := self._records[sampler.simulator.s]["finite_time"]) is None:
                return None
            levels = tuple(Runs(**_RUNS.read(x)) for x in saved["levels"])
            visited = saved["visited"] and read_states(sampler.simulator, saved["visited"])
            ensemble = Ensemble(saved["fade"], saved["step"], levels, visited)
            last = sampler.measure(ensemble, Shape(*saved["shape"]), saved["is_pilot"])
            own = Candidate(
                "", ensemble, last, stage=Stage.TRAINED, rung=saved["rung"], most_work=np.inf
            )
            return Search((own._replace(history=(last.psi,)),), Scouting.DONE, saved["n_rounds"])

    def so_far(self) -> tuple[dict[float, dict[str, Any]], dict[str, Any]]:
        """The arguments of the `Answer` at each ``s``, and further ones of their `Estimate`.

        Where a search had not ended, its latest measurement stands in, as not converged.
        """
        t = self.earlier("t")
        stopped = {"doubts": (Code.STOPPED(),)}
        answers = {s: _latest(x, t) | stopped for s, x in self._records.items()}
        for s, saved in self._answers.items():
            doubts = (Code.TEXT(saved["reason"]),) if saved["reason"] else ()
            own = {"doubts": doubts, "derivatives": Derivatives(*saved["derivatives"])}
            answers[s] = _ANSWER.read(saved) | own
        if not answers:
            raise ValueError(f"the checkpoint {self.path} holds no value of s yet")
        about = {"model": self.earlier("description"), "t": t, "versions": self.earlier("versions")}
        return answers, about | {"transitions": results.read_transitions(self._transitions)}


def _latest(record: dict[str, Any], t: float) -> dict[str, Any]:
    """The arguments of an `Answer`, from the best measurement of an unfinished search."""
    if saved := record["finite_time"]:
        sizes = Shape(*saved["shape"]).sizes
        (psi, error), *coarser = (size_limit(x["log_z"] / t, sizes) for x in saved["levels"])
        error = np.hypot(error, coarser[0][0] - psi if coarser else 0.0)
        return {"psi": psi, "stderr": error, "settings": {"n_clones": sizes.tolist()}}
    candidates = record["long_times"]["candidates"]
    each = [(read_measurement(x["measurement"]), x["label"]) for x in candidates]
    if t < np.inf or not each:
        return {"psi": np.nan, "stderr": np.nan, "settings": {}}
    run, label = max(each, key=lambda x: x[0].psi - x[0].stderr)
    sizes, derivatives = run.shape.sizes.tolist(), run.derivatives or Derivatives()
    settings = {"n_clones": sizes, "t_max": run.t_max, "dt": run.dt, "guide": label}
    found = {"psi": run.psi, "stderr": run.stderr, "p_value": run.p_value}
    return found | {"settings": settings, "derivatives": derivatives}


def _of_search(search: Search) -> dict[str, Any]:
    """A search's record. Scouts' finds that have not been run are lost, and are sought again."""
    return _SEARCH.of(search) | {
        "has_scouted": search.has_all_phases,
        "candidates": [record_of(x) for x in standing(search).candidates],
        "highest": search.highest and record_of(search.highest._replace(plan=None)),
        "left_behind": search.left_behind and record_of(search.left_behind._replace(plan=None)),
    }


def _of_finite_search(search: Search) -> dict[str, Any] | None:
    if not (candidates := standing(search).candidates):
        return None
    own, ensemble = candidates[0], candidates[0].phase
    return {
        "n_rounds": search.n_rounds,
        "rung": own.rung,
        "fade": ensemble.fade,
        "step": ensemble.step,
        "shape": own.run.shape,
        "is_pilot": own.run.is_pilot,
        "levels": [_RUNS.of(x) for x in ensemble.levels],
        "visited": jax.tree.leaves(ensemble.visited) or None,
    }
