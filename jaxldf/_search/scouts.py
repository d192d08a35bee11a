"""Scouts, for the phases that the model's own start does not lead to.

They make only moves that the model allows, with more noise or flatter rates, and are selected for
or against their weight. Where they end, small populations race at the true ``s``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._population.herd import N_BLOCKS, Stretch
from jaxldf._population.layout import Clock, slots
from jaxldf._search.point import Point, herd_of, key_from, resampled, width_for
from jaxldf._search.trial import added_to_a, growth_of
from jaxldf._sweep.runner import Job
from jaxldf._tree import chosen, joined

_N_POPULATIONS = 63
_BLOCKS = np.full(_N_POPULATIONS, N_BLOCKS // _N_POPULATIONS)
_SHARPNESS = np.resize([10.0, 0, 3, -10], _N_POPULATIONS)
#: A race lasts so many natural times at first, and doubles while its leaders still fall back.
_RACE_TIME, _CHUNKS, _MOST_DOUBLINGS = 10, 8, 5
_SCOUTING_STEPS = 200
#: In a natural time, where clones are held in a narrow phase.
_HOLDING_STEPS = 40
#: In nanoseconds by `Layout.effort`: a race is not lengthened beyond this.
_MOST_EFFORT = 1.5e9
#: If so many scoutings in a row each find a higher phase, there may be no highest.
_MOST_CLIMBS = 4


class Race(NamedTuple):
    """A race. Each array has an entry for each population."""

    psi: np.ndarray
    psi_error: np.ndarray
    observable: np.ndarray
    observable_error: np.ndarray
    #: By how much psi fell in the time that counts, and how low the few clones make it.
    fall: np.ndarray
    bias: np.ndarray
    #: With a further axis over each population's clones.
    states: Any


class Survey(NamedTuple):
    #: Stacked states by name; "" is the model's own start, after a while.
    phases: dict[str, Any]
    #: From the model's own start: a rough psi, with its error.
    psi: float
    stderr: float
    #: Whether scouts found ever higher phases.
    is_rising: bool = False
    #: The states in which they found the weight to grow fastest.
    greediest: Any = None


def settled(point: Point) -> tuple[Race, Survey]:
    """Populations from the model's own start. They run whatever the time, to leave a value."""
    states = point.own_states(N_BLOCKS * scouting_width(point))
    race = _race(point, [states], "own", insists=True)
    alive = np.isfinite(race.psi)
    if not alive.any():
        return race, Survey({"": states}, np.nan, np.nan)
    psi = race.psi[alive].mean()
    error = np.hypot(race.psi[alive].std() / np.sqrt(alive.sum()), np.median(race.bias[alive]))
    return race, Survey({"": _clones(race, alive)}, psi, error)


