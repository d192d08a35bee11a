"""`Diffusion`: the checks of its arguments, and the methods that `Process` asks for."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf import _arguments
from jaxldf._contract import (
    SPREAD,
    Ansatz,
    AnsatzOptions,
    Function,
    LogH,
    Score,
    TailBounds,
    TimeScales,
    example_key,
    numeric,
    require_observable,
    returning_floats,
    unlist,
)
from jaxldf._jax.programs import BATCH, in_batches, light_jit
from jaxldf._kinds._shared.guide import ladder
from jaxldf._kinds._shared.open_ended import first_state
from jaxldf._kinds._shared.options import refuse_windows
from jaxldf._kinds.diffusion.equation import (
    Equation,
    as_vector,
    dot,
    like,
    transpose_times,
    variances,
)
from jaxldf._kinds.diffusion.euler import Euler
from jaxldf._kinds.diffusion.generator import Generator
from jaxldf._kinds.diffusion.guide import particle_ladder
from jaxldf._kinds.diffusion.particles import Particles
from jaxldf._kinds.diffusion.score import DiffusionScore
from jaxldf._kinds.diffusion.scout import ScoutingEuler
from jaxldf._kinds.diffusion.second_order import SecondOrder
from jaxldf._kinds.diffusion.symmetry import symmetry_of
from jaxldf._kinds.diffusion.tail_bounds import bounds_from_pushes
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers, chosen, is_traced, namespace, numbers_of

#: By default clones are resampled after this many time steps. A model states no rate, so the
#: square of this, in steps, is also the first guess at its relaxation time.
_STEPS_PER_CLONING = 10
_SCHEMES = {"euler": Euler, "second-order": SecondOrder}


class Diffusion(Equation):
    """The Ito equation ``dx = drift(x) dt + noise(x) dW``.

    ``A_t`` is the integral of ``b(x) dt`` plus the Stratonovich integral of ``a(x) . dx``.
    `estimate` takes the step to zero. `run` and `scgf` keep to it, which shifts ``psi`` by
    O(``step^2``), or by O(``step``) with ``scheme="euler"``.

    Args:
        init: ``init(key)`` returns a first state: a number, an array or a pytree of arrays.
        drift: ``drift(x)``, shaped like ``x``.
        noise: ``noise(x)``, or its constant value: one number, one per component of ``x``, or for
            a vector of ``D`` components a ``(D, W)`` matrix that mixes ``W`` independent noises.
        step: the time step.
        b: ``b(x)`` is one number.
        a: ``a(x)``, shaped like ``x``, or one number for all components.
        period: for angles: ``x`` is kept modulo ``period``, so that it never loses digits.
            For particles it may be a dict, with a period for some arrays of the state.
        particles: whether the rows of each array are identical particles. Guides then treat them
            alike. An ``(N, k)`` array holds their places, a periodic ``(N,)`` one their headings.

    Example:
        >>> import jaxldf as ldf
        >>> ldf.Diffusion(lambda key: 0.0, lambda x: x - x**3, 0.5, step=0.01, b=lambda x: x)
        Diffusion(state of 1 number)
    """

    def __init__(
        self,
        init: Callable[..., Any],
        drift: Callable[..., Any],
        noise: Any,
        step: float,
        b: Callable[..., Any] | None = None,
        a: Callable[..., Any] | None = None,
        *,
        period: Any = None,
        particles: bool = False,
    ) -> None:
        require_observable(a, b)
        _refuse_complex_states(init, drift, noise)
        state = self._trace_init(returning_floats("init", init))
        self.step = _arguments.positive("step", step)
        if particles:
            self.particles, period = Particles.checked(state, period), None
        elif isinstance(period, Mapping):
            raise TypeError("period must be one number, unless particles=True")
        self.period = None if period is None else _arguments.positive("period", period)
        if not callable(noise):
            noise = _constant(jax.tree.map(lambda x: _arguments.numbers("noise", x), unlist(noise)))
        self.drift = self._field("drift", drift)
        self.noise = self._field("noise", noise)
        self.a = None if a is None else self._field("a", a)
        self.b = None if b is None else numeric("b", b, state, shapes=[()])

    def _field(self, name: str, function: Callable[..., Any]) -> Function:
        """Trace ``function``, and require the state's shape, or one number for all components.

        The noise of a vector may also be a matrix.
        """
        state = self._state
        traced = Function(name, returning_floats(name, function), state)
        got, wanted = (jax.tree.map(lambda x: list(x.shape), x) for x in (traced.result, state))
        is_matrix = isinstance(got, list) and isinstance(wanted, list) and len(got) == 2
        if got not in ([], wanted) and not (name == "noise" and is_matrix and got[:1] == wanted):
            raise ValueError(f"{name}(x) must return the shape of x, {wanted}; got {got}")
        return traced

    def _time_scales(self, s: Numbers) -> TimeScales:
        dt = _STEPS_PER_CLONING * self.step
        natural = _STEPS_PER_CLONING**2 * self.step
        slowest = namespace(dt).maximum(natural, 1.0)
        # This spread makes the default dt a hair longer than those steps, to which it is rounded.
        return TimeScales(SPREAD / (1.01 * dt), natural, slowest, self.step)

    def _change_time(self, states: Any) -> float:
        """The median over the coordinates of variance / diffusion constant, among these states.

        An angle's variance is the circular one, ``1 - |mean exp(i k x)|^2`` over ``k^2``.
        """
        if states is None:
            return super()._change_time(states)
        x, spreading = numbers_of(states), self._spreading(states)
        speed = self._speeds()
        around = 1 - abs(np.exp(1j * speed * x).mean(0)) ** 2
        variance = np.divide(around, speed**2, x.var(0), where=speed > 0)
        times = variance[spreading > 0] / spreading[spreading > 0]
        return float(np.median(times)) if times.size else super()._change_time(states)

    def _n_parts(self, states: Any) -> float:
        """How many noises drive ``A``: the participation ratio of their `_shares_in_a`."""
        if states is None:
            return super()._n_parts(states)
        shares = in_batches(_shares_in_a, self, states=chosen(states, slice(BATCH)))
        shares = np.nan_to_num(shares, posinf=0).mean(0)
        return float(shares.sum() ** 2 / (shares**2).sum()) if shares.any() else 1.0

    def _speeds(self) -> np.ndarray:
        """For each number of the state: ``2 pi`` over its period, or 0."""
        speeds = [0 if x is None else 2 * np.pi / x for x in self._periods]
        return np.repeat(speeds, [x.size for x in jax.tree.leaves(self._state)])

    def _slow_rates(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        """The rates ``D k^2`` at which particles diffuse round their periods, and so can order."""
        if self.particles is None:
            return super()._slow_rates(states)
        rates = self._spreading(states) * self._speeds() ** 2
        return rates[rates > 0], rates[rates > 0]

    def _painter(self) -> Callable[[Any, np.ndarray, Any], None]:
        if self.particles is not None and self.particles.can_be_drawn:
            return self.particles.draw
        return super()._painter()

    def _spreading(self, states: Any) -> np.ndarray:
        """Each coordinate's mean diffusion constant."""
        return in_batches(_diffusivities, self, states=chosen(states, slice(BATCH))).mean(0)

    def _kernel(self, s: Numbers, dt: Numbers, guide: LogH | None, n_clones: int) -> Kernel:
        return _SCHEMES[self._scheme](self, s, dt, guide)

    def _with_step(self, step: Numbers | None, scheme: str | None) -> Self:
        model = self if step is None else self._replace(step=step)
        if scheme is None or _arguments.choice("scheme", scheme, _SCHEMES) == self._scheme:
            return model
        return model._replace(_scheme=scheme)

    def _scout(self, s: float, dt: float, is_heated: bool) -> Kernel:
        return ScoutingEuler(self, s, dt, is_heated)

    def _tail_bounds(self) -> TailBounds | None:
        return bounds_from_pushes(self) if any(x is None for x in self._periods) else None

    def _ansatzes(self, options: AnsatzOptions) -> list[Ansatz]:
        if self.particles is None:
            if self.period is not None:
                return ladder(self, options, "angle", self.period)
            return ladder(self, options, "line", walls=self._walls())
        if options.features is not None:
            return ladder(self, options._replace(stands_alone=True), "line")
        refuse_windows(self, options._replace(pairs=False))
        return particle_ladder(self.particles, symmetry_of(self))

    def _walls(self) -> list[int]:
        """The coordinates that cannot pass zero: there the drift has a pole or the noise ends."""
        if not (self.drift.may_have_poles or self.noise.reads()):
            return []
        return np.flatnonzero(_has_wall_at_zero(self)).tolist()

    def _collective(self) -> dict[str, Callable[[Any], Any]]:
        """The parts of the unguided local eigenvalue, where they have the slopes that it needs."""
        found: dict[str, Any] = {"b": self.b} if self.b is not None and self.b.is_smooth else {}
        if (a := self.a) is not None and a.is_smooth and self.drift.is_smooth:
            found["the mean flux"] = lambda x: dot(like(a(x), x), like(self.drift(x), x))
        return found

    def _local_eigenvalue(self, s: Any, guide: LogH, state: Any) -> Array:
        return Generator(self, s, guide, state).terms(as_vector(state))[1]

    def _score(self, varied: tuple[int, ...]) -> Score:
        return DiffusionScore(self, varied)


