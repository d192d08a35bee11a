"""The tilted generator of a diffusion, and its Doob transform by a guide ``h``.

    L_s = drift . D + (noise noise^T : D D) / 2 - s b,   with D = grad - s a.

With the force ``F = grad log h - s a``, the operator ``h^-1 L_s h`` generates a diffusion with the
same noise and another drift, whose weight grows at the local eigenvalue (Feynman-Kac):

    guided drift = drift + noise noise^T F,
    local eigenvalue = (L_s h) / h = drift . F + (|noise^T F|^2 + noise noise^T : grad F) / 2 - s b.

The latter needs two derivatives of ``log h``, and one of ``a``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxldf._contract import tilt
from jaxldf._kinds._shared.terms import Terms
from jaxldf._kinds.diffusion.equation import Equation, as_vector, like, times, transpose_times
from jaxldf._kinds.diffusion.particle_guide import ParticleGuide


class Generator:
    """The terms of that generator at a state ``x``, which is laid out as one vector.

    A diagonal noise is a vector here, and any other a matrix. ``state`` is an example, whose types
    `state_of` gives to a vector; by default they are the model's own.
    """

    def __init__(self, model: Equation, s: Any = 0.0, guide: Any = None, state: Any = None) -> None:
        self.model, self.s, self.guide = model, s, guide
        if state is None:
            state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), model._state)
        self.state_of = ravel_pytree(state)[1]

    def drift(self, x: Array) -> Array:
        return self._field(self.model.drift, x)

    def a(self, x: Array) -> Array:
        return self._field(self.model.a, x)

    def b(self, x: Array) -> Any:
        return 0.0 if self.model.b is None else self.model.b(self.state_of(x))

    def noise(self, x: Array) -> Array:
        noise = self.model.noise
        return noise(self.state_of(x)) if self.model._has_matrix_noise else self._field(noise, x)

    def push(self, x: Array) -> Array:
        """``noise^T (grad log h - s a)``: the drift of ``dW`` in the guided process."""
        force = self._guide_derivatives(x, None)[0]
        noise = self.noise(x)
        if self.model.a is not None:
            force += tilt(self.s, self.a(x))
        return transpose_times(noise, force)

    def guided_drift(self, x: Array) -> Array:
        if self.guide is None and self.model.a is None:
            return self.drift(x)
        return self.drift(x) + times(self.noise(x), self.push(x))

    def terms(self, x: Array) -> tuple[Array, Array, Array]:
        """The guided drift, the local eigenvalue, and the mean rate at which ``A`` grows."""
        drift, noise, b = self.drift(x), self.noise(x), self.b(x)
        if self.guide is None and self.model.a is None:
            return drift, tilt(self.s, b), b
        force, curvature = self._guide_derivatives(x, noise)
        if self.model.a is not None:
            has_trace = self.model._a_has_trace
            a, divergence = _with_trace(self.a, x, noise) if has_trace else (self.a(x), 0)
            force, curvature = force + tilt(self.s, a), curvature + tilt(self.s, divergence)
        push = transpose_times(noise, force)
        local = (drift * force).sum() + ((push**2).sum() + curvature) / 2 + tilt(self.s, b)
        guided = drift + times(noise, push)
        return guided, local, b if self.model.a is None else b + (a * guided).sum() + divergence / 2

    def _field(self, function: Any, x: Array) -> Array:
        """A function that is shaped like the state, as one from a vector to a vector."""
        state = self.state_of(x)
        return as_vector(like(function(state), state))

    def _guide_derivatives(self, x: Array, noise: Array | None) -> tuple[Array, Any]:
        """``grad log h``; and, given the noise, ``noise noise^T : grad grad log h``.

        The package's own guides have formulas for these, which are quicker. Autodiff does the rest.
        """
        guide, gradient, trace = self.guide, jnp.zeros_like(x), 0.0
        rest = None if guide is None else guide.log_h
        if isinstance(guide, ParticleGuide) and (noise is None or noise.ndim == 1):
            gradient, bends = guide.derivatives(self.state_of(x))
            return gradient, 0.0 if noise is None else (bends * noise**2).sum()
        if isinstance(guide, Terms) and guide.reader.own is None:
            gradient, trace = guide.derivatives(x, None if noise is None else _covariance(noise))
            rest = None if guide.powers is None and guide.inner is None else guide.rest
        if rest is None:
            return gradient, trace
        slope = jax.grad(lambda x: rest(self.state_of(x)))
        more = (slope(x), 0.0) if noise is None else _with_trace(slope, x, noise)
        return gradient + more[0], trace + more[1]


def _covariance(noise: Array) -> Array:
    """``noise noise^T``, or only its diagonal if the noise is diagonal."""
    return noise**2 if noise.ndim == 1 else jnp.matmul(noise, noise.T, precision="highest")


def _with_trace(field: Callable[[Array], Array], x: Array, noise: Array) -> tuple[Array, Array]:
    """``field(x)``, and ``noise noise^T : grad field``."""
    if len(x) == 1 and noise.ndim == 1:
        value, slope = jax.jvp(field, (x,), (jnp.ones_like(x),))
        return value, (slope * noise**2).sum()
    value, change = jax.linearize(field, x)
    if noise.ndim == 1:
        jacobian = jax.vmap(change)(jnp.eye(len(x), dtype=x.dtype))
        return value, (jnp.diagonal(jacobian) * noise**2).sum()
    return value, (jax.vmap(change, 1, 1)(noise) * noise).sum()
