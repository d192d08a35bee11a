"""The catalogue's lattice models on a `Grid` or a `Graph`.

A `Move` has a table with a row of sites for each place where it can happen. Its functions get
``v``, the values on one row: the two ends of an edge, or a site and then its neighbours.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf import _arguments
from jaxldf._jax import precise, random
from jaxldf._kinds.sites.geometry import Geometry, Grid
from jaxldf._kinds.sites.model import SiteProcess
from jaxldf._kinds.sites.terms import Marked, Move
from jaxldf._tree import namespace

#: With more neighbours than this, a rate that adds up over them is cheaper as moves on bonds.
_MOST_NEIGHBOURS = 8


def exclusion(geometry: Geometry, n_particles: int, hops: list[Move]) -> SiteProcess:
    """An exclusion process with these ``hops``, whose particles start at uniformly random sites."""
    n_sites = geometry.n_sites
    count = _arguments.whole("n_particles", n_particles, 0, n_sites)

    def place(left: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each site in turn takes its share of the particles left. A shuffle would need a sort."""
        is_taken = random.below(*own) < left
        return left - is_taken, is_taken

    def init(key: Array) -> Array:
        words = jax.random.bits(key, (n_sites,), jnp.uint32)
        return lax.scan(place, jnp.int32(count), (words, n_sites - jnp.arange(n_sites)))[1]

    return SiteProcess(geometry, hops, init)


def ssep_hops(geometry: Geometry, is_current: bool) -> list[Move]:
    if is_current:
        return asep_hops(geometry, 1.0, 1.0, 1)
    return [Move(_edges(geometry), lambda v: v[0] != v[1], _swapped, a=1)]


def asep_hops(geometry: Geometry, p: Any, q: Any, current: int | None) -> list[Move]:
    """One move for each axis: a particle hops forward at ``p`` and back at ``q``.

    A hop adds 1 to ``A`` if ``current`` is None, and nothing if it is 0. If it is 1, ``A`` is the
    current along the first axis.
    """

    def hop(axis: int, edges: np.ndarray, p: Any, q: Any) -> Move:
        a = 1 if current is None else (lambda v: v[0] - v[1]) if current and not axis else 0
        return Move(edges, lambda v: p * (v[0] > v[1]) + q * (v[0] < v[1]), _swapped, a)

    return [hop(*x) for x in _by_axis(geometry, p, q)]


