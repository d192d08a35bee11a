"""Geometries, and the errors that a site process gives."""

import types

import jax.numpy as jnp
import numpy as np
import plain
import pytest
import scipy.sparse
import site_oracles

import jaxldf as ldf
from jaxldf import models

GRID = ldf.Grid((3, 3))
FLIP = ldf.Move(np.arange(9), 1.0, lambda v: 1 - v, a=1)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 3), (1, 4), (3, 2, 3)])
def test_a_grid_has_the_edges_of_its_steps(shape, periodic):
    grid, edges = ldf.Grid(shape, periodic), [x[:2] for x in site_oracles.steps(shape, periodic)]
    bonds = sorted(edges + [x[::-1] for x in edges])
    assert sorted(map(tuple, grid.bonds().tolist())) == bonds
    assert (
        sorted((x, y) for x, *row in grid.neighbourhoods().tolist() for y in row if y >= 0) == bonds
    )


def test_a_stencil_wraps_only_periodic_axes():
    table = ldf.Grid((2, 3), (False, True)).stencil([(0, 0), (-1, 0), (0, -1)])
    assert table[[0, 4]].tolist() == [[0, -1, 2], [4, 1, 3]]


def test_a_graph_is_the_same_however_it_is_given():
    matrix = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    graphs = [
        ldf.Graph([(0, 1), (1, 2), (2, 1)], 4),
        ldf.Graph(types.SimpleNamespace(nodes="abcd", edges=[("a", "b"), ("b", "c", 0)])),
        ldf.Graph(types.SimpleNamespace(nodes=[3, 2, 1, 0], edges=[(0, 1), (1, 2)])),
        *map(ldf.Graph.from_adjacency, (matrix, np.triu(matrix), scipy.sparse.coo_matrix(matrix))),
    ]
    assert set(graphs) == {graphs[0]}
    assert graphs[0].shape == (4,)
    assert graphs[0] != ldf.Graph([(0, 1), (1, 3)])


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: ldf.Grid((10**4, 10**4)), "limit is 262,144"),
        (lambda: ldf.Grid((3, 3), [True]), "periodic"),
        (lambda: GRID.stencil([(0, 0, 1)]), "offsets"),
        (lambda: ldf.Graph([(0, 10**9)]), "limit is 262,144"),
        (lambda: ldf.Graph([(1, 1)]), "site 1 to itself"),
        (lambda: ldf.Graph(np.ones((3, 3))), "from_adjacency"),
        (lambda: ldf.Graph.from_adjacency(np.roll(np.eye(3), 1, 0)), "not symmetric"),
        (lambda: ldf.Graph([(0, k) for k in range(1, 9999)]).neighbourhoods(), "moves on bonds"),
        (
            lambda: ldf.SiteProcess(GRID, [FLIP], np.zeros((2, 2))),
            "init must have the geometry's shape",
        ),
        (lambda: ldf.SiteProcess(GRID, [FLIP], np.full(9, 2)), r"init must hold .* 0\.\.1"),
        (
            lambda: ldf.SiteProcess(GRID, [FLIP], lambda key: jnp.full(9, 0.5)),
            r"init\(key\) must hold",
        ),
        (lambda: ldf.SiteProcess(GRID, [FLIP._replace(a=0)], np.zeros(9)), "no observable"),
        (lambda: models.east(ldf.Graph([(0, 1)]), 0.5), "needs axes"),
        (lambda: models.asep(GRID, 3, (1, 2, 3), 0), "each of the 2 axes"),
        (lambda: ldf.exact.scgf(models.fa(ldf.Grid((20, 20)), 0.3), 0.1), "too large to enumerate"),
    ],
)
def test_bad_input(make, text):
    with pytest.raises(ValueError, match=text):
        make()


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"sites": [[0], [9]]}, "site 9 in row 1 is out of range"),
        ({"sites": [[0], [-2]]}, "site -2 in row 1 is out of range"),
        ({"sites": [[-1, -1], [4, 4]]}, "row 1 holds the site 4 twice"),
        ({"result": lambda v: v + 1}, r"within 0..1, but is \[2\] at v = \[1\]"),
        ({"result": lambda v: v / 2}, r"within 0..1, but is \[0.5\]"),
        ({"result": lambda v: jnp.append(v, 0)}, "must return 1 values"),
        ({"rate": lambda v: v[0] - 0.5}, r"not negative, but is -0.5 at v = \[0\]"),
        ({"rate": lambda v: v[0] / v[0]}, "but is NaN"),
        ({"rate": -1}, "negative"),
        ({"scale": -np.ones(9)}, "negative"),
        ({"a": np.ones(4)}, "each of the 9 rows"),
    ],
)
def test_a_bad_move_is_named(changes, text):
    with pytest.raises(ValueError, match=text) as error:
        ldf.SiteProcess(GRID, [FLIP, FLIP._replace(**changes)], np.zeros(9))
    assert "moves[1]" in str(error.value)


def test_outside_reads_zero_and_is_never_written():
    leave = ldf.Move([[0, -1]], lambda v: v[0] * (1 - v[1]), lambda v: v + jnp.array([-1, 5]), a=1)
    model = ldf.SiteProcess(
        ldf.Grid(1), [leave, ldf.Move([0], lambda v: 1 - v[0], lambda v: 1, 1)], [0]
    )
    assert ldf.exact.scgf(model, 0.3) == pytest.approx(np.expm1(-0.3), 1e-5)


@pytest.mark.long
def test_faults_of_counts_are_named_when_a_run_meets_them():
    def model(factor, top):
        grow = ldf.Move([0], lambda v: jnp.sign(top - v[0]) * 5, lambda v: jnp.int32(factor * v))
        return ldf.SiteProcess(ldf.Grid(1), [ldf.Move([0], 1, lambda v: v, 1), grow], [1], None)

    for numbers, text in [
        ((3.0, 1e12), "a count overflowed"),
        ((3.0, 100.0), "negative rate"),
        ((-1.0, 9.0), "negative count"),
    ]:
        with pytest.raises(ldf.SimulationError, match=rf"in moves\[1\], .*{text}"):
            plain.run(model(*numbers), 0.1, 16, 20, 2)
