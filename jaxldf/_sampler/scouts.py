"""Scouts, for the phases to which the model's own start does not lead.

Scouts make only moves that the model allows, but with more noise or flatter rates, and they are
selected for or against their weight. From where they end, small populations race under the true
dynamics. One that grows about as fast as the best, and differs from all before it, is a new phase.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._controller.compare import Order, compare, is_higher, means_differ, order
from jaxldf._controller.measurement import N_BLOCKS
from jaxldf._executor.packed_jobs import PackedJob
from jaxldf._population.kernel import Clock, Kernel, slots
from jaxldf._population.packed import SCOUTING_SHARPNESS, Chunk, packed_setup
from jaxldf._sampler.simulator import Simulator, key_from, resampled, width_for
from jaxldf._sampler.trial import added_to_a, growth_of
from jaxldf._tree import chosen, joined

_N_POPULATIONS, _N_CHUNKS = 63, 8
_BLOCKS = np.full(_N_POPULATIONS, N_BLOCKS // _N_POPULATIONS)
_SHARPNESS = np.resize(SCOUTING_SHARPNESS, _N_POPULATIONS)
_SCOUTING_STEPS = 200
#: A race lasts so many natural times at first. While its leaders still fall back it doubles, at
#: most so often, and not beyond this effort.
_RACE_TIME, _MOST_DOUBLINGS, _MOST_EFFORT = 10, 5, 1.5e9
#: Some two hundred populations are compared, with errors from only four chunks. So a difference
#: must be so many times larger than between two runs.
_CAUTION = 1.75
#: If so many scoutings in a row each find a higher phase, there may be no highest.
_MOST_CLIMBS = 4
#: In a natural time, where clones are held in a narrow phase.
_HOLDING_STEPS = 40
#: Smaller shares of a value are rounding.
_ROUNDING = 1e-5


class Racers(NamedTuple):
    """How the populations of a race did in its second half. Each array has an entry for each."""

    psi: Any
    stderr: Any
    mean: Any
    mean_error: Any
    #: By how much psi fell within that half, and how low its few clones make it.
    fall: Any
    bias: Any
    #: With a further axis over each population's clones.
    states: Any


class Survey(NamedTuple):
    #: Stacked states for each phase, by name. "" is the model's own start, after a while.
    phases: dict[str, Any]
    #: Whether each scouting found a higher phase than the one before.
    is_rising: bool = False
    #: The states in which the weight grew fastest.
    greediest: Any = None


class RoughValue(NamedTuple):
    """A first psi, from the race at the model's own start, and the settings of that race."""

    psi: float
    stderr: float
    n_clones: int
    t_max: float
    dt: float


