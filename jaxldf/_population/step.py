"""The population loop: mutation, cloning and maintaining, for every kind of process."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._numerics import precise, random
from jaxldf._numerics.arrays import BATCH_AXES, either, kept, take
from jaxldf._population import selection
from jaxldf._population.layout import Fault, Layout, fault_if, slots, weighted_mean

_START = 0xFFFFFFFF  # a step number that no run reaches


class Setup(NamedTuple):
    """What is fixed for one (s, N_c) pair."""

    layout: Layout
    n_clones: Any
    #: An optional function of the state, to average along ancestral lines.
    watch: Any = None


class Tally(NamedTuple):
    """Sums along each slot's ancestral line."""

    flux: Any
    sampled: Any
    watched: Any


class Population(NamedTuple):
    """Time is cut into blocks. A block's tally is read one block late, when selection has had
    time to weigh its lines, but before they have all merged into one."""

    clones: Any
    tally: Tally
    #: The last block's tallies, and from which of its slots each line descends.
    last_tally: Tally
    ancestors: Array
    #: The observable's tallies of the block before that, less what was read for them. Their mean
    #: is zero if the wait was long enough.
    older_tally: Tally | None = None


class Reading(NamedTuple):
    """What is read when a block ends."""

    #: The mean tally of the block before it.
    tally: Tally
    #: How this block has changed the reading before that.
    revision: Any
    #: How many clones from its start still have descendants.
    ancestors: Array


class Record(NamedTuple):
    """What one cloning step reports."""

    growth: Any
    sample_fraction: Any
    fault: Any


def step(
    setup: Setup, scheme: str, key: Array, population: Population, index: Array
) -> tuple[Population, Record]:
    """The paper's K C T."""
    layout, n_clones, _ = setup
    mutation_key, cloning_key, maintaining_key = random.subkeys(key, index, 3)

    # Mutation, T: each clone follows the dynamics and earns a weight.
    move = layout.mutate_in_parts(mutation_key, population.clones, n_clones, index)
    chex.assert_trees_all_equal_shapes_and_dtypes(move.clones, population.clones)
    chex.assert_shape(move.log_weights, (slots(population.clones),))
    clones = move.clones
    tally, ancestors = _inherit(layout, (population.tally, population.ancestors), move.parents)
    tally = jax.tree.map(jnp.add, tally, _increments(setup, clones, move.flux))
    expected, record = _weigh(move.log_weights, layout.abundance(clones, n_clones), n_clones)

    if not layout.selects_itself:
        # Cloning, C: a clone leaves offspring in proportion to its weight.
        totals = selection.SCHEMES[scheme](cloning_key, expected, n_clones, layout.grouped)
        # Maintaining, K: the population returns to exactly N_c.
        totals = selection.maintain(maintaining_key, totals, n_clones)
        clones, parents = layout.reproduce(clones, totals, n_clones)
        tally, ancestors = _inherit(layout, (tally, ancestors), parents)

    record = record._replace(fault=jnp.maximum(record.fault, jnp.max(move.fault)))
    return population._replace(clones=clones, tally=tally, ancestors=ancestors), record


def start(setup: Setup, capacity: int, key: Array) -> Population:
    layout, n_clones, _ = setup
    key = random.subkeys(key, jnp.uint32(_START), 1)[0]
    if layout.first_states is None:
        clones = layout.start(key, n_clones, capacity)
    else:
        drawn = random.below(
            random.bits(key, random.lanes(capacity), 0)[0], slots(layout.first_states)
        )
        clones = layout.clones_of(jax.tree.map(lambda x: take(x, drawn), layout.first_states))
    chex.assert_tree_shape_prefix(clones, (capacity,))
    tally = jax.tree.map(jnp.zeros_like, _increments(setup, clones, layout.no_flux(capacity)))
    return Population(clones, tally, tally, layout.founders(clones), tally._replace(watched=None))


def read_block(setup: Setup, population: Population) -> Reading:
    layout, n_clones, _ = setup
    clones, _, last, ancestors, older = population
    abundance = layout.abundance(clones, n_clones)
    (flux, *others), older = layout.inherit((last, older), ancestors)
    shares = abundance / jnp.float32(n_clones)
    tally = Tally(layout.mean_flux(flux, clones, shares), *weighted_mean(others, shares))
    survivors = jnp.float32(jnp.nan)
    if not layout.grouped:
        survivors = jnp.sum(jnp.zeros_like(abundance).at[ancestors].add(abundance) > 0)
    return Reading(tally, weighted_mean(older, shares), survivors)


