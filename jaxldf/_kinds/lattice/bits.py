"""A ring of sites packed into 32-bit words, and how the words of many clones lie in memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax import random
from jaxldf._jax.arrays import add_at, take
from jaxldf._jax.compiler import kept
from jaxldf._tree import namespace

#: The number of ones in each of 0 to 7, at two bits each.
_SMALL_COUNTS = np.uint32(sum(k.bit_count() << 2 * k for k in range(8)))


class Words:
    """How the sites lie in words: from the lowest bit up, in lengths that differ by 0 or 1.

    Sharing them evenly leaves at least 16 in each of several words. So a window of up to
    ``widest_window`` sites, which is then at least 17, lies in two neighbouring words.
    """

    def __init__(self, n_sites: int) -> None:
        self.n_sites, self.count = n_sites, -(-n_sites // 32)
        self.longest = -(-n_sites // self.count)
        self.n_long = n_sites - self.count * (self.longest - 1)
        self.lengths = (self.longest - (np.arange(self.count) >= self.n_long)).astype(np.uint32)
        self.widest_window = n_sites if self.count == 1 else int(self.lengths[-1]) + 1
        #: Attempts choose uniformly among these: the sites, and a spare place in each short word.
        self.n_places = self.count * self.longest
        # JAX remembers the type that it gave a 64-bit array, even once 64 bits are turned off.
        self.word_of_site = np.repeat(np.arange(self.count, dtype=np.int32), self.lengths)
        self.starts = np.cumsum(self.lengths, dtype=int) - self.lengths
        self.bit_of_site = (np.arange(n_sites) - self.starts[self.word_of_site]).astype(np.uint32)

    def pack(self, sites: Any) -> Any:
        """``(..., L)`` zeros and ones to ``(..., W)`` words."""
        xp, bit = namespace(sites), np.arange(self.longest, dtype=np.uint32)
        site = np.minimum(self.starts[:, None] + bit, self.n_sites - 1)
        values = (bit < self.lengths[:, None]).astype(np.uint32) << bit
        chosen = xp.asarray(sites)[..., site] > 0
        return xp.where(chosen, xp.broadcast_to(values, chosen.shape), 0).sum(-1, dtype=np.uint32)

    def unpack(self, words: Array) -> Array:
        """The inverse of `pack`."""

        def sites(part: Array, length: int) -> Array:
            bit = lax.broadcasted_iota(jnp.uint32, (*part.shape, length), part.ndim)
            return jnp.int32(part[..., None] >> bit & 1).reshape(*part.shape[:-1], -1)

        long = sites(words[..., : self.n_long], self.longest)
        if self.n_long == self.count:
            return long
        return jnp.concatenate([long, sites(words[..., self.n_long :], self.longest - 1)], axis=-1)

    def ahead(self, words: Array, distance: int) -> Array:
        """``(N, W)`` words in which each site holds the value ``distance`` sites further on.

        The bits above a word's length are not cleared.
        """
        if distance == 0:
            return words
        return words >> distance | jnp.roll(words, -1, axis=1) << (self.lengths[None] - distance)

    def locate(self, place: Array) -> "Cursor":
        """The word and the bit of each place."""
        if self.count == 1:
            return Cursor(np.uint32(0), np.uint32(0), place, np.uint32(self.longest))
        if self.count == 2:
            word = jnp.uint32(jnp.int32(place) >= self.longest)
            following = word ^ 1
        else:
            word = place * (2**22 // self.longest + 1) >> 22  # a division would split a fused loop
            following = jnp.where(word == self.count - 1, np.uint32(0), word + 1)
        length: Any = np.uint32(self.longest)
        if self.n_long < self.count:
            length = length - jnp.uint32(word >= self.n_long)
        return Cursor(word, following, place - word * self.longest, length)

    def site_at(self, cursor: "Cursor") -> Array:
        """The site at which each window begins."""
        short_words = jnp.maximum(cursor.word, self.n_long) - self.n_long
        return cursor.word * self.longest - short_words + cursor.bit


class Cursor:
    """Where each clone's window begins: at ``bit`` of ``word``, which holds ``length`` sites."""

    def __init__(self, word: Any, following: Any, bit: Array, length: Any) -> None:
        self.word, self.following, self.bit, self.length = word, following, bit, length
        # Shifts that are plainly below 32 need no test for it.
        self._behind, self._ahead = bit & 31, length - 1 - bit & 31

    def window(self, low: Any, high: Any) -> Array:
        """The sites from the cursor on, lowest bit first, given its word and the following one."""
        return low >> self._behind | high << 1 << self._ahead

    def read(self, words: Any) -> Array:
        """`window`, for so few words that comparing with each is quicker than a look-up."""
        low, high = words[-1], words[0]
        for k in range(len(words) - 1):
            here = self.word == k
            low, high = jnp.where(here, words[k], low), jnp.where(here, words[k + 1], high)
        return self.window(low, high)

    def split(self, flip: Array) -> tuple[Array, Array]:
        """A change to the window as changes to its two words."""
        mask = np.uint32(0xFFFFFFFF) >> (32 - self.length)
        return flip << self._behind & mask, flip >> 1 >> self._ahead

    def apply_flip(self, flip: Array, word: Array, index: Any) -> Array:
        """The word at ``index`` after a change to the window."""
        low, high = self.split(flip)
        if not isinstance(self.word, Array):  # the ring is a single word
            return word ^ low ^ high
        here, next_door = self.word == index, self.following == index
        return word ^ jnp.where(here, low, jnp.where(next_door, high, np.uint32(0)))


