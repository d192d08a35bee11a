"""Paths far from the start: the noise is replaced by a push, of ever greater strength.

Paths near one with the push ``u(t)`` have a chance of about ``exp(-integral of u^2 / 2)``, as in
the theory of Freidlin and Wentzell.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import HUGE, TailBounds, pays_ever_better
from jaxldf._jax import random
from jaxldf._jax.arrays import either, loop
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.open_ended import first_state
from jaxldf._kinds.diffusion.equation import Equation, as_vector, times
from jaxldf._kinds.diffusion.generator import Generator
from jaxldf._kinds.diffusion.scout import along, is_passable

#: In turns for each natural time. Each push comes with its mirror image.
_FREQUENCIES = 0, 0, 0, 0, 0, 0, 0.125, 0.25, 0.5, 1
#: For each natural time: the costs of the pushes.
_COSTS = 4.0 ** np.arange(2, 19)
_NATURAL_TIMES, _TURNS = 4, 600
#: A step errs by at most this share of how far the path has been, and adds at most that share to
#: its distance from the start.
_TOLERANCE, _STRIDE = 0.01, 0.25


class _Path(NamedTuple):
    x: Array
    time: Array
    step: Array
    added: Array
    cost: Array
    #: How far each coordinate has been from the start.
    reach: Array


@light_jit
def bounds_from_pushes(model: Equation) -> TailBounds:
    natural, n_noises = model._time_scales(0.0).natural_time, model._n_noises
    pushes: Any = np.random.default_rng(0).normal(size=(len(_FREQUENCIES), 2, n_noises))
    pushes /= np.linalg.norm(pushes, axis=-1, keepdims=True)
    pushes = np.concatenate([pushes, pushes * [[-1], [1]]])
    pushes = pushes[:, None] * jnp.sqrt(2 * _COSTS / natural)[:, None, None]
    speeds = np.repeat(2 * _FREQUENCIES, len(_COSTS)) * 2 * np.pi / natural
    pushes = pushes.reshape(-1, 2, n_noises)
    states, (added, cost, time) = _follow(model, pushes, speeds, _NATURAL_TIMES * natural)
    counts = pays_ever_better(*(x.reshape(-1, len(_COSTS)) for x in (added, cost))).ravel()
    # Twice the cost leaves room for the errors of the steps.
    observable, cost = added / time, jnp.where(counts, 2 * cost / time, np.inf)
    return TailBounds.without_jumps(states, observable, cost)


def _follow(model: Equation, pushes: Array, speeds: Array, duration: Array) -> Any:
    """By the midpoint rule, with steps that adapt."""
    first = first_state(model)
    own, start = Generator(model, state=first), as_vector(first)

    def advance(old: _Path, push: Array, speed: Array) -> _Path:
        def push_at(time: Array) -> Array:
            sine, cosine = random.sine_and_cosine(speed * time)
            return cosine * push[0] + sine * push[1]

        noise = own.noise(old.x)
        slope = own.drift(old.x) + times(noise, push_at(old.time))
        stride = _STRIDE * abs(old.x - start).max() + abs(noise).max() * jnp.sqrt(model.step)
        h = jnp.fmin(jnp.minimum(old.step, duration - old.time), stride / abs(slope).max())
        drifts, noises = along(own, old.x, h * slope)
        u = push_at(old.time + h / 2)
        change = h * (drifts[1] + times(noises[1], u))
        middle, reach = old.x + change / 2, jnp.maximum(old.reach, abs(old.x + change - start))
        added = old.added + h * own.b(middle)
        added += 0.0 if model.a is None else (own.a(middle) * change).sum()
        is_close = abs(change - h * slope) <= _TOLERANCE * (reach + 1e-3 * reach.max())
        allowed = is_close.all() & is_passable(drifts, noises, model.step) & (abs(added) < HUGE)
        longer, cost = jnp.minimum(1.5 * h, 4 * model.step), old.cost + h * (u**2).sum() / 2
        new = _Path(old.x + change, old.time + h, longer, added, cost, reach)
        new = either(allowed, new, old._replace(step=h / 4))
        return jax.tree.map(lambda x, y: x.astype(y.dtype), new, old)

    def follow(push: Array, speed: Array) -> Any:
        zero = jnp.zeros((), start.dtype)
        begun = _Path(start, zero, zero + model.step, zero, zero, 0 * start)
        end = loop(_TURNS, lambda _, old: advance(old, push, speed), begun)
        return own.state_of(end.x), (end.added, end.cost, end.time)

    return jax.vmap(follow)(pushes, speeds)
