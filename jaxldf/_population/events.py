"""Cloning in continuous time, event by event: a birth-death process, and Lecomte-Tailleur's.

Both simulate the whole population as one Markov process, by thinning. If no clone acts at a rate
above ``R``, then candidate events come at the rate ``N_c R``. Each picks a clone at random, which
acts with the chance ``its rate / R``, and otherwise stays idle. So no queue is needed, and an event
costs the same at any N_c.

The local eigenvalue of a state is ``V = tilted escape rate - escape rate - s b``: the rate at which
a clone there gains weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import precise, random
from jaxldf._jax.arrays import as_bits, as_floats, either, float32, loop_while, take
from jaxldf._jax.compiler import kept
from jaxldf._population.faults import Fault, fault_if
from jaxldf._population.kernel import Clock, Kernel, Mutation, WrappingKernel
from jaxldf._tree import Numbers


class Bounds(NamedTuple):
    """Bounds over all states, from which a method takes its ``R``."""

    #: The largest tilted escape rate, and the range of the local eigenvalue ``V``.
    tilted: Numbers
    lowest_local: Numbers
    highest_local: Numbers
    #: The largest ``-s b``, or None if it has no bound; and the largest ``escape rate + s b``.
    gain: Numbers | None
    decay: Numbers


class Moves(Kernel):
    """A process for these methods: a clone is a row of words, which can list its jumps."""

    bounds: Bounds
    #: Whether the bounds are only typical, so that each step must bound the states that it meets.
    are_bounds_met = False

    def fault(self, clones: Array) -> Any:
        """The code of what is wrong with these clones, or 0."""
        return np.int32(0)

    def exits(self, words: Array) -> tuple[Array, Array]:
        """The tilted rates out of one clone's state, and its local eigenvalue."""
        raise NotImplementedError

    def jump(self, words: Array, k: Array) -> tuple[Array, Array]:
        """The clone after its move ``k``, and what that adds to ``A``."""
        raise NotImplementedError


class Event(NamedTuple):
    """Slot ``target`` becomes a copy of slot ``source``, after a jump if ``jumps``."""

    source: Array
    target: Array
    jumps: Array
    growth: Array
    #: Copies of ``source`` that are owed before time goes on.
    owed: Any = np.int32(0)


class Clone(NamedTuple):
    """The columns of the table of clones, each as 32-bit words."""

    words: Array
    local: Array
    flux: Array
    parent: Array

    @classmethod
    def of(cls, rows: Array) -> "Clone":
        words, local, flux = rows[..., :-3], as_floats(rows[..., -3]), as_floats(rows[..., -2])
        return cls(words, local, flux, rows[..., -1])

    def rows(self) -> Array:
        return jnp.concatenate([self.words, jnp.stack([*map(as_bits, self[1:])], -1)], -1)


class Running(NamedTuple):
    """The state of the loop over the events of one cloning step."""

    turn: Array
    time_left: Array
    #: A row for each `Clone`.
    table: Array
    #: The last event's row. Written at the start of the next turn, it updates `table` in place.
    row: Array
    event: Event
    #: How many of the event's owed copies have been made.
    paid: Array
    mean_local: Array
    growth: Array
    #: The bounds over the states met so far, if the process has only typical ones.
    bounds: Bounds | None = None


