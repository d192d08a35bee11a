"""What to run next at one ``s``, as pure functions of what was seen."""

import math
from typing import NamedTuple

import numpy as np

from jaxldf._analysis.doubts import COARSE
from jaxldf._search.seen import Seen
from jaxldf._search.trial import Extent

OUT_OF_TIME = "The time limit was reached: raise max_seconds, or the tolerance."
STOPPED = "The call was stopped before this value was checked: repeat it."
ROUNDING = "Rounding allows no smaller error: raise rtol or atol."
PILOT = "Only a pilot run was made."
RESTLESS = "The guided clones have not come to rest."
SETTLING = "The clones are still settling under their guide."
RISING = "Ever higher values turned up: psi may be infinite, or rest on a slow change."
SLID = (
    "The clones do not stay in this phase: in longer runs they slid to a lower one, with psi = "
    "{:.4g}. A better guide may hold them, from guide= or features=."
)
ZERO = "psi is zero within its error, so no relative tolerance can be met: give atol."
#: A new trial has so many chunks, and goes on for at most so many times as long.
CHUNKS, MOST_EXTENSION = 40, 4
_REALIZATIONS, _PER_HERD, _MOST_WIDTH = 12, (12, 6, 3, 1), 4096
#: A plan puts the tolerance at so many standard errors.
MARGIN = 2.4
#: The most by which one trial's work exceeds the last's, on which it is planned.
_MOST_GROWTH = 400
#: Nanoseconds by `Layout.effort`: work not worth a better guide, and the prices of trying one.
_CHEAP, _CLIMB, _NETWORK = 1e9, 4e9, 5e10
#: In slots times natural times: the runs that a new guide is trained on.
_TRAINING_WORK = 3e5
#: In nanoseconds: the most that a trial may cost once psi has converged.
_LINES = 1.6e10


class Goal(NamedTuple):
    rtol: float
    atol: float
    #: A shorter run cannot show the model's slow changes, for this reason.
    least_time: float
    slowness: str = "The run is too short for slow changes to show."
    #: The model's natural time.
    unit: float = 0.0

    def tolerance(self, psi: float) -> float:
        return self.atol + self.rtol * abs(psi)

    def slack(self, psi: float) -> float:
        return self.tolerance(psi) / 5

    def resolution(self, psi: float) -> float:
        """The least error that is claimed: no test looks for flaws below the slack."""
        return self.slack(psi) / 4

    def lasting(self, time: float, slowness: str) -> "Goal":
        return self._replace(least_time=time, slowness=slowness) if time > self.least_time else self


class Plan(NamedTuple):
    shape: Extent
    t_max: float
    step: float | None = None
    #: Whether the last trial goes on until ``t_max``.
    extends: bool = False


def problem(goal: Goal, seen: Seen) -> str:
    """Why it has not converged, or ""."""
    short = goal.slowness * bool(seen.t_max < 0.7 * goal.least_time)
    return " ".join(filter(None, [short, seen.doubt])) or wide(goal, seen.psi, seen.stderr)


def wide(goal: Goal, psi: float, stderr: float) -> str:
    width, tolerance = 1.96 * np.hypot(stderr, goal.resolution(psi)), goal.tolerance(psi)
    text = f"The 95% interval, +-{width:.2g}, exceeds the tolerance of {tolerance:.2g}."
    return text * (not width <= tolerance)


def work_needed(goal: Goal, seen: Seen) -> float:
    """In slots times time, to bring the noise down to its share of the tolerance."""
    return seen.shape.slots * seen.t_max * (seen.noise / _wanted_noise(goal, seen)) ** 2


def is_cheap(goal: Goal, seen: Seen) -> bool:
    return work_needed(goal, seen) * seen.effort < _CHEAP and not seen.size_doubt


def is_dear(effort: float) -> bool:
    return effort > 2 * _CLIMB


def least_work(goal: Goal, seen: Seen) -> float:
    """`work_needed`, or more if the bias or the slow changes ask for it."""
    return max(work_needed(goal, seen), _fewest_clones(goal, seen) * 16 * goal.least_time)


def worth_climbing(goal: Goal, seen: Seen, is_linear: bool) -> bool:
    """Whether a better family of guides could save more than it takes to try."""
    work = least_work(goal, seen) * (10 if seen.size_doubt else 1) - _TRAINING_WORK * goal.unit
    return work * seen.effort > (_CLIMB if is_linear else _NETWORK)


