"""A whole run of one population inside JAX, with no help from the host."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import RunMeans
from jaxldf._population import lag, step
from jaxldf._population.lag import Lagged
from jaxldf._population.recording import Sums
from jaxldf._population.resampling import StepRecord
from jaxldf._population.step import Setup
from jaxldf._sweep.settings import USUAL_CLONES

#: The time after the burn-in is cut into this many windows. The drift needs a multiple of three.
_N_WINDOWS = 18


class Counts(NamedTuple):
    """The lengths of a run, in cloning steps."""

    total: Any
    burn_in: Any
    lag: Any


class Health(NamedTuple):
    """What one population shows of its own errors. The first three are as in a `Result`."""

    sample_size: Array
    ancestors: Array
    drift: Array
    #: psi in each window of time, and the length of a window.
    psi_in_windows: Array
    window: Array

    def size_bias(self, n_clones: int) -> Array:
        """The bias ``kappa / (2 N_c)``, from the variance ``kappa / (N_c t)`` of the windows.

        Fewer clones than the default are the user's own choice, so for those it gives the bias that
        the default would have.
        """
        share = min(n_clones / USUAL_CLONES, 1)
        return self.psi_in_windows.var(-1, ddof=1) * self.window / 2 * share


class _WindowSums(NamedTuple):
    """A log with separate sums between each two ``edges``, which count steps from its first."""

    edges: Array
    sums: Sums

    def plus(self, turn: Array, record: StepRecord) -> "_WindowSums":
        is_within = (self.edges[:-1] <= turn) & (turn < self.edges[1:])
        growth, fraction = (jnp.where(is_within, x, 0) for x in record[:2])
        return self._replace(sums=self.sums.plus(turn, StepRecord(growth, fraction, record.fault)))


@functools.partial(jax.jit, static_argnames=("fixed", "capacity", "reads_lines", "has_windows"))
def run_population(
    setup: Setup,
    key: Array,
    counts: Counts | None,
    fixed: Counts | None,
    capacity: int,
    reads_lines: bool,
    has_windows: bool,
) -> tuple[RunMeans, Health]:
    """Run one population from its start, and return its means after the burn-in.

    Args:
        counts, fixed: the lengths of the run, either as data or to be compiled in.
        capacity: the number of slots.
        reads_lines: whether ancestral lines are read. The tally and the ancestors need that.
        has_windows: whether psi is kept for each window of time. The drift and the bias need that.
    """
    total, burn_in, block = cast(Counts, counts or fixed)
    n_counted, n_windows = total - burn_in, _N_WINDOWS if has_windows else 1
    numbers = np.arange(n_windows + 1, dtype=np.int32)
    whole, rest = n_counted // n_windows, n_counted % n_windows  # a product could overflow
    edges = burn_in + whole * numbers + rest * numbers // n_windows
    population = step.start(setup, capacity, key)

    def advance(population: Any, sums: Sums, count: Any) -> tuple[Any, Sums]:
        log = _WindowSums(edges - population.n_steps, sums)
        population, log = step.advance(setup, key, population, log, count)
        return population, log.sums

    if reads_lines:
        # The first reading that counts is that of the first block after the burn-in.
        n_blocks, first_read = -(-total // block), -(-burn_in // block) + 1

        def one_block(number: Array, old: tuple[Lagged, Sums, Any]) -> Any:
            lagged, sums, read = old
            population, sums = advance(lagged.population, sums, block)
            lagged = lagged._replace(population=population)
            reading = lag.read_block(setup, lagged)
            read = jax.tree.map(
                lambda x, y: x + jnp.where(number >= first_read, y, 0), read, reading
            )
            return lag.next_block(setup, lagged, reading.tally, True), sums, read

        lagged = Lagged(population, population.tally)
        nothing = jax.tree.map(jnp.zeros_like, lag.read_block(setup, lagged))
        start = lagged, Sums.blank(n_windows), nothing
        _, sums, read = lax.fori_loop(0, n_blocks, one_block, start)
        n_read = jnp.float32(jnp.where(n_blocks > first_read, n_blocks - first_read, jnp.nan))
        tally = jax.tree.map(lambda x: x / (n_read * block), read.tally)
        ancestors = read.ancestors / n_read
    else:
        sums, tally, ancestors = advance(population, Sums.blank(n_windows), total)[1], None, jnp.nan

    clock, steps = setup.kernel.clock, jnp.diff(edges)
    growths = jnp.asarray(sums.growth[0], float) + sums.growth[1]
    growth = growths.sum() / n_counted
    early, late = (
        clock.psi(growths[part].sum() / steps[part].sum())
        for part in (slice(n_windows // 3), slice(n_windows // 3, None))
    )
    in_windows = clock.psi(jnp.where(n_counted < n_windows, growth, growths / steps))
    sample_size = sums.sample_fraction.sum() * setup.resampler.n_clones / n_counted
    health = Health(sample_size, ancestors, early - late, in_windows, steps.mean() * clock.dt)
    return RunMeans(growth, tally, sums.fault[0]), health
