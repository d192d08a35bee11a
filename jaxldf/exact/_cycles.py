"""The maximum cycle mean of a weighted graph, by Howard's policy iteration.

    mean = max over the cycles of (sum of the weights) / (number of edges)

This is the eigenvalue in max-plus algebra. With the logs of a matrix's entries as weights, it is
the limit of the log of the leading eigenvalue as ``|s|`` grows. So it gives a scale and a gauge in
which nothing overflows. With the increments of ``A`` as weights, it gives the range of ``B``.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._tree import Numbers


def best_cycle(
    source: Numbers, target: Numbers, weight: Array, size: int, floor: Any, needed: Any = True
) -> tuple[Array, Array]:
    """The largest mean weight of a cycle, or ``floor`` if that is larger, and a potential ``u``.

    ``weight + u[target] - u[source]`` is at most that mean on every edge. Each state follows one
    edge or stops, and whenever the choices close a cycle the mean rises. If ``needed`` is false,
    it returns ``floor`` and zeros at once. The mean is NaN if the iteration does not end.
    """
    states, n_edges = jnp.arange(size, dtype=jnp.int32), len(source)
    stop, zero = jnp.full(size, n_edges, jnp.int32), jnp.zeros(size, weight.dtype)
    rounding = 8 * jnp.finfo(weight.dtype).eps

    def follow(ahead: Array, values: Array, combine: Any) -> tuple[Array, Array]:
        """Where paths of at least ``size`` steps end, and their values combined."""

        def double(_: Any, path: Any) -> Any:
            ahead, values = path
            return ahead[ahead], combine(values, values[ahead])

        return lax.fori_loop(jnp.int32(0), jnp.int32(size.bit_length()), double, (ahead, values))

    def improve(carry: Any) -> Any:
        mean, u, choice, _, count = carry
        gain = weight - mean + u[target]
        better = gain - u[source] > rounding * (abs(weight) + abs(mean) + u[target])
        best = jax.ops.segment_max(jnp.where(better, gain, -jnp.inf), source, size)
        edges = jnp.where(better & (gain == best[source]), jnp.arange(n_edges), n_edges)
        offered = jax.ops.segment_min(edges.astype(jnp.int32), source, size)
        choice = jnp.where(offered < n_edges, offered, choice)

        moves = choice < n_edges
        ahead = jnp.where(moves, jnp.append(target, 0)[choice], states)
        step = jnp.stack([jnp.append(weight, 0)[choice], moves], axis=1)
        end, lowest = follow(ahead, states, jnp.minimum)
        root = lowest[end] == states  # where a path stops, and one state of each cycle
        cut = jnp.where(root, states, ahead), jnp.where(root[:, None], 0, step)
        _, path = follow(*cut, jnp.add)
        total, length = (step + path[ahead]).T
        closed = jnp.any(root & moves)
        means = jnp.where(root & moves, total / jnp.maximum(length, 1), mean)
        u = jnp.where(closed, zero, path[:, 0] - mean * path[:, 1])
        choice = jnp.where(closed, stop, choice)
        return jnp.maximum(mean, means.max()), u, choice, better.any(), count + 1

    def unfinished(carry: Any) -> Array:
        return carry[3] & (carry[4] < 100 + 20 * size)

    start = jnp.asarray(floor, weight.dtype), zero, stop, jnp.asarray(needed), jnp.int32(0)
    mean, u, _, failed, _ = lax.while_loop(unfinished, improve, start)
    return jnp.where(failed, jnp.nan, mean), u
