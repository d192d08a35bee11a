"""Sweeps on finite chains."""

import numpy as np
import oracles
import plain
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from agreement import assert_mean, assert_observable, assert_psi, assert_within, slope

import jaxldf as ldf

S = np.array([-0.6, 0.8])
RATES = np.array([[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]])
B, A = np.array([0, 1, 2.5]), np.array([[0, 1, -1], [0.5, 0, 1], [1, -2, 0]])
P = np.array([[0.5, 0.4, 0.1], [0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])
TWO = ldf.models.two_state(0.3, 0.7)


def two_state_psi(s):
    return oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, s)


@pytest.mark.parametrize("selection", ["systematic", "rounding", "multinomial"])
def test_every_selection_scheme_with_state_and_jump_observables(selection):
    result = plain.run(ldf.FiniteChain(RATES, B, A), S, 10**5, 400, selection=selection)
    assert_psi(result, oracles.chain_psi(RATES, B, A, S), 1e-3)


@pytest.mark.parametrize("dt", [0.1, 5.0])
def test_dt_causes_no_error_in_a_large_population(dt):
    result = plain.run(ldf.FiniteChain(RATES, B, A), S, 10**7, 200, dt=dt)
    assert_psi(result, oracles.chain_psi(RATES, B, A, S), 2e-4)


@pytest.mark.parametrize("dt", [1, 3])
def test_discrete_time(dt):
    result = plain.run(ldf.FiniteChain.from_probabilities(P, B, A), S, 10**5, 600, dt=dt)
    assert_psi(result, oracles.chain_psi(P, B, A, S, discrete=True), 1e-3)


def test_two_state_activity_has_its_closed_form():
    result = plain.run(ldf.models.two_state(0.3, 0.7, observable="activity"), S, 10**5, 400)
    assert_psi(result, (np.sqrt(1 - 0.84 * (1 - np.exp(-2 * S))) - 1) / 2, 1e-3)


def test_without_a_burn_in_it_gives_the_finite_time_value():
    chain = ldf.FiniteChain(RATES, B, A, start=0)
    result = plain.run(chain, S, 10**7, t_max=2, dt=0.5, burn_in=0)
    means = [scipy.linalg.expm(2 * oracles.chain_matrix(RATES, B, A, s))[0].sum() for s in S]
    assert_psi(result, np.log(means) / 2, 1e-3)


def test_a_chain_with_more_states_than_occupation_numbers_suit():
    random = np.random.default_rng(0)
    rates = random.exponential(size=(60, 60)) * (random.uniform(size=(60, 60)) < 0.2) / 6
    np.fill_diagonal(rates, 0)
    b = random.uniform(size=60)
    result = plain.run(ldf.FiniteChain(rates, b, 0.2), S, 2048, 100)
    assert_psi(result, oracles.chain_psi(rates, b, 0.2, S), 1e-3)


@pytest.mark.long
def test_a_sparse_chain_too_large_for_a_dense_matrix():
    # A walk on a ring of 300,000 states, whose rates repeat: it lumps into a chain of three.
    state = np.arange(300_000)
    source, target = np.tile(state, 2), np.r_[np.roll(state, -1), np.roll(state, 1)]
    rates = scipy.sparse.csr_array((RATES[source % 3, target % 3], (source, target)))
    result = plain.run(ldf.FiniteChain(rates, B[state % 3]), S, 2048, 60, n_realizations=8)
    assert_psi(result, oracles.chain_psi(RATES, B, None, S), 5e-3)


def test_mean_observable_and_rate_function_follow_the_exact_slope():
    chain = ldf.FiniteChain(RATES, B, A)
    result = plain.run(chain, S, 10**5, 400, observe={"last": lambda state: state == 2})
    psi = oracles.chain_psi(RATES, B, A, S)
    mean = -slope(lambda s: oracles.chain_psi(RATES, B, A, s), S)
    assert_observable(result, mean, 1e-3)
    found = result.rate_function()
    assert_within(found.I, found.I_stderr, -S * mean - psi, 1e-3)
    share = -slope(lambda x: oracles.chain_psi(RATES, B + np.array([0, 0, x]), A, S), 0.0) / S
    assert_within(result.averages["last"], result.averages_stderr["last"], share, 1e-3)
    assert ldf.check_rate_function(chain, result)


def test_the_check_of_the_rate_function_fails_a_biased_run():
    comparison = ldf.check_rate_function(TWO, plain.run(TWO, [-1, 2], 3, 2000, dt=0.5))
    assert not comparison
    assert "NO" in repr(comparison)


def test_the_second_estimator_is_the_log_of_the_mean():
    result = plain.run(TWO, 0.5, 4, t_max=5, n_realizations=4000, dt=0.25, burn_in=0)
    means = np.exp(5 * result.samples)
    assert result.psi_tilde == pytest.approx(np.log(means.mean()) / 5, rel=1e-12)
    matrix = scipy.linalg.expm(5 * oracles.chain_matrix([[0, 0.3], [0.7, 0]], [0, 1], None, 0.5))
    start = TWO._start.array
    assert_mean(means, (start @ matrix).sum(), 0.01)  # unbiased even with four clones


def test_a_rate_of_1e_minus_10_fires_at_its_frequency():
    chain = ldf.FiniteChain([[0, 1, 1e-10], [1, 0, 0], [1e-3, 0, 0]], b=[0, 0, 1], start=0)
    result = plain.run(chain, 0, 10**7, 10**6, dt=500)
    assert_observable(result, 0.5e-7, 0.03 * 0.5e-7)


def test_weights_near_exp_1000_do_not_overflow():
    s = np.array([-1000.0, 1000.0])
    assert_psi(plain.run(TWO, s, 1000, 40, dt=1), two_state_psi(s), 1e-4)


def test_a_chain_whose_psi_depends_on_its_start_is_warned_of():
    chain = ldf.FiniteChain([[0, 1, 0], [1, 0, 0], [0, 0, 0]], b=[0, 1, 2], start=0)
    with pytest.warns(UserWarning, match="start"):
        plain.run(chain, S, 10**5, 10)
