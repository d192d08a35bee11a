"""The cloning algorithm, a Feynman-Kac particle system: mutation, cloning and maintaining.

A population of N_c clones follows the tilted dynamics for a time ``dt``, in which each earns a
weight ``w``. It is then resampled in proportion to the weights. After ``n`` such steps,

    psi = (1 / (n dt)) sum over the steps of log mean(w)  +  O(1 / N_c)  +  O(1 / (n dt)).

It is the algorithm of Nemoto, Guevara Hidalgo and Lecomte, Phys. Rev. E 95, 012102 (2017).
Random numbers depend only on a population's key and its own count of steps, so a run has the same
bits however it is cut into chunks, and after it has been resumed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax import random
from jaxldf._jax.arrays import BATCH_AXES, take
from jaxldf._population.kernel import Kernel, slots
from jaxldf._population.recording import Recorder, Tally
from jaxldf._population.resampling import Resampler, StepRecord

_START = 0xFFFFFFFF  # the count of steps that keys the first states; no run reaches it


class Setup(NamedTuple):
    """How a population moves, how it is resampled, and what is recorded of it."""

    kernel: Kernel
    resampler: Resampler
    recorder: Recorder


class Population(NamedTuple):
    """The whole state of a population. All but ``n_steps`` have an entry for each slot."""

    clones: Any
    #: Its time, in cloning steps.
    n_steps: Any
    #: Sums along each slot's ancestral line, and the slot at which that line began.
    tally: Tally
    ancestors: Any
    #: If given, weights that the clones already have, such as those from a change of guide.
    log_weights: Any = None


def step(setup: Setup, key: Array, population: Population) -> tuple[Population, StepRecord]:
    """Advance one population by ``dt``."""
    kernel, resampler, recorder = setup
    clones, n_steps, tally, ancestors, earned = population
    mutation_key, cloning_key, maintaining_key = random.subkeys(key, n_steps, 3)

    # Mutation, T: each clone follows the dynamics and earns a weight.
    mutation = kernel.mutate_in_parts(mutation_key, clones, resampler.n_clones, n_steps)
    chex.assert_trees_all_equal_shapes_and_dtypes(mutation.clones, clones)
    chex.assert_shape(mutation.log_weights, (slots(clones),))
    increments, extras = recorder.record(kernel, clones, mutation)
    tally, ancestors = _inherit(kernel, (tally, ancestors), mutation.parents)
    clones, tally = mutation.clones, jax.tree.map(jnp.add, tally, increments)
    log_weights = mutation.log_weights if earned is None else mutation.log_weights + earned
    abundance = kernel.abundance(clones, resampler.n_clones)
    expected, record = resampler.weigh(log_weights, abundance, mutation.fault)

    if not kernel.selects_itself:
        # Cloning, C: a clone leaves offspring in proportion to its weight.
        totals = resampler.clone(cloning_key, expected, kernel.grouped)
        # Maintaining, K: the population returns to exactly N_c.
        totals = resampler.maintain(maintaining_key, totals)
        clones, parents = kernel.reproduce(clones, totals, resampler.parents(totals))
        tally, ancestors = _inherit(kernel, (tally, ancestors), parents)

    spent = jax.tree.map(jnp.zeros_like, earned)
    return Population(clones, n_steps + 1, tally, ancestors, spent), record._replace(extras=extras)


def start(setup: Setup, capacity: int, key: Array) -> Population:
    """A population in ``capacity`` slots: at the model's own start, or among given states."""
    kernel, resampler, recorder = setup
    key = random.subkeys(key, jnp.uint32(_START), 1)[0]
    if kernel.first_states is None:
        clones = kernel.start(key, resampler.n_clones, capacity)
    else:
        words = random.bits(key, random.lanes(capacity), 0)[0]
        drawn = random.below(words, slots(kernel.first_states))
        clones = kernel.clones_of(jax.tree.map(lambda x: take(x, drawn), kernel.first_states))
    chex.assert_tree_shape_prefix(clones, (capacity,))
    return Population(clones, jnp.int32(0), recorder.blank(kernel, clones), kernel.founders(clones))


class Log(Protocol):
    """What is kept of the records of many steps; see `recording`."""

    def plus(self, turn: Array, record: StepRecord) -> Self: ...


L = TypeVar("L", bound=Log)


def advance(
    setup: Setup,
    key: Array,
    population: Population,
    log: L,
    count: Any,
    over: Callable[..., Any] = lambda function: function,
) -> tuple[Population, L]:
    """The population loop: make ``count`` steps, and add their records to ``log``.

    With ``over=stacked`` the arguments hold many populations.
    """

    def turn(k: Array, old: tuple[Population, L]) -> tuple[Population, L]:
        new, record = over(step)(setup, key, old[0])
        return new, old[1].plus(k, record)

    return lax.fori_loop(np.int32(0), count, turn, (population, log))


def stacked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map ``function(setup, ...)`` over rows, each with its setup, and columns of realizations."""

    def row(setup: Setup, *own: Any) -> Any:
        return jax.vmap(lambda *own: function(setup, *own), axis_name=BATCH_AXES[1])(*own)

    return jax.vmap(row, axis_name=BATCH_AXES[0])


def _inherit(kernel: Kernel, values: Any, parents: Array | None) -> Any:
    return values if parents is None else kernel.inherit(values, parents)
