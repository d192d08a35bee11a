"""The sampler at a finite time: populations that run from the model's own start to the time ``t``.

By the Feynman-Kac formula, the product of a population's mean weights is an unbiased estimate of
``Z = <exp(-s A_t)>`` at any N_c. A guide from long times is faded in and out, since the best one
looks ahead no further than to ``t``. Each change of it is undone by the weights ``h_new / h_old``,
and so are its two ends. The rungs of this sampler's ladder are the times over which it fades.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxldf._analysis import fit, lines
from jaxldf._analysis.time_step import COARSENING, FACTORS
from jaxldf._contract import LogH, state_size
from jaxldf._controller.measurement import N_BLOCKS, Derivatives, Measurement, Shape
from jaxldf._controller.search import Change, Goal, GuideReport, Measure, Outcome, Train
from jaxldf._doubts import Code
from jaxldf._executor.packed_jobs import PackedJob
from jaxldf._population.kernel import Kernel
from jaxldf._population.packed import Chunk, packed_setup
from jaxldf._population.poisson import in_exact_time
from jaxldf._sampler.measure import RESAMPLING_EFFORT, at_step_zero, for_true_paths
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.sampler import SAMPLES_PER_NATURAL_TIME
from jaxldf._sampler.simulator import Failure, Simulator, doubt_from, key_from, resampled, width_for
from jaxldf._sampler.trial import at_each_step, by_size, growth_of, require_room, with_a_stable_step

#: In natural times. Zero stands for no guide. The strength of a guide changes in so many steps.
FADES, _STRENGTHS = (0.0, 0.5, 4.0), 8
_PILOT_BATCHES = 2
#: ``A`` is summed in 32 bits over at most so many steps.
_MOST_STEPS = 64
#: So many seconds before the time limit are kept for analysing the batches that have run.
_LAST_SECONDS = 1.0
#: The effort of beginning and ending a job, for each number of a slot.
_EFFORT_OF_A_JOB = 15
#: Below this variance of log Z, a population's weight is near its mean, and the 1 / N_c law holds.
_NARROW = 0.1
#: Four times the clones leave a quarter of the bias under that law, and at most this share without.
_SLOWEST_FALL = 0.9


class Runs(NamedTuple):
    """What some batches gave. The first three arrays are ``(sizes, realizations)``."""

    log_z: np.ndarray
    #: Of ``A_t`` along the lines, within each population.
    mean: np.ndarray
    variance: np.ndarray
    #: For each batch: the rate of growth in the third quarter of the time, the roughness of a
    #: sampled ``b``, the effort, and the seconds of a worker.
    late_psi: np.ndarray
    roughness: np.ndarray
    effort: np.ndarray
    seconds: np.ndarray


class Ensemble(NamedTuple):
    """This sampler's counterpart of a `Phase`: a way to guide, and the runs so far under it."""

    fade: float = 0.0
    step: float | None = None
    #: For each of the time steps.
    levels: tuple[Runs, ...] = ()
    #: The last states of a batch.
    visited: Any = None


