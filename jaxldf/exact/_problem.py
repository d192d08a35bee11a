"""A model as arrays of moves, which is all that the solvers see."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import StateGraph, reached
from jaxldf._jax.host_call import on_host
from jaxldf._tree import Node, Numbers, is_traced, known, namespace
from jaxldf.exact import _dense
from jaxldf.exact._matrix import sum_by

#: Beside a rate so much faster, a slow one keeps only three of the seven digits of 32 bits.
_WIDEST_SPAN = 1e4


class Problem(Node):
    """The moves of a graph, and which of its states are ``alive``: reached from the start."""

    _static = ("discrete", "is_stiff")

    def __init__(self, graph: StateGraph, discrete: bool) -> None:
        source, target, rate, a, b, start = graph
        if not len(source):  # one idle move spares the solvers empty arrays
            source, target, rate, a = (np.zeros(1, dtype) for dtype in (int, int, float, float))
        self.discrete = discrete
        self.source = source.astype(np.int32, copy=False)
        self.target = target.astype(np.int32, copy=False)
        self.alive = reached_states(self.source, self.target, known(rate) > 0, start > 0)
        if is_traced(self.alive) or not self.alive.all():
            xp = namespace(self.alive, rate, a, b)
            kept = xp.asarray(self.alive)[source]
            closed = ~xp.asarray(self.alive)[target] & (rate == 0)
            rate, a = (xp.where(kept & ~closed, x, 0) for x in (rate, a))
        #: Whether 32 bits would lose the slow rates, so that the host finds the eigenvalue.
        self.is_stiff = not jax.enable_x64.value and _spans_widely(known(rate))
        self.rate, self.a, self.b = (_at_precision(x) for x in (rate, a, b))

    def valid(self) -> Array:
        """Whether no rate is negative or NaN. Traced rates escape the constructors' checks."""
        return jnp.all(self.rate >= 0)


def _spans_widely(rate: Numbers) -> bool:
    """Whether the rates are known, and the slowest open one is too far below the fastest."""
    if is_traced(rate) or not np.any(rate > 0):
        return False
    rate = np.asarray(rate)
    return bool(rate.max() > _WIDEST_SPAN * rate[rate > 0].min())


def _at_precision(values: Numbers) -> Numbers:
    """``values`` at JAX's precision setting; an error if they would overflow there."""
    dtype = jnp.result_type(float)
    if not is_traced(values) and abs(values).max() > jnp.finfo(dtype).max:
        raise ValueError(
            f"model holds the number {abs(values).max():g}, which is too large for 32 bits: call "
            'jax.config.update("jax_enable_x64", True) first'
        )
    return values.astype(dtype) if is_traced(values) else np.asarray(values, dtype)


def reached_states(source: Numbers, target: Numbers, live: Numbers, start: Numbers) -> Numbers:
    """Which states the ``live`` moves lead to from ``start``. ``live`` may be traced."""
    if start.all():
        return start
    if not is_traced(live):
        return reached(source, target, np.asarray(live), start)
    if len(start) > _dense.MAX_STATES:
        source, target, start = map(jnp.asarray, (source, target, start))
        return on_host(reached, start, source, target, live, start)

    def spread(_: Any, seen: Array) -> Array:
        return seen | (sum_by(target, (live & seen[source]).astype(int), len(start)) > 0)

    return lax.fori_loop(0, len(start) - 1, spread, jnp.asarray(start))
