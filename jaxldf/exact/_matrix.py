"""The tilted generator as a list of moves, in a form that neither overflows nor cancels.

    (H x)_i = sum_j w_ij (x_j - x_i) + v_i x_i

Keeping the potential ``v`` apart from the escape rates keeps the digits of a slow rate beside a
fast one. A gauge ``u`` is the similarity transform ``exp(-u) H exp(u)``: it multiplies ``w_ij`` by
the exponential of the twist ``u_j - u_i``, and changes no eigenvalue. Where ``exp(u)`` is the
leading right eigenvector, this is the Doob transform, and every ``v_i`` equals the eigenvalue.
All of this works on JAX arrays and, for the host, on NumPy arrays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._jax import precise
from jaxldf._tree import Numbers


class Matrix(NamedTuple):
    """``H``, with a weight ``w`` for each move and a potential ``v`` for each state."""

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
    """The tilted generator before a gauge is chosen, with its exponents still apart.

    Its weights are ``rate * exp(log_factor - log_unit)``, so its eigenvalues are in units of
    ``exp(log_unit)``. ``potential`` is the diagonal term ``-s b``, already in those units.
    """

    source: Numbers
    target: Numbers
    rate: Numbers
    log_factor: Numbers
    potential: Numbers
    log_unit: Numbers

    def in_gauge(self, u: Numbers) -> Matrix:
        return self.with_twist(u[self.target] - u[self.source])

    def with_twist(self, twist: Numbers) -> Matrix:
        """The matrix in the gauge that changes by ``twist`` along each move."""
        xp = library(self.rate)
        exponent, plain = self.log_factor + twist, self.rate * precise.exp(-self.log_unit)
        cap = precise.log(xp.finfo(self.rate.dtype).max) - 8  # met only where the rate is zero
        w = self.rate * precise.exp(xp.minimum(exponent - self.log_unit, cap))
        excess = xp.where(exponent < 1, plain * precise.expm1(xp.minimum(exponent, 2)), w - plain)
        v = sum_by(self.source, excess, len(self.potential)) + self.potential
        return Matrix(self.source, self.target, xp.where(self.source == self.target, 0, w), v)


class Leading(NamedTuple):
    """The leading eigenvalue of ``tilted.with_twist(twist)``, with ``left @ right == 1``.

    ``gaps`` is ``value - v``, free of the rounding errors of that difference.
    """

    value: Numbers
    twist: Numbers
    gaps: Numbers
    right: Numbers
    left: Numbers


def library(array: Numbers) -> Any:
    """NumPy for a NumPy array, and ``jax.numpy`` for any other, whether traced or not."""
    return np if isinstance(array, np.ndarray) else jnp


def sum_by(index: Numbers, values: Numbers, size: int) -> Numbers:
    """The sums of the ``values`` that share each ``index``, from 0 to ``size - 1``."""
    if isinstance(values, np.ndarray):
        return np.bincount(index, values, size)
    return jax.ops.segment_sum(values, index, size)
