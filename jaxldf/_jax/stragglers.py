"""A loop whose clones need very different numbers of turns.

It runs in rounds. Between them, the clones that are not done move to the front, and only the blocks
that hold those go on. Later rounds are longer, so the sorting stays a small part of the cost. An
accelerator has threads to spare, so there all clones go on until the last is done.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._jax import platform, random
from jaxldf._jax.arrays import largest, loop, loop_while, running_sum, set_at, take
from jaxldf._jax.compiler import kept

#: Narrower blocks waste fewer turns on clones that are done, but each has a fixed cost.
_MOST_BLOCKS, _NARROWEST_BLOCK = 8, 64


def until_done(
    is_due: Callable[[Any], Array],
    advance: Callable[[Any, Array, Array, Any], Any],
    rows: Any,
    first_turns: int,
    most_turns: int,
) -> tuple[Any, Array]:
    """Advance ``rows`` until none is due, or for ``most_turns``. Return them, and the mean turns.

    ``advance(rows, index, first, count)`` takes some rows through ``count`` turns, and leaves those
    that are not due as they are. If its draws follow a row's index, no row depends on any other.
    """
    size = len(jax.tree.leaves(rows)[0])
    if platform.is_accelerated():
        turns, rows = loop_while(
            lambda now: is_due(now[1]) & (now[0] < most_turns),
            lambda now: (now[0] + 1, advance(now[1], random.lanes(size), now[0], 1)),
            (jnp.int32(0), rows),
        )
        return rows, jnp.float32(turns)

    n_blocks = max(min(_MOST_BLOCKS, size // _NARROWEST_BLOCK), 1)
    width = -(-size // n_blocks)
    # Copies of the last row fill the last block.
    rows = jax.tree.map(lambda x: _pad(x, n_blocks * width), rows)

    def one_round(old: tuple[Array, Array, Array, Any]) -> Any:
        turn, spent, due, rows = old
        order, n_due = _due_first(due)
        count = jnp.minimum(jnp.maximum(first_turns, turn // 2), most_turns - turn)

        def one_block(block: Array, rows: Any) -> Any:
            index = kept(lax.dynamic_slice_in_dim(order, block * width, width))
            moved = advance(jax.tree.map(lambda x: kept(take(x, index)), rows), index, turn, count)
            return jax.tree.map(lambda x, y: set_at(x, index, y), rows, kept(moved))

        n_used = -(-largest(n_due) // width)
        rows = loop(n_used, one_block, rows)
        return turn + count, spent + count * n_used, is_due(rows), rows

    start = jnp.int32(0), jnp.int32(0), is_due(rows), rows
    _, spent, _, rows = loop_while(lambda now: now[2] & (now[0] < most_turns), one_round, start)
    return jax.tree.map(lambda x: x[:size], rows), jnp.float32(spent) / n_blocks


def _due_first(due: Array) -> tuple[Array, Array]:
    """The stable order that puts the rows that are due first, and their number."""
    index, ranks = jnp.arange(len(due), dtype=jnp.int32), running_sum(jnp.int32(due))
    places = kept(jnp.where(due, ranks - 1, ranks[-1] + index - ranks))
    return set_at(jnp.zeros_like(index), places, index), ranks[-1]


def _pad(x: Array, size: int) -> Array:
    if size == len(x):
        return x
    return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (size - len(x), *x.shape[1:]))])
