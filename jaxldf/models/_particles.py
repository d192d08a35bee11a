"""Models of identical particles, from Keta et al. (the repository yketa/active_work)."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf import _arguments
from jaxldf._kinds.diffusion.model import Diffusion
from jaxldf._tree import is_traced

_MOST_PARTICLES = 1024  # the force is summed over all pairs
#: The slope of the force at the deepest overlap that is common, near a distance of 0.88.
_STIFFNESS = 3300


def free_rotors(n_rotors: int, diffusivity: float = 0.5, step: float = 0.02) -> Diffusion:
    """Independent angles, ``d theta = sqrt(2 D) dW``. Observable: ``|sum exp(i theta)|^2 / N``."""
    n = _arguments.whole("n_rotors", n_rotors, 1)
    return Diffusion(
        init=lambda key: jax.random.uniform(key, (n,), maxval=2 * np.pi),
        drift=lambda angles: 0.0,
        noise=(2 * _arguments.positive("diffusivity", diffusivity)) ** 0.5,
        step=step,
        b=lambda angles: (jnp.cos(angles).sum() ** 2 + jnp.sin(angles).sum() ** 2) / n,
        period=2 * np.pi,
        particles=True,
    )


def active_particles(
    n_particles: int, persistence: float = 5.0, packing: float = 0.65, step: float = 1e-3
) -> Diffusion:
    """Active Brownian discs in a periodic square. Observable: the active work, ``sum u . dr``.

    With ``l`` the persistence, ``u`` the unit vector at ``theta``, and ``F`` the WCA force of unit
    energy and diameter: ``dr = (F / (3 l) + u) dt + sqrt(2 / (3 l)) dW`` and
    ``d theta = sqrt(2 / l) dW``. A state is a dict of ``"position"`` and ``"angle"``.
    """
    n = _arguments.whole("n_particles", n_particles, 1, _MOST_PARTICLES)
    mobility = 1 / (3 * _arguments.positive("persistence", persistence))
    side = (n * np.pi / (4 * _arguments.positive("packing", packing))) ** 0.5
    sites = _far_apart(n, side)
    _require_stable(_arguments.positive("step", step), mobility)

    def init(key: jax.Array) -> Any:
        chances = jax.random.uniform(key, (n + 2,))
        return {
            "position": (sites + chances[None, :2]) % 1 * side,
            "angle": 2 * np.pi * chances[2:],
        }

    def heading(state: Any) -> jax.Array:
        return jnp.stack([jnp.cos(state["angle"]), jnp.sin(state["angle"])], axis=1)

    def drift(state: Any) -> Any:
        apart = [x[:, None] - x[None] for x in state["position"].T]
        apart = [x - side * jnp.round(x * (1 / side)) for x in apart]
        inverse = 1 / (apart[0] ** 2 + apart[1] ** 2 + 4 * np.eye(n, dtype=np.float32))
        push = 24 * inverse**4 * jnp.maximum(2 * inverse**3 - 1, 0)
        push = jnp.where(inverse > 2, jnp.nan, push)  # only a step too long gets that close
        force = jnp.stack([(push * x).sum(1) for x in apart], axis=1)
        return {"position": mobility * force + heading(state), "angle": jnp.zeros(n)}

    return Diffusion(
        init,
        drift,
        noise={
            "position": jnp.full((n, 2), (2 * mobility) ** 0.5),
            "angle": jnp.full(n, (6 * mobility) ** 0.5),
        },
        step=step,
        a=lambda state: {"position": heading(state), "angle": jnp.zeros(n)},
        period={"position": side, "angle": 2 * np.pi},
        particles=True,
    )


def _require_stable(step: Any, mobility: Any) -> None:
    """Refuse a step longer than the time in which two overlapping particles relax."""
    if not is_traced(step, mobility) and step > (longest := 1 / (mobility * _STIFFNESS)):
        raise ValueError(
            f"step = {step:g} is too large for the force between particles, which would throw them "
            f"through each other: at this persistence it must be at most {longest:.2g}"
        )


def _far_apart(n: int, side: Any) -> np.ndarray:
    """``(n, 2)`` starting points on the unit torus, as far apart as a lattice allows.

    It tries the sheared lattices of ``n`` to ``n + 3`` points. If even the best would make
    particles overlap in a box of this ``side``, it raises an error.
    """
    widest, best = 0.0, np.zeros((1, 2))
    for count, rows in itertools.product(range(n, n + 4), range(1, n + 4)):
        row, column = np.divmod(np.arange(count), max(count // rows, 1))
        if count % rows:
            continue
        for shift in range(rows):
            sites = np.stack([(column * rows + row * shift) / count % 1, row / rows], axis=1)
            distance = np.hypot(*np.minimum(sites, 1 - sites)[1:].T).min(initial=1)
            widest, best = (distance, sites[:n]) if distance > widest else (widest, best)
    if not is_traced(side) and widest * side < 1:
        raise ValueError(
            f"{n} particles cannot be placed without overlap at this packing: it must be at most "
            f"{np.floor(100 * n * np.pi / 4 * widest**2) / 100}"
        )
    return best
