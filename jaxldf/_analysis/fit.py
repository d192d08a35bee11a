"""Extrapolation to infinite time and infinitely many clones, and the tests that it rests on.

The estimate of N_c clones at the time ``t`` is modelled as

    psi + k / N_c + c / t + noise,    where t times the noise is a random walk.

For such noise, the least-squares fit of ``1 / t`` is simply the growth between the ends of the
fitted range, divided by its length. The sizes are then fitted by weighted least squares, with the
variance taken to fall as ``1 / N_c``. An F-test of the residuals tells whether that law holds.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from jaxldf._analysis.record import Measured, RunRecord, over_realizations
from jaxldf._controller.policy import POLICY

#: How often a test may reject a sound run.
FALSE_ALARMS = 0.002
#: The fit leaves out this share of the run even if the burn-in is shorter.
_EARLIEST_FIT = 1 / 5
_TINY = 1e-150


class Line(NamedTuple):
    """``psi_Nc = limit + slope / N_c`` at one ``s``, through the sizes marked ``used``."""

    limit: Measured
    slope: Measured
    #: The chance that points on a line would scatter as much; 1 where two points decide it.
    p_value: float
    used: np.ndarray
    #: The bias that the extrapolation is taken to leave, from terms beyond ``1 / N_c``.
    residual_bias: float

    def stderr(self, *other_errors: float) -> float:
        """The whole error of the limit: its noise, the residual bias, and ``other_errors``."""
        return math.hypot(float(as_normal(self.limit)), self.residual_bias, *other_errors)


def first_fitted_mark(record: RunRecord) -> int:
    """The index of the mark at which the fitted range of time begins."""
    start = max(record.burn_steps, round(_EARLIEST_FIT * record.marks[-1]))
    return min(int(np.searchsorted(record.marks, start)), len(record.marks) - 2)


def weighted_sum(weights: np.ndarray, parts: Measured) -> Measured:
    """A weighted sum of independent values, with Satterthwaite's degrees of freedom."""
    variances = (weights * parts.error) ** 2
    total = variances.sum(-1)
    shares = variances / np.maximum(total, _TINY)[..., None]
    dof = 1 / np.maximum((shares**2 / np.maximum(parts.dof, 1)).sum(-1), 1e-6)
    return Measured((weights * parts.value).sum(-1), np.sqrt(total), dof)


def chance_above(measured: Measured, level: Any = 0.0) -> np.ndarray:
    """The chance of so large a value if its mean were ``level``: Student's one-sided test."""
    return special.stdtr(measured.dof, (level - measured.value) / np.maximum(measured.error, _TINY))


def chance_below(measured: Measured, level: Any) -> np.ndarray:
    """The chance of so small a value if its mean were ``level``."""
    return chance_above(measured._replace(value=level), measured.value)


def clear_size(change: Measured, false_alarms: float, slack: Any = 0.0) -> np.ndarray:
    """The absolute value of a change where it clearly exceeds ``slack``, and zero elsewhere.

    Noise alone passes this test with the chance ``false_alarms`` for each sign.
    """
    size = change._replace(value=abs(change.value))
    return np.where(chance_above(size, slack) < false_alarms, size.value, 0)


def as_normal(measured: Measured) -> np.ndarray:
    """The error, widened so that 1.96 of it make a 95% interval however few the realizations."""
    return measured.error * special.stdtrit(measured.dof, 0.975) / special.ndtri(0.975)


def fit_sizes(samples: np.ndarray, sizes: np.ndarray, rounding: float) -> Line:
    """Fit a line in ``1 / N_c`` to ``(N, R)`` samples, whose error is at least ``rounding``.

    The smallest sizes are left out while they spoil the line, as long as three remain.
    """
    points = over_realizations(samples)
    used = np.ones(len(sizes), bool)
    line = _line(points, sizes, used, rounding)
    while line.p_value < 10 * FALSE_ALARMS and len(np.unique(sizes[used])) > 3:
        used = sizes > sizes[used].min()
        line = _line(points, sizes, used, rounding)
    return line


def _line(points: Measured, sizes: np.ndarray, used: np.ndarray, rounding: float) -> Line:
    """Fit the sizes marked ``used``. If they scatter too much, the limit's error is scaled up."""
    points, sizes = Measured(points.value[used], points.error[used], points.dof), sizes[used]
    # Weights follow the law variance ~ 1 / N_c: measured ones would favour lucky points.
    design = np.stack([np.ones(len(sizes)), sizes.min() / sizes], axis=1)[:, : len(set(sizes))]
    root = np.sqrt(sizes / sizes.max())
    solver = np.linalg.pinv(design * root[:, None]) * root
    limit, zero = weighted_sum(solver[0], points), Measured(np.zeros(()), np.zeros(()), 1.0)
    slope = weighted_sum(solver[1] * sizes.min(), points) if len(solver) > 1 else zero

    spare, p_value = len(sizes) - len(solver), 1.0
    if spare:
        residuals = (points.value - design @ (solver @ points.value)) * root
        # Each point's variance counts as much as it feeds the residuals.
        feeds = (1 - np.diag(design @ solver)) / spare
        expected = weighted_sum(root * np.sqrt(np.maximum(feeds, 0)), points)
        ratio = (residuals**2).sum() / spare / (expected.error**2 + rounding**2 + _TINY)
        p_value = float(special.fdtrc(spare, expected.dof, ratio))
        limit = limit._replace(error=limit.error * np.sqrt(np.fmax(ratio, 1)))
    residual_bias = float(POLICY.residual_bias * slope.value / sizes.max())
    return Line(limit, slope, p_value, used, residual_bias)


def fit_polynomial(
    x: np.ndarray, values: np.ndarray, errors: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit a polynomial to a function and its derivatives, by weighted least squares.

    ``values[n]`` is the n-th derivative at the points ``x``. Returns the coefficients, a matrix
    ``M`` such that ``M M^T`` is their covariance, and chi-squared.
    """
    powers = np.eye(degree + 1)
    design = np.vstack([polyval(x, polyder(powers, n)).T for n in range(len(values))])
    design, scaled = design / errors.reshape(-1, 1), (values / errors).ravel()
    solver = np.linalg.pinv(design)
    coefficients = solver @ scaled
    return coefficients, solver, ((design @ coefficients - scaled) ** 2).sum()
