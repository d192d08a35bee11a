"""A lattice's rules as operations on unpacked arrays of sites.

A move is named by the site of its first flip and a *flip mask*, in which bit ``j`` says whether the
site ``j`` further on changes. Hops to the left and to the right both have the mask ``0b11``.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._kinds.lattice.rules import Pattern, Rules


def offsets(mask: int) -> list[int]:
    """The positions of the bits that are set."""
    return [j for j in range(mask.bit_length()) if mask >> j & 1]


def first_flip(pattern: Pattern) -> int:
    """The offset of the first site that a rule changes; 0 for a pattern that only counts."""
    return offsets(pattern.flip or 1)[0]


def flip_mask(pattern: Pattern) -> int:
    return pattern.flip >> first_flip(pattern)


def flip_masks(lattice: Rules) -> list[int]:
    """The distinct flip masks of the rules. Rules that share one share the guide's ratio."""
    return sorted({flip_mask(pattern) for pattern in lattice._patterns})


def anchor_sites(lattice: Rules, pattern: Pattern) -> np.ndarray:
    """``(L,)`` booleans: where the pattern may begin."""
    return np.isin(np.arange(lattice.n_sites), pattern.anchors(lattice.n_sites, lattice.ring))


def ahead(sites: Any, distance: int) -> Any:
    """At each site, the value ``distance`` sites further on, round the ring. Sites are axis 0."""
    return jnp.roll(sites, -distance, axis=0)


def window_codes(sites: Array, width: int) -> Array:
    """At each site, it and the next ``width - 1`` sites as the bits of an integer."""
    return sum((ahead(sites, j) << j for j in range(1, width)), sites)


def first_flips_at(lattice: Rules, patterns: tuple[Pattern, ...], sites: Array) -> list[Array]:
    """For each pattern, ``(L,)`` booleans: whether it is found with its first flip at that site."""
    codes = window_codes(sites, max((pattern.width for pattern in patterns), default=1))
    found = [
        ((codes & pattern.care) == pattern.value) & anchor_sites(lattice, pattern)
        for pattern in patterns
    ]
    return [ahead(x, -first_flip(pattern)) for x, pattern in zip(found, patterns, strict=True)]


def apply_flip(sites: Array, mask: Any, site: Any) -> Array:
    """``sites`` with the bits of ``mask`` flipped, beginning at ``site``."""
    distance = jnp.arange(len(sites), dtype=jnp.int32) - site
    distance = jnp.where(distance < 0, distance + len(sites), distance)
    return sites ^ (jnp.int32(mask) >> jnp.minimum(distance, 31)) & 1


def begins_at(lattice: Rules, pattern: Pattern, states: np.ndarray) -> np.ndarray:
    """``(samples, L)`` booleans, in NumPy: whether the pattern's leftmost site is at each site."""
    here = np.broadcast_to(anchor_sites(lattice, pattern), states.shape)
    for j in offsets(pattern.care):
        here = here & (np.roll(states, -j, axis=1) == pattern.value >> j & 1)
    return here
