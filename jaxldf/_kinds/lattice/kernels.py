"""How a lattice is simulated: which kernel runs when, how it draws a move, and why psi is exact.

**The method** is uniformization: in place of ``exp(dt L_s)``, a cloning step applies the matrix

    P = 1 + (L_s - shift) / rate

``n = rate dt`` times. One application is an *attempt*; it may change nothing. The symbols are:

    w      the tilted rate of a move x -> y: (rule's rate) exp(-s a), times h(y) / h(x) if guided
    V(x)   the local eigenvalue: the sum over the moves out of x of (w - rule's rate), less s b(x)
    shift  a guess at psi, which keeps weights near 1
    rate   attempts per unit time on the whole lattice, not a rule's rate. It is so large that no
           probability below exceeds 1, and is rounded up so that n is a whole number
    Y(x)   1 + (V(x) - shift) / rate, the sum of row x of P

**In every attempt**, a clone in ``x`` has its weight multiplied by ``Y(x)``: that of the state
*before* the attempt, and *whether or not* it moves. It makes each possible move with probability
``w / (rate Y(x))``, and otherwise stays. Weight times probability is then the entry of ``P``.

**psi is exact** at any ``dt``, ``shift`` and such ``rate``. ``P`` has the eigenvectors of ``L_s``,
so the population's log growth per step is ``g = n log(1 + (psi - shift) / rate)``, and `Clock.psi`
solves that for psi; ``g / dt`` is not psi. A guide turns ``L_s`` into ``L_s h / h``, with the same
eigenvalues. Only the errors of a finite population, a finite run and float32 remain. ``n`` is the
same for all clones, and not random; but finite-time estimates and trajectories need ``exp(dt L_s)``
itself, so for them `_population.poisson` gives each clone a Poisson number of attempts.

**Five kernels** make these attempts, in two ways. `fastest_kernel` takes the first that applies:

    kernel       guide                            also needs                       way
    FusedMoves   none                             fits_random_sites, <= 128 sites  random site
    LocalMoves   none                             fits_random_sites                random site
    GuidedMoves  Windows, no pairs, no by_count   fits_random_sites, has_room      random site
    PairedMoves  any Windows                      PairedMoves.takes                all moves
    AllMoves     any (a user's too), or none      nothing                          all moves

`fits_random_sites` fails if a pattern is too wide (about a third of the sites in a word), if there
are over 32 rules, or if a rule is 10**4 times slower than an earlier one that can match with it.
`has_room` and `PairedMoves.takes` fail if a guide's windows are too wide for the lattice or tables.

- *Random site* (`attempts`), O(1) per attempt: pick one of ``n_places`` (about the number of sites)
  uniformly, whatever its rates. One uniform number then picks a rule that matches there *and*
  accepts it: each has the probability ``n_places w / (rate Y)``, and the rest is a rejection.
- *All moves* (`all_moves`), O(sites) per move: list every ``w``, skip the geometric number of
  attempts that stay (each still earns ``Y``), and pick a move in proportion to ``w``.

All this is ``method="interval"``. The event-driven methods use `LatticeMoves` instead.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, tilt
from jaxldf._jax.arrays import float32, take
from jaxldf._kinds.lattice import flips
from jaxldf._kinds.lattice.all_moves import AllMoves, move_rates
from jaxldf._kinds.lattice.attempts import fits_random_sites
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
    """The first kernel in the table above that applies. ``counter`` tallies its moves."""
    if guide is None and fits_random_sites(lattice, s):
        fuses = LatticeShape(lattice).words.count <= MOST_FUSED_WORDS
        return (FusedMoves if fuses else LocalMoves)(lattice, s, dt, counter)
    if isinstance(guide, Windows) and GuidedMoves.takes(lattice, s, guide):
        return GuidedMoves(lattice, s, dt, guide, counter)
    if isinstance(guide, Windows) and PairedMoves.takes(lattice, guide):
        return PairedMoves(lattice, s, dt, guide, counter)
    return AllMoves(lattice, s, dt, guide, counter)


class LatticeMoves(LatticeKernel, Moves):
    """A lattice for the birth-death and continuous-time methods of `_population.events`.

    It makes no attempts and takes no guide: it only lists and applies moves. Move ``k L + i`` is
    rule ``k`` with its first flip at site ``i``.
    """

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
        mask = take(np.array([*map(flips.flip_mask, lattice._patterns)], np.int32), rule)
        return packing.pack(flips.apply_flip(packing.unpack(words), mask, site)), take(self.a, rule)
