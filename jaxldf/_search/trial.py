"""A trial: populations of three sizes in one phase, under one guide, and what they recorded."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._analysis import lines
from jaxldf._analysis.course import Course
from jaxldf._contract import Form, state_size
from jaxldf._numerics.platform import host_memory
from jaxldf._population.herd import N_BLOCKS, Stretch
from jaxldf._population.layout import Clock, Fault, Layout, SimulationError, cause_of
from jaxldf._search.point import Point, herd_of, key_from, resampled
from jaxldf._search.samples import Samples
from jaxldf._sweep import tiles
from jaxldf._sweep.runner import Job
from jaxldf._tree import chosen, joined, numbers_of

#: Each realization has populations of 1, 4 and 16 parts; a herd holds 12 parts of each.
PARTS, _SIZES = 12, np.array([1, 4, 16])
_EPSILON = float(np.finfo(np.float32).eps)
#: A trial keeps up to so many states, of so many numbers in all.
_KEPT_STATES, _KEPT_NUMBERS = 2**16, 2**22


class Extent(NamedTuple):
    """The slots of a block, the realizations in a herd, and the number of herds."""

    width: int
    per_herd: int = PARTS
    n_herds: int = 1

    @property
    def n_clones(self) -> int:
        return 16 * self.width * PARTS // self.per_herd

    @property
    def sizes(self) -> np.ndarray:
        return _SIZES * self.n_clones // 16

    @property
    def slots(self) -> int:
        return N_BLOCKS * self.width * self.n_herds

    @property
    def blocks(self) -> np.ndarray:
        return np.tile(_SIZES * PARTS // self.per_herd, self.per_herd)


class Log(NamedTuple):
    """Of one herd, or of several side by side. The last axis runs over populations."""

    #: For each chunk, means over its steps.
    growth: np.ndarray
    sample_fraction: np.ndarray
    observable: np.ndarray
    turns: np.ndarray
    sample_moments: np.ndarray
    #: For each chunk, the mean over the clones at its end.
    log_h: np.ndarray
    #: See `lines.moments`.
    moments: np.ndarray
    #: Mean squared changes along lines over a quarter and over three: of log h, then of the state.
    travel: np.ndarray


class Trial(NamedTuple):
    shape: Extent
    layout: Layout
    form: Form | None
    step: float | None
    steps_per_chunk: int
    keys: list[np.ndarray]
    #: The last states of each herd.
    ends: list[Any]
    log: Log | None = None
    samples: Any = None
    #: Of a worker, for one slot and one unit of time.
    seconds: float = 0.0

    @property
    def dt(self) -> float:
        return float(self.layout.clock.dt)

    @property
    def n_chunks(self) -> int:
        return 0 if self.log is None else len(self.log.growth)

    @property
    def t_max(self) -> float:
        return self.n_chunks * self.steps_per_chunk * self.dt


def by_size(values: np.ndarray) -> np.ndarray:
    """``(..., populations)`` as ``(sizes, realizations, ...)``."""
    return np.moveaxis(values.reshape(*values.shape[:-1], -1, len(_SIZES)), (-1, -2), (0, 1))


def prepared(
    point: Point,
    form: Form | None,
    states: Any,
    shape: Extent,
    dt: float,
    step: float | None,
    chunk: float,
    random: np.random.Generator,
) -> Trial:
    """A trial that has not begun, whose chunks last about ``chunk``."""
    layout = point.layout(form, dt, step)
    require_room(point, layout, shape)
    ends = [resampled(states, shape.slots // shape.n_herds, random) for _ in range(shape.n_herds)]
    keys = [key_from(random) for _ in ends]
    return Trial(shape, layout, form, step, max(round(chunk / layout.clock.dt), 1), keys, ends)


def require_room(point: Point, layout: Layout, shape: Extent) -> None:
    needed = 4.0 * shape.slots * (layout.cost() + 6 * state_size(point.model._state) + 40)
    tiles.require_memory("its populations take", needed, host_memory(), "Raise the tolerance")


def extended(
    point: Point, trials: Sequence[Trial], n_chunks: int, reads_lines: bool = False
) -> list[Trial]:
    """Each trial after so many more chunks. A fifth of the first ones is burn-in.

    Raises:
        SimulationError: if a population fails.
    """
    jobs = []
    for trial in trials:
        skipped = (0 if trial.n_chunks else n_chunks // 5) if reads_lines else n_chunks
        digest = functools.partial(
            _digest, trial.shape, trial.layout.clock, trial.steps_per_chunk, skipped
        )
        herd = herd_of(trial.layout, trial.shape.blocks)
        for key, states in zip(trial.keys, trial.ends, strict=True):
            own = key + np.array([0, trial.n_chunks], np.uint32)
            jobs.append(Job(herd, own, states, trial.steps_per_chunk, n_chunks, digest))
    digests, seconds = point.runner.run(jobs)
    for job, (fault, *_) in zip(jobs, digests, strict=True):
        if fault:
            raise Failure(point, job, fault)
    rest, found = iter(digests), []
    for trial in trials:
        _, logs, ends, samples = zip(*itertools.islice(rest, trial.shape.n_herds), strict=True)
        log = Log(*(np.concatenate(x, axis=-1) for x in zip(*logs, strict=True)))
        if trial.log is not None:
            both = [np.concatenate(x) for x in zip(trial.log[:-2], log[:-2], strict=True)]
            log = Log._make([*both, trial.log.moments + log.moments, log.travel])
        samples = joined(
            [
                x._replace(population=x.population + k * trial.shape.per_herd)
                for k, x in enumerate(samples)
            ]
        )
        work = trials[0].shape.slots * n_chunks * trials[0].steps_per_chunk * trials[0].dt
        found.append(
            trial._replace(log=log, ends=list(ends), samples=samples, seconds=seconds / work)
        )
    return found


class Failure(SimulationError):
    """Of a herd. Only if it is to be shown does a program run that finds its cause."""

    def __init__(self, point: Point, job: Job, fault: int) -> None:
        super().__init__(f"at s = {point.s:g}, {cause_of(fault)}")
        self._point, self._job = point, job

    def examined(self) -> SimulationError:
        def first_fault(history: list[Stretch]) -> int:
            return next((int(x.fault.max()) for x in history if x.fault.any()), Fault.WEIGHT)

        herd = self._job.herd._replace(layout=self._job.herd.layout._replace(examines=True))
        fault = self._point.runner.run(
            [self._job._replace(herd=herd, digest=first_fault, insists=True)]
        )[0][0]
        return SimulationError(f"at s = {self._point.s:g}, {cause_of(fault)}")


def course_of(point: Point, trial: Trial, spread: float = 0.0) -> Course:
    """``spread`` is that of the terms which a guide makes cancel."""
    log: Any = trial.log
    clock, steps = trial.layout.clock, trial.steps_per_chunk
    growth = np.cumsum(np.insert(by_size(log.growth) * steps, 0, 0, axis=-1), axis=-1)
    burn = trial.n_chunks // 5
    scale = 2 * abs(clock.psi(log.growth.mean()) - clock.shift) + abs(clock.shift) + 2 * spread
    scale += (trial.form is not None) * clock.attempts / 32 / clock.dt
    fraction, observable = (
        by_size(x[burn:]).mean(-1)[None] for x in (log.sample_fraction, log.observable)
    )
    return Course(
        s=np.array([point.s]),
        n_clones=trial.shape.sizes,
        dt=trial.dt,
        burn_steps=burn * steps,
        marks=np.arange(trial.n_chunks + 1) * steps,
        growth=growth[None],
        shift=np.array([clock.shift], float),
        attempts=np.array([clock.attempts], float),
        rounding=np.array([_EPSILON * scale + trial.layout.rounding()]),
        floor=np.array([-np.inf]),
        sample_fraction=fraction,
        ancestors=np.nan * fraction,
        observable=observable,
        revision=0 * observable,
        averages={},
    )


def added_to_a(clock: Clock, growth: Any, stretch: Stretch) -> np.ndarray:
    """For each line. A step of a fixed number of attempts stands for a time other than ``dt``."""
    return (stretch.flux.astype(float) * clock.steps_per_time(growth) + stretch.sampled) * clock.dt


def growth_of(history: list[Stretch], blocks: Any, steps: int) -> np.ndarray:
    """``(chunks, populations)``: the mean log growth of a step."""
    return (
        np.array([np.sum(x.growth, 0, dtype=float) for x in history])[:, np.cumsum(blocks) - 1]
        / steps
    )


def _digest(shape: Extent, clock: Clock, steps: int, skipped: int, history: list[Stretch]) -> Any:
    if fault := max(int(x.fault.max()) for x in history):
        return fault, None, None, None
    sizes, last_blocks = shape.blocks * shape.width, np.cumsum(shape.blocks) - 1
    firsts, growth = np.cumsum(sizes) - sizes, growth_of(history, shape.blocks, steps)
    added = np.array([added_to_a(clock, growth.mean(), x) for x in history])
    ancestors = np.array([x.ancestors for x in history])

    line, path = np.arange(sizes.sum()), []
    for stretch in reversed(history):
        if stretch.states is not None:
            numbers = numbers_of(chosen(stretch.states, line))
            path.append(np.column_stack([stretch.log_h[line], numbers]))
        line = stretch.ancestors[line]
    path = (path + path[-1:] * 3)[:4]
    squares = np.mean(np.diff(path, axis=0) ** 2, axis=0), (path[0] - path[3]) ** 2
    log = Log(
        growth,
        np.array([x.sample_fraction[last_blocks] for x in history], float) / steps,
        np.add.reduceat(lines.weighed(ancestors, added), firsts, axis=1)
        / sizes
        / (steps * clock.dt),
        np.array([np.full(len(sizes), x.turns / steps) for x in history], float),
        np.array([x.sample_moments / steps for x in history], float)[..., None],
        np.add.reduceat(np.array([x.log_h for x in history], float), firsts, axis=1) / sizes,
        lines.moments(ancestors[skipped:], added[skipped:], firsts),
        np.swapaxes(np.add.reduceat(squares, firsts, axis=1), 1, 2) / sizes,
    )
    population = np.repeat(np.arange(len(sizes)), sizes)
    largest = np.flatnonzero(population % len(_SIZES) == len(_SIZES) - 1)
    most = np.clip(_KEPT_NUMBERS // path[0].shape[1], 2048, _KEPT_STATES)
    kept = largest[:: max(3 * len(largest) * shape.n_herds // most, 1)]
    whole = [x for x in history if x.states is not None][-3:]
    samples = [
        Samples(chosen(x.states, kept), x.log_h[kept], population[kept] // len(_SIZES))
        for x in whole
    ]
    return 0, log, history[-1].states, joined(samples)
