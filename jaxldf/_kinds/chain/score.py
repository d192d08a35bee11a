"""Derivatives for a chain: the log-weight is linear in how often each entry is used."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._contract import LogH, RunMeans, Score, tilt
from jaxldf._jax import precise
from jaxldf._jax.arrays import float32
from jaxldf._kinds.chain.guide import log_h_of_states
from jaxldf._kinds.chain.kernels import MOST_DENSE_STATES, Indexed
from jaxldf._kinds.chain.matrix import Chain, local_eigenvalues
from jaxldf._kinds.chain.propagator import propagator
from jaxldf._population.kernel import Clock, Kernel, Mutation
from jaxldf._tree import Numbers

_NOTES = 16


class CountingEntries(Indexed):
    """At a few steps of each block, a line notes which entry of the matrix it used last."""

    def __init__(self, chain: Chain, s: Numbers, dt: Numbers, log_h: Numbers, lag: Any) -> None:
        super().__init__(chain, s, dt, log_h)
        if len(self.order) > 2**24:
            raise ValueError(f"a gradient takes chains of up to {2**24:,} transitions")
        self.lag, self.a = lag, float32(self.order)

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        mutation = super().mutate(key, clones, n_clones, step)
        due = step % self.lag == jnp.arange(_NOTES, dtype=jnp.int32) * self.lag // _NOTES
        return mutation._replace(flux=jnp.where(due[None], mutation.flux[:, None], 0))

    def _added(self, flux: Array, a: Array) -> Array:
        return a

    def no_flux(self, size: int) -> Array:
        return jnp.zeros((size, _NOTES), jnp.float32)

    def mean_flux(self, flux: Array, clones: Array, shares: Array) -> Any:
        """How often each entry was used, and the end-time distribution."""
        uses = jnp.broadcast_to(shares[:, None] * (jnp.float32(self.lag) / _NOTES), flux.shape)
        preference = self.log_preference(clones)
        ends = precise.exp(preference.min() - preference)
        ends *= shares / ends.sum()
        return (
            jnp.zeros(len(self.a), jnp.float32).at[jnp.int32(flux)].add(uses),
            jnp.zeros(len(self.first), jnp.float32).at[clones].add(ends),
        )


class EntryScore(Score):
    def objection(self, model: Chain, name: str, numbers: set[int]) -> str:
        return ""

    def kernel(self, model: Chain, s: Numbers, dt: Numbers, guide: LogH | None, lag: Any) -> Kernel:
        return CountingEntries(model, s, dt, log_h_of_states(model, guide), lag)

    def derivatives(self, model: Chain, s: Numbers, clock: Clock, outcome: RunMeans) -> list[Array]:
        steps = round(clock.dt) if model.discrete else 0
        return _derivatives(self, model, s, clock, outcome.growth, outcome.tally.flux, steps)


@functools.partial(jax.jit, static_argnames="steps")
def _derivatives(
    score: Score, chain: Chain, s: Array, clock: Clock, growth: Array, seen: Any, steps: int
) -> list[Array]:
    log_weight = functools.partial(_log_weight, clock=clock, growth=growth, seen=seen, steps=steps)
    return jax.grad(score.of_varied(log_weight, chain, s))(score.values(chain, s))


def _log_weight(
    chain: Chain, s: Array, clock: Clock, growth: Array, seen: Any, steps: int
) -> Array:
    """``seen`` holds how often lines used each entry of the matrix, and where they ended."""
    size, (entries, ends) = chain.n_states, seen
    is_open = chain._rates > 0
    opened, closed = (
        chain._replace(_rates=jnp.where(mask, chain._rates, lax.stop_gradient(chain._rates)))
        for mask in (is_open, ~is_open)
    )
    source, _, rate, a = opened._edges()
    if size <= MOST_DENSE_STATES:
        step = propagator(opened, s, steps or clock.dt, jnp.zeros(size))
        entries = entries.reshape(size, size)
        log_entries = step.log_weight[:, None] + _log(step.probability)
        total, held = jnp.sum(entries * log_entries) / clock.dt, entries.sum(1)
    else:
        moves = entries[: len(source)]
        held = opened._sum_by_source(moves) + (0 if chain.discrete else entries[len(source) :])
        moves *= 1 if chain.discrete else clock.attempts * clock.steps_per_time(growth)
        decay = (0 if chain.discrete else opened._sum_by_source(rate)) - tilt(s, chain.b)
        total = jnp.sum(moves * (_log(rate) + tilt(s, a))) - jnp.sum(held * decay)
    # No path takes a jump of rate zero. Its effect follows from h: lines over the population.
    log_h = jnp.where(held * ends > 0, _log(held) - _log(ends / ends.sum()), 0)
    fixed = lax.stop_gradient(closed)._replace(_rates=closed._rates)
    return total + jnp.sum(held * local_eigenvalues(fixed, lax.stop_gradient(s), log_h))


def _log(values: Array) -> Array:
    return precise.log(jnp.where(values > 0, values, 1))
