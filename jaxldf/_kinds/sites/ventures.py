"""States with ever higher counts, everywhere or at a site that the observable reads.

Paths that rest in such a state bound psi through ``b``. Paths that go round a short cycle of moves
from there bound it through ``a``.
"""

import numpy as np
from scipy.sparse import csgraph

from jaxldf._contract import Ventures
from jaxldf._kinds.sites import walks
from jaxldf._kinds.sites.terms import Sites
from jaxldf._tree import chosen, joined

_ROUNDS, _MOST_REPEATS, _LONGEST_CYCLE = 24, 2048, 6
#: The places that one round may look at.
_MOST_WORK = 2**17


def piled(model: Sites) -> Ventures:
    random, n_sites = np.random.default_rng(0), model.geometry.n_sites
    counted = [x for x in model.moves if x.added is not None or np.any(x.a)]
    site = min((model.b or counted[0]).sites.array.min(), n_sites - 1)
    far = csgraph.dijkstra(model.geometry._adjacency(), indices=site, unweighted=True)
    visited = []
    with np.errstate(all="ignore"):
        for potential in (np.full(n_sites, -1.0), -1 / (1 + np.minimum(far, n_sites))):
            state, urgency = walks.first_states(model, 1), walks.downhill(potential, True, random)
            for _ in range(int(np.clip(8 * _MOST_WORK / model._n_places, 1, _ROUNDS))):
                moves = walks.open_moves(model, state)
                moves = walks.unhindered(moves, urgency(moves, 0), state)
                visited.append(state := state + _repeated(model, state, moves))
        found = walks.census(model, np.concatenate(visited))
        each = [Ventures.without_jumps(found.states, found.b.sum(1), found.rate.sum(1))]
        each += [_cycles(model, found.states, sign) for sign in (1, -1) if counted]
    ventures = joined(each)
    return ventures._replace(states=ventures.states.reshape(-1, *model.geometry.shape))


def _cycles(model: Sites, homes: np.ndarray, sign: int) -> Ventures:
    """The move that adds most to ``sign * A``, then those that lead back most directly."""
    states, is_closed, sums = homes, np.zeros(len(homes), bool), np.zeros((5, len(homes)))
    for number in range(_LONGEST_CYCLE):
        moves, now = walks.open_moves(model, states), walks.census(model, states)
        moves = moves.only(~is_closed[moves.walker])
        a = now.a[moves.walker, moves.place]
        away = np.pad(states - homes, ((0, 0), (0, 1)))[moves.walker[:, None], moves.sites]
        urge = (abs(away) - abs(away + moves.change)).sum(1) if number else sign * a
        ranked = np.lexsort((-moves.rate, -urge, moves.walker))
        made = ranked[np.unique(moves.walker[ranked], return_index=True)[1]]
        moves, own = moves.only(made), chosen(now, moves.walker[made])
        terms = np.ones(len(made)), own.b.sum(1), own.rate.sum(1), np.log(moves.rate), a[made]
        sums[:, moves.walker] += terms
        states = states + walks.change_by(moves, states)
        is_closed |= (states == homes).all(1) & (sums[0] > 0)
        if (
            not number and model.n_values is None
        ):  # a move may only raise a count that no function reads
            far = walks.census(model, homes + 2**20 * np.clip(states - homes, 0, 100))
            is_same = np.hstack([x == y for x, y in zip(now[1:], far[1:], strict=True)]).all(1)
            is_closed |= is_same & (states >= homes).all(1)
    b, escape, log_rate, added = sums[1:] / sums[0]
    cost = np.where(is_closed, escape, np.inf)
    return Ventures.without_jumps(homes, b, cost)._replace(rate=np.exp(log_rate), added=added)


def _repeated(model: Sites, state: np.ndarray, moves: walks.Open) -> np.ndarray:
    """The change if each move is made for as long as it stays open, and does the same."""
    count = int(np.clip(_MOST_WORK // model._n_places, 1, _MOST_REPEATS))
    ahead = np.maximum(state + np.arange(count)[:, None] * walks.change_by(moves, state), 0)
    later, column = walks.open_moves(model, ahead), np.full(model._n_places, -1)
    column[moves.place] = np.arange(len(moves.place))
    later = later.only(column[later.place] >= 0)
    is_same = np.zeros((count + 1, len(moves.place)), bool)
    own = column[later.place]
    is_same[later.walker, own] = (later.change == moves.change[own]).all(1)
    return walks.change_by(moves._replace(change=moves.change * is_same.argmin(0)[:, None]), state)
