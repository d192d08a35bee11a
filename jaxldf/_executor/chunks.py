"""Populations on their devices, advanced in calls that are short enough to be interrupted."""

import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxldf._executor.executor import Executor
from jaxldf._jax.programs import Program
from jaxldf._population.step import Setup

#: A call takes about this long, unless a single step takes longer.
_CALL_SECONDS = 0.2
ROWS = PartitionSpec("device")


class Chunks:
    """The ``state`` of stacked populations, and the program that advances it.

    Args:
        inputs: the setups and the keys. Functions must have their whole numbers as leaves.
        program: a function from ``(setups, keys, state, span)`` to ``(state, output)``.
        length: the most steps in a call.
        effort: roughly the nanoseconds of a step, until one has been timed.
    """

    state: Any

    def __init__(
        self,
        executor: Executor,
        program: Program,
        inputs: tuple[Setup, np.ndarray],
        devices: tuple[Any, ...],
        length: int,
        effort: float,
    ) -> None:
        self.setups, self.keys = put(inputs, devices)
        self._executor, self._program, self._length = executor, program, length
        self._seconds_per_step = effort / 1e9

    def steps_in_next_call(self) -> int:
        return int(np.clip(_CALL_SECONDS / self._seconds_per_step, 1, self._length))

    def advance(self, span: np.ndarray) -> Any:
        """Make as many steps as the largest entry of ``span`` says. Zero steps only compile."""
        self._executor.check()
        count, began = span.max(), time.monotonic()
        program = self._program.jitted if count else self._program
        self.state, output = program(self.setups, self.keys, self.state, span)
        if count:
            jax.tree.leaves(self.state)[0].block_until_ready()
            self._seconds_per_step = (time.monotonic() - began + 1e-9) / count
        return output


def put(tree: Any, devices: tuple[Any, ...]) -> Any:
    """Share the rows of each leaf among the devices."""
    place = devices[0] if len(devices) == 1 else NamedSharding(mesh(devices), ROWS)
    return jax.device_put(tree, place)


def mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("device",))
