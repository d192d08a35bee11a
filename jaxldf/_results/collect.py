"""Turn a sweep into a `Result`, or into an error that says what went wrong."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxldf._analysis.doubts import CrossChecks
from jaxldf._analysis.record import EPSILON, RunRecord
from jaxldf._contract import build
from jaxldf._population.faults import SimulationError, cause_of
from jaxldf._population.kernel import Clock
from jaxldf._results.result import Result
from jaxldf._storage import files
from jaxldf._storage.identity import Identity
from jaxldf._sweep.running_sums import MarkedSums, RunningSums
from jaxldf._sweep.settings import Settings
from jaxldf._sweep.sweep import Sweep


class Records(NamedTuple):
    """All that a `RunRecord` is made from, whether a sweep or its checkpoint holds it."""

    settings: Settings
    sums: RunningSums
    #: For each ``s``: the three numbers of its `Clock`, and whether it has a guide.
    clocks: np.ndarray
    is_guided: Any
    #: For each ``s``: `Kernel.rounding`, and what resting in one state gives for psi.
    rounding: Any = 0.0
    resting_bound: Any = -np.inf

    @classmethod
    def of(cls, sweep: Sweep) -> Self:
        return cls(
            sweep.settings,
            sweep.sums,
            np.array([kernel.clock for kernel in sweep.kernels], float),
            np.array([case.guide is not None for case in sweep.cases]),
            np.array([kernel.rounding() for kernel in sweep.kernels]),
            np.array([build.resting_bound(case.model, case.s) for case in sweep.cases]),
        )


def collect(
    sweep: Sweep,
    about: dict[str, Any],
    identities: dict[str, Identity],
    checks: Callable[[], CrossChecks],
    visited: Any,
) -> Result:
    """The result of a finished sweep. If a population failed, it raises an error that holds it.

    ``about`` describes the model and the guide, and ``visited`` are a few states that clones met.
    """
    settings, record = sweep.settings, record_of_sweep(sweep)
    if visited is not None:
        record = dataclasses.replace(record, coarseness=sweep.cases[0].model._rounding(visited))
    described = _result_settings(settings, record, about, identities)
    result = Result(record, described, checks, identities, writes=sweep.hosts.rank == 0)
    faults = sweep.sums.fault
    if faults.any():
        first = np.flatnonzero(faults)[sweep.sums.fault_step[faults > 0].argmin()]
        i, j, _ = np.unravel_index(first, settings.shape)
        time = (sweep.sums.fault_step[first] + 1) * settings.dt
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
    """The result of a sweep that may not have ended, or None if it has made no step."""
    planned = records.settings
    if (part := records.sums.so_far(planned)) is None:
        return None
    settings, sums = part
    record = record_of(records._replace(settings=settings, sums=sums))
    stopped = (
        f"The run was stopped with {settings.n_realizations} of {planned.n_realizations} "
        f"realizations at t = {settings.n_steps * settings.dt:g} of "
        f"{planned.n_steps * planned.dt:g}, and is not checked: repeat the call."
    )
    unchecked = "The run has not been checked for a missed phase: repeat the call."
    is_whole = np.all(records.sums.done == planned.n_steps)
    remark = unchecked if is_whole else stopped
    checks = CrossChecks.none(settings.s.size)._replace(remark=remark)
    return Result(record, _result_settings(settings, record, about, identities), checks, identities)


def _result_settings(
    settings: Settings, record: RunRecord, about: dict[str, Any], identities: dict[str, Identity]
) -> dict[str, Any]:
    return {
        "model": about["model"],
        "seeds": [settings.seed],
        "n_realizations": settings.n_realizations,
        "t_max": settings.n_steps * settings.dt,
        "burn_in": record.burn_steps * settings.dt,
        "dt": settings.dt,
        "lag": settings.lag_steps * settings.dt,
        "method": settings.method,
        "selection": settings.selection,
        **{f"{name}_fingerprint": identity.hashed for name, identity in identities.items()},
        "versions": files.versions(),
    } | about


def record_of_sweep(sweep: Sweep) -> RunRecord:
    return record_of(Records.of(sweep))


def record_of(records: Records) -> RunRecord:
    """Turn running sums into means per unit time. The sums of failed populations become NaN."""
    settings, sums, clocks = records[:3]
    for values in (*sums.steps.values.values(), *sums.blocks.values.values()):
        values[sums.fault > 0] = np.nan
    clock = Clock(*clocks.T[..., None, None])
    burn_steps, steps = _means(sums.steps, settings.burn_steps, settings.shape)
    settings = settings._replace(burn_steps=burn_steps)
    blocks = _means(sums.blocks, settings.burn_blocks, settings.shape)[1]
    observable, revision = (
        blocks[f"flux{end}"] * clock.steps_per_time(steps["growth"]) + blocks[f"sampled{end}"]
        for end in ("", "_revision")
    )

    # Weights are rounded to 32 bits; a guide's are small differences of terms like the rates.
    excess = np.nan_to_num(abs(clock.psi(steps["growth"]) - clock.shift)).max(axis=(1, 2))
    cancelling = records.is_guided * (clocks[:, 2] / 4 + 4) / settings.dt
    scale = 2 * (excess + abs(clocks[:, 1])) + cancelling
    return RunRecord(
        s=settings.s,
        n_clones=settings.n_clones,
        dt=settings.dt,
        burn_steps=burn_steps,
        marks=sums.steps.marks,
        growth=sums.steps.values["growth"][:, :-1].reshape(*settings.shape, -1),
        shift=clocks[:, 1],
        attempts=clocks[:, 2],
        rounding=EPSILON * scale + records.rounding,
        resting_bound=np.full(settings.s.size, records.resting_bound),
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


def _means(
    sums: MarkedSums, start: int, shape: tuple[int, ...]
) -> tuple[int, dict[str, np.ndarray]]:
    """The first mark from ``start`` on, and the mean of each sum's terms after it (NaN if none)."""
    first = max(min(int(np.searchsorted(sums.marks, start)), len(sums.marks) - 2), 0)
    count = sums.marks[-1] - sums.marks[first] or np.nan
    return int(sums.marks[first]), {
        name: ((x[:, -2] - x[:, first]) / count).reshape(*shape, *x.shape[2:])
        for name, x in sums.values.items()
    }
