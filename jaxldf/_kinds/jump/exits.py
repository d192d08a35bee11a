"""The rates out of a state of a `JumpProcess`: plain, and under the Doob transform by a guide.

Jump ``k`` has the rate ``w_k`` and leads from ``x`` to ``y_k``. Under the guide ``h``, which is 1
if there is none, clones jump at the rates

    W_k = w_k exp(-s a_k) h(y_k) / h(x),

and gain log-weight at the rate ``(L_s h) / h = sum_k (W_k - w_k) - s b``, the local eigenvalue.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract import Function, LogH, state_size, tilt
from jaxldf._jax import precise
from jaxldf._jax.arrays import either
from jaxldf._jax.programs import in_batches, light_jit
from jaxldf._kinds._shared.open_ended import OpenEnded
from jaxldf._kinds._shared.states import flat
from jaxldf._kinds._shared.transitions import Exits, Transitions
from jaxldf._population.kernel import slots
from jaxldf._tree import Numbers, is_traced

#: The rows of a small batch, and the numbers in a large one.
_FEW, _BATCH_NUMBERS = 16, 2**16


class Jumping(OpenEnded, Transitions):
    """The functions of a `JumpProcess`, which are all that its parts need to know."""

    rates: Function
    jump: Function
    a: Function | None
    b: Function | None

    @property
    def _n_jumps(self) -> int:
        return int(self.rates.result.shape[0])

    def _exits(self, states: Any) -> Exits:
        return _on_each(_exits_of_each, self, states)

    def _after(self, states: Any, moves: Numbers) -> Any:
        return _on_each(_after_each, self, (states, moves))


def _on_each(program: Callable[..., Any], model: Jumping, rows: Any) -> Any:
    """``program(model, rows)``, in NumPy if nothing is traced.

    Known rows go in batches of just two sizes, so that few programs are compiled.
    """
    if is_traced(model, rows):
        return program(model, rows)
    large = max(_BATCH_NUMBERS // (model._n_jumps + state_size(model._state)), _FEW)
    with jax.core.eval_context():
        return in_batches(program, model, states=rows, size=_FEW if slots(rows) <= _FEW else large)


def exits_at(model: Jumping, state: Any) -> Exits:
    """The `Exits` of one state, without the axis of states."""
    rates = model.rates(state)
    a = jnp.zeros_like(rates) if model.a is None else model.a(state)
    b = jnp.zeros((), rates.dtype) if model.b is None else model.b(state)
    return Exits(rates, a, b)


def targets_of(model: Jumping, state: Any) -> Array:
    """``(K, numbers)``: where each jump leads from one state, whether it is open or not."""
    jumps = jnp.arange(model._n_jumps, dtype=jnp.int32)
    return jax.vmap(lambda k: flat(model.jump(state, k)))(jumps)


@light_jit
def _exits_of_each(model: Jumping, states: Any) -> Exits:
    return jax.vmap(lambda state: exits_at(model, state))(states)


@light_jit
def _after_each(model: Jumping, rows: tuple[Any, Array]) -> Any:
    return model._like_state(jax.vmap(model.jump)(rows[0], jnp.int32(rows[1])))


class GuidedExits(NamedTuple):
    """The ways out of one state, at one ``s`` and under a guide."""

    plain: Array
    guided: Array
    #: ``guided - plain``, with the digits that a small ``s`` needs.
    gained: Array
    a: Array
    b: Array

    def local_eigenvalue(self, s: Any) -> Array:
        return jnp.sum(self.gained, axis=0) + tilt(s, self.b)


def guided_exits(
    model: Jumping, s: Any, guide: LogH | None, state: Any, keep: Any = lambda x: x
) -> GuidedExits:
    """The `GuidedExits` of one state. A kernel passes `kept` as ``keep``, to cut XLA's fusions."""
    rates, a, b = exits_at(model, state)
    plain, log_factor = keep(rates), tilt(s, a)
    if guide is not None:

        def log_h_after(k: Array, possible: Array) -> Array:
            # An impossible jump may lead anywhere, even to NaN, so it is not followed.
            return guide.log_h(either(possible, model._like_state(model.jump(state, k)), state))

        # The state itself goes the same way as its targets, so that its log h rounds alike.
        jumps = jnp.minimum(jnp.arange(len(plain) + 1, dtype=jnp.int32), len(plain) - 1)
        log_h = keep(jax.vmap(log_h_after)(jumps, jnp.append(plain > 0, False)))
        log_factor += log_h[:-1] - log_h[-1]
    factor, excess = keep(precise.exp_and_excess(log_factor))
    guided = jnp.where(plain > 0, plain * factor, 0)
    gained = plain * excess
    # A negative rate becomes NaN, which the weight carries to the end of the step.
    gained = jnp.where(plain > 0, gained, jnp.where(plain == 0, 0, jnp.nan))
    return GuidedExits(plain, guided, gained, a, b)
