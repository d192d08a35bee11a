"""Which shifts and turns of all particles together leave a model as it is.

The exact guide shares them. A fitted one that did not would pin an ordered phase to the place or
direction that its samples had, which the particles leave N times more slowly than one alone.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxldf._jax.programs import in_batches, light_jit
from jaxldf._kinds.diffusion.equation import Equation, as_vector
from jaxldf._kinds.diffusion.generator import Generator

#: A symmetry is tried at this many of the model's first states.
_N_STATES = 32
#: First states may be special, so they are moved by about this much.
_JITTER = 0.02
#: Values agree within this share of the largest. A steep force magnifies the rounding of a shift.
_TOLERANCE = 1e-3


class Symmetry(NamedTuple):
    """The moves of all particles together that leave the drift, the noise and ``A`` as they are."""

    #: For each coordinate, whether it can be shifted round its period.
    shifts: np.ndarray
    #: Whether places and headings can be turned by a right angle.
    turns: bool = False


def symmetry_of(model: Equation) -> Symmetry:
    """Find the symmetries by trying them at a few states. A wrong guess costs only variance."""
    crowd: Any = model.particles
    periods = [None if (x := crowd.periods[k]) is None else float(x) for k in crowd.owners]
    if not any(periods):
        return Symmetry(np.zeros(len(periods), bool))
    random, x = np.random.default_rng(0), np.asarray(_first_states(model), float)
    x += _JITTER * random.normal(size=x.shape)
    # For each coordinate, where the particles' values are in a state that is laid out as a vector.
    leaves = jax.tree.leaves(model._state)
    indices = np.split(np.arange(x.shape[1]), np.cumsum([leaf.size for leaf in leaves])[:-1])
    columns = crowd.coordinates([k.reshape(y.shape) for k, y in zip(indices, leaves, strict=True)])

    def fields(x: np.ndarray) -> list[np.ndarray]:
        """`_fields` at the rows of ``x``, each taken modulo its periods."""
        x = x.copy()
        for own, period in zip(columns, periods, strict=True):
            x[:, own] = x[:, own] if period is None else x[:, own] % period
        return in_batches(_fields, model, states=x)

    def shift(x: np.ndarray, c: int, share: Any) -> np.ndarray:
        """Add a ``share`` of its period to coordinate ``c`` of all particles."""
        return x + share * periods[c] * np.isin(np.arange(x.shape[1]), columns[c])

    def turn(x: np.ndarray) -> np.ndarray:
        """Rotate the positions by a right angle, or any vector field in those coordinates."""
        (first, second), y = (columns[c] for c in crowd.place), x.copy()
        y[:, first], y[:, second] = -x[:, second], x[:, first]
        return y

    here, shares = fields(x), random.uniform(size=(len(x), 1))
    shifts = np.array(
        [bool(p) and _agree(fields(shift(x, c, shares)), here) for c, p in enumerate(periods)]
    )
    if len(crowd.place) != 2 or crowd.angle is None:
        return Symmetry(shifts)
    b, noise, *vectors = here
    expected = [b, abs(turn(noise)), *map(turn, vectors)]
    return Symmetry(shifts, _agree(fields(shift(turn(x), crowd.angle, 0.25)), expected))


def _agree(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return all(
        np.allclose(x, y, 0, _TOLERANCE * abs(y[np.isfinite(y)]).max(initial=0), equal_nan=True)
        for x, y in zip(first, second, strict=True)
    )


@functools.partial(light_jit, is_start=True)
def _first_states(model: Equation) -> Array:
    keys = jax.random.split(jax.random.key(0), _N_STATES)
    return jax.vmap(lambda key: as_vector(model.init(key)))(keys)


@light_jit
def _fields(model: Equation, states: Array) -> list[Array]:
    """``b``, the size of the noise, the drift, and ``a`` if there is one."""
    own = Generator(model)

    def at(x: Array) -> list[Array]:
        vectors = [own.drift(x)] if model.a is None else [own.drift(x), own.a(x)]
        return [own.b(x) + 0 * x[0], abs(own.noise(x)), *vectors]

    return jax.vmap(at)(states)
