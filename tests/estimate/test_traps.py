"""Ways in which a search could end on a precise value that is wrong, or refuse a right one."""

import warnings

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.integrate
from agreement import assert_psi, assert_within

import jaxldf as ldf
from jaxldf._controller.search import Candidate, Scouting, Search
from jaxldf._estimate.estimator import Estimator
from jaxldf._sampler.phase import Phase

AMPLE = 3600
long, study = pytest.mark.long, pytest.mark.study


def autoregression(memory):
    def step(key, x):
        x = memory * x + np.sqrt(1 - memory**2) * jax.random.normal(key)
        return x, x

    return ldf.DiscreteProcess(jax.random.normal, step)


@long
@pytest.mark.parametrize("remembers", [True, False])
def test_a_phase_that_the_clones_lose_is_taken_up_again(remembers, monkeypatch):
    """Once the search has measured the right well, all its clones are put into the other."""
    model, s, psi = hard_models.two_wells()
    rounds = Estimator.rounds

    def rounds_with_a_loss(estimator, seconds):
        yield from rounds(estimator, seconds)
        assert estimator.answer().psi == pytest.approx(psi, 0.01)
        lost = Candidate("lost", Phase.at(estimator.simulator, np.full(64, -1, np.float32)))
        highest = estimator.at_long_times.highest if remembers else None
        estimator.at_long_times = Search((lost,), Scouting.DONE, n_rounds=100, highest=highest)
        yield from rounds(estimator, seconds)

    monkeypatch.setattr(Estimator, "rounds", rounds_with_a_loss)
    found = ldf.estimate(model, s, 1e-2, max_seconds=AMPLE)
    assert found.converged
    if remembers:
        assert_psi(found, psi)
    else:
        assert found.psi < -psi / 2


@long
def test_an_early_transient_is_not_taken_for_a_lost_phase():
    """From a nearly empty ring the growth stays too high for a hundred units of time."""
    s = np.array([0.01, 0.03])
    found = ldf.estimate(ldf.models.east(12, 0.3), s, 5e-3, max_seconds=AMPLE)
    assert found.converged.all()
    assert_psi(found, oracles.lattice_psi("east", s, n_sites=12, c=0.3), 5e-3)


@study
@pytest.mark.parametrize(
    ("s", "psi"), [(0.0035, -0.043397), (0.004, -0.045797), (0.0045, -0.046902)]
)
@pytest.mark.parametrize("seed", range(3))
def test_beside_a_first_order_transition(s, psi, seed):
    """The values are from DMRG, and good to about 1e-5."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)
        found = ldf.estimate(ldf.models.east(50, 0.5), s, max_seconds=90, seed=seed)
    assert not found.converged or abs(found.psi - psi) < 4 * found.stderr + 1e-5
    assert found.psi == pytest.approx(psi, 0.03)


@study
def test_a_singular_drift_and_observable():
    """The radius of a trapped particle in three dimensions. ``h`` is a power ``r^k``."""
    model = ldf.Diffusion(lambda key: 1.0, lambda r: 1 / r - r, 1.0, 0.01, b=lambda r: r**-2)
    found = ldf.estimate(model, 0.5, 3e-3, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, -(np.sqrt(1 + 8 * 0.5) - 1) / 2, 3e-3)


@study
def test_multiplicative_noise_has_no_phase_at_zero():
    """Logistic growth, where ``h = x^-s``."""
    model = ldf.Diffusion(
        lambda key: 1.0, lambda x: x * (1 - x), lambda x: x / 2, 0.01, lambda x: x
    )
    found = ldf.estimate(model, 1.0, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, 0.5**2 - 1, 1e-3)


@study
def test_a_guide_does_not_grow_along_a_clock():
    """The work on a particle whose trap breathes. ``log h = -q(t) x^2 / 2`` solves a Riccati
    equation, backwards in time, and psi is the mean of ``-q`` over a period."""
    s = 0.5

    def backwards(t, y):
        return [2 * (1 + np.sin(2 * t) / 2) * y[0] + 2 * y[0] ** 2 - s * np.cos(2 * t), y[0]]

    ends = [-19 * np.pi, -20 * np.pi]
    sums = scipy.integrate.solve_ivp(backwards, [0, ends[1]], [0, 0], t_eval=ends, rtol=1e-10).y[1]
    model = ldf.Diffusion(
        lambda key: jnp.zeros(2),
        lambda z: jnp.array([-(1 + jnp.sin(z[1]) / 2) * z[0], 2.0]),
        jnp.array([2**0.5, 0]),
        0.02,
        b=lambda z: jnp.cos(z[1]) * z[0] ** 2 / 2,
    )
    found = ldf.estimate(model, s, 5e-2, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, (sums[1] - sums[0]) / np.pi, 0.03)


@long
def test_a_map_keeps_the_users_guide():
    s, memory = -0.3, 0.9

    def log_h(x, s):
        return -s * x * memory / (1 - memory)

    found = ldf.estimate(autoregression(memory), s, 1e-2, max_seconds=AMPLE, guide=log_h)
    assert found.converged
    assert_psi(found, s**2 * (1 + memory) / (1 - memory) / 2)


@study
@pytest.mark.parametrize("seed", range(3))
def test_a_finite_time_with_heavy_tailed_weights(seed):
    s, t, lags = -0.3, 50, abs(np.arange(50) - np.arange(50)[:, None])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)
        found = ldf.estimate(autoregression(0.9), s, 3e-2, t=t, seed=seed)
    variance = (0.9**lags).sum() / t  # A is Gaussian
    assert_psi(found, s**2 * variance / 2, 0.1)
    assert_within(found.susceptibility, found.susceptibility_stderr, variance, variance)


@long
def test_a_susceptibility_of_zero_is_within_its_error():
    model = ldf.Diffusion(lambda key: 0.0, lambda x: -x, 1.0, 0.05, b=lambda x: 1.3 + 0 * x)
    found = ldf.estimate(model, 0.7, max_seconds=AMPLE, t=3)
    assert_within(found.susceptibility, found.susceptibility_stderr, 0, 1e-4)


def test_a_finite_time_gives_only_the_convex_hull_of_the_law():
    """The count of jumps has two peaks, and its mean lies in the valley between them."""
    rates = np.array([[0, 2, 0.01, 0], [2, 0, 0, 0], [0.01, 0, 0, 10], [0, 0, 10, 0]])
    found = ldf.curve(ldf.FiniteChain(rates, a=1.0), -0.5, 0.5, t=10).rate_function()
    assert any(low < 6 < high for low, high in map(sorted, found.hull))
