"""Models of identical particles, and the guide that treats them alike."""

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import oracles
import particle_oracles
import plain
import pytest
from agreement import assert_psi, assert_within, in_ci
from jax.flatten_util import ravel_pytree

import jaxldf as ldf
from jaxldf._contract import AnsatzOptions
from jaxldf._jax.random import sine_and_cosine
from jaxldf._kinds.diffusion.symmetry import symmetry_of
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


@pytest.mark.long
@pytest.mark.parametrize("n", in_ci([1, 2, 4, 7, 10, 23, 100], 1, 7, 100))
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


@pytest.mark.long
@pytest.mark.parametrize("make", [pytest.param(active_particles, marks=pytest.mark.study), trapped])
def test_the_guide_is_symmetric_and_has_the_derivatives_of_autodiff(make):
    model, random = make(5), np.random.default_rng(0)
    states = jax.tree.map(
        lambda x: x + np.float32(random.normal(0, 0.1, x.shape)), first_states(model, 8)
    )
    ansatz = model._ansatzes(AnsatzOptions())[-1].adapted(states)
    assert ansatz.size == make(40)._ansatzes(AnsatzOptions())[-1].size
    form, state = (
        ansatz.guide(random.normal(size=ansatz.size)),
        jax.tree.map(lambda x: x[0], states),
    )
    x, state_of = ravel_pytree(state)
    log_h = jax.jit(lambda x: form.log_h(state_of(x)))
    first, second = jax.jit(form.derivatives)(state)
    for found, exact in [(first, jax.grad(log_h)(x)), (second, jnp.diag(jax.hessian(log_h)(x)))]:
        np.testing.assert_allclose(found, exact, atol=1e-4 * abs(exact).max())
    shuffled = ravel_pytree(jax.tree.map(lambda x: x[np.array([3, 0, 4, 1, 2])], state))[0]
    assert log_h(shuffled) == pytest.approx(float(log_h(x)), abs=1e-4)


def in_a_field():
    model = free_rotors(5)
    return ldf.Diffusion(
        model.init, lambda x: -0.1 * jnp.sin(x), 1, 0.02, model.b, period=2 * np.pi, particles=True
    )


def pushed_along_x():
    model = active_particles(4)
    period = {"position": np.sqrt(4 * np.pi / 2.6), "angle": 2 * np.pi}
    push = {"position": np.tile([1.0, 0], (4, 1)), "angle": np.zeros(4)}
    return ldf.Diffusion(
        model.init, model.drift, model.noise, 1e-3, a=lambda x: push, period=period, particles=True
    )


@pytest.mark.parametrize(
    ("make", "shifts", "turns"),
    [
        (lambda: free_rotors(5), [True], False),
        (in_a_field, [False], False),
        (lambda: active_particles(10), [False, True, True], True),
        (pushed_along_x, [False, True, True], False),
        (lambda: trapped(3), [False, False], False),
    ],
)
def test_symmetries_are_found(make, shifts, turns):
    found = symmetry_of(make())
    assert (found.shifts.tolist(), found.turns) == (shifts, turns)


def test_no_guide_of_rotors_prefers_a_direction():
    (ansatz,), random = free_rotors(5)._ansatzes(AnsatzOptions()), np.random.default_rng(0)
    log_h, angles = jax.jit(ansatz.guide(random.normal(size=ansatz.size)).log_h), np.arange(5.0) / 3
    assert log_h(angles + 1) == pytest.approx(float(log_h(angles)), 1e-4)
    assert log_h(2 * angles) != pytest.approx(float(log_h(angles)), 1e-2)


def test_the_quick_sines():
    angle = np.float32(np.linspace(-40, 40, 10_001))
    exact = np.sin(angle, dtype=float), np.cos(angle, dtype=float)
    np.testing.assert_allclose(sine_and_cosine(jnp.asarray(angle)), exact, atol=4e-7)
    assert np.abs(sine_and_cosine(jnp.geomspace(1e3, 1e38, 10_001))).max() <= 1 + 1e-6
    assert np.isnan(sine_and_cosine(jnp.array([np.inf, np.nan]))).all()


