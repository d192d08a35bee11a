"""`guide="auto"`: the plain algorithm's bits where it is right, and a guide or NaN where not."""

import warnings

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
import scipy.sparse.linalg
from agreement import assert_mean, assert_observable, assert_psi, slope

import jaxldf as ldf
from jaxldf import models

long, study = pytest.mark.long, pytest.mark.study
KEY = jax.random.key(0)
GLASS = models.fa(40, 0.5)
BIRTHS = models.reactions({"-> A": 2.0, "A ->": 1.0}, b="A")


def glass_psi(s):
    """In the inactive phase psi does not depend on the length: at 12 and 14 sites, by 1e-4."""
    return oracles.lattice_psi("fa", s, n_sites=14, c=0.5)


@pytest.mark.parametrize(
    ("model", "s"),
    [
        pytest.param(models.two_state(0.3, 0.7), [-1, 0, 0.5], id="chain"),
        pytest.param(models.ssep(12, 6), [-0.5, 0.05], id="lattice"),
        pytest.param(models.ising(ldf.Grid((3, 3)), 0.15), -0.2, id="sites", marks=study),
        pytest.param(BIRTHS, [-0.3, 0.25], id="jump", marks=long),
        pytest.param(models.ring_diffusion(), -0.5, id="diffusion", marks=long),
        pytest.param(models.tent_map(0.3), [-1, 0.5], id="discrete", marks=study),
    ],
)
@pytest.mark.cpu
def test_a_sound_run_is_the_plain_one_for_one_more_compilation(model, s, compilations):
    expected = plain.run(model, s)
    compilations.clear()
    result = ldf.run(model, s)
    assert len(compilations) <= 1
    assert np.array_equal(result.samples, expected.samples)
    assert result.settings == expected.settings


@long
def test_a_sweep_is_guided_only_where_it_must_be(tmp_path):
    s, options = [-0.1, 0.1], {"t_max": 100, "checkpoint": tmp_path / "run.npz"}
    result = ldf.run(GLASS, s, **options)
    assert result.settings["guided_at"] == [0.1]
    assert result.psi[1] == pytest.approx(glass_psi(0.1), abs=2e-4 + 4 * result.stderr[1])
    assert result.stderr[1] < 3e-4
    unguided = plain.run(GLASS, s)
    assert np.array_equal(result.samples[0], unguided.samples[0])
    assert unguided.psi[1] < 1.5 * glass_psi(0.1)

    assert np.array_equal(ldf.run(GLASS, s, **options).samples, result.samples)
    longer = ldf.run(GLASS, s, **options | {"t_max": 150})
    assert np.isin(result._record.growth[..., -1], longer._record.growth).all()
    assert ldf.merge(result, ldf.run(GLASS, s, t_max=100, seed=1)).n_realizations == 32


@long
def test_paths_and_scgf_are_in_the_highest_phase():
    paths = ldf.trajectories(GLASS, 0.1)
    matrix = oracles.lattice_matrix("fa", 12, c=0.5)(0.1)
    # At c = 1/2 the generator is symmetric.
    vector = scipy.sparse.linalg.eigsh(matrix, 1, which="LA", v0=np.ones(2**12 - 1))[1][:, 0]
    up = np.array([k.bit_count() for k in range(1, 2**12)])
    exact = vector**2 @ up
    assert paths.states.sum(-1).mean() == pytest.approx(exact, rel=0.3)

    both = jax.value_and_grad(lambda s, key: ldf.scgf(GLASS, s, key))
    found = jax.vmap(both, (None, 0))(0.1, jax.random.split(KEY, 8))
    assert np.mean(found, 1) == pytest.approx([glass_psi(0.1), slope(glass_psi, 0.1)], rel=0.01)


def test_the_length_follows_a_slow_chain():
    def psi(s):
        return oracles.chain_psi([[0, 0.003], [0.007, 0]], [0, 1], None, s)

    result = ldf.run(models.two_state(0.003, 0.007), 0.005)
    assert result.t_max > 1000
    assert_psi(result, psi(0.005))
    assert_observable(result, -slope(psi, 0.005, 1e-6), 0.003)


@study
def test_a_gradient_near_a_transition():
    """The usual lag gives -0.646."""
    model = models.east(10, 0.2)
    slopes = jax.vmap(jax.grad(lambda s, key: ldf.scgf(model, s, key)), (None, 0))
    exact = slope(lambda s: oracles.lattice_psi("east", s, n_sites=10, c=0.2), 0.01)
    assert_mean(slopes(0.01, jax.random.split(KEY, 8)), exact, 0.005)


@long
def test_an_infinite_psi_is_refused_by_each_call(tmp_path):
    model = ldf.Diffusion(lambda key: 0.0, lambda x: -x, 1.0, 0.02, b=lambda x: jnp.square(x) ** 2)
    with pytest.warns(ldf.ConvergenceWarning, match="(?s)NaN.*infinite"):
        ldf.run(model, [-0.01, 0.1]).save(tmp_path / "sweep.npz")
    result = ldf.load(tmp_path / "sweep.npz")
    assert np.isnan([result.psi[0], result.mean_observable[0]]).all()
    exact = oracles.line_diffusion_psi(np.negative, np.ones_like, lambda x: x**4, 0.1, -6, 6)
    assert abs(result.psi[1] - exact) < 4 * result.stderr[1] < 0.01 * abs(exact)
    with pytest.warns(ldf.ConvergenceWarning, match="(?s)NaN.*infinite"):
        assert np.isnan(ldf.scgf(model, -0.01, KEY))
    with pytest.raises(ldf.SimulationError, match="infinite"):
        ldf.trajectories(model, -0.01)


@long
def test_extrapolate_removes_the_error_of_the_step():
    s, model = np.array([-0.3, 2.0]), models.ornstein_uhlenbeck(power=2, step=0.05)
    exact = oracles.ou_psi(s, 1, 1, 2)
    result = plain.run(model, s, [256, 512, 1024], scheme="euler")
    assert np.all(abs(result.psi[:, -1] - exact) > 6 * result.stderr[:, -1])
    assert_psi(result.extrapolate(), exact, 0.04)


@pytest.mark.study
def test_extrapolate_where_a_longer_step_is_unstable():
    model, s, psi = hard_models.a_stiff_pair()
    assert_psi(plain.run(model, s, [256, 512, 1024]).extrapolate(), psi, 0.01)


@study
@pytest.mark.parametrize(
    "name", [x for x in hard_models.CASES if "micro" not in x and "stiff" not in x]
)
def test_run_is_right_or_nan_on_the_hard_models(name):
    """One of the others needs a t_max in its own units, and one a shorter step."""
    model, s, psi = hard_models.CASES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)
        result = ldf.run(model, s)
    if not np.isnan(result.psi):
        assert result.stderr < 0.02 * abs(psi)
        assert result.psi == pytest.approx(psi, abs=5 * result.stderr + 0.01 * abs(psi))
