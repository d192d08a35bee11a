"""Uniformization by random sequential update: each attempt tries one random site, at O(1).

`kernels` defines ``w``, ``V``, ``shift``, ``rate`` and ``Y``. One attempt of a clone in ``x`` is:

1. The weight is multiplied by ``Y(x)``, whatever follows.
2. `_draw_place` splits one 32-bit word into a place, uniform among ``n_places``, and a uniform
   ``u``. A place is a site, or one of a few spare bits (see `bits.Words`) where nothing happens.
3. The *window*, the sites from that place on, is read. Each rule is looked for at just one
   position in it, `_rule_offset`. So each possible move belongs to exactly one place.
4. `_choose_rule` lays the rules that match end to end, each with the length ``n_places w / rate``,
   and takes the one in which ``u Y(x)`` falls. Beyond the last, nothing moves. No rule is drawn
   beforehand, and there is no second test of acceptance.
5. The rule's sites flip, its ``a`` is added to the flux, and ``Y`` is updated from the window.

A move thus has the probability ``(1 / n_places) (n_places w / rate) / Y = w / (rate Y)``. That
needs the lengths at a place to sum to at most ``Y``, which `attempt_rate` ensures. In the code,
``u`` and the lengths (`thresholds`) are both scaled by 2**31, and ``Y`` is held as ``Y - 1``.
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
from jaxldf._jax.compiler import drawn_once, kept
from jaxldf._kinds.lattice import bits, flips
from jaxldf._kinds.lattice.packed import LatticeKernel, LatticeShape, tilted_rates
from jaxldf._kinds.lattice.rules import Pattern, Rules
from jaxldf._population.kernel import Clock, Mutation
from jaxldf._tree import Numbers, is_traced, namespace

#: A step is a whole number of turns, so that `FusedMoves` can unroll a turn into one fusion.
ATTEMPTS_PER_TURN = 8
#: Every attempt tests every rule, in code that is unrolled.
_MOST_RULES = 32
#: In a float32 sum of two rates with this ratio, the smaller keeps only three digits.
_LEAST_RATE_RATIO = 1e-4


class AttemptState(NamedTuple):
    """What each clone carries through the attempts of a step, beside its sites."""

    #: ``Y - 1`` of the present configuration. ``Y`` itself would lose digits, being near 1.
    excess: Array
    log_weight: Array
    flux: tuple[Array, ...]


class Attempts(LatticeKernel):
    """The attempt loop. A subclass calls `_set_clock`, and defines the four methods that follow."""

    attempts_per_turn = ATTEMPTS_PER_TURN
    #: For each rule, ``2**31 n_places w / rate``, without the guide's factor in ``w``.
    thresholds: Numbers

    def _rule_offset(self, rule: Pattern) -> int:
        """How many sites into the window the rule's leftmost site is looked for."""
        raise NotImplementedError

    def _guide_ratios(self, window: Array, cursor: bits.Cursor) -> list[Any]:
        """For each rule, ``h(after) / h(before)`` of its move in this window."""
        raise NotImplementedError

    def _excess(self, clones: Array) -> Array:
        """``Y - 1`` of each clone, from all its sites. Each step begins with this."""
        raise NotImplementedError

    def _excess_change(self, window: Array, flip: Array, cursor: bits.Cursor) -> Any:
        """What flipping the bits ``flip`` of the window adds to ``Y``."""
        raise NotImplementedError

    def _set_clock(self, tilted: Numbers, dt: Numbers, shift: Numbers, rate: Numbers) -> Numbers:
        """Set the clock and the thresholds, and return the time per attempt.

        ``rate`` is only a lower bound: it is raised until ``dt`` holds a whole number of turns.
        """
        xp = namespace(dt, shift, rate)
        turns = xp.maximum(xp.ceil(rate * dt / ATTEMPTS_PER_TURN), 1)
        self.clock = Clock(dt, shift, turns * ATTEMPTS_PER_TURN)
        # The cap only keeps the count of attempts in 32 bits: `checked` refuses such a step.
        self.turns = xp.minimum(turns, 2**24).astype(np.int32)
        interval = dt / self.clock.attempts
        self.thresholds = float32(tilted * interval * self.shape.words.n_places * 2.0**31)
        return interval

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size, keys = len(clones), random.subkeys(key, 0, 2)
        excess, log_weight = self._excess(clones), jnp.zeros(size, jnp.float32)
        start = AttemptState(excess, log_weight, self.counter.registers(size))
        # Extra low digits for u, drawn once a step for all clones. See `_draw_place`.
        dither = random.below(keys[1, 0], self.shape.words.n_places), random.uniform(keys[1, 1])
        clones, end = self._run(keys[0], clones, start, dither)
        return Mutation(clones, end.log_weight, self.counter.read(end.flux, self.clock.attempts))

    def _run(self, key: Array, clones: Array, running: AttemptState, dither: Any) -> Any:
        """Make all the attempts of a step. Returns the clones and their `AttemptState`.

        `kept` cuts an attempt into a few short loops, since a look-up cannot join a fused one.
        Attempts past a clone's own number are not ``due``: they neither move nor weigh.
        """
        clone, storage = random.lanes(len(clones)), bits.storage_for(*clones.shape)

        def attempt(index: Array, carry: tuple[Array, AttemptState]) -> tuple[Array, AttemptState]:
            (words, old), due = carry, index < self._attempts()
            cursor, u = self._draw_place(kept(random.bits(key, clone, index)[0]), dither)
            window, write = storage.window(words, cursor)
            flip, new = self._attempt(window, cursor, jnp.where(due, u, jnp.inf), old)
            log_y = jnp.where(due, precise.quick_log1p(old.excess), np.float32(0))
            log_weight = old.log_weight + log_y  # Y of the state before the attempt
            return write(flip), new._replace(log_weight=log_weight)

        attempts = self._loop_length() * ATTEMPTS_PER_TURN
        words, running = loop(attempts, attempt, (storage.store(clones), running))
        return storage.load(words), running

    def _draw_place(self, draw: Array, dither: tuple[Array, Array]) -> tuple[bits.Cursor, Array]:
        """A uniform place, and ``u``, uniform from 0 to 2**31, from the 32 random bits ``draw``.

        They are the high and the low word of ``draw n_places + dither[0]``. The dither fills the
        gaps between the values that ``u`` could take, so even a tiny rate has its true chance.
        """
        n_places, carry = self.shape.words.n_places, jnp.uint32(dither[0])
        if n_places.bit_count() == 1:
            place = draw >> (33 - n_places.bit_length())
        else:
            # The high word of the product, without 64-bit integers.
            place = ((draw >> 16) * n_places + ((draw & 0xFFFF) * n_places + carry >> 16)) >> 16
        u = jnp.int32(draw * n_places + carry >> 1)  # most CPUs convert only signed integers
        return self.shape.words.locate(place), jnp.float32(u) + dither[1]

    def _attempt(
        self, window: Array, cursor: bits.Cursor, u: Array, old: AttemptState
    ) -> tuple[Array, AttemptState]:
        """The bits of the window that flip (0 if none do), and the new ``Y - 1`` and flux."""
        outcomes = [
            (np.uint32(rule.flip << self._rule_offset(rule)), self.counter.gains(k))
            for k, rule in enumerate(self.shape.lattice._patterns)
        ]
        flip, gains = self._choose_rule(window, cursor, u + u * old.excess, outcomes)
        flip = drawn_once(flip)
        excess = old.excess + self._excess_change(window, flip, cursor)
        return flip, AttemptState(excess, old.log_weight, tuple(map(jnp.add, old.flux, gains)))

    def _choose_rule(self, window: Array, cursor: bits.Cursor, u_y: Array, outcomes: Any) -> Any:
        """``outcomes[k]`` for the rule ``k`` that is taken, or zeros if the attempt is rejected.

        ``u_y`` is ``u Y``. The rule taken is the first at which the running sum of the thresholds
        of the matching rules, each times its guide ratio, exceeds it.
        """
        if self.shape.words.n_places > self.shape.words.n_sites:  # a spare place rejects
            u_y = jnp.where(cursor.bit < cursor.length, u_y, jnp.inf)
        rules, ratios = self.shape.lattice._patterns, self._guide_ratios(window, cursor)
        begins = [self._rule_offset(rule) for rule in rules]
        candidates: list[tuple[Array, Any]] = []
        for members in _exclusive_sets(rules, begins):  # at most one member matches
            threshold, outcome = jnp.float32(0), outcomes[members[0]]
            for k in members:
                rule, begin = rules[k], begins[k]
                found = window & rule.care << begin == rule.value << begin
                if not self.shape.is_everywhere(rule):
                    found &= self._anchors(rule, cursor) >> begin & 1 == 1
                threshold = jnp.where(found, self.thresholds[k] * ratios[k], threshold)
                outcome = outcome if k == members[0] else either(found, outcomes[k], outcome)
            candidates.append((candidates[-1][0] + threshold if candidates else threshold, outcome))
        chosen = jax.tree.map(lambda x: x.dtype.type(0), outcomes[0])
        for threshold, outcome in reversed(candidates):
            chosen = either(u_y < threshold, outcome, chosen)
        return chosen

    def _anchors(self, pattern: Pattern, cursor: bits.Cursor) -> Array:
        """A window whose bits mark the sites at which ``pattern`` is allowed to begin."""
        anchors = self.shape.anchors(pattern)
        if len(anchors) <= bits.MOST_SCANNED_WORDS:
            return cursor.read(anchors)
        return kept(cursor.window(take(anchors, cursor.word), take(anchors, cursor.following)))


