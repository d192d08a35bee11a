"""Array operations and loops in the forms that XLA runs fastest; docs/architecture.md says why."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxldf._jax import platform
from jaxldf._jax.compiler import is_in_callers_program, kept, unmerged
from jaxldf._tree import Numbers, namespace

#: The names of the two vmapped axes: one (s, N_c) pair per row, one realization per column.
BATCH_AXES = ("row", "column")
#: Sums are written out over blocks of this many terms, which XLA then fuses.
_BLOCK = 8
#: `fused_loop` interleaves at most this many vectors, since each costs a select for all the others.
_MOST_FUSED_COLUMNS = 8


def float32(values: Numbers) -> Numbers:
    return namespace(values).asarray(values, dtype=np.float32)


@custom_vmap
def largest(count: Numbers) -> Array:
    """The maximum of ``count`` over all populations in a ``vmap``, a caller's own included.

    As the bound of a loop it is the same for all, so ``vmap`` need not mask the loop's body.
    """
    return jnp.asarray(count)


@largest.def_vmap
def _largest_stacked(size: int, batched: list[bool], count: Array) -> Any:
    return largest(count.max(0, initial=0)), False


def anywhere(condition: Array) -> Array:
    """Whether ``condition`` holds for any clone of any population in a ``vmap``."""
    return largest(jnp.int32(jnp.any(condition))) > 0


def either(condition: Array, first: Any, second: Any) -> Any:
    """``jnp.where`` for each leaf of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)


def take(array: Numbers, index: Numbers) -> Array:
    """``array[index]`` for an index that is known to be in range. It has no derivative."""
    return _take(jnp.asarray(array), jnp.int32(index))


@custom_vmap
def _take(array: Array, index: Array) -> Array:
    _require_32_bit_indices(array)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@_take.def_vmap
def _take_stacked(size: int, batched: list[bool], array: Array, index: Array) -> Any:
    """Index the batch as one long array, since XLA is slow to build and read pairs of indices."""
    if not batched[0]:
        return _take(array, index), True
    return _take(array.reshape(-1, *array.shape[2:]), _offset(array, index, batched[1])), True


def _scatter(primitive: Callable[..., Array]) -> Callable[[Array, Array, Array], Array]:
    """A scatter of rows that treats a batch as one long array, as `take` does."""

    @custom_vmap
    def scatter(array: Array, index: Array, values: Array) -> Array:
        _require_32_bit_indices(array)
        # In any other form than this, XLA first copies the values.
        axes = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim + 1)), (), (0,))
        rows = jnp.broadcast_to(jnp.asarray(values, array.dtype), (len(index), *array.shape[1:]))
        return primitive(array, index[:, None], rows[:, None], axes, mode="promise_in_bounds")

    @scatter.def_vmap
    def stacked(size: int, batched: list[bool], *args: Array) -> Any:
        array, index, values = (
            x if stacked else lax.broadcast(x, (size,))
            for x, stacked in zip(args, batched, strict=True)
        )
        rows, values = (x.reshape(-1, *array.shape[2:]) for x in (array, values))
        flat = scatter(rows, _offset(array, index, True).ravel(), values)
        return flat.reshape(array.shape), True

    return scatter


#: ``array.at[index].add(values)`` and ``.set``, for a vector of indices that are in range.
add_at, set_at = _scatter(lax.scatter_add), _scatter(lax.scatter)


def _require_32_bit_indices(array: Array) -> None:
    """Indices past 2**31 would wrap round, and silently reach other clones."""
    if len(array) >= 2**31:
        raise ValueError(
            f"the clones need a table of {len(array):,} entries, and 32-bit indices reach only "
            f"{2**31 - 1:,}. Lower n_clones"
        )


def _offset(array: Array, index: Array, is_stacked: bool) -> Array:
    """Indices into each array of a batch, as indices into those arrays laid end to end."""
    index = index if is_stacked else lax.broadcast(index, (len(array),))
    return index + lax.broadcasted_iota(jnp.int32, index.shape, 0) * array.shape[1]


def running_sum(values: Array) -> Array:
    """``cumsum`` of a vector of integers. On a CPU, masked sums over blocks are faster."""
    if platform.is_accelerated():
        return jnp.cumsum(values, dtype=values.dtype)
    return _running_sum(values, is_in_callers_program())


