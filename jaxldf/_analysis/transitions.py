"""Find dynamical phase transitions: jumps of the mean observable, and sharp peaks of psi''.

Two phases with the growth rates ``psi_1(s)`` and ``psi_2(s)``, which turn into each other at a rate
of order ``g``, have an avoided crossing:

    psi = (psi_1 + psi_2) / 2 + sqrt((psi_1 - psi_2)^2 + g^2) / 2.

The susceptibility psi'' then has a peak, whose height and width tell ``g``. The peak is sharp if
``g`` is slow beside the model's own moves. At a continuous transition ``g`` falls only slowly with
the size. But ``N`` independent parts would give ``N`` times the ``g`` of one, so where ``A`` sums
over ``N`` parts, ``sqrt(N)`` times that still counts as sharp.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy.polynomial.polynomial import polyder, polyval

from jaxldf._analysis.fit import fit_polynomial
from jaxldf._analysis.neighbours import Points
from jaxldf._tree import chosen

#: ``g`` is this times the peak's height times its squared half width: 2 / (2^(2/3) - 1).
_RATE_OF_PEAK = 3.4
#: A peak is sharp if ``g`` times the time in which one part changes is below this.
_SHARP = 0.8
#: The mean jumps where it falls this many times faster than the susceptibility at both ends allows.
_JUMP = 3
#: The factor on the errors of a point that has not converged.
_UNCONVERGED = 3
#: Three fits take the points within the first number of half widths, and at least the second number
#: on each side. Two give the place and its error, and the widest gives the means of the two phases.
_REACHES = (2, 2), (4, 3), (8, 4)


class Transition(NamedTuple):
    """A dynamical phase transition, at ``s +- stderr``.

    ``below`` and ``above`` are the mean observable of the phases at lower and at higher ``s``,
    continued to there. If ``is_jump``, no point of the curve lies between them; otherwise the
    susceptibility has a sharp peak.
    """

    s: float
    stderr: float
    below: float
    above: float
    is_jump: bool = False


class Peak(NamedTuple):
    """A peak of the susceptibility, as the points show it before any fit."""

    s: float
    height: float
    #: Where the susceptibility has fallen to half, or the curve ends.
    left: float
    right: float
    #: The half width on the steeper side.
    width: float
    is_jump: bool


def transitions(points: Points, unit: float, n_parts: float = 1.0) -> list[Transition]:
    """The jumps and the sharp peaks that lie between converged points.

    ``unit`` is how long one part of the model takes to change, and ``A`` sums over ``n_parts``.
    """
    points, fastest = _usable_points(points), _SHARP * np.sqrt(n_parts) / unit
    found = [x for x in peaks(points) if x.is_jump or rate_of(x) < fastest]
    sure = points.s[points.converged]
    found = [x for x in found if sure.min(initial=np.inf) < x.s < sure.max(initial=-np.inf)]
    ends = [-np.inf, *((x.s + y.s) / 2 for x, y in itertools.pairwise(found)), np.inf]
    return [
        _locate(chosen(points, (low < points.s) & (points.s < high)), peak)
        for peak, low, high in zip(found, ends, ends[1:], strict=False)
    ]


def rate_of(peak: Peak) -> float:
    """The rate ``g`` of the avoided crossing that would give this peak."""
    return _RATE_OF_PEAK * peak.height * peak.width**2


def jumps(points: Points) -> np.ndarray:
    """For each interval between two points, whether the mean observable jumps in it.

    Where the susceptibility at an end is not known, the slope of the next interval stands in.
    """
    slope, error = _steepness(points)
    beside = np.pad(slope + 2 * error, 1, constant_values=np.inf)
    own = points.susceptibility + 2 * points.susceptibility_error
    left = np.where(np.isfinite(own[:-1]), own[:-1], beside[:-2])
    right = np.where(np.isfinite(own[1:]), own[1:], beside[2:])
    return slope - 3 * error > _JUMP * np.maximum(np.maximum(left, right), 0)


def peaks(points: Points) -> Iterator[Peak]:
    """The peaks of the susceptibility, from its values and from the slopes of the mean.

    Before any higher value, a peak must fall to half on one side, and to 0.8 on the other.
    """
    if len(points.s) < 2:
        return
    slope, slope_error = _steepness(points)
    place = _interleaved(points.s, (points.s[1:] + points.s[:-1]) / 2)
    value = _interleaved(points.susceptibility, slope)
    error = _interleaved(points.susceptibility_error, slope_error)
    is_jump = _interleaved(np.zeros(len(points.s), bool), jumps(points))
    low, high = value - 2 * error, value + 2 * error
    for k in np.flatnonzero(low > 0).tolist():
        widths, depths = [], []
        for side in (np.arange(k - 1, -1, -1), np.arange(k + 1, len(place))):
            is_higher = (low[side] > low[k]) | ((low[side] == low[k]) & (side < k))
            side = side[np.cumsum(is_higher) == 0]
            depths.append(high[side].min(initial=np.inf) / low[k])
            widths.append(_half_width(place, value, k, side[np.isfinite(error[side])]))
        if min(depths) < 0.5 and max(depths) < 0.8:
            left, right = np.clip(place[k] + np.multiply(widths, [-1, 1]), place[0], place[-1])
            yield Peak(place[k], value[k], left, right, min(widths), bool(is_jump[k]))


def crossing(points: Points, k: int) -> tuple[float, float]:
    """Where the tangents at the ends of an interval meet, and the error of that."""
    own = chosen(points, slice(k, k + 2))
    fall = own.mean[0] - own.mean[1]
    s = np.clip(-np.diff(own.psi + own.mean * own.s)[0] / fall, *own.s)
    return float(s), float(np.linalg.norm([own.psi_error, own.mean_error * (own.s - s)]) / fall)


def _usable_points(points: Points) -> Points:
    """The points without those right at a kink, and with wider errors where not converged.

    A point at a kink may have the mean of either phase, and would hide the jump.
    """
    is_tied = np.isinf(points.susceptibility_error)
    falls = np.full(len(points.s), np.inf)
    falls[1:-1] = abs(points.mean[2:] - points.mean[:-2])
    points = chosen(points, ~(is_tied & (points.mean_error > falls / 10)))
    wider = np.where(points.converged, 1, _UNCONVERGED)
    names = "psi_error", "mean_error", "susceptibility_error"
    return points._replace(**{name: getattr(points, name) * wider for name in names})


def _steepness(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The mean susceptibility over each interval, and its error."""
    widths = np.diff(points.s)
    errors = np.hypot(points.mean_error[1:], points.mean_error[:-1])
    return -np.diff(points.mean) / widths, errors / widths


