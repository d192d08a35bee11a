"""Random numbers that XLA can make inside a fused loop, several times cheaper than jax.random.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3", 2011), in 13 rounds. It has no state: a key of two ``uint32`` and two counters, such as
a clone's slot and the turn of a loop, are hashed into two random *words* of 32 bits.

The distributions take such words, and not keys. Words must not be used twice, unless a docstring
says which of their bits are left free.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax import precise
from jaxldf._jax.compiler import kept

#: `pick` chooses among this many weights at a time.
_RADIX = 8
#: The constants of Threefry-2x32.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
#: The largest float32 below 1, and the smallest normal one above 0.
_BELOW_ONE, _LEAST = np.float32(1 - 2.0**-24), np.finfo(np.float32).tiny


def threefry(key0: Any, key1: Any, x0: Any, x1: Any, rounds: int = 13) -> tuple[Any, Any]:
    """64 random bits for each pair of counters, on NumPy or JAX ``uint32`` arrays."""
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    x0, x1 = x0 + key0, x1 + key1
    for done in range(1, rounds + 1):
        rotation = _ROTATIONS[(done - 1) % 8]
        x0 = x0 + x1
        x1 = (x1 << rotation | x1 >> (32 - rotation)) ^ x0
        if done % 4 == 0:
            n = done // 4
            x0, x1 = x0 + keys[n % 3], x1 + (keys[(n + 1) % 3] + n)
    return x0, x1


@jax.jit  # traced once per shape, however often it is used
def bits(key: Array, first: Any, second: Any) -> tuple[Array, Array]:
    """Two random words for each pair of counters."""
    return threefry(key[0], key[1], jnp.uint32(first), jnp.uint32(second))


def subkeys(key: Array, index: Any, count: int) -> Array:
    """``(count, 2)`` independent keys for each ``index``."""
    pair = bits(key, index, lax.iota(jnp.uint32, count))
    return kept(jnp.stack(pair, axis=-1))


def lanes(shape: int | tuple[int, ...]) -> Array:
    """A distinct counter for each element of an array."""
    return lax.iota(jnp.uint32, int(np.prod(shape))).reshape(shape)


def jax_keys(key: Any, count: int, index: Any = 0) -> Array:
    """``count`` keys of ``jax.random``, for the user's functions."""
    data = jnp.stack(bits(key, lanes(count), index), axis=-1)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def uniform(word: Array, finer: Array | None = None) -> Array:
    """A uniform number strictly between 0 and 1.

    Near 0 it resolves 2**-32, or 2**-62 with a second word.
    """
    if finer is None:
        return jnp.minimum((jnp.float32(word) + 0.5) * 2.0**-32, _BELOW_ONE)
    high, low = (jnp.float32(jnp.int32(x >> 1)) for x in (word, finer))  # quicker if signed
    return jnp.minimum(high * 2.0**-31 + (low + 0.5) * 2.0**-62, _BELOW_ONE)


def exponential(word: Array) -> Array:
    """An exponential number of mean 1.

    Short waits keep their digits, so that a slow jump has its true chance.
    """
    return -precise.quick_log1p(-uniform(word))


def below(word: Array, n: Any) -> Array:
    """An integer from 0 to ``n - 1``: the high half of ``word * n``, without 64-bit types."""
    if isinstance(n, int) and n < 2**16:
        return jnp.int32((word >> 16) * n + ((word & 0xFFFF) * n >> 16) >> 16)
    n = jnp.uint32(n)
    low, high, n_low, n_high = word & 0xFFFF, word >> 16, n & 0xFFFF, n >> 16
    middle = high * n_low + (low * n_low >> 16)
    return jnp.int32(high * n_high + (middle >> 16) + (((middle & 0xFFFF) + low * n_high) >> 16))


