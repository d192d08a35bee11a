"""`AllMoves` for a `Windows` guide, at a few operations per site and move.

Pairs and the count are not local: one move changes the ``w`` of all others, so all are listed anew.
But no ``log h`` is evaluated. The loop carries, and each move updates,

    codes   at each site, the `Reach.size` sites from there on, as the bits of an integer
    field   at each site, sum over j of J[i, j] (n_j - 1/2), or None without pairs
    count   the number of ones

from which ``h(y) / h(x)`` is a look-up for the windows, times a factor for the rest. The move is
picked in two stages: a site and a flip mask in proportion to ``w``, and then one of the rules that
flip those sites, in proportion to its tilted rate. That is the same law as in `all_moves`.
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
from jaxldf._jax.compiler import drawn_once, kept
from jaxldf._jax.lanes import map_lanes
from jaxldf._kinds.lattice import flips
from jaxldf._kinds.lattice.all_moves import AllMoves
from jaxldf._kinds.lattice.guided_moves import Reach, ratio_tables
from jaxldf._kinds.lattice.packed import FluxCounter, LatticeShape, weighted_sum
from jaxldf._kinds.lattice.rules import Rules
from jaxldf._kinds.lattice.windows import Windows
from jaxldf._tree import Numbers

#: In the table of ratios of one flip mask, which every site reads at every move.
_MOST_ENTRIES = 2**20


class PairedMoves(AllMoves):
    """Row ``i`` of each array is for the move whose first flip is at site ``i + Reach.left``."""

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
        """Whether a code fits on the lattice without overlapping itself, and its table is small."""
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

    def _carry(self, sites: Array) -> tuple[Any, ...]:
        field, spins = None, jnp.float32(flips.ahead(sites, self._reach.left)) - 0.5
        if self.couplings is not None:
            field = jnp.matmul(self.couplings, spins, precision="highest")
        return flips.window_codes(sites, self._reach.size), field, sites.sum(0, dtype=jnp.int32)

    def _rates_out(self, carry: Any) -> tuple[Array, Array, Array]:
        codes, lattice = carry[0], self.shape.lattice
        sites = np.arange(lattice.n_sites, dtype=np.int32)[:, None]
        found, rates = self._matches(codes, lambda allowed: allowed[:, None]), []
        index = codes if self.ratios.shape[1] == 1 else sites << self._reach.size | codes
        for k, mask in enumerate(flips.flip_masks(lattice)):
            tilted = sum(self._tilted_rates(found, mask).values())
            ratio = kept(take(self.ratios[k].ravel(), index)) * self._far_ratio(carry, mask)
            rates.append(kept(jnp.where(tilted > 0, tilted * ratio, 0)))
        decay = weighted_sum(jnp.concatenate([self.rates, -tilt(self.s, self.b)]), found)
        guided = sum(rates)
        moves, total = jnp.concatenate(rates), map_lanes(jnp.sum, guided)
        return moves, total, map_lanes(jnp.sum, guided - decay)

    def _matches(self, codes: Array, at: Any) -> list[Any]:
        """For each pattern, which codes hold it. ``at`` takes a vector over sites to the codes."""
        each = (self._reach.finds(self.shape.lattice, x, codes) for x in self.shape.patterns)
        return [matches if allowed.all() else matches & at(allowed) for allowed, matches in each]

    def _tilted_rates(self, found: list[Any], mask: int | None = None) -> dict[int, Array]:
        """By rule, its tilted rate where it is found, or 0. ``mask`` keeps only its own rules."""
        rates = tilted_rate(self.rates, self.s, self.a)
        return {
            k: jnp.where(found[k] & (self.rates[k] > 0), rates[k], 0)
            for k, rule in enumerate(self.shape.lattice._patterns)
            if mask in (None, flips.flip_mask(rule))
        }

    def _signs(self, codes: Array, mask: int) -> dict[int, Array]:
        """For each offset in ``mask``, what the flip adds to that site: +1 or -1."""
        return {j: 1 - 2 * (codes >> self._reach.left + j & 1) for j in flips.offsets(mask)}

    def _far_ratio(self, carry: Any, mask: int) -> Any:
        """The factor of ``h(y) / h(x)`` that comes from the count and the pairs."""
        (codes, field, count), gain = carry, jnp.float32(0)
        signs, size = self._signs(codes, mask), mask.bit_count()
        if self.guide.by_count is not None:
            values = jnp.pad(jnp.float32(self.guide.by_count), size)
            for change in range(-size, size + 1, 2):
                own = kept(take(values, count + size + change) - take(values, count + size))
                gain = jnp.where(sum(signs.values()) == change, own, gain)
        if self.couplings is not None:
            here = np.arange(len(codes))
            for j, sign in signs.items():
                gain += sign * flips.ahead(field, j)
                for k in flips.offsets(mask % 2**j):
                    coupling = self.couplings[np.roll(here, -j), np.roll(here, -k)]
                    gain += coupling[:, None] * (sign * signs[k])
        return precise.exp(gain)

    def _make_move(self, carry: Any, rates: Array, moves: Array, words: Any) -> tuple[Any, Any]:
        (codes, field, count), lattice, reach = carry, self.shape.lattice, self._reach
        (n_sites, size), masks = codes.shape, flips.flip_masks(lattice)
        index = drawn_once(map_lanes(random.pick, rates, words[2:], words[0]))
        which, site = jnp.divmod(index, n_sites)
        code = kept(take(codes.ravel(), site * size + np.arange(size, dtype=np.int32)))
        mask = kept(weighted_sum(masks, [moves & (which == k) for k in range(len(masks))]))
        tilted = self._tilted_rates(self._matches(code, lambda allowed: take(allowed, site)))
        own = [mask == flips.flip_mask(rule) for rule in lattice._patterns]
        chances = jnp.stack([jnp.where(x, tilted[k], 0) for k, x in enumerate(own)])
        rule = map_lanes(random.pick, chances, words[1:2], words[0])

        # The flip shows in every code that overlaps it, and in the whole field.
        rows = np.arange(n_sites, dtype=np.int32)[:, None]
        ahead = jnp.where(site < rows, site - rows + n_sites, site - rows)
        flip = jnp.int32(mask) << reach.left
        seen = flip << jnp.minimum(ahead, 31) | flip >> jnp.minimum(n_sites - ahead, 31)
        for j, sign in self._signs(code, functools.reduce(operator.or_, masks)).items():
            sign = kept(sign * jnp.int32(mask >> j & 1))
            count += sign
            if self.couplings is not None:
                first = kept((site + j) % n_sites * n_sites)
                field += jnp.float32(sign) * kept(take(self.couplings.ravel(), first + rows))
        taken = [moves & (rule == k) for k in range(len(own))]
        return (codes ^ seen & 2**reach.size - 1, field, count), taken
