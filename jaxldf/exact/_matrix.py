"""The tilted generator as a list of moves, in a form that neither overflows nor cancels.

``(H x)_i = sum_j w_ij (x_j - x_i) + v_i x_i``. Keeping ``v`` apart from the escape rates keeps the
digits of a slow rate beside a fast one. A gauge ``u`` multiplies ``w_ij`` by ``exp(u_j - u_i)``
and changes no eigenvalue; where ``exp(u)`` is the leading right vector, ``v`` is the eigenvalue.
All of this works on JAX arrays and, for the host, on NumPy arrays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._jax import precise
from jaxldf._tree import Numbers


class Matrix(NamedTuple):
    source: Numbers
    target: Numbers
    w: Numbers
    v: Numbers

    def __matmul__(self, x: Numbers) -> Numbers:
        flow = self.w * (x[self.target] - x[self.source])
        return sum_by(self.source, flow, len(x)) + self.v * x

    def twist(self, u: Numbers) -> Numbers:
        return u[self.target] - u[self.source]

    def escape(self) -> Numbers:
        return sum_by(self.source, self.w, len(self.v))


class Tilted(NamedTuple):
    """Weights ``rate * exp(log_factor)`` and a diagonal ``potential``, in units of ``exp(log_unit)``."""

    source: Numbers
    target: Numbers
    rate: Numbers
    log_factor: Numbers
    potential: Numbers
    log_unit: Numbers

    def gauged(self, u: Numbers) -> Matrix:
        return self.twisted(u[self.target] - u[self.source])

    def twisted(self, twist: Numbers) -> Matrix:
        xp = library(self.rate)
        exponent, plain = self.log_factor + twist, self.rate * precise.exp(-self.log_unit)
        cap = precise.log(xp.finfo(self.rate.dtype).max) - 8  # met only where the rate is zero
        w = self.rate * precise.exp(xp.minimum(exponent - self.log_unit, cap))
        excess = xp.where(exponent < 1, plain * precise.expm1(xp.minimum(exponent, 2)), w - plain)
        v = sum_by(self.source, excess, len(self.potential)) + self.potential
        return Matrix(self.source, self.target, xp.where(self.source == self.target, 0, w), v)


class Leading(NamedTuple):
    """The leading eigenvalue of ``tilted.twisted(twist)``, with ``left @ right == 1``.

    ``gaps`` is ``value - v``, free of the rounding errors of that difference.
    """

    value: Numbers
    twist: Numbers
    gaps: Numbers
    right: Numbers
    left: Numbers


def library(array: Numbers) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def sum_by(index: Numbers, values: Numbers, size: int) -> Numbers:
    if isinstance(values, np.ndarray):
        return np.bincount(index, values, size)
    return jax.ops.segment_sum(values, index, size)
