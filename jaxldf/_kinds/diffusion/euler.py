"""Diffusions, in Euler-Maruyama steps.

A current or a guide pushes the noise towards the paths that count. The weight undoes the push
exactly, so ``psi`` is that of the plain Euler-Maruyama chain whatever the guide.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract import LogH, tilt, with_quick_sines
from jaxldf._jax import random
from jaxldf._jax.arrays import compensated_add, either, fused_loop
from jaxldf._jax.compiler import kept
from jaxldf._jax.lanes import loop_in_lanes, map_lanes
from jaxldf._kinds._shared.open_ended import Stacked, not_finite
from jaxldf._kinds.diffusion.equation import (
    Equation,
    dot,
    examine,
    increment,
    like,
    noise_shape,
    spread,
    steering,
    steps_in,
    wrapped,
)
from jaxldf._population.kernel import Mutation, slots
from jaxldf._tree import Numbers, is_traced

#: A light model takes a pair of steps in a fusion, or two pairs, which need fewer bits. Any other
#: takes single steps: across several fusions, XLA repeats each step for all later ones.
_SHORT_TURN, _LONG_TURN, _FEWEST_LONG_STEPS, _MOST_LONG_OPERATIONS = 2, 4, 7, 40


class Euler(Stacked):
    _static = (*Stacked._static, "steps_per_turn")
    orders = (1, 1)

    def __init__(self, model: Equation, s: Numbers, dt: Numbers, guide: LogH | None) -> None:
        self.steps = steps_in(model, dt)
        super().__init__(model, s, self.steps * model.step, guide)
        functions = [f for f in (model.drift, model.noise, model.a, model.b) if f is not None]
        is_light = (
            guide is None
            and [(x.shape, x.dtype) for x in jax.tree.leaves(model._state)] == [((), jnp.float32)]
            and all(f.is_polynomial for f in functions)
            and sum(f.size for f in functions) <= _MOST_LONG_OPERATIONS
        )
        is_long = is_light and not is_traced(self.steps) and self.steps >= _FEWEST_LONG_STEPS
        self.steps_per_turn = _LONG_TURN if is_long else _SHORT_TURN if is_light else 1
        self.turns = -(-self.steps // self.steps_per_turn)

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        size = slots(clones)

        def advance(turn: Array, walk: tuple[Any, Any, Array, Any]) -> Any:
            walked = functools.partial(self._walked, turn * self.steps_per_turn)
            return jax.vmap(walked)(walk, self._normals(key, size, turn))

        def advance_in_lanes(turn: Array, walk: Any) -> Any:
            one = with_quick_sines(functools.partial(self._walked, turn))
            return map_lanes(one, walk, [_kicks_in_lanes(self.model, key, size, turn)])

        low = jax.tree.map(jnp.zeros_like, clones)
        start = (clones, low, jnp.zeros(size, jnp.float32), self.no_flux(size))
        if self.steps_per_turn > 1:
            ends, low, log_weights, flux = fused_loop(self._loop_length(), advance, start)
        else:
            ends, low, log_weights, flux = loop_in_lanes(
                self._loop_length(), advance_in_lanes, start
            )

        def examine_all() -> Array:
            kicks = _kicks_in_lanes(self.model, key, size, 0)
            ahead = jax.vmap(self._step, (0, 0, -1))(ends, low, kicks)[0]
            return jax.vmap(functools.partial(examine, self.model, self.guide))(ends, ahead)

        moved, fault = wrapped(self.model, ends), self._blame(log_weights, examine_all)
        if self.guide is not None:
            log_weights += self.log_preference(moved) - self.log_preference(clones)
        return Mutation(moved, log_weights, flux, fault)

    def _normals(self, key: Array, size: int, turn: Array) -> list[Any]:
        """A light model's standard normals, for each step of a turn."""
        is_long, lanes = self.steps_per_turn == _LONG_TURN, random.lanes(size)
        if is_long:
            words = random.cheap_words(key, turn, _LONG_TURN, lanes)
        else:
            words = list(random.bits(key, lanes, turn))
        half, structure = len(words) // 2, jax.tree.structure(self.model._state)
        pairs = (random.normal_pair(words[j], words[j + half], is_long) for j in range(half))
        return [jax.tree.unflatten(structure, [z]) for pair in pairs for z in pair]

    def _walked(self, first: Array, walk: Any, kicks: list[Any]) -> Any:
        """For one clone. If its functions fail it stays put, to be examined afterwards."""
        # The steps go on regardless, so that none waits for the checks of the one before.
        ahead, sound, failed = walk, True, False
        for k, kick in enumerate(kicks):
            moved, low, *added = self._step(ahead[0], ahead[1], kick)
            ahead = moved, low, *jax.tree.map(jnp.add, ahead[2:], tuple(added))
            due = first + k < self.steps
            sound &= due & jnp.isfinite(added[0]) & ~not_finite(moved)
            walk, failed = either(sound, ahead, walk), failed | due & ~sound
        return *walk[:2], jnp.where(failed, jnp.nan, walk[2]), walk[3]

    def _step(self, x: Any, low: Any, kick: Any) -> tuple[Any, Any, Array, Any]:
        """One clone's next state, what rounding took from that, its log-weight, and its flux."""
        model, root = self.model, jnp.sqrt(self.model.step)
        log_weight: Any = -self.clock.shift * model.step
        if model.a is not None or self.guide is not None:
            push = jax.tree.map(lambda u: root * u, steering(model, self.s, self.guide, x))
            log_weight -= dot(push, kick) + dot(push, push) / 2
            kick = jax.tree.map(jnp.add, kick, push)
        noise = spread(model, x, kick)
        change = jax.tree.map(
            lambda x, drift, noise: (model.step * drift + root * noise).astype(x.dtype),
            x,
            like(model.drift(x), x),
            noise,
        )
        y, low = (
            jax.tree.map(lambda *own, k=k: compensated_add(own[:2], own[2])[k], x, low, change)
            for k in (0, 1)
        )
        added = increment(model, x, y, change)
        return (
            y,
            low,
            jnp.float32(log_weight + tilt(self.s, added)),
            self._flux(x, change, kick, added),
        )

    def _flux(self, x: Any, change: Any, kick: Any, added: Array) -> Any:
        return jnp.float32(added)


def _kicks_in_lanes(model: Equation, key: Array, size: int, turn: Any) -> Any:
    """Standard normals in the shape of the noise, with the clones last."""
    leaves, structure = jax.tree.flatten(noise_shape(model))
    normals = []
    for k, leaf in enumerate(leaves):
        own = random.normals_in_lanes(key, leaf.shape, size, turn * len(leaves) + k)
        normals.append(kept(own.astype(leaf.dtype)))
    return jax.tree.unflatten(structure, normals)
