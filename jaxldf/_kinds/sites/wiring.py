"""The dependency graph, made once on the host: which blocks and rates each move changes."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxldf._kinds.sites.blocks import Blocks
from jaxldf._kinds.sites.terms import Sites, Term
from jaxldf._tree import Frozen, int32

#: Each node of the tree of rates sums this many below it.
RADIX = 8
#: The pairs of a move and a place that depends on it. It bounds the memory.
_MOST_LINKS = 2**25


class Touched(NamedTuple):
    """For each place of a move: the blocks that hold a site which it writes."""

    #: ``(places, J)``, padded with block 0.
    blocks: np.ndarray
    #: ``(places, J, written)``: what a step up of each written site adds to each block's code.
    weights: np.ndarray


class Pages(NamedTuple):
    """What to refresh after a move. A long list, as of a hub, goes on over further pages.

    The move at place ``k`` begins with page ``k``. A row repeats entries to fill up.
    """

    #: For each term, ``(pages, count)`` of its places.
    places: tuple[np.ndarray, ...]
    #: For each level of the tree above the places, ``(pages, count)`` of its nodes.
    nodes: tuple[np.ndarray, ...]
    #: The next page, or -1.
    following: np.ndarray


def touched_blocks(term: Term, guide: Blocks, n_sites: int) -> Touched:
    return _touched_blocks(term.sites, term.written, guide.blocks, guide.levels, n_sites)


def pages(model: Sites, guide: Blocks | None) -> Pages | None:
    """What to refresh after each move, or None if the lists would be too long."""
    tables = tuple((term.sites, term.written) for term in model._terms)
    return _pages(tables, None if guide is None else guide.blocks, model.geometry.n_sites)


def level_sizes(n_places: int) -> list[int]:
    """The nodes on each level of the tree, from the places up, padded to multiples of `RADIX`."""
    sizes = [-(-n_places // RADIX) * RADIX]
    while sizes[-1] > RADIX:
        sizes.append(-(-sizes[-1] // RADIX**2) * RADIX)
    return sizes


def incidence(table: np.ndarray, n_sites: int) -> Any:
    """A sparse ``(rows, n_sites)`` matrix of the sites in each row, without the outside."""
    rows, columns = np.nonzero(table < n_sites)
    ends = rows, table[rows, columns]
    return scipy.sparse.csr_array((np.ones(len(rows), int), ends), (len(table), n_sites))


def columns_of_rows(matrix: Any, filler: int) -> np.ndarray:
    """A table of the columns that each row of a sparse matrix has, padded with ``filler``."""
    counts = np.diff(matrix.indptr)
    table = np.full((len(counts), max(counts.max(), 1)), filler, np.int32)
    table[np.arange(table.shape[1]) < counts[:, None]] = matrix.sorted_indices().indices
    return table


@functools.lru_cache(maxsize=64)
def _touched_blocks(
    sites: Frozen, written: tuple[int, ...], blocks: Frozen, levels: int, n_sites: int
) -> Touched:
    own, table = sites.array[:, written], blocks.array
    found = columns_of_rows(incidence(own, n_sites) @ incidence(table, n_sites).T, -1)
    site = own[:, None, :, None]  # (places, blocks, written sites, sites of a block)
    is_here = (table[found][:, :, None] == site) & (site < n_sites)
    weights = is_here @ levels ** np.arange(table.shape[1]) * (found >= 0)[..., None]
    return Touched(np.maximum(found, 0), int32(weights))


@functools.lru_cache(maxsize=16)
def _pages(
    tables: tuple[tuple[Frozen, tuple[int, ...]], ...], blocks: Frozen | None, n_sites: int
) -> Pages | None:
    writes = [incidence(sites.array[:, list(written)], n_sites) for sites, written in tables]
    reads = [incidence(sites.array, n_sites) for sites, _ in tables]
    if blocks is not None:
        members = incidence(blocks.array, n_sites)
        reads = [x + y @ members.T @ members for x, y in zip(reads, writes, strict=True)]
    writers = scipy.sparse.vstack(writes, "csr")
    if (writers @ sum((x > 0).sum(0) for x in reads)).sum() > _MOST_LINKS:
        return None
    lists = [(writers @ x.T).sorted_indices() for x in reads]
    counts = np.array([np.diff(x.indptr) for x in lists])
    widths = _page_widths(counts)
    n_pages = np.maximum(-(-counts // np.maximum(widths, 1)[:, None]), 1).max(0)
    # First come all first pages, then each place's further ones. `number` counts within a list.
    owner = np.r_[np.arange(len(n_pages)), np.repeat(np.arange(len(n_pages)), n_pages - 1)]
    second = len(n_pages) + np.cumsum(n_pages - 1) - (n_pages - 1)
    page = np.arange(len(owner))
    number = np.where(page == owner, 0, page - second[owner] + 1)
    following = np.where(number + 1 < n_pages[owner], second[owner] + number, -1)

    places = []
    for own, count, width in zip(lists, counts[:, owner, None], widths, strict=True):
        position = np.minimum(number[:, None] * width + np.arange(width), count - 1)
        places.append(int32(own.indices[own.indptr[owner, None] + position if width else position]))
    firsts = np.cumsum([0, *(len(sites.array) for sites, _ in tables)])
    below, nodes = np.hstack([x + first for x, first in zip(places, firsts, strict=False)]), []
    for _ in level_sizes(firsts[-1])[1:]:
        nodes.append(below := _distinct(below // RADIX))
    return Pages(tuple(places), tuple(nodes), int32(following))


def _page_widths(counts: np.ndarray) -> np.ndarray:
    """How many places of each term a page holds, for the least mean cost of a move.

    A turn costs its widths and an overhead, and a list that is longer takes several turns.
    """
    overhead = 12

    def widths(most: int) -> np.ndarray:
        return np.minimum(counts.max(1), most)

    def cost(most: int) -> float:
        turns = np.maximum(-(-counts // most), 1).max(0)
        return (overhead + widths(most).sum()) * turns.mean()

    return widths(min([counts.max() + 1, *2 ** np.arange(3, 9)], key=cost))


def _distinct(table: np.ndarray) -> np.ndarray:
    """Each row's distinct entries, with the largest repeated to fill up."""
    table = np.sort(table, 1)
    is_repeat = np.diff(table, prepend=-1) == 0
    table = np.sort(np.where(is_repeat, table[:, -1:], table), 1)
    return int32(table[:, : (~is_repeat).sum(1).max(initial=1)])
