"""A guide for a few whole numbers: the leading eigenvector of ``L_s`` on a box of states.

This is a finite-state truncation. The box begins as the range of the sampled states, and grows
where moves lead out of it. A move that still leaves it is taken to keep ``h`` as it is. Where
nothing leaves, the guide is the exact Doob transform, and all clones have the same weight.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax import Array

from jaxldf._contract import (
    Ansatz,
    FitProblem,
    LogH,
    StateGraph,
    reached,
    state_size,
    tilt,
    tilted_rate,
)
from jaxldf._jax.programs import in_batches, light_jit
from jaxldf._kinds._shared.moves import MoveProblem, rows_of
from jaxldf._kinds._shared.states import flat, unflat
from jaxldf._kinds.jump.exits import Jumping, exits_at, targets_of
from jaxldf._tree import Numbers, numbers_of

#: A box is offered for up to 16 numbers. For up to 3 it is taken to suit without being built.
MOST_NUMBERS, _FEW_NUMBERS = 16, 3
#: The cells times the jumps of a box. It bounds the memory.
_MOST_MOVES = 2**21
#: The margin exceeds the samples' range by 12, and always allows a box of about 1024 cells.
_LEAST_MARGIN, _CHEAP_CELLS = 12, 1024


class Box(LogH):
    """A table of ``log h`` on the whole numbers from ``low`` to ``high``, constant beyond."""

    tag = "box"

    def __init__(self, low: Numbers, high: Numbers, values: Numbers) -> None:
        self.low, self.high, self.values = low, high, values

    def log_h(self, state: Any) -> Array:
        numbers, cell = jnp.int32(jnp.clip(flat(state), self.low, self.high)), 0
        for k in range(len(numbers)):
            cell = cell * (self.high[k] - self.low[k] + 1) + numbers[k] - self.low[k]
        return jnp.asarray(self.values).at[cell].get(mode="clip")

    def effort(self, n_numbers: int) -> float:
        return 4 + 4 * n_numbers


class Boxes(Ansatz):
    """The ansatz of `Box` guides. Where the states fit in no box, ``fallback`` takes its place."""

    _static = ("size",)
    is_bounded = False  # clones that drift for ever take long to cross it

    def __init__(self, model: Jumping, fallback: Ansatz) -> None:
        count = state_size(model._state)
        self.model, self.fallback, self.size = model, fallback, 2**12 if count == 1 else 2**16
        self.low = self.high = np.zeros(count, np.int32)
        #: The moves between the cells that the clones can reach, and the cells that they can leave.
        self.graph: Any = None
        self.is_edge: Any = None

    @property
    def is_partial(self) -> bool:  # type: ignore[override]
        return self.graph is None or bool(self.is_edge[self.graph.start > 0].any())

    def guide(self, theta: Numbers) -> LogH:
        return Box(self.low, self.high, theta)

    def adapted(self, states: Any) -> Ansatz:
        return self._fit(states) or self.fallback.adapted(states)

    def _fit(self, states: Any) -> "Boxes | None":
        """The ansatz on a box with a margin around these states, or None if that is too large."""
        numbers = numbers_of(states)
        low, high = numbers.min(0), numbers.max(0)
        if (numbers % 1).any() or abs(numbers).max() > 2**22 or not self._holds(low, high):
            return None
        if self.graph is not None and (low >= self.low).all() and (high <= self.high).all():
            cells = self._cells(numbers)
            if (self.graph.start[cells] > 0).all() and not self.is_edge[cells].any():
                return self
        margin = np.maximum(_LEAST_MARGIN + high - low, _CHEAP_CELLS ** (1 / len(low)) // 2)
        floor, ceiling, growth = low - margin, high + margin, 1
        while True:  # only the faces through which clones leak move outwards
            box, lowest, highest = self._on_box(low, high, numbers)
            lower = np.maximum(low + growth * np.minimum(lowest - low, 0), floor)
            higher = np.minimum(high + growth * np.maximum(highest - high, 0), ceiling)
            if np.array_equal((lower, higher), (low, high)):
                return box
            if not self._holds(lower, higher):  # a box that has grown three times will do
                return box if growth > 4 else None
            low, high, growth = lower, higher, 2 * growth

    def suited(self, states: Any) -> Ansatz:
        if len(self.low) <= _FEW_NUMBERS and not (numbers_of(states) % 1).any():
            return self
        return self if self._fit(states) else self.fallback

    def restrained(self, wandering: np.ndarray) -> Ansatz:
        return self.fallback.restrained(wandering)

    def problem(self, model: Jumping, s: float, states: Any) -> FitProblem:
        return _BoxProblem(self, s, self._cells(numbers_of(states)))

    def __repr__(self) -> str:
        return "table"

    def _holds(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether a box with these corners is small enough."""
        cells = math.prod(high - low + 1.0)
        return cells <= self.size and cells * self.model._n_jumps <= _MOST_MOVES

    def _cells(self, numbers: np.ndarray) -> np.ndarray:
        """The place in the table of each row of numbers."""
        places = np.moveaxis(numbers.astype(int) - self.low, -1, 0)
        return np.ravel_multi_index(tuple(places), tuple(self.high - self.low + 1), "clip")

    def _on_box(self, low: Any, high: Any, samples: np.ndarray) -> tuple["Boxes", Any, Any]:
        """The ansatz on this box, and the lowest and highest numbers to which its moves lead."""
        box = self._replace(low=low.astype(np.int32), high=high.astype(np.int32))
        numbers = np.indices((box.high - box.low + 1).tolist()).reshape(len(low), -1).T + box.low
        rates, a, b, after = in_batches(_moves_from, self.model, states=numbers)
        is_sound = np.isfinite(b + np.where(rates != 0, rates * a, 0).sum(1)) & (rates >= 0).all(1)
        source, jump = np.nonzero((rates > 0) & is_sound[:, None])
        after = np.nan_to_num(after[source, jump])
        leaks = ((after < low) | (after > high)).any(1)
        target = np.where(leaks, source, box._cells(after))
        start = np.bincount(box._cells(samples), minlength=len(b)) > 0
        alive = reached(source, target, is_sound[target], start)
        kept = alive[source] & alive[target]
        moves = source[kept], jump[kept]
        b = np.where(alive, b, 0)
        box.graph = StateGraph(moves[0], target[kept], rates[moves], a[moves], b, alive * 1.0)
        box.is_edge = np.bincount(source[leaks], minlength=len(b)) > 0
        ends = np.vstack([after[kept], samples])
        return box, ends.min(0), ends.max(0)


