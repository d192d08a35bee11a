"""psi at a finite time and two derivatives, for a small graph, by the Feynman-Kac formula.

    psi_t = (1 / t) log <exp(-s A_t)> = (1 / t) log [start . exp(t L_s) 1]

The exponential is found by scaling and squaring. As in uniformization, a constant is first added
to the diagonal, so that no entry is negative and nothing cancels. In discrete time it is the
``t``-th power of the tilted transition matrix. Each matrix carries its first three Taylor
coefficients in ``-s``, which give the mean and the variance of ``A_t``.
"""

import numpy as np

from jaxldf._contract import StateGraph, tilt
from jaxldf.exact._graphs import observable, reachable_part
from jaxldf.exact._solved import Solved

_MOST_STATES = 512  # products are dense
_TERMS = 16  # of the series of exp(X), which reach 64 bits where the norm of X is at most 1 / 2
_EPS = float(np.finfo(float).eps)


def propagated(graph: StateGraph, discrete: bool, s: float, t: float) -> Solved | None:
    """Solve the graph at the time ``t``; None if it is too large, or 64 bits do not suffice."""
    part, alive = reachable_part(graph)
    if alive.sum() > _MOST_STATES:
        return None
    centre = 0.0
    with np.errstate(all="ignore"):
        for _ in range(2):  # about its mean, the second moment loses no digits
            matrices, log_scale, count = _power(part._replace(b=part.b - centre), discrete, s, t)
            total, first, second = matrices.sum(2) @ part.start
            psi, mean = (log_scale + np.log(total)) / t + tilt(s, centre), first / total
            centre += mean / t
    variance = (2 * second / total - mean**2) / t
    if not (total > 1e-250 and np.isfinite(psi + variance)):
        return None
    error = 1e-11 + 100 * _EPS * count / t / max(abs(psi), 1e-6 * count / t)
    return Solved(psi, centre, variance, error, np.zeros(len(alive)))


def _power(graph: StateGraph, discrete: bool, s: float, t: float) -> tuple[np.ndarray, float, int]:
    """Return the propagator's three Taylor coefficients, the log of their scale, and a count.

    The coefficients are divided by that scale. The count is of the factors in the product.
    """
    source, target, rate, _, b, _ = graph
    a, size = observable(graph, discrete)[0], len(b)
    log_base = tilt(s, a).max() if discrete else 0.0
    base, identity = np.zeros((2, 3, size, size))
    identity[0] = np.eye(size)
    for own, factor in zip(base, (1, a, a * a / 2), strict=True):
        np.add.at(own, (source, target), rate * np.exp(tilt(s, a) - log_base) * factor)
    count = round(t)
    if not discrete:  # no entry is negative, so nothing cancels
        decay = np.bincount(source, rate, size) - tilt(s, b)
        generator = base + np.array([np.diag(x) for x in (decay.max() - decay, b, 0 * b)])
        count = int(min(2 * t * generator[0].sum(1).max(), 1e30)) + 1
        base, log_base = identity, -decay.max() * t / count
        for k in range(_TERMS, 0, -1):
            base = identity + _product(generator, base) * (t / count / k)
    result, log_scale = identity, 0.0
    for digit in f"{count:b}":
        result, log_scale = _product(result, result), 2 * log_scale
        if digit == "1":
            result, log_scale = _product(result, base), log_scale + log_base
        result, log_scale = result / result[0].max(), log_scale + np.log(result[0].max())
    return result, log_scale, count


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of two series of matrices, up to the second order."""
    return np.array([sum(left[j] @ right[k - j] for j in range(k + 1)) for k in range(3)])
