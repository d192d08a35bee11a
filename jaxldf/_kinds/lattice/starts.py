"""Extreme configurations that the start of a lattice is known to reach."""

import functools

import numpy as np

from jaxldf._kinds.lattice.rules import Rules
from jaxldf._tree import ByContent, int32

#: `_fills` gives up after so many passes, which alternate in direction.
_MOST_SWEEPS = 8


def configurations(lattice: Rules) -> dict[str, np.ndarray]:
    """Named configurations, such as the most clustered one, that can surely be reached.

    Any is a possible start at a density, and any with the right count at a number of particles.
    Others count if the start can fill the lattice, and the full lattice can empty down to them.
    """
    return _configurations(ByContent(lattice))


@functools.lru_cache(maxsize=16)
def _configurations(content: ByContent) -> dict[str, np.ndarray]:
    lattice = content.tree
    size, site = lattice.n_sites, np.arange(lattice.n_sites)

    def with_count(count: int) -> dict[str, np.ndarray]:
        found = {"clustered": site < count, "spread-out": site * count % size < count}
        return found if lattice.ring else found | {"right-clustered": site >= size - count}

    extremes = {"nearly empty": site == 0, "dense": site >= 0, **with_count(-(-size // 2))}
    if lattice._density is not None and 0 < lattice._density < 1:
        return {name: int32(sites) for name, sites in extremes.items()}
    found = {} if lattice._n_particles is None else with_count(lattice._n_particles)
    own = found.get("clustered") if lattice._start is None else np.array(list(lattice._start))
    if own is not None and not lattice._conserves_particles and _fills(lattice, own.astype(int)):
        reverse = tuple(p._replace(value=p.value ^ p.flip) for p in lattice._patterns)
        backwards = lattice._replace(_patterns=reverse)
        found |= {name: x for name, x in extremes.items() if _fills(backwards, x.astype(int))}
    return {name: int32(sites) for name, sites in found.items()}


def _fills(lattice: Rules, sites: np.ndarray) -> bool:
    """Whether moves that only add particles lead from ``sites`` to the full lattice."""
    state, full = int("".join(map(str, sites[::-1])), 2), 2**lattice.n_sites - 1
    moves = [
        (care, value, flip)
        for k, care, value, flip in lattice._placed(lattice._patterns)
        if lattice.rates[k] > 0 and not value & flip
    ]
    for _ in range(_MOST_SWEEPS):
        for care, value, flip in moves:
            if state & care == value:
                state ^= flip
        moves.reverse()
    return state == full