@light_jit
def _diffusivities(model: Diffusion, states: Any) -> Array:
    """``(states, coordinates)``: the diagonal of ``noise noise^T / 2``."""

    def at(state: Any) -> Array:
        return variances(Generator(model, state=state).noise(as_vector(state))) / 2

    return jax.vmap(at)(states)


@light_jit
def _shares_in_a(model: Diffusion, states: Any) -> Array:
    """Each noise's effect on ``A`` in each state: ``(noise^T a)^2 + (noise^T grad b)^2``."""

    def at(state: Any) -> Array:
        own, x = Generator(model, state=state), as_vector(state)
        slopes = [] if model.a is None else [own.a(x)]
        if model.b is not None and model.b.is_smooth:
            slopes.append(jax.grad(lambda x: own.b(x) + 0.0)(x))
        return sum((transpose_times(own.noise(x), y) ** 2 for y in slopes), jnp.zeros(1))

    return jax.vmap(at)(states)


@light_jit
def _has_wall_at_zero(model: Diffusion) -> Array:
    """For each coordinate, whether at 0 its drift is infinite or its noise vanishes."""
    own, first = Generator(model), as_vector(first_state(model))

    def at(k: Array) -> Array:
        x = first.at[k].set(0)
        is_quiet = [jnp.all(own.noise(y)[k] == 0) for y in (x, first)]
        return (first[k] != 0) & (~jnp.isfinite(own.drift(x)[k]) | (is_quiet[0] & ~is_quiet[1]))

    return jax.lax.map(at, jnp.arange(len(first)))


def _refuse_complex_states(init: Any, drift: Any, noise: Any) -> None:
    """Raise a TypeError if the state is complex, unless its imaginary part shows no sign of use."""
    try:
        state = jax.eval_shape(lambda key: unlist(init(key)), example_key())
    except Exception:  # it is reported when init is traced
        return
    if not any(map(jnp.iscomplexobj, jax.tree.leaves(state))):
        return
    state = jax.tree.map(lambda x: x + 1, unlist(init(jax.random.key(0))))
    values = jax.tree.leaves((state, drift(state), noise(state) if callable(noise) else noise))
    if is_traced(values) or any(np.any(np.imag(x)) for x in values):
        raise TypeError(
            "a Diffusion cannot have complex states, since their noise is ambiguous: hold the real "
            "and imaginary parts as two real numbers"
        )


def _constant(value: Any) -> Callable[..., Any]:
    return lambda _: value
