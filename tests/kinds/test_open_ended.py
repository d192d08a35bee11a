"""Jump processes, diffusions and maps, written as a user would."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
import scipy.optimize
from agreement import assert_observable, assert_psi, assert_within, slope

import jaxldf as ldf

S = np.array([-0.3, 0.5])


def queue(**changes):
    """Births at 2, and deaths at 1 each. For b = n, psi = 2 (1 / (1 + s) - 1)."""
    parts = {
        "init": lambda key: {"n": 2},
        "rates": lambda x: jnp.array([2.0, x["n"]]),
        "jump": lambda x, k: {"n": x["n"] + 1 - 2 * k},
        "b": lambda x: x["n"],
    }
    return ldf.JumpProcess(**(parts | changes))


@pytest.mark.parametrize(
    "selection", ["systematic", pytest.param("rounding", marks=pytest.mark.study)]
)
def test_a_jump_process_with_unbounded_rates(selection):
    s = np.array([-0.15, 0.5])
    result = plain.run(
        queue(), s, 4096, 60, 8, selection=selection, observe={"n": lambda x: x["n"]}
    )
    assert_psi(result, -2 * s / (1 + s), 0.004)
    mean = 2 / (1 + s) ** 2
    assert_observable(result, mean, 0.01 * mean)
    assert_within(result.averages["n"], result.averages_stderr["n"], mean, 0.01 * mean, 8)


def test_a_tiny_s_keeps_its_digits():
    poisson = ldf.JumpProcess(lambda key: 0, lambda n: jnp.ones(1), lambda n, k: n, a=lambda n: [1])
    assert plain.run(poisson, 1e-6, 16, 5, 2).psi == pytest.approx(np.expm1(-1e-6), rel=1e-6)


@pytest.mark.study
def test_zero_range():
    rates = {"p": 1.0, "q": 0.5, "alpha": 0.6, "beta": 1.0, "gamma": 0.4, "delta": 0.2}
    s = np.array([-0.3, 0.2])
    result = plain.run(ldf.models.zero_range(3, **rates), s, 4096, 100, 8, burn_in=40)
    assert_psi(result, oracles.zero_range_psi(s, 3, **rates), 0.01)


@pytest.mark.study
def test_exclusion_as_a_plain_jump_process():
    def rates(n):
        return jnp.concatenate([n * (1 - jnp.roll(n, -1)), jnp.roll(n, -1) * (1 - n)])

    def jump(n, k):
        i, j = k % 8, (k + 1) % 8
        return n.at[i].set(n[j]).at[j].set(n[i])

    model = ldf.JumpProcess(lambda key: jnp.arange(8) % 2, rates, jump, a=lambda n: jnp.ones(16))
    exact = oracles.lattice_psi("ssep", S, n_sites=8, n_particles=4)
    assert_psi(plain.run(model, S, 2048, 30, 8), exact, 0.003)


@pytest.mark.parametrize("power", [pytest.param(1, marks=pytest.mark.study), 2])
def test_ornstein_uhlenbeck_with_its_time_step(power):
    s = np.array([-0.25, 0.5])
    model = ldf.models.ornstein_uhlenbeck(1.2, 0.9, power, 0.05)
    result = plain.run(model, s, 8192, 100, 8, scheme="euler")
    assert_psi(result, oracles.ou_euler_psi(s, 1.2, 0.9, power, 0.05), 0.02)


@pytest.mark.study
def test_the_current_of_a_ring_diffusion_and_its_symmetry():
    s = np.array([-0.5, 0.5, 2.5])
    result = plain.run(ldf.models.ring_diffusion(1, 1, 1, step=0.002), s, 1024, 50, dt=0.1)
    assert_psi(result, oracles.ring_diffusion_psi(s, 1, 1, 1), 0.01)
    assert_within(result.psi[0], np.hypot(*result.stderr[::2]), result.psi[2], 0.005)


@pytest.mark.study
def test_uncoupled_rotors_add_up():
    model = ldf.models.active_rotors(2, 1, 1, coupling=0, step=0.004)
    result = plain.run(model, S, 1024, 40, 8, dt=0.1, burn_in=8)
    assert_psi(result, 2 * oracles.ring_diffusion_psi(S, 1, 1, 1), 0.01)


@pytest.mark.long
def test_coupled_rotors_without_a_potential_conserve_their_total_force():
    result = plain.run(ldf.models.active_rotors(2, 1, 0, 2, step=0.004), S, 1024, 4, 8, dt=0.1)
    np.testing.assert_allclose(result.psi, 2 * (S**2 / 2 - S), rtol=1e-5)


@pytest.mark.study
def test_a_vector_diffusion_with_mixed_noise():
    drift, noise = np.array([[-1, 0.5], [-0.3, -0.8]]), np.array([[1, 0.4, 0], [0.2, 0.5, 0.6]])
    model = ldf.Diffusion(lambda key: jnp.zeros(2), lambda x: drift @ x, noise, 0.1, b=jnp.sum)
    response = np.ones(2) @ np.linalg.solve(drift, noise)
    assert_psi(plain.run(model, S, 4096, 100, 8), S**2 * (response @ response) / 2, 0.02)


@pytest.mark.study
def test_noise_that_depends_on_the_state_is_read_as_ito_does():
    # A Cox-Ingersoll-Ross process. Read as Stratonovich does, psi would be 6% larger in size.
    def noise(x):
        return 0.7 * jnp.sqrt(abs(x))

    model = ldf.Diffusion(lambda key: 2.0, lambda x: 2 - x, noise, 0.01, b=lambda x: x)
    exact = 2 * (1 - np.sqrt(1 + 2 * 0.49 * S)) / 0.49
    assert_psi(plain.run(model, S, 4096, 40, 8), exact, 0.005)


@pytest.mark.study
def test_lyapunov_weighted_dynamics_of_the_tent_map():
    result = plain.run(ldf.models.tent_map(0.3), [-2, 2], 16384, 100, dt=1, burn_in=40)
    s = result.s
    assert_psi(result, np.log(0.3 ** (1 + s) + 0.7 ** (1 + s)), 0.003)


@pytest.mark.long
def test_a_renewal_process_with_memory():
    waits = np.array([0.1, 0.0, 0.2, 0.7])  # the chances of waiting 1, 2, 3 and 4 steps
    hazard = jnp.asarray(waits / waits[::-1].cumsum()[::-1])

    def step(key, age):
        fires = jax.random.uniform(key) < hazard[age]
        return jnp.where(fires, 0, age + 1), 1.0 * fires

    def psi(s):
        def balance(x):
            return np.exp(-s) * waits @ np.exp(-x * np.arange(1, 5)) - 1

        return scipy.optimize.brentq(balance, -5, 5)

    result = plain.run(ldf.DiscreteProcess(lambda key: 0, step), S, 2048, 600, 8)
    assert_psi(result, [psi(s) for s in S], 0.003)
    mean = [-slope(psi, s) for s in S]
    assert_observable(result, mean, 1e-3)


@pytest.mark.long
def test_an_infinite_psi_is_not_called_converged():
    result = plain.run(ldf.models.ornstein_uhlenbeck(power=2), [-0.6, 0.5], [128, 1024])
    with pytest.warns(ldf.ConvergenceWarning):
        found = result.extrapolate()
    assert found.converged.tolist() == [False, True]


def past(limit, value):
    return lambda x: jnp.where(x["n"] > limit, value, 1.0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rates": lambda x: jnp.array([2.0, past(4, -1.0)(x)])}, "function rates"),
        ({"rates": lambda x: jnp.array([2.0, past(4, np.nan)(x)])}, "function rates"),
        ({"b": past(4, jnp.nan)}, "function b"),
        ({"rates": lambda x: jnp.full(2, 1e9)}, "cap of 100,000 jumps"),
    ],
)
def test_a_failing_jump_process_names_its_cause(changes, cause):
    with pytest.raises(ldf.SimulationError, match=cause):
        plain.run(queue(**changes), 0.1, 16, 5, 2, dt=1)


@pytest.mark.long
def test_a_failing_drift_is_named():
    model = ldf.Diffusion(lambda key: 0.0, lambda x: jnp.log(1 - x), 2.0, 0.1, b=lambda x: x)
    with pytest.raises(ldf.SimulationError, match="function drift"):
        plain.run(model, 0.1, 64, 5, 2)


def test_one_nan_names_its_s_and_time_and_the_rest_is_kept():
    def step(key, x):
        x = 0.9 * x + 0.1 * jax.random.normal(key)
        return x, jnp.where(x < 1.8, x, jnp.nan)

    with pytest.raises(ldf.SimulationError, match=r"s = -4, N_c = 256 and time \d+.*step") as error:
        plain.run(ldf.DiscreteProcess(lambda key: 0.0, step), [-4, 0.1], 256, 200, 8)
    result = error.value.result
    assert np.isnan(result.psi[0])
    assert_within(result.psi[1], result.stderr[1], 0.005, 5e-4, 8)


def test_extinction_is_reported():
    model = ldf.DiscreteProcess(lambda key: 0, lambda key, n: (n + 1, jnp.where(n < 3, 0, jnp.inf)))
    with pytest.raises(ldf.SimulationError, match="time 4, the population went extinct"):
        plain.run(model, 1.0, 16, 10, 2)


@pytest.mark.parametrize(
    ("first", "drift", "steps"),
    [(0.0, lambda x: x - x**3, 4), (0.0, jnp.sin, 1), (np.zeros(2), lambda x: -x[::-1], 1)],
)
def test_only_a_single_fusion_takes_long_turns(first, drift, steps):
    model = ldf.Diffusion(lambda key: first, drift, 1.0, 0.01, b=lambda x: 1.0)
    assert model._kernel(0.1, 1.0, None, 0).steps_per_turn == steps
