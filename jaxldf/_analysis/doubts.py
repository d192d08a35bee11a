"""Reasons not to trust an error bar, each with what to try. Each test looks at every ``s``."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._analysis.course import Course, Measured, over_realizations
from jaxldf._analysis.fit import FALSE_ALARMS, Line, chance_above, combined, first_fitted_mark

#: For each ``s``, a sentence or "".
Doubts = list[str]

_GUIDE = 'use guide="learn" or ldf.estimate'
_MORE_CLONES = f"raise n_clones, or {_GUIDE}."
_FEWEST_REALIZATIONS = 4
_WINDOWS = 8
#: Variance falls as N_c to the power -1 where the 1 / N_c law holds, and far slower where not.
_LEAST_EXPONENT = 0.7
#: There the surviving lines are in proportion to N_c, give or take one.
_LEAST_LINES_EXPONENT, _FEWEST_LINES = 0.96, 20
#: A bound so many times the measured psi is taken for a sign that there is no highest.
SOARING = 100


class ConvergenceWarning(UserWarning):
    """A result's error bar should not be trusted. The message says why, and what to try."""


class Probe(NamedTuple):
    """``(S,)``: what populations from an extreme state gave; ``start`` is "" where none ran."""

    start: np.ndarray
    psi: np.ndarray
    stderr: np.ndarray
    dof: np.ndarray
    #: By how much the time step shifts psi, as runs at longer steps show.
    step_bias: Any = 0.0
    #: A lower bound on psi from paths far from the start.
    far_floor: Any = -np.inf
    #: What the call itself had to say of each ``s``.
    remark: Any = ""
    #: The error of ``step_bias``.
    step_error: Any = 0.0

    @classmethod
    def none(cls, count: int) -> "Probe":
        return cls(np.full(count, ""), *np.full((3, count), np.nan))


COARSE = (
    "The states are so far from the origin that rounding to 32 bits blurs their changes: centre "
    "them, give a period, or turn on JAX's 64 bits."
)


def joined(*tests: Doubts) -> Doubts:
    return [" ".join(filter(None, sentences)) for sentences in zip(*tests, strict=True)]


def remarks(course: Course, probe: Probe) -> Doubts:
    return np.broadcast_to(probe.remark, course.s.size).tolist()


def without_advice(doubt: str) -> str:
    """The advice follows a colon, and is for callers who choose the settings themselves."""
    return re.sub(r": [^:]*?\.( |$)", r".\1", doubt)


def few_realizations(course: Course, fewest: int = _FEWEST_REALIZATIONS) -> Doubts:
    count = course.growth.shape[2]
    text = f"n_realizations = {count} cannot give a reliable error bar: use at least 8."
    return [text * (count < fewest)] * course.s.size


def collapsed_weights(course: Course, size: int) -> Doubts:
    fractions, n_clones = course.sample_fraction[:, size].mean(-1), course.n_clones.flat[size]
    return [
        f"The effective sample size is {fraction * n_clones:.1f} of {n_clones} clones: shorten "
        f"dt, or {_GUIDE}." * bool(fraction < 0.3 and fraction * n_clones < 30)
        for fraction in fractions
    ]


def drift_of(course: Course) -> Measured:
    """``(S, N)``: the estimate from the first third of the fitted time, less that from the rest."""
    cuts = course.windows(first_fitted_mark(course), 3)
    if len(cuts) < 3:
        return over_realizations(np.full(course.observable.shape, np.nan))
    return over_realizations(course.samples(cuts[0], cuts[1]) - course.samples(cuts[1]))


def drifting(course: Course) -> Doubts:
    sizes = course.n_clones.ravel()
    if len(course.windows(first_fitted_mark(course), 3)) < 3:
        return ["The run has too few steps to show that it settled: raise t_max."] * course.s.size
    drift = combined(sizes / sizes.sum(), drift_of(course))
    excess = drift._replace(value=abs(drift.value) - 2 * course.rounding)
    return [
        f"The estimate still drifts after the burn-in (by {-value:.2g}): raise t_max and burn_in."
        * bool(chance < FALSE_ALARMS / 2)
        for value, chance in zip(drift.value, chance_above(excess), strict=True)
    ]


