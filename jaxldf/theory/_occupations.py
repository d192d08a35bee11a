"""The ways to share ``N_c`` clones among ``M`` states, and the rates between them.

A population is a row of occupation numbers. There are ``binomial(N_c + M - 1, M - 1)`` of them, in
lexicographic order. The combinatorial number system gives a row's place without a search:

    rank = count - 1 - sum_k binomial(r_k + M - k - 2, M - k - 1),    k = 0, ..., M - 2

where the tail ``r_k`` is the number of clones in the states after ``k``.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

MAX_POPULATIONS = 2**21
#: For any table: populations times states, or moves between populations.
MAX_ENTRIES = 2**25


def count(n_states: int, n_clones: int) -> int:
    return math.comb(n_clones + n_states - 1, n_states - 1)


def require_room(n_states: int, n_clones: int, n_jumps: int) -> None:
    """Refuse a population process that does not fit, before any of it is built."""
    few, many = sorted((n_states - 1, n_clones))
    if few > 20:  # the exact count could take long, and is astronomical
        power = math.lgamma(many + few + 1) - math.lgamma(many + 1) - math.lgamma(few + 1)
        power = max(power, few * math.log((many + few) / few)) / math.log(10)
        size = f"about 1e{power:.0f}"
    else:
        total = count(n_states, n_clones)
        occupied = min(n_states, n_clones)
        moves = n_jumps * count(n_states, n_clones - 1) + total * occupied * (occupied - 1)
        if total <= MAX_POPULATIONS and max(total * n_states, moves) <= MAX_ENTRIES:
            return
        size = f"{total:,}" if total < 1e15 else f"about 1e{math.log10(total):.0f}"
    raise ValueError(
        f"n_clones={n_clones:,} on {n_states:,} states gives {size} populations, which is too "
        f"many: the limits are {MAX_POPULATIONS:,}, and {MAX_ENTRIES:,} for their occupation "
        "numbers or moves. Use fewer clones, or bias_coefficient and variance_coefficient for "
        "large N_c"
    )


def _skips(n_states: int, n_clones: int) -> np.ndarray:
    """The terms of the sum in the rank, as a table indexed by ``k`` and the tail ``r_k``."""
    table = np.empty((n_states - 1, n_clones + 2), np.int64)
    row = np.arange(n_clones + 2)
    for k in reversed(range(n_states - 1)):
        table[k], row = row, np.cumsum(row)
    return table


def occupations(n_states: int, n_clones: int) -> np.ndarray:
    """``(count, M)``: every population, in lexicographic order."""
    if n_states == 1:
        return np.array([[n_clones]])
    rest = np.arange(count(n_states, n_clones))[::-1].copy()
    tails = np.zeros((len(rest), n_states + 1), np.int32)
    tails[:, 0] = n_clones
    for k, skips in enumerate(_skips(n_states, n_clones)):
        tails[:, k + 1] = np.searchsorted(skips, rest, side="right") - 1
        rest -= skips[tails[:, k + 1]]
    return -np.diff(tails, axis=1)


def _tails(populations: np.ndarray) -> np.ndarray:
    """For each state but the last, the number of clones in the states after it."""
    return np.cumsum(populations[:, :0:-1], axis=1)[:, ::-1]


def rank(populations: np.ndarray, n_clones: int) -> np.ndarray:
    """Where each row of ``populations`` stands in `occupations`."""
    n_states = populations.shape[1]
    skips = _skips(n_states, n_clones)[np.arange(n_states - 1), _tails(populations)]
    return count(n_states, n_clones) - 1 - skips.sum(axis=1)


def mutation_rates(populations: np.ndarray, w: Any) -> Any:
    """A clone jumps from ``i`` to ``j`` at the rate ``n_i w_ij``."""
    row, i = np.nonzero(populations)
    jumps = w[i].tocoo()
    row, i = row[jumps.row], i[jumps.row]
    return _rate_matrix(populations, row, i, jumps.col, populations[row, i] * jumps.data)


def selection_rates(populations: np.ndarray, f: np.ndarray) -> Any:
    """A clone in ``j`` replaces one in ``i``, because ``j`` is born or ``i`` dies.

    With ``alpha = mean(f) - f``, the rate is
    ``n_i n_j [max(alpha_j, 0) / (N_c + 1) + max(-alpha_i, 0) / (N_c - 1)]``.
    """
    n_clones = int(populations[0].sum())
    row, i = np.nonzero(populations)
    pairs = scipy.sparse.csr_array(populations.astype(float))[row].tocoo()
    row, i, j = row[pairs.row], i[pairs.row], pairs.col
    f = f - f.min()
    mean = (populations @ f / n_clones)[row]
    births = np.maximum(mean - f[j], 0) / (n_clones + 1)
    deaths = np.maximum(f[i] - mean, 0) / max(n_clones - 1, 1)
    rate = populations[row, i] * pairs.data * (births + deaths)
    kept = (i != j) & (rate > 0)
    return _rate_matrix(populations, row[kept], i[kept], j[kept], rate[kept])


def _rate_matrix(
    populations: np.ndarray, row: np.ndarray, i: np.ndarray, j: np.ndarray, rate: np.ndarray
) -> Any:
    """The matrix in which population ``row`` moves a clone from ``i`` to ``j`` at ``rate``."""
    size, n_states = populations.shape
    if not len(rate):
        return scipy.sparse.csr_array((size, size))
    skips, tails = _skips(n_states, int(populations[0].sum())), _tails(populations)
    k, column = np.arange(n_states - 1), row.copy()
    # The move changes every tail between i and j by one, so running sums give the change of rank.
    for change in (1, -1):
        running = np.zeros((size, n_states), np.int64)
        np.cumsum(skips[k, np.maximum(tails + change, 0)] - skips[k, tails], 1, out=running[:, 1:])
        these = np.sign(j - i) == change
        rows = row[these]
        column[these] -= change * (running[rows, j[these]] - running[rows, i[these]])
    ends = row.astype(np.int32), column.astype(np.int32)
    return scipy.sparse.csr_array((rate, ends), shape=(size, size))
