"""States far from the start: walkers make open jumps, each with likings of its own.

Paths that rest in such a state lose their chance at its escape rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import Ventures, state_size
from jaxldf._kinds.jump.exits import Jumping
from jaxldf._numerics import random
from jaxldf._numerics.arrays import either, loop
from jaxldf._numerics.platform import light_jit
from jaxldf._tree import joined, numbers_of

_WALKERS, _FIRST_JUMPS = 64, 16
#: The operations of all walks together.
_MOST_WORK = 1e8


def walked(model: Jumping) -> Ventures:
    """Each stretch doubles the walk, for as long as that leads further out."""
    shape = _WALKERS, model.rates.result.shape[0]
    powers = np.geomspace(1, 20, _WALKERS)[:, None]
    gaps = np.float32(np.random.default_rng(0).uniform(0.1, 1, shape) ** -powers)
    work = _WALKERS * (20 + model.rates.size + model.jump.size + state_size(model._state))
    states, due, found, done, extent = _first_states(model), gaps, list[Ventures](), 0, -1.0
    while 2 * done * work < _MOST_WORK:
        count = max(done, _FIRST_JUMPS)
        stretch, due = _stretch(model, states, gaps, due, np.int32(count))
        found.append(jax.tree.map(np.asarray, stretch))
        states, done = stretch.states, done + count
        before, extent = extent, np.nansum(abs(numbers_of(found[-1].states)).max(0))
        if not extent > 1.1 * before:
            break
    return joined(found)


def _draw(model: Jumping) -> Any:
    keys = random.jax_keys(np.zeros(2, np.uint32), _WALKERS)
    return model._like_state(jax.vmap(model.init)(keys))


_first_states = light_jit(_draw, is_start=True)


@light_jit
def _stretch(model: Jumping, states: Any, gaps: Array, due: Array, count: Array) -> Any:
    """Each jump falls due at intervals of its own, and the open one that is due first is made."""

    def walk(state: Any, gaps: Array, due: Array) -> Any:
        def jump(_: Array, old: Any) -> Any:
            state, due = old
            rates = model.rates(state)
            k = jnp.int32(jnp.argmin(jnp.where(rates > 0, due, jnp.inf)))
            after = model._like_state(model.jump(state, k))
            due = jnp.where(jnp.arange(len(due)) == k, gaps, jnp.maximum(due - due[k], 0))
            return either((rates >= 0).all() & (rates > 0).any(), after, state), due

        state, due = loop(count, jump, (state, due))
        rates, b = model.rates(state), 0.0 if model.b is None else model.b(state)
        return Ventures(state, b, jnp.where(rates >= 0, rates, jnp.nan).sum()), due  # type: ignore[arg-type]

    return jax.vmap(walk)(states, gaps, due)
