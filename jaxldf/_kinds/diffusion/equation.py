"""The Ito equation of a diffusion and its observable, as its kernels read them.

    dx = drift(x) dt + noise(x) dW,        dA = b(x) dt + a(x) o dx   (Stratonovich).

A state is a pytree of arrays. The noise is either diagonal, with one Wiener process for each number
of the state, or a ``(D, W)`` matrix for a state that is one vector. Throughout this folder a *kick*
is an array of standard normals, so that ``dW = sqrt(step) kick``.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxldf._contract import Function, LogH, state_size
from jaxldf._kinds._shared.open_ended import OpenEnded, not_finite, worst
from jaxldf._kinds.diffusion.particles import Particles
from jaxldf._population.faults import Fault, fault_if
from jaxldf._tree import Numbers, namespace


class Equation(OpenEnded):
    """The fields of a `Diffusion`, and what follows from them alone."""

    drift: Function
    noise: Function
    a: Function | None
    b: Function | None
    step: Numbers
    period: Numbers | None
    particles: Particles | None = None
    _static = ("_scheme",)
    #: Files know Euler's scheme by the absence of this field. Every call sets what it needs.
    _scheme = "euler"
    _has_step = True

    @property
    def _coefficients(self) -> list[Function]:
        """The drift, the noise, and whichever of ``a`` and ``b`` are given."""
        return [f for f in (self.drift, self.noise, self.a, self.b) if f is not None]

    @property
    def _periods(self) -> list[Any]:
        """For each array of the state, its period or None."""
        if self.particles is not None:
            return self.particles.periods
        return [self.period] * len(jax.tree.leaves(self._state))

    @property
    def _wraps(self) -> bool:
        return any(x is not None for x in self._periods)

    @property
    def _has_matrix_noise(self) -> bool:
        return getattr(self.noise.result, "ndim", 0) == 2 and getattr(self._state, "ndim", 0) == 1

    @property
    def _noise_shape(self) -> Any:
        """The shape of ``dW``."""
        if self._has_matrix_noise:
            return jax.ShapeDtypeStruct(self.noise.result.shape[1:], self.noise.result.dtype)
        return self._state

    @property
    def _n_noises(self) -> int:
        return state_size(self._noise_shape)

    @property
    def _a_has_trace(self) -> bool:
        """Whether ``noise noise^T : grad a`` may be other than zero."""
        if self.a is None:
            return False
        return self.a.reads() if self._has_matrix_noise else self.a.reads_own()

    def _steps_in(self, dt: Numbers) -> Numbers:
        """The whole number of time steps nearest to ``dt``, and at least one."""
        xp = namespace(dt, self.step)
        return xp.maximum(xp.round(dt / self.step), 1).astype(np.int32)

    def _wrap(self, states: Any) -> Any:
        """``states``, each array modulo its period."""
        leaves, structure = jax.tree.flatten(states)
        pairs = zip(leaves, self._periods, strict=True)
        leaves = [x if period is None else (x % period).astype(x.dtype) for x, period in pairs]
        return jax.tree.unflatten(structure, leaves)


def as_vector(state: Any) -> Array:
    return ravel_pytree(state)[0]


def like(field: Any, x: Any) -> Any:
    """``field`` with the structure and shapes of ``x``, if it is a single number."""
    if getattr(field, "shape", None) == ():
        return jax.tree.map(lambda leaf: jnp.broadcast_to(field, leaf.shape), x)
    return field


def dot(first: Any, second: Any) -> Any:
    """The scalar product of two pytrees."""
    return sum(jnp.sum(x) for x in jax.tree.leaves(jax.tree.map(jnp.multiply, first, second)))


def times(noise: Array, kick: Array) -> Array:
    """``noise . kick``. A diagonal noise is given as a vector."""
    return noise * kick if noise.ndim == 1 else (noise * kick[None]).sum(1)


def transpose_times(noise: Array, force: Array) -> Array:
    """``noise^T . force``."""
    return noise * force if noise.ndim == 1 else (noise * force[:, None]).sum(0)


def variances(noise: Array) -> Array:
    """The diagonal of ``noise noise^T``: the rate at which each coordinate's variance grows."""
    return (noise**2).reshape(len(noise), -1).sum(1)


def examine(model: Equation, guide: LogH | None, x: Any, y: Any) -> Array:
    """The `Fault` of the function that is not finite on a step from ``x`` to ``y``, if any."""
    at_start = {Fault.DRIFT: model.drift, Fault.NOISE: model.noise}
    faults = [fault_if(not_finite(f(x)), fault) for fault, f in at_start.items()]
    log_h: Any = guide and jax.value_and_grad(guide.log_h)
    for fault, f in {Fault.B: model.b, Fault.A: model.a, Fault.GUIDE: log_h}.items():
        if f is not None:
            faults.append(fault_if(not_finite(f(x)) | (not_finite(f(y)) & ~not_finite(y)), fault))
    return worst(fault_if(not_finite(x), Fault.STATE), *faults)
