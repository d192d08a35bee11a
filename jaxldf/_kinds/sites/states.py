"""The states that a site process reaches, found by a search from its start."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._contract import MAX_DEPTH, MAX_MOVES, StateGraph, TooManyStates
from jaxldf._kinds.sites.packing import Packing
from jaxldf._kinds.sites.terms import Sites, evaluated
from jaxldf._kinds.sites.walks import first_states, term_values
from jaxldf._tree import ByContent, int32, is_traced, known, namespace

_N_KEYS, _BATCH_NUMBERS = 1024, 2**21


class Listed(NamedTuple):
    """For one term: its distinct ``(mark, *v)``; and for each use, which and where."""

    patterns: np.ndarray
    pattern: np.ndarray
    place: np.ndarray
    source: np.ndarray
    target: np.ndarray


def site_graph(model: Sites, max_states: int) -> StateGraph:
    """Any numbers from 0 to 1 show which traced rates vanish by construction. That is checked."""
    generic, values = np.random.default_rng(0), known(model)
    guessed = jax.tree.map(
        lambda x: generic.uniform(0.3, 0.7, x.shape).astype(x.dtype) if is_traced(x) else x, values
    )
    start, listed, closed = _explore(ByContent(guessed), max_states)
    xp, edges, b = namespace(model._terms), [], np.zeros(len(start))
    for term, own, shut in zip(model._terms, listed, closed, strict=True):
        rate, added, _ = evaluated(term, own.patterns[:, 1:], own.patterns[:, 0])
        if rate is None:
            b = added[own.pattern].reshape(len(start), -1).sum(1)
            continue
        scale, a = (x[own.place] if np.ndim(x) else x for x in (term.scale, term.a))
        rate, a = rate[own.pattern] * scale, a if added is None else added[own.pattern]
        if is_traced(known(term.rate)) and len(shut):
            rate += jnp.where(
                (evaluated(term, shut[:, 1:], shut[:, 0]).rate != 0).any(), jnp.nan, 0
            )
        edges.append((own.source, own.target, rate, xp.broadcast_to(a, rate.shape)))
    source, target, rate, a = zip(*edges, strict=True)
    order = np.argsort(np.concatenate(source), kind="stable")
    ends = (np.concatenate(x)[order] for x in (source, target))
    return StateGraph(*ends, *(xp.concatenate(x)[order] for x in (rate, a)), b, start)  # type: ignore[call-arg]


@functools.lru_cache(maxsize=2)
def _explore(content: ByContent, max_states: int) -> tuple[np.ndarray, list[Listed], list[Any]]:
    model: Sites = content.tree
    packing, limit = Packing.of(model), min(max_states, MAX_MOVES // model._n_places)
    batch = max(_BATCH_NUMBERS // sum(term.sites.array.size for term in model._terms), 1)

    def expanded(keys: np.ndarray) -> Any:
        for first in range(0, len(keys), batch):
            words = keys[first : first + batch].view(np.uint32).reshape(-1, max(packing.n_words, 2))
            yield first, _moves(model, words, limit)

    firsts = packing.pack(first_states(model, min(_N_KEYS, batch)).T)
    firsts = np.pad(firsts, ((0, 0), (0, packing.n_words == 1)))
    seen, copies = np.unique(_keys(firsts), return_counts=True)
    firsts, fresh, depth = seen, seen, 0
    while len(fresh):
        found = []
        for _, moves in expanded(fresh):
            keys = np.unique(np.concatenate([own[-1] for own in moves]))
            places = np.searchsorted(seen, keys)
            is_new = seen[np.minimum(places, len(seen) - 1)] != keys
            seen = np.insert(seen, places[is_new], keys[is_new])
            found.append(keys[is_new])
            if len(seen) > limit:
                raise TooManyStates(model, f"reaches more than the limit of {limit:,} states")
        fresh, depth = np.concatenate(found), depth + 1
        if depth > MAX_DEPTH:
            raise TooManyStates(model, f"has states more than {MAX_DEPTH:,} moves from its start")

    parts: list[list[Any]] = [[] for _ in model._terms]
    for first, moves in expanded(seen):
        for own, (rows, is_used, keys) in zip(parts, moves, strict=True):
            unique, pattern = _distinct(rows.reshape(-1, rows.shape[-1]))
            state, place = np.nonzero(is_used)
            ends = int32(place), int32(first + state), int32(np.searchsorted(seen, keys))
            own.append((unique, pattern[is_used.ravel()], *ends))
    listed, closed = [], []
    for own in parts:
        uniques, patterns, *rest = zip(*own, strict=True)
        unique, merged = _distinct(np.concatenate(uniques))
        begins = np.cumsum([0, *map(len, uniques)])
        pattern = np.concatenate([merged[k + x] for k, x in zip(begins, patterns, strict=False)])
        listed.append(Listed(unique, pattern, *map(np.concatenate, rest)))
        closed.append(np.delete(unique, np.unique(pattern), axis=0))
    start = np.zeros(len(seen))
    start[np.searchsorted(seen, firsts)] = copies / copies.sum()
    return start, listed, closed


def _moves(model: Sites, words: np.ndarray, limit: int) -> list[tuple[Any, Any, Any]]:
    """For each term: ``(mark, *v)`` at each place, whether that counts, and the targets."""
    packing, found = Packing.of(model), []
    for k, (term, (v, (rate, added, after))) in enumerate(
        zip(model._terms, term_values(model, packing.unpack(words)[:-1].T), strict=True)
    ):
        name = "b's value" if rate is None else f"moves[{k}]"
        is_used = np.full(v.shape[:2], True) if rate is None else rate > 0
        state, place = np.nonzero(is_used & (rate is not None))
        targets, is_bad = words[state], ~np.isfinite(added)
        if rate is not None:
            sites, old, new = term.sites.array[place], v[state, place], after[state, place]
            new = np.where(sites < packing.n_sites, new, 0)
            is_bad |= ~(rate >= 0) | (rate == np.inf)
            is_bad[state, place] |= ~((new >= 0) & (new < model._limit) & (new % 1 == 0)).all(1)
        if is_bad.any():
            raise ValueError(
                f"{name} gives a negative rate, a result outside 0..{model._limit - 1}, NaN or "
                f"infinity at v = {v[is_bad][0].tolist()}"
            )
        for j in range(term.width * (rate is not None)):
            word, field = np.divmod(sites[:, j], packing.per_word)
            change = np.uint32(old[:, j]) ^ np.uint32(new[:, j])
            targets[np.arange(len(state)), word] ^= change << np.uint32(field * packing.bits)
        marks = np.broadcast_to(term.marks.array, v.shape[:2])
        found.append((np.dstack([marks, v]), is_used, _keys(targets)))
    return found


def _keys(words: np.ndarray) -> np.ndarray:
    """One value for each row, which can be sorted."""
    dtype = np.uint64 if words.shape[1] == 2 else f"V{4 * words.shape[1]}"
    return np.ascontiguousarray(words).view(dtype).ravel()


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique`` of rows of small numbers, with its inverse, in far less time."""
    sizes = rows.max(0) + 1
    if np.prod(sizes, dtype=float) > 2**22:
        unique, inverse = np.unique(rows, axis=0, return_inverse=True)
        return unique, int32(inverse.ravel())
    codes = np.ravel_multi_index(tuple(rows.T), sizes)
    is_there = np.bincount(codes) > 0
    unique = np.transpose(np.unravel_index(np.flatnonzero(is_there), sizes))
    return int32(unique), int32(is_there.cumsum() - 1)[codes]
