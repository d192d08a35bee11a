"""Turn a sweep into a `Result`, or into an error that says what went wrong."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxldf import _files
from jaxldf._analysis.course import Course
from jaxldf._analysis.doubts import Probe
from jaxldf._contract import Identity, extreme_starts
from jaxldf._population.layout import Clock, SimulationError, cause_of
from jaxldf._results.result import Result
from jaxldf._sweep.ledger import Ledger, Sums
from jaxldf._sweep.settings import Settings
from jaxldf._sweep.sweep import Sweep

_EPSILON = float(np.finfo(np.float32).eps)


class Records(NamedTuple):
    """All that a `Course` is made from, whether a sweep or its checkpoint holds it."""

    settings: Settings
    ledger: Ledger
    #: For each ``s``: the three numbers of its `Clock`, and whether it has a guide.
    clocks: np.ndarray
    is_guided: Any
    #: For each ``s``: `Layout.rounding`, and what resting in one state gives for psi.
    rounding: Any = 0.0
    floor: Any = -np.inf

    @classmethod
    def of(cls, sweep: Sweep) -> Self:
        starts = [extreme_starts(sweep.model, s) for s in sweep.settings.s.flat]
        return cls(
            sweep.settings,
            sweep.ledger,
            np.array([layout.clock for layout in sweep.layouts], float),
            np.array([form is not None for form in sweep.forms]),
            np.array([layout.rounding() for layout in sweep.layouts]),
            np.array([max((x.floor for x in own), default=-np.inf) for own in starts]),
        )


def collect(
    sweep: Sweep,
    about: dict[str, Any],
    identities: dict[str, Identity],
    probe: Callable[[], Probe],
    visited: Any,
) -> Result:
    """``about`` describes the model and the guide."""
    settings, course = sweep.settings, course_of_sweep(sweep)
    if visited is not None:
        course = dataclasses.replace(course, coarseness=sweep.model._rounding(visited))
    described = _described(settings, course, about, identities)
    result = Result(course, described, probe, identities, writes=sweep.team.rank == 0)
    faults = sweep.ledger.fault
    if faults.any():
        first = np.flatnonzero(faults)[sweep.ledger.fault_step[faults > 0].argmin()]
        i, j, _ = np.unravel_index(first, settings.shape)
        time = (sweep.ledger.fault_step[first] + 1) * settings.dt
        error = SimulationError(
            f"at s = {settings.s.flat[i]:g}, N_c = {settings.n_clones.flat[j]} and time {time:g}, "
            f"{cause_of(faults[first])}. {np.count_nonzero(faults)} of {faults.size} "
            "populations failed; the rest are in this error's .result"
        )
        error.result = result
        raise error
    return result


def result_so_far(
    records: Records, about: dict[str, Any], identities: dict[str, Identity]
) -> Result | None:
    """Of a sweep that may not have ended; None if it has made no step."""
    planned = records.settings
    if (part := records.ledger.so_far(planned)) is None:
        return None
    settings, ledger = part
    course = course_of(records._replace(settings=settings, ledger=ledger))
    stopped = (
        f"The run was stopped with {settings.n_realizations} of {planned.n_realizations} "
        f"realizations at t = {settings.n_steps * settings.dt:g} of "
        f"{planned.n_steps * planned.dt:g}, and is not checked: repeat the call."
    )
    unchecked = "The run has not been checked for a missed phase: repeat the call."
    is_whole = np.all(records.ledger.done == planned.n_steps)
    remark = unchecked if is_whole else stopped
    probe = Probe.none(settings.s.size)._replace(remark=remark)
    return Result(course, _described(settings, course, about, identities), probe, identities)


def _described(
    settings: Settings, course: Course, about: dict[str, Any], identities: dict[str, Identity]
) -> dict[str, Any]:
    return {
        "model": about["model"],
        "seeds": [settings.seed],
        "n_realizations": settings.n_realizations,
        "t_max": settings.n_steps * settings.dt,
        "burn_in": course.burn_steps * settings.dt,
        "dt": settings.dt,
        "lag": settings.lag_steps * settings.dt,
        "method": settings.method,
        "selection": settings.selection,
        **{f"{name}_fingerprint": identity.hashed for name, identity in identities.items()},
        "versions": _files.versions(),
    } | about


def course_of_sweep(sweep: Sweep) -> Course:
    return course_of(Records.of(sweep))


def course_of(records: Records) -> Course:
    settings, ledger, clocks = records[:3]
    for values in (*ledger.steps.values.values(), *ledger.blocks.values.values()):
        values[ledger.fault > 0] = np.nan
    clock = Clock(*clocks.T[..., None, None])
    burn_steps, steps = _means(ledger.steps, settings.burn_steps, settings.shape)
    blocks = _means(ledger.blocks, -(-burn_steps // settings.lag_steps), settings.shape)[1]
    observable, revision = (
        blocks[f"flux{end}"] * clock.steps_per_time(steps["growth"]) + blocks[f"sampled{end}"]
        for end in ("", "_revision")
    )

    # Weights are rounded to 32 bits; a guide's are small differences of terms like the rates.
    excess = np.nan_to_num(abs(clock.psi(steps["growth"]) - clock.shift)).max(axis=(1, 2))
    cancelling = records.is_guided * (clocks[:, 2] / 4 + 4) / settings.dt
    scale = 2 * (excess + abs(clocks[:, 1])) + cancelling
    return Course(
        s=settings.s,
        n_clones=settings.n_clones,
        dt=settings.dt,
        burn_steps=burn_steps,
        marks=ledger.steps.marks,
        growth=ledger.steps.values["growth"][:, :-1].reshape(*settings.shape, -1),
        shift=clocks[:, 1],
        attempts=clocks[:, 2],
        rounding=_EPSILON * scale + records.rounding,
        floor=np.full(settings.s.size, records.floor),
        sample_fraction=steps["sample_fraction"],
        ancestors=blocks["ancestors"],
        observable=observable / settings.lag_steps,
        revision=revision / settings.lag_steps,
        averages={
            name.removeprefix("watched."): total / settings.lag_steps
            for name, total in blocks.items()
            if name.startswith("watched.")
        },
    )


def _means(sums: Sums, start: int, shape: tuple[int, ...]) -> tuple[int, dict[str, np.ndarray]]:
    """The first mark from ``start`` on, and the mean of the terms after it, or else NaN."""
    first = max(min(int(np.searchsorted(sums.marks, start)), len(sums.marks) - 2), 0)
    count = sums.marks[-1] - sums.marks[first] or np.nan
    return int(sums.marks[first]), {
        name: ((x[:, -2] - x[:, first]) / count).reshape(*shape, *x.shape[2:])
        for name, x in sums.values.items()
    }
