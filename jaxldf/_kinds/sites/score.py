"""Likelihood-ratio derivatives for a site process.

A path's log-weight has ``log w - s a`` from each move, and ``-(sum of all rates) - s b`` for each
unit of time. The flux sums the derivatives of the first part. Those of the second need all places,
so they are only sampled once in each cloning step.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract import LogH, RunMeans, Score
from jaxldf._kinds._shared.score import Scoring
from jaxldf._kinds._shared.transitions import (
    log_weight_of_moves,
    sum_of_closed,
    unless_a_move_opens,
)
from jaxldf._kinds.sites.jumps import SiteJumps
from jaxldf._kinds.sites.kernels import without_rejections
from jaxldf._kinds.sites.local_jumps import LocalJumps
from jaxldf._kinds.sites.rates import Chosen
from jaxldf._kinds.sites.terms import Sites, Term
from jaxldf._population.kernel import Clock, Kernel
from jaxldf._tree import Numbers


class ScoredSiteJumps(Scoring, SiteJumps):
    """`SiteJumps` with scores for its flux and its sample."""

    def _flux_of_move(self, k: int, view: Chosen, v: Array, a: Array, is_own: Array) -> Any:
        def of_clone(v: Array, row: Array, is_own: Array) -> list[Array]:
            def log_weight(model: Sites, s: Array) -> Array:
                rate, added = _at(model.moves[k], v, row)
                return log_weight_of_moves(s, 1, jnp.where(is_own, rate, 1), added)

            return [jnp.where(is_own, x, 0) for x in self._scores(log_weight)]

        return jax.vmap(of_clone)(v[:, 0].T, view.rows[0], is_own)

    def _flux(self, added: Any, from_b: Any) -> Any:
        return added

    def sample(self, clones: Array) -> Any:
        def of_clone(state: Array) -> list[Array]:
            waits = self._scores(lambda model, s: model._exits(state[None]).resting_rate(s)[0])
            closed = self._scores(lambda model, s: sum_of_closed(model._exits(state[None]).rates))
            return unless_a_move_opens(waits, closed)

        return jax.vmap(of_clone)(self.states(clones))


class ScoredLocalJumps(ScoredSiteJumps, LocalJumps):
    """`LocalJumps` with the same scores."""


class SiteScore(Score):
    def objection(self, model: Sites, name: str, numbers: set[int]) -> str:
        return ""

    def kernel(self, model: Sites, s: Numbers, dt: Numbers, guide: LogH | None, lag: Any) -> Kernel:
        if self._is_in_s(model):
            return super().kernel(model, s, dt, guide, lag)
        kernel = without_rejections(model, s, dt, guide, (ScoredSiteJumps, ScoredLocalJumps))
        return kernel._replace(score=self)

    def derivatives(self, model: Sites, s: Numbers, clock: Clock, outcome: RunMeans) -> list[Array]:
        if self._is_in_s(model):
            return super().derivatives(model, s, clock, outcome)
        return [x / clock.dt + y for x, y in zip(*outcome.tally[:2], strict=True)]

    def _is_in_s(self, model: Sites) -> bool:
        """Whether only ``s`` varies. Then any kernel serves, with its usual flux."""
        return self.varied == (len(jax.tree.leaves(model)),)


def _at(term: Term, v: Array, row: Array) -> tuple[Array, Array]:
    """The rate and ``a`` of a move at one place, with derivatives in its scale and ``a`` too."""

    def own(numbers: Any) -> Array:
        return jnp.asarray(numbers)[row] if jnp.ndim(numbers) else jnp.asarray(numbers)

    rate, added, _ = term.at(v, own(term.marks.array))
    return rate * own(term.scale), own(term.a) if added is None else added
