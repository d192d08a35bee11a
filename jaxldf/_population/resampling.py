"""Resampling, in the two stages of Nemoto, Guevara Hidalgo and Lecomte: cloning and maintaining.

Clone ``i``, with the weight ``w_i``, leaves on average ``w_i / mean(w)`` offspring. The population
would have grown by the factor ``mean(w)``, and psi is the rate of that growth. Cloning (C) draws
the offspring by one of the `SCHEMES`; maintaining (K) brings their number back to N_c.

Offspring are counted as running totals over the slots, in integers, so that no rounding can change
the population's size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxldf._jax import binomial, precise, random
from jaxldf._jax.arrays import add_at, running_sum
from jaxldf._jax.compiler import kept
from jaxldf._population.faults import Fault, fault_if
from jaxldf._tree import Node


class StepRecord(NamedTuple):
    """What one cloning step reports of a population."""

    #: ``log mean(w)``.
    growth: Any
    #: The effective sample size over N_c: ``mean(w)^2 / mean(w^2)``.
    sample_fraction: Any
    fault: Any
    #: Whatever else the `Recorder` measures.
    extras: Any = None


class Resampler(Node):
    """Resamples one population, which fills the first ``n_clones`` of its slots."""

    _static = ("scheme",)

    def __init__(self, scheme: str, n_clones: Any) -> None:
        self.scheme, self.n_clones = scheme, n_clones

    def weigh(self, log_weights: Array, abundance: Array, faults: Any) -> tuple[Array, StepRecord]:
        """Each slot's expected number of offspring, and the step's record.

        ``abundance`` is the number of clones that a slot holds.
        """
        log_weights = jnp.where(abundance > 0, jnp.float32(log_weights), -jnp.inf)
        # NaN counts as infinite, because a maximum may skip it.
        top = jnp.max(jnp.where(jnp.isnan(log_weights), jnp.inf, log_weights))
        fault = fault_if(top == -jnp.inf, Fault.EXTINCT) + fault_if(top == jnp.inf, Fault.WEIGHT)
        lower = jnp.where(fault > 0, 0, log_weights - top)
        # Nearly equal weights differ only in the digits that subtracting 1 would lose.
        weights, excess = kept(precise.exp_and_excess(kept(lower)))
        mean, mean_excess, mean_square = (
            jnp.sum(abundance * x) / jnp.float32(self.n_clones)
            for x in (weights, excess, weights**2)
        )
        growth, fault = top + log_of_mean(mean, mean_excess), jnp.maximum(fault, jnp.max(faults))
        return abundance * weights / mean, StepRecord(growth, mean**2 / mean_square, fault)

    def clone(self, key: Array, expected: Array, grouped: bool) -> Array:
        """Draw the offspring, and return their running totals. ``grouped`` is as in `Kernel`."""
        return SCHEMES[self.scheme](key, expected, self.n_clones, grouped)

    def maintain(self, key: Array, totals: Array) -> Array:
        return maintain(key, totals, self.n_clones)

    def parents(self, totals: Array) -> Array:
        """Each new clone's parent. Spare slots past ``n_clones`` follow the last clone."""
        counted = jnp.int32(totals < self.n_clones)
        return running_sum(add_at(jnp.zeros_like(counted), counted * totals, counted))


def systematic(key: Array, expected: Array, n_clones: Array, grouped: bool) -> Array:
    """Systematic resampling: one offset rounds all totals, so a count is within 1 of its mean."""
    whole, fraction = _fixed_point(expected)
    # Fractions add modulo 1 in 32 bits; wherever the sum wraps round, a clone is due.
    wrapped = running_sum(fraction) + key[0]
    return running_sum(whole + (wrapped < fraction))


def rounding(key: Array, expected: Array, n_clones: Array, grouped: bool) -> Array:
    """Stochastic rounding, the paper's C: each slot rounds up or down independently."""
    whole, fraction = _fixed_point(expected)
    return running_sum(whole + (random.bits(key, random.lanes(len(whole)), 0)[0] < fraction))


def multinomial(key: Array, expected: Array, n_clones: Array, grouped: bool) -> Array:
    """Multinomial resampling: each new clone draws its parent independently."""
    if grouped:
        return running_sum(binomial.multinomial(key, n_clones, expected))
    size = len(expected)
    # Up to 2**30 tickets are dealt out in proportion to the weights, and each new clone draws one.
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


def log_of_mean(mean: Array, mean_excess: Array) -> Array:
    """``log(mean)``. Near 1 it comes from ``mean - 1``, which keeps the digits of a tiny psi."""
    return jnp.where(mean > 0.5, precise.log1p(mean_excess), precise.log(mean))


def _fixed_point(expected: Array) -> tuple[Array, Array]:
    """The whole part, and the fraction in units of ``2**-32``."""
    whole = jnp.floor(expected)
    return jnp.int32(whole), jnp.uint32((expected - whole) * 2.0**32)
