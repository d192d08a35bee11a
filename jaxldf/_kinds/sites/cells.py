"""The tables of `SiteAttempts`, made once on the host.

A cell is a set of sites with all the moves that act on just those. Its window is its sites and then
all others that the changed rates depend on. Cells that are wired alike are of one sort, and share
a table over the codes of their windows.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxldf._kinds.sites.packing import Packing
from jaxldf._kinds.sites.terms import Sites, can_be_tabulated, evaluate, patterns, widen
from jaxldf._kinds.sites.wiring import columns_of_rows
from jaxldf._tree import ByContent, int32

#: An attempt reads all outcomes of a cell, from a table that should stay in a cache.
_MOST_OUTCOMES, _MOST_CODES = 4, 2**14
#: These bound the memory for building the windows, and the tables.
_MOST_LISTED, _MOST_ENTRIES = 2**23, 2**22


class Cells(NamedTuple):
    """An *entry* is one sort of place with one pattern of values on its sites."""

    #: ``(cells, W)`` sites, of which the first ``n_own`` are the cell's; and each cell's sort.
    windows: np.ndarray
    n_own: int
    sorts: np.ndarray
    #: For each sort of place and each of its patterns, end to end; a last entry is zero.
    rate: np.ndarray
    a: np.ndarray
    b: np.ndarray
    #: Of each sort of place: where its entries begin, and how many places there are.
    begins: np.ndarray
    counts: np.ndarray
    #: ``(sorts * codes, outcomes)``: each move's entry, and the bits of the cell that it flips.
    entries: np.ndarray
    flips: np.ndarray
    #: With a further axis over the places that it changes: their entries before and after.
    before: np.ndarray
    after: np.ndarray


def cells_of(model: Sites) -> Cells | None:
    """The tables of a model whose numbers are known, or None if they would be too large."""
    return _cells(ByContent(model._replace(init=None)))


@functools.lru_cache(maxsize=8)
def _cells(content: ByContent) -> Cells | None:
    model: Sites = content.tree
    n_sites, base, bits = model.geometry.n_sites, model._limit, Packing.of(model).bits
    if not all(can_be_tabulated(term, model.n_values) for term in model._terms):
        return None

    # The cells: moves with the same set of sites are the members of one.
    width = max(term.width for term in model._terms)
    sites = np.vstack([widen(x.sites.array, width, n_sites) for x in model._terms])
    n_moves, n_own = sum(x.size for x in model.moves), max(x.width for x in model.moves)
    cell = np.unique(np.sort(sites[:n_moves], 1), axis=0, return_inverse=True)[1].ravel()
    members = columns_of_rows(scipy.sparse.csr_array((cell >= 0, (cell, np.arange(n_moves)))), -1)
    is_written = np.vstack(
        [np.tile(np.isin(np.arange(width), x.written), (x.size, 1)) for x in model._terms]
    )
    sites = np.vstack([sites, np.full(width, n_sites)])  # place -1 is nowhere
    own = sites[members[:, 0], :n_own]
    written = np.where(is_written[members], sites[members], n_sites).reshape(len(own), -1)
    changed = np.where((own[..., None] == written[:, None]).any(-1), own, n_sites)
    readers = _readers(model, sites[:-1])
    listed = len(own) * n_own * readers.shape[1] * width
    if members.shape[1] > _MOST_OUTCOMES or n_own * bits > 32 or listed > _MOST_LISTED:
        return None

    # The windows: the sites of all places that read a site which the cell changes.
    places = _compact(readers[changed].reshape(len(own), -1), -1)[0]
    others = sites[np.hstack([members, places])].reshape(len(own), -1)
    # The cell's own sites keep their columns, even where those are outside.
    labelled = np.where(own < n_sites, own, n_sites + 1 + np.arange(n_own))
    windows, columns = _compact(np.hstack([labelled, others]), n_sites)
    if (found := _sorts_of_places(model)) is None or base ** windows.shape[1] > _MOST_CODES:
        return None
    sort_of_place, begins, rate, a, b, results = found

    # The sorts: cells are alike if their places are, and read the same columns of the window.
    firsts = np.append(begins[sort_of_place], -1)[np.hstack([members, places])]
    signatures = np.hstack([firsts, columns[:, n_own:]])
    signatures, sorts = np.unique(signatures, axis=0, return_inverse=True)
    n_outcomes = members.shape[1]
    if len(signatures) * base ** windows.shape[1] * n_outcomes * places.shape[1] > _MOST_ENTRIES:
        return None

    values = np.pad(patterns(base, windows.shape[1]), ((0, 0), (0, 1)))  # column -1 is outside

    def tables_of(signature: np.ndarray) -> tuple[np.ndarray, ...]:
        """``entries``, ``flips``, ``before`` and ``after`` of `Cells`, for one sort of cell."""
        first, read = np.split(signature, [firsts.shape[1]])
        read = read.reshape(-1, width)  # the columns of the window that each place reads

        def entries_at(values: np.ndarray) -> np.ndarray:
            return np.where(first >= 0, first + values[:, read] @ base ** np.arange(width), -1)

        before, flips, after = entries_at(values), [], []
        for k in range(n_outcomes):
            new, inside = values.copy(), read[k] >= 0
            new[:, read[k, inside]] = results[before[:, k]][:, inside]
            flips.append((new ^ values)[:, :n_own] @ 2 ** (bits * np.arange(n_own)))
            after.append(entries_at(new)[:, n_outcomes:])
        entries, before = np.hsplit(before, [n_outcomes])
        return entries, np.stack(flips, 1).astype(np.uint32), before[:, None], np.stack(after, 1)

    entries, flips, before, after = map(
        np.concatenate, zip(*map(tables_of, signatures), strict=True)
    )
    rate, a, b = (np.append(x, 0) for x in (rate, a, b))
    # Only the open moves of a code need be looked up.
    is_open = rate[entries] > 0
    if (is_open & (flips == 0)).any() or not is_open.any():
        return None
    order = np.arange(len(entries))[:, None], np.argsort(~is_open, 1)[:, : is_open.sum(1).max()]
    of_cells = int32(np.minimum(windows, n_sites)), n_own, int32(sorts.ravel())
    of_places = rate, a, b, begins, np.bincount(sort_of_place)
    return Cells(*of_cells, *of_places, entries[order], flips[order], before, after[order])


def _sorts_of_places(model: Sites) -> tuple[np.ndarray, ...] | None:
    """Each place's sort; where each sort's entries begin; and their rates, a, b and results.

    Places are of one sort if they share a term, a mark, a scale and an ``a``. It returns None if
    there would be too many entries.
    """
    width, base = max(term.width for term in model._terms), model._limit
    sizes: list[int] = []
    sorts, parts = [], []
    for term in model._terms:
        numbers = np.broadcast_arrays(term.marks.array, term.scale, term.a, np.zeros(term.size))
        unique, sort = np.unique(np.transpose(numbers), axis=0, return_inverse=True)
        sorts.append(sort.ravel() + len(sizes))
        sizes += [base**term.width] * len(unique)
        if sum(sizes) > _MOST_ENTRIES:
            return None
        mark, scale, a, zero = np.repeat(unique, sizes[-1], axis=0).T
        v = np.tile(patterns(base, term.width), (len(unique), 1))
        rate, added, after = evaluate(term, v, mark)
        if rate is None:
            parts.append((zero, zero, np.nan_to_num(added), widen(v, width)))
            continue
        # The constructor refused bad values, except in patterns that no place can have.
        is_open = (rate * scale > 0) & np.isfinite(rate)
        after = np.where(is_open[:, None] & model._allows(after), after, v)
        a = np.nan_to_num(np.where(is_open, a if added is None else added, 0), posinf=0, neginf=0)
        parts.append((np.where(is_open, rate * scale, 0), a, zero, widen(int32(after), width)))
    begins = np.cumsum(sizes) - sizes
    return np.concatenate(sorts), begins, *map(np.concatenate, zip(*parts, strict=True))


def _readers(model: Sites, sites: np.ndarray) -> np.ndarray:
    """For each site and the outside, the places that read it: by term, and by its column there."""
    n_sites, (place, column) = model.geometry.n_sites, np.nonzero(sites < model.geometry.n_sites)
    term = np.repeat(np.arange(len(model._terms)), [x.size for x in model._terms])[place]
    order = np.lexsort((place, column, term))
    ends = sites[place, column][order], np.arange(len(order))
    links = scipy.sparse.csr_array((order >= 0, ends), (n_sites + 1, len(order)))
    return np.append(place[order], -1)[columns_of_rows(links, -1)]


def _compact(table: np.ndarray, nothing: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's distinct entries as they first appear, and each entry's column in those, or -1."""
    order = np.argsort(table, 1, kind="stable")
    is_new = np.diff(np.take_along_axis(table, order, 1), prepend=-2) != 0
    leader = np.maximum.accumulate(is_new * np.arange(table.shape[1]), 1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, np.take_along_axis(order, leader, 1), 1)
    is_first = (first == np.arange(table.shape[1])) & (table != nothing)
    columns = np.take_along_axis(is_first.cumsum(1) - 1, first, 1)
    distinct = np.full((len(table), max(is_first.sum(1).max(), 1)), nothing)
    distinct[np.nonzero(is_first)[0], columns[is_first]] = table[is_first]
    return distinct, np.where(table != nothing, columns, -1)
