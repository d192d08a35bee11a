"""A ``vmap`` that keeps the clones on the last axis, along the lanes of a CPU's vector registers.

``jax.vmap`` moves them to the first axis at every concatenation, broadcast or look-up, and the
transposes then cost ten times the arithmetic. Operations without a rule here fall back on it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax.arrays import loop
from jaxldf._jax.compiler import kept
from jaxldf._jax.jaxprs import ELEMENTWISE, REDUCTIONS, bind, evaluate

#: Up to this length an axis is summed slice by slice, and searched by comparing with each index.
_SHORT = 128


def map_lanes(function: Callable[..., Any], *args: Any) -> Any:
    """``jax.vmap(function, -1, -1)(*args)``, up to the order of sums."""
    leaves = jax.tree.leaves(args)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    size = leaves[0].shape[-1]
    outputs = evaluate(closed, leaves, functools.partial(_apply, size))
    outputs = [_per_clone(x, aval, size) for x, aval in zip(outputs, closed.out_avals, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def loop_in_lanes(count: Any, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`loop` over arrays that have the clones first, with a ``body`` that has them last."""
    end = loop(count, body, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), carry))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), end)


def _apply(size: int, equation: Any, inputs: list[Any]) -> Any:
    """Apply one operation to ``size`` clones.

    An input differs between clones if it has one axis more than its variable.
    """
    name, params = equation.primitive.name, equation.params
    avals = [atom.aval for atom in equation.invars]
    axes = [-1 if np.ndim(x) > aval.ndim else None for x, aval in zip(inputs, avals, strict=True)]
    if not any(axes):
        return bind(equation, *inputs)
    if name == "jit":
        return evaluate(params["jaxpr"], inputs, functools.partial(_apply, size))
    shape = (*equation.outvars[0].aval.shape, size) if equation.outvars else ()
    spread = [_per_clone(x, aval, size) for x, aval in zip(inputs, avals, strict=True)]
    if name in ELEMENTWISE:
        return bind(equation, *(_broadcast_to(x, shape) for x in spread))
    result = _RULES[name](shape, *spread, **params) if name in _RULES else None
    if result is None:
        return jax.vmap(functools.partial(bind, equation), axes, -1)(*inputs)
    return result.astype(equation.outvars[0].aval.dtype) if name in REDUCTIONS else result


def _per_clone(value: Any, aval: Any, size: int) -> Array:
    """``value`` with a last axis for the clones, if it has none yet."""
    if np.ndim(value) > aval.ndim:
        return value
    return lax.broadcast_in_dim(value, (*aval.shape, size), range(aval.ndim))


def _broadcast_to(value: Array, shape: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(value, shape, range(len(shape) - value.ndim, len(shape)))


# A rule takes the result's shape and the operands, all with the clones last. It returns None to
# leave the operation to jax.vmap.


def _broadcast(shape: Any, x: Array, /, *, broadcast_dimensions: Any, **_: Any) -> Array:
    return lax.broadcast_in_dim(x, shape, (*broadcast_dimensions, len(shape) - 1))


def _reshape(shape: Any, x: Array, /, **params: Any) -> Array | None:
    return None if params.get("dimensions") else x.reshape(shape)


def _reduce(combine: Any, shape: Any, x: Array, /, *, axes: Any, **_: Any) -> Array | None:
    """A reduction over one short axis, as a chain of operations on its slices."""
    if len(axes) != 1 or not 0 < x.shape[axes[0]] <= _SHORT:
        return None
    axis, length = axes[0], x.shape[axes[0]]
    slices = (lax.index_in_dim(x, k, axis, keepdims=False) for k in range(length))
    return kept(functools.reduce(combine, slices))


def _dynamic_slice(shape: Any, x: Array, index: Array, /, *others: Array, **_: Any) -> Any:
    """``x[index]`` for a short vector, as a chain of selects."""
    if others or shape[0] != 1 or len(x) > _SHORT:
        return None
    chosen = x[0]
    for k in range(1, len(x)):
        chosen = jnp.where(index >= k, x[k], chosen)
    return kept(chosen)[None]


def _scatter(combine: Any, shape: Any, x: Array, index: Array, new: Array, /, **params: Any) -> Any:
    """Set or add to one element of a short vector, by a select."""
    if x.ndim != 2 or len(x) > _SHORT or index.shape[:-1] != (1,) or new.ndim != 1:
        return None
    if params["mode"] == lax.GatherScatterMode.CLIP:
        index = jnp.clip(index, 0, len(x) - 1)
    here = lax.broadcasted_iota(jnp.int32, shape, 0) == kept(jnp.int32(index))
    return jnp.where(here, combine(x, _broadcast_to(new, shape)), x)


_RULES: dict[str, Callable[..., Array | None]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda shape, *parts, dimension: kept(lax.concatenate(parts, dimension)),
    "dynamic_slice": _dynamic_slice,
    "reshape": _reshape,
    "squeeze": lambda shape, x, **_: x.reshape(shape),
    "stack": lambda shape, *parts, axis: jnp.stack(parts, axis),
    "scatter": functools.partial(_scatter, lambda old, new: new),
    "scatter-add": functools.partial(_scatter, jnp.add),
    **{name: functools.partial(_reduce, combine) for name, combine in REDUCTIONS.items()},
}
