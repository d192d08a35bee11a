"""The one way in which two runs are compared, and which of several phases are worth running."""

import enum
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxldf._controller.measurement import Measurement
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Candidate, Goal


class Order(enum.IntEnum):
    BELOW, MAYBE_BELOW, LEVEL, MAYBE_ABOVE, ABOVE = range(-2, 3)


def order(difference: float, error: float, slack: float = 0.0) -> Order:
    """Whether a difference, beyond the ``slack``, is clear or suspect beside its standard error."""
    excess, clear = abs(difference) - slack, POLICY.clearly * error
    size = int(excess > clear) + int(excess > clear / 2)
    return Order(size if difference > 0 else -size)


def compare(first: Any, second: Any, slack: float = 0.0, caution: float = 1.0) -> Order:
    """How the first run's psi compares with the second's. ``caution`` widens errors and slack."""
    error = math.hypot(first.stderr, second.stderr)
    return order(first.psi - second.psi, caution * error, caution * slack)


def is_higher(first: Any, second: Any, caution: float = 1.0) -> bool:
    """Whether the first leads clearly, and by more than the bias of few clones could explain."""
    allowance = POLICY.bias_allowance * (first.bias + second.bias)
    return compare(first, second, allowance, caution) is Order.ABOVE


def means_differ(first: Any, second: Any, share: float, caution: float = 1.0) -> bool:
    """Whether their mean observables differ clearly, and by more than this share of the larger."""
    difference, size = abs(first.mean - second.mean), max(abs(first.mean), abs(second.mean))
    error = caution * math.hypot(first.mean_error, second.mean_error)
    return order(difference, error) is Order.ABOVE and difference > share * size


def means_agree(first: Measurement, second: Measurement) -> bool:
    """Whether their mean observables are alike, and known well enough to tell two phases apart."""
    noise = POLICY.clearly * math.hypot(first.mean_error, second.mean_error)
    is_precise = noise <= POLICY.distinct_means * max(abs(first.mean), abs(second.mean))
    return is_precise and not means_differ(first, second, POLICY.alike_means)


def assured(run: Measurement) -> float:
    """A value that psi is all but sure to reach."""
    return run.psi - POLICY.clearly * run.stderr


def rank(candidates: Sequence[Candidate], goal: Goal) -> tuple[list[Candidate], float]:
    """The candidates that may still be highest, best first; and the least gap to a loser.

    Of two candidates in the same phase only the cheaper is kept.
    """
    kept, gap = list[Candidate](), np.inf
    for own in sorted(candidates, key=lambda x: -assured(x.run)):
        pairs = [sorted([other, own], key=_preference) for other in kept]
        twins = [k for k, (x, y) in enumerate(pairs) if _stands_for(x.run, y.run, goal)]
        if twins:
            kept[twins[0]] = pairs[twins[0]][0]
        elif winners := [x.run.psi for x in kept if _has_lost(own, x.run)]:
            behind = winners[0] - own.run.psi
            is_a_phase = not (own.run.drifts or own.run.wanders)
            if is_a_phase and behind > goal.tolerance(winners[0]):
                gap = min(gap, behind)
        else:
            kept.append(own)
    return kept, gap


def is_tied(own: Candidate, others: Sequence[Candidate], goal: Goal) -> bool:
    """Whether a cheaper one has the same psi, within the slack. Then only its mean can matter."""
    return any(
        _has_same_psi(x.run, own.run, goal) and _preference(x) < _preference(own) for x in others
    )


def _has_same_psi(first: Measurement, second: Measurement, goal: Goal) -> bool:
    error = math.hypot(first.stderr, second.stderr)
    return abs(first.psi - second.psi) + error <= goal.slack(first.psi)


def _stands_for(kept: Measurement, dropped: Measurement, goal: Goal) -> bool:
    """Whether the two are one phase: they agree in psi and in the mean observable.

    Any two phases agree within wide errors, so psi or the mean must also be known well. And since
    it is the higher phase that counts, the one that is dropped may not even seem to be higher.
    """
    slack = goal.slack(kept.psi)
    if compare(dropped, kept, slack) not in (Order.LEVEL, Order.MAYBE_BELOW):
        return False
    if math.hypot(kept.stderr, dropped.stderr) <= slack:
        return not means_differ(kept, dropped, POLICY.alike_means)
    return means_agree(kept, dropped)


def _has_lost(own: Candidate, leader: Measurement) -> bool:
    """Whether the candidate is clearly below the leader, and can be dropped.

    A transient may grow faster than any phase. So a leader wins only if it is steady, and has
    run for so long that its lead outweighs its start; or else if its guide is exact.
    """
    is_brief = leader.t_max < own.run.t_max and (leader.psi - own.run.psi) * leader.t_max < 1
    can_win = not leader.drifts if leader.is_exact else leader.is_steady and not is_brief
    if not own.is_in_training:
        return can_win and is_higher(leader, own.run)
    has_had_its_chance = own.n_doublings >= POLICY.rounds[0] - 1
    return can_win and has_had_its_chance and is_higher(leader, own.run, POLICY.training_caution)


def _preference(candidate: Candidate) -> tuple[float, str]:
    """The key by which one of two candidates in the same phase is chosen. The lower wins."""
    handicap = POLICY.own_start_advantage if candidate.name else 1
    return candidate.run.cost * handicap, candidate.name
