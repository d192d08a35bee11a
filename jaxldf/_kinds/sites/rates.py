"""The tilted and guided rates at some places, for all clones at once. Clones are the last axis.

A move of rate ``w`` from ``x`` to ``y`` has, under the Doob transform by the guide ``h``, the rate

    W = w exp(-s a) h(y) / h(x).

Its share of the local eigenvalue is ``W - w``, and that of a place of ``b`` is ``-s b``.

A *view* says which places are meant, and how the clones' numbers are stored. Its ``column`` picks
those places from a table, and its ``read`` fetches the clones' numbers at some indices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, tilt
from jaxldf._jax import precise
from jaxldf._jax.arrays import take
from jaxldf._jax.compiler import kept
from jaxldf._jax.lanes import map_lanes
from jaxldf._kinds.sites.blocks import Blocks
from jaxldf._kinds.sites.packing import Packing
from jaxldf._kinds.sites.terms import Term, Values
from jaxldf._kinds.sites.wiring import touched_blocks


class Unpacked(NamedTuple):
    """Each site's value, then the outside, then each block's entry in the guide's table."""

    numbers: Array
    #: ``pairs . y``, with clones first; but with clones last where it is read.
    field: Array | None = None


class Everywhere:
    """The view of all places of a term, for numbers that have clones last."""

    def column(self, table: Any) -> Any:
        """From ``(places, ...)`` to ``(..., rows, clones)``, or what broadcasts to that."""
        return table.transpose(*range(1, table.ndim), 0)[..., None] if np.ndim(table) else table

    def read(self, unpacked: Array, index: Any) -> Array:
        if index.ndim == 2:
            return take(unpacked, index[:, 0])
        return jnp.stack([self.read(unpacked, x) for x in index])


class InWords(Everywhere):
    """The view of all places, for values that are still packed into words."""

    def __init__(self, packing: Packing) -> None:
        self.packing = packing

    def read(self, unpacked: Array, index: Any) -> Array:
        places, mask = map(self.packing.locate, index), self.packing.mask
        values = [jnp.int32(take(unpacked, word[:, 0]) >> shift & mask) for word, shift in places]
        return jnp.stack(values)


class Chosen:
    """The view of ``(rows, clones)`` places. A clone's number ``k`` is at ``k stride + first``."""

    def __init__(self, rows: Array, stride: int, first: Any) -> None:
        self.rows, self.stride, self.first = rows, stride, first

    def column(self, table: Any) -> Any:
        return look_up(table, self.rows) if np.ndim(table) else table

    def read(self, unpacked: Array, index: Array) -> Array:
        return kept(take(unpacked.ravel(), kept(index * self.stride + self.first)))


def look_up(table: Any, index: Array) -> Array:
    """``table[index]``, with the axes of ``index`` last."""
    width = table[0].size
    within = np.arange(width, dtype=np.int32).reshape(table.shape[1:] + (1,) * index.ndim)
    return kept(take(table.ravel(), kept(index * width + within)))


class Rates(NamedTuple):
    """Each is ``(rows, clones)``, or broadcasts to that."""

    guided: Any
    #: The place's share of the local eigenvalue, and of ``b``.
    local: Any
    b: Any


def values_at(term: Term, view: Any, unpacked: Unpacked) -> tuple[Array, Values]:
    """``v`` as ``(width, rows, clones)``; and the term's values there, with its scale and ``a``."""
    v = view.read(unpacked.numbers, view.column(term.sites.array))
    marks = jnp.broadcast_to(view.column(term.marks.array), v.shape[1:])
    of_rows = jax.vmap(lambda v, marks: map_lanes(term.at, v, marks), (1, 0), Values(0, 0, 1))
    rate, added, after = of_rows(v, marks)
    rate = None if rate is None else jnp.float32(rate * view.column(term.scale))
    return v, Values(rate, jnp.float32(view.column(term.a) if added is None else added), after)


