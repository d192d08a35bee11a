"""Derivatives of a diffusion's psi in its numbers, by the likelihood-ratio (score function) method.

    d psi = tilted mean, per unit time, of the sum over the steps of d (log p(y | x) - s dA),

where the path ``x -> y`` is held fixed. An Euler step is Gaussian, so for a diagonal noise

    d log p = sum (kick sqrt(step) d drift + (kick^2 - 1) d noise) / noise.

A step of second order has no density in closed form. There the kick is shifted so that the step
still ends at ``y``, and ``d log p`` is the change in the kick's Gaussian log-density minus that in
``log det(dy / d kick)``. Both need a noise that reaches every direction.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._contract import tilt
from jaxldf._jax.precise import matmul
from jaxldf._kinds._shared.score import FunctionScore, Scored
from jaxldf._kinds.diffusion.equation import Equation, like, transpose_times
from jaxldf._kinds.diffusion.euler import Euler, increment
from jaxldf._kinds.diffusion.generator import Generator
from jaxldf._kinds.diffusion.second_order import SecondOrder, Substep

#: Up to this many coordinates, the Jacobian of a step whose noise varies is inverted exactly.
_MOST_SOLVED = 3


class ScoredEuler(Scored, Euler):
    """`Euler`, with the scores of each step as its flux."""

    def _flux(self, x: Any, change: Any, kick: Any, added: Array) -> Any:
        return self._scores(lambda model, s: _log_weight(model, s, x, change, kick))


class ScoredSecondOrder(Scored, SecondOrder):
    """`SecondOrder`, with the scores of each step as its flux."""

    def _flux(self, x: Array, substep: Substep, added: Array) -> Any:
        fixed, (kick, _, moves, _) = self.model, substep
        noise = Generator(fixed).noise(x)

        def log_weight(model: Equation, s: Array) -> Array:
            """Drift and noise act through the density of the step, and the rest through ``A``."""
            dynamics = fixed._replace(drift=model.drift, noise=model.noise)

            def step(shift: Array) -> Any:
                own = kick + transpose_times(noise, shift)
                return self._step(dynamics, self.s, x, substep._replace(kick=own))[:2]

            # Shift the kick, by noise^T shift, so that the step ends where it did.
            if noise.ndim == 1 and (len(x) > _MOST_SOLVED or not fixed.noise.reads()):
                probe = substep.sign(29, x.dtype)
                shift, stretch = _shift_by_series(lambda z: step(z)[0], fixed, noise, probe)
            else:
                shift, stretch = _shift_by_solving(lambda z: step(z)[0], jnp.zeros_like(x))
            density = -(kick * transpose_times(noise, shift)).sum() - stretch
            gained = step(jnp.where(moves, shift, 0))[1] + jnp.where(moves, density, 0)
            observable = fixed._replace(a=model.a, b=model.b)
            return gained + tilt(s, self._step(observable, self.s, x, substep)[2])

        return self._scores(log_weight)


def _shift_by_solving(change: Callable[[Array], Array], zero: Array) -> tuple[Array, Array]:
    """The shift that undoes what the model's numbers do to ``change(shift)``, and the log-Jacobian.

    Both are right to first order in those numbers, and only their derivatives have a meaning.
    """
    here, slopes = change(zero), lax.stop_gradient(jax.jacfwd(change)(zero))
    shift = jnp.linalg.solve(slopes, lax.stop_gradient(here) - here)
    return shift, jnp.trace(jnp.linalg.solve(slopes, jax.jacfwd(change)(shift)))


def _shift_by_series(
    change: Callable[[Array], Array], model: Equation, noise: Array, probe: Array
) -> tuple[Array, Array]:
    """`_shift_by_solving` for a diagonal noise, at a cost that is linear in the coordinates.

    The Jacobian is nearly ``sqrt(step) noise^2``, so Neumann's series inverts it to the scheme's
    own order. The trace is Hutchinson's estimate, from the random signs in ``probe``.
    """
    zero = jnp.zeros_like(probe)
    # A model built in 32 bits stays in them when 64 are turned on.
    leading = (jnp.sqrt(model.step) * noise**2).astype(probe.dtype)
    here, slopes = jax.linearize(change, zero)

    def solve(value: Array) -> Array:
        found = value / leading
        for _ in range(3 if model.noise.reads() else 1):
            found += (value - slopes(found)) / leading
        return found

    shift = solve(lax.stop_gradient(here) - here)
    stretched = jax.jvp(change, (shift,), (probe / noise,))[1]
    return shift, (probe * noise * solve(stretched - lax.stop_gradient(stretched))).sum()


class DiffusionScore(FunctionScore):
    def scored(self, model: Equation) -> type[Scored]:
        return ScoredEuler if model._scheme == "euler" else ScoredSecondOrder


def _log_weight(model: Equation, s: Any, x: Any, change: Any, kick: Any) -> Array:
    """A function of the model with the derivative of ``log p(y | x) - s (increment)``."""

    def variation(value: Any) -> Any:
        """Zero, with the derivative of ``value``."""
        return jax.tree.map(lambda v: v - lax.stop_gradient(v), value)

    drift = jax.tree.map(lambda d: d * jnp.sqrt(model.step), variation(like(model.drift(x), x)))
    if model._has_matrix_noise:
        noise = model.noise(x)
        fixed = lax.stop_gradient(noise)
        # This solve gives NaN where the noise does not reach every direction.
        whiten = jnp.linalg.solve(matmul(fixed, fixed.T), fixed).T
        relative = matmul(whiten, variation(noise))
        likelihood = matmul(kick, matmul(whiten, drift) + matmul(relative, kick))
        likelihood -= jnp.trace(relative)
    else:
        terms = jax.tree.map(
            lambda d, noise, z: (z * d + (z * z - 1) * variation(noise)) / lax.stop_gradient(noise),
            drift,
            like(model.noise(x), x),
            kick,
        )
        likelihood = sum(jnp.sum(term) for term in jax.tree.leaves(terms))
    return likelihood + tilt(s, increment(model, x, jax.tree.map(jnp.add, x, change), change))
