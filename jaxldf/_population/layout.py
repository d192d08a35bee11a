"""The contract between the population loop and a kind of process."""

import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._numerics import precise, random
from jaxldf._numerics.arrays import anywhere, either, largest, loop, take
from jaxldf._population import selection
from jaxldf._tree import Node, Numbers, namespace

MOST_JUMPS = 100_000


class SimulationError(ValueError):
    """A population could not go on. From `run`, ``result`` holds the others, with NaN for it."""

    result: Any = None


class Fault(enum.IntEnum):
    """Why a population cannot go on; the highest is reported. Checkpoints hold these numbers."""

    EXTINCT, WEIGHT, TOO_MANY_JUMPS, INCREMENT, A, B, GUIDE, NOISE, DRIFT, RATES, STATE = range(
        1, 12
    )
    RESULT, COUNT, UNFORESEEN = range(12, 15)


_CAUSES = {
    Fault.EXTINCT: "the population went extinct, as every weight was zero: raise n_clones",
    Fault.WEIGHT: (
        "a weight became NaN or infinite: the state may have run away (psi may be infinite, or the "
        "time step too long), or s is too large"
    ),
    Fault.TOO_MANY_JUMPS: (
        f"a clone passed the cap of {MOST_JUMPS:,} jumps in one step: shorten dt, unless the rates "
        "grow without bound"
    ),
    Fault.INCREMENT: "the function step returned an increment that is NaN or infinite",
    Fault.A: "the function a returned NaN or infinity",
    Fault.B: "the function b returned NaN or infinity (or the state ran away)",
    Fault.GUIDE: "the guide's log_h was NaN or infinite, or changed too steeply",
    Fault.NOISE: "the function noise returned NaN or infinity",
    Fault.DRIFT: "the function drift returned NaN or infinity (or the time step is too long)",
    Fault.RATES: "the function rates returned a negative rate, NaN or infinity",
    Fault.STATE: "the function init, jump or step returned a state that holds NaN",
    Fault.RESULT: "the function result returned a value outside 0..n_values-1, or a negative count",
    Fault.COUNT: "a count overflowed, as it passed 2**29: it may grow without bound",
    Fault.UNFORESEEN: (
        "the function result changed a site that it had left alone at all the values tried "
        "beforehand: make that change a Move of its own"
    ),
}
_CODES = 32


def cause_of(code: Any) -> str:
    move, fault = divmod(int(code), _CODES)
    return f"in moves[{move - 1}], " * bool(move) + _CAUSES[Fault(fault)]


def in_move(fault: Array, move: int) -> Array:
    """A code that also tells which of a model's moves is at fault."""
    return jnp.where(fault > 0, fault + _CODES * (move + 1), 0)


def fault_if(condition: Array, fault: Fault) -> Array:
    return jnp.where(condition, np.int32(fault), np.int32(0))


class Move(NamedTuple):
    """What mutation did to each slot."""

    clones: Any
    log_weights: Array
    #: What the path added to ``A``. The layout of a `Score` puts what that score reads here.
    flux: Any
    fault: Any = np.int32(0)
    #: Where each slot's clones came from, if not from the slot itself.
    parents: Array | None = None
    #: How often its loop turned, where that is not known beforehand.
    turns: Any = None


