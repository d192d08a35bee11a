"""Statistical tests of a sweep's records. Each gives the doubts that it raises at every ``s``.

A test is named for what it finds. Most are Student's t-tests over the realizations, which a sound
run fails with the chance `FALSE_ALARMS`. A difference within the rounding of 32 bits never counts.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._analysis import fit
from jaxldf._analysis.fit import FALSE_ALARMS, Line
from jaxldf._analysis.record import Measured, RunRecord, over_realizations
from jaxldf._controller.diagnostics import far_paths
from jaxldf._doubts import Code, Doubt, in_words

#: A list for each ``s``.
Doubts = list[list[Doubt]]

#: The variance is pooled over this many windows of time.
_WINDOWS = 8
#: Weights have collapsed if the effective sample is below both this share of N_c and this size.
_LEAST_FRACTION, _LEAST_SAMPLE = 0.3, 30
#: Variance falls as N_c to the power -1 where the 1 / N_c law holds, and far slower where not.
_LEAST_EXPONENT = 0.7
#: Where that law holds, the number of surviving lines grows in proportion to N_c. A lower power
#: counts only among enough lines that one more or less does not matter.
_LEAST_LINES_EXPONENT, _FEWEST_LINES = 0.96, 20


class CrossChecks(NamedTuple):
    """What further runs have shown of a sweep, with an entry for each ``s``."""

    #: The name of another start, or "" where none ran; and the psi that it gave.
    start: np.ndarray
    psi: np.ndarray
    stderr: np.ndarray
    dof: np.ndarray
    #: By how much the time step shifts psi, as runs at longer steps show.
    step_bias: Any = 0.0
    #: A lower bound on psi from paths far from the start.
    far_bound: Any = -np.inf
    #: What the call itself had to say of each ``s``.
    remark: Any = ""
    #: The error of ``step_bias``.
    step_error: Any = 0.0

    @classmethod
    def none(cls, count: int) -> "CrossChecks":
        return cls(np.full(count, ""), *np.full((3, count), np.nan))


def concatenate(*tests: Doubts) -> Doubts:
    """The doubts of several tests, in one list for each ``s``."""
    return [list(itertools.chain(*found)) for found in zip(*tests, strict=True)]


def with_advice(found: Doubts) -> list[str]:
    """For each ``s``, its doubts and their remedies in words; or "" if it has none."""
    return [in_words(own, with_advice=True) for own in found]


def _where(holds: Iterable[Any], code: Code, *details: Any) -> Doubts:
    """A doubt at each ``s`` where a condition holds. ``details`` broadcast against that."""
    return [[code(*own)] if is_so else [] for is_so, *own in np.broadcast(list(holds), *details)]


def remarks(record: RunRecord, checks: CrossChecks) -> Doubts:
    texts = np.broadcast_to(checks.remark, record.s.size)
    return _where(texts != "", Code.TEXT, texts)


def few_realizations(record: RunRecord, fewest: int = 4) -> Doubts:
    count = record.growth.shape[2]
    return _where([count < fewest] * record.s.size, Code.FEW_REALIZATIONS, count)


def collapsed_weights(record: RunRecord, size: int) -> Doubts:
    """Whether a few clones carry all the weight, in the populations of the size index ``size``."""
    fraction, n_clones = record.sample_fraction[:, size].mean(-1), record.n_clones.flat[size]
    is_small = (fraction < _LEAST_FRACTION) & (fraction * n_clones < _LEAST_SAMPLE)
    return _where(is_small, Code.COLLAPSED, fraction * n_clones, n_clones)


def drift_of(record: RunRecord) -> Measured:
    """``(S, N)``: the estimate from the first third of the fitted time, less that from the rest."""
    cuts = record.windows(fit.first_fitted_mark(record), 3)
    if len(cuts) < 3:
        return over_realizations(np.full(record.observable.shape, np.nan))
    return over_realizations(record.samples(cuts[0], cuts[1]) - record.samples(cuts[1]))


def drifting(record: RunRecord) -> Doubts:
    """Whether psi still changes after the burn-in. All sizes count, in proportion to N_c."""
    sizes = record.n_clones.ravel()
    if len(record.windows(fit.first_fitted_mark(record), 3)) < 3:
        return [[Code.FEW_STEPS()] for _ in range(record.s.size)]
    drift = fit.weighted_sum(sizes / sizes.sum(), drift_of(record))
    size = fit.clear_size(drift, FALSE_ALARMS / 2, 2 * record.rounding)
    return _where(size > 0, Code.DRIFT, -drift.value)


def lag_bias(record: RunRecord) -> np.ndarray:
    """``(S, N)``: by how much a longer lag changes the observable, where that is beyond doubt."""
    rounding = 1e-6 * abs(record.observable.mean(-1))
    return fit.clear_size(over_realizations(record.revision), FALSE_ALARMS / 2, rounding)


def short_lag(record: RunRecord) -> Doubts:
    """Whether a longer lag would change the mean observable by more than its error."""
    bias = lag_bias(record)[:, record.largest]
    error = over_realizations(record.observable[:, record.largest]).error
    return _where(bias > error, Code.SHORT_LAG, bias)


def below_resting_bound(record: RunRecord, psi: Measured) -> Doubts:
    """Whether psi is below what the paths that rest in one state already give."""
    bound = record.resting_bound
    return _where(_is_below(bound, psi, record), Code.BELOW_RESTING, bound)


def below_far_bound(record: RunRecord, psi: Measured, checks: CrossChecks) -> Doubts:
    """Whether psi is below what paths far from the start already give."""
    each = np.broadcast(_is_below(checks.far_bound, psi, record), checks.far_bound, psi.value)
    return [[far_paths(bound, value)] if is_below else [] for is_below, bound, value in each]


def _is_below(bound: Any, psi: Measured, record: RunRecord) -> np.ndarray:
    return fit.chance_below(psi, bound - record.rounding) < FALSE_ALARMS


def missed_phase(record: RunRecord, psi: Measured, checks: CrossChecks) -> Doubts:
    """Whether another start gives a higher psi. Cloning errs low, so a lower one shows nothing."""
    dof = np.broadcast_to(psi.dof, checks.dof.shape)
    both = Measured(*(np.stack(x, -1) for x in zip(checks[1:4], (*psi[:2], dof), strict=True)))
    gain = fit.weighted_sum(np.array([1, -1]), both)
    is_higher = fit.chance_above(gain, 2 * record.rounding) < FALSE_ALARMS
    return _where(is_higher & (checks.start != ""), Code.MISSED_PHASE, checks.start, checks.psi)


def coarse_states(record: RunRecord, psi: Measured) -> Doubts:
    """Whether rounding the states to 32 bits may shift psi by more than its error."""
    shows = record.coarseness * abs(psi.value) > psi.error
    return _where(shows | (record.coarseness > 0.1), Code.COARSE)


def long_step(psi: Measured, checks: CrossChecks) -> Doubts:
    """Whether the time step clearly shifts psi by more than its error."""
    shows = abs(checks.step_bias) > np.maximum(psi.error, 2 * checks.step_error)
    return _where(shows, Code.LONG_STEP, checks.step_bias)


def not_convex(s: np.ndarray, psi: Measured, rounding: np.ndarray) -> Doubts:
    """Whether a value lies above the chord of its neighbours, of which ``psi(0) = 0`` is one."""
    places, index = np.unique(np.append(0.0, s), return_index=True)
    dof = np.broadcast_to(psi.dof, psi.value.shape)
    value, error, slack, dof = (np.append(0.0, x)[index] for x in (*psi[:2], rounding, dof))
    doubted: set[float] = set()
    for k in range(len(places) - 2):
        trio, (low, middle, high) = slice(k, k + 3), places[k : k + 3]
        weights = np.array([middle - high, high - low, low - middle]) / (high - low)
        excess = fit.weighted_sum(weights, Measured(value[trio], error[trio], dof[trio]))
        if fit.chance_above(excess, slack[trio].sum()) < FALSE_ALARMS / 4:
            doubted.update(places[trio])
    return _where([place and place in doubted for place in s.ravel()], Code.NOT_CONVEX)


def size_bias(record: RunRecord, psi: Measured) -> np.ndarray:
    """``kappa / (2 N_c)``, by which psi is too low, from its variance ``kappa / (N_c t)``."""
    return record.duration(record.burn_mark) * (psi.dof + 1) * psi.error**2 / 2


def biased(record: RunRecord, psi: Measured) -> Doubts:
    """Whether the 1 / N_c bias exceeds two standard errors."""
    bias = size_bias(record, psi)
    return _where(bias > 2 * psi.error, Code.BIASED, -bias)


def failed_law(record: RunRecord, lines: Sequence[Line]) -> Doubts:
    """Whether psi does not follow a line in ``1 / N_c``, or there is only one size to tell."""
    if len(set(record.n_clones.flat)) < 2:
        return [[Code.ONE_SIZE()] for _ in lines]
    p_values = np.array([line.p_value for line in lines])
    return _where(p_values < FALSE_ALARMS, Code.NO_LAW, p_values)


def slow_variance(record: RunRecord, lines: Sequence[Line]) -> Doubts:
    """Whether the variance falls more slowly than ``1 / N_c``, as where rare clones take over."""
    sizes, n_realizations = record.n_clones.ravel(), record.growth.shape[2]
    found: Doubts = [[] for _ in lines]
    if len(set(sizes)) < 2 or n_realizations < 2:
        return found
    # Variance times time, from short windows, which give many more degrees of freedom.
    cuts = record.windows(fit.first_fitted_mark(record), _WINDOWS)
    spreads = [
        record.samples(*ends).var(-1, ddof=1) * record.duration(*ends)
        for ends in itertools.pairwise(cuts)
    ]
    for i, (line, spread) in enumerate(zip(lines, np.mean(spreads, 0), strict=True)):
        if not spread[line.used].min() > record.rounding[i] ** 2 * record.duration(cuts[0]):
            continue
        power = _exponent(sizes[line.used], spread[line.used], len(spreads) * (n_realizations - 1))
        low, below_one = fit.chance_below(power, _LEAST_EXPONENT), fit.chance_below(power, 1)
        is_clear = low < 0.1 and below_one < FALSE_ALARMS / 10
        if is_clear or (low < 0.5 and _lines_thin_out(record, i, line.used)):
            found[i] = [Code.SLOW_VARIANCE(-float(power.value))]
    return found


def _lines_thin_out(record: RunRecord, i: int, used: np.ndarray) -> bool:
    """Whether a smaller share of a larger population leaves descendants.

    That is a second sign that rare clones take over. The variance then has heavy tails, so alone it
    shows this only three times in four.
    """
    sizes, lines = record.n_clones.ravel()[used], record.ancestors[i, used].mean(-1)
    if not lines.min() >= _FEWEST_LINES:
        return False
    return bool(np.polyfit(np.log(sizes), np.log(lines), 1)[0] < _LEAST_LINES_EXPONENT)


def _exponent(sizes: np.ndarray, variances: np.ndarray, dof: int) -> Measured:
    """The power ``p`` in ``variance ~ N_c^-p``, by least squares on the logarithms."""
    x = np.log(sizes) - np.log(sizes).mean()
    logs = Measured(-np.log(variances), np.full(len(x), np.sqrt(2 / dof)), dof)
    return fit.weighted_sum(x / (x**2).sum(), logs)
