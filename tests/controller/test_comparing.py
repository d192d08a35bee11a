"""Which phases and which guides a search may drop."""

import numpy as np
import pytest

from jaxldf._controller import decide, training
from jaxldf._controller.compare import rank
from jaxldf._controller.measurement import Measurement, Shape
from jaxldf._controller.search import (
    Candidate,
    Change,
    Goal,
    GuideReport,
    Outcome,
    Scouting,
    Search,
    Stage,
    Train,
)
from jaxldf._doubts import Code

GOAL = Goal(1e-3, 0)


def run(psi, stderr, mean, mean_error, kappa):
    return Measurement(Shape(16), 600, psi, stderr, kappa=kappa, mean=mean, mean_error=mean_error)


#: The active phase of the East model beside its transition, where it is the lower and the cheaper.
ACTIVE = run(-0.0495, 2e-5, 12.3, 0.02, 4e-5)


def names_kept(rival, cheap=ACTIVE):
    each = [Candidate(*x, stage=Stage.TRAINED) for x in [("", None, cheap), ("rival", None, rival)]]
    return {x.name for x in rank(each, GOAL)[0]}


@pytest.mark.parametrize(
    "rival",
    [
        pytest.param(run(-0.0460, 7.3e-4, 4.1, 2.0, 0.2), id="higher, and both are noisy"),
        pytest.param(run(-0.0500, 2e-3, 4.1, np.inf, 0.2), id="lower by chance"),
        pytest.param(run(-0.0485, 3e-4, 11.5, 0.3, 0.02), id="higher, at a weak transition"),
    ],
)
def test_a_noisy_phase_is_not_taken_for_a_cheap_one(rival):
    assert "rival" in names_kept(rival)


@pytest.mark.parametrize(
    "rival",
    [
        pytest.param(run(-0.0492, 3e-4, 12.0, 0.3, 0.02), id="the same phase"),
        pytest.param(run(-0.0700, 2e-3, 4.1, np.inf, 0.2), id="a lower phase"),
    ],
)
def test_a_phase_that_adds_nothing_is_dropped(rival):
    assert names_kept(rival) == {""}


def test_where_the_mean_is_zero_a_precise_psi_shows_two_phases_to_be_one():
    cheap = run(-0.5, 5e-5, 0.01, 0.02, 1e-4)
    assert names_kept(run(-0.5001, 6e-5, -0.01, 0.02, 1e-3), cheap) == {""}


def after_a_new_guide(old_run, new_run):
    """The candidate after the last round of training, in which its phase has become "new"."""
    old = Candidate("", "old", old_run, stage=Stage.TRAINED)
    trying = old._replace(stage=Stage.FITTING, n_rounds=8, incumbent=old)
    outcome = Outcome("new", new_run, GuideReport(variance=1e-3))
    return training.after_round(Train(trying, Change.CLIMB, 600), outcome, GOAL)


def test_a_jump_of_the_observable_makes_a_small_fall_suspect():
    assert after_a_new_guide(run(-0.046, 2e-3, 12.0, 0.5, 0.1), ACTIVE).phase == "new"
    assert after_a_new_guide(run(-0.046, 2e-3, 7.5, 0.5, 0.1), ACTIVE).phase == "old"


@pytest.mark.parametrize(
    ("repeat", "kept"), [(run(-0.046, 5e-4, 4, 0.1, 0.1), "old"), (ACTIVE, "new")]
)
def test_where_the_old_run_is_too_rough_to_tell_it_is_repeated(repeat, kept):
    rough = run(-0.04, 0.01, 4, 0.5, 1e3)._replace(doubts=(Code.MEMORY(),))
    own = after_a_new_guide(rough, ACTIVE)
    action = training.next_round(own, own, GOAL)
    assert (action.change, action.candidate.phase) == (Change.KEEP, "old")
    assert training.after_round(action, Outcome("old", repeat), GOAL).phase == kept


#: From a nearly empty ring: on its way down, under a poor guide; and at rest, under a good one.
FALLING = run(-0.031, 2e-4, 6.5, 0.1, 0.03)._replace(doubts=(Code.DRIFT(-3e-3),))
AT_REST = run(-0.0469, 4e-5, 2.2, 0.1, 0.05)


def after_one_round(own, new_run):
    """The search after a pilot run of ``own``, which competes with the active phase."""
    search = Search((Candidate("", None, ACTIVE, stage=Stage.TRAINED), own), Scouting.DONE)
    outcome = Outcome(own.phase, new_run, GuideReport(variance=1e-3))
    return decide.updated(search, GOAL, [(Train(own, Change.KEEP, 600), outcome)])


def test_a_steady_run_under_a_guide_on_trial_is_remembered():
    old = Candidate("rival", "old", FALLING, stage=Stage.TRAINED, n_doublings=5)
    trying = old._replace(phase="new", stage=Stage.FITTING, incumbent=old)
    highest = after_one_round(trying, AT_REST).highest
    assert (highest.phase, highest.run, highest.incumbent) == ("new", AT_REST, None)


@pytest.mark.parametrize(
    ("new_run", "repeat", "phases", "tries_guides"),
    [
        pytest.param(AT_REST, FALLING, {"old", "new"}, False, id="into a phase of its own"),
        pytest.param(ACTIVE, FALLING, {"old"}, True, id="into the known phase"),
        pytest.param(
            ACTIVE, FALLING._replace(mean=11.8), {"old"}, False, id="where the incumbent is too"
        ),
    ],
)
def test_a_guide_leads_below_a_run_that_still_falls(new_run, repeat, phases, tries_guides):
    old = Candidate("rival", "old", FALLING, stage=Stage.TRAINED)
    challenged = old._replace(challenger=old._replace(phase="new", last=new_run))
    by_phase = {x.phase: x for x in after_one_round(challenged, repeat).candidates}
    assert set(by_phase) - {None} == phases
    assert by_phase["old"].is_coming_to_rest != tries_guides
