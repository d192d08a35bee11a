"""Lower bounds on psi for a jump process, from some states far from its start.

Keeping only some paths can only lower psi. With ``r`` the escape rate, the paths that rest in one
state, and those that go round one cycle of moves with the rates ``w``, give

    psi >= -s b - r,
    psi >= geometric mean of w exp(-s a)  -  mean of (s b + r).

A cycle begins at its *home* with the move that adds most to ``A``, or least, and goes on with those
that lead back most directly. It counts if it is home within `LONGEST_CYCLE` moves.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxldf._contract import TailBounds
from jaxldf._jax import precise
from jaxldf._jax.arrays import loop
from jaxldf._kinds._shared.transitions import Exits, Transitions
from jaxldf._population.kernel import slots
from jaxldf._tree import Numbers, chosen, is_traced, namespace

LONGEST_CYCLE = 6
#: A move that seems to change no rate is checked again after each of these numbers of repeats.
_REPEATS = 2 ** np.arange(20, -1, -4, dtype=np.int32)

#: ``(states, K)``: how far from its home each state is after each move, up to a constant.
Distances = Callable[[Any, Any], Numbers]


def bounds_from(model: Transitions, far: Any, homes: Any, distances: Distances) -> TailBounds:
    """The bounds from resting in the states ``far``, and from cycles at ``homes``, if given."""
    xp, (rates, _, b) = namespace(model, far), model._exits(far)
    each = [TailBounds.without_jumps(far, b, _escape(rates))]
    if homes is not None:
        count = slots(homes)
        both_ways = chosen(homes, np.tile(np.arange(count), 2))
        each.append(_cycles(model, both_ways, np.repeat([1, -1], count), distances))
    return jax.tree.map(lambda *x: xp.concatenate(x), *each)


def _cycles(model: Transitions, homes: Any, signs: np.ndarray, distances: Distances) -> TailBounds:
    """The bound from one cycle for each home. Its first move adds most to ``sign * A``."""
    xp, rows = namespace(model, homes), np.arange(len(signs))

    def move(states: Any, exits: Exits, preference: Numbers) -> tuple[Any, Numbers, Numbers]:
        """Make the preferred open moves. Returns the new states, the moves, and the terms."""
        k = xp.argmax(xp.where(exits.rates > 0, preference, -np.inf), 1).astype(np.int32)
        rate, a = exits.rates[rows, k], exits.a[rows, k]
        count = xp.where(rate > 0, 1, np.nan)  # a dead end bounds nothing
        terms = xp.stack([count, exits.b, _escape(exits.rates), precise.log(rate), a])
        return model._after(states, k), k, terms.astype(np.float32)

    def move_homewards(_: Any, old: Any) -> Any:
        states, sums, is_closed = old
        states, _, terms = move(states, model._exits(states), -distances(states, homes))
        return states, sums + xp.where(is_closed, 0, terms), is_closed | _are_equal(states, homes)

    exits = model._exits(homes)
    tie_break = 1 + 1e-3 * exits.rates / exits.rates.max(1, keepdims=True)
    first, k, sums = move(homes, exits, signs[:, None] * exits.a * tie_break)
    is_closed = _are_equal(first, homes) | _only_counts(model, homes, first, k)
    _, sums, is_closed = _loop(LONGEST_CYCLE - 1, move_homewards, (first, sums, is_closed))
    b, escape, log_rate, added = sums[1:] / sums[0]
    bounds = TailBounds.without_jumps(homes, b, xp.where(is_closed, escape, np.inf))
    return bounds._replace(rate=precise.exp(log_rate), added=added)


def _only_counts(model: Transitions, before: Any, after: Any, k: Numbers) -> Numbers:
    """Whether move ``k`` only raises a count that no function reads, and so can go on for ever."""
    xp = namespace(model, before)
    if any(x.dtype == bool for x in jax.tree.leaves(before)):
        return xp.zeros(len(k), bool)

    def behaviour(states: Any) -> Any:
        rates, a, b = model._exits(states)
        change = jax.tree.map(xp.subtract, model._after(states, k), states)
        return rates, xp.where(rates > 0, a, 0), b, change

    def compare(index: Any, is_same: Numbers) -> Numbers:
        if not is_traced(is_same) and not is_same.any():
            return is_same
        repeats = xp.asarray(_REPEATS)[index]
        later = jax.tree.map(lambda x, y: (x + repeats * (y - x)).astype(x.dtype), before, after)
        return is_same & _are_equal(behaviour(later), at_home)

    at_home = behaviour(before)
    return _loop(len(_REPEATS), compare, k >= 0)


def _loop(count: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    """A compiled loop if ``carry`` is traced, and Python's if it is known."""
    if is_traced(carry):
        return loop(count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def _are_equal(first: Any, second: Any) -> Numbers:
    each = jax.tree.map(lambda x, y: (x == y).reshape(len(x), -1).all(1), first, second)
    return jax.tree.reduce(lambda x, y: x & y, each)


def _escape(rates: Numbers) -> Numbers:
    """Each state's sum of rates; NaN if one is negative, so that the state gives no bound."""
    return namespace(rates).where(rates >= 0, rates, np.nan).sum(-1)
