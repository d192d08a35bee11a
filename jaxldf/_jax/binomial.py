"""Exact binomial and multinomial draws in 32 bits, for up to 2**24 trials.

    P(k) = C(n, k) p^k (1 - p)^(n - k)

It counts the rarer outcome, so ``p <= 1/2``. Below a mean ``n p`` of 10 it inverts the distribution
function, term by term. From there on it uses transformed rejection, whose cost does not grow with
``n``. A multinomial draw is a binary tree of binomial ones.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import precise, random
from jaxldf._jax.arrays import loop_while

#: Below this mean, the envelope of the rejection method does not hold.
_SMALL_MEAN = 10.0
#: Inversion adds this many terms between two tests of whether all draws are done.
_TERMS_PER_TURN = 6
#: `_stirling_error` for k = 0, 1 and 2, where its series is not yet accurate.
_STIRLING_ERROR = [
    math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - 0.5 * math.log(2 * math.pi)
    for k in range(3)
]


def binomial(key: Array, n: Array, p: Array, q: Array) -> Array:
    """Successes in ``n`` trials. ``q`` is ``1 - p``, given apart so that either may be tiny."""
    trials, rare = jnp.float32(n), jnp.minimum(p, q)
    small = ~(trials * rare >= _SMALL_MEAN)
    count = jnp.where(
        small,
        _by_inversion(key, jnp.where(small, trials, 0), rare),
        _by_rejection(key, trials, rare, small),
    )
    return jnp.where(p <= q, jnp.int32(count), n - jnp.int32(count))


def multinomial(key: Array, n: Array, weights: Array) -> Array:
    """Share ``n`` trials, of shape ``S``, among outcomes with ``weights`` of shape ``(K, *S)``."""
    if len(weights) == 1:
        return n[None]
    # Halve the outcomes again and again: log2(K) draws in turn, each as wide as it can be.
    pairs = jnp.pad(weights, [(0, len(weights) % 2)] + [(0, 0)] * n.ndim).reshape(-1, 2, *n.shape)
    first, second = pairs[:, 0], pairs[:, 1]
    own_key, coarse_key = random.subkeys(key, 0, 2) if len(pairs) > 1 else (key, key)
    shared = multinomial(coarse_key, n, first + second)
    total = jnp.maximum(first + second, np.finfo(np.float32).tiny)
    taken = binomial(own_key, shared, first / total, second / total)
    return jnp.stack([taken, shared - taken], axis=1).reshape(-1, *n.shape)[: len(weights)]


def _by_inversion(key: Array, n: Array, p: Array) -> Array:
    """Count the ``k`` with ``u < P(X > k)``, for a uniform ``u``.

    Unlike ``P(X <= k)``, these tails keep the digits of a tiny ``p``.
    """
    u = random.uniform(*random.bits(key, random.lanes(n.shape), 0))
    log_none, odds = n * precise.log1p(-p), p / (1 - p)

    def advance(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, tail, count = loop
        for _ in range(_TERMS_PER_TURN):
            count += u < tail
            ratio = odds * jnp.maximum(n - k, 0) / (k + 1)
            mass, k = mass * ratio, k + 1
            # The geometric bound on the tail ends the search where subtraction leaves only noise.
            ratio = odds * jnp.maximum(n - k, 0) / (k + 1)
            tail = jnp.minimum(tail - mass, jnp.where(ratio < 1, mass * ratio / (1 - ratio), 1))
        return k, mass, tail, count

    start = (jnp.float32(0), precise.exp(log_none), -precise.expm1(log_none), jnp.zeros_like(n))
    return loop_while(lambda loop: u < loop[2], advance, start)[3]


def _by_rejection(key: Array, n: Array, p: Array, skipped: Array) -> Array:
    """Hoermann's transformed rejection (BTRS), wherever it is not ``skipped``.

    The bare numbers are that method's. It works in offsets from the mode, which keep their digits
    in 32 bits.
    """
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    alpha = (2.83 + 5.1 / b) * spread
    mode = jnp.floor((n + 1) * p)
    centre = n * p - mode + 0.5
    up, down = mode + 1, n - mode + 1
    log_odds = precise.log(down * p / (up * (1 - p)))
    correction = _stirling_error(mode) + _stirling_error(n - mode)

    def propose(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, drawn = loop
        u, v = map(random.uniform, random.bits(key, random.lanes(n.shape), turn))
        edge = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + centre)
        k = mode + offset
        log_ratio = (  # log P(k) / P(mode)
            offset * log_odds
            - (k + 0.5) * precise.log1p(offset / up)
            - (n - k + 0.5) * precise.log1p(-offset / down)
            + (correction - _stirling_error(k) - _stirling_error(n - k))
        )
        accepted = (k >= 0) & (k <= n) & (precise.log(v * alpha / (a / edge**2 + b)) <= log_ratio)
        return turn + 1, jnp.where((drawn < 0) & accepted, k, drawn)

    start = (jnp.uint32(1), jnp.where(skipped, jnp.float32(0), -1))
    return loop_while(lambda loop: loop[1] < 0, propose, start)[1]


def _stirling_error(k: Array) -> Array:
    """``log(k!)`` minus Stirling's formula for it."""
    inverse = 1 / (k + 1)
    error = (1 / 12 - (1 / 360 - inverse**2 / 1260) * inverse**2) * inverse
    for small, value in enumerate(_STIRLING_ERROR):
        error = jnp.where(k == small, value, error)
    return error
