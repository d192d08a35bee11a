"""Populations on their devices, advanced in calls that are short enough to be interrupted.

An accelerator would wait for the host at each turn of a loop whose length is data, so there every
loop has a fixed length. Where the number of jumps in a step has no bound, a call that needed more
turns is repeated with twice as many. Draws are addressed by their turn, so the result is that of an
open-ended loop.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxldf._executor.executor import Executor
from jaxldf._jax import platform
from jaxldf._jax.programs import Program
from jaxldf._population.faults import MOST_JUMPS, Fault
from jaxldf._population.kernel import Kernel, round_up
from jaxldf._population.step import Setup

#: On a CPU a call takes about this long, unless a single step takes longer.
_CALL_SECONDS = 0.2
ROWS = PartitionSpec("device")


class Chunks:
    """The ``state`` of stacked populations, and the program that advances it.

    Args:
        inputs: the setups and the keys. Functions must have their whole numbers as leaves.
        program: given whether it may reuse the memory of the state, a function from
            ``(setups, keys, state, span)`` to ``(state, faults, output)``.
        turns: on an accelerator, a first guess at the turns that the kernel needs in a step.
        length: the most steps in a call. An accelerator always spends the time of so many.
        effort: roughly the nanoseconds of a step, until one has been timed.
    """

    state: Any

    def __init__(
        self,
        executor: Executor,
        program: Callable[[bool], Program],
        inputs: tuple[Setup, np.ndarray],
        devices: tuple[Any, ...],
        turns: int | None,
        length: int,
        effort: float,
    ) -> None:
        self.setups, self.keys = put(inputs, devices)
        self._executor, self._program, self._length = executor, program, length
        self._sort, self._seconds_per_step = (jax.tree.structure(self.setups), turns), effort / 1e9

    def steps_in_next_call(self) -> int:
        if platform.is_accelerated():
            return self._length
        return int(np.clip(_CALL_SECONDS / self._seconds_per_step, 1, self._length))

    def advance(self, span: np.ndarray) -> Any:
        """Make as many steps as the largest entry of ``span`` says. Zero steps only compile."""
        count, began = span.max(), time.monotonic()
        while True:
            self._executor.check()
            turns = self._executor.turns.get(self._sort, self._sort[1])
            kernel = self.setups.kernel._replace(fixed_turns=turns)
            may_fall_short = kernel.turns_vary and turns is not None
            program = self._program(not may_fall_short)
            arguments = self.setups._replace(kernel=kernel), self.keys, self.state, span
            state, faults, output = (program.jitted if count else program)(*arguments)
            if not (may_fall_short and (np.asarray(faults) == Fault.TOO_MANY_JUMPS).any()):
                break
            self._executor.turns[self._sort] = more_turns(turns)
        if count and not platform.is_accelerated():
            faults.block_until_ready()
            self._seconds_per_step = (time.monotonic() - began + 1e-9) / count
        self.state = state
        return output


def first_turns(kernels: Sequence[Kernel], n_clones: int) -> int | None:
    """A first guess at the length of a step's loop over jumps, or None on a CPU.

    Rounding up lets nearby values of ``s`` share a program.
    """
    if not platform.is_accelerated():
        return None
    return round_up(max(kernel.likely_turns(n_clones) for kernel in kernels))


def more_turns(turns: Any) -> int | None:
    """Twice as many turns, or None near the cap on jumps, which an open-ended loop must test."""
    return 2 * turns if 16 * turns < MOST_JUMPS else None


def put(tree: Any, devices: tuple[Any, ...]) -> Any:
    """Share the rows of each leaf among the devices."""
    place = devices[0] if len(devices) == 1 else NamedSharding(mesh(devices), ROWS)
    return jax.device_put(tree, place)


def mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("device",))
