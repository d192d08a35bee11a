"""Diffusions in Euler-Maruyama steps, with importance sampling by Girsanov's theorem.

A current ``a`` or a guide ``h`` pushes the standard normal ``kick`` towards the paths that count:

    push = sqrt(step) noise^T (grad log h - s a),
    y = x + step drift + sqrt(step) noise (kick + push),
    log w = -push . kick - |push|^2 / 2 - s (step b(y) + a((x + y) / 2) . (y - x)).

The first two terms of ``log w`` are the log-ratio of the plain and the pushed Gaussian, and each
cloning step adds ``log h(end) - log h(start)``. So the weight undoes the push exactly, and ``psi``
is that of the plain Euler-Maruyama chain whatever the guide. It differs from the equation's by
O(``step``).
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
from jaxldf._kinds.diffusion.equation import Equation, dot, examine, like, times, transpose_times
from jaxldf._population.kernel import Mutation, slots
from jaxldf._tree import Numbers, is_traced

#: The steps in one turn of a light model's fused loop. Two use both of a pair of normals, and four
#: need fewer random bits each. Any other model takes single steps: across several fusions, XLA
#: repeats each step for all later ones.
_SHORT_TURN, _LONG_TURN = 2, 4
#: With fewer steps than this in ``dt``, long turns would leave too many of theirs idle.
_FEWEST_LONG_STEPS = 7
#: The most operations in all the functions of a light model.
_MOST_LIGHT_OPERATIONS = 40


class Euler(Stacked):
    """The kernel of Euler's scheme. A *light* model has one coordinate, and short polynomials.

    A clone's *walk* is its state, what rounding took from that, its log-weight, and its flux.
    """

    _static = (*Stacked._static, "steps_per_turn")
    orders = (1, 1)

    def __init__(self, model: Equation, s: Numbers, dt: Numbers, guide: LogH | None) -> None:
        self.steps = model._steps_in(dt)
        super().__init__(model, s, self.steps * model.step, guide)
        is_light = (
            guide is None
            and [(x.shape, x.dtype) for x in jax.tree.leaves(model._state)] == [((), jnp.float32)]
            and all(f.is_polynomial for f in model._coefficients)
            and sum(f.size for f in model._coefficients) <= _MOST_LIGHT_OPERATIONS
        )
        is_long = is_light and not is_traced(self.steps) and self.steps >= _FEWEST_LONG_STEPS
        self.steps_per_turn = _LONG_TURN if is_long else _SHORT_TURN if is_light else 1
        self.turns = -(-self.steps // self.steps_per_turn)

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        size = slots(clones)

        def advance(turn: Array, walk: tuple[Any, Any, Array, Any]) -> Any:
            one = functools.partial(self._turn, turn * self.steps_per_turn)
            return jax.vmap(one)(walk, self._normals(key, size, turn))

        def advance_in_lanes(turn: Array, walk: Any) -> Any:
            one = with_quick_sines(functools.partial(self._turn, turn))
            return map_lanes(one, walk, [_kicks_in_lanes(self.model, key, size, turn)])

        low = jax.tree.map(jnp.zeros_like, clones)
        start = (clones, low, jnp.zeros(size, jnp.float32), self.no_flux(size))
        if self.steps_per_turn > 1:
            end = fused_loop(self._loop_length(), advance, start)
        else:
            end = loop_in_lanes(self._loop_length(), advance_in_lanes, start)
        ends, low, log_weights, flux = end

        def examine_all() -> Array:
            kicks = _kicks_in_lanes(self.model, key, size, 0)
            ahead = jax.vmap(self._step, (0, 0, -1))(ends, low, kicks)[0]
            return jax.vmap(functools.partial(examine, self.model, self.guide))(ends, ahead)

        moved, fault = self.model._wrap(ends), self._blame(log_weights, examine_all)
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

    def _turn(self, first: Array, walk: Any, kicks: list[Any]) -> Any:
        """Take one clone through a step for each kick, numbered from ``first``.

        If its functions fail, its log-weight is NaN, and it stays put to be examined afterwards.
        """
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
            push = jax.tree.map(lambda u: root * u, _push(model, self.s, self.guide, x))
            log_weight -= dot(push, kick) + dot(push, push) / 2
            kick = jax.tree.map(jnp.add, kick, push)
        noise, drift = _noise_times(model, x, kick), like(model.drift(x), x)
        change = jax.tree.map(
            lambda x, f, z: (model.step * f + root * z).astype(x.dtype), x, drift, noise
        )
        y, low = (
            jax.tree.map(lambda *own, k=k: compensated_add(own[:2], own[2])[k], x, low, change)
            for k in (0, 1)
        )
        added = increment(model, x, y, change)
        log_weight = jnp.float32(log_weight + tilt(self.s, added))
        return y, low, log_weight, self._flux(x, change, kick, added)

    def _flux(self, x: Any, change: Any, kick: Any, added: Array) -> Any:
        """What a step adds to the flux. For derivatives, a subclass puts its scores here."""
        return jnp.float32(added)


def increment(model: Equation, x: Any, y: Any, change: Any) -> Any:
    """What a step from ``x`` to ``y`` adds to ``A``. ``change`` is ``y - x`` before rounding."""
    added = 0.0 if model.b is None else model.step * model.b(y)
    if model.a is None:
        return added
    midpoint = jax.tree.map(lambda x, y: (x + y) / 2, x, y)
    return added + dot(like(model.a(midpoint), x), change)


def _noise_times(model: Equation, x: Any, kick: Any) -> Any:
    """``noise(x) . kick``, for a state that may be a pytree."""
    if model._has_matrix_noise:
        return times(model.noise(x), kick)
    return jax.tree.map(jnp.multiply, like(model.noise(x), x), kick)


def _push(model: Equation, s: Any, guide: LogH | None, x: Any) -> Any:
    """``noise(x)^T (grad log h - s a)``: the drift of ``dW`` in the guided process."""
    force = jax.tree.map(jnp.zeros_like, x) if guide is None else jax.grad(guide.log_h)(x)
    if model.a is not None:
        force = jax.tree.map(lambda f, a: f + tilt(s, a), force, like(model.a(x), x))
    if model._has_matrix_noise:
        return transpose_times(model.noise(x), force)
    return _noise_times(model, x, force)


def _kicks_in_lanes(model: Equation, key: Array, size: int, turn: Any) -> Any:
    """Standard normals in the shape of the noise, with the clones last."""
    leaves, structure = jax.tree.flatten(model._noise_shape)
    normals = []
    for k, leaf in enumerate(leaves):
        own = random.normals_in_lanes(key, leaf.shape, size, turn * len(leaves) + k)
        normals.append(kept(own.astype(leaf.dtype)))
    return jax.tree.unflatten(structure, normals)
