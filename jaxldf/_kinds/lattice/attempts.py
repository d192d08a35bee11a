"""The fast path for lattices: try one random site at a time, with shifts, masks and counts.

An attempt applies ``1 + (L_s - shift) / rate``. It multiplies the weight by that matrix's row
sum ``Y = 1 + (V - shift) / rate``, where ``V`` is the local eigenvalue, and accepts a move with
probability ``(tilted rate) / (Y rate / places)``. Every clone makes equally many attempts.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import precise, random
from jaxldf._jax.arrays import either, float32, loop, take
from jaxldf._jax.compiler import kept
from jaxldf._kinds.lattice import bits
from jaxldf._kinds.lattice.packed import LatticeKernel, LatticeShape, tilted_rates
from jaxldf._kinds.lattice.rules import Pattern, Rules
from jaxldf._population.kernel import Clock, Mutation
from jaxldf._tree import Numbers, is_traced, namespace

ATTEMPTS_PER_TURN = 8
_MOST_RULES = 32


class AttemptState(NamedTuple):
    """One step's running state, beside the sites."""

    #: ``Y - 1`` of the present configuration.
    excess: Array
    log_weight: Array
    flux: tuple[Array, ...]


class Attempts(LatticeKernel):
    """A subclass sets the clock and the thresholds, and defines the four methods that follow."""

    attempts_per_turn = ATTEMPTS_PER_TURN
    thresholds: Numbers

    def _begin(self, rule: Pattern) -> int:
        """Where in the window the rule is looked for."""
        raise NotImplementedError

    def _factors(self, window: Array, cursor: bits.Cursor) -> list[Any]:
        """By how much a guide multiplies each rule's rate."""
        raise NotImplementedError

    def _excess(self, clones: Array) -> Array:
        """``Y - 1`` of each clone."""
        raise NotImplementedError

    def _change(self, window: Array, flip: Array, cursor: bits.Cursor) -> Any:
        """What ``flip`` adds to ``Y``."""
        raise NotImplementedError

    def _set_clock(self, tilted: Numbers, dt: Numbers, shift: Numbers, rate: Numbers) -> Numbers:
        """Fit whole turns into ``dt``, and return the time per attempt."""
        xp = namespace(dt, shift, rate)
        turns = xp.maximum(xp.ceil(rate * dt / ATTEMPTS_PER_TURN), 1)
        self.clock = Clock(dt, shift, turns * ATTEMPTS_PER_TURN)
        self.turns = xp.minimum(turns, 2**24).astype(np.int32)
        interval = dt / self.clock.attempts
        self.thresholds = float32(tilted * interval * self.shape.words.n_places * 2.0**31)
        return interval

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size, keys = len(clones), random.subkeys(key, 0, 2)
        walk = AttemptState(
            self._excess(clones), jnp.zeros(size, jnp.float32), self.counter.registers(size)
        )
        # Shared extra digits give even a tiny acceptance its exact probability.
        dither = random.below(keys[1, 0], self.shape.words.n_places), random.uniform(keys[1, 1])
        clones, walk = self._run(keys[0], clones, walk, dither)
        return Mutation(clones, walk.log_weight, self.counter.read(walk.flux, self.clock.attempts))

    def _run(self, key: Array, clones: Array, walk: AttemptState, dither: Any) -> Any:
        """One attempt in a few short loops, since a look-up in memory cannot join a fused one."""
        clone, storage = random.lanes(len(clones)), bits.storage_for(*clones.shape)

        def attempt(index: Array, carry: tuple[Array, AttemptState]) -> tuple[Array, AttemptState]:
            (words, old), due = carry, index < self._attempts()
            cursor, chance = self._aim(kept(random.bits(key, clone, index)[0]), dither)
            window, flipped = storage.window(words, cursor)
            flip, new = self._attempt(window, cursor, jnp.where(due, chance, jnp.inf), old)
            log_y = jnp.where(due, precise.quick_log1p(old.excess), np.float32(0))
            log_weight = old.log_weight + log_y
            return flipped(flip), new._replace(log_weight=log_weight)

        attempts = self._loop_length() * ATTEMPTS_PER_TURN
        words, walk = loop(attempts, attempt, (storage.stored(clones), walk))
        return storage.clones(words), walk

    def _aim(self, draw: Array, dither: tuple[Array, Array]) -> tuple[bits.Cursor, Array]:
        """Multiply 32 random bits by the number of places: a place, and a chance out of 2**31."""
        n_places, carry = self.shape.words.n_places, jnp.uint32(dither[0])
        if n_places.bit_count() == 1:
            place = draw >> (33 - n_places.bit_length())
        else:
            place = ((draw >> 16) * n_places + ((draw & 0xFFFF) * n_places + carry >> 16)) >> 16
        chance = jnp.int32(draw * n_places + carry >> 1)  # most CPUs convert only signed integers
        return self.shape.words.locate(place), jnp.float32(chance) + dither[1]

    def _attempt(
        self, window: Array, cursor: bits.Cursor, chance: Array, walk: AttemptState
    ) -> tuple[Array, AttemptState]:
        """Which bits of the window flip, if any."""
        outcomes = [
            (np.uint32(rule.flip << self._begin(rule)), self.counter.gains(k))
            for k, rule in enumerate(self.shape.lattice._patterns)
        ]
        flip, gains = self._decided(window, cursor, chance + chance * walk.excess, outcomes)
        excess = walk.excess + self._change(window, flip := kept(flip), cursor)
        return flip, AttemptState(excess, walk.log_weight, tuple(map(jnp.add, walk.flux, gains)))

    def _decided(self, window: Array, cursor: bits.Cursor, chance: Array, outcomes: Any) -> Any:
        """The outcome of the rule that is taken in the middle of the window, or zeros."""
        if self.shape.words.n_places > self.shape.words.n_sites:
            chance = jnp.where(cursor.bit < cursor.length, chance, jnp.inf)
        rules, factors = self.shape.lattice._patterns, self._factors(window, cursor)
        begins = [self._begin(rule) for rule in rules]
        candidates: list[tuple[Array, Any]] = []
        for members in _exclusive_sets(rules, begins):
            threshold, outcome = jnp.float32(0), outcomes[members[0]]
            for k in members:
                rule, begin = rules[k], begins[k]
                found = window & rule.care << begin == rule.value << begin
                if not self.shape.is_everywhere(rule):
                    found &= self._anchors(rule, cursor) >> begin & 1 == 1
                threshold = jnp.where(found, self.thresholds[k] * factors[k], threshold)
                outcome = outcome if k == members[0] else either(found, outcomes[k], outcome)
            candidates.append((candidates[-1][0] + threshold if candidates else threshold, outcome))
        chosen = jax.tree.map(lambda x: x.dtype.type(0), outcomes[0])
        for threshold, outcome in reversed(candidates):
            chosen = either(chance < threshold, outcome, chosen)
        return chosen

    def _anchors(self, pattern: Pattern, cursor: bits.Cursor) -> Array:
        """The window on the sites at which ``pattern`` may begin."""
        anchors = self.shape.anchors(pattern)
        if len(anchors) <= bits.MOST_SCANNED_WORDS:
            return cursor.read(anchors)
        return kept(cursor.window(take(anchors, cursor.word), take(anchors, cursor.following)))


