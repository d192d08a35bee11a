"""Put the fits and the tests of a sweep together."""

from typing import NamedTuple

import numpy as np

from jaxldf._analysis import doubts, fit
from jaxldf._analysis.doubts import CrossChecks, Doubts
from jaxldf._analysis.record import Measured, RunRecord, over_realizations
from jaxldf._controller.policy import POLICY


class Extrapolation(NamedTuple):
    """Each field has one entry, or one row over the population sizes, for each ``s``."""

    psi: np.ndarray
    stderr: np.ndarray
    slope: np.ndarray
    p_value: np.ndarray
    limit: Measured
    points: Measured
    #: The doubts by their remedy: more realizations, a longer run, or more clones.
    sampling: Doubts
    time: Doubts
    size: Doubts


def extrapolate(record: RunRecord, checks: CrossChecks) -> Extrapolation:
    sizes, samples = record.n_clones.ravel(), record.samples(fit.first_fitted_mark(record))
    lines = [
        fit.fit_sizes(own, sizes, rounding)
        for own, rounding in zip(samples, record.rounding, strict=True)
    ]
    limit = Measured(*map(np.array, zip(*(line.limit for line in lines), strict=True)))
    smallest = [np.flatnonzero(line.used)[sizes[line.used].argmin()] for line in lines]
    collapsed = {size: doubts.collapsed_weights(record, size) for size in set(smallest)}
    slope = np.array([line.slope.value for line in lines])
    bend, step_error = POLICY.residual_bias * slope / sizes.max(), checks.step_error + 0 * slope
    errors = fit.as_normal(limit), record.rounding, bend, step_error
    return Extrapolation(
        psi=limit.value - checks.step_bias,
        stderr=np.linalg.norm(errors, axis=0),
        slope=slope,
        p_value=np.array([line.p_value for line in lines]),
        limit=limit,
        points=over_realizations(samples),
        sampling=doubts.joined(doubts.remarks(record, checks), doubts.few_realizations(record)),
        time=doubts.joined(doubts.missed_phase(record, limit, checks), doubts.drifting(record)),
        size=doubts.joined(
            doubts.coarse_states(record, limit),
            doubts.below_resting_bound(record, limit),
            doubts.below_far_bound(record, limit, checks),
            [collapsed[size][i] for i, size in enumerate(smallest)],
            doubts.failed_law(record, lines),
            doubts.slow_variance(record, lines),
            doubts.not_convex(record.s, limit, record.rounding),
        ),
    )


def alarms(record: RunRecord) -> Doubts:
    """What is plainly wrong with the largest populations of a sweep."""
    return doubts.joined(
        doubts.few_realizations(record, fewest=2),
        doubts.coarse_states(record, _largest(record)),
        doubts.below_resting_bound(record, _largest(record)),
        doubts.collapsed_weights(record, int(record.n_clones.argmax())),
    )


def notes(record: RunRecord, checks: CrossChecks) -> Doubts:
    """All that should be said beside the largest populations of a sweep."""
    psi = _largest(record)
    # The checks may have more clones, and so less bias: that alone is no missed phase.
    allowance = record.duration(record.burn_mark) * (psi.dof + 1) * psi.error**2
    return doubts.joined(
        doubts.remarks(record, checks),
        doubts.missed_phase(record, psi._replace(value=psi.value + allowance), checks),
        doubts.below_far_bound(record, psi, checks),
        alarms(record),
        doubts.drifting(record),
        doubts.not_convex(record.s, psi, record.rounding + allowance),
        doubts.biased(record),
        doubts.long_step(psi, checks),
        doubts.short_lag(record),
    )


def _largest(record: RunRecord) -> Measured:
    return over_realizations(record.samples()[:, record.n_clones.argmax()])
