"""The time spent in a narrow window far from the start, where the weights are all but even.

Plain cloning gives psi = 0, and small populations that are put in the window lose it at once.
"""

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi, in_ci

import jaxldf as ldf

pytestmark = pytest.mark.long


def a_diffusion():
    def b(x):
        return 1 / (1 + (3 * x - 12) ** 4)

    return hard_models.on_a_line(0.0, lambda x: -x, lambda x: 0.5, b, -40.0, 6)


def a_jump_process():
    def b(n):
        return 1.0 * (abs(n - 60) <= 4)

    n, s = np.arange(150), -28.0
    rates, jump = lambda n: jnp.array([10.0, n]), lambda n, k: n + 1 - 2 * k
    psi = oracles.birth_death_psi(10.0 * (n < 149), 1.0 * n, -s * b(n))
    return ldf.JumpProcess(lambda key: 10, rates, jump, b=b), s, psi


def a_map(centre=2.0, s=-6.5):
    def b(x):
        return 1.0 * (abs(x - centre) < 0.2)

    def step(key, x):
        x = x / 2 + 0.3 * jax.random.normal(key)
        return x, b(x)

    psi = oracles.noisy_map_psi(lambda x: x / 2, 0.3, b, s, -3, 4, 1400)
    return ldf.DiscreteProcess(lambda key: 0.0, step), s, psi


def under_jit(model, s):
    return jax.jit(lambda s: ldf.scgf(model, s, jax.random.key(0)))(s)


@pytest.mark.parametrize("make", in_ci([a_diffusion, a_jump_process], a_diffusion))
def test_run_finds_the_window_and_jit_gives_nan(make):
    model, s, psi = make()
    assert plain.run(model, s).psi < psi / 100
    result = ldf.run(model, s)
    assert result.stderr < 1e-3 * psi
    assert result.psi == pytest.approx(psi, abs=4 * result.stderr + 1e-3 * psi)
    assert np.isnan(under_jit(model, s))


@pytest.mark.study
@pytest.mark.parametrize("seed", range(8))
def test_estimate_keeps_the_window_at_any_seed(seed):
    model, s, psi = a_diffusion()
    assert_psi(ldf.estimate(model, s, 5e-3, max_seconds=3600, seed=seed), psi, 5e-3)


@pytest.mark.study
def test_a_map_cannot_be_guided_there_so_each_call_declines():
    model, s, psi = a_map()
    assert psi > 0.4
    with pytest.warns(ldf.ConvergenceWarning, match="a phase was missed"):
        assert not ldf.estimate(model, s).converged
    with pytest.warns(ldf.ConvergenceWarning, match="a phase was missed"):
        assert np.isnan(ldf.run(model, s).psi)
    assert np.isnan(under_jit(model, s))


@pytest.mark.study
def test_a_window_that_a_map_reaches_is_not_declined():
    model, s, psi = a_map(1.0, -3.0)
    assert_psi(ldf.estimate(model, s, 1e-2, max_seconds=3600), psi, 0.01)
    assert np.isfinite(under_jit(model, s))