def suits(lattice: Rules, s: Numbers) -> bool:
    shape = LatticeShape(lattice)
    fits = 3 * shape.width - 2 <= shape.words.widest_window
    return fits and len(lattice._patterns) <= _MOST_RULES and not _swamps_a_rate(lattice, s)


def attempt_rate(shape: LatticeShape, busiest: Numbers, deficit: Numbers) -> Numbers:
    """For a largest rate per site, and ``shift - V`` at most ``deficit``. It keeps ``Y >= 1/2``."""
    xp = namespace(busiest, deficit)
    return xp.maximum(shape.words.n_places * busiest + deficit, 2 * deficit)


def _exclusive_sets(rules: Sequence[Pattern], begins: list[int]) -> list[list[int]]:
    """Rules that can be found together keep their order, on which `_swamps_a_rate` relies."""
    placed = [(x.care << begin, x.value << begin) for x, begin in zip(rules, begins, strict=True)]
    depths: list[int] = []
    for care, value in placed:
        earlier = zip(depths, placed, strict=False)
        met = [depth for depth, other in earlier if not (value ^ other[1]) & care & other[0]]
        depths.append(max(met, default=-1) + 1)
    return [[k for k, x in enumerate(depths) if x == depth] for depth in sorted(set(depths))]


def _swamps_a_rate(lattice: Rules, s: Numbers) -> bool:
    """Whether a float32 sum of thresholds would lose a rule behind a much faster, other move."""
    if is_traced(lattice, s):
        return False
    rules = zip(lattice._patterns, tilted_rates(lattice, s), lattice.a, strict=True)
    return any(
        0 < later_rate < 1e-4 * rate
        and not (first.value ^ later.value) & first.care & later.care
        and (first.flip, a) != (later.flip, later_a)
        for (first, rate, a), (later, later_rate, later_a) in itertools.combinations(rules, 2)
    )
