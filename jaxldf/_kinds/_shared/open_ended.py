"""Processes given by the user's own functions, and their clones as stacked pytrees."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract import Function, LogH, Process, example_key, is_key, state_size
from jaxldf._jax import random
from jaxldf._kinds._shared.mistakes import functions_of, mistakes_of, rounding_of
from jaxldf._kinds._shared.repeats import repeats_along
from jaxldf._kinds._shared.states import fixed_keys
from jaxldf._population.kernel import Clock, Kernel
from jaxldf._tree import Numbers

_KEY_IN_STATE = (
    "a state cannot hold a random key: the copies of a clone would share it, and so their whole "
    "future. For random outcomes use a DiscreteProcess, whose step gets a fresh key, or list them "
    "as separate jumps"
)


class OpenEnded(Process):
    """A process whose functions are traced, and their shapes checked, when it is built."""

    _has_functions = True
    init: Function
    #: A random move, as a function of a key and a state, if the user's functions make the moves.
    _moved: Any = None

    def _trace_init(self, init: Callable[..., Any]) -> Any:
        """Store ``init``, and return the shapes and types of a state."""
        self.init = Function("init", init, example_key())
        if not jax.tree.leaves(self.init.result):
            raise ValueError("init(key) must return a state: an array, or a pytree of arrays")
        return self._state

    def _require_clonable(self) -> None:
        leaves = jax.tree.leaves(self._state)
        if any(map(is_key, leaves)):
            raise ValueError(_KEY_IN_STATE)
        # jax.random.PRNGKey makes a key that is just two words.
        words = [k for k, x in enumerate(leaves) if x.dtype == jnp.uint32 and x.shape[-1:] == (2,)]
        for function in functions_of(self).values() if words else ():
            has_own_key = is_key(function.program.arguments[0])
            if function.makes_key_of([k + has_own_key for k in words]):
                raise ValueError(_KEY_IN_STATE)

    @property
    def _state(self) -> Any:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.init.result)

    def _require_state(self, name: str, returned: Any) -> None:
        """Refuse a function whose result is not shaped like a state."""

        def kind(x: Any) -> str:
            return f"{'float' if jnp.issubdtype(x.dtype, jnp.floating) else 'int'}{list(x.shape)}"

        got, wanted = (jax.tree.map(kind, state) for state in (returned, self._state))
        if got != wanted:
            raise ValueError(
                f"{name} must return a state with the shape and type that init gives, {wanted}; "
                f"got {got}"
            )

    def _local_eigenvalue(self, s: Any, guide: LogH, state: Any) -> Array:
        """``(L_s h) / h``, from which guides are learned."""
        raise NotImplementedError

    def _collective(self) -> dict[str, Callable[[Any], Any]]:
        """Named functions of the state whose powers make a good guide."""
        return {}

    def _uses(self, with_states: bool = True) -> dict[str, Callable[[Array, Any], Any]]:
        """Each of the user's functions as a run uses it, with the arguments ``(key, state)``.

        Unless ``with_states``, the states that they return are left out.
        """
        functions = functions_of(self)
        return {name: lambda key, x, f=f: f(x) for name, f in functions.items()}  # type: ignore[misc]

    def _mistakes(self, states: Any) -> list[str]:
        return mistakes_of(self, states)

    def _repeats_along(self, states: Any, number: int) -> bool:
        return repeats_along(self, states, number)

    def _rounding(self, states: Any) -> float:
        return rounding_of(self, states)

    def _like_state(self, state: Any) -> Any:
        """``state`` in the types that ``init`` gives."""
        return jax.tree.map(lambda x, like: x.astype(like.dtype), state, self._state)


class Stacked(Kernel):
    """A kernel whose clones are the states themselves, stacked along a first axis."""

    def __init__(self, model: Any, s: Numbers, dt: Numbers, guide: LogH | None) -> None:
        self.model, self.s, self.guide = model, s, guide
        self.clock = Clock(dt, 0.0 if guide is None or guide.psi is None else guide.psi)

    def start(self, key: Array, n_clones: Array, capacity: int) -> Any:
        return self.model._like_state(jax.vmap(self.model.init)(random.jax_keys(key, capacity)))

    def log_preference(self, clones: Any) -> Array:
        if self.guide is None:
            return super().log_preference(clones)
        return jax.vmap(self.guide.log_h)(clones)

    def _size_of_guide(self) -> float:
        return 0.0 if self.guide is None else self.guide.effort(state_size(self.model._state))

    def overflows(self) -> bool:
        return False  # the user's functions may hold infinities

    def cost(self) -> float:
        return 16 + 8 * state_size(self.model._state)


def first_state(model: OpenEnded) -> Any:
    """One draw from the model's start, the same each time."""
    return model._like_state(model.init(fixed_keys(1)[0]))


def has_nan(tree: Any) -> Array:
    return jnp.any(jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)]))


def not_finite(tree: Any) -> Array:
    return jnp.any(jnp.array([~jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def worst(*faults: Array) -> Array:
    """The fault with the highest number, which is the one to report."""
    return functools.reduce(jnp.maximum, faults)
