"""Lower bounds on psi from paths whose random numbers are drawn from ever deeper in their tails.

A draw at *depth* ``L`` has the chance ``exp(-L)``. With ``n`` such draws in each step,

    psi >= -s (mean increment) - n L.

Uniform numbers end at the depth ``23 log 2``. Normal and gamma numbers are continued past that by
the laws of their tails. For all others, an increment that bends upwards all the way to that end is
taken to go on so, and then has no exponential moment.

The shallow paths bound nothing, but they show a reward that lies where no clone ever goes.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import HUGE, TailBounds, pays_ever_better
from jaxldf._jax import random
from jaxldf._jax.draws import with_other_draws
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.open_ended import first_state

#: A uniform float32 has this many random bits: those of its mantissa.
_UNIFORM_BITS = 23
#: Evenly spaced depths that 32 bits reach exactly, and depths beyond them.
_SHALLOW, _DEEP = np.log(2) * np.arange(1, _UNIFORM_BITS + 1), 16 * 4.0 ** np.arange(1, 14)
#: A pattern says for each draw which tail it comes from. Each comes with its mirror image, and with
#: a twin that changes sides at every step.
_PATTERNS = 4
#: The length of a path. Its first half is left for the state to settle.
_STEPS = 32
#: A tail is heavy if, between these shallow depths, each rise of the increment is at least `_BEND`
#: times the one before. An exponential tail has equal rises.
_COMPARED, _BEND = slice(4, None, 3), 1.05
#: Paths that are free to fluctuate around a shallow one cost no less than this share of it.
_LEAST_SHARE = 0.7


@light_jit
def bounds_from_extreme_draws(model: Any) -> TailBounds:
    """An entry for each path: each pattern of tails, mirrored and alternating, at each depth."""
    depths = np.concatenate([_SHALLOW, _DEEP])
    grids = np.meshgrid(np.arange(_PATTERNS), [0, 1], [0, 1], depths, indexing="ij")
    paths = [jnp.asarray(x.ravel()) for x in grids]
    states, added = jax.vmap(lambda *own: _follow(model, *own))(*paths)
    added, cost = added.reshape(-1, len(depths)), depths * max(model.step.n_draws, 1)
    shallow, deep = added[:, : len(_SHALLOW)], added[:, len(_SHALLOW) :]

    counts = pays_ever_better(deep, cost[len(_SHALLOW) :])
    # A deep path is charged twice its cost, as a margin for the laws of the tails.
    costs = np.where(depths > _SHALLOW[-1], 2, _LEAST_SHARE) * cost
    costs = jnp.where(jnp.hstack([jnp.ones(shallow.shape, bool), counts]), costs, np.inf)
    rises = jnp.diff(shallow[:, _COMPARED])
    is_heavy = (rises[:, 1:] / rises[:, :-1] > _BEND).all(1) & (deep[:, -1] == shallow[:, -1])
    is_end = is_heavy[:, None] & (depths == _SHALLOW[-1])
    # At the first depth, every draw is its median.
    baseline = jnp.where(is_end | (depths > _SHALLOW[-1]), jnp.nan, added[:, :1])
    added = jnp.where(is_end, jnp.sign(rises[:, -1:]) * HUGE, added)
    found = TailBounds.without_jumps(states, added.ravel(), jnp.where(is_end, 0, costs).ravel())
    return found._replace(baseline=baseline.ravel())


def _follow(model: Any, pattern: Array, mirrors: Array, alternates: Array, depth: Array) -> Any:
    """Follow one path. Returns its last state, and the mean increment of its second half."""

    def step(state: Any, time: Array) -> Any:
        extreme = _from_the_tails(model.step, pattern, mirrors ^ (alternates & time), depth)
        after, added = extreme(jax.random.key(0, impl="threefry2x32"), state)
        return model._like_state(after), jnp.float32(added)

    state, added = lax.scan(step, first_state(model), jnp.arange(_STEPS))
    return state, jnp.clip(added, -HUGE, HUGE)[_STEPS // 2 :].mean()


def _from_the_tails(step: Any, pattern: Array, flips: Array, depth: Array) -> Callable[..., Any]:
    """``step`` with all its draws at ``depth``, each in the tail that ``pattern`` says.

    If ``flips`` is 1, upper and lower tails are exchanged.
    """
    places = itertools.count()

    def is_upper(shape: tuple[int, ...]) -> Array:
        """Which of the next draws are in the upper tail. Pattern 0 has all on the same side."""
        counters = np.arange(np.prod(shape, dtype=int), dtype=np.uint32).reshape(shape)
        key = jnp.stack([jnp.uint32(pattern), jnp.uint32(next(places))])
        sides = jnp.where(pattern == 0, 0, random.bits(key, counters, 0)[0] >> 31)
        return (jnp.int32(sides) ^ flips) & 1 == 1

    def extreme_bits(drawn: Array) -> Array:
        if drawn.dtype.itemsize < 4:
            return drawn
        digits = jnp.round(jnp.minimum(depth / np.log(2), _UNIFORM_BITS)).astype(drawn.dtype)
        lower = jnp.ones_like(drawn) << 8 * drawn.dtype.itemsize - digits
        return jnp.where(is_upper(drawn.shape), -lower, lower)

    def extreme_normal(uniform: Array, drawn: Array) -> Array:
        """A normal number ``z = sqrt(2) erf_inv(uniform)`` lies at the depth ``z^2 / 2``."""
        is_at_end = (depth > _SHALLOW[-1] + 1) & (abs(uniform) > 1 - 2**-20)
        return jnp.where(is_at_end, jnp.sign(drawn) * jnp.sqrt(depth), drawn)

    def extreme_log_gamma(shape: Array, drawn: Array) -> Array:
        """``P(g < x)`` is about ``x^k / k!`` at shape ``k``, and ``P(g > x)`` ``exp(k - x)``."""
        low, high = (lax.lgamma(shape + 1) - depth) / shape, jnp.log(shape + depth)
        return jnp.where(is_upper(drawn.shape), high, low)

    return with_other_draws(step, extreme_bits, extreme_normal, extreme_log_gamma)
