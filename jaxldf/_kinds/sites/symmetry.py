"""The permutations of the sites that leave a model as it is, and the orbits of terms under them.

A permutation is an array with the image of each site, and then of outside. Terms of a guide that
lie in one orbit share a number.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxldf._kinds.sites.geometry import Grid
from jaxldf._kinds.sites.terms import Sites
from jaxldf._kinds.sites.walks import term_values


def shifts(grid: Grid) -> list[np.ndarray]:
    """The translations by one site along each axis, as if that were periodic."""
    numbers = np.arange(grid.n_sites).reshape(grid.shape)
    return [np.append(np.roll(numbers, 1, axis), grid.n_sites) for axis in range(numbers.ndim)]


def symmetries(model: Sites) -> list[np.ndarray]:
    """Those among a grid's shifts, mirrors and exchanges of axes that keep its moves and ``b``.

    Each term is compared by what it gives on a few random states. A mistake costs only variance.
    """
    grid = model.geometry
    if not isinstance(grid, Grid):
        return []
    numbers = np.arange(grid.n_sites).reshape(grid.shape)
    images = [np.flip(numbers, axis) for axis in range(numbers.ndim)] + [
        numbers.swapaxes(i, j)
        for i, j in itertools.combinations(range(numbers.ndim), 2)
        if grid.shape[i] == grid.shape[j]
    ]
    candidates = shifts(grid) + [np.append(x, grid.n_sites) for x in images]
    random = np.random.default_rng(0)
    states = random.integers(min(model._limit, 5), size=(4, grid.n_sites), dtype=np.int32)
    marks = np.append(random.normal(size=grid.n_sites), 0)

    def signature(image: np.ndarray) -> np.ndarray:
        """Sums over all moves and ``b``, which a symmetry leaves as they are."""
        sums = np.zeros((2, len(states)))
        for term, v, rate, added, after in term_values(model, states[:, image[:-1]]):
            if rate is None:
                sums[0] += added.sum(1)
            else:
                change = np.nan_to_num((after - v) * marks[image][term.sites.array]).sum(-1)
                sums[1] += (rate * np.cos(1 + change + np.where(rate > 0, added, 0))).sum(1)
        return sums

    own = signature(np.arange(grid.n_sites + 1))
    return [x for x in candidates if np.allclose(signature(x), own, rtol=1e-6, atol=1e-6)]


def orbits(keys: Callable[[Any], np.ndarray], images: list[np.ndarray], n_sites: int) -> np.ndarray:
    """A number for each item, the same within an orbit. ``keys`` names the items under an image."""
    unique, item = np.unique(keys(np.arange(n_sites + 1)), return_inverse=True)
    links = scipy.sparse.eye_array(len(unique), format="csr")
    for image in images:
        moved = keys(image)
        found = np.minimum(np.searchsorted(unique, moved), len(unique) - 1)
        is_there = unique[found] == moved
        ends = item.reshape(moved.shape)[is_there], found[is_there]
        links = links + scipy.sparse.csr_array((np.ones(len(ends[0])), ends), links.shape)
    return csgraph.connected_components(links, directed=False)[1][item]
