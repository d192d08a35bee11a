"""One clone at a given ``s``: it jumps at rates ``w``, and its weight decays at the rate ``f``.

This is the Feynman-Kac form of the tilted generator: the generator of ``w``, minus ``f``, with

    w_ij = rate_ij exp(-s a_ij),    f_i = s b_i + sum_j (rate_ij - w_ij).
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csgraph

from jaxldf._contract import StateGraph, reached, require_process, tilt
from jaxldf._tree import Numbers, is_traced, namespace


def chain_graph(chain: Any, max_states: int) -> StateGraph:
    """The states and moves of ``chain``, which must run in continuous time."""
    if require_process(chain).discrete:
        raise ValueError(
            "chain must run in continuous time, where the birth-death theory holds; this one "
            "counts steps. For its psi, use ldf.exact.scgf"
        )
    return chain._graph(max_states)


def rates_and_decay(graph: StateGraph, s: Numbers) -> tuple[Numbers, Numbers]:
    """Return ``w`` for each move and ``f`` for each state."""
    xp = namespace(graph, s)
    exponent = tilt(s, graph.a)
    exponent = xp.where(graph.rate > 0, exponent, xp.minimum(exponent, 80))  # not 0 * inf
    with np.errstate(over="ignore", invalid="ignore"):
        w, gain = graph.rate * xp.exp(exponent), graph.rate * xp.expm1(exponent)
        if xp is jnp:
            return w, (-tilt(s, jnp.asarray(graph.b))).at[graph.source].add(-gain)
        f = -tilt(s, graph.b) - np.bincount(graph.source, gain, len(graph.b))
    if not (np.abs(f) < 1e100).all() or (w < 1e-100 * graph.rate).any():
        raise ValueError(f"s is too large for this chain: its weights pass 1e100; got {s:g}")
    return w, f


def host_rates_and_decay(graph: StateGraph, s: float) -> tuple[Any, np.ndarray]:
    """`rates_and_decay`, with ``w`` as a sparse matrix without a diagonal or stored zeros."""
    w, f = rates_and_decay(graph, s)
    kept = (w > 0) & (graph.source != graph.target)
    ends = graph.source[kept], graph.target[kept]
    return scipy.sparse.csr_array((w[kept], ends), shape=(len(f),) * 2), f


def on_host(graph: StateGraph) -> StateGraph:
    """The graph with its numbers as float64 NumPy arrays."""
    numbers = {name: np.asarray(getattr(graph, name), float) for name in ("rate", "a", "b")}
    return graph._replace(**numbers)


def from_the_start(rates: Any, first: np.ndarray) -> np.ndarray:
    """The indices of the states that the mask ``first`` leads to."""
    source, target = rates.nonzero()
    return np.flatnonzero(first if first.all() else reached(source, target, slice(None), first))


def restrict(rates: Any, kept: np.ndarray) -> Any:
    """The rates among the states ``kept``."""
    return rates if len(kept) == rates.shape[0] else rates[kept][:, kept]


def is_irreducible(rates: Any) -> bool:
    return csgraph.connected_components(rates, connection="strong")[0] == 1


def each(function: Callable[[float], float], values: Any) -> Array:
    """``function`` of every number in ``values``, as a result of the same shape."""
    return result(np.reshape([function(float(x)) for x in np.ravel(values)], np.shape(values)))


def result(values: Numbers) -> Array:
    """``values`` at JAX's precision setting."""
    dtype = jnp.result_type(float)
    if not is_traced(values) and np.any(np.isfinite(values) & (abs(values) > jnp.finfo(dtype).max)):
        raise FloatingPointError(
            'the result is too large for 32 bits: call jax.config.update("jax_enable_x64", True)'
        )
    return jnp.asarray(values, dtype)
