"""Uniformization without rejections, for any rules and any guide, at O(sites) per move.

`kernels` defines ``w``, ``V``, ``shift``, ``rate`` and ``Y``. An attempt from ``x`` moves with the
probability ``q = (sum of all w) / (rate Y(x))``. So each turn of the loop

1. computes every ``w`` out of ``x``, and ``V(x)``;
2. draws how many attempts stay before one moves: ``idle = floor(log(uniform) / log(1 - q))``;
3. spends ``idle + 1`` attempts, and multiplies the weight by ``Y(x)`` for each;
4. picks the rule and the site together, in proportion to ``w``, and makes that move.

If fewer than ``idle + 1`` attempts are left in the step, the clone spends those, earns ``Y(x)`` for
each, and stays. Time is still counted in attempts: this is not Gillespie's method.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, tilt, tilted_excess, tilted_rate
from jaxldf._jax import precise, random
from jaxldf._jax.arrays import float32, loop_while
from jaxldf._jax.compiler import drawn_once, kept
from jaxldf._jax.lanes import map_lanes
from jaxldf._kinds.lattice import flips
from jaxldf._kinds.lattice.packed import (
    FluxCounter,
    LatticeKernel,
    LatticeShape,
    decay_rates,
    typical_growth,
    weighted_sum,
)
from jaxldf._kinds.lattice.rules import Rules
from jaxldf._kinds.lattice.windows import Windows, flip_log_ratios
from jaxldf._population.faults import Fault, fault_if
from jaxldf._population.kernel import Clock, Mutation
from jaxldf._tree import Numbers, namespace


class AllMoves(LatticeKernel):
    """The loop above. A subclass may replace `_carry`, `_rates_out` and `_make_move`."""

    staggered = True

    def __init__(
        self, lattice: Rules, s: Numbers, dt: Numbers, guide: LogH | None, counter: FluxCounter
    ) -> None:
        super().__init__(lattice, guide, counter)
        xp = namespace(lattice, s, dt, guide)
        shift, rate = self.shift_and_rate(lattice, s, guide)
        attempts = xp.maximum(xp.ceil(rate * dt), 1)
        self.clock = Clock(dt, shift, attempts)
        # The cap only keeps the count in 32 bits: `checked` refuses such a step.
        self.turns = xp.minimum(attempts, 2**27).astype(np.int32)
        self.s, self.shift, self.rate = float32(s), float32(shift), float32(attempts / dt)

    @staticmethod
    def shift_and_rate(lattice: Rules, s: Numbers, guide: LogH | None) -> tuple[Numbers, Numbers]:
        """The guide's psi or else a typical ``V``, and a rate of attempts for that shift.

        The diagonal of ``P`` is ``1 - (escape rate + s b + shift) / rate``, whatever the guide. A
        margin of 5% keeps it above zero.
        """
        xp, shape = namespace(lattice, s, guide), LatticeShape(lattice)
        shift = typical_growth(lattice, s) if guide is None or guide.psi is None else guide.psi
        decay, rates = decay_rates(lattice, s), lattice._vectors()[0]
        fastest, slowest = shape.upper_bound(decay), -shape.upper_bound(-decay)
        return shift, xp.maximum(fastest + shift, 0) + 0.05 * (fastest - slowest + rates.max())

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size = len(clones)
        n_words = 2 + random.words_to_pick(len(self.a) * self.shape.lattice.n_sites)

        def move(old: Any) -> Any:
            turn, left, log_weight, flux, carry = old
            # Word 0 draws the wait, word 1 is for a subclass, and the rest pick the move.
            words = random.words(key, turn, n_words, random.lanes(size))
            rates, total, local = self._rates_out(carry)
            excess = (local - self.shift) / self.rate
            q = jnp.minimum(total / (self.rate * (1 + excess)), 1 - 2**-24)
            idle = jnp.floor(-random.exponential(words[0]) / precise.quick_log1p(-q))
            moves = (idle < left) & (q > 0)
            spent = jnp.where(moves, jnp.minimum(jnp.int32(idle) + 1, left), left)
            carry, taken = self._make_move(carry, rates, drawn_once(moves), words)
            log_weight += jnp.where(spent > 0, spent * precise.quick_log1p(excess), 0)
            return turn + 1, left - spent, log_weight, flux + self.counter.added(taken), carry

        start = jnp.full(size, self._attempts()), jnp.zeros(size, jnp.float32), self.no_flux(size).T
        begun = jnp.int32(0), *start, self._carry(self.states(clones).T)
        turns, _, log_weights, flux, carry = loop_while(lambda now: now[1] > 0, move, begun)
        fault = fault_if((self.guide is not None) & ~jnp.isfinite(log_weights), Fault.GUIDE)
        return Mutation(self.clones_of(carry[0].T & 1), log_weights, flux.T, fault, turns=turns)

    def _carry(self, sites: Array) -> tuple[Any, ...]:
        """The loop's form of the ``(L, N)`` sites: arrays with the clones on their last axis.

        The lowest bits of the first array must be the sites.
        """
        return (sites,)

    def _rates_out(self, carry: Any) -> tuple[Array, Array, Array]:
        """For each clone: every ``w``, their sum, and ``V``."""

        def weigh(sites: Array) -> Any:
            numbers = self.rates, self.a, self.b
            rates, local = kept(move_rates(self.shape.lattice, numbers, self.s, self.guide, sites))
            return rates.ravel(), rates.sum(0).sum(), local

        return map_lanes(weigh, carry[0])

    def _make_move(self, carry: Any, rates: Array, moves: Array, words: Any) -> tuple[Any, Any]:
        """Pick and make a move where ``moves`` holds. Returns the carry, and a mask per rule."""
        lattice = self.shape.lattice
        index = drawn_once(map_lanes(random.pick, rates, words[2:], words[0]))
        rule, site = jnp.divmod(index, lattice.n_sites)
        taken = [moves & (rule == k) for k in range(len(self.a))]
        mask = weighted_sum([*map(flips.flip_mask, lattice._patterns)], taken)
        return (map_lanes(flips.apply_flip, carry[0], *kept((jnp.int32(mask), site))),), taken

    def rounding(self) -> float:
        """Under a guide, ``V`` is a float32 difference of sums as large as ``rate``."""
        return 0.0 if self.guide is None else 1.5e-8 * float(self.rate)

    def cost(self) -> float:
        n_sites = self.shape.lattice.n_sites
        specialised = self.guide is None or isinstance(self.guide, Windows)
        return n_sites * (8 + 3 * len(self.a) + (0 if specialised else 2 * n_sites))


def move_rates(
    lattice: Rules, numbers: tuple[Any, Any, Any], s: Any, guide: LogH | None, sites: Array
) -> tuple[Array, Array]:
    """``w`` for each rule and site, ``(rules, L)``, and ``V``, in the configuration ``sites``.

    The site is that of the rule's first flip. ``numbers`` are the rates, ``a`` and ``b``.
    """
    rates, a, b = numbers
    ratios: dict[int, Any] = dict.fromkeys(flips.flip_masks(lattice), 1.0)
    if guide is not None:
        ratios = {x: precise.exp(jnp.float32(flip_log_ratios(guide, sites, x))) for x in ratios}
    guided, local, tilted = [], jnp.zeros((), rates.dtype), tilted_rate(rates, s, a)
    for k, found in enumerate(flips.first_flips_at(lattice, lattice._patterns, sites)):
        ratio = ratios[flips.flip_mask(lattice._patterns[k])]
        guided.append(jnp.where(found & (rates[k] > 0), tilted[k] * ratio, 0))
        gained = tilted_excess(rates[k], s, a[k]) if guide is None else guided[-1] - rates[k]
        local += jnp.where(found, gained, 0)
    b_terms = flips.first_flips_at(lattice, lattice._b_patterns, sites)
    counts = [jnp.float32(x.sum()) for x in b_terms]
    return jnp.stack(guided), jnp.sum(local) + tilt(s, weighted_sum(b, counts))
