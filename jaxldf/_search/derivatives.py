"""The mean observable and the susceptibility that a trial shows, for the process itself."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxldf._analysis import lines
from jaxldf._analysis.lines import Derivatives
from jaxldf._analysis.time_step import without_step
from jaxldf._population.layout import Layout
from jaxldf._search.trial import Trial, by_size


def derivatives_in(trials: Sequence[Trial]) -> Derivatives:
    """Of the first of ``trials``. Any others are the same at longer time steps."""
    return at_no_step(trials[0].layout.orders, list(map(_along_lines, trials)))


def at_no_step(orders: Any, levels: Sequence[Derivatives]) -> Derivatives:
    if len(levels) == 1:
        return levels[0]
    mean, spread = (without_step(orders, [x[k : k + 2] for x in levels]) for k in (0, 2))
    errors = [math.hypot(x.noise, x.left) for x in (mean, spread)]
    return Derivatives(mean.value, errors[0], spread.value, errors[1], levels[0].is_short)


def with_true_paths(found: Derivatives, layout: Layout, roughness: float) -> Derivatives:
    """``roughness`` is half the mean square change of a sampled ``b`` in a step.

    Sampling adds ``roughness dt / 6`` to the variance if ``b`` is slow, and at most six times that.
    """
    if layout.averages_paths:
        return found._replace(susceptibility=np.nan, susceptibility_error=np.nan)
    excess = roughness * float(layout.clock.dt) * (not layout.counts_steps)
    return found._replace(
        susceptibility=found.susceptibility - excess / 5,
        susceptibility_error=np.hypot(found.susceptibility_error, excess / 4),
    )


def _along_lines(trial: Trial) -> Derivatives:
    log: Any = trial.log
    clock, chunk = trial.layout.clock, trial.steps_per_chunk * trial.dt
    found = lines.derivatives(by_size(log.moments), trial.shape.sizes, chunk)
    b, square, roughness = log.sample_moments.mean((0, 2))
    if clock.attempts:  # the waits between attempts vary in the process, but not in the run
        pace = clock.steps_per_time(log.growth.mean())
        waits = (square - 2 * b * found.mean + found.mean**2) / (pace * clock.attempts)
        blur = max(square - b**2, 0) / 4 + 2 * abs(found.mean - b) * found.mean_error
        found = found._replace(
            susceptibility=found.susceptibility / (pace * trial.dt) + waits,
            susceptibility_error=np.hypot(
                found.susceptibility_error / (pace * trial.dt), blur / (pace * clock.attempts)
            ),
        )
    return with_true_paths(found, trial.layout, roughness)