def count(words: Array, n_bits: int = 32) -> Array:
    """The ones in words of which only the lowest ``n_bits`` can be set."""
    if n_bits <= 3:  # a table in a word, as many CPUs cannot count on their vector lanes
        return jnp.int32(jnp.right_shift(_SMALL_COUNTS, 2 * words) & 3)
    return jnp.int32(lax.population_count(words))


#: Up to here, comparing with every word is quicker than looking two of them up.
MOST_SCANNED_WORDS = 8
#: Each clone's window, and a function that gives the words after some bits of it have flipped.
WindowAndWriter = tuple[Array, Callable[[Array], Array]]


class ByWord:
    """Stores a row of clones for each word. An attempt scans all the words, on the vector lanes."""

    def store(self, clones: Array) -> Array:
        return clones.T

    def load(self, words: Array) -> Array:
        return words.T

    def window(self, words: Array, cursor: Cursor) -> WindowAndWriter:
        apply_flip = jax.vmap(cursor.apply_flip, (None, 0, 0))
        window = kept(cursor.read(list(words)))
        return window, lambda flip: apply_flip(flip, words, random.lanes(len(words)))


class ByClone(NamedTuple):
    """Stores clone after clone. An attempt touches two words, at the same cost for any length."""

    size: int
    width: int

    def store(self, clones: Array) -> Array:
        return clones.ravel()

    def load(self, words: Array) -> Array:
        return words.reshape(self)

    def window(self, words: Array, cursor: Cursor) -> WindowAndWriter:
        firsts = random.lanes(self.size) * self.width
        places = kept(_pair(cursor.word, cursor.following) + firsts[None])
        window = kept(cursor.window(*kept(take(words, places))))

        def write(flip: Array) -> Array:
            # JAX has no scatter by xor, so add the difference between the new and the old bits.
            (low, high), (new_low, new_high) = cursor.split(window), cursor.split(window ^ flip)
            changes = kept(_pair(new_low - low, new_high - high))
            return add_at(words, jnp.int32(places).ravel(), changes.ravel())

        return window, write


def storage_for(size: int, width: int) -> ByWord | ByClone:
    return ByWord() if width <= MOST_SCANNED_WORDS else ByClone(size, width)


def _pair(first: Array, second: Array) -> Array:
    return jnp.where(np.array([[True], [False]]), first[None], second[None])
