"""What the population loop needs of a process: a `Kernel`, which moves the clones and weighs them.

One call of `Kernel.mutate` must apply the tilted propagator on average. For a clone at ``x`` that
ends at ``y`` with the weight ``w``, and for any function ``f``,

    mean of w f(y) = (exp(dt (L_s - shift)) f)(x).

A kernel may instead apply another function of ``L_s`` with the same leading eigenvector, as
uniformization does. Its `Clock` then says how psi follows from the growth of the population.

Clones are held in *slots*, the rows of arrays whose length is fixed when compiling. A *turn* is one
pass through the loop inside `mutate`.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax import precise, random
from jaxldf._jax.arrays import anywhere, either, largest, loop, take
from jaxldf._tree import Node, Numbers, namespace


class Mutation(NamedTuple):
    """What mutation did to each slot."""

    clones: Any
    log_weights: Array
    #: What the path added to ``A``. The kernel of a `Score` puts what that score reads here.
    flux: Any
    fault: Any = np.int32(0)
    #: Where each slot's clones came from, if not from the slot itself.
    parents: Array | None = None
    #: How often its loop turned, where that is not known beforehand.
    turns: Any = None


class Clock(NamedTuple):
    """Turns growth per cloning step into rates per unit time.

    Under uniformization a step applies the matrix ``1 + (L_s - shift) dt / attempts`` a fixed
    number of times, ``attempts``. A log growth ``g`` then means exactly

        psi = shift + (attempts / dt) (exp(g / attempts) - 1).

    With ``attempts = 0`` time is continuous, and ``psi = shift + g / dt``.
    """

    dt: Numbers
    shift: Numbers = 0.0
    attempts: Numbers = 0

    def psi(self, growth: Numbers) -> Numbers:
        xp = namespace(self, growth)
        attempts = xp.maximum(self.attempts, 1)
        excess = precise.expm1(xp.where(self.attempts > 0, growth, 0) / attempts)
        return self.shift + xp.where(self.attempts > 0, attempts * excess, growth) / self.dt

    def growth(self, psi: Numbers) -> Numbers:
        """The inverse of `psi`, on the host."""
        gain, attempts = (psi - self.shift) * self.dt, np.maximum(self.attempts, 1)
        per_attempt = np.where(self.attempts > 0, gain, 0) / attempts
        return np.where(self.attempts > 0, attempts * np.log1p(per_attempt), gain)

    def steps_per_time(self, growth: Numbers) -> Numbers:
        """``d psi / d growth``, which also turns a flux per step into one per unit time."""
        xp = namespace(self, growth)
        per_attempt = xp.where(self.attempts > 0, growth, 0) / xp.maximum(self.attempts, 1)
        return precise.exp(per_attempt) / self.dt


class Kernel(Node):
    """A process at one ``s``, ready to simulate. By default a slot holds one clone."""

    _static: ClassVar[tuple[str, ...]] = ("n_parts", "examines")
    #: Whether a slot is a state, holding any number of clones.
    grouped: ClassVar[bool] = False
    #: Whether `mutate` does its own cloning and maintaining.
    selects_itself: ClassVar[bool] = False
    #: Whether clones lie along rows, which evict each other from a cache at round lengths.
    staggered: ClassVar[bool] = False

    #: How many of the clock's attempts a turn of the loop in `mutate` makes.
    attempts_per_turn: ClassVar[int] = 1

    clock: Clock
    #: How often that loop turns.
    turns: Numbers = np.int32(0)
    #: If given, each slot's own number of attempts.
    counts: Any = None
    #: Whether time is discrete, so that `sample` is added once a step and not integrated.
    counts_steps = False
    #: Whether the flux is a mean over the paths between two states, which hides their variance.
    averages_paths = False
    #: Into how many parts the slots are cut, so that a smaller population can skip some.
    n_parts = 1
    #: If given, stacked states among which the clones begin, in place of the model's own start.
    first_states: Any = None
    #: Whether a fault names the function that caused it, which takes time to compile.
    examines = True
    #: The least and the greatest power of the time step that its error may follow, if it has one.
    orders: tuple[float, float] | None = None

    def start(self, key: Array, n_clones: Array, capacity: int) -> Any:
        """The first clones: a pytree with one slot per row."""
        raise NotImplementedError

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        """Advance all clones by ``dt``."""
        raise NotImplementedError

    def mutate_in_parts(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        """`mutate`, part by part. It skips the parts that hold no clones."""
        if self.n_parts == 1:
            return self.mutate(key, clones, n_clones, step)
        size = slots(clones) // self.n_parts

        def one_part(index: Array, old: Mutation) -> Mutation:
            first = index * size
            part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), old.clones)
            new = self.mutate(random.subkeys(key, index, 1)[0], part, n_clones, step)
            placed = jax.tree.map(
                lambda x, y: lax.dynamic_update_slice_in_dim(x, y.astype(x.dtype), first, 0),
                old[:3],
                new[:3],
            )
            fault = jnp.where(first < n_clones, jnp.max(new.fault), 0)
            return Mutation(*placed)._replace(fault=jnp.maximum(old.fault, fault))

        start = Mutation(clones, jnp.zeros(slots(clones), jnp.float32), self.no_flux(slots(clones)))
        return loop(-(-largest(n_clones) // size), one_part, start)

    def no_flux(self, size: int) -> Any:
        """Zeros in the form of `Mutation.flux`."""
        return jnp.zeros(size, jnp.float32)

    def states(self, clones: Any) -> Any:
        """The slots' states, as the user's functions take them."""
        return clones

    def clones_of(self, states: Any) -> Any:
        """The inverse of `states`."""
        return states

    def sample(self, clones: Any) -> Any:
        """Each slot's ``b`` if the flux leaves that out, to be averaged over the steps; or None."""
        return None

    def samples_b(self, state: Any) -> bool:
        """Whether it has a `sample`, for states of these shapes and types."""
        states = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), state)
        return jax.eval_shape(lambda x: self.sample(self.clones_of(x)), states) is not None

    def log_preference(self, clones: Any) -> Array:
        """Each slot's ``log h``: the log of the factor by which a guide over-represents it."""
        return jnp.zeros(slots(clones), jnp.float32)

    def abundance(self, clones: Any, n_clones: Array) -> Array:
        """How many clones each slot holds."""
        return jnp.float32(jnp.arange(slots(clones)) < n_clones)

    def reproduce(self, clones: Any, totals: Array, parents: Array) -> tuple[Any, Array | None]:
        """The new clones, and the parents from which they inherit their tallies.

        ``totals`` are the running totals of the offspring, which a grouped kernel uses instead.
        """
        return self.inherit(clones, parents), parents

    def founders(self, clones: Any) -> Array:
        """The parents of slots that descend from themselves."""
        return jnp.arange(slots(clones), dtype=jnp.int32)

    def inherit(self, values: Any, parents: Array) -> Any:
        """Give each slot the values of its parent."""
        return jax.tree.map(lambda leaf: take(leaf, parents), values)

    def mean_flux(self, flux: Any, clones: Any, shares: Array) -> Any:
        """The mean of the lines' summed flux, in which each slot counts by its share."""
        return weighted_mean(flux, shares)

    def cost(self) -> float:
        """Roughly how many 32-bit words a slot needs while it mutates."""
        return 16

    def effort(self) -> float:
        """Roughly the nanoseconds of a turn for a slot. Measured times would make plans vary."""
        return self.cost()

    def effort_of_a_step(self) -> float:
        """Roughly the nanoseconds of a cloning step for a slot, before any has been run."""
        return self.effort() * max(self.likely_turns(), 1)

    def capacity(self, n_clones: int) -> int:
        """The number of slots for a population. It is rounded up, so that sizes share programs."""
        capacity = round_up(max(n_clones, 16))
        return capacity + 16 * (self.staggered and capacity % 256 == 0)

    def work(self, n_clones: int) -> Numbers:
        """How many moves follow each other in one step, or 0 if that is not known."""
        return self.clock.attempts

    def likely_turns(self) -> int:
        """A generous guess at how often the loop in `mutate` turns."""
        return int(self.turns)

    def rounding(self) -> float:
        """The error of psi from building the kernel, beside that of 32-bit weights."""
        return 0.0

    def overflows(self) -> bool:
        """Whether any of its numbers is NaN or has overflowed to plus infinity."""
        return any(not np.all(leaf < np.inf) for leaf in jax.tree.leaves(self))

    def _loop_length(self) -> Any:
        return largest(self.turns)

    def _blame(self, log_weights: Array, examine: Callable[[], Array]) -> Any:
        """The worst fault that ``examine`` finds, if a weight has failed."""
        if not self.examines:
            return np.int32(0)
        failed = anywhere(~jnp.isfinite(log_weights))
        return lax.cond(failed, lambda: examine().max(), lambda: jnp.int32(0))

    def _attempts(self) -> Any:
        """The number of attempts in this step: one for all slots, or each slot's own."""
        return self.turns * self.attempts_per_turn if self.counts is None else self.counts

    def _unless_done(self, turn: Array, new: Any, old: Any) -> Any:
        """Hold a population still while others in its batch finish their loops."""
        is_due = turn * self.attempts_per_turn < self._attempts()
        return either(is_due, new, old)


class WrappingKernel(Kernel):
    """A kernel that moves the clones of an ``inner`` one in a way of its own."""

    inner: Kernel

    def start(self, key: Array, n_clones: Array, capacity: int) -> Any:
        return self.inner.start(key, n_clones, capacity)

    def states(self, clones: Any) -> Any:
        return self.inner.states(clones)

    def clones_of(self, states: Any) -> Any:
        return self.inner.clones_of(states)

    def sample(self, clones: Any) -> Any:
        return self.inner.sample(clones)


def weighted_mean(values: Any, shares: Array) -> Any:
    return jax.tree.map(lambda x: (x * jnp.expand_dims(shares, range(1, x.ndim))).sum(0), values)


def slots(clones: Any) -> int:
    return len(jax.tree.leaves(clones)[0])


def round_up(count: int) -> int:
    """``count``, rounded up to three significant bits."""
    unit = 2 ** max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit
