"""Every kernel's mean over one step, against the tilted matrix of one small model.

From a state ``x``, the mean of ``w f(y) h(x) / h(y)`` over clones is ``exp(dt L_s) f`` at ``x``.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from agreement import assert_mean

import jaxldf as ldf
from jaxldf._contract import AnsatzOptions, require_known
from jaxldf._guiding.guide import log_h_at
from jaxldf._kinds.jump.kernels import Jumps
from jaxldf._kinds.lattice import kernels as lattice_kernels
from jaxldf._kinds.sites import kernels as site_kernels
from jaxldf._population.poisson import in_exact_time

S, DT, L = 0.3, 0.5, 14
#: Before, after, rate and a, on two neighbours of a ring. Each one counts 0.4 towards b.
RULES = [("10", "11", 0.4, 1), ("11", "10", 0.7, 0), ("10", "01", 1.0, -1), ("01", "10", 0.5, 0.5)]
START = np.array([1, 1, 0, 1, 0, 0, 0, 1, 0, 1, 1, 1, 0, 0], np.int32)
CODES = np.arange(2**L)
SITES = CODES[:, None] >> np.arange(L) & 1
PAIRS = np.stack([np.arange(L), np.roll(np.arange(L), -1)], 1)


def digits(text):
    return np.array(list(text), int)


def matrices():
    """The rates, and each times its a."""
    rates = added = scipy.sparse.csr_array((2**L, 2**L))
    for before, after, rate, a in RULES:
        for pair in PAIRS:
            source = CODES[(SITES[:, pair] == digits(before)).all(1)]
            target = source + (digits(after) - digits(before)) @ 2**pair
            own = scipy.sparse.csr_array(
                (np.full(len(source), rate), (source, target)), rates.shape
            )
            rates, added = rates + own, added + own * np.exp(-S * a)
    return rates, added


@functools.cache
def generator():
    rates, tilted = matrices()
    return tilted - scipy.sparse.diags_array(rates.sum(1) + S * 0.4 * SITES.sum(1))


def functions_of(sites):
    """1, each site, and each pair of neighbours."""
    return np.hstack([np.ones((len(sites), 1)), 1 + sites, 1 + sites * np.roll(sites, 1, 1)])


def lattice():
    return require_known(ldf.Lattice(L, RULES, b={"1": 0.4}))


def sites():
    def move(before, after, rate, a):
        return ldf.Move(
            PAIRS, lambda v: rate * (v == digits(before)).all(), lambda v: digits(after), a
        )

    b = np.arange(L), lambda v: 0.4 * v[0]
    return require_known(ldf.SiteProcess(ldf.Grid(L), [move(*x) for x in RULES], START, b=b))


def jumps():
    before, after = (np.array([digits(x[k]) for x in RULES]) for k in (0, 1))
    rate, a = (np.repeat([x[k] for x in RULES], L) for k in (2, 3))
    model = ldf.JumpProcess(
        lambda key: START,
        lambda x: rate * (x[PAIRS] == before[:, None]).all(-1).ravel(),
        lambda x, k: x.at[jnp.asarray(PAIRS)[k % L]].set(jnp.asarray(after)[k // L]),
        lambda x: a,
        lambda x: 0.4 * x.sum(),
    )
    return require_known(model)


def learned(model, **options):
    """A member of its first ansatz, with random numbers."""
    ansatz = model._ansatzes(AnsatzOptions(**options))[0]
    theta = np.random.default_rng(0).normal(0, 0.05, ansatz.size)
    return ansatz.guide(theta)._replace(psi=-1.0)


def given(model):
    return log_h_at(lambda x, s: s * (x * jnp.roll(x, 1)).sum() / 2, model, np.array(S))[0]


def chosen(make, guide=lambda model: None):
    """The kernel that the model picks."""
    model = make()
    return model._kernel(S, DT, guide(model), 0)


def local_moves():
    return lattice_kernels.LocalMoves(lattice(), S, DT, lattice_kernels.FluxCounter(lattice()))


def site_jumps(kernel, guide=lambda model: None):
    return kernel(sites(), S, DT, guide(sites()), 10.0)


KERNELS = {
    "FusedMoves": lambda: chosen(lattice),
    "PoissonAttempts": lambda: in_exact_time(chosen(lattice)),
    "LocalMoves": local_moves,
    "GuidedMoves": lambda: chosen(lattice, functools.partial(learned, window=2)),
    "PairedMoves": lambda: chosen(lattice, functools.partial(learned, pairs=True)),
    "AllMoves": lambda: chosen(lattice, given),
    "SiteAttempts": lambda: chosen(sites),
    "SiteJumps": lambda: site_jumps(site_kernels.SiteJumps, given),
    "LocalJumps": lambda: site_jumps(site_kernels.LocalJumps, functools.partial(learned, window=2)),
    "Jumps": lambda: Jumps(jumps(), S, DT, given(jumps())),
}


def stepped(kernel, state, n_clones=2**13):
    """The states after one step from this one, and their weights with the guide undone."""

    @jax.jit
    def step(kernel):
        clones = kernel.clones_of(jnp.broadcast_to(state, (n_clones, *np.shape(state))))
        new = kernel.mutate(np.array([1, 2], np.uint32), clones, jnp.int32(n_clones), jnp.int32(1))
        undone = kernel.log_preference(clones) - kernel.log_preference(new.clones)
        return kernel.states(new.clones), new.log_weights + undone, new.fault

    states, log_weights, fault = step(kernel._replace(examines=False))
    assert not np.any(fault)
    return np.asarray(states), np.exp(np.asarray(log_weights, float))


def propagated(matrix, values, clock):
    """By the exponential; or, for a fixed number of attempts, by that power of one attempt."""
    dt, shift, attempts = map(float, clock)
    matrix = dt * (matrix - shift * scipy.sparse.eye_array(matrix.shape[0]))
    if not attempts:
        return scipy.sparse.linalg.expm_multiply(matrix, values)
    for _ in range(int(attempts)):
        values = values + matrix @ values / attempts
    return values


@pytest.mark.parametrize("name", KERNELS)
def test_a_step_of_sites(name):
    kernel = KERNELS[name]()
    assert type(kernel).__name__ == name
    states, weights = stepped(kernel, START)
    exact = propagated(generator(), functions_of(SITES), kernel.clock)[START @ 2 ** np.arange(L)]
    assert_mean(weights[:, None] * functions_of(states), exact, 0.01)


def birth_and_death(size):
    """Its rates up and down, and its tilted generator for ``a = 1`` on births and ``b = n / 5``."""
    up, down = np.append(np.full(size - 1, 2.0), 0), np.minimum(np.arange(size), 8) / 2
    diagonals = [down[1:], -up - down - S * np.arange(size) / 5, up[:-1] * np.exp(-S)]
    return up, down, scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")


@pytest.mark.parametrize(("name", "size"), [("Indexed", 40), ("Indexed", 600), ("FusedJumps", 40)])
def test_a_step_of_births_and_deaths(name, size):
    up, down, matrix = birth_and_death(size)
    if name == "Indexed":
        rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
        model = ldf.FiniteChain(rates, b=np.arange(size) / 5, a=np.triu(rates) > 0)
    else:
        model = ldf.JumpProcess(
            lambda key: 3,
            lambda n: jnp.array([2.0, jnp.minimum(n, 8) / 2]),
            lambda n, k: n + 1 - 2 * k,
            lambda n: jnp.array([1.0, 0]),
            lambda n: n / 5,
        )
    kernel = require_known(model)._kernel(S, DT, None, 0)
    assert type(kernel).__name__ == name
    states, weights = stepped(kernel, np.int32(3))
    values = np.arange(size)[:, None] ** np.arange(3.0)
    assert_mean(
        weights[:, None] * values[states], propagated(matrix, values, kernel.clock)[3], 0.01, 1e-6
    )


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
@pytest.mark.parametrize("is_guided", [False, True])
def test_a_step_of_a_diffusion(scheme, is_guided):
    """Its generator is taken on a fine grid, and its time step is too short to show."""
    model = ldf.Diffusion(lambda key: 0.5, lambda x: x - x**3, 0.8, 1e-3, b=jnp.square)
    model = require_known(model)._with_step(None, scheme)
    guide = log_h_at(lambda x, s: -s * x * x, model, np.array(S))[0] if is_guided else None
    kernel, (x, h) = model._kernel(S, DT, guide, 0), np.linspace(-3, 3, 301, retstep=True)
    up, down = (0.32 / h**2 + sign * (x - x**3) / (2 * h) for sign in (1, -1))
    diagonals = [down[1:], -up - down - S * x**2, up[:-1]]
    matrix = scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")
    states, weights = stepped(kernel, np.float32(0.5), 2**15)
    exact = propagated(matrix, x[:, None] ** np.arange(3), kernel.clock)[175]
    assert_mean(weights[:, None] * states[:, None] ** np.arange(3), exact, 0.01)
