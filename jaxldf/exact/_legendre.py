"""The rate function, as the Legendre-Fenchel transform of psi.

    I(B) = -min_s g(s),    g(s) = s B + psi(s)

``g`` is itself the psi of the observable less ``B``, and is computed so, without cancellation. It
is convex, so its minimum is where its slope changes sign. That root is bracketed, and then found by
Chandrupatla's method: inverse quadratic interpolation where it is safe, and bisection elsewhere.
Derivatives of ``I`` come from the envelope theorem and the implicit function theorem.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._jax.arrays import either
from jaxldf._jax.derivative_rule import lasting_jvp
from jaxldf.exact._cycles import best_cycle
from jaxldf.exact._eigenvalue import psi
from jaxldf.exact._problem import Problem


class _Point(NamedTuple):
    s: Array
    g: Array
    slope: Array


class _Minimum(NamedTuple):
    """Two values of ``s`` around the minimum, and the ``weight`` that makes their slopes cancel."""

    g: Array
    s: Array
    weight: Array
    is_kink: Array


def observable_range(problem: Problem) -> Array:
    """The least and the greatest ``B`` that trajectories can keep up."""
    problem = lax.stop_gradient(problem)
    source, target, size = problem.source, problem.target, len(problem.b)
    live = (problem.rate > 0) & problem.alive[source]

    def end(sign: Array) -> Array:
        gain = sign * (problem.a + problem.b[source] if problem.discrete else problem.a)
        floor = jnp.where(live, gain, jnp.inf).min() if problem.discrete else 0
        mean, _ = best_cycle(source, target, jnp.where(live, gain, -jnp.inf), size, floor)
        if problem.discrete:
            return sign * mean
        # A cycle that gains can be run at any speed; without one, the best is to wait.
        waiting = jnp.where(problem.alive, sign * problem.b, -jnp.inf).max()
        return sign * jnp.where(mean > 0, jnp.inf, waiting)

    return lax.map(end, jnp.array([-1, 1], problem.b.dtype))


def rate(problem: Problem, B: Array, ends: Array) -> Array:
    """``I`` at one ``B``; infinite outside ``ends``, which `observable_range` gives."""
    # The mean of a cycle is rounded; the ends in continuous time are entries of b.
    slack = 4 * jnp.finfo(B.dtype).eps * (abs(problem.a).max() + abs(B)) * problem.discrete
    inside = (ends[0] - slack <= B) & (ends[1] + slack >= B)
    B = jnp.where(inside, B, jnp.clip(B, *ends))
    alive = problem.alive
    if not problem.discrete:  # at an end, no time may be spent where b is anything else
        alive = alive & (jnp.all(ends != B) | (problem.b == B))
    shifted = problem._replace(b=problem.b - B, alive=alive)
    minimum = _minimise(*lax.stop_gradient((shifted, B)), inside)
    value = jnp.where(inside, 0 - _least(shifted, minimum), jnp.inf)
    return value * jnp.where(problem.valid() & ~jnp.isnan(B + ends[0] - ends[1]), 1, jnp.nan)


def _at(problem: Problem, s: Array) -> _Point:
    """``g`` and its slope at ``s``, for a problem whose observable is already less ``B``."""
    return _Point(s, *jax.jvp(lambda s: psi(problem, s), (s,), (jnp.ones_like(s),)))


def _minimise(problem: Problem, B: Array, needed: Array) -> _Minimum:
    """Walk downhill in growing steps until the slope turns, then close in on where it vanishes."""
    eps = jnp.finfo(B.dtype).eps
    largest_a, largest_b = abs(problem.a).max(), jnp.where(problem.alive, abs(problem.b), 0).max()
    fastest = 1 if problem.discrete else problem.rate.max()
    unit = 1 / (largest_a + largest_b / fastest)
    unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)

    def iterate(carry: Any) -> Any:
        s, newest, opposite, count, _ = carry
        point = _at(problem, s)
        # Overflow happens only beyond the minimum.
        overflow = ~jnp.isfinite(point.slope) & (point.g == jnp.inf)
        point = point._replace(slope=jnp.where(overflow, jnp.sign(s) * jnp.inf, point.slope))
        newest, opposite = either(count == 0, (point, point), (newest, opposite))
        was_bracketed = (newest.slope > 0) != (opposite.slope > 0)
        turned = (point.slope > 0) != (newest.slope > 0)
        bracketed = turned | was_bracketed
        dropped, opposite = either(turned, (opposite, newest), (newest, opposite))

        width = abs(opposite.s - s)
        resolution = 2 * eps * (abs(s) + eps * unit)
        fraction = jnp.where(was_bracketed, _interpolate(point, opposite, dropped), 0.5)
        fraction = jnp.clip(fraction, resolution / width, 1 - resolution / width)
        further = jnp.where(count == 0, -jnp.sign(point.slope) * unit, 3 * s)
        ahead = jnp.where(bracketed, s + fraction * (opposite.s - s), further)

        # At an end of the range the slope never turns, but g levels off.
        noise = abs(B) + largest_a if problem.discrete else 0
        level = (count > 1) & (abs(point.slope * s) <= eps * (abs(point.g) + 4 * noise * abs(s)))
        flat = (point.slope == 0) | (level & ~bracketed) | jnp.isnan(point.slope)
        opposite = either(flat, point, opposite)
        return ahead, point, opposite, count + 1, flat | (bracketed & (width <= 2 * resolution))

    zero = jnp.zeros_like(B)
    start = zero, _Point(zero, zero, zero), _Point(zero, zero, zero), jnp.int32(0), ~needed
    _, one, other, _, done = lax.while_loop(lambda c: ~c[4] & (c[3] < 400), iterate, start)
    jump = one.slope - other.slope
    weight = jnp.where(jump == 0, 0, one.slope / jump)
    g = jnp.where(done, jnp.minimum(jnp.minimum(one.g, other.g), 0), jnp.nan)
    is_kink = abs(jump) > jnp.sqrt(eps) * (abs(B) + largest_b + largest_a * fastest)
    return _Minimum(g, jnp.stack([one.s, other.s]), jnp.stack([1 - weight, weight]), is_kink)


def _interpolate(new: _Point, opposite: _Point, old: _Point) -> Array:
    """The root's place, as a fraction of the way to ``opposite``; a half if the fit is unsafe."""
    f, g, h = new.slope, opposite.slope, old.slope
    along, up = (new.s - opposite.s) / (old.s - opposite.s), (f - g) / (h - g)
    ratio = (old.s - new.s) / (opposite.s - new.s)
    fraction = f / (g - f) * h / (g - h) + ratio * f / (h - f) * g / (h - g)
    return jnp.where((up**2 < along) & ((1 - up) ** 2 < 1 - along), fraction, 0.5)


