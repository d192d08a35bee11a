"""Closed forms for two states: 0 to 1 at the rate ``c``, and back at ``d``.

``x`` is the fraction of clones in state 0, ``D = (b[1] - b[0]) s``, and
``R = sqrt(4 d D + (c + d - D)^2)``. The formulas are written for ``D >= 0``; for ``D < 0`` the
functions exchange the two states. Arguments broadcast, and all of them may be traced.

Names that begin with ``printed_`` give what Phys. Rev. E 95, 012102 prints, where that differs
from what its own birth-death process does.

Example:
    >>> from jaxldf.theory import two_state
    >>> print(f"{two_state.psi(0.3, 0.7, s=0.5):.5f} {two_state.kappa(0.3, 0.7, s=0.5):.5f}")
    -0.10774 0.07132
    >>> true = two_state.systematic_error(0.3, 0.7, s=0.5, n_clones=1)
    >>> printed = two_state.printed_systematic_error(0.3, 0.7, s=0.5, n_clones=1)
    >>> print(f"{true:.5f} {printed:.5f}")
    0.01694 0.09805
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf import _arguments
from jaxldf._tree import Numbers, is_traced, namespace
from jaxldf.theory._clone import result

__all__ = [
    "G_tilde",
    "I_conf",
    "bias_coefficient",
    "delta_I",
    "kappa",
    "printed_delta_I",
    "printed_systematic_error",
    "psi",
    "systematic_error",
    "x_star",
]


def x_star(c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """``x* = (R - c - d + D) / (2 D)``, where a large population settles."""
    c, d, D, _ = _parameters(c, d, s, b)
    return result(_root(c, d, D))


def psi(c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """``psi = -s [x* b[0] + (1 - x*) b[1]]``."""
    c, d, D, f0 = _parameters(c, d, s, b)
    return result(0 - f0 - D * _root(d, c, -D))


def kappa(c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """``kappa_s = 2 c x* D^2 / R^2``: the estimator's variance is ``kappa_s / (N_c t)``."""
    c, d, D = _orient(*_parameters(c, d, s, b)[:3])
    return result(2 * c * _root(c, d, D) * (D / _gap(c, d, D)) ** 2)


