"""The population loop for a herd: many populations side by side, whose sizes are data.

The slots are cut into equal blocks, and a population is a run of blocks. So one compiled program
serves scouts, training and measurements of any size that fits.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._numerics import precise, random
from jaxldf._numerics.arrays import add_at, compensated_add, kept, running_sum, take
from jaxldf._population.layout import Fault, Layout, fault_if, slots
from jaxldf._population.step import Record, log_of_mean

#: It holds whole sets of sizes 16 : 4 : 1, and its rows do not evict each other from a cache.
N_BLOCKS = 252
_MOST_MASKED = 16


class Herd(NamedTuple):
    layout: Layout
    #: The first block of each block's population, and the one after its last.
    owner: Any
    after: Any
    #: For each block: NaN to select by weight. Scouts instead stretch the log-weights over this
    #: range; at 0 there is no selection, and below 0 it favours the lowest.
    sharpness: Any
    #: If given, all weights are raised to this power.
    power: Any = None


class Stretch(NamedTuple):
    """A herd after some steps, with sums over those steps."""

    #: For each slot: its state, the guide there, and the slot at the beginning that led to it.
    states: Any
    log_h: Any
    ancestors: Any
    #: For each slot, along its ancestral line.
    flux: Any
    sampled: Any
    #: For each block, of its population. The growth is a compensated sum.
    growth: Any
    sample_fraction: Any
    fault: Any
    turns: Any
    #: Of `Layout.sample`: its mean, its mean square, and half the mean square of its change.
    sample_moments: Any

    @classmethod
    def at(cls, states: Any, n_blocks: int = N_BLOCKS) -> "Stretch":
        per_slot, per_block = (np.zeros(size, np.float32) for size in (slots(states), n_blocks))
        lines = per_slot, np.arange(len(per_slot), dtype=np.int32), per_slot, per_slot
        sums = (per_block, per_block), per_block, np.zeros(n_blocks, np.int32), np.float32(0)
        return cls(states, *lines, *sums, np.zeros(3, np.float32))


def advance(herd: Herd, key: Array, begun: Stretch, span: Array, length: int | None) -> Stretch:
    """From step ``span[0]`` to ``span[1]``. With a ``length``, in a loop of just so many turns."""
    layout, size = herd.layout, slots(begun.states)

    def one_step(offset: Array, old: Stretch) -> Stretch:
        mutation_key, selection_key = random.subkeys(key, span[0] + offset, 2)
        move = layout.mutate(mutation_key, old.states, jnp.int32(size), span[0] + offset)
        chex.assert_shape(move.log_weights, (size,))
        log_weights = move.log_weights if herd.power is None else herd.power * move.log_weights
        parents, record = _select(herd, selection_key, log_weights)
        sample, moments = _sampled(layout, old.states, move.clones)
        lines = layout.inherit((move.clones, old.ancestors, old.flux + move.flux), parents)
        fault = jnp.broadcast_to(move.fault, (size,)).reshape(len(herd.owner), -1).max(1)
        new = Stretch(
            lines[0],
            None,
            lines[1],
            lines[2],
            old.sampled if sample is None else take(old.sampled + sample, parents),
            compensated_add(old.growth, record.growth),
            old.sample_fraction + record.sample_fraction,
            jnp.where(old.fault > 0, old.fault, jnp.maximum(fault, record.fault)),
            old.turns + jnp.float32(layout.turns if move.turns is None else move.turns),
            old.sample_moments + moments,
        )
        due = span[0] + offset < span[1]
        return new if length is None else jax.tree.map(lambda a, b: jnp.where(due, a, b), new, old)

    start = begun._replace(states=layout.clones_of(begun.states), log_h=None)
    end = lax.fori_loop(np.int32(0), length or span[1] - span[0], one_step, start)
    log_h = jnp.float32(layout.log_preference(end.states))
    return end._replace(states=layout.states(end.states), log_h=log_h)


def _sampled(layout: Layout, before: Any, after: Any) -> tuple[Array | None, Any]:
    """By the trapezoid rule, unless time counts steps."""
    if (first := layout.sample(before)) is None:
        return None, np.float32(0)
    last = layout.sample(after)
    moments = jnp.stack([last, last**2, (last - first) ** 2 / 2]).mean(1, dtype=jnp.float32)
    return jnp.float32(first if layout.counts_steps else (first + last) / 2), moments


def _select(herd: Herd, key: Array, log_weights: Array) -> tuple[Array, Record]:
    """Systematic selection within each population: each slot's parent, and each block's record."""
    size, n_blocks = len(log_weights), len(herd.owner)
    log_weights = jnp.float32(log_weights).reshape(n_blocks, -1)
    width = log_weights.shape[1]
    n_clones = ((herd.after - herd.owner) * width)[:, None]

    def pooled(pool: Any, over_block: Any, *values: Array) -> list[Array]:
        """``(blocks, 1)`` each, over the block's whole population."""
        blocks = over_block(jnp.stack(values, 1), axis=2)
        return jnp.hsplit(take(pool(blocks, herd.owner, n_blocks, True), herd.owner), len(values))

    # A clone that failed has no offspring, and marks its population.
    alive, failed = abs(log_weights) < jnp.inf, jnp.float32(~(log_weights < jnp.inf))
    ends = (jnp.where(alive, x, -jnp.inf) for x in (log_weights, -log_weights))
    top, depth, failure = pooled(jax.ops.segment_max, jnp.max, *ends, failed)
    sharpness = herd.sharpness[:, None]
    lower = (log_weights - top) * jnp.where(
        jnp.isnan(sharpness), 1, sharpness / (top + depth + 1e-30)
    )
    weights, excess = precise.exp_and_excess(
        jnp.where(alive, lower, jnp.where(top > -jnp.inf, -jnp.inf, 0))
    )
    sums = pooled(jax.ops.segment_sum, jnp.sum, weights, excess, weights**2)
    mean, mean_excess, mean_square = (x * (1 / jnp.float32(n_clones)) for x in sums)
    fault = jnp.maximum(
        fault_if(top == -jnp.inf, Fault.EXTINCT), fault_if(failure > 0, Fault.WEIGHT)
    )
    record = Record(top + log_of_mean(mean, mean_excess), mean**2 / mean_square, fault)

    digits = 30 - size.bit_length()
    shares = jnp.int32(weights * (2.0**digits / mean) + 0.5)
    running = _running_sum(shares)
    below, whole = (
        take(jnp.append(0, running[:, -1]), x)[:, None] for x in (herd.owner, herd.after)
    )
    offsets = jnp.int32(random.bits(key, herd.owner, 0)[0] >> (32 - digits))[:, None]
    totals = jnp.minimum((running - below + offsets) >> digits, n_clones)
    totals = jnp.where(running == whole, n_clones, totals) + (herd.owner * width)[:, None]
    marks = add_at(jnp.zeros(size + 1, jnp.int32), totals.ravel(), jnp.ones(size, jnp.int32))
    parents = _running_sum(marks[:-1].reshape(n_blocks, width)).ravel()
    return parents, jax.tree.map(jnp.ravel, record)


def _running_sum(blocks: Array) -> Array:
    """`running_sum` through the rows; if they are short, in fewer kernels to compile."""
    if blocks.shape[1] > _MOST_MASKED:
        return running_sum(blocks.ravel()).reshape(blocks.shape)
    within = kept(_masked_sum(kept(blocks).T).T)
    return within + kept(_masked_sum(within[:, -1:]) - within[:, -1:])


def _masked_sum(values: Array) -> Array:
    index = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.where((index[:, None] <= index[None])[..., None], values[:, None], 0).sum(
        0, dtype=values.dtype
    )