@functools.partial(jax.jit, static_argnums=1)  # traced once for each shape and form of `kept`
def _running_sum(values: Array, _: bool) -> Array:
    if len(values) <= 4 * _BLOCK:  # slower for each element, but quick to compile
        earlier = np.tril(np.ones((len(values),) * 2, bool))
        return jnp.where(earlier, kept(values)[None], 0).sum(1, dtype=values.dtype)
    blocks = jnp.pad(kept(values), (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    totals = kept(functools.reduce(jnp.add, (blocks[:, k] for k in range(_BLOCK))))
    sums = kept(running_sum(totals) - totals)[:, None] + blocks[:, :1]
    place = lax.broadcasted_iota(jnp.int32, blocks.shape, 1)
    for k in range(1, _BLOCK):  # the shifted sign bit is a mask for the places from k on
        sums += blocks[:, k : k + 1] & (k - 1 - place >> 31).astype(values.dtype)
    return kept(sums).ravel()[: len(values)]


def sum_of_rows(rows: Array) -> Array:
    """``rows.sum(0)``, in loops that run along the rows."""
    if platform.is_accelerated():
        return rows.sum(0)
    while len(rows) > _BLOCK:
        padded = jnp.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)))
        rows = kept(functools.reduce(jnp.add, padded.reshape(_BLOCK, -1, rows.shape[1])))
    return functools.reduce(jnp.add, rows)


def loop(count: Any, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """``lax.fori_loop`` from 0, but quicker to trace.

    Each ``vmap`` rewrites the body of a loop several times, but that of a ``jit`` only once.
    """
    turn = jax.jit(body)
    return lax.fori_loop(np.int32(0), count, lambda k, x: turn(unmerged(k), x), _as_batched(carry))


def loop_while(condition: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    """Repeat ``body`` while ``condition`` holds anywhere in the batch.

    Where ``condition`` does not hold, ``body`` must change nothing that matters.
    """
    return lax.while_loop(lambda now: anywhere(condition(now)), jax.jit(body), _as_batched(carry))


def _as_batched(carry: Any) -> Any:
    """``carry``, marked as differing between populations.

    Otherwise ``vmap`` would find that out by one more pass over the body of the loop.
    """
    try:
        lax.axis_size(BATCH_AXES)
    except NameError:  # it is not in a batch of populations
        return carry
    always = sum(map(lax.axis_index, BATCH_AXES)) >= 0
    return jax.tree.map(lambda x: lax.select(always, x, x) if jnp.ndim(x) else x, carry)


def fused_loop(count: Any, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`loop` over per-clone vectors, with ``body`` compiled to a single fusion.

    On a CPU, XLA repeats the whole body for each of its outputs. Interleaved in one array they
    are one output, and the work is done once.
    """
    leaves, structure = jax.tree.flatten(carry)
    if len(leaves) > _MOST_FUSED_COLUMNS or any(x.ndim != 1 or x.itemsize != 4 for x in leaves):
        return loop(count, body, carry)

    def split(table: Any) -> Any:
        columns = columns_of(table, [x.dtype for x in leaves])
        return jax.tree.unflatten(structure, columns)

    def turn(index: Array, table: Any) -> Any:
        return interleave(jax.tree.leaves(body(index, split(table))))

    return split(loop(count, turn, interleave(leaves)))


def interleave(columns: list[Array]) -> Any:
    """The bits of 32-bit or boolean vectors as the columns of a table.

    Unlike ``jnp.stack`` it is one loop. On an accelerator a fusion can have several outputs, so
    there the table is a list of vectors.
    """
    columns = [jnp.uint32(x) if x.dtype == np.bool_ else x for x in columns]
    if platform.is_accelerated():
        return list(map(as_bits, columns))
    shape = (len(columns[0]), len(columns))
    # XLA would lift plain masks out of a loop, and the fusion would then test each as it runs. It
    # cannot see that this is zero, but LLVM can.
    zero = as_bits(columns[0])[:, None] >> 31 >> 1
    position = lax.broadcasted_iota(jnp.uint32, shape, 1) + zero
    table = jnp.zeros(shape, jnp.uint32)
    for k, column in enumerate(columns):
        table = jnp.where(position == k, as_bits(column)[:, None], table)
    return table


def columns_of(table: Any, types: list[Any]) -> list[Array]:
    """The inverse of `interleave`, for vectors of these types."""
    columns = table if isinstance(table, list) else [table[:, k] for k in range(len(types))]
    return [
        x > 0 if dtype == np.bool_ else lax.bitcast_convert_type(x, dtype)
        for x, dtype in zip(columns, types, strict=True)
    ]


def as_bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, jnp.uint32)


def as_floats(words: Array) -> Array:
    return lax.bitcast_convert_type(words, jnp.float32)


def compensated_add(total: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Add ``term`` to a Kahan sum ``(high, low)``, where ``low`` is what ``high`` rounded away."""
    high, low = total
    term += low
    return high + term, term - ((high + term) - high)
