"""Checks of the user's functions on states that a run has visited: mistakes, and lost digits."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import FatalMistake, Function, example_key
from jaxldf._jax import random
from jaxldf._jax.mistakes import Mistake, mistakes_that_matter, possible_mistakes
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.terms import flat
from jaxldf._tree import ByContent, numbers_of

#: So many states are checked.
N_STATES = 256
_MESSAGES = {
    Mistake.OVERFLOW: "an integer overflows in the function {}, and wraps round: make it a float first",
    Mistake.INDEX: (
        "the function {} uses an index that is out of range, which JAX clamps or drops without an "
        "error: check the lengths of its tables, or clip the index yourself if that is meant"
    ),
}


def mistakes_of(model: Any, states: Any) -> list[str]:
    found: list[str] = [
        FatalMistake(
            f"the function {name} gives other numbers each time it is traced, so it may call "
            "NumPy's random generator, whose one draw is then frozen: use jax.random, with the key"
        )
        for name, function in vars(model).items()
        if isinstance(function, Function) and function.program.is_fickle and name != "init"
    ]
    suspects = _suspects_in(ByContent(model))
    found += [
        f"the function {name} draws twice from one key, which repeats its random numbers: split "
        "the key with jax.random.split"
        for name, kinds in suspects.items()
        if Mistake.SAME_KEY in kinds
    ]
    if any(kinds - {Mistake.SAME_KEY} for kinds in suspects.values()):
        flags = jax.tree.map(np.asarray, _flags(model, _enough(states)))
        found += [
            (FatalMistake if mistake == Mistake.OVERFLOW else str)(text.format(name))
            for name, own in flags.items()
            for mistake, text in _MESSAGES.items()
            if own[mistake]
        ]
    return found


def rounding_of(model: Any, states: Any) -> float:
    """The square of what a state's last digit changes, in the functions' own scales."""
    floats = [x for x in jax.tree.leaves(states) if x.dtype == np.float32]
    values = numbers_of(floats) if floats else np.zeros((1, 0))
    is_far = (abs(values).max(0) > 1e3) | (
        abs(values).max(0) > 1e3 * np.where(np.ptp(values, axis=0) > 0, values.std(0), 0.03)
    )
    return float(np.minimum(_coarseness(model, _enough(states)), 1)) if is_far.any() else 0.0


@functools.lru_cache(maxsize=16)
def _suspects_in(model: ByContent) -> dict[str, set[int]]:
    examples = example_key(), model.tree._state
    return {name: possible_mistakes(f, *examples) for name, f in model.tree._uses().items()}


def _enough(states: Any) -> Any:
    """`N_STATES` of them, with the extremes of some of their numbers."""
    values = numbers_of(states)[:, : N_STATES // 4]
    spread = np.linspace(0, len(values) - 1, N_STATES).astype(int)
    index = np.concatenate([values.argmax(0), values.argmin(0)])
    index = np.concatenate(
        [index, spread[np.linspace(0, N_STATES - 1, N_STATES - len(index)).astype(int)]]
    )
    return jax.tree.map(lambda x: np.asarray(x)[index], states)


def _keys() -> Array:
    return random.jax_keys(np.zeros(2, np.uint32), N_STATES)


@light_jit
def _flags(model: Any, states: Any) -> dict[str, Array]:
    """For each function and each `Mistake`: whether that changes a result."""
    return {name: mistakes_that_matter(f, _keys(), states) for name, f in model._uses().items()}


@light_jit
def _coarseness(model: Any, states: Any) -> Array:
    def step_of(x: Array) -> Array:
        return jnp.nextafter(x, jnp.inf) - x if x.dtype == np.float32 else jnp.zeros_like(x)

    nudged, squares = jax.tree.map(lambda x: x + step_of(x), states), [jnp.zeros(())]
    for function in model._uses(with_states=False).values():
        before, after = (
            jax.vmap(lambda key, x, f=function: flat(f(key, x)))(_keys(), x)
            for x in (states, nudged)
        )
        scale = before.var(0).sum() + 1e-6 * (before**2).mean(0).sum()
        squares.append(2 * ((after - before) ** 2).mean(0).sum() / (scale + 1e-30))
    if (moves := model._moved) is not None:  # the user's own sums round each move
        changes = (
            jax.vmap(lambda key, x: flat(moves(key, x)) - flat(x))(_keys(), states) ** 2
        ).max(0)
        digits = (jax.vmap(flat)(jax.tree.map(step_of, states)) ** 2).max(0)
        squares.append(4 * jnp.where(changes > 0, digits / changes, 0).max())
    return jnp.nan_to_num(jnp.array(squares)).max()
