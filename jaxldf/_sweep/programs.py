"""The two compiled programs of a sweep, spread over devices: start, and run a chunk of time."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxldf._numerics import platform
from jaxldf._population import step
from jaxldf._population.layout import Layout, SimulationError, cause_of
from jaxldf._population.step import Population, Reading, Record, Setup
from jaxldf._sweep import loops
from jaxldf._sweep.hosts import make_team

_ROWS, _WHOLE = PartitionSpec("device"), PartitionSpec()


class Tuning(NamedTuple):
    """For a CPU's compiler; see `platform.cpu_options`."""

    is_light: bool = False
    one_core: bool = False


PLAIN = Tuning()


def put(tree: Any, devices: tuple[Any, ...]) -> Any:
    """Share the rows of each leaf among the devices."""
    return jax.device_put(
        tree, devices[0] if len(devices) == 1 else NamedSharding(_mesh(devices), _ROWS)
    )


@platform.shared
def starter(capacity: int, devices: tuple[Any, ...]) -> Callable[..., Population]:
    def start(setups: Setup, keys: Array) -> Population:
        return step.stacked(lambda setup, key: step.start(setup, capacity, key))(setups, keys)

    return _compiled(start, devices, (_ROWS, _ROWS), _ROWS, platform.cpu_options(True, True))


@platform.shared
def chunk_runner(
    scheme: str, devices: tuple[Any, ...], tuning: Tuning, length: int, donates: bool
) -> Callable[..., Any]:
    def run_chunk(setups: Setup, keys: Array, populations: Population, span: Array) -> Any:
        first, stop, ends_block = span
        populations, record = step.advance(setups, scheme, keys, populations, first, stop, length)
        reading = step.stacked(step.read_block)(setups, populations)
        renew = step.stacked(functools.partial(step.next_block, now=ends_block > 0))
        return renew(setups, populations, reading.tally), record, reading

    inputs, outputs = (_ROWS, _ROWS, _ROWS, _WHOLE), (_ROWS, PartitionSpec(None, "device"), _ROWS)
    options = platform.cpu_options(tuning.is_light, one_core=tuning.one_core)
    return _compiled(run_chunk, devices, inputs, outputs, options, (2,) * donates)


def _compiled(
    function: Callable[..., Any],
    devices: tuple[Any, ...],
    inputs: Any,
    outputs: Any,
    cpu_options: dict[str, Any],
    donated: tuple[int, ...] = (),
) -> Callable[..., Any]:
    if len(devices) > 1:
        function = jax.shard_map(
            function, mesh=_mesh(devices), in_specs=inputs, out_specs=outputs, check_vma=False
        )
    # An output that needs no input would otherwise lose its device, and cost a second compilation.
    options = cpu_options if devices[0].platform == "cpu" else {}
    return jax.jit(function, keep_unused=True, donate_argnums=donated, compiler_options=options)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("device",))


class Chunks:
    """The populations of one tile on their devices, and the program that advances them."""

    def __init__(
        self,
        setups: Setup,
        keys: np.ndarray,
        devices: tuple[Any, ...],
        scheme: str = "systematic",
        length: int = loops.CHUNK,
        tuning: Tuning = PLAIN,
    ) -> None:
        self.setups, self.keys = put((setups, keys), devices)
        self.length, self._options = length, (scheme, devices, tuning, length)
        self.populations: Any = None

    def start(self, capacity: int) -> None:
        setups = self._with_turns(None)  # so that more turns need no second starter
        self.populations = platform.once(starter(capacity, self._options[1]), setups, self.keys)

    def advance(self, first: int, stop: int, ends_block: bool = False) -> tuple[Record, Reading]:
        """At most `length` steps. The populations' memory is reused, unless they may run again."""
        span = np.array([first, stop, ends_block], np.int32)
        while True:
            layout = self.setups.layout
            program = chunk_runner(*self._options, not loops.may_fall_short(layout))
            call = functools.partial(platform.once, program) if first == stop else program
            populations, record, reading = call(self.setups, self.keys, self.populations, span)
            if not loops.fell_short(layout, record.fault):
                self.populations = populations
                return jax.tree.map(np.asarray, record), reading
            self.setups = self._with_turns(loops.more_turns(layout.fixed_turns))

    def _with_turns(self, turns: int | None) -> Setup:
        return self.setups._replace(layout=self.setups.layout._replace(fixed_turns=turns))


def history(
    layout: Layout, keys: np.ndarray, n_clones: int, stops: Sequence[int]
) -> Iterator[tuple[Any, np.ndarray]]:
    """At each stop: the clones, and which clone at the stop before is each one's ancestor."""
    devices, length, done = make_team(None).devices[:1], loops.CHUNK, 0
    if platform.is_accelerated():
        layout = layout._replace(fixed_turns=loops.first_turns([layout], n_clones))
        length = loops.chunk_length(int(np.median(np.diff([0, *stops]))), 0)
    setups = jax.tree.map(lambda x: np.asarray(x)[None], Setup(layout, np.int32(n_clones)))
    chunks = Chunks(setups, keys[None], devices, length=length)
    chunks.start(layout.capacity(n_clones))
    founders = np.array(chunks.populations.ancestors)
    for stop in stops:
        chunks.populations = chunks.populations._replace(ancestors=put(founders.copy(), devices))
        for first in range(done, stop, length):
            done = min(first + length, stop)
            if fault := int(chunks.advance(first, done)[0].fault.max()):
                raise SimulationError(f"by time {done * layout.clock.dt:g}, {cause_of(fault)}")
        kept = chunks.populations.clones, chunks.populations.ancestors
        yield jax.tree.map(lambda x: np.array(x)[0], kept)
