"""`LocalMoves` on up to 128 sites: eight attempts in one XLA fusion, with all sites in registers.

An attempt has the same probabilities and the same weight as in `attempts`. Only the bookkeeping
differs: the random words are `random.cheap_words`, and a turn takes one logarithm, of the product
of its eight ``Y``, and adds to the flux once.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._jax import precise, random
from jaxldf._jax.arrays import fused_loop
from jaxldf._kinds.lattice.attempts import ATTEMPTS_PER_TURN, AttemptState
from jaxldf._kinds.lattice.local_moves import LocalMoves
from jaxldf._kinds.lattice.packed import LatticeShape
from jaxldf._kinds.lattice.rules import particles_born

#: With the weight, ``Y`` and the flux, they must fit in the eight columns of a `fused_loop`.
MOST_FUSED_WORDS = 4
#: The bits that count a rule's moves in one turn, and those for a change in particles.
_COUNT_BITS, _BORN_BITS = ATTEMPTS_PER_TURN.bit_length(), 5


class FusedMoves(LocalMoves):
    def _run(self, key: Array, clones: Array, running: AttemptState, dither: Any) -> Any:
        if self.counts is not None:  # each clone has its own number, and a turn cannot stop early
            return super()._run(key, clones, running, dither)
        n_flips, places, outcomes = _outcomes(self.shape)

        @jax.jit  # traced once for all the attempts of a turn
        def attempt(draw: Array, words: list[Array], excess: Array) -> Any:
            cursor, u = self._draw_place(draw, dither)
            window = cursor.read(words)
            first, *others = self._choose_rule(window, cursor, u + u * excess, outcomes)
            flip = first & 2**n_flips - 1
            born = lax.bitcast_convert_type(first, jnp.int32) >> 32 - _BORN_BITS
            words = [cursor.apply_flip(flip, word, k) for k, word in enumerate(words)]
            excess = excess + self._excess_change(window, flip, cursor, born)
            return words, excess, [first - flip, *others]

        def turn(index: Array, old: tuple[list[Array], AttemptState]) -> Any:
            (words, (excess, log_weight, flux)), gain, taken = old, jnp.float32(0), []
            draws = random.cheap_words(key, index, ATTEMPTS_PER_TURN, random.lanes(len(clones)))
            for draw in draws:
                gain = gain + excess + gain * excess  # the product of the Y so far, less 1
                words, excess, marks = attempt(draw, words, excess)
                taken.append(marks)
            sums = [functools.reduce(jnp.add, x) for x in zip(*taken, strict=True)]
            for k, (word, bit) in enumerate(places):
                count = jnp.int32(sums[word] >> bit & 2**_COUNT_BITS - 1)
                gains = zip(flux, self.counter.gains(k), strict=True)
                flux = tuple(x + count.astype(x.dtype) * y for x, y in gains)
            running = AttemptState(excess, log_weight + precise.quick_log1p(gain), flux)
            return self._unless_done(index, (words, running), old)

        words, running = fused_loop(self._loop_length(), turn, (list(clones.T), running))
        return jnp.stack(words, axis=1), running


def _outcomes(shape: LatticeShape) -> tuple[int, list[tuple[int, int]], list[list[np.uint32]]]:
    """Each rule's effects packed into as few words as possible, since each word must be selected.

    The first word has the flips in its lowest bits and the particles born in its highest. Each rule
    also sets a 1 in a field of its own, so the sum of a turn's outcomes counts that rule's moves.
    Returns the number of bits for the flips, each field's word and bit, and each rule's words.
    """
    rules, n_flips = shape.lattice._patterns, 2 * shape.width - 1
    room = [(0, bit) for bit in range(n_flips, 33 - _BORN_BITS - _COUNT_BITS, _COUNT_BITS)]
    room += [divmod(32 + _COUNT_BITS * k, 32) for k in range(len(rules))]
    places, outcomes = room[: len(rules)], []
    for rule, (word, bit) in zip(rules, places, strict=True):
        born, words = particles_born(rule), [0] * (places[-1][0] + 1)
        words[0] = rule.flip << shape.width - 1 | born % 2**_BORN_BITS << 32 - _BORN_BITS
        words[word] |= 1 << bit
        outcomes.append(list(map(np.uint32, words)))
    return n_flips, places, outcomes
