"""The guide that is learned for a lattice, and the change of any guide's ``log h`` under a flip."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH
from jaxldf._kinds.lattice import flips
from jaxldf._tree import Numbers

#: Up to this width a table is read by comparisons, which vectorise, unlike look-ups.
_WIDEST_COMPARED = 2


class Windows(LogH):
    """``log h = sum_i table[i, sites from i on] + sum_{i<j} J[i, j] m_i m_j``, ``m = n - 1/2``.

    On a uniform ring ``table`` has a single row and ``J = pairs[0, j - i]``. Otherwise each site
    has a row, and ``J = pairs[0, j - i] + pairs[1, i + j]``: a direct term and its mirror image.
    ``by_count[number of ones]`` is added to ``log h``. It and ``pairs`` may be None.
    """

    tag = "windows"

    def __init__(self, table: Numbers, pairs: Numbers = None, by_count: Numbers = None) -> None:
        self.table, self.pairs, self.by_count = table, pairs, by_count

    @property
    def width(self) -> int:
        return int(self.table.shape[-1]).bit_length() - 1

    def log_h(self, state: Array) -> Array:
        total = self._look_up(flips.window_codes(state, self.width)).sum()
        if self.by_count is not None:
            total += jnp.asarray(self.by_count)[state.sum()]
        if self.pairs is None:
            return total
        return total + (self._field(state) * (state - 0.5)).sum() / 2

    def flip_log_ratios(self, sites: Array, mask: int) -> Array:
        """``(L,)``: the change of ``log h`` if ``mask`` is flipped at each site, from its terms."""
        span = mask.bit_length()
        if self.width + span - 1 > len(sites):  # a window would see the flip from both sides
            return ratios_by_trial(self, sites, mask)
        codes = flips.window_codes(sites, self.width)
        before, total = self._look_up(codes), jnp.zeros(len(sites), jnp.float32)
        for start in range(1 - self.width, span):
            seen = (mask << self.width >> (start + self.width)) % 2**self.width
            total += flips.ahead(self._look_up(codes ^ seen) - before, start)
        if self.by_count is not None:
            total += self._count_ratios(sites, mask)
        if self.pairs is None:
            return total
        couplings, sign = self.couplings(len(sites)), jnp.float32(1 - 2 * sites)
        gain, here = sign * self._field(sites), np.arange(len(sites))
        for j in flips.offsets(mask):
            total += flips.ahead(gain, j)
            for k in flips.offsets(mask % 2**j):
                coupling = couplings[np.roll(here, -j), np.roll(here, -k)]
                total += coupling * flips.ahead(sign, j) * flips.ahead(sign, k)
        return total

    def _count_ratios(self, sites: Array, mask: int) -> Any:
        """The share of ``by_count`` in `flip_log_ratios`."""
        values, size = jnp.pad(self.by_count, mask.bit_count()), mask.bit_count()
        ones, count = sum(flips.ahead(sites, j) for j in flips.offsets(mask)), sites.sum()
        gains = (values[count + 2 * (size - k)] - values[count + size] for k in range(size + 1))
        return sum(jnp.where(ones == k, gain, 0) for k, gain in enumerate(gains))

    def _look_up(self, codes: Array) -> Any:
        """``table[i, codes[i]]`` for each site ``i``."""
        if self.width <= _WIDEST_COMPARED:
            return sum(jnp.where(codes == k, x, 0) for k, x in enumerate(self.table.T))
        rows = np.arange(len(self.table), dtype=np.int32) << self.width
        entries = jnp.ravel(self.table).at[rows + codes]
        return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _field(self, sites: Array) -> Array:
        """``sum_j J[i, j] m_j`` for each site ``i``."""
        return jnp.matmul(jnp.float32(sites) - 0.5, self.couplings(len(sites)), precision="highest")

    def couplings(self, n_sites: int) -> Numbers:
        """The symmetric matrix ``J``, with a zero diagonal."""
        pairs, (i, j) = self.pairs, np.indices((n_sites, n_sites))
        if len(pairs) == 1:
            return pairs[0, np.minimum(abs(i - j), n_sites - abs(i - j))] * (i != j)
        return (pairs[0, abs(i - j)] + pairs[1, i + j]) * (i != j)


def flip_log_ratios(guide: LogH, sites: Array, mask: int) -> Array:
    """``(L,)``: the change of ``log h`` when ``mask`` is flipped at each site."""
    if isinstance(guide, Windows):
        return guide.flip_log_ratios(sites, mask)
    return ratios_by_trial(guide, sites, mask)


def ratios_by_trial(guide: LogH, sites: Array, mask: int) -> Array:
    """`flip_log_ratios` for any guide, by evaluating ``log h`` after each of the ``L`` flips."""
    after = jax.vmap(lambda site: guide.log_h(flips.apply_flip(sites, mask, site)))
    return after(jnp.arange(len(sites), dtype=jnp.int32)) - guide.log_h(sites)