@pytest.mark.parametrize("model", [active_particles(4), free_rotors(3), trapped(3)], ids=repr)
def test_a_path_is_drawn_as_frames(model):
    ax = matplotlib.figure.Figure().subplots()
    model._painter()(ax, np.arange(9.0), first_states(model, 9))
    assert [x.get_text() for x in ax.get_xticklabels()] == ["0", "3", "5", "8"]
    assert len(ax.collections) >= 4
    ax.figure.draw_without_rendering()


@pytest.mark.long
def test_free_rotors_and_their_saved_guide(tmp_path):
    model, psi = free_rotors(6), particle_oracles.rotors(6)(-0.4)
    found = ldf.estimate(model, -0.4, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, psi, 1e-3)
    found.guide.save(tmp_path / "guide.npz")
    guide = ldf.load(tmp_path / "guide.npz")
    assert guide(np.arange(6.0), -0.4) == pytest.approx(float(found.guide(np.arange(6.0), -0.4)))
    assert_psi(plain.run(model, -0.4, 256, 60, guide=guide, scheme="second-order"), psi, 2e-3)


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


@pytest.mark.study
def test_ten_rotors():
    found = ldf.estimate(free_rotors(10), -0.4, 3e-4, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, particle_oracles.rotors(10)(-0.4), 3e-4)


@pytest.mark.study
def test_the_continuous_transition_of_a_hundred_rotors_is_listed():
    psi = particle_oracles.rotors(100)
    found = ldf.curve(free_rotors(100), -0.4, -0.1, 5e-3, max_seconds=AMPLE)
    assert found.converged.all()
    assert_psi(found, psi(found.s), 5e-3)
    (transition,), s = found.transitions, np.linspace(-0.3, -0.27, 31)
    assert_within(transition.s, transition.stderr, s[np.diff(psi(s), 2).argmax() + 1], 0.01)


def test_the_parts_that_an_observable_sums_over_are_counted():
    model = free_rotors(20)
    states = first_states(model, 1024)
    tagged = ldf.Diffusion(model.init, model.drift, 1.0, 0.02, b=lambda x: jnp.cos(x[3]))
    assert model._n_parts(states) == pytest.approx(20, 0.02)
    assert tagged._n_parts(states) == pytest.approx(1)


@pytest.mark.study
def test_active_particles_without_forces():
    discs = active_particles(10)
    period = {"position": np.sqrt(10 * np.pi / 2.6), "angle": 2 * np.pi}
    free = ldf.Diffusion(
        discs.init, discs.a, discs.noise, 1e-3, a=discs.a, period=period, particles=True
    )
    found = ldf.estimate(free, -0.3, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, 10 * (0.3 + 0.3**2 / 15), 1e-3)


@pytest.mark.study
def test_the_mean_active_work_is_that_of_a_plain_simulation():
    model, side = active_particles(10, step=5e-4), np.sqrt(10 * np.pi / 2.6)
    first = first_states(model, 256)
    position, angle = (first["position"] @ [1, 1j]).T.copy(), first["angle"].T.astype(float)
    work = particle_oracles.mean_active_work(position, angle, side, 5e-4, 10, 40)
    # No tolerance applies to the mean, so several seeds make it precise.
    found = [ldf.estimate(model, 0.0, max_seconds=AMPLE, seed=seed) for seed in range(4)]
    stderr = np.linalg.norm([x.mean_observable_stderr for x in found]) / len(found)
    error = np.hypot(stderr, work.std() / np.sqrt(len(work)))
    assert_within(np.mean([x.mean_observable for x in found]), error, work.mean(), 0.05)


@pytest.mark.study
def test_active_particles_agree_with_the_published_value():
    found = ldf.estimate(active_particles(10), -0.3, 1e-2, max_seconds=AMPLE)
    assert found.converged
    assert_within(found.psi, np.hypot(found.stderr, 0.005), 1.479, 0.01)


@pytest.mark.long
def test_euler_steps_of_particles_with_an_odd_number_of_noises():
    model = ldf.Diffusion(
        lambda key: jnp.zeros((3, 1)), lambda x: -x, 1.0, 0.1, lambda x: x.sum(), particles=True
    )
    # For a linear observable, Euler's chain has the psi of the equation at any step.
    assert_psi(plain.run(model, 0.5, 2048, 60, burn_in=10, scheme="euler"), 3 * 0.5**2 / 2)
