"""States that the start is known to reach: typical ones, and extreme ones.

They are found on the host, in rounds. In each, the moves that share no site with a more urgent one
are made together.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._contract import Function, tilt, tilted_excess, tilted_rate
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.states import fixed_keys, without_repeats
from jaxldf._kinds.sites.geometry import Grid
from jaxldf._kinds.sites.terms import (
    Sites,
    Term,
    Values,
    can_be_tabulated,
    evaluated,
    patterns,
    widened,
)
from jaxldf._tree import ByContent, chosen, int32, is_traced, joined, namespace

#: The places that a walk may look at, over all its rounds.
_MOST_WORK, _TYPICAL_ROUNDS, _MOST_ROUNDS = 2**22, 64, 2048


class AtPlaces(NamedTuple):
    """Of some states: ``(states, places)`` over all terms."""

    states: Any
    rate: Any
    a: Any
    b: Any

    def shares(self, s: Any) -> Any:
        """Of the local eigenvalue."""
        return tilted_excess(self.rate, s, self.a) + tilt(s, self.b)

    def local_eigenvalue(self, s: Any) -> Any:
        return self.shares(s).sum(1)

    def tilted_escape(self, s: Any) -> Any:
        """The sum of each state's tilted rates."""
        return tilted_rate(self.rate, s, self.a).sum(1)


class TermValues(NamedTuple):
    """What one term gives in some states. Each array begins with the axes ``(states, places)``."""

    term: Term
    #: The values at the sites of each place.
    v: Any
    #: As in `Values`, but with the term's scale, and with its ``a`` if that is a number.
    rate: Any
    added: Any
    after: Any


class Open(NamedTuple):
    """The open moves of some states, a row for each."""

    walker: np.ndarray
    #: Counted through all moves.
    place: np.ndarray
    rate: np.ndarray
    #: With a further axis over the sites of a place.
    sites: np.ndarray
    change: np.ndarray

    def only(self, rows: np.ndarray) -> "Open":
        return Open(*(x[rows] for x in self))


#: Of each open move, given the share of rounds done. Minus infinity rules a move out.
Urgency = Callable[[Open, float], np.ndarray]


def term_values(model: Sites, states: Any) -> list[TermValues]:
    """For each term: ``v`` as ``(states, places, width)``, and its values, scaled."""
    xp, values, found = namespace(model._terms, states), model._with_outside(states), []
    for term in model._terms:
        v, marks = values[:, term.sites.array], term.marks.array
        if xp is np and not marks.ndim and can_be_tabulated(term, model.n_values):
            codes = v @ model._limit ** np.arange(term.width)
            table = _table(ByContent(term), model._limit)
            # The search for cycles asks about states beyond the model's values.
            each = chosen(table, codes.clip(0, model._limit**term.width - 1))
        else:
            marks = np.broadcast_to(marks, v.shape[:2]).ravel()
            each = evaluated(term, v.reshape(-1, term.width), marks)
            each = jax.tree.map(lambda x, v=v: x.reshape(*v.shape[:2], *x.shape[1:]), each)
        rate = None if each.rate is None else each.rate * term.scale
        added = xp.broadcast_to(term.a if each.added is None else each.added, v.shape[:2])
        found.append(TermValues(term, v, rate, added, each.after))
    return found


def move_values(model: Sites, states: Any) -> list[TermValues]:
    """`term_values` without ``b``."""
    return term_values(model._replace(b=None), states)


def all_terms(model: Sites, states: Any) -> tuple[Any, Any, Any]:
    """``(states, places)`` rates, ``a`` and ``b``, with the terms side by side."""
    xp, rows = namespace(model._terms, states), []
    for _, _, rate, added, _ in term_values(model, states):
        zeros = xp.zeros_like(added)
        rows.append((zeros, zeros, added) if rate is None else (rate, added, zeros))
    rate, a, b = (xp.concatenate(x, 1) for x in zip(*rows, strict=True))
    return rate, a, b


def at_places(model: Sites, states: Any) -> AtPlaces:
    rate, a, b = all_terms(model, states)
    return AtPlaces(states, rate, namespace(rate, a).where(rate > 0, a, 0), b)


def typical(model: Sites) -> AtPlaces:
    """Of a few states some way from the start; or at it, if the model's numbers are traced."""
    if is_traced(model):
        return at_places(model, first_states(model, _count(model)))
    return _typical(ByContent(model))


def extremes(model: Sites) -> dict[str, np.ndarray]:
    return _extremes(ByContent(model))


def changes_of_the_sum(model: Sites) -> np.ndarray:
    """What each move that is open in the typical states adds to the sum of the values."""
    each = [
        np.where(term.sites.array < model.geometry.n_sites, after - v, 0).sum(-1)[rate > 0]
        for term, v, rate, _, after in move_values(model, typical(model).states)
    ]
    return np.concatenate(each)


def first_states(model: Sites, count: int, as_given: bool = False) -> Any:
    bare = model._replace(moves=(), b=None)
    if is_traced(model.init):
        return jnp.int32(bare._drawn(fixed_keys(count)))
    if not isinstance(model.init, Function):
        return np.tile(int32(model.init).ravel(), (count, 1))
    with jax.core.eval_context():
        drawn = np.asarray(_drawer(max(count, _count(model)))(bare))[:count]
    return drawn if as_given else int32(drawn)


@functools.cache
def _drawer(count: int) -> Callable[..., Any]:
    return light_jit(lambda model: model._drawn(fixed_keys(count)))


