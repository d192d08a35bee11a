"""Jobs of packed populations from several threads: side by side on a CPU, stacked elsewhere."""

import functools
import itertools
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._executor import chunks
from jaxldf._executor.chunks import Chunks
from jaxldf._executor.executor import Executor
from jaxldf._jax import platform
from jaxldf._jax.compiler import Tuning
from jaxldf._jax.function import with_integers_as_leaves
from jaxldf._jax.programs import Program, shared
from jaxldf._population import packed, step
from jaxldf._population.kernel import slots
from jaxldf._population.packed import Chunk
from jaxldf._population.step import Setup
from jaxldf._tree import chosen, int32

#: On an accelerator: the slots of all jobs in a stack, and the steps of one call.
_STACKED_SLOTS, _STACKED_STEPS = 2**20, 8


class PackedJob(NamedTuple):
    """Packed populations that are to advance from ``start`` by ``n_chunks`` chunks of steps."""

    setup: Setup
    key: np.ndarray
    start: Chunk
    steps_per_chunk: int
    n_chunks: int
    #: It makes the job's result from its chunks. It runs on a worker, so that few are held at once.
    digest: Callable[[list[Chunk]], Any] = list


class PackedJobs:
    """A queue of jobs, from which an executor's workers take one, or a stack of like ones."""

    def __init__(self, executor: Executor) -> None:
        self.executor, devices = executor, executor.hosts.devices
        self.n_at_once = len(devices) if platform.is_accelerated() else executor.n_workers
        self._waiting: list[tuple[PackedJob, Future[Any]]] = []
        self._lock, self._free = threading.Lock(), queue.SimpleQueue[Any]()
        for k in range(self.n_at_once):
            self._free.put(devices[k % len(devices)])

    def run(self, jobs: Sequence[PackedJob]) -> tuple[list[Any], float]:
        """Each job's result, and the seconds of a worker that they took besides compiling."""
        futures = [Future[Any]() for _ in jobs]
        with self._lock:
            self._waiting += zip(jobs, futures, strict=True)
        tasks = [self.executor.submit(self._work) for _ in jobs]
        results, seconds = zip(*self.executor.wait([*futures, *tasks])[: len(jobs)], strict=True)
        return list(results), sum(seconds)

    def prepare(self, setup: Setup, start: Chunk) -> None:
        """Compile the program for such jobs, while others run."""
        job = PackedJob(setup, np.zeros(2, np.uint32), start, 0, 0)
        platform.in_background(lambda: self._compile([job], self.executor.hosts.devices[0]))

    def _work(self) -> None:
        """Run the first job that waits, with as many like it as a stack holds."""
        device = self._free.get()
        try:
            with self._lock:
                jobs = [job for job, _ in self._waiting]
                alike = (k for k, x in enumerate(jobs) if not k or _shapes(x) == _shapes(jobs[0]))
                places = list(itertools.islice(alike, _height(jobs[0]) if jobs else 0))
                taken = [self._waiting.pop(k) for k in reversed(places)]
            if taken:
                outcomes = self._run([job for job, _ in taken], device)
                for (_, future), outcome in zip(taken, outcomes, strict=True):
                    future.set_result(outcome)
        finally:
            self._free.put(device)

    def _run(self, jobs: list[PackedJob], device: Any) -> list[tuple[Any, float]]:
        advance = self._compile(jobs, device)
        self.executor.has_compiled()
        steps, counts = np.array([(job.steps_per_chunk, job.n_chunks) for job in jobs]).T
        began, starts, history = time.monotonic(), [job.start for job in jobs], list[Any]()
        for number in range(counts.max()):
            history.append(advance(starts, steps * (number < counts)))
            starts = [end.following() for end in history[-1]]
            # Of the states, which may be large, only those after each quarter are kept.
            if number and number % max(counts.min() // 4, 1) and number not in counts:
                history[-2] = [end._replace(states=None) for end in history[-2]]
        found = [job.digest([x[k] for x in history[: job.n_chunks]]) for k, job in enumerate(jobs)]
        return [(x, (time.monotonic() - began) / len(jobs)) for x in found]

    def _compile(self, jobs: list[PackedJob], device: Any) -> Callable[..., list[Chunk]]:
        """A compiled function from each job's start and number of steps to its end."""
        kernels, size = [job.setup.kernel for job in jobs], slots(jobs[0].start.states)
        rows = np.minimum(np.arange(_height(jobs[0])), len(jobs) - 1)  # the last fills the stack
        is_stacked, turns = len(rows) > 1, chunks.first_turns(kernels, size)

        def stack(trees: Any) -> Any:
            each = [trees[k] for k in rows]
            return jax.tree.map(lambda *x: np.stack(x), *each) if is_stacked else trees[0]

        running = Chunks(
            self.executor,
            functools.partial(program, is_stacked),
            stack([(with_integers_as_leaves(job.setup), job.key) for job in jobs]),
            (device,),
            turns and 2 ** (turns - 1).bit_length(),  # few lengths, since each is compiled
            _STACKED_STEPS if is_stacked else 2**30,
            size * kernels[0].effort_of_a_step(),
        )

        def advance(starts: list[Chunk], steps: np.ndarray) -> list[Chunk]:
            running.state, left = chunks.put(stack(starts), (device,)), stack(steps)
            while True:
                now = int32(np.minimum(left, running.steps_in_next_call()))
                running.advance(now)
                if not (left := left - now).any():
                    break
            ends = jax.tree.map(np.asarray, running.state)
            return [chosen(ends, k) for k in range(len(jobs))] if is_stacked else [ends]

        advance([job.start for job in jobs], np.zeros(len(jobs), int))
        return advance


def program(is_stacked: bool, donates: bool) -> Program:
    return _program(is_stacked, is_stacked and donates)


@shared
def _program(is_stacked: bool, donates: bool) -> Program:
    def advance_one(setup: Setup, key: Any, chunk: Chunk, count: Any) -> Any:
        end = packed.advance(setup, key, chunk, count, _STACKED_STEPS if is_stacked else None)
        return end, end.sums.fault, None

    def advance_stack(setups: Setup, *own: Any) -> Any:
        """Each job is a row of one column."""
        ends = step.stacked(advance_one)(setups, *jax.tree.map(lambda x: x[:, None], own))
        return jax.tree.map(lambda x: x[:, 0], ends)

    function: Any = advance_stack if is_stacked else advance_one
    return Program(function, Tuning(), keep_unused=True, donate_argnums=(2,) if donates else ())


def _height(job: PackedJob) -> int:
    """How many such jobs run in one stack."""
    if not platform.is_accelerated():
        return 1
    words = slots(job.start.states) * max(job.setup.kernel.cost() / 32, 1)
    return int(np.clip(_STACKED_SLOTS / words, 2, 64))


def _shapes(job: PackedJob) -> Any:
    leaves, structure = jax.tree.flatten((job.setup, job.start.states))
    return structure, list(map(np.shape, leaves))