def lag_bias(course: Course) -> np.ndarray:
    """``(S, N)``: by how much a longer lag changes the observable, where that is beyond doubt."""
    revision = over_realizations(course.revision)
    size = abs(revision.value)
    excess = revision._replace(value=size - 1e-6 * abs(course.observable.mean(-1)))
    return np.where(chance_above(excess) < FALSE_ALARMS / 2, size, 0)


def short_lag(course: Course) -> Doubts:
    largest = course.n_clones.argmax()
    errors = over_realizations(course.observable[:, largest]).error
    return [
        f"-dpsi/ds moves by {bias:.2g} when ancestral lines are read later: raise lag and t_max."
        * bool(bias > error)
        for bias, error in zip(lag_bias(course)[:, largest], errors, strict=True)
    ]


def below_floor(course: Course, psi: Measured) -> Doubts:
    lack = psi._replace(value=course.floor - psi.value - course.rounding)
    return [
        f"psi is below {floor:.6g}, which the paths that rest in one state already give: {_GUIDE}."
        * bool(chance < FALSE_ALARMS)
        for floor, chance in zip(course.floor, chance_above(lack), strict=True)
    ]


def below_far_floor(course: Course, psi: Measured, probe: Probe) -> Doubts:
    lack = psi._replace(value=probe.far_floor - psi.value - course.rounding)
    return [
        of_far_paths(floor, value) if chance < FALSE_ALARMS else ""
        for floor, value, chance in np.broadcast(probe.far_floor, psi.value, chance_above(lack))
    ]


def of_far_paths(floor: float, psi: float) -> str:
    meaning = "a phase was missed" + ", or psi may be infinite" * bool(floor > SOARING * abs(psi))
    return f"Paths far from the start already give psi near {floor:.3g}, so {meaning}."


def missed_phase(course: Course, psi: Measured, probe: Probe) -> Doubts:
    """Few clones err low, so only a higher value from another start is evidence."""
    dof = np.broadcast_to(psi.dof, probe.dof.shape)
    both = Measured(*(np.stack(x, -1) for x in zip(probe[1:4], (*psi[:2], dof), strict=True)))
    gain = combined(np.array([1, -1]), both)
    chances = chance_above(gain._replace(value=gain.value - 2 * course.rounding))
    return [
        f"Populations started from {start} give the larger psi = {value:.6g}, so a phase was "
        f"missed or the start is not forgotten: raise t_max, or {_GUIDE}."
        * bool(start and chance < FALSE_ALARMS)
        for start, value, chance in zip(probe.start, probe.psi, chances, strict=True)
    ]


def coarse_states(course: Course, psi: Measured) -> Doubts:
    return [
        COARSE * bool(course.coarseness > 0.1 or course.coarseness * abs(value) > error)
        for value, error in zip(psi.value, psi.error, strict=True)
    ]


def long_step(psi: Measured, probe: Probe) -> Doubts:
    return [
        f"The time step shifts psi by about {bias:.1g}, more than the error bar: shorten the step, "
        "or use extrapolate() or ldf.estimate." * bool(abs(bias) > max(error, 2 * step_error))
        for bias, step_error, error in np.broadcast(probe.step_bias, probe.step_error, psi.error)
    ]


