"""How a finite chain of ``M`` states is simulated: by drawing from the rows of a matrix.

A non-negative matrix is a row sum times probabilities, ``T[i, j] = Y[i] p[i, j]``. A clone moves by
``p`` and then earns the ``Y`` of the state that it reached, so that selection sees the weight of
the move ahead; a run begins with a weight alone. A guide multiplies ``T[i, j]`` by ``h[j] / h[i]``.

    kernel      when                                  T
    Occupation  M <= 16; or M <= 512 and M^2 <= N_c   exp(dt L_s), once a step
    Indexed     otherwise, up to 512 states           the same
    Indexed     more states                           1 + (L_s - shift) / rate, rate dt times

The last is uniformization, for which `Clock.psi` gives psi exactly. In discrete time ``T`` is the
tilted matrix: to the power ``dt``, or applied ``dt`` times. `Occupation` is never taken where each
clone needs a slot of its own. The event-driven methods use `ChainMoves`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import tilt, tilted_rate
from jaxldf._jax import binomial, precise, random
from jaxldf._jax.arrays import float32, fused_loop, take
from jaxldf._kinds.chain.matrix import Chain, local_eigenvalues
from jaxldf._kinds.chain.propagator import propagator
from jaxldf._population import resampling
from jaxldf._population.events import Bounds, Moves
from jaxldf._population.kernel import Clock, Kernel, Mutation
from jaxldf._tree import Numbers, namespace

#: Up to here exp(dt L_s) is computed, so that fast rates cost nothing.
MOST_DENSE_STATES = 512
#: So few states are cheap as occupation numbers at any N_c, and their sums are unrolled.
_ALWAYS_GROUPED_STATES = _MOST_UNROLLED_STATES = 16
#: `ChainMoves` pads every row to the longest, in tables of up to so many entries.
_MOST_TABLE_ENTRIES = 2**24


def _draw_totals(key: Array, probabilities: Array, n_clones: Array) -> Array:
    """Running totals of ``n_clones`` clones spread over the states."""
    keys = random.subkeys(key, 0, 2)
    totals = resampling.systematic(keys[0], probabilities * jnp.float32(n_clones), n_clones, True)
    return resampling.maintain(keys[1], jnp.maximum(totals, 0), n_clones)


def _draw_first_states(key: Array, probabilities: Array, n_clones: Array, capacity: int) -> Array:
    """A state for each of ``capacity`` slots. The spare slots repeat the last clone."""
    clone = jnp.minimum(jnp.arange(capacity, dtype=jnp.int32), n_clones - 1)
    return jnp.int32(jnp.searchsorted(_draw_totals(key, probabilities, n_clones), clone, "right"))


class ChainKernel(Kernel):
    """What `Occupation` and `Indexed` share. ``first`` holds the probabilities of the start."""

    def __init__(self, chain: Chain, s: Numbers, log_h: Numbers) -> None:
        self.first, self.log_h = float32(chain._start.array), float32(log_h)
        # The matrix is exponentiated in 64 bits, so psi is off by a few roundings of the fastest
        # rate. At s = 0 it is exact. s may be traced, which rules out an `if`.
        self.psi_rounding = 1.2e-15 * (s != 0) * chain._edges().rate.max(initial=0)

    def _set_exact_step(self, chain: Chain, s: Numbers, dt: Numbers, log_h: Numbers) -> Any:
        """Set the clock and ``log Y`` for ``T = exp(dt L_s)``.

        Returns ``p``, and the mean of ``A`` over the paths between each two states.
        """
        log_weight, probability, flux = propagator(chain, s, dt, log_h)
        self.clock = Clock(dt, log_weight.max() / dt)
        self.log_weight = float32(log_weight - log_weight.max())
        return probability, flux / namespace(probability).where(probability > 0, probability, 1)

    def rounding(self) -> float:
        return self.psi_rounding


class Occupation(ChainKernel):
    """Holds how many clones are in each state, so its cost does not depend on their number.

    The clones of a state move together, by one multinomial draw. The first step only weighs, so
    that ``n`` steps span ``n dt``.
    """

    grouped = True

    def __init__(self, chain: Chain, s: Numbers, dt: Numbers, log_h: Numbers) -> None:
        super().__init__(chain, s, log_h)
        probability, flux = self._set_exact_step(chain, s, dt, log_h)
        self.probability, self.flux = float32(probability.T), float32(flux.T)

    @staticmethod
    def suits(chain: Chain, n_clones: int) -> bool:
        """Whether ``M^2`` draws a step beat one per clone. ``n_clones = 0`` asks for slots."""
        size = chain.n_states
        is_quicker = size <= MOST_DENSE_STATES and size**2 <= n_clones
        return n_clones > 0 and (size <= _ALWAYS_GROUPED_STATES or is_quicker)

    def capacity(self, n_clones: int) -> int:
        return len(self.first)

    def start(self, key: Array, n_clones: Array, capacity: int) -> Array:
        return _counts(_draw_totals(key, self.first, n_clones))

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        moved = binomial.multinomial(key, clones, self.probability)  # [to, from]
        moved = jnp.where(step > 0, moved, jnp.diag(clones))
        counts = moved.sum(1, dtype=jnp.int32)
        parents = jnp.float32(moved) / jnp.float32(jnp.maximum(counts, 1))[:, None]
        flux = jnp.where(step > 0, (parents * self.flux).sum(1), 0)
        return Mutation(counts, self.log_weight, flux, parents=parents)

    def states(self, clones: Array) -> Array:
        return jnp.arange(len(clones), dtype=jnp.int32)

    def log_preference(self, clones: Array) -> Array:
        return self.log_weight + self.log_h

    def abundance(self, clones: Array, n_clones: Array) -> Array:
        return jnp.float32(clones)

    def reproduce(self, clones: Array, totals: Array, parents: Array) -> tuple[Array, None]:
        return _counts(totals), None

    def founders(self, clones: Array) -> Array:
        return jnp.eye(len(clones), dtype=jnp.float32)

    def inherit(self, values: Any, parents: Array) -> Any:
        """A state's tally is the mean over the clones that arrived in it."""

        def mix(leaf: Array) -> Any:
            if len(parents) > _MOST_UNROLLED_STATES:
                return jnp.tensordot(parents, leaf, 1, precision="highest")
            shares = jnp.expand_dims(parents, range(2, leaf.ndim + 1))
            return sum(shares[:, k] * leaf[k][None] for k in range(len(parents)))

        return jax.tree.map(mix, values)

    def cost(self) -> float:
        return 32 * len(self.first)


