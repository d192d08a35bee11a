"""Derivatives of psi for a chain, by the likelihood ratio.

A path's log-weight is ``sum over the entries of uses[i, j] log T[i, j]``, for the matrix ``T`` of
`kernels`. With the tilted mean of ``uses`` held fixed, its gradient gives that of psi.

No path takes a jump whose rate is zero. There, first-order perturbation theory gives

    d psi / d rate[i, j] = p[i] (exp(-s a) h[j] / h[i] - 1)

in continuous time, where ``p`` is the distribution along the ancestral lines. The eigenvector ``h``
is ``p`` over the distribution at the final time.
"""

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

#: How many entries a line notes in a block. A count of every entry would not fit in a clone.
_NOTES = 16


class CountingEntries(Indexed):
    """`Indexed`, with a flux that samples which entries of the matrix a line uses.

    At `_NOTES` evenly spaced steps of each block of ``lag``, it notes the index of the last entry
    used. That index takes the place of ``a``, in a float32, which is exact up to 2**24.
    """

    def __init__(self, chain: Chain, s: Numbers, dt: Numbers, log_h: Numbers, lag: Any) -> None:
        super().__init__(chain, s, dt, log_h)
        if len(self.order) > 2**24:
            raise ValueError(f"a gradient takes chains of up to {2**24:,} transitions")
        self.lag, self.a = lag, float32(self.order)

    def mutate(self, key: Array, clones: Array, n_clones: Array, step: Array) -> Mutation:
        mutation = super().mutate(key, clones, n_clones, step)
        due = step % self.lag == jnp.arange(_NOTES, dtype=jnp.int32) * self.lag // _NOTES
        return mutation._replace(flux=jnp.where(due[None], mutation.flux[:, None], 0))

    def _add_flux(self, flux: Array, a: Array) -> Array:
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
    """A function whose gradient is that of psi. Its value has no meaning.

    ``seen`` is from `CountingEntries.mean_flux`. ``steps`` is ``dt`` in discrete time, or else 0.
    """
    size, (entries, ends) = chain.n_states, seen
    is_open = chain._rates > 0
    # Both have the chain's values. One has derivatives in the positive rates, one in the zeros.
    opened, closed = (
        chain._replace(_rates=jnp.where(mask, chain._rates, lax.stop_gradient(chain._rates)))
        for mask in (is_open, ~is_open)
    )
    source, _, rate, a = opened._edges()
    if size <= MOST_DENSE_STATES:
        step = propagator(opened, s, steps or clock.dt, jnp.zeros(size))
        entries = entries.reshape(size, size)
        log_entries = step.log_weight[:, None] + _log(step.probability)
        total, visits = jnp.sum(entries * log_entries) / clock.dt, entries.sum(1)
    else:
        moves = entries[: len(source)]
        visits = opened._sum_by_source(moves) + (0 if chain.discrete else entries[len(source) :])
        moves *= 1 if chain.discrete else clock.attempts * clock.steps_per_time(growth)
        decay = (0 if chain.discrete else opened._sum_by_source(rate)) - tilt(s, chain.b)
        total = jnp.sum(moves * (_log(rate) + tilt(s, a))) - jnp.sum(visits * decay)
    # The rates that are zero, by the formula at the top.
    log_h = jnp.where(visits * ends > 0, _log(visits) - _log(ends / ends.sum()), 0)
    fixed = lax.stop_gradient(closed)._replace(_rates=closed._rates)
    return total + jnp.sum(visits * local_eigenvalues(fixed, lax.stop_gradient(s), log_h))


def _log(values: Array) -> Array:
    """The logarithm, but 0 where a value is 0, so that no gradient is NaN."""
    return precise.log(jnp.where(values > 0, values, 1))
