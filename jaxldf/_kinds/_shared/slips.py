"""Slips in a user's functions that JAX lets through, found on states that a run has visited.

Each function runs again with another value wherever an integer overflows or an index is out of
range. Only if its result then changes has the slip mattered, so a guarded one raises no alarm.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import FatalSlip, Function, example_key, rewritten
from jaxldf._kinds._shared.terms import flat
from jaxldf._numerics import random
from jaxldf._numerics.arrays import as_bits
from jaxldf._numerics.platform import light_jit, once
from jaxldf._tree import ByContent, numbers_of

#: So many states are checked.
N_STATES = 256
_OVERFLOW, _INDEX, _SAME_KEY = 1, 2, 3
_ARITHMETIC = {"add", "sub", "mul", "neg", "integer_pow", "square", "reduce_sum", "reduce_prod"}
_ARITHMETIC |= {"cumsum", "cumprod", "dot_general", "convert_element_type"}
_MESSAGES = {
    _OVERFLOW: "an integer overflows in the function {}, and wraps round: make it a float first",
    _INDEX: (
        "the function {} uses an index that is out of range, which JAX clamps or drops without an "
        "error: check the lengths of its tables, or clip the index yourself if that is meant"
    ),
}


def slips_of(model: Any, states: Any) -> list[str]:
    found: list[str] = [
        FatalSlip(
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
        if _SAME_KEY in kinds
    ]
    if any(kinds - {_SAME_KEY} for kinds in suspects.values()):
        flags = jax.tree.map(np.asarray, once(_flags, model, _enough(states)))
        found += [
            (FatalSlip if slip == _OVERFLOW else str)(text.format(name))
            for name, own in flags.items()
            for slip, text in _MESSAGES.items()
            if own[slip]
        ]
    return found


def rounding_of(model: Any, states: Any) -> float:
    """The square of what a state's last digit changes, in the functions' own scales."""
    floats = [x for x in jax.tree.leaves(states) if x.dtype == np.float32]
    values = numbers_of(floats) if floats else np.zeros((1, 0))
    is_far = (abs(values).max(0) > 1e3) | (
        abs(values).max(0) > 1e3 * np.where(np.ptp(values, axis=0) > 0, values.std(0), 0.03)
    )
    return float(np.minimum(once(_coarseness, model, _enough(states)), 1)) if is_far.any() else 0.0


@functools.lru_cache(maxsize=16)
def _suspects_in(model: ByContent) -> dict[str, set[int]]:
    return {name: _suspects(use, model.tree._state) for name, use in model.tree._uses().items()}


def _suspects(function: Callable[..., Any], state: Any) -> set[int]:
    """The slips that its operations allow, so that most models compile no check."""
    kinds: set[int] = set()
    keys: list[Any] = []

    def hook(equation: Any, inputs: list[Any], apply: Callable[..., Any]) -> Any:
        if equation.primitive.name == "random_bits":
            kinds.add(_SAME_KEY * any(key is inputs[0] for key in keys))
            keys.append(inputs[0])
        kinds.add(_slip_in(equation))
        return apply(*inputs)

    jax.eval_shape(rewritten(function, hook), example_key(), state)
    return kinds - {0}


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
    """For each function and each number of a slip: whether it changes a result."""

    def flags(function: Callable[..., Any]) -> Array:
        def results(slip: Array) -> Array:
            hook = functools.partial(_spoiled, slip)
            return jax.vmap(lambda key, x: _flat_bits(rewritten(function, hook)(key, x)))(
                _keys(), states
            )

        each = lax.map(results, jnp.arange(1 + len(_MESSAGES)))
        return (each != each[:1]).any((1, 2))

    return {name: flags(function) for name, function in model._uses().items()}


def _flat_bits(tree: Any) -> Array:
    parts = [jnp.ravel(x) for x in jax.tree.leaves(tree)]
    return jnp.concatenate(
        [
            jnp.int32(x)
            if not jnp.issubdtype(x.dtype, jnp.inexact)
            else jnp.int32(as_bits(jnp.float32(x.real)))
            for x in parts
        ]
    )


def _slip_in(equation: Any) -> int:
    name, params = equation.primitive.name, equation.params
    if name in ("dynamic_slice", "dynamic_update_slice") or name.startswith("scatter"):
        return _INDEX * (params.get("mode") != lax.GatherScatterMode.CLIP)
    if name == "gather":
        is_meant = params["mode"] == lax.GatherScatterMode.CLIP
        return _INDEX * (not is_meant)
    if name not in _ARITHMETIC:
        return 0
    dtype = equation.outvars[0].aval.dtype
    # Random generators and hashes wrap their 32-bit words on purpose.
    is_whole = jnp.issubdtype(dtype, jnp.integer) and dtype not in (np.uint32, np.uint64)
    is_safe = name == "convert_element_type" and equation.invars[0].aval.dtype in (
        bool,
        dtype,
        np.uint32,
        np.uint64,
    )
    return _OVERFLOW * (is_whole and not is_safe)


def _spoiled(slip: Array, equation: Any, inputs: list[Any], apply: Callable[..., Any]) -> Any:
    result, kind = apply(*inputs), _slip_in(equation)
    if not kind or not jnp.issubdtype(result.dtype, jnp.number):
        return result
    if kind == _INDEX:
        bad = _is_outside(equation, inputs, result)
        return jnp.where((slip == kind) & bad, result + jnp.ones_like(result), result)
    params = {
        k: np.dtype(np.float32)
        if k in ("new_dtype", "preferred_element_type", "out_dtype") and x is not None
        else x
        for k, x in equation.params.items()
    }
    wide = equation.primitive.bind(*(jnp.float32(x) for x in inputs), **params)
    limits = np.iinfo(result.dtype)
    bad = (wide > 1.0000002 * limits.max + 0.9) | (wide < 1.0000002 * limits.min - 0.9)
    return jnp.where((slip == kind) & bad, result // 2 + 1, result)


def _is_outside(equation: Any, inputs: list[Any], result: Array) -> Any:
    """For each element of the result, or for all at once."""
    name, params, shape = equation.primitive.name, equation.params, np.shape(inputs[0])
    if name == "gather":
        filling = params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        return equation.primitive.bind(jnp.zeros(shape, bool), inputs[1], **filling)
    if name.startswith("scatter"):
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        ends = np.reshape([shape[axis] for axis in axes], (1,) * (np.ndim(inputs[1]) - 1) + (-1,))
        return ((inputs[1] < 0) | (inputs[1] >= ends.astype(inputs[1].dtype))).any()
    sizes, starts = (
        (result.shape, inputs[1:]) if name == "dynamic_slice" else (np.shape(inputs[1]), inputs[2:])
    )
    return jnp.any(
        jnp.array(
            [(x < 0) | (x > n - size) for x, n, size in zip(starts, shape, sizes, strict=True)]
        )
    )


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