def bias_coefficient(c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """``lim N_c (psi_Nc - psi) = D^2 x* (1 - x*) (2 x* - 1) / R - kappa_s / 2``."""
    c, d, D = _orient(*_parameters(c, d, s, b)[:3])
    x, y, R = _root(c, d, D), _root(d, c, -D), _gap(c, d, D)
    return result(D**2 * x / R * (y * (x - y) - c / R))


def systematic_error(c: Any, d: Any, s: Any, n_clones: Any, b: Any = (0, 1)) -> Array:
    """``|psi_Nc - psi|`` to first order in ``1 / N_c``. It is ``O(s^2)``."""
    return abs(bias_coefficient(c, d, s, b)) / _positive("n_clones", n_clones)


def I_conf(x: Any, c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """The rate function of ``x``, from 0 to 1; see `delta_I`.

    It is ``x + log(1 - x) - (d / D) log(d + D x) - x log[(1 - x) (d + D x) / (c x)]`` less its
    value at ``x*``.
    """
    x, c, d, D = _at_fraction(x, c, d, s, b, closed=True)
    xp = namespace(x, c, d, D)

    def unnormalised(x: Numbers) -> Numbers:
        z = D * x / d
        entropy = sum(y * xp.log(xp.where(y > 0, y, 1)) for y in (x, 1 - x))
        return entropy + x * (xp.log(c / d) - xp.log1p(z) - z * _log_remainder(z))

    return result(unnormalised(x) - unnormalised(_root(c, d, D)))


def delta_I(x: Any, c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """The correction in ``P(n_0 = x N_c) ~ exp(-N_c I_conf + delta_I) / sqrt(2 pi N_c)``.

    For ``0 < x < 1``, and up to the constant that normalises ``P``, it is
    ``x^2 - x - 2 d x / D + (2 d^2 / D^2 + d / D) log(d + D x) - log[x (1 - x) (d + D x)] / 2``.
    """
    x, c, d, D = _at_fraction(x, c, d, s, b, closed=False)
    xp = namespace(x, c, d, D)

    def smooth_part(x: Numbers) -> Numbers:
        z = D * x / d
        return x**2 + x * (2 * x + z) * _log_remainder(z)

    # At x* the rest is half the log of the curvature of I_conf, which is R / (c x*).
    peak, rest = _root(c, d, D), _root(d, c, -D)
    spread = x * (1 - x) * (d + D * x) / (rest * (d + D * peak)) * c / _gap(c, d, D)
    return result(smooth_part(x) - smooth_part(peak) - xp.log(spread) / 2)


def G_tilde(h: Any, c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """``lim G(h N_c, s) / N_c = psi h + kappa_s h^2 / 2 + ...``, which is the largest value of

    ``-(sqrt((1 - x) (d + D x)) - sqrt(c x))^2 - s h [x b[0] + (1 - x) b[1]]``.
    """
    h = _arguments.numbers("h", h)
    c, d, D, f0 = _parameters(c, d, s, b)
    least = f0 + namespace(D).where(D < 0, D, 0)
    return _supremum(*map(result, (h, *_orient(c, d, D)))) - result(h * least)


def printed_delta_I(x: Any, c: Any, d: Any, s: Any, b: Any = (0, 1)) -> Array:
    """`delta_I` as printed, for ``D > 0`` only: its last term is ``-log x``."""
    x = _fraction(x, closed=False)
    c, d, D, _ = _parameters(c, d, s, b)
    xp, ratio = namespace(x, c, d, D), d / _positive("(b[1] - b[0]) s", D)
    logs = (2 * ratio**2 + ratio) * xp.log(d + D * x) - xp.log(x)
    return result(x**2 - x - 2 * ratio * x + logs)


def printed_systematic_error(c: Any, d: Any, s: Any, n_clones: Any, b: Any = (0, 1)) -> Array:
    """``|c D [d + D x* (1 - x*) (1 + 2 x*)] / ((d + D x*) R N_c)|``, as printed. It is ``O(s)``."""
    c, d, D = _orient(*_parameters(c, d, s, b)[:3])
    x, n_clones = _root(c, d, D), _positive("n_clones", n_clones)
    shift = c * (d + D * x * (1 - x) * (1 + 2 * x)) / ((d + D * x) * _gap(c, d, D))
    return result(D * shift / n_clones)


def _positive(name: str, value: Any) -> Numbers:
    array = _arguments.numbers(name, value)
    if not is_traced(array) and (array <= 0).any():
        raise ValueError(f"{name} must be positive; got {array.min():g}")
    return array


def _fraction(x: Any, closed: bool) -> Numbers:
    """``x``, checked to lie between 0 and 1; the ends are allowed if ``closed``."""
    x = _arguments.numbers("x", x)
    if not is_traced(x) and (bad := (x < 0) | (x > 1) if closed else (x <= 0) | (x >= 1)).any():
        raise ValueError(
            f"x must lie {'' if closed else 'strictly '}between 0 and 1; got {x[bad][0]:g}"
        )
    return x


def _parameters(c: Any, d: Any, s: Any, b: Any) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """``c``, ``d``, ``D`` and ``s b[0]``."""
    s, b = _arguments.numbers("s", s), _arguments.numbers("b", b)
    if b.shape != (2,):
        raise ValueError(f"b must have one value per state, (2,); got {b.shape}")
    return _positive("c", c), _positive("d", d), (b[1] - b[0]) * s, b[0] * s


def _orient(c: Numbers, d: Numbers, D: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """``c``, ``d`` and ``D``, with the two states exchanged where that makes ``D`` positive."""
    where = namespace(c, d, D).where
    return where(D < 0, d, c), where(D < 0, c, d), where(D < 0, -D, D)


def _at_fraction(x: Any, c: Any, d: Any, s: Any, b: Any, closed: bool) -> tuple[Numbers, ...]:
    """The checked ``x``, ``c``, ``d`` and ``D``, with the states exchanged where ``D < 0``."""
    x = _fraction(x, closed)
    c, d, D, _ = _parameters(c, d, s, b)
    return namespace(x, D).where(D < 0, 1 - x, x), *_orient(c, d, D)


def _gap(c: Numbers, d: Numbers, D: Numbers) -> Numbers:
    """``R``, the gap between the two eigenvalues, from a sum of squares that cannot cancel."""
    return ((c - d - D) ** 2 + 4 * c * d) ** 0.5


def _root(c: Numbers, d: Numbers, D: Numbers) -> Numbers:
    """``x*`` for either sign of ``D``, from whichever form of the root has no cancellation."""
    where, linear = namespace(c, d, D).where, c + d - D
    total = _gap(c, d, D) + where(linear > 0, linear, -linear)
    return where(linear > 0, 2 * d / total, total / where(linear > 0, 1, 2 * D))


def _log_remainder(z: Numbers) -> Numbers:
    """``(log(1 + z) - z) / z^2`` for ``z >= 0``."""
    xp, is_small = namespace(z), z < 0.1
    small, large = xp.where(is_small, z, 0), xp.where(is_small, 1, z)
    series = xp.zeros_like(small)
    for k in reversed(range(2, 19)):
        series = -1 / k - small * series
    return xp.where(is_small, series, (xp.log1p(large) / large - 1) / large)


@jax.jit
@jnp.vectorize
def _supremum(h: Array, c: Array, d: Array, D: Array) -> Array:
    """The largest value in `G_tilde`, for ``D >= 0`` and ``b[0] = 0``.

    There can be two maxima, so each cell of a grid in ``t = logit(x)`` is searched by bisection.
    """

    def gain(t: Array) -> Array:
        x, y = jax.nn.sigmoid(t), jax.nn.sigmoid(-t)
        return -((jnp.sqrt(y * (d + D * x)) - jnp.sqrt(c * x)) ** 2) - h * D * y

    slope = jax.grad(gain)

    def bisect(k: Array, t: Array) -> Array:
        return t + jnp.sign(jax.vmap(slope)(t)) * 0.25 * 0.5 ** (k + 1).astype(t.dtype)

    centres = jnp.asarray(np.arange(-50, 50, 0.5), h.dtype)
    peaks = lax.stop_gradient(lax.fori_loop(0, 30, bisect, centres))
    t = peaks[jnp.argmax(jax.vmap(gain)(peaks))]
    # Newton's steps polish the peak, and carry its derivatives.
    for _ in range(2):
        first, second = jax.value_and_grad(slope)(t)
        is_peak = abs(first) < -0.1 * second
        t = t - jnp.where(is_peak, first, 0) / jnp.where(is_peak, second, 1)
    return gain(t)
