"""Gillespie's direct method for a `JumpProcess`, with Feynman-Kac weights. It is exact in time.

With the guided rates ``W_k`` and the local eigenvalue ``V`` of `exits`, each clone repeats

    wait an exponential time of mean 1 / sum_k W_k,
    add (V - shift) times that wait to its log-weight,
    make jump k with the chance W_k / sum_k W_k,

until its time ``dt`` is up. The last wait is cut short, which is exact since waits have no memory.
Clones need different numbers of jumps, so `until_done` sets aside those that have finished.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import state_size
from jaxldf._jax import precise, random
from jaxldf._jax.arrays import either, loop, loop_while
from jaxldf._jax.compiler import drawn_once, kept
from jaxldf._jax.lanes import map_lanes
from jaxldf._jax.stragglers import until_done
from jaxldf._kinds._shared.open_ended import Stacked, has_nan, worst
from jaxldf._kinds._shared.transitions import heat_by_slot, heated, moves_of_a_heated_step
from jaxldf._kinds.jump.exits import GuidedExits, Jumping, guided_exits
from jaxldf._population.faults import MOST_JUMPS, Fault, fault_if
from jaxldf._population.kernel import Mutation, slots

#: The jumps that all clones make before any is set aside.
_FIRST_JUMPS = 4
#: The jumps of an unheated scout in a step. Where rates explode, it must not hold up the search.
_MOST_SCOUTED_JUMPS = 300


class JumpState(NamedTuple):
    """How far the clones have come within one cloning step."""

    states: Any
    time_left: Array
    log_weight: Array
    flux: Any
    #: For scouts: how far the rates are flattened, and the last local eigenvalue.
    heat: Any = None
    local: Any = None


class Jumps(Stacked):
    """The general kernel, for any state and any guide."""

    staggered = True
    jumps_per_turn: ClassVar[int] = 1

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        def is_due(rows: Any) -> Array:
            return self._from_rows(rows).time_left > 0

        rows, advance = self._to_rows(self._begin(clones)), functools.partial(self._turns, key)
        first, most = (x // self.jumps_per_turn for x in (_FIRST_JUMPS, MOST_JUMPS))
        rows, turns = until_done(is_due, advance, rows, first, most)
        return self._finish(self._from_rows(rows), turns)

    def _begin(self, clones: Any) -> JumpState:
        zeros = jnp.zeros(slots(clones), jnp.float32)
        time_left = zeros + jnp.float32(self.clock.dt)
        return JumpState(clones, time_left, zeros, self.no_flux(len(zeros)))

    def _to_rows(self, progress: JumpState) -> Any:
        """The form in which `_turns` takes the clones. `_from_rows` is its inverse."""
        return progress

    def _from_rows(self, rows: Any) -> JumpState:
        return rows

    def _turns(self, key: Array, rows: Any, clone: Array, first: Array, count: Any) -> Any:
        """Make ``count`` turns, from the turn ``first`` on. ``clone`` numbers the rows' draws."""
        end = loop(
            count, lambda k, x: self._turn(key, clone, first + k, x), _move_axis(rows, 0, -1)
        )
        return _move_axis(end, -1, 0)

    def _turn(self, key: Array, clone: Array, turn: Array, old: JumpState) -> JumpState:
        """One `_jump` for all clones, which lie along the last axis."""
        n_words = 1 + random.words_to_pick(self.model._n_jumps)
        return map_lanes(self._jump, old, random.words(key, turn, n_words, clone))

    def _finish(self, end: JumpState, turns: Any) -> Mutation:
        fault = fault_if(end.time_left > 0, Fault.TOO_MANY_JUMPS)
        blamed = self._blame(end.log_weight, lambda: jax.vmap(self._examine)(end.states))
        return Mutation(end.states, end.log_weight, end.flux, worst(fault, blamed), turns=turns)

    def _jump(self, old: JumpState, words: Sequence[Array]) -> JumpState:
        """One wait and one jump of one clone. It stays where it is if its time runs out first."""
        state, time_left = old.states, old.time_left
        exits = self._exits(state)
        wait, k, happens = self._draw(jnp.float32(exits.guided), old.heat, words)
        local = jnp.float32(exits.local_eigenvalue(self.s) - self.clock.shift)
        # A clone whose functions fail stays put, to be examined afterwards.
        stay = drawn_once(jnp.where((wait < time_left) & jnp.isfinite(local), wait, time_left))
        jumps = (stay < time_left) & happens
        after = self.model._like_state(self.model.jump(state, k))
        return JumpState(
            either(jumps, after, state),
            time_left - stay,
            old.log_weight + stay * local,
            jax.tree.map(jnp.add, old.flux, self._flux(state, exits, k, jumps, stay)),
            old.heat,
            None if old.local is None else local,
        )

    def _draw(self, rates: Array, heat: Any, words: Sequence[Array]) -> tuple[Array, Array, Any]:
        """The wait, the jump, and whether that jump then happens."""
        chances, total = self._chances(rates, heat)
        wait = random.exponential(words[0]) * precise.quick_inverse(total)
        return wait, drawn_once(random.pick(chances, words[1:], words[0])), True

    def _chances(self, rates: Array, heat: Any) -> tuple[Array, Array]:
        """The weights by which a jump is picked, and the rate of jumping."""
        return rates, rates.sum()

    def likely_turns(self) -> int:
        return 32 // self.jumps_per_turn

    def cost(self) -> float:
        per_jump = 6 if self.guide is None else 32 + 2 * state_size(self.model._state)
        return super().cost() + self.model._n_jumps * per_jump

    def effort(self) -> float:
        n_jumps, model = self.model._n_jumps, self.model
        guide = 0 if self.guide is None else n_jumps * (model.jump.size + self._size_of_guide())
        return 30 + 2 * n_jumps + (model.rates.size + model.jump.size + guide) / 4

    def _exits(self, state: Any) -> GuidedExits:
        return guided_exits(self.model, self.s, self.guide, state, kept)

    def _flux(self, state: Any, exits: GuidedExits, k: Array, jumps: Array, stay: Array) -> Any:
        """What a wait of length ``stay`` adds to ``A``, with jump ``k`` if it ``jumps``."""
        return jnp.float32(jnp.where(jumps, exits.a[k], 0) + stay * exits.b)

    def _examine(self, state: Any) -> Array:
        """The `Fault` that names the function which fails in this state, if any does."""
        plain, guided, _, a, b = self._exits(state)
        return worst(
            fault_if(has_nan(state), Fault.STATE),
            fault_if(~jnp.all((plain >= 0) & (plain < jnp.inf)), Fault.RATES),
            fault_if(~jnp.isfinite(b), Fault.B),
            # With `any`, XLA would take seconds to evaluate a constant `a` for every clone.
            fault_if(~jnp.isfinite(jnp.where(plain > 0, a, 0).sum()), Fault.A),
            fault_if((self.guide is not None) & ~jnp.isfinite(guided).all(), Fault.GUIDE),
        )


