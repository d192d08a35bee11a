"""Run herds for callers in several threads: side by side on a CPU, in batches on an accelerator."""

import concurrent.futures
import itertools
import queue
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._numerics import platform
from jaxldf._numerics.platform import cores, cpu_options, in_background, once, shared, with_settings
from jaxldf._population import herd as herds
from jaxldf._population import step
from jaxldf._population.herd import Herd, Stretch
from jaxldf._population.layout import slots
from jaxldf._sweep import loops

#: The slots of a batch on an accelerator, and the steps of one call there.
_BATCH_SLOTS, _BATCH_STEPS = 2**20, 8


class Job(NamedTuple):
    herd: Herd
    key: np.ndarray
    states: Any
    steps_per_chunk: int
    n_chunks: int
    #: It takes the `Stretch` of each chunk. It runs on a worker, so that few are held at once.
    digest: Callable[[list[Stretch]], Any]
    #: Whether it goes on past the deadline.
    insists: bool = False


class Runner:
    def __init__(
        self, devices: Sequence[Any], deadline: float = np.inf, height: int | None = None
    ) -> None:
        """``height`` is the number of herds in a batch; by default it suits the devices."""
        on_cpu = not platform.is_accelerated()
        self.devices, self.deadline, self.on_cpu = devices, deadline, on_cpu
        self._height = height or (1 if on_cpu else None)
        self.n_workers = max(cores(), len(devices)) if on_cpu else len(devices)
        self._waiting: list[tuple[Job, concurrent.futures.Future[Any]]] = []
        #: For layouts whose turns vary, those that have sufficed so far.
        self._turns: dict[Any, int | None] = {}
        self._lock, self.is_stopped = threading.Lock(), False
        self._free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for k in range(self.n_workers):
            self._free.put(devices[k % len(devices)])
        self._pool = concurrent.futures.ThreadPoolExecutor(self.n_workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()
        self._pool.shutdown()

    def stop(self) -> None:
        self.is_stopped = True

    def seconds_left(self) -> float:
        return -np.inf if self.is_stopped else self.deadline - time.monotonic()

    def require_time(self, insists: bool = False) -> None:
        if self.is_stopped or (self.seconds_left() < 0 and not insists):
            raise TimeoutError

    def run(self, jobs: Sequence[Job]) -> tuple[list[Any], float]:
        """Each job's digest, and the seconds of a worker that they took besides compiling.

        Raises:
            TimeoutError: past the deadline.
        """
        futures: list[concurrent.futures.Future[Any]] = [concurrent.futures.Future() for _ in jobs]
        with self._lock:
            self._waiting += zip(jobs, futures, strict=True)
        for _ in jobs:
            self._pool.submit(with_settings(self._work))
        digests, seconds = zip(*(future.result() for future in futures), strict=True)
        return list(digests), sum(seconds)

    def prepare(self, herd: Herd, states: Any) -> None:
        """Compile the program for this herd, while others run."""
        job = Job(herd, np.zeros(2, np.uint32), states, 0, 0, len)
        in_background(lambda: self._loaded([job], self.devices[0]))

    def _work(self) -> None:
        with self._lock:
            if not self._waiting:
                return
            head = self._waiting[0][0]
            height = self._height_for(head)
            alike = (
                k
                for k, (job, _) in enumerate(self._waiting)
                if not k or _signature(job) == _signature(head)
            )
            taken = [self._waiting.pop(k) for k in reversed([*itertools.islice(alike, height)])]
        device = self._free.get()
        try:
            with np.errstate(all="ignore"):
                outcomes = self._run([job for job, _ in taken], device)
            for (_, future), outcome in zip(taken, outcomes, strict=True):
                future.set_result(outcome)
        except BaseException as error:
            for _, future in taken:
                future.set_exception(error)
        finally:
            self._free.put(device)

    def _height_for(self, job: Job) -> int:
        words = slots(job.states) * job.herd.layout.cost() / 32
        return self._height or int(np.clip(_BATCH_SLOTS / max(words, slots(job.states)), 2, 64))

    def _loaded(
        self, jobs: list[Job], device: Any
    ) -> Callable[[list[Stretch], np.ndarray], list[Stretch]]:
        """A compiled function from each job's beginning and span of steps to its end."""
        if self._height_for(jobs[0]) > 1:
            advance = self._batched(jobs, device)
        else:
            program = advancer(device.platform, False)
            fixed = jax.device_put((jobs[0].herd, jobs[0].key), device)

            def advance(begun: list[Stretch], spans: np.ndarray) -> list[Stretch]:
                return [jax.tree.map(np.asarray, once(program, *fixed, begun[0], spans[0]))]

        advance([Stretch.at(job.states) for job in jobs], np.zeros((len(jobs), 2), np.int32))
        return advance

    def _batched(self, jobs: list[Job], device: Any) -> Callable[..., list[Stretch]]:
        rows = np.minimum(np.arange(self._height_for(jobs[0])), len(jobs) - 1)
        herd, keys = jax.device_put(_stacked([(jobs[k].herd, jobs[k].key) for k in rows]), device)
        likely = loops.first_turns([job.herd.layout for job in jobs], slots(jobs[0].states))
        likely = 2 ** max(likely - 1, 0).bit_length()
        program, sort = advancer(device.platform, True), (jax.tree.structure(herd), likely)

        def advance(begun: list[Stretch], spans: np.ndarray) -> list[Stretch]:
            layout = herd.layout._replace(fixed_turns=(turns := self._turns.get(sort, likely)))
            now = jax.device_put(_stacked([begun[k] for k in rows]), device)
            for done in range(0, max(np.ptp(spans, axis=1).max(), 1), _BATCH_STEPS):
                span = spans[rows] + np.array([done, 0], np.int32)
                now = once(program, herd._replace(layout=layout), keys, now, span)
            now = jax.tree.map(np.asarray, now)
            if turns is not None and loops.fell_short(layout, now.fault):
                self._turns[sort] = loops.more_turns(turns)
                return advance(begun, spans)
            return [jax.tree.map(lambda x, k=k: x[k], now) for k in range(len(jobs))]

        return advance

    def _run(self, jobs: list[Job], device: Any) -> list[tuple[Any, float]]:
        insists = any(job.insists for job in jobs)
        self.require_time(insists)
        advance, began = self._loaded(jobs, device), time.monotonic()
        steps, counts = np.array([(job.steps_per_chunk, job.n_chunks) for job in jobs]).T
        ends, history = [Stretch.at(job.states) for job in jobs], []
        for chunk in range(counts.max()):
            self.require_time(insists)
            spans = 1 + steps[:, None] * np.minimum([chunk, chunk + 1], counts[:, None])
            ends = advance([Stretch.at(end.states) for end in ends], spans.astype(np.int32))
            history.append(ends)
            # Of the states, which may be large, only those after each quarter are kept.
            if chunk and chunk % max(counts.min() // 4, 1) and chunk not in counts:
                history[-2] = [end._replace(states=None) for end in history[-2]]
        digests = [
            job.digest([x[k] for x in history[: job.n_chunks]]) for k, job in enumerate(jobs)
        ]
        return [(digest, (time.monotonic() - began) / len(jobs)) for digest in digests]


@shared
def advancer(backend: str, batched: bool) -> Callable[..., Stretch]:
    def advance_herd(*args: Any) -> Stretch:
        return herds.advance(*args, length=None)  # type: ignore[misc]

    def advance_herds(*args: Any) -> Stretch:
        one = step.stacked(lambda _, own: herds.advance(*own, length=_BATCH_STEPS))  # type: ignore[misc]
        ends = one(jnp.zeros(len(args[1])), jax.tree.map(lambda x: x[:, None], args))
        return jax.tree.map(lambda x: x[:, 0], ends)

    options = cpu_options(False) if backend == "cpu" else {}
    function, donated = (advance_herds, (2,)) if batched else (advance_herd, ())
    return jax.jit(function, keep_unused=True, donate_argnums=donated, compiler_options=options)


def in_threads(function: Callable[[Any], Any], items: Sequence[Any], most: int = 32) -> list[Any]:
    """``map``, for a function that spends its time waiting for a `Runner`."""
    if len(items) < 2:
        return list(map(function, items))
    with concurrent.futures.ThreadPoolExecutor(most) as pool:
        return list(pool.map(with_settings(function), items))


def _signature(job: Job) -> Any:
    leaves, structure = jax.tree.flatten((job.herd, job.states))
    return structure, list(map(np.shape, leaves))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
