"""The record of one candidate in a search's checkpoint: its phase, guide and last measurement."""

from typing import Any

import jax
import numpy as np

from jaxldf._contract import LogH
from jaxldf._controller.measurement import Derivatives, Measurement, Plan, Shape
from jaxldf._controller.search import Candidate, GuideReport, Stage
from jaxldf._doubts import Code
from jaxldf._population.kernel import slots
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.sampler import Sampler
from jaxldf._sampler.samples import Samples
from jaxldf._sampler.simulator import Simulator
from jaxldf._sampler.trial import Trial, TrialLog
from jaxldf._storage import guides
from jaxldf._storage.format import Fields
from jaxldf._tree import chosen

#: The samples of a phase are thinned to at most this number, which keeps the file small.
_KEPT_SAMPLES = 4096

_CANDIDATE = Fields(
    "name n_doublings n_rounds rung has_borrowed has_dropped_guide n_wanderings is_coming_to_rest"
)
_MEASUREMENT = Fields(
    "t_max psi noise size_error step_error rounding kappa effort seconds mean mean_error dt step",
    "order p_value is_coarse",
)
_DERIVATIVES = Fields("mean mean_error susceptibility susceptibility_error is_short")
_PHASE = Fields("label dt step spread variance")
_SAMPLES = Fields("states log_h", population="realization")
_TRIAL = Fields("step steps_per_chunk keys")
_LOG = Fields("growth sample_fraction observable turns sample_moments log_h moments travel")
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


def record_of(own: Candidate) -> dict[str, Any]:
    """A candidate as nested dicts, lists and arrays. Its trials are kept only if it is paused."""
    phase, run = own.phase, own.run
    kept = chosen(phase.samples, slice(None, None, -(-slots(phase.samples) // _KEPT_SAMPLES)))
    measurement = _MEASUREMENT.of(run) | {
        "shape": run.shape,
        "doubts": [[_NAMES_OF_CODES[x.code], *x.details] for x in run.doubts],
        "derivatives": run.derivatives and _DERIVATIVES.of(run.derivatives),
    }
    rest = {
        "history": own.history,
        "is_trained": own.stage is Stage.TRAINED,
        "measurement": measurement,
        "samples": _SAMPLES.of(kept._replace(states=jax.tree.leaves(kept.states))),
        "guide": _of_guide(phase),
        "paused": [_of_trial(x) for x in phase.trials] if own.is_paused else [],
        "until": own.plan and own.plan.t_max,
        "most_work": own.most_work,
    }
    return _CANDIDATE.of(own) | _PHASE.of(phase) | rest


def _of_guide(phase: Phase) -> dict[str, Any] | None:
    if (found := phase.storable()) is None:
        return None if phase.guide is None else {"own": True}
    log_h, about = found
    return {"tag": log_h.tag, "psi": log_h.psi, "about": about, "arrays": guides.arrays_of(log_h)}


def _of_trial(trial: Trial) -> dict[str, Any]:
    own = {"clock": list(map(float, trial.kernel.clock)), "log": _LOG.of(trial.log)}
    return _TRIAL.of(trial) | own | {"ends": [jax.tree.leaves(x) for x in trial.ends]}


def read_measurement(saved: dict[str, Any]) -> Measurement:
    return Measurement(
        shape=Shape(*saved["shape"]),
        doubts=tuple(_CODES[name](*details) for name, *details in saved["doubts"]),
        derivatives=saved["derivatives"] and Derivatives(**_DERIVATIVES.read(saved["derivatives"])),
        **_MEASUREMENT.read(saved),
    )


def read_candidate(
    saved: Any, sampler: Sampler, own_guide: LogH | None, features: Any
) -> Candidate:
    """The inverse of `record_of`. Paused trials are dropped if their kernel has another clock."""
    simulator, model, guide = sampler.simulator, sampler.simulator.model, saved["guide"] or {}
    samples = Samples(**_SAMPLES.read(saved["samples"]))
    samples = samples._replace(states=read_states(simulator, samples.states))
    ansatz = sampler.ladder[0].suited(samples.states) if sampler.ladder else None
    about = guide.get("about")
    phase = Phase(samples.states, samples, ansatz=ansatz, about=about, **_PHASE.read(saved))
    if "tag" in guide:
        log_h = guides.read_log_h(guide["tag"], guide["arrays"], guide["psi"])
        phase = phase._replace(guide=log_h.bound(model._state, guide["about"], features, model))
    elif guide:
        phase = phase._replace(guide=own_guide, rounds_to_keep=np.inf)
    run = sampler.with_bounds(read_measurement(saved["measurement"]), samples.states)
    is_partial = ansatz is not None and ansatz.is_partial
    own = Candidate(
        phase=phase,
        last=run,
        guide=GuideReport(variance=phase.variance, is_partial=is_partial),
        history=tuple(saved["history"]),
        stage=Stage.TRAINED if saved["is_trained"] else Stage.FITTING,
        **_CANDIDATE.read({"is_coming_to_rest": False} | saved),  # earlier files lack it
    )
    trials = []
    for paused in saved["paused"]:
        kernel = simulator.kernel(phase.guide, run.dt, paused["step"])
        if not np.allclose(kernel.clock, paused["clock"], 1e-12, 0):
            return own  # its records would mean another psi
        ends = [read_states(simulator, x) for x in paused["ends"]]
        log = TrialLog(**_LOG.read(paused["log"]))
        trials.append(Trial(run.shape, kernel, ends=ends, log=log, **_TRIAL.read(paused)))
    if not trials:
        return own
    plan = Plan(run.shape, saved["until"], run.step)
    phase = phase._replace(trials=trials)
    return own._replace(phase=phase, plan=plan, most_work=saved["most_work"])


def read_states(simulator: Simulator, leaves: list[np.ndarray]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(simulator.model._state), leaves)
