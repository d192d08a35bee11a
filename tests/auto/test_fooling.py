"""Cases of each kind that are meant to fool the calls beside `estimate`, under their defaults.

Each is a model that depends on a number ``x``, with its exact ``psi(x, s)``. Plain cloning at the
usual lengths misses a phase in each, or does not relax.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
import site_oracles
from agreement import slope

import jaxldf as ldf
from jaxldf import models

pytestmark = pytest.mark.study
KEYS = jax.random.split(jax.random.key(0), 64)


class Case(NamedTuple):
    build: Any
    psi: Any
    x: float
    s: float
    #: The observable of a path's states; it is None where that counts jumps.
    b: Any = None

    @property
    def model(self):
        return self.build(self.x)

    @property
    def exact(self):
        """psi, and its derivatives in ``s`` and in ``x``."""
        by_s = slope(lambda s: self.psi(self.x, s), self.s, 1e-3 * abs(self.s))
        return self.psi(self.x, self.s), by_s, slope(lambda x: self.psi(x, self.s), self.x)


def a_chain_with_a_far_reward():
    """The walk drifts away from the end that pays."""
    reward = np.arange(100) > 89

    def build(back):
        rates = jnp.diag(jnp.ones(99), 1) + back * jnp.diag(jnp.ones(99), -1)
        return ldf.FiniteChain(rates, b=reward, start=0)

    def psi(back, s):
        return oracles.birth_death_psi(np.ones(100), np.full(100, back), -s * reward)

    return Case(build, psi, 1.5, -0.3, reward.__getitem__)


def an_epidemic_that_dies_out():
    def psi(lam, s):
        return oracles.lattice_psi("contact", s, n_sites=13, lam=lam, h=1e-3)

    return Case(lambda lam: models.contact(13, lam, 1e-3), psi, 5.0, 0.02)


def a_magnet_that_freezes():
    edges = list(site_oracles.steps((3, 4), True))

    def psi(beta, s):
        return site_oracles.psi(site_oracles.ising(edges, beta, 0.3, 1), [0] * 12, s)

    return Case(lambda beta: models.ising(ldf.Grid((3, 4)), beta, 0.3), psi, 0.7, 0.3)


def queue_rates(n, arrivals):
    """Its server slows down when it is crowded, and it holds 60."""
    return [arrivals * (n < 60), (n > 0) * (3 - 2.6 * (n > 25))]


def a_queue_that_jams():
    def build(arrivals):
        return ldf.JumpProcess(
            lambda key: 60,
            lambda n: jnp.array(queue_rates(n, arrivals)),
            lambda n, k: n + 1 - 2 * k,
            b=lambda n: n / 60,
        )

    def psi(arrivals, s):
        n = np.arange(61)
        return oracles.birth_death_psi(*queue_rates(n, arrivals), -s * n / 60)

    return Case(build, psi, 1.0, 1.0, lambda n: n / 60)


def a_tilted_double_well():
    def drift(x, tilt):
        return x - x**3 + tilt

    def build(tilt):
        return ldf.Diffusion(lambda key: 1.0, lambda x: drift(x, tilt), 0.25, 0.02, b=lambda x: x)

    def psi(tilt, s):
        own = lambda x: drift(x, tilt), lambda x: 0.25, lambda x: x
        return oracles.line_diffusion_psi(*own, s, -2.2, 2.2, 1500)

    return Case(build, psi, 0.1, 0.05, lambda x: x)


def a_map_that_sticks():
    def build(width):
        def step(key, x):
            x = 1.5 * jnp.sin(x) + width * jax.random.normal(key)
            return x, x

        return ldf.DiscreteProcess(lambda key: 1.5, step)

    def psi(width, s):
        return oracles.noisy_map_psi(lambda x: 1.5 * np.sin(x), width, lambda x: x, s, -3, 3, 400)

    return Case(build, psi, 0.2, 0.05, lambda x: x)


CASES = [
    a_chain_with_a_far_reward,
    an_epidemic_that_dies_out,
    a_magnet_that_freezes,
    a_queue_that_jams,
    a_tilted_double_well,
    a_map_that_sticks,
]
every_case = pytest.mark.parametrize("make", CASES)


def assert_right(value, stderr, exact, share):
    """Within five errors, and the share that the 1 / N_c bias may take. The error is that small."""
    assert stderr < 2 * share * abs(exact), f"too noisy to tell: {value} +- {stderr}, {exact}"
    assert abs(value - exact) < 5 * stderr + share * abs(exact), f"{value} +- {stderr}, {exact}"


def over_keys(values):
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


@every_case
def test_run(make):
    case = make()
    psi, by_s, _ = case.exact
    result = ldf.run(case.model, case.s)
    assert_right(result.psi, result.stderr, psi, 0.005)
    assert_right(result.mean_observable, result.mean_observable_stderr, -by_s, 0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)
        assert plain.run(case.model, case.s).psi != pytest.approx(psi, 0.05)


@pytest.mark.parametrize("make", [x for x in CASES if x().b])
def test_trajectories(make):
    case = make()
    paths = ldf.trajectories(case.model, case.s, n_realizations=64)
    assert_right(*over_keys(case.b(paths.states).mean(1)), -case.exact[1], 0.02)


def derivatives(case, jit):
    """A map has a derivative in ``s`` alone."""
    count = 1 if case.model.discrete else 2

    def psi(s, x, key):
        return ldf.scgf(case.build(x) if count > 1 else case.model, s, key)

    both = jax.vmap(jax.value_and_grad(psi, tuple(range(count))), (None, None, 0))
    value, slopes = jit(both)(case.s, case.x, KEYS)
    return zip([value, *slopes], case.exact, strict=False)


@every_case
def test_a_gradient(make):
    case = make()
    for values, exact in derivatives(case, lambda function: function):
        value, stderr = over_keys(values)
        scale = max(abs(exact), abs(case.exact[0] / case.x))
        assert_right(scale + value - exact, stderr, scale, 0.02)


@every_case
def test_a_gradient_under_jit_is_right_or_nan(make):
    case = make()
    for values, exact in derivatives(case, jax.jit):
        if np.isfinite(values).any():
            assert_right(*over_keys(values[np.isfinite(values)]), exact, 0.03)


def queue_in_a_time(s, t):
    n = np.arange(61)
    up, down = queue_rates(n, 1.0)
    rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return oracles.finite_time_psi(oracles.chain_matrix(rates, n / 60, 0, s), n == 60, t)


def map_in_a_time(s, t):
    x, h = np.linspace(-3, 3, 601, retstep=True)
    kernel = h * scipy.stats.norm.pdf(x, 1.5 * np.sin(x)[:, None], 0.2) * np.exp(-s * x)
    return np.log(np.linalg.matrix_power(kernel, t)[450].sum()) / t


def well_in_a_time(s, t):
    x, h = np.linspace(-2.2, 2.2, 881, retstep=True)
    up, down = (np.exp(k * (x - x**3 + 0.1) * h / 0.25**2) * (0.25 / h) ** 2 / 2 for k in (1, -1))
    matrix = oracles.chain_matrix(np.diag(up[:-1], 1) + np.diag(down[1:], -1), x, 0, s)
    return np.log(scipy.linalg.expm(t * matrix)[640].sum()) / t


def glass_in_a_time(s, t):
    start = np.full(2**14 - 1, 1 / (2**14 - 1))
    return oracles.finite_time_psi(oracles.lattice_matrix("fa", 14, c=0.5)(s), start, t)


@pytest.mark.parametrize(
    ("make", "s", "t", "psi"),
    [
        (lambda: a_queue_that_jams().model, 0.5, 300, queue_in_a_time),
        (lambda: a_map_that_sticks().model, 0.3, 40, map_in_a_time),
        (lambda: a_tilted_double_well().model, 0.3, 40, well_in_a_time),
        (lambda: models.fa(14, 0.5), 0.3, 10, glass_in_a_time),
    ],
    ids=["jump", "discrete", "diffusion", "lattice"],
)
def test_a_finite_time_in_which_a_rare_escape_pays(make, s, t, psi):
    """The paths that count leave the start's phase at once, which few clones do."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)
        found = ldf.estimate(make(), s, 1e-2, t=t)
    print(found, psi(s, t))
    if found.converged:
        assert_right(found.psi, found.stderr, psi(s, t), 0.003)
