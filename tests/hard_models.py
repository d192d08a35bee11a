"""Models that could fool `estimate`. Each function returns a model, ``s``, and the exact psi."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import scipy.linalg

import jaxldf as ldf

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def on_a_line(start, drift, noise, b, s, reach, step=0.01):
    model = ldf.Diffusion(lambda key: start, drift, noise, step, b=b)
    return model, s, oracles.line_diffusion_psi(drift, noise, b, s, -reach, reach)


def well(x):
    return x - x**3


@case
def two_wells():
    return on_a_line(-1.0, well, lambda x: 0.2, lambda x: x, -0.1, 2.2)


@case
def three_wells():
    """The start lies two barriers away from the phase that wins."""
    return on_a_line(
        -2.0, lambda x: -x * (x**2 - 1) * (x**2 - 4) / 8, lambda x: 0.15, lambda x: x, -0.02, 2.7
    )


@case
def wells_with_noise_that_varies():
    return on_a_line(1.0, well, lambda x: 0.15 * (1 + x**2) ** 0.5, lambda x: x, 0.05, 2.5)


@case
def a_narrow_bump_far_out():
    """The weight is flat wherever the plain process goes."""
    return on_a_line(
        0.0, lambda x: -x, lambda x: 0.5, lambda x: 1 / (1 + (4 * x - 8) ** 4), -12.0, 5
    )


@case
def wells_in_microns_and_microseconds():
    _, s, psi = two_wells()
    model = ldf.Diffusion(lambda key: -1e-6, lambda x: well(1e6 * x), 0.2e-3, 1e-8, b=lambda x: x)
    return model, 1e12 * s, 1e6 * psi


@case
def wells_among_six_coordinates():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]

    def drift(x):
        y = jnp.asarray(turn) @ x
        return turn.T @ jnp.append(well(y[0]), -y[1:])

    def b(x):
        y = jnp.asarray(turn) @ x
        return y[0] - (y[1:] ** 2).sum()

    _, s, psi = two_wells()
    model = ldf.Diffusion(lambda key: -turn[0], drift, 0.2, 0.01, b=b)
    return model, s, psi + 5 * oracles.ou_psi(-s, 1, 0.2, 2)


@case
def a_faint_slow_coordinate():
    """It takes a thousand natural times to move, and gives half of psi."""
    rates, noise = np.array([1, 1e-3]), np.array([1, 1e-3])
    model = ldf.Diffusion(lambda key: jnp.zeros(2), lambda x: -rates * x, noise, 0.01, b=jnp.sum)
    return model, 0.3, 0.3**2


@case
def a_stiff_pair():
    drift, noise = np.array([[-1, 5], [0, -150.0]]), np.diag([1, 15.0])
    model = ldf.Diffusion(
        lambda key: jnp.zeros(2), lambda x: drift @ x, noise, 4e-3, b=lambda x: x @ x
    )
    return model, 0.5, oracles.linear_diffusion_psi(drift, noise, 0.5, np.eye(2))


@case
def a_square_root_diffusion():
    """It touches zero, where its noise has no slope."""
    model = ldf.Diffusion(
        lambda key: 1.0,
        lambda x: 0.4 - x,
        lambda x: jnp.sqrt(jnp.maximum(x, 0)),
        0.01,
        b=lambda x: x,
    )
    return model, 1.0, 0.4 * (1 - 3**0.5)


@case
def far_from_the_origin():
    model = ldf.Diffusion(lambda key: 3e4, lambda x: 3e4 - x, 1.0, 0.01, b=lambda x: (x - 3e4) ** 2)
    return model, 1.0, oracles.ou_psi(1.0, 1, 1, 2)


@case
def a_ring_with_little_noise():
    return (
        ldf.models.ring_diffusion(0.8, 1, 0.35),
        -0.4,
        oracles.ring_diffusion_psi(-0.4, 0.8, 1, 0.35),
    )


@case
def masses_between_two_baths():
    springs = scipy.linalg.toeplitz([2.0, -1, 0, 0, 0, 0])
    drift = np.block([[np.zeros((6, 6)), np.eye(6)], [-springs, -np.diag([1.0, 0, 0, 0, 0, 1])]])
    noise, energy = np.eye(12)[:, [6, 11]] * [1.5, 1], np.diag(np.eye(12)[11])
    model = ldf.Diffusion(
        lambda key: jnp.zeros(12), lambda x: drift @ x, noise, 0.01, b=lambda x: x[11] ** 2
    )
    return model, 0.4, oracles.linear_diffusion_psi(drift, noise, 0.4, energy)


def counts(start, rates, changes, b, s, shape):
    model = ldf.JumpProcess(
        lambda key: jnp.array(start),
        lambda n: jnp.array(rates(*(1.0 * n))),
        lambda n, k: n + jnp.array(changes)[k],
        b=lambda n: b(*n),
    )
    return model, s, oracles.counts_psi(rates, changes, b, s, shape)


@case
def an_autocatalytic_switch():
    def rates(n):
        return [6 + 0.1 * n * (n - 1), 3 * n + 7e-4 * n * (n - 1) * (n - 2)]

    return counts([2], rates, [[1], [-1]], lambda n: n / 100, -0.1, (400,))


@case
def a_toggle_switch():
    def rates(x, y):
        return [40 / (1 + (y / 12) ** 3), x, 40 / (1 + (x / 12) ** 3), y]

    return counts(
        [40, 1], rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], lambda x, y: x / 40, 0.05, (100, 100)
    )


@case
def a_magnet_of_forty_spins():
    def rates(spins):
        return 1 / (1 + jnp.exp(3.2 * spins * (spins.mean() - spins / 40)))

    model = ldf.JumpProcess(
        lambda key: jnp.ones(40), rates, lambda x, k: x.at[k].multiply(-1), b=jnp.mean
    )
    m = np.linspace(-1, 1, 41)
    up, down = (20 * (1 - k * m) / (1 + np.exp(-3.2 * (k * m + 1 / 40))) for k in (1, -1))
    return model, 0.05, oracles.birth_death_psi(up, down, -0.05 * m)


@case
def a_switch_that_takes_ages():
    """Once in ten million it turns up the births of six species."""

    def rates(x):
        return jnp.concatenate([jnp.full(1, 1e-7), jnp.full(6, 3.0 + x[0]), 1.0 * x[1:]])

    def jump(x, k):
        return jnp.where(k == 0, x.at[0].set(1 - x[0]), x.at[1 + (k - 1) % 6].add(1 - 2 * (k > 6)))

    model = ldf.JumpProcess(lambda key: jnp.zeros(7, int), rates, jump, b=lambda x: x[1:].sum())
    return model, -0.02, 6 * 4 * 0.02 / 0.98 - 1e-7


@case
def a_queue_that_the_bias_overloads():
    model = ldf.JumpProcess(
        lambda key: 0,
        lambda n: jnp.array([0.9, n > 0]),
        lambda n, k: n + 1 - 2 * k,
        a=lambda n: jnp.array([1, 0]),
    )
    return model, -0.5, 0.9 * np.expm1(0.5)


@case
def a_map_with_two_basins():
    def step(key, x):
        x = jnp.tanh(2.5 * x) + 0.15 * jax.random.normal(key)
        return x, x

    psi = oracles.noisy_map_psi(lambda x: np.tanh(2.5 * x), 0.15, lambda x: x, 0.1, -2.2, 2.2)
    return ldf.DiscreteProcess(lambda key: 1.0, step), 0.1, psi


@case
def a_map_with_a_rare_regime():
    def step(key, regime):
        switch, noise = jax.random.split(key)
        regime ^= jax.random.bernoulli(switch, 1e-6)
        return regime, (1 + regime) * jax.random.normal(noise)

    return ldf.DiscreteProcess(lambda key: False, step), 0.3, 2 * 0.3**2 - 1e-6


@case
def a_chain_with_a_bottleneck():
    rates = np.diag(np.where(np.arange(29) == 12, 1e-7, 10.0), 1)
    b = np.cos(np.arange(30) / 4)
    psi = oracles.chain_psi(rates + rates.T, b, None, -0.2)
    return ldf.FiniteChain(rates + rates.T, b=b, start=0), -0.2, psi


def on_a_ring(name, s, **parameters):
    return getattr(ldf.models, name)(**parameters), s, oracles.lattice_psi(name, s, **parameters)


@case
def a_cluster_of_particles():
    return on_a_ring("ssep", 0.6, n_sites=14, n_particles=7)


@case
def an_inactive_glass():
    return on_a_ring("fa", 0.05, n_sites=14, c=0.3)


@case
def a_cold_magnet():
    return ldf.models.glauber(96, 0.9), -0.05, oracles.glauber_psi(96, 0.9, -0.05)
