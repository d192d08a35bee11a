"""A phase that is being measured, and how a plan for it is carried out."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxldf._analysis.lines import Derivatives
from jaxldf._analysis.time_step import FACTORS
from jaxldf._estimate.plan import CHUNKS, MOST_EXTENSION, RESTLESS, SETTLING, Goal, Plan, is_dear
from jaxldf._search.derivatives import derivatives_in
from jaxldf._search.phase import Phase, next_dt
from jaxldf._search.point import Point
from jaxldf._search.seen import seen_in
from jaxldf._search.training import may_wander
from jaxldf._search.trial import Failure, Trial, extended, prepared


class Track(NamedTuple):
    phase: Phase
    #: The last measurement, and those at longer time steps if the model has one.
    trials: Sequence[Trial] = ()
    #: What they showed. It is None until the present guide has been measured.
    derivatives: Derivatives | None = None
    #: The time that they are to reach, and until when they may be extended.
    until: float = 0.0
    limit: float = 0.0
    #: Why it cannot go on.
    obstacle: str = ""
    wanderings: int = 0
    #: Its kappa when its guide was last polished. Longer runs may meet states that raise it.
    polished_at: float = 0.0
    #: The same of when it was last fitted.
    fitted_at: float = np.inf

    @property
    def is_paused(self) -> bool:
        return bool(self.trials) and self.trials[0].t_max < 0.95 * self.until

    def anew(self) -> "Track":
        return self._replace(trials=(), derivatives=None, until=0.0, limit=0.0)


def measured(point: Point, goal: Goal, track: Track, plan: Plan, most_effort: float) -> Track:
    """It pauses after about ``most_effort`` nanoseconds, so that it can be saved."""
    phase = track.phase
    # The lines of a piece must still show the slow changes.
    piece = max(most_effort / (plan.shape.slots * phase.seen.effort), 2 * goal.least_time)
    if plan.extends:
        done = track.trials[0]
        length = min(plan.t_max - done.t_max, piece)
        more = max(round(done.n_chunks * length / done.t_max), 4)
        trials, limit = _extended(point, track.trials, more), track.limit
    else:
        length = plan.t_max / np.ceil(plan.t_max / min(piece, plan.t_max))
        trials = _begun(point, phase, plan._replace(t_max=length))
        limit = MOST_EXTENSION * trials[0].t_max * plan.t_max / length
    seen, derivatives = seen_in(point, trials, phase.spread, goal.slack), derivatives_in(trials)
    seen = seen._replace(observable=derivatives.mean, observable_error=derivatives.mean_error)
    if wanders := may_wander(phase._replace(seen=seen)):
        seen = seen._replace(time_doubt=RESTLESS)
    elif seen.is_settling:
        seen = seen._replace(time_doubt=seen.time_doubt or SETTLING)
    return track._replace(
        phase=phase.after(trials[0], seen),
        trials=trials,
        derivatives=derivatives,
        until=plan.t_max * (length == piece or (not plan.extends and length < plan.t_max)),
        limit=limit,
        wanderings=(track.wanderings + 1) * wanders,
    )


def _begun(point: Point, phase: Phase, plan: Plan) -> list[Trial]:
    """Where a step is too long to be stable, a shorter one is tried."""
    step, chunk, form = plan.step, plan.t_max / CHUNKS, phase.form
    if is_dear(plan.shape.slots * plan.t_max * phase.seen.effort) and (lean := phase.storable()):
        form = lean[0]  # it has no idle terms, but takes compiling
    for attempt in itertools.count():
        random = point.random(phase.name, phase.trials, attempt)
        dt = next_dt(point, phase.seen, chunk, step)
        trials = [
            prepared(point, form, phase.samples.states, plan.shape, dt, own, chunk, random)
            for own in ([None] if step is None else [factor * step for factor in FACTORS])
        ]
        try:
            return _extended(point, trials, CHUNKS)
        except Failure as failure:
            if step is None or attempt == 4:
                raise failure.examined() from None
            step /= 2
    raise AssertionError


def _extended(point: Point, trials: Sequence[Trial], n_chunks: int) -> list[Trial]:
    """The trial at the longest step only tells the order of the error, so it may fail."""
    found = extended(point, trials[:2], n_chunks, reads_lines=True)
    with contextlib.suppress(Failure):
        for longest in trials[2:]:
            found += extended(point, [longest], n_chunks, reads_lines=True)
    return found
