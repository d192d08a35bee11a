"""A scheme of weak order two, for Ito noise that may depend on the state and mix its components.

With the time step ``h`` and the guided drift ``f`` of `Generator`, it is Heun's method with the
noise from the weak Ito-Taylor expansion:

    y = x + h (f(x) + f(x + h f(x) + I)) / 2 + I,
    I = sqrt(h) (1 + h L / 2) noise . z + (h / 2) sum_jk (L_j noise_k) (z_j z_k - delta_jk + V_jk).

``z`` are standard normals, ``L`` is the generator of the guided process, and ``L_j`` the derivative
along column ``j`` of the noise. ``V_jk = (alpha_j beta_k - beta_j alpha_k) / sqrt(2)`` stands for
the Levy areas, with random signs ``alpha`` and ``beta``. The order needs smooth functions.

The log-weight is the integral of the local eigenvalue (Feynman-Kac), by the trapezoid rule. So the
exact guide leaves neither variance nor any error from the step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import Function, LogH, state_size, tilt, with_quick_sines
from jaxldf._jax import random
from jaxldf._jax.arrays import compensated_add
from jaxldf._jax.compiler import kept
from jaxldf._jax.lanes import loop_in_lanes, map_lanes
from jaxldf._kinds._shared.open_ended import Stacked
from jaxldf._kinds._shared.terms import Terms
from jaxldf._kinds.diffusion.equation import Equation, as_vector, examine, times
from jaxldf._kinds.diffusion.generator import Generator
from jaxldf._kinds.diffusion.particle_guide import ParticleGuide
from jaxldf._population.kernel import Mutation, slots
from jaxldf._tree import Numbers


class SubstepState(NamedTuple):
    """What a clone carries from one time step to the next."""

    x: Array
    #: What rounding took from ``x``.
    low: Array
    log_weight: Array
    flux: Any


class Substep(NamedTuple):
    """What one time step of one clone is given."""

    #: For each noise, a standard normal and a word of random bits.
    kick: Array
    signs: Array
    #: Whether the clone moves in this turn.
    moves: Array
    #: The weight of the present state in the trapezoid rule: 1/2 at either end, and 1 between.
    share: Array

    def sign(self, bit: int, dtype: Any) -> Array:
        """A random +1 or -1 for each noise. Each ``bit`` gives independent ones."""
        return 1 - 2 * (self.signs >> bit & 1).astype(dtype)


class SecondOrder(Stacked):
    """The kernel of this scheme."""

    _static = (*Stacked._static, "is_local", "orders")

    def __init__(self, model: Equation, s: Numbers, dt: Numbers, guide: LogH | None) -> None:
        self.steps = model._steps_in(dt)
        super().__init__(model, s, self.steps * model.step, guide)
        #: Whether clones are weighed by the local eigenvalue. That would miss a kink of the guide
        #: or a step of ``a``, so there the weight undoes a push on the noise, as in Euler's scheme.
        self.is_local = (model.a is None or model.a.is_smooth) and _is_regular(model, guide)
        self.turns = self.steps + np.int32(self.is_local)
        is_smooth = all(f.is_smooth for f in model._coefficients)
        is_smooth &= self.is_local or model.a is None
        may_have_poles = any(f.may_have_poles for f in model._coefficients)
        # A kink lowers the order to 1, and a pole that paths come near may lower it to 1/2.
        self.orders = (0.5 if may_have_poles else 2 if is_smooth else 1, 2)

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        size, x = slots(clones), jax.vmap(as_vector)(clones)
        n_noises = self.model._n_noises

        def advance(turn: Array, old: SubstepState) -> SubstepState:
            kicks = random.normals_in_lanes(key, (n_noises,), size, 2 * turn).astype(x.dtype)
            signs = random.bits(key, random.lanes((n_noises, size)), 2 * turn + 1)[0]
            one = with_quick_sines(functools.partial(self._turn, turn=turn))
            return map_lanes(one, old, kept(kicks), kept(signs))

        start = SubstepState(x, jnp.zeros_like(x), jnp.zeros(size, jnp.float32), self.no_flux(size))
        end = loop_in_lanes(self._loop_length(), advance, start)
        moved = jax.vmap(Generator(self.model).state_of)(end.x)
        examine_all = jax.vmap(lambda x: examine(self.model, self.guide, x, x))
        fault = self._blame(end.log_weight, lambda: examine_all(moved))
        moved, log_weights = self.model._wrap(moved), end.log_weight
        if self.guide is not None and not self.is_local:
            log_weights += self.log_preference(moved) - self.log_preference(clones)
        return Mutation(moved, log_weights, end.flux, fault)

    def effort(self) -> float:
        model, count = self.model, state_size(self.model._state)
        own = sum(f.size for f in model._coefficients)
        if model.particles is not None and isinstance(self.guide, ParticleGuide | None):
            return 10 + 8 * count + (own + self._size_of_guide()) / 3
        # Second derivatives by autodiff cost one pass for each coordinate.
        by_autodiff = self.guide is not None and getattr(self.guide, "powers", 0) is not None
        return 10 + 6 * count + (own + self._size_of_guide()) * (1 + by_autodiff * count / 16)

    def _turn(self, old: SubstepState, kick: Array, signs: Array, turn: Array) -> SubstepState:
        """One time step of one clone. The trapezoid rule needs a last turn that only weighs."""
        moves = turn < self.steps
        share = (jnp.float32(moves) + jnp.float32((turn > 0) & (turn <= self.steps))) / 2
        substep = Substep(kick, signs, moves, share)
        change, log_weight, added = self._step(self.model, self.s, old.x, substep)
        flux = self._flux(old.x, substep, added)
        # A clone whose functions fail stays put, to be examined afterwards.
        sound = jnp.isfinite(log_weight + added) & (jnp.isfinite(change).all() | ~moves)
        x, low = compensated_add((old.x, old.low), jnp.where(sound & moves, change, 0))
        flux = jax.tree.map(lambda total, x: total + jnp.where(sound, x, 0), old.flux, flux)
        log_weight = old.log_weight + jnp.where(sound, jnp.float32(log_weight), jnp.nan)
        return SubstepState(x, low, log_weight, flux)

    def _flux(self, x: Array, substep: Substep, added: Array) -> Any:
        """What a step adds to the flux. For derivatives, a subclass puts its scores here."""
        return jnp.float32(added)

    def _step(self, model: Any, s: Any, x: Array, substep: Substep) -> tuple[Array, Array, Array]:
        """What one time step adds to ``x``, to the log-weight, and to ``A``."""
        own, h = Generator(model, s, self.guide), model.step
        kick, _, moves, share = substep
        if not self.is_local:
            push = own.push(x) * jnp.sqrt(h)
            change = _change(own, own.drift, own.drift(x), x, substep._replace(kick=kick + push))
            added = h * (own.b(x) + own.b(x + change)) / 2
            added += 0 if model.a is None else (own.a(x + change / 2) * change).sum()
            log_weight = -(push * (kick + push / 2)).sum() + tilt(s, added) - self.clock.shift * h
            return change, jnp.where(moves, log_weight, 0), jnp.where(moves, added, 0)
        drift, local, rate = own.terms(x)
        added = share * h * rate
        if model.a is not None:  # A is one more coordinate, with the noise a . noise

            def noise_of_a(x: Array, kick: Array) -> Array:
                return (own.a(x) * times(own.noise(x), kick)).sum()

            varies = model.a.reads() or model.noise.reads()
            added += jnp.where(moves, _ito_integral(own, noise_of_a, varies, drift, x, substep), 0)
        change = _change(own, own.guided_drift, drift, x, substep)
        return change, share * h * (local - self.clock.shift), added


def _change(own: Generator, drift_at: Any, drift: Array, x: Array, substep: Substep) -> Array:
    """Heun's ``y - x``, given ``drift = drift_at(x)``; or Euler's where the drift ahead fails."""
    h, varies = own.model.step, own.model.noise.reads()
    noise = _ito_integral(own, lambda x, z: times(own.noise(x), z), varies, drift, x, substep)
    ahead = drift_at(x + (h * drift + noise))
    change = h * (drift + jnp.where(jnp.isfinite(ahead), ahead, drift)) / 2 + noise
    return change.astype(x.dtype)  # a model built in 32 bits stays in them when 64 are turned on


def _ito_integral(
    own: Generator, effect: Any, varies: bool, drift: Array, x: Array, substep: Substep
) -> Array:
    """The integral ``I`` of ``effect(x, dW)`` over a step.

    ``effect`` is linear in ``dW``, and ``varies`` says whether it depends on ``x``.
    """
    h, kick = own.model.step, substep.kick
    root, noise, first = jnp.sqrt(h), own.noise(x), effect(x, kick)
    if not varies:
        return root * first
    alpha, beta = substep.sign(30, x.dtype), substep.sign(31, x.dtype)

    def nested(inner: Array, outer: Array) -> Array:
        """``sum_jk inner_j outer_k L_j effect_k``."""
        return jax.jvp(lambda x: effect(x, outer), (x,), (times(noise, inner),))[1]

    units = jnp.eye(len(kick), dtype=x.dtype)
    double = nested(kick, kick)
    if own.model.noise.reads() or own.model._a_has_trace:
        double -= jax.vmap(nested)(units, units).sum(0)
    if len(kick) > 1:
        double += (nested(alpha, beta) - nested(beta, alpha)) / np.sqrt(2)
    # In the mean over alpha, later - first is h L effect, without any second derivative.
    aside = root * times(noise, alpha)
    later = (effect(x + (h * drift + aside), kick) + effect(x + (h * drift - aside), kick)) / 2
    correction = root * (later - first) / 2 + h * double / 2
    # At the edge of its domain, as for a square root at zero, the noise has no slope.
    return root * first + jnp.where(jnp.isfinite(correction), correction, 0)


def _is_regular(model: Equation, guide: LogH | None) -> bool:
    """Whether ``log h`` is sure to be smooth, and to have the model's period."""
    if isinstance(guide, ParticleGuide):
        return model.particles is not None
    if not isinstance(guide, Terms):
        parts = jax.tree.leaves(guide, is_leaf=lambda x: isinstance(x, Function))
        functions = [x for x in parts if isinstance(x, Function)]
        return guide is None or (not model._wraps and all(f.is_smooth for f in functions))
    reader = guide.reader
    is_periodic = not model._wraps or (reader.basis == "angle" and not reader.has_features)
    return is_periodic and all(f.is_smooth for f in (reader.own, reader.extra) if f is not None)
