"""The states that a process can reach, and the moves between them, as plain lists."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxldf._tree import Numbers, is_traced, known

#: Limits on the memory and the time that listing takes: the states, the moves that are tried (open
#: or not), and the moves from the start to the furthest state.
MAX_STATES = 2**21
MAX_MOVES = 2**26
MAX_DEPTH = 2**14


class StateGraph(NamedTuple):
    """A finite process. Moves are sorted by source; two may join one pair, or have rate zero."""

    source: np.ndarray
    target: np.ndarray
    rate: Numbers
    a: Numbers
    #: These two have an entry for each state. ``start`` is the probability of beginning there.
    b: Numbers
    start: np.ndarray

    def links(self) -> Any:
        """A sparse matrix of the moves that are open, or may be."""
        rate = known(self.rate)
        live = np.ones(len(self.source), bool) if is_traced(rate) else np.asarray(rate) > 0
        return links(self.source, self.target, live, len(self.start))

    def has_one_end(self) -> bool:
        """Whether the start leads to just one closed class: a set of states that is never left."""
        live = np.asarray(self.rate) > 0
        classes = csgraph.connected_components(self.links(), connection="strong")[1]
        leaves = live & (classes[self.source] != classes[self.target])
        met = classes[reached(self.source, self.target, live, self.start > 0)]
        return len(np.setdiff1d(met, classes[self.source[leaves]])) == 1

    def warn_if_reducible(self, stacklevel: int) -> None:
        if (count := csgraph.connected_components(self.links(), connection="strong")[0]) > 1:
            warnings.warn(
                f"the model is reducible: its states form {count} classes that cannot all reach "
                "each other, so psi can depend on where it starts. You get the largest psi among "
                "the classes that the start can reach; fix the start to choose among them.",
                stacklevel=stacklevel + 1,
            )


class TooManyStates(ValueError):
    def __init__(self, model: Any, reason: str) -> None:
        super().__init__(
            f"model is too large to enumerate: {model!r} {reason}. Use a smaller system, or "
            "simulate it with ldf.estimate or ldf.run"
        )


def links(source: Any, target: Any, live: Any, size: int) -> Any:
    """The sparse adjacency matrix of the moves that ``live`` marks."""
    ends = source[live], target[live]
    return scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))


def reached(source: Any, target: Any, live: Any, start: Any) -> np.ndarray:
    """Which states the ``live`` moves lead to from those that ``start`` marks."""
    graph, first = links(source, target, live, len(start)), np.flatnonzero(start)
    return np.isfinite(csgraph.dijkstra(graph, indices=first, min_only=True, unweighted=True))
