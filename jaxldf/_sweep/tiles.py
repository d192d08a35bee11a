"""Cut a sweep into tiles: stacks of populations that one compiled program advances together."""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._jax import platform, random
from jaxldf._jax.function import with_integers_as_leaves
from jaxldf._population.kernel import Kernel
from jaxldf._population.recording import Recorder
from jaxldf._population.resampling import Resampler
from jaxldf._population.step import Setup
from jaxldf._sweep.settings import Settings

#: 32-bit words in a tile: on a CPU it stays in a core's cache, on an accelerator it fills it.
_CPU_WORDS, _ACCELERATOR_WORDS = 5 * 2**16, 2**27
#: An event touches one clone of each population, so a tile of few would leave the vectors idle.
_FEWEST_EVENT_POPULATIONS = 64
#: Two tiles run at once, and each may hold as much again in its tables.
_TILES_IN_MEMORY = 8
#: A slot holds the tallies of this block and the last, and the copies that selection makes.
_COPIES_OF_A_TALLY = 6
#: Tallies are touched only once in a step, so they may outgrow the cache by this factor.
_TALLY_CACHES = 8
#: Small sweeps of the smallest chains all take one shape, and so share one compilation.
_LIGHT_WORDS, _FEW_TRIPLES, _LIGHT_SHAPE = 2**9, 512, (1, 16)
#: In a sweep of up to this many slots, sizes within a factor of ``_PARTS`` share a program.
_MOST_SHARED_SLOTS, _PARTS = 2**20, 4


class Allocation(NamedTuple):
    """A population's slots, and the `Kernel.n_parts` into which they are cut."""

    capacity: int
    n_parts: int = 1


class Tile(NamedTuple):
    """Rows of (s, N_c) pairs by columns of realizations. It repeats its last ones to fill up."""

    #: ``(rows,)`` indices into `Group.pairs`.
    rows: np.ndarray
    #: ``(rows, columns)`` indices into the group's triples.
    members: np.ndarray