class _BoxProblem(MoveProblem):
    """The fit's view of the box. `listed` lets it solve for the eigenvector directly."""

    def __init__(self, box: Boxes, s: float, cells: np.ndarray) -> None:
        self._box, graph = box, box.graph
        first = np.searchsorted(graph.source, cells)
        counts = np.bincount(graph.source, minlength=box.size)
        sample = np.repeat(np.arange(len(cells)), counts[cells])
        edge = first[sample] + np.arange(len(sample)) - np.searchsorted(sample, sample)
        tilted = tilted_rate(graph.rate[edge], s, graph.a[edge])
        changes = rows_of(np.stack([graph.target[edge], graph.source[edge]], 1), [1, -1], box.size)
        decay = tilt(s, graph.b[cells]) - np.bincount(sample, graph.rate[edge], len(cells))
        super().__init__(
            sample, tilted, changes, decay, lambda: rows_of(cells[:, None], 1, box.size)
        )

    def listed(self) -> Any:
        box = self._box
        is_empty = (box.graph.start == 0).reshape(box.high - box.low + 1)

        def numbers(log_h: np.ndarray) -> np.ndarray:
            """The table, in which a cell that is never reached copies the nearest that is."""
            nearest = scipy.ndimage.distance_transform_edt(is_empty, None, False, True)
            filled = log_h.reshape(is_empty.shape)[tuple(nearest)].ravel()
            return np.pad(filled, (0, box.size - len(filled)))

        return box.graph, numbers


@light_jit
def _moves_from(model: Jumping, numbers: Array) -> Any:
    """The rates, ``a``, ``b`` and targets of the states with these rows of numbers."""

    def at(own: Array) -> Any:
        state = unflat(own, model._state)
        return *exits_at(model, state), targets_of(model, state)

    return jax.vmap(at)(numbers)
