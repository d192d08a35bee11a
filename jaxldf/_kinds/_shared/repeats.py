"""Numbers of a state along which the model only repeats itself: a clock, or a place on a line.

The clones travel along such a number for ever. A guide that grows with it adds its own rate of
growth to theirs, and so falsifies psi.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import state_size
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.states import flat, unflat
from jaxldf._tree import chosen, numbers_of

#: Each side is probed at `_PLACES` shifts, of `_FAR` to twice `_FAR` times the states' range.
_FAR, _PLACES = 30, 256
#: The ranges of a function on the two sides may differ by this share.
_TOLERANCE = 0.1


def repeats_along(model: Any, states: Any, number: int) -> bool:
    """Whether the model's functions span the same range far out on both sides, and at a state."""
    values = numbers_of(states)[:, number]
    reach = _FAR * max(np.ptp(values), abs(values).max())
    far = reach * np.random.default_rng(0).uniform(1, 2, _PLACES)
    shifts = np.concatenate([far, -far, [0]])
    found = np.asarray(_values_at_shifts(model, chosen(states, 0), np.int32(number), shifts), float)
    right, left, here = found[:_PLACES], found[_PLACES:-1], found[-1]
    ends = np.array([[x.min(0), x.max(0)] for x in (right, left)])
    slack = _TOLERANCE * (ends[0, 1] - ends[0, 0]) + 1e-5 * abs(here)
    is_between = (ends[0, 0] - slack <= here) & (here <= ends[0, 1] + slack)
    return bool(np.all(abs(ends[0] - ends[1]) <= slack) and is_between.all())


@light_jit
def _values_at_shifts(model: Any, state: Any, number: Array, shifts: Array) -> Array:
    """``(shifts, values)`` of all the model's functions, with one number of ``state`` shifted."""
    direction, uses = np.arange(state_size(state)) == number, model._uses(with_states=False)

    def at(shift: Array) -> Array:
        moved = jax.tree.map(jnp.add, state, unflat(shift * direction, state))
        return jnp.concatenate([flat(f(jax.random.key(0), moved)) for f in uses.values()])

    return jax.vmap(at)(shifts)