def rates_at(
    term: Term, view: Any, unpacked: Unpacked, s: Any, guide: LogH | None, model: Any
) -> Rates:
    """The `Rates` of a term at the places of ``view``."""
    v, (plain, added, after) = values_at(term, view, unpacked)
    if plain is None:
        return Rates(0 * added, tilt(s, added), added)
    is_open, log_factor = plain > 0, tilt(s, added)
    if guide is not None:
        old = [v[k] for k in term.written]
        sites = [view.column(term.sites.array[:, k]) for k in term.written]
        new = [
            jnp.where(is_open & (site < model.geometry.n_sites), jnp.int32(after[k]).clip(0), x)
            for k, site, x in zip(term.written, sites, old, strict=True)
        ]
        if isinstance(guide, Blocks):
            log_factor += _of_blocks(term, view, unpacked, guide, model.geometry.n_sites, old, new)
        else:
            log_factor += _of_any_guide(term, unpacked, guide, model.geometry.shape, new)
    factor, excess = precise.exp_and_excess(kept(log_factor))
    if not np.ndim(factor) or factor.shape[-1] == 1:
        factor, excess = kept((factor, excess))
    # A negative rate becomes NaN, which the weight carries to the end of the step.
    local = jnp.where(is_open, plain * excess, jnp.where(plain == 0, 0, jnp.nan))
    return Rates(jnp.where(is_open, plain * factor, 0), local, 0 * plain)


def steps_of(guide: Blocks, old: Any, new: Any) -> list[Array]:
    """How each written site's value changes, as the guide sees it: capped at its top level."""
    top = guide.levels - 1
    return [jnp.minimum(y, top) - jnp.minimum(x, top) for x, y in zip(old, new, strict=True)]


def _of_blocks(
    term: Term, view: Any, unpacked: Unpacked, guide: Blocks, n_sites: int, old: Any, new: Any
) -> Array:
    """The change of ``log h`` by each move, from only those terms that it touches."""
    steps, total = steps_of(guide, old, new), jnp.float32(0)
    # Outside never changes, so any site can stand in for it.
    own = np.minimum(term.sites.array[:, term.written], n_sites - 1)
    if len(guide.offsets):
        blocks, weights = map(view.column, touched_blocks(term, guide, n_sites))
        before = view.read(unpacked.numbers, blocks + (n_sites + 1))
        after = before + sum(weights[:, k] * step for k, step in enumerate(steps))
        if isinstance(view, Everywhere):
            was = view.read(kept(take(guide.table, unpacked.numbers[n_sites + 1 :])), blocks)
        else:
            was = kept(take(guide.table, before))
        total += sum(kept(take(guide.table, kept(after))) - was)
    for k, (x, y) in enumerate(zip(old, new, strict=True)):
        if guide.slopes is not None:
            site = view.column(own[:, k])
            linear, logarithmic = (kept(take(row, site)) for row in guide.slopes)
            change = jnp.float32(y - x)
            log_change = precise.quick_log1p(change / jnp.float32(1 + x))
            total += linear * change + logarithmic * log_change
        if unpacked.field is not None:
            total += steps[k] * view.read(unpacked.field, view.column(own[:, k]))
            for j in range(k):
                coupling = view.column(kept(guide.pairs[own[:, j], own[:, k]]))
                total += coupling * (steps[j] * steps[k])
    return total


def _of_any_guide(term: Term, unpacked: Unpacked, guide: LogH, shape: Any, new: Any) -> Array:
    """The change of ``log h`` by the move at every place, from the whole states."""
    own = term.sites.array[:, term.written]

    def of_clone(values: Array, new: Array) -> Array:
        # The state itself goes the same way as its targets, so that its log h rounds alike.
        sites, new = np.vstack([own, own[:1]]), jnp.vstack([new, values[own[:1]]])
        after = jax.vmap(lambda k, y: guide.log_h(values.at[k].set(y)[:-1].reshape(shape)))
        log_h = after(sites, new)
        return jnp.float32(log_h[:-1] - log_h[-1])

    return jax.vmap(of_clone, -1, -1)(unpacked.numbers, jnp.stack(new, 1))
