"""Derivatives for a lattice: the log-weight is linear in counts of moves and of patterns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import Form, Outcome, Score
from jaxldf._kinds.lattice.layouts import fastest_layout
from jaxldf._kinds.lattice.packed import Meter, Shape
from jaxldf._kinds.lattice.rules import Rules
from jaxldf._numerics import precise
from jaxldf._population.layout import Clock, Layout
from jaxldf._tree import Numbers


class RuleCounts(Meter):
    """The flux counts each rule's moves, two to a register, and the sample each pattern."""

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

    def sample(self, shape: Shape, clones: Array) -> Array:
        return jnp.stack(shape.occurrences(clones, shape.patterns), axis=1)


class RuleScore(Score):
    def objection(self, model: Rules, name: str, numbers: set[int]) -> str:
        return ""

    def layout(self, model: Rules, s: Numbers, dt: Numbers, guide: Form | None, lag: Any) -> Layout:
        return fastest_layout(model, s, dt, guide, RuleCounts(model))

    @jax.jit
    def derivatives(self, model: Rules, s: Numbers, clock: Clock, outcome: Outcome) -> list[Array]:
        moves = outcome.tally.flux * clock.steps_per_time(outcome.growth)
        log_weight = functools.partial(_log_weight, moves=moves, found=outcome.tally.sampled)
        return jax.grad(self.of_varied(log_weight, model, s))(self.values(model, s))


def _log_weight(lattice: Rules, s: Array, moves: Array, found: Array) -> Array:
    """A rule of rate zero is never seen, so its derivative is NaN: unknown."""
    total = -s * sum(b * found[len(lattice.rates) + k] for k, b in enumerate(lattice.b))
    for k, (rate, a) in enumerate(zip(lattice.rates, lattice.a, strict=True)):
        total += moves[k] * (precise.log(rate) - s * a) - found[k] * rate
    return total
