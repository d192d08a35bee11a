"""Guides fitted on given states, against exact eigenvectors."""

import hard_models
import numpy as np
import oracles
import pytest

import jaxldf as ldf
from jaxldf._contract import AnsatzOptions, require_known
from jaxldf._sampler import fit
from jaxldf._sampler.galerkin import galerkin_step
from jaxldf._sampler.samples import Samples, count_states

RANDOM = np.random.default_rng(0)
ALL_STATES = (np.arange(1, 2**8)[:, None] >> np.arange(8) & 1).astype(np.int32)


def fitted(model, s, states, ansatz):
    problem = ansatz.problem(require_known(model), s, states)
    return fit.minimise_variance(
        ansatz, problem, np.zeros(ansatz.size), np.ones((4, len(states))), lambda: None
    )


def test_gauss_newton_finds_the_exact_guide_of_a_linear_diffusion():
    model, s, psi = hard_models.masses_between_two_baths()
    states = RANDOM.normal(size=(1024, 12)).astype(np.float32) / 2
    found = fitted(model, s, states, model._ansatzes(AnsatzOptions())[0].adapted(states))
    assert (found.label, found.mean) == ("quadratic terms", pytest.approx(psi, 1e-5))
    assert found.variance < 1e-9 * found.variance_before


def test_the_matrix_free_solver_finds_what_the_dense_one_does(monkeypatch):
    model = ldf.models.fa(8, 0.3)
    ansatz = model._ansatzes(AnsatzOptions())[-1]
    dense = fitted(model, -0.3, ALL_STATES, ansatz)
    monkeypatch.setattr(fit, "_MOST_DENSE", 0)
    for found in dense, fitted(model, -0.3, ALL_STATES, ansatz):
        assert found.variance < 1e-3 * found.variance_before
        assert found.mean == pytest.approx(oracles.lattice_psi("fa", -0.3, n_sites=8, c=0.3), 3e-3)


def test_the_table_on_a_box_is_the_eigenvector():
    model, s, psi = hard_models.an_autocatalytic_switch()
    states = np.arange(5, dtype=np.int32)[:, None]
    ansatz = model._ansatzes(AnsatzOptions())[0].adapted(states)
    found = fit.solve_exactly(ansatz, ansatz.problem(model, s, states), s, np.ones((4, 5)))
    assert found.mean == pytest.approx(psi, 1e-5)
    assert (
        ansatz.adapted(states + np.int32([[0], [0], [0], [0], [10**6]])).about()["basis"] == "count"
    )


def test_galerkins_step_lowers_the_noise_by_what_it_promises():
    """With a weak bias, kappa is ``s^2`` times the variance of the activity."""
    model, s = require_known(ldf.models.fa(8, 0.3)), 1e-3
    ansatz = model._ansatzes(AnsatzOptions())[-1]
    shares = np.prod(np.where(ALL_STATES, 0.3, 0.7), axis=1)
    problem = ansatz.problem(model, s, ALL_STATES)
    theta, gain = galerkin_step(problem, np.zeros(ansatz.size), np.tile(shares, (4, 1)))
    low, high = (oracles.lattice_psi("fa", x, n_sites=8, c=0.3) for x in (-s, s))
    assert gain == pytest.approx(low + high - s * (low - high) / 2, 0.02)
    assert galerkin_step(problem, theta, np.tile(shares, (4, 1)))[1] < gain / 100


def test_copies_of_a_state_are_counted_once():
    states = np.array([5, 5, 7, 5, 9, 7, 5, 5])
    tally = count_states(Samples(states, -1.0 * states, np.arange(8)), None, 10, RANDOM)
    assert dict(zip(tally.states, tally.counts.sum(0), strict=True)) == {5: 5, 7: 2, 9: 1}
    assert np.array_equal(tally.log_h, -tally.states)