class Indexed(ChainKernel):
    """Holds each clone's state, and moves it by a binary search in the running sums of its row."""

    _static = (*Kernel._static, "depth", "counts_steps", "averages_paths")

    def __init__(self, chain: Chain, s: Numbers, dt: Numbers, log_h: Numbers) -> None:
        super().__init__(chain, s, log_h)
        self.b, self.counts_steps = None, chain.discrete
        self.averages_paths = chain.n_states <= MOST_DENSE_STATES
        if self.averages_paths:
            entries, a = self._set_exact_step(chain, s, dt, log_h)
            source, target = np.divmod(np.arange(chain.n_states**2), chain.n_states)
            self.turns = np.int32(1)
            self._store_rows(source, target, entries.ravel(), a.ravel())
        else:
            self._set_sparse_step(chain, s, dt, log_h)

    def _set_sparse_step(self, chain: Chain, s: Numbers, dt: Numbers, log_h: Numbers) -> None:
        """Set the clock, ``log Y`` and the rows, for a ``T`` that is as sparse as the chain."""
        xp = namespace(chain, s, dt, log_h)
        source, target, rate, a = chain._edges()
        exponent = xp.where(rate > 0, log_h[target] - log_h[source] + tilt(s, a), 0)
        entries = rate * precise.exp(exponent)
        local = local_eigenvalues(chain, s, log_h)
        shift = precise.matmul(local, chain._start.array)
        self.b = float32(chain.b)
        if chain.discrete:
            self.clock, self.turns = Clock(dt, shift), np.int32(round(dt))
            self.log_weight = float32(local - shift)
            self._store_rows(source, target, entries, a)
            return
        escape = chain._sum_by_source(rate)
        decay = escape - tilt(s, chain.b) + shift
        # The diagonal of T is 1 - decay / rate. The last two terms keep it well above zero.
        attempts = xp.ceil(dt * (xp.maximum(decay.max(), 0) + 0.1 * escape.max() + 1 / dt))
        self.clock, self.turns = Clock(dt, shift, attempts), attempts.astype(np.int32)
        self.log_weight = float32(precise.log1p((local - shift) * dt / attempts))
        stay = np.arange(chain.n_states)
        entries, a = xp.append(entries, attempts / dt - decay), xp.append(a, 0 * decay)
        self._store_rows(np.append(source, stay), np.append(target, stay), entries, a)

    def _store_rows(
        self, source: np.ndarray, target: np.ndarray, entries: Numbers, a: Numbers
    ) -> None:
        """Store each row's running sums, scaled to end at 1, with their targets and their ``a``.

        ``bounds`` holds a row's first and last entry, and ``depth`` the halvings of a search.
        """
        xp = namespace(entries, a)
        # Small entries come first in their row, where float32 can still tell them apart.
        order = xp.lexsort((entries, source))
        lengths, row = np.bincount(source), np.sort(source)
        starts = np.cumsum(lengths) - lengths
        self.depth = int(lengths.max() - 1).bit_length()
        running, index = entries[order], np.arange(len(row))
        # A prefix sum by doubling, within each row: one long cumsum would lose small rows.
        for level in range(self.depth):
            earlier = index - 2**level
            running = running + xp.where(earlier >= starts[row], running[earlier], 0)
        self.bounds = np.stack([starts, starts + lengths - 1], axis=1).astype(np.int32)
        self.running = float32(running / running[self.bounds[row, 1]])
        self.target, self.a = xp.asarray(target, np.int32)[order], float32(a[order])
        self.order = order.astype(np.int32)

    def start(self, key: Array, n_clones: Array, capacity: int) -> Array:
        return _draw_first_states(key, self.first, n_clones, capacity)

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        def move(turn: Array, old: tuple[Array, Array, Array]) -> Any:
            state, log_weight, flux = old
            u = random.uniform(*random.bits(key, random.lanes(len(state)), turn))
            entry, last = take(self.bounds, state).T
            for level in reversed(range(self.depth)):
                probe = jnp.minimum(entry + (2**level - 1), last)
                entry = jnp.where(take(self.running, probe) <= u, probe + 1, entry)
            # A weight is that of the move ahead, so a run begins with a weight and no move.
            waits = (step == 0) & (turn == 0)
            state = jnp.where(waits, state, take(self.target, entry))
            flux = self._add_flux(flux, jnp.where(waits, 0, take(self.a, entry)))
            new = (state, log_weight + take(self.log_weight, state), flux)
            return self._unless_done(turn, new, old)

        zeros = jnp.zeros(len(clones), jnp.float32)
        return Mutation(*fused_loop(self._loop_length(), move, (clones, zeros, zeros)))

    def _add_flux(self, flux: Array, a: Array) -> Array:
        return a + flux

    def sample(self, clones: Array) -> Array | None:
        return None if self.b is None else take(self.b, clones)

    def log_preference(self, clones: Array) -> Array:
        return take(self.log_weight + self.log_h, clones)


