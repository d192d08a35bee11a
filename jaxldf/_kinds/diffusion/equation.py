"""The terms of a stochastic differential equation, for one state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import Function, LogH, tilt
from jaxldf._kinds._shared.open_ended import OpenEnded, not_finite, worst
from jaxldf._kinds.diffusion.particles import Particles
from jaxldf._population.faults import Fault, fault_if
from jaxldf._tree import Numbers, namespace


class Equation(OpenEnded):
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
    def _wraps(self) -> bool:
        periods = [self.period] if self.particles is None else self.particles.periods
        return any(x is not None for x in periods)


def noise_shape(model: Equation) -> Any:
    """The shape of ``dW``."""
    if mixes(model):
        return jax.ShapeDtypeStruct(model.noise.result.shape[1:], model.noise.result.dtype)
    return model._state


def spread(model: Equation, x: Any, kick: Any) -> Any:
    """``noise(x) dW``."""
    if mixes(model):
        return (model.noise(x) * kick[None]).sum(1)
    return jax.tree.map(jnp.multiply, like(model.noise(x), x), kick)


def steering(model: Equation, s: Any, guide: LogH | None, x: Any) -> Any:
    """``noise(x)^T (grad log h - s a)``: the drift of ``dW`` in the guided process."""
    force = jax.tree.map(jnp.zeros_like, x) if guide is None else jax.grad(guide.log_h)(x)
    if model.a is not None:
        force = jax.tree.map(lambda f, a: f + tilt(s, a), force, like(model.a(x), x))
    if mixes(model):
        return (model.noise(x) * force[:, None]).sum(0)
    return spread(model, x, force)


def increment(model: Equation, x: Any, y: Any, change: Any) -> Any:
    """What a step from ``x`` to ``y`` adds to ``A``. ``change`` is a finer ``y - x``."""
    added = 0.0 if model.b is None else model.step * model.b(y)
    if model.a is None:
        return added
    midpoint = jax.tree.map(lambda x, y: (x + y) / 2, x, y)
    return added + dot(like(model.a(midpoint), x), change)


def mixes(model: Equation) -> bool:
    return getattr(model.noise.result, "ndim", 0) == 2 and getattr(model._state, "ndim", 0) == 1


def like(field: Any, x: Any) -> Any:
    """``field`` with the structure and shapes of ``x``, if it is a single number."""
    if getattr(field, "shape", None) == ():
        return jax.tree.map(lambda leaf: jnp.broadcast_to(field, leaf.shape), x)
    return field


def dot(first: Any, second: Any) -> Any:
    return sum(jnp.sum(x) for x in jax.tree.leaves(jax.tree.map(jnp.multiply, first, second)))


def steps_in(model: Equation, dt: Numbers) -> Numbers:
    xp = namespace(dt, model.step)
    return xp.maximum(xp.round(dt / model.step), 1).astype(np.int32)


def a_has_trace(model: Equation) -> bool:
    """Whether ``noise noise^T : grad a`` may be other than zero."""
    return model.a is not None and (model.a.reads() if mixes(model) else model.a.reads_own())


def wrapped(model: Equation, x: Any) -> Any:
    if model.particles is not None:
        return model.particles.wrapped(x)
    return (
        x if model.period is None else jax.tree.map(lambda x: (x % model.period).astype(x.dtype), x)
    )


def examine(model: Equation, guide: LogH | None, x: Any, y: Any) -> Array:
    """Which function fails on a step from ``x`` to ``y``."""
    suspects: dict[Fault, Any] = {Fault.DRIFT: model.drift, Fault.NOISE: model.noise}
    faults = [fault_if(not_finite(f(x)), fault) for fault, f in suspects.items()]
    suspects = {
        Fault.B: model.b,
        Fault.A: model.a,
        Fault.GUIDE: guide and jax.value_and_grad(guide.log_h),
    }
    for fault, f in suspects.items():
        if f is not None:
            faults.append(fault_if(not_finite(f(x)) | (not_finite(f(y)) & ~not_finite(y)), fault))
    return worst(fault_if(not_finite(x), Fault.STATE), *faults)
