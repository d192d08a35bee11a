"""Uniformization, the fast kernel for sites with few values where many moves are open.

Each clone makes attempts at a fixed ``rate``, and each applies the matrix ``1 + (L_s - shift) /
rate``. With ``V`` the local eigenvalue, an attempt

    multiplies the weight by the row sum  Y = 1 + (V - shift) / rate,
    picks one of the n cells at random (see `cells`), and
    makes a move of that cell with the chance  n (tilted rate) / (rate Y).

That matrix has the eigenvectors of ``L_s``, so `Clock` recovers psi with no error from the time
step. ``rate`` must keep these chances below 1 in every state; see `attempt_rate`. There is no
guide.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import tilt, tilted_excess, tilted_rate
from jaxldf._jax import precise, random
from jaxldf._jax.arrays import add_at, as_floats, float32, loop, sum_of_rows, take
from jaxldf._jax.compiler import kept
from jaxldf._kinds.sites.cells import Cells
from jaxldf._kinds.sites.packing import SiteKernel
from jaxldf._kinds.sites.rates import InWords, Rates, Unpacked, look_up, rates_at
from jaxldf._kinds.sites.terms import Sites, Term
from jaxldf._population.kernel import Clock, Mutation
from jaxldf._tree import Numbers, namespace

#: Up to this many words are searched by comparing, which is quicker than a look-up in memory.
_MOST_SCANNED_WORDS = 12


class SiteAttemptState(NamedTuple):
    """How far the clones have come within one cloning step."""

    words: Array
    #: ``Y - 1``.
    excess: Array
    log_weight: Array
    flux: Array


class SiteAttempts(SiteKernel):
    """Its tables are packed to need few look-ups, since each costs twenty operations."""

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
        columns = [thresholds, changes] if is_alike else [thresholds, changes, a]
        #: ``(codes, outcomes, columns)``: the bits that flip, then the numbers of ``columns``.
        self.outcomes = xp.stack([cells.flips, *(float32(x).view(np.uint32) for x in columns)], -1)

    @property
    def _per_word(self) -> int:
        """How many site numbers fit in a word. A sort fits too: there are no more than places."""
        return 32 // max(self.model.geometry.n_sites, self.model._n_places).bit_length()

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size, packing, base = len(clones), self.packing, self.model._limit
        keys, is_scanned = random.subkeys(key, 0, 2), packing.n_words <= _MOST_SCANNED_WORDS
        words = kept(clones.T)

        def attempt(turn: Array, old: SiteAttemptState) -> SiteAttemptState:
            draw = kept(random.bits(keys[0], random.lanes(size), turn)[0])
            *sites, sort = self._fields(kept(random.below(draw, len(self.cells))))
            places = [packing.locate(site) for site in sites]
            read = _scan if is_scanned else functools.partial(_read_by_index, packing.n_words)
            found = read(old.words, [word for word, _ in places])
            values = [x >> bit & packing.mask for x, (_, bit) in zip(found, places, strict=True)]
            code = kept(functools.reduce(lambda total, x: total * base + x, values[::-1], sort))
            # The digits that the cell left over give the chance. A shared offset makes it exact.
            spare = draw * len(self.cells) + keys[1, 0] + jnp.uint32(turn) * np.uint32(0x9E3779B9)
            chance = jnp.float32(jnp.int32(spare >> 1)) * 2.0**-31 * (1 + old.excess)
            is_due = turn < self._attempts()
            flips, change, *rest = self._outcome(code, jnp.where(is_due, chance, jnp.inf))

            flux = old.flux + (rest[0] if self.a is None else jnp.where(flips > 0, self.a, 0))
            own = [flips >> k * packing.bits & packing.mask for k in range(self.n_own)]
            if is_scanned:
                words = _flip_by_scanning(old.words, places, own)
            else:
                words = _flip_by_index(packing.n_words, old.words, places, own, values)
            log_weight = old.log_weight + jnp.where(is_due, precise.quick_log1p(old.excess), 0)
            return SiteAttemptState(words, old.excess + change, log_weight, flux)

        zeros = jnp.zeros(size, jnp.float32)
        local = sum(sum_of_rows(kept(self._rates(x, words).local)) for x in self.model._terms)
        excess = (local - self.shift) * self.interval
        start = SiteAttemptState(words if is_scanned else clones.ravel(), excess, zeros, zeros)
        end = loop(self._loop_length(), attempt, start)
        clones = end.words.T if is_scanned else end.words.reshape(clones.shape)
        return Mutation(clones, end.log_weight, end.flux)

    def sample(self, clones: Array) -> Array | None:
        if self.model.b is None:
            return None
        return sum_of_rows(self._rates(self.model.b, kept(clones.T)).b)

    def _rates(self, term: Term, words: Array) -> Rates:
        return rates_at(term, InWords(self.packing), Unpacked(words), self.s, None, self.model)

    def _fields(self, cell: Array) -> list[Array]:
        """The sites of each clone's window, and then its sort of cell."""
        words, bits = look_up(self.cells, cell), 32 // self._per_word
        each = (divmod(k, self._per_word) for k in range(self.width + 1))
        return [words[word] >> k * bits & 2**bits - 1 for word, k in each]

    def _outcome(self, code: Array, chance: Array) -> list[Array]:
        """The bits that flip, the change of ``Y``, and any ``a``; all zero if no move is made."""
        table = look_up(self.outcomes, jnp.int32(code))
        chosen = [jnp.zeros_like(code)] * (table.shape[1] - 1)
        for flips, threshold, *changes in table[::-1]:
            is_taken = chance < as_floats(threshold)
            chosen = [jnp.where(is_taken, *x) for x in zip([flips, *changes], chosen, strict=True)]
        return [chosen[0], *map(as_floats, chosen[1:])]

    def overflows(self) -> bool:
        return not self.clock.attempts < np.inf

    def cost(self) -> float:
        return 36 + 2 * self.packing.n_words + self.model._n_places / 8

    def effort(self) -> float:
        return 8 + self.width


