"""The controller: from the state of a search to its next actions, and from their outcomes to its
next state. Long and finite times differ only in how `planning` spends work.

1. Scouts look for phases. Each becomes a candidate.
2. Each candidate trains a guide, in pilot runs. Those that are clearly lower drop out.
3. Each one that is left runs trials until no doubt remains and its error is within the tolerance.
   Before a dear trial it tries a better guide.
4. Cloning errs low: a finite population can slide out of the highest phase, and then gives a
   precise value for a lower one. So a steady run that was higher than all later ones is repeated.

Every trial is planned from earlier runs and has fresh random numbers. Only the last gives the
answer.
"""

from collections.abc import Sequence

import numpy as np

from jaxldf._controller import diagnostics, planning, training
from jaxldf._controller.compare import (
    Order,
    assured,
    compare,
    is_tied,
    means_agree,
    means_differ,
    rank,
)
from jaxldf._controller.measurement import Plan
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import (
    Action,
    Candidate,
    Change,
    Goal,
    Measure,
    Outcome,
    Purpose,
    Scout,
    Scouting,
    Search,
    Train,
)
from jaxldf._doubts import Code


def next_actions(search: Search, goal: Goal, seconds: float) -> Sequence[Action]:
    """What to do next, side by side, given the ``seconds`` that are left. Nothing, at the end."""
    candidates, scouting = search.candidates, search.scouting
    if scouting is Scouting.DUE or (scouting is Scouting.IF_ALL_FAIL and not candidates):
        return [Scout()]
    if rounds := [x for own in candidates if (x := training.next_round(own, candidates[0], goal))]:
        return rounds
    if not candidates or is_hopeless(search):
        return []
    if scouting is Scouting.SECOND_LOOK_DUE:
        return [Scout(candidates[0])]
    if goal.purpose is Purpose.PHASES:
        return []
    if goal.purpose is Purpose.GUIDE:
        return _for_a_guide(candidates[0], goal)
    if (lost := diagnostics.lost_phase(search, goal)) and search.n_retests < POLICY.most_retests:
        return [_retest(lost, search, goal)]
    return _for_psi(search, goal, seconds)


def updated(search: Search, goal: Goal, results: Sequence[tuple[Action, Outcome]]) -> Search:
    """The search after these actions, with the candidates ranked anew."""
    for action, outcome in results:
        if isinstance(action, Scout):
            search = _after_scouting(search, action, outcome)
        elif isinstance(action, Train):
            search = _after_training(search, goal, action, outcome)
        elif action.is_retest:
            search = _after_retest(search, goal, action, outcome)
        else:
            search = _with(search, action.candidate.name, _measured(action.candidate, outcome))
    highest = _highest(search, results) if goal.t == np.inf else None
    search = search._replace(n_rounds=search.n_rounds + 1, highest=highest)
    if any(x.last is None or x.incumbent or x.challenger for x in search.candidates):
        return search  # they are ranked once each has a run that stands
    candidates, gap = rank(search.candidates, goal)
    return search._replace(candidates=tuple(candidates), gap=min(search.gap, gap))


def _highest(search: Search, results: Sequence[tuple[Action, Outcome]]) -> Candidate | None:
    """The steady run that is sure to reach the highest psi, of this round and the earlier ones.

    A run under a guide that is only being tried counts too, if the incumbent has not come to rest.
    It may be the only sign of a phase that the incumbent will lose.
    """
    each = [x for x in search.candidates if x.incumbent is None]
    for action, outcome in results:
        if not isinstance(action, Train) or outcome.measurement is None:
            continue
        incumbent = action.candidate.incumbent
        if incumbent is not None and not incumbent.run.is_steady:
            each.append(action.candidate.after(outcome))
    steady = [x._replace(incumbent=None, challenger=None) for x in each if x.has_settled]
    earlier = [] if search.highest is None else [search.highest]
    return max(earlier + steady, key=lambda x: assured(x.run), default=None)


def is_hopeless(search: Search) -> bool:
    """Whether psi looks infinite, so that no run can help."""
    leader = search.candidates[0].run
    soars = diagnostics.far_paths(leader.far_bound, leader.psi).code is Code.FAR_PATHS_SOAR
    has_looked = search.scouting is not Scouting.SECOND_LOOK_DUE
    return (soars and has_looked) or any(map(diagnostics.runs_away, search.candidates))


