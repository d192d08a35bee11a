"""Which phases a search may drop, from given measurements."""

import hard_models
import numpy as np
import pytest
from agreement import assert_psi

import jaxldf as ldf
from jaxldf._estimate.search import Search
from jaxldf._search import training
from jaxldf._search.phase import Phase, observed
from jaxldf._search.rivals import contenders, may_be_a_lower_phase
from jaxldf._search.seen import Seen
from jaxldf._search.trial import Extent


def slack(psi):
    return 2e-4 * abs(psi)


def seen(psi, stderr, mean, mean_error, kappa):
    found = Seen(Extent(16), 600, 1, psi, stderr, kappa=kappa)
    return found._replace(observable=mean, observable_error=mean_error)


#: The active phase of the East model beside its transition, where it is the lower and the cheaper.
ACTIVE = seen(-0.0495, 2e-5, 12.3, 0.02, 4e-5)


def names_kept(rival, cheap=ACTIVE):
    phases = [
        Phase(name, None, None, 1, None, seen=x) for name, x in [("", cheap), ("rival", rival)]
    ]
    ranking = contenders([x._replace(is_trained=True) for x in phases], slack)
    return {x.name for x in ranking.phases}


@pytest.mark.parametrize(
    "rival",
    [
        pytest.param(seen(-0.0460, 7.3e-4, 4.1, 2.0, 0.2), id="higher, and both are noisy"),
        pytest.param(seen(-0.0500, 2e-3, 4.1, np.inf, 0.2), id="lower by chance"),
        pytest.param(seen(-0.0485, 3e-4, 11.5, 0.3, 0.02), id="higher, at a weak transition"),
    ],
)
def test_a_noisy_phase_is_not_taken_for_a_cheap_one(rival):
    assert "rival" in names_kept(rival)


@pytest.mark.parametrize(
    "rival",
    [
        pytest.param(seen(-0.0492, 3e-4, 12.0, 0.3, 0.02), id="the same phase"),
        pytest.param(seen(-0.0700, 2e-3, 4.1, np.inf, 0.2), id="a lower phase"),
    ],
)
def test_a_phase_that_adds_nothing_is_dropped(rival):
    assert names_kept(rival) == {""}


def test_where_the_mean_is_zero_a_precise_psi_shows_two_phases_to_be_one():
    cheap = seen(-0.5, 5e-5, 0.01, 0.02, 1e-4)
    assert names_kept(seen(-0.5001, 6e-5, -0.01, 0.02, 1e-3), cheap) == {""}


def test_a_jump_of_the_observable_makes_a_small_fall_suspect():
    assert may_be_a_lower_phase(seen(-0.046, 2e-3, 7.5, 0.5, 0.1), ACTIVE)
    assert not may_be_a_lower_phase(seen(-0.046, 2e-3, 12.0, 0.5, 0.1), ACTIVE)


@pytest.mark.long
def test_a_guide_that_loses_a_noisy_phase_is_not_kept(monkeypatch):
    """Training moves all clones to the lower well, and the last value is too rough to tell."""
    model, s, psi = hard_models.two_wells()
    answer, kept = Search.answer, []

    def answer_after_a_climb(search, patience=np.inf):
        found, point, aim = answer(search), search.point, search.aim
        old = search.best.phase
        rough = old.seen._replace(noise=psi, kappa=1e3, time_doubt="The estimate still drifts.")
        lost = observed(point, Phase.at(point, "lost", np.full(64, -1, np.float32)), aim)
        monkeypatch.setattr(training, "retrained", lambda *_: lost)
        old = old._replace(seen=rough, variance=np.inf)
        kept.append(training.climbed(point, old, None, aim))
        return found

    monkeypatch.setattr(Search, "answer", answer_after_a_climb)
    assert_psi(ldf.estimate(model, s, 1e-2, max_seconds=3600), psi)
    assert (kept[0].samples.states > 0).mean() > 0.99


@pytest.mark.long
def test_a_phase_borrows_a_guide_that_suits_it_and_stays_where_it_is(monkeypatch):
    """The higher well has lost its guide. One leader is in the same well, one in the other."""
    model, s, psi = hard_models.two_wells()
    answer, kept = Search.answer, {}

    def answer_after_borrowing(search, patience=np.inf):
        found, point, aim = answer(search), search.point, search.aim
        same = search.best.phase
        other = Phase.at(point, "lower", np.full(64, -1, np.float32))._replace(family=same.family)
        other = training.retrained(point, other, aim)
        theta = 0 * same.theta
        poor = same._replace(theta=theta, form=same.family.form(theta)._replace(psi=0.0))
        kept["poor"] = poor = observed(point, poor, aim)
        for name, leader in [("same", same), ("other", other)]:
            kept[name] = training.borrowed(point, poor, leader, aim)
        return found

    monkeypatch.setattr(Search, "answer", answer_after_borrowing)
    assert_psi(ldf.estimate(model, s, 1e-2, max_seconds=3600), psi)
    assert kept["same"].seen.kappa < kept["poor"].seen.kappa / 10
    assert all((x.samples.states > 0).mean() > 0.99 for x in kept.values())
