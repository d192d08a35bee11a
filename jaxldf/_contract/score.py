"""Derivatives of psi by the likelihood-ratio (score function) method.

For ``s``, or any number ``theta`` of the model,

    dpsi/dtheta = lim (1 / t) < d/dtheta (log P[path] - s A[path]) >,

where the mean is over the tilted paths, which the ancestral lines sample. It assumes that ``theta``
leaves the set of possible paths as it is: a rate of zero has no derivative.

A `Score` builds a kernel whose flux holds what that mean needs, and is the only one to read it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._contract.guides import LogH
from jaxldf._contract.tilt import tilt
from jaxldf._population.kernel import Clock, Kernel
from jaxldf._tree import Node, Numbers, with_leaves


class RunMeans(NamedTuple):
    """Means over the steps after the burn-in."""

    growth: Array
    tally: Any
    fault: Array


class Score(Node):
    """Gives the derivatives in those leaves of ``(model, s)`` whose indices are ``varied``.

    This base class serves any process, but only for ``s``. A kind's subclass adds its own numbers.
    """

    _static = ("varied",)

    def __init__(self, model: Any, varied: tuple[int, ...]) -> None:
        """Refuse the derivatives that it would get wrong, judging by the model's structure."""
        self.varied = varied
        paths = [path for path, _ in jax.tree.leaves_with_path(model)]
        reached: dict[str, set[int]] = {}
        for path in (paths[k] for k in varied if k < len(paths)):
            reached.setdefault(path[0].name, set()).add(getattr(path[-1], "idx", 0))
        for name, numbers in reached.items():
            if name != "init" and (why := self.objection(model, name, numbers)):
                raise NotImplementedError(f"scgf cannot differentiate the numbers in {name}: {why}")

    def objection(self, model: Any, name: str, numbers: set[int]) -> str:
        """Why these numbers in the attribute ``name`` cannot vary, or ""."""
        return "a black-box step has no log-probability. Only s can be differentiated"

    def kernel(self, model: Any, s: Numbers, dt: Numbers, guide: LogH | None, lag: Any) -> Kernel:
        """A kernel whose flux `derivatives` can read, for lines read every ``lag`` steps."""
        return model._kernel(s, dt, guide, 0)

    def derivatives(self, model: Any, s: Numbers, clock: Clock, outcome: RunMeans) -> list[Array]:
        """The derivative of psi in each varied leaf, or NaN where the run cannot tell it."""
        mean = outcome.tally.flux * clock.steps_per_time(outcome.growth)
        mean += 0 if outcome.tally.sampled is None else outcome.tally.sampled
        log_weight = self.of_varied(lambda model, s: tilt(s, mean), model, s)
        return jax.grad(log_weight)(self.values(model, s))

    def values(self, model: Any, s: Numbers) -> list[Array]:
        """The values of the varied leaves."""
        leaves = jax.tree.leaves((model, s))
        return [jnp.asarray(leaves[k]) for k in self.varied]

    def of_varied(
        self, function: Callable[[Any, Any], Array], model: Any, s: Numbers
    ) -> Callable[[list[Array]], Array]:
        """``function(model, s)`` as a function of `values`."""
        return lambda values: function(*with_leaves((model, s), self.varied, values))
