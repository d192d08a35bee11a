"""States that the start is known to reach: typical ones, and extreme ones.

They are found by walks on the host, in rounds. Each open move gets an *urgency*, and those that
share no site with a more urgent one are made together. Random waits as urgencies give roughly the
true dynamics. The fall of a potential gives simulated annealing towards an extreme state.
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
    evaluate,
    patterns,
    widen,
)
from jaxldf._tree import ByContent, chosen, int32, is_traced, joined, namespace

#: The places that a walk may look at, over all its rounds.
_MOST_WORK = 2**22
#: The rounds of a walk to typical states, and the most of one to an extreme state.
_TYPICAL_ROUNDS, _MOST_ROUNDS = 64, 2048


class AtPlaces(NamedTuple):
    """Some states, with their ``(states, places)`` numbers. A closed move has ``a = 0``."""

    states: Any
    rate: Any
    a: Any
    b: Any

    def shares(self, s: Any) -> Any:
        """Each place's share of the local eigenvalue."""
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
    #: Places are numbered through all moves, one term after another.
    place: np.ndarray
    rate: np.ndarray
    #: With a further axis over the sites of a place.
    sites: np.ndarray
    change: np.ndarray

    def only(self, rows: np.ndarray) -> "Open":
        return Open(*(x[rows] for x in self))


#: A number for each open move, given the share of rounds done. Minus infinity rules a move out.
Urgency = Callable[[Open, float], np.ndarray]


def term_values(model: Sites, states: Any) -> list[TermValues]:
    """What each term gives in these states; from a table, where it has few patterns."""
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
            each = evaluate(term, v.reshape(-1, term.width), marks)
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
    """The `AtPlaces` of these states."""
    rate, a, b = all_terms(model, states)
    return AtPlaces(states, rate, namespace(rate, a).where(rate > 0, a, 0), b)


def typical(model: Sites) -> AtPlaces:
    """A few states some way from the start; or at the start, if the model is traced."""
    if is_traced(model):
        return at_places(model, first_states(model, _count(model)))
    return _typical(ByContent(model))


def extremes(model: Sites) -> dict[str, np.ndarray]:
    """Distinct states such as the densest and the most clustered, by name, each as one row."""
    return _extremes(ByContent(model))


def changes_of_the_sum(model: Sites) -> np.ndarray:
    """What each move that is open in the typical states adds to the sum of the values."""
    each = [
        np.where(term.sites.array < model.geometry.n_sites, after - v, 0).sum(-1)[rate > 0]
        for term, v, rate, _, after in move_values(model, typical(model).states)
    ]
    return np.concatenate(each)


def first_states(model: Sites, count: int, as_given: bool = False) -> Any:
    """``(count, n_sites)`` draws of the start, as integers unless wanted ``as_given``."""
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
    """A program that draws ``count`` first states."""
    return light_jit(lambda model: model._drawn(fixed_keys(count)))


def _count(model: Sites) -> int:
    """How many typical states the model can afford."""
    return int(np.clip(_MOST_WORK / _TYPICAL_ROUNDS / model._n_places, 2, 16))


@functools.lru_cache(maxsize=64)
def _table(term: ByContent, base: int) -> Values:
    return evaluate(term.tree, patterns(base, term.tree.width), term.tree.marks.array)


@functools.lru_cache(maxsize=8)
def _typical(content: ByContent) -> AtPlaces:
    model, random = content.tree, np.random.default_rng(0)
    states = first_states(model, _count(model))
    now = at_places(model, states)

    def urgency(moves: Open, share: float) -> Any:
        # A round lasts half the mean wait of a fairly fast move.
        wait = random.exponential(size=len(moves.rate)) / moves.rate
        return np.where(wait < 0.5 / np.quantile(moves.rate, 0.75), -wait, -np.inf)

    with np.errstate(all="ignore"):
        later = at_places(model, _walk(model, states, urgency, _TYPICAL_ROUNDS))
    # If the functions fail in those states, a run will meet that too, and name the fault.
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
        return _walk(model, start, urgency, _MOST_ROUNDS if is_ordered else 8 * reach, is_ordered)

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
    """An urgency that lowers ``sum_i potential_i x_i``, with the steepest moves first.

    Unless it ``is_ordered``, it has a temperature, which falls to zero at 0.8 of the rounds.
    """
    potential = np.append(potential, 0)

    def urgency(moves: Open, share: float) -> Any:
        gain = -(potential[moves.sites] * moves.change).sum(1)
        noise = random.random(len(gain))
        if not is_ordered:
            gain = gain + max(0.8 - share, 0) * random.logistic(size=len(gain))
        return np.where(gain > 0, gain + noise / 2, -np.inf)

    return urgency


def _walk(
    model: Sites, states: np.ndarray, urgency: Urgency, rounds: int, stops: bool = False
) -> np.ndarray:
    """The states after some rounds. If it ``stops``, it ends at the first without a move."""
    rounds = min(rounds, max(_MOST_WORK // len(states) // model._n_places, 2))
    for done in range(rounds):
        if not len((moves := open_moves(model, states)).rate):
            break
        moves = without_conflicts(moves, urgency(moves, done / rounds), states)
        if stops and not len(moves.rate):
            break
        states = states + change_by(moves, states)
    return states


def open_moves(model: Sites, states: np.ndarray) -> Open:
    """All open moves of these states, except those to values that the model does not allow."""
    n_sites, width = model.geometry.n_sites, max(term.width for term in model.moves)
    parts, first = [], 0
    for term, v, rate, _, after in move_values(model, states):
        walker, place = np.nonzero(rate > 0)
        sites, new = term.sites.array[place], after[walker, place]
        is_sound = ((sites == n_sites) | model._allows(new)).all(1)
        change = np.where(sites < n_sites, new - v[walker, place], 0)
        padded = widen(sites, width, n_sites), widen(change, width)
        parts.append(Open(walker, first + place, rate[walker, place], *padded).only(is_sound))
        first += term.size
    return joined(parts)


def without_conflicts(moves: Open, urgent: np.ndarray, states: np.ndarray) -> Open:
    """The moves that share no site with a more urgent one."""
    moves, urgent, n_sites = moves.only(urgent > -np.inf), urgent[urgent > -np.inf], states.shape[1]
    cells, claims = _cells(moves, states), np.full(len(states) * (n_sites + 1), -np.inf)
    np.maximum.at(claims, cells.ravel(), np.repeat(urgent, cells.shape[1]))
    return moves.only(((claims[cells] == urgent[:, None]) | (moves.sites == n_sites)).all(1))


def change_by(moves: Open, states: np.ndarray) -> np.ndarray:
    """``(states, n_sites)``: what these moves together add to each site."""
    size = len(states) + states.size
    moved = np.bincount(_cells(moves, states).ravel(), moves.change.ravel(), size)
    return int32(moved).reshape(len(states), -1)[:, :-1]


def _cells(moves: Open, states: np.ndarray) -> np.ndarray:
    """The moves' sites as indices into all states laid end to end, each with its outside."""
    return moves.walker[:, None] * (states.shape[1] + 1) + moves.sites
