"""What the points of a curve say about each other.

psi is convex, so no point may lie below another's tangent. And where psi is smooth, a polynomial
through three points with their first two derivatives (a Hermite fit) knows those derivatives better
than one point does.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxldf._analysis.fit import fit_polynomial
from jaxldf._controller.measurement import Derivatives
from jaxldf._tree import chosen

#: A point contradicts a tangent if it lies below it by this many standard errors.
_CLEARLY = 4.5
#: The degree of the polynomial. Three points give nine values, which leaves three to test the fit.
_DEGREE = 5
#: No polynomial follows a susceptibility that changes by more than this factor.
_MOST_CHANGE = 2.5


class Points(NamedTuple):
    """The points of a curve, in the order of ascending ``s``."""

    s: np.ndarray
    psi: np.ndarray
    psi_error: np.ndarray
    mean: np.ndarray
    mean_error: np.ndarray
    susceptibility: np.ndarray
    susceptibility_error: np.ndarray
    converged: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]]) -> "Points":
        """Points from a row for each. An unknown susceptibility is 0, with an infinite error."""
        points = cls(*np.reshape(np.array(rows, float), (-1, len(cls._fields))).T)
        is_known = np.isfinite(points.susceptibility + points.susceptibility_error)
        return points._replace(
            converged=points.converged > 0,
            susceptibility=np.where(is_known, points.susceptibility, 0),
            susceptibility_error=np.where(is_known, points.susceptibility_error, np.inf),
        )

    @property
    def values(self) -> np.ndarray:
        """``(3, points)``: psi and its two derivatives."""
        return np.array([self.psi, -self.mean, self.susceptibility])

    @property
    def errors(self) -> np.ndarray:
        return np.array([self.psi_error, self.mean_error, self.susceptibility_error])


def clashes(points: Points) -> list[tuple[float, float]]:
    """Pairs of ``s``: a converged point, and one whose tangent passes above it.

    A convex psi has none. Cloning errs low, so the first is the likelier fault. ``psi(0) = 0`` is
    always among the points.
    """
    own = chosen(points, points.converged)
    s, psi, error = (np.append(x, 0) for x in (own.s, own.psi, own.psi_error))
    apart = s[:, None] - own.s
    rise = -own.mean * apart
    noise = np.sqrt(error[:, None] ** 2 + own.psi_error**2 + (own.mean_error * apart) ** 2)
    excess = own.psi + rise - psi[:, None] - _CLEARLY * noise - 1e-6 * abs(rise)
    nearness = np.where((excess > 0) & (apart != 0), abs(apart), np.inf)
    low = np.flatnonzero(np.isfinite(nearness).any(1))
    return list(dict.fromkeys((float(s[k]), float(own.s[nearness[k].argmin()])) for k in low))


def sharpened(points: Points) -> dict[float, Derivatives]:
    """The derivatives at those ``s`` where a fit through a point and its neighbours improves them.

    The error of a fit includes its change from one degree less.
    """
    found = {}
    for k in range(1, len(points.s) - 1):
        own = chosen(points, slice(k - 1, k + 2))
        is_known = own.converged.all() and np.isfinite(own.errors).all()
        is_gentle = own.susceptibility.max() < _MOST_CHANGE * own.susceptibility.min()
        if not (is_known and is_gentle and own.errors[1:].all()):
            continue
        (value, error, misfit), (lower, *_) = (_local_fit(own, x) for x in (_DEGREE, _DEGREE - 1))
        error, old, old_error = np.hypot(error, value - lower), own.values[1:, 1], own.errors[1:, 1]
        is_better = (error < 0.7 * old_error) & (abs(value - old) < 3 * old_error)
        if is_better.any() and scipy.special.chdtrc(own.values.size - _DEGREE - 1, misfit) > 0.01:
            (slope, bend), errors = np.where(is_better, [value, error], [old, old_error])
            found[float(own.s[1])] = Derivatives(-slope, errors[0], bend, errors[1])
    return found


def _local_fit(own: Points, degree: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The two derivatives at the middle point, their errors, and the sum of squared misfits."""
    width = np.ptp(own.s)
    x, units = (own.s - own.s[1]) / width, width ** np.arange(3)[:, None]
    errors = own.errors * units
    errors = np.maximum(errors, 1e-6 * errors.max())
    values = (own.values - [[own.psi[1]], [0], [0]]) * units
    coefficients, solver, misfit = fit_polynomial(x, values, errors, degree)
    scale = np.array([1 / width, 2 / width**2])
    return coefficients[1:3] * scale, np.linalg.norm(solver[1:3], axis=1) * scale, misfit
