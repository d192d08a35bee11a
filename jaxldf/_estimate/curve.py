"""`curve`: psi(s) on an adaptive grid, by continuation from neighbouring values of ``s``.

It begins with five values, at which scouts look for phases. Further values come in rounds, from
`grid.next_points`, and each starts from the phases of its neighbours. So that one hard value
cannot use up the time, there are three passes, each more patient than the last.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxldf import _arguments
from jaxldf._analysis.transitions import Transition, transitions
from jaxldf._contract import Process
from jaxldf._estimate import grid
from jaxldf._estimate.answer import Answer
from jaxldf._estimate.study import Call, Study, opened
from jaxldf._population.faults import SimulationError
from jaxldf._population.kernel import slots
from jaxldf._results.estimate import Estimate
from jaxldf._sampler.simulator import doubt_from
from jaxldf._storage import files
from jaxldf._tree import chosen, joined

#: The most points that one round adds. Those of later rounds can learn from them.
_ROUND = 8
#: In each pass, a point may take this share of the time that is left.
_PATIENCES = 0.12, 0.3, np.inf


def curve(
    model: Process,
    s_min: float,
    s_max: float,
    rtol: float = 1e-3,
    atol: float = 0.0,
    max_seconds: float = 300,
    seed: int = 0,
    *,
    starts: Sequence[Any] | None = None,
    guide: Any = None,
    features: Callable[[Any], Any] | None = None,
    t: float | None = None,
    checkpoint: files.Path | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """``psi``, ``-dpsi/ds`` and ``d2psi/ds2`` from ``s_min`` to ``s_max``, and the transitions.

    It takes some twenty values of ``s``, both ends among them, densest where ``psi`` bends. The
    phases on both sides of a new value compete there, so a first-order transition is found where
    its branches meet. Points at which ``psi`` is infinite are not converged, and say so.

    The other arguments are those of `estimate`.

    Returns:
        An `Estimate` at ascending ``s``, with its ``transitions``.

    Example:
        >>> import jaxldf as ldf
        >>> found = ldf.curve(ldf.models.two_state(1, 1e-6), 0, 2.5)
        >>> [f"{x.below:.1f} to {abs(x.above):.1f} at s = {x.s:.3f}" for x in found.transitions]
        ['1.0 to 0.0 at s = 1.000']
    """
    call = Call.of(model, rtol, atol, seed, starts, guide, features, t)
    low = _arguments.scalar("s_min", _arguments.setting("s_min", s_min))
    high = _arguments.scalar("s_max", _arguments.setting("s_max", s_max))
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise ValueError(f"s_min must be below s_max; got {low:g} and {high:g}")
    call.model._warn_if_reducible()
    first_values = grid.first_values(low, high)
    with opened(call, len(first_values), max_seconds, checkpoint, devices, progress) as study:
        study.patience = _PATIENCES[0]
        _begin(study, low, high)
        _refine(study)
        for study.patience in _PATIENCES[1:]:
            _resume_unfinished(study)
            _refine(study)
        is_kept = {
            s: np.isfinite(x.derivatives.mean) or not x.lacks_time or s in first_values
            for s, x in study.answers.items()
        }
        values = np.array(sorted(s for s, kept in is_kept.items() if kept))
        found = study.estimate(values, transitions=_transitions(study))
    return found._warned()


def _transitions(study: Study) -> list[Transition]:
    model, points = study.call.model, study.points()
    visited = [x for s in points.s if (x := study.answers[s].visited) is not None]
    thinned = [chosen(x, slice(None, None, slots(x) // 64 + 1)) for x in visited]
    states = joined(thinned) if thinned else None
    return transitions(points, model._change_time(states), model._n_parts(states))


def _begin(study: Study, low: float, high: float) -> None:
    """Answer at the first values, and at those in a checkpoint. Raise if all of them fail."""
    first, errors = grid.first_values(low, high), []

    def answer(s: float) -> None:
        if (error := _try_point(study, grid.NextPoint(s, ()), True)) is not None:
            errors.append(error)

    stored = [s for s in study.saved.values if low < s < high] if study.saved else []
    values = list(dict.fromkeys(first + stored))
    study.at_each(answer, values, max(grid.USUAL_POINTS // 2 - len(values), 0))
    if len(errors) >= np.count_nonzero(values):
        raise errors[0]


def _refine(study: Study) -> None:
    """Add rounds of points, until the grid is fine enough or the time is too short."""
    seconds, scouted = 0.0, set[float]()
    while True:
        study.recheck()
        infinite = [s for s, x in study.answers.items() if x.may_be_infinite]
        steps = grid.next_points(study.points(), study.answers, infinite)
        steps = [x for x in steps if not _is_beyond(study, x.s)]
        affordable = int(0.7 * study.executor.seconds_left() / max(seconds, 1e-3))
        if not (due := {x.s: x for x in steps[: max(min(affordable, _ROUND), 0)]}):
            return
        # Once in each jump, scouts look for a third phase.
        scouts = [x.s for x in due.values() if x.is_at_jump and scouted.isdisjoint(x.beside)][:1]
        scouted |= {x.s for x in due.values() if x.is_at_jump}
        began, later = time.monotonic(), max(grid.USUAL_POINTS - len(study.answers) - len(due), 2)
        study.at_each(functools.partial(_try_one_of, study, due, scouts), [*due], later // 2)
        seconds = (time.monotonic() - began) / max(len(due), 2)


def _try_one_of(
    study: Study, steps: dict[float, grid.NextPoint], scouts: list[float], s: float
) -> None:
    _try_point(study, steps[s], s in scouts)


def _resume_unfinished(study: Study) -> None:
    """Go on at the points that lacked time. The last pass also tries them one at a time."""

    def answer(s: float) -> None:
        with contextlib.suppress(SimulationError):
            study.answer(s, scouts=False)

    def waiting(may_be_infinite: bool = False) -> list[float]:
        lacking = [s for s, x in study.answers.items() if x.lacks_time and not _is_beyond(study, s)]
        return [s for s in lacking if study.answers[s].may_be_infinite == may_be_infinite]

    study.at_each(answer, waiting())
    if study.patience == np.inf:
        for s in waiting() + waiting(may_be_infinite=True):
            study.at_each(answer, [s] if study.executor.seconds_left() > 0 else [])


def _is_beyond(study: Study, s: float) -> bool:
    """Whether psi runs away here or nearer to zero. A convex psi is infinite from there on."""
    return s != 0 and any(x.runs_away and 0 <= own / s <= 1 for own, x in study.answers.items())


def _try_point(study: Study, step: grid.NextPoint, scouts: bool) -> SimulationError | None:
    """Answer at one point. A simulation's failure becomes that point's reason, and is returned."""
    try:
        study.answer(step.s, step.beside, scouts)
    except SimulationError as error:
        study.answers[step.s] = Answer.unknown(doubt_from(error))
        return error
    return None
