"""Finds states far from the start of a `JumpProcess`, from which `cycles` bounds psi.

Walkers make open jumps whatever their rates. Each has its own frequency for each jump, so it drifts
in a direction of its own, far further than the process would.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import TailBounds, state_size
from jaxldf._jax.arrays import either, loop
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.cycles import LONGEST_CYCLE, bounds_from
from jaxldf._kinds._shared.states import fixed_keys, flat
from jaxldf._kinds.jump.exits import Jumping, targets_of
from jaxldf._tree import chosen

#: The walkers, and the jumps of their first stretch.
_WALKERS, _FIRST_JUMPS = 64, 16
#: The operations of all walks together, and again of all cycles.
_MOST_WORK = 1e8


@light_jit
def tail_bounds_of(model: Jumping) -> TailBounds:
    """The bounds from resting in the walkers' states, and from cycles at the last of them."""
    work = 20 + model.rates.size + model.jump.size + state_size(model._state)
    states = _far_states(model, work)
    affordable = _MOST_WORK / (2 * LONGEST_CYCLE * (work + model._n_jumps * model.jump.size))
    homes = None if model.a is None else chosen(states, slice(-max(int(affordable), 1), None))

    def distances(state: Any, home: Any) -> Array:
        return abs(targets_of(model, state) - flat(home)).sum(1)

    return bounds_from(model, states, homes, jax.vmap(distances))


def _far_states(model: Jumping, work: float) -> Any:
    """The walkers' states after each stretch. Each doubles the walk, while that leads further."""
    # The first walkers make all jumps about equally often, and the last strongly prefer a few.
    powers = np.geomspace(1, 20, _WALKERS)[:, None]
    shape = _WALKERS, model._n_jumps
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

    starts = model._like_state(jax.vmap(model.init)(fixed_keys(_WALKERS)))
    first = (starts, gaps), jnp.float32(-1), jnp.bool_(True)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), lax.scan(stretch, first, counts)[1])
