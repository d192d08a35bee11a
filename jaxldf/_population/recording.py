"""What is recorded of a population: sums along its ancestral lines, and logs of its steps.

The ancestral lines of the clones that survive are samples of the tilted path ensemble. So the mean
of ``A / t`` along them is ``-dpsi/ds``, and the mean of any other function is its tilted average.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax.arrays import compensated_add
from jaxldf._population.kernel import Kernel, Mutation, slots
from jaxldf._population.resampling import StepRecord
from jaxldf._tree import Node


class Tally(NamedTuple):
    """Sums over steps, for each slot: of `Mutation.flux`, `Kernel.sample`, and ``observe``."""

    flux: Any
    sampled: Any
    watched: Any = None


class Recorder(Node):
    """Reads each clone at the end of each step. ``watch`` is the user's ``observe``, or None."""

    def __init__(self, watch: Any = None) -> None:
        self.watch = watch

    def record(self, kernel: Kernel, before: Any, mutation: Mutation) -> tuple[Tally, Any]:
        """What a step adds to each line's tally, and the `StepRecord.extras`."""
        after = mutation.clones
        watched = None if self.watch is None else jax.vmap(self.watch)(kernel.states(after))
        return jax.tree.map(jnp.float32, Tally(mutation.flux, kernel.sample(after), watched)), None

    def blank(self, kernel: Kernel, clones: Any) -> Tally:
        """A tally of zeros, in the shapes that `record` gives."""
        at_rest = Mutation(clones, jnp.zeros(slots(clones)), kernel.no_flux(slots(clones)))
        return jax.tree.map(jnp.zeros_like, self.record(kernel, clones, at_rest)[0])


class TrialRecorder(Recorder):
    """The recorder of `estimate`, which also needs the variance of ``A`` and a step's cost.

    A sampled ``b`` is integrated by the trapezoid rule. The extras are the turns of the kernel's
    loop, and three means over the clones: of ``b``, of ``b^2``, and of half its squared change.
    """

    def record(self, kernel: Kernel, before: Any, mutation: Mutation) -> tuple[Tally, Any]:
        turns = jnp.float32(kernel.turns if mutation.turns is None else mutation.turns)
        if (first := kernel.sample(before)) is None:
            return Tally(mutation.flux, None), (turns, np.zeros(3, np.float32))
        last = kernel.sample(mutation.clones)
        moments = jnp.stack([last, last**2, (last - first) ** 2 / 2]).mean(1, dtype=jnp.float32)
        sampled = first if kernel.counts_steps else (first + last) / 2
        return Tally(mutation.flux, jnp.float32(sampled)), (turns, moments)


class EveryStep(NamedTuple):
    """A log of each step's record, for the host to add up in 64 bits."""

    records: StepRecord

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "EveryStep":
        """An empty log of this shape: first the steps, then the stacked populations."""
        zeros = jnp.zeros(shape, jnp.float32)
        return cls(StepRecord(zeros, zeros, jnp.int32(zeros)))

    def plus(self, turn: Array, record: StepRecord) -> "EveryStep":
        return EveryStep(jax.tree.map(lambda x, y: x.at[turn].set(y), self.records, record))


class Sums(NamedTuple):
    """A log of sums over the steps, and of the first fault."""

    #: The two numbers of Kahan's summation: a long run's terms are far smaller than their sum.
    growth: Any
    sample_fraction: Any
    fault: Any
    extras: Any = None

    @classmethod
    def blank(cls, size: int, extras: Any = None) -> "Sums":
        zeros = np.zeros(size, np.float32)
        return cls((zeros, zeros), zeros, np.zeros(size, np.int32), extras)

    def plus(self, turn: Array, record: StepRecord) -> "Sums":
        return Sums(
            compensated_add(self.growth, record.growth),
            self.sample_fraction + record.sample_fraction,
            jnp.where(self.fault > 0, self.fault, record.fault),
            jax.tree.map(jnp.add, self.extras, record.extras),
        )
