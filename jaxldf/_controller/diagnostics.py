"""Named tests of a search, each of which returns its doubts as codes.

Those that need a run's own records, such as a drift, are made by the sampler and come with the
`Measurement`.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxldf._controller.compare import Order, compare, means_differ
from jaxldf._controller.measurement import Measurement
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Candidate, Goal, Search
from jaxldf._doubts import Code, Doubt


def doubts_about(own: Candidate, search: Search, goal: Goal) -> list[Doubt]:
    """Why its last run cannot be the answer, even if its phase is the highest."""
    time, why = least_time(own.run, search, goal)
    is_short = own.run.t_max < POLICY.long_enough * time
    unsound = [why, *own.run.doubts] if is_short else list(own.run.doubts)
    pilot = [Code.PILOT()] if own.run.is_pilot else []
    return unsound or too_wide(own.run.psi, own.run.stderr, goal) or pilot


def least_time(run: Measurement, search: Search, goal: Goal) -> tuple[float, Doubt]:
    """``max(40 tau, 5 / r, 3 / gap)``, and what is wrong with a shorter run."""
    if goal.t < np.inf:
        return goal.t, Code.SHORT_RUN()
    for_slow_move = POLICY.slow_waits / run.slow_rate
    times = [
        (POLICY.natural_times * goal.natural_time, Code.SHORT_RUN()),
        (for_slow_move, Code.SLOW_MOVE(run.slow_rate, for_slow_move)),
    ]
    if search.gap > goal.tolerance(run.psi):
        times.append((POLICY.gap_times / search.gap, Code.NEAR_PHASE(search.gap)))
    return max(times, key=lambda x: x[0])


def too_wide(psi: float, stderr: float, goal: Goal) -> list[Doubt]:
    """A doubt if the 95% interval exceeds the tolerance; otherwise none."""
    tolerance = goal.tolerance(psi)
    width = POLICY.confidence * math.hypot(stderr, POLICY.resolution * tolerance)
    return [] if width <= tolerance else [Code.WIDE(width, tolerance)]


def is_limited_by_rounding(run: Measurement, goal: Goal) -> bool:
    """Whether rounding alone is too much for the tolerance, and is most of the error."""
    is_too_much = POLICY.confidence * run.rounding > goal.tolerance(run.psi)
    return is_too_much and run.stderr < 2 * run.rounding


def obstacle(own: Candidate, search: Search, goal: Goal) -> Doubt | None:
    """Why no further run of it could help, however much time there were."""
    run, codes = own.run, [doubt.code for doubt in doubts_about(own, search, goal)]
    if own.failure or run.is_pilot or codes != [Code.WIDE] or not is_limited_by_rounding(run, goal):
        return own.failure
    if abs(run.psi) < POLICY.clearly * run.stderr:
        return Code.ZERO()
    return Code.COARSE() if run.is_coarse else Code.ROUNDING()


def has_slid(search: Search, goal: Goal) -> bool:
    """Whether all candidates have come to rest clearly below an earlier steady run."""
    return search.highest is not None and is_above_all(search.highest.run, search, goal)


def lost_phase(search: Search, goal: Goal) -> Candidate | None:
    """An earlier run that should be repeated: it was clearly higher than all later ones; or it may
    have been higher, and its clones left their phase before that could be settled."""
    if has_slid(search, goal):
        return search.highest
    if (old := search.left_behind) is None or not is_a_new_phase(old.run, search.candidates):
        return None
    has_lost = any(compare(old.run, x.run) is Order.BELOW for x in search.candidates)
    return None if has_lost else old


def is_a_new_phase(run: Measurement, known: Sequence[Candidate]) -> bool:
    return all(means_differ(run, x.run, POLICY.distinct_means) for x in known)


def has_left_its_phase(old: Candidate, new: Candidate) -> bool:
    """Whether its mean observable has jumped, with no incumbent to return to."""
    if not old.has_settled or old.incumbent or new.incumbent or new.challenger:
        return False
    return means_differ(old.run, new.run, POLICY.distinct_means)


def is_above_all(run: Measurement, search: Search, goal: Goal) -> bool:
    """Whether every candidate is steady, and clearly below this run."""
    later = [x.run for x in search.candidates]
    return all(x.is_steady and compare(run, x, goal.slack(run.psi)) is Order.ABOVE for x in later)


def has_soared(own: Candidate) -> bool:
    """Whether guides have led it to ever higher values: far above that of its first run."""
    return max(own.history[2:], default=0) > POLICY.soaring * abs(own.history[0])


def runs_away(own: Candidate) -> bool:
    """Whether it has soared, and neither training nor a trial has brought it to a halt."""
    if not has_soared(own):
        return False
    return own.n_rounds >= POLICY.rounds[1] if own.run.is_pilot else own.run.needs_more_clones


def far_paths(bound: float, psi: float) -> Doubt:
    """The doubt to raise when paths far from the start give a lower bound above ``psi``."""
    soars = bound > POLICY.soaring * abs(psi)
    return Code.FAR_PATHS_SOAR(bound) if soars else Code.FAR_PATHS(bound)
