"""Whole searches on phases that relax slowly, have noisy weights, and can be lost."""

import numpy as np
import pytest
from synthetic import GOAL, SECONDS_PER_WORK, SyntheticSampler, Well, searched

from jaxldf._controller import conclude, decide
from jaxldf._controller.measurement import Derivatives, Measurement, Shape
from jaxldf._controller.search import (
    Candidate,
    Change,
    Measure,
    Outcome,
    Scouting,
    Search,
    Stage,
    Train,
)
from jaxldf._doubts import Code, has_any

LOWER = Well(-1.02, mean=12, kappas=(0.002, 0.001))
HIGHER = Well(-1.0, mean=4, kappas=(0.5, 0.1))
WORLDS = {
    "one phase": [HIGHER],
    "a higher phase that is noisier": [LOWER, HIGHER],
    "a gap of three tolerances": [LOWER._replace(psi=-1.003), HIGHER],
    "a lower phase that leads at first": [HIGHER, LOWER._replace(excess=0.2, relaxation=30)],
    "a higher phase that lags at first": [LOWER, HIGHER._replace(excess=-0.05, relaxation=10)],
    "one phase, found twice": [HIGHER, HIGHER._replace(excess=0.05, relaxation=3)],
    "a phase that few clones lose": [LOWER, HIGHER._replace(fewest_clones=1000, lifetime=30)],
    "a guide that loses the phase": [LOWER, HIGHER._replace(kappas=(3, 0.1), fatal_rung=1)],
}


def trained(name, **changes):
    """A candidate whose last trial left no doubt, but for the ``changes``."""
    run = Measurement(Shape(16), 200, -1.01, 1e-5, kappa=1e-4, mean=0.8, mean_error=2e-3)
    run = run._replace(derivatives=Derivatives(), **changes)
    return Candidate(name, None, run, history=(run.psi,), stage=Stage.TRAINED)


def codes_of(found):
    return {doubt.code for doubt in found.doubts}


@pytest.mark.parametrize("wells", WORLDS.values(), ids=WORLDS)
def test_it_converges_on_the_highest_phase_with_true_error_bars(wells):
    """Of 200 true intervals, fewer than 180 cover once in a thousand times."""
    found = [searched(wells, seed)[0] for seed in range(200)]
    assert [x.doubts for x in found if x.doubts] == []
    assert max(1.96 * x.stderr / abs(x.psi) for x in found) <= GOAL.rtol
    deviations = np.array([abs(x.psi - HIGHER.psi) / x.stderr for x in found])
    assert deviations.max() < 4.5
    assert (deviations < 1.96).sum() >= 180


def test_a_start_that_is_forgotten_slowly_is_waited_for():
    """Its early runs look like a phase that was lost, so now and then the answer is declined."""
    found = [
        searched([HIGHER._replace(excess=0.05, relaxation=100)], seed)[0] for seed in range(200)
    ]
    deviations = np.array([abs(x.psi - HIGHER.psi) / x.stderr for x in found if not x.doubts])
    assert deviations.max() < 4.5
    assert (deviations < 1.96).sum() >= 170


@pytest.mark.parametrize("lowest_rung", [0, 1])
def test_a_guide_is_not_judged_against_a_run_that_still_falls(lowest_rung):
    """The clones enter the higher phase from far above, and a richer guide brings them to rest.
    Under the first guide they get there slowly, or slide out on the way."""
    slow = Well(-1, 4, (3e-4, 1e-5), excess=0.6, relaxation=600, speed_up=200, lifetime=2500)
    wells = [Well(-1.02, 12, (2e-7, 1e-7)), slow._replace(lowest_rung=lowest_rung)]
    found = [searched(wells, seed, GOAL._replace(rtol=1e-5))[0] for seed in range(100)]
    deviations = np.array([abs(x.psi - slow.psi) / x.stderr for x in found if not x.doubts])
    assert deviations.max() < 4.5
    assert (deviations < 1.96).sum() >= 85


@pytest.mark.parametrize(("other_mean", "mean_error"), [(4, 0.01), (7, 1.5)])
def test_a_tie_widens_the_error_of_the_mean_only_if_it_lasts(other_mean, mean_error):
    """As at s = 0, every start has the same psi. The model is too dear for a second trial."""
    own = Well(-1, 4, (1e-9, 1e-9))
    other = own._replace(mean=other_mean, mean_excess=7 - other_mean, relaxation=2000)
    for seed in range(20):
        found, sampler = searched([own, other], seed, GOAL._replace(natural_time=1000))
        assert not found.doubts
        assert found.derivatives.mean_error == pytest.approx(mean_error, rel=0.05)
        trial = next(x.plan for x in sampler.actions if isinstance(x, Measure))
        assert sampler.seconds < 3 * trial.work * SECONDS_PER_WORK


