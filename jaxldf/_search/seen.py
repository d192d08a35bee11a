"""What a trial shows, in plain numbers: all that a plan may depend on."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._analysis import doubts, extrapolation
from jaxldf._analysis.course import over_realizations
from jaxldf._analysis.fit import as_normal, chance_above
from jaxldf._analysis.time_step import without_step
from jaxldf._search.point import Point
from jaxldf._search.trial import Extent, Trial, by_size, course_of

_WINDOWS = 8
#: Neighbouring eighths of a run that is long enough are correlated by less than this.
_MOST_MEMORY = 0.2
#: How often settled clones may seem not to be. That only costs a longer run.
_SETTLING_ALARMS = 0.01


class Seen(NamedTuple):
    shape: Extent
    t_max: float
    dt: float
    psi: float
    #: The parts of its error: from sampling, from the 1 / N_c law, the time step, and 32 bits.
    noise: float
    bend: float = 0.0
    step_error: float = 0.0
    rounding: float = 0.0
    #: For one slot and one unit of time: nanoseconds by `Layout.effort`, and measured seconds.
    effort: float = 100.0
    seconds: float = 1e-7
    #: The variance of one realization, times its clones and its length.
    kappa: float = 1.0
    observable: float = 0.0
    observable_error: float = 0.0
    #: The doubts that a longer run would cure, and those that more clones would.
    time_doubt: str = ""
    size_doubt: str = ""
    #: Whether ``log h`` moves ever further along the lines, so that the guide may falsify psi.
    wanders: bool = False
    #: Of one cloning step.
    weight_variance: float = 0.2
    turns: float = 1.0
    step: float | None = None
    p_value: float = 1.0
    #: For each number of the state, whether it wanders.
    wandering: Any = None
    #: Whether the rounding is mostly that of the states.
    is_coarse: bool = False
    #: Whether ``b`` is looked at only between steps.
    is_sampled: bool = False
    #: Whether the mean of ``log h`` still moves, fast enough to falsify psi.
    is_settling: bool = False
    #: The power of the time step that its error follows.
    order: float = 2.0

    @property
    def stderr(self) -> float:
        return math.hypot(self.noise, self.bend, self.step_error, self.rounding)

    @property
    def doubt(self) -> str:
        return f"{self.time_doubt} {self.size_doubt}".strip()

    @property
    def is_steady(self) -> bool:
        """Whether it shows no sign of being a transient."""
        return not (self.time_doubt or self.is_settling)

    @property
    def is_exact(self) -> bool:
        """Whether its guide leaves only rounding."""
        return self.noise < self.rounding / 10 and not self.is_coarse

    @property
    def price(self) -> float:
        """Variance times effort."""
        return self.kappa * self.effort

    @property
    def bias(self) -> float:
        return self.kappa / 2 / self.shape.n_clones


def seen_in(
    point: Point, trials: Sequence[Trial], spread: float, slack: Callable[[float], float]
) -> Seen:
    """What the first of ``trials`` shows. Any others are the same at longer time steps.

    ``slack(psi)`` is a size below which a flaw widens the error bar, and raises no doubt.
    """
    trial, *coarser = trials
    log: Any = trial.log
    course = course_of(point, trial, spread)
    no_probe = doubts.Probe.none(1)
    fitted = extrapolation.extrapolate(course, no_probe)
    psi, noise = fitted.psi[0], float(as_normal(fitted.limit)[0])
    sizes, samples = course.n_clones, course.samples()[0]
    bend = extrapolation.CURVATURE * abs(fitted.slope[0]) / sizes.max()
    windows = [
        course.samples(*ends)[0]
        for ends in itertools.pairwise(course.windows(course.burn_mark, _WINDOWS))
    ]
    duration = course.duration(course.burn_mark)
    kappa = (samples.var(-1, ddof=1) * sizes)[1:].mean() * duration
    kappa = max(
        kappa, (np.var(windows, -1, ddof=1) * sizes)[:, -1].mean() * duration / len(windows)
    )
    observable = over_realizations(course.observable[0, -1])

    drifts = bool(doubts.drifting(course)[0])
    time_doubt = "The estimate still drifts." if drifts else _remembers(np.array(windows))
    size_doubt = doubts.without_advice(fitted.size[0])
    # The range over all populations and times bounds what any flaw could do.
    flaw = np.ptp(samples) + np.ptp(np.mean(windows, -1))
    if (time_doubt or size_doubt) and flaw < slack(psi):
        time_doubt, size_doubt, bend = "", "", math.hypot(bend, flaw / 2)

    step_error, order = 0.0, 2.0
    if coarser:
        fits = [extrapolation.extrapolate(course_of(point, x), no_probe) for x in coarser]
        # An exact guide has no noise, and then rounding must not pass for a power of the step.
        rounding = max(float(course.rounding[0]) / 10, 1e-100)
        levels = [(psi, noise), *((x.psi[0], as_normal(x.limit)[0]) for x in fits)]
        levels = [(value, max(error, rounding)) for value, error in levels]
        psi, extrapolated_noise, step_error, order = without_step(trial.layout.orders, levels)
        noise *= extrapolated_noise / levels[0][1]
    coarseness = max(abs(psi), spread) * point.model._rounding(trial.samples.states)
    near, far = by_size(log.travel[:, 0])[-1].T
    excess = over_realizations(far - 1.7 * near)
    wanders = chance_above(excess) < 0.01 and np.sqrt(far.mean()) / trial.t_max > slack(psi)
    return Seen(
        trial.shape,
        trial.t_max,
        trial.dt,
        psi,
        noise,
        bend,
        step_error,
        course.rounding[0] + coarseness,
        trial.layout.effort() * log.turns.mean() / trial.dt + 10 / trial.dt,
        trial.seconds,
        kappa,
        float(observable.value),
        float(observable.error),
        time_doubt,
        size_doubt,
        bool(wanders),
        1 / course.sample_fraction[0, -1].mean() - 1,
        log.turns.mean(),
        trial.step,
        fitted.p_value[0],
        np.greater(*(by_size(log.travel[:, 1:])[-1].mean(0) * [[1.7], [1]])[::-1]),
        coarseness > course.rounding[0],
        bool(log.sample_moments.any()),
        bool(min(_settling_rate(trial), flaw) > slack(psi)),
        order,
    )


def _settling_rate(trial: Trial) -> float:
    """How fast the mean of ``log h`` moves after the burn-in, if it clearly does.

    The growth includes that rate. Where the clones settle more slowly than the run lasts, it is
    steady, and the same in all realizations, so no test of the growth can see it.
    """
    log: Any = trial.log
    third = max((trial.n_chunks - trial.n_chunks // 5) // 3, 1)
    path = by_size(log.log_h)[-1, :, -3 * third :]
    change = over_realizations(path[:, -third:].mean(1) - path[:, :third].mean(1))
    is_clear = chance_above(change._replace(value=abs(change.value))) < _SETTLING_ALARMS / 2
    return float(abs(change.value) * is_clear * trial.n_chunks / (2 * third * trial.t_max))


def _remembers(windows: np.ndarray) -> str:
    """``windows`` is ``(times, sizes, realizations)``."""
    moves = windows - windows.mean(-1, keepdims=True)
    squares = (moves**2).mean((0, 2))
    if len(moves) < _WINDOWS or not squares.all():
        return ""
    memory = ((moves[1:] * moves[:-1]).mean((0, 2)) / squares).mean()
    is_slow = memory > _MOST_MEMORY + 1.5 / np.sqrt(moves[1:].size)
    return "The run is too short for its slowest changes." * bool(is_slow)