def _interleaved(at_points: np.ndarray, at_intervals: np.ndarray) -> np.ndarray:
    return np.insert(at_points, np.arange(1, len(at_points)), at_intervals)


def _half_width(place: np.ndarray, value: np.ndarray, k: int, side: np.ndarray) -> float:
    """How far from the peak ``k`` the value falls to half, along the indices ``side``."""
    path = np.append(k, side)
    if not (is_below := value[path] < value[k] / 2).any():
        return np.inf
    pair = path[[is_below.argmax(), is_below.argmax() - 1]]
    return abs(np.interp(value[k] / 2, value[pair], place[pair]) - place[k])


def _locate(points: Points, peak: Peak) -> Transition:
    """Place a transition by fits to the nearest points. Its error includes how those differ."""
    first = np.searchsorted(points.s, peak.s)

    def nearest(widths: float, fewest: int) -> Points:
        low, high = np.searchsorted(points.s, peak.s + widths * peak.width * np.array([-1, 1]))
        return chosen(points, slice(max(min(low, first - fewest), 0), max(high, first + fewest)))

    (s, error, *_), (other, *_), (*_, below, above) = (
        _fit_crossing(nearest(*x), peak) for x in _REACHES
    )
    low, high = points.s[[first - 1, first]] if peak.is_jump else (peak.left, peak.right)
    error = np.hypot(error, s - other)
    if not (low <= s <= high and error < (high - low) / 2):
        s, error = peak.s, (high - low) / 4
    if not peak.is_jump and error > peak.width / 4:  # it is not the crossing of two parabolas
        (top, noise), (rougher, _) = (_top(nearest(1, 2), peak, x) for x in (4, 3))
        if low <= top <= high and (own := np.hypot(noise, top - rougher)) < error:
            s, error = top, own
    below, above = np.clip([below, above], points.mean.min(), points.mean.max())
    return Transition(float(s), float(error), float(below), float(above), peak.is_jump)


