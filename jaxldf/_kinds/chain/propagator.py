"""``exp(dt L_s)`` of a finite chain, by scaling and squaring, without overflow or cancellation.

With ``d`` the largest of ``escape rate + s b``, the matrix ``G = L_s + d`` is non-negative, and

    exp(dt L_s) = (exp(-t d) exp(t G))^(2^n),    t = dt / 2^n.

``n`` is such that the rows of ``t G`` sum to at most 1/2, and ``exp(t G)`` is a Taylor series.
No term is negative, so tiny entries keep their digits. Each row's sum is kept as a logarithm.
The derivative in ``-s`` is carried along by the product rule, and gives the mean of ``A``.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxldf._contract import tilt, tilted_rate
from jaxldf._jax import precise
from jaxldf._kinds.chain.matrix import Chain
from jaxldf._tree import Numbers, is_traced, namespace

#: The first term left out is below 2**-15 / 15! = 2e-17.
_SERIES_TERMS = 14
#: A loop that is differentiated needs a fixed length. This one serves ``dt G`` up to 2**39.
_MOST_TRACED_SQUARINGS = 40


class Propagator(NamedTuple):
    """The matrix ``exp(log_weight[i]) * probability[i, j]``, whose rows are normalised."""

    log_weight: Numbers
    probability: Numbers
    #: ``probability`` times the mean of ``A`` over the paths from ``i`` to ``j``.
    flux: Numbers

    def then(self, other: "Propagator") -> "Propagator":
        """The matrix product ``self @ other``."""
        log_weight, probability, flux = self.reweight(other.log_weight)
        flux = precise.matmul(flux, other.probability) + precise.matmul(probability, other.flux)
        return Propagator(log_weight, precise.matmul(probability, other.probability), flux)

    def reweight(self, log_factor: Numbers) -> "Propagator":
        """A copy with each entry multiplied by ``exp(log_factor)``, a row vector or a matrix."""
        xp = namespace(self, log_factor)
        log_factor = xp.where(self.probability > 0, xp.atleast_2d(log_factor), -np.inf)
        top = log_factor.max(axis=1, keepdims=True)
        factor = precise.exp(log_factor - top)
        total = (self.probability * factor).sum(axis=1, keepdims=True)
        log_weight = self.log_weight + (top + precise.log(total))[:, 0]
        return Propagator(log_weight, self.probability * factor / total, self.flux * factor / total)


def propagator(chain: Chain, s: Numbers, dt: Numbers, log_h: Numbers) -> Propagator:
    """One cloning step of ``chain``, with entry ``[i, j]`` multiplied by ``h[j] / h[i]``."""
    result = _power(chain, s, round(dt)) if chain.discrete else _exponential(chain, s, dt)
    if not is_traced(chain, s) and s == 0:  # probability is conserved, to the last bit
        result = result._replace(log_weight=0 * result.log_weight)
    result = result.reweight(log_h) if is_traced(log_h) or log_h.any() else result
    return result._replace(log_weight=result.log_weight - log_h)


def _power(chain: Chain, s: Numbers, steps: int) -> Propagator:
    """The tilted matrix of a discrete-time chain to the power ``steps``, by repeated squaring."""
    probability, a = _dense(chain)
    a = a + chain.b[:, None]
    base = Propagator(0 * chain.b, probability, probability * a).reweight(tilt(s, a))
    result = base
    for digit in f"{steps:b}"[1:]:
        result = result.then(result)
        if digit == "1":
            result = result.then(base)
    return result


def _exponential(chain: Chain, s: Numbers, dt: Numbers) -> Propagator:
    """``exp(dt L_s)``. ``generator`` is ``G``, and ``slope`` is ``-d L_s / ds``."""
    xp = namespace(chain, s, dt)
    rates, a = _dense(chain)
    tilted = tilted_rate(rates, s, xp.where(rates > 0, a, 0))
    decay = rates.sum(axis=1) - tilt(s, chain.b)
    generator = tilted + xp.diag(decay.max() - decay)
    slope = tilted * a + xp.diag(chain.b)
    norm = dt * generator.sum(axis=1).max()
    squarings = xp.ceil(precise.log(xp.maximum(2 * norm, 1)) / np.log(2))
    interval = xp.ldexp(dt * 1.0, -squarings.astype(np.int32))

    identity = xp.eye(chain.n_states)
    matrix, flux = identity, 0 * identity
    for k in range(_SERIES_TERMS, 0, -1):
        flux = (precise.matmul(slope, matrix) + precise.matmul(generator, flux)) * (interval / k)
        matrix = identity + precise.matmul(generator, matrix) * (interval / k)
    result = Propagator(0 * decay - interval * decay.max(), matrix, flux).reweight(0 * decay)

    def square_if_due(k: int, half: Propagator) -> Propagator:
        return jax.lax.cond(k < squarings, lambda: half.then(half), lambda: half)

    if is_traced(result):
        return jax.lax.fori_loop(0, _MOST_TRACED_SQUARINGS, square_if_due, result)
    for _ in range(int(squarings)):
        result = result.then(result)
    return result


def _dense(chain: Chain) -> tuple[Numbers, Numbers]:
    """The rates and ``a`` as ``(M, M)`` arrays."""
    source, target, *values = chain._edges()
    xp = namespace(values)
    index = np.full((chain.n_states,) * 2, len(source))
    index[source, target] = np.arange(len(source))
    rates, a = (xp.append(value, 0)[index] for value in values)
    return rates, a
