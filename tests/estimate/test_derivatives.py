"""The mean observable and the susceptibility that `estimate` gives."""

import functools

import hard_models
import jax
import numpy as np
import oracles
import pytest
from agreement import assert_derivatives, assert_within, in_ci

import jaxldf as ldf

AMPLE = 3600
long = pytest.mark.long


def magnetised():
    """Free spins on a ring, whose b is sampled between attempts."""
    model = ldf.Lattice(6, [("0", "1", 0.3, 0), ("1", "0", 0.7, 0)], b={"1": 1.0})
    return model, lambda s: 6 * oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, s)


def a_map():
    def step(key, x):
        x = 0.5 * x + jax.random.normal(key)
        return x, x + 2

    return ldf.DiscreteProcess(lambda key: 0.0, step), lambda s: 2 * s**2 - 2 * s


def a_lattice():
    return ldf.models.fa(8, 0.3), functools.partial(oracles.lattice_psi, "fa", n_sites=8, c=0.3)


def a_diffusion():
    model = ldf.models.ornstein_uhlenbeck(power=2, step=0.05)
    return model, functools.partial(oracles.ou_psi, gamma=1, sigma=1, power=2)


@pytest.mark.long
@pytest.mark.parametrize(
    "make", in_ci([a_lattice, magnetised, a_diffusion, a_map], a_lattice, a_diffusion)
)
def test_they_agree_with_exact_values(make):
    model, psi = make()
    found = ldf.estimate(model, [-0.2, 0], 3e-3, max_seconds=AMPLE)
    assert found.converged.all()
    assert found.psi[1] == found.stderr[1] == 0
    assert_derivatives(found, psi, (0.02, 0.1))


def test_a_chain_has_them_to_many_digits():
    rates, b = [[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]], [0, 1, 2.5]
    found = ldf.estimate(ldf.FiniteChain(rates, b=b, a=0.5), [[-1, 0], [0.3, 2]])
    assert_derivatives(found, lambda s: oracles.chain_psi(rates, b, 0.5, s), (2e-4, 2e-4))
    B, I, *_ = found.rate_function()
    np.testing.assert_allclose(I, -found.s * B - found.psi)
    assert I[0, 1] == 0


def test_a_chain_with_two_ends_has_no_mean_at_zero():
    chain = ldf.FiniteChain([[0, 1, 1], [0, 0, 0], [0, 0, 0]], b=[0, 1, 2], start=0)
    with pytest.warns(UserWarning, match="reducible"):
        found = ldf.estimate(chain, [0, 0.5])
    np.testing.assert_allclose(found.psi, [0, -0.5])
    np.testing.assert_allclose(found.mean_observable, [np.nan, 1])


@long
def test_between_two_equal_wells_the_mean_may_be_that_of_either():
    found = ldf.estimate(hard_models.two_wells()[0], 0, max_seconds=AMPLE)
    assert_within(found.mean_observable, found.mean_observable_stderr, 0, 1.5)
    assert found.susceptibility_stderr == np.inf
