"""What it means for a simulation to agree with an oracle."""

import numpy as np
import pytest
import scipy.stats


def assert_within(value, stderr, exact, most_error, count=16):
    """``value`` is within a few errors of ``exact``, and an error is at most ``most_error``.

    A few is 4, widened as Student's t for an error that was measured from ``count`` samples.
    """
    report = f"{value} +- {stderr}, expected {exact}"
    sigmas = scipy.stats.t.isf(scipy.stats.norm.sf(4), count - 1)
    assert np.all(stderr <= np.asarray(most_error)), f"too noisy to tell: {report}"
    assert np.all(abs(value - exact) <= sigmas * np.asarray(stderr)), report


def assert_psi(result, exact, rtol=0.01):
    """For a `Result` or an `Estimate`; ``rtol`` bounds the error bar, and 32 bits add to it."""
    size, count = np.abs(exact), getattr(result, "n_realizations", 16)
    assert_within(result.psi, np.hypot(result.stderr, 1e-7 * size), exact, rtol * size, count)


def assert_observable(result, exact, most_error):
    measured = result.mean_observable, result.mean_observable_stderr
    assert_within(*measured, exact, most_error, result.n_realizations)


def assert_mean(samples, exact, rtol=0.03, rounding=0):
    """For independent samples along the first axis, which share a relative error ``rounding``."""
    samples = np.asarray(samples, float)
    stderr = np.hypot(samples.std(0, ddof=1) / np.sqrt(len(samples)), rounding * np.asarray(exact))
    assert_within(samples.mean(0), stderr, exact, rtol * abs(np.asarray(exact)), len(samples))


def slope(function, x, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


def assert_derivatives(found, psi, most_errors, step=1e-3):
    """For an `Estimate` and a function of ``s``. ``most_errors`` are relative."""
    below, here, above = (psi(found.s + k * step) for k in (-1, 0, 1))
    exact = (below - above) / (2 * step), (below - 2 * here + above) / step**2
    for name, value, most in zip(
        ("mean_observable", "susceptibility"), exact, most_errors, strict=True
    ):
        error = np.hypot(getattr(found, f"{name}_stderr"), 1e-4 * value)  # of the differences
        assert_within(getattr(found, name), error, value, most * abs(value))


def in_ci(cases, *chosen):
    """Parameters of a test. All but the chosen ones repeat it, and are left to `make validate`."""
    assert set(chosen) <= set(cases)
    return [pytest.param(x, marks=() if x in chosen else pytest.mark.study) for x in cases]
