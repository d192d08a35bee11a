"""Cloning and maintaining. Both work on running totals of offspring, in integers.

A slot is a clone, or a state with all the clones in it. A scheme takes each slot's expected
offspring and returns the running total of its actual offspring.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxldf._numerics import binomial, random
from jaxldf._numerics.arrays import add_at, running_sum


def systematic(key: Array, expected: Array, n_clones: Array, grouped: bool) -> Array:
    """One random offset rounds all running totals, so each count is within 1 of its mean."""
    whole, fraction = _fixed_point(expected)
    # Fractions add modulo 1 in 32 bits; wherever the sum wraps round, a clone is due.
    wrapped = running_sum(fraction) + key[0]
    return running_sum(whole + (wrapped < fraction))


def rounding(key: Array, expected: Array, n_clones: Array, grouped: bool) -> Array:
    """The paper's C: each slot rounds up or down at random, by itself."""
    whole, fraction = _fixed_point(expected)
    return running_sum(whole + (random.bits(key, random.lanes(len(whole)), 0)[0] < fraction))


def multinomial(key: Array, expected: Array, n_clones: Array, grouped: bool) -> Array:
    """Each new clone draws its parent independently."""
    if grouped:
        return running_sum(binomial.multinomial(key, n_clones, expected))
    size = len(expected)
    tickets = systematic(key, expected * (2**30 // size), n_clones, grouped)
    drawn = random.below(random.bits(key, random.lanes(size), 0)[0], tickets[-1])
    parents = jnp.searchsorted(tickets, drawn, side="right")
    born = jnp.int32(jnp.arange(size) < n_clones)
    return running_sum(jnp.zeros(size, jnp.int32).at[parents].add(born))


SCHEMES: dict[str, Callable[[Array, Array, Array, bool], Array]] = {
    "systematic": systematic,
    "rounding": rounding,
    "multinomial": multinomial,
}


def maintain(key: Array, totals: Array, n_clones: Array) -> Array:
    """The paper's K: remove the excess or copy the lack, every clone being equally likely.

    The clones concerned are evenly spaced from a random offset, which needs no shuffle.
    """
    born = totals[-1]
    lack = n_clones - born
    share = jnp.float32(totals) * (jnp.float32(lack) / jnp.float32(born))
    change = jnp.int32(jnp.floor(share + random.uniform(key[0])))
    change = jnp.clip(change, jnp.minimum(lack, 0), jnp.maximum(lack, 0))
    return jnp.where(totals == born, n_clones, totals + change)


def parents_of(totals: Array, n_clones: Array) -> Array:
    """Each new clone's parent. Spare slots past ``n_clones`` follow the last clone."""
    size = len(totals)
    counted = jnp.int32(totals < n_clones)
    ends = add_at(jnp.zeros(size, jnp.int32), counted * totals, counted)
    return running_sum(ends)


def _fixed_point(expected: Array) -> tuple[Array, Array]:
    whole = jnp.floor(expected)
    return jnp.int32(whole), jnp.uint32((expected - whole) * 2.0**32)
