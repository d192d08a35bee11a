"""The highest steady measurement of a search, which its answer may not fall below.

Cloning errs low: a finite population can slide out of the phase with the largest psi, and then
gives a precise value for a lower one. So an earlier value that was higher is never just forgotten.
It is measured again, from its own states and under its own guide, for so long that selection would
make a higher phase prevail. If it comes back, its phase is taken up again. If it does not, and the
weights were too even for the population's size to be the cause, it was noise or a transient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxldf._estimate.plan import Goal, Plan, shapes_from
from jaxldf._estimate.track import Track, measured
from jaxldf._search.phase import Phase
from jaxldf._search.point import Point
from jaxldf._search.seen import Seen
from jaxldf._search.training import may_wander

#: In standard errors. A false alarm costs one more measurement.
_CLEARLY = 4
#: Each has four times the clones, but for a first one where the weights are even.
_MOST_RETESTS = 2
#: A retest lasts until a higher phase would have gained this logarithm of weight.
_GAINED = 3
#: Weights are even if the 1 / N_c bias is less than this share of the fall.
_EVEN = 0.05


class Highest(NamedTuple):
    phase: Phase
    #: How often it has been measured again, and stood the test.
    n_retests: int = 0

    @property
    def may_be_retested(self) -> bool:
        return self.n_retests < _MOST_RETESTS

    def is_above(self, later: Sequence[Seen], goal: Goal) -> bool:
        """Whether all of the ``later`` measurements are clearly lower, and have come to rest."""
        own = self.phase.seen
        return all(
            x.is_steady
            and own.psi - x.psi > _CLEARLY * np.hypot(own.stderr, x.stderr) + goal.slack(own.psi)
            for x in later
        )

    def is_better_than(self, last: Phase) -> bool:
        """As the value to give for a search whose ``last`` measurement never came to rest."""
        is_lower = last.seen.psi < self.phase.seen.psi - _CLEARLY * self.phase.seen.stderr
        return not last.seen.is_steady and (is_lower or may_wander(last))


def highest_of(old: Highest | None, phases: Sequence[Phase]) -> Highest | None:
    """By the value that each is sure to reach."""

    def assured(highest: Highest) -> float:
        return highest.phase.seen.psi - _CLEARLY * highest.phase.seen.stderr

    steady = [x for x in phases if x.seen.is_steady and not may_wander(x) and x.trials > 1]
    new = [Highest(x, old.n_retests if old and x.is_retested else 0) for x in steady]
    return max([old, *new] if old else new, key=assured, default=None)


def retested(
    point: Point, goal: Goal, highest: Highest, later: Sequence[Seen]
) -> tuple[Highest | None, Track | None]:
    """What is left of it after one more measurement; and its track, if that beats the ``later``."""
    phase, old, count = highest.phase, highest.phase.seen, highest.n_retests + 1
    fall = old.psi - max(x.psi for x in later)
    t_max = max(min(_GAINED / fall, max(x.t_max for x in later)), old.t_max)
    growth = 1 if count == 1 and old.bias < _EVEN * fall else 4
    shapes = shapes_from(old.shape)
    shape = next((x for x in shapes if x.n_clones >= growth * old.shape.n_clones), shapes[-1])
    name = phase.name if phase.is_retested else f"{phase.name or 'the start'}, again"
    again = Track(phase._replace(name=f"{name} {count}", is_retested=True))
    try:
        track = measured(point, goal, again, Plan(shape, t_max, old.step), np.inf)
    except ValueError:
        return highest._replace(n_retests=_MOST_RETESTS), None
    seen = track.phase.seen
    is_explained = seen.bias < _EVEN * fall and 2 * seen.stderr < fall
    left = None if is_explained else highest._replace(n_retests=count)
    if not Highest(track.phase).is_above(later, goal):
        return left, None
    return (Highest(track.phase, count) if seen.is_steady else left), track
