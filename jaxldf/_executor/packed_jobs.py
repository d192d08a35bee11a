"""Jobs of packed populations from several threads: side by side on a CPU, stacked elsewhere."""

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

#: A stack on an accelerator holds up to so many 32-bit words and so many jobs. Within that, a step
#: takes hardly longer than for one job, since its time goes into launching the fusions.
_STACKED_WORDS, _MOST_STACKED = 2**22, 8
#: With fewer values of ``s``, a stack is mostly empty, and not worth its longer compilation.
_FEWEST_VALUES = 4
#: A job keeps only sums over its steps, so a call may make as many as 32 bits can count.
_MOST_STEPS = 2**30


class PackedJob(NamedTuple):
    """Packed populations that are to advance from ``start`` by ``n_chunks`` chunks of steps."""

    setup: Setup
    key: np.ndarray
    start: Chunk
    steps_per_chunk: int
    n_chunks: int
    #: It makes the job's result from its chunks. It runs on a worker, so that few are held at once.
    digest: Callable[[list[Chunk]], Any] = list

    def keeps_states(self, n_done: int) -> bool:
        """States may be large, so only those after each quarter of the chunks reach the digest."""
        return n_done == self.n_chunks or not n_done % max(self.n_chunks // 4, 1)


class PackedJobs:
    """A queue of jobs, from which an executor's workers take one, or a stack of like ones.

    ``n_values`` is the number of values of ``s`` that will bring jobs at the same time.
    """

    def __init__(self, executor: Executor, n_values: int = 1) -> None:
        self._stacks = platform.is_accelerated() and n_values >= _FEWEST_VALUES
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
        platform.in_background(lambda: self._loaded([job], self.executor.hosts.devices[0]))

    def _work(self) -> None:
        """Run the first job that waits, with as many like it as a stack holds."""
        device = self._free.get()
        try:
            with self._lock:
                jobs = [job for job, _ in self._waiting]
                alike = (k for k, x in enumerate(jobs) if not k or _shapes(x) == _shapes(jobs[0]))
                places = list(itertools.islice(alike, self._height(jobs[0]) if jobs else 0))
                taken = [self._waiting.pop(k) for k in reversed(places)]
            if not taken:
                return
            histories, began = self._run([job for job, _ in taken], device)
        finally:
            self._free.put(device)
        results = [job.digest(x) for (job, _), x in zip(taken, histories, strict=True)]
        for (_, future), result in zip(taken, results, strict=True):
            future.set_result((result, (time.monotonic() - began) / len(taken)))

    def _run(self, jobs: list[PackedJob], device: Any) -> tuple[list[list[Chunk]], float]:
        """The chunks of each job, and the time at which compiling had ended."""
        running, is_stacked = self._loaded(jobs, device), self._height(jobs[0]) > 1
        self.executor.has_compiled()
        blank = chunks.put(self._stack(jobs, lambda job: job.start.following()), (device,))
        steps, counts = self._stack(jobs, lambda job: (job.steps_per_chunk, job.n_chunks))
        began, histories = time.monotonic(), [list[Chunk]() for _ in jobs]
        for n_done in range(1, np.max(counts) + 1):
            _advance(running, np.where(n_done <= counts, steps, 0))
            end = running.state  # the next chunk goes on from its states, with new sums
            running.state = blank._replace(states=end.states, n_steps=end.n_steps)
            keeps = [job.keeps_states(n_done) for job in jobs]
            end = jax.device_get(end if any(keeps) else end._replace(states=None))
            for k, job in enumerate(jobs):
                own = end if keeps[k] else end._replace(states=None)
                if n_done <= job.n_chunks:
                    histories[k].append(chosen(own, k) if is_stacked else own)
        return histories, began

    def _loaded(self, jobs: list[PackedJob], device: Any) -> Chunks:
        """The jobs on the device at their start, with their program compiled."""
        running = Chunks(
            self.executor,
            program(self._height(jobs[0]) > 1),
            self._stack(jobs, lambda job: (with_integers_as_leaves(job.setup), job.key)),
            (device,),
            _MOST_STEPS,
            slots(jobs[0].start.states) * jobs[0].setup.kernel.effort_of_a_step(),
        )
        running.state = chunks.put(self._stack(jobs, lambda job: job.start), (device,))
        running.advance(int32(self._stack(jobs, lambda job: 0)))  # a call of no steps only compiles
        return running

    def _stack(self, jobs: list[PackedJob], part: Callable[[PackedJob], Any]) -> Any:
        """That ``part`` of the jobs, stacked unless they run alone. The last fills spare rows."""
        each, height = list(map(part, jobs)), self._height(jobs[0])
        each += each[-1:] * (height - len(each))
        return jax.tree.map(lambda *x: np.stack(x), *each) if height > 1 else each[0]

    def _height(self, job: PackedJob) -> int:
        """How many such jobs run in one stack."""
        if not self._stacks:
            return 1
        words = slots(job.start.states) * job.setup.kernel.cost()
        return int(np.clip(_STACKED_WORDS / words, 1, _MOST_STACKED))


@shared
def program(is_stacked: bool) -> Program:
    def advance_one(setup: Setup, key: Any, chunk: Chunk, count: Any) -> Any:
        return packed.advance(setup, key, chunk, count), None

    def advance_stack(setups: Setup, *own: Any) -> Any:
        """Each job is a row of one column."""
        ends = step.stacked(advance_one)(setups, *jax.tree.map(lambda x: x[:, None], own))
        return jax.tree.map(lambda x: x[:, 0], ends)

    function: Any = advance_stack if is_stacked else advance_one
    return Program(function, Tuning(), keep_unused=True)


def _advance(running: Chunks, steps: np.ndarray) -> None:
    """Make each job's number of steps, in calls that are short enough to be interrupted."""
    while steps.any():
        now = int32(np.minimum(steps, running.steps_in_next_call()))
        running.advance(now)
        steps = steps - now


def _shapes(job: PackedJob) -> Any:
    leaves, structure = jax.tree.flatten((job.setup, job.start.states))
    return structure, list(map(np.shape, leaves))