def _top(points: Points, peak: Peak, degree: int) -> tuple[float, float]:
    """Where a polynomial through the mean and the susceptibility peaks, and the error of that."""
    x, units = (points.s - peak.s) / peak.width, np.array([[1], [peak.width]])
    errors = np.hypot(points.errors[1:] * units, 1e-3 * peak.height * peak.width)
    numbers, solver, misfit = fit_polynomial(x, points.values[1:] * units, errors, degree)
    spread = max(misfit / max(errors.size - len(numbers), 1), 1) ** 0.5
    near = np.linspace(x[0], x[-1], 1001)
    top = near[polyval(near, polyder(numbers)).argmax()]
    error = np.linalg.norm(polyval(top, polyder(solver, 2)))
    bend = abs(polyval(top, polyder(numbers, 3))) + 1e-300
    return peak.s + top * peak.width, spread * error / bend * peak.width


def _fit_crossing(points: Points, peak: Peak) -> tuple[float, float, float, float]:
    """Fit the avoided crossing of two parabolas to psi and its two derivatives.

    Returns the place of the peak, its error, and the mean observables of the two phases.
    """
    # In these units, and less the tangent at the peak, all numbers of the fit are of order one.
    width, fall = np.ptp(points.s), np.ptp(points.mean)
    x, units = (points.s - peak.s) / width, fall * width ** np.array([[1.0], [0], [-1]])
    centre = np.interp(peak.s, points.s, points.mean)
    values = points.values + np.array([centre * (points.s - peak.s), centre + 0 * x, 0 * x])
    values = (values - [[values[0].min()], [0], [0]]) / units
    # No such model is exact, however small the errors.
    model_errors = np.broadcast_arrays(1e-4, 2e-3, 0.02 + 0.02 * abs(values[2]))
    errors = np.hypot(points.errors / units, model_errors)

    def curve(numbers: np.ndarray, x: np.ndarray) -> np.ndarray:
        place, height, slope, bend, apart, skew, rate = numbers
        y = x - place
        gap, gap_slope = apart * y + skew * y**2 / 2, apart + skew * y
        root = np.hypot(gap, rate) + 1e-30
        psi = height + slope * y + bend * y**2 / 2 + root / 2
        first = slope + bend * y + gap * gap_slope / root / 2
        second = bend + (gap * skew + (gap_slope * rate / root) ** 2) / root / 2
        return np.array([psi, first, second])

    def misfits(numbers: np.ndarray) -> np.ndarray:
        """The last entry is a weak prior that the two parabolas have the same curvature."""
        return np.append((curve(numbers, x) - values) / errors, numbers[5] / 10)

    place, rate = 0.0, rate_of(peak) / units[0, 0]
    if peak.is_jump:
        kink, _ = crossing(points, int(points.s.searchsorted(peak.s)) - 1)
        place, rate = (kink - peak.s) / width, rate / 100
    guess = [place, -rate / 2, 0, 0, 1, 0, rate]
    found = scipy.optimize.least_squares(misfits, guess, x_scale="jac")
    place, _, slope, _, apart, _, rate = found.x
    spread = max(2 * found.cost / max(len(found.fun) - len(found.x), 1), 1) ** 0.5
    error = spread * np.linalg.norm(np.linalg.pinv(found.jac)[0])
    near = place + np.linspace(-0.5, 0.5, 1001) * min(abs(rate / apart), 1)
    top = near[curve(found.x, near)[2].argmax()]
    means = centre - fall * (slope + np.array([-1, 1]) * abs(apart) / 2)
    return peak.s + top * width, error * width, *means
