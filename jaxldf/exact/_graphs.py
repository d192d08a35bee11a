"""What the host's solvers ask of a graph: its reachable part, and sums along a spanning tree."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from jaxldf._contract import StateGraph, reached


def reachable_part(graph: StateGraph) -> tuple[StateGraph, np.ndarray]:
    """The open moves among the states that the start can reach, and a mask of those states."""
    alive = reached(graph.source, graph.target, graph.rate > 0, graph.start > 0)
    kept, place = (graph.rate > 0) & alive[graph.source], np.cumsum(alive, dtype=np.int32) - 1
    source, target = place[graph.source[kept]], place[graph.target[kept]]
    moves = source, target, graph.rate[kept], graph.a[kept]
    return StateGraph(*moves, graph.b[alive], graph.start[alive]), alive


def observable(graph: StateGraph, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """``a`` and ``b``. In discrete time a state's ``b`` is gained with the move that leaves it."""
    return (graph.a + graph.b[graph.source], 0 * graph.b) if discrete else (graph.a, graph.b)


def spanning_tree(links: Any, root: Any) -> np.ndarray:
    """Each state's parent in a breadth-first tree. The root and unreached states are their own."""
    parent = csgraph.breadth_first_order(links, root)[1]
    return np.where(parent < 0, np.arange(len(parent)), parent)


def sum_from_root(parent: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Add up ``steps``, each from a state's parent to the state, along the paths from the root."""
    sums = np.where(parent == np.arange(len(parent)), 0, steps)
    for _ in range(len(parent).bit_length()):  # each turn doubles the length that is summed
        sums, parent = sums + sums[parent], parent[parent]
    return sums
