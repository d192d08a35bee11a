"""Extrapolation to a time step of zero, on values whose limit is 1."""

import numpy as np
import pytest

from jaxldf._analysis.time_step import FACTORS, without_step

SECOND_ORDER = 2, 2


def levels(order, size, noise=1e-6, seed=0):
    errors = noise * np.random.default_rng(seed).normal(size=3)
    return [(1 + size * x**order + error, noise) for x, error in zip(FACTORS, errors, strict=True)]


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_order_is_measured(order):
    found = without_step(SECOND_ORDER, levels(order, 1e-3))
    assert found.order == pytest.approx(order, abs=0.1)
    assert abs(found.value - 1) < found.left < 1e-3


@pytest.mark.parametrize("order", [0.5, 1, 2])
@pytest.mark.parametrize("noise", [1e-4, 1e-3])
def test_the_error_bar_covers_the_limit(order, noise):
    found = [without_step(SECOND_ORDER, levels(order, 1e-3, noise, seed)) for seed in range(200)]
    errors = np.array([(x.value - 1) / np.hypot(x.noise, x.left) for x in found])
    assert np.mean(abs(errors) < 1.96) > 0.88  # four errors below 0.95


def test_two_steps_take_the_order_of_the_scheme():
    assert without_step(SECOND_ORDER, levels(2, 1e-3, 0)[:2]).value == pytest.approx(1)
