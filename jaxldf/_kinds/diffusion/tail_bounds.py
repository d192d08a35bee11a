"""Lower bounds on psi from paths far from the start, by the action of Freidlin and Wentzell.

The noise is replaced by a push ``u(t) = u_1 cos(w t) + u_2 sin(w t)``, of ever greater strength:

    dx/dt = drift(x) + noise(x) u(t).

Paths near that one have a chance of about ``exp(-cost)``, where ``cost`` is the integral of
``|u|^2 / 2``. So ``psi >= (-s A - cost) / t``, if the path can go on like that. This leaves out the
fluctuations around it, so it counts only where stronger pushes pay ever better, as they do where
psi is infinite.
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

#: In cycles per natural time. Each entry gets random directions, so six pushes are constant.
_FREQUENCIES = 0, 0, 0, 0, 0, 0, 0.125, 0.25, 0.5, 1
#: The costs of the pushes, per natural time.
_COSTS = 4.0 ** np.arange(2, 19)
#: How long a path is followed, and the most attempts at a step that it gets.
_NATURAL_TIMES, _TURNS = 4, 600
#: A step errs by at most this share of how far the path has been, and adds at most that share to
#: its distance from the start.
_TOLERANCE, _STRIDE = 0.01, 0.25


class _Path(NamedTuple):
    """One pushed path, as far as it has been followed."""

    x: Array
    time: Array
    #: The length of the next attempt.
    step: Array
    #: What the path has added to ``A``.
    added: Array
    cost: Array
    #: How far each coordinate has been from the start.
    reach: Array


@light_jit
def bounds_from_pushes(model: Equation) -> TailBounds:
    """An entry for each push: each frequency, with two mirrored directions, at each cost."""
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
    """Integrate the pushed paths by the midpoint rule, with steps that adapt.

    Returns their last states, and ``(A, cost, time)``. A path may stop short of ``duration``.
    """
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
