"""Small models of each kind whose psi is known, by which a device is checked."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxldf import models
from jaxldf._contract import Process
from jaxldf._kinds import Diffusion, FiniteChain, Grid


class Check(NamedTuple):
    """A model, a value of ``s``, and the psi that `run` must find there."""

    name: str
    model: Process
    s: float
    #: A closed form, or None where the model is diagonalised.
    psi: float | None = None
    #: Keyword arguments of `run`.
    options: tuple[tuple[str, Any], ...] = ()


def checks() -> Iterator[Check]:
    # So many clones make the error bar narrower than the error of a coarse logarithm.
    yield Check("chain, 2 states", models.two_state(0.3, 0.7), 0.5, None, (("n_clones", 2**22),))
    rates = 0.02 + 0.01 * np.cos(np.arange(80.0**2).reshape(80, 80))
    chain = FiniteChain(rates * (1 - np.eye(80)), b=np.linspace(0, 1, 80))
    yield Check("chain, 80 states", chain, 0.5)
    yield Check("lattice, SSEP", models.ssep(10, 5), -0.2)
    yield Check("lattice, guided East", models.east(8, 0.5), -0.3, None, (("guide", "learn"),))
    yield Check("sites, Ising 3 x 3", models.ising(Grid((3, 3)), 0.15), -0.2)
    yield Check("sites, contact 2 x 3", models.contact(Grid((2, 3), False), 0.3, 0.5), 0.1)
    births = models.reactions({"-> A": 2.0, "A ->": 1.0}, b="A")
    yield Check("jumps, birth and death", births, 0.25, 2 * (1 / 1.25 - 1))
    yield Check("jumps, dimers", models.reactions({"2 P <-> D": (0.1, 1.0)}, {"P": 12}), -0.1)
    yield _linear_drift(0.2, 0.05)
    yield Check("diffusion, second order", models.ornstein_uhlenbeck(step=0.1), 0.5, 0.125)
    yield Check("map, tent", models.tent_map(0.3), 0.5, np.log(0.3**1.5 + 0.7**1.5))


def _linear_drift(s: float, noise: float) -> Check:
    """An Ornstein-Uhlenbeck process whose drift matrix loses digits in TF32 and in bfloat16.

    Euler-Maruyama steps leave its psi exact, so any error that shows is the device's.
    """
    matrix = np.array([[1.003, 0.3], [-0.2, 1.0]])
    response = np.linalg.inv(matrix)[0]
    model = Diffusion(
        lambda key: jnp.zeros(2),
        lambda x: 1 - jnp.asarray(matrix) @ x,
        noise,
        0.1,
        b=lambda x: x[0],
    )
    psi = -s * response.sum() + (s * noise) ** 2 * (response**2).sum() / 2
    return Check("diffusion, matrix drift", model, s, psi, (("scheme", "euler"),))
