"""Put the fits and the tests of a sweep together."""

from typing import NamedTuple

import numpy as np

from jaxldf._analysis import doubts, fit
from jaxldf._analysis.course import Course, Measured, over_realizations
from jaxldf._analysis.doubts import Doubts, Probe

#: A bend in the 1 / N_c law that is too slight for its test can still shift the limit, by about
#: this share of the bias of the largest population.
CURVATURE = 0.2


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


def extrapolate(course: Course, probe: Probe) -> Extrapolation:
    sizes, samples = course.n_clones.ravel(), course.samples(fit.first_fitted_mark(course))
    lines = [
        fit.fit_sizes(own, sizes, rounding)
        for own, rounding in zip(samples, course.rounding, strict=True)
    ]
    limit = Measured(*map(np.array, zip(*(line.limit for line in lines), strict=True)))
    smallest = [np.flatnonzero(line.used)[sizes[line.used].argmin()] for line in lines]
    collapsed = {size: doubts.collapsed_weights(course, size) for size in set(smallest)}
    slope = np.array([line.slope.value for line in lines])
    bend, step_error = CURVATURE * slope / sizes.max(), probe.step_error + 0 * slope
    errors = fit.as_normal(limit), course.rounding, bend, step_error
    return Extrapolation(
        psi=limit.value - probe.step_bias,
        stderr=np.linalg.norm(errors, axis=0),
        slope=slope,
        p_value=np.array([line.p_value for line in lines]),
        limit=limit,
        points=over_realizations(samples),
        sampling=doubts.joined(doubts.remarks(course, probe), doubts.few_realizations(course)),
        time=doubts.joined(doubts.missed_phase(course, limit, probe), doubts.drifting(course)),
        size=doubts.joined(
            doubts.coarse_states(course, limit),
            doubts.below_floor(course, limit),
            doubts.below_far_floor(course, limit, probe),
            [collapsed[size][i] for i, size in enumerate(smallest)],
            doubts.failed_law(course, lines),
            doubts.slow_variance(course, lines),
            doubts.not_convex(course.s, limit, course.rounding),
        ),
    )


def alarms(course: Course) -> Doubts:
    """What is plainly wrong with the largest populations of a sweep."""
    return doubts.joined(
        doubts.few_realizations(course, fewest=2),
        doubts.coarse_states(course, _largest(course)),
        doubts.below_floor(course, _largest(course)),
        doubts.collapsed_weights(course, int(course.n_clones.argmax())),
    )


def notes(course: Course, probe: Probe) -> Doubts:
    """All that should be said beside the largest populations of a sweep."""
    psi = _largest(course)
    # The probe may have more clones, and so less bias: that alone is no missed phase.
    allowance = course.duration(course.burn_mark) * (psi.dof + 1) * psi.error**2
    return doubts.joined(
        doubts.remarks(course, probe),
        doubts.missed_phase(course, psi._replace(value=psi.value + allowance), probe),
        doubts.below_far_floor(course, psi, probe),
        alarms(course),
        doubts.drifting(course),
        doubts.not_convex(course.s, psi, course.rounding + allowance),
        doubts.biased(course),
        doubts.long_step(psi, probe),
        doubts.short_lag(course),
    )


def _largest(course: Course) -> Measured:
    return over_realizations(course.samples()[:, course.n_clones.argmax()])
