"""The leading eigenvalue by Noda's inverse iteration, on the device or on the host.

In any gauge (see `_matrix`), ``min(v) <= eigenvalue <= max(v)``: the Collatz-Wielandt bounds. For
a shift above the eigenvalue, such as ``max(v)``,

    x = (shift - H)^-1 1

is positive, and in the gauge ``log x`` the potential is ``v = shift - 1 / x``. So the upper bound
falls, in the end quadratically. It assumes only that no weight is negative. No other eigenvalue
can be found in its place, and since each step starts from a fresh gauge, non-normal matrices cost
no digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxldf._jax import precise
from jaxldf._tree import Numbers
from jaxldf.exact._matrix import Leading, Matrix, Tilted, library, sum_by

#: Takes ``H`` and returns ``solve(y, transpose)``, which applies the inverse of ``-H``.
Factor = Callable[[Matrix], Callable[[Numbers, bool], Numbers]]


class _Step(NamedTuple):
    x: Numbers
    share: Numbers  # of the time that tilted trajectories spend in each state
    distance: Numbers  # from the shift to the eigenvalue, estimated
    positive: Numbers


def approach(tilted: Tilted, u: Numbers, factor: Factor) -> Numbers:
    """Improve the gauge ``u`` as far as an ordinary LU factorisation can tell."""
    xp, eps = library(u), library(u).finfo(u.dtype).eps

    def iterate(carry: Any) -> Any:
        u, lead, distance, _ = carry
        matrix = tilted.in_gauge(u)
        noise = 4 * eps * (matrix.escape() * (1 + abs(u)) + abs(matrix.v)) + eps**4
        gaps = xp.maximum((matrix.v - noise).max() - matrix.v, noise)
        step = _step(matrix, gaps - lead, factor)
        moved = u + precise.log(step.x / step.x[step.share.argmax()])
        close = step.distance < 8 * (step.share * noise).sum()
        # Along a long chain the bound falls slowly, so try a shift that is `lead` below it. If x
        # is positive, that shift was still above the eigenvalue.
        further = xp.where(step.distance > distance / 2, xp.maximum(2 * lead, step.distance), 0)
        nearer = xp.where(lead > distance, lead / 4, 0)
        return (
            xp.where(step.positive, moved - moved[step.share.argmax()], u),
            xp.where(step.positive, further, nearer),
            xp.where(step.positive, step.distance, distance),
            xp.where(step.positive, close, lead == 0),
        )

    found = _repeat(iterate, (u, xp.zeros_like(u[0]), xp.full_like(u[0], xp.inf)))[0]
    # Fast rates amplify the rounding of a gauge, which may then be worse than the first one.
    return xp.where(
        abs(tilted.in_gauge(found).v).max() > 8 * abs(tilted.in_gauge(u).v).max(), u, found
    )


def finish(tilted: Tilted, u: Numbers, factor: Factor, blur: float = 0.0) -> Leading:
    """Converge on the leading eigenvalue and its vectors from the gauge ``u``; NaN if that fails.

    ``blur`` is the relative error that ``factor`` may put into the escape rates.
    """
    xp, eps = library(u), library(u).finfo(u.dtype).eps
    matrix, twist = tilted.in_gauge(u), u[tilted.target] - u[tilted.source]

    def margin(matrix: Matrix, bound: Numbers, share: Numbers) -> Numbers:
        return eps * abs(bound) + eps**4 + blur * (share * matrix.escape()).sum()

    def iterate(carry: Any) -> Any:
        twist, bound, gaps, share, _ = carry
        matrix = tilted.with_twist(twist)
        shift = margin(matrix, bound, share)
        step = _step(matrix, gaps + shift, factor)
        # In the new gauge the gaps are 1 / x: no subtraction of rates is needed to find them.
        drop = 1 / step.x.max()
        bound = xp.where(step.positive, bound + (shift - drop), xp.nan)
        twist = twist + precise.log(step.x[matrix.target] / step.x[matrix.source])
        done = ~step.positive | (step.distance < 4 * shift)
        return twist, bound, xp.maximum(1 / step.x - drop, 0), step.share, done

    bound = matrix.v.max()
    start = twist, bound, bound - matrix.v, xp.ones_like(u) / len(u)
    twist, bound, gaps, share, done = _repeat(iterate, start)
    matrix = tilted.with_twist(twist)
    gaps = gaps + eps * (eps * abs(bound) + eps**3) + blur * matrix.escape()  # ties stay solvable
    pin = xp.arange(len(u)) == share.argmax()
    solve = _pinned_solver(matrix._replace(v=-gaps), pin, factor)
    right = solve(sum_by(matrix.source, matrix.w * pin[matrix.target], len(u)), False) + pin
    left = solve(sum_by(matrix.target, matrix.w * pin[matrix.source], len(u)), True) + pin
    return Leading(xp.where(done, bound, xp.nan), twist, gaps, right, left / (left * right).sum())


def solve_singular(
    matrix: Matrix, right: Numbers, left: Numbers, y: Numbers, transpose: bool, factor: Factor
) -> Numbers:
    """Find a solution of ``-H x = y``, where the leading eigenvalue of ``H`` is zero."""
    pin = library(y).arange(len(y)) == (left * right).argmax()
    return _pinned_solver(matrix, pin, factor)(y, transpose)


def _pinned_solver(
    matrix: Matrix, pin: Numbers, factor: Factor
) -> Callable[[Numbers, bool], Numbers]:
    """The solver for ``-H`` without the row and column of the pinned state."""
    xp, into, out_of = library(pin), pin[matrix.target], pin[matrix.source]
    v = xp.where(pin, -1, matrix.v - sum_by(matrix.source, matrix.w * into, len(pin)))
    solve = factor(matrix._replace(w=xp.where(into | out_of, 0, matrix.w), v=v))
    return lambda y, transpose: solve(xp.where(pin, 0, y), transpose)


def _step(matrix: Matrix, gaps: Numbers, factor: Factor) -> _Step:
    """One inverse iteration, at the shift that lies ``gaps`` above ``v``."""
    xp = library(gaps)
    solve = factor(matrix._replace(v=-gaps))
    x, y = (solve(xp.ones_like(gaps), transpose) for transpose in (False, True))
    share = x / x.max() * abs(y / y.max())
    share = share / share.sum()
    distance = (share / x).sum()
    return _Step(x, share, distance, (x > 0).all() & xp.isfinite(distance))


def _repeat(iterate: Callable[[Any], Any], start: tuple[Any, ...]) -> Any:
    """Iterate until the flag that ends the carry is set, or for too long."""
    xp, limit = library(start[0]), 1000
    carry = (*start, xp.asarray(False))
    if xp is np:
        for _ in range(limit):
            if (carry := iterate(carry))[-1]:
                break
        return carry
    return lax.while_loop(
        lambda state: ~state[0][-1] & (state[1] < limit),
        lambda state: (iterate(state[0]), state[1] + 1),
        (carry, xp.int32(0)),
    )[0]
