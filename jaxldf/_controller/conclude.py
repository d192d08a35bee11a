"""The answer that a search stands for, with all that may be wrong with it."""

import math
from typing import NamedTuple

import numpy as np

from jaxldf._controller import diagnostics
from jaxldf._controller.compare import Order, assured, is_tied, order
from jaxldf._controller.decide import is_hopeless
from jaxldf._controller.measurement import Derivatives, Measurement
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Candidate, Goal, Search
from jaxldf._doubts import Code, Doubt


class Conclusion(NamedTuple):
    best: Candidate
    psi: float
    stderr: float
    derivatives: Derivatives
    #: It has converged if there are none.
    doubts: tuple[Doubt, ...]


def conclusion(search: Search, goal: Goal) -> Conclusion | None:
    """The best psi of the search so far, with its error and doubts; None if nothing has run.

    A search that has not ended is taken to have run out of time.
    """
    has_ended, search = search.has_all_phases, standing(search)
    if not search.candidates:
        return None
    contenders = [x for x in search.candidates if not is_tied(x, search.candidates, goal)]
    leader = best = max(contenders, key=_merit)
    doubts = diagnostics.doubts_about(leader, search, goal)
    rivals = [
        x for x in contenders if x is not leader and diagnostics.doubts_about(x, search, goal)
    ]
    unfinished = [leader, *rivals] if doubts else rivals
    if search.highest is not None and diagnostics.has_slid(search, goal):
        best, doubts = search.highest, [Code.SLID(leader.run.psi)]
    elif search.highest is not None and _is_safer(search.highest.run, leader.run):
        best = search.highest

    run, psi = best.run, max(best.run.psi, goal.resting_bound)
    stderr = run.stderr
    if not run.is_exact or best.guide.is_partial:
        stderr = math.hypot(stderr, POLICY.resolution * goal.tolerance(psi))
    if order(goal.resting_bound - run.psi, run.stderr) is Order.ABOVE:
        doubts.append(Code.BELOW_RESTING(goal.resting_bound))
    elif run.far_bound > run.psi and goal.t == np.inf:
        doubts.append(diagnostics.far_paths(run.far_bound, run.psi))
    if not run.is_exact and order(search.abandoned_psi - psi, stderr) is Order.ABOVE:
        doubts.append(Code.NEVER_AT_REST(psi))
        psi, stderr = search.abandoned_psi, (search.abandoned_psi - psi) / 2
    elif is_rising(search) or (doubts and diagnostics.has_soared(best)):
        doubts.append(Code.RISING())
    doubts += [Code.RIVAL(x.run.psi) for x in rivals[:1]]
    if (unfinished or not has_ended) and not is_hopeless(search):
        obstacles = [diagnostics.obstacle(x, search, goal) for x in unfinished]
        doubts.append(next(filter(None, obstacles[:1]), Code.OUT_OF_TIME()))
    return Conclusion(best, psi, stderr, _derivatives(best, search), tuple(doubts))


def standing(search: Search) -> Search:
    """The search with only the candidates that have run, each under its last trusted guide."""
    each = [(x.incumbent or x)._replace(challenger=None) for x in search.candidates]
    return search._replace(candidates=tuple(x for x in each if x.last is not None))


def best_of(search: Search) -> Candidate | None:
    return max(standing(search).candidates, key=_merit, default=None)


def is_rising(search: Search) -> bool:
    """Whether scouts or guides keep finding a higher psi, so that it may be infinite."""
    return search.is_rising or any(map(diagnostics.runs_away, standing(search).candidates))


def missed_by_finite_time(run: Measurement, at_long_times: Search, goal: Goal) -> list[Doubt]:
    """Paths that no clone took before the time ``goal.t``, and that could change the answer.

    Among n paths, those that none took have a chance of at most about 1 / n. They matter if they
    can gain more weight than that over the time, as the phases at long times and the tail bounds
    tell.
    """
    if (best := best_of(at_long_times)) is None:
        return []
    n_paths, lead = run.shape.slots, best.run.psi - run.psi
    least_lead = np.log(max(n_paths * goal.slack(run.psi) * goal.t, 1)) / goal.t
    if best.run.far_bound - run.psi > least_lead:
        return [Code.UNREACHED_PATHS(best.run.far_bound)]
    if lead <= least_lead or best.run.psi - run.late_psi <= lead / 2:
        return []
    # Only trials at long times could show that a rise has ended, and none are made.
    has_soared = best.run.psi > max(POLICY.soaring * abs(run.psi), 1 / goal.t)
    if is_rising(at_long_times) or (has_soared and not (best.run.is_exact or best.name)):
        return [Code.UNBOUNDED()]
    return [Code.UNREACHED_PHASE(best.run.psi)] if best.name else []


def _merit(own: Candidate) -> tuple[bool, float]:
    """The key by which the best is chosen. An estimate that still falls overstates its psi."""
    return not (own.is_coming_to_rest and own.run.falls), own.run.psi - own.run.stderr


def _is_safer(highest: Measurement, last: Measurement) -> bool:
    """Whether an earlier steady run is a better guess than a last one that never came to rest."""
    return not last.is_steady and (last.psi < assured(highest) or last.wanders)


def _derivatives(best: Candidate, search: Search) -> Derivatives:
    """The derivatives of the best run, with wider errors if a tied phase has another mean."""
    found = best.run.derivatives or Derivatives()
    apart = max(abs(x.run.mean - best.run.mean) for x in search.candidates)
    if order(apart, found.mean_error) is not Order.ABOVE:
        return found
    error = math.hypot(found.mean_error, apart / 2)
    return found._replace(mean_error=error, susceptibility_error=np.inf)
