"""Derivatives for a jump process."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._kinds._shared.score import FunctionScore, Scored
from jaxldf._kinds.jump.exits import Exits, Jumping, exits
from jaxldf._kinds.jump.layouts import Jumps
from jaxldf._numerics import precise
from jaxldf._population.layout import Move


class ScoredJumps(Scored, Jumps):
    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Move:
        move = super().mutate(key, clones, n_clones, step)
        return move._replace(flux=jax.vmap(self._unless_unknown)(move.clones, move.flux))

    def _flux(self, state: Any, ways: Exits, k: Array, jumps: Array, stay: Array) -> Any:
        taken = jumps & (jnp.arange(len(ways.plain)) == k)

        def log_weight(model: Jumping, s: Array) -> Array:
            plain, *_, a, b = exits(model, s, None, state)
            rate, added = (jnp.where(taken, x, 0).sum() for x in (plain, a))
            return precise.log(jnp.where(jumps, rate, 1)) - s * added - stay * (plain.sum() + s * b)

        return self._scores(log_weight)

    def _unless_unknown(self, state: Any, scores: list[Array]) -> list[Array]:
        """No sample shows what a jump of rate zero would do, so a derivative in it is NaN."""

        def closed(model: Jumping, s: Array) -> Array:
            rates = model.rates(state)
            return jnp.where(rates == 0, rates, 0).sum()

        pairs = zip(scores, self._scores(closed), strict=True)
        return [jnp.where(opening == 0, score, jnp.nan) for score, opening in pairs]


class JumpScore(FunctionScore):
    def scored(self, model: Any) -> type[Scored]:
        return ScoredJumps

    def objection(self, model: Any, name: str, numbers: set[int]) -> str:
        if name == "jump":
            return "they move the states, not the probabilities. Put the parameter in rates, a or b"
        return super().objection(model, name, numbers)
