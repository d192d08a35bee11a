"""Uniformization with a Poisson number of attempts, so that a step lasts exactly ``dt``.

One attempt applies the matrix ``P = 1 + (L_s - shift) dt / m``. A fixed number ``m`` of them gives
psi exactly (see `Clock`), but not the law of the paths at a given time. With a Poisson number,

    sum over n of (exp(-m) m^n / n!) P^n = exp(dt (L_s - shift)),

which is what finite times and `trajectories` need.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxldf._jax import random
from jaxldf._population.kernel import Clock, Kernel, Mutation, WrappingKernel, slots

#: The Poisson law is cut off at this many standard deviations: a 32-bit draw reaches no further.
_TAIL = 7
#: Its table has a power of two of entries, and at least this many, so that kernels share programs.
_SHORTEST_TABLE = 256


class PoissonAttempts(WrappingKernel):
    """Each clone draws its number of attempts, from a table of the cumulative Poisson law."""

    def __init__(self, inner: Kernel) -> None:
        mean = float(inner.clock.attempts)
        least, most = max(int(mean - _TAIL * mean**0.5), 0), int(mean + _TAIL * (mean**0.5 + 1))
        counts = least + np.arange(max(2 ** (most - least).bit_length(), _SHORTEST_TABLE))
        self.inner, self.least = inner, np.int32(least)
        self.chances = np.float32(np.where(counts < most, scipy.special.pdtr(counts, mean), 2))
        self.clock = Clock(inner.clock.dt, inner.clock.shift)
        self.turns = np.int32(-(-most // inner.attempts_per_turn))

    def capacity(self, n_clones: int) -> int:
        return self.inner.capacity(n_clones)

    def mutate(self, key: Array, clones: Any, n_clones: Array, step: Array) -> Mutation:
        keys = random.subkeys(key, 0, 2)
        draws = random.uniform(random.bits(keys[0], random.lanes(slots(clones)), 0)[0])
        above_least = jnp.searchsorted(self.chances, draws, method="scan_unrolled")
        counts = self.least + jnp.int32(above_least)
        turns = -(-counts.max() // self.inner.attempts_per_turn)
        inner = self.inner._replace(counts=counts, turns=turns, examines=self.examines)
        mutation = inner.mutate(keys[1], clones, n_clones, step)
        return mutation if mutation.turns is not None else mutation._replace(turns=turns)

    def log_preference(self, clones: Any) -> Array:
        return self.inner.log_preference(clones)

    def cost(self) -> float:
        return self.inner.cost()

    def effort(self) -> float:
        return self.inner.effort()

    def rounding(self) -> float:
        return self.inner.rounding()


def in_exact_time(kernel: Kernel) -> Kernel:
    """The same process, with steps that last exactly ``dt``."""
    if not kernel.clock.attempts:
        return kernel
    return PoissonAttempts(kernel)._replace(examines=kernel.examines)