def next_block(setup: Setup, population: Population, read: Tally, now: Array) -> Population:
    """Begin a new block, if ``now``. ``read`` is the mean tally of the last one."""
    clones, tally, last, ancestors, older = population
    if older is not None:
        last = setup.layout.inherit(last._replace(watched=None), ancestors)
        older = jax.tree.map(jnp.subtract, last, read._replace(watched=None))
    fresh = (jax.tree.map(jnp.zeros_like, tally), tally, setup.layout.founders(clones), older)
    return Population(
        clones, *jax.tree.map(lambda a, b: jnp.where(now, a, b), fresh, population[1:])
    )


def advance(
    setups: Setup,
    scheme: str,
    keys: Array,
    populations: Population,
    first: Array,
    stop: Array,
    length: int,
) -> tuple[Population, Record]:
    """Run stacked populations from step ``first`` to ``stop``, at most ``length`` steps."""

    zeros = jnp.zeros(keys.shape[:2], jnp.float32)
    blank = Record(zeros, zeros, jnp.int32(zeros))

    def run(populations: Population, index: Array) -> tuple[Population, Record]:
        one_step = stacked(lambda setup, key, own: step(setup, scheme, key, own, index))
        return one_step(setups, keys, populations)

    def masked(populations: Population, index: Array) -> tuple[Population, Record]:
        return either(index < stop, run(populations, index), (populations, blank))

    def recorded(index: Array, old: tuple[Population, Record]) -> tuple[Population, Record]:
        populations, record = run(old[0], index)
        return populations, jax.tree.map(lambda x, y: x.at[index - first].set(y), old[1], record)

    if setups.layout.fixed_turns is None:  # loop lengths may be data, so no step need be idle
        records = jax.tree.map(lambda x: lax.broadcast(x, (length,)), blank)
        return lax.fori_loop(first, stop, recorded, (populations, records))

    return lax.scan(masked, populations, first + jnp.arange(length, dtype=jnp.int32))


def stacked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map ``function(setup, ...)`` over rows of (s, N_c) pairs and columns of realizations."""

    def row(setup: Setup, *own: Any) -> Any:
        return jax.vmap(lambda *own: function(setup, *own), axis_name=BATCH_AXES[1])(*own)

    return jax.vmap(row, axis_name=BATCH_AXES[0])


def _weigh(log_weights: Array, abundance: Array, n_clones: Array) -> tuple[Array, Record]:
    """Each slot's expected offspring, and the log of the mean weight."""
    log_weights = jnp.where(abundance > 0, jnp.float32(log_weights), -jnp.inf)
    # NaN counts as infinite, because a maximum may skip it.
    top = jnp.max(jnp.where(jnp.isnan(log_weights), jnp.inf, log_weights))
    fault = fault_if(top == -jnp.inf, Fault.EXTINCT) + fault_if(top == jnp.inf, Fault.WEIGHT)
    lower = jnp.where(fault > 0, 0, log_weights - top)
    # Nearly equal weights differ only in the digits that subtracting 1 would lose.
    weights, excess = kept(precise.exp_and_excess(kept(lower)))
    mean, mean_excess, mean_square = (
        jnp.sum(abundance * x) / jnp.float32(n_clones) for x in (weights, excess, weights**2)
    )
    growth = top + log_of_mean(mean, mean_excess)
    return abundance * weights / mean, Record(growth, mean**2 / mean_square, fault)


def log_of_mean(mean: Array, mean_excess: Array) -> Array:
    return jnp.where(mean > 0.5, precise.log1p(mean_excess), precise.log(mean))


def _increments(setup: Setup, clones: Any, flux: Any) -> Tally:
    layout, _, watch = setup
    watched = None if watch is None else jax.vmap(watch)(layout.states(clones))
    return jax.tree.map(jnp.float32, Tally(flux, layout.sample(clones), watched))


def _inherit(layout: Layout, values: Any, parents: Array | None) -> Any:
    return values if parents is None else layout.inherit(values, parents)