class Clock(NamedTuple):
    """Turns growth per cloning step into rates per unit time.

    With ``attempts`` moves of the matrix ``1 + (L_s - shift) dt / attempts`` in a step, a log
    growth ``g`` means exactly ``psi = shift + (attempts / dt) (exp(g / attempts) - 1)``. With
    ``attempts = 0`` time is continuous and ``psi = shift + g / dt``.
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
        return np.where(
            self.attempts > 0, attempts * np.log1p(gain * (self.attempts > 0) / attempts), gain
        )

    def steps_per_time(self, growth: Numbers) -> Numbers:
        """``d psi / d growth``, which also turns a flux per step into one per unit time."""
        xp = namespace(self, growth)
        per_attempt = xp.where(self.attempts > 0, growth, 0) / xp.maximum(self.attempts, 1)
        return precise.exp(per_attempt) / self.dt


class Layout(Node):
    """A process at one ``s``, ready to simulate. By default a slot holds one clone."""

    _static: ClassVar[tuple[str, ...]] = ("fixed_turns", "n_parts", "examines")
    #: Whether a slot is a state, holding any number of clones.
    grouped: ClassVar[bool] = False
    #: Whether `mutate` does its own cloning and maintaining.
    selects_itself: ClassVar[bool] = False
    #: Whether clones lie along rows, which evict each other from a cache at round lengths.
    staggered: ClassVar[bool] = False
    #: Whether the loop in `mutate` has no bound. If `fixed_turns` are too few, it reports
    #: `Fault.TOO_MANY_JUMPS`; with enough, it gives the same bits as without.
    turns_vary: ClassVar[bool] = False

    #: How many of the clock's attempts a turn of the loop in `mutate` makes.
    attempts_per_turn: ClassVar[int] = 1

    clock: Clock
    #: How often that loop turns: as data, or fixed when compiling.
    turns: Numbers = np.int32(0)
    fixed_turns: int | None = None
    #: If given, each slot's own number of attempts.
    counts: Any = None
    #: Whether `sample` is added once a unit of time, and not integrated.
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

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Move:
        """Advance all clones by ``dt``."""
        raise NotImplementedError

    def mutate_in_parts(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Move:
        """`mutate`, at a cost that follows ``n_clones``."""
        if self.n_parts == 1:
            return self.mutate(key, clones, n_clones, step)
        size = slots(clones) // self.n_parts

        def one_part(index: Array, old: Move) -> Move:
            first = index * size
            part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), old.clones)
            new = self.mutate(random.subkeys(key, index, 1)[0], part, n_clones, step)
            placed = jax.tree.map(
                lambda x, y: lax.dynamic_update_slice_in_dim(x, y.astype(x.dtype), first, 0),
                old[:3],
                new[:3],
            )
            fault = jnp.where(first < n_clones, jnp.max(new.fault), 0)
            return Move(*placed)._replace(fault=jnp.maximum(old.fault, fault))

        start = Move(clones, jnp.zeros(slots(clones), jnp.float32), self.no_flux(slots(clones)))
        count = -(-largest(n_clones) // size) if self.fixed_turns is None else self.n_parts
        return loop(count, one_part, start)

    def no_flux(self, size: int) -> Any:
        """Zeros in the form of `Move.flux`."""
        return jnp.zeros(size, jnp.float32)

    def states(self, clones: Any) -> Any:
        """The slots' states, as the user's functions take them."""
        return clones

    def clones_of(self, states: Any) -> Any:
        """The inverse of `states`."""
        return states

    def sample(self, clones: Any) -> Any:
        """What is averaged over steps, not summed along paths: ``b`` if the flux leaves it out."""
        return None

    def log_preference(self, clones: Any) -> Array:
        """By how much the population over-represents each slot, because it looks ahead."""
        return jnp.zeros(slots(clones), jnp.float32)

    def abundance(self, clones: Any, n_clones: Array) -> Array:
        """How many clones each slot holds."""
        return jnp.float32(jnp.arange(slots(clones)) < n_clones)

    def reproduce(self, clones: Any, totals: Array, n_clones: Array) -> tuple[Any, Array | None]:
        """The offspring, given their running totals, and each one's parent."""
        parents = selection.parents_of(totals, n_clones)
        return self.inherit(clones, parents), parents

    def founders(self, clones: Any) -> Array:
        """The parents of slots that descend from themselves."""
        return jnp.arange(slots(clones), dtype=jnp.int32)

    def inherit(self, values: Any, parents: Array) -> Any:
        return jax.tree.map(lambda leaf: take(leaf, parents), values)

    def mean_flux(self, flux: Any, clones: Any, shares: Array) -> Any:
        """What is read from the lines' summed flux, where each slot counts by its share."""
        return weighted_mean(flux, shares)

    def cost(self) -> float:
        """Roughly how many 32-bit words a slot needs while it mutates."""
        return 16

    def effort(self) -> float:
        """Roughly the nanoseconds of a turn for a slot. Measured times would make plans vary."""
        return self.cost()

    def capacity(self, n_clones: int) -> int:
        """The slots for a population. Nearby sizes share a program, and leave its last spare."""
        capacity = round_up(max(n_clones, 16))
        return capacity + 16 * (self.staggered and capacity % 256 == 0)

    def work(self, n_clones: int) -> Numbers:
        """The moves that follow each other in one step, where their number is known."""
        return self.clock.attempts

    def likely_turns(self, n_clones: int) -> int:
        """A first choice for `fixed_turns`."""
        return int(self.turns)

    def rounding(self) -> float:
        """The error of psi from building the layout, beside that of 32-bit weights."""
        return 0.0

    def overflows(self) -> bool:
        return any(not np.all(leaf < np.inf) for leaf in jax.tree.leaves(self))

    def _loop_length(self) -> Any:
        return largest(self.turns) if self.fixed_turns is None else self.fixed_turns

    def _blame(self, log_weights: Array, examine: Callable[[], Array]) -> Any:
        """The worst fault that ``examine`` finds, if a weight has failed."""
        if not self.examines:
            return np.int32(0)
        failed = anywhere(~jnp.isfinite(log_weights))
        if self.fixed_turns is not None:  # a conditional would wait for the host
            return jnp.where(failed, examine().max(), 0)
        return lax.cond(failed, lambda: examine().max(), lambda: jnp.int32(0))

    def _attempts(self) -> Any:
        return self.turns * self.attempts_per_turn if self.counts is None else self.counts

    def _unless_done(self, turn: Array, new: Any, old: Any) -> Any:
        """Hold a population still while others in its batch finish their loops."""
        is_due = turn * self.attempts_per_turn < self._attempts()
        return either(is_due, new, old)


def weighted_mean(values: Any, shares: Array) -> Any:
    return jax.tree.map(lambda x: (x * jnp.expand_dims(shares, range(1, x.ndim))).sum(0), values)


def slots(clones: Any) -> int:
    return len(jax.tree.leaves(clones)[0])


def round_up(count: int) -> int:
    """To three significant bits."""
    unit = 2 ** max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit
