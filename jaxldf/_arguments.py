"""Argument checks whose errors name the argument and say what to do."""

import difflib
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxldf._tree import Numbers, is_traced


def numbers(name: str, value: Any) -> Numbers:
    """``value`` as finite floats: a float64 NumPy copy, or a JAX array if it is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
        is_real = array.dtype.kind in "biufO" or jnp.issubdtype(array.dtype, jnp.floating)
        if value is None or not is_real:
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or a rectangular array of them; got {value!r:.80}"
        ) from None
    _refuse(name, array, ~np.isfinite(array), "finite")
    return array


def nonnegative(name: str, value: Any) -> Numbers:
    array = numbers(name, value)
    if not is_traced(array):
        _refuse(name, array, array < 0, "zero or positive")
    return array


def scalar(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> Numbers:
    """One finite number from ``low`` to ``high``; a traced one is only checked for its shape."""
    array = numbers(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number; got an array of shape {array.shape}")
    if is_traced(array):
        return array
    if not low <= array <= high:
        negative = " (it cannot be negative)" if low == 0 and array < 0 else ""
        span = f"at least {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {span}{negative}; got {array:g}")
    return float(array)


def positive(name: str, value: Any) -> Numbers:
    number = scalar(name, value)
    if not is_traced(number) and number <= 0:
        raise ValueError(f"{name} must be positive; got {number:g}")
    return number


def setting(name: str, value: Any) -> Any:
    """Return ``value``, unless it is traced: it decides shapes or loops, so it must be known."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced by jit, vmap or grad: pass a plain number")
    return value


def whole(name: str, value: Any, low: int = 0, high: float = np.inf) -> int:
    """A whole number from ``low`` to ``high``; ``1e6`` counts as one."""
    number = scalar(name, setting(name, value))
    if isinstance(value, bool) or number != round(number) or not low <= number <= high:
        span = f"of at least {low}" if high == np.inf else f"from {low} to {int(high):,}"
        raise ValueError(f"{name} must be a whole number {span}; got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return ``value`` if it is one of ``options``; otherwise the error suggests the nearest."""
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.{hint}")


def _refuse(name: str, array: np.ndarray, bad: np.ndarray, wanted: str) -> None:
    """Raise an error that names the first ``bad`` entry, if there is one."""
    if bad.any():
        index = tuple(np.argwhere(bad)[0]) if array.ndim else ()
        place = f"{name}[{', '.join(map(str, index))}]" if index else "it"
        value = array[index]
        sign = "negative: " if value < 0 else ""
        shown = "NaN" if np.isnan(value) else f"{sign}{value:g}"
        raise ValueError(f"{name} must be {wanted}, but {place} is {shown}")
