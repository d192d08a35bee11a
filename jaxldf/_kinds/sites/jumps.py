"""Gillespie's direct method for sites, with the move drawn from a tree of sums of rates.

With the guided rates ``W`` and the local eigenvalue ``V`` of `rates`, each clone repeats

    wait an exponential time of mean 1 / sum W,
    add (V - shift) times that wait to its log-weight,
    descend the tree to a place, with the chance W / sum W, and make its move,

until its time ``dt`` is up. Here the whole tree is built anew for each move, which suits any guide,
and few sites. Sums are always added up afresh from the level below, so no rounding builds up,
however far apart the rates are.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH
from jaxldf._jax import random
from jaxldf._jax.arrays import add_at, float32, loop_while, sum_of_rows, take
from jaxldf._jax.compiler import drawn_once, kept
from jaxldf._kinds._shared.open_ended import worst
from jaxldf._kinds._shared.transitions import heat_by_slot, heated, moves_of_a_heated_step
from jaxldf._kinds.sites import wiring
from jaxldf._kinds.sites.blocks import Blocks
from jaxldf._kinds.sites.packing import SiteKernel
from jaxldf._kinds.sites.rates import Chosen, Everywhere, Unpacked, rates_at, steps_of, values_at
from jaxldf._kinds.sites.terms import Sites, Term
from jaxldf._kinds.sites.wiring import RADIX
from jaxldf._population.faults import MOST_JUMPS, Fault, fault_if, in_move
from jaxldf._population.kernel import Clock, Mutation
from jaxldf._tree import Numbers


class SiteJumpState(NamedTuple):
    """How far the clones have come within one cloning step."""

    turn: Array
    unpacked: Unpacked
    #: The tree, where it is kept; and the page that each clone has still to refresh, or -1.
    tree: Any
    page: Any
    time_left: Array
    log_weight: Array
    flux: Any
    fault: Array


class SiteJumps(SiteKernel):
    """`LocalJumps` overrides how the tree is stored and refreshed, and a score the flux."""

    staggered = True

    def __init__(
        self, model: Sites, s: Numbers, dt: Numbers, guide: LogH | None, typical_rate: Numbers = 0.0
    ) -> None:
        self.model, self.s = model._replace(), float32(s)
        self.clock = Clock(dt, 0.0 if guide is None or guide.psi is None else guide.psi)
        if isinstance(guide, Blocks):
            tables = {name: vars(guide)[name] for name in ("table", "slopes", "pairs")}
            guide = guide._replace(**jax.tree.map(float32, tables))
        self.guide, self.typical_rate = guide, float32(typical_rate)
        #: If given, how far the rates of the last slots are flattened. Their time is then ignored.
        self.heat: Numbers = None

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        size, n_levels = len(clones), len(self._sizes)
        zeros = jnp.zeros(size, jnp.float32)
        most: Any = MOST_JUMPS
        if self.heat is not None:
            most = jnp.where(self.heat > 0, moves_of_a_heated_step(self.model._n_places), most)

        def turn(old: SiteJumpState) -> SiteJumpState:
            words = random.words(key, old.turn, 1 + n_levels, random.lanes(size))
            tree, (total, local, *b) = self._sums(old)

            wait = random.exponential(words[0]) / total
            wait = wait if self.heat is None else jnp.where(self.heat > 0, 0 * wait, wait)
            # A clone whose functions fail stays put, to be examined afterwards.
            is_due = (wait < old.time_left) & jnp.isfinite(local) & (old.fault == 0)
            is_ready = (old.turn < most) & (True if old.page is None else old.page < 0)
            stay = jnp.where(is_ready, jnp.where(is_due, wait, old.time_left), 0)
            stay, jumps = drawn_once((stay, is_due & is_ready))
            place: Any = 0
            for level in reversed(range(n_levels)):
                weights = self._children(tree, level, place)
                child = random.pick(weights, words[1 + level :], words[0])
                place = drawn_once(place * RADIX + child)
            log_weight = old.log_weight + jnp.where(is_ready, stay * (local - self.clock.shift), 0)
            unpacked, added, fault = self.apply_move(old.unpacked, place, jumps)
            flux = jax.tree.map(jnp.add, old.flux, self._flux(added, stay * sum(b)))
            new = SiteJumpState(
                old.turn + 1,
                unpacked,
                old.tree,
                old.page,
                old.time_left - stay,
                jnp.float32(log_weight),
                flux,
                jnp.maximum(old.fault, fault),
            )
            return self._refresh(new, place, jumps)

        unpacked = self._unpack_values(self.packing.unpack(clones))
        time_left, flux = zeros + jnp.float32(self.clock.dt), self.no_flux(size)
        start = SiteJumpState(
            jnp.int32(0), unpacked, None, None, time_left, zeros, flux, jnp.int32(zeros)
        )

        def goes_on(now: SiteJumpState) -> Array:
            return (now.time_left > 0) & (now.turn < most)

        end = loop_while(goes_on, turn, self._begin(start))
        values = self._values(end.unpacked)
        if self.heat is not None:  # the last local eigenvalue stands for the rest of the step
            local = self._sums(end)[1][1]
            end = end._replace(log_weight=end.log_weight + end.time_left * local, time_left=zeros)
        blame = self._blame(end.log_weight, lambda: self.find_fault(values))
        fault = worst(end.fault, fault_if(end.time_left > 0, Fault.TOO_MANY_JUMPS), blame)
        clones = self.packing.pack(values[:-1])
        return Mutation(clones, end.log_weight, end.flux, fault, turns=end.turn)

    def likely_turns(self) -> int:
        return int(2 * self.typical_rate * self.clock.dt) + 24

    def _unpack_values(self, values: Array) -> Unpacked:
        """The sites' values, with the blocks' entries and the field that the guide needs."""
        guide = self.guide
        if not isinstance(guide, Blocks):
            return Unpacked(kept(values))
        field, values = None, kept(values)
        if guide.pairs is not None:
            capped = jnp.float32(jnp.minimum(values[:-1], guide.levels - 1))
            field = jnp.matmul(capped.T, guide.pairs, precision="highest")
        return Unpacked(kept(jnp.concatenate([values, jnp.int32(guide.entries(values))])), field)

    def rates(self, term: Term, view: Any, unpacked: Unpacked) -> list[Array]:
        """``(rows, clones)`` for each channel: guided rates, and shares of ``V`` and ``b``."""
        found = rates_at(term, view, unpacked, self.s, self.guide, self.model)
        if self.heat is not None:
            heat = heat_by_slot(found.guided.shape[-1]) * self.heat
            found = found._replace(guided=heated(found.guided, heat))
        return list(found[: len(self._channels)])

    def apply_move(
        self, unpacked: Unpacked, place: Array, jumps: Array
    ) -> tuple[Unpacked, Any, Array]:
        """Make the move at ``place`` in each clone that ``jumps``.

        It returns the new numbers, what the move adds to the flux, and any fault of its result.
        """
        model, guide, n_sites = self.model, self.guide, self.model.geometry.n_sites
        first, fault, field = 0, jnp.int32(0), unpacked.field
        added, entries = [], []
        for k, term in enumerate(model.moves):
            is_own = jumps & (place >= first) & (place < first + term.size)
            view = self._view(jnp.clip(place - first, 0, term.size - 1)[None])
            v, values = values_at(term, view, unpacked)
            sites, first = view.column(term.sites.array), first + term.size
            counts, after = is_own & (sites < n_sites), values.after
            own = _fault_of(term, model, v, after, counts)
            fault = jnp.maximum(fault, in_move(own[0], k))
            old = [v[j] for j in term.written]
            new = [
                jnp.where(counts[j] & (own == 0), jnp.int32(after[j]), v[j]) for j in term.written
            ]
            entries += [(sites[j], y - x) for j, x, y in zip(term.written, old, new, strict=True)]
            added.append(self._flux_of_move(k, view, v, values.added, is_own))
            if not isinstance(guide, Blocks):
                continue
            steps = steps_of(guide, old, new)
            if len(guide.offsets):
                blocks, weights = map(view.column, wiring.touched_blocks(term, guide, n_sites))
                change: Any = sum(weights[:, j] * step for j, step in enumerate(steps))
                entries.append((blocks[:, 0] + (n_sites + 1), change[:, 0]))
            for j, step in zip(term.written, steps, strict=True) if field is not None else ():
                site, step = kept((jnp.minimum(sites[j, 0], n_sites - 1), jnp.float32(step)))
                field += step.T * take(guide.pairs, site)
        index, change = (jnp.concatenate(x) for x in zip(*entries, strict=True))
        index, change = kept((index * view.stride + view.first, change))
        numbers = add_at(unpacked.numbers.ravel(), index.ravel(), change.ravel())
        added = jax.tree.map(lambda *each: sum(each), *added)
        return Unpacked(numbers.reshape(unpacked.numbers.shape), field), kept(added), kept(fault)

    def _flux_of_move(self, k: int, view: Chosen, v: Array, a: Array, is_own: Array) -> Any:
        """What ``moves[k]`` adds to the flux, in the clones that make it."""
        return jnp.where(is_own, a, 0).ravel()

    def _flux(self, added: Any, from_b: Any) -> Any:
        """What one turn adds to the flux, from its move and from its wait."""
        return added + from_b

    @property
    def _sizes(self) -> list[int]:
        return wiring.level_sizes(self.model._n_places)

    @property
    def _channels(self) -> range:
        """What is summed over the places: guided rates, shares of ``V``, and any ``b``."""
        return range(2 if self.model.b is None else 3)

    def _view(self, rows: Array) -> Chosen:
        return Chosen(rows, rows.shape[-1], np.arange(rows.shape[-1], dtype=np.int32))

    def _values(self, unpacked: Unpacked) -> Array:
        return unpacked.numbers[: self.model.geometry.n_sites + 1]

    def everywhere(self, unpacked: Unpacked) -> list[Array]:
        """`rates` at all places."""
        if unpacked.field is not None:  # only as a vector is it sure to be transposed in memory
            field = kept(unpacked.field.T.ravel()).reshape(unpacked.field.shape[::-1])
            unpacked = unpacked._replace(field=field)
        each = [self.rates(term, Everywhere(), unpacked) for term in self.model._terms]
        return [jnp.concatenate(channel) for channel in zip(*each, strict=True)]

    def _levels(self, rates: Array) -> list[Array]:
        """The tree of sums over ``rates``: ``(nodes, clones)`` for each level, places first."""
        levels: list[Array] = []
        for size in self._sizes:
            if levels:
                rates = functools.reduce(jnp.add, (levels[-1][k::RADIX] for k in range(RADIX)))
            levels.append(kept(jnp.pad(rates, ((0, size - len(rates)), (0, 0)))))
        return levels

    def _sums(self, now: SiteJumpState) -> tuple[Any, list[Array]]:
        """The tree, and each channel's sum."""
        guided, *others = self.everywhere(now.unpacked)
        tree = self._levels(guided)
        return tree, [sum_of_rows(x) for x in (tree[-1], *kept(others))]

    def _children(self, tree: Any, level: int, node: Any) -> Array:
        """``(RADIX, clones)``: the rates of the children of ``node``, which lie on ``level``."""
        if level == len(tree) - 1:
            return tree[level]
        size, below = len(node), np.arange(RADIX, dtype=np.int32)[:, None]
        index = (node * RADIX + below) * size + np.arange(size, dtype=np.int32)
        return kept(take(tree[level].ravel(), kept(index)))

    def _begin(self, start: SiteJumpState) -> SiteJumpState:
        """Prepare whatever is kept between turns; here, nothing."""
        return start

    def _refresh(self, now: SiteJumpState, place: Array, jumps: Array) -> SiteJumpState:
        """Bring what is kept up to date after a move; here, nothing."""
        return now

    def find_fault(self, values: Array, with_results: bool = False) -> Array:
        """For each clone, the `Fault` that names the function which fails there, if any does."""
        faults = []
        for k, term in enumerate(self.model._terms):
            v, (rate, added, after) = values_at(term, Everywhere(), Unpacked(values))
            if rate is None:
                faults.append(fault_if(~jnp.isfinite(added).all(0), Fault.B))
                continue
            faults.append(in_move(fault_if(((rate > 0) & ~jnp.isfinite(added)).any(0), Fault.A), k))
            is_sound = ((rate >= 0) & (rate < jnp.inf)).all(0)
            faults.append(in_move(fault_if(~is_sound, Fault.RATES), k))
            if with_results:
                counts = (rate > 0) & (term.sites.array.T[..., None] < len(values) - 1)
                faults.append(in_move(_fault_of(term, self.model, v, after, counts).max(0), k))
        return worst(*faults)

    def log_preference(self, clones: Array) -> Array:
        if self.guide is None:
            return super().log_preference(clones)
        return jax.vmap(self.guide.log_h)(self.states(clones))

    def work(self, n_clones: int) -> Numbers:
        return self.typical_rate * self.clock.dt

    def rounding(self) -> float:
        """The error of psi from guided rates less plain ones, a difference that loses digits."""
        return 0.0 if self.guide is None else 1.5e-8 * float(self.typical_rate)

    def _look_ups(self, term: Term) -> float:
        """Roughly how many look-ups the guide needs at one place."""
        guide, n_sites = self.guide, self.model.geometry.n_sites
        if guide is None or not term.written:
            return 0
        if not isinstance(guide, Blocks):
            return 2 * n_sites
        count = (
            wiring.touched_blocks(term, guide, n_sites).blocks.shape[1] if len(guide.offsets) else 0
        )
        return 1 + count + (0 if guide.slopes is None else len(term.written))

    def cost(self) -> float:
        places = sum(x.size * (6 + x.width + 2 * self._look_ups(x)) for x in self.model._terms)
        return 60 + 4 * self.model.geometry.n_sites + places

    def effort(self) -> float:
        places = sum(x.size * (1 + x.width / 4 + self._look_ups(x)) for x in self.model._terms)
        has_pairs = isinstance(self.guide, Blocks) and self.guide.pairs is not None
        return 60 + places + (2 * self.model.geometry.n_sites if has_pairs else 0)


def _fault_of(term: Term, model: Sites, v: Array, after: Array, counts: Array) -> Array:
    """``(rows, clones)`` faults of a move's results, at the sites that ``counts`` marks."""
    others = np.isin(np.arange(term.width), term.written, invert=True)[:, None, None]
    faults: list[tuple[Any, Fault]] = [
        (~((after >= 0) & (after % 1 == 0)), Fault.RESULT),
        (after >= model._limit, Fault.RESULT if model.n_values else Fault.COUNT),
        (others & (after != v), Fault.UNFORESEEN),
    ]
    each = worst(*(fault_if(counts & x, fault) for x, fault in faults))
    return kept(worst(*each))
