"""Further runs that test a finished sweep: from other phases, far out, and at a longer step."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxldf._analysis.course import Measured, over_realizations
from jaxldf._analysis.doubts import Probe
from jaxldf._analysis.fit import as_normal
from jaxldf._analysis.time_step import COARSENING, FACTORS, without_step
from jaxldf._contract import Origin, Process, extreme_starts, opposite_start, pace_of
from jaxldf._numerics.platform import with_settings
from jaxldf._results.collect import course_of_sweep
from jaxldf._search.point import Point
from jaxldf._search.scouts import best_of, settled, surveyed
from jaxldf._search.ventures import far_floor
from jaxldf._sweep.driver import drive
from jaxldf._sweep.hosts import Team
from jaxldf._sweep.runner import Runner, in_threads
from jaxldf._sweep.sweep import Sweep

_CLONES, _STEPS, _REALIZATIONS = 1024, 2000, 8
#: Scouts go out at up to so many values of ``s`` of each sign.
_MOST_SCOUTED = 3
#: A longer step that changes psi by more than this share is near an instability.
_MOST_CHANGE = 0.5


def prober(sweep: Sweep) -> Callable[[], Probe]:
    """The runs are made when they are first needed."""

    @with_settings
    def probe() -> Probe:
        s = sweep.settings.s.ravel()
        found = (
            _from_opposite_starts(sweep) if extreme_starts(sweep.model, s[0]) else _by_scouts(sweep)
        )
        own = over_realizations(course_of_sweep(sweep).samples()).value.min(1)
        floors = [far_floor(sweep.model, *x) for x in zip(s, own, strict=True)]
        bias, error = _step_bias(sweep)
        return found._replace(step_bias=bias, step_error=error, far_floor=np.array(floors))

    return probe


def _beside(
    sweep: Sweep, model: Process, places: list[int], origins: list[Origin], **changes: Any
) -> Measured:
    """psi from the sweep's own programs, at some of its values of ``s`` and one size."""
    settings = sweep.settings
    settings = settings._replace(
        s=settings.s.ravel()[places], seed=settings.seed + 2**63, **changes
    )
    forms = [sweep.forms[i] for i in places]
    other = Sweep(model, settings, forms, None, Team(sweep.team.devices), origins, like=sweep)
    drive(other)
    return over_realizations(course_of_sweep(other).samples()[:, 0])


def _from_opposite_starts(sweep: Sweep) -> Probe:
    settings, model = sweep.settings, sweep.model
    starts = [
        opposite_start(model, s, x.name)
        for s, x in zip(settings.s.flat, sweep.origins, strict=True)
    ]
    places = [i for i, start in enumerate(starts) if start is not None]
    names = ["" if start is None else start or "the model's own start" for start in starts]
    sizes, found = settings.n_clones.ravel(), np.full((3, len(names)), np.nan)
    size = sizes[abs(np.log(sizes / _CLONES)).argmin()]
    n_steps = min(settings.n_steps, max(_STEPS, settings.n_steps // 2))
    if places:
        measured = _beside(
            sweep,
            model,
            places,
            [Origin(starts[i] or "") for i in places],
            n_clones=np.array(size if size <= 4 * _CLONES or sweep.layouts[0].grouped else _CLONES),
            n_realizations=_REALIZATIONS,
            n_steps=n_steps,
            burn_steps=min(max(settings.burn_steps, settings.n_steps // 5), 3 * n_steps // 4),
        )
        found[:, places] = np.broadcast_arrays(*measured)
    return Probe(np.array(names), *found)


def _by_scouts(sweep: Sweep) -> Probe:
    """Scouts are rough, so only a phase that beats the model's own start in their race counts."""
    s, seed = sweep.settings.s.ravel().tolist(), sweep.settings.seed
    scouted = set()
    for side in (sorted({x for x in s if x * sign > 0}, key=abs, reverse=True) for sign in (1, -1)):
        scouted |= set(side[:: max(-(-len(side) // _MOST_SCOUTED), 1)])
    with Runner(sweep.team.devices) as runner:

        def phases_at(value: float) -> list[Any]:
            point = Point.of(sweep.model, value, seed, runner)
            return [x for name, x in surveyed(point, *settled(point)).phases.items() if name]

        phases = list(itertools.chain(*in_threads(phases_at, sorted(scouted))))
        values = sorted(set(s) - {0}) if phases else []
        leads = in_threads(
            lambda value: best_of(Point.of(sweep.model, value, seed, runner), phases), values
        )
    found = dict(zip(values, leads, strict=True))
    psi, error = np.transpose([found.get(value) or (np.nan, np.nan) for value in s])
    return Probe(
        np.where(np.isnan(psi), "", "a state that scouts reached"),
        psi,
        error,
        np.full(len(s), 30.0),
    )


def _step_bias(sweep: Sweep) -> np.ndarray:
    """``(2, S)``: by how much the time step shifts psi, and the error of that."""
    settings, orders = sweep.settings, sweep.layouts[0].orders
    if orders is None or settings.n_realizations < 2:
        return np.zeros((2, settings.s.size))
    step, largest = float(pace_of(sweep.model, 0.0).quantum or 0), settings.n_clones.argmax()
    course = course_of_sweep(sweep)

    def at(factor: float) -> Measured:
        dt = max(round(settings.dt / (factor * step)), 1) * factor * step
        counts = {
            name: max(round(getattr(settings, name) * settings.dt / dt), least)
            for name, least in [("n_steps", 2), ("burn_steps", 0)]
        }
        model, places = sweep.model._with_step(factor * step, None), list(range(settings.s.size))
        size = settings.n_clones.ravel()[largest]
        return _beside(sweep, model, places, list(sweep.origins), n_clones=size, dt=dt, **counts)

    own = over_realizations(course.samples()[:, largest])
    levels = [own, *map(at, FACTORS[1:])]
    room = _MOST_CHANGE * abs(own.value) + 5 * own.error
    is_unstable = np.isfinite(own.value) & ~(abs(levels[1].value - own.value) <= room)
    finer = at(1 / COARSENING) if is_unstable.any() else own
    found = []
    for i, rounding in enumerate(course.rounding):
        used = [finer, *levels[:2]] if is_unstable[i] else levels
        limit = without_step(orders, [(x.value[i], max(as_normal(x)[i], rounding)) for x in used])
        found.append((own.value[i] - limit.value, np.hypot(limit.noise, limit.left)))
    return np.transpose(found)
