"""Derivatives for a diffusion."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._kinds._shared.score import FunctionScore, Scored
from jaxldf._kinds.diffusion.equation import Equation, increment, like, mixes
from jaxldf._kinds.diffusion.euler import Euler
from jaxldf._kinds.diffusion.generator import unmixed
from jaxldf._kinds.diffusion.second_order import SecondOrder
from jaxldf._numerics.precise import matmul


class ScoredEuler(Scored, Euler):
    def _flux(self, x: Any, change: Any, kick: Any, added: Array) -> Any:
        return self._scores(lambda model, s: _log_weight(model, s, x, change, kick))


class ScoredSecondOrder(Scored, SecondOrder):
    def _flux(
        self, x: Array, kick: Array, signs: Array, moves: Array, share: Array, added: Array
    ) -> Any:
        fixed = self.model
        noise = self._generator(fixed, self.s).noise(x)

        def log_weight(model: Equation, s: Array) -> Array:
            """The dynamics' numbers act through the density of the step, and the rest through A."""
            moved = fixed._replace(drift=model.drift, noise=model.noise)

            def step(turned: Array) -> Any:
                own = kick + unmixed(noise, turned)
                return self._step(moved, self.s, x, own, signs, moves, share)[:2]

            # Turn the noise so that the step ends where it did.
            unturned = jnp.zeros_like(x)
            change = step(unturned)[0]
            slopes = lax.stop_gradient(jax.jacfwd(step)(unturned)[0])
            turned = jnp.linalg.solve(slopes, lax.stop_gradient(change) - change)
            stretch = jnp.trace(jnp.linalg.solve(slopes, jax.jacfwd(step)(turned)[0]))
            density = -(kick * unmixed(noise, turned)).sum() - stretch
            gained = step(jnp.where(moves, turned, 0))[1] + jnp.where(moves, density, 0)
            observed = fixed._replace(a=model.a, b=model.b)
            return gained - s * self._step(observed, self.s, x, kick, signs, moves, share)[2]

        return self._scores(log_weight)


class DiffusionScore(FunctionScore):
    def scored(self, model: Equation) -> type[Scored]:
        return ScoredEuler if model._scheme == "euler" else ScoredSecondOrder


def _log_weight(model: Equation, s: Any, x: Any, change: Any, kick: Any) -> Array:
    """A function of the model with the derivative of ``log p(y | x) - s (increment)``."""

    def variation(value: Any) -> Any:
        return jax.tree.map(lambda v: v - lax.stop_gradient(v), value)

    drift = jax.tree.map(lambda d: d * jnp.sqrt(model.step), variation(like(model.drift(x), x)))
    if mixes(model):
        noise = model.noise(x)
        fixed = lax.stop_gradient(noise)
        # This solve gives NaN where the noise does not reach every direction.
        whiten = jnp.linalg.solve(matmul(fixed, fixed.T), fixed).T
        relative = matmul(whiten, variation(noise))
        likelihood = matmul(kick, matmul(whiten, drift) + matmul(relative, kick)) - jnp.trace(
            relative
        )
    else:
        terms = jax.tree.map(
            lambda d, noise, z: (z * d + (z * z - 1) * variation(noise)) / lax.stop_gradient(noise),
            drift,
            like(model.noise(x), x),
            kick,
        )
        likelihood = sum(jnp.sum(term) for term in jax.tree.leaves(terms))
    return likelihood - s * increment(model, x, jax.tree.map(jnp.add, x, change), change)
