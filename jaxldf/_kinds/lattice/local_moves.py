"""Attempts at random sites (see `attempts`) without a guide.

The local eigenvalue is then linear in ``N_p(x)``, how often each pattern ``p`` is found in ``x``:

    V(x) = sum over rules of (rule's rate) (exp(-s a) - 1) N_p(x) - s sum over b of b_p N_p(x).

If the widest pattern has ``width`` sites, a move changes only counts within ``width - 1`` sites of
its own. So the window has ``3 width - 2`` sites, and the rule is looked for in its middle.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import precise
from jaxldf._jax.arrays import float32
from jaxldf._kinds.lattice import bits, flips
from jaxldf._kinds.lattice.attempts import Attempts, attempt_rate
from jaxldf._kinds.lattice.packed import (
    FluxCounter,
    LatticeShape,
    growth_rates,
    tilted_rates,
    typical_growth,
    weighted_sum,
)
from jaxldf._kinds.lattice.rules import Pattern, Rules
from jaxldf._tree import Numbers, namespace

#: The counts for all 16 windows of so many sites fit in one word, at two bits each.
_TABLED_SITES = 4


class LocalMoves(Attempts):
    """``Y - 1`` is ``offset + coefficients . counts``, for the counts of the `_terms`."""

    def __init__(self, lattice: Rules, s: Numbers, dt: Numbers, counter: FluxCounter) -> None:
        super().__init__(lattice, None, counter)
        shift, rate = self.shift_and_rate(lattice, s)
        interval = self._set_clock(tilted_rates(lattice, s), dt, shift, rate)
        coefficients = precise.matmul(_terms(self.shape)[1], growth_rates(lattice, s))
        self.coefficients = float32(coefficients * interval)
        self.offset = float32(-shift * interval)

    @staticmethod
    def shift_and_rate(lattice: Rules, s: Numbers) -> tuple[Numbers, Numbers]:
        """A typical ``V`` as the shift, and the `attempt_rate` that goes with it."""
        shape, shift, xp = LatticeShape(lattice), typical_growth(lattice, s), namespace(lattice, s)
        busiest = shape.site_values(xp.pad(tilted_rates(lattice, s), (0, len(lattice.b))))[1].max()
        deficit = shift + shape.upper_bound(-growth_rates(lattice, s))
        return shift, attempt_rate(shape, busiest, deficit)

    def _rule_offset(self, rule: Pattern) -> int:
        return self.shape.width - 1

    def _guide_ratios(self, window: Array, cursor: bits.Cursor) -> list[Any]:
        return [1] * len(self.rates)

    def _excess(self, clones: Array) -> Array:
        terms = self.shape.occurrences(clones, _terms(self.shape)[0])
        return self.offset + weighted_sum(self.coefficients, terms)

    def _excess_change(
        self, window: Array, flip: Array, cursor: bits.Cursor, born: Any = None
    ) -> Any:
        """What ``flip`` adds to ``Y``. ``born``, the change in particles, saves counting them."""
        # XLA can drop the addition of -0.0, but not that of 0.0.
        change, conserved = -0.0, self.shape.lattice._conserves_particles
        for k, term in enumerate(_terms(self.shape)[0]):
            everywhere = self.shape.is_everywhere(term)
            counts_sites = term.care == 1 and everywhere
            if not term.care or (counts_sites and conserved):
                continue
            if counts_sites and born is not None:
                change += self.coefficients[k] * jnp.float32(born if term.value else -born)
                continue
            places: Any = np.uint32(_changeable_places(self.shape, term))
            if not everywhere:
                places = places & self._anchors(term, cursor)
            new, old = (self._count(term, x, places) for x in (window ^ flip, window))
            change += self.coefficients[k] * jnp.float32(new - old)
        return change

    def _count(self, term: Pattern, window: Array, places: Any) -> Array:
        """How often ``term`` begins in the window at one of the bits of ``places``."""
        width = self.shape.width
        if 3 * width - 2 > _TABLED_SITES or not isinstance(places, np.uint32):
            return bits.count(_matches(term, window, places), 2 * width - 1)
        counts = np.bitwise_count(_matches(term, np.arange(16, dtype=np.uint32), places))
        table = np.uint32(sum(int(x) << 2 * code for code, x in enumerate(counts)))
        return jnp.int32(jnp.right_shift(table, window << 1 & 30) & 3)


def _changeable_places(shape: LatticeShape, term: Pattern) -> int:
    """The places in the window at which a move can make or break ``term``."""
    flipped = functools.reduce(operator.or_, (rule.flip for rule in shape.lattice._patterns))
    places = range(2 * shape.width - 1)
    return sum(1 << j for j in places if term.care << j & flipped << shape.width - 1)


def _matches(term: Pattern, window: Any, places: Any) -> Any:
    """Those bits of ``places`` at which ``term`` begins in the window."""
    for j in flips.offsets(term.care):
        places = places & (window if term.value >> j & 1 else ~window) >> j
    return places


@functools.lru_cache(maxsize=16)
def _terms(shape: LatticeShape) -> tuple[tuple[Pattern, ...], np.ndarray]:
    """Few patterns to count, and the matrix that maps the lattice's own patterns onto them.

    Writing each 0 as ``1 - n`` leaves products of occupations, of which many coincide. Where that
    gives more terms instead of fewer, the lattice's own patterns are kept.
    """
    expansions: dict[Pattern, np.ndarray] = {}
    for k, pattern in enumerate(shape.patterns):
        zeros = pattern.care & ~pattern.value
        for chosen in (part for part in range(zeros + 1) if part & zeros == part):
            ones, width = pattern.value | chosen, pattern.width
            if shape.is_everywhere(pattern):
                ones >>= flips.offsets(ones or 1)[0]
                width = max(ones.bit_length(), 1)
            term = Pattern(width, ones, ones, 0, pattern.at)
            row = expansions.setdefault(term, np.zeros(len(shape.patterns)))
            row[k] += (-1) ** chosen.bit_count()
    if len(expansions) > len(shape.patterns) + 1:
        return shape.patterns, np.eye(len(shape.patterns))
    return tuple(expansions), np.array(list(expansions.values()))