def surveyed(point: Point, own: Race, survey: Survey, extremes: Sequence[Any] = ()) -> Survey:
    """With the phases that scouts or ``extremes`` lead to, where they might be the highest."""
    if np.isnan(survey.psi):
        return survey
    best = chosen(own, np.argsort(own.psi)[np.isfinite(own.psi).sum() // 2])
    known, phases, origin = [best], dict(survey.phases), survey.phases[""]
    for climb in range(_MOST_CLIMBS):
        starts, greediest = _scouted(point, origin, climb)
        if not climb:
            survey, count = survey._replace(greediest=greediest), slots(greediest)
            others = [chosen(x, np.zeros(4 * count, int)) for x in extremes]
            starts[1] = chosen(joined([*others, starts[1]]), slice(slots(starts[1])))
        race = (
            joined([own, _race(point, starts, climb)]) if not climb else _race(point, starts, climb)
        )
        found: list[Race] = []
        for k in np.argsort(-race.psi):
            other = chosen(race, k)
            margin = 3 * np.hypot(other.psi_error, best.psi_error) + 4 * other.bias
            if (
                len(found) < 2
                and other.psi + margin >= best.psi
                and all(_differ(other, x) for x in known)
            ):
                known.append(other)
                found.append(other)
        rises = (
            found
            and found[0].psi - best.psi
            > 4 * np.hypot(found[0].psi_error, best.psi_error) + 4 * best.bias
        )
        if rises:  # the phases that it has passed need no guide
            phases = {
                name: x for name, x in phases.items() if not name.startswith("the scouts' phase")
            }
        phases |= {f"the scouts' phase {len(known) - k - 1}": x.states for k, x in enumerate(found)}
        if not rises:
            return survey._replace(phases=phases)
        best, origin = found[0], found[0].states
    return survey._replace(phases=phases, is_rising=True)


def best_of(point: Point, phases: Sequence[Any]) -> tuple[float, float] | None:
    """The psi of the best of these stacked states and its error, if it beats the model's own start.

    The error is a fair share of the lead, which covers the roughness of a race.
    """
    own, count = settled(point)[1], N_BLOCKS * scouting_width(point) // _N_POPULATIONS
    which, random = np.arange(_N_POPULATIONS) % len(phases), point.random("phases")
    race = _race(
        point, [joined([resampled(phases[k], count, random) for k in which.tolist()])], "phases"
    )
    groups = [race.psi[(which == k) & np.isfinite(race.psi)] for k in range(len(phases))]
    psi, size = max(((np.median(x), len(x)) for x in groups if len(x)), default=(np.nan, 1))
    error = np.hypot(own.stderr, 2 * np.nanmedian(race.psi_error) / np.sqrt(size))
    return (psi, np.hypot(error, (psi - own.psi) / 10)) if psi - own.psi > 4 * error else None


def held(point: Point, states: Any) -> Any:
    """Many states around the greediest of these, where sharp selection has kept them."""
    random, size = point.random("held"), N_BLOCKS * scouting_width(point)
    layout = point.scout(False, min(point.first_dt(), point.unit / _HOLDING_STEPS))
    herd, starts = herd_of(layout, _BLOCKS, _SHARPNESS.max()), resampled(states, size, random)
    job = Job(herd, key_from(random), starts, _HOLDING_STEPS // 4, _CHUNKS, list)
    return point.runner.run([job])[0][0][-1].states


def scouting_width(point: Point) -> int:
    return width_for(point.scout(False))


def _differ(first: Race, second: Race) -> bool:
    def differs(name: str) -> bool:
        values, errors = (
            [getattr(x, name + end) for x in (first, second)] for end in ("", "_error")
        )
        return abs(values[0] - values[1]) > 7 * np.hypot(*errors) + 1e-5 * abs(values[0])

    return differs("psi") or differs("observable")


def _clones(race: Race, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index].reshape(-1, *x.shape[2:]), race.states)


def _scouted(point: Point, origin: Any, climb: int) -> tuple[list[Any], Any]:
    """Two herds whose populations each hold one state that scouts reached; and the best state."""
    random, size = point.random("scouts", climb), N_BLOCKS * scouting_width(point)
    herd, count = herd_of(point.scout(True), _BLOCKS, _SHARPNESS), size // _N_POPULATIONS
    job = Job(
        herd,
        key_from(random),
        resampled(origin, size, random),
        _SCOUTING_STEPS // _CHUNKS,
        _CHUNKS,
        list,
    )
    history = point.runner.run([job])[0][0]
    seen = joined([x.states for x in history if x.states is not None])
    firsts = np.arange(_N_POPULATIONS) * count
    times = (
        np.full(_N_POPULATIONS, slots(seen) // size - 1),
        random.integers(slots(seen) // size - 1, size=_N_POPULATIONS),
    )
    starts = [chosen(seen, np.repeat(time * size + firsts + count // 2, count)) for time in times]
    growth = growth_of(history, _BLOCKS, 1)[-1]
    is_cool = (_SHARPNESS > 0) & (firsts < size // 3) & np.isfinite(growth)
    greediest = firsts[np.argmax(np.where(is_cool, growth, -np.inf))]
    return starts, chosen(history[-1].states, greediest + np.arange(count))


def _race(point: Point, starts: list[Any], purpose: Any, insists: bool = False) -> Race:
    layout, random = point.scout(False), point.random("race", purpose)
    herd, clock, size = herd_of(layout, _BLOCKS), layout.clock, slots(starts[0])
    steps = max(round(_RACE_TIME * point.unit / clock.dt / _CHUNKS), 1)
    for _ in range(_MOST_DOUBLINGS + 1):
        jobs = [Job(herd, key_from(random), x, steps, _CHUNKS, list, insists) for x in starts]
        histories = point.runner.run(jobs)[0]
        race = joined([_standings(clock, history, steps) for history in histories])
        starts = [history[-1].states for history in histories]
        effort = size * layout.effort() * sum(x.turns for x in histories[0])
        leaders = np.argsort(-race.psi)[:3]
        falls = race.fall[leaders] > 6 * np.nanmedian(race.psi_error) + 1e-5 * abs(
            race.psi[leaders]
        )
        if insists or not falls.any() or effort > _MOST_EFFORT:
            break
        steps *= 2
    return race


def _standings(clock: Clock, history: list[Stretch], steps: int) -> Race:
    growth, half = growth_of(history, _BLOCKS, steps), _CHUNKS // 2
    failed = np.any([x.fault[np.cumsum(_BLOCKS) - 1] for x in history[half:]], axis=0)
    psi = np.where(failed, np.nan, clock.psi(growth))
    added = np.array([added_to_a(clock, np.nanmedian(growth), x) for x in history])
    observable = added.reshape(_CHUNKS, _N_POPULATIONS, -1).mean(2) / (steps * clock.dt)

    def late(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Four chunks give a poor error, so the typical one is its floor."""
        error = values[half:].std(0, ddof=1) / np.sqrt(half)
        typical = np.median(error[np.isfinite(error)]) if np.isfinite(error).any() else np.nan
        return values[half:].mean(0), np.maximum(error, typical)

    (mean, error), duration = late(psi), half * steps * clock.dt
    states = jax.tree.map(lambda x: x.reshape(_N_POPULATIONS, -1, *x.shape[1:]), history[-1].states)
    fall = psi[half : half + 2].mean(0) - psi[half + 2 :].mean(0)
    return Race(mean, error, *late(observable), fall, duration * error**2 / 2, states)
