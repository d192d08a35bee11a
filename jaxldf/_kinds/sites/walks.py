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
from scipy.sparse import csgraph

from jaxldf._contract import Function
from jaxldf._kinds.sites.geometry import Grid
from jaxldf._kinds.sites.terms import Sites, Values, can_be_tabulated, evaluated, patterns
from jaxldf._numerics import precise
from jaxldf._numerics import random as keys
from jaxldf._numerics.platform import light_jit
from jaxldf._tree import ByContent, int32, is_traced, namespace

#: The places that a walk may look at, over all its rounds.
_MOST_WORK, _TYPICAL_ROUNDS, _MOST_ROUNDS = 2**22, 64, 2048


class Census(NamedTuple):
    """Of some states: ``(states, places)`` over all terms."""

    states: Any
    rate: Any
    a: Any
    b: Any

    def shares(self, s: Any) -> Any:
        """Of the local eigenvalue."""
        return self.rate * precise.expm1(-s * self.a) - s * self.b


def term_values(model: Sites, states: Any) -> list[tuple[Any, Values]]:
    """For each term: ``v`` as ``(states, places, width)``, and its values, scaled."""
    xp, found = namespace(model._terms, states), []
    values = namespace(states).pad(states.reshape(len(states), -1), ((0, 0), (0, 1)))
    for term in model._terms:
        v, marks = values[:, term.sites.array], term.marks.array
        if xp is np and not marks.ndim and can_be_tabulated(term, model.n_values):
            codes = v @ model._limit ** np.arange(term.width)
            each = jax.tree.map(lambda x, k=codes: x[k], _table(ByContent(term), model._limit))
        else:
            marks = np.broadcast_to(marks, v.shape[:2]).ravel()
            each = evaluated(term, v.reshape(-1, term.width), marks)
            each = jax.tree.map(lambda x, v=v: x.reshape(*v.shape[:2], *x.shape[1:]), each)
        rate = None if each.rate is None else each.rate * term.scale
        added = xp.broadcast_to(term.a if each.added is None else each.added, v.shape[:2])
        added = added if rate is None else xp.where(rate > 0, added, 0)
        found.append((v, Values(rate, added, each.after)))
    return found


def census(model: Sites, states: Any) -> Census:
    xp = namespace(model._terms, states)
    rows = [
        (0 * added, 0 * added, added) if rate is None else (rate, added, 0 * added)
        for _, (rate, added, _) in term_values(model, states)
    ]
    return Census(states, *(xp.concatenate(x, 1) for x in zip(*rows, strict=True)))


def typical(model: Sites) -> Census:
    """Of a few states some way from the start; or at it, if the model's numbers are traced."""
    if is_traced(model):
        return census(model, first_states(model, _count(model)))
    return _typical(ByContent(model))


def extremes(model: Sites) -> tuple[list[str], Census]:
    return _extremes(ByContent(model))


def conserves(model: Sites) -> bool:
    """Whether its moves keep the sum of the values, in its usual states."""
    return all(not x.any() for x in changes_of_the_sum(model))


def changes_of_the_sum(model: Sites) -> list[np.ndarray]:
    """For each move, where it is open in the usual states."""
    found = zip(model.moves, term_values(model, typical(model).states), strict=False)
    return [
        np.where(term.sites.array < model.geometry.n_sites, after - v, 0).sum(-1)[rate > 0]
        for term, (v, (rate, _, after)) in found
    ]


def first_states(model: Sites, count: int, as_given: bool = False) -> Any:
    bare = model._replace(moves=(), b=None)
    if is_traced(model.init):
        return jnp.int32(bare._drawn(keys.jax_keys(np.zeros(2, np.uint32), count)))
    if not isinstance(model.init, Function):
        return np.tile(int32(model.init).ravel(), (count, 1))
    with jax.core.eval_context():
        drawn = np.asarray(_drawer(max(count, _count(model)))(bare))[:count]
    return drawn if as_given else int32(drawn)


@functools.cache
def _drawer(count: int) -> Callable[..., Any]:
    return light_jit(lambda model: model._drawn(keys.jax_keys(np.zeros(2, np.uint32), count)))


def _count(model: Sites) -> int:
    return int(np.clip(_MOST_WORK / _TYPICAL_ROUNDS / model._n_places, 2, 16))


@functools.lru_cache(maxsize=64)
def _table(term: ByContent, base: int) -> Values:
    return evaluated(term.tree, patterns(base, term.tree.width), term.tree.marks.array)