def _count(model: Sites) -> int:
    return int(np.clip(_MOST_WORK / _TYPICAL_ROUNDS / model._n_places, 2, 16))


@functools.lru_cache(maxsize=64)
def _table(term: ByContent, base: int) -> Values:
    return evaluated(term.tree, patterns(base, term.tree.width), term.tree.marks.array)


@functools.lru_cache(maxsize=8)
def _typical(content: ByContent) -> AtPlaces:
    model, random = content.tree, np.random.default_rng(0)
    states = first_states(model, _count(model))
    now = at_places(model, states)

    def urgency(moves: Open, share: float) -> Any:
        wait = random.exponential(size=len(moves.rate)) / moves.rate
        return np.where(wait < 0.5 / np.quantile(moves.rate, 0.75), -wait, -np.inf)

    with np.errstate(all="ignore"):
        later = at_places(model, _walked(model, states, urgency, _TYPICAL_ROUNDS))
    # A run will meet what is wrong there, and name it.
    return later if np.isfinite(later[1:]).all() else AtPlaces(*map(np.nan_to_num, now))


@functools.lru_cache(maxsize=8)
def _extremes(content: ByContent) -> dict[str, np.ndarray]:
    model, random = content.tree, np.random.default_rng(0)
    geometry, n_sites, start = model.geometry, model.geometry.n_sites, first_states(model, 1)
    if isinstance(geometry, Grid):
        places = geometry._places()
        far, slab = places.sum(1), places[:, np.argmax(geometry.shape)]
        potentials = {
            "phase-separated": slab,
            "clustered": np.hypot.reduce(places, 1),
            "spread-out": far % 2,
        }
        reach = sum(geometry.shape)
    else:
        far = np.nan_to_num(geometry._distances(0), posinf=0)
        potentials, reach = {"clustered": far, "spread-out": far % 2}, int(far.max()) + 8

    def descent(start: np.ndarray, potential: Any, is_ordered: bool) -> np.ndarray:
        urgency = downhill(np.broadcast_to(potential, n_sites), is_ordered, random)
        return _walked(model, start, urgency, _MOST_ROUNDS if is_ordered else 8 * reach, is_ordered)

    with np.errstate(all="ignore"):
        if not changes_of_the_sum(model).any():
            found = {name: descent(start, x, False) for name, x in potentials.items()}
        else:
            found = {"dense": descent(start, -1, True) if model.n_values else start}
            found["nearly empty"] = min(
                descent(found["dense"], 1 + far, True), descent(start, 1 + far, True), key=np.sum
            )
            if model.n_values:
                half = np.where(far < np.median(far), -1, 1 + far)
                found["phase-separated"] = descent(found["dense"], half, True)
    return without_repeats(found)


def downhill(potential: np.ndarray, is_ordered: bool, random: np.random.Generator) -> Urgency:
    """Down the sum of ``potential`` times the values: the farthest first, or with some heat."""
    potential = np.append(potential, 0)

    def urgency(moves: Open, share: float) -> Any:
        gain = -(potential[moves.sites] * moves.change).sum(1)
        noise = random.random(len(gain))
        if not is_ordered:
            gain = gain + max(0.8 - share, 0) * random.logistic(size=len(gain))
        return np.where(gain > 0, gain + noise / 2, -np.inf)

    return urgency


def _walked(
    model: Sites, states: np.ndarray, urgency: Urgency, rounds: int, stops: bool = False
) -> np.ndarray:
    rounds = min(rounds, max(_MOST_WORK // len(states) // model._n_places, 2))
    for done in range(rounds):
        if not len((moves := open_moves(model, states)).rate):
            break
        moves = unhindered(moves, urgency(moves, done / rounds), states)
        if stops and not len(moves.rate):
            break
        states = states + change_by(moves, states)
    return states


def open_moves(model: Sites, states: np.ndarray) -> Open:
    """Without those that lead to values which the model does not allow."""
    n_sites, width = model.geometry.n_sites, max(term.width for term in model.moves)
    parts, first = [], 0
    for term, v, rate, _, after in move_values(model, states):
        walker, place = np.nonzero(rate > 0)
        sites, new = term.sites.array[place], after[walker, place]
        is_sound = ((sites == n_sites) | model._allows(new)).all(1)
        change = np.where(sites < n_sites, new - v[walker, place], 0)
        padded = widened(sites, width, n_sites), widened(change, width)
        parts.append(Open(walker, first + place, rate[walker, place], *padded).only(is_sound))
        first += term.size
    return joined(parts)


def unhindered(moves: Open, urgent: np.ndarray, states: np.ndarray) -> Open:
    """Those that share no site with a more urgent one."""
    moves, urgent, n_sites = moves.only(urgent > -np.inf), urgent[urgent > -np.inf], states.shape[1]
    cells, claims = _cells(moves, states), np.full(len(states) * (n_sites + 1), -np.inf)
    np.maximum.at(claims, cells.ravel(), np.repeat(urgent, cells.shape[1]))
    return moves.only(((claims[cells] == urgent[:, None]) | (moves.sites == n_sites)).all(1))


def change_by(moves: Open, states: np.ndarray) -> np.ndarray:
    size = len(states) + states.size
    moved = np.bincount(_cells(moves, states).ravel(), moves.change.ravel(), size)
    return int32(moved).reshape(len(states), -1)[:, :-1]


def _cells(moves: Open, states: np.ndarray) -> np.ndarray:
    """Each state has one more than it has sites, for the outside."""
    return moves.walker[:, None] * (states.shape[1] + 1) + moves.sites
