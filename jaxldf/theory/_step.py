"""The transition matrix of a population over one cloning step of finite length ``dt``.

    product = T C K,    with rows as sources

Mutation, T, moves the clones independently. Cloning, C, gives state ``i`` its expected number
``N_c n_i w_i / sum_j n_j w_j`` of clones, rounded up or down at random, where ``w = exp(-dt f)``.
Maintaining, K, removes or copies clones at random until there are ``N_c`` again.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import gammaln, xlogy

from jaxldf.theory._occupations import MAX_ENTRIES, count, occupations, rank

#: The most rows of a dense matrix, whose exponential or inverse costs the cube of that.
MAX_DENSE = 2**11


class Step(NamedTuple):
    """The matrices of a step, and the populations ``between`` C and K, whose totals vary."""

    T: Any
    C: Any
    K: Any
    product: Any
    between: np.ndarray


def step(populations: np.ndarray, T: Any, log_weights: np.ndarray) -> Step:
    C, between = _cloning(populations, log_weights)
    K = _maintenance(between, int(populations[0].sum()))
    return Step(T, C, K, T @ C @ K, between)


def linear_mutation(rates: Any, dt: float) -> Any:
    """``1 + dt * generator``: at most one jump in a step."""
    escape = rates.sum(axis=1)
    if dt * escape.max() > 1:
        raise ValueError(
            f"dt must be at most {1 / escape.max():.6g}, one over the largest escape rate, or "
            f"probabilities turn negative; got {dt:g}. Exact mutation has no such limit"
        )
    return (dt * rates + scipy.sparse.diags_array(1 - dt * escape)).tocsr()


def exact_mutation(rates: Any, dt: float, potential: Any = 0) -> Any:
    """``exp(dt * (generator + potential))``."""
    if rates.shape[0] > MAX_DENSE:
        raise ValueError(
            f"exact mutation needs a dense matrix, of at most {MAX_DENSE:,} rows; this one would "
            f"have {rates.shape[0]:,}"
        )
    generator = rates.toarray() + np.diag(potential - rates.sum(axis=1))
    return scipy.sparse.csr_array(np.maximum(scipy.linalg.expm(dt * generator), 0))


def shares(populations: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's share of a population's weight, and the log of the mean weight of a clone."""
    present = np.where(populations > 0, log_weights, -np.inf)
    top = present.max(axis=1, keepdims=True)
    weights = populations * np.exp(present - top)
    total = weights.sum(axis=1, keepdims=True)
    return weights / total, (top + np.log(total / populations[0].sum()))[:, 0]


def _cloning(populations: np.ndarray, log_weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return C and the populations it leads to. Each state's due is rounded without bias."""
    (size, n_states), n_clones = populations.shape, int(populations[0].sum())
    _require_room(size * n_states * 2 ** min(n_states, n_clones))
    due = n_clones * shares(populations, log_weights)[0]
    # Were whole numbers left a rounding error short, every clone could die.
    due = np.where(abs(due - np.round(due)) < 4 * np.finfo(float).eps * due, np.round(due), due)
    row, after, chance = np.arange(size), np.floor(due).astype(np.int32), np.ones(size)
    for i in range(n_states):
        up = due[row, i] % 1
        may = up > 0
        after = np.concatenate([after, after[may] + (np.arange(n_states) == i)])
        row, chance = np.append(row, row[may]), np.append(chance * (1 - up), (chance * up)[may])
    between, column = np.unique(after, axis=0, return_inverse=True)
    return scipy.sparse.csr_array((chance, (row, column)), (size, len(between))), between


def _maintenance(between: np.ndarray, n_clones: int) -> Any:
    """Return K: an excess is removed without replacement, and a lack copied with replacement."""
    n_states, totals, parts = between.shape[1], between.sum(axis=1), []
    for total in np.unique(totals).tolist():
        rows, gap = np.flatnonzero(totals == total), abs(total - n_clones)
        _require_room(len(rows) * count(n_states, gap) * n_states)
        n, drawn = np.broadcast_arrays(between[rows, None], occupations(n_states, gap))
        orders = gammaln(gap + 1) - gammaln(drawn + 1).sum(axis=2)
        if total > n_clones:
            after, ways = n - drawn, np.ones(orders.shape)
            for k in range(gap):
                ways *= np.where(drawn > k, np.maximum(n - k, 0), 1).prod(axis=2, dtype=float)
                ways /= total - k
            chance = np.exp(orders) * ways
        else:
            after, chance = n + drawn, np.exp(orders + xlogy(drawn, n / total).sum(axis=2))
        possible = chance > 0
        source = rows[np.nonzero(possible)[0]]
        parts.append((chance[possible], source, rank(after[possible], n_clones)))
    chance, source, target = map(np.concatenate, zip(*parts, strict=True))
    shape = len(between), count(n_states, n_clones)
    return scipy.sparse.csr_array((chance, (source, target)), shape)


def _require_room(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"the matrices of a finite step need a table of {entries:,} entries, and the limit is "
            f"{MAX_ENTRIES:,}; use fewer clones"
        )
