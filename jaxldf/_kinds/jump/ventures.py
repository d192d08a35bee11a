"""States far from the start: walkers make open jumps, each with likings of its own.

Paths that rest in such a state bound psi through ``b``. Paths that go round a short cycle of jumps
from there bound it through ``a``.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import Ventures, state_size
from jaxldf._kinds._shared.terms import flat
from jaxldf._kinds.jump.exits import Jumping, exits
from jaxldf._numerics import random
from jaxldf._numerics.arrays import either, loop
from jaxldf._numerics.platform import light_jit

_WALKERS, _FIRST_JUMPS, _LONGEST_CYCLE = 64, 16, 6
#: The operations of all walks together, and again of all cycles.
_MOST_WORK = 1e8
#: A jump that changes no rate is tried again after so many repeats.
_REPEATS = 2 ** np.arange(0, 21, 4)


@light_jit
def walked(model: Jumping) -> Ventures:
    n_jumps = model.rates.result.shape[0]
    work = 20 + model.rates.size + model.jump.size + state_size(model._state)
    states = _far_states(model, work)
    ways = jax.vmap(lambda x: exits(model, 0.0, None, x))(states)
    resting = Ventures.without_jumps(states, ways.b, _escape(ways.plain))
    if model.a is None:
        return resting
    affordable = _MOST_WORK / (2 * _LONGEST_CYCLE * (work + n_jumps * model.jump.size))
    last = jax.tree.map(lambda x: x[-max(int(affordable), 1) :], states)
    signs = jnp.array([1.0, -1.0])
    cycles = jax.vmap(lambda sign: jax.vmap(lambda x: _cycle(model, x, sign))(last))(signs)
    return jax.tree.map(lambda x, y: jnp.concatenate([x, *y]), resting, cycles)


def _far_states(model: Jumping, work: float) -> Any:
    """The walkers after each stretch. Each doubles the walk, for as long as that leads further."""
    powers = np.geomspace(1, 20, _WALKERS)[:, None]
    shape = _WALKERS, model.rates.result.shape[0]
    gaps = jnp.float32(np.random.default_rng(0).uniform(0.1, 1, shape) ** -powers)
    n_stretches = max(int(np.log2(_MOST_WORK / (_WALKERS * work * _FIRST_JUMPS))) + 1, 1)
    counts: Any = _FIRST_JUMPS << np.maximum(np.arange(n_stretches, dtype=np.int32) - 1, 0)

    def jump(state: Any, gaps: Array, due: Array) -> Any:
        """Each jump falls due at intervals of its own. The open one that is due first is made."""
        rates = model.rates(state)
        k = jnp.int32(jnp.argmin(jnp.where(rates > 0, due, jnp.inf)))
        after = model._like_state(model.jump(state, k))
        due = jnp.where(jnp.arange(len(due)) == k, gaps, jnp.maximum(due - due[k], 0))
        return either((rates >= 0).all() & (rates > 0).any(), after, state), due

    def stretch(old: Any, count: Array) -> Any:
        walk, extent, goes_on = old
        walk = loop(count * goes_on, lambda _, x: jax.vmap(jump)(x[0], gaps, x[1]), walk)
        further = jnp.float32(jnp.nansum(abs(jax.vmap(flat)(walk[0])).max(0)))
        return (walk, further, further > 1.1 * extent), walk[0]

    keys = random.jax_keys(np.zeros(2, np.uint32), _WALKERS)
    first = (model._like_state(jax.vmap(model.init)(keys)), gaps), jnp.float32(-1), jnp.bool_(True)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), lax.scan(stretch, first, counts)[1])


def _cycle(model: Jumping, home: Any, sign: Array) -> Ventures:
    """The jump that adds most to ``sign * A``, then those that lead back most directly."""
    every = jnp.arange(model.rates.result.shape[0], dtype=jnp.int32)

    def after(state: Any, k: Array) -> Any:
        return model._like_state(model.jump(state, k))

    def distance(state: Any) -> Array:
        return abs(flat(state) - flat(home)).sum()

    def turn(number: Array, old: Any) -> Any:
        state, is_closed, sums = old
        rates, _, _, a, b = exits(model, 0.0, None, state)
        nearness = -jax.vmap(lambda k: distance(after(state, k)))(every)
        urge = jnp.where(number == 0, sign * a * (1 + 1e-3 * rates / rates.max()), nearness)
        k = jnp.int32(jnp.argmax(jnp.where(rates > 0, urge, -jnp.inf)))
        sums += jnp.float32(jnp.stack([1, b, _escape(rates), jnp.log(rates[k]), a[k]]))
        new = after(state, k)
        closes = (distance(new) == 0) | ((number == 0) & _only_counts(model, home, new, k))
        return either(is_closed, old, (new, closes, sums))

    _, is_closed, sums = loop(
        _LONGEST_CYCLE, turn, (home, jnp.bool_(False), jnp.zeros(5, jnp.float32))
    )
    b, escape, log_rate, added = sums[1:] / sums[0]
    cost = jnp.where(is_closed, escape, jnp.inf)
    return Ventures.without_jumps(home, b, cost)._replace(rate=jnp.exp(log_rate), added=added)


def _only_counts(model: Jumping, before: Any, after: Any, k: Array) -> Array:
    """Whether jump ``k`` only raises a count that no function reads, and so can go on for ever."""

    def behaviour(repeats: Array) -> Array:
        state = jax.tree.map(lambda x, y: (x + repeats * (y - x)).astype(x.dtype), before, after)
        rates, _, _, a, b = exits(model, 0.0, None, state)
        return flat(
            [rates, jnp.where(rates > 0, a, 0), b, flat(model.jump(state, k)) - flat(state)]
        )

    if any(x.dtype == bool for x in jax.tree.leaves(before)):
        return jnp.bool_(False)
    each = jax.vmap(behaviour)(jnp.asarray([0, *_REPEATS]))
    return (each == each[0]).all()


def _escape(rates: Array) -> Array:
    return jnp.where(rates >= 0, rates, jnp.nan).sum(-1)
