"""The mean and the variance of ``A`` along ancestral lines, which are -psi' and psi''.

A line is cut into blocks of time ``T``. With ``C_k`` the covariance of what two blocks add to ``A``
when they are ``k`` blocks apart,

    -psi' = (mean of a block) / T,    psi'' = (C_0 + 2 C_1 + 2 C_2) / T.

That is the Green-Kubo sum, cut off after two blocks. It assumes that ``T`` exceeds the correlation
time, so blocks of several lengths are compared. The latest block of a line is never read, since
selection has not yet weighed it.
"""

import math

import numpy as np

from jaxldf._analysis.fit import clear_size, fit_sizes
from jaxldf._analysis.record import Measured, over_realizations
from jaxldf._controller.measurement import Derivatives

#: Lines are cut into blocks of 1, 2, 4 and 8 chunks.
N_LEVELS = 4
#: Longer blocks show more variance if chance would give such a rise less often than this.
_RISES = 0.01
#: The relative error of sums in 32 bits.
_ROUNDING = 1e-7


def weighed(ancestors: np.ndarray, added: np.ndarray) -> np.ndarray:
    """For each chunk and slot, what its line added to ``A`` up to two chunks before.

    Selection has had time to weigh that, so its mean hardly depends on the guide. Both arguments
    are ``(chunks, slots)``: each slot's ancestor at the start of the chunk, and what it added
    since.
    """
    found = np.empty_like(added)
    for end in range(len(added)):
        line, lag = np.arange(added.shape[1]), min(end // 2, 2)
        for k in range(lag):
            line = ancestors[end - k][line]
        found[end] = added[end - lag][line]
    return found


def moments(ancestors: np.ndarray, added: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """``(levels, 7, populations)``: sums over the readings of lines, for each length of block.

    The records are as in `weighed`, and ``firsts`` are the first slots of the populations. A
    reading follows each line back through the three blocks before the latest. Its seven terms are:
    1; the mean of the three; the middle one; the same block as it was read one block sooner; and
    the mean products of blocks 0, 1 and 2 apart.
    """
    sizes = np.diff(firsts, append=added.shape[1])
    sums = np.zeros((N_LEVELS, 7, len(firsts)))
    for level in range(N_LEVELS):
        for end in range(3, len(added)):
            line, blocks = ancestors[end], []
            for k in (end - 1, end - 2, end - 3):
                blocks.append(added[k][line])
                line = ancestors[k][line]
            x, y, z = blocks
            sooner = added[end - 2][ancestors[end - 1]]
            terms = np.ones_like(x), (x + y + z) / 3, y, sooner, (x * x + y * y + z * z) / 3
            terms += (y * (x + z) / 2, x * z)  # type: ignore[assignment]
            sums[level] += np.add.reduceat(terms, firsts, axis=1) / sizes
        # Join the blocks in pairs for the next level.
        early, late = slice(len(added) % 2, None, 2), slice(len(added) % 2 + 1, None, 2)
        added = added[late] + np.take_along_axis(added[early], ancestors[late], 1)
        ancestors = np.take_along_axis(ancestors[early], ancestors[late], 1)
    return sums


def derivatives(sums: np.ndarray, sizes: np.ndarray, chunk: float) -> Derivatives:
    """-psi' and psi'' with their errors, extrapolated to infinitely many clones.

    ``sums`` are the `moments` as ``(sizes, realizations, levels, 7)``, of chunks that last the time
    ``chunk``. It uses blocks twice as long as the shortest that no longer ones contradict.
    """
    sums = np.moveaxis(sums[:, :, sums[0, 0, :, 0] > 0], (3, 2), (0, 1))
    mean, middle, sooner, square, near, far = sums[1:] / sums[0]
    times = chunk * 2.0 ** np.arange(len(mean))[:, None, None]
    # C_0 + 2 C_1 + 2 C_2, about the mean of all realizations. That mean has an error, which lowers
    # each of the five covariances by its square.
    centre, centre_error, _ = (np.expand_dims(x, -1) for x in over_realizations(mean))
    variance = square + 2 * (near + far) - centre * (11 * mean - middle - 5 * centre)
    variance, revision = (variance + 5 * centre_error**2) / times, (middle - sooner) / times

    def pooled(values: np.ndarray) -> Measured:
        return over_realizations(sizes @ values / sizes.sum())

    def differs(level: int, longer: int) -> bool:
        change = pooled(variance[longer] - variance[level])
        return bool(clear_size(change, _RISES) > 0.01 * abs(pooled(variance[longer]).value))

    top = len(mean) - 1
    enough = next(k for k in range(top + 1) if not any(differs(k, j + 1) for j in range(k, top)))
    level = min(enough + 1, top)
    value, error = size_limit(mean[level] / times[level] + revision[level] / 3, sizes)
    spread, spread_error = size_limit(variance[level], sizes)
    lag = pooled(revision[level])
    lag_error = max(abs(lag.value) - lag.error, 0) / 3
    # A weak slow change shows only as a slight rise, below these blocks or above them.
    below, above = (pooled(variance[min(k + 1, top)] - variance[k]) for k in (enough, level))
    lost = max(abs(float(below.value)) / 2, float(above.value - above.error))
    if enough == top > 0:  # more may lie beyond the longest blocks
        lag_error = 2 * abs(lag.value)
        lost = 2 * float(pooled(variance[top] - variance[top - 1]).value)
    # The variance is a difference of squares of sums that were rounded to 32 bits.
    rounding = _ROUNDING * value**2 * times[level].item()
    errors = np.hypot(error, lag_error), math.hypot(spread_error, lost, rounding)
    return Derivatives(value, errors[0], spread, errors[1], enough >= top - 1)


def size_limit(samples: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The limit of ``(sizes, realizations)`` samples at infinitely many clones, and its error."""
    rounding = _ROUNDING * abs(samples).mean()
    line = fit_sizes(samples, sizes, rounding)
    return float(line.limit.value), line.stderr(rounding)
