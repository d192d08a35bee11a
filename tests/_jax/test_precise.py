"""The package's own elementary functions against NumPy's in 64 bits."""

import jax
import numpy as np
import pytest

from jaxldf._jax import precise

POSITIVE = np.float32(np.r_[np.geomspace(1e-36, 1e36, 2000), 1 + np.linspace(-0.5, 1, 2000)])
ABOVE_MINUS_ONE = np.float32(np.r_[np.geomspace(1e-7, 1, 500) - 1, np.geomspace(1e-12, 1e30, 500)])
EXPONENTS = np.float32(np.outer([-1, 1], np.geomspace(1e-12, 86, 2000)).ravel())


@pytest.mark.parametrize(
    ("own", "exact", "x"),
    [
        (precise.log, np.log, POSITIVE),
        (precise.log1p, np.log1p, ABOVE_MINUS_ONE),
        (precise.quick_inverse, np.reciprocal, POSITIVE),
        (precise.logistic, lambda x: 1 / (1 + np.exp(-x)), EXPONENTS),
        (precise.quick_root, np.sqrt, POSITIVE),
        (lambda x: precise.exp_and_excess(x)[0], np.exp, EXPONENTS),
        (lambda x: precise.exp_and_excess(x)[1], np.expm1, EXPONENTS),
    ],
)
def test_single_precision(own, exact, x):
    np.testing.assert_allclose(jax.jit(own)(x), exact(x.astype(float)), rtol=5e-7)


def test_below_inverse_leaves_room_for_rounding():
    x = POSITIVE[POSITIVE >= 1e-30]
    lack = 1 - np.asarray(jax.jit(precise.below_inverse)(x), float) * x
    assert 3e-6 < lack.min() < lack.max() < 3e-3


def test_the_ends_of_their_ranges():
    x = np.float32([0, -1, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(precise.log)(x), [-np.inf, np.nan, np.inf, np.nan])
    found = precise.exp_and_excess(np.float32([-np.inf, -200, 200, np.nan]))
    np.testing.assert_array_equal(found, [[0, 0, np.inf, np.nan], [-1, -1, np.inf, np.nan]])


def test_derivatives():
    assert jax.grad(jax.grad(precise.log))(4.0) == -1 / 16
    assert jax.grad(precise.log1p)(3.0) == 1 / 4
    assert jax.grad(precise.logistic)(0.0) == 1 / 4
    slope = jax.grad(lambda x: precise.exp_and_excess(x)[1])(1.3)
    assert slope == pytest.approx(np.exp(1.3), 1e-6)
