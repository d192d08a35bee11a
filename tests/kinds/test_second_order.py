"""The scheme of weak order two, at steps where Euler's is far off."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
from agreement import assert_mean, assert_observable, assert_psi, slope

import jaxldf as ldf

SPIRAL, AREA = np.array([[-1, 0.5], [-0.5, -1]]), np.array([[0, -0.5], [0.5, 0]])


def run(model, s, **options):
    return plain.run(model, s, 2048, 60, 16, scheme="second-order", **options)


@pytest.mark.long
def test_ito_noise_that_depends_on_the_state():
    def noise(x):
        return (0.3 + 0.3 * x**2) ** 0.5

    def psi(s):
        return oracles.line_diffusion_psi(lambda x: -x, noise, np.square, s, -12, 12)

    result = run(ldf.Diffusion(lambda key: 0.0, lambda x: -x, noise, 0.1, b=jnp.square), 1.0)
    assert_psi(result, psi(1), 1.5e-3)
    assert_observable(result, -slope(psi, 1, 1e-2), 2e-3)


@pytest.mark.long
def test_matrix_noise_that_does_not_commute_and_a_stratonovich_current():
    """A noise that is only turned, by any angle, leaves the process as it is."""

    def noise(x):
        cos, sin = jnp.cos(x[0] - x[1]), jnp.sin(x[0] - x[1])
        return jnp.array([[cos, -sin], [sin, cos]])

    model = ldf.Diffusion(
        lambda key: jnp.zeros(2), lambda x: SPIRAL @ x, noise, 0.05, a=lambda x: AREA @ x
    )
    assert_psi(run(model, 0.5), oracles.linear_diffusion_psi(SPIRAL, np.eye(2), 0.5, a=AREA), 4e-3)


def test_the_exact_guide_leaves_no_variance_and_no_error_of_the_step():
    model, pull = ldf.models.ornstein_uhlenbeck(power=2, step=0.25), (5**0.5 - 1) / 2
    result = plain.run(model, 2.0, 16, 10, guide=lambda x, s: -pull * x**2, scheme="second-order")
    np.testing.assert_allclose(result.samples, -pull, rtol=1e-6)


@pytest.mark.long
def test_run_notes_the_error_of_eulers_step():
    model = ldf.models.ornstein_uhlenbeck(power=2, step=0.05)
    notes = plain.run(model, 2.0, 1024, 60, scheme="euler").notes
    shift = float(re.search(r"time step shifts psi by about (\S+),", str(notes))[1])
    exact = oracles.ou_euler_psi(2.0, 1, 1, 2, 0.05) - oracles.ou_psi(2.0, 1, 1, 2)
    assert 0.5 < shift / exact < 2.5


@pytest.mark.long
def test_its_gradient():
    def psi(gamma, key):
        model = ldf.models.ornstein_uhlenbeck(gamma, 1, 2, 0.1)
        return plain.scgf(model, 1.0, key, 1024, 100, scheme="second-order")

    slopes = jax.vmap(jax.grad(psi), (None, 0))(1.0, jax.random.split(jax.random.key(0), 16))
    assert_mean(slopes, slope(lambda gamma: oracles.ou_psi(1, gamma, 1, 2), 1), 0.02)


@pytest.mark.long
def test_a_state_far_from_the_origin_keeps_its_increments():
    model = ldf.Diffusion(lambda key: 1e6, lambda x: 1.0, 0.1, 0.01, a=lambda x: 1.0)
    assert_psi(plain.run(model, 1.0, 256, 20), -1 + 0.1**2 / 2, 2e-3)


@pytest.mark.parametrize(
    ("model", "scheme", "message"),
    [
        (ldf.models.ornstein_uhlenbeck(), "heun", "scheme"),
        (ldf.models.fa(5, 0.3), "euler", "time step"),
    ],
)
def test_a_scheme_is_checked(model, scheme, message):
    with pytest.raises(ValueError, match=message):
        plain.run(model, 0.1, scheme=scheme)