class Scouts:
    """Sends out scouts at one ``s``, and races the populations that start from them."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.kernel = simulator, simulator.scouting_kernel(is_heated=False)
        self.n_slots = N_BLOCKS * width_for(self.kernel)
        self.rough: RoughValue | None = None
        #: The states that the clones reached from the model's own start.
        self._home: Any = None

    def from_own_start(self) -> Racers:
        states = self.simulator.own_states(self.n_slots)
        own = self._race([states], "own", n_doublings=0)
        self._home = states
        if (alive := np.isfinite(own.psi)).any():
            noise = own.psi[alive].std() / np.sqrt(alive.sum())
            self._home = jax.tree.map(lambda x: np.concatenate(x[alive]), own.states)
            self.rough = RoughValue(
                psi=own.psi[alive].mean(),
                stderr=np.hypot(noise, np.median(own.bias[alive])),
                n_clones=self.n_slots // _N_POPULATIONS,
                t_max=_RACE_TIME * self.simulator.natural_time,
                dt=float(self.kernel.clock.dt),
            )
        return own

    def survey(self, own: Racers, extremes: Sequence[Any] = ()) -> Survey:
        """The phases that might be the highest, of those to which scouts or ``extremes`` lead."""
        origin = home = self._home
        if np.isnan(own.psi).all():
            return Survey({"": home})
        best = chosen(own, np.argsort(own.psi)[np.isfinite(own.psi).sum() // 2])
        known, phases, greediest = [best], dict[str, Any](), None
        for climb in range(_MOST_CLIMBS):
            starts, greedy = self._send_out(origin, climb)
            if not climb:  # each extreme state takes the place of four populations
                greediest, copies = greedy, np.zeros(4 * slots(greedy), int)
                both = joined([*(chosen(x, copies) for x in extremes), starts[1]])
                starts[1] = chosen(both, slice(self.n_slots))
            race = self._race(starts, climb, _MOST_DOUBLINGS)
            race = joined([race] if climb else [own, race])
            found: list[Racers] = []
            for racer in (chosen(race, k) for k in np.argsort(-race.psi) if race.psi[k] < np.inf):
                may_be_highest = len(found) < 2 and not is_higher(best._replace(bias=0), racer)
                if may_be_highest and all(_differ(racer, x) for x in (*known, *found)):
                    found.append(racer)
            rises = bool(found) and is_higher(found[0]._replace(bias=0), best)
            new = {f"the scouts' phase {len(known) + k}": x.states for k, x in enumerate(found)}
            phases = new if rises else phases | new  # those that have been passed need no guide
            if not rises:
                break
            known, best, origin = known + found, found[0], found[0].states
        return Survey({"": home} | phases, rises, greediest)

    def hold(self, states: Any) -> Any:
        """Many states around the greediest of these, where sharp selection has kept them."""
        simulator, random = self.simulator, self.simulator.random("held")
        dt = min(simulator.first_dt, simulator.natural_time / _HOLDING_STEPS)
        kernel = simulator.scouting_kernel(False, dt)
        start = resampled(states, self.n_slots, random)
        [chunks] = self._run(kernel, _SHARPNESS.max(), [start], _HOLDING_STEPS // 4, random)
        return chunks[-1].states

    def _run(
        self, kernel: Kernel, sharpness: Any, starts: Sequence[Any], steps: int, random: Any
    ) -> list[list[Chunk]]:
        setup = packed_setup(kernel, _BLOCKS, sharpness)
        jobs = [
            PackedJob(setup, key_from(random), Chunk.at(x, N_BLOCKS), steps, _N_CHUNKS)
            for x in starts
        ]
        return self.simulator.jobs.run(jobs)[0]

    def _send_out(self, origin: Any, climb: int) -> tuple[list[Any], Any]:
        """Run heated scouts. Returns two batches to race, and the greediest states.

        Each population of a batch is copies of one scout: at the end in the first batch, and at a
        random earlier time in the second.
        """
        random, size = self.simulator.random("scouts", climb), self.n_slots
        kernel = self.simulator.scouting_kernel(is_heated=True)
        start = resampled(origin, size, random)
        [chunks] = self._run(kernel, _SHARPNESS, [start], _SCOUTING_STEPS // _N_CHUNKS, random)
        seen = joined([x.states for x in chunks if x.states is not None])
        count = size // _N_POPULATIONS
        firsts, last = np.arange(_N_POPULATIONS) * count, slots(seen) // size - 1
        times = last, random.integers(last, size=_N_POPULATIONS)
        starts = [chosen(seen, np.repeat(x * size + firsts + count // 2, count)) for x in times]
        # Heat rises along the slots. Only cool scouts stay where selection has taken them.
        growth = growth_of(chunks, _BLOCKS)[-1]
        is_cool = (_SHARPNESS > 0) & (firsts < size // 3) & np.isfinite(growth)
        greediest = firsts[np.argmax(np.where(is_cool, growth, -np.inf))]
        return starts, chosen(chunks[-1].states, greediest + np.arange(count))

    def _race(self, starts: list[Any], purpose: Any, n_doublings: int) -> Racers:
        """Run the batches under the true dynamics, for longer while the leaders still fall back."""
        kernel, random = self.kernel, self.simulator.random("race", purpose)
        duration = _RACE_TIME * self.simulator.natural_time
        steps = max(round(duration / kernel.clock.dt / _N_CHUNKS), 1)
        for _ in range(1 + n_doublings):
            runs = self._run(kernel, np.nan, starts, steps, random)
            race = joined([_racers(kernel.clock, chunks, steps) for chunks in runs])
            if not n_doublings or np.isnan(race.psi).all():
                break
            starts, steps = [chunks[-1].states for chunks in runs], 2 * steps
            effort = self.n_slots * kernel.effort() * sum(x.sums.extras[0] for x in runs[0])
            error, leaders = _CAUTION * np.nanmedian(race.stderr), np.argsort(-race.psi)[:3]
            falls = (order(race.fall[k], error, _ROUNDING * abs(race.psi[k])) for k in leaders)
            if Order.ABOVE not in falls or effort > _MOST_EFFORT:
                break
        return race


def _differ(first: Racers, second: Racers) -> bool:
    in_psi = compare(first, second, _ROUNDING * abs(first.psi), _CAUTION)
    return abs(in_psi) == Order.ABOVE or means_differ(first, second, _ROUNDING, _CAUTION)


def _racers(clock: Clock, chunks: list[Chunk], steps: int) -> Racers:
    growth, half = growth_of(chunks, _BLOCKS) / steps, _N_CHUNKS // 2
    failed = np.any([x.sums.fault.reshape(_N_POPULATIONS, -1) for x in chunks[half:]], axis=(0, 2))
    psi = np.where(failed, np.nan, clock.psi(growth))[half:]
    added = np.array([added_to_a(clock, np.nanmedian(growth), x) for x in chunks[half:]])
    means = added.reshape(half, _N_POPULATIONS, -1).mean(2) / (steps * clock.dt)

    def with_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Four chunks give a poor error, so the typical one is its floor."""
        error = values.std(0, ddof=1) / np.sqrt(half)
        typical = np.median(error[np.isfinite(error)]) if np.isfinite(error).any() else np.nan
        return values.mean(0), np.maximum(error, typical)

    (value, error), fall = with_error(psi), psi[:2].mean(0) - psi[2:].mean(0)
    bias = half * steps * clock.dt * error**2 / 2  # kappa / (2 N_c), from its variance
    states = jax.tree.map(lambda x: x.reshape(_N_POPULATIONS, -1, *x.shape[1:]), chunks[-1].states)
    return Racers(value, error, *with_error(means), fall, bias, states)
