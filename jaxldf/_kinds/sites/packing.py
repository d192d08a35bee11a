"""A clone as 32-bit words, and what every kernel of sites does with those."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import random
from jaxldf._kinds.sites.terms import Sites
from jaxldf._population.kernel import Kernel
from jaxldf._tree import namespace


class Packing(NamedTuple):
    """Gives each site ``bits`` bits of a word. One more site stands for outside, and stays 0."""

    n_sites: int
    bits: int

    @classmethod
    def of(cls, model: Sites) -> "Packing":
        needed = max((model._limit - 1).bit_length(), 1)
        return cls(model.geometry.n_sites, 2 ** (needed - 1).bit_length())

    @property
    def per_word(self) -> int:
        return 32 // self.bits

    @property
    def n_words(self) -> int:
        return self.n_sites // self.per_word + 1

    @property
    def mask(self) -> np.uint32:
        return np.uint32(2**self.bits - 1)

    def locate(self, site: Any) -> tuple[Any, Any]:
        """The word that holds a site, and its first bit there."""
        bit = site.astype(np.uint32) * self.bits
        return bit >> 5, bit & 31

    def pack(self, values: Any) -> Any:
        """From ``(n_sites, clones)`` to ``(clones, n_words)``."""
        xp, spare = namespace(values), self.n_words * self.per_word - self.n_sites
        fields = xp.pad(values.astype(np.uint32), ((0, spare), (0, 0)))
        fields = fields.reshape(self.n_words, self.per_word, -1)
        words = sum(fields[:, k] << np.uint32(k * self.bits) for k in range(self.per_word))
        return xp.transpose(words)

    def unpack(self, words: Any) -> Any:
        """From ``(clones, n_words)`` to ``(n_sites + 1, clones)``."""
        shifts = np.arange(0, 32, self.bits, dtype=np.uint32)[:, None]
        fields = (words.T[:, None] >> shifts & self.mask).astype(np.int32)
        return fields.reshape(-1, len(words))[: self.n_sites + 1]


class SiteKernel(Kernel):
    """A kernel whose clones are rows of packed words."""

    model: Sites

    @property
    def packing(self) -> Packing:
        return Packing.of(self.model)

    def start(self, key: Array, n_clones: Array, capacity: int) -> Array:
        return self.clones_of(self.model._drawn(random.jax_keys(key, capacity)))

    def states(self, clones: Any) -> Any:
        return self.packing.unpack(clones)[:-1].T.reshape(len(clones), *self.model.geometry.shape)

    def clones_of(self, states: Array) -> Array:
        return self.packing.pack(jnp.reshape(states, (len(states), -1)).T)

    def overflows(self) -> bool:
        """Looks only at the kernel's own numbers: the user's functions may hold infinities."""
        return Kernel.overflows(self._replace(model=None, guide=None))
