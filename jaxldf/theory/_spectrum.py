"""Leading eigenvalues and stationary laws of sparse rate matrices, on the host.

``rates`` has no diagonal, and its rows are sources. The eigenproblem is that of

    (H x)_i = sum_j rates_ij (x_j - x_i) + potential_i x_i.

A population on two states gives a tridiagonal matrix, which obeys detailed balance and is solved
as a symmetric one. All others go to the solvers of `exact`.
"""

from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph

from jaxldf.exact import _sparse
from jaxldf.exact._graphs import spanning_tree, sum_from_root
from jaxldf.exact._matrix import Leading, Tilted
from jaxldf.theory._clone import restrict


def leading(rates: Any, potential: np.ndarray) -> tuple[float, np.ndarray]:
    """The leading eigenvalue of ``generator + diag(potential)``, and its gradient in the latter."""
    if _is_tridiagonal(rates):
        return _leading_tridiagonal(rates.diagonal(1), rates.diagonal(-1), potential)
    # Populations fill a simplex, whose LU factors are far denser than its rates.
    found = _solve(rates, potential, iterate_first=len(potential) > 1000 and bool(potential.any()))
    return float(found.value), found.left * found.right


def _leading_tridiagonal(
    up: np.ndarray, down: np.ndarray, potential: np.ndarray
) -> tuple[float, np.ndarray]:
    """`leading` for a tridiagonal matrix, from the symmetric one that is similar to it."""
    diagonal = potential - np.append(up, 0) - np.append(0, down)
    last = (len(potential) - 1,) * 2
    up, down = np.sqrt(up), np.sqrt(down)
    vector = scipy.linalg.eigh_tridiagonal(diagonal, up * down, select="i", select_range=last)[1]
    root = abs(vector[:, 0])
    # As a sum of squares, the Rayleigh quotient keeps the digits that rates of order N_c cancel.
    return potential @ root**2 - np.square(up * root[:-1] - down * root[1:]).sum(), root**2


def eigenvectors(rates: Any, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading left and right vectors ``p`` and ``h``, with ``sum(p) = p @ h = 1``."""
    found, moves = _solve(rates, potential), rates.tocoo()
    # The solver's vectors are in a gauge, known by its change along each move: add those up.
    parent, steps = spanning_tree(rates, 0), np.zeros(len(potential))
    on_tree = parent[moves.col] == moves.row
    steps[moves.col[on_tree]] = found.twist[on_tree]
    gauge = sum_from_root(parent, steps)
    p = found.left * np.exp(gauge.min() - gauge)
    return p / p.sum(), found.right * np.exp(gauge - gauge.min()) * p.sum()


def stationary(rates: Any) -> np.ndarray:
    """The stationary law of a process that has one closed class."""
    n_classes, label = csgraph.connected_components(rates, connection="strong")
    moves = rates.tocoo()
    leaky = label[moves.row[label[moves.row] != label[moves.col]]]
    closed = np.setdiff1d(np.arange(n_classes), leaky)
    if len(closed) > 1:
        raise ValueError(
            f"the population can end in any of {len(closed)} closed classes of states, so it has "
            "no one stationary law; give the chain a start= that leads to only one"
        )
    kept = np.flatnonzero(label == closed[0])
    rates, law = restrict(rates, kept), np.zeros(len(label))
    if _is_tridiagonal(rates):
        law[kept] = _detailed_balance(np.log(rates.diagonal(1)) - np.log(rates.diagonal(-1)))
    else:
        law[kept] = leading(rates, np.zeros(len(kept)))[1]
    return law / law.sum()


def _detailed_balance(log_ratios: np.ndarray) -> np.ndarray:
    """The law, up to a factor, with ``log(p[k + 1] / p[k]) = log_ratios[k]``."""
    # Summing outwards from the peak keeps the sums small where they matter.
    peak = np.argmax(np.append(0, np.cumsum(log_ratios)))
    below = -np.cumsum(log_ratios[:peak][::-1])[::-1]
    return np.exp(np.concatenate([below, [0], np.cumsum(log_ratios[peak:])]))


def _is_tridiagonal(rates: Any) -> bool:
    return rates.nnz == np.count_nonzero(rates.diagonal(1)) + np.count_nonzero(rates.diagonal(-1))


def _solve(rates: Any, potential: np.ndarray, iterate_first: bool = False) -> Leading:
    """Call the host solver of `exact`; with ``iterate_first``, try the Arnoldi method before it."""
    moves = rates.tocoo()
    unit = max(rates.sum(axis=1).max(), abs(potential).max())
    flat, zero = np.zeros(moves.nnz), np.float64(0)
    tilted = Tilted(moves.row, moves.col, moves.data / unit, flat, potential / unit, zero)
    with np.errstate(all="ignore"):
        gauge = np.zeros(len(potential))
        found = _sparse.by_arnoldi(tilted, gauge, True, patient=False) if iterate_first else None
        found = found or _sparse.host_leading(tilted, gauge, vectors=True)
    return found._replace(value=found.value * unit)
