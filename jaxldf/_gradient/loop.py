"""A whole run of one population inside JAX, with no help from the host."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._contract import Outcome
from jaxldf._numerics.arrays import compensated_add
from jaxldf._population import step
from jaxldf._population.step import Population, Setup

N_WINDOWS = 16


class Counts(NamedTuple):
    """In cloning steps."""

    total: Any
    burn_in: Any
    lag: Any


class Signs(NamedTuple):
    """Of a run's health: sums over its counted steps, and over the blocks that are read."""

    sample_fraction: Any
    #: The growth of the first third of those steps, as a compensated sum.
    early: Any
    ancestors: Any


class Windows(NamedTuple):
    """The counted time in equal parts: psi in each, and their length."""

    psi: Array
    length: Array


class Sums(NamedTuple):
    population: Population
    growth: Any
    tally: Any
    fault: Array
    signs: Signs | None
    #: The growth in each of `N_WINDOWS` equal parts of the counted steps.
    windows: Any


@functools.partial(
    jax.jit, static_argnames=("fixed", "capacity", "scheme", "reads", "watches", "cuts")
)
def run_population(
    setup: Setup,
    key: Array,
    counts: Counts | None,
    fixed: Counts | None,
    capacity: int,
    scheme: str,
    reads: bool,
    watches: bool,
    cuts: bool = False,
) -> tuple[Outcome, dict[str, Array], Any]:
    """Give ``counts`` as data, or ``fixed`` to compile them in. Tallies are read if ``reads``,
    diagnostics are kept if it ``watches``, and windows of time if it ``cuts``."""
    total, burn_in, lag = cast(Counts, counts or fixed)
    n_blocks, first_read = -(-total // lag), -(-burn_in // lag) + 1
    n_counted, n_early = total - burn_in, (total - burn_in) // 3
    window_steps = jnp.maximum(n_counted // N_WINDOWS, 1)

    def one_step(index: Array, old: Sums) -> Sums:
        population, record = step.step(setup, scheme, key, old.population, index)
        is_counted, signs = (index >= burn_in) & (index < total), old.signs
        growth = jnp.where(is_counted, record.growth, 0)
        if signs is not None:
            signs = signs._replace(
                sample_fraction=signs.sample_fraction + is_counted * record.sample_fraction,
                early=compensated_add(signs.early, (index < burn_in + n_early) * growth),
            )
        fault = jnp.where(old.fault > 0, old.fault, record.fault)
        windows = old.windows
        if cuts:
            windows += growth * ((index - burn_in) // window_steps == jnp.arange(N_WINDOWS))
        summed = compensated_add(old.growth, growth)
        return Sums(population, summed, old.tally, fault, signs, windows)

    def block(number: Array, old: Sums) -> Sums:
        now = lax.fori_loop(0, lag, lambda k, x: one_step(jnp.int32(number * lag + k), x), old)
        reading = step.read_block(setup, now.population)

        def add(total: Array, term: Array) -> Array:
            return total + jnp.where(number >= first_read, term, 0)

        if reads:
            now = now._replace(tally=jax.tree.map(add, now.tally, reading.tally))
        if watches:
            ancestors = add(now.signs.ancestors, reading.ancestors)
            now = now._replace(signs=now.signs._replace(ancestors=ancestors))
        renewed = step.next_block(setup, now.population, reading.tally, jnp.bool_(True))
        return now._replace(population=renewed)

    population = step.start(setup, capacity, key)._replace(older_tally=None)
    zero = jnp.float32(0)
    tally = step.read_block(setup, population).tally if reads else None
    signs = Signs(zero, (zero, zero), zero) if watches else None
    tally = jax.tree.map(jnp.zeros_like, tally)
    in_windows = jnp.zeros(N_WINDOWS, jnp.float32) if cuts else None
    start = Sums(population, (zero, zero), tally, jnp.int32(0), signs, in_windows)
    if reads or watches:
        end = lax.fori_loop(0, n_blocks, block, start)
    else:
        end = lax.fori_loop(0, total, lambda k, x: one_step(jnp.int32(k), x), start)
    n_read = jnp.float32(jnp.where(n_blocks > first_read, n_blocks - first_read, jnp.nan))
    tally = jax.tree.map(lambda x: x / (n_read * lag), end.tally)
    growth = jnp.asarray(end.growth[0], float) + end.growth[1]
    outcome = Outcome(growth / n_counted, tally, end.fault)
    clock, windows = setup.layout.clock, None
    if cuts:
        per_step = jnp.where(n_counted < N_WINDOWS, outcome.growth, end.windows / window_steps)
        windows = Windows(clock.psi(per_step), window_steps * clock.dt)
    if not watches:
        return outcome, {}, windows
    early = sum(end.signs.early)
    diagnostics = {
        "sample_size": end.signs.sample_fraction * setup.n_clones / n_counted,
        "ancestors": end.signs.ancestors / n_read,
        "drift": clock.psi(early / n_early) - clock.psi((growth - early) / (n_counted - n_early)),
    }
    return outcome, diagnostics, windows
