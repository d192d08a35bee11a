"""Mistakes that JAX lets through without an error, found among a function's operations.

An integer that overflows wraps round, and an index that is out of range is clamped. The function is
run again with another value wherever that happens. Only if its result then changes has the mistake
mattered, so one that the user has guarded against raises no alarm.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax.arrays import as_bits
from jaxldf._jax.operations import rewritten

#: The operations in which an integer may overflow, and the parameters that set their result's type.
_ARITHMETIC = {"add", "sub", "mul", "neg", "integer_pow", "square", "reduce_sum", "reduce_prod"}
_ARITHMETIC |= {"cumsum", "cumprod", "dot_general", "convert_element_type"}
_RESULT_TYPES = ("new_dtype", "preferred_element_type", "out_dtype")


class Mistake(enum.IntEnum):
    """An integer that overflows, an index out of range, or two draws from one key."""

    NONE, OVERFLOW, INDEX, SAME_KEY = range(4)


def possible_mistakes(function: Callable[..., Any], *examples: Any) -> set[int]:
    """The mistakes that the operations of ``function`` could make, found without running it.

    ``SAME_KEY`` is among them only if it is certain.
    """
    found: set[int] = set()
    keys: list[Any] = []

    def hook(equation: Any, inputs: list[Any], apply: Callable[..., Any]) -> Any:
        if equation.primitive.name == "random_bits":
            if any(key is inputs[0] for key in keys):
                found.add(Mistake.SAME_KEY)
            keys.append(inputs[0])
        found.add(_mistake_in(equation))
        return apply(*inputs)

    jax.eval_shape(rewritten(function, hook), *examples)
    return found - {Mistake.NONE}


def mistakes_that_matter(function: Callable[..., Any], *stacked: Any) -> Array:
    """For each `Mistake` up to ``INDEX``, whether it changes a result for these arguments."""

    def results(mistake: Array) -> Array:
        outputs = jax.vmap(rewritten(function, functools.partial(_spoil, mistake)))(*stacked)
        return jnp.concatenate([_bits(x.ravel()) for x in jax.tree.leaves(outputs)])

    each = lax.map(results, jnp.arange(Mistake.INDEX + 1))
    return (each != each[Mistake.NONE]).any(1)


def _bits(values: Array) -> Array:
    """``values`` as integers, so that NaN equals itself."""
    is_float = jnp.issubdtype(values.dtype, jnp.inexact)
    return jnp.int32(as_bits(jnp.float32(values.real)) if is_float else values)


def _mistake_in(equation: Any) -> Mistake:
    """The mistake that this operation could make, if any."""
    name = equation.primitive.name
    if name in ("dynamic_slice", "dynamic_update_slice", "gather") or name.startswith("scatter"):
        is_meant = equation.params.get("mode") == lax.GatherScatterMode.CLIP
        return Mistake.NONE if is_meant else Mistake.INDEX
    if name not in _ARITHMETIC:
        return Mistake.NONE
    # Random generators and hashes wrap their unsigned words on purpose.
    dtype, words = equation.outvars[0].aval.dtype, (np.uint32, np.uint64)
    is_whole = jnp.issubdtype(dtype, jnp.integer) and dtype not in words
    source = equation.invars[0].aval.dtype
    is_safe = name == "convert_element_type" and source in (bool, dtype, *words)
    return Mistake.OVERFLOW if is_whole and not is_safe else Mistake.NONE


def _spoil(mistake: Array, equation: Any, inputs: list[Any], apply: Callable[..., Any]) -> Any:
    """A hook that gives an operation another result wherever it makes this ``mistake``."""
    result, kind = apply(*inputs), _mistake_in(equation)
    if not kind or not jnp.issubdtype(result.dtype, jnp.number):
        return result
    if kind == Mistake.INDEX:
        bad = _is_outside(equation, inputs, result)
        return jnp.where((mistake == kind) & bad, result + jnp.ones_like(result), result)
    # The same operation in floats does not wrap round. The margins below allow for its rounding.
    types = [k for k in _RESULT_TYPES if equation.params.get(k) is not None]
    params = equation.params | dict.fromkeys(types, np.dtype(np.float32))
    wide = equation.primitive.bind(*(jnp.float32(x) for x in inputs), **params)
    limits = np.iinfo(result.dtype)
    bad = (wide > 1.0000002 * limits.max + 0.9) | (wide < 1.0000002 * limits.min - 0.9)
    return jnp.where((mistake == kind) & bad, result // 2 + 1, result)


def _is_outside(equation: Any, inputs: list[Any], result: Array) -> Any:
    """Whether an index is out of range: for each element of the result, or for all at once."""
    name, params, shape = equation.primitive.name, equation.params, np.shape(inputs[0])
    if name == "gather":
        filling = params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        return equation.primitive.bind(jnp.zeros(shape, bool), inputs[1], **filling)
    if name.startswith("scatter"):
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        ends = np.reshape([shape[axis] for axis in axes], (1,) * (np.ndim(inputs[1]) - 1) + (-1,))
        return ((inputs[1] < 0) | (inputs[1] >= ends.astype(inputs[1].dtype))).any()
    window, starts = (result, inputs[1:]) if name == "dynamic_slice" else (inputs[1], inputs[2:])
    each_axis = zip(starts, shape, np.shape(window), strict=True)
    return jnp.any(jnp.array([(x < 0) | (x > n - size) for x, n, size in each_axis]))
