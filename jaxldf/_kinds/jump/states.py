"""The states that a jump process reaches, found by a search from its start."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._contract import MAX_DEPTH, MAX_MOVES, StateGraph, TooManyStates
from jaxldf._kinds.jump.exits import Jumping
from jaxldf._tree import Frozen, is_traced, known, namespace

_MOST_STATES = 2**19
_N_KEYS = 1024


def jump_graph(model: Jumping, max_states: int) -> StateGraph:
    """Traced rates may add states that their values do not reach."""
    values, max_states = known(model), min(max_states, _MOST_STATES)
    if is_traced(values.init, values.jump):
        raise TypeError(f"init or jump of model holds traced numbers. {_UNTRACE}")
    guessed = is_traced(values.rates)
    # Any numbers from 0 to 1 show which rates vanish by construction. The guess is checked below.
    generic = np.random.default_rng(0)
    rates = jax.tree.map(
        lambda x: generic.uniform(0.3, 0.7, x.shape).astype(x.dtype) if is_traced(x) else x,
        values.rates,
    )
    leaves, structure = jax.tree.flatten(values._replace(rates=rates, a=None, b=None))
    try:
        with jax.core.eval_context():
            states, targets, start = _explore(structure, tuple(map(Frozen, leaves)), max_states)
    except TooManyStates as error:
        if guessed:
            raise ValueError(
                f"{error}. Its rates are traced, which may be why. {_UNTRACE}"
            ) from None
        raise

    if is_traced(model):
        rates, a, b = _tabulate(model, states)
    else:
        with jax.core.eval_context():
            rates, a, b = (np.asarray(x, float) for x in _tabulate(model, states))
    xp = namespace(rates)
    a = xp.where((rates > 0) | xp.isfinite(a), a, 0)  # a closed jump may add anything
    _require_valid(states, guessed, **known({"rates": rates, "a": a, "b": b}))
    if guessed:
        escapes = jax.lax.stop_gradient(jnp.any((rates > 0) & (targets < 0)))
        zero = jax.ShapeDtypeStruct((), bool)
        rates = rates + jax.pure_callback(_refuse_escape, zero, escapes, vmap_method="sequential")
    source, jump = np.nonzero(targets >= 0)
    edges = source.astype(np.int32), targets[source, jump], rates[source, jump], a[source, jump]
    return StateGraph(*edges, b, start)


_UNTRACE = (
    "The states of a JumpProcess cannot be listed where they depend on numbers traced by jit or "
    "vmap: build the model inside the function, with plain numbers for all that bounds its states"
)


def _refuse_escape(escapes: Any) -> np.ndarray:
    if escapes:
        raise ValueError(f"which jumps of model are open depends on traced numbers. {_UNTRACE}")
    return np.zeros((), bool)


def _require_valid(states: Any, guessed: bool, **tables: Any) -> None:
    for name, table in tables.items():
        if guessed or is_traced(table):
            continue
        table = np.asarray(table).reshape(len(table), -1)
        bad = ~np.isfinite(table) | ((table < 0) & (name == "rates"))
        if bad.any():
            row, column = np.argwhere(bad)[0]
            state = jax.tree.map(lambda x, row=row: x[row].tolist(), states)
            wanted = "finite and not negative" if name == "rates" else "finite"
            raise ValueError(
                f"the function {name} must return numbers that are {wanted}, but gives "
                f"{table[row, column]:g} at the state {state}"
            )


@jax.jit
def _tabulate(model: Jumping, states: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    rates = jax.vmap(model.rates)(states)
    a = jnp.zeros_like(rates) if model.a is None else jax.vmap(model.a)(states)
    b = jnp.zeros_like(rates[:, 0]) if model.b is None else jax.vmap(model.b)(states)
    return rates, a, b


@jax.jit
def _first_states(model: Jumping) -> Any:
    return jax.vmap(model.init)(jax.random.split(jax.random.key(0, impl="threefry2x32"), _N_KEYS))


@jax.jit
def _neighbours(model: Jumping, states: Any) -> tuple[jax.Array, Any]:
    jumps = jnp.arange(model.rates.result.shape[0], dtype=jnp.int32)
    after = jax.vmap(lambda state: jax.vmap(lambda k: model.jump(state, k))(jumps))(states)
    return jax.vmap(model.rates)(states) > 0, model._like_state(after)


@functools.lru_cache(maxsize=4)
def _explore(
    structure: Any, numbers: tuple[Frozen, ...], max_states: int
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The states, the ``(M, K)`` targets of their jumps (-1 if not a state), and the start."""
    model = structure.unflatten([jnp.asarray(number.array) for number in numbers])
    leaves, tree = jax.tree.flatten(model._state)
    record = np.dtype([(str(i), leaf.dtype, leaf.shape) for i, leaf in enumerate(leaves)])
    n_jumps = model.rates.result.shape[0]
    words = n_jumps * -(-record.itemsize // 64)
    limit, large = min(max_states, MAX_MOVES // 2 // words), max(4, 2**14 // words)

    def pack(states: Any) -> np.ndarray:
        """One string of bytes per state."""
        parts = list(map(np.asarray, jax.tree.leaves(states)))
        rows = np.empty(parts[0].shape[: parts[0].ndim - leaves[0].ndim], record)
        for i, part in enumerate(parts):
            rows[str(i)] = part + part.dtype.type(0)  # -0.0 is 0.0
        return rows.view(f"V{record.itemsize}")

    def unpack(keys: list[bytes]) -> Any:
        rows = np.frombuffer(b"".join(keys), record)
        return jax.tree.unflatten(
            tree, [np.ascontiguousarray(rows[str(i)]) for i in range(len(leaves))]
        )

    def expand(keys: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        padding = keys[:1] * ((4 if len(keys) <= 4 else large) - len(keys))
        is_open, after = _neighbours(model, unpack(keys + padding))
        return np.asarray(is_open)[: len(keys)], pack(after)[: len(keys)]

    first, copies = np.unique(pack(_first_states(model)), return_counts=True)
    queue: list[bytes] = first.tolist()
    seen, done, depth = set(queue), 0, 0
    while done < len(queue):
        keys = queue[done : done + large]
        is_open, after = expand(keys)
        fresh = [key for key in dict.fromkeys(after[is_open].tolist()) if key not in seen]
        seen.update(fresh)
        queue += fresh
        done, depth = done + len(keys), depth + (len(keys) < large)
        if len(queue) > limit:
            raise TooManyStates(model, f"reaches more than the limit of {limit:,} states")
        if depth > MAX_DEPTH:
            raise TooManyStates(model, f"has states more than {MAX_DEPTH:,} jumps from its start")

    index = {key: i for i, key in enumerate(queue)}
    targets = np.empty((len(queue), n_jumps), np.int32)
    for done in range(0, len(queue), large):
        after = expand(queue[done : done + large])[1]
        found = map(index.get, after.ravel().tolist(), itertools.repeat(-1))
        targets[done : done + large] = np.fromiter(found, np.int32).reshape(after.shape)
    return unpack(queue), targets, np.pad(copies / _N_KEYS, (0, len(queue) - len(copies)))
