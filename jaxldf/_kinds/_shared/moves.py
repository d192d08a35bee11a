"""The local eigenvalue of sampled states, for guides whose ``log h`` is linear in ``theta``.

A move ``m`` changes ``log h`` by ``changes[m] . theta``, where that row is sparse. So in the sample
``i``, with the escape rate ``r``,

    (L_s h / h)_i = decay_i + sum over its moves of tilted_m exp(changes[m] . theta),

where ``decay = -r - s b`` and ``tilted = rate exp(-s a)``. A fit looks for the ``theta`` that makes
this the same in all samples. All is in NumPy and SciPy, so nothing is compiled.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxldf._contract import FitProblem

#: The entries of a dense intermediate array. It bounds the memory.
_MOST_PRODUCTS = 2**22


class MoveProblem(FitProblem):
    """The equation above, with a row of ``changes`` for each open move of each sample."""

    def __init__(
        self,
        sample: np.ndarray,
        tilted: np.ndarray,
        changes: Any,
        decay: np.ndarray,
        counts: Callable[[], Any],
        basis: Any = None,
    ) -> None:
        """``sample`` says whose each move is, and ``counts()`` is ``d log h / d theta`` there.

        With a ``basis``, these arrays refer to ``basis @ theta``.
        """
        moves = np.arange(len(sample))
        self._sums = scipy.sparse.csr_array((tilted, (sample, moves)), (len(decay), len(moves)))
        self._changes, self._decay, self._counts = changes, decay, counts
        identity = scipy.sparse.eye_array(changes.shape[1], format="csr")
        self._basis = identity if basis is None else basis

    def local(self, theta: np.ndarray) -> np.ndarray:
        return self._decay + self._sums @ self._ratios(theta)

    def jacobian(self, theta: np.ndarray) -> Any:
        return _product(self._guided(theta) @ self._changes, self._basis)

    def features(self, theta: np.ndarray) -> Any:
        return _product(self._counts(), self._basis)

    def dirichlet(self, theta: np.ndarray, shares: np.ndarray) -> Any:
        inner = self._changes.T @ (self._changes * self._flows(theta, shares)[:, None])
        return self._basis.T @ inner @ self._basis

    def _flows(self, theta: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Half of each move's guided rate, times the share of its sample."""
        return (shares @ self._sums) * self._ratios(theta) / 2

    def _guided(self, theta: np.ndarray) -> Any:
        """``(samples, moves)``: the guided rates, each in the row of its sample."""
        sums = self._sums.copy()
        sums.data *= self._ratios(theta)[sums.indices]
        return sums

    def _ratios(self, theta: np.ndarray) -> np.ndarray:
        """``h(new) / h(old)`` for each move, capped so that a wild ``theta`` cannot overflow."""
        return np.exp(np.minimum(self._log_ratios(self._basis @ theta), 50))

    def _log_ratios(self, entries: np.ndarray) -> np.ndarray:
        return self._changes @ entries


class PairProblem(MoveProblem):
    """A `MoveProblem` whose ``log h`` also has a term ``y . pairs . y / 2`` in the sites' values.

    A move changes that term by its steps times the field ``pairs . y``, plus the couplings among
    its own sites. The first part would make its row dense, so it is computed from the field.
    """

    def __init__(
        self, others: tuple[Any, ...], y: np.ndarray, sites: Any, steps: Any, pair_basis: Any
    ) -> None:
        """``others`` are the arguments of `MoveProblem`. Each move adds ``steps`` at ``sites``."""
        sample, tilted, changes, decay, counts, basis = others
        n_sites, (j, k) = y.shape[1], np.triu_indices(sites.shape[1], 1)
        mutual = rows_of(sites[:, j] * n_sites + sites[:, k], steps[:, j] * steps[:, k], n_sites**2)
        changes = scipy.sparse.hstack([changes, mutual], "csr")
        basis = scipy.sparse.block_diag([basis, pair_basis], "csr")

        def padded_counts() -> Any:
            return scipy.sparse.hstack([counts(), scipy.sparse.csr_array((len(y), n_sites**2))])

        super().__init__(sample, tilted, changes, decay, padded_counts, basis)
        self._y, self._sample, self._sites, self._steps = y, sample, sites, steps
        self._moves = rows_of(sites, steps, n_sites)
        self._of_pairs = self._basis[-(n_sites**2) :]

    def jacobian(self, theta: np.ndarray) -> Any:
        guided = self._guided(theta)
        local = (guided @ self._changes @ self._basis).toarray()
        return local + self._bilinear((guided @ self._moves).toarray())

    def features(self, theta: np.ndarray) -> Any:
        return (self._counts() @ self._basis).toarray() + self._bilinear(self._y / 2)

    def dirichlet(self, theta: np.ndarray, shares: np.ndarray) -> Any:
        """An estimate from some of the moves, which are drawn in proportion to their flows."""
        flows, n_sites = self._flows(theta, shares), self._y.shape[1]
        if not 0 < flows.sum() < np.inf:
            return None
        count = _MOST_PRODUCTS // max(n_sites, len(theta))
        moves = np.searchsorted(flows.cumsum(), (np.arange(count) + 0.5) / count * flows.sum())
        rows, y = self._changes[moves] @ self._basis, self._y[self._sample[moves]]
        for site, step in zip(self._sites[moves].T, self._steps[moves].T, strict=True):
            pairs = site[:, None] * n_sites + np.arange(n_sites)
            rows += rows_of(pairs, step[:, None] * y, n_sites**2) @ self._of_pairs
        rows = rows.toarray()
        return rows.T @ rows * (flows.sum() / count)

    def _log_ratios(self, entries: np.ndarray) -> np.ndarray:
        n_sites = self._y.shape[1]
        field = self._y @ entries[-(n_sites**2) :].reshape(n_sites, n_sites)
        far = (self._steps * field[self._sample[:, None], self._sites]).sum(1)
        return super()._log_ratios(entries) + far

    def _bilinear(self, left: np.ndarray) -> np.ndarray:
        """The slopes of ``left . pairs . y`` in the numbers."""
        n_sites, parts = self._y.shape[1], []
        size = max(_MOST_PRODUCTS // 8 // n_sites**2, 8)
        for first in range(0, len(left), size):
            rows = slice(first, first + size)
            own, y = (np.ascontiguousarray(x[rows].T, float) for x in (left, self._y))
            parts.append(self._of_pairs.T @ (own[:, None] * y).reshape(n_sites**2, -1))
        return np.hstack(parts).T


def rows_of(columns: np.ndarray, values: Any, width: int) -> Any:
    """A sparse matrix with these ``(rows, count)`` columns in each row. Repeats add up."""
    pointers = np.arange(len(columns) + 1) * columns.shape[1]
    values = np.broadcast_to(np.asarray(values, float), columns.shape).ravel()
    return scipy.sparse.csr_array((values, columns.ravel(), pointers), (len(columns), width))


def _product(matrix: Any, basis: Any) -> Any:
    """``matrix @ basis``, made dense first where that is faster and fits in memory."""
    is_dense = matrix.nnz > 0.05 * np.prod(matrix.shape) and np.prod(matrix.shape) < 2**25
    return (matrix.toarray() if is_dense else matrix) @ basis