class Events(WrappingKernel):
    """The loop that both methods share. Each defines its ``R`` and what a picked clone does."""

    selects_itself = True
    inner: Moves
    #: ``R``: the events per clone and unit time, idle ones included.
    rate: Numbers

    def cost(self) -> float:
        return super().cost() + self.inner.cost()

    def work(self, n_clones: int) -> Numbers:
        return self.rate * self.clock.dt * n_clones

    def likely_turns(self) -> int:
        """Six standard deviations above the Poisson mean of one clone's events in a step."""
        return int(self.work(1) + 6 * self.work(1) ** 0.5) + 8

    @staticmethod
    def rate_within(bounds: Bounds) -> Numbers:
        """``R``, for states within these bounds."""
        raise NotImplementedError

    def _rate(self, now: Running) -> Numbers:
        return self.rate if now.bounds is None else self.rate_within(now.bounds)

    def _widen_bounds(self, old: Bounds | None, rates: Array, local: Array) -> Bounds | None:
        """The bounds over ``old`` and these states; or None if the process has true bounds."""
        if not self.inner.are_bounds_met:
            return None
        tilted, gain = rates.sum(-1), self.inner.bounds.gain
        tops = jnp.array([x.max() for x in (tilted, -local, local, tilted - local)])
        if old is not None:
            earlier = old.tilted, -old.lowest_local, old.highest_local, old.decay
            tops = jnp.maximum(tops, jnp.array(earlier))
        ranges = tops[0], -tops[1], tops[2]
        return Bounds(*ranges, None if gain is None else jnp.float32(gain), tops[3])

    def decide(
        self, now: Running, clone: Array, rates: Any, draws: list[Array], n_clones: Array
    ) -> Event:
        """What ``clone`` does, given its tilted escape rate and its local eigenvalue."""
        raise NotImplementedError

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size, n = len(clones), jnp.float32(n_clones)
        rates, local = jax.vmap(self.inner.exits)(clones)
        n_moves = rates.shape[1]

        def turn(old: Running) -> Running:
            table = old.table.at[old.event.target].set(old.row, mode="promise_in_bounds")
            counters = random.lanes(5 + random.words_to_pick(n_moves))
            draws = list(kept(random.bits(key, counters, old.turn)[0]))
            wait = -precise.quick_log(random.uniform(draws[0])) / (n * self._rate(old))
            owing = old.paid < old.event.owed
            stay = jnp.where(owing, 0, jnp.minimum(wait, old.time_left))
            clone = random.below(draws[1], n_clones)
            own = Clone.of(take(table, clone))
            tilted, local = self.inner.exits(own.words)

            event = self.decide(old, clone, (tilted.sum(), local), draws[2:5], n_clones)
            idle = Event(clone, clone, jnp.bool_(False), jnp.float32(0))
            event = either(~owing & (wait < old.time_left), event, idle)
            # An owed copy takes a random slot of the swollen population, which may be a spare one.
            slot = random.below(draws[2], n_clones + old.paid + 1)
            parent, owed = old.event.source, old.event.owed
            target = jnp.where(slot < n_clones, slot, parent)
            event = either(owing, idle._replace(source=parent, target=target, owed=owed), event)

            words, a = self.inner.jump(own.words, random.pick(tilted, draws[5:], draws[0]))
            ahead = self.inner.exits(words)
            jumped = Clone(words, ahead[1], own.flux + a, own.parent).rows()
            row = jnp.where(event.jumps, jumped, take(table, event.source))
            change = Clone.of(row).local - Clone.of(take(table, event.target)).local
            return Running(
                old.turn + 1,
                old.time_left - stay,
                table,
                row,
                event,
                jnp.where(owing, old.paid + 1, 0),
                old.mean_local + change / n,
                old.growth + event.growth + self._drift(old.mean_local, stay),
                either(event.jumps, self._widen_bounds(old.bounds, *ahead), old.bounds),
            )

        table = Clone(clones, local, self.no_flux(size), random.lanes(size)).rows()
        zero, mean_local = jnp.int32(0), jnp.sum(local * self.abundance(clones, n_clones)) / n
        nothing = Event(zero, zero, jnp.bool_(False), jnp.float32(0))
        dt, growth = jnp.float32(self.clock.dt), jnp.float32(0)
        row, bounds = table[0], self._widen_bounds(None, rates, local)
        start = Running(zero, dt, table, row, nothing, zero, mean_local, growth, bounds)
        end = loop_while(lambda now: now.time_left > 0, turn, start)
        last = Clone.of(end.table.at[end.event.target].set(end.row))
        log_weights, fault = jnp.full(size, end.growth), self.inner.fault(last.words)
        fault = jnp.maximum(fault, fault_if(end.time_left > 0, Fault.TOO_MANY_JUMPS))
        return Mutation(last.words, log_weights, last.flux, fault, jnp.int32(last.parent))

    def _drift(self, mean_local: Array, time: Array) -> Any:
        """What the population's logarithm grows by between two events."""
        return 0.0


