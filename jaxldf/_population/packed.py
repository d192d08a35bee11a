"""Many small populations packed side by side into one array of slots.

The slots are cut into equal blocks, and a population is a run of blocks. Which blocks belong
together is data, so one compiled program serves populations of any sizes. That matters for
`estimate`, which makes many short runs and would otherwise spend its time compiling.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import platform, precise, random
from jaxldf._jax.arrays import add_at, running_sum, take
from jaxldf._jax.compiler import kept
from jaxldf._population import step
from jaxldf._population.faults import Fault, fault_if
from jaxldf._population.kernel import Kernel, slots
from jaxldf._population.recording import Sums, Tally, TrialRecorder
from jaxldf._population.resampling import Resampler, StepRecord, log_of_mean
from jaxldf._population.step import Population, Setup

#: Scouts are populations that only explore, to find other phases. Four of them take these values of
#: `PackedResampler`'s sharpness: strong, no, mild and reversed selection.
SCOUTING_SHARPNESS = np.array([10, 0, 3, -10], np.float32)
#: Up to this many slots in a block, a running sum is quickest to compile as a masked sum.
_MOST_MASKED = 16


class PackedResampler(Resampler):
    """Systematic resampling within each population. Its records have an entry for each block.

    Args:
        first, after: for each block, the first block of its population and the one after its last.
        sharpness: for each block, NaN to select by weight. Scouts instead rescale their log-weights
            to this range: at 0 they are not selected, and below 0 the lowest weight wins.
        power: if given, all weights are raised to it.
    """

    def __init__(self, first: Any, after: Any, sharpness: Any, power: Any = None) -> None:
        self.first, self.after, self.sharpness, self.power = first, after, sharpness, power

    def weigh(self, log_weights: Array, abundance: Array, faults: Any) -> tuple[Array, StepRecord]:
        """As `Resampler.weigh`, but the expected offspring are ``(blocks, slots of a block)``."""
        log_weights = log_weights if self.power is None else self.power * log_weights
        faults = jnp.broadcast_to(faults, log_weights.shape).reshape(len(self.first), -1)
        log_weights = jnp.float32(log_weights).reshape(faults.shape)

        # A clone that failed has no offspring, and marks its population.
        alive, failed = abs(log_weights) < jnp.inf, jnp.float32(~(log_weights < jnp.inf))
        ends = (jnp.where(alive, x, -jnp.inf) for x in (log_weights, -log_weights))
        # `top` is the highest log-weight and `depth` minus the lowest, so their sum is the range.
        top, depth, failure = self._per_population(jax.ops.segment_max, jnp.max, *ends, failed)
        sharpness = self.sharpness[:, None]
        scale = jnp.where(jnp.isnan(sharpness), 1, sharpness / (top + depth + 1e-30))
        if_dead = jnp.where(top > -jnp.inf, -jnp.inf, 0)
        lower = jnp.where(alive, (log_weights - top) * scale, if_dead)
        weights, excess = precise.exp_and_excess(lower)

        sums = self._per_population(jax.ops.segment_sum, jnp.sum, weights, excess, weights**2)
        mean, mean_excess, mean_square = (x * (1 / jnp.float32(self._sizes)) for x in sums)
        fault = jnp.where(failure > 0, Fault.WEIGHT, fault_if(top == -jnp.inf, Fault.EXTINCT))
        fault = jnp.int32(jnp.maximum(fault, faults.max(1, keepdims=True)))
        record = StepRecord(top + log_of_mean(mean, mean_excess), mean**2 / mean_square, fault)
        return weights * (1 / mean), jax.tree.map(jnp.ravel, record)

    def clone(self, key: Array, expected: Array, grouped: bool) -> Array:
        """Running totals of the offspring, which start again from zero in each population."""
        digits = 30 - expected.size.bit_length()  # of the fraction, in a 32-bit running sum
        running = _running_sum(jnp.int32(expected * 2.0**digits + 0.5))
        ends = jnp.append(0, running[:, -1])
        before, whole = (take(ends, x)[:, None] for x in (self.first, self.after))
        offsets = jnp.int32(random.bits(key, self.first, 0)[0] >> (32 - digits))[:, None]
        return jnp.where(running == whole, self._sizes, (running - before + offsets) >> digits)

    def maintain(self, key: Array, totals: Array) -> Array:
        """Cap the totals at N_c. Systematic resampling keeps to that anyway, up to rounding."""
        return jnp.minimum(totals, self._sizes)

    def parents(self, totals: Array) -> Array:
        ends = (totals + (self.first * totals.shape[1])[:, None]).ravel()
        marks = add_at(jnp.zeros(totals.size + 1, jnp.int32), ends, jnp.ones_like(ends))
        return _running_sum(marks[:-1].reshape(totals.shape)).ravel()

    @property
    def _sizes(self) -> Array:
        """``(blocks, 1)``: the N_c of each block's population."""
        return ((self.after - self.first) * (self.n_clones // len(self.first)))[:, None]

    def _per_population(self, over_blocks: Any, within_a_block: Any, *values: Array) -> list[Array]:
        """``(blocks, 1)`` for each of ``values``: its maximum or its sum over the population."""
        blocks = within_a_block(jnp.stack(values, 1), axis=2)
        pooled = take(over_blocks(blocks, self.first, len(self.first), True), self.first)
        return jnp.hsplit(pooled, len(values))


def packed_setup(kernel: Kernel, blocks: Any, sharpness: Any = np.nan) -> Setup:
    """The setup of packed populations. ``blocks`` holds the number of blocks of each."""
    after = np.cumsum(blocks, dtype=np.int32)
    own = after - np.int32(blocks), after, np.broadcast_to(np.float32(sharpness), len(after))
    resampler = PackedResampler(*(np.repeat(x, blocks) for x in own))
    # One program serves them all, so Python's numbers must not pass for another type.
    return Setup(jax.tree.map(np.asarray, kernel), resampler, TrialRecorder())


class Chunk(NamedTuple):
    """Packed populations at the end of a chunk of time, with sums over that chunk.

    It holds states as the user's functions take them, so it can go on under another kernel.
    """

    states: Any
    n_steps: Any
    #: These have an entry for each slot, and are as in `Population` and `Tally`. ``log_h`` is
    #: `Kernel.log_preference`.
    log_weights: Any
    ancestors: Any
    flux: Any
    sampled: Any
    log_h: Any
    #: Each block has the sums of its population. The extras are those of `TrialRecorder`.
    sums: Sums

    @classmethod
    def at(cls, states: Any, n_blocks: int, n_steps: Any = 1) -> "Chunk":
        """An empty chunk that begins at these states. Step 0 is kept for a model's own start."""
        zeros = np.zeros(slots(states), np.float32)
        sums = Sums.blank(n_blocks, (np.float32(0), np.zeros(3, np.float32)))
        founders = np.arange(len(zeros), dtype=np.int32)
        return cls(states, np.int32(n_steps), zeros, founders, zeros, zeros, zeros, sums)

    def following(self) -> "Chunk":
        """An empty chunk that begins where this one ends."""
        return Chunk.at(self.states, len(self.sums.fault), self.n_steps)


def advance(setup: Setup, key: Array, old: Chunk, count: Any) -> Chunk:
    """The chunk after ``count`` more steps of `step.advance`."""
    kernel, clones = setup.kernel, setup.kernel.clones_of(old.states)
    setup = setup._replace(resampler=setup.resampler._replace(n_clones=np.int32(slots(clones))))
    tally = Tally(old.flux, None if kernel.sample(clones) is None else old.sampled)
    population = Population(clones, old.n_steps, tally, old.ancestors, old.log_weights)
    new, sums = step.advance(setup, key, population, old.sums, count)
    sampled = old.sampled if new.tally.sampled is None else new.tally.sampled
    states, log_h = kernel.states(new.clones), jnp.float32(kernel.log_preference(new.clones))
    lines = new.ancestors, new.tally.flux, sampled
    return Chunk(states, new.n_steps, new.log_weights, *lines, log_h, sums)


def _running_sum(blocks: Array) -> Array:
    """`running_sum` through the rows, one after another."""
    if blocks.shape[1] > _MOST_MASKED or platform.is_accelerated():
        return running_sum(blocks.ravel()).reshape(blocks.shape)
    within = kept(_masked_sum(kept(blocks).T).T)
    return within + kept(_masked_sum(within[:, -1:]) - within[:, -1:])


def _masked_sum(values: Array) -> Array:
    """A running sum along the first axis, as one sum under a triangular mask."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    is_earlier = (index[:, None] <= index[None])[..., None]
    return jnp.where(is_earlier, values[:, None], 0).sum(0, dtype=values.dtype)