def _for_psi(search: Search, goal: Goal, seconds: float) -> Sequence[Action]:
    """Better guides, if any candidate should try one; or else a trial for each that needs it."""
    candidates = [x for x in search.candidates if x.failure is None]
    ties = {x.name for x in candidates if is_tied(x, candidates, goal)}
    doubted = [x for x in candidates if diagnostics.doubts_about(x, search, goal)]
    doubted_names = {x.name for x in doubted} - ties
    for_each = goal._replace(n_workers=goal.n_workers / max(len(doubted_names), 1))
    guides: list[Action] = []
    trials: list[Action] = []
    for own in candidates:
        last, least_time = own.run, diagnostics.least_time(own.run, search, goal)[0]
        plan: Plan | None = None
        if own.plan is not None and own.is_paused and not last.wanders:
            plan = own.plan._replace(step=last.step, extends=True)
        elif own.name not in doubted_names:
            plan = _for_derivatives(own, bool(ties), least_time, seconds)
            if plan is None and own.name in ties and not doubted_names:
                trials += _longer_pilot(own, candidates, seconds)
        elif len(search.candidates) - len(ties) > 1 and (last.is_pilot or own.is_coming_to_rest):
            # A rough trial that is long enough may settle the contest, before any better guide.
            rough = for_each._replace(atol=max(goal.atol, last.stderr))
            plan = planning.plan_trial(rough, last, least_time, seconds)
        elif action := training.better_guide(own, goal, least_time, seconds):
            guides.append(action)
        elif diagnostics.obstacle(own, search, goal) is None:
            plan = planning.plan_trial(for_each, last, least_time, seconds, own.most_work)
        if plan is not None:
            trials.append(planning.in_pieces(goal, own, plan, least_time))
    return guides or trials


def _for_derivatives(
    own: Candidate, has_tie: bool, least_time: float, seconds: float
) -> Plan | None:
    """A longer trial, if its lines were too short; or if two candidates have the same psi but
    other means, which may be one phase that is still relaxing."""
    last = own.run
    if last.derivatives is None:
        last = last._replace(t_max=max(last.t_max, least_time / POLICY.extension[1]))
    elif last.derivatives.is_short:
        return planning.plan_longer_lines(last, POLICY.derivative_effort, seconds)
    return planning.plan_longer_lines(last, POLICY.training_effort[0], seconds) if has_tie else None


def _longer_pilot(tied: Candidate, candidates: Sequence[Candidate], seconds: float) -> list[Action]:
    """A longer pilot run for a tied candidate that could not afford a trial.

    Its mean may only show where it began, and would widen the error of the answer's mean. So it
    runs until that has relaxed, or for about as long as the others have.
    """
    last, t_max = tied.run, POLICY.extension[1] * tied.run.t_max
    is_brief = last.is_pilot and t_max <= max(x.run.t_max for x in candidates)
    is_affordable = POLICY.extension[1] * last.work * last.seconds < seconds / 2
    return [Train(tied, Change.KEEP, t_max)] if is_brief and is_affordable else []


def _for_a_guide(leader: Candidate, goal: Goal) -> Sequence[Action]:
    """Every linear ansatz in turn; then longer runs, until the clones have come to rest."""
    if action := training.better_guide(leader, goal, 0.0, np.inf):
        return [action]
    if leader.run.wanders and leader.failure is None:
        return [Train(leader, Change.KEEP, POLICY.extension[1] * leader.run.t_max)]
    return []


def _retest(lost: Candidate, search: Search, goal: Goal) -> Measure:
    """Measure an earlier run again, from its own states and under its own guide.

    It lasts until a phase so much higher would prevail. It has four times the clones, unless this
    is the first test and the weights are even.
    """
    old, fall = lost.run, _fall(lost, search)
    t_max = min(POLICY.gap_times / fall, max(x.run.t_max for x in search.candidates))
    is_even = not search.n_retests and old.bias < POLICY.even_weights * fall
    shapes = planning.shapes_from(goal, old.shape)
    wanted = old.shape.n_clones * (1 if is_even else POLICY.next_size)
    shape = next((x for x in shapes if x.n_clones >= wanted), shapes[-1])
    name = f"{lost.name or 'the start'}, again in round {search.n_rounds}"
    plan = Plan(shape, max(t_max, old.t_max), old.step)
    again = training.as_trained(lost)._replace(
        name=name, plan=None, most_work=POLICY.extension[1] * plan.work
    )
    return Measure(again, plan, is_retest=True)


