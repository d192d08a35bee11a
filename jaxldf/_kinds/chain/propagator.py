"""``exp(dt L_s)`` of a finite chain, in a form that neither overflows nor loses tiny entries."""

from typing import NamedTuple

import jax
import numpy as np

from jaxldf._contract import tilt, tilted_rate
from jaxldf._jax import precise
from jaxldf._kinds.chain.matrix import Chain
from jaxldf._tree import Numbers, is_traced, namespace

_SERIES_TERMS = 14
_MOST_TRACED_SQUARINGS = 40


class Propagator(NamedTuple):
    """The matrix ``exp(log_weight[i]) * probability[i, j]``, whose rows are normalised."""

    log_weight: Numbers
    probability: Numbers
    #: ``probability`` times the mean of ``A`` over the paths from ``i`` to ``j``.
    flux: Numbers

    def then(self, other: "Propagator") -> "Propagator":
        log_weight, probability, flux = self.reweighted(other.log_weight)
        flux = precise.matmul(flux, other.probability) + precise.matmul(probability, other.flux)
        return Propagator(log_weight, precise.matmul(probability, other.probability), flux)

    def reweighted(self, log_factor: Numbers) -> "Propagator":
        """Each entry multiplied by ``exp(log_factor)``, a row vector or a matrix."""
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
    result = result.reweighted(log_h) if is_traced(log_h) or log_h.any() else result
    return result._replace(log_weight=result.log_weight - log_h)


def _power(chain: Chain, s: Numbers, steps: int) -> Propagator:
    probability, a = _dense(chain)
    a = a + chain.b[:, None]
    base = Propagator(0 * chain.b, probability, probability * a).reweighted(tilt(s, a))
    result = base
    for digit in f"{steps:b}"[1:]:
        result = result.then(result)
        if digit == "1":
            result = result.then(base)
    return result


def _exponential(chain: Chain, s: Numbers, dt: Numbers) -> Propagator:
    """Scaling and squaring on non-negative matrices, so that nothing cancels."""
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
    result = Propagator(0 * decay - interval * decay.max(), matrix, flux).reweighted(0 * decay)

    def square_if_due(k: int, half: Propagator) -> Propagator:
        return jax.lax.cond(k < squarings, lambda: half.then(half), lambda: half)

    if is_traced(result):
        return jax.lax.fori_loop(0, _MOST_TRACED_SQUARINGS, square_if_due, result)
    for _ in range(int(squarings)):
        result = result.then(result)
    return result


def _dense(chain: Chain) -> tuple[Numbers, Numbers]:
    source, target, *values = chain._edges()
    xp = namespace(values)
    index = np.full((chain.n_states,) * 2, len(source))
    index[source, target] = np.arange(len(source))
    rates, a = (xp.append(value, 0)[index] for value in values)
    return rates, a
