"""A sweep in progress. Workers take its tiles one by one, so that few are in memory at once."""

import collections
import concurrent.futures
import itertools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._contract import Form, Origin, Process
from jaxldf._numerics import platform
from jaxldf._sweep import loops, programs, tiles
from jaxldf._sweep.hosts import Team
from jaxldf._sweep.ledger import Ledger
from jaxldf._sweep.settings import Settings
from jaxldf._sweep.tiles import Group, Tile
from jaxldf._tree import numbers_of

#: A chunk takes about this long, so that progress shows and an interrupt is heard.
_CHUNK_SECONDS = 0.2
_LEDGER_BYTES = 4000


class Task(NamedTuple):
    """One tile for each device, all at the same step."""

    group: Group
    tile: Tile


class Sweep:
    #: Whether each core has a tile of its own.
    _fills_the_cores: bool

    def __init__(
        self,
        model: Process,
        settings: Settings,
        forms: Sequence[Form | None],
        watch: Any,
        team: Team,
        origins: Sequence[Origin] | None = None,
        like: "Sweep | None" = None,
    ) -> None:
        """``forms`` and ``origins`` are the guide and the start at each ``s``. Where it
        can, it takes the tiles of ``like``, which need no new compilation."""
        self.origins = origins or [Origin()] * settings.s.size
        self.model, self.settings, self.forms, self.team = model, settings, forms, team
        watched = {} if watch is None else {name: x.shape for name, x in watch.result.items()}
        per_triple = _LEDGER_BYTES + 160 * sum(np.prod(shape) for shape in watched.values())
        needed, advice = (
            float(np.prod(settings.shape) * per_triple),
            "Lower n_realizations or split s",
        )
        tiles.require_memory("its records take", needed, platform.host_memory(), advice)
        self.layouts = tiles.make_layouts(model, settings, forms, self.origins)
        on_cpu = not platform.is_accelerated()
        self._watch, rooms = watch, tiles.make_rooms(settings, self.layouts[0], on_cpu)
        if like is not None and self.layouts[0].grouped == like.layouts[0].grouped:
            rooms |= like.rooms
        self.arrange(
            rooms, {group.room.capacity: group.shape for group in like.groups} if like else {}
        )
        if like is not None:
            self._fills_the_cores = like._fills_the_cores
        self.ledger, self._keys = Ledger(settings, watched), tiles.make_keys(settings)
        #: Whether populations are kept when their job pauses or ends.
        self.keeps_populations = False
        #: The host that runs each triple, once it has one. Only that host has its population.
        self._owner = np.full(len(self._keys), -1)
        self.pause = threading.Event()
        #: A few clones from a few times of some tasks, for checks on the user's functions.
        self.visited: collections.deque[Any] = collections.deque(maxlen=64)

    def arrange(self, rooms: dict[int, tiles.Room], shapes: dict[int, tuple[int, ...]]) -> None:
        """Give each N_c its room. ``shapes`` are those of the tiles of some capacities."""
        self.rooms = rooms
        self.groups: list[Group] = tiles.make_groups(
            self.settings, self.layouts, rooms, self._watch
        )
        for group in self.groups:
            group.shape = shapes.get(group.room.capacity) or group.best_shape(self.team.devices)
        self._n_workers = self._count_workers()
        n_tiles = sum(len(group.triples) / np.prod(group.shape) for group in self.groups)
        self._fills_the_cores = bool(np.ceil(n_tiles) >= platform.cores() * self.team.size)

    @property
    def is_finished(self) -> bool:
        return bool(np.all((self.ledger.done == self.settings.n_steps) | (self.ledger.fault > 0)))

    def fraction_done(self) -> float:
        work = [(g.words * len(g.triples), self.ledger.done[g.triples].mean()) for g in self.groups]
        return (
            float(sum(size * steps for size, steps in work) / sum(size for size, _ in work))
            / self.settings.n_steps
        )

    def run_round(self, tick: Callable[[], None]) -> None:
        """Work until all is done or `pause` is set, and call ``tick`` now and then."""
        jobs = self._jobs()
        with concurrent.futures.ThreadPoolExecutor(self._n_workers) as pool:
            queue = collections.deque(jobs)
            waiting = {
                pool.submit(platform.with_settings(self._work), queue)
                for _ in range(self._n_workers)
            }
            try:
                while waiting:
                    ended, waiting = concurrent.futures.wait(waiting, 0.1, "FIRST_EXCEPTION")
                    for future in ended:
                        future.result()
                    tick()
            except BaseException:
                self.pause.set()
                raise
        for _, column in self.ledger.columns():
            self.team.share(column, self._owner)

    def gather_populations(self) -> None:
        """On the first host, for saving."""
        for group in self.groups:
            for leaf in group.rested:
                self.team.send_to_first(leaf, self._owner[group.triples])

    def population_shapes(self, group: Group) -> Any:
        setups = group.stacked_setups(np.zeros(1, int))
        start = programs.starter(group.room.capacity, self.team.devices[:1])
        return jax.eval_shape(start, setups, self._keys[None, :1])

    def keep_populations(self) -> None:
        leaves = [jax.tree.leaves(self.population_shapes(group)) for group in self.groups]
        for group, own in zip(self.groups, leaves, strict=True):
            size = len(group.triples)
            needed = sum(x.size * x.dtype.itemsize for x in own) * size * len(self.groups)
            advice = "Split it into jobs with different seeds, and merge them with ldf.merge"
            tiles.require_memory("its checkpoint takes", 2 * needed, platform.host_memory(), advice)
            group.rested = [np.zeros((size, *x.shape[2:]), x.dtype) for x in own]
        self.keeps_populations = True

    def _count_workers(self) -> int:
        devices = self.team.devices
        largest = 4 * max(group.words * np.prod(group.shape) for group in self.groups)
        on_cpu, memory = devices[0].platform == "cpu", tiles.device_memory(devices[0])
        largest *= len(devices) if on_cpu else 1
        tiles.require_memory("one population takes", largest, memory, "Lower n_clones")
        # Two workers keep an accelerator busy while the host adds up.
        wanted = platform.cores() // len(devices) if on_cpu else 2
        return max(int(min(wanted, memory / 2 / largest)), 1)

    def _jobs(self) -> list[Task]:
        """This host's. In the first round the hosts take tiles in turn, and they keep them."""
        ranks, width = itertools.cycle(range(self.team.size)), len(self.team.devices)
        queues: list[list[Task]] = []
        for group in sorted(self.groups, key=lambda group: -group.words):
            done = self.ledger.done[group.triples]
            queues.append([])
            for step in np.unique(done[done < self.settings.n_steps])[::-1]:
                for tile in group.tiles((done == step) & (self._owner[group.triples] < 0)):
                    self._owner[group.triples[tile.members]] = next(ranks)
                own = group.tiles((done == step) & (self._owner[group.triples] == self.team.rank))
                parts = (own[k : k + width] for k in range(0, len(own), width))
                queues[-1] += [Task(group, _joined(part, width)) for part in parts]
        # One job of each group goes first, so that the workers compile side by side.
        jobs = [job for queue in queues for job in queue[:1]]
        return jobs + [job for queue in queues for job in queue[1:]]

    def _work(self, queue: collections.deque[Task]) -> None:
        with np.errstate(all="ignore"):
            while not self.pause.is_set():
                try:
                    job = queue.popleft()
                except IndexError:
                    return
                self._run(*job)

    def _run(self, group: Group, tile: Tile) -> None:
        settings, ledger = self.settings, self.ledger
        triples, lag = group.triples[tile.members].ravel(), settings.lag_steps
        first = ledger.done[triples[0]]
        chunks = self._loaded(group, tile, resume=first > 0)
        count = max(int(min(chunks.length, 2**22 / group.words / np.prod(group.shape))), 1)
        while first < settings.n_steps and not ledger.fault[triples].all():
            began = time.monotonic()
            count = count if group.fixed_turns is None else chunks.length  # idle steps cost as much
            stop = min(first + count, (first // lag + 1) * lag, settings.n_steps)
            record, reading = chunks.advance(first, stop, stop % lag == 0)
            ledger.add_steps(triples, first, stop - first, record)
            if stop % lag == 0 and stop > lag:
                ledger.add_block(triples, stop // lag - 2, jax.tree.map(np.asarray, reading))
            if self.model._has_functions and (
                stop == settings.n_steps
                or int(first).bit_length() < int(stop).bit_length() - (stop < settings.n_steps / 8)
            ):
                self._keep_a_few(group.setups[0].layout, chunks.populations.clones)
            pace = (stop - first) / max(time.monotonic() - began, 1e-6)
            first, count = stop, int(np.clip(pace * _CHUNK_SECONDS, 1, chunks.length))
            if self.pause.is_set():
                break
        group.fixed_turns = chunks.setups.layout.fixed_turns
        if self.keeps_populations:
            for rested, leaf in zip(group.rested, jax.tree.leaves(chunks.populations), strict=True):
                rested[tile.members] = np.asarray(leaf)

    def _keep_a_few(self, layout: Any, clones: Any) -> None:
        """Evenly spaced ones, and those with the largest and the smallest numbers."""
        clones = jax.tree.map(
            lambda x: np.asarray(x[:, :1, :1024] if self.team.devices[0].platform != "cpu" else x)[
                :, 0, :1024
            ].reshape(-1, *x.shape[3:]),
            clones,
        )
        sizes = abs(numbers_of(clones)).max(1)
        index = np.r_[
            sizes.argmax(), sizes.argmin(), np.linspace(0, len(sizes) - 1, 14).astype(int)
        ]
        self.visited.append(layout.states(jax.tree.map(lambda x: x[index], clones)))

    def _loaded(self, group: Group, tile: Tile, resume: bool) -> programs.Chunks:
        """With its program compiled."""
        settings, devices, length = self.settings, self.team.devices, loops.CHUNK
        if group.fixed_turns is not None:
            work = group.words * np.prod(group.shape) * max(group.fixed_turns, 1)
            length = loops.chunk_length(min(settings.lag_steps, settings.n_steps), work)
        setups, keys = group.stacked_setups(tile.rows), self._keys[group.triples[tile.members]]
        one_core = self._fills_the_cores and group.fits_a_cache and not group.is_light
        tuning = programs.Tuning(group.is_light, one_core)
        chunks = programs.Chunks(setups, keys, devices, settings.selection, length, tuning)
        if resume:
            structure = jax.tree.structure(self.population_shapes(group))
            leaves = [rested[tile.members] for rested in group.rested]
            chunks.populations = programs.put(jax.tree.unflatten(structure, leaves), devices)
        else:
            chunks.start(group.room.capacity)
        chunks.advance(0, 0)
        return chunks


def _joined(parts: list[Tile], count: int) -> Tile:
    parts = parts + parts[-1:] * (count - len(parts))
    return Tile(*map(np.concatenate, zip(*parts, strict=True)))
