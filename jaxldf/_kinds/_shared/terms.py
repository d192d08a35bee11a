"""A guide for any state, as an expansion of ``log h`` in functions of the state's numbers.

The functions of one number ``u`` depend on the basis. With ``z = (u - centre) / width``, and
``T_k`` the Chebyshev polynomials of the bounded variable ``z / hypot(z, 3)``, they are

    line:   z, T_1, T_2, ...
    count:  T_1, T_2, ..., log((1 + |u|) / (1 + |centre|)), z
    angle:  cos(k w u), sin(k w u) for k = 1, 2, ..., with w = 2 pi / period.

`Terms` adds products of these, powers of a few collective variables, and a small network.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import Function, LogH
from jaxldf._jax import precise
from jaxldf._jax.compiler import kept
from jaxldf._kinds._shared.states import flat
from jaxldf._tree import Node, Numbers

#: Polynomials level off at this many widths of the samples, so they cannot drive the clones away.
_REACH = 3.0


class Reader(Node):
    """What the terms are functions of. ``basis`` is "line", "count" or "angle".

    ``own`` gives the user's features, if they replace the state's numbers. ``extra`` gives the
    collective variables.
    """

    _static = ("basis", "has_features", "walls")
    #: On a line, the numbers that cannot pass zero. Near such a wall ``h`` is a power, so their
    #: last function is a logarithm.
    walls: tuple[int, ...] = ()

    def __init__(
        self,
        basis: str,
        own: Function | None,
        extra: Function | None,
        period: Any,
        has_features: bool,
    ) -> None:
        self.has_features = has_features
        self.basis, self.own, self.extra, self.period = basis, own, extra, period

    @property
    def n_lowest(self) -> int:
        """How many functions of a number are of the first order: for an angle, cosine and sine."""
        return 2 if self.basis == "angle" else 1

    def with_walls(self, walls: Sequence[int]) -> Self:
        return self._replace(walls=tuple(walls)) if len(walls) else self

    def numbers(self, state: Any) -> Array:
        return flat(state) if self.own is None else self.own(state)


class Terms(LogH):
    """``log h = sum single[k, i] f_k(u_i) + f . pair . f + sum powers[k, j] T_k(v_j) + network``.

    ``u`` are the numbers of the state or the user's features, and ``v`` collective numbers such as
    ``b``; both are standardised. The second term has only the first few functions of each.
    """

    tag = "terms"

    def __init__(
        self,
        units: Numbers,
        single: Numbers,
        pair: Numbers = None,
        extra_units: Numbers = None,
        powers: Numbers = None,
        inner: Numbers = None,
        outer: Numbers = None,
    ) -> None:
        self.reader: Any = None
        #: ``(2, count)``: centres and widths.
        self.units, self.extra_units = units, extra_units
        self.single, self.pair, self.powers = single, pair, powers
        self.inner, self.outer = inner, outer

    def log_h(self, state: Any) -> Array:
        return self._separable(self.reader.numbers(state)) + self.rest(state)

    def rest(self, state: Any) -> Any:
        """All but the terms in ``single`` and ``pair``."""
        total, inputs = 0.0, []
        if self.powers is not None:
            z = (self.reader.extra(state) - self.extra_units[0]) * (1 / self.extra_units[1])
            inputs = chebyshev(z, len(self.powers), False)[0]
            total = _combine(inputs, self.powers).sum()
        if self.inner is None:
            return total
        functions = self._functions(self.reader.numbers(state))[0]
        first = 1 if self.reader.basis == "line" else 0  # on a line, function 0 is unbounded
        bounded = functions[first : first + self.reader.n_lowest]
        layer = jnp.concatenate([*bounded, *inputs[:1], jnp.ones(1, self.inner.dtype)])
        hidden = jnp.tanh(_times(self.inner, layer))
        return total + (self.outer * hidden).sum()

    def derivatives(self, u: Array, covariance: Any) -> tuple[Array, Any]:
        """The gradient of the terms in ``single`` and ``pair``, and ``trace(covariance Hessian)``.

        Autodiff would take O(numbers) times more operations. A diagonal covariance is a vector.
        """
        values, slopes, curvatures = self._functions(u, with_slopes=True)
        factors, trace = list(self.single), 0.0
        if self.pair is not None:
            depth = len(self.pair) // len(u)
            pull = 2 * _times(self.pair, jnp.concatenate(values[:depth])).reshape(depth, -1)
            factors[:depth] = [x + y for x, y in zip(factors, pull, strict=False)]
            blocks = self.pair.reshape(depth, len(u), depth, len(u))
            for j, k in itertools.product(range(0 if covariance is None else depth), repeat=2):
                block = blocks[j, :, k]
                if covariance.ndim == 1:
                    trace += 2 * (jnp.diagonal(block) * covariance * slopes[j] * slopes[k]).sum()
                else:
                    trace += 2 * (slopes[j] * _times(block * covariance, slopes[k])).sum()
        gradient, curvature = (_combine(factors, x) for x in (slopes, curvatures))
        if covariance is None:
            return gradient, 0.0
        variances = covariance if covariance.ndim == 1 else jnp.diagonal(covariance)
        return gradient, trace + (curvature * variances).sum()

    def bound(self, state: Any, about: dict[str, Any], features: Any, model: Any = None) -> Self:
        if self.reader is not None and model is None:
            return self
        if model is None and self.powers is not None and about["collective"]:
            raise ValueError(
                "this guide reads the model's own b and rates, which no file holds: it can steer a "
                "run, but has no values without one"
            )
        features = None if features is None else vector_of(features, state)
        own, extra = (features, None) if about["replaces"] else (None, features)
        has_powers = self.powers is not None
        extra = collective(model, about["collective"], state, extra) if has_powers else None
        if own is not None and own.result.shape != self.units.shape[1:]:
            raise ValueError(f"features must return {self.units.shape[1]} numbers for this guide")
        has_features = own is not None or (extra is not None and features is not None)
        reader = Reader(about["basis"], own, extra, about["period"], has_features)
        return self._replace(reader=reader.with_walls(about.get("walls", ())))

    def _separable(self, u: Array) -> Array:
        """The terms in ``single`` and ``pair``."""
        values = self._functions(u)[0]
        total = _combine(values, self.single).sum()
        if self.pair is None:
            return total
        paired = jnp.concatenate(values[: len(self.pair) // len(u)])
        return total + (paired * _times(self.pair, paired)).sum()

    def _functions(self, u: Array, with_slopes: bool = False) -> tuple[list[Any], ...]:
        """Each function of each number; and, for a line or an angle, its two derivatives."""
        count = len(self.single)
        if self.reader.basis == "angle":
            speed = 2 * np.pi / self.reader.period
            waves = kept([jnp.cos(speed * u), jnp.sin(speed * u)])
            while len(waves) < count:
                cos, sin = waves[-2:]
                waves += [cos * waves[0] - sin * waves[1], sin * waves[0] + cos * waves[1]]
            speeds = [(k // 2 + 1) * speed for k in range(count if with_slopes else 0)]
            slopes = [x * waves[k ^ 1] * (1 if k % 2 else -1) for k, x in enumerate(speeds)]
            return waves, slopes, [-x * x * waves[k] for k, x in enumerate(speeds)]
        scale = 1 / self.units[1]
        z = (u - self.units[0]) * scale
        if self.reader.basis == "line":
            values, slopes, curvatures = chebyshev(z, count - 1, with_slopes)
            values = [z, *values]
            slopes, curvatures = (
                [scale * x for x in (1, *slopes)],
                [scale**2 * x for x in (0, *curvatures)],
            )
            if self.reader.walls:
                at_wall = np.isin(np.arange(len(u)), self.reader.walls)
                safe = jnp.where(at_wall, u, 1)
                values[-1] = jnp.where(at_wall, jnp.log(abs(safe)), values[-1])
                slopes[-1] = jnp.where(at_wall, 1 / safe, slopes[-1])
                curvatures[-1] = jnp.where(at_wall, -1 / safe**2, curvatures[-1])
            return values, slopes, curvatures
        # A product of counts would make rates explode, so the unbounded terms come last.
        logarithm = precise.log((1 + abs(u)) * (1 / (1 + abs(self.units[0]))))
        return ([*chebyshev(z, count - 2, False)[0], logarithm, z],)


def vector_of(features: Callable[..., Any], state: Any) -> Function:
    """The user's features, traced as a function that returns one vector."""
    return Function("features", lambda state: flat(features(state)), state)