class ScoutingJumps(Jumps):
    """A quick and inexact kernel, with which scouts look for other phases.

    A step has a limited number of jumps, and the last local eigenvalue stands for the time that is
    left. Heat flattens the open rates, up to making them all alike, and jumps then take no time.
    """

    def __init__(self, model: Jumping, s: float, dt: float, is_heated: bool) -> None:
        super().__init__(model, s, dt, None)
        self.heated = np.bool_(is_heated)

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        heat = heat_by_slot(slots(clones)) * self.heated
        start, few = self._begin(clones), moves_of_a_heated_step(self.model._n_jumps)
        most = jnp.where(self.heated, few, _MOST_SCOUTED_JUMPS)

        def turn(old: tuple[Array, JumpState]) -> tuple[Array, JumpState]:
            new = self._turn(key, random.lanes(len(heat)), *old)
            return old[0] + 1, either(old[0] < most, new, old[1])

        turns, end = loop_while(
            lambda now: (now[1].time_left > 0) & (now[0] < most),
            turn,
            (jnp.int32(0), _move_axis(start._replace(heat=heat, local=heat), 0, -1)),
        )
        end = _move_axis(end, -1, 0)
        log_weight = end.log_weight + end.time_left * end.local
        return self._finish(end._replace(time_left=0 * heat, log_weight=log_weight), turns)

    def _chances(self, rates: Array, heat: Array) -> tuple[Array, Array]:
        return heated(rates, heat), jnp.where(self.heated & (rates.sum() > 0), jnp.inf, rates.sum())


def _move_axis(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)
