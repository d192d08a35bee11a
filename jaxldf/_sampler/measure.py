"""From the records of a trial to a `Measurement`: psi, its errors, and the doubts about it.

The burn-in removes the ``1 / t`` bias, a fit through the three sizes that of ``1 / N_c``, and
Richardson extrapolation that of the time step. Errors come from the scatter of the realizations.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxldf._analysis import doubts, extrapolation, lines
from jaxldf._analysis.doubts import CrossChecks
from jaxldf._analysis.fit import as_normal, chance_above, clear_size
from jaxldf._analysis.record import EPSILON, RunRecord, over_realizations
from jaxldf._analysis.time_step import without_step
from jaxldf._controller.measurement import Derivatives, Measurement
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Goal
from jaxldf._doubts import Code
from jaxldf._population.kernel import Kernel
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.trial import BURN_IN_PARTS, Trial, by_size

#: The time after the burn-in is cut into so many windows. In a run that is long enough,
#: neighbouring ones are correlated by less than this.
_N_WINDOWS, _MOST_MEMORY = 8, 0.2
#: How often clones at rest may seem to wander or to settle. That only costs a longer run.
_FALSE_ALARMS = 0.01
#: Over three times the time, the mean squared change of a random walk grows threefold, and that of
#: a stationary process not at all. This lies between.
_WANDERING_GROWTH = 1.7
#: The effort of resampling a slot.
RESAMPLING_EFFORT = 10


def measure(trial: Trial, s: float, phase: Phase, goal: Goal, is_pilot: bool) -> Measurement:
    """The measurement that a trial gives at its own time step."""
    log, record = trial.log, _record_of(trial, s, phase)
    fitted = extrapolation.extrapolate(record, CrossChecks.none(1))
    psi, sizes, samples = fitted.psi[0], record.n_clones, record.samples()[0]
    size_error, slack = POLICY.residual_bias * abs(fitted.slope[0]) / sizes[-1], goal.slack(psi)
    windows = record.samples_in_windows(record.burn_mark, _N_WINDOWS)[:, 0]
    # kappa comes from whole runs of the two larger sizes; and, more precisely, from windows.
    of_runs = (samples.var(-1, ddof=1) * sizes)[1:].mean()
    of_windows = windows[:, -1].var(-1, ddof=1).mean() * sizes[-1] / len(windows)

    found = doubts.drifting(record)[0] or ([Code.MEMORY()] if _remembers(windows) else [])
    found += fitted.size[0]
    # The range over all populations and times bounds what any flaw could do.
    flaw = np.ptp(samples) + np.ptp(windows.mean(-1))
    if found and flaw < slack:
        found, size_error = [], math.hypot(size_error, flaw / 2)
    if phase.has_unbounded_guide and _wandering_rate(trial) > slack:
        found.append(Code.WANDERING())
    elif min(settling_rate(log.log_h, trial.t_max), flaw) > slack:
        found.append(Code.SETTLING())

    derivatives = None if is_pilot else _along_lines(trial)
    mean = over_realizations(record.observable[0, -1]) if derivatives is None else derivatives
    return Measurement(
        shape=trial.shape,
        t_max=trial.t_max,
        psi=psi,
        noise=float(as_normal(fitted.limit)[0]),
        size_error=size_error,
        rounding=record.rounding[0],
        kappa=max(of_runs, of_windows) * record.duration(record.burn_mark),
        effort=(trial.kernel.effort() * log.turns.mean() + RESAMPLING_EFFORT) / trial.dt,
        seconds=trial.seconds,
        mean=float(mean[0]),
        mean_error=float(mean[1]),
        doubts=tuple(found),
        derivatives=derivatives,
        dt=trial.dt,
        step=trial.step,
        p_value=fitted.p_value[0],
    )


def at_step_zero(levels: Sequence[Measurement], orders: Any) -> Measurement:
    """Richardson extrapolation to a zero time step, from one trial at each step of `FACTORS`.

    ``orders`` are as in `Kernel`. A single level is returned as it is.
    """
    first = levels[0]
    if len(levels) == 1:
        return first
    # An exact guide has no noise, and then rounding must not pass for a power of the step.
    values = [(x.psi, max(x.noise, first.rounding / 10, 1e-100)) for x in levels]
    psi, noise, step_error, order = without_step(orders, values)
    each: Any = [x.derivatives for x in levels]
    mean, spread = (without_step(orders, [x[k : k + 2] for x in each]) for k in (0, 2))
    mean_error, spread_error = (math.hypot(x.noise, x.left) for x in (mean, spread))
    derivatives = Derivatives(mean.value, mean_error, spread.value, spread_error, each[0].is_short)
    return first._replace(
        psi=psi,
        noise=first.noise * noise / values[0][1],
        step_error=step_error,
        order=order,
        seconds=sum(x.seconds for x in levels),
        mean=mean.value,
        mean_error=mean_error,
        derivatives=derivatives,
    )


def for_true_paths(found: Derivatives, kernel: Kernel, roughness: float) -> Derivatives:
    """Correct the variance of ``A`` for what the kernel leaves out of a path, or adds to it.

    ``roughness`` is half the mean square change of a sampled ``b`` in a step. Sampling adds
    ``roughness dt / 6`` to the variance if ``b`` is slow, and at most six times that.
    """
    if kernel.averages_paths:
        return found._replace(susceptibility=np.nan, susceptibility_error=np.nan)
    excess = 0 if kernel.counts_steps else roughness * float(kernel.clock.dt)
    return found._replace(
        susceptibility=found.susceptibility - excess / 5,
        susceptibility_error=np.hypot(found.susceptibility_error, excess / 4),
    )


def wandering_numbers(trial: Trial) -> np.ndarray:
    """For each number of the state, whether the lines move ever further along it."""
    near, far = by_size(trial.log.travel[:, 1:])[-1].mean(0)
    return far > _WANDERING_GROWTH * near


def settling_rate(log_h: np.ndarray, t_max: float) -> float:
    """How fast the mean of ``log h`` moves after the burn-in, if it clearly does.

    The growth includes that rate. Where the clones settle more slowly than the run lasts, it is
    steady, and the same in all realizations, so no test of the growth can see it.
    """
    third = max((len(log_h) - len(log_h) // BURN_IN_PARTS) // 3, 1)
    path = by_size(log_h)[-1, :, -3 * third :]
    change = over_realizations(path[:, -third:].mean(1) - path[:, :third].mean(1))
    return float(clear_size(change, _FALSE_ALARMS / 2) * len(log_h) / (2 * third * t_max))


def _wandering_rate(trial: Trial) -> float:
    """How fast ``log h`` moves along the lines, if it clearly moves ever further.

    A guide leaves psi as it is only if ``h(x_0) / h(x_t)`` stays bounded. This is what it may add.
    """
    near, far = by_size(trial.log.travel[:, 0])[-1].T
    is_clear = chance_above(over_realizations(far - _WANDERING_GROWTH * near)) < _FALSE_ALARMS
    return np.sqrt(far.mean()) / trial.t_max if is_clear else 0.0


def _remembers(windows: np.ndarray) -> bool:
    """Whether the estimates in neighbouring ``(times, sizes, realizations)`` are correlated."""
    changes = windows - windows.mean(-1, keepdims=True)
    squares = (changes**2).mean((0, 2))
    if len(changes) < _N_WINDOWS or not squares.all():
        return False
    correlation = ((changes[1:] * changes[:-1]).mean((0, 2)) / squares).mean()
    return correlation > _MOST_MEMORY + 1.5 / np.sqrt(changes[1:].size)


def _along_lines(trial: Trial) -> Derivatives:
    """The derivatives of psi, from what the ancestral lines have added to ``A``."""
    log, clock = trial.log, trial.kernel.clock
    chunk_time = trial.steps_per_chunk * trial.dt
    found = lines.derivatives(by_size(log.moments), trial.shape.sizes, chunk_time)
    b, square, roughness = log.sample_moments.mean((0, 2))
    if clock.attempts:
        # Under uniformization the waits between attempts are fixed. In the process they are
        # exponential, which adds the mean of (b - mean)^2 over the rate of attempts.
        pace = clock.steps_per_time(log.growth.mean())
        rate, stretch = pace * clock.attempts, pace * trial.dt
        of_waits = (square - 2 * b * found.mean + found.mean**2) / rate
        unsure = (max(square - b**2, 0) / 4 + 2 * abs(found.mean - b) * found.mean_error) / rate
        found = found._replace(
            susceptibility=found.susceptibility / stretch + of_waits,
            susceptibility_error=np.hypot(found.susceptibility_error / stretch, unsure),
        )
    return for_true_paths(found, trial.kernel, roughness)


def _record_of(trial: Trial, s: float, phase: Phase) -> RunRecord:
    """The trial as a sweep of one ``s``, which is what `_analysis` reads."""
    log, clock, steps = trial.log, trial.kernel.clock, trial.steps_per_chunk
    burn_in = trial.n_chunks // BURN_IN_PARTS
    # The size of the terms that are rounded to 32 bits, among them those that a guide makes cancel.
    beyond_shift = abs(clock.psi(log.growth.mean()) - clock.shift)
    terms = 2 * beyond_shift + abs(clock.shift) + 2 * phase.spread
    terms += 0 if phase.guide is None else clock.attempts / 32 / clock.dt
    fraction, observable = (
        by_size(x[burn_in:]).mean(-1)[None] for x in (log.sample_fraction, log.observable)
    )
    return RunRecord(
        s=np.array([s]),
        n_clones=trial.shape.sizes,
        dt=trial.dt,
        burn_steps=burn_in * steps,
        marks=np.arange(trial.n_chunks + 1) * steps,
        growth=np.cumsum(np.insert(by_size(log.growth) * steps, 0, 0, axis=-1), axis=-1)[None],
        shift=np.array([clock.shift], float),
        attempts=np.array([clock.attempts], float),
        rounding=np.array([EPSILON * terms + trial.kernel.rounding()]),
        resting_bound=np.array([-np.inf]),
        sample_fraction=fraction,
        ancestors=np.nan * fraction,
        observable=observable,
        revision=0 * observable,
        averages={},
    )
