"""Pickles, JAX's own checks, and keys: what users do with any JAX code."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import site_oracles
from agreement import assert_mean, assert_psi, slope

import jaxldf as ldf
from jaxldf import models
from jaxldf._storage.identity import Identity

long, study = pytest.mark.long, pytest.mark.study
STIFFNESS = 1.0


def origin(key):
    return 0.0


def spring(x):
    return -STIFFNESS * x


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.east(8, 0.3),
        lambda: models.two_state(0.3, 0.7),
        lambda: models.ornstein_uhlenbeck(2.0, power=2),
        lambda: models.fa(ldf.Grid((2, 3)), 0.3),
        lambda: models.reactions({"-> A": 2.0, "A ->": 1.0}, b="A"),
        lambda: models.zero_range(2),
        models.tent_map,
        lambda: ldf.Diffusion(origin, spring, 1.0, 0.01, b=spring),
    ],
)
def test_a_model_comes_back_from_a_pickle(build):
    model = build()
    again = pickle.loads(pickle.dumps(model))
    assert Identity.of(again).hashed == Identity.of(model).hashed
    assert again._description() == model._description()


def test_a_pickle_that_would_give_another_model_is_refused(monkeypatch):
    pickled = pickle.dumps(ldf.Diffusion(origin, spring, 1.0, 0.01, b=spring))
    monkeypatch.setitem(globals(), "STIFFNESS", 2.0)
    with pytest.raises(ValueError, match="global numbers that have changed"):
        pickle.loads(pickled)


@pytest.mark.long
@pytest.mark.parametrize("check", ["jax_debug_nans", "jax_debug_infs"])
def test_jaxs_own_checks_do_not_stop_a_sound_run(check):
    model, exact = (
        models.two_state(0.3, 0.7),
        oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, 0.5),
    )
    jax.config.update(check, True)
    try:
        result = ldf.run(model, 0.5, 1000)
        value, slope = jax.value_and_grad(lambda s: ldf.scgf(model, s, jax.random.key(0)))(0.5)
        paths = ldf.trajectories(model, 0.5, 64, 10)
    finally:
        jax.config.update(check, False)
    assert_psi(result, exact)
    assert value == pytest.approx(exact, rel=0.05)
    assert slope < 0 < np.ptp(paths.states)


TORUS = list(site_oracles.steps((3, 3), True))
#: A model, a value of s, and the exact psi(s).
OF_EVERY_KIND = {
    "lattice": (lambda: models.glauber(40, 0.6), -0.1, lambda s: oracles.glauber_psi(40, 0.6, s)),
    "conserved": (lambda: models.asep(20, 10, 1, 0), -0.1, lambda s: oracles.tasep_psi(20, 10, s)),
    "chain": (
        lambda: models.two_state(0.3, 0.7),
        0.5,
        lambda s: (np.sqrt((1 + s) ** 2 - 1.2 * s) - 1 - s) / 2,
    ),
    "sites": (
        lambda: models.ising(ldf.Grid((3, 3)), 0.15),
        -0.2,
        lambda s: site_oracles.psi(site_oracles.ising(TORUS, 0.15, 0, 1), [1] * 9, s),
    ),
    "torus": (
        lambda: models.ssep(ldf.Grid((3, 3)), 4),
        -0.05,
        lambda s: site_oracles.psi(
            site_oracles.asep(TORUS, (1, 1), (1, 1), 0), [1] * 4 + [0] * 5, s
        ),
    ),
    "jump": (
        lambda: models.zero_range(2),
        -0.5,
        lambda s: oracles.zero_range_psi(s, 2, 1, 1, 1, 1, 1, 1),
    ),
    "births": (
        lambda: models.reactions({"-> A": 2.0, "A ->": 1.0}, b="A"),
        0.2,
        lambda s: -2 * s / (1 + s),
    ),
    "diffusion": (models.ring_diffusion, -0.5, lambda s: oracles.ring_diffusion_psi(s, 1, 1, 1)),
    "discrete": (
        lambda: models.tent_map(0.3),
        0.5,
        lambda s: np.log(0.3 ** (1 + s) + 0.7 ** (1 + s)),
    ),
}


@pytest.mark.study
@pytest.mark.parametrize("kind", OF_EVERY_KIND)
def test_a_model_and_its_guide_serve_with_and_without_64_bits(kind):
    build, s, exact = OF_EVERY_KIND[kind]
    model, guide = build(), None
    psi_and_slope = jax.vmap(
        jax.value_and_grad(lambda s, key: ldf.scgf(model, s, key, guide=guide)), (None, 0)
    )
    for has_64_bits in (True, False):
        with jax.enable_x64(has_64_bits):
            found = ldf.estimate(model, s, rtol=3e-3, guide=guide)
            guide = found.guide if guide is None else guide
            psi, slopes = psi_and_slope(s, jax.random.split(jax.random.key(0), 16))
            paths = ldf.trajectories(model, s, 64, 10, guide=guide)
        assert found.converged
        assert_psi(found, exact(s))
        # An exact guide leaves no variance, and so only the rounding of 32 bits.
        assert_mean(psi, exact(s), rounding=1e-6)
        assert_mean(slopes, slope(exact, s), rounding=1e-6)
        assert np.ptp(jax.tree.leaves(paths.states)[0]) > 0


@pytest.mark.parametrize("held", [lambda key: key, jax.random.key_data], ids=["typed", "words"])
def test_a_key_in_a_state_is_refused(held):
    def marks(key):
        return jax.random.normal(jax.random.split(key)[1], (1,))

    jumps = ldf.JumpProcess(held, lambda _: jnp.ones(1), lambda x, k: jax.random.split(x)[0], marks)
    steps = ldf.DiscreteProcess(held, lambda _, x: (jax.random.split(x)[0], marks(x)[0]))
    for model in (jumps, steps):
        with pytest.raises(ValueError, match="a state cannot hold a random key"):
            ldf.run(model, 1.0)


@pytest.mark.long
def test_quenched_disorder_from_a_fixed_key_is_not():
    def height(x):
        return jax.random.normal(jax.random.fold_in(jax.random.PRNGKey(0), x[0]))

    start = np.zeros(2, np.int32)
    model = ldf.JumpProcess(
        lambda _: start, lambda x: jnp.ones(1), lambda x, k: (x + 1) % 3, b=height
    )
    b = [float(height([x])) for x in range(3)]
    assert ldf.exact.scgf(model, 0.5) == pytest.approx(
        oracles.chain_psi(np.roll(np.eye(3), 1, 1), b, None, 0.5), rel=1e-5
    )
