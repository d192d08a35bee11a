"""Derivatives for a site process. The flux holds the moves' part, and the sample the waits'."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract import Form, Outcome, Score
from jaxldf._kinds._shared.score import Scoring
from jaxldf._kinds.sites.jumps import SiteJumps
from jaxldf._kinds.sites.layouts import without_rejections
from jaxldf._kinds.sites.local_jumps import LocalJumps
from jaxldf._kinds.sites.rates import Chosen
from jaxldf._kinds.sites.terms import Sites, Term, Values
from jaxldf._numerics import precise
from jaxldf._population.layout import Clock, Layout
from jaxldf._tree import Numbers


class ScoredJumps(Scoring, SiteJumps):
    def _added(self, k: int, view: Chosen, v: Array, a: Array, is_own: Array) -> Any:
        def of_clone(v: Array, row: Array, is_own: Array) -> list[Array]:
            def log_weight(model: Sites, s: Array) -> Array:
                rate, added, _ = _at(model.moves[k], v, row)
                return precise.log(jnp.where(is_own, rate, 1)) - s * added

            return [jnp.where(is_own, x, 0) for x in self._scores(log_weight)]

        return jax.vmap(of_clone)(v[:, 0].T, view.rows[0], is_own)

    def _flux(self, added: Any, from_b: Any) -> Any:
        return added

    def sample(self, clones: Array) -> Any:
        def of_clone(values: Array) -> list[Array]:
            def each(model: Sites) -> list[Values]:
                return [
                    jax.vmap(_at, (None, 0, 0))(x, values[x.sites.array], jnp.arange(x.size))
                    for x in model._terms
                ]

            def decay(model: Sites, s: Array) -> Any:
                return -sum((s * x.added if x.rate is None else x.rate).sum() for x in each(model))

            def closed(model: Sites, s: Array) -> Any:
                rates = [x.rate for x in each(model) if x.rate is not None]
                return sum(jnp.where(x == 0, x, 0).sum() for x in rates)

            # No sample shows what a move of rate zero would do, so a derivative in it is NaN.
            pairs = zip(self._scores(decay), self._scores(closed), strict=True)
            return [jnp.where(opening == 0, score, jnp.nan) for score, opening in pairs]

        return jax.vmap(of_clone, -1)(self.packing.unpack(clones))


class ScoredLocalJumps(ScoredJumps, LocalJumps):
    pass


class SiteScore(Score):
    def objection(self, model: Sites, name: str, numbers: set[int]) -> str:
        return ""

    def layout(self, model: Sites, s: Numbers, dt: Numbers, guide: Form | None, lag: Any) -> Layout:
        if self._is_in_s(model):
            return super().layout(model, s, dt, guide, lag)
        return without_rejections(model, s, dt, guide, (ScoredJumps, ScoredLocalJumps))._replace(
            score=self
        )

    def derivatives(self, model: Sites, s: Numbers, clock: Clock, outcome: Outcome) -> list[Array]:
        if self._is_in_s(model):
            return super().derivatives(model, s, clock, outcome)
        return [x / clock.dt + y for x, y in zip(*outcome.tally[:2], strict=True)]

    def _is_in_s(self, model: Sites) -> bool:
        return self.varied == (len(jax.tree.leaves(model)),)


def _at(term: Term, v: Array, row: Array) -> Values:
    def own(numbers: Any) -> Array:
        return jnp.asarray(numbers)[row] if jnp.ndim(numbers) else jnp.asarray(numbers)

    rate, added, _ = term.at(v, own(term.marks.array))
    rate = None if rate is None else rate * own(term.scale)
    return Values(rate, own(term.a) if added is None else added, None)
