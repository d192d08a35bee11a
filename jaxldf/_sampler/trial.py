"""A trial: populations of three sizes in one phase and under one guide, and what they record.

Time is cut into chunks. After each the host reads every population's growth, and for every clone
its ancestor and what its line has added to ``A``.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxldf._analysis import lines
from jaxldf._analysis.time_step import FACTORS
from jaxldf._contract import state_size
from jaxldf._controller.measurement import N_BLOCKS, SIZES, Shape
from jaxldf._executor.packed_jobs import PackedJob
from jaxldf._jax.platform import host_memory, is_accelerated
from jaxldf._population.kernel import Clock, Kernel
from jaxldf._population.packed import Chunk, packed_setup
from jaxldf._sampler.samples import Samples
from jaxldf._sampler.simulator import Failure, Simulator, key_from, resampled
from jaxldf._sweep.tiles import device_memory, require_memory
from jaxldf._tree import chosen, joined, numbers_of

#: The first of so many parts of a trial is its burn-in.
BURN_IN_PARTS = 5
#: For training, a trial keeps a number of states in this range, of about so many numbers in all.
_KEPT_STATES, _KEPT_NUMBERS = (2**11, 2**16), 2**22
#: The slots that fill an accelerator, and the most numbers in their states. Beyond these, reading
#: the ancestral lines on the host would take seconds for each trial.
_FREE_SLOTS, _FREE_NUMBERS = 2**18, 2**24
#: A time step that is unstable is halved up to so many times.
_MOST_HALVINGS = 4

T = TypeVar("T")


class TrialLog(NamedTuple):
    """The last axis of each array is over populations, or for ``sample_moments`` batches."""

    #: For each chunk, means over its steps. The last two are the extras of `TrialRecorder`.
    growth: np.ndarray
    sample_fraction: np.ndarray
    observable: np.ndarray
    turns: np.ndarray
    sample_moments: np.ndarray
    #: For each chunk, the mean over the clones at its end.
    log_h: np.ndarray
    #: See `lines.moments`.
    moments: np.ndarray
    #: Mean squared changes along the lines over one quarter of the time and over three: of
    #: ``log h``, and then of each number of the state.
    travel: np.ndarray

    def followed_by(self, later: "TrialLog") -> "TrialLog":
        by_chunk = [np.concatenate(x) for x in zip(self[:-2], later[:-2], strict=True)]
        return TrialLog._make([*by_chunk, self.moments + later.moments, later.travel])


class Trial(NamedTuple):
    shape: Shape
    kernel: Kernel
    step: float | None
    steps_per_chunk: int
    #: For each batch: its key, and its last states.
    keys: list[np.ndarray]
    ends: list[Any]
    log: Any = None
    samples: Any = None
    #: Of a worker, for one slot and one unit of time.
    seconds: float = 0.0

    @classmethod
    def begin(
        cls,
        simulator: Simulator,
        kernel: Kernel,
        step: float | None,
        states: Any,
        shape: Shape,
        chunk: float,
        random: np.random.Generator,
    ) -> "Trial":
        """Place clones on these states, ready to run in chunks of about the time ``chunk``."""
        require_room(simulator, kernel, shape)
        batches = range(shape.n_batches)
        ends = [resampled(states, shape.slots // shape.n_batches, random) for _ in batches]
        steps = max(round(chunk / kernel.clock.dt), 1)
        return cls(shape, kernel, step, steps, [key_from(random) for _ in batches], ends)

    @property
    def dt(self) -> float:
        return float(self.kernel.clock.dt)

    @property
    def n_chunks(self) -> int:
        return 0 if self.log is None else len(self.log.growth)

    @property
    def t_max(self) -> float:
        return self.n_chunks * self.steps_per_chunk * self.dt

    def extended(self, simulator: Simulator, n_chunks: int, reads_lines: bool = False) -> "Trial":
        """The trial after ``n_chunks`` more chunks. The derivatives of psi need ``reads_lines``.

        Raises:
            Failure: if a population fails.
        """
        shape, steps = self.shape, self.steps_per_chunk
        burn_in = 0 if self.n_chunks else n_chunks // BURN_IN_PARTS
        digest = functools.partial(_digest, self, burn_in if reads_lines else n_chunks)
        setup, now = packed_setup(self.kernel, shape.blocks), 1 + self.n_chunks * steps
        jobs = [
            PackedJob(setup, key, Chunk.at(states, N_BLOCKS, now), steps, n_chunks, digest)
            for key, states in zip(self.keys, self.ends, strict=True)
        ]
        digests, seconds = simulator.jobs.run(jobs)
        for job, found in zip(jobs, digests, strict=True):
            if isinstance(found, int):
                raise Failure(simulator, job, found)
        logs, ends, samples = zip(*digests, strict=True)
        log = TrialLog(*(np.concatenate(x, axis=-1) for x in zip(*logs, strict=True)))
        numbered = [
            x._replace(realization=x.realization + k * shape.per_batch)
            for k, x in enumerate(samples)
        ]
        return self._replace(
            log=log if self.log is None else self.log.followed_by(log),
            ends=list(ends),
            samples=joined(numbered),
            seconds=seconds / (shape.slots * n_chunks * steps * self.dt),
        )


def at_each_step(simulator: Simulator, run: Callable[[int], T], n_levels: int) -> list[T]:
    """``run(level)`` for the time step times each of the first `FACTORS`, side by side.

    The longest step only tells the order of the error, so it may fail.
    """

    def tried(level: int) -> Any:
        try:
            return run(level)
        except Failure as failure:
            return failure

    found = simulator.jobs.executor.map(tried, range(n_levels))
    for failure in (x for x in found[: len(FACTORS) - 1] if isinstance(x, Failure)):
        raise failure
    return [x for x in found if not isinstance(x, Failure)]


def with_a_stable_step(run: Callable[[Any], T], step: float | None) -> T:
    """``run(step)``. If that fails, the step may have been too long, and shorter ones are tried."""
    for _ in range(0 if step is None else _MOST_HALVINGS):
        try:
            return run(step)
        except Failure:
            step = step and step / 2
    return run(step)


def require_room(simulator: Simulator, kernel: Kernel, shape: Shape) -> None:
    """The host holds copies of all batches, and a device runs one batch."""
    words = kernel.cost() + 6 * state_size(simulator.model._state) + 40
    require_memory("its populations take", 4.0 * shape.slots * words, host_memory(), "Raise rtol")
    on_device = 4.0 * shape.slots / shape.n_batches * kernel.cost()
    room = device_memory(simulator.jobs.executor.hosts.devices[0])
    require_memory("its populations take", on_device, room, "Raise rtol")


def free_slots(simulator: Simulator) -> float:
    """`Goal.free_slots`: those that fill an accelerator, or none on a CPU."""
    if not is_accelerated():
        return 0
    return min(_FREE_SLOTS, _FREE_NUMBERS / state_size(simulator.model._state))


def by_size(values: np.ndarray) -> np.ndarray:
    """``(..., populations)`` as ``(sizes, realizations, ...)``."""
    return np.moveaxis(values.reshape(*values.shape[:-1], -1, len(SIZES)), (-1, -2), (0, 1))


def growth_of(chunks: list[Chunk], blocks: Any) -> np.ndarray:
    """``(chunks, populations)``: the log growth in each chunk."""
    return np.array([np.sum(x.sums.growth, 0, dtype=float) for x in chunks])[:, blocks.cumsum() - 1]


def added_to_a(clock: Clock, growth: Any, chunk: Chunk) -> np.ndarray:
    """What each line has added to ``A`` in the chunk.

    A step of a fixed number of attempts stands for a time other than ``dt``.
    """
    return (chunk.flux.astype(float) * clock.steps_per_time(growth) + chunk.sampled) * clock.dt


def _digest(trial: Trial, n_unread: int, chunks: list[Chunk]) -> Any:
    """The log, the last states and some samples of one batch; or else the code of its fault."""
    if fault := max(int(x.sums.fault.max()) for x in chunks):
        return fault
    shape, clock, steps = trial.shape, trial.kernel.clock, trial.steps_per_chunk
    sizes, growth = shape.blocks * shape.width, growth_of(chunks, shape.blocks) / steps
    firsts, last_blocks = np.cumsum(sizes) - sizes, shape.blocks.cumsum() - 1

    def means(values: Any) -> np.ndarray:
        """Over the clones of each population, which are the last axis."""
        return np.add.reduceat(np.asarray(values, float), firsts, axis=-1) / sizes

    added = np.array([added_to_a(clock, growth.mean(), x) for x in chunks])
    ancestors, travel = np.array([x.ancestors for x in chunks]), _travel(chunks)
    turns = np.array([x.sums.extras[0] for x in chunks], float)
    sample_moments = np.array([x.sums.extras[1] for x in chunks], float)
    fractions = np.array([x.sums.sample_fraction[last_blocks] for x in chunks], float)
    log = TrialLog(
        growth=growth,
        sample_fraction=fractions / steps,
        observable=means(lines.weighed(ancestors, added)) / (steps * clock.dt),
        turns=np.outer(turns / steps, np.ones(len(sizes))),
        sample_moments=sample_moments[..., None] / steps,
        log_h=means([x.log_h for x in chunks]),
        moments=lines.moments(ancestors[n_unread:], added[n_unread:], firsts),
        travel=means(travel),
    )

    # Samples come from the largest populations, at the ends of the last three quarters.
    realization, size = np.divmod(np.repeat(np.arange(len(sizes)), sizes), len(SIZES))
    largest = np.flatnonzero(size == len(SIZES) - 1)
    whole = [x for x in chunks if x.states is not None][-3:]
    most = np.clip(_KEPT_NUMBERS // travel.shape[1], *_KEPT_STATES)
    kept = largest[:: max(3 * len(largest) * shape.n_batches // most, 1)]
    samples = [Samples(chosen(x.states, kept), x.log_h[kept], realization[kept]) for x in whole]
    return log, chunks[-1].states, joined(samples)


def _travel(chunks: list[Chunk]) -> np.ndarray:
    """``(2, 1 + numbers, slots)``, as in `TrialLog`. Each line is followed back from its end."""
    line, path = np.arange(len(chunks[-1].log_h)), []
    for chunk in reversed(chunks):
        if chunk.states is not None:
            path.append(np.vstack([chunk.log_h[line], numbers_of(chosen(chunk.states, line)).T]))
        line = chunk.ancestors[line]
    path = (path + path[-1:] * 3)[:4]
    return np.array([np.mean(np.diff(path, axis=0) ** 2, axis=0), (path[0] - path[3]) ** 2])
