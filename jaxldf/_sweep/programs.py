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


@shared
def starter(capacity: int, devices: tuple[Any, ...]) -> Program:
    """The program that starts the populations of a tile."""

    def start(setup: Setup, key: Array) -> Lagged:
        return Lagged.at_start(step.start(setup, capacity, key))

    tuning = Tuning(is_light=True, is_start=True)
    return _over_devices(step.stacked(start), devices, (ROWS, ROWS), ROWS, tuning)


@shared
def chunk_runner(devices: tuple[Any, ...], tuning: Tuning, length: int, donates: bool) -> Program:
    """The program that advances a tile by up to ``length`` steps.

    Its argument ``span`` holds the number of steps, and whether a block of the lag ends with them.
    If it ``donates``, it reuses the memory of the old state.
    """

    def run_chunk(setups: Setup, keys: Array, old: Lagged, span: Array) -> Any:
        blank = EveryStep.blank((length, *keys.shape[:2]))
        fixed_length = None if setups.kernel.fixed_turns is None else length
        population, log = step.advance(
            setups, keys, old.population, blank, span[0], fixed_length, step.stacked
        )
        lagged = old._replace(population=population)
        reading = step.stacked(lag.read_block)(setups, lagged)
        renew = step.stacked(functools.partial(lag.next_block, now=span[1] > 0))
        return renew(setups, lagged, reading.tally), log.records.fault, (log.records, reading)

    steps = PartitionSpec(None, "device")
    inputs, outputs = (ROWS, ROWS, ROWS, PartitionSpec()), (ROWS, steps, (steps, ROWS))
    return _over_devices(run_chunk, devices, inputs, outputs, tuning, (2,) if donates else ())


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
    block: int,
    one_core: bool = False,
    state: Any = None,
) -> Chunks:
    """Put a tile on the devices, at its start or in this ``state``, and compile its program.

    ``keys`` are those of the whole sweep, and chunks end every ``block`` steps.
    """
    devices, length = executor.hosts.devices, group.steps_per_chunk(block)
    tuning = Tuning(group.is_light, one_core=one_core and group.fits_a_cache and not group.is_light)
    kernel, capacity = group.setups[0].kernel, group.allocation.capacity
    chunks = Chunks(
        executor,
        functools.partial(chunk_runner, devices, tuning, length),
        (group.stacked_setups(tile.rows), keys[group.triples[tile.members]]),
        devices,
        group.turns,
        length,
        capacity * np.prod(group.shape) * kernel.effort_of_a_step(),
    )
    if state is None:
        chunks.state = starter(capacity, devices)(chunks.setups, chunks.keys)
    else:
        chunks.state = put(state, devices)
    chunks.advance(np.zeros(2, np.int32))  # a chunk of no steps only compiles
    return chunks
