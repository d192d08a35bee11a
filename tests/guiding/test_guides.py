"""Guides change the variance, and never the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
from agreement import assert_observable, assert_psi, assert_within, slope

import jaxldf as ldf
from jaxldf._kinds.lattice.guided_moves import GuidedMoves
from jaxldf._kinds.lattice.windows import Windows, ratios_by_trial
from jaxldf._storage.guides import LearnedGuide

RATES = np.array([[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]])
B = np.array([0, 1, 2.5])
CHAIN = ldf.FiniteChain(RATES, B, 0.5)
QUEUE = ldf.JumpProcess(
    lambda key: 2, lambda n: jnp.array([2.0, n]), lambda n, k: n + 1 - 2 * k, b=lambda n: n
)
ENDS = {"p": 1.0, "q": 0.4, "alpha": 0.8, "beta": 0.6, "gamma": 0.2, "delta": 0.3}


def assert_slope(result, psi, rtol=0.01):
    mean = -slope(psi, result.s)
    assert_observable(result, mean, rtol * abs(mean))


def chain_psi(s):
    return oracles.chain_psi(RATES, B, 0.5, s)


def test_the_exact_guide_leaves_only_rounding():
    values, vectors = np.linalg.eig(oracles.chain_matrix(RATES, B, 0.5, 0.8))
    log_h = np.log(abs(vectors[:, values.real.argmax()]))
    result = plain.run(CHAIN, 0.8, [4, 8, 16], guide=lambda state, s: jnp.asarray(log_h)[state])
    assert abs(result.samples - chain_psi(0.8)).max() < 3e-7
    found = result.extrapolate()
    assert found.converged
    assert abs(found.psi - chain_psi(0.8)) < 2 * found.stderr < 4e-6


def test_a_bad_guide_on_a_chain():
    s = np.array([-0.6, 0.8])
    result = plain.run(CHAIN, s, 10**5, 400, guide=lambda state, s: s * state)
    assert_psi(result, chain_psi(s), 0.002)
    assert_slope(result, chain_psi)
    assert np.all(result.stderr > plain.run(CHAIN, s, 10**5, 400).stderr)


@pytest.mark.study
def test_a_bad_guide_on_a_lattice():
    def psi(s):
        return oracles.lattice_psi("fa", s, n_sites=7, c=0.3)

    result = plain.run(
        ldf.models.fa(7, 0.3), -0.2, 2048, 60, 8, guide=lambda n, s: 0.3 * n[0] - 0.1 * n.sum()
    )
    assert_psi(result, psi(-0.2), 0.01)
    assert_slope(result, psi, 0.02)


@pytest.mark.study
def test_a_bad_guide_on_a_diffusion():
    model = ldf.models.ornstein_uhlenbeck(power=2, step=0.05)
    result = plain.run(
        model, 0.5, 4096, 100, 8, guide=lambda x, s: 0.3 * jnp.sin(x), scheme="euler"
    )
    assert_psi(result, oracles.ou_euler_psi(0.5, 1, 1, 2, 0.05))
    assert_slope(result, lambda s: oracles.ou_euler_psi(s, 1, 1, 2, 0.05))


@pytest.mark.study
def test_a_bad_guide_on_a_jump_process():
    result = plain.run(QUEUE, 0.5, 4096, 60, 8, guide=lambda n, s: 0.2 * jnp.cos(n))
    assert_psi(result, -2 / 3)
    assert_slope(result, lambda s: -2 * s / (1 + s))


@pytest.mark.long
def test_a_guide_steers_the_selection_of_a_map():
    result = plain.run(ldf.models.tent_map(0.3), 2, 16384, 100, burn_in=40, guide=lambda x, s: x)
    assert_psi(result, np.log(0.3**3 + 0.7**3), 0.005)


def arbitrary_guide(model, s, rows, width, pairs=None):
    random = np.random.default_rng(0)
    pairs = None if pairs is None else 0.03 * random.normal(size=pairs)
    form = Windows(0.04 * random.normal(size=(rows, 2**width)), pairs)._replace(psi=0.0)
    assert isinstance(model._kernel(s, 1.0, form, 0), GuidedMoves) == (pairs is None)
    return ldf.Guide._of(model, np.array(s), [LearnedGuide(form, "arbitrary", {})], None, 0)


@pytest.mark.parametrize(("rows", "pairs"), [(1, (1, 5)), (9, (2, 18))], ids=["ring", "open"])
@pytest.mark.parametrize("shape", [0b1, 0b11, 0b101])
def test_the_quick_ratios_of_windows_and_pairs_are_those_of_log_h(rows, pairs, shape):
    random = np.random.default_rng(0)
    form = Windows(random.normal(size=(rows, 4 + 4 * (rows > 1))), random.normal(size=pairs))
    sites = jnp.int32(random.integers(2, size=9))
    quick, slow = jax.jit(
        lambda n: (form.flip_log_ratios(n, shape), ratios_by_trial(form, n, shape))
    )(sites)
    np.testing.assert_allclose(quick, slow, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "parameters", "rows", "pairs"),
    [("ssep", {"n_particles": 6}, 1, (1, 7)), ("open_asep", ENDS, 12, None)],
)
def test_any_windows_and_pairs(name, parameters, rows, pairs):
    model = getattr(ldf.models, name)(12, **parameters)
    guide = arbitrary_guide(model, -0.1, rows, 2 if pairs else 3, pairs)
    result = plain.run(model, -0.1, 2048, 150, 8, guide=guide, burn_in=70)
    assert_psi(result, oracles.lattice_psi(name, -0.1, n_sites=12, **parameters), 0.04)


@pytest.mark.long
@pytest.mark.parametrize("n_sites", [50, pytest.param(290, marks=pytest.mark.study)])
def test_any_windows_across_word_boundaries(n_sites):
    model, s = ldf.models.glauber(n_sites, 0.6), -0.03
    guide = arbitrary_guide(model, s, 1, 3)
    result = plain.run(model, s, 4096, 24, 8, guide=guide, burn_in=14, dt=0.5)
    assert_psi(result, oracles.glauber_psi(n_sites, 0.6, s), 0.005)


def gain(model, s, guide, exact, t_max=60, **options):
    """By how much a guide cuts the variance, at the right answer."""
    guided, unguided = (plain.run(model, s, 1024, t_max, guide=x, **options) for x in (guide, None))
    assert_within(guided.psi, guided.stderr + 1e-6, exact, 1e-3)
    return (unguided.stderr / guided.stderr) ** 2


def test_learning_on_a_chain_at_several_s():
    s = np.array([-0.6, 0.8])
    assert gain(CHAIN, s, "learn", chain_psi(s)).min() > 300


@pytest.mark.long
def test_learning_on_a_lattice():
    model = ldf.models.glauber(20, 0.6)
    guide = ldf.learn_guide(model, -0.2, window=4)
    assert gain(model, -0.2, guide, oracles.glauber_psi(20, 0.6, -0.2)) > 100


@pytest.mark.study
def test_learning_finds_both_phases_of_the_east_model(tmp_path):
    model, s = ldf.models.east(50, 0.5), np.array([-0.1, 0.1])
    ldf.learn_guide(model, s).save(tmp_path / "guide.npz")
    result = plain.run(model, s, 1024, 300, guide=ldf.load(tmp_path / "guide.npz"), burn_in=150)
    dmrg = [1.4291649, -0.147662]  # from the data of arXiv:2209.14089, good to the last digits
    assert_within(result.psi, result.stderr + 1e-6, dmrg, [1e-5, 1e-4])


@pytest.mark.study
def test_learned_pairs_help_with_conserved_particles():
    model, exact = ldf.models.ssep(16, 8), 2.0137853066
    assert gain(model, -0.2, ldf.learn_guide(model, -0.2, pairs=True), exact) > 100


@pytest.mark.study
def test_learning_on_an_open_chain():
    model = ldf.models.open_asep(12, **ENDS)
    exact = oracles.lattice_psi("open_asep", -0.5, n_sites=12, **ENDS)
    assert gain(model, -0.5, "learn", exact, 200) > 10


@pytest.mark.study
def test_learning_on_a_jump_process_with_features(tmp_path):
    def features(n):
        return jnp.array([n, n == 0])

    ldf.learn_guide(QUEUE, -0.4, features=features).save(tmp_path / "guide.npz")
    with pytest.raises(ValueError, match="features"):
        ldf.load(tmp_path / "guide.npz")
    guide = ldf.load(tmp_path / "guide.npz", features=features)
    assert gain(QUEUE, -0.4, guide, 0.8 / 0.6, 30) > 300


@pytest.mark.study
def test_learning_on_a_diffusion():
    model = ldf.models.ornstein_uhlenbeck(power=2, step=0.02)
    assert (
        gain(model, -0.3, "learn", oracles.ou_euler_psi(-0.3, 1, 1, 2, 0.02), scheme="euler") > 30
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ldf.models.tent_map(), {}, "DiscreteProcess"),
        (CHAIN, {"window": 3}, "for a Lattice"),
        (CHAIN, {"features": abs}, "features are for"),
        (ldf.models.east(9, 0.5), {"window": 0}, "window must be"),
    ],
)
def test_what_cannot_be_learned_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ldf.learn_guide(model, 0.1, **options)


def test_a_guide_of_other_states_is_refused():
    guide = arbitrary_guide(ldf.models.east(20, 0.5), 0.1, 1, 3)
    with pytest.raises(ValueError, match=r"20 sites.*21 sites"):
        plain.run(ldf.models.east(21, 0.5), 0.1, guide=guide)
