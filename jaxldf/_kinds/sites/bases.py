"""From a guide's numbers to the arrays of `Blocks`, as sparse matrices.

Each term has a number that all terms of its shape share. Where the model's symmetries do not make
them alike, it has a smaller one of its own too, which it shares only within its orbit.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from jaxldf._kinds._shared.moves import rows_of
from jaxldf._kinds.sites.geometry import Geometry, Grid
from jaxldf._kinds.sites.symmetry import orbits, shifts
from jaxldf._kinds.sites.terms import patterns
from jaxldf._tree import int32

#: The most orbits of blocks' terms, and of pairs, that get numbers of their own. Each slows a fit.
_MOST_OWN, _MOST_OWN_PAIRS = 1200, 700
#: An own number counts for less than a shared one, so that the fit's prior prefers the shared.
_OWN_SHARE = 0.5


def table_basis(
    geometry: Geometry, groups: list[np.ndarray], levels: int, images: list[np.ndarray]
) -> tuple[np.ndarray, Any]:
    """Each block's offset in the table, and the table's basis.

    A term is some sites of a block holding given nonzero values, so a pattern that was never seen
    follows its parts.
    """
    n_sites = geometry.n_sites
    digits = [patterns(levels, group.shape[1]) for group in groups]
    hashes = _hashes(n_sites + 1, levels) * (np.arange(levels) > 0)

    def sum_over_terms(values: np.ndarray) -> np.ndarray:
        """For each block and each pattern, the sum of ``values[site, value]`` over its sites."""
        each = (values[x[:, None], y].sum(-1).ravel() for x, y in zip(groups, digits, strict=True))
        return np.concatenate(list(each))

    order = sum_over_terms(np.tile(np.arange(levels) > 0, (n_sites + 1, 1)))
    n_outside = sum_over_terms(np.outer(np.arange(n_sites + 1) == n_sites, range(levels)))
    is_term = (order > 0) & (n_outside == 0)

    def keys(image: np.ndarray) -> np.ndarray:
        return sum_over_terms(hashes[image])[is_term]

    own = orbits(keys, images, n_sites)
    if isinstance(geometry, Grid):
        shared = orbits(keys, images + shifts(geometry), n_sites)
    else:
        shared = np.unique(keys(np.zeros(n_sites + 1, int)), return_inverse=True)[1]
    # Terms of low order get numbers of their own first.
    counts = np.bincount(order[is_term][np.unique(own, return_index=True)[1]]).cumsum()
    has_own = (counts[order[is_term]] <= _MOST_OWN) & (own.max() > shared.max())
    identity = np.arange(n_sites + 1)
    _, term, copies = np.unique(keys(identity), return_inverse=True, return_counts=True)
    # For each term: its shared number, its own or -1, and how many blocks hold it.
    described = np.zeros((len(order), 3), int)
    described[is_term] = np.transpose([shared, _ranks(own, has_own), copies[term]])

    offsets, parts, filled = [], [], 0
    ends = np.cumsum([len(x) * len(y) for x, y in zip(groups, digits, strict=True)])
    for group, rows in zip(groups, np.split(described, ends), strict=False):
        rows = rows.reshape(len(group), -1)
        # Blocks whose terms are described alike share their part of the table.
        hashed = rows @ _hashes(rows.shape[1])
        _, first, sort = np.unique(hashed, return_index=True, return_inverse=True)
        offsets.append(filled + sort * levels ** group.shape[1])
        columns, share = np.hsplit(rows[first].reshape(-1, 3), [2])
        weights = (share > 0) / np.maximum(share, 1) * np.where(columns >= 0, [1, _OWN_SHARE], 0)
        width = shared.max() + 2 + described[:, 1].max() if has_own.any() else shared.max() + 1
        columns = np.clip(np.add(columns, [0, shared.max() + 1]), 0, width - 1)
        terms = rows_of(columns, weights, width)
        # A pattern's entry is the sum of the terms that it contains.
        part = scipy.sparse.csr_array(np.maximum(np.eye(levels), np.arange(levels) == 0))
        within = functools.reduce(scipy.sparse.kron, [part] * group.shape[1])
        parts.append(scipy.sparse.kron(scipy.sparse.eye_array(len(first)), within, "csr") @ terms)
        filled += len(share)
    return int32(np.concatenate(offsets)), scipy.sparse.vstack(parts, "csr")


def site_basis(n_sites: int, images: list[np.ndarray]) -> Any:
    """The basis of one value for each site."""
    own = orbits(lambda image: image[:-1], images, n_sites)
    return _with_own(0 * own, own, np.inf)


def pair_basis(geometry: Geometry, images: list[np.ndarray]) -> Any:
    """The basis of the ``n_sites ** 2`` couplings. Pairs equally far apart are of one shape."""
    n_sites, hashes = geometry.n_sites, _hashes(geometry.n_sites + 1)
    i, j = np.triu_indices(n_sites, 1)
    own = orbits(lambda image: hashes[image[i]] + hashes[image[j]], images, n_sites)
    if isinstance(geometry, Grid):
        places, spans = geometry._places(), np.where(geometry.periodic, 1, 2) * geometry.shape
        of_gap = _hashes(*spans)

        def gaps(image: np.ndarray) -> np.ndarray:
            gap = places[image[i]] - places[image[j]]
            return of_gap[*(gap % spans).T] + of_gap[*(-gap % spans).T]

        shared = orbits(gaps, images, n_sites)
    else:
        shared = np.unique(geometry._distances()[i, j], return_inverse=True)[1]
    ends = np.r_[i * n_sites + j, j * n_sites + i], np.tile(np.arange(len(i)), 2)
    mirrored = scipy.sparse.csr_array((np.ones(2 * len(i)), ends), (n_sites**2, len(i)))
    return mirrored @ _with_own(shared, own, _MOST_OWN_PAIRS)


def _with_own(shared: np.ndarray, own: np.ndarray, most: float) -> Any:
    """A column for each shape; and one for each orbit, if they differ and are few enough."""
    parts = [rows_of(shared[:, None], 1, shared.max() + 1)]
    if shared.max() < own.max() < most:
        parts.append(rows_of(own[:, None], _OWN_SHARE, own.max() + 1))
    return scipy.sparse.hstack(parts, "csr")


def _ranks(numbers: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """The wanted numbers renumbered from 0 without gaps, and -1 for the others."""
    return np.where(is_wanted, np.searchsorted(np.unique(numbers[is_wanted]), numbers), -1)


def _hashes(*shape: int) -> np.ndarray:
    """Fixed random integers, so large that sums of a few do not coincide by chance."""
    return np.random.default_rng(0).integers(2**58, size=shape)
