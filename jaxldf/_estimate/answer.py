"""What was found at one ``s``, and the `Estimate` that such answers make."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._analysis.lines import Derivatives
from jaxldf._contract import Process, pace_of, refusal_for, warn_of
from jaxldf._estimate.plan import OUT_OF_TIME, RESTLESS, RISING, ROUNDING, Goal, wide
from jaxldf._guiding.guide import Guide, Lesson
from jaxldf._guiding.learn import solved_lesson
from jaxldf._results.estimate import DERIVATIVES, Estimate
from jaxldf._tree import joined
from jaxldf.exact._finite_time import propagated


class Answer(NamedTuple):
    psi: float
    stderr: float
    reason: str
    settings: dict[str, Any]
    p_value: float = 1.0
    lesson: Lesson | None = None
    #: Some states that its clones visited.
    visited: Any = None
    derivatives: Derivatives = Derivatives()
    #: Whether it has passed every test but perhaps that of the tolerance.
    is_only_imprecise: bool = False

    @property
    def lacks_time(self) -> bool:
        return OUT_OF_TIME in self.reason

    @property
    def runs_away(self) -> bool:
        return RISING in self.reason

    @property
    def may_be_infinite(self) -> bool:
        return "infinite" in self.reason or RESTLESS in self.reason


def settings_of(model: Process, n_clones: list[Any], t_max: float, dt: float) -> dict[str, Any]:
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
    model: Process, s: float, t: float, goal: Goal, starts: Sequence[Any]
) -> Answer | None:
    """Where the states are listed, the matrix gives the limit of any number of clones."""
    lesson, listed = None, model._listed()
    if t < np.inf:
        found = listed and propagated(listed[0], model.discrete, s, t)
    elif listed and not s and not listed[0].has_one_end():  # psi has a kink there
        return Answer(0.0, 0.0, "", {})
    else:
        found, lesson = solved_lesson(model, s, starts) or (None, None)
    if not found:
        return None
    stderr = found.error * abs(found.psi) or np.finfo(float).eps
    reason = f"{wide(goal, found.psi, stderr)} {ROUNDING}" * bool(wide(goal, found.psi, stderr))
    settings = settings_of(model, [np.inf], t, 0.0) | {"burn_in": 0.0}
    settings |= {"method": "eigenvalue", "guide": lesson.label} if lesson else {"method": "matrix"}
    blur = 10 * found.error
    scale = abs(found.mean) + np.sqrt(abs(found.variance) / pace_of(model, s).natural_time)
    derivatives = Derivatives(found.mean, blur * scale, found.variance, blur * abs(found.variance))
    return Answer(found.psi, stderr, reason, settings, 1.0, lesson, None, derivatives, True)


def gathered(
    model: Process,
    s: np.ndarray,
    answers: dict[float, Answer],
    features: Any,
    seed: int,
    **more: Any,
) -> Estimate:
    if lessons := {value: x.lesson for value, x in answers.items() if x.lesson is not None}:
        more["guide"] = Guide._of(model, np.array([*lessons]), [*lessons.values()], features, seed)
    if visited := [x.visited for x in answers.values() if x.visited is not None]:
        slips = model._slips(joined(visited))
        warn_of(slips, stacklevel=4)
        if refusal := refusal_for(slips):
            answers = {value: x._replace(reason=refusal) for value, x in answers.items()}
    return tabulated(model._description(), s, answers, **more)


def tabulated(model: str, s: np.ndarray, answers: dict[float, Answer], **more: Any) -> Estimate:
    rows = [answers[value] for value in s.ravel().tolist()]
    columns: Any = {
        name: np.reshape([getattr(row, name) for row in rows], s.shape)
        for name in ("psi", "stderr", "reason", "p_value")
    }
    slopes = np.reshape([row.derivatives[:4] for row in rows], (*s.shape, 4))
    columns |= {name: slopes[..., k] for k, name in enumerate(DERIVATIVES)}
    return Estimate(s, settings=[row.settings for row in rows], model=model, **columns, **more)
