"""The guide of identical particles: a mean field, and a Jastrow factor for near pairs.

    log h = sum_c G_c(sum_i f(x_ic)) + sum_(c<d) sum_i f(x_ic) . C_cd f(x_id) + sum_(i<j) pair_ij.

``x_ic`` is coordinate ``c`` of particle ``i``. ``f`` are four functions: two harmonics of an angle,
or else powers. ``G_c`` is linear in their sums, in three products of those, and in five bounded
polynomials of the order parameter. With ``r`` from ``j`` to ``i``, and ``u`` the unit headings,

    pair_ij = g_0(r) + g_1(r) r . (u_i - u_j) + g_2(r) u_i . u_j.

Each ``g`` is ``w^3`` times a cubic in ``w = max(1 - r^2 / reach^2, 0)``. Autodiff would take
N times as long for the second derivatives, so they are written out.
"""

import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH
from jaxldf._jax.compiler import kept
from jaxldf._kinds._shared.terms import chebyshev
from jaxldf._kinds.diffusion.particles import Particles
from jaxldf._tree import Numbers, namespace

#: How many ``f`` a coordinate has, how many of them enter ``C``, and how many polynomials of its
#: order parameter there are.
N_FUNCTIONS, N_CROSSED, N_POWERS = 4, 2, 5
#: The numbers in each ``G``, and in each ``g``.
N_FIELD = N_FUNCTIONS + 3 + N_POWERS
N_RADIAL = 4


