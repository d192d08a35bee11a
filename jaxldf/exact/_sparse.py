"""The leading eigenvalue of large or stiff matrices, by SciPy on the host, always in 64 bits.

Where a sparse LU factorisation is cheap, it is found by Noda's iteration. Elsewhere the Arnoldi
method (ARPACK) is tried first, and LGMRES for the linear solves behind derivatives. Above
`_dense.MAX_STATES`, vectors ``l`` and ``r`` are accepted only if the weighted residual

    sum_i |l_i| |(H r - value r)_i|,    value = l . H r,    l . r = 1

is small beside the rates that tilted trajectories meet. Moves must be sorted by source.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csgraph, linalg

from jaxldf._jax.host_call import on_host
from jaxldf.exact import _dense, _noda
from jaxldf.exact._graphs import spanning_tree, sum_from_root
from jaxldf.exact._matrix import Leading, Matrix, Tilted

_EPS = float(np.finfo(float).eps)
_TOLERANCE = 1e-10  # on the error of the eigenvalue, relative to the rates of tilted trajectories
# Operations in a banded LU: up to the first it is preferred, up to the second a last resort.
_CHEAP, _BEARABLE = 1e9, 1e12


def leading(tilted: Tilted, u: Array, vectors: bool) -> Leading:
    """`host_leading`, called from JAX."""
    like = Leading(tilted.log_unit, tilted.rate, u, u, u)
    return on_host(functools.partial(host_leading, vectors=vectors), like, tilted, u)


def solve_singular(matrix: Matrix, right: Array, left: Array, y: Array, transpose: bool) -> Array:
    solve = functools.partial(host_solve_singular, transpose=transpose)
    return on_host(solve, y, matrix, right, left, y)


def host_leading(tilted: Tilted, u: np.ndarray, vectors: bool) -> Leading:
    """The leading eigenvalue and its vectors, starting from the gauge ``u``.

    If ``vectors`` is false, only the value need be right. It is NaN if an entry is not finite.
    """
    failed = Leading(np.nan, np.zeros_like(tilted.rate), u, u, u)
    matrix = _csr(tilted.in_gauge(u))
    if not np.isfinite(matrix.data).all():
        return failed
    if len(u) <= _dense.MAX_STATES:
        return _noda.finish(tilted, _noda.approach(tilted, u, _factor), _dense.subtraction_free)
    cost = _lu_cost(matrix)
    del matrix
    found = by_arnoldi(tilted, u, vectors, patient=cost > _BEARABLE) if cost > _CHEAP else None
    if found is None and cost <= _BEARABLE:
        found = _by_lu(tilted, u)
    if found is None:
        raise RuntimeError(
            f"the leading eigenvalue of this {len(u):,}-state model did not pass its residual "
            "check: its rates, or the weights at this s, span too many orders of magnitude. Try a "
            "smaller |s| or a smaller system"
        )
    return found


def _csr(matrix: Matrix) -> Any:
    size = len(matrix.v)
    rows = np.searchsorted(matrix.source, np.arange(size + 1, dtype=np.int32)).astype(np.int32)
    weights = scipy.sparse.csr_array((matrix.w, matrix.target, rows), shape=(size, size))
    return weights + scipy.sparse.diags_array(matrix.v - matrix.escape(), format="csr")


def _lu_cost(matrix: Any) -> float:
    """Estimate the operations of an LU: the squared row widths, in an order that narrows them."""
    size = matrix.shape[0]
    if matrix.nnz > 2**23 and size > 2**13:
        return np.inf
    graph = abs(matrix) + abs(matrix).T + scipy.sparse.eye_array(size)
    # Hubs, such as the target of a reset, are eliminated last at little cost.
    spokes = np.diff(graph.indptr) <= 10 * np.sqrt(size)
    graph = graph[spokes][:, spokes]
    if not spokes.any():
        return size**3 / 3
    rank = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = rank - np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
    hubs = float(size - spokes.sum())
    return float(np.square(widths + hubs).sum() + hubs**3 / 3)


def _factor(matrix: Matrix) -> Callable[[np.ndarray, bool], np.ndarray]:
    """A solver for ``-H`` by sparse LU. It returns NaN if the matrix is singular."""
    try:
        # With pivots on the diagonal, the factors do not depend on the gauge.
        lu = linalg.splu(-_csr(matrix).T, "COLAMD", diag_pivot_thresh=0)
    except RuntimeError:  # singular
        return lambda y, transpose: np.full_like(y, np.nan)
    return lambda y, transpose: lu.solve(y, "N" if transpose else "T")


def _by_lu(tilted: Tilted, u: np.ndarray) -> Leading | None:
    """Noda's iteration with sparse factors; None if the result fails the residual check."""
    u = min(u, u + _symmetric_gauge(tilted.in_gauge(u)), key=lambda u: tilted.in_gauge(u).v.max())
    found = _noda.finish(tilted, _noda.approach(tilted, u, _factor), _factor, blur=4 * _EPS)
    matrix = tilted.with_twist(found.twist)
    value, passed = _rayleigh_quotient(matrix, found.right, found.left)
    return found._replace(value=value) if passed and np.isfinite(found.value) else None


