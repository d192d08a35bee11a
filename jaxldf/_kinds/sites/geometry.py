"""Where the sites are: `Grid` and `Graph`. Both give tables of sites, with -1 for outside."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxldf import _arguments
from jaxldf._tree import digest

MAX_SITES, MAX_ENTRIES = 2**18, 2**24


class Geometry:
    """Sites and edges. It compares by content, so that a model built again compiles nothing."""

    shape: tuple[int, ...]
    #: ``(E, 2)``.
    _edges: np.ndarray

    @property
    def n_sites(self) -> int:
        return math.prod(self.shape)

    def bonds(self) -> np.ndarray:
        """``(2 E, 2)``: every edge, and then every edge reversed."""
        return np.concatenate([self._edges, self._edges[:, ::-1]])

    def neighbourhoods(self) -> np.ndarray:
        """``(n_sites, 1 + largest degree)``: a site, then its neighbours."""
        site, other = self.bonds()[np.argsort(self.bonds()[:, 0], kind="stable")].T
        column = np.arange(len(site)) - np.searchsorted(site, site)
        require_few_entries("the neighbourhoods", self.n_sites * (2 + column.max(initial=0)))
        table = np.full((self.n_sites, 2 + column.max(initial=-1)), -1)
        table[:, 0], table[site, 1 + column] = np.arange(self.n_sites), other
        return table

    def _adjacency(self) -> Any:
        ends, size = self.bonds().T, (self.n_sites, self.n_sites)
        return scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), size)

    def _distances(self, site: int | None = None) -> np.ndarray:
        """In edges, from one site or from each; infinite where no path leads."""
        return csgraph.dijkstra(self._adjacency(), indices=site, unweighted=True)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> str:
        return repr(self)


class Grid(Geometry):
    """A box of sites, numbered in C order. An edge joins two sites that are one step apart.

    Args:
        shape: the length of each axis; up to 262,144 sites in all.
        periodic: whether the ends are joined, for all axes or for each. The two sites along an axis
            of length 2 share one edge either way.

    Example:
        >>> import jaxldf as ldf
        >>> ldf.Grid((2, 2), periodic=False).stencil([(0, 0), (-1, 0)]).tolist()
        [[0, -1], [1, -1], [2, 0], [3, 1]]
    """

    def __init__(self, shape: Any, periodic: bool | Sequence[bool] = True) -> None:
        lengths = list(shape) if np.iterable(shape) and not isinstance(shape, str) else [shape]
        if not lengths:
            raise ValueError("shape is empty: give a length for each axis, such as (8, 8)")
        self.shape = tuple(_arguments.whole("a length in shape", x, 1, MAX_SITES) for x in lengths)
        _require_few_sites(self.n_sites)
        flags = np.asarray(periodic)
        if flags.shape not in ((), (len(lengths),)) or not np.isin(flags, (0, 1)).all():
            raise ValueError(
                f"periodic must be True or False, or {len(lengths)} of those; got {periodic!r:.80}"
            )
        self.periodic = tuple(map(bool, np.broadcast_to(flags, len(lengths))))
        self._edges = np.concatenate([self._along(axis) for axis in range(len(lengths))])

    def stencil(self, offsets: Any) -> np.ndarray:
        """``(n_sites, len(offsets))``: for each site, the sites at these offsets from it."""
        steps, n_axes = _arguments.numbers("offsets", offsets), len(self.shape)
        steps = steps[:, None] if steps.ndim == n_axes == 1 else steps
        if steps.shape[1:] != (n_axes,) or not len(steps) or (steps % 1).any():
            raise ValueError(
                f"offsets must be a list of tuples of {n_axes} whole numbers; got {offsets!r:.80}"
            )
        require_few_entries("the stencil", self.n_sites * len(steps))
        places = self._places()[:, None] + steps.astype(int)
        is_inside = ((places >= 0) & (places < self.shape) | self.periodic).all(-1)
        numbers = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self.shape, mode="wrap")
        return np.where(is_inside, numbers, -1)

    def neighbourhoods(self) -> np.ndarray:
        """``(n_sites, 1 + largest degree)``: a site, then its neighbours.

        Where all axes have three sites or more, they are at -1 and +1 along each axis in turn.
        """
        if min(self.shape) < 3:
            return super().neighbourhoods()
        units = np.eye(len(self.shape), dtype=int)
        return self.stencil([0 * units[0], *(sign * x for x in units for sign in (-1, 1))])

    def _places(self) -> np.ndarray:
        """``(n_sites, axes)``: the coordinates of each site."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def _along(self, axis: int) -> np.ndarray:
        """The edges from each site to the next along this axis."""
        rows = self.stencil(np.outer([0, 1], np.arange(len(self.shape)) == axis))
        return rows[rows[:, 1] >= 0 if self.shape[axis] > 2 else rows[:, 1] > rows[:, 0]]

    def __repr__(self) -> str:
        periodic = self.periodic[0] if len(set(self.periodic)) == 1 else self.periodic
        return f"Grid({self.shape}, periodic={periodic})"


