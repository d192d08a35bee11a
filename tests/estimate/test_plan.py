"""The plans of `estimate`, as functions of made-up numbers."""

import pytest

from jaxldf._analysis.doubts import COARSE
from jaxldf._estimate.plan import OUT_OF_TIME, ROUNDING, Goal, next_plan, problem, worth_climbing
from jaxldf._search.seen import Seen
from jaxldf._search.trial import Extent

GOAL = Goal(rtol=1e-3, atol=0, least_time=40)
SEEN = Seen(Extent(16), t_max=100, dt=1, psi=1, noise=4e-4, kappa=0.05)
AMPLE = 1e6


def work(plan):
    return plan.shape.slots * plan.t_max


def test_only_a_sound_precise_and_long_trial_has_converged():
    assert not problem(GOAL, SEEN)
    assert "exceeds the tolerance" in problem(GOAL, SEEN._replace(noise=6e-4))
    assert "exceeds the tolerance" in problem(GOAL, SEEN._replace(step_error=4e-4))
    assert problem(GOAL, SEEN._replace(time_doubt="It drifts.")) == "It drifts."
    assert problem(GOAL.lasting(1000, "It is slow."), SEEN) == "It is slow."


def test_time_cures_drift_and_clones_cure_bias():
    longer = next_plan(GOAL, SEEN._replace(time_doubt="?"), AMPLE, 400)
    assert longer.t_max >= 3 * SEEN.t_max
    larger = next_plan(GOAL, SEEN._replace(size_doubt="?"), AMPLE, 400)
    assert larger.shape.n_clones >= 3 * SEEN.shape.n_clones


def test_work_follows_the_variance_and_stays_within_the_time():
    plans = [next_plan(GOAL, SEEN._replace(noise=x), AMPLE, 400) for x in (2e-3, 4e-3)]
    assert work(plans[1]) == pytest.approx(4 * work(plans[0]))
    assert work(next_plan(GOAL, SEEN._replace(noise=4e-3), 1, 400)) * SEEN.seconds < 1
    assert next_plan(GOAL, SEEN._replace(noise=4e-3), 1e-3, 400) == OUT_OF_TIME


def test_a_near_miss_only_goes_on():
    assert next_plan(GOAL, SEEN._replace(noise=5.5e-4), AMPLE, 400).extends


def test_the_step_shrinks_until_its_error_is_small():
    assert next_plan(GOAL, SEEN._replace(step=0.1, step_error=1e-3), AMPLE, 400).step < 0.05


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({}, ROUNDING), ({"is_coarse": True}, COARSE), ({"psi": 1e-4}, "give atol")],
)
def test_rounding_is_blamed_only_where_it_is_the_obstacle(changes, reason):
    assert reason in next_plan(GOAL, SEEN._replace(rounding=1e-3, **changes), AMPLE, 400)
    drifting = SEEN._replace(rounding=1e-3, time_doubt="?", **changes)
    assert next_plan(GOAL, drifting, AMPLE, 400).t_max > SEEN.t_max


def test_a_guide_must_be_able_to_save_more_than_it_costs():
    assert not worth_climbing(GOAL, SEEN, True)
    assert worth_climbing(GOAL, SEEN._replace(noise=1e-2), True)
    assert not worth_climbing(GOAL, SEEN._replace(noise=1e-2), False)