@functools.lru_cache(maxsize=8)
def _typical(content: ByContent) -> Census:
    model, random = content.tree, np.random.default_rng(0)
    states = first_states(model, _count(model))
    now = census(model, states)

    def urgency(rate: np.ndarray, sites: np.ndarray, change: np.ndarray, share: float) -> Any:
        wait = random.exponential(size=len(rate)) / rate
        return np.where(wait < 0.5 / np.quantile(rate, 0.75), -wait, -np.inf)

    with np.errstate(all="ignore"):
        later = census(model, _walked(model, states, urgency, _TYPICAL_ROUNDS))
    # A run will meet what is wrong there, and name it.
    return later if np.isfinite(later[1:]).all() else Census(*map(np.nan_to_num, now))


@functools.lru_cache(maxsize=8)
def _extremes(content: ByContent) -> tuple[list[str], Census]:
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
        far = csgraph.dijkstra(geometry._adjacency(), indices=0, unweighted=True)
        far = np.where(np.isfinite(far), far, 0)
        potentials, reach = {"clustered": far, "spread-out": far % 2}, int(far.max()) + 8

    def descent(start: np.ndarray, potential: Any, is_ordered: bool) -> np.ndarray:
        """Down the sum of ``potential`` times the values: the farthest first, or with some heat."""
        potential = np.append(np.broadcast_to(potential, n_sites), 0)

        def urgency(rate: np.ndarray, sites: np.ndarray, change: np.ndarray, share: float) -> Any:
            gain, noise = -(potential[sites] * change).sum(1), random.random(len(rate))
            if not is_ordered:
                gain = gain + max(0.8 - share, 0) * random.logistic(size=len(rate))
            return np.where(gain > 0, gain + noise / 2, -np.inf)

        return _walked(model, start, urgency, _MOST_ROUNDS if is_ordered else 8 * reach, is_ordered)

    with np.errstate(all="ignore"):
        if conserves(model):
            found = {name: descent(start, x, False) for name, x in potentials.items()}
        else:
            found = {"dense": descent(start, -1, True) if model.n_values else start}
            found["nearly empty"] = min(
                descent(found["dense"], 1 + far, True), descent(start, 1 + far, True), key=np.sum
            )
            if model.n_values:
                half = np.where(far < np.median(far), -1, 1 + far)
                found["phase-separated"] = descent(found["dense"], half, True)
        names = list({x.tobytes(): name for name, x in reversed(found.items())}.values())[::-1]
        return names, census(model, np.concatenate([found[name] for name in names]))


def _walked(
    model: Sites, states: np.ndarray, urgency: Callable[..., Any], rounds: int, stops: bool = False
) -> np.ndarray:
    """``urgency`` takes the open moves' rates, sites and changes, and the share of rounds done."""
    n_sites, width = model.geometry.n_sites, max(term.width for term in model.moves)
    rounds, states = (
        min(rounds, max(_MOST_WORK // len(states) // model._n_places, 2)),
        states.copy(),
    )
    for done in range(rounds):
        parts = []
        for term, (v, (rate, _, after)) in zip(
            model.moves, term_values(model, states), strict=False
        ):
            walker, place = np.nonzero(rate > 0)
            sites, new = term.sites.array[place], after[walker, place]
            is_sound = (
                (sites == n_sites) | (new >= 0) & (new < model._limit) & (new % 1 == 0)
            ).all(1)
            change, spare = (
                np.where(sites < n_sites, new - v[walker, place], 0),
                ((0, 0), (0, width - term.width)),
            )
            own = walker, rate[walker, place], np.pad(sites, spare, "edge"), np.pad(change, spare)
            parts.append([x[is_sound] for x in own])
        walker, rate, sites, change = map(np.concatenate, zip(*parts, strict=True))
        if not len(rate):
            break
        urgent = urgency(rate, sites, change, done / rounds)
        wanted = np.flatnonzero(urgent > -np.inf)
        if stops and not len(wanted):
            break
        cells, change = (walker[:, None] * (n_sites + 1) + sites)[wanted], change[wanted]
        is_inside, claims = sites[wanted] < n_sites, np.full(len(states) * (n_sites + 1), -np.inf)
        np.maximum.at(claims, cells.ravel(), np.repeat(urgent[wanted], width))
        wins = ((claims[cells] == urgent[wanted, None]) | ~is_inside).all(1)
        moved = np.bincount(cells[wins].ravel(), change[wins].ravel(), len(claims))
        states += int32(moved).reshape(len(states), -1)[:, :-1]
    return states
