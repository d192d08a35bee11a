"""Paths far from the start: the noise is replaced by a push, of ever greater strength.

Paths near one with the push ``u(t)`` have a chance of about ``exp(-integral of u^2 / 2)``. That
leaves out what the noise adds, so a path counts only where stronger pushes pay better still.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxldf._contract import Ventures, state_size
from jaxldf._kinds.diffusion.equation import Equation, noise_shape
from jaxldf._kinds.diffusion.generator import Generator, mixed
from jaxldf._kinds.diffusion.scout import along, is_passable
from jaxldf._numerics import random
from jaxldf._numerics.arrays import either, loop
from jaxldf._numerics.platform import light_jit
from jaxldf._tree import chosen

#: In turns for each natural time. Each push comes with its mirror image.
_FREQUENCIES = 0, 0, 0, 0, 0, 0, 0.125, 0.25, 0.5, 1
#: For each natural time: the costs of the pushes.
_COSTS = 4.0 ** np.arange(2, 19)
_NATURAL_TIMES, _TURNS = 4, 600
#: A step errs by at most this share of how far the path has been, and adds at most that share to
#: its distance from the start.
_TOLERANCE, _STRIDE = 0.01, 0.25
#: A path ends before its ``A`` passes this.
_HUGE = 1e30
#: Twice the push must add so many times as much to ``A`` for each unit of its cost.
_RISE = 1.2


class _Path(NamedTuple):
    x: Array
    time: Array
    step: Array
    added: Array
    cost: Array
    #: How far each coordinate has been from the start.
    reach: Array


def pushed(model: Equation) -> Ventures:
    natural, n_noises = float(model._pace(0.0).natural_time), state_size(noise_shape(model))
    pushes = np.random.default_rng(0).normal(size=(len(_FREQUENCIES), 2, n_noises))
    pushes /= np.linalg.norm(pushes, axis=-1, keepdims=True)
    pushes = np.concatenate([pushes, pushes * [[-1], [1]]])
    pushes = pushes[:, None] * np.sqrt(2 * _COSTS / natural)[:, None, None]
    speeds = np.repeat(2 * _FREQUENCIES, len(_COSTS)) * 2 * np.pi / natural
    with np.errstate(all="ignore"):
        found = _follow(model, pushes.reshape(-1, 2, n_noises), speeds, _NATURAL_TIMES * natural)
        states, ends = jax.tree.map(np.asarray, found)
        added, cost, time = (np.reshape(x, (-1, len(_COSTS))).astype(float) for x in ends)
        pay = added / cost
        rises = (pay[:, 1:] / pay[:, :-1] > _RISE) | (abs(added[:, 1:]) > _HUGE / 1e5)
        counts = np.pad(rises[:, :-1] & rises[:, 1:], ((0, 0), (0, 2))).ravel()
        # Twice the cost leaves room for the errors of the steps.
        rates = (added / time).ravel(), (2 * cost / time).ravel()
    return chosen(Ventures(states, *rates), counts)


@light_jit
def _follow(model: Equation, pushes: Array, speeds: Array, duration: Array) -> Any:
    """By the midpoint rule, with steps that adapt."""
    first = model._like_state(model.init(random.jax_keys(np.zeros(2, np.uint32), 1)[0]))
    own, start = Generator(model, 0.0, None, first), ravel_pytree(first)[0]

    def advanced(old: _Path, push: Array, speed: Array) -> _Path:
        def push_at(time: Array) -> Array:
            sine, cosine = random.sine_and_cosine(speed * time)
            return cosine * push[0] + sine * push[1]

        noise = own.noise(old.x)
        slope = own.drift(old.x) + mixed(noise, push_at(old.time))
        stride = _STRIDE * abs(old.x - start).max() + abs(noise).max() * jnp.sqrt(model.step)
        h = jnp.fmin(jnp.minimum(old.step, duration - old.time), stride / abs(slope).max())
        drifts, noises = along(own, old.x, h * slope)
        u = push_at(old.time + h / 2)
        change = h * (drifts[1] + mixed(noises[1], u))
        middle, reach = old.x + change / 2, jnp.maximum(old.reach, abs(old.x + change - start))
        added = old.added + h * own.b(middle)
        added += 0.0 if model.a is None else (own.a(middle) * change).sum()
        is_close = abs(change - h * slope) <= _TOLERANCE * (reach + 1e-3 * reach.max())
        allowed = is_close.all() & is_passable(drifts, noises, model.step) & (abs(added) < _HUGE)
        longer, cost = jnp.minimum(1.5 * h, 4 * model.step), old.cost + h * (u**2).sum() / 2
        new = _Path(old.x + change, old.time + h, longer, added, cost, reach)
        new = either(allowed, new, old._replace(step=h / 4))
        return jax.tree.map(lambda x, y: x.astype(y.dtype), new, old)

    def follow(push: Array, speed: Array) -> Any:
        zero = jnp.zeros((), start.dtype)
        begun = _Path(start, zero, zero + model.step, zero, zero, 0 * start)
        end = loop(_TURNS, lambda _, old: advanced(old, push, speed), begun)
        return own.state_of(end.x), (end.added, end.cost, end.time)

    return jax.vmap(follow)(pushes, speeds)