class ParticleGuide(LogH):
    """That guide. ``field``, ``cross`` and ``near`` are the numbers of ``G``, ``C`` and ``g``."""

    tag = "particles"

    def __init__(
        self,
        units: Numbers,
        field: Numbers,
        cross: Numbers,
        reach: Numbers = None,
        near: Numbers = None,
    ) -> None:
        #: The `Particles`, which no file holds: `bound` sets them.
        self.crowd: Any = None
        #: ``units[c]`` has the centre and width of coordinate ``c``, and of its order parameter.
        self.units, self.field, self.cross, self.reach, self.near = units, field, cross, reach, near

    def bound(self, state: Any, about: dict[str, Any], features: Any, model: Any = None) -> Self:
        crowd = getattr(model, "particles", None) or Particles(state, about["periods"])
        if [x is None for x in crowd.periods] != [x is None for x in about["periods"]]:
            raise ValueError("guide was learned for particles with other periodic coordinates")
        # In a smaller box, pairs must still vanish before the nearest image changes.
        side = crowd.side if self.near is not None else None
        reach = self.reach if side is None else namespace(side).minimum(self.reach, side / 2)
        return self._replace(crowd=crowd, reach=reach)

    def effort(self, n_numbers: int) -> float:
        pairs = 0 if self.near is None else self.crowd.n_particles**2 * len(self.near)
        return 25 * n_numbers + 8 * pairs

    def log_h(self, state: Any) -> Array:
        x = self.crowd.coordinates(state)
        f = [self.functions(c, own)[0] for c, own in enumerate(x)]
        total: Any = sum(self._field(c, [y.sum() for y in own]) for c, own in enumerate(f))
        total += sum(w * (f[c][j] * f[d][k]).sum() for w, (c, j), (d, k) in self._crossed())
        if self.near is not None:
            _, radial, factors, _ = self._pairs(x, f)
            total += _dot([g[0] for g in radial], factors).sum() / 2
        return total

    def derivatives(self, state: Any) -> tuple[Array, Array]:
        """The gradient of ``log h`` and the diagonal of its Hessian, as flattened states."""
        x = self.crowd.coordinates(state)
        f, slopes, bends = zip(*(self.functions(c, own) for c, own in enumerate(x)), strict=True)
        # pulls[c][k] is the derivative of log h in f_k(x_ic), and rows the Hessian of G_c.
        pulls, second = [], []
        for c, own in enumerate(f):
            sums = [y.sum() for y in own]
            pull, change = jax.linearize(jax.grad(lambda y, c=c: self._field(c, y)), sums)
            rows = [
                change([jnp.asarray(j == k, y.dtype) for j, y in enumerate(sums)])
                for k in range(N_FUNCTIONS)
            ]
            pull, rows = kept((pull, rows))
            pulls.append(pull)
            second.append(_dot([_dot(row, slopes[c]) for row in rows], slopes[c]))
        for weight, (c, j), (d, k) in self._crossed():
            pulls[c][j] += weight * f[d][k]
            pulls[d][k] += weight * f[c][j]
        first = list(map(_dot, pulls, slopes))
        second = [y + _dot(pull, bend) for y, pull, bend in zip(second, pulls, bends, strict=True)]
        if self.near is not None:
            for c, slope, bend in self._near_derivatives(x, f):
                first[c], second[c] = first[c] + slope.sum(1), second[c] + bend.sum(1)
        return self.crowd.flat(first), self.crowd.flat(second)

    def functions(self, c: int, x: Any) -> tuple[list[Any], list[Any], list[Any]]:
        """The four ``f`` of coordinate ``c``, their slopes, and their second derivatives."""
        if (speed := self.crowd.speeds[c]) is not None:
            cos, sin = kept([jnp.cos(speed * x), jnp.sin(speed * x)])
            waves = [cos, sin, cos * cos - sin * sin, 2 * cos * sin]
            speeds = [speed, speed, 2 * speed, 2 * speed]
            # The slope of a cosine is minus its sine, which is its neighbour k ^ 1 in the list.
            slopes = [y * waves[k ^ 1] * (1 if k % 2 else -1) for k, y in enumerate(speeds)]
            return waves, slopes, [-y * y * wave for y, wave in zip(speeds, waves, strict=True)]
        scale = 1 / self.units[c, 0, 1]
        z = (x - self.units[c, 0, 0]) * scale
        values, slopes, bends = chebyshev(z, 3, True)
        return (
            [z, values[0], z * z, values[2]],
            [scale * y for y in (1, slopes[0], 2 * z, slopes[2])],
            [scale**2 * y for y in (0, bends[0], 2, bends[2])],
        )

    def products(self, c: int, sums: list[Any]) -> list[Any]:
        """Three products of the sums of ``f``, each of which grows as N in an ordered phase.

        The first is the order parameter. For an angle, a common rotation changes none of them.
        """
        n, (a, b, x, y) = self.crowd.n_particles, sums
        if self.crowd.speeds[c] is None:
            return [a * a * (1 / n), b * b * (1 / n), b * y * (1 / n)]
        return [
            (a * a + b * b) * (1 / n),
            (x * x + y * y) * (1 / n),
            (x * (a * a - b * b) + 2 * y * a * b) * (1 / n**2),
        ]

    def _field(self, c: int, sums: list[Any]) -> Any:
        """``G_c``, from the sums of ``f`` over the particles."""
        products, (centre, width) = self.products(c, sums), self.units[c, 1]
        powers = chebyshev((products[0] - centre) * (1 / width), N_POWERS, False)[0]
        return _dot(self.field[c], [*sums, *products, *powers])

    def _crossed(self) -> list[tuple[Any, tuple[int, int], tuple[int, int]]]:
        """For each entry of ``C``: its value, and the two (coordinate, function) that it joins."""
        pairs = itertools.combinations(range(len(self.field)), 2)
        places = [((c, j), (d, k)) for c, d in pairs for j, k in np.ndindex(N_CROSSED, N_CROSSED)]
        return [(self.cross[k], *place) for k, place in enumerate(places[: len(self.cross)])]

    def _pairs(self, x: list[Any], f: Any) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
        """Four lists of ``(N, N)`` arrays, from which the pair terms are made.

        They hold the components of ``r``; each ``g``, with two derivatives in ``r^2``; the factor
        of each ``g``; and the components of ``u_i - u_j``.
        """
        apart, scale = self.crowd.apart(x), -1 / self.reach**2
        others = 1 - np.eye(self.crowd.n_particles, dtype=np.float32)
        w = jnp.maximum(1 + scale * _dot(apart, apart), 0) * others
        radial = []
        for row in self.near:  # w^3 times a polynomial, which has two continuous derivatives
            rows = [
                [row[k] * factor(k + 3) for k in range(N_RADIAL)]
                for factor in (lambda p: 1, lambda p: p * scale, lambda p: p * (p - 1) * scale**2)
            ]
            radial.append([_horner(own, w) * w ** (3 - n) for n, own in enumerate(rows)])
        factors, closing = [1.0], []
        if len(self.near) > 1:
            u = f[self.crowd.angle][:2]
            closing = [y[:, None] - y[None] for y in u]
            factors += [_dot(apart, closing), sum(y[:, None] * y[None] for y in u)]
        return apart, radial, factors, closing

    def _near_derivatives(self, x: list[Any], f: Any) -> list[tuple[int, Any, Any]]:
        """``(c, first, second)``: the derivatives of ``pair_ij`` in coordinate ``c`` of ``i``."""
        apart, radial, factors, closing = self._pairs(x, f)
        slope, bend = (_dot([g[n] for g in radial], factors) for n in (1, 2))
        found = [
            (c, 2 * r * slope, 2 * slope + 4 * r * r * bend)
            for c, r in zip(self.crowd.place, apart, strict=True)
        ]
        if not closing:
            return found
        (g, g_slope, _), aligning = radial[1], radial[2][0]
        found = [
            (c, first + g * du, second + 4 * g_slope * r * du)
            for (c, first, second), r, du in zip(found, apart, closing, strict=True)
        ]
        speed, (cos, sin) = self.crowd.speeds[self.crowd.angle], f[self.crowd.angle][:2]
        pull = [g * r + aligning * y[None] for r, y in zip(apart, (cos, sin), strict=True)]
        along, across = (_dot(pull, [a[:, None], b[:, None]]) for a, b in ((cos, sin), (-sin, cos)))
        return [*found, (self.crowd.angle, speed * across, -(speed**2) * along)]


def _dot(first: Any, second: Any) -> Any:
    return sum(first[k] * second[k] for k in range(len(second)))


def _horner(numbers: list[Any], x: Any) -> Any:
    """A polynomial in ``x``, lowest power first."""
    return numbers[0] if len(numbers) == 1 else numbers[0] + x * _horner(numbers[1:], x)
