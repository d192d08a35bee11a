"""Loops of fixed length, for devices that would otherwise wait for the host at every turn.

Where the number of jumps in a step has no bound, a chunk that needed more turns runs again with
twice as many. Draws are addressed by their turn, so the result is that of an open-ended loop.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxldf._population.layout import MOST_JUMPS, Fault, Layout, round_up

#: The most steps in a chunk, and the fewest that are worth a call.
CHUNK, _FEWEST_STEPS = 128, 4
#: In words times turns: what a chunk on an accelerator may take, so that an interrupt is heard.
_MOST_WORK = 2**35


def first_turns(layouts: Sequence[Layout], n_clones: int) -> int:
    """Rounding up lets nearby values of ``s`` share a program."""
    return round_up(max(layout.likely_turns(n_clones) for layout in layouts))


def may_fall_short(layout: Layout) -> bool:
    return layout.turns_vary and layout.fixed_turns is not None


def fell_short(layout: Layout, faults: Any) -> bool:
    return may_fall_short(layout) and bool(np.any(np.asarray(faults) == Fault.TOO_MANY_JUMPS))


def more_turns(turns: int) -> int | None:
    """Near the cap on jumps, the open-ended loop tells whether that is reached."""
    return 2 * turns if 16 * turns < MOST_JUMPS else None


def chunk_length(block: int, work: float) -> int:
    """The steps of a program that masks those it does not need. Chunks end with each ``block``."""
    length = CHUNK
    while length > _FEWEST_STEPS and (4 * (-block % length) > block or length * work > _MOST_WORK):
        length //= 2
    return length
