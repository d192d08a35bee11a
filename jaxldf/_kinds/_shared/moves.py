"""The fit of a guide whose change along each move is a sparse row times its numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxldf._contract import FitProblem

_MOST_PRODUCTS = 2**22


class MoveProblem(FitProblem):
    """``e_i = decay_i + sum over the moves of sample i of tilted exp(changes @ theta)``."""

    def __init__(
        self,
        sample: np.ndarray,
        tilted: np.ndarray,
        changes: Any,
        decay: np.ndarray,
        counts: Callable[[], Any],
        basis: Any = None,
    ) -> None:
        """``counts`` gives the features. A ``basis`` times theta takes the place of theta."""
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
        sums = self._sums.copy()
        sums.data *= self._ratios(theta)[sums.indices]
        return sums

    def _ratios(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(self._log_ratios(self._basis @ theta), 50))

    def _log_ratios(self, entries: np.ndarray) -> np.ndarray:
        return self._changes @ entries


class PairProblem(MoveProblem):
    """With ``y . pairs . y / 2`` as well. A move's row would be dense, so it is seldom formed."""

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
        """From some of the moves, drawn by their flows."""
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
    is_dense = matrix.nnz > 0.05 * np.prod(matrix.shape) and np.prod(matrix.shape) < 2**25
    return (matrix.toarray() if is_dense else matrix) @ basis
