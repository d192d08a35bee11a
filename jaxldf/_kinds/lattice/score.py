"""Derivatives of psi for a lattice, by the likelihood ratio (Girsanov's formula for jumps).

Per unit time, the log of a path's probability times ``exp(-s A)`` is

    sum over the rules of [moves (log rate - s a) - rate found]  -  s sum over b of b_p found_p,

where ``moves`` counts a rule's moves per unit time, and ``found`` is the mean number of places at
which a pattern matches. With their tilted means held fixed, its gradient is that of psi.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, RunMeans, Score, tilt
from jaxldf._kinds._shared.transitions import log_weight_of_moves
from jaxldf._kinds.lattice.kernels import fastest_kernel
from jaxldf._kinds.lattice.packed import FluxCounter, LatticeShape
from jaxldf._kinds.lattice.rules import Rules
from jaxldf._population.kernel import Clock, Kernel
from jaxldf._tree import Numbers


class RuleCounts(FluxCounter):
    """A flux that counts each rule's moves, and a sample that counts each pattern.

    A register holds two counts of 16 bits, so a step of 2**16 attempts or more reads as NaN.
    """

    def zeros(self, size: int) -> Array:
        return jnp.zeros((size, len(self.a)), jnp.float32)

    def added(self, taken: list[Array]) -> Array:
        return jnp.stack(taken)

    def registers(self, size: int) -> tuple[Array, ...]:
        return (jnp.zeros(size, jnp.uint32),) * -(-len(self.a) // 2)

    def gains(self, rule: int) -> list[Any]:
        count = -(-len(self.a) // 2)
        return [np.uint32((k == rule // 2) << 16 * (rule % 2)) for k in range(count)]

    def read(self, registers: tuple[Array, ...], attempts: Numbers) -> Array:
        counts = [registers[k // 2] >> 16 * (k % 2) & 0xFFFF for k in range(len(self.a))]
        return jnp.where(attempts < 2**16, jnp.float32(jnp.stack(counts, axis=1)), jnp.nan)

    def sample(self, shape: LatticeShape, clones: Array) -> Array:
        return jnp.stack(shape.occurrences(clones, shape.patterns), axis=1)


class RuleScore(Score):
    def objection(self, model: Rules, name: str, numbers: set[int]) -> str:
        return ""

    def kernel(self, model: Rules, s: Numbers, dt: Numbers, guide: LogH | None, lag: Any) -> Kernel:
        return fastest_kernel(model, s, dt, guide, RuleCounts(model))

    @jax.jit
    def derivatives(self, model: Rules, s: Numbers, clock: Clock, outcome: RunMeans) -> list[Array]:
        moves = outcome.tally.flux * clock.steps_per_time(outcome.growth)
        log_weight = functools.partial(_log_weight, moves=moves, found=outcome.tally.sampled)
        return jax.grad(self.of_varied(log_weight, model, s))(self.values(model, s))


def _log_weight(lattice: Rules, s: Array, moves: Array, found: Array) -> Array:
    """The formula above. A rule of rate zero is never seen, so its derivative is NaN."""
    total = tilt(s, sum(b * found[len(lattice.rates) + k] for k, b in enumerate(lattice.b)))
    for k, (rate, a) in enumerate(zip(lattice.rates, lattice.a, strict=True)):
        total += log_weight_of_moves(s, moves[k], rate, a) - found[k] * rate
    return total
