"""Attempts at random sites (see `attempts`) under a guide of windows: a Doob transform by tables.

The guide multiplies a rate by ``h(y) / h(x)``, which depends only on the few sites round the move.
Those sites, as the bits of an integer, are its *code*. So ``w`` is a look-up, and

    V(x) = sum over the sites i of local[i, the code that begins at i].

A move changes only the codes that overlap it, and further tables hold the sum of those changes. A
table has one row on a uniform ring, and otherwise a row for each site at which a code may begin.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import precise
from jaxldf._jax.arrays import float32, take
from jaxldf._jax.compiler import kept
from jaxldf._jax.lanes import map_lanes
from jaxldf._kinds.lattice import bits, flips
from jaxldf._kinds.lattice.attempts import Attempts, attempt_rate, fits_random_sites
from jaxldf._kinds.lattice.packed import FluxCounter, LatticeShape, decay_rates, tilted_rates
from jaxldf._kinds.lattice.rules import Pattern, Rules
from jaxldf._kinds.lattice.windows import Windows
from jaxldf._tree import Numbers, namespace

#: A table of changes in ``V`` is cut into pieces with so many bits of index, to stay in a cache.
_MOST_BITS = 17
#: The numbers that it takes to build the other tables, which bounds memory and time.
_MOST_ENTRIES = 2**22
#: On a uniform ring, the least ``V`` is bounded over a stretch of so many sites, and scaled up.
_LONGEST_BOUND = 32


class Reach(NamedTuple):
    """How far a move reaches: the sites on which its ``w``, and its change of ``V``, depend."""

    #: A code has ``size`` sites, of which ``left`` lie before the first flip.
    left: int
    size: int
    #: The number of sites on which the change of ``V`` depends: all codes that overlap the flip.
    window: int

    @classmethod
    def of(cls, shape: LatticeShape, width: int) -> "Reach":
        span = max(flips.flip_masks(shape.lattice)).bit_length()
        left = max(width - 1, *map(flips.first_flip, shape.patterns))
        right = max(span + width - 1, *(p.width - flips.first_flip(p) for p in shape.patterns))
        return cls(left, left + right, 2 * (left + right - 1) + span)

    def finds(self, lattice: Rules, pattern: Pattern, codes: Any) -> tuple[np.ndarray, Any]:
        """The sites at which a code that holds the pattern may begin, and which codes hold it."""
        begin = self.left - flips.first_flip(pattern)
        allowed = np.roll(flips.anchor_sites(lattice, pattern), -begin)
        return allowed, codes >> begin & pattern.care == pattern.value

    def pieces(self, rows: int) -> list[tuple[int, int]]:
        """The offset and size of overlapping parts of the window. Each code lies in just one."""
        widest = max(_MOST_BITS - (rows - 1).bit_length(), self.size)
        offsets = range(0, self.window - self.size + 1, widest - self.size + 1)
        return [(offset, min(widest, self.window - offset)) for offset in offsets]


class GuidedMoves(Attempts):
    """The window begins ``Reach.size - 1`` sites before the first flip of every rule."""

    guide: Windows

    def __init__(
        self, lattice: Rules, s: Numbers, dt: Numbers, guide: Windows, counter: FluxCounter
    ) -> None:
        super().__init__(lattice, guide, counter)
        ratios, rates, local = tables(lattice, s, guide)
        xp, reach = namespace(rates, ratios), self._reach
        shift, rate = _shift_and_rate(self.shape, guide, rates, local)
        interval = self._set_clock(tilted_rates(lattice, s), dt, shift, rate)
        local = (local - shift / lattice.n_sites) * interval
        # Rows repeated past the end of the ring spare the loop a remainder.
        rows = np.arange(lattice.n_sites + reach.window) % len(local) if len(local) > 1 else [0]
        self.ratios, self.local = float32(ratios[:, rows]), float32(local[np.array(rows)])
        self.changes = []
        for offset, size in reach.pieces(len(local)):
            sums, codes = _sliding_sums(xp.roll(local, -offset, 0), size), np.arange(2**size)
            changes = [sums[:, codes ^ flip >> offset & 2**size - 1] - sums for flip in self._flips]
            self.changes.append(float32(xp.stack(changes)))

    @staticmethod
    def takes(lattice: Rules, s: Numbers, guide: Windows) -> bool:
        """Whether the guide is local and small enough, and the lattice `fits_random_sites`."""
        is_local = guide.pairs is None and guide.by_count is None and has_room(lattice, guide.width)
        return is_local and fits_random_sites(lattice, s)

    def effort(self) -> float:
        return 40 + 10 * len(self.changes)

    @property
    def _reach(self) -> Reach:
        return Reach.of(self.shape, self.guide.width)

    @property
    def _flips(self) -> list[int]:
        """Each flip mask at its position in the window."""
        return [mask << self._reach.size - 1 for mask in flips.flip_masks(self.shape.lattice)]

    def _rule_offset(self, rule: Pattern) -> int:
        return self._reach.size - 1 - flips.first_flip(rule)

    def _guide_ratios(self, window: Array, cursor: bits.Cursor) -> list[Any]:
        lattice, reach = self.shape.lattice, self._reach
        site, offset = self.shape.words.site_at(cursor), reach.size - 1 - reach.left
        index = self._index(site, window, offset, reach.size)
        found = {
            mask: kept(take(table.ravel(), index))
            for mask, table in zip(flips.flip_masks(lattice), self.ratios, strict=True)
        }
        return [found[flips.flip_mask(rule)] for rule in lattice._patterns]

    def _index(self, site: Any, window: Array, offset: Any, size: int) -> Array:
        """The flat table index of the ``size`` sites ``offset`` into the window at ``site``."""
        code = window >> offset & 2**size - 1
        return kept(code if len(self.local) == 1 else (site + offset) << size | code)

    def _excess(self, clones: Array) -> Array:
        words, rows = self.shape.words, kept(clones.T)
        word, bit = words.word_of_site, words.bit_of_site[:, None]
        high = rows[(word + 1) % words.count] << (words.lengths[word][:, None] - bit)
        sites = np.arange(words.n_sites, dtype=np.uint32)[:, None]
        index = self._index(sites, rows[word] >> bit | high, 0, self._reach.size)
        return map_lanes(jnp.sum, kept(take(self.local.ravel(), index)))

    def _excess_change(self, window: Array, flip: Array, cursor: bits.Cursor) -> Any:
        site, total = self.shape.words.site_at(cursor), 0.0
        pieces = self._reach.pieces(self.changes[0].shape[1])
        for (offset, size), table in zip(pieces, self.changes, strict=True):
            code = window >> offset & 2**size - 1
            code = code if len(self.local) == 1 else site << size | code
            index = jnp.zeros_like(code)  # a refused move reads an entry that is in the cache
            for k, mask in enumerate(self._flips):
                index = jnp.where(flip == mask, code + k * table[0].size, index)
            total += kept(take(table.ravel(), kept(index)))
        return jnp.where(flip > 0, total, 0)


def has_room(lattice: Rules, width: int) -> bool:
    """Whether the window for a guide of this width fits in two words, and its tables in memory."""
    shape = LatticeShape(lattice)
    reach = Reach.of(shape, width)
    entries = (len(shape.patterns) + reach.size) * shape.n_rows << reach.size
    return reach.window <= min(shape.words.widest_window, 32) and entries <= _MOST_ENTRIES


def tables(lattice: Rules, s: Numbers, guide: Windows) -> tuple[Numbers, Numbers, Numbers]:
    """Tables over ``(rows, codes)``: `ratio_tables`, the sum of ``w`` and the share of ``V``."""
    shape, ratios = LatticeShape(lattice), ratio_tables(lattice, guide)
    reach, (_, rows, count) = Reach.of(shape, guide.width), ratios.shape

    def found(pattern: Any) -> np.ndarray:
        allowed, matches = reach.finds(lattice, pattern, np.arange(count))
        return 1.0 * np.outer(allowed[:rows], matches)

    masks, decay = flips.flip_masks(lattice), decay_rates(lattice, s)
    guided = sum(
        found(rule) * rate * ratios[masks.index(flips.flip_mask(rule))]
        for rule, rate in zip(lattice._patterns, tilted_rates(lattice, s), strict=True)
    )
    plain = sum(decay[k] * found(pattern) for k, pattern in enumerate(shape.patterns))
    return ratios, guided, guided - plain


def ratio_tables(lattice: Rules, guide: Windows) -> Numbers:
    """``(masks, rows, codes)``: the factor of ``h(y) / h(x)`` that comes from the windows."""
    xp, shape = namespace(guide.table), LatticeShape(lattice)
    reach, rows = Reach.of(shape, guide.width), max(shape.n_rows, len(guide.table))
    codes, masks = np.arange(2**reach.size), flips.flip_masks(lattice)
    log_h = _sliding_sums(xp.asarray(guide.table, dtype=float), reach.size)
    ratios = xp.stack([precise.exp(log_h[:, codes ^ x << reach.left] - log_h) for x in masks])
    return xp.broadcast_to(ratios, (len(masks), rows, len(codes)))


def _shift_and_rate(
    shape: LatticeShape, guide: Windows, rates: Numbers, local: Numbers
) -> tuple[Numbers, Numbers]:
    """The guide's psi or else the mean of ``V``, and the `attempt_rate` for that shift.

    The shift is raised to the lower bound on ``V`` if it is below it.
    """
    xp, n_sites = namespace(rates, local), shape.lattice.n_sites
    # The shares of V cancel between neighbours, so their separate minima would be a poor bound.
    # Dynamic programming finds the least sum over a whole stretch of overlapping codes.
    stretch = min(n_sites, _LONGEST_BOUND) if len(local) == 1 else n_sites
    lowest = local[-1]
    for site in reversed(range(stretch - 1)):
        lowest = local[site % len(local)] + xp.repeat(lowest.reshape(2, -1).min(axis=0), 2)
    floor = lowest.min() * n_sites / stretch
    shift = xp.maximum(n_sites * local.mean() if guide.psi is None else guide.psi, floor)
    return shift, attempt_rate(shape, rates.max(), shift - floor)


def _sliding_sums(table: Numbers, size: int) -> Numbers:
    """For each code of ``size`` bits, the sum of ``table`` over the shorter codes inside it."""
    xp, count, codes = namespace(table), table.shape[1], np.arange(2**size)
    starts = range(size - count.bit_length() + 2)
    return sum(xp.roll(table, -start, axis=0)[:, codes >> start & count - 1] for start in starts)
