"""The files of a `Result` and of an `Estimate`."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxldf._analysis.doubts import CrossChecks
from jaxldf._analysis.record import RunRecord
from jaxldf._analysis.transitions import Transition
from jaxldf._storage.format import ESTIMATE, RESULT, Fields, Stored

#: For those who open a result with NumPy. `load` rebuilds these from the record.
_SUMMARY = Fields(
    "s n_clones samples psi stderr psi_tilde mean_observable mean_observable_stderr sample_size",
    "ancestors drift",
)
_RECORD = Fields(
    "s n_clones dt burn_steps marks growth shift attempts rounding sample_fraction ancestors",
    "observable revision coarseness",
    floor="resting_bound",
)
_CROSS_CHECKS = Fields("start psi stderr dof step_bias step_error remark", far_floor="far_bound")
_ESTIMATE = Fields(
    "s psi stderr reason p_value mean_observable mean_observable_stderr susceptibility",
    "susceptibility_stderr",
)
_ABOUT_AN_ESTIMATE = Fields("model settings versions")
#: The columns of a row of ``transitions``.
_TRANSITION = Fields("s stderr below above is_jump")


def stored_result(result: Any, record: RunRecord, checks: CrossChecks, behaviours: Any) -> Stored:
    """``behaviours`` are those of the `Identity` of its model, guide and observables."""
    arrays = _SUMMARY.of(result) | _RECORD.of(record, "course.")
    arrays |= _CROSS_CHECKS.of(checks, "probe.")
    arrays |= {f"averages.{name}": x for name, x in record.averages.items()}
    arrays["behaviours"] = np.array(json.dumps(behaviours))
    return Stored(RESULT, result.settings, arrays)


def read_result(stored: Stored) -> tuple[RunRecord, CrossChecks, dict[str, Any]]:
    record = RunRecord(**_RECORD.read(stored.arrays, "course."), averages=stored.part("averages."))
    record = dataclasses.replace(
        record,
        dt=float(record.dt),
        burn_steps=int(record.burn_steps),
        coarseness=float(record.coarseness),
    )
    checks = CrossChecks(**_CROSS_CHECKS.read(stored.arrays, "probe."))
    return record, checks, json.loads(str(stored.arrays["behaviours"]))


def stored_estimate(estimate: Any) -> Stored:
    transitions = np.reshape(rows_of(estimate.transitions), (-1, len(_TRANSITION.attributes)))
    arrays = _ESTIMATE.of(estimate) | {"converged": estimate.converged}
    arrays |= {"t": np.array(estimate.t), "transitions": transitions}
    return Stored(ESTIMATE, _ABOUT_AN_ESTIMATE.of(estimate), arrays)


def read_estimate(stored: Stored) -> dict[str, Any]:
    """The arguments of an `Estimate`."""
    transitions = read_transitions(stored.arrays["transitions"].tolist())
    own = {"transitions": transitions, "t": float(stored.arrays["t"])}
    return _ESTIMATE.read(stored.arrays) | _ABOUT_AN_ESTIMATE.read(stored.metadata) | own


def rows_of(transitions: list[Transition]) -> list[list[Any]]:
    return [list(_TRANSITION.of(x).values()) for x in transitions]


def read_transitions(rows: list[list[Any]]) -> list[Transition]:
    each = [Transition(**dict(zip(_TRANSITION.attributes.values(), x, strict=True))) for x in rows]
    return [x._replace(is_jump=bool(x.is_jump)) for x in each]
