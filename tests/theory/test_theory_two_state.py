import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxldf as ldf
from jaxldf.theory import BirthDeath, two_state

pytestmark = pytest.mark.usefixtures("x64")
CASES = [(0.3, 0.7, s, b) for s in (-2.0, 0.0, 1e-7, 0.5) for b in [(0, 1), (2, -0.5)]]


@pytest.mark.parametrize(("c", "d", "s", "b"), [*CASES, (2.0, 1e-3, 40.0, (0, 1))])
def test_limits_match_the_eigenproblem(c, d, s, b):
    values, vectors = np.linalg.eig(np.array([[-c, d], [c, -d]]) - s * np.diag(b))
    p, chain = vectors[:, values.argmax()], ldf.models.two_state(c, d, b)
    assert_allclose(two_state.psi(c, d, s, b), values.max(), atol=1e-13)
    assert_allclose(two_state.x_star(c, d, s, b), p[0] / p.sum(), 1e-12)
    assert_allclose(two_state.kappa(c, d, s, b), ldf.theory.variance_coefficient(chain, s), 1e-7)
    bias = ldf.theory.bias_coefficient(chain, s)
    assert_allclose(two_state.bias_coefficient(c, d, s, b), bias, 1e-7)


@pytest.mark.parametrize(("c", "d", "s", "b"), CASES)
def test_large_populations_match_the_process(c, d, s, b):
    size = 4000
    process = BirthDeath(ldf.models.two_state(c, d, b), s, size)
    law = np.asarray(process.stationary())[1:-1]
    x = np.arange(1, size) / size
    seen = (law > 1e-250) & (abs(x - 0.5) < 0.48)
    log_law = two_state.delta_I(x, c, d, s, b) - size * two_state.I_conf(x, c, d, s, b)
    assert_allclose(log_law[seen] - np.log(2 * np.pi * size) / 2, np.log(law[seen]), atol=3e-3)
    error = two_state.systematic_error(c, d, s, size, b)
    assert_allclose(error, process.systematic_error(), 5e-3, 1e-15)
    h = np.array([-6, -0.4, 0, 2])
    assert_allclose(two_state.G_tilde(h, c, d, s, b), process.cgf(h * size) / size, atol=1e-3)


def test_G_tilde_takes_the_higher_of_two_maxima():
    c, d, s, h = 1.0, 1e-3, 10.0, np.linspace(-0.2, 0.05, 4)
    x = np.linspace(0, 1, 400_001)[:, None] ** 2
    gain = -((np.sqrt((1 - x) * (d + s * x)) - np.sqrt(c * x)) ** 2) - s * h * (1 - x)
    assert np.ptp(x[gain.argmax(axis=0)]) > 0.8
    assert_allclose(two_state.G_tilde(h, c, d, s), gain.max(axis=0), atol=1e-8)


def test_G_tilde_generates_psi_and_kappa():
    slope = jax.grad(lambda h: two_state.G_tilde(h, 0.3, 0.7, 0.5))
    assert_allclose(jax.jvp(slope, (0.0,), (1.0,)), [-0.107738371067, 0.071320296170], atol=1e-11)


def test_derivatives_at_zero():
    def everything(s):
        of_s = two_state.x_star, two_state.psi, two_state.kappa, two_state.bias_coefficient
        of_x = two_state.I_conf, two_state.G_tilde
        return [f(0.3, 0.7, s) for f in of_s] + [f(0.4, 0.3, 0.7, s) for f in of_x]

    # I_conf has a kink at s = 0, where selection changes direction; there the slope is from above.
    differences = (np.array(everything(1e-7)) - np.array(everything(0.0))) / 1e-7
    assert_allclose(jax.jit(jax.jacfwd(everything))(0.0), differences, atol=1e-6)
    curvature = jax.jit(jax.hessian(lambda s: two_state.psi(0.3, 0.7, s)))(0.0)
    assert_allclose(curvature, 2 * 0.3 * 0.7, 1e-12)
    assert np.isfinite(jax.jit(jax.grad(lambda s: two_state.delta_I(0.4, 0.3, 0.7, s)))(0.0))


def test_printed_forms_differ_as_documented():
    s = np.array([0.5, 0.05])
    assert_allclose(two_state.printed_systematic_error(0.3, 0.7, s, 1), [0.098053, 0.014479], 4e-5)
    assert_allclose(two_state.bias_coefficient(0.3, 0.7, s), [-0.016938, -0.00029909], 4e-5)
    x = np.linspace(0.1, 0.9, 5)
    difference = two_state.printed_delta_I(x, 0.3, 0.7, 0.5) - two_state.delta_I(x, 0.3, 0.7, 0.5)
    assert np.ptp(difference + np.log(x) - np.log(x * (1 - x) * (0.7 + 0.5 * x)) / 2) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_state.psi(0, 1, 1), "c must be positive"),
        (lambda: two_state.psi(1, 1, 1, b=(1, 2, 3)), "b must have"),
        (lambda: two_state.I_conf(1.5, 1, 1, 1), "x must lie between"),
        (lambda: two_state.delta_I(0, 1, 1, 1), "strictly"),
        (lambda: two_state.printed_delta_I(0.5, 1, 1, 0), "must be positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
