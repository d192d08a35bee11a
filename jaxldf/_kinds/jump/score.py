"""Likelihood-ratio derivatives for a `JumpProcess`.

A wait of length ``t`` and then jump ``k`` add ``log w_k - s a_k - t (sum_j w_j + s b)`` to the
path's log-weight. The flux is the sum of the derivatives of that along the path.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._kinds._shared.score import FunctionScore, Scored
from jaxldf._kinds._shared.transitions import (
    log_weight_of_moves,
    sum_of_closed,
    unless_a_move_opens,
)
from jaxldf._kinds.jump.exits import GuidedExits, Jumping, exits_at
from jaxldf._kinds.jump.kernels import Jumps
from jaxldf._population.kernel import Mutation


class ScoredJumps(Scored, Jumps):
    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        mutation = super().mutate(key, clones, n_clones, step)
        scores = jax.vmap(self._unless_unknown)(mutation.clones, mutation.flux)
        return mutation._replace(flux=scores)

    def _flux(self, state: Any, exits: GuidedExits, k: Array, jumps: Array, stay: Array) -> Any:
        taken = jumps & (jnp.arange(len(exits.plain)) == k)

        def log_weight(model: Jumping, s: Array) -> Array:
            own = exits_at(model, state)
            rate, added = (jnp.where(taken, x, 0).sum() for x in (own.rates, own.a))
            of_the_jump = log_weight_of_moves(s, 1, jnp.where(jumps, rate, 1), added)
            return of_the_jump + stay * own.resting_rate(s)

        return self._scores(log_weight)

    def _unless_unknown(self, state: Any, scores: list[Array]) -> list[Array]:
        """The scores, with NaN for a number that would open a jump which is closed here."""
        return unless_a_move_opens(scores, self._scores(lambda x, s: sum_of_closed(x.rates(state))))


class JumpScore(FunctionScore):
    def scored(self, model: Any) -> type[Scored]:
        return ScoredJumps

    def objection(self, model: Any, name: str, numbers: set[int]) -> str:
        if name == "jump":
            return "they move the states, not the probabilities. Put the parameter in rates, a or b"
        return super().objection(model, name, numbers)
