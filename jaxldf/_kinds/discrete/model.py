"""Processes in discrete time, given by a black box ``step(key, x)`` that returns ``(y, a)``.

    psi = lim (1 / t) log E exp(-s (a_1 + ... + a_t)).

The step's probabilities are unknown, so no bias can enter the moves. Clones follow the plain step,
and a guide ``h`` steers only the selection. Over one cloning step the Feynman-Kac weight is

    w = exp(-s (sum of the a)) h(end) / h(start).

The factors of ``h`` cancel along a path, and so leave psi as it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import Function, LogH, TailBounds, TimeScales, example_key, tilt
from jaxldf._jax import random
from jaxldf._jax.arrays import fused_loop
from jaxldf._jax.draws import with_other_draws
from jaxldf._kinds._shared.open_ended import OpenEnded, Stacked, has_nan, worst
from jaxldf._kinds.discrete.tail_bounds import bounds_from_extreme_draws
from jaxldf._population.faults import Fault, fault_if
from jaxldf._population.kernel import Clock, Kernel, Mutation, slots
from jaxldf._tree import Numbers

#: At this power two draws in three are at the very end of their range, 2**-23 from 0 or 1.
_MOST_HEAT = 40


class Steps(Stacked):
    """The kernel of a `DiscreteProcess`: ``dt`` calls of the user's step for each clone."""

    def __init__(self, model: Any, s: Numbers, dt: Numbers, guide: LogH | None) -> None:
        super().__init__(model, s, dt, guide)
        self.clock, self.turns = Clock(dt), np.int32(round(dt))

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        size = slots(clones)

        def advance(turn: Array, old: tuple[Any, Array]) -> Any:
            states, added = self._step(random.jax_keys(key, size, turn), old[0])
            new = (self.model._like_state(states), old[1] + jnp.float32(added))
            return self._unless_done(turn, new, old)

        moved, flux = fused_loop(self._loop_length(), advance, (clones, self.no_flux(size)))
        steering = self.log_preference(moved) - self.log_preference(clones)
        log_weights = steering + tilt(self.s, flux)
        # An infinite increment that gives a zero weight is a way to kill a clone.
        fault = worst(
            fault_if(~(tilt(self.s, flux) < jnp.inf), Fault.INCREMENT),
            fault_if(~jnp.isfinite(steering), Fault.GUIDE),
            fault_if(jax.vmap(has_nan)(moved), Fault.STATE),
        )
        return Mutation(moved, log_weights, jnp.where(jnp.isfinite(flux), flux, 0), fault)

    def _step(self, keys: Array, states: Any) -> Any:
        return jax.vmap(self.model.step)(keys, states)

    def effort(self) -> float:
        return 15 + self.model.step.size / 4


class ScoutingSteps(Steps):
    """`Steps` for scouts, whose random numbers are *heated*: moved into their tails.

    A uniform number's distance from the nearer end of its range, scaled to between 0 and 1, is
    raised to a power that grows from 1 in the first slot to `_MOST_HEAT` in the last. Any bits
    could have been drawn, so every step is still a possible one.
    """

    def __init__(self, model: Any, s: float, dt: float, is_heated: bool) -> None:
        super().__init__(model, s, dt, None)
        self.is_heated = np.bool_(is_heated)

    def _step(self, keys: Array, states: Any) -> Any:
        def step(key: Array, state: Any, power: Array) -> Any:
            def heat_bits(drawn: Array) -> Array:
                if drawn.dtype != np.uint32:
                    return drawn
                # The lowest value is left out: some distributions are infinite there.
                inward = jnp.uint32(random.uniform(drawn << 1) ** power * 2.0**31) | 2**9
                return jnp.where(self.is_heated, jnp.where(drawn >> 31, ~inward, inward), drawn)

            return with_other_draws(self.model.step, heat_bits)(key, state)

        heat = jnp.asarray(np.geomspace(1, _MOST_HEAT, len(keys), dtype=np.float32))
        return jax.vmap(step)(keys, states, heat)


class DiscreteProcess(OpenEnded):
    """Any process in discrete time: a map, a process with memory, another JAX simulator.

    ``A_t`` is the sum of the increments, and ``t`` counts steps.

    Args:
        init: ``init(key)`` returns a first state: any pytree of arrays.
        step: ``step(key, state)`` returns the next state and one number to add to ``A``. Copies
            of a clone part only by chance, so a deterministic map needs a little noise.

    Example:
        >>> import jax, jaxldf as ldf
        >>> def step(key, x):
        ...     x = 0.5 * x + jax.random.normal(key)
        ...     return x, x
        >>> ldf.DiscreteProcess(lambda key: 0.0, step)
        DiscreteProcess(state of 1 number)
    """

    discrete = True

    def __init__(self, init: Callable[..., Any], step: Callable[..., Any]) -> None:
        state = self._trace_init(init)
        self.step = Function("step", step, example_key(), state)
        returned = self.step.result
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise ValueError("step(key, state) must return a pair: (next state, increment)")
        self._require_state("step(key, state)", returned[0])
        shape = getattr(returned[1], "shape", type(returned[1]).__name__)
        if shape != ():
            raise ValueError(f"step(key, state) must return one number as increment; got {shape}")

    def _time_scales(self, s: Numbers) -> TimeScales:
        return TimeScales(spread=1.0, natural_time=2.0)

    def _kernel(self, s: Numbers, dt: Numbers, guide: LogH | None, n_clones: int) -> Kernel:
        return Steps(self, s, dt, guide)

    def _scout(self, s: float, dt: float, is_heated: bool) -> Kernel:
        return ScoutingSteps(self, s, dt, is_heated)

    def _tail_bounds(self) -> TailBounds:
        return bounds_from_extreme_draws(self)

    def _moved(self, key: Array, state: Any) -> Any:
        return self._like_state(self.step(key, state)[0])

    def _uses(self, with_states: bool = True) -> dict[str, Callable[[Array, Any], Any]]:
        def step(key: Array, state: Any) -> Any:
            after, added = self.step(key, state)
            return (self._like_state(after), added) if with_states else added

        return {"step": step}

    def _mistakes(self, states: Any) -> list[str]:
        unused = (
            "the function step never uses its key, so copies of a clone never part: draw random "
            "numbers from the key with jax.random, or add a little noise"
        )
        found = super()._mistakes(states)
        return found if self.step.reads(1) else [unused, *found]
