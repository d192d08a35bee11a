"""`trajectories`: samples of the tilted path ensemble, from the genealogy of the clones.

A population runs through a burn-in, the time of the path, and a second burn-in. At each frame it
keeps the clones and their parents. A final clone is then drawn and traced back through its
ancestors. As N_c grows, such a line has the probability ``P[path] exp(-s A)``, normalized.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxldf import _arguments
from jaxldf._auto.choice import choice_for
from jaxldf._auto.job import Job, one_device
from jaxldf._contract import Case, Process, build, require_known
from jaxldf._executor.chunks import put
from jaxldf._executor.executor import Executor
from jaxldf._guiding.guide import is_word, log_h_at, origins_of
from jaxldf._guiding.learn import learn_guide
from jaxldf._jax import platform
from jaxldf._population.faults import SimulationError, cause_of
from jaxldf._population.kernel import Kernel, slots
from jaxldf._population.poisson import in_exact_time
from jaxldf._race.race import time_factor_for
from jaxldf._results import plots
from jaxldf._sweep import programs, tiles
from jaxldf._sweep.settings import USUAL_T_MAX, Settings, make_settings, require_few_steps
from jaxldf._tree import chosen, int32


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Trajectories:
    """``R`` independent paths of the tilted ensemble. States are NumPy arrays, or pytrees of them.

    Attributes:
        times: ``(T,)``.
        states: ``(R, T, ...)``: an ancestral line of each population.
        population: ``(R, N_c, ...)``: the final clones. They follow the end-time distribution,
            which differs from that of the states along a line.
    """

    times: np.ndarray
    states: Any
    population: Any
    _title: str
    _painter: Callable[[Any, np.ndarray, Any], None]

    def plot(self, ax: Any = None, *, index: int = 0) -> Any:
        """Draw path ``index``: sites against time or as a strip of frames, and otherwise curves."""
        index = _arguments.whole("index", index, 0, slots(self.states) - 1)
        ax = plots.new_axes(ax, self._title, "time", "state")
        self._painter(ax, self.times, chosen(self.states, index))
        return ax

    def __repr__(self) -> str:
        return f"Trajectories({self._title}, {len(self.times)} frames)"


@platform.unchecked()
def trajectories(
    model: Process,
    s: float,
    n_clones: int = 1024,
    t_max: float = 100,
    n_realizations: int = 4,
    seed: int = 0,
    *,
    n_frames: int = 200,
    dt: float | None = None,
    burn_in: float | None = None,
    guide: Any = "auto",
    scheme: str | None = None,
) -> Trajectories:
    """Sample paths with probability proportional to ``exp(-s A)``, as ancestral lines.

    The populations run for ``burn_in`` before the paths begin and again after they end, so that
    both ends lie in the steady state. A path is as biased as ``psi`` at the same ``n_clones``.

    Args:
        s: one number.
        n_frames: about how many times are kept. Memory is ``n_frames * n_clones`` states.
        t_max: the length of a path.
        burn_in: by default a fifth of ``t_max``. Under ``guide="auto"`` it is at least as long as
            `run` would make it.
        model, n_clones, n_realizations, seed, dt, guide, scheme: as in `run`.

    Raises:
        SimulationError: if a population fails, or ``guide="auto"`` cannot hold the highest phase.

    Example:
        >>> import jaxldf as ldf
        >>> paths = ldf.trajectories(ldf.models.ssep(12, 6), s=-0.5, t_max=50, n_frames=100)
        >>> paths.states.shape, paths.population.shape
        ((4, 101, 12), (4, 1024, 12))
    """
    given_model, s = require_known(model), _arguments.scalar("s", _arguments.setting("s", s))
    model = build.with_scheme(given_model, scheme)
    n_clones = _arguments.whole("n_clones", n_clones, 1)
    n_frames = _arguments.whole("n_frames", n_frames, 1)
    settings = make_settings(model, s, n_clones, t_max, n_realizations, seed, dt=dt)
    if dt is None and settings.n_steps < n_frames and not model.discrete:
        dt = t_max / n_frames
        settings = make_settings(model, s, n_clones, t_max, n_realizations, seed, dt=dt)
    if burn_in is not None:  # it lies outside t_max, so it may be the longer
        burn_in = _arguments.scalar("burn_in", _arguments.setting("burn_in", burn_in), 0)
    if is_word(guide, "learn"):
        guide = learn_guide(given_model, s, seed=seed)
    elif is_word(guide, "auto"):
        guide, least_burn_in = _automatic_guide(given_model, scheme, settings, t_max)
        burn_in = max(t_max / 5, least_burn_in) if burn_in is None else burn_in
    if burn_in is not None:
        require_few_steps(t_max + 2 * burn_in, settings.dt)
        settings = settings._replace(burn_steps=round(burn_in / settings.dt))
    guide, origin = log_h_at(guide, model, s)[0], origins_of(guide, given_model, s)[0]
    kernel = origin.placed(in_exact_time(Case(model, s, guide, origin).kernel(settings.dt)))

    frames = np.arange(0, settings.n_steps + 1, max(round(settings.n_steps / n_frames), 1))
    stops = [*(frames + settings.burn_steps), frames[-1] + 2 * settings.burn_steps]
    clones, parents = zip(*_history(kernel, settings, stops), strict=True)

    # A guide over-represents the states that it likes; the final draws undo that.
    preference = np.asarray(jax.vmap(kernel.log_preference)(clones[-1]), float)[:, :n_clones]
    weights = np.exp(preference.min(1, keepdims=True) - preference)
    random = np.random.default_rng(seed)
    totals = n_clones * weights.cumsum(1) / weights.sum(1, keepdims=True)
    drawn = [np.searchsorted(row, np.arange(n_clones) + random.uniform()) for row in totals]
    run, final = np.arange(len(drawn)), np.minimum(drawn, n_clones - 1)
    line = final[run, random.integers(n_clones, size=len(run))]
    path: list[Any] = []
    for earlier, parent in zip(clones[-2::-1], parents[:0:-1], strict=True):
        line = parent[run, line]
        path.insert(0, chosen(earlier, (run, line)))

    def states(clones: Any) -> Any:
        return jax.tree.map(np.asarray, jax.vmap(kernel.states)(clones))

    return Trajectories(
        frames * settings.dt,
        states(jax.tree.map(lambda *frames: np.stack(frames, axis=1), *path)),
        states(chosen(clones[-1], (run[:, None], final))),
        f"{model._description()}, s = {s:g}",
        model._painter(),
    )


def _automatic_guide(model: Process, scheme: str | None, settings: Settings, t_max: float) -> Any:
    """The guide that ``"auto"`` stands for, and the least burn-in."""
    s, time_factor = float(settings.s), float(time_factor_for(model, settings.s, t_max))
    # The length of a path says nothing of how long it takes to reach the steady state.
    length = USUAL_T_MAX * time_factor if time_factor < 1 and t_max < USUAL_T_MAX else None
    arguments = {"s": s, "n_clones": int(settings.n_clones), "t_max": length}
    job = Job(model, scheme, arguments, one_device())
    work = settings.n_clones * settings.n_realizations * t_max
    choice, refusals = choice_for(job, float(work))
    if reason := refusals.psi.get(s) or refusals.mean.get(s):
        raise SimulationError(
            f"at s = {s:g} the rare paths cannot be found. {reason} With guide=None you get those "
            "of plain cloning"
        )
    return choice.guide if choice.guided else None, job.t_max(choice.stretch) / 5


def _history(kernel: Kernel, settings: Settings, stops: list[int]) -> list[tuple[Any, Any]]:
    """At each stop: the clones, and which clone at the stop before is each one's ancestor."""
    n_clones, hosts = int(settings.n_clones), one_device()
    allocations = {n_clones: tiles.Allocation(kernel.capacity(n_clones))}
    [group] = tiles.make_groups(settings, [kernel], allocations, None)
    needed = 4 * group.words * group.width * (1 + len(stops) / 8)
    advice = "Lower n_clones or n_frames"
    tiles.require_memory("its frames take", needed, platform.host_memory(), advice)
    group.shape = 1, group.width
    [tile] = group.tiles(np.ones(group.width, bool))

    def run() -> list[tuple[Any, Any]]:
        chunks = programs.load_tile(executor, group, tile, tiles.make_keys(settings))
        founders, done, frames = np.array(chunks.state.population.ancestors), 0, []
        for stop in stops:
            ancestors = put(founders.copy(), hosts.devices)
            population = chunks.state.population._replace(ancestors=ancestors)
            chunks.state = chunks.state._replace(population=population)
            while count := min(stop - done, chunks.steps_in_next_call()):
                done += count
                if fault := np.asarray(chunks.advance(int32([count, False]))[0].fault).max():
                    when = f"at s = {settings.s:g}, by time {done * settings.dt:g}"
                    raise SimulationError(f"{when}, {cause_of(fault)}")
            now = chunks.state.population
            frames.append(jax.tree.map(lambda x: np.array(x)[0], (now.clones, now.ancestors)))
        return frames

    with Executor(hosts) as executor:
        return executor.wait([executor.submit(run)])[0]
