"""The two compiled programs of a sweep, spread over devices: start, and run a chunk of time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxldf._executor.chunks import ROWS, Chunks, mesh, put
from jaxldf._executor.executor import Executor
from jaxldf._jax.compiler import Tuning
from jaxldf._jax.programs import Program, shared
from jaxldf._population import lag, step
from jaxldf._population.lag import Lagged
from jaxldf._population.recording import EveryStep
from jaxldf._population.step import Setup
from jaxldf._sweep.tiles import Group, Tile

#: The most steps in a chunk.
_MOST_STEPS = 128


@shared
def starter(capacity: int, devices: tuple[Any, ...]) -> Program:
    """The program that starts the populations of a tile."""

    def start(setup: Setup, key: Array) -> Lagged:
        return Lagged.at_start(step.start(setup, capacity, key))

    tuning = Tuning(is_light=True, is_start=True)
    return _over_devices(step.stacked(start), devices, (ROWS, ROWS), ROWS, tuning)


@shared
def chunk_runner(devices: tuple[Any, ...], tuning: Tuning) -> Program:
    """The program that advances a tile by up to `_MOST_STEPS` steps.

    Its argument ``span`` holds the number of steps, and whether a block of the lag ends with them.
    It reuses the memory of the old state.
    """

    def run_chunk(setups: Setup, keys: Array, old: Lagged, span: Array) -> Any:
        blank = EveryStep.blank((_MOST_STEPS, *keys.shape[:2]))
        population, log = step.advance(setups, keys, old.population, blank, span[0], step.stacked)
        lagged = old._replace(population=population)
        reading = step.stacked(lag.read_block)(setups, lagged)
        renew = step.stacked(functools.partial(lag.next_block, now=span[1] > 0))
        return renew(setups, lagged, reading.tally), (log.records, reading)

    steps = PartitionSpec(None, "device")
    inputs, outputs = (ROWS, ROWS, ROWS, PartitionSpec()), (ROWS, (steps, ROWS))
    return _over_devices(run_chunk, devices, inputs, outputs, tuning, donated=(2,))


def _over_devices(
    function: Callable[..., Any],
    devices: tuple[Any, ...],
    inputs: Any,
    outputs: Any,
    tuning: Tuning,
    donated: tuple[int, ...] = (),
) -> Program:
    """Compile ``function``, with the rows of its arguments shared among the devices."""
    if len(devices) > 1:
        specs: Any = {"in_specs": inputs, "out_specs": outputs}
        function = jax.shard_map(function, mesh=mesh(devices), check_vma=False, **specs)
    # An output that needs no input would otherwise lose its device, and cost a second compilation.
    return Program(function, tuning, keep_unused=True, donate_argnums=donated)


def load_tile(
    executor: Executor,
    group: Group,
    tile: Tile,
    keys: np.ndarray,
    one_core: bool = False,
    state: Any = None,
) -> Chunks:
    """Put a tile on the devices, at its start or in this ``state``, and compile its program.

    ``keys`` are those of the whole sweep.
    """
    devices = executor.hosts.devices
    tuning = Tuning(group.is_light, one_core=one_core and group.fits_a_cache and not group.is_light)
    kernel, capacity = group.setups[0].kernel, group.allocation.capacity
    chunks = Chunks(
        executor,
        chunk_runner(devices, tuning),
        (group.stacked_setups(tile.rows), keys[group.triples[tile.members]]),
        devices,
        _MOST_STEPS,
        capacity * np.prod(group.shape) * kernel.effort_of_a_step(),
    )
    if state is None:
        chunks.state = starter(capacity, devices)(chunks.setups, chunks.keys)
    else:
        chunks.state = put(state, devices)
    chunks.advance(np.zeros(2, np.int32))  # a chunk of no steps only compiles
    return chunks
