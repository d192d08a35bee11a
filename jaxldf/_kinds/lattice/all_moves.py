"""Lattices of any kind with any guide: weigh every possible move, at O(L) per move."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, tilt, tilted_excess, tilted_rate
from jaxldf._jax import precise, random
from jaxldf._jax.arrays import float32, loop_while
from jaxldf._jax.compiler import kept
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
    """An attempt draws from a whole row of ``1 + (L_s - shift) / rate``, and weighs by its sum.

    The attempts that change nothing are skipped: their number is geometric.
    """

    staggered = True

    def __init__(
        self, lattice: Rules, s: Numbers, dt: Numbers, guide: LogH | None, counter: FluxCounter
    ) -> None:
        super().__init__(lattice, guide, counter)
        xp = namespace(lattice, s, dt, guide)
        shift, rate = self.pace(lattice, s, guide)
        attempts = xp.maximum(xp.ceil(rate * dt), 1)
        self.clock = Clock(dt, shift, attempts)
        self.turns = xp.minimum(attempts, 2**27).astype(np.int32)
        self.s, self.shift, self.rate = float32(s), float32(shift), float32(attempts / dt)

    @staticmethod
    def pace(lattice: Rules, s: Numbers, guide: LogH | None) -> tuple[Numbers, Numbers]:
        """A typical local eigenvalue, and a rate of attempts that keeps the diagonal positive."""
        xp, shape = namespace(lattice, s, guide), LatticeShape(lattice)
        shift = typical_growth(lattice, s) if guide is None or guide.psi is None else guide.psi
        decay, rates = decay_rates(lattice, s), lattice._vectors()[0]
        fastest, slowest = shape.upper_bound(decay), -shape.upper_bound(-decay)
        return shift, xp.maximum(fastest + shift, 0) + 0.05 * (fastest - slowest + rates.max())

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size = len(clones)
        n_words = 2 + random.words_to_pick(len(self.a) * self.shape.lattice.n_sites)

        def move(old: Any) -> Any:
            turn, left, log_weight, flux, held = old
            words = random.words(key, turn, n_words, random.lanes(size))
            rates, total, local = self._weighed(held)
            excess = (local - self.shift) / self.rate
            chance = jnp.minimum(total / (self.rate * (1 + excess)), 1 - 2**-24)
            idle = jnp.floor(-random.exponential(words[0]) / precise.quick_log1p(-chance))
            moves = (idle < left) & (chance > 0)
            spent = jnp.where(moves, jnp.minimum(jnp.int32(idle) + 1, left), left)
            held, taken = self._moved(held, rates, kept(moves), words)
            log_weight += jnp.where(spent > 0, spent * precise.quick_log1p(excess), 0)
            return turn + 1, left - spent, log_weight, flux + self.counter.added(taken), held

        start = jnp.full(size, self._attempts()), jnp.zeros(size, jnp.float32), self.no_flux(size).T
        begun = jnp.int32(0), *start, self._held(self.states(clones).T)
        turns, _, log_weights, flux, held = loop_while(
            lambda now: now[1] > 0, move, begun, self.fixed_turns
        )
        fault = fault_if((self.guide is not None) & ~jnp.isfinite(log_weights), Fault.GUIDE)
        return Mutation(self.clones_of(held[0].T & 1), log_weights, flux.T, fault, turns=turns)

    def _held(self, sites: Array) -> tuple[Any, ...]:
        """What the loop carries, with clones last. The lowest bits of its first are the sites."""
        return (sites,)

    def _weighed(self, held: Any) -> tuple[Array, Array, Array]:
        """The guided rates, their sum, and the local eigenvalue."""

        def weigh(sites: Array) -> Any:
            numbers = self.rates, self.a, self.b
            rates, local = kept(move_rates(self.shape.lattice, numbers, self.s, self.guide, sites))
            return rates.ravel(), rates.sum(0).sum(), local

        return map_lanes(weigh, held[0])

    def _moved(self, held: Any, rates: Array, moves: Array, words: Any) -> tuple[Any, Any]:
        """After a move of the clones that make one; and whether each rule was taken."""
        lattice = self.shape.lattice
        index = kept(map_lanes(random.pick, rates, words[2:], words[0]))
        rule, site = jnp.divmod(index, lattice.n_sites)
        taken = [moves & (rule == k) for k in range(len(self.a))]
        shape = weighted_sum([*map(flips.shape_of_flip, lattice._patterns)], taken)
        return (map_lanes(flips.flipped, held[0], *kept((jnp.int32(shape), site))),), taken

    def rounding(self) -> float:
        """Guided rates less plain ones lose digits."""
        return 0.0 if self.guide is None else 1.5e-8 * float(self.rate)

    def cost(self) -> float:
        n_sites = self.shape.lattice.n_sites
        specialised = self.guide is None or isinstance(self.guide, Windows)
        return n_sites * (8 + 3 * len(self.a) + (0 if specialised else 2 * n_sites))


def move_rates(
    lattice: Rules, numbers: tuple[Any, Any, Any], s: Any, guide: LogH | None, sites: Array
) -> tuple[Array, Array]:
    """The ``(rules, L)`` tilted and guided rates out of one configuration, and ``(L_s h) / h``."""
    rates, a, b = numbers
    ratios: dict[int, Any] = dict.fromkeys(flips.flip_shapes(lattice), 1.0)
    if guide is not None:
        ratios = {x: precise.exp(jnp.float32(flip_log_ratios(guide, sites, x))) for x in ratios}
    guided, local, tilted = [], jnp.zeros((), rates.dtype), tilted_rate(rates, s, a)
    for k, found in enumerate(flips.matches(lattice, lattice._patterns, sites)):
        ratio = ratios[flips.shape_of_flip(lattice._patterns[k])]
        guided.append(jnp.where(found & (rates[k] > 0), tilted[k] * ratio, 0))
        gained = tilted_excess(rates[k], s, a[k]) if guide is None else guided[-1] - rates[k]
        local += jnp.where(found, gained, 0)
    counts = [jnp.float32(x.sum()) for x in flips.matches(lattice, lattice._b_patterns, sites)]
    return jnp.stack(guided), jnp.sum(local) + tilt(s, weighted_sum(b, counts))