def not_convex(s: np.ndarray, psi: Measured, rounding: np.ndarray) -> Doubts:
    """Each value must lie below the chord of its neighbours, of which ``psi(0) = 0`` is one."""
    places, index = np.unique(np.append(0.0, s), return_index=True)
    dof = np.broadcast_to(psi.dof, psi.value.shape)
    value, error, slack, dof = (np.append(0.0, x)[index] for x in (*psi[:2], rounding, dof))
    doubted: set[float] = set()
    for k in range(len(places) - 2):
        trio, (low, middle, high) = slice(k, k + 3), places[k : k + 3]
        weights = np.array([middle - high, high - low, low - middle]) / (high - low)
        excess = combined(weights, Measured(value[trio], error[trio], dof[trio]))
        if chance_above(excess._replace(value=excess.value - slack[trio].sum())) < FALSE_ALARMS / 4:
            doubted.update(places[trio])
    text = f"psi is not convex here, so a value nearby is biased: {_MORE_CLONES}"
    return [text * bool(place and place in doubted) for place in s.ravel()]


def biased(course: Course) -> Doubts:
    """The bias is about ``-kappa / (2 N_c)``, and the variance ``kappa / (N_c t)``."""
    _, error, dof = over_realizations(course.samples()[:, course.n_clones.argmax()])
    bias = course.duration(course.burn_mark) * (dof + 1) * error**2 / 2
    return [
        f"The 1/N_c bias, about {-size:.1g}, exceeds the error bar: call extrapolate() on a sweep "
        "over several n_clones." * bool(size > 2 * bar)
        for size, bar in zip(bias, error, strict=True)
    ]


def failed_law(course: Course, lines: Sequence[Line]) -> Doubts:
    if len(set(course.n_clones.flat)) < 2:
        return ["One n_clones cannot show the 1/N_c bias: sweep three or more."] * course.s.size
    return [
        f"psi does not follow the 1/N_c law (p = {line.p_value:.1g}): {_MORE_CLONES}"
        * bool(line.p_value < FALSE_ALARMS)
        for line in lines
    ]


def slow_variance(course: Course, lines: Sequence[Line]) -> Doubts:
    sizes, n_realizations = course.n_clones.ravel(), course.growth.shape[2]
    found = [""] * course.s.size
    if len(set(sizes)) < 2 or n_realizations < 2:
        return found
    # Variance times time, from short windows, which give many more degrees of freedom.
    cuts = course.windows(first_fitted_mark(course), _WINDOWS)
    spreads = [
        course.samples(*ends).var(-1, ddof=1) * course.duration(*ends)
        for ends in itertools.pairwise(cuts)
    ]
    for i, (line, spread) in enumerate(zip(lines, np.mean(spreads, 0), strict=True)):
        if not spread[line.used].min() > course.rounding[i] ** 2 * course.duration(cuts[0]):
            continue
        power = _exponent(sizes[line.used], spread[line.used], len(spreads) * (n_realizations - 1))
        low, below_one = (
            chance_above(power._replace(value=bound - power.value))
            for bound in (_LEAST_EXPONENT, 1)
        )
        is_clear = low < 0.1 and below_one < FALSE_ALARMS / 10
        if is_clear or (low < 0.5 and _lines_thin_out(course, i, line.used)):
            found[i] = (
                f"The variance falls as N_c^{-power.value:.1f}, not as 1/N_c, so psi may be far "
                f"larger, or infinite: {_MORE_CLONES}"
            )
    return found


def _lines_thin_out(course: Course, i: int, used: np.ndarray) -> bool:
    """Whether a smaller share of a larger population leaves descendants, as where rare clones take
    over. Their variance has heavy tails, so alone it shows that only three times in four."""
    sizes, lines = course.n_clones.ravel()[used], course.ancestors[i, used].mean(-1)
    if not lines.min() >= _FEWEST_LINES:
        return False
    return bool(np.polyfit(np.log(sizes), np.log(lines), 1)[0] < _LEAST_LINES_EXPONENT)


def _exponent(sizes: np.ndarray, variances: np.ndarray, dof: int) -> Measured:
    x = np.log(sizes) - np.log(sizes).mean()
    logs = Measured(-np.log(variances), np.full(len(x), np.sqrt(2 / dof)), dof)
    return combined(x / (x**2).sum(), logs)