def _symmetric_gauge(matrix: Matrix) -> np.ndarray:
    """The gauge that makes the weights symmetric along a spanning tree of two-way moves."""
    weights, states = _csr(matrix), np.arange(len(matrix.v))
    two_way = (weights > 0).multiply(weights.T > 0)
    parent = spanning_tree(two_way, matrix.v.argmax())
    return sum_from_root(parent, np.log(weights[states, parent] / weights[parent, states]) / 2)


def _rayleigh_quotient(matrix: Matrix, right: np.ndarray, left: np.ndarray) -> tuple[float, bool]:
    """The Rayleigh quotient, and whether the residual, weighted by ``left``, is small."""
    image = matrix @ right
    value = left @ image
    scale = abs(left * right) @ (matrix.escape() + abs(matrix.v)) + 1e-4 * abs(matrix.v).max()
    return value, bool(abs(left) @ abs(image - value * right) <= _TOLERANCE * scale + _EPS**4)


def by_arnoldi(tilted: Tilted, u: np.ndarray, vectors: bool, patient: bool) -> Leading | None:
    """The Arnoldi method; None if it fails. ``patient`` allows ten times as many restarts."""
    right = left = np.ones_like(u)
    for _ in range(8):
        matrix = tilted.in_gauge(u)
        square = _csr(matrix)
        try:
            right = _perron_vector(square, right, patient)
            # For any positive vector, these ratios enclose the eigenvalue.
            ratios = square @ right / right
            if not vectors and np.ptp(ratios) <= _TOLERANCE * matrix.escape().mean():
                value = np.average(ratios, weights=right**2)
                return Leading(value, matrix.twist(u), value - matrix.v, right, left)
            left = _perron_vector(square.T, right, patient)
        except linalg.ArpackError:
            return None
        value, passed = _rayleigh_quotient(matrix, right, left / (left @ right))
        if passed:
            return Leading(value, matrix.twist(u), value - matrix.v, right, left / (left @ right))
        # Left and right vectors that live on different states lose digits: make them alike.
        right, left = (np.maximum(x, 1e-14) for x in (right, left))
        u, right = u + np.log(right / left) / 2, np.sqrt(right * left)
    return None


def _perron_vector(square: Any, guess: np.ndarray, patient: bool) -> np.ndarray:
    """The positive eigenvector of ``square``, by ARPACK unless ``guess`` is one already."""
    # ARPACK's tolerance is relative to the eigenvalue, so move that away from zero.
    shift = 2 * abs(square.diagonal()).max()
    if np.ptp(square @ guess / guess) <= 8 * _EPS * shift:
        return guess
    shifted = linalg.LinearOperator(square.shape, lambda x: square @ x + shift * x, dtype=float)
    restarts = 1000 if patient else 100
    _, vector = linalg.eigs(shifted, 1, which="LR", v0=guess, ncv=24, tol=1e-14, maxiter=restarts)
    return abs(vector[:, 0]) / abs(vector).max()


def host_solve_singular(
    matrix: Matrix, right: np.ndarray, left: np.ndarray, y: np.ndarray, transpose: bool
) -> np.ndarray:
    """As `_noda.solve_singular`, by whichever method suits the size of the matrix."""
    square = _csr(matrix)
    if not y.any() or not np.isfinite(y).all() or not np.isfinite(square.data).all():
        return y
    if len(y) <= _dense.MAX_STATES:
        return _noda.solve_singular(matrix, right, left, y, transpose, _dense.subtraction_free)
    cost = _lu_cost(square)
    if cost > _CHEAP:
        square, x, z = (square.T, left, right) if transpose else (square, right, left)
        shift = abs(square.diagonal()).mean()
        operator = linalg.LinearOperator(
            square.shape, lambda t: shift * (z @ t) * x - square @ t, dtype=float
        )
        norm = abs(y).max()
        restarts = 1000 if cost > _BEARABLE else 30
        solution, failed = linalg.lgmres(operator, y / norm, rtol=1e-10, maxiter=restarts)
        if not failed:
            return solution * norm
        if cost > _BEARABLE:
            raise RuntimeError(
                "the linear solve behind this derivative did not converge: the two leading "
                "eigenvalues are too close. Try a smaller system"
            )
    return _noda.solve_singular(matrix, right, left, y, transpose, _factor)
