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
from jaxldf._controller.measurement import Derivatives, Measurement, Plan, Shape
from jaxldf._controller.search import Candidate, GuideReport, Scouting, Search, Stage
from jaxldf._doubts import Code
from jaxldf._population.kernel import slots
from jaxldf._sampler.finite_time import Ensemble, FiniteTimeSampler, Runs
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.sampler import Sampler
from jaxldf._sampler.samples import Samples
from jaxldf._sampler.simulator import Simulator
from jaxldf._sampler.trial import Trial, TrialLog
from jaxldf._storage import files, guides, results
from jaxldf._storage.format import SEARCH_CHECKPOINT, Fields, Stored, with_arrays, without_arrays
from jaxldf._storage.saved_call import SavedCall
from jaxldf._tree import chosen

_KEPT_SAMPLES = 4096
#: Saves are at least so many seconds apart, and take at most this share of the time.
_PAUSE, _MOST_SHARE = 1.0, 0.05

_ANSWER = Fields("psi", "stderr", "settings", "p_value")
_SEARCH = Fields("n_rounds", "gap", "n_retests", "is_rising", "abandoned_psi")
_CANDIDATE = Fields(
    *[
        "name",
        "n_doublings",
        "n_rounds",
        "rung",
        "has_borrowed",
        "has_dropped_guide",
        "n_wanderings",
    ]
)
_MEASUREMENT = Fields(
    *[
        "t_max",
        "psi",
        "noise",
        "size_error",
        "step_error",
        "rounding",
        "kappa",
        "effort",
        "seconds",
        "mean",
        "mean_error",
    ],
    *["dt", "step", "order", "p_value", "is_coarse"],
)
_DERIVATIVES = Fields("mean", "mean_error", "susceptibility", "susceptibility_error", "is_short")
_PHASE = Fields("label", "dt", "step", "spread", "variance")
_SAMPLES = Fields("states", "log_h", population="realization")
_TRIAL = Fields("step", "steps_per_chunk", "keys")
_LOG = Fields(
    *[
        "growth",
        "sample_fraction",
        "observable",
        "turns",
        "sample_moments",
        "log_h",
        "moments",
        "travel",
    ]
)
_RUNS = Fields("log_z", "mean", "variance", "late_psi", "roughness", "effort", "seconds")
#: The doubts that a measurement can have.
_CODES = {
    "drift": Code.DRIFT,
    "few steps": Code.FEW_STEPS,
    "memory": Code.MEMORY,
    "settling": Code.SETTLING,
    "wandering": Code.WANDERING,
    "collapsed": Code.COLLAPSED,
    "no law": Code.NO_LAW,
    "heavy tails": Code.HEAVY_TAILS,
    "slow variance": Code.SLOW_VARIANCE,
}
_NAMES_OF_CODES = {code: name for name, code in _CODES.items()}


