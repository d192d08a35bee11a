"""Checks of the user's functions on states that a run has visited: mistakes, and lost digits."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import FatalMistake, Function, example_key
from jaxldf._jax.mistakes import Mistake, mistakes_that_matter, possible_mistakes
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.states import fixed_keys, flat
from jaxldf._tree import ByContent, chosen, numbers_of

#: The states that are checked. A fixed number needs only one compilation.
N_STATES = 256
#: Digits are scarce in a number that is this many times its spread, or this far from zero.
_FAR = 1e3
#: The spread that is assumed for a number which is the same in all states.
_WIDTH_OF_A_CONSTANT = 0.03
_MESSAGES = {
    Mistake.OVERFLOW: (
        "an integer overflows in the function {}, and wraps round: make it a float first"
    ),
    Mistake.INDEX: (
        "the function {} uses an index that is out of range, which JAX clamps or drops without an "
        "error: check the lengths of its tables, or clip the index yourself if that is meant"
    ),
}


def functions_of(model: Any) -> dict[str, Function]:
    """The user's functions among the model's attributes, except for ``init``."""
    return {k: f for k, f in vars(model).items() if isinstance(f, Function) and k != "init"}


def mistakes_of(model: Any, states: Any) -> list[str]:
    """Messages about what the user's functions get wrong without any error from JAX.

    Their jaxprs show which mistakes are possible. Only those are then looked for at ``states``.
    """
    found: list[str] = [
        FatalMistake(
            f"the function {name} gives other numbers each time it is traced, so it may call "
            "NumPy's random generator, whose one draw is then frozen: use jax.random, with the key"
        )
        for name, function in functions_of(model).items()
        if function.program.is_fickle
    ]
    suspects = _suspects_in(ByContent(model))
    found += [
        f"the function {name} draws twice from one key, which repeats its random numbers: split "
        "the key with jax.random.split"
        for name, kinds in suspects.items()
        if Mistake.SAME_KEY in kinds
    ]
    if any(kinds - {Mistake.SAME_KEY} for kinds in suspects.values()):
        flags = jax.tree.map(np.asarray, _flags(model, _sample_of(states)))
        found += [
            (FatalMistake if mistake == Mistake.OVERFLOW else str)(text.format(name))
            for name, own in flags.items()
            for mistake, text in _MESSAGES.items()
            if own[mistake]
        ]
    return found


def rounding_of(model: Any, states: Any) -> float:
    """The square of what a state's last digit changes, relative to the functions' own spreads.

    It is 0, and nothing is compiled, where all 32-bit numbers of the states have digits to spare.
    """
    floats = [x for x in jax.tree.leaves(states) if x.dtype == np.float32]
    values = numbers_of(floats) if floats else np.zeros((1, 0))
    width = np.where(np.ptp(values, axis=0) > 0, values.std(0), _WIDTH_OF_A_CONSTANT)
    is_far = abs(values).max(0) > _FAR * np.fmin(width, 1)
    return float(np.minimum(_coarseness(model, _sample_of(states)), 1)) if is_far.any() else 0.0


@functools.lru_cache(maxsize=16)
def _suspects_in(model: ByContent) -> dict[str, set[int]]:
    """For each function, the kinds of `Mistake` that its operations could make."""
    examples = example_key(), model.tree._state
    return {name: possible_mistakes(f, *examples) for name, f in model.tree._uses().items()}


def _sample_of(states: Any) -> Any:
    """Exactly `N_STATES` of the states, with the extremes of their first numbers among them."""
    values = numbers_of(states)[:, : N_STATES // 4]
    spread = np.linspace(0, len(values) - 1, N_STATES).astype(int)
    extremes = np.concatenate([values.argmax(0), values.argmin(0)])
    others = spread[np.linspace(0, N_STATES - 1, N_STATES - len(extremes)).astype(int)]
    return chosen(jax.tree.map(np.asarray, states), np.concatenate([extremes, others]))


@light_jit
def _flags(model: Any, states: Any) -> dict[str, Array]:
    """For each function and each `Mistake`: whether that changes a result."""
    keys = fixed_keys(N_STATES)
    return {name: mistakes_that_matter(f, keys, states) for name, f in model._uses().items()}


@light_jit
def _coarseness(model: Any, states: Any) -> Array:
    """The worst relative variance that rounding the states adds to a function or a move."""

    def step_of(x: Array) -> Array:
        return jnp.nextafter(x, jnp.inf) - x if x.dtype == np.float32 else jnp.zeros_like(x)

    def at_each(function: Any, states: Any) -> Array:
        return jax.vmap(lambda key, x: flat(function(key, x)))(fixed_keys(N_STATES), states)

    nudged, squares = jax.tree.map(lambda x: x + step_of(x), states), [jnp.zeros(())]
    for function in model._uses(with_states=False).values():
        before, after = at_each(function, states), at_each(function, nudged)
        scale = before.var(0).sum() + 1e-6 * (before**2).mean(0).sum()
        squares.append(2 * ((after - before) ** 2).mean(0).sum() / (scale + 1e-30))
    if model._moved is not None:  # the user's own sums round each move
        changes = ((at_each(model._moved, states) - jax.vmap(flat)(states)) ** 2).max(0)
        digits = (jax.vmap(flat)(jax.tree.map(step_of, states)) ** 2).max(0)
        squares.append(4 * jnp.where(changes > 0, digits / changes, 0).max())
    return jnp.nan_to_num(jnp.array(squares)).max()