@lasting_jvp
def _least(problem: Problem, minimum: _Minimum) -> Array:
    """The minimum already found, as a differentiable function of ``problem``."""
    return minimum.g


@_least.defjvp
def _least_jvp(primals: Any, tangents: Any) -> Any:
    """The envelope theorem. Where two classes tie, ``g`` has a kink and both sides count."""
    problem, minimum = primals
    s = _argmin(problem, minimum)

    def both_sides(problem: Problem) -> Array:
        return jnp.sum(minimum.weight * lax.map(lambda s: psi(problem, s), s))

    return _least(problem, minimum), jax.jvp(both_sides, (problem,), tangents[:1])[1]


@lasting_jvp
def _argmin(problem: Problem, minimum: _Minimum) -> Array:
    """The two values of ``s`` at the minimum, as differentiable functions of ``problem``."""
    return minimum.s


@_argmin.defjvp
def _argmin_jvp(primals: Any, tangents: Any) -> Any:
    """The slope stays zero, so ``ds = -d slope / curvature``. A kink is taken to stay in place."""
    problem, minimum = primals
    s = _argmin(problem, minimum)

    def slopes(problem: Problem, s: Array) -> Array:
        return lax.map(lambda s: _at(problem, s).slope, s)

    curvature = jax.jvp(lambda s: slopes(problem, s), (s,), (jnp.ones_like(s),))[1]
    push = jax.jvp(lambda problem: slopes(problem, s), (problem,), tangents[:1])[1]
    moves = (curvature > 0) & ~minimum.is_kink
    return s, -push * jnp.where(moves, 1 / jnp.where(moves, curvature, 1), 0)