class Group:
    """The (s, N_c) pairs that share a compiled program, each with ``width`` realizations.

    ``by_pair`` maps a pair's index in the sweep to its setup.
    """

    def __init__(self, by_pair: dict[int, Setup], allocation: Allocation, width: int) -> None:
        pairs, setups = list(by_pair), list(by_pair.values())
        self.pairs, self.setups, self.allocation, self.width = pairs, setups, allocation, width
        #: Where its triples stand in the sweep.
        self.triples = (np.array(pairs)[:, None] * width + np.arange(width)).ravel()
        #: The 32-bit words of one population.
        self.words = _words_of(setups[0], allocation.capacity)
        #: The rows and the columns of its tiles.
        self.shape: tuple[int, ...] = (1, 1)
        #: The leaves of its populations, a row per triple, where they rest between rounds.
        self.rested: list[np.ndarray] = []

    @property
    def is_light(self) -> bool:
        """Whether compiling is nearly all of its cost."""
        is_small = self.words <= _LIGHT_WORDS and len(self.triples) <= _FEW_TRIPLES
        return is_small and self.setups[0].kernel.grouped

    @property
    def fits_a_cache(self) -> bool:
        return bool(self._busy_words * np.prod(self.shape) <= _CPU_WORDS)

    @property
    def _busy_words(self) -> float:
        """The words of one population that should stay in the cache."""
        of_clones = self.setups[0].kernel.cost() * self.allocation.capacity
        return max(of_clones, self.words / _TALLY_CACHES)

    def best_shape(self, devices: Sequence[Any]) -> tuple[int, int]:
        """The rows and the columns of a tile that fills a CPU's cache, or an accelerator.

        On a CPU the shape ignores the number of devices, so the bits of a result do too.
        """
        on_cpu = not platform.is_accelerated()
        if on_cpu and self.is_light:
            return _LIGHT_SHAPE
        most = min(_ACCELERATOR_WORDS, device_memory(devices[0]) / 4 / _TILES_IN_MEMORY)
        room = _CPU_WORDS // self._busy_words if on_cpu else most // self.words
        if self.setups[0].kernel.selects_itself:
            room = max(room, min(_FEWEST_EVENT_POPULATIONS, most // self.words))
        share = -(-len(self.triples) // (2 if on_cpu else len(devices)))
        room = max(int(min(room, share)), 1)
        columns = _even_part(self.width, room)
        rows = min(room // columns, max(int(most // max(_size(self.setups[0]), 1)), 1))
        return _even_part(len(self.setups), rows), columns

    def tiles(self, wanted: np.ndarray) -> list[Tile]:
        """Cut the triples that ``wanted`` marks into tiles of its shape."""
        strips = [
            (row, row * self.width + own[columns])
            for row, own in enumerate(map(np.flatnonzero, wanted.reshape(-1, self.width)))
            for columns in _parts(len(own), self.shape[1])
        ]
        if not strips:
            return []
        rows, members = map(np.array, zip(*strips, strict=True))
        return [Tile(rows[part], members[part]) for part in _parts(len(rows), self.shape[0])]

    def stacked_setups(self, rows: np.ndarray) -> Setup:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(self.setups[k] for k in rows))


def make_allocations(settings: Settings, kernel: Kernel, on_cpu: bool) -> dict[int, Allocation]:
    """The slots for each N_c. In a small sweep, compiling costs more than spare slots do."""
    sizes = sorted(set(settings.n_clones.ravel().tolist()))
    allocations: dict[int, Allocation] = {}
    is_small = np.prod(settings.shape) * sizes[-1] <= _MOST_SHARED_SLOTS
    reach = _PARTS if on_cpu and is_small and not kernel.selects_itself else 1
    while sizes:
        capacity = kernel.capacity(sizes[-1])
        sharing = [size for size in sizes if size * reach >= sizes[-1]]
        is_cut = kernel.capacity(sharing[0]) < capacity
        allocations |= dict.fromkeys(sharing, Allocation(capacity, _PARTS if is_cut else 1))
        del sizes[-len(sharing) :]
    return allocations


def sorts_of(kernels: list[Kernel]) -> list[list[int]]:
    """Sort the indices of the kernels into lists, each of which one program can serve."""
    found = collections.defaultdict(list)
    for i, (leaves, structure) in enumerate(map(jax.tree.flatten, kernels)):
        found[structure, tuple(map(np.shape, leaves))].append(i)
    return list(found.values())


def make_groups(
    settings: Settings, kernels: list[Kernel], allocations: dict[int, Allocation], watch: Any
) -> list[Group]:
    sizes, sorts = settings.n_clones.ravel().tolist(), sorts_of(kernels)
    found = collections.defaultdict[tuple[int, Allocation], dict[int, Setup]](dict)
    for j in np.argsort(sizes, kind="stable")[::-1].tolist():  # so that a tile's rows are alike
        allocation = allocations[sizes[j]]
        resampler = Resampler(settings.selection, np.int32(sizes[j]))
        for k, sort in enumerate(sorts):
            for i in sort:
                kernel = kernels[i]._replace(n_parts=allocation.n_parts)
                found[k, allocation][i * len(sizes) + j] = with_integers_as_leaves(
                    Setup(kernel, resampler, Recorder(watch))
                )
    width = settings.n_realizations
    return [Group(by_pair, allocation, width) for (_, allocation), by_pair in found.items()]


def make_keys(settings: Settings) -> np.ndarray:
    """``(triples, 2)``: each triple's random key, which does not depend on the other triples.

    A repeated (s, N_c) pair gets new keys.
    """
    seen: collections.Counter[tuple[int, int]] = collections.Counter()
    roots = []
    for s in (settings.s.ravel() + 0.0).view(np.uint64).tolist():
        for size in settings.n_clones.ravel().tolist():
            words = np.array([settings.seed, s, size, seen[s, size]], np.uint64).view(np.uint32)
            roots.append(np.random.SeedSequence(words).generate_state(2))
            seen[s, size] += 1
    root, realization = np.array(roots), np.arange(settings.n_realizations, dtype=np.uint32)
    keys = random.threefry(root[:, :1], root[:, 1:], realization, 0 * realization, rounds=20)
    return np.stack(keys, axis=-1).reshape(-1, 2)


def require_memory(what: str, needed: float, available: float, advice: str) -> None:
    if needed > available:
        raise ValueError(
            f"the sweep cannot fit in memory: {what} about {needed / 1e9:,.1f} GB, and there are "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


def device_memory(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit") or platform.host_memory()


def _words_of(setup: Setup, capacity: int) -> float:
    """The 32-bit words that a population needs while it runs."""
    watched = 0 if setup.recorder.watch is None else _size(setup.recorder.watch.result)
    return (setup.kernel.cost() + _COPIES_OF_A_TALLY * watched) * capacity


def _size(tree: Any) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def _even_part(total: int, most: int) -> int:
    """The size of parts, from half of ``most`` up, that leaves the fewest places spare."""
    counts = -(-total // most) + np.arange(min(-(-total // most), 8) + 1)
    sizes = [size for size in -(-total // counts) if 2 * size > min(most, total)]
    return int(min(sizes, key=lambda size: -total % size // (1 + total // 32)))


def _parts(total: int, size: int) -> np.ndarray:
    """``(parts, size)`` indices that cover ``total`` items. The last is repeated to fill up."""
    return np.minimum(np.arange(-(-total // size) * size), total - 1).reshape(-1, size)
