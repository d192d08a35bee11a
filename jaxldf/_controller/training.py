"""When a guide is trained, and which guide is kept.

A round of training changes the guide to suit the states that the clones hold, and then lets them
run under it. Rounds go on until psi has settled, and the guide is good enough or gains no more.

A trained candidate may later try another guide. It then remembers itself as the *incumbent*, and
returns to that unless the new guide is better. Any guide has the same psi, but a poor one can throw
a finite population out of its phase. So a new guide must never lower psi.

Against an incumbent whose estimate still falls, a lower psi shows nothing. The new guide may have
thrown the clones out; or it may have brought them to rest in a phase that the old guide will lose.
Then both go on, as two candidates.
"""

import numpy as np

from jaxldf._controller import planning
from jaxldf._controller.compare import Order, compare, is_higher, means_differ
from jaxldf._controller.diagnostics import is_limited_by_rounding
from jaxldf._controller.measurement import Measurement
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Candidate, Change, Goal, Outcome, Purpose, Stage, Train


def next_round(own: Candidate, leader: Candidate, goal: Goal) -> Train | None:
    """The next round of its training, if it is in training or should borrow the leader's guide."""
    if own.challenger is not None:
        n_batches = 1 if own.challenger.stage is Stage.FITTING else POLICY.polishing_batches
        return Train(own, Change.KEEP, _pilot_time(own, goal), n_batches)
    if _should_borrow(own, leader):
        return _challenge(own._replace(has_borrowed=True), goal, Change.BORROW, leader)
    if own.stage is Stage.FITTING:
        change = Change.POLISH if _has_slow_noise(own, goal) else Change.FIT
        return Train(own, change, _pilot_time(own, goal))
    if own.stage is Stage.POLISHING:
        has_samples = own.run.shape.n_batches >= POLICY.polishing_batches or not own.run.is_pilot
        change = Change.POLISH if has_samples else Change.KEEP
        t_max = _pilot_time(own, goal)
        return Train(own, change, t_max, POLICY.polishing_batches, is_optional=True)
    return None if own.incumbent is None else Train(own, Change.KEEP, 2 * own.run.t_max)


def better_guide(own: Candidate, goal: Goal, least_time: float, seconds: float) -> Train | None:
    """The first round with another guide, if one is needed, or could save more than it takes."""
    last, ladder = own.run, goal.ladder
    if own.n_wanderings >= POLICY.most_wanderings:
        fresh = Candidate(own.name, own.phase, rung=own.rung)
        return Train(fresh, Change.RESTRAIN, _pilot_time(fresh, goal))
    if is_limited_by_rounding(last, goal) and not (last.is_pilot or own.has_dropped_guide):
        # At a tiny s the terms of a guide nearly cancel, so plain cloning may round less. No
        # other guide is tried afterwards, since it would round as much.
        last_try = own._replace(has_dropped_guide=True, rung=len(ladder), fitted_at=np.inf)
        return _challenge(last_try, goal, Change.DROP)._replace(is_optional=False)
    if goal.purpose is Purpose.GUIDE or goal.t < np.inf:
        # Neither can tell from its own runs what a guide would be worth, so they try them all.
        rung = max(own.rung, 1)
        is_done = goal.purpose is Purpose.GUIDE and planning.is_good_enough(goal, last)
        if is_done or rung >= len(ladder) or not ladder[rung]:
            return None
        return _challenge(own._replace(rung=rung + 1), goal, Change.CLIMB, rung)

    if not _is_worth_training(last, goal, least_time, seconds, is_linear=True):
        return None
    if last.kappa > POLICY.stale**2 * own.fitted_at:
        return _challenge(own._replace(fitted_at=last.kappa), goal, Change.REFIT)
    if last.kappa > POLICY.stale * own.polished_at and own.guide.can_be_polished:
        own = own._replace(polished_at=last.kappa)
        polishing = own._replace(stage=Stage.POLISHING, n_rounds=0, incumbent=own)
        return next_round(polishing, polishing, goal)
    if own.rung >= len(ladder):
        return None
    if own.rung and not _is_worth_training(last, goal, least_time, seconds, ladder[own.rung]):
        return None
    change = Change.CLIMB if own.rung else Change.DROP
    return _challenge(own._replace(rung=own.rung + 1), goal, change, own.rung)


