"""Derivatives in the numbers of the user's functions, by the likelihood-ratio method.

    d psi / d theta = the tilted mean, per unit time, of d (log P(path) - s A) / d theta.

The kernel differentiates each step's log-weight with the path held fixed, and sums those scores
along ancestral lines as its flux. This assumes that ``theta`` changes how likely paths are, and not
which paths there are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract import Function, LogH, RunMeans, Score
from jaxldf._kinds._shared.open_ended import Stacked
from jaxldf._population.kernel import Clock, Kernel
from jaxldf._tree import Numbers

#: For a few numbers, forward derivatives are faster than a backward pass.
_MOST_FORWARD = 6


class Scoring(Kernel):
    """A kernel whose flux is the derivative of the path's log-weight in each varied leaf."""

    score: Score
    model: Any
    s: Numbers

    def no_flux(self, size: int) -> list[Array]:
        values = self.score.values(self.model, self.s)
        return [jnp.zeros((size, *value.shape), jnp.float32) for value in values]

    def _scores(self, log_weight: Callable[[Any, Any], Array]) -> list[Array]:
        """The derivatives of ``log_weight(model, s)``."""
        of_varied = self.score.of_varied(log_weight, self.model, self.s)
        values = self.score.values(self.model, self.s)

        def along(k: int) -> Array:
            def of_one(value: Array) -> Array:
                return of_varied([*values[:k], value, *values[k + 1 :]])

            return jax.jvp(of_one, (values[k],), (jnp.ones_like(values[k]),))[1]

        if len(values) > _MOST_FORWARD or any(value.ndim for value in values):
            return list(map(jnp.float32, jax.grad(of_varied)(values)))
        return [jnp.float32(along(k)) for k in range(len(values))]


class Scored(Scoring, Stacked):
    """A `Scoring` kernel whose clones are stacked states."""


class FunctionScore(Score):
    """The `Score` of a process that is given by the user's functions."""

    def scored(self, model: Any) -> type[Scored]:
        """The class of the kernel that collects the scores."""
        raise NotImplementedError

    def objection(self, model: Any, name: str, numbers: set[int]) -> str:
        function = getattr(model, name)
        if not isinstance(function, Function):
            return "it is a setting of the simulation. Pass a plain number"
        if _has_continuous_states(model) and function.steps_in(numbers):
            return "they set where it steps, which no sample shows. Use a smooth function"
        return ""

    def kernel(self, model: Any, s: Numbers, dt: Numbers, guide: LogH | None, lag: Any) -> Kernel:
        return self.scored(model)(model, s, dt, guide)._replace(score=self)

    def derivatives(self, model: Any, s: Numbers, clock: Clock, outcome: RunMeans) -> list[Array]:
        return [score * clock.steps_per_time(outcome.growth) for score in outcome.tally.flux]


def _has_continuous_states(model: Any) -> bool:
    return any(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(model._state))
