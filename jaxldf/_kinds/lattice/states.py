"""The configurations that a lattice reaches, as integers with site ``i`` in bit ``i``."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._contract import MAX_DEPTH, MAX_MOVES, StateGraph, TooManyStates
from jaxldf._kinds.lattice.rules import Rules, conserves_particles
from jaxldf._numerics import precise
from jaxldf._tree import is_traced, known


def lattice_graph(model: Rules, max_states: int, up_to_rotation: bool) -> StateGraph:
    uniform = model.ring and all(pattern.at is None for pattern in model._patterns)
    live = tuple(bool(is_traced(rate) or rate > 0) for rate in known(model.rates))
    geometry = _Geometry(jax.tree.structure(model), live, up_to_rotation and uniform, max_states)
    states, source, target, rule, start = _lattice_moves(geometry)
    rates, a, values = model._vectors()
    counts = np.zeros((len(values), len(states)))
    for k, care, value, _ in model._placed(model._b_patterns):
        counts[k] += states & care == value
    density = known(model._density)
    if density is not None and not is_traced(density):
        ones, density = np.bitwise_count(states), np.clip(float(density), 1e-9, 1 - 1e-9)
        start = start * density**ones * (1 - density) ** (model.n_sites - ones)
    return StateGraph(
        source, target, rates[rule], a[rule], precise.matmul(values, counts), start / start.sum()
    )


class _Geometry(NamedTuple):
    """All that decides the states of a lattice."""

    structure: Any
    live: tuple[bool, ...]
    rotate: bool
    max_states: int


@functools.lru_cache(maxsize=4)
def _lattice_moves(geometry: _Geometry) -> tuple[np.ndarray, ...]:
    """States; the source, target and rule of each move; how many starts each state stands for."""
    model = geometry.structure.unflatten([0.0] * geometry.structure.num_leaves)
    size, moves = model.n_sites, model._placed(model._patterns)
    affordable = MAX_MOVES * (8 if size <= 64 else 1) // (len(moves) * -(-size // 64) or 1)
    limit = min(geometry.max_states, affordable)

    def require_room(count: int) -> None:
        if count > limit:
            raise TooManyStates(model, f"reaches more than the limit of {limit:,} states")

    def canonical(states: np.ndarray) -> np.ndarray:
        least = states
        for _ in range(size - 1 if geometry.rotate else 0):
            states = states >> 1 | (states & 1) << (size - 1)
            least = np.minimum(least, states)
        return least

    first, copies = np.unique(canonical(_starts(model, require_room)), return_counts=True)
    open_moves = [move for move in moves if geometry.live[move[0]]]
    closed = model._n_particles is not None and all(
        conserves_particles(model._patterns[k]) for k, *_ in open_moves
    )
    states, fresh = first, first[:0] if closed else first
    for depth in itertools.count():
        if not len(fresh) or not open_moves:
            break
        if depth * len(moves) > 64 * MAX_DEPTH:
            raise TooManyStates(model, f"has states more than {depth:,} moves from its start")
        found = [fresh[fresh & care == value] ^ flip for _, care, value, flip in open_moves]
        found = [part[~_find(states, part)[1]] for part in found]
        fresh = np.unique(canonical(np.concatenate(found)))
        fresh = fresh[~_find(states, fresh)[1]]
        states = np.sort(np.concatenate([states, fresh]), kind="stable")
        require_room(len(states) * (size if geometry.rotate else 1))

    origins = [np.flatnonzero(states & care == value) for _, care, value, _ in moves]
    ends = [states[origin] ^ move[3] for origin, move in zip(origins, moves, strict=True)]
    target, inside = _find(states, canonical(np.concatenate([states[:0], *ends])))
    source = np.concatenate([target[:0], *origins], dtype=np.int32)
    rule = np.repeat(np.array([k for k, *_ in moves], np.int32), list(map(len, origins)))
    order = np.argsort(source, kind="stable")
    order = order[inside[order]]
    start = np.bincount(_find(states, first)[0], copies, len(states))
    return states, source[order], target[order], rule[order], start


def _starts(model: Rules, require_room: Any) -> np.ndarray:
    size, count = model.n_sites, model._n_particles
    dtype: Any = np.uint32 if size <= 32 else np.uint64 if size <= 64 else object
    if model._start is not None:
        return np.array([int(model._start[::-1], 2)], dtype)
    require_room(2**size - 1 if count is None else math.comb(size, count))
    if count is None:
        return np.arange(1, 2**size, dtype=dtype)
    fewer = min(count, size - count)
    inverted = 0 if fewer == count else 2**size - 1
    choices = itertools.combinations([1 << site for site in range(size)], fewer)
    return np.fromiter(map(sum, choices), dtype) ^ inverted


def _find(ordered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each of ``wanted`` stands in ``ordered``, and whether it is there at all."""
    index = np.minimum(np.searchsorted(ordered, wanted).astype(np.int32), len(ordered) - 1)
    return index, ordered[index] == wanted
