"""`estimate(t=...)`, against matrix exponentials and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.sparse
from agreement import assert_derivatives, assert_psi, in_ci

import jaxldf as ldf
from jaxldf._sampler import finite_time

AMPLE = 3600
RATES, B = np.array([[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]]), [0, 1, 2.5]
long = pytest.mark.long


def assert_agrees(model, s, t, psi, rtol=2e-3):
    found = ldf.estimate(model, s, rtol, max_seconds=AMPLE, t=t)
    assert found.converged, found.reason
    assert_psi(found, psi(s), rtol)
    assert_derivatives(found, psi, (0.01, 0.1))


@pytest.mark.parametrize("t", [1e-3, 1, 300])
def test_a_small_chain_is_exact(t):
    def psi(s):
        return oracles.finite_time_psi(oracles.chain_matrix(RATES, B, 0.5, s), np.eye(3)[1], t)

    assert_agrees(ldf.FiniteChain(RATES, b=B, a=0.5, start=1), 0.8, t, psi, 2e-7)


def test_a_chain_in_discrete_time():
    chances = np.array([[0.9, 0.1], [0.4, 0.6]])

    def psi(s):
        matrix = oracles.chain_matrix(chances, [0, 1], np.eye(2), s, discrete=True)
        return np.log(np.linalg.matrix_power(matrix, 7)[0].sum()) / 7

    chain = ldf.FiniteChain.from_probabilities(chances, b=[0, 1], a=np.eye(2), start=0)
    assert_agrees(chain, -0.4, 7, psi, 2e-7)
    with pytest.raises(ValueError, match="counts steps"):
        ldf.estimate(chain, 1, t=2.5)


@pytest.mark.study
def test_a_chain_too_large_for_products():
    state = np.arange(600)
    ends = np.tile(state, 2), np.r_[np.roll(state, 1), np.roll(state, -1)]
    rates, b = scipy.sparse.csr_array((1.0 + ends[1] % 3, ends)), state % 5

    def psi(s):
        return oracles.finite_time_psi(
            oracles.chain_matrix(rates.toarray(), b, 0, s), state == 0, 2
        )

    assert_agrees(ldf.FiniteChain(rates, b=b, start=0), 0.5, 2, psi)


@pytest.mark.parametrize("t", in_ci([0.5, 20], 20))
def test_a_lattice(t):
    matrix = oracles.lattice_matrix("fa", 8, c=0.3)
    ones = np.array([k.bit_count() for k in range(1, 256)])
    start = 0.3**ones * 0.7 ** (8 - ones)
    start /= start.sum()

    def psi(s):
        return oracles.finite_time_psi(matrix(s), start, t)

    assert_agrees(ldf.models.fa(8, 0.3), 0.3, t, psi)


@pytest.mark.study
@pytest.mark.parametrize(
    ("t", "log_z"),
    [pytest.param(1, -0.609932, marks=long), pytest.param(10, -5.814790, marks=pytest.mark.study)],
)
def test_the_east_model_on_a_square(t, log_z):
    """From the matrix exponential, on all 32,768 states."""
    found = ldf.estimate(ldf.models.east(ldf.Grid((4, 4), False), 0.5), 0.1, max_seconds=AMPLE, t=t)
    assert found.converged
    assert_psi(found, log_z / t, 1e-3)


@pytest.mark.parametrize(
    ("s", "t"), [pytest.param(2, 3, marks=long), pytest.param(-0.3, 0.7, marks=pytest.mark.study)]
)
def test_ornstein_uhlenbeck(s, t):
    model = ldf.Diffusion(lambda key: 0.0, lambda x: -x, 1.0, 0.05, b=jnp.square)
    assert_agrees(model, s, t, lambda s: oracles.ou_finite_time_psi(s, t))


@long
def test_a_trial_that_the_time_limit_cuts_short_keeps_its_batches(monkeypatch):
    planned_and_run, perform = [], finite_time.FiniteTimeSampler.perform

    def watched(sampler, action, number):
        outcome = perform(sampler, action, number)
        if hasattr(action, "plan"):
            planned_and_run.append((action.plan.work, outcome.measurement.work))
        return outcome

    monkeypatch.setattr(finite_time, "_LAST_SECONDS", 2 * AMPLE)  # the limit is always near
    monkeypatch.setattr(finite_time.FiniteTimeSampler, "perform", watched)
    model = ldf.Diffusion(lambda key: 0.0, lambda x: -x, 1.0, 0.05, b=jnp.square)
    found = ldf.estimate(model, -0.3, 5e-3, max_seconds=AMPLE, t=0.7)
    assert any(run < planned / 2 for planned, run in planned_and_run)
    assert_psi(found, oracles.ou_finite_time_psi(-0.3, 0.7), 5e-3)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_a_finite_time_with_an_infinite_psi_is_never_called_converged(seed):
    model = ldf.Diffusion(lambda key: 0.0, lambda x: -x, 1.0, 0.05, b=lambda x: x**4)
    with pytest.warns(ldf.ConvergenceWarning):
        assert not ldf.estimate(model, -0.05, 1e-2, max_seconds=60, seed=seed, t=0.7).converged


@pytest.mark.study
def test_a_finite_time_is_doubted_where_long_times_diverge():
    """Samples cannot tell this from ``b = x^4``, whose generating function is never finite."""
    model = ldf.Diffusion(lambda key: 0.0, lambda x: -x, 1.0, 0.05, b=jnp.square)
    with pytest.warns(ldf.ConvergenceWarning, match="without bound"):
        found = ldf.estimate(model, -0.6, max_seconds=AMPLE, t=0.7)
    assert_psi(found, oracles.ou_finite_time_psi(-0.6, 0.7), 1e-3)


@pytest.mark.study
def test_jumps_and_maps():
    """Particles that arrive at rate 2 and leave at 1 each; and sums of an autoregression."""
    counts = ldf.JumpProcess(
        lambda key: 0, lambda n: jnp.array([2.0, n]), lambda n, k: n + 1 - 2 * k, b=lambda n: n
    )

    def psi(s, t=1.5):
        return -2 * s / (1 + s) * (t + np.expm1(-(1 + s) * t) / (1 + s)) / t

    assert_agrees(counts, 0.7, 1.5, psi)

    def step(key, x):
        x = 0.5 * x + jax.random.normal(key)
        return x, x

    variance = np.mean((2 - 0.5 ** np.arange(4)) ** 2)
    assert_agrees(
        ldf.DiscreteProcess(lambda key: 0.0, step), 0.3, 4, lambda s: variance * s**2 / 2, 5e-3
    )


@long
def test_a_phase_that_no_clone_reaches_in_time_is_named():
    model = ldf.Diffusion(lambda key: -1.0, lambda x: x - x**3, 0.15, 0.05, b=lambda x: x)
    with pytest.warns(ldf.ConvergenceWarning, match="not reached"):
        ldf.estimate(model, -0.2, 1e-2, max_seconds=AMPLE, t=150)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"t": 0}, "positive"), ({"t": np.nan}, "t "), ({"t": 1, "starts": [0]}, "own start")],
)
def test_bad_times(options, message):
    with pytest.raises(ValueError, match=message):
        ldf.estimate(ldf.models.two_state(0.3, 0.7), 0.5, **options)
