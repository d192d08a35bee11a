"""`estimate` on models that could fool it, against published values, and over many seeds."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from agreement import assert_psi, in_ci
from hard_models import CASES

import jaxldf as ldf

AMPLE = 3600
#: These get a minute, in which a right answer and a refusal will both do.
MAY_DECLINE = {"a_narrow_bump_far_out", "a_faint_slow_coordinate"}
IN_CI = (
    "an_inactive_glass",
    "a_queue_that_the_bias_overloads",
    "a_map_with_two_basins",
    "a_narrow_bump_far_out",
)


@pytest.mark.long
@pytest.mark.parametrize("name", in_ci(CASES, *IN_CI))
def test_it_is_not_fooled(name):
    model, s, psi = CASES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)
        found = ldf.estimate(model, s, max_seconds=60 if name in MAY_DECLINE else AMPLE)
    if found.converged:
        assert_psi(found, psi, 1e-3)
    else:
        assert name in MAY_DECLINE, found.reason


@pytest.mark.study
@pytest.mark.parametrize(("s", "rtol", "psi"), [(-0.1, 3e-6, 1.4291649), (0.01, 1e-3, -0.057160)])
def test_the_east_model_agrees_with_dmrg(s, rtol, psi):
    """From the data of arXiv:2209.14089."""
    found = ldf.estimate(ldf.models.east(50, 0.5), s, rtol, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, psi, rtol)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(8))
def test_an_infinite_psi_is_never_called_converged(seed):
    with pytest.warns(ldf.ConvergenceWarning, match="infinite"):
        ldf.estimate(ldf.models.ornstein_uhlenbeck(power=2), -0.52, max_seconds=30, seed=seed)


# No ansatz of guides is exact for these, so their errors are those of sampling.


def a_diffusion():
    def b(x):
        return (x * x + 0.01) ** 0.5 + 1 / (1 + 50 * (x - 0.7) ** 2)

    model = ldf.Diffusion(lambda key: 0.0, lambda x: -x, 1.0, 0.01, b=b)
    return (
        model,
        0.5,
        lambda s: oracles.line_diffusion_psi(lambda x: -x, lambda x: 1, b, s, -6, 6),
        1e-3,
    )


def a_jump_process():
    up, down, b = np.random.default_rng(0).uniform(0.5, 1.5, (3, 30))
    up[-1], down[0], down[1:] = 0, 0, down[1:] + 0.3

    def at(table, x):
        return jnp.asarray(table)[jnp.int32(2 * x)]

    model = ldf.JumpProcess(
        lambda key: 0.5,
        lambda x: jnp.array([at(up, x), at(down, x)]),
        lambda x, k: x + 0.5 - k,
        b=lambda x: at(b, x),
    )
    return model, 0.1, lambda s: oracles.birth_death_psi(up, down, -s * b), 1e-3


def a_map():
    def step(key, x):
        x = jnp.sin(2 * x) + 0.7 * jax.random.normal(key)
        return x, x**2

    def psi(s):
        return oracles.noisy_map_psi(lambda x: np.sin(2 * x), 0.7, np.square, s, -6, 6)

    return ldf.DiscreteProcess(lambda key: 0.0, step), 0.3, psi, 2e-3


def a_lattice():
    return (
        ldf.models.fa(10, 0.3),
        -0.2,
        lambda s: oracles.lattice_psi("fa", s, n_sites=10, c=0.3),
        1e-3,
    )


@pytest.mark.study
@pytest.mark.parametrize("make", [a_diffusion, a_jump_process, a_map, a_lattice])
def test_the_interval_covers_over_200_seeds(make):
    """Of 200 true intervals, fewer than 180 cover once in a thousand times."""
    model, s, psi, rtol = make()
    found = [ldf.estimate(model, s, rtol, max_seconds=AMPLE, seed=k) for k in range(200)]
    assert all(1.96 * x.stderr <= rtol * abs(x.psi) for x in found)
    below, here, above = (psi(s + k * 2e-3) for k in (-1, 0, 1))
    misses = {
        "psi": [(x.psi - here) / x.stderr for x in found],
        "mean": [
            (x.mean_observable - (below - above) / 4e-3) / x.mean_observable_stderr for x in found
        ],
        "susceptibility": [
            (x.susceptibility - (below - 2 * here + above) / 4e-6) / x.susceptibility_stderr
            for x in found
        ],
    }
    covered = {name: int(np.sum(np.abs(x) < 1.96)) for name, x in misses.items()}
    print(make.__name__, covered, np.mean([*misses.values()], 1), np.std([*misses.values()], 1))
    assert 180 <= covered["psi"] <= 198
    assert 180 <= covered["mean"] <= 198
    assert covered["susceptibility"] >= 180


@pytest.mark.long
def test_the_interval_covers_over_30_seeds():
    """Of 30 true intervals, fewer than 24 cover once in 1,700 times. The last line would notice
    error bars that are three times too wide."""
    model, s, psi, rtol = a_lattice()
    found = [ldf.estimate(model, s, rtol, max_seconds=AMPLE, seed=k) for k in range(30)]
    assert all(x.converged for x in found)
    deviations = np.array([x.psi - psi(s) for x in found]) / [x.stderr for x in found]
    assert (abs(deviations) < 1.96).sum() >= 24
    assert np.sqrt(np.mean(deviations**2)) > 0.45
