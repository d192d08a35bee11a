"""Plans and diagnostics, as functions of made-up measurements."""

import pytest

from jaxldf._controller import diagnostics, planning, training
from jaxldf._controller.measurement import Derivatives, Measurement, Shape
from jaxldf._controller.search import Candidate, Change, Goal, Search, Stage
from jaxldf._doubts import Code

GOAL, AMPLE = Goal(rtol=1e-3, atol=0, ladder=(True, True, False)), 1e6
RUN = Measurement(Shape(16), t_max=100, psi=1, noise=4e-4, kappa=0.05, derivatives=Derivatives())


def candidate(**changes):
    return Candidate("", None, RUN._replace(**changes), stage=Stage.TRAINED, fitted_at=1)


def codes(search=Search(), **changes):  # noqa: B008
    return [x.code for x in diagnostics.doubts_about(candidate(**changes), search, GOAL)]


def plan(seconds=AMPLE, **changes):
    return planning.plan_trial(GOAL, RUN._replace(**changes), 40, seconds, 4 * RUN.work)


def test_only_a_sound_precise_and_long_trial_has_converged():
    assert codes() == []
    assert codes(noise=6e-4) == codes(step_error=4e-4) == [Code.WIDE]
    assert codes(doubts=(Code.MEMORY(),)) == [Code.MEMORY]
    assert codes(derivatives=None) == [Code.PILOT]
    assert codes(t_max=20) == [Code.SHORT_RUN]
    assert codes(slow_rate=0.01) == [Code.SLOW_MOVE]
    assert codes(Search(gap=0.01)) == [Code.NEAR_PHASE]


def test_a_finite_time_does_not_stake_all_its_seconds_on_one_reading_of_the_bias():
    last = RUN._replace(shape=Shape(16, 12, 4), size_error=0.1)
    found = planning.plan_trial(GOAL._replace(t=100), last, 100, AMPLE)
    assert found.shape.n_clones == 4 * last.shape.n_clones


def test_a_finite_time_adds_realizations_in_small_steps():
    last = RUN._replace(shape=Shape(16, 12, 4), noise=0.1, kappa=1e-9)
    found = planning.plan_trial(GOAL._replace(t=100), last, 100, AMPLE, float("inf"))
    assert (found.extends, found.shape) == (True, Shape(16, 12, 16))


@pytest.mark.parametrize(("noise", "is_shortened"), [(4e-4, True), (2e-3, False)])
def test_a_rough_trial_at_a_finite_time_keeps_its_time_step(noise, is_shortened):
    last = RUN._replace(shape=Shape(16, 12, 4), noise=noise, step=0.1, step_error=1e-3)
    assert (planning.plan_trial(GOAL._replace(t=100), last, 100, AMPLE).step < 0.1) == is_shortened


def test_time_cures_drift_and_clones_cure_bias():
    assert plan(doubts=(Code.MEMORY(),)).t_max >= 3 * RUN.t_max
    assert plan(doubts=(Code.HEAVY_TAILS(),)).shape.n_clones >= 3 * RUN.shape.n_clones


def test_work_follows_the_variance_and_stays_within_the_time():
    assert plan(noise=4e-3).work == pytest.approx(4 * plan(noise=2e-3).work)
    assert plan(1, noise=4e-3).work * RUN.seconds < 1
    assert plan(1e-3, noise=4e-3) is None


def test_an_accelerator_buys_precision_with_clones():
    def planned(goal, noise):
        return planning.plan_trial(goal, RUN._replace(noise=noise), 40, AMPLE)

    wide = GOAL._replace(free_slots=2**18)
    assert planned(wide, 8e-4) == planned(GOAL, 8e-4)  # too brief to be worth compiling
    on_a_cpu, widened = planned(GOAL, 8e-3), planned(wide, 8e-3)
    assert on_a_cpu.shape.width == RUN.shape.width
    assert widened.shape == Shape(1024)
    assert widened.work == pytest.approx(on_a_cpu.work)
    assert planned(wide, 6e-3).t_max >= 40


def test_one_batch_is_planned_for_one_worker():
    plan = planning.plan_trial(GOAL._replace(n_workers=2), RUN._replace(noise=4e-3), 1e4, 3)
    assert plan.shape.n_batches == 1
    assert plan.work * RUN.seconds < 3


def test_no_guide_follows_one_that_was_dropped_for_its_rounding():
    action = training.better_guide(candidate(rounding=1e-3), GOAL, 40, AMPLE)
    assert action.change is Change.DROP
    noisy = action.candidate._replace(last=RUN._replace(noise=0.1, kappa=100), incumbent=None)
    assert training.better_guide(noisy, GOAL, 40, AMPLE) is None


def test_a_near_miss_only_goes_on():
    assert plan(noise=5.5e-4).extends


def test_the_step_shrinks_until_its_error_is_small():
    assert plan(step=0.1, step_error=1e-3).step < 0.05


@pytest.mark.parametrize(
    ("changes", "code"),
    [({}, Code.ROUNDING), ({"is_coarse": True}, Code.COARSE), ({"psi": 1e-4}, Code.ZERO)],
)
def test_rounding_is_blamed_only_where_it_is_the_obstacle(changes, code):
    assert diagnostics.obstacle(candidate(rounding=1e-3, **changes), Search(), GOAL).code is code
    drifting = candidate(rounding=1e-3, doubts=(Code.MEMORY(),), **changes)
    assert diagnostics.obstacle(drifting, Search(), GOAL) is None


@pytest.mark.parametrize(("noise", "tried"), [(4e-4, []), (1e-2, [1]), (5e-2, [1, 2])])
def test_a_guide_must_be_able_to_save_more_than_it_costs(noise, tried):
    """Rung 1 is linear, and rung 2 a network."""
    own = candidate(noise=noise)
    assert [
        k for k in (1, 2) if training.better_guide(own._replace(rung=k), GOAL, 40, AMPLE)
    ] == tried
