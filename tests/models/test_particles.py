"""Models of identical particles, and the guide that treats them alike."""

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import oracles
import pytest
from agreement import assert_psi
from jax.flatten_util import ravel_pytree

import jaxldf as ldf
from jaxldf._contract import Wishes
from jaxldf._numerics.random import sine_and_cosine
from jaxldf.models import active_particles, free_rotors

AMPLE = 3600


def trapped(n):
    """Particles in a plane without a box, pulled to the origin and to each other."""
    return ldf.Diffusion(
        lambda key: jax.random.normal(key, (n, 2)),
        lambda x: x.mean(0, keepdims=True) - 2 * x,
        1.0,
        0.02,
        b=lambda x: (x**2).sum(),
        particles=True,
    )


def first_states(model, count):
    return jax.tree.map(
        np.asarray, jax.vmap(model.init)(jax.random.split(jax.random.key(0), count))
    )


def wca_forces(position, side):
    apart = position[..., :, None, :] - position[..., None, :, :]
    apart -= side * np.round(apart / side)
    r = np.linalg.norm(apart, axis=-1, keepdims=True) + 9 * np.eye(position.shape[-2])[..., None]
    return ((48 * r**-14 - 24 * r**-8) * (r < 2 ** (1 / 6)) * apart).sum(-2), r.min()


@pytest.mark.parametrize("n", [1, 2, 4, 7, 10, 23, 100])
def test_particles_start_apart_and_feel_the_wca_force(n):
    model, side = active_particles(n), np.sqrt(n * np.pi / 2.6)
    state = model.init(jax.random.key(n))
    assert wca_forces(np.array(state["position"], float), side)[1] > 0.9999
    state["position"] += 0.03 * np.random.default_rng(0).normal(size=(n, 2))
    heading = np.c_[np.cos(state["angle"]), np.sin(state["angle"])]
    expected = wca_forces(np.array(state["position"], float), side)[0] / 15 + heading
    np.testing.assert_allclose(model.drift(state)["position"], expected, atol=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: active_particles(10, step=0.01), "too large for the force"),
        (lambda: active_particles(10, persistence=0.5), "too large for the force"),
        (lambda: active_particles(10, packing=0.95), "without overlap"),
        (lambda: active_particles(5000), "n_particles"),
        (lambda: free_rotors(10, diffusivity=-1), "diffusivity"),
        (lambda: ldf.Diffusion(lambda key: 0.0, jnp.sin, 1, 0.1, jnp.sin, particles=True), "shape"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
@pytest.mark.parametrize("make", [pytest.param(active_particles, marks=pytest.mark.long), trapped])
def test_the_guide_is_symmetric_and_has_the_derivatives_of_autodiff(make):
    model, random = make(5), np.random.default_rng(0)
    states = jax.tree.map(
        lambda x: x + np.float32(random.normal(0, 0.1, x.shape)), first_states(model, 8)
    )
    family = model._families(Wishes())[-1].adapted(states)
    assert family.size == make(40)._families(Wishes())[-1].size
    form, state = family.form(random.normal(size=family.size)), jax.tree.map(lambda x: x[0], states)
    x, state_of = ravel_pytree(state)
    log_h = jax.jit(lambda x: form.log_h(state_of(x)))
    first, second = jax.jit(form.derivatives)(state)
    for found, exact in [(first, jax.grad(log_h)(x)), (second, jnp.diag(jax.hessian(log_h)(x)))]:
        np.testing.assert_allclose(found, exact, atol=1e-4 * abs(exact).max())
    shuffled = ravel_pytree(jax.tree.map(lambda x: x[np.array([3, 0, 4, 1, 2])], state))[0]
    assert log_h(shuffled) == pytest.approx(float(log_h(x)), abs=1e-4)


def test_the_quick_sines():
    angle = np.float32(np.linspace(-40, 40, 10_001))
    exact = np.sin(angle, dtype=float), np.cos(angle, dtype=float)
    np.testing.assert_allclose(sine_and_cosine(jnp.asarray(angle)), exact, atol=4e-7)


@pytest.mark.parametrize("model", [active_particles(4), free_rotors(3), trapped(3)], ids=repr)
def test_a_path_is_drawn_as_frames(model):
    ax = matplotlib.figure.Figure().subplots()
    model._painter()(ax, np.arange(9.0), first_states(model, 9))
    assert [x.get_text() for x in ax.get_xticklabels()] == ["0", "3", "5", "8"]
    assert len(ax.collections) >= 4
    ax.figure.draw_without_rendering()


@pytest.mark.long
def test_free_rotors_and_their_saved_guide(tmp_path):
    model, psi = free_rotors(6), oracles.rotors_psi(6, -0.4)
    found = ldf.estimate(model, -0.4, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, psi, 1e-3)
    found.guide.save(tmp_path / "guide.npz")
    guide = ldf.load(tmp_path / "guide.npz")
    assert guide(np.arange(6.0), -0.4) == pytest.approx(float(found.guide(np.arange(6.0), -0.4)))
    assert_psi(ldf.run(model, -0.4, 256, 60, guide=guide, scheme="second-order"), psi, 2e-3)


@pytest.mark.study
def test_harmonic_particles_get_their_exact_guide():
    found = ldf.estimate(trapped(12), 0.5, 1e-4, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, 2 * (oracles.ou_psi(0.5, 1, 1, 2) + 11 * oracles.ou_psi(0.5, 2, 1, 2)), 1e-4)


@pytest.mark.study
def test_a_lone_active_particle():
    found = ldf.estimate(active_particles(1), -0.3, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, 0.3 + 0.3**2 / 15, 1e-3)
