"""Turn a finished sweep into a `Result`, or into an error that says what went wrong."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxldf import _files
from jaxldf._analysis.course import Course
from jaxldf._analysis.doubts import Probe
from jaxldf._contract import Identity, extreme_starts
from jaxldf._population.layout import Clock, SimulationError, cause_of
from jaxldf._results.result import Result
from jaxldf._sweep.ledger import Sums
from jaxldf._sweep.sweep import Sweep

_EPSILON = float(np.finfo(np.float32).eps)


def collect(
    sweep: Sweep,
    guide: str,
    identities: dict[str, Identity],
    probe: Callable[[], Probe],
    visited: Any,
) -> Result:
    settings, course = sweep.settings, course_of_sweep(sweep)
    if visited is not None:
        course = dataclasses.replace(course, coarseness=sweep.model._rounding(visited))
    described = {
        "model": sweep.model._description(),
        "seeds": [settings.seed],
        "n_realizations": settings.n_realizations,
        "t_max": settings.n_steps * settings.dt,
        "burn_in": course.burn_steps * settings.dt,
        "dt": settings.dt,
        "lag": settings.lag_steps * settings.dt,
        "method": settings.method,
        "selection": settings.selection,
        "guide": guide,
        **{f"{name}_fingerprint": identity.hashed for name, identity in identities.items()},
        "versions": _files.versions(),
    }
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


def course_of_sweep(sweep: Sweep) -> Course:
    settings, ledger, s = sweep.settings, sweep.ledger, sweep.settings.s.ravel()
    for values in (*ledger.steps.values.values(), *ledger.blocks.values.values()):
        values[ledger.fault > 0] = np.nan
    clocks = np.array([layout.clock for layout in sweep.layouts], float)
    clock = Clock(*clocks.T[..., None, None])
    burn_steps, steps = _means(ledger.steps, settings.burn_steps, settings.shape)
    blocks = _means(ledger.blocks, -(-burn_steps // settings.lag_steps), settings.shape)[1]
    observable, revision = (
        blocks[f"flux{end}"] * clock.steps_per_time(steps["growth"]) + blocks[f"sampled{end}"]
        for end in ("", "_revision")
    )

    # Weights are rounded to 32 bits; a guide's are small differences of terms like the rates.
    excess = np.nan_to_num(abs(clock.psi(steps["growth"]) - clock.shift)).max(axis=(1, 2))
    guided = np.array([form is not None for form in sweep.forms])
    scale = 2 * (excess + abs(clocks[:, 1])) + guided * (clocks[:, 2] / 4 + 4) / settings.dt
    floors = [[start.floor for start in extreme_starts(sweep.model, value)] for value in s]
    return Course(
        s=settings.s,
        n_clones=settings.n_clones,
        dt=settings.dt,
        burn_steps=burn_steps,
        marks=ledger.steps.marks,
        growth=ledger.steps.values["growth"][:, :-1].reshape(*settings.shape, -1),
        shift=clocks[:, 1],
        attempts=clocks[:, 2],
        rounding=_EPSILON * scale + [layout.rounding() for layout in sweep.layouts],
        floor=np.array([max(own, default=-np.inf) for own in floors]),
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
