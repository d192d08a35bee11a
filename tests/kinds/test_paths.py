"""Where paths begin, and whether their time is the process's own."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from agreement import assert_mean, in_ci

import jaxldf as ldf
from jaxldf import models

L = 10


def flipping_chain():
    x = np.arange(2**L)
    ends = np.tile(x, L), np.concatenate([x ^ 1 << k for k in range(L)])
    return ldf.FiniteChain(scipy.sparse.csr_array((np.ones(len(ends[0])), ends)), a=1)


#: Independent spins that flip at rate 1, as each kind with jumps.
SPINS = {
    "lattice": lambda: ldf.Lattice(L, [("0", "1", 1.0, 1), ("1", "0", 1.0, 1)]),
    "sites": lambda: ldf.SiteProcess(
        ldf.Grid(L), [ldf.Move(np.arange(L)[:, None], 1.0, lambda v: 1 - v, a=1)], np.zeros(L)
    ),
    "jumps": lambda: ldf.JumpProcess(
        lambda key: jnp.zeros(L, int),
        lambda n: jnp.ones(L),
        lambda n, k: n.at[k].set(1 - n[k]),
        a=lambda n: jnp.ones(L),
    ),
    "chain": flipping_chain,
}


@pytest.mark.long
@pytest.mark.parametrize("kind", in_ci(SPINS, "lattice", "sites", "chain"))
def test_paths_are_in_exact_time(kind):
    """Under the bias s = -1, each spin flips at the rate e."""
    paths = ldf.trajectories(SPINS[kind](), -1.0, 16, 200, 16, n_frames=1000, dt=0.2, guide=None)
    ups = paths.states[..., None] >> np.arange(L) & 1 if kind == "chain" else paths.states
    spins = 2.0 * ups - 1
    assert_mean((spins[:, 1:] * spins[:, :-1]).mean((1, 2)), np.exp(-2 * np.e * 0.2), rtol=0.01)


@pytest.mark.parametrize(
    ("build", "density"),
    [
        (lambda: models.east(4, 0.2), 0.2),
        (lambda: models.fa(4, 0.7), 0.7),
        (lambda: models.contact(4, 1.0, 0.1), 0.5),
        (lambda: models.fa(ldf.Grid((2, 2)), 0.2), 0.2),
        (lambda: models.east(ldf.Grid((2, 2)), 0.2), 0.2),
    ],
)
def test_sites_begin_independent_given_that_one_is_up(build, density):
    kernel, count = build()._kernel(0.0, 1.0, None, 0), 40_000
    clones = kernel.start(np.array([1, 2], np.uint32), count, count)
    states = np.reshape(kernel.states(clones), (count, 4))
    found = np.bincount(states @ 2 ** np.arange(4), minlength=16)
    ups = np.sum([*itertools.product((0, 1), repeat=4)], axis=1)[1:]
    law = density**ups * (1 - density) ** (4 - ups)
    assert found[0] == 0
    assert scipy.stats.chisquare(found[1:], count * law / law.sum()).pvalue > 1e-4
