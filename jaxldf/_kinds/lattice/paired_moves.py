"""Lattices with a guide of windows, pairs and the count, at a few operations per site and move.

Each site carries the code that begins there and the field of the pairs, and a move updates both.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import tilt, tilted_rate
from jaxldf._jax import precise, random
from jaxldf._jax.arrays import float32, take
from jaxldf._jax.compiler import kept
from jaxldf._jax.lanes import map_lanes
from jaxldf._kinds.lattice import flips
from jaxldf._kinds.lattice.all_moves import AllMoves
from jaxldf._kinds.lattice.guided_moves import Reach, ratio_tables
from jaxldf._kinds.lattice.packed import FluxCounter, LatticeShape, weighted_sum
from jaxldf._kinds.lattice.rules import Rules
from jaxldf._kinds.lattice.windows import Windows
from jaxldf._tree import Numbers

_MOST_ENTRIES = 2**20


class PairedMoves(AllMoves):
    """Row ``i`` of each array is for the move whose code begins at site ``i``."""

    guide: Windows

    def __init__(
        self, lattice: Rules, s: Numbers, dt: Numbers, guide: Windows, counter: FluxCounter
    ) -> None:
        super().__init__(lattice, s, dt, guide, counter)
        self.ratios, self.couplings = float32(ratio_tables(lattice, guide)), None
        if guide.pairs is not None:
            order = np.roll(np.arange(lattice.n_sites), -self._reach.left)
            self.couplings = float32(guide.couplings(lattice.n_sites)[order][:, order])

    @staticmethod
    def takes(lattice: Rules, guide: Windows) -> bool:
        shape = LatticeShape(lattice)
        size, rows = Reach.of(shape, guide.width).size, max(shape.n_rows, len(guide.table))
        return size <= lattice.n_sites and rows << size <= _MOST_ENTRIES

    def cost(self) -> float:
        return 40 + self.shape.lattice.n_sites * (4 + 2 * len(self.ratios))

    def effort(self) -> float:
        return 40 + self.shape.lattice.n_sites * (2 + len(self.ratios))

    @property
    def _reach(self) -> Reach:
        return Reach.of(self.shape, self.guide.width)

    def _held(self, sites: Array) -> tuple[Any, ...]:
        field, spins = None, jnp.float32(flips.ahead(sites, self._reach.left)) - 0.5
        if self.couplings is not None:
            field = jnp.matmul(self.couplings, spins, precision="highest")
        return flips.window_codes(sites, self._reach.size), field, sites.sum(0, dtype=jnp.int32)

    def _weighed(self, held: Any) -> tuple[Array, Array, Array]:
        codes, lattice = held[0], self.shape.lattice
        sites = np.arange(lattice.n_sites, dtype=np.int32)[:, None]
        found, rates = self._found(codes, lambda allowed: allowed[:, None]), []
        index = codes if self.ratios.shape[1] == 1 else sites << self._reach.size | codes
        for k, shape in enumerate(flips.flip_shapes(lattice)):
            tilted = sum(self._tilted(found, shape).values())
            ratio = kept(take(self.ratios[k].ravel(), index)) * self._far_ratio(held, shape)
            rates.append(kept(jnp.where(tilted > 0, tilted * ratio, 0)))
        decay = weighted_sum(jnp.concatenate([self.rates, -tilt(self.s, self.b)]), found)
        guided = sum(rates)
        moves, total = jnp.concatenate(rates), map_lanes(jnp.sum, guided)
        return moves, total, map_lanes(jnp.sum, guided - decay)

    def _found(self, codes: Array, at: Any) -> list[Any]:
        """For each pattern. ``at`` reads a value of each site for these codes."""
        each = (self._reach.finds(self.shape.lattice, x, codes) for x in self.shape.patterns)
        return [matches if allowed.all() else matches & at(allowed) for allowed, matches in each]

    def _tilted(self, found: list[Any], shape: int | None = None) -> dict[int, Array]:
        rates = tilted_rate(self.rates, self.s, self.a)
        return {
            k: jnp.where(found[k] & (self.rates[k] > 0), rates[k], 0)
            for k, rule in enumerate(self.shape.lattice._patterns)
            if shape in (None, flips.shape_of_flip(rule))
        }

    def _signs(self, codes: Array, shape: int) -> dict[int, Array]:
        """How a flip changes each of its sites."""
        return {j: 1 - 2 * (codes >> self._reach.left + j & 1) for j in flips.offsets(shape)}

    def _far_ratio(self, held: Any, shape: int) -> Any:
        """Of the parts of ``h`` that are not windows."""
        (codes, field, count), gain = held, jnp.float32(0)
        signs, size = self._signs(codes, shape), shape.bit_count()
        if self.guide.by_count is not None:
            values = jnp.pad(jnp.float32(self.guide.by_count), size)
            for change in range(-size, size + 1, 2):
                own = kept(take(values, count + size + change) - take(values, count + size))
                gain = jnp.where(sum(signs.values()) == change, own, gain)
        if self.couplings is not None:
            here = np.arange(len(codes))
            for j, sign in signs.items():
                gain += sign * flips.ahead(field, j)
                for k in flips.offsets(shape % 2**j):
                    coupling = self.couplings[np.roll(here, -j), np.roll(here, -k)]
                    gain += coupling[:, None] * (sign * signs[k])
        return precise.exp(gain)

    def _moved(self, held: Any, rates: Array, moves: Array, words: Any) -> tuple[Any, Any]:
        (codes, field, count), lattice, reach = held, self.shape.lattice, self._reach
        (n_sites, size), shapes = codes.shape, flips.flip_shapes(lattice)
        which, site = jnp.divmod(kept(map_lanes(random.pick, rates, words[2:], words[0])), n_sites)
        code = kept(take(codes.ravel(), site * size + np.arange(size, dtype=np.int32)))
        shape = kept(weighted_sum(shapes, [moves & (which == k) for k in range(len(shapes))]))
        tilted = self._tilted(self._found(code, lambda allowed: take(allowed, site)))
        own = [shape == flips.shape_of_flip(rule) for rule in lattice._patterns]
        chances = jnp.stack([jnp.where(x, tilted[k], 0) for k, x in enumerate(own)])
        rule = map_lanes(random.pick, chances, words[1:2], words[0])

        rows = np.arange(n_sites, dtype=np.int32)[:, None]
        ahead = jnp.where(site < rows, site - rows + n_sites, site - rows)
        flip = jnp.int32(shape) << reach.left
        seen = flip << jnp.minimum(ahead, 31) | flip >> jnp.minimum(n_sites - ahead, 31)
        for j, sign in self._signs(code, functools.reduce(operator.or_, shapes)).items():
            sign = kept(sign * jnp.int32(shape >> j & 1))
            count += sign
            if self.couplings is not None:
                first = kept((site + j) % n_sites * n_sites)
                field += jnp.float32(sign) * kept(take(self.couplings.ravel(), first + rows))
        taken = [moves & (rule == k) for k in range(len(own))]
        return (codes ^ seen & 2**reach.size - 1, field, count), taken
