"""Euler-Maruyama steps for scouts, which look for other phases: with more noise, and no guide.

    y = x + h drift + sqrt(h) heat noise . kick,

with the drift that `Generator` gives at this ``s``. ``heat`` rises from 1 in the first slot to 1000
in the last, and ``h`` adapts for each clone, so the weights are only rough. What must hold is that
a scout ends where a true path could: it never leaps a pole of the drift or a zero of the noise.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import state_size, with_quick_sines
from jaxldf._jax import precise, random
from jaxldf._jax.compiler import kept
from jaxldf._jax.lanes import loop_in_lanes, map_lanes
from jaxldf._kinds._shared.open_ended import Stacked, first_state
from jaxldf._kinds.diffusion.equation import Equation, as_vector, times, variances
from jaxldf._kinds.diffusion.generator import Generator
from jaxldf._population.kernel import Mutation, slots

#: The factor on the noise in the last slot.
_MOST_HEAT = 1000.0
#: Heat takes no scout to where a noise has less than this share of its variance at the start.
#: Under multiplicative noise it would be gone for ages, at a zero that no path reaches.
_LEAST_VARIANCE = 1e-4


class ScoutingEuler(Stacked):
    """It refuses a step that is not `is_passable`, and tries one an eighth as long."""

    def __init__(self, model: Equation, s: float, dt: float, is_heated: bool) -> None:
        self.turns = model._steps_in(dt)
        super().__init__(model, s, self.turns * model.step, None)
        self.heat = np.float32(np.log(_MOST_HEAT) if is_heated else 0)

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        size, x = slots(clones), jax.vmap(as_vector)(clones)
        own = Generator(self.model, self.s, None, jax.tree.map(lambda x: x[0], clones))
        heat = precise.exp(self.heat * jnp.linspace(0, 1, size, dtype=jnp.float32) ** 2)

        def advance(turn: Array, old: Any) -> Any:
            kicks = kept(random.normals_in_lanes(key, (self.model._n_noises,), size, turn))
            new = map_lanes(with_quick_sines(functools.partial(self._step, own)), old, kicks, heat)
            return self._unless_done(turn, new, old)

        zeros = jnp.zeros(size, jnp.float32)
        start = x, zeros + 1, zeros, zeros
        x, _, log_weights, flux = loop_in_lanes(self._loop_length(), advance, start)
        return Mutation(self.model._wrap(jax.vmap(own.state_of)(x)), log_weights, flux)

    def _step(self, own: Generator, old: Any, kick: Array, heat: Array) -> Any:
        """One attempt of one clone, whose step is ``share`` times the model's."""
        x, share, log_weight, flux = old
        drift, local, rate = own.terms(x)
        h, noise = self.model.step * share, own.noise(x)
        change = h * drift + jnp.sqrt(h) * heat * times(noise, kick)
        drifts, noises = along(own, x, change)
        # Euler's step overshoots where h times the slope of the drift exceeds 1.
        is_stable = h * jnp.abs(drifts[2] - drifts[0]).max() <= jnp.abs(change).max()
        allowed = is_passable(drifts, noises, h) & is_stable & jnp.isfinite(own.b(x + change))
        if self.model.noise.reads():
            start = as_vector(first_state(self.model))
            before, after, usual = map(variances, (noise, noises[2], own.noise(start)))
            allowed &= (heat == 1) | (after >= jnp.minimum(before, _LEAST_VARIANCE * usual)).all()
        return (
            jnp.where(allowed, x + change, x).astype(x.dtype),
            jnp.where(allowed, jnp.minimum(2 * share, 1), share / 8),
            log_weight + jnp.float32(self.model.step * local),
            flux + jnp.float32(self.model.step * rate),
        )

    def effort(self) -> float:
        return 15 + 6 * state_size(self.model._state) + self.model.drift.size


def along(own: Generator, x: Array, change: Array) -> tuple[Array, Array]:
    """The drift and the noise at the start, the middle and the end of a step."""
    places = x[None] + np.array([[0], [0.5], [1]], np.float32) * change[None]
    return jax.vmap(lambda x: (own.drift(x), own.noise(x)))(places)


def is_passable(drifts: Array, noises: Array, h: Any) -> Array:
    """Whether a step crosses no barrier, judged by the drift and the noise `along` it.

    The drift and the variances must be linear to a tenth, the drift up to what the noise hides in a
    time ``h``. The noise must neither change its sign nor fall below a quarter.
    """
    here, middle, there = drifts
    spreads = jax.vmap(variances)(noises)
    hidden = 0.01 * jnp.sqrt(spreads[0]) / jnp.sqrt(h) + 1e-3 * abs(here).max()
    is_linear = abs(middle - (here + there) / 2) <= 0.1 * (abs(here) + abs(there)) + hidden
    is_kept = (noises[0] * noises[2]).reshape(len(here), -1).sum(1) >= spreads[0] / 4
    is_kept &= abs(spreads[1] - (spreads[0] + spreads[2]) / 2) <= 0.1 * spreads.max(0)
    return (is_linear & is_kept).all()
