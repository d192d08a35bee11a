"""Which phases are still worth running."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxldf._search.phase import Aim, Phase, observed
from jaxldf._search.point import Point
from jaxldf._search.seen import Seen

#: In natural times: the first of the runs in which two tied phases may turn out to be one.
_MIXING_TIME, _MOST_MIXING_EFFORT = 40, 2e9
#: The dearest of those runs is repeated while it cuts their difference to this share.
_CLOSING = 0.85
#: In standard errors: from here on, the higher of two values of psi may belong to another phase.
_MAY_BE_HIGHER = 2
#: Mean observables that differ by this share belong to two phases, whatever their guides.
_FAR_APART = 0.25


class Ranking(NamedTuple):
    #: Those that may be the highest, best first.
    phases: list[Phase]
    #: The least gap to a phase that lost.
    gap: float = np.inf
    #: Those left out since they have the same psi, though another observable.
    ties: Sequence[Phase] = ()


def contenders(phases: Sequence[Phase], slack: Callable[[float], float]) -> Ranking:
    ranked = sorted(phases, key=lambda phase: -assured(phase.seen))
    kept, gap, ties = ranked[:1], np.inf, []
    for phase in ranked[1:]:
        pairs = [sorted([other, phase], key=_preference) for other in kept]
        twin = next(
            (k for k, (x, y) in enumerate(pairs) if _stands_for(x.seen, y.seen, slack)), None
        )
        if twin is not None:
            kept[twin], other = pairs[twin]
            ties += [other] * (not _look_alike(kept[twin].seen, other.seen))
        elif winners := [x.seen.psi for x in kept if has_lost(phase, x.seen)]:
            if not (phase.seen.wanders or phase.seen.time_doubt):  # or else it may be no phase
                gap = min(gap, winners[0] - phase.seen.psi)
        else:
            kept.append(phase)
    return Ranking(kept, gap, ties)


def lasting_difference(point: Point, leader: Phase, tie: Phase, aim: Aim) -> float:
    """Between their observables under the leader's guide, after as long a run as is cheap."""
    both = [leader._replace(name=f"tied: {x.name}", samples=x.samples) for x in (leader, tie)]
    duration, seen = _MIXING_TIME * point.unit, (leader.seen, tie.seen)
    with contextlib.suppress(TimeoutError, ValueError):
        while not _look_alike(*seen):
            affordable = _MOST_MIXING_EFFORT / max(x.shape.slots * x.effort for x in seen)
            both = [observed(point, x, aim, min(duration, affordable)) for x in both]
            before, seen = _difference(*seen), (both[0].seen, both[1].seen)
            duration *= 4
            if duration > affordable and not _difference(*seen) < _CLOSING * before:
                break
    return 0.0 if _look_alike(*seen) else _difference(*seen)


def _difference(first: Seen, second: Seen) -> float:
    return abs(first.observable - second.observable)


def assured(seen: Seen) -> float:
    """A value that psi is very likely to reach."""
    return seen.psi - 3 * seen.stderr - 2 * seen.bias


def _stands_for(kept: Seen, dropped: Seen, slack: Callable[[float], float]) -> bool:
    """Whether one will do for both: they agree in psi, and in their observable or closely.

    Any two phases agree within wide errors, so psi or the observable must also be precise.
    """
    errors, allowed = np.hypot(kept.stderr, dropped.stderr), slack(kept.psi)
    lead = dropped.psi - kept.psi
    if abs(lead) + errors <= allowed:
        return True
    is_precise = errors <= allowed or _noise(kept, dropped) <= _far_apart(kept, dropped)
    agrees = -5 * errors - allowed <= lead <= _MAY_BE_HIGHER * errors + allowed
    return bool(is_precise and agrees and _look_alike(kept, dropped))


def may_be_a_lower_phase(old: Seen, new: Seen) -> bool:
    """Whether psi has fallen by more than is usual, or together with a jump of the observable."""
    has_jumped = _difference(old, new) > max(_noise(old, new), _far_apart(old, new))
    usual_fall = 0 if has_jumped else _MAY_BE_HIGHER * np.hypot(old.stderr, new.stderr)
    return bool(old.psi - new.psi > usual_fall)


def _look_alike(first: Seen, second: Seen) -> bool:
    return _difference(first, second) <= _noise(first, second) + 0.02 * abs(first.observable)


def _noise(first: Seen, second: Seen) -> float:
    """The most that chance adds to the difference of their observables."""
    return 5 * np.hypot(first.observable_error, second.observable_error)


def _far_apart(first: Seen, second: Seen) -> float:
    return _FAR_APART * max(abs(first.observable), abs(second.observable))


def has_lost(phase: Phase, leader: Seen) -> bool:
    """Few clones and a poor guide err low, so a phase in training gets the benefit of the doubt.

    A transient may grow faster than any phase, so only a steady leader wins, and only in a run that
    was long enough for its lead to outweigh the start.
    """
    seen = phase.seen
    is_brief = leader.t_max < seen.t_max and (leader.psi - seen.psi) * leader.t_max < 1
    if leader.wanders and leader.time_doubt:
        return False
    if not leader.is_exact and (is_brief or not leader.is_steady):
        return False
    room = (4 * seen.stderr + 4 * seen.bias) * (1 if phase.is_trained else 3)
    return bool((phase.trials > 2 or phase.is_trained) and seen.psi + room < assured(leader))


def _preference(phase: Phase) -> float:
    """The lower the better. To pass the model's own start takes a clear lead."""
    return phase.seen.price * (2 if phase.name else 1)
