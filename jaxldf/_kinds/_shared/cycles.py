"""Tail bounds for a process with jumps, from some states far from its start.

Paths that rest in such a state bound psi through ``b``. Paths that go round a short cycle of moves
from there bound it through ``a``; see `TailBounds` for the formula. A cycle begins with the move
that adds most to ``A``, or least, and goes on with those that lead back most directly.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxldf._contract import TailBounds
from jaxldf._jax import precise
from jaxldf._jax.arrays import loop
from jaxldf._kinds._shared.transitions import Transitions
from jaxldf._population.kernel import slots
from jaxldf._tree import Numbers, chosen, is_traced, namespace

LONGEST_CYCLE = 6
#: A move that changes no rate is tried again after so many repeats.
_REPEATS = 2 ** np.arange(0, 21, 4)

#: ``(states, K)``: how far from its home each state is after each move, up to a constant.
Distances = Callable[[Any, Any], Numbers]


def bounds_from(model: Transitions, far: Any, homes: Any, distances: Distances) -> TailBounds:
    """By resting in the states ``far``, and by cycles from ``homes`` unless that is None."""
    xp, (rates, _, b) = namespace(model, far), model._exits(far)
    each = [TailBounds.without_jumps(far, b, _escape(rates))]
    if homes is not None:
        count = slots(homes)
        both_ways = chosen(homes, np.tile(np.arange(count), 2))
        each.append(_cycles(model, both_ways, np.repeat([1, -1], count), distances))
    return jax.tree.map(lambda *x: xp.concatenate(x), *each)


def _cycles(model: Transitions, homes: Any, signs: np.ndarray, distances: Distances) -> TailBounds:
    xp, rows = namespace(model, homes), np.arange(len(signs))

    def go_on(states: Any, urge: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
        """The states after the most urgent open moves; those moves; and the terms of the bound."""
        exits = model._exits(states)
        k = xp.argmax(xp.where(exits.rates > 0, urge(exits), -np.inf), 1).astype(np.int32)
        rate, a = exits.rates[rows, k], exits.a[rows, k]
        terms = xp.stack([1 + 0 * rate, exits.b, _escape(exits.rates), precise.log(rate), a])
        return model._after(states, k), k, terms.astype(np.float32)

    def turn(old: Any, number: Any) -> Any:
        states, sums, is_closed = old
        states, _, terms = go_on(states, lambda _: -distances(states, homes))
        return states, sums + xp.where(is_closed, 0, terms), is_closed | _are_equal(states, homes)

    first, k, sums = go_on(
        homes, lambda x: signs[:, None] * x.a * (1 + 1e-3 * x.rates / x.rates.max())
    )
    walk = first, sums, _are_equal(first, homes) | _only_counts(model, homes, first, k)
    if is_traced(model, homes):
        walk = loop(LONGEST_CYCLE - 1, lambda number, x: turn(x, number), walk)
    else:
        walk = functools.reduce(turn, range(LONGEST_CYCLE - 1), walk)
    _, sums, is_closed = walk
    b, escape, log_rate, added = sums[1:] / sums[0]
    bounds = TailBounds.without_jumps(homes, b, xp.where(is_closed, escape, np.inf))
    return bounds._replace(rate=precise.exp(log_rate), added=added)


def _only_counts(model: Transitions, before: Any, after: Any, k: Numbers) -> Numbers:
    """Whether move ``k`` only raises a count that no function reads, and so can go on for ever."""
    xp, count = namespace(model, before), slots(before)
    if any(x.dtype == bool for x in jax.tree.leaves(before)):
        return xp.zeros(count, bool)
    repeats = np.array([0, *_REPEATS])

    def repeated(x: Any, y: Any) -> Any:
        return xp.concatenate([(x + n * (y - x)).astype(x.dtype) for n in repeats.tolist()])

    states = jax.tree.map(repeated, before, after)
    rates, a, b = model._exits(states)
    change = jax.tree.map(
        lambda x, y: x - y, model._after(states, xp.tile(k, len(repeats))), states
    )
    behaviour = rates, xp.where(rates > 0, a, 0), b, change
    at_home = chosen(behaviour, np.tile(np.arange(count), len(repeats)))
    return _are_equal(behaviour, at_home).reshape(len(repeats), count).all(0)


def _are_equal(first: Any, second: Any) -> Numbers:
    each = jax.tree.map(lambda x, y: (x == y).reshape(len(x), -1).all(1), first, second)
    return jax.tree.reduce(lambda x, y: x & y, each)


def _escape(rates: Numbers) -> Numbers:
    return namespace(rates).where(rates >= 0, rates, np.nan).sum(-1)
