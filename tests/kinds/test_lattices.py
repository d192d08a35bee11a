"""Sweeps on lattices, against brute force and closed forms."""

import itertools

import numpy as np
import oracles
import plain
import pytest
from agreement import assert_observable, assert_psi, assert_within, in_ci, slope

import jaxldf as ldf
from jaxldf._contract import require_known
from jaxldf._kinds.lattice.all_moves import AllMoves
from jaxldf._kinds.lattice.paired_moves import PairedMoves
from jaxldf._kinds.lattice.windows import Windows

S = np.array([-0.2, 0.1])
ENDS = {"alpha": 0.8, "beta": 0.6, "gamma": 0.2, "delta": 0.3}
SMALL = {
    "ssep": {"n_particles": 3},
    "asep": {"n_particles": 3, "p": 1.0, "q": 0.3},
    "open_asep": {"p": 1.0, "q": 0.4, **ENDS},
    "east": {"c": 0.5},
    "fa": {"c": 0.3},
    "contact": {"lam": 1.75, "h": 0.5},
    "glauber": {"g": 0.6},
}


def run(model, s, t_max=100, **options):
    """The 1 / N_c bias is below the error bar at this size."""
    return plain.run(model, s, 2048, t_max, **({"n_realizations": 12} | options))


@pytest.mark.parametrize("name", in_ci(SMALL, "asep", "open_asep"))
def test_every_model_on_seven_sites(name):
    result = run(getattr(ldf.models, name)(7, **SMALL[name]), S, 300, burn_in=60, lag=60)
    assert_psi(result, oracles.lattice_psi(name, S, n_sites=7, **SMALL[name]), 0.004)
    mean = -slope(lambda s: oracles.lattice_psi(name, s, n_sites=7, **SMALL[name]), S)
    assert_observable(result, mean, 0.02 * abs(mean))


def test_a_lag_shorter_than_the_relaxation_is_noted_and_widens_the_error():
    result = run(ldf.models.east(7, 0.5), S, 200, burn_in=80, lag=20)
    mean = -slope(lambda s: oracles.lattice_psi("east", s, n_sites=7, c=0.5), S)
    assert ["raise lag" in note for note in result.notes] == [False, True]
    assert result.mean_observable[1] - mean[1] > 0.02
    assert_observable(result, mean, 0.03)


@pytest.mark.study
@pytest.mark.parametrize("selection", ["rounding", "multinomial"])
def test_other_selection_schemes(selection):
    result = run(ldf.models.fa(7, 0.3), S, 200, selection=selection)
    assert_psi(result, oracles.lattice_psi("fa", S, n_sites=7, c=0.3), 0.005)


@pytest.mark.long
@pytest.mark.parametrize("n_sites", in_ci([32, 33, 50, 100], 33, 100))
def test_glauber_across_word_boundaries(n_sites):
    s = np.array([-0.5, 0.5]) / np.sqrt(n_sites)
    result = run(ldf.models.glauber(n_sites, 0.6), s, 25, burn_in=15, n_realizations=8)
    assert_psi(result, oracles.glauber_psi(n_sites, 0.6, s), 0.002)


def test_tasep_hops_across_word_boundaries():
    result = run(ldf.models.asep(33, 16, 1, 0), -0.05, 200, burn_in=100)
    assert_psi(result, oracles.tasep_psi(33, 16, -0.05), 0.001)


@pytest.mark.long
@pytest.mark.parametrize("n_sites", [pytest.param(170, marks=pytest.mark.study), 300])
def test_mean_activity_of_ssep(n_sites):
    n = n_sites // 3
    result = plain.run(ldf.models.ssep(n_sites, n), [0, 1e-4], 1024, 10)
    mean = 2 * n * (n_sites - n) / (n_sites - 1)
    assert result.psi[0] == 0
    assert_within(-1e4 * result.psi[1], 1e4 * result.stderr[1], mean, 1e-3 * mean)
    assert_observable(result, mean, 1e-3 * mean)


