"""A lattice's rules as operations on arrays of sites."""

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


def shape_of_flip(pattern: Pattern) -> int:
    return pattern.flip >> first_flip(pattern)


def flip_shapes(lattice: Rules) -> list[int]:
    return sorted({shape_of_flip(pattern) for pattern in lattice._patterns})


def anchor_sites(lattice: Rules, pattern: Pattern) -> np.ndarray:
    """``(L,)`` booleans: where the pattern may begin."""
    return np.isin(np.arange(lattice.n_sites), pattern.anchors(lattice.n_sites, lattice.ring))


def ahead(sites: Any, distance: int) -> Any:
    """At each site, the value ``distance`` sites further on, round the ring. Sites are axis 0."""
    return jnp.roll(sites, -distance, axis=0)


def window_codes(sites: Array, width: int) -> Array:
    """At each site, it and the next ``width - 1`` sites as the bits of an integer."""
    return sum((ahead(sites, j) << j for j in range(1, width)), sites)


def matches(lattice: Rules, patterns: tuple[Pattern, ...], sites: Array) -> list[Array]:
    """For each pattern, ``(L,)`` booleans: whether it is found with its first flip at that site."""
    codes = window_codes(sites, max((pattern.width for pattern in patterns), default=1))
    found = [
        ((codes & pattern.care) == pattern.value) & anchor_sites(lattice, pattern)
        for pattern in patterns
    ]
    return [ahead(x, -first_flip(pattern)) for x, pattern in zip(found, patterns, strict=True)]


def flipped(sites: Array, shape: Any, site: Any) -> Array:
    """``sites`` with the bits of ``shape`` flipped, beginning at ``site``."""
    distance = jnp.arange(len(sites), dtype=jnp.int32) - site
    distance = jnp.where(distance < 0, distance + len(sites), distance)
    return sites ^ (jnp.int32(shape) >> jnp.minimum(distance, 31)) & 1


def found(lattice: Rules, pattern: Pattern, states: np.ndarray) -> np.ndarray:
    """On the host: ``(samples, L)`` booleans for whether the pattern begins at each site."""
    here = np.broadcast_to(anchor_sites(lattice, pattern), states.shape)
    for j in offsets(pattern.care):
        here = here & (np.roll(states, -j, axis=1) == pattern.value >> j & 1)
    return here
