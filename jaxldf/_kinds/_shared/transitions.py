"""What lattices, sites and jump processes have in common: a Markov jump process with ``K`` moves.

From a state ``x``, move ``k`` has the rate ``w_k(x)`` and adds ``a_k(x)`` to ``A``, which also
grows at the rate ``b(x)``. A kind gives these `Exits`, and the state after a move. Its graph
(`enumeration`), its tail bounds (`cycles`) and its extreme states follow from those two.

Each kind has its own kernels, but they share the formulas at the end of this file. One is the
log-likelihood of a path, tilted, whose derivatives are the scores of the likelihood-ratio method:

    log P(path) - s A = sum over its moves of (log w_k - s a_k) - integral of (sum_k w_k + s b) dt.

The others are for scouts: populations that look for other phases, with flattened rates.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import ExtremeState, Process, tilt, tilted_excess
from jaxldf._jax import precise
from jaxldf._tree import Numbers, chosen, namespace


class Exits(NamedTuple):
    """The ways out of some states. A move that is closed has the rate 0."""

    #: ``(states, K)``: each move's rate, and what it adds to ``A``.
    rates: Numbers
    a: Numbers
    #: ``(states,)``.
    b: Numbers

    def local_eigenvalue(self, s: Numbers) -> Numbers:
        """``L_s 1``: the rate at which the weight of an unguided clone grows there."""
        a = namespace(self).where(self.rates > 0, self.a, 0)
        return tilted_excess(self.rates, s, a).sum(-1) + tilt(s, self.b)

    def resting_rate(self, s: Numbers) -> Numbers:
        """The growth rate of the paths that never leave the state, which is at most psi."""
        return tilt(s, self.b) - self.rates.sum(-1)


class Transitions(Process):
    """A jump process. Its methods take stacked states, and stay in NumPy if nothing is traced."""

    def _exits(self, states: Any) -> Exits:
        raise NotImplementedError

    def _after(self, states: Any, moves: Numbers) -> Any:
        """Each state after its own one of the ``K`` moves. A lattice does that in bits instead."""
        raise NotImplementedError

    def _named_states(self) -> dict[str, Any]:
        """Extreme states that the start is known to reach, such as the fullest one."""
        return {}

    def _started_at(self, state: Any) -> Process:
        """The same process, with this state as its start."""
        raise NotImplementedError

    def _extreme_states(self, s: float) -> list[ExtremeState]:
        found = []
        for name, state in self._named_states().items():
            with np.errstate(all="ignore"):
                exits = self._exits(chosen(state, np.newaxis))
                floor, local = float(exits.resting_rate(s)[0]), float(exits.local_eigenvalue(s)[0])
            if np.isfinite(floor) and not np.isnan(local):
                model = self._started_at(state)
                found.append(ExtremeState(f"a {name} state", model, floor, local, state))
        return found


def log_weight_of_moves(s: Numbers, count: Numbers, rate: Numbers, a: Numbers) -> Numbers:
    """What ``count`` moves add to the log of a path's chance times ``exp(-s A)``.

    The waits between them add `Exits.resting_rate` times their length. The derivative of the sum in
    any number of the model is the path's score, whose tilted mean is that derivative of psi.
    """
    return count * (precise.log(rate) + tilt(s, a))


def unless_a_move_opens(scores: list[Array], slopes_of_closed: list[Array]) -> list[Array]:
    """The scores, with NaN for each number in which a rate of zero has a slope.

    No sampled path makes that move, so none shows what it would do to psi.
    """
    pairs = zip(scores, slopes_of_closed, strict=True)
    return [jnp.where(slope == 0, score, jnp.nan) for score, slope in pairs]


def sum_of_closed(rates: Array) -> Array:
    """The sum of the rates that are zero. Its derivatives are for `unless_a_move_opens`."""
    return jnp.where(rates == 0, rates, 0).sum()


def heated(rates: Numbers, heat: Numbers) -> Numbers:
    """``rate^(1 - heat)``, for scouts. At a heat of 1, all open moves are equally likely."""
    xp = namespace(rates, heat)
    log_rates = precise.log(xp.where(rates > 0, rates, 1))
    return xp.where(rates > 0, precise.exp((1 - heat) * log_rates), 0)


def heat_by_slot(n_slots: int) -> Array:
    """Each scout's heat. It rises over the first half, so that some keep near the true rates."""
    return jnp.minimum(jnp.linspace(0, 2, n_slots, dtype=jnp.float32), 1)


def moves_of_a_heated_step(n_moves: int) -> int:
    """How many moves a heated scout makes between two selections. It ignores their times."""
    return 3 + n_moves // 16
