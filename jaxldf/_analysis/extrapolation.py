"""Put the fits and the tests of a sweep together: its extrapolated psi, and its doubts."""

from typing import NamedTuple

import numpy as np

from jaxldf._analysis import doubts, fit
from jaxldf._analysis.doubts import CrossChecks, Doubts
from jaxldf._analysis.record import Measured, RunRecord, over_realizations


class Extrapolation(NamedTuple):
    """Each field has one entry, or one row over the population sizes, for each ``s``."""

    psi: np.ndarray
    stderr: np.ndarray
    slope: np.ndarray
    p_value: np.ndarray
    #: The limit before the time step is corrected for, and the points that it was fitted to.
    limit: Measured
    points: Measured
    #: All doubts, and those among them that more clones or a guide may cure.
    doubts: Doubts
    size: Doubts


def extrapolate(record: RunRecord, checks: CrossChecks) -> Extrapolation:
    """Fit psi at each ``s`` as `fit` describes, remove the time step's bias, and run the tests."""
    sizes, samples = record.n_clones.ravel(), record.samples(fit.first_fitted_mark(record))
    lines = [
        fit.fit_sizes(own, sizes, rounding)
        for own, rounding in zip(samples, record.rounding, strict=True)
    ]
    limit = Measured(*map(np.array, zip(*(line.limit for line in lines), strict=True)))
    smallest = [np.flatnonzero(line.used)[sizes[line.used].argmin()] for line in lines]
    collapsed = {size: doubts.collapsed_weights(record, size) for size in set(smallest)}
    step_errors = np.broadcast_to(checks.step_error, len(lines))
    of_size = doubts.concatenate(
        doubts.coarse_states(record, limit),
        doubts.below_resting_bound(record, limit),
        doubts.below_far_bound(record, limit, checks),
        [collapsed[size][i] for i, size in enumerate(smallest)],
        doubts.failed_law(record, lines),
        doubts.slow_variance(record, lines),
        doubts.not_convex(record.s, limit, record.rounding),
    )
    of_sampling = doubts.remarks(record, checks), doubts.few_realizations(record)
    of_time = doubts.missed_phase(record, limit, checks), doubts.drifting(record)
    return Extrapolation(
        psi=limit.value - checks.step_bias,
        stderr=np.array(list(map(fit.Line.stderr, lines, record.rounding, step_errors))),
        slope=np.array([line.slope.value for line in lines]),
        p_value=np.array([line.p_value for line in lines]),
        limit=limit,
        points=over_realizations(samples),
        doubts=doubts.concatenate(*of_sampling, *of_time, of_size),
        size=of_size,
    )


def alarms(record: RunRecord) -> Doubts:
    """What is plainly wrong with the largest populations of a sweep."""
    psi = record.psi_at_largest()
    return doubts.concatenate(
        doubts.few_realizations(record, fewest=2),
        doubts.coarse_states(record, psi),
        doubts.below_resting_bound(record, psi),
        doubts.collapsed_weights(record, record.largest),
    )


def notes(record: RunRecord, checks: CrossChecks) -> Doubts:
    """All that should be said beside the largest populations of a sweep."""
    psi = record.psi_at_largest()
    # The checks may have more clones, and so less bias: that alone is no missed phase.
    allowance = 2 * doubts.size_bias(record, psi)
    return doubts.concatenate(
        doubts.remarks(record, checks),
        doubts.missed_phase(record, psi._replace(value=psi.value + allowance), checks),
        doubts.below_far_bound(record, psi, checks),
        alarms(record),
        doubts.drifting(record),
        doubts.not_convex(record.s, psi, record.rounding + allowance),
        doubts.biased(record, psi),
        doubts.long_step(psi, checks),
        doubts.short_lag(record),
    )
