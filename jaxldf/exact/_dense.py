"""Noda's iteration for small matrices, on the device.

It needs only linear solves, which compile on every platform. Its last steps use Gaussian
elimination in the form of Grassmann, Taksar and Heyman (GTH), which takes each pivot as

    pivot_k = (sum of the weights from k to the states not yet eliminated) + (what k leaks)

and never as a difference. It assumes that no ``v`` is positive, so that the leaks are ``-v >= 0``.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.scipy.linalg import lu_solve

from jaxldf._jax import precise
from jaxldf.exact import _noda
from jaxldf.exact._matrix import Leading, Matrix, Tilted, library, sum_by

#: Dense elimination costs the cube of the size, so larger matrices go to `_sparse`.
MAX_STATES = 400


def leading(tilted: Tilted, u: Array, vectors: bool) -> Leading:
    return _noda.finish(tilted, _noda.approach(tilted, u, _by_inverse), subtraction_free)


def solve_singular(matrix: Matrix, right: Array, left: Array, y: Array, transpose: bool) -> Array:
    return _noda.solve_singular(matrix, right, left, y, transpose, subtraction_free)


def _weights(matrix: Matrix) -> Array:
    """The weights as a square array."""
    size = len(matrix.v)
    return sum_by(matrix.source * size + matrix.target, matrix.w, size**2).reshape(size, size)


def _by_inverse(matrix: Matrix) -> Callable[[Array, bool], Array]:
    """A solver for ``-H`` from its inverse: quick, but it loses digits where rates are stiff."""
    weights = _weights(matrix)
    square = jnp.diag(weights.sum(axis=1) - matrix.v) - weights
    # Rows dominate their diagonal, so the transpose needs no exchanges, which would mix scales.
    inverse = jnp.linalg.inv(square.T)
    return lambda y, transpose: precise.matmul(inverse if transpose else inverse.T, y)


def subtraction_free(matrix: Matrix) -> Callable[[Array, bool], Array]:
    """A solver for ``-H`` by GTH elimination, which keeps its digits however stiff the rates."""
    xp, size = library(matrix.v), len(matrix.v)
    index = xp.arange(size + 1, dtype=xp.int32)

    def eliminate(k: Any, table: Any) -> Array:
        row = xp.where(index > k, table[k], 0)
        return table + xp.outer(xp.where(index[:-1] > k, table[:, k], 0) / row.sum(), row)

    # The last column holds what each row leaks.
    table = xp.column_stack([_weights(matrix), -matrix.v])
    if xp is jnp:
        table = lax.fori_loop(jnp.int32(0), jnp.int32(size - 1), eliminate, table)
    else:
        for k in range(size - 1):
            row = table[k, k + 1 :]
            table[k + 1 :, k + 1 :] += np.outer(table[k + 1 :, k] / row.sum(), row)
    pivots = xp.triu(table, 1).sum(axis=1)
    factors = xp.diag(pivots) - xp.triu(table[:, :-1], 1) - xp.tril(table[:, :-1], -1) / pivots
    solve = lu_solve if xp is jnp else scipy.linalg.lu_solve
    return lambda y, transpose: solve((factors, index[:-1]), y, int(transpose), check_finite=False)
