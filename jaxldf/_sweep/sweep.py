"""A sweep in progress. Workers take its tiles one by one, so that few are in memory at once.

With a checkpoint, the work is cut into *rounds*. Between two rounds all populations rest on the
host, and are saved.
"""

import collections
import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxldf._contract import Case
from jaxldf._executor import interrupts
from jaxldf._executor.chunks import Chunks
from jaxldf._executor.executor import Executor
from jaxldf._executor.hosts import Hosts
from jaxldf._jax import platform
from jaxldf._population.lag import Lagged
from jaxldf._sweep import programs, tiles
from jaxldf._sweep.running_sums import RunningSums
from jaxldf._sweep.settings import Settings
from jaxldf._sweep.tiles import Allocation, Group, Tile
from jaxldf._tree import chosen, int32, numbers_of

#: The memory that the running sums of one population take.
_BYTES_OF_SUMS = 4000
#: The time between saves doubles from the first number to the second. But it is always long enough
#: that saving takes no more than the third, as a share.
_FIRST_SAVE_SECONDS, _LAST_SAVE_SECONDS, _SAVING_SHARE = 0.5, 60.0, 0.05


class Sweep:
    """Populations for each of the ``cases``, at every N_c and realization of the ``settings``.

    Where it can, it takes the tiles of the sweep ``like``, which need no new compilation.
    """

    #: Whether each core has a tile of its own.
    _fills_the_cores: bool

    def __init__(
        self,
        cases: Sequence[Case],
        settings: Settings,
        watch: Any,
        hosts: Hosts,
        like: "Sweep | None" = None,
    ) -> None:
        self.cases, self.settings, self._watch, self.hosts = cases, settings, watch, hosts
        watched = {} if watch is None else {name: x.shape for name, x in watch.result.items()}
        each = _BYTES_OF_SUMS + 160 * sum(np.prod(shape) for shape in watched.values())
        needed, advice = float(np.prod(settings.shape) * each), "Lower n_realizations or split s"
        tiles.require_memory("its records take", needed, platform.host_memory(), advice)
        largest = int(settings.n_clones.max())
        self.kernels = [case.kernel(settings.dt, settings.method, largest) for case in cases]
        on_cpu = not platform.is_accelerated()
        allocations = tiles.make_allocations(settings, self.kernels[0], on_cpu)
        if like is not None and self.kernels[0].grouped == like.kernels[0].grouped:
            allocations |= like.allocations
        shapes = {x.allocation.capacity: x.shape for x in like.groups} if like else {}
        self.arrange(allocations, shapes)
        if like is not None:
            self._fills_the_cores = like._fills_the_cores
        self.sums, self.keys = RunningSums(settings, watched), tiles.make_keys(settings)
        #: Whether populations are kept when a round ends, for a checkpoint.
        self.keeps_populations = False
        #: The host that runs each triple, once it has one. Only that host has its population.
        self._owner = np.full(len(self.keys), -1)
        self._is_interrupted, self._adding = threading.Event(), threading.Lock()
        #: A few clones from a few times of some tiles, for checks on the user's functions.
        self.visited: collections.deque[Any] = collections.deque(maxlen=64)

    def arrange(self, allocations: dict[int, Allocation], shapes: dict[int, Any]) -> None:
        """Form the groups, with these slots for each N_c.

        ``shapes`` maps a capacity to the shape of its tiles. Where it has none, the best is chosen.
        """
        self.allocations, devices = allocations, self.hosts.devices
        self.groups = tiles.make_groups(self.settings, self.kernels, allocations, self._watch)
        for group in self.groups:
            group.shape = shapes.get(group.allocation.capacity) or group.best_shape(devices)
        self._n_workers = self._count_workers()
        n_tiles = sum(len(group.triples) / np.prod(group.shape) for group in self.groups)
        self._fills_the_cores = bool(np.ceil(n_tiles) >= platform.cores() * self.hosts.size)

    def run(self, progress: bool | None = False, save: Callable[[], None] | None = None) -> None:
        """Run to the end. With ``save``, it pauses now and then for that, and before it stops."""
        interval, interrupted = _FIRST_SAVE_SECONDS if save else np.inf, self._is_interrupted
        signals = interrupts.put_off(interrupted) if save else contextlib.nullcontext()
        with Executor(self.hosts, progress=progress) as executor, signals:
            executor.fraction_done = self._fraction_done
            while not self._is_finished and not self.hosts.any(interrupted.is_set()):
                self._run_round(executor, time.monotonic() + interval)
                if save:
                    began = time.monotonic()
                    save()
                    affordable = (time.monotonic() - began) / _SAVING_SHARE
                    interval = max(min(2 * interval, _LAST_SAVE_SECONDS), affordable)
        if not self._is_finished:
            raise InterruptedError(
                "the run was told to stop; the same call resumes from its checkpoint"
            )

    def effort(self) -> float:
        """Roughly the nanoseconds of a core that all of it takes."""
        settings = self.settings
        of_a_step = sum(
            x.effort_of_a_step() * x.capacity(n)
            for x in self.kernels
            for n in settings.n_clones.ravel().tolist()
        )
        return of_a_step * settings.n_realizations * settings.n_steps

    @property
    def _is_finished(self) -> bool:
        return bool(np.all((self.sums.done == self.settings.n_steps) | (self.sums.fault > 0)))

    def _fraction_done(self) -> float:
        steps = [self.sums.done[group.triples].mean() for group in self.groups]
        sizes = [group.words * len(group.triples) for group in self.groups]
        return float(np.average(steps, weights=sizes)) / self.settings.n_steps

    def _run_round(self, executor: Executor, until: float) -> None:
        """Run tiles until all are finished, or the monotonic clock has passed ``until``."""
        queue = iter(self._tasks())  # the workers share it

        def work() -> None:
            for group, tile in queue:
                if not self._run_tile(executor, group, tile, until):
                    return

        try:
            executor.wait([executor.submit(work) for _ in range(self._n_workers)])
        except BaseException:
            with self._adding:  # a step that is still running must not change the sums any more
                executor.is_stopped = True
            raise
        for _, column in self.sums.columns():
            self.hosts.share(column, self._owner)

    def gather_populations(self) -> None:
        """Send all populations to the first host, which saves them."""
        for group in self.groups:
            for leaf in group.rested:
                self.hosts.send_to_first(leaf, self._owner[group.triples])

    def population_shapes(self, group: Group) -> Any:
        setups = group.stacked_setups(np.zeros(1, int))
        start = programs.starter(group.allocation.capacity, self.hosts.devices[:1])
        return jax.eval_shape(start, setups, self.keys[None, :1])

    def resting(self, group: Group) -> Lagged:
        """The populations of a group between rounds, a row for each triple."""
        return jax.tree.unflatten(jax.tree.structure(self.population_shapes(group)), group.rested)

    def keep_populations(self) -> None:
        """Make room on the host for the populations between rounds."""
        leaves = [jax.tree.leaves(self.population_shapes(group)) for group in self.groups]
        for group, own in zip(self.groups, leaves, strict=True):
            size = len(group.triples)
            needed = sum(x.size * x.dtype.itemsize for x in own) * size * len(self.groups)
            advice = "Split it into jobs with different seeds, and merge them with ldf.merge"
            tiles.require_memory("its checkpoint takes", 2 * needed, platform.host_memory(), advice)
            group.rested = [np.zeros((size, *x.shape[2:]), x.dtype) for x in own]
        self.keeps_populations = True

    def _count_workers(self) -> int:
        """How many tiles can run at once, as the cores and the memory allow."""
        devices = self.hosts.devices
        largest = 4 * max(group.words * np.prod(group.shape) for group in self.groups)
        on_cpu, memory = devices[0].platform == "cpu", tiles.device_memory(devices[0])
        largest *= len(devices) if on_cpu else 1
        tiles.require_memory("one population takes", largest, memory, "Lower n_clones")
        # Two workers keep an accelerator busy while the host adds up.
        wanted = platform.cores() // len(devices) if on_cpu else 2
        return max(int(min(wanted, memory / 2 / largest)), 1)

    def _tasks(self) -> list[tuple[Group, Tile]]:
        """This host's unfinished work. A task holds a tile for each of its devices.

        The hosts take new tiles in turn, and each keeps those that it has begun.
        """
        ranks, width = itertools.cycle(range(self.hosts.size)), len(self.hosts.devices)
        queues: list[list[tuple[Group, Tile]]] = []
        for group in sorted(self.groups, key=lambda group: -group.words):
            done = self.sums.done[group.triples]
            queues.append([])
            for step in np.unique(done[done < self.settings.n_steps])[::-1]:
                for tile in group.tiles((done == step) & (self._owner[group.triples] < 0)):
                    self._owner[group.triples[tile.members]] = next(ranks)
                own = group.tiles((done == step) & (self._owner[group.triples] == self.hosts.rank))
                parts = (own[k : k + width] for k in range(0, len(own), width))
                queues[-1] += [(group, _one_per_device(part, width)) for part in parts]
        # One task of each group goes first, so that the workers compile side by side.
        firsts = [task for queue in queues for task in queue[:1]]
        return firsts + [task for queue in queues for task in queue[1:]]

    def _run_tile(self, executor: Executor, group: Group, tile: Tile, until: float) -> bool:
        """Advance a tile to the end of the run. Returns False if the round is over."""
        n_steps, lag, sums = self.settings.n_steps, self.settings.lag_steps, self.sums
        triples, goes_on = group.triples[tile.members].ravel(), True
        first = int(sums.done[triples[0]])
        chunks = self._loaded(executor, group, tile, resume=first > 0)
        while goes_on and first < n_steps and not sums.fault[triples].all():
            stop = min(first + chunks.steps_in_next_call(), (first // lag + 1) * lag, n_steps)
            records, reading = chunks.advance(int32([stop - first, stop % lag == 0]))
            records = jax.tree.map(np.asarray, records)
            with self._adding:
                executor.check()
                sums.add_steps(triples, first, stop - first, records)
                if stop % lag == 0 and stop > lag:
                    sums.add_block(triples, stop // lag - 2, jax.tree.map(np.asarray, reading))
            # Clones are kept at the end, and at a few earlier times when the time has doubled.
            has_doubled = first.bit_length() < stop.bit_length() - (stop < n_steps / 8)
            if self.cases[0].model._has_functions and (stop == n_steps or has_doubled):
                self._keep_a_few(group.setups[0].kernel, chunks.state.population.clones)
            first, goes_on = stop, time.monotonic() < until and not self._is_interrupted.is_set()
        if self.keeps_populations:
            for rested, leaf in zip(group.rested, jax.tree.leaves(chunks.state), strict=True):
                rested[tile.members] = np.asarray(leaf)
        return goes_on

    def _loaded(self, executor: Executor, group: Group, tile: Tile, resume: bool) -> Chunks:
        state = chosen(self.resting(group), tile.members) if resume else None
        return programs.load_tile(executor, group, tile, self.keys, self._fills_the_cores, state)

    def _keep_a_few(self, kernel: Any, clones: Any) -> None:
        """Add 16 states to `visited`: the largest, the smallest, and evenly spaced ones."""

        def of_one_column(leaf: Any) -> np.ndarray:
            few = leaf[:, :1, :1024] if self.hosts.devices[0].platform != "cpu" else leaf
            return np.asarray(few)[:, 0, :1024].reshape(-1, *leaf.shape[3:])

        clones = jax.tree.map(of_one_column, clones)
        sizes = abs(numbers_of(clones)).max(1)
        index = [sizes.argmax(), sizes.argmin(), *np.linspace(0, len(sizes) - 1, 14).astype(int)]
        self.visited.append(kernel.states(chosen(clones, np.array(index))))


def _one_per_device(parts: list[Tile], count: int) -> Tile:
    """Stack ``count`` tiles. The last is repeated if there are too few."""
    parts = parts + parts[-1:] * (count - len(parts))
    return Tile(*map(np.concatenate, zip(*parts, strict=True)))
