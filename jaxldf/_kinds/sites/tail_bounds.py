"""Finds states with ever higher counts, from which `cycles` bounds psi.

Greedy walks pile particles up, once everywhere and once near a site that the observable reads.
"""

import functools

import numpy as np

from jaxldf._contract import TailBounds
from jaxldf._kinds._shared.cycles import bounds_from
from jaxldf._kinds.sites import walks
from jaxldf._kinds.sites.terms import Sites

#: The rounds of a walk, and how often a round may repeat each move.
_ROUNDS, _MOST_REPEATS = 24, 2048
#: The places that one round may look at.
_MOST_WORK = 2**17


def tail_bounds_of(model: Sites) -> TailBounds:
    """The bounds from each state of the two walks. The model's numbers must be known."""
    random, n_sites = np.random.default_rng(0), model.geometry.n_sites
    counted = [x for x in model.moves if x.added is not None or np.any(x.a)]
    site = min((model.b or counted[0]).sites.array.min(), n_sites - 1)
    far = model.geometry._distances(site)
    visited = []
    with np.errstate(all="ignore"):
        for potential in (np.full(n_sites, -1.0), -1 / (1 + np.minimum(far, n_sites))):
            state, urgency = walks.first_states(model, 1), walks.downhill(potential, True, random)
            for _ in range(int(np.clip(8 * _MOST_WORK / model._n_places, 1, _ROUNDS))):
                moves = walks.open_moves(model, state)
                moves = walks.without_conflicts(moves, urgency(moves, 0), state)
                visited.append(state := state + _change_by_repeating(model, state, moves))
        states = np.concatenate(visited).reshape(-1, *model.geometry.shape)
        homes = states if counted else None
        return bounds_from(model, states, homes, functools.partial(_distances, model))


def _distances(model: Sites, states: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """``(states, places)``: how much further from its home each open move takes a state."""
    moves, found = walks.open_moves(model, states), np.full((len(states), model._n_places), np.inf)
    away = model._with_outside(states - homes)[moves.walker[:, None], moves.sites]
    further = (abs(away + moves.change) - abs(away)).sum(1)
    found[moves.walker, moves.place] = further - 1e-9 * moves.rate  # a tie goes to the faster move
    return found


def _change_by_repeating(model: Sites, state: np.ndarray, moves: walks.Open) -> np.ndarray:
    """The change if each move is repeated for as long as it stays open and does the same."""
    count = int(np.clip(_MOST_WORK // model._n_places, 1, _MOST_REPEATS))
    ahead = np.maximum(state + np.arange(count)[:, None] * walks.change_by(moves, state), 0)
    later, column = walks.open_moves(model, ahead), np.full(model._n_places, -1)
    column[moves.place] = np.arange(len(moves.place))
    later = later.only(column[later.place] >= 0)
    is_same = np.zeros((count + 1, len(moves.place)), bool)
    own = column[later.place]
    is_same[later.walker, own] = (later.change == moves.change[own]).all(1)
    return walks.change_by(moves._replace(change=moves.change * is_same.argmin(0)[:, None]), state)
