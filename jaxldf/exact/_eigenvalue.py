"""``psi(s)`` as the Perron-Frobenius eigenvalue of the tilted generator, and its derivatives.

JAX does not differentiate the solver. With ``l`` and ``r`` the leading left and right vectors and
``l . r = 1``, first-order perturbation theory gives

    d value = l . (dH r)                     (the Hellmann-Feynman theorem)
    (value - H) dr = (dH - d value) r        (with l . dr = 0, and likewise for dl)

These rules call each other, so they hold to every order. They assume only that the leading
eigenvalue is simple. In discrete time ``H`` is the tilted transition matrix, scaled, minus one.
"""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._contract import tilt
from jaxldf._jax import precise
from jaxldf._jax.derivative_rule import lasting_jvp
from jaxldf.exact import _dense, _sparse
from jaxldf.exact._cycles import best_cycle
from jaxldf.exact._matrix import Leading, Matrix, Tilted, sum_by
from jaxldf.exact._problem import Problem


def psi(problem: Problem, s: Array, differentiable: bool = True) -> Array:
    """``psi`` at one ``s``; NaN if the numbers are invalid."""
    tilted, u, offset = _tilt(problem, s)
    backend = _sparse if problem.is_stiff else _backend(u)
    found = backend.leading(*lax.stop_gradient((tilted, u)), differentiable)
    value = found.value
    if differentiable:
        matrix = tilted.with_twist(found.twist)
        value = _value(matrix, found)
    if problem.discrete:
        value = offset + precise.log1p(value)
    else:
        # In two factors, since the unit may overflow where the product does not.
        half = precise.exp(tilted.log_unit / 2)
        value = jnp.where(value == 0, jnp.nan_to_num(half), half) * value * half
    return value * jnp.where(problem.valid(), 1, jnp.nan)


def _backend(vector: Array) -> ModuleType:
    return _dense if len(vector) <= _dense.MAX_STATES else _sparse


def _tilt(problem: Problem, s: Array) -> tuple[Tilted, Array, Array]:
    """Return the matrix, a gauge in which no entry is much above one, and the log of its scale."""
    source, target, alive = problem.source, problem.target, problem.alive
    rate, size = jnp.where(alive[source], problem.rate, 0), len(alive)
    escape, b = sum_by(source, rate, size), jnp.where(alive, problem.b, 0)
    log_factor = tilt(s, problem.a + b[source] if problem.discrete else problem.a)
    log_factor = jnp.where(alive[target], log_factor, -jnp.inf)

    live = (rate > 0) & alive[target]
    weight = lax.stop_gradient(jnp.where(live, precise.log(rate) + log_factor, -jnp.inf))
    # A mild tilt needs no gauge, so the search for the best cycle is skipped.
    steep = jnp.any(live & (abs(log_factor) > (1 if problem.discrete else 8)))
    if problem.discrete:
        floor = jnp.where(steep, jnp.where(live, weight, jnp.inf).min(), 0)
    else:
        largest = lax.stop_gradient((escape + abs(tilt(s, b))).max())
        floor = precise.log(jnp.where(largest > 0, largest, 1))
    offset, u = best_cycle(source, target, weight, size, floor, needed=steep)

    if problem.discrete:
        surplus = escape - 1
        is_rounding = abs(surplus) < 16 * jnp.finfo(rate.dtype).eps
        potential = surplus - lax.stop_gradient(jnp.where(is_rounding, surplus, 0))
        log_factor, log_unit = log_factor - offset, jnp.zeros_like(offset)
    else:
        potential, log_unit = tilt(s, b) * precise.exp(-offset), offset
    potential = jnp.where(alive, potential, -2)  # below every eigenvalue
    return Tilted(source, target, rate, log_factor, potential, log_unit), u, offset


@lasting_jvp
def _value(matrix: Matrix, found: Leading) -> Array:
    """The eigenvalue already ``found``, as a differentiable function of ``matrix``."""
    return found.value


@_value.defjvp
def _value_jvp(primals: Any, tangents: Any) -> Any:
    matrix, found = primals
    right, left = _vectors(matrix, found)
    return _value(matrix, found), jnp.sum(left * (_change(matrix, tangents[0]) @ right))


@lasting_jvp
def _vectors(matrix: Matrix, found: Leading) -> tuple[Array, Array]:
    """The eigenvectors already ``found``, as differentiable functions of ``matrix``."""
    return found.right, found.left


@_vectors.defjvp
def _vectors_jvp(primals: Any, tangents: Any) -> Any:
    """Solve for ``dr`` and ``dl``. Adding the projector ``r l`` makes ``value - H`` invertible."""
    matrix, found = primals
    value, (right, left) = _value(matrix, found), _vectors(matrix, found)
    change = _change(matrix, tangents[0])
    d_value = jnp.sum(left * (change @ right))
    fixed = lax.stop_gradient(matrix._replace(v=-found.gaps))

    def deflated(x: Array) -> Array:
        return value * x - matrix @ x + right * jnp.sum(left * x)

    def invert(transpose: bool, _: Any, y: Array) -> Array:
        x, z = (found.left, found.right) if transpose else (found.right, found.left)
        along = jnp.sum(z * y)
        rest = _backend(y).solve_singular(fixed, found.right, found.left, y - along * x, transpose)
        return rest + (along - jnp.sum(z * rest)) * x

    def transposed(function: Any) -> Any:
        return lambda y: jax.linear_transpose(function, right)(y)[0]

    solvers = [functools.partial(invert, transpose) for transpose in (False, True)]
    push = jax.vjp(change.__matmul__, right)[1](left)[0]
    d_right = lax.custom_linear_solve(deflated, change @ right - d_value * right, *solvers)
    d_left = lax.custom_linear_solve(transposed(deflated), push - d_value * left, *solvers[::-1])
    return (right, left), (d_right, d_left)


def _change(matrix: Matrix, tangent: Matrix) -> Matrix:
    """``dH``: the tangent's numbers on the moves of ``matrix``."""
    return matrix._replace(w=tangent.w, v=tangent.v)