class FiniteTimeSampler:
    """Carries out the controller's actions at one ``s``, for the time ``goal.t``."""

    def __init__(self, simulator: Simulator, goal: Goal, guided: Phase | None) -> None:
        """``guided`` is the phase at long times whose guide it may use."""
        self.simulator, self.t, self._guided = simulator, goal.t, guided
        self.goal = goal._replace(ladder=(True,) * (len(FADES) if self._guide(1) else 1))

    def perform(self, action: Train | Measure, number: int) -> Outcome:
        own, old = action.candidate, action.candidate.phase
        if isinstance(action, Measure):
            plan = action.plan
            fade, step, shape, extends = old.fade, plan.step, plan.shape, plan.extends
        else:
            fade, step, extends = old.fade, old.step, False
            if action.change is Change.CLIMB:
                fade = FADES[action.source]
            elif action.change is Change.DROP:
                fade = 0.0
            kernel = self.simulator.kernel(self._guide(1), self.simulator.first_dt, step)
            shape = Shape(width_for(kernel), n_batches=_PILOT_BATCHES)

        def run(step: float | None) -> Ensemble:
            return self._extended(old if extends else Ensemble(fade, step), shape, number)

        try:
            new = run(step) if extends else with_a_stable_step(run, step)
        except ValueError as error:
            error = error.examined() if isinstance(error, Failure) else error
            if own.last is None:
                raise error from None
            return Outcome(failure=doubt_from(error))
        measured = self.measure(new, shape, is_pilot=isinstance(action, Train))
        return Outcome(new, measured, GuideReport(variance=measured.kappa if fade else np.inf))

    def measure(self, ensemble: Ensemble, shape: Shape, is_pilot: bool) -> Measurement:
        kernel = self._schedule(ensemble._replace(fade=0.0), 0)[0][0]
        each = [self._of_one_step(x, shape, kernel) for x in ensemble.levels]
        run = at_step_zero(each, kernel.orders)
        visited = ensemble.visited
        coarseness = 0 if visited is None else self.simulator.model._rounding(visited)
        return run._replace(
            step=ensemble.step,
            rounding=run.rounding + coarseness * abs(run.psi),
            derivatives=None if is_pilot else run.derivatives,
        )

    def _extended(self, old: Ensemble, shape: Shape, number: int) -> Ensemble:
        """The ensemble with as many batches as ``shape`` has, and at least one more than before.

        An extension stops early near the time limit, since passing it would lose all its batches.
        """
        jobs, n_done = self.simulator.jobs, len(old.levels[0].effort) if old.levels else 0
        # Each thread runs some batches one after another, so that few are in memory at once.
        batches = np.arange(n_done, max(shape.n_batches, n_done + 1))
        shares = np.array_split(batches, min(2 * jobs.n_at_once, len(batches)))

        def at(level: int) -> tuple[Runs, Any]:
            schedule = self._schedule(old, level)
            require_room(self.simulator, schedule[0][0], shape._replace(n_batches=len(shares)))

            def run_some(share: np.ndarray) -> tuple[list[Runs], Any]:
                found, states = [], None
                for k in share.tolist():
                    before = jobs.executor.seconds_left()
                    runs, states = self._run(schedule, shape, number, level, k)
                    found.append(runs)
                    left = jobs.executor.seconds_left()
                    # The next batch is allowed twice the seconds of this one.
                    if n_done and left < _LAST_SECONDS + 2 * (before - left):
                        break
                return found, states

            found, states = zip(*jobs.executor.map(run_some, shares), strict=True)
            every = itertools.chain(old.levels[level : level + 1], *found)
            return Runs(*(np.concatenate(x, axis=-1) for x in zip(*every, strict=True))), states[0]

        n_levels = len(old.levels) or (1 if old.step is None else len(FACTORS))
        levels, visited = zip(*at_each_step(self.simulator, at, n_levels), strict=True)
        return old._replace(levels=levels, visited=visited[0])

    def _guide(self, strength: float) -> LogH | None:
        """The long-time guide to the power ``strength``. One not fitted here keeps its own."""
        phase = self._guided
        if phase is None or phase.guide is None or phase.ansatz is None or not phase.is_fitted:
            return None if phase is None else phase.guide
        return phase.ansatz.guide(strength * phase.theta)._replace(psi=phase.guide.psi)

    def _schedule(self, ensemble: Ensemble, level: int) -> list[tuple[Kernel, int]]:
        """The kernels that follow each other, each with its number of steps."""
        simulator, t, step = self.simulator, self.t, None
        plain = simulator.kernel(self._guide(1), simulator.first_dt, ensemble.step)
        samples_b = plain.samples_b(simulator.model._state)
        per_natural_time = SAMPLES_PER_NATURAL_TIME if samples_b else 2
        longest = min(simulator.first_dt, simulator.natural_time / per_natural_time, t / 4)
        n_steps = round(t) if simulator.model.discrete else math.ceil(t / longest - 1e-9)
        if ensemble.step is not None:  # all three time steps must divide t
            n_steps = math.ceil(t / max(longest, FACTORS[-1] * ensemble.step) - 1e-9)
            coarsest = t / n_steps / math.ceil(t / n_steps / FACTORS[-1] / ensemble.step - 1e-9)
            step = coarsest * FACTORS[level] / FACTORS[-1]
            if level < len(FACTORS) - 1 and t / n_steps > 2 * longest:
                n_steps *= COARSENING
        dt = t / n_steps
        if not ensemble.fade:
            return [(in_exact_time(simulator.kernel(None, dt, step)), n_steps)]
        # It fades in faster than out, and from part of its strength: at the start it may be steep.
        times = (np.arange(n_steps) + 0.5) * dt / (ensemble.fade * simulator.natural_time)
        strengths = np.round(_STRENGTHS * np.expm1(-times[::-1]) * np.expm1(-0.5 - 2 * times))
        return [
            (in_exact_time(simulator.kernel(self._guide(x / _STRENGTHS), dt, step)), len([*steps]))
            for x, steps in itertools.groupby(strengths)
        ]

    def _run(
        self, schedule: list[tuple[Kernel, int]], shape: Shape, *purpose: Any
    ) -> tuple[Runs, Any]:
        """Run one batch through the schedule. Returns its results and its last states."""
        simulator, sizes = self.simulator, shape.blocks * shape.width
        random, size = simulator.random("finite time", *purpose), int(sizes.sum())
        key, firsts = key_from(random), np.cumsum(sizes) - sizes
        now = Chunk.at(resampled(simulator.own_states(size, *purpose), size, random), N_BLOCKS)
        log_z, added, rates = np.zeros(len(sizes)), np.zeros(size), list[float]()
        totals, of_a_job = np.zeros(3), _EFFORT_OF_A_JOB * (5 + state_size(simulator.model._state))

        def advance(kernel: Kernel, start: Chunk, steps: int) -> Chunk:
            job = PackedJob(packed_setup(kernel, shape.blocks), key, start, steps, 1)
            [[end]], seconds = simulator.jobs.run([job])
            if fault := int(end.sums.fault.max()):
                raise Failure(simulator, job, fault)
            turns, moments = end.sums.extras
            effort = size * (kernel.effort() * turns + RESAMPLING_EFFORT * steps + of_a_job)
            totals[:] += moments[2], effort, seconds
            return end

        for kernel, n_steps in schedule:
            # A job of no steps gives the new log h. Its change enters the next weights, once.
            change = advance(kernel, now.following(), 0).log_h - now.log_h
            for steps in np.diff([*range(0, n_steps, _MOST_STEPS), n_steps]).tolist():
                now = advance(kernel, now.following()._replace(log_weights=change), steps)
                change = 0 * change
                dt, shift, _ = kernel.clock
                growth = growth_of([now], shape.blocks)[0] + shift * dt * steps
                log_z = log_z + growth
                added = added[now.ancestors] + now.flux + dt * now.sampled.astype(float)
                rates += [by_size(growth)[-1].mean() / (dt * steps)] * steps

        if not np.isfinite(now.log_h).all():
            raise ValueError("the guide's log_h was NaN or infinite")
        # The weights 1 / h at the end undo the guide.
        least = np.minimum.reduceat(now.log_h.astype(float), firsts)
        weights = np.exp(np.repeat(least, sizes) - now.log_h)
        total = np.add.reduceat(weights, firsts)
        mean = np.add.reduceat(weights * added, firsts) / total
        variance = np.add.reduceat(weights * (added - np.repeat(mean, sizes)) ** 2, firsts) / total
        late = np.mean(rates[len(rates) // 2 : 3 * len(rates) // 4 + 1])
        own = np.array([late, totals[0] / len(rates), *totals[1:]])[:, None]
        log_z = log_z + np.log(total / sizes) - least
        return Runs(*map(by_size, (log_z, mean, variance)), *own), now.states

    def _of_one_step(self, runs: Runs, shape: Shape, kernel: Kernel) -> Measurement:
        t, samples, sizes = self.t, runs.log_z / self.t, shape.sizes
        shape, count = shape._replace(n_batches=len(runs.effort)), samples.shape[1]
        rounding = 1e-6 * abs(samples.mean()) + (1e-8 / t if self.simulator.s else 0)
        slack, fall = self.goal.slack(samples.mean()), _fall_of_bias(runs.log_z)
        line = fit.fit_sizes(samples, sizes, max(rounding, slack))
        # Under the 1 / N_c law, kappa is the same at all sizes. With heavy tails it grows.
        kappas = (samples.var(1, ddof=1) * sizes + rounding**2 * sizes[-1]) * t
        is_heavy = scipy.special.fdtrc(count - 1, count - 1, kappas[-1] / kappas[1] / 1.5) < 0.01
        is_lawful = np.ptp(samples) < slack or (line.p_value > fit.FALSE_ALARMS and not is_heavy)
        derivatives = self._derivatives(runs, sizes, kernel, fall)
        return Measurement(
            shape=shape,
            t_max=t,
            psi=float(line.limit.value),
            noise=float(fit.as_normal(line.limit)),
            size_error=math.hypot(line.residual_bias, _beyond_the_fit(samples, fall)),
            rounding=rounding,
            kappa=samples[-1].var(ddof=1) * sizes[-1] * t,
            effort=runs.effort.sum() / (shape.slots * t),
            seconds=runs.seconds.sum() / (shape.slots * t),
            mean=derivatives.mean,
            mean_error=derivatives.mean_error,
            doubts=() if is_lawful else (Code.HEAVY_TAILS(),),
            derivatives=derivatives,
            dt=float(kernel.clock.dt),
            p_value=line.p_value,
            late_psi=runs.late_psi.mean(),
        )

    def _derivatives(
        self, runs: Runs, sizes: np.ndarray, kernel: Kernel, fall: float
    ) -> Derivatives:
        # The moments of A lean on the rarest paths more than Z does, and obey the 1 / N_c law
        # later. Until the weights of the smallest populations are narrow too, the bias of the
        # moments is taken to fall only as 1 / sqrt(N_c).
        fall = fall if runs.log_z[0].var(ddof=1) < _NARROW else max(fall, 1 / 2)
        count, t, found = runs.mean.shape[1], self.t, []
        between = (runs.mean - runs.mean.mean(1, keepdims=True)) ** 2 * count / (count - 1)
        for own in (runs.mean / t, (runs.variance + between) / t):
            value, error = lines.size_limit(own, sizes)
            found += [value, math.hypot(error, _beyond_the_fit(own, fall))]
        mean, mean_error, spread, spread_error = found
        roughness = runs.roughness.mean()
        if not kernel.counts_steps:  # sampling b misses a little at the two ends of a path
            mean_error = math.hypot(mean_error, kernel.clock.dt * np.sqrt(2 * roughness) / 12 / t)
        # A is summed in 32 bits, which scatters it even where all paths have the same.
        spread_error = math.hypot(spread_error, (1e-6 * mean) ** 2 * t)
        derivatives = Derivatives(mean, mean_error, spread, spread_error)
        return for_true_paths(derivatives, kernel, roughness)


def _fall_of_bias(log_z: np.ndarray) -> float:
    """The factor on the bias for four times the clones, from ``(3, realizations)`` values.

    The mean of ``Z`` is exact at any size, so the bias of its logarithm is about half its variance,
    and falls as that does. The factor is 1/4 under the 1 / N_c law, but near 1 where the weights
    have heavy tails. Those also make a variance come out too low, so the slower fall counts.
    """
    variances = log_z.var(1, ddof=1) + 1e-100
    ratios = variances[1:] / variances[:-1]
    if variances[-1] < _NARROW:  # then only a fall that is slower beyond its error is a sign
        ratios = ratios[-1:] * np.exp(-np.sqrt(4 / log_z.shape[1]))
    return float(np.clip(ratios.max(), 1 / 4, _SLOWEST_FALL))


def _beyond_the_fit(samples: np.ndarray, fall: float) -> float:
    """An error for the bias that a fit of ``1 / N_c`` leaves, if that bias has this ``fall``.

    After a rise ``d`` from the middle size to the largest, ``d fall / (1 - fall)`` is still to
    come, of which the fit finds ``d / 3``. The fall is poorly known, so the rest counts twice.
    """
    rise = abs(samples[2].mean() - samples[1].mean())
    return 2 * rise * (fall / (1 - fall) - 1 / 3)