def open_asep(grid: Geometry, p: Any, q: Any, ends: list[Any]) -> SiteProcess:
    alpha, beta, gamma, delta = ends
    first, last = _end_layers(grid)
    moves = [
        *asep_hops(grid, p, q, 0),
        Move(first, lambda v: jnp.where(v[0], gamma, alpha), _flipped, a=lambda v: 1 - 2 * v[0]),
        Move(last, lambda v: jnp.where(v[0], beta, delta), _flipped),
    ]
    return exclusion(grid, grid.n_sites // 2, moves)


def zero_range(grid: Geometry, p: Any, q: Any, ends: list[Any], w: Any) -> SiteProcess:
    (alpha, beta, gamma, delta), (first, last) = ends, _end_layers(grid)

    def out(sites: np.ndarray, rate: Any, a: int = 0) -> Move:
        change = np.array([-1, 1])[: sites.shape[1]]
        return Move(
            sites, lambda v: jnp.where(v[0] > 0, rate * w(v[0]), 0), lambda v: v + change, a
        )

    moves = [Move(first, alpha, lambda v: v + 1, 1), Move(last, delta, lambda v: v + 1)]
    moves += [out(first, gamma, -1), out(last, beta)]
    for _, edges, forward, back in _by_axis(grid, p, q):
        moves += [out(edges, forward), out(edges[:, ::-1], back)]
    return SiteProcess(grid, moves, np.zeros(grid.shape), n_values=None)


def east(grid: Geometry, c: Any) -> SiteProcess:
    grid = _require_grid(grid, "east")
    units = np.eye(len(grid.shape), dtype=int)[np.array(grid.shape) > 1]
    return _facilitated(grid, grid.stencil([[0] * len(grid.shape), *-units]), c)


def fa(geometry: Geometry, c: Any) -> SiteProcess:
    return _facilitated(geometry, _near(geometry), c)


def contact(geometry: Geometry, lam: Any, h: Any) -> SiteProcess:
    rows, init = _near(geometry), _independent(geometry, 0.5, holds_first=False)
    if rows.shape[1] > 2:
        flips = [_flip(rows, lambda v: jnp.where(v[0], 1, lam * v[1:].sum() + h))]
    else:
        sites = np.arange(geometry.n_sites)[:, None]
        flips = [
            _flip(sites, lambda v: jnp.where(v[0], 1, h)),
            _flip(rows, lambda v: lam * (v[0] < v[1])),
        ]
    return SiteProcess(geometry, flips, init)


def ising(geometry: Geometry, beta: Any, field: Any, observable: str) -> SiteProcess:
    def rate(v: Array, degree: Array) -> Array:
        return jax.nn.sigmoid(-2 * beta * (2 * v[0] - 1) * (2 * v[1:].sum() - degree + field))

    table, flips = geometry.neighbourhoods(), []
    degrees = (table[:, 1:] >= 0).sum(1)
    # Sites of like degree share a move, so that a hub's long row is read for the hub alone.
    sizes = np.ceil(np.log2(np.maximum(degrees, _MOST_NEIGHBOURS)) / 2 - 0.5)
    for own in (sizes == size for size in np.unique(sizes)):
        rows, marks = table[own][:, (table[own] >= 0).any(0)], degrees[own]
        marked = Marked(rate, marks if np.ptp(marks) else marks[0])
        flips.append(_flip(rows, marked)._replace(a=int(observable == "activity")))
    sites = np.column_stack([np.arange(geometry.n_sites), np.full(geometry.n_sites, -1)])

    def energy(v: Array, is_edge: Array) -> Array:
        return (1 - 2 * v[0]) * jnp.where(is_edge, 2 * v[1] - 1, field)

    rows = np.vstack([geometry._edges, sites])
    b: dict[str, Any] = {
        "magnetisation": (sites[:, :1], lambda v: 2 * v[0] - 1),
        "energy": (rows, Marked(energy, rows[:, 1] >= 0)),
    }
    return SiteProcess(
        geometry,
        flips,
        lambda key: jax.random.bernoulli(key, 0.5, geometry.shape),
        b=b.get(observable),
    )


def _facilitated(geometry: Geometry, rows: np.ndarray, c: Any) -> SiteProcess:
    """A kinetically constrained model: a row's first site flips if others in the row are up.

    On a grid with no periodic axis, site 0 is held up.
    """
    holds_first = isinstance(geometry, Grid) and not any(geometry.periodic)
    rows = rows[rows[:, 0] > 0] if holds_first and geometry.n_sites > 1 else rows
    flip = _flip(rows, lambda v: jnp.where(v[0], 1 - c, c) * v[1:].sum())
    return SiteProcess(geometry, [flip], _independent(geometry, c, holds_first))


def _independent(geometry: Geometry, density: Any, holds_first: bool) -> Callable[[Array], Array]:
    """An ``init`` that draws independent sites, given that at least one is up.

    The first site that is up then follows a truncated geometric law. With ``holds_first`` it is
    site 0.
    """
    n_sites = geometry.n_sites
    log_down = precise.log1p(-namespace(density).clip(density, 1e-12, 1 - 1e-7))
    some_up = -precise.expm1(n_sites * log_down)

    def init(key: Array) -> Array:
        draws, sites = jax.random.uniform(key, (n_sites + 1,)), jnp.arange(n_sites)
        first = jnp.floor(jnp.log1p(-draws[-1] * some_up) / log_down).clip(0, n_sites - 1)
        first *= not holds_first  # an `if` would change the operations, and so stored hashes
        return (sites == first) | ((sites > first) & (draws[:-1] < density))

    return init


def _near(geometry: Geometry) -> np.ndarray:
    """Rows of a site and all its neighbours; or of a site and one, if some site has too many."""
    is_sparse = geometry._adjacency().sum(1).max() <= _MOST_NEIGHBOURS
    return geometry.neighbourhoods() if is_sparse else geometry.bonds()


def _flip(rows: np.ndarray, rate: Any) -> Move:
    return Move(rows, rate, _flipped, a=1)


def _flipped(v: Array) -> Array:
    return v ^ (np.arange(len(v)) == 0)


def _swapped(v: Array) -> Array:
    return v[::-1]


def _edges(geometry: Geometry) -> np.ndarray:
    if not len(geometry._edges):
        raise ValueError(f"{geometry!r} has no edge to hop along")
    return geometry._edges


def _by_axis(geometry: Geometry, p: Any, q: Any) -> list[tuple[Any, ...]]:
    """``(axis, edges, p, q)`` for each axis that is longer than one site."""
    grid = _require_grid(geometry, "a current or a drive")
    rates = [_arguments.nonnegative(f"the rate {name}", x) for name, x in (("p", p), ("q", q))]
    if any(x.shape not in ((), (len(grid.shape),)) for x in rates):
        raise ValueError(f"p and q must be numbers, or one for each of the {len(grid.shape)} axes")
    return [
        (axis, grid._along(axis), *(x[axis] if x.ndim else x for x in rates))
        for axis, length in enumerate(grid.shape)
        if length > 1
    ]


def _end_layers(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The sites at each end of the first axis, one to a row."""
    grid = _require_grid(geometry, "a pair of reservoirs")
    if grid.periodic[0]:
        raise ValueError(
            "the reservoirs are at the ends of the first axis, so it cannot be periodic"
        )
    numbers = np.arange(grid.n_sites).reshape(grid.shape[0], -1, 1)
    return numbers[0], numbers[-1]


def _require_grid(geometry: Geometry, what: str) -> Grid:
    if not isinstance(geometry, Grid):
        raise ValueError(
            f"{what} needs axes, so a Grid; on a Graph, write a Move with the edges' directions"
        )
    return geometry