def after_round(action: Train, outcome: Outcome, goal: Goal) -> Candidate | None:
    """The candidate as the round leaves it; None if it is of no further use."""
    own, run = action.candidate, outcome.measurement
    if outcome.is_redundant or (run is None and own.last is None):
        return None
    if own.challenger is not None:
        return _after_repeat(own._replace(challenger=None), own.challenger, outcome, goal)
    if run is None:  # the change promised too little, or could not be run
        if not own.is_in_training:
            return own._replace(failure=outcome.failure)
        if own.stage is Stage.TRAINED:  # its higher psi cannot be confirmed
            return own.incumbent
        return _end_of_stage(own._replace(stage=Stage.POLISHING), goal)
    if outcome.guide.is_restart:
        own = Candidate(own.name, own.phase, rung=own.rung, incumbent=own.incumbent)
    new = own.after(outcome)._replace(n_rounds=own.n_rounds + 1, plan=None, most_work=0.0)
    if action.change is Change.KEEP:
        new = new._replace(guide=own.guide)

    if own.stage is Stage.TRAINED:
        return _judge(new, goal)
    if action.change is Change.POLISH and not _polishing_paid(own.run, run):
        return _end_of_stage(own._replace(stage=Stage.POLISHING), goal)
    if own.stage is Stage.POLISHING:
        is_done = new.n_rounds >= POLICY.rounds[1] or planning.is_good_enough(goal, run)
        return _end_of_stage(new, goal) if is_done else new
    if action.change is Change.FIT and own.last is not None and _is_ruined(own.run, run):
        return own._replace(challenger=new)
    return _end_of_stage(new, goal) if _has_fitted(own.last, new, goal) else new


def is_undecided(own: Candidate, repeat: Outcome, goal: Goal) -> bool:
    """Whether its trained challenger is below a fresh run under its own guide, while its estimate
    still falls."""
    new, run = own.challenger, repeat.measurement
    if new is None or run is None or new.stage is not Stage.TRAINED:
        return False
    is_falling = own.run.falls or run.falls
    return goal.purpose is Purpose.PSI and is_falling and _may_have_fallen(run, new.run, goal)


def _challenge(own: Candidate, goal: Goal, change: Change, source: object = None) -> Train:
    """The first round with a changed guide. The candidate as it is becomes the incumbent."""
    trying = own._replace(stage=Stage.FITTING, n_rounds=0, incumbent=own)
    return Train(trying, change, _pilot_time(own, goal), source=source, is_optional=True)


def _pilot_time(own: Candidate, goal: Goal) -> float:
    length = POLICY.first_pilot * 2.0 ** min(own.n_doublings, 30)
    if own.last is not None:
        batch = own.last.shape._replace(n_batches=1)
        affordable = POLICY.pilot_effort / (own.last.effort * batch.slots * goal.natural_time)
        length = min(length, np.clip(affordable, *POLICY.longest_pilot))
    return length * goal.natural_time


def _should_borrow(own: Candidate, leader: Candidate) -> bool:
    """Whether it is far noisier than the leader, whose phase it may be under a poor first fit."""
    if own is leader or own.has_borrowed or own.incumbent or not (own.last and leader.last):
        return False
    is_ready = leader.run.is_exact or not (own.is_in_training or leader.is_in_training)
    return is_ready and own.run.kappa > POLICY.far_dearer * leader.run.kappa


def _has_slow_noise(own: Candidate, goal: Goal) -> bool:
    """Whether the noise of psi comes mostly from slow changes, which a fit does not see."""
    if not (own.guide.can_be_polished and own.n_rounds and own.last):
        return False
    of_fast_changes = POLICY.slow_noise * own.guide.variance * goal.natural_time
    return own.guide.is_polished or (own.n_doublings > 1 and own.last.kappa > of_fast_changes)


def _is_worth_training(
    last: Measurement, goal: Goal, least_time: float, seconds: float, is_linear: bool
) -> bool:
    work = planning.least_work(goal, last, least_time)
    spare_seconds = seconds - work * last.seconds / goal.n_workers
    if seconds < POLICY.training_seconds * (1 if is_linear else POLICY.remedy):
        return False
    if 0 < spare_seconds < 2 * POLICY.training_seconds:  # there is time to measure, but no more
        return False
    work *= POLICY.far_dearer if last.needs_more_clones else 1
    saved = (work - POLICY.training_work * goal.natural_time) * last.effort
    return saved > POLICY.training_effort[not is_linear]


def _has_fitted(old: Measurement | None, new: Candidate, goal: Goal) -> bool:
    """Whether psi has settled, and the guide is good enough or gains no more."""
    run, (fewest, most) = new.run, POLICY.rounds
    is_enough = planning.is_good_enough(goal, run)
    if goal.t < np.inf or new.n_rounds >= most:  # a finite time has nothing to fit
        return True
    if old is None:
        return new.guide.is_inherited and is_enough
    has_settled = abs(compare(run, old, goal.slack(run.psi))) < Order.ABOVE
    has_stalled = new.guide.gain < POLICY.least_gain and new.n_rounds >= fewest
    return has_settled and (has_stalled or (is_enough and (run.is_exact or not run.drifts)))