def fits_random_sites(lattice: Rules, s: Numbers) -> bool:
    """Whether attempts at random sites can simulate this lattice.

    The ``3 width - 2`` sites on which a change of ``V`` depends must fit in a window, where
    ``width`` is that of the widest pattern; the rules must be few; and none may be swamped.
    """
    shape = LatticeShape(lattice)
    fits = 3 * shape.width - 2 <= shape.words.widest_window
    return fits and len(lattice._patterns) <= _MOST_RULES and not _swamps_a_rate(lattice, s)


def attempt_rate(shape: LatticeShape, busiest: Numbers, deficit: Numbers) -> Numbers:
    """A ``rate`` so large that no acceptance exceeds 1, and that ``Y`` is at least 1/2.

    ``busiest`` bounds the sum of ``w`` at one place, and ``deficit`` bounds ``shift - V``. Then
    ``rate Y >= rate - deficit``, which must be at least ``n_places busiest``.
    """
    xp = namespace(busiest, deficit)
    return xp.maximum(shape.words.n_places * busiest + deficit, 2 * deficit)


def _exclusive_sets(rules: Sequence[Pattern], begins: list[int]) -> list[list[int]]:
    """The rules' indices, in sets of which no two members can match the same window.

    Two rules that can match together keep their order, on which `_swamps_a_rate` relies.
    """
    placed = [(x.care << begin, x.value << begin) for x, begin in zip(rules, begins, strict=True)]
    depths: list[int] = []
    for care, value in placed:
        earlier = zip(depths, placed, strict=False)
        met = [depth for depth, other in earlier if not (value ^ other[1]) & care & other[0]]
        depths.append(max(met, default=-1) + 1)
    return [[k for k, x in enumerate(depths) if x == depth] for depth in sorted(set(depths))]


def _swamps_a_rate(lattice: Rules, s: Numbers) -> bool:
    """Whether a float32 sum of thresholds would lose a rule listed after a much faster one.

    That takes two rules that can match at one site and differ in their flip or their ``a``.
    Where the numbers are traced it cannot be told, and the answer is no.
    """
    if is_traced(lattice, s):
        return False
    rules = zip(lattice._patterns, tilted_rates(lattice, s), lattice.a, strict=True)
    return any(
        0 < later_rate < _LEAST_RATE_RATIO * rate
        and _can_match_together(first, later)
        and (first.flip, a) != (later.flip, later_a)
        for (first, rate, a), (later, later_rate, later_a) in itertools.combinations(rules, 2)
    )


def _can_match_together(first: Pattern, second: Pattern) -> bool:
    """At one site: by their leftmost sites without a guide, or by their first flips under one."""
    shifts = [(0, 0), (flips.first_flip(second), flips.first_flip(first))]
    return any(
        not (first.value << i ^ second.value << j) & first.care << i & second.care << j
        for i, j in shifts
    )