@pytest.mark.parametrize("n_sites", [40, pytest.param(290, marks=pytest.mark.study)])
def test_rules_at_chosen_sites_of_an_open_chain_with_a_state_observable(n_sites):
    # Sites flip by themselves, so psi is a sum over two-state chains.
    special = [0, 19, 20, 31, 32, n_sites - 1]
    rules = [("0", "1", 0.3), ("1", "0", 0.7), ldf.Rule("0", "1", 2.0, a=3, at=special)]
    s = np.array([-0.3, 0.3]) / np.sqrt(n_sites)
    result = run(ldf.Lattice(n_sites, rules, ring=False, b={"1": 1}), s, 20, burn_in=10)

    def site(extra):
        up = 0.3 + extra * np.exp(-3 * s)
        first, second = -0.3 - extra, -0.7 - s
        return (first + second) / 2 + np.sqrt((first - second) ** 2 / 4 + 0.7 * up)

    assert_psi(result, (n_sites - 6) * site(0) + 6 * site(2.0), 0.002)


@pytest.mark.long
def test_rules_too_wide_for_the_fast_path():
    rules = [("1**0", "0**1", 1.0, 1), ("01", "10", 0.5, -1), ("0*1", "1*0", 0.2)]
    lattice = ldf.Lattice(6, rules, b={"11": 0.5}, n_particles=3)
    assert isinstance(lattice._kernel(0.1, 1.0, None, 0), AllMoves)
    states = [n for n in itertools.product((0, 1), repeat=6) if sum(n) == 3]
    rates, a = np.zeros((2, 20, 20))
    for (k, n), i in itertools.product(enumerate(states), range(6)):
        for gap, left, rate, added in [(3, 1, 1.0, 1), (1, 0, 0.5, -1), (2, 0, 0.2, 0)]:
            if (n[i], n[(i + gap) % 6]) == (left, 1 - left):
                after = states.index(tuple(x ^ (j in (i, (i + gap) % 6)) for j, x in enumerate(n)))
                rates[k, after], a[k, after] = rate, added
    b = [0.5 * np.dot(n, np.roll(n, 1)) for n in states]
    assert_psi(plain.run(lattice, S, 1024, 60, 8), oracles.chain_psi(rates, b, a, S), 0.01)


@pytest.mark.long
def test_a_rate_of_1e_minus_10_does_not_fire_too_often():
    # 23 random bits would give about twenty such moves here, where 0.02 are due.
    rules = [("10", "01", 1.0), ("01", "10", 1.0), ("00", "10", 1e-10, 1)]
    result = run(ldf.Lattice(32, rules, n_particles=4), 0, 800, burn_in=0, n_realizations=4)
    assert result.mean_observable * 2048 * 800 * 4 < 3


@pytest.mark.study
def test_gallavotti_cohen_symmetry():
    result = run(ldf.models.asep(7, 3, 1.0, 0.3), [-0.1, np.log(1 / 0.3) + 0.1], 200)
    assert_within(result.psi[0], np.hypot(*result.stderr), result.psi[1], 0.002)
    assert abs(result.psi).min() > 0.1


@pytest.mark.long
def test_the_burn_in_of_trajectories_may_be_longer_than_they_are():
    paths = plain.trajectories(ldf.models.fa(7, 0.3), 0.1, 1024, 5, 16, burn_in=50)
    assert paths.times[-1] == pytest.approx(5)


def test_trajectories_follow_the_tilted_ensemble():
    paths = plain.trajectories(ldf.models.fa(7, 0.3), 0.1, 1024, 400, 16, burn_in=50)
    assert paths.states.shape == (16, len(paths.times), 7)
    assert paths.population.shape == (16, 1024, 7)
    values, vectors = np.linalg.eig(oracles.lattice_matrix("fa", 7, c=0.3)(0.1).toarray())
    k = values.real.argmax()
    right, left = vectors[:, k].real, np.linalg.inv(vectors)[k].real
    particles = np.bitwise_count(np.arange(1, 2**7))
    along, final = (np.average(particles, weights=x) for x in (left * right, left))
    assert final - along > 0.15
    for states, exact in [(paths.states, along), (paths.population, final)]:
        means = states.sum(-1).mean(-1)
        assert_within(means.mean(), means.std(ddof=1) / 4, exact, 0.03)


def test_a_slow_rule_is_not_added_to_a_fast_one_that_flips_the_same_site_first():
    lattice = require_known(ldf.Lattice(30, [("10", "01", 1.0), ("01", "00", 1e-9, 1)]))
    guide = Windows(np.zeros((1, 4)))._replace(psi=0.0)
    assert isinstance(lattice._kernel(0.1, 1.0, guide, 0), AllMoves | PairedMoves)
