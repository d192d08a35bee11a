"""A phase: where populations are, how they are best run there, and a short run of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxldf._analysis.time_step import COARSENING
from jaxldf._contract import Family, Form
from jaxldf._population.herd import N_BLOCKS
from jaxldf._population.layout import slots
from jaxldf._search.point import Point, width_for
from jaxldf._search.samples import Samples
from jaxldf._search.seen import Seen, seen_in
from jaxldf._search.trial import PARTS, Extent, Trial, extended, prepared

MOST_ROUNDS, _CHUNKS = 9, 8
#: In natural times: the first round, and the longest that any layout gets. Later rounds double, as
#: far as so many nanoseconds by `Layout.effort` allow, so that slow modes settle.
_FIRST_ROUND, _LONG_ROUND, _LONGEST_ROUND, _ROUND_EFFORT = 2, 16, 400, 6e8
#: The variance of the log-weights in a step that ``dt`` aims at.
_WEIGHT_VARIANCE, _MOST_TURNS = 0.2, 300
#: A sampled ``b`` is looked at so often in a natural time, for the sake of the susceptibility.
SAMPLES_PER_UNIT = 8
#: A fitted guide may need at most so many times the attempts of none.
_MOST_DEARER = 50


class Aim(NamedTuple):
    #: Whether a guide needs no more training.
    is_enough: Callable[[Seen], bool]
    #: Of psi: an error too small to matter.
    slack: Callable[[float], float]


class Phase(NamedTuple):
    """Where populations are, and how they are best run there."""

    name: str
    #: The states from which it began.
    origin: Any
    samples: Samples
    dt: float
    step: float | None
    form: Form | None = None
    label: str = "none"
    #: The family in which it is trained, and the numbers of its form in that.
    family: Family | None = None
    theta: Any = None
    #: Of the local eigenvalue: its standard deviation without the guide, and its variance with it.
    spread: float = 0.0
    variance: float = np.inf
    seen: Any = None
    #: Earlier states, which keep in view what the present guide shuns.
    earlier: Samples | None = None
    #: Rounds in this family, and trials in all.
    rounds: int = 0
    trials: int = 0
    is_trained: bool = False
    #: Whether its guide has had Galerkin's steps, which a fit of the variance would undo.
    is_polished: bool = False
    #: The psi of each trial.
    history: tuple[float, ...] = ()
    #: The next rung of the ladder to try, where 0 stands for no guide at all.
    rung: int = 0
    #: For a form that came from a file or a `Guide`: what `Form.bound` was told.
    about: dict[str, Any] | None = None
    #: Whether the clones once slid out of it, and it was taken up again.
    is_retested: bool = False

    @classmethod
    def at(cls, point: Point, name: str, states: Any) -> "Phase":
        count = slots(states)
        return cls(
            name,
            states,
            Samples(states, np.zeros(count), np.arange(count) * PARTS // count),
            point.first_dt(),
            point.step,
        )

    def after(self, trial: Trial, seen: Seen) -> "Phase":
        return self._replace(
            samples=trial.samples,
            earlier=self.samples,
            seen=seen,
            dt=seen.dt,
            step=seen.step,
            trials=self.trials + 1,
            history=(*self.history, seen.psi),
        )

    def storable(self) -> tuple[Form, dict[str, Any]] | None:
        """Its guide as a file can hold it, with what `Form.bound` needs; if it has such a guide."""
        if self.form is None:
            return None
        if self.family is None or self.theta is None:
            return None if self.about is None else (self.form, self.about)
        family, theta = self.family.trimmed(self.theta)
        return family.form(theta)._replace(psi=self.form.psi), family.about()

    @property
    def runs_away(self) -> bool:
        """Whether guides led to states of a far higher growth, and the training never settled."""
        return self.rounds >= MOST_ROUNDS and self.has_risen(30)

    def has_risen(self, factor: float) -> bool:
        """Whether later trials gave a psi so many times that of the first."""
        return max(self.history[2:], default=0) > factor * abs(self.history[0])


def next_dt(point: Point, seen: Seen, longest: float, step: float | None) -> float:
    dt = seen.dt * np.clip(np.sqrt(_WEIGHT_VARIANCE / max(seen.weight_variance, 1e-9)), 1 / 8, 4)
    longest = min(longest, point.unit / SAMPLES_PER_UNIT) if seen.is_sampled else longest
    return whole_dt(point, min(dt, longest, seen.dt * _MOST_TURNS / max(seen.turns, 1)), step)


def whole_dt(point: Point, dt: float, step: float | None) -> float:
    quantum = 1 if point.model.discrete else step and COARSENING * step
    return float(max(round(dt / quantum), 1) * quantum if quantum else dt)


def one_round(point: Point, phase: Phase, duration: float | None = None, n_herds: int = 1) -> Trial:
    natural_times = _FIRST_ROUND * 2.0 ** max(phase.trials, not phase.name)
    width, dt = (
        width_for(point.layout(phase.form, whole_dt(point, phase.dt, phase.step), phase.step)),
        phase.dt,
    )
    if phase.seen is not None:
        affordable = _ROUND_EFFORT / (phase.seen.effort * N_BLOCKS * width * point.unit)
        natural_times = min(natural_times, np.clip(affordable, _LONG_ROUND, _LONGEST_ROUND))
        dt = next_dt(point, phase.seen._replace(dt=phase.dt), np.inf, phase.step)
    chunk = (duration or natural_times * point.unit) / _CHUNKS
    dt, random = whole_dt(point, min(dt, chunk), phase.step), point.random(phase.name, phase.trials)
    trial = prepared(
        point,
        phase.form,
        phase.samples.states,
        Extent(width, PARTS, n_herds),
        dt,
        phase.step,
        chunk,
        random,
    )
    if phase.theta is not None:
        _require_tame(point, trial)
    return extended(point, [trial], _CHUNKS)[0]


def _require_tame(point: Point, trial: Trial) -> None:
    """Uniformization makes attempts at the highest rate of any state. A guide that was fitted on a
    few states may give others such a rate that its round would never end."""
    if attempts := trial.layout.clock.attempts:
        plain = point.layout(None, trial.dt, trial.step).clock.attempts
        if plain and attempts > _MOST_DEARER * plain:
            raise ValueError(f"the guide makes moves {attempts / plain:.0f} times as fast")


def observed(
    point: Point, phase: Phase, aim: Aim, duration: float | None = None, n_herds: int = 1
) -> Phase:
    """After a round under its present guide."""
    trial = one_round(point, phase, duration, n_herds)
    return phase.after(trial, seen_in(point, [trial], phase.spread, aim.slack))
