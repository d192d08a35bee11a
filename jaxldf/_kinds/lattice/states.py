"""The configurations that a lattice reaches, as integers with site ``i`` in bit ``i``."""

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from jaxldf._contract import MAX_DEPTH, MAX_MOVES, StateGraph
from jaxldf._jax import precise
from jaxldf._kinds._shared.enumeration import Listing, listed, reachable, require_few_states
from jaxldf._kinds.lattice.packed import LatticeShape
from jaxldf._kinds.lattice.rules import Rules, particles_born
from jaxldf._tree import int32, is_traced, known


def lattice_graph(model: Rules, max_states: int, up_to_rotation: bool) -> StateGraph:
    """The reachable configurations and the moves between them, for the exact solvers.

    With ``up_to_rotation``, the rotations of a configuration of a uniform ring count as one.
    """
    structure, rotate = jax.tree.structure(model), up_to_rotation and LatticeShape(model).is_uniform
    live = tuple(bool(is_traced(rate) or rate > 0) for rate in known(model.rates))
    (states, source, rule, target), start = _lattice_moves(structure, live, rotate, max_states)
    rates, a, values = model._vectors()
    counts = np.zeros((len(values), len(states)))
    for k, care, value, _ in model._placed(model._b_patterns):
        counts[k] += states & care == value
    density = known(model._density)
    if density is not None and not is_traced(density):
        ones, density = np.bitwise_count(states), np.clip(float(density), 1e-9, 1 - 1e-9)
        start = start * density**ones * (1 - density) ** (model.n_sites - ones)
    b = precise.matmul(values, counts)
    return StateGraph(source, target, rates[rule], a[rule], b, start / start.sum())


@functools.lru_cache(maxsize=4)
def _lattice_moves(
    structure: Any, live: tuple[bool, ...], rotate: bool, max_states: int
) -> tuple[Listing, np.ndarray]:
    """The states and their moves by rule, and how many starts each state stands for.

    ``live`` marks the rules whose rate may be positive. No other number is needed, so one listing
    serves all values of the rates.
    """
    model = structure.unflatten([0.0] * structure.num_leaves)
    size, moves = model.n_sites, model._placed(model._patterns)
    # Beyond 64 sites a state is a Python integer, which is much slower.
    affordable = MAX_MOVES * (8 if size <= 64 else 1) // (len(moves) * -(-size // 64) or 1)
    limit = min(max_states, affordable)

    def canonical(states: np.ndarray) -> np.ndarray:
        least = states
        for _ in range(size - 1 if rotate else 0):
            states = states >> 1 | (states & 1) << (size - 1)
            least = np.minimum(least, states)
        return least

    first, copies = np.unique(canonical(_starts(model, limit)), return_counts=True)
    open_moves = [move for move in moves if live[move[0]]]
    conserves = not any(particles_born(model._patterns[k]) for k, *_ in open_moves)

    def moves_from(keys: np.ndarray, moves: Any = moves) -> Any:
        sources = [np.flatnonzero(keys & care == value) for _, care, value, _ in moves]
        targets = [keys[source] ^ move[3] for source, move in zip(sources, moves, strict=True)]
        rule = np.repeat(int32([k for k, *_ in moves]), list(map(len, sources)))
        target = canonical(np.concatenate([keys[:0], *targets]))
        return np.concatenate([rule[:0], *sources]), rule, target

    states, batch = first, max(2**24 // (len(moves) + 1), 1)
    # The starts already hold every state with their number of particles.
    if open_moves and not (conserves and model._n_particles is not None):
        bounds = limit / (size if rotate else 1), 64 * MAX_DEPTH / len(moves)
        found = reachable(model, first, lambda x: moves_from(x, open_moves), batch, *bounds)
        states = np.sort(found)
    start = np.bincount(np.searchsorted(states, first), copies, len(states))
    return listed(states, moves_from, batch), start


def _starts(model: Rules, limit: int) -> np.ndarray:
    """Every configuration in which the model may start."""
    size, count = model.n_sites, model._n_particles
    dtype: Any = np.uint32 if size <= 32 else np.uint64 if size <= 64 else object
    if model._start is not None:
        return np.array([int(model._start[::-1], 2)], dtype)
    require_few_states(model, 2**size - 1 if count is None else math.comb(size, count), limit)
    if count is None:
        return np.arange(1, 2**size, dtype=dtype)
    fewer = min(count, size - count)
    inverted = 0 if fewer == count else 2**size - 1
    choices = itertools.combinations([1 << site for site in range(size)], fewer)
    return np.fromiter(map(sum, choices), dtype) ^ inverted
