"""Richardson extrapolation to a time step of zero, with the order of the error measured.

A value at the step ``h`` is ``limit + c h^p``. A scheme has its nominal order ``p`` only for smooth
functions and short steps: near a pole of the drift it may be 1/2. Values at ``h``, ``4 h`` and
``16 h`` determine ``p``, and the limit is averaged over all orders that fit them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

#: Each step is this many times as long as the one before.
COARSENING = 4
FACTORS = 1, COARSENING, COARSENING**2
#: The orders that are tried: the least, their number, and the greatest over the scheme's own.
_LEAST_ORDER, _N_ORDERS, _ABOVE_NOMINAL = 0.3, 41, 1.15
#: Terms of higher order may make up this share of the change from the middle to the longest step.
_HIGHER_TERMS = 0.1
#: The extrapolation is taken to leave an error of this share of its correction.
_LEFT = 1 / 3
#: No order fits if even the best leaves this sum of squares, with one degree of freedom.
_WORST_FIT = 9


class AtNoStep(NamedTuple):
    """A value extrapolated to a time step of zero."""

    value: float
    #: Its statistical error, and what may be left of the error of the time step.
    noise: float
    left: float
    order: float


def without_step(nominal_orders: Any, levels: Sequence[Sequence[float]]) -> AtNoStep:
    """Extrapolate ``levels``, which are a value and its error at each step of `FACTORS`.

    Where the longest step was unstable there are only two, and the order is taken to lie between
    the least and the greatest of ``nominal_orders``.
    """
    values, errors = np.transpose(levels)
    change = values[0] - values[1]
    most, least = (1 / (COARSENING**order - 1) for order in nominal_orders)
    share = (most + least) / 2
    assumed = AtNoStep(
        values[0] + share * change,
        np.hypot((1 + share) * errors[0], share * errors[1]),
        _LEFT * abs(change) * max(most - least, least),
        nominal_orders[0],
    )
    if len(levels) == 2 or not np.isfinite(values.sum() + errors.sum()):
        return assumed

    errors = np.hypot(errors, [0, 0, _HIGHER_TERMS * (values[2] - values[1])])
    errors = np.maximum(errors, 1e-9 * abs(values).max() + 1e-100)
    # For each order, weighted least squares for the limit and for c.
    orders = np.linspace(_LEAST_ORDER, _ABOVE_NOMINAL * nominal_orders[1], _N_ORDERS)
    powers = np.power(FACTORS, orders[:, None])
    design = np.stack([np.ones_like(powers), powers], axis=-1) * (errors[0] / errors)[:, None]
    solver, scaled = np.linalg.pinv(design), (values - values[0]) / errors
    fits = solver @ scaled
    squares = (((design * fits[:, None]).sum(-1) - scaled) ** 2).sum(1)
    chances = np.exp((squares.min() - squares) / 2)
    chances /= chances.sum()

    corrections = fits[:, 0] * errors[0]
    correction = chances @ corrections
    noise = errors[0] * np.linalg.norm(chances @ solver[:, 0])
    left = np.sqrt(chances @ (corrections - correction) ** 2 + (_LEFT * correction) ** 2)
    if squares.min() < _WORST_FIT:
        return AtNoStep(values[0] + correction, noise, left, chances @ orders)
    # The longest step is too long to tell. If its error grew faster than any of the orders allows,
    # it is near an instability. If not, even the order of the shorter steps is in doubt.
    is_steeper = abs(values[1] - values[2]) > COARSENING ** orders[-1] * abs(change)
    return assumed._replace(left=abs(change) * (most if is_steeper else 1))
