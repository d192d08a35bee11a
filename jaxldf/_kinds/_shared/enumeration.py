"""The states that a process with jumps can reach, by a breadth-first search from its start.

States are handled as *keys*, one sortable value for each. Which states exist must be known before
anything is compiled. So where rates are traced, any positive numbers stand in for them; and once
their values are there, it is checked that they open no other move.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._contract import MAX_DEPTH, MAX_MOVES, StateGraph, TooManyStates, state_size
from jaxldf._kinds._shared.transitions import Exits, Transitions
from jaxldf._population.kernel import slots
from jaxldf._tree import ByContent, chosen, int32, is_traced, joined, known, namespace

#: The draws that stand for a random start.
N_STARTS = 1024
#: The numbers in the targets of all moves from one batch of states. It bounds the memory.
_BATCH_NUMBERS = 2**22
UNTRACE = (
    "States cannot be listed where they depend on numbers traced by jit or vmap: build the model "
    "inside the function, with plain numbers for all that bounds its states"
)

#: Given keys, it returns for each move the source's index, the move, and the target's key.
MovesFrom = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Listing(NamedTuple):
    """The keys of some states, and the moves among them."""

    keys: np.ndarray
    #: For each move between two of the states, sorted by source.
    source: np.ndarray
    move: np.ndarray
    target: np.ndarray


def reachable(
    model: Any,
    first: np.ndarray,
    moves_from: MovesFrom,
    batch: int,
    limit: float,
    most_depth: float,
) -> np.ndarray:
    """The keys that can be reached from the sorted keys ``first``, in the order of finding."""
    seen, levels = first, [first]
    while len(levels[-1]):
        level = [first[:0]]
        for k in range(0, len(levels[-1]), batch):
            targets = moves_from(levels[-1][k : k + batch])[2]
            new, when = np.unique(targets[~_find(seen, targets)[1]], return_index=True)
            seen = np.insert(seen, np.searchsorted(seen, new), new)
            level.append(new[np.argsort(when)])
            require_few_states(model, len(seen), limit)
        levels.append(np.concatenate(level))
        if len(levels) > most_depth:
            raise TooManyStates(
                model, f"has states more than {most_depth:,.0f} moves from its start"
            )
    return np.concatenate(levels)


def listed(keys: np.ndarray, moves_from: MovesFrom, batch: int) -> Listing:
    """The moves among these states. Those that lead elsewhere are left out."""
    by_key, parts = int32(np.argsort(keys, kind="stable")), []
    ordered = keys[by_key]
    for k in range(0, len(keys), batch):
        source, move, targets = moves_from(keys[k : k + batch])
        place, is_there = _find(ordered, targets)
        rows = np.flatnonzero(is_there)[np.argsort(source[is_there], kind="stable")]
        parts.append((int32(k + source[rows]), int32(move[rows]), by_key[place[rows]]))
    return Listing(keys, *joined(parts))


def require_few_states(model: Any, count: float, limit: float) -> None:
    if count > limit:
        raise TooManyStates(model, f"reaches more than the limit of {int(limit):,} states")


def graph_of(
    model: Transitions, starts: Any, max_states: int, n_values: int | None = None
) -> StateGraph:
    """The graph of all that the model reaches from ``starts``, which are equally likely.

    ``n_values`` is for a state that is one array of whole numbers below it. `Transitions._after`
    must then give -1 for any other result.
    """
    values = known(model)
    is_guess = is_traced(values)
    # A derivative in a rate that is zero needs that move too, and so does a rate that is zero only
    # at the guess. Sites have too many closed moves to list them for the second reason.
    with_closed = is_traced(model) and (n_values is None or not is_guess)
    content = ByContent((with_generic_numbers(values), starts))
    try:
        states, listing, start = _search(content, max_states, n_values, with_closed, is_guess)
    except TooManyStates as error:
        if not is_guess:
            raise
        raise ValueError(f"{error}. Its numbers are traced, which may be why. {UNTRACE}") from None
    rates, a, b = model._exits(states) if is_traced(model) else _known_exits(model, states)
    a = namespace(rates, a).where((rates > 0) | namespace(a).isfinite(a), a, 0)
    edges = listing.source, listing.move
    if is_traced(known(rates)):
        is_unlisted = np.ones(rates.shape, bool)
        is_unlisted[edges] = False
        escapes = jax.lax.stop_gradient(jnp.any((rates != 0) & is_unlisted))
        # The callback returns zero, which is added so that XLA cannot drop the check.
        zero = jax.ShapeDtypeStruct((), bool)
        rates = rates + jax.pure_callback(_refuse_escape, zero, escapes, vmap_method="sequential")
    return StateGraph(listing.source, listing.target, rates[edges], a[edges], b, start)


def with_generic_numbers(model: Any) -> Any:
    """The model in NumPy, with arbitrary numbers between 0 and 1 in place of traced ones."""
    random = np.random.default_rng(0)

    def value(x: Any) -> np.ndarray:
        return random.uniform(0.3, 0.7, x.shape).astype(x.dtype) if is_traced(x) else np.asarray(x)

    return jax.tree.map(value, known(model))


def _n_moves_and_batch(model: Transitions, states: Any) -> tuple[int, int]:
    """``K``, and how many states can be expanded at once."""
    n_moves = model._exits(chosen(states, [0])).rates.shape[1]
    return n_moves, max(_BATCH_NUMBERS // (n_moves * state_size(model._state)), 1)


def _known_exits(model: Transitions, states: Any) -> Exits:
    """`Transitions._exits` in batches, since it needs far more memory than its result."""
    batch = _n_moves_and_batch(model, states)[1]
    parts = (chosen(states, slice(k, k + batch)) for k in range(0, slots(states), batch))
    return joined([model._exits(part) for part in parts])


@functools.lru_cache(maxsize=4)
def _search(
    content: ByContent, max_states: int, n_values: int | None, with_closed: bool, is_guess: bool
) -> tuple[Any, Listing, np.ndarray]:
    """The states, their moves, and the chance of starting in each."""
    model, starts = content.tree
    codec, (n_moves, batch) = _Codec(model._state, n_values), _n_moves_and_batch(model, starts)

    def moves_from(keys: np.ndarray, with_closed: bool = False) -> Any:
        states = codec.states(keys)
        exits = model._exits(states)
        if not is_guess:  # guessed numbers may lie outside the range that the user means
            _require_valid(states, exits)
        source, move = np.nonzero((exits.rates > 0) | with_closed)
        after = model._after(chosen(states, source), move)
        if n_values is not None:
            is_sound = (after >= 0).all(tuple(range(1, after.ndim)))
            if len(bad := source[~is_sound & (exits.rates[source, move] > 0)]):
                raise ValueError(
                    f"a move gives a result outside 0..{n_values - 1} at the state "
                    f"{states[bad[0]].tolist()}"
                )
            source, move, after = chosen((source, move, after), is_sound)
        return source, move, codec.keys(after)

    first, copies = np.unique(codec.keys(starts), return_counts=True)
    # A move of a large state counts once for each 64 bytes of its key.
    limit = min(max_states, MAX_MOVES // (n_moves * -(-first.itemsize // 64)))
    keys = reachable(model, first, moves_from, batch, limit, MAX_DEPTH)
    start = np.pad(copies / slots(starts), (0, len(keys) - len(first)))
    if n_values is not None:
        keys, start = chosen((keys, start), np.argsort(keys))
    listing = listed(keys, functools.partial(moves_from, with_closed=with_closed), batch)
    return codec.states(keys), listing, start


class _Codec:
    """Turns states into keys: ``sum_i x_i n_values^i`` if that fits 63 bits, or else the bytes."""

    def __init__(self, state: Any, n_values: int | None) -> None:
        self._leaves, self._structure = jax.tree.flatten(state)
        self._record = np.dtype([(str(i), x.dtype, x.shape) for i, x in enumerate(self._leaves)])
        self._base, self._powers = n_values or 0, None
        if n_values and n_values ** state_size(state) < 2**63:
            self._powers = n_values ** np.arange(state_size(state))

    def keys(self, states: Any) -> np.ndarray:
        if self._powers is not None:
            return np.reshape(states, (-1, len(self._powers))) @ self._powers
        rows = np.empty(slots(states), self._record)
        for i, leaf in enumerate(jax.tree.leaves(states)):
            rows[str(i)] = leaf + leaf.dtype.type(0)  # -0.0 is 0.0
        return rows.view(f"V{self._record.itemsize}")

    def states(self, keys: np.ndarray) -> Any:
        if self._powers is not None:
            digits = int32(keys[:, None] // self._powers % self._base)
            return digits.reshape(-1, *self._leaves[0].shape)
        rows = keys.view(self._record)
        leaves = [np.ascontiguousarray(rows[name]) for name in rows.dtype.names or ()]
        return jax.tree.unflatten(self._structure, leaves)


def _find(ordered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each of ``wanted`` stands in ``ordered``, and whether it is there at all."""
    index = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return index, ordered[index] == wanted


def _require_valid(states: Any, exits: Exits) -> None:
    """Refuse negative rates and numbers that are not finite, except ``a`` of a closed move."""
    rates, a, b = exits
    for name, values, is_sound in [
        ("rates", rates, (rates >= 0) & (rates < np.inf)),
        ("a", a, np.isfinite(a) | (rates == 0)),
        ("b", b, np.isfinite(b)),
    ]:
        if not is_sound.all():
            where = tuple(np.argwhere(~is_sound)[0])
            state = jax.tree.map(lambda x: x.tolist(), chosen(states, where[0]))
            wanted = "finite and not negative" if values is rates else "finite"
            raise ValueError(
                f"the function {name} must return numbers that are {wanted}, but gives "
                f"{values[where]:g} at the state {state}"
            )


def _refuse_escape(escapes: Any) -> np.ndarray:
    if escapes:
        raise ValueError(f"which moves of model are open depends on traced numbers. {UNTRACE}")
    return np.zeros((), bool)