class SearchCheckpoint(SavedCall):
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
        """``own_guide`` and ``features`` are the user's functions, which no file holds."""
        with files.reading(self.path):
            saved = self._records[sampler.simulator.s]["long_times"]
            highest, left, *each = [
                x and _read_candidate(x, sampler, own_guide, features)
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
            visited = saved["visited"] and _states(sampler.simulator, saved["visited"])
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
        answers = {
            s: _latest(x, t) | {"doubts": (Code.STOPPED(),)} for s, x in self._records.items()
        }
        for s, saved in self._answers.items():
            doubts = (Code.TEXT(saved["reason"]),) if saved["reason"] else ()
            own = {"doubts": doubts, "derivatives": Derivatives(*saved["derivatives"])}
            answers[s] = _ANSWER.read(saved) | own
        if not answers:
            raise ValueError(f"the checkpoint {self.path} holds no value of s yet")
        about = {"model": self.earlier("description"), "t": t, "versions": self.earlier("versions")}
        return answers, about | {"transitions": results.read_transitions(self._transitions)}


def _latest(record: dict[str, Any], t: float) -> dict[str, Any]:
    if saved := record["finite_time"]:
        sizes = Shape(*saved["shape"]).sizes
        (psi, error), *coarser = (size_limit(x["log_z"] / t, sizes) for x in saved["levels"])
        error = np.hypot(error, coarser[0][0] - psi if coarser else 0.0)
        return {"psi": psi, "stderr": error, "settings": {"n_clones": sizes.tolist()}}
    each = [
        (_read_measurement(x["measurement"]), x["label"])
        for x in record["long_times"]["candidates"]
    ]
    if t < np.inf or not each:
        return {"psi": np.nan, "stderr": np.nan, "settings": {}}
    run, label = max(each, key=lambda x: x[0].psi - x[0].stderr)
    settings = {
        "n_clones": run.shape.sizes.tolist(),
        "t_max": run.t_max,
        "dt": run.dt,
        "guide": label,
    }
    own = {
        "settings": settings,
        "p_value": run.p_value,
        "derivatives": run.derivatives or Derivatives(),
    }
    return {"psi": run.psi, "stderr": run.stderr} | own


def _of_search(search: Search) -> dict[str, Any]:
    """What the scouts have found is lost unless it has been run, so they then go out again."""
    return _SEARCH.of(search) | {
        "has_scouted": search.has_all_phases,
        "candidates": [_of_candidate(x) for x in standing(search).candidates],
        "highest": search.highest and _of_candidate(search.highest._replace(plan=None)),
        "left_behind": search.left_behind and _of_candidate(search.left_behind._replace(plan=None)),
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


def _of_candidate(own: Candidate) -> dict[str, Any]:
    phase, run = own.phase, own.run
    kept = chosen(phase.samples, slice(None, None, -(-slots(phase.samples) // _KEPT_SAMPLES)))
    measurement = _MEASUREMENT.of(run) | {
        "shape": run.shape,
        "doubts": [[_NAMES_OF_CODES[x.code], *x.details] for x in run.doubts],
        "derivatives": run.derivatives and _DERIVATIVES.of(run.derivatives),
    }
    return (
        _CANDIDATE.of(own)
        | _PHASE.of(phase)
        | {
            "history": own.history,
            "is_trained": own.stage is Stage.TRAINED,
            "measurement": measurement,
            "samples": _SAMPLES.of(kept._replace(states=jax.tree.leaves(kept.states))),
            "guide": _of_guide(phase),
            "paused": [_of_trial(x) for x in phase.trials if own.is_paused],
            "until": own.plan and own.plan.t_max,
            "most_work": own.most_work,
        }
    )


def _of_guide(phase: Phase) -> dict[str, Any] | None:
    if (found := phase.storable()) is None:
        return None if phase.guide is None else {"own": True}
    log_h, about = found
    return {"tag": log_h.tag, "psi": log_h.psi, "about": about, "arrays": guides.arrays_of(log_h)}


def _of_trial(trial: Trial) -> dict[str, Any]:
    own = {"clock": list(map(float, trial.kernel.clock)), "log": _LOG.of(trial.log)}
    return _TRIAL.of(trial) | own | {"ends": [jax.tree.leaves(x) for x in trial.ends]}


def _read_measurement(saved: dict[str, Any]) -> Measurement:
    return Measurement(
        shape=Shape(*saved["shape"]),
        doubts=tuple(_CODES[name](*details) for name, *details in saved["doubts"]),
        derivatives=saved["derivatives"] and Derivatives(**_DERIVATIVES.read(saved["derivatives"])),
        **_MEASUREMENT.read(saved),
    )


def _read_candidate(
    saved: Any, sampler: Sampler, own_guide: LogH | None, features: Any
) -> Candidate:
    simulator, model, guide = sampler.simulator, sampler.simulator.model, saved["guide"] or {}
    samples = Samples(**_SAMPLES.read(saved["samples"]))
    samples = samples._replace(states=_states(simulator, samples.states))
    ansatz = sampler.ladder[0].suited(samples.states) if sampler.ladder else None
    phase = Phase(
        samples.states, samples, ansatz=ansatz, about=guide.get("about"), **_PHASE.read(saved)
    )
    if "tag" in guide:
        log_h = guides.read_log_h(guide["tag"], guide["arrays"], guide["psi"])
        phase = phase._replace(guide=log_h.bound(model._state, guide["about"], features, model))
    elif guide:
        phase = phase._replace(guide=own_guide, rounds_to_keep=np.inf)
    run = sampler.with_bounds(_read_measurement(saved["measurement"]), samples.states)
    own = Candidate(
        phase=phase,
        last=run,
        guide=GuideReport(
            variance=phase.variance, is_partial=ansatz is not None and ansatz.is_partial
        ),
        history=tuple(saved["history"]),
        stage=Stage.TRAINED if saved["is_trained"] else Stage.FITTING,
        **_CANDIDATE.read(saved),
    )
    trials = []
    for paused in saved["paused"]:
        kernel = simulator.kernel(phase.guide, run.dt, paused["step"])
        if not np.allclose(kernel.clock, paused["clock"], 1e-12, 0):
            return own  # its records would mean another psi
        ends, log = (
            [_states(simulator, x) for x in paused["ends"]],
            TrialLog(**_LOG.read(paused["log"])),
        )
        trials.append(Trial(run.shape, kernel, ends=ends, log=log, **_TRIAL.read(paused)))
    if not trials:
        return own
    plan = Plan(run.shape, saved["until"], run.step)
    return own._replace(
        phase=phase._replace(trials=trials), plan=plan, most_work=saved["most_work"]
    )


def _states(simulator: Simulator, leaves: list[np.ndarray]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(simulator.model._state), leaves)