def test_a_phase_that_no_population_holds_is_reported():
    wells = [LOWER._replace(psi=-1.3), Well(-1, 4, (60, 60), fewest_clones=10**9, lifetime=200)]
    for seed in range(50):
        found, _ = searched(wells, seed)
        assert Code.SLID in codes_of(found)
        assert abs(found.psi - HIGHER.psi) < 4.5 * found.stderr < 0.3


@pytest.mark.parametrize(
    ("t_max", "mean", "is_doubted"), [(8, 0.79, False), (8, 0.7, True), (80, 0.79, True)]
)
def test_a_higher_run_whose_guide_fails_when_it_is_repeated(t_max, mean, is_doubted):
    """Only a brief one with the leader's mean observable counts as a transient."""
    early = trained("scouts", t_max=t_max, psi=-1, noise=1e-3, mean=mean)
    search = Search((trained(""),), Scouting.DONE, highest=early)
    wild = early.run._replace(psi=-1.5, noise=0.4, kappa=200, doubts=(Code.WANDERING(),))
    while actions := decide.next_actions(search, GOAL, 100):
        search = decide.updated(search, GOAL, [(x, Outcome(measurement=wild)) for x in actions])
    assert codes_of(conclude.conclusion(search, GOAL)) == ({Code.SLID} if is_doubted else set())


@pytest.mark.parametrize(("doubt", "psi"), [(Code.DRIFT(-0.01), -1.01), (Code.MEMORY(), -0.9)])
def test_a_higher_rival_is_the_best_guess_once_it_has_stopped_falling(doubt, psi):
    rival = trained("scouts", psi=-0.9, mean=0.2, doubts=(doubt,))._replace(is_coming_to_rest=True)
    found = conclude.conclusion(Search((trained(""), rival), Scouting.DONE), GOAL)
    assert found.psi == psi
    assert Code.OUT_OF_TIME in codes_of(found)


@pytest.mark.parametrize("max_seconds", [0.5, 5])
def test_it_plans_for_the_time_that_it_has(max_seconds):
    found, sampler = searched([HIGHER], 0, GOAL._replace(rtol=1e-5), max_seconds)
    assert codes_of(found) == {Code.WIDE, Code.OUT_OF_TIME}
    assert 0.6 < sampler.seconds / max_seconds <= 1


def test_a_better_guide_is_sought_only_where_it_saves_time():
    def climbs(rtol):
        actions = searched([HIGHER], 0, GOAL._replace(rtol=rtol))[1].actions
        return any(isinstance(x, Train) and x.change is Change.CLIMB for x in actions)

    assert (climbs(1e-2), climbs(1e-4)) == (False, True)


def test_a_finite_time_buys_precision_with_realizations():
    for seed in range(20):
        found, sampler = searched([HIGHER], seed, GOAL._replace(t=3.0))
        plans = [x.plan for x in sampler.actions if isinstance(x, Measure)]
        assert {x.t_max for x in plans} == {3.0}
        assert plans[-1].shape.n_batches * plans[-1].shape.per_batch >= 48
        assert not found.doubts
        assert abs(found.psi - HIGHER.psi) < 4.5 * found.stderr


def test_a_trial_in_pieces_ends_as_a_whole_one_does():
    goal = GOAL._replace(rtol=3e-4, ladder=(True,))
    whole, pieces = (searched([HIGHER], 0, goal._replace(most_effort=x))[1] for x in (np.inf, 1e9))
    assert len(pieces.actions) > len(whole.actions) + 3
    assert pieces.seconds == pytest.approx(whole.seconds, rel=0.1)


def test_a_value_below_what_resting_gives_is_doubted():
    found, _ = searched([LOWER], 0, GOAL._replace(resting_bound=-1.0))
    assert has_any(found.doubts, Code.BELOW_RESTING)


def test_decisions_depend_only_on_their_arguments():
    sampler, search = SyntheticSampler([LOWER, HIGHER], 0), Search()
    while actions := decide.next_actions(search, GOAL, 100):
        results = [(x, sampler.perform(x)) for x in actions]
        old, search = search, decide.updated(search, GOAL, results)
        assert repr(decide.next_actions(old, GOAL, 100)) == repr(actions)
        assert repr(decide.updated(old, GOAL, results)) == repr(search)
