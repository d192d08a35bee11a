"""Further runs that test a finished sweep, for its notes and its extrapolation.

Populations from another start show a missed phase. Paths far from the start give a lower bound on
psi. Runs at 4 and 16 times the time step give the error of that step, by Richardson extrapolation.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxldf._analysis.doubts import CrossChecks
from jaxldf._analysis.fit import as_normal
from jaxldf._analysis.record import Measured, RunRecord, over_realizations
from jaxldf._analysis.time_step import COARSENING, FACTORS, without_step
from jaxldf._contract import Case, Origin, build
from jaxldf._executor.executor import Executor
from jaxldf._executor.hosts import Hosts
from jaxldf._executor.packed_jobs import PackedJobs
from jaxldf._jax.platform import with_settings
from jaxldf._results.collect import record_of_sweep
from jaxldf._sampler.scouts import Scouts
from jaxldf._sampler.simulator import Simulator
from jaxldf._sampler.tail_bounds import far_bound
from jaxldf._sweep.sweep import Sweep
from jaxldf._tree import joined

#: A run from another start has about this many clones, at least this many steps if the sweep has
#: them, and this many realizations.
_CLONES, _STEPS, _REALIZATIONS = 1024, 2000, 8
#: Scouts, which look for other phases, go out at up to this many values of ``s`` of each sign.
_MOST_SCOUTED = 3
#: A longer step that changes psi by more than this share is near an instability.
_MOST_CHANGE = 0.5


def deferred_checks(sweep: Sweep) -> Callable[[], CrossChecks]:
    """A function that makes the runs, so that they cost nothing until they are needed."""

    @with_settings
    def checks() -> CrossChecks:
        record = record_of_sweep(sweep)
        lowest = over_realizations(record.samples()).value.min(1)
        bounds = [far_bound(x.model, x.s, psi) for x, psi in zip(sweep.cases, lowest, strict=True)]
        bias, error = _step_bias(sweep, record)
        found = _from_other_starts(sweep)
        return found._replace(step_bias=bias, step_error=error, far_bound=np.array(bounds))

    return checks


def _run_beside(sweep: Sweep, cases: list[Case], **changes: Any) -> Measured:
    """psi for these cases at one size, from the sweep's compiled programs and a fresh seed."""
    s, seed = np.array([case.s for case in cases]), sweep.settings.seed + 2**63
    settings = sweep.settings._replace(s=s, seed=seed, **changes)
    other = Sweep(cases, settings, None, Hosts(sweep.hosts.devices), like=sweep)
    other.run()
    return record_of_sweep(other).psi_at_largest()


def _from_other_starts(sweep: Sweep) -> CrossChecks:
    """What populations from the `_other_origins` give for psi."""
    settings, origins = sweep.settings, _other_origins(sweep)
    places = [i for i, origin in enumerate(origins) if origin is not None]
    names = ["" if x is None else x.name or "the model's own start" for x in origins]
    sizes, found = settings.n_clones.ravel(), np.full((3, len(names)), np.nan)
    size = sizes[abs(np.log(sizes / _CLONES)).argmin()]
    n_steps = min(settings.n_steps, max(_STEPS, settings.n_steps // 2))
    if places:
        measured = _run_beside(
            sweep,
            [sweep.cases[i]._replace(origin=origins[i]) for i in places],
            n_clones=np.array(size if size <= 4 * _CLONES or sweep.kernels[0].grouped else _CLONES),
            n_realizations=_REALIZATIONS,
            n_steps=n_steps,
            burn_steps=min(max(settings.burn_steps, settings.n_steps // 5), 3 * n_steps // 4),
        )
        found[:, places] = np.broadcast_arrays(*measured)
    return CrossChecks(np.array(names), *found)


def _other_origins(sweep: Sweep) -> list[Any]:
    """For each case, the extreme state opposite to its start, or None.

    If the model names none, it is a mixture of all phases that scouts find. Selection then picks
    the highest of them.
    """
    model, s = sweep.cases[0].model, [case.s for case in sweep.cases]
    if build.extreme_starts(model, s[0]):
        names = [build.opposite_start(model, case.s, case.origin.name) for case in sweep.cases]
        return [None if name is None else Origin(name) for name in names]
    scouted = set()
    for side in (sorted({x for x in s if x * sign > 0}, key=abs, reverse=True) for sign in (1, -1)):
        scouted |= set(side[:: max(-(-len(side) // _MOST_SCOUTED), 1)])
    with Executor(Hosts(sweep.hosts.devices)) as executor:
        jobs = PackedJobs(executor, len(scouted))

        def phases_at(value: float) -> list[Any]:
            scouts = Scouts(Simulator(Case(model, value), sweep.settings.seed, jobs))
            with np.errstate(all="ignore"):
                survey = scouts.survey(scouts.from_own_start())
            return [states for name, states in survey.phases.items() if name]

        phases = list(itertools.chain(*executor.map(phases_at, sorted(scouted))))
    origin = Origin("a state that scouts reached", joined(phases)) if phases else None
    return [origin if value else None for value in s]


def _step_bias(sweep: Sweep, record: RunRecord) -> np.ndarray:
    """``(2, S)``: by how much the time step shifts psi, and the error of that."""
    settings, orders = sweep.settings, sweep.kernels[0].orders
    if orders is None or settings.n_realizations < 2:
        return np.zeros((2, settings.s.size))
    model = sweep.cases[0].model
    step = float(build.time_scales_of(model, 0.0).quantum or 0)

    def at(factor: float) -> Measured:
        dt = max(round(settings.dt / (factor * step)), 1) * factor * step
        n_steps = max(round(settings.n_steps * settings.dt / dt), 2)
        burn_steps = round(settings.burn_steps * settings.dt / dt)
        cases = [x._replace(model=model._with_step(factor * step, None)) for x in sweep.cases]
        size = settings.n_clones.max()
        return _run_beside(
            sweep, cases, n_clones=size, dt=dt, n_steps=n_steps, burn_steps=burn_steps
        )

    own = record.psi_at_largest()
    levels = [own, *map(at, FACTORS[1:])]
    room = _MOST_CHANGE * abs(own.value) + 5 * own.error
    is_unstable = np.isfinite(own.value) & ~(abs(levels[1].value - own.value) <= room)
    # Where even the middle step is unstable, the three steps are shifted down by one.
    finer = at(1 / COARSENING) if is_unstable.any() else own
    found = []
    for i, rounding in enumerate(record.rounding):
        used = [finer, *levels[:2]] if is_unstable[i] else levels
        limit = without_step(orders, [(x.value[i], max(as_normal(x)[i], rounding)) for x in used])
        found.append((own.value[i] - limit.value, np.hypot(limit.noise, limit.left)))
    return np.transpose(found)
