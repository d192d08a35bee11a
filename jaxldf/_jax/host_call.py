"""Calls from compiled code to NumPy and SciPy.

``jax.pure_callback`` first copies its arguments to a device. For large arrays that copy waits for
a thread of the pool that runs the callback, so it hangs for ever on a machine with one core. The
primitive here hands over NumPy arrays directly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def on_host(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """``function(*args)`` on 64-bit NumPy arrays, with a result shaped and typed as ``like``."""
    # Floats travel as bytes: the callback's thread may not share the caller's precision setting.
    types = jax.tree.map(lambda x: x.dtype, (args, like))
    inputs, input_tree = jax.tree.flatten(jax.tree.map(_encode, args))
    outputs, output_tree = jax.tree.flatten(jax.eval_shape(lambda: jax.tree.map(_encode, like)))

    def call(*arrays: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            given = jax.tree.map(_decode, jax.tree.unflatten(input_tree, arrays), types[0])
            return jax.tree.leaves(jax.tree.map(_encode_result, function(*given), types[1]))

    avals = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in outputs)
    result = jax.tree.unflatten(output_tree, _call.bind(*inputs, call=call, avals=avals))
    return jax.tree.map(lax.bitcast_convert_type, result, types[1])


def _encode(x: Array) -> Array:
    """A float64 as two words, and anything else as it is."""
    return lax.bitcast_convert_type(x, jnp.uint32) if x.dtype == np.float64 else x


def _decode(x: Any, dtype: Any) -> np.ndarray:
    x = np.asarray(x).view(dtype)[..., 0] if dtype == np.float64 else np.asarray(x)
    return x.astype(float, copy=False) if dtype.kind == "f" else x


def _encode_result(x: Any, dtype: Any) -> np.ndarray:
    x = np.asarray(x, dtype)
    return x[..., None].view(np.uint32) if dtype == np.float64 else x


def _lower(ctx: Any, *args: Any, call: Any, avals: Any) -> Any:
    return mlir.emit_python_callback(
        ctx,
        lambda *x: tuple(call(*x)),
        None,
        list(args),
        ctx.avals_in,
        avals,
        has_side_effect=False,
    )[0]


def _one_at_a_time(args: Any, axes: Any, **parameters: Any) -> Any:
    """The rule for ``vmap``: one call to the host for each member of the batch."""

    def one(rows: Any) -> Any:
        whole = (x if row is None else row for x, row in zip(args, rows, strict=True))
        return _call.bind(*whole, **parameters)

    pairs = zip(args, axes, strict=True)
    stacked = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = lax.map(one, stacked)
    return results, [0] * len(results)


_call = Primitive("jaxldf_on_host")
_call.multiple_results = True
_call.def_impl(lambda *args, call, avals: [jnp.asarray(x) for x in call(*args)])
_call.def_abstract_eval(lambda *args, call, avals: avals)
mlir.register_lowering(_call, _lower, cacheable=False)
batching.primitive_batchers[_call] = _one_at_a_time