def _after_retest(search: Search, goal: Goal, action: Measure, outcome: Outcome) -> Search:
    """The search after an earlier, higher run has been repeated.

    If its psi comes back, its phase is a candidate again. If it does not, and the weights were too
    even for the size of the population to be the cause, it was noise or a transient. So was a brief
    run that has the mean observable of a candidate: nothing then points to another phase.
    """
    if (run := outcome.measurement) is None:
        return search._replace(n_retests=POLICY.most_retests)
    fall, tested = _fall(action.candidate, search), search._replace(n_retests=search.n_retests + 1)
    is_decisive = run.bias < POLICY.even_weights * fall and 2 * run.stderr < fall
    old = action.candidate.run
    if means_differ(old, run, POLICY.distinct_means) and run.shape.n_clones <= old.shape.n_clones:
        is_decisive = False  # its even weights are those of another phase
    if old.t_max < POLICY.long_enough * POLICY.natural_times * goal.natural_time:
        is_decisive |= any(means_agree(old, x.run) for x in search.candidates)
    has_stayed = run.is_steady and diagnostics.is_a_new_phase(run, search.candidates)
    if not (has_stayed or diagnostics.is_above_all(run, search, goal)):
        return search._replace(highest=None, left_behind=None) if is_decisive else tested
    again = action.candidate.after(outcome)
    # If it is steady, it takes the place of the run that it has tested.
    highest = None if run.is_steady or is_decisive else search.highest
    return tested._replace(
        candidates=(*search.candidates, again), highest=highest, left_behind=None
    )


def _fall(lost: Candidate, search: Search) -> float:
    """How far the best candidate is below the lost one; at least the lost one's error."""
    return max(lost.run.psi - max(x.run.psi for x in search.candidates), lost.run.stderr)


def _after_scouting(search: Search, action: Scout, outcome: Outcome) -> Search:
    known = {x.name for x in search.candidates}
    return search._replace(
        candidates=(*search.candidates, *(x for x in outcome.found if x.name not in known)),
        scouting=Scouting.SECOND_LOOK_DUE if action.leader is None else Scouting.DONE,
        is_rising=search.is_rising or outcome.is_rising,
    )


def _after_training(search: Search, goal: Goal, action: Train, outcome: Outcome) -> Search:
    own = action.candidate
    if own.challenger and training.is_undecided(own, outcome, goal):
        return _after_no_verdict(search, own, own.challenger, outcome)
    name, new = own.name, training.after_round(action, outcome, goal)
    if action.change is Change.RESTRAIN:
        [old] = [x for x in search.candidates if x.name == name]
        new = new or old._replace(failure=outcome.failure, n_wanderings=0)
        if old.run.is_exact:
            search = search._replace(abandoned_psi=old.run.psi)
    return _with(search, name, new)


def _after_no_verdict(
    search: Search, own: Candidate, challenger: Candidate, repeat: Outcome
) -> Search:
    """The search after a challenger has ended below an incumbent whose estimate still falls.

    In a phase that no other candidate holds, the challenger becomes a candidate too. Otherwise it
    is given up, and the incumbent tries further guides only if it may be in a phase of its own.
    """
    others = [x.incumbent or x for x in search.candidates if x.name != own.name and x.last]
    own = own._replace(challenger=None)
    resting = own.after(repeat)._replace(is_coming_to_rest=True)
    if not diagnostics.is_a_new_phase(challenger.run, others):
        has_own_phase = diagnostics.is_a_new_phase(resting.run, others)
        return _with(search, own.name, own if has_own_phase else resting)
    name = f"{own.name or 'the start'}, guided anew in round {search.n_rounds}"
    search = _with(search, own.name, resting)
    return search._replace(candidates=(*search.candidates, challenger._replace(name=name)))


def _measured(own: Candidate, outcome: Outcome) -> Candidate:
    if (run := outcome.measurement) is None:
        return own._replace(failure=outcome.failure, plan=None)
    if own.is_coming_to_rest and run.is_steady and compare(run, own.run) < Order.LEVEL:
        # The tail of a slow fall may show only from one run to the next.
        run = run._replace(doubts=(Code.DRIFT(run.psi - own.run.psi), *run.doubts))
    return own.after(outcome._replace(measurement=run))


def _with(search: Search, name: str, new: Candidate | None) -> Search:
    """The search with ``new`` in the place of the named candidate. None removes that one."""
    [old] = [x for x in search.candidates if x.name == name]
    if new is not None and diagnostics.has_left_its_phase(old, new):
        search = search._replace(left_behind=old)
    each = (new if x.name == name else x for x in search.candidates)
    return search._replace(candidates=tuple(x for x in each if x is not None))
