"""Which kernel simulates a lattice, and the one for the event-driven methods."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, tilt
from jaxldf._jax.arrays import float32, take
from jaxldf._kinds.lattice import flips
from jaxldf._kinds.lattice.all_moves import AllMoves, move_rates
from jaxldf._kinds.lattice.attempts import suits
from jaxldf._kinds.lattice.fused_moves import MOST_FUSED_WORDS, FusedMoves
from jaxldf._kinds.lattice.guided_moves import GuidedMoves
from jaxldf._kinds.lattice.local_moves import LocalMoves
from jaxldf._kinds.lattice.packed import (
    FluxCounter,
    LatticeKernel,
    LatticeShape,
    decay_rates,
    growth_rates,
    tilted_rates,
)
from jaxldf._kinds.lattice.paired_moves import PairedMoves
from jaxldf._kinds.lattice.rules import Rules
from jaxldf._kinds.lattice.windows import Windows
from jaxldf._population.events import Bounds, Moves
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers, namespace


def fastest_kernel(
    lattice: Rules, s: Numbers, dt: Numbers, guide: LogH | None, counter: FluxCounter
) -> Kernel:
    if guide is None and suits(lattice, s):
        fuses = LatticeShape(lattice).words.count <= MOST_FUSED_WORDS
        return (FusedMoves if fuses else LocalMoves)(lattice, s, dt, counter)
    if isinstance(guide, Windows) and GuidedMoves.takes(lattice, s, guide):
        return GuidedMoves(lattice, s, dt, guide, counter)
    if isinstance(guide, Windows) and PairedMoves.takes(lattice, guide):
        return PairedMoves(lattice, s, dt, guide, counter)
    return AllMoves(lattice, s, dt, guide, counter)


class LatticeMoves(LatticeKernel, Moves):
    def __init__(self, lattice: Rules, s: Numbers) -> None:
        super().__init__(lattice, None, FluxCounter(lattice))
        xp, (rates, _, b) = namespace(lattice, s), lattice._vectors()
        growth, bound = growth_rates(lattice, s), self.shape.upper_bound
        self.s = float32(s)
        self.bounds = Bounds(
            bound(xp.concatenate([tilted_rates(lattice, s), 0 * b])),
            -bound(-growth),
            bound(growth),
            bound(xp.concatenate([0 * rates, tilt(s, b)])),
            bound(decay_rates(lattice, s)),
        )

    def exits(self, words: Array) -> tuple[Array, Array]:
        numbers, sites = (self.rates, self.a, self.b), self.shape.words.unpack(words)
        rates, local = move_rates(self.shape.lattice, numbers, self.s, None, sites)
        return rates.ravel(), local

    def jump(self, words: Array, k: Array) -> tuple[Array, Array]:
        lattice, packing = self.shape.lattice, self.shape.words
        rule, site = jnp.divmod(k, lattice.n_sites)
        shape = take(np.array([*map(flips.shape_of_flip, lattice._patterns)], np.int32), rule)
        return packing.pack(flips.flipped(packing.unpack(words), shape, site)), take(self.a, rule)
