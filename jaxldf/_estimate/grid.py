"""The values of ``s`` that a curve takes next: bisection by arc length.

The graph of the mean observable, -dpsi/ds, against ``s`` is scaled to be 1 high and 1.4 wide. An
interval is halved if its piece of that graph is too long,

    hypot(1.4 ds / range of s, |d mean| / range of the mean) > 0.16,

where ``d mean`` counts only beyond twice its errors. So points gather where psi bends. A jump of
the mean, a first-order transition, is instead bracketed where the two branches of psi cross.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxldf._analysis import transitions
from jaxldf._analysis.neighbours import Points
from jaxldf._tree import chosen

FIRST_POINTS, USUAL_POINTS, MOST_POINTS = 5, 20, 40
#: The width of the scaled graph, and the longest piece of it that is not halved.
_STRETCH, _LONGEST_ARC = 1.4, 0.16
#: The narrowest interval that is cut, and the same beside an infinite psi, as shares of the range.
_FINEST, _FINEST_EDGE = 1 / 200, 1 / 40
#: The width to which a jump is bracketed, as a share of the range and as a share of its own ``s``.
#: Nearer points take long, since a run must outlast one over the gap between the branches.
_JUMP_OF_RANGE, _JUMP_OF_PLACE = 1 / 24, 0.5


class NextPoint(NamedTuple):
    s: float
    #: The points whose phases compete there.
    beside: tuple[float, ...]
    #: Whether phases differ there, so that a third may lie between.
    is_at_jump: bool = False


def first_values(low: float, high: float) -> list[float]:
    """Evenly spaced values, the two ends first. The inner ones are rounded."""
    values = np.linspace(low, high, FIRST_POINTS)
    inner = [_rounded(x, (high - low) / (FIRST_POINTS - 1)) for x in values[1:-1]]
    return [low, high, *inner]


def next_points(
    points: Points, tried: Collection[float], infinite: Collection[float]
) -> list[NextPoint]:
    """The points to add, the most needed first. ``tried`` includes values that gave no point."""
    every = np.array(sorted(tried))
    whole, wanted = np.ptp(every), []
    place = {s: k for k, s in enumerate(points.s.tolist())}
    is_jump = transitions.jumps(points)
    sure = chosen(points, points.converged | (points.converged.sum() < 2))
    fall = max(np.ptp(sure.mean), 30 * np.median(sure.mean_error), 1e-300) if place else 1
    for low, high in zip(every[:-1].tolist(), every[1:].tolist(), strict=True):
        width, known = high - low, tuple(x for x in (low, high) if x in place)
        middle = NextPoint(_rounded((low + high) / 2, width), known)
        if len(known) < 2:
            is_edge = known and (low in infinite or high in infinite)
            if known and width > whole * (_FINEST_EDGE if is_edge else _LONGEST_ARC / _STRETCH):
                wanted.append((width / whole, middle))
            continue
        k = place[low]
        if width < _JUMP_OF_RANGE * whole and not points.converged[k : k + 2].all():
            continue  # a point between them would be no easier
        clear = abs(points.mean[k] - points.mean[k + 1]) - 2 * points.mean_error[k : k + 2].sum()
        arc = np.hypot(_STRETCH * width / whole, max(clear, 0) / fall)
        may_have_kink = not np.isfinite(points.susceptibility_error[k : k + 2]).all()
        if is_jump[k]:
            wanted += [(arc, step) for step in _closing_in(points, k, whole)]
        elif arc > _LONGEST_ARC and width > _FINEST * whole:
            wanted.append((arc, middle._replace(s=_off_a_zero(points, k, middle.s))))
        elif width > whole * _LONGEST_ARC / 4 and may_have_kink:
            wanted.append((arc, middle))
    steps = [step for _, step in sorted(wanted, key=lambda x: -x[0]) if step.s not in tried]
    return steps[: max(MOST_POINTS - len(every), 0)]


def _closing_in(points: Points, k: int, whole: float) -> list[NextPoint]:
    """Values on both sides of where the two branches meet. At that very place runs never settle."""
    low, high = points.s[k : k + 2].tolist()
    s, error = transitions.crossing(points, k)
    enough = _JUMP_OF_RANGE * whole
    if abs(s) > max(_FINEST * whole / 2, 4 * error):
        enough = min(enough, _JUMP_OF_PLACE * abs(s))
    if high - low < max(enough, 12 * error):
        return []
    aside = max((high - low) / 10, 0.3 * enough, 4 * error)
    values = [x for x in (s - aside, s + aside) if low + aside / 2 < x < high - aside / 2]
    return [NextPoint(_rounded(x, aside), (low, high), True) for x in values]


def _off_a_zero(points: Points, k: int, s: float) -> float:
    """``s``, or another value in interval ``k`` if psi seems to be near zero at ``s``.

    Near a zero of psi, other than that at ``s = 0``, no relative tolerance can be met.
    """
    low, high = points.s[k : k + 2]
    bend = (points.mean[k] - points.mean[k + 1]) / (high - low)
    values = np.array([s, *(_rounded(low + x * (high - low), high - low) for x in (0.3, 0.7))])
    psi = abs(np.interp(values, points.s, points.psi) - bend * (values - low) * (high - values) / 2)
    return s if not s or psi[0] > psi.max() / 3 else float(values[psi.argmax()])


def _rounded(s: float, width: float) -> float:
    """``s`` with the few digits that an interval of this ``width`` needs, or zero if near it."""
    return 0.0 if abs(s) < width / 6 else float(round(s, 1 - int(np.floor(np.log10(width / 2)))))
