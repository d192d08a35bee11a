"""Small site processes. Each entry holds a function for the model, and one for psi at ``s``."""

import functools

import jax.numpy as jnp
import numpy as np
import site_oracles as oracle

import jaxldf as ldf
from jaxldf import models

#: A hub, a triangle and a tail.
EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (0, 5), (1, 2), (5, 6), (7, 6)]
CASES = {}


def case(name, make, moves, start, b=lambda x: 0):
    CASES[name] = make, functools.cache(lambda s: oracle.psi(moves, start, s, b))


def on_a_grid(name, shape, periodic):
    grid, edges = ldf.Grid(shape, periodic), list(oracle.steps(shape, periodic))
    full, few, ones = [1] * grid.n_sites, np.arange(grid.n_sites) < 4, [1] * len(shape)
    held = [0] * (not periodic)
    case(f"east-{name}", lambda: models.east(grid, 0.4), oracle.east(edges, 0.4), full)
    case(f"fa-{name}", lambda: models.fa(grid, 0.3), oracle.fa(edges, 0.3, held), full)
    case(f"ssep-{name}", lambda: models.ssep(grid, 4), oracle.asep(edges, ones, ones, 0), 1 * few)
    case(
        f"contact-{name}",
        lambda: models.contact(grid, 0.6, 0.1),
        oracle.contact(edges, 0.6, 0.1),
        full,
    )
    case(
        f"ising-{name}",
        lambda: models.ising(grid, 0.3, 0.2),
        oracle.ising(edges, 0.3, 0.2, 1),
        full,
    )


on_a_grid("open", (3, 3), False)
on_a_grid("periodic", (3, 3), True)
on_a_grid("cube", (2, 2, 2), False)
TORUS, GRAPH = list(oracle.steps((3, 3), True)), ldf.Graph(EDGES)
case(
    "asep",
    lambda: models.asep(ldf.Grid((3, 3)), 3, (1, 0.5), (0.2, 0.1)),
    oracle.asep(TORUS, (1, 0.5), (0.2, 0.1), True),
    [1, 1, 1] + [0] * 6,
)
case("fa-graph", lambda: models.fa(GRAPH, 0.3), oracle.fa(EDGES, 0.3), [1] * 8)
case(
    "contact-graph",
    lambda: models.contact(GRAPH, 0.6, 0.1),
    oracle.contact(EDGES, 0.6, 0.1),
    [1] * 8,
)
case(
    "energy-graph",
    lambda: models.ising(GRAPH, 0.3, 0.2, "energy"),
    oracle.ising(EDGES, 0.3, 0.2, 0),
    [1] * 8,
    oracle.energy(EDGES, 0.2),
)
case(
    "magnetisation",
    lambda: models.ising(ldf.Grid((3, 3)), 0.2, 0.1, "magnetisation"),
    oracle.ising(TORUS, 0.2, 0.1, 0),
    [1] * 9,
    lambda x: 2 * sum(x) - 9,
)
STAR = [(0, k) for k in range(1, 11)]
case("fa-star", lambda: models.fa(ldf.Graph(STAR), 0.3), oracle.fa(STAR, 0.3), [1] * 11)


def three_values(mutation=0.2):
    """Rock, paper, scissors."""
    grid, sites = ldf.Grid((2, 3), periodic=False), np.arange(6)
    beats = ldf.Move(
        grid.bonds(), lambda v: (v[0] - v[1]) % 3 == 1, lambda v: [v[0], v[0]], lambda v: v[0]
    )
    turns = ldf.Move(sites, mutation, lambda v: (v + 1) % 3)
    return ldf.SiteProcess(grid, [beats, turns], sites % 3, 3, b=(sites, lambda v: v[0] == 2))


def three_values_moves(x, mutation=0.2):
    for i, j, _ in oracle.steps((2, 3), False):
        for winner, loser in ((i, j), (j, i)):
            yield {loser: x[winner]}, (x[winner] - x[loser]) % 3 == 1, x[winner]
    for i in range(6):
        yield {i: (x[i] + 1) % 3}, mutation, 0


case("three-values", three_values, three_values_moves, [0] * 6, lambda x: x.count(2))
SCALE, ADDED = np.random.default_rng(0).uniform(0.3, 2, (2, 36))


def disorder(scale=SCALE):
    bonds = [(i, j) for i, j, _ in TORUS] + [(j, i) for i, j, _ in TORUS]
    hop = ldf.Move(bonds, lambda v: v[0] * (1 - v[1]), lambda v: v[::-1], ADDED, scale)
    return ldf.SiteProcess(ldf.Grid((3, 3)), [hop], np.eye(3))


def disorder_moves(x, scale=SCALE):
    for k, (i, j, _) in enumerate(TORUS):
        yield {i: 0, j: 1}, scale[k] * x[i] * (1 - x[j]), ADDED[k]
        yield {i: 1, j: 0}, scale[k + 18] * x[j] * (1 - x[i]), ADDED[k + 18]


case("disorder", disorder, disorder_moves, [1, 1, 1] + [0] * 6)


def counts():
    """Particles that cannot leave, and that hop faster from a crowd."""
    grid = ldf.Grid((2, 2), periodic=False)
    hop = ldf.Move(grid.bonds(), lambda v: v[0] ** 1.5 / 4, lambda v: v + jnp.array([-1, 1]), a=1)
    return ldf.SiteProcess(grid, [hop], [[7, 0], [0, 0]], None, b=([0], lambda v: v[0]))


def counts_moves(x):
    for i, j, _ in oracle.steps((2, 2), False):
        for k, m in ((i, j), (j, i)):
            yield {k: x[k] - 1, m: x[m] + 1}, x[k] ** 1.5 / 4, 1


case("counts", counts, counts_moves, [7, 0, 0, 0], lambda x: x[0])


def zero_range(side, u=lambda n: n):
    grid = ldf.Grid((side, side), periodic=False)
    ends = np.arange(side**2).reshape(side, side)[:, [0, -1]].reshape(-1, 1)
    moves = [
        ldf.Move(grid.bonds(), lambda v: u(v[0]), lambda v: v + jnp.array([-1, 1]), a=1),
        ldf.Move(ends, lambda v: u(v[0]), lambda v: v - 1, a=1),
        ldf.Move(ends, 1.0, lambda v: v + 1, a=1, scale=np.tile([0.5, 0.2], side)),
    ]
    return ldf.SiteProcess(grid, moves, np.zeros(grid.shape), n_values=None)