def _counts(totals: Array) -> Array:
    """The counts whose running totals these are."""
    return jnp.diff(totals, prepend=np.int32(0))


class ChainMoves(Moves):
    """A chain for the event-driven methods of `_population.events`. A clone is one word."""

    def __init__(self, chain: Chain, s: Numbers) -> None:
        xp, (source, target, rate, a) = namespace(chain, s), chain._edges()
        lengths = np.bincount(source, minlength=chain.n_states)
        width = max(lengths.max(), 1)
        if chain.n_states * width > _MOST_TABLE_ENTRIES:
            raise ValueError(
                f"this method keeps {chain.n_states} x {width} rates, more than its limit of "
                f"{_MOST_TABLE_ENTRIES:,}: use method='interval'"
            )
        index = np.full((chain.n_states, width), len(source))
        edge, first_edge = np.arange(len(source)), np.cumsum(lengths) - lengths
        index[source, edge - first_edge[source]] = edge
        tilted = xp.append(tilted_rate(rate, s, xp.where(rate > 0, a, 0)), 0)[index]
        local = local_eigenvalues(chain, s, np.zeros(chain.n_states))
        self.tilted, self.local, self.b = float32(tilted), float32(local), float32(chain.b)
        self.a = float32(xp.append(a, 0)[index])
        self.target = np.append(target, 0)[index].astype(np.uint32)
        self.first = float32(chain._start.array)
        escape = tilted.sum(axis=1)
        self.bounds = Bounds(
            escape.max(), local.min(), local.max(), tilt(s, chain.b).max(), (escape - local).max()
        )

    def start(self, key: Array, n_clones: Array, capacity: int) -> Array:
        return jnp.uint32(_draw_first_states(key, self.first, n_clones, capacity))[:, None]

    def states(self, clones: Array) -> Array:
        return jnp.int32(clones[:, 0])

    def sample(self, clones: Array) -> Array:
        return take(self.b, clones[:, 0])

    def exits(self, words: Array) -> tuple[Array, Array]:
        return take(self.tilted, words[0]), take(self.local, words[0])

    def jump(self, words: Array, k: Array) -> tuple[Array, Array]:
        return self.target[words[0], k][None], self.a[words[0], k]
