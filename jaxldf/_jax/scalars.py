"""Small arrays taken apart into single numbers, so that a function of them fuses into one loop.

An array that depends on the arguments is held as a NumPy array of objects, each a traced scalar.
Stacking, slicing and reshaping then happen while tracing, and a look-up is a chain of selects.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxldf._jax.jaxprs import CALLS, ELEMENTWISE, REDUCTIONS, bind, evaluate

#: Each number becomes an operation of its own, so a larger array would be slow to compile.
_MOST_NUMBERS = 64
_UNARY = frozenset(
    {"neg", "not", "abs", "sign", "floor", "ceil", "round", "is_finite", "square", "integer_pow"}
    | {"exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "tanh", "logistic", "sin", "cos"}
    | {"convert_element_type", "bitcast_convert_type", "population_count", "stop_gradient", "copy"}
)


def in_scalars(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, whose arguments and results are all single numbers, with no array between them.

    Raises:
        NotImplementedError: when it is called, for a large array or an operation without a rule.
    """

    def call(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = evaluate(closed, [_array_of([x], ()) for x in jax.tree.leaves(args)], _apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), [_apart(x)[()] for x in outputs])

    return call


def _apply(equation: Any, inputs: list[Any]) -> Any:
    """Apply one operation, number by number. One that depends on no argument stays whole."""
    name, params = equation.primitive.name, equation.params
    if name == "optimization_barrier":
        return inputs
    if not any(map(_is_apart, inputs)):
        return bind(equation, *inputs)
    if name in CALLS:
        return evaluate(params[CALLS[name]], inputs, _apply)
    if max(x.aval.size for x in (*equation.invars, *equation.outvars)) > _MOST_NUMBERS:
        raise NotImplementedError(f"{name} of a large array")
    if name == "cond":
        results = zip(*(evaluate(x, inputs[1:], _apply) for x in params["branches"]), strict=True)
        return [_select(_apart(inputs[0])[()], [*map(_apart, x)]) for x in results]
    inputs = list(map(_apart, inputs))
    if name in ELEMENTWISE or name in _UNARY:
        return _elementwise(functools.partial(bind, equation), *inputs)
    if name in ("split", "unstack"):
        parts = [x.aval.shape for x in equation.outvars]
        ends = np.cumsum(params.get("sizes", [1] * len(parts)))[:-1]
        return list(map(np.reshape, np.split(inputs[0], ends, params["axis"]), parts))
    if name not in _RULES:
        raise NotImplementedError(name)
    return _RULES[name](equation.outvars[0].aval.shape, *inputs, **params)


def _is_apart(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _apart(value: Any) -> np.ndarray:
    """``value`` as a NumPy array of single numbers."""
    if _is_apart(value):
        return value
    shape = np.shape(value)
    return _array_of([value[x] if shape else value for x in np.ndindex(shape)], shape)


def _array_of(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _elementwise(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    together = np.broadcast_arrays(*arrays)
    items = zip(*(x.flat for x in together), strict=True)
    return _array_of([function(*x) for x in items], together[0].shape)


def _select(index: Any, options: Sequence[np.ndarray]) -> np.ndarray:
    """``options[index]`` for a traced index. One out of range takes the nearest, as in JAX."""
    chosen = options[0]
    for k, option in enumerate(options[1:], 1):
        chosen = _elementwise(
            functools.partial(lax.select, jnp.asarray(index >= k)), option, chosen
        )
    return chosen


# A rule takes the result's shape, and the operands as arrays of objects.


def _broadcast(shape: Any, x: Any, /, *, broadcast_dimensions: Any, **_: Any) -> Any:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _reshape(shape: Any, x: Any, /, **params: Any) -> Any:
    return x.transpose(params.get("dimensions") or range(x.ndim)).reshape(shape)


def _slice(shape: Any, x: Any, /, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _dynamic_slice(shape: Any, x: Any, /, *starts: Any, **_: Any) -> Any:
    for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
        firsts = range(x.shape[axis] - size + 1)
        x = _select(start[()], [x.take(range(k, k + size), axis) for k in firsts])
    return x


def _scatter(combine: Any, shape: Any, x: Any, index: Any, new: Any, /, **params: Any) -> Any:
    """Set or add to one element of a vector."""
    if x.ndim != 1 or index.shape != (1,) or new.ndim:
        raise NotImplementedError("scatter")
    place = index[0]
    if params["mode"] == lax.GatherScatterMode.CLIP:
        place = jnp.clip(place, 0, len(x) - 1)
    numbers = [jnp.where(place == k, combine(y, new[()]), y) for k, y in enumerate(x)]
    return _array_of(numbers, shape)


def _reduce(combine: Any, shape: Any, x: Any, /, *, axes: Any, **_: Any) -> Any:
    if not x.size:
        raise NotImplementedError("an empty sum")
    rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *shape)
    terms = (row[0, ...] for row in rows[:, None])  # arrays, even those of a single number
    return _elementwise(lambda *numbers: functools.reduce(combine, numbers), *terms)


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda shape, *parts, dimension: np.concatenate(parts, dimension),
    "dynamic_slice": _dynamic_slice,
    "reshape": _reshape,
    "rev": lambda shape, x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda shape, x, **_: x.reshape(shape),
    "stack": lambda shape, *parts, axis: np.stack(parts, axis),
    "transpose": lambda shape, x, *, permutation: x.transpose(permutation),
    "scatter": functools.partial(_scatter, lambda old, new: new),
    "scatter-add": functools.partial(_scatter, jnp.add),
    **{name: functools.partial(_reduce, combine) for name, combine in REDUCTIONS.items()},
}
