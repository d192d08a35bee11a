"""Exact large deviations of chains, and of lattices and jump processes with few enough states.

Results are JAX arrays at JAX's precision setting. All of it works under ``jit``, ``vmap``, ``grad``
and ``jvp``, in ``s`` or ``B`` and in the numbers of the model.

Example:
    >>> import jax, jaxldf as ldf
    >>> model = ldf.models.ssep(n_sites=6, n_particles=3)
    >>> mean_activity = -jax.grad(lambda s: ldf.exact.scgf(model, s))(0.0)
    >>> print(f"{mean_activity:.3f}")
    3.600
"""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf import _arguments
from jaxldf._contract import MAX_STATES, Process, TooManyStates, require_process, tilt
from jaxldf._jax import platform, precise
from jaxldf._tree import Numbers, is_traced, known
from jaxldf.exact import _legendre
from jaxldf.exact._eigenvalue import psi
from jaxldf.exact._problem import Problem

__all__ = ["rate_function", "scgf", "tilted_generator"]

_MAX_MATRIX_STATES = 2**13  # 512 MiB in 64 bits


def scgf(model: Process, s: Any) -> Array:
    """``psi(s) = lim (1/t) log <exp(-s A_t)>``, shaped like ``s``.

    It is the leading eigenvalue of `tilted_generator` (in discrete time, its logarithm) on the
    states that the start can reach. ``(-1)^n`` times its ``n``-th derivative at zero is the
    ``n``-th cumulant of ``A_t`` per unit time.

    Args:
        model: a finite chain, a lattice of up to 2,097,152 states, or a jump process of up to
            524,288.
        s: a number or an array.

    Example:
        >>> import jaxldf as ldf
        >>> print(f"{ldf.exact.scgf(ldf.models.two_state(0.3, 0.7), 0.5):.5f}")
        -0.10774
    """
    s = _argument("s", s)
    with _device_for_precision():
        problem = _problem_of(model)
        return _refuse_nan("s", s, _scgf(problem, s, is_traced(problem, s)))


def rate_function(model: Process, B: Any) -> Array:
    """``I(B) = -inf_s [s B + psi(s)]``, shaped like ``B``; ``inf`` where ``B`` cannot be kept up.

    Args:
        model: as for `scgf`.
        B: a number or an array: values of ``A_t / t``.

    Example:
        >>> import jaxldf as ldf
        >>> I = ldf.exact.rate_function(ldf.models.two_state(0.3, 0.7), [0.3, 1.0, 1.5])
        >>> [round(float(value), 4) for value in I]
        [0.0, 0.7, inf]
    """
    B = _argument("B", B)
    with _device_for_precision():
        return _refuse_nan("B", B, _rate_function(_problem_of(model), B))


def tilted_generator(model: Process, s: Any) -> Array:
    """The dense matrix behind ``psi``, of shape ``shape(s) + (M, M)``; rows are sources.

    Off the diagonal it is ``rates[i, j] exp(-s a[i, j])``, and on it
    ``-sum_j rates[i, j] - s b[i]``. In discrete time it is ``P[i, j] exp(-s (b[i] + a[i, j]))``.

    It covers the ``M`` states that the start can reach, at most 8,192: those of a chain in their
    order, those of a lattice by increasing ``sum_i 2^i n_i``, those of a jump process as found.

    Example:
        >>> import jaxldf as ldf
        >>> print(ldf.exact.tilted_generator(ldf.models.two_state(0.25, 0.75), 1.0))
        [[-0.25  0.25]
         [ 0.75 -1.75]]
    """
    s = _argument("s", s)
    with _device_for_precision():
        problem = Problem(require_process(model)._graph(_MAX_MATRIX_STATES), model.discrete)
    alive = np.ones(len(problem.b), bool) if is_traced(problem.alive) else problem.alive
    if alive.sum() > _MAX_MATRIX_STATES:
        raise TooManyStates(model, f"has more than the {_MAX_MATRIX_STATES:,} of a dense matrix")
    place = np.where(alive, np.cumsum(alive) - 1, len(alive))
    with _device_for_precision():
        return _generator(problem, s, place, int(alive.sum()))


def _device_for_precision() -> contextlib.AbstractContextManager[None]:
    """A context that moves the work to the host if 64 bits are wanted on a TPU, which has 32."""
    lacks_bits = jax.enable_x64.value and platform.default_platform() == "tpu"
    return platform.on_the_host() if lacks_bits else contextlib.nullcontext()


def _problem_of(model: Process) -> Problem:
    graph = require_process(model)._graph(MAX_STATES, symmetric=True)
    graph.warn_if_reducible(stacklevel=3)
    return Problem(graph, model.discrete)


@functools.partial(jax.jit, static_argnums=2)
def _scgf(problem: Problem, s: Array, differentiable: bool) -> Array:
    """psi at each ``s``. At zero its value is exactly 0, and its derivatives are kept."""
    values = lax.map(lambda s: psi(problem, s, differentiable), s.ravel()).reshape(s.shape)
    return values - lax.stop_gradient(jnp.where(s == 0, values, 0))


@jax.jit
def _rate_function(problem: Problem, B: Array) -> Array:
    ends = _legendre.observable_range(problem)
    return lax.map(lambda B: _legendre.rate(problem, B, ends), B.ravel()).reshape(B.shape)


@functools.partial(jax.jit, static_argnums=3)
def _generator(problem: Problem, s: Array, place: Array, size: int) -> Array:
    """The dense tilted matrix. ``place`` gives each state's row; one beyond ``size`` is dropped."""
    rows, columns = place[problem.source], place[problem.target]

    def at(s: Array) -> Array:
        added = problem.a + problem.b[problem.source] if problem.discrete else problem.a
        exponent = tilt(s, added)
        # A closed move must not give 0 * inf, and exp(80) still fits in 32 bits.
        exponent = jnp.where(problem.rate > 0, exponent, jnp.minimum(exponent, 80))
        matrix = jnp.zeros((size, size), s.dtype)
        matrix = matrix.at[rows, columns].add(problem.rate * precise.exp(exponent), mode="drop")
        if problem.discrete:
            return matrix
        matrix = matrix.at[rows, rows].add(-problem.rate, mode="drop")
        return matrix.at[place, place].add(tilt(s, problem.b), mode="drop")

    return jax.vmap(at)(s.ravel()).reshape(*s.shape, size, size)


def _argument(name: str, value: Any) -> Numbers:
    """``value`` as finite floats at JAX's precision setting."""
    array, dtype = _arguments.numbers(name, value), jnp.result_type(float)
    if not is_traced(array) and np.any(abs(array) > jnp.finfo(dtype).max):
        raise ValueError(f"{name} is too large for 32 bits; got {abs(array).max():g}")
    return array.astype(dtype)


def _refuse_nan(name: str, argument: Numbers, result: Array) -> Array:
    """Return ``result``, or raise an error if it is known and holds a NaN."""
    argument, values = known((argument, result))
    if not is_traced(argument, values) and np.isnan(values).any():
        raise FloatingPointError(
            f"no result at {name} = {np.asarray(argument)[np.isnan(values)][0]:g}: the model has a "
            "negative or NaN rate, or its weights there span more than this precision can hold. "
            'Check the rates, or call jax.config.update("jax_enable_x64", True) first'
        )
    return result
