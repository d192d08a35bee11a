"""What was found at one ``s``, and the `Estimate` that such answers make."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._contract import Process, refusal_for, time_scales_of, warn_of
from jaxldf._controller.diagnostics import too_wide
from jaxldf._controller.measurement import Derivatives
from jaxldf._controller.search import Goal
from jaxldf._doubts import Code, Doubt, has_any, in_words
from jaxldf._guiding.guide import Guide
from jaxldf._guiding.learn import solved_guide
from jaxldf._results.estimate import DERIVATIVES, Estimate
from jaxldf._storage.guides import LearnedGuide
from jaxldf._tree import joined
from jaxldf.exact._finite_time import propagated


class Answer(NamedTuple):
    """The value of psi at one ``s``, with its error, its doubts and how it was obtained."""

    psi: float
    stderr: float
    #: It has converged if there are none.
    doubts: tuple[Doubt, ...]
    settings: dict[str, Any]
    p_value: float = 1.0
    derivatives: Derivatives = Derivatives()
    guide: LearnedGuide | None = None
    #: Some states that its clones visited.
    visited: Any = None

    @classmethod
    def unknown(cls, why: Doubt) -> "Answer":
        return cls(np.nan, np.nan, (why,), {})

    def doubted(self, why: Doubt) -> "Answer":
        """The same answer, with this doubt ahead of its others."""
        return self._replace(doubts=(why, *self.doubts))

    @property
    def reason(self) -> str:
        return in_words(self.doubts)

    @property
    def lacks_time(self) -> bool:
        return has_any(self.doubts, Code.OUT_OF_TIME)

    @property
    def runs_away(self) -> bool:
        return has_any(self.doubts, Code.RISING)

    @property
    def may_be_infinite(self) -> bool:
        signs = Code.FAR_PATHS_SOAR, Code.SLOW_VARIANCE, Code.WANDERING, Code.RAN_AWAY
        return self.runs_away or has_any(self.doubts, *signs)

    @property
    def is_only_imprecise(self) -> bool:
        """Whether it has passed every test but that of the tolerance."""
        obstacles = {Code.OUT_OF_TIME, Code.ROUNDING, Code.COARSE, Code.ZERO, Code.FAILED}
        return {x.code for x in self.doubts} - obstacles == {Code.WIDE}


def settings_of(model: Process, n_clones: list[Any], t_max: float, dt: float) -> dict[str, Any]:
    """The settings that an `Estimate` reports, with defaults for the caller to replace."""
    return {
        "model": model._description(),
        "method": "interval",
        "selection": "systematic",
        "guide": "none",
        "start": "",
        "n_clones": n_clones,
        "t_max": t_max,
        "burn_in": t_max / 5,
        "dt": dt,
    }


def solved_answer(
    model: Process, s: float, goal: Goal, starts: Sequence[Any] = ()
) -> Answer | None:
    """The exact answer from the tilted matrix, or None if the model has none that can be solved."""
    guide, listed, t = None, model._listed(), goal.t
    if t < np.inf:
        found = listed and propagated(listed[0], model.discrete, s, t)
    elif listed and not s and not listed[0].has_one_end():  # psi has a kink there
        return Answer(0.0, 0.0, (), {})
    else:
        found, guide = solved_guide(model, s, starts) or (None, None)
    if not found:
        return None
    stderr = found.error * abs(found.psi) or np.finfo(float).eps
    doubts = tuple(x for wide in too_wide(found.psi, stderr, goal) for x in (wide, Code.ROUNDING()))
    settings = settings_of(model, [np.inf], t, 0.0) | {"burn_in": 0.0}
    settings |= {"method": "eigenvalue", "guide": guide.label} if guide else {"method": "matrix"}
    relative_error = 10 * found.error
    scale = abs(found.mean) + np.sqrt(abs(found.variance) / time_scales_of(model, s).natural_time)
    mean_error, variance_error = relative_error * scale, relative_error * abs(found.variance)
    derivatives = Derivatives(found.mean, mean_error, found.variance, variance_error)
    return Answer(found.psi, stderr, doubts, settings, 1.0, derivatives, guide)


def estimate_from(
    model: Process,
    s: np.ndarray,
    answers: dict[float, Answer],
    features: Any,
    seed: int,
    **more: Any,
) -> Estimate:
    """The `Estimate` of these answers, with their guide. The model is checked on visited states."""
    if learned := {value: x.guide for value, x in answers.items() if x.guide is not None}:
        more["guide"] = Guide._of(model, np.array([*learned]), [*learned.values()], features, seed)
    if visited := [x.visited for x in answers.values() if x.visited is not None]:
        mistakes = model._mistakes(joined(visited))
        warn_of(mistakes, stacklevel=4)
        if refusal := refusal_for(mistakes):
            answers = {value: x.doubted(Code.TEXT(refusal)) for value, x in answers.items()}
    return tabulated(s, answers, model=model._description(), **more)


def tabulated(s: np.ndarray, answers: dict[float, Answer], **more: Any) -> Estimate:
    """An `Estimate` whose arrays have the shape of ``s``, from the answer at each value."""
    rows = [answers[value] for value in s.ravel().tolist()]
    columns: Any = {
        name: np.reshape([getattr(row, name) for row in rows], s.shape)
        for name in ("psi", "stderr", "reason", "p_value")
    }
    slopes = np.reshape([row.derivatives[:4] for row in rows], (*s.shape, 4))
    columns |= {name: slopes[..., k] for k, name in enumerate(DERIVATIVES)}
    return Estimate(s, settings=[row.settings for row in rows], **columns, **more)
