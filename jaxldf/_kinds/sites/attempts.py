"""The fast path for few-valued sites where many moves are open: try one random cell at a time.

An attempt applies ``1 + (L_s - shift) / rate``. It multiplies the weight by that matrix's row sum
``Y = 1 + (V - shift) / rate``, and accepts a move with the chance
``(tilted rate) / (Y rate / cells)``.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import tilt, tilted_excess, tilted_rate
from jaxldf._jax import precise, random
from jaxldf._jax.arrays import add_at, float32, loop, sum_of_rows, take
from jaxldf._jax.compiler import kept
from jaxldf._kinds.sites.cells import Cells
from jaxldf._kinds.sites.packing import SiteKernel
from jaxldf._kinds.sites.rates import InWords, Unpacked, rates_at
from jaxldf._kinds.sites.terms import Sites
from jaxldf._population.kernel import Clock, Mutation
from jaxldf._tree import Numbers, namespace

#: Up to so many words are searched by comparing, which is quicker than a look-up in memory.
_MOST_SCANNED_WORDS = 12


class SiteAttemptState(NamedTuple):
    words: Array
    #: ``Y - 1``.
    excess: Array
    log_weight: Array
    flux: Array


class SiteAttempts(SiteKernel):
    """A look-up costs as much as twenty operations, so the tables are packed to need few."""

    _static = (*SiteKernel._static, "n_own", "width")
    staggered = True

    def __init__(self, model: Sites, s: Numbers, dt: Numbers, cells: Cells, shift: Numbers) -> None:
        xp, self.model, self.s = namespace(s, dt), model._replace(), float32(s)
        tilted, local, rate = attempt_rate(cells, s, shift)
        attempts = xp.maximum(xp.ceil(rate * dt), 1)
        self.clock, interval = Clock(dt, shift, attempts), dt / attempts
        self.turns = xp.minimum(attempts, 2**27).astype(np.int32)
        self.shift, self.interval = float32(shift), float32(interval)
        self.n_own, self.width = cells.n_own, cells.windows.shape[1]
        #: For each cell: the sites of its window and then its sort, several to a word.
        fields = np.column_stack([cells.windows, cells.sorts])
        fields = np.pad(fields, ((0, 0), (0, -fields.shape[1] % self._per_word)))
        shifts = 32 // self._per_word * np.arange(self._per_word)
        self.cells = (fields.reshape(len(fields), -1, self._per_word) @ 2**shifts).astype(np.uint32)

        changes = (local[cells.after] - local[cells.before]).sum(-1) * interval
        a = cells.a[cells.entries]
        is_alike = np.ptp(a[cells.flips > 0]) == 0
        self.a = float32(a[cells.flips > 0][0]) if is_alike else None
        thresholds = tilted[cells.entries].cumsum(1) * interval * len(fields)
        columns = [thresholds, changes, *[a] * (not is_alike)]
        #: ``(codes, outcomes, columns)``: the bits that flip, then the numbers of ``columns``.
        self.outcomes = xp.stack([cells.flips, *(float32(x).view(np.uint32) for x in columns)], -1)

    @property
    def _per_word(self) -> int:
        """Sorts are no more than the cells."""
        return 32 // max(self.model.geometry.n_sites, self.model._n_places).bit_length()

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size, packing, base = len(clones), self.packing, self.model._limit
        keys, is_scanned = random.subkeys(key, 0, 2), packing.n_words <= _MOST_SCANNED_WORDS
        words = kept(clones.T)

        def attempt(turn: Array, old: SiteAttemptState) -> SiteAttemptState:
            draw = kept(random.bits(keys[0], random.lanes(size), turn)[0])
            *sites, sort = self._fields(kept(random.below(draw, len(self.cells))))
            places = [packing.locate(site) for site in sites]
            read = _scanned if is_scanned else functools.partial(_looked_up, packing.n_words)
            found = read(old.words, [word for word, _ in places])
            values = [
                x >> shift & packing.mask for x, (_, shift) in zip(found, places, strict=True)
            ]
            code = kept(functools.reduce(lambda total, x: total * base + x, values[::-1], sort))
            # The digits that the cell left over give the chance. A shared offset makes it exact.
            spare = draw * len(self.cells) + keys[1, 0] + jnp.uint32(turn) * np.uint32(0x9E3779B9)
            chance = jnp.float32(jnp.int32(spare >> 1)) * 2.0**-31 * (1 + old.excess)
            is_due = turn < self._attempts()
            flips, change, *rest = self._outcome(code, jnp.where(is_due, chance, jnp.inf))

            own = [
                x ^ flips >> k * packing.bits & packing.mask
                for k, x in enumerate(values[: self.n_own])
            ]
            flux = old.flux + (rest[0] if self.a is None else jnp.where(flips > 0, self.a, 0))
            if is_scanned:
                rows, words = np.arange(packing.n_words, dtype=np.uint32)[:, None], old.words
                masks = kept(
                    jnp.stack(
                        [
                            (flips >> k * packing.bits & packing.mask) << places[k][1]
                            for k in range(self.n_own)
                        ]
                    )
                )
                for (word, _), mask in zip(places, masks, strict=False):
                    words ^= jnp.where(rows == word, mask, 0)
            else:
                index = jnp.stack(
                    [
                        jnp.int32(word + random.lanes(size) * packing.n_words)
                        for word, _ in places[: self.n_own]
                    ]
                )
                steps = jnp.stack(
                    [
                        (y - x) << shift
                        for y, x, (_, shift) in zip(own, values, places, strict=False)
                    ]
                )
                words = add_at(old.words, *(x.ravel() for x in kept((index, steps))))
            log_weight = old.log_weight + jnp.where(is_due, precise.quick_log1p(old.excess), 0)
            return SiteAttemptState(words, old.excess + change, log_weight, flux)

        view, zeros = InWords(packing), jnp.zeros(size, jnp.float32)
        each = [
            rates_at(x, view, Unpacked(words), self.s, None, self.model) for x in self.model._terms
        ]
        excess = (sum(sum_of_rows(kept(x.local)) for x in each) - self.shift) * self.interval
        start = SiteAttemptState(words if is_scanned else clones.ravel(), excess, zeros, zeros)
        end = loop(self._loop_length(), attempt, start)
        return Mutation(
            end.words.T if is_scanned else end.words.reshape(clones.shape), end.log_weight, end.flux
        )

    def sample(self, clones: Array) -> Array | None:
        if self.model.b is None:
            return None
        unpacked = Unpacked(kept(clones.T))
        return sum_of_rows(
            rates_at(self.model.b, InWords(self.packing), unpacked, self.s, None, self.model).b
        )

    def _fields(self, cell: Array) -> list[Array]:
        words, bits = _rows(self.cells, cell), 32 // self._per_word
        each = (divmod(k, self._per_word) for k in range(self.width + 1))
        return [words[word] >> k * bits & 2**bits - 1 for word, k in each]

    def _outcome(self, code: Array, chance: Array) -> list[Array]:
        """The bits that flip, and the changes: all zero if no move is accepted."""
        table = _rows(self.outcomes, jnp.int32(code))
        chosen = [jnp.zeros_like(code)] * (table.shape[1] - 1)
        for flips, threshold, *changes in table[::-1]:
            is_taken = chance < lax.bitcast_convert_type(threshold, jnp.float32)
            chosen = [jnp.where(is_taken, *x) for x in zip([flips, *changes], chosen, strict=True)]
        return [chosen[0], *(lax.bitcast_convert_type(x, jnp.float32) for x in chosen[1:])]

    def overflows(self) -> bool:
        return not self.clock.attempts < np.inf

    def cost(self) -> float:
        return 36 + 2 * self.packing.n_words + self.model._n_places / 8

    def effort(self) -> float:
        return 8 + self.width


def _rows(table: Any, index: Array) -> Array:
    """``table[index]``, with clones last."""
    within = np.arange(table[0].size, dtype=np.int32).reshape(*table.shape[1:], 1)
    return kept(take(table.ravel(), kept(index * table[0].size + within)))


def _scanned(words: Array, places: list[Array]) -> list[Array]:
    def read(place: Array) -> Array:
        return functools.reduce(
            lambda found, k: jnp.where(place == k, words[k], found), range(1, len(words)), words[0]
        )

    return list(map(read, places))


def _looked_up(n_words: int, words: Array, places: list[Array]) -> list[Array]:
    first = random.lanes(len(words) // n_words) * n_words
    return list(kept(take(words, kept(jnp.int32(jnp.stack(places) + first)))))


def attempt_rate(cells: Cells, s: Numbers, shift: Numbers) -> tuple[Any, Any, Numbers]:
    """Each entry's tilted rate and share of ``V``; and a rate of attempts with ``Y >= 1/2``."""
    xp = namespace(s, shift)
    tilted = tilted_rate(cells.rate, s, cells.a)
    local = tilted_excess(cells.rate, s, cells.a) + tilt(s, cells.b)
    sizes = np.diff(cells.begins, append=len(cells.rate) - 1)
    entries = cells.begins[:, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
    deficit = xp.maximum(shift - (local[entries].min(1) * cells.counts).sum(), 0)
    busiest = len(cells.sorts) * tilted[cells.entries].sum(1).max()
    return tilted, local, xp.maximum(busiest + deficit, 2 * deficit)