class BirthDeathCloning(Events):
    """The birth-death process that the cloning algorithm becomes as ``dt`` goes to zero.

    A clone jumps at its tilted rates. It is copied at the rate ``V - mean V``, or removed if that
    is negative, and a random clone restores N_c. psi is the time average of ``mean V``.
    """

    def __init__(self, moves: Moves, dt: Numbers) -> None:
        self.inner, self.clock = moves, Clock(dt)
        self.rate = float32(self.rate_within(moves.bounds))

    @staticmethod
    def rate_within(bounds: Bounds) -> Numbers:
        return bounds.tilted + bounds.highest_local - bounds.lowest_local

    def decide(
        self, now: Running, clone: Array, rates: Any, draws: list[Array], n_clones: Array
    ) -> Event:
        (escape, local), chance = rates, random.uniform(draws[0], draws[1]) * self._rate(now)
        alpha, jumps = local - now.mean_local, chance < escape
        selects = ~jumps & (chance < escape + jnp.abs(alpha))
        source = jnp.where(selects & (alpha < 0), _another(draws[2], clone, n_clones), clone)
        displaced = random.below(draws[2], n_clones + 1)
        target = jnp.where(selects & (alpha > 0) & (displaced < n_clones), displaced, clone)
        return Event(source, target, jumps, jnp.float32(0))

    def _drift(self, mean_local: Array, time: Array) -> Array:
        return mean_local * time


class ContinuousTimeCloning(Events):
    """The method of Lecomte and Tailleur, in which a clone is copied when it jumps.

    A clone's clock rings at its escape rate plus ``s b``, shifted to be positive. It then jumps,
    and leaves on average ``tilted escape rate / clock rate`` offspring. With ``y`` of them the
    population grows by the factor ``(N_c + y - 1) / N_c``.
    """

    def __init__(self, moves: Moves, dt: Numbers) -> None:
        self.inner, bounds = moves, moves.bounds
        if bounds.gain is None:
            raise ValueError(
                "method='continuous-time' needs a bound on -s b, and this model has none: use "
                "method='interval' or 'birth-death'"
            )
        self.clock = Clock(dt, bounds.gain)
        self.shift, self.rate = float32(bounds.gain), float32(self.rate_within(bounds))

    @staticmethod
    def rate_within(bounds: Bounds) -> Numbers:
        return bounds.decay + bounds.gain

    def decide(
        self, now: Running, clone: Array, rates: Any, draws: list[Array], n_clones: Array
    ) -> Event:
        escape, local = rates
        clock_rate = escape - local + self.shift
        rings = random.uniform(draws[0]) * self._rate(now) < clock_rate
        offspring = jnp.where(rings, jnp.floor(escape / clock_rate + random.uniform(draws[1])), 1)
        source = jnp.where(offspring == 0, _another(draws[2], clone, n_clones), clone)
        growth = precise.log1p((offspring - 1) / jnp.float32(n_clones))
        return Event(source, clone, rings & (offspring > 0), growth, jnp.int32(offspring) - 1)


METHODS = {"birth-death": BirthDeathCloning, "continuous-time": ContinuousTimeCloning}


def _another(word: Array, clone: Array, n_clones: Array) -> Array:
    """A random clone other than ``clone``, if there is one."""
    other = random.below(word, n_clones - 1)
    return jnp.minimum(other + (other >= clone), n_clones - 1)