def words_to_pick(count: int) -> int:
    """How many random words `pick` needs for ``count`` weights."""
    return 1 + (words_to_pick(-(-count // _RADIX)) if count > _RADIX else 0)


def pick(weights: Array, words: Sequence[Array], spare: Array) -> Array:
    """An index into a vector, in proportion to ``weights``: first a group, then its member.

    The low half of ``spare`` decides chances below 2**-31. Its high half may serve elsewhere.
    """
    if len(weights) <= _RADIX:
        return _pick_among_few(weights, uniform(words[0], swapped(spare)))
    groups = jnp.pad(weights, (0, -len(weights) % _RADIX)).reshape(-1, _RADIX)
    group = kept(pick(groups.sum(1), words[1:], spare))
    members = jnp.where(lax.broadcasted_iota(jnp.int32, groups.shape, 0) == group, groups, 0)
    return group * _RADIX + pick(members.sum(0), words, spare)


def _pick_among_few(weights: Array, chance: Array) -> Array:
    """Invert the running sum of ``weights`` at the uniform number ``chance``.

    A float32 running sum would swallow tiny weights. So they have a sum of their own, which comes
    first, where ``chance`` is near 0 and has the most digits.
    """
    total = functools.reduce(jnp.add, weights)
    tiny = [jnp.where(weight < total * 2.0**-13, weight, 0) for weight in weights]
    left, rare = chance * total, functools.reduce(jnp.add, tiny)
    shares = [
        jnp.where(left < rare, x, weight - x) for x, weight in zip(tiny, weights, strict=True)
    ]
    *ends, last = itertools.accumulate(shares)
    # Rounding must not lead to a share of zero, at either end.
    left = jnp.minimum(jnp.maximum(jnp.where(left < rare, left, left - rare), _LEAST), last)
    return sum((jnp.int32(end < left) for end in ends), jnp.int32(0))


def thinned_pick(rates: Array, word: Array, dither: Array) -> tuple[Array, Array]:
    """The mean wait for an event, and the index of its rate: Gillespie's method with thinning.

    Each rate gets a whole number of 2**24 tickets, rounded at random by the uniform ``dither``. The
    total rate is overstated a little, so a few events in a thousand draw no rate's ticket and get
    the index ``len(rates)``. The process stays exact, in fewer operations than `pick` takes.
    """
    mean_wait = precise.below_inverse(functools.reduce(jnp.add, rates))
    scale = mean_wait * 2.0**24
    ends = itertools.accumulate(jnp.ceil(rate * scale - dither) for rate in rates)
    ticket = jnp.float32(jnp.int32(word >> 8))
    return mean_wait, sum((jnp.int32(end <= ticket) for end in ends), jnp.int32(0))


def swapped(word: Array) -> Array:
    """``word`` with its two halves exchanged."""
    return word << 16 | word >> 16


def words(key: Array, turn: Any, count: int, clone: Array) -> list[Array]:
    """``count`` random words for each ``clone``."""
    n_pairs = -(-count // 2)
    pairs = (bits(key, jnp.uint32(clone) * n_pairs + k, turn) for k in range(n_pairs))
    return kept([word for pair in pairs for word in pair][:count])


def shared_uniform(key: Array, turn: Any) -> Array:
    """One uniform number for all clones, from bits that `cheap_words` leaves unused."""
    return kept(uniform(bits(key, ~np.uint32(0), turn)[1]))


def cheap_words(key: Array, turn: Any, count: int, clone: Array) -> list[Array]:
    """`words` for a fused loop, from half as many fresh bits. ``count`` is a multiple of four.

    Two words hold the same bits, each with its own half on top. Each is then masked by a random
    word that all clones share. So one clone's words are exactly independent, and clones are related
    only through what two words do together with their sixteen lowest bits.
    """
    masks = kept(bits(key, ~lanes(count), turn)[0])
    fresh = [x for k in range(count // 4) for x in bits(key, clone, turn * (count // 4) + k)]
    both = [y for x in fresh for y in (x, swapped(x))]
    return [x ^ masks[k] for k, x in enumerate(both)]


def normal_pair(first: Array, second: Array, fused: bool = False) -> tuple[Array, Array]:
    """Two independent standard normals by the Box-Muller transform, with tails out to 6.7.

    With ``fused`` they can be part of a single fusion. Otherwise a plain square root ends the
    fusion, which keeps XLA from repeating the work for each reader.
    """
    radius = (precise.quick_root if fused else jnp.sqrt)(-2 * precise.quick_log(uniform(first)))
    angle = jnp.float32(lax.bitcast_convert_type(second | 1, jnp.int32)) * (math.pi * 2.0**-32)
    # On half a turn a short series reaches float32 accuracy, and unlike jnp.sin it vectorises.
    sin, cos = (angle * _sine_series(angle, 1), _sine_series(angle, 0))
    return radius * sin, jnp.where(second & 1, radius, -radius) * cos


def normals_in_lanes(key: Any, shape: tuple[int, ...], size: int, index: Any) -> Array:
    """Standard normals of shape ``(*shape, size)``, with the ``size`` clones last."""
    count = math.prod(shape)
    pairs = kept(normal_pair(*bits(key, lanes(((count + 1) // 2, size)), index)))
    return jnp.concatenate(pairs)[:count].reshape(*shape, size)


def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """``sin(angle)`` and ``cos(angle)`` from series, which vectorise as ``jnp.sin`` does not.

    They are right to a few units of the last digit of 1, or of ``angle`` if that is larger.
    """
    turns = jnp.round(angle * (1 / math.pi))
    # Pi is split so that multiples of its first part have no rounding error.
    # A huge angle has no digits left, but its sine must stay small.
    rest = jnp.clip(angle - turns * 3.140625 - turns * (math.pi - 3.140625), -2, 2)
    sign = 1 - 2 * abs(turns - 2 * jnp.round(turns / 2))
    return sign * rest * _sine_series(rest, 1), sign * _sine_series(rest, 0)


def _sine_series(angle: Array, first_power: int) -> Array:
    """Taylor's series of ``cos(angle)`` for ``first_power`` 0, or ``sin(angle) / angle`` for 1."""
    terms = [(-1) ** k / math.factorial(2 * k + first_power) for k in range(6, -1, -1)]
    return precise.series(terms, angle * angle)