def collective(model: Any, names: Sequence[str], state: Any, features: Function | None) -> Function:
    """The model's collective numbers of these names, and then the user's features."""
    known = model._collective() if names else {}
    if missing := set(names) - set(known):
        raise ValueError(f"guide was learned for a model with {' and '.join(missing)}, unlike this")
    parts = [*(known[name] for name in names), *([] if features is None else [features])]
    return Function("features", lambda state: flat([part(state) for part in parts]), state)


def chebyshev(z: Array, count: int, with_slopes: bool) -> tuple[list[Any], list[Any], list[Any]]:
    """Chebyshev's ``T_1`` to ``T_count`` of ``z / hypot(z, reach)``, and two derivatives."""
    inverse = lax.rsqrt(z * z + _REACH**2)
    t = z * inverse
    values: list[Any] = [1, t]
    slopes: list[Any] = [0, 1]
    curvatures: list[Any] = [0, 0]
    while len(values) <= count:
        if with_slopes:
            curvatures.append(4 * slopes[-1] + 2 * t * curvatures[-1] - curvatures[-2])
            slopes.append(2 * values[-1] + 2 * t * slopes[-1] - slopes[-2])
        values.append(2 * t * values[-1] - values[-2])
    if not with_slopes:
        return values[1:], [], []
    speed = _REACH**2 * inverse**3
    turn = -3 * t * inverse * speed
    curvatures = [speed**2 * y + turn * x for x, y in zip(slopes[1:], curvatures[1:], strict=True)]
    return values[1:], [speed * x for x in slopes[1:]], curvatures


def _combine(values: Any, rows: Any) -> Any:
    return sum(x * row for x, row in zip(values, rows, strict=True))


def _times(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector``, at full precision."""
    if len(vector) <= 8:  # a short product stays in the loop around it
        return sum(matrix[:, k] * vector[k] for k in range(len(vector)))  # type: ignore[return-value]
    return jnp.matmul(matrix, vector, precision="highest")
