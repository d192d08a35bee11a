"""Cloning and maintaining, on weights alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxldf._jax import random
from jaxldf._population import resampling

SCHEMES = list(resampling.SCHEMES)
SLOTS = 24


@functools.partial(jax.jit, static_argnums=0)
def offspring(scheme, seed, log_weights, n_clones):
    size, keys = len(log_weights), random.subkeys(jnp.uint32([1, 2]), seed, 2)
    alive = jnp.arange(size) < n_clones
    resampler = resampling.Resampler(scheme, n_clones)
    expected, _ = resampler.weigh(log_weights, jnp.float32(alive), 0)
    totals = resampler.maintain(keys[1], resampler.clone(keys[0], expected, False))
    return jnp.diff(totals, prepend=0), resampler.parents(totals)


def assert_sound(scheme, log_weights, n_clones, seed):
    counts, parents = map(np.asarray, offspring(scheme, seed, log_weights, n_clones))
    assert counts.sum() == n_clones
    assert counts.min() >= 0
    assert not counts[n_clones:].any()
    assert not counts[log_weights == -np.inf].any()
    assert np.array_equal(parents[:n_clones], np.repeat(np.arange(len(counts)), counts))
    assert parents.max() < n_clones
    return counts


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.lists(st.floats(-1000, 1000) | st.floats(-1, 1) | st.just(-np.inf), max_size=SLOTS - 1),
    st.integers(0, 2**31 - 1),
)
def test_any_weights_leave_exactly_n_clones(scheme, others, seed):
    log_weights = np.zeros(SLOTS, np.float32)
    log_weights[: len(others)] = others
    assert_sound(scheme, log_weights, len(others) + 1, seed)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_million_weights_nearly_equal_or_mostly_zero(scheme):
    noise = np.random.default_rng(0).normal(size=10**6).astype(np.float32)
    counts = assert_sound(scheme, 1e-7 * noise, 10**6, 0)
    assert scheme == "multinomial" or np.mean(counts != 1) < 1e-4
    assert_sound(scheme, np.where(noise > 3.5, noise, -np.inf), 10**6, 1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_proportional_to_weights(scheme):
    log_weights = np.random.default_rng(3).normal(size=200).astype(np.float32)
    counts = np.array([offspring(scheme, k, log_weights, 200)[0] for k in range(2000)])
    expected = 200 * np.exp(log_weights) / np.exp(log_weights).sum()
    spread = np.sqrt(expected if scheme == "multinomial" else 0.3 + 0.002 * expected**2)
    assert np.all(abs(counts.mean(0) - expected) < 4.5 * spread / np.sqrt(2000))
    assert scheme != "systematic" or abs(counts - expected).max() < 1 + 1e-4