class Graph(Geometry):
    """Sites joined by undirected edges. One that is listed twice, either way round, counts once.

    Args:
        edges: ``(E, 2)`` site numbers from 0; or anything with ``.nodes`` and ``.edges``, as
            networkx has. Nodes other than 0, 1, 2, ... are numbered in the order of ``.nodes``.
        n_sites: if the last sites have no edge; up to 262,144.

    Example:
        >>> import jaxldf as ldf
        >>> ldf.Graph([(0, 1), (1, 2)]).neighbourhoods().tolist()
        [[0, 1, -1], [1, 2, 0], [2, 1, -1]]
    """

    def __init__(self, edges: Any, n_sites: int | None = None) -> None:
        if hasattr(edges, "nodes") and hasattr(edges, "edges"):
            edges, count = _numbered_edges(edges)
            n_sites = count if n_sites is None else n_sites
        edges = list(edges) if np.iterable(edges) and not hasattr(edges, "shape") else edges
        ends = _arguments.numbers("edges", _arguments.setting("edges", edges))
        ends = ends if ends.size else np.zeros((0, 2))
        if ends.shape[1:] != (2,) or (ends % 1).any() or (ends < 0).any():
            raise ValueError(
                "edges must be pairs of site numbers from 0, of shape (E, 2); for a matrix, use "
                f"Graph.from_adjacency. Got {edges!r:.80}"
            )
        least = int(ends.max(initial=-1)) + 1
        _require_few_sites(least)
        if n_sites is None and not least:
            raise ValueError("edges is empty: give some, or n_sites")
        count = least if n_sites is None else n_sites
        self.shape = (_arguments.whole("n_sites", count, max(least, 1), MAX_SITES),)
        if len(loops := ends[ends[:, 0] == ends[:, 1]]):
            raise ValueError(f"an edge joins site {loops[0, 0]:g} to itself: remove it")
        require_few_entries("the bonds", 2 * ends.size)
        first = np.unique(np.sort(ends, 1) @ [MAX_SITES, 1], return_index=True)[1]
        self._edges = ends[np.sort(first)].astype(int)
        self._digest = digest(self._edges)[:16]

    @classmethod
    def from_adjacency(cls, matrix: Any) -> Self:
        """From a symmetric or triangular matrix, dense or sparse, that is nonzero at the edges."""
        dense = matrix if scipy.sparse.issparse(matrix) else _arguments.numbers("matrix", matrix)
        if len(dense.shape) != 2 or dense.shape[0] != dense.shape[1]:
            raise ValueError(f"an adjacency matrix must be square; got the shape {dense.shape}")
        _require_few_sites(dense.shape[0])
        entries = scipy.sparse.csr_array(dense, dtype=float)
        weights = np.unique(_arguments.numbers("matrix", entries.data))
        links = (entries != 0).astype(np.int8)
        ends = np.transpose(links.nonzero())
        if (links != links.T).nnz and len(np.unique(np.sign(np.diff(ends)))) > 1:
            raise ValueError(f"the adjacency matrix is not symmetric. {_UNDIRECTED}")
        if np.count_nonzero(weights) > 1:
            warnings.warn(
                "a Graph has no weights, so those of this matrix are left out: give them as the "
                "scale of a Move",
                stacklevel=2,
            )
        return cls(ends, dense.shape[0])

    def _key(self) -> str:
        return f"{self!r} {self._digest}"

    def __repr__(self) -> str:
        return f"Graph({self.n_sites} sites, {len(self._edges)} edges)"


_UNDIRECTED = "A Graph is undirected: give directed edges as the sites of a Move"


def require_few_entries(name: str, count: float) -> None:
    if count > MAX_ENTRIES:
        raise ValueError(
            f"{name} would hold {count:,} site numbers; the limit is {MAX_ENTRIES:,}. Use a "
            "smaller system, or moves on bonds"
        )


def _require_few_sites(count: int) -> None:
    if count > MAX_SITES:
        raise ValueError(f"the geometry has {count:,} sites; the limit is {MAX_SITES:,}")


def _numbered_edges(graph: Any) -> tuple[list[tuple[int, int]], int]:
    """The edges of a networkx-like graph as pairs of site numbers, and the number of sites."""
    if getattr(graph, "is_directed", bool)():
        raise ValueError(f"this graph is directed. {_UNDIRECTED}")
    nodes = list(graph.nodes)
    numbers = {x: k for k, x in enumerate(nodes)}
    if set(nodes) == set(range(len(nodes))):
        numbers = {x: int(x) for x in nodes}
    try:
        return [(numbers[edge[0]], numbers[edge[1]]) for edge in graph.edges], len(nodes)
    except KeyError as error:
        raise ValueError(f"an edge ends at {error}, which is not among the nodes") from None