def _scan(words: Array, rows: list[Array]) -> list[Array]:
    """Each clone's word in each of ``rows``, from ``(n_words, clones)`` words, by comparing."""

    def read(row: Array) -> Array:
        found = words[0]
        for k in range(1, len(words)):
            found = jnp.where(row == k, words[k], found)
        return found

    return list(map(read, rows))


def _flip_by_scanning(words: Array, places: list[Any], flips: list[Array]) -> Array:
    """Flip bits of the first sites, whose ``places`` are a word and a bit each."""
    rows = np.arange(len(words), dtype=np.uint32)[:, None]
    masks = kept(jnp.stack([x << bit for x, (_, bit) in zip(flips, places, strict=False)]))
    for (word, _), mask in zip(places, masks, strict=False):
        words ^= jnp.where(rows == word, mask, 0)
    return words


def _read_by_index(n_words: int, words: Array, rows: list[Array]) -> list[Array]:
    """As `_scan`, from one vector that holds the clones one after another."""
    first = random.lanes(len(words) // n_words) * n_words
    return list(kept(take(words, kept(jnp.int32(jnp.stack(rows) + first)))))


def _flip_by_index(
    n_words: int, words: Array, places: list[Any], flips: list[Array], values: list[Array]
) -> Array:
    """As `_flip_by_scanning`, for that vector. It adds, since two sites may share a word."""
    first = random.lanes(len(words) // n_words) * n_words
    own = list(zip(places, flips, values, strict=False))
    index = jnp.stack([jnp.int32(word + first) for (word, _), _, _ in own])
    steps = jnp.stack([((x ^ flip) - x) << bit for (_, bit), flip, x in own])
    return add_at(words, *(x.ravel() for x in kept((index, steps))))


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