def next_plan(goal: Goal, seen: Seen, seconds: float, can_extend: float = 0) -> Plan | str:
    """A trial of about ``seconds`` of one worker at most, or why none can help.

    The last trial can go on until the time ``can_extend``.
    """
    tolerance, done = goal.tolerance(seen.psi), seen.shape.slots * seen.t_max
    is_sound = not seen.doubt and seen.t_max >= 0.7 * goal.least_time
    if (
        is_sound
        and can_extend
        and 1.96 * seen.rounding > tolerance
        and seen.stderr < 2 * seen.rounding
    ):
        return ZERO if abs(seen.psi) < 3 * seen.stderr else COARSE if seen.is_coarse else ROUNDING
    step = _next_step(goal, seen) if can_extend else seen.step
    dearer = 1.0 if step is None or seen.step is None else seen.step / step
    affordable = (
        0.85 * seconds / (seen.seconds * dearer * (1 if can_extend or step is None else 1.3))
    )
    needed = min(work_needed(goal, seen), _MOST_GROWTH * done)
    least = max(goal.least_time, seen.t_max * (3 if seen.time_doubt and can_extend else 1))
    fewest = max(
        _fewest_clones(goal, seen),
        seen.shape.n_clones * (3 if seen.size_doubt and can_extend else 1),
    )

    longer = max(needed / seen.shape.slots, least, 1.25 * seen.t_max)
    if step == seen.step and fewest <= seen.shape.n_clones and can_extend:
        reach = min(longer, seen.t_max + affordable / seen.shape.slots)
        if 1.1 * seen.t_max < reach <= can_extend:
            return Plan(seen.shape, reach, step, extends=True)

    # At the same work, more clones have less bias; but a wider herd must be compiled.
    shapes = [x for x in shapes_from(seen.shape) if x.slots * least <= affordable] or [seen.shape]
    free = [
        x
        for x in shapes
        if x.width == seen.shape.width and x.slots * 2 * least <= min(needed, affordable)
    ]
    shape = next((x for x in shapes if x.n_clones >= fewest), shapes[-1])
    shape = max([shape, *free], key=lambda x: (x.n_clones, x.slots))
    t_max = min(max(needed / shape.slots, least), affordable / shape.slots)
    is_new = step != seen.step or shape.n_clones > seen.shape.n_clones or not can_extend
    if t_max * shape.slots < (0.9 if is_new else 1.3) * done:
        return (
            Plan(shape, max(t_max, seen.t_max), step)
            if done * 1.01 < affordable and is_new
            else OUT_OF_TIME
        )
    return Plan(shape, t_max, step)


def longer_lines(seen: Seen, seconds: float) -> Plan | None:
    """A trial whose lines show slower changes, unless it costs too much for derivatives alone."""
    shape = seen.shape._replace(n_herds=max(seen.shape.n_herds // 2, 1))
    shape = shape if shape.per_herd * shape.n_herds >= _REALIZATIONS else seen.shape
    work = shape.slots * 4 * seen.t_max
    is_affordable = work * seen.effort < _LINES and work * seen.seconds < seconds / 2
    return Plan(shape, 4 * seen.t_max, seen.step) if is_affordable else None


def _wanted_noise(goal: Goal, seen: Seen) -> float:
    """The rest of the error is left to the bias and the step, and to rounding."""
    wanted = (goal.tolerance(seen.psi) / MARGIN) ** 2 * (0.85 if seen.step is None else 0.7)
    return math.sqrt(max(wanted - seen.rounding**2, seen.rounding**2 / 4, 1e-300))


def _fewest_clones(goal: Goal, seen: Seen) -> float:
    """A fifth of the bias enters the error bar."""
    bias = max(seen.bias, 5 * (seen.bend - seen.noise / 2))
    return seen.shape.n_clones * bias / (2 * _wanted_noise(goal, seen))


def _next_step(goal: Goal, seen: Seen) -> float | None:
    if seen.step is None:
        return None
    wanted = 0.4 * goal.tolerance(seen.psi) / MARGIN
    # Noise alone puts about this much into the measured error of the step.
    blur = seen.noise / 8
    if seen.step_error - 2 * blur > wanted and seen.step_error > seen.rounding:
        shorter = 0.8 * (wanted / seen.step_error) ** (1 / min(seen.order, 2))
        return seen.step * float(np.clip(shorter, 1 / 8, 0.7))
    is_long = (
        max(work_needed(goal, seen), 3 * seen.shape.slots * seen.t_max * bool(seen.time_doubt))
        * seen.effort
        > 4 * _CHEAP
    )
    return seen.step * (2 if is_long and 6 * (seen.step_error + blur) < wanted else 1)


def shapes_from(least: Extent) -> list[Extent]:
    """By rising size, from ``least`` on."""
    widths = [x for x in least.width * 4 ** np.arange(6) if x <= _MOST_WIDTH]
    shapes = [
        Extent(int(width), count, factor * _REALIZATIONS // count)
        for width in widths
        for count in _PER_HERD
        for factor in (1, 2)
        if width == least.width or count < 6
    ]
    return [x for x in shapes if x.n_clones >= least.n_clones]
