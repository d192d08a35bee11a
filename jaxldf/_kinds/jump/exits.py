"""The ways out of a state of a jump process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract import Form, Function
from jaxldf._kinds._shared.open_ended import OpenEnded
from jaxldf._numerics import precise


class Jumping(OpenEnded):
    rates: Function
    jump: Function
    a: Function | None
    b: Function | None


class Exits(NamedTuple):
    """The ways out of one state."""

    plain: Array
    guided: Array
    #: ``guided - plain``, with the digits that a small ``s`` needs.
    gained: Array
    a: Array
    b: Array

    def local_eigenvalue(self, s: Any) -> Array:
        return jnp.sum(self.gained, axis=0) - s * self.b


def exits(model: Jumping, s: Any, guide: Form | None, state: Any, keep: Any = lambda x: x) -> Exits:
    plain = keep(model.rates(state))
    a = jnp.zeros_like(plain) if model.a is None else model.a(state)
    b = jnp.zeros((), plain.dtype) if model.b is None else model.b(state)
    log_factor = -s * a
    if guide is not None:

        def log_h_after(k: Array, possible: Array) -> Array:
            # An impossible jump may lead anywhere, even to NaN, so it is not followed.
            target = model._like_state(model.jump(state, k))
            target = jax.tree.map(lambda x, y: jnp.where(possible, x, y), target, state)
            return guide.log_h(target)

        # The state itself goes the same way as its targets, so that its log h rounds alike.
        jumps = jnp.minimum(jnp.arange(len(plain) + 1, dtype=jnp.int32), len(plain) - 1)
        log_h = keep(jax.vmap(log_h_after)(jumps, jnp.append(plain > 0, False)))
        log_factor += log_h[:-1] - log_h[-1]
    factor, excess = keep(precise.exp_and_excess(log_factor))
    guided = jnp.where(plain > 0, plain * factor, 0)
    gained = plain * excess
    # A negative rate becomes NaN, which the weight carries to the end of the step.
    gained = jnp.where(plain > 0, gained, jnp.where(plain == 0, 0, jnp.nan))
    return Exits(plain, guided, gained, a, b)