def _end_of_stage(own: Candidate, goal: Goal) -> Candidate:
    """Move on from fitting or polishing: to the verdict, if the guide challenges another.

    A challenging guide is polished first, since the incumbent may have been.
    """
    can_gain = own.guide.can_be_polished and not planning.is_good_enough(goal, own.run)
    if own.stage is Stage.FITTING and own.incumbent is not None and can_gain:
        return own._replace(stage=Stage.POLISHING, n_rounds=0)
    if own.incumbent is not None:
        if own.guide is own.incumbent.guide:  # no change has been kept
            return own.incumbent
        return _judge(own._replace(stage=Stage.TRAINED, n_rounds=0), goal)
    return as_trained(own)


def _judge(new: Candidate, goal: Goal) -> Candidate:
    """The verdict on a trained guide: it stays if psi is higher, or the same at a lower cost."""
    if (old := new.incumbent) is None:
        return new
    if is_higher(new.run, old.run):
        # While populations adjust to a new guide, they may grow too fast.
        is_sure = new.run.is_exact or new.n_rounds >= POLICY.confirmations or goal.t < np.inf
        return _install(new) if is_sure else new
    if not _may_have_fallen(old.run, new.run, goal):
        return _install(new) if _is_cheaper(new, old, goal) else old
    is_clear = old.run.is_steady and compare(new.run, old.run) is Order.BELOW
    # Neither the psi nor the kappa of a run that still falls is that of its phase.
    is_open = old.run.falls or (_is_cheaper(new, old, goal) and not is_clear)
    return old._replace(challenger=_install(new)) if is_open and goal.t == np.inf else old


def _is_cheaper(new: Candidate, old: Candidate, goal: Goal) -> bool:
    # A guide that cannot reach the 1 / N_c law costs more than its kappa shows.
    handicap = POLICY.remedy if old.run.needs_more_clones and new.guide.variance < np.inf else 1
    return _cost(new.run, goal) < handicap * _cost(old.run, goal)


def _install(new: Candidate) -> Candidate:
    return new._replace(incumbent=None, fitted_at=max(new.fitted_at, new.run.kappa))


def _after_repeat(old: Candidate, new: Candidate, outcome: Outcome, goal: Goal) -> Candidate:
    """Choose between two guides, after a fresh run under the old one.

    The new guide looked worse. That counts only if the fresh run agrees.
    """
    if outcome.measurement is None:
        return new
    if new.stage is Stage.FITTING:
        if not _is_ruined(outcome.measurement, new.run):
            return new
        old = old.after(outcome)._replace(n_rounds=new.n_rounds)
        return _end_of_stage(old, goal) if old.n_rounds >= POLICY.rounds[0] else old
    has_fallen = _may_have_fallen(outcome.measurement, new.run, goal)
    return new if _is_cheaper(new, old, goal) and not has_fallen else old


def _cost(run: Measurement, goal: Goal) -> float:
    return np.inf if is_limited_by_rounding(run, goal) else run.cost


def _may_have_fallen(old: Measurement, new: Measurement, goal: Goal) -> bool:
    """Whether the clones may have left their phase: psi is suspiciously lower, or it is lower at
    all while the mean observable has jumped."""
    if new.is_exact or old.psi - new.psi <= goal.slack(new.psi):
        return False
    return means_differ(old, new, POLICY.distinct_means) or compare(new, old) < Order.LEVEL


def _polishing_paid(old: Measurement, new: Measurement) -> bool:
    """Whether Galerkin's step has neither lowered psi nor raised the cost.

    Where moves are not reversible, the step can make a guide seem quiet only by keeping the clones
    from states that count. A lower psi, or a new doubt, is the sign of that.
    """
    limit = Order.LEVEL if new.needs_more_clones else Order.MAYBE_BELOW
    has_new_doubt = new.needs_more_clones and not old.needs_more_clones and new.psi < old.psi
    confines = not old.drifts and (compare(new, old) < limit or has_new_doubt)
    has_known_cost = not (old.drifts or old.needs_more_clones)
    is_dearer = has_known_cost and new.cost > POLICY.cost_noise * old.cost
    return not (confines or is_dearer)


def _is_ruined(old: Measurement, new: Measurement) -> bool:
    """Whether a fit has gone wrong, beyond all that the early rounds of training do anyway."""
    is_slower = new.effort > POLICY.far_dearer * old.effort
    is_dearer = new.cost > old.cost * (1 if is_slower else POLICY.far_dearer**2)
    has_fallen = compare(new, old, slack=abs(old.psi) / 2) is Order.BELOW
    return not new.is_exact and (is_dearer or has_fallen)


def as_trained(own: Candidate) -> Candidate:
    """The candidate with its present guide taken as final."""
    fitted_at = 0 if own.guide.is_inherited else own.run.kappa
    return own._replace(stage=Stage.TRAINED, fitted_at=max(own.fitted_at, fitted_at))
