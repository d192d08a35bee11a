"""Averages along ancestral lines in a long run, by fixed-lag smoothing.

The latest part of a line has not yet been weighed by selection, and the earliest is shared by all
clones, which makes it noisy. So time is cut into blocks of length ``lag``, and the tally of each
block is read one block later. The bias falls as ``exp(-lag / relaxation time)``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._jax.arrays import either
from jaxldf._population.kernel import weighted_mean
from jaxldf._population.recording import Tally
from jaxldf._population.step import Population, Setup


class Lagged(NamedTuple):
    """A population whose lines began with the present block, and the tallies of earlier blocks."""

    population: Population
    #: The tally of the block before, for the slots as they were at its end.
    last_tally: Tally
    #: The tally of the block before that, less the mean that was read. If the lag is long enough,
    #: selection leaves its mean at zero. If it is None, the lag is not tested.
    older_tally: Tally | None = None

    @classmethod
    def at_start(cls, population: Population) -> "Lagged":
        return cls(population, population.tally, population.tally._replace(watched=None))


class Reading(NamedTuple):
    """What is read when a block ends."""

    #: The mean tally of the block before it.
    tally: Tally
    #: By how much the previous reading changes when it is made one block later.
    revision: Any
    #: How many of the clones at its start still have descendants.
    ancestors: Array


def read_block(setup: Setup, lagged: Lagged) -> Reading:
    """Average the earlier blocks' tallies over the ancestors of the present clones."""
    kernel, n_clones = setup.kernel, setup.resampler.n_clones
    clones, ancestors = lagged.population.clones, lagged.population.ancestors
    abundance = kernel.abundance(clones, n_clones)
    (flux, *others), older = kernel.inherit((lagged.last_tally, lagged.older_tally), ancestors)
    shares = abundance / jnp.float32(n_clones)
    tally = Tally(kernel.mean_flux(flux, clones, shares), *weighted_mean(others, shares))
    survivors = jnp.float32(jnp.nan)
    if not kernel.grouped:
        survivors = jnp.sum(jnp.zeros_like(abundance).at[ancestors].add(abundance) > 0)
    return Reading(tally, weighted_mean(older, shares), survivors)


def next_block(setup: Setup, lagged: Lagged, read: Tally, now: Any) -> Lagged:
    """Begin a new block if ``now`` is true. ``read`` is the tally that `read_block` gave."""
    population, last, older = lagged
    if older is not None:
        last = setup.kernel.inherit(last._replace(watched=None), population.ancestors)
        older = jax.tree.map(jnp.subtract, last, read._replace(watched=None))
    blank = jax.tree.map(jnp.zeros_like, population.tally)
    fresh = blank, setup.kernel.founders(population.clones), population.tally, older
    unchanged = population.tally, population.ancestors, lagged.last_tally, lagged.older_tally
    tally, ancestors, *earlier = either(now, fresh, unchanged)
    return Lagged(population._replace(tally=tally, ancestors=ancestors), *earlier)
