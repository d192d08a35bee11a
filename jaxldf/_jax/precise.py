"""Logarithms, exponentials and matrix products that keep 32-bit accuracy on any device.

By default a TPU's logarithm may be off by thousands of units in the last place, and its products
use bfloat16, as a GPU's use TF32. Here logarithms are series of sums and products, and the rest
ask for the device's best. Values that are known stay in NumPy.

The series follow a range reduction by the bits of a float32:

    log(2^k (1 + x)) = k log 2 + x + x^2 P(x),   with 1 + x between the roots of 1/2 and 2;
    exp(k log 2 + r) = 2^k (1 + r Q(r)),         with |r| <= log(2) / 2.

The ``quick_`` functions only add, multiply and shift, so XLA keeps them inside a fused loop.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax.arrays import as_bits, as_floats
from jaxldf._tree import Numbers

#: The bits of a float are nearly linear in its logarithm. So subtracting those of x from the first
#: of these numbers guesses 1 / x, and half of them from the second 1 / sqrt(x), to a tenth or so.
_INVERSE_BITS, _INVERSE_ROOT_BITS = np.uint32(0x7EF311C7), np.uint32(0x5F375A86)
#: Subtracting these from the bits of a float leaves the k of the logarithm in its exponent.
_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)
#: (log(1 + x) - x) / x^2 for 1 + x between the roots of 1/2 and 2, highest power first.
_LOG_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda x: (np.log1p(x) - x) / x**2, 8, (-0.3, 0.42))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)
#: The first digits of log 2: so few that their multiples have no rounding error.
_ROUND_LOG_2 = 355 / 512
#: Taylor's series of (exp(r) - 1) / r, highest power first.
_EXP_SERIES = [1 / math.factorial(k) for k in range(7, 0, -1)]


def exp(x: Numbers) -> Numbers:
    return _at_best(lax.exp, x) if _is_jax(x) else np.exp(x)


def expm1(x: Numbers) -> Numbers:
    return _at_best(lax.expm1, x) if _is_jax(x) else np.expm1(x)


def log(x: Numbers) -> Numbers:
    return _logarithm(0, jnp.asarray(x, jnp.result_type(x, float))) if _is_jax(x) else np.log(x)


def log1p(x: Numbers) -> Numbers:
    return _logarithm(1, jnp.asarray(x, jnp.result_type(x, float))) if _is_jax(x) else np.log1p(x)


@jax.jit
def logistic(x: Array) -> Array:
    """``1 / (1 + exp(-x))``. JAX's own ignores the accuracy that it is asked for."""
    small = exp(jnp.where(x > 0, -x, x))
    return jnp.where(x > 0, 1, small) / (1 + small)


def matmul(left: Numbers, right: Numbers) -> Numbers:
    return jnp.matmul(left, right, precision="highest") if _is_jax(left, right) else left @ right


def quick_log(x: Array) -> Array:
    """``log(x)`` for a positive, finite float32, inside a fused loop. It has no derivative."""
    return _log_of(x, x - 1)


def quick_log1p(x: Array) -> Array:
    """`quick_log` of ``1 + x``."""
    return _log_of(1 + x, x)


@jax.jit
def exp_and_excess(x: Array) -> tuple[Array, Array]:
    """``exp(x)`` and ``expm1(x)``; in 32 bits from one series, which overflows beyond 88."""
    if x.dtype != jnp.float32:
        return exp(x), expm1(x)
    x = jnp.clip(x, -88, 89)
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - power * _ROUND_LOG_2 - power * (math.log(2) - _ROUND_LOG_2)
    excess = rest * series(_EXP_SERIES, rest)
    value = as_floats(as_bits(jnp.int32(power) + 127 << 23)) * (1 + excess)
    return value, jnp.where(power == 0, excess, value - 1)


def quick_inverse(x: Array) -> Array:
    """``1 / x`` by Newton's method, since a division splits a `fused_loop`. It is NaN at 0."""
    x = jnp.minimum(x, 1e37)
    inverse = as_floats(_INVERSE_BITS - as_bits(x))
    for _ in range(3):
        inverse += inverse * (1 - x * inverse)
    return inverse


def below_inverse(x: Array) -> Array:
    """Just under ``1 / x``, by 3e-6 to 3e-3 of it, for ``x`` from 1e-30 to 1e37."""
    x = jnp.clip(x, 1e-30, 1e37)
    inverse = as_floats(_INVERSE_BITS - as_bits(x))
    return inverse * (2 - 2.0**-18 - x * inverse)


def quick_root(x: Array) -> Array:
    """``sqrt(x)`` for a positive float32, by Newton's method for ``1 / sqrt(x)``."""
    inverse = as_floats(_INVERSE_ROOT_BITS - (as_bits(x) >> 1))
    for _ in range(3):
        inverse *= 1.5 - 0.5 * x * inverse * inverse
    return x * inverse


def series(coefficients: Sequence[Any], x: Array) -> Array:
    """A polynomial in ``x``, highest power first, by Estrin's scheme.

    It adds terms in pairs, so fewer operations wait for each other than in Horner's.
    """
    if len(coefficients) == 1:
        return coefficients[0]
    odd = len(coefficients) % 2
    pairs = zip(coefficients[odd::2], coefficients[odd + 1 :: 2], strict=True)
    return series([*coefficients[:odd], *(a * x + b for a, b in pairs)], x * x)


@jax.jit  # traced once per shape
def _log_of(whole: Array, excess: Array) -> Array:
    """``log(whole)``. ``excess`` is ``whole - 1``, of which the caller may know more digits."""
    exponent = (lax.bitcast_convert_type(whole, jnp.int32) - _ROOT_HALF_BITS) >> 23
    mantissa = as_floats(as_bits(whole) - as_bits(exponent << 23))
    x = jnp.where(exponent == 0, excess, mantissa - 1)
    return x + x * x * series(_LOG_SERIES, x) + jnp.float32(exponent) * math.log(2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logarithm(offset: int, x: Array) -> Array:
    """``log(x + offset)`` for an offset of 0 or 1, also at zero, infinity and negative numbers."""
    if x.dtype != jnp.float32:
        return _at_best(lax.log1p if offset else lax.log, x)
    whole = x + offset
    special = jnp.where(whole == 0, -np.inf, jnp.where(whole > 0, whole, np.nan))
    return jnp.where((whole > 0) & (whole < np.inf), _log_of(whole, x + (offset - 1)), special)


@_logarithm.defjvp
def _logarithm_jvp(offset: int, x: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    return _logarithm(offset, *x), change[0] / (x[0] + offset)


def _at_best(function: Callable[..., Array], x: Any) -> Array:
    """``function(x)`` at the device's highest accuracy."""
    return function(x * 1.0, accuracy=lax.AccuracyMode.HIGHEST)


def _is_jax(*values: Any) -> bool:
    return any(isinstance(x, jax.Array) for x in values)
