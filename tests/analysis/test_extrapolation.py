"""Error bars that cover, and doubts where they would not."""

import warnings

import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi

import jaxldf as ldf
from jaxldf._analysis import doubts
from jaxldf._analysis.record import Measured

TWO = ldf.models.two_state(0.3, 0.7)
CONTACT = ldf.models.contact(6, 1.75, 0.1)


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)
        return function(*args, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "s", "sizes", "t_max", "exact"),
    [
        (TWO, 0.5, [20, 40, 80, 160], 200, -0.107738371067),
        pytest.param(CONTACT, 0.2, [32, 64, 128], 100, -0.4741151036, marks=pytest.mark.study),
    ],
    ids=["chain", "lattice"],
)
def test_the_interval_covers_over_200_sweeps(model, s, sizes, t_max, exact):
    found = quietly(
        plain.run(model, [s] * 200, sizes, t_max).extrapolate
    )  # each has its own streams
    assert 0.9 <= np.mean(abs(found.psi - exact) < 1.96 * found.stderr) <= 0.99
    assert np.mean(~found.converged) < 0.1


@pytest.mark.study
def test_the_interval_covers_where_many_realizations_expose_a_bend():
    found = quietly(plain.run(TWO, [0.5] * 8, [8, 16, 32, 64], 200, 4000, dt=0.5).extrapolate)
    errors = (found.psi + 0.107738371067) / found.stderr
    assert np.sqrt(np.mean(errors**2)) < 1.1
    assert found.stderr.max() < 1e-4


@pytest.mark.study
def test_a_psi_that_is_just_infinite_is_doubted_and_a_finite_one_is_not():
    s = [[-0.52] * 40, [-0.3] * 40]
    result = quietly(plain.run, ldf.models.ornstein_uhlenbeck(power=2), s, [256, 512, 1024], 100, 8)
    infinite, finite = quietly(result.extrapolate).converged.sum(1)
    print(infinite, finite)
    assert infinite <= 4
    assert finite >= 36


@pytest.mark.long
def test_plain_cloning_that_misses_the_inactive_phase_is_not_converged():
    result = quietly(plain.run, ldf.models.east(50, 0.5), [0.01, 0.1], [512, 1024], 200, 8)
    with pytest.warns(ldf.ConvergenceWarning, match="guide"):
        found = result.extrapolate()
    assert np.all(~found.converged | (abs(found.psi - [-0.057160, -0.147662]) < 5 * found.stderr))
    assert "phase was missed" in found.reason[0]
    assert "phase was missed" in repr(result).replace("\n  ", " ")


@pytest.mark.study
@pytest.mark.parametrize(
    ("model", "s", "t_max", "exact"),
    [
        (ldf.models.glauber(100, 0.6), [-0.2, 0.2], 80, oracles.glauber_psi(100, 0.6, [-0.2, 0.2])),
        (ldf.models.asep(100, 50, 1, 0), -0.1, 600, 2.8433132389),
    ],
    ids=["glauber", "tasep"],
)
def test_a_hundred_sites_after_extrapolation(model, s, t_max, exact):
    result = plain.run(model, s, [1024, 2048, 4096], t_max, 8, burn_in=t_max / 2)
    assert_psi(result.extrapolate(), exact, 0.002)


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"n_clones": 100}, "One n_clones"),
        ({"n_realizations": 3}, "n_realizations = 3"),
        ({"t_max": 1, "n_clones": [10**5, 10**6, 10**7]}, "drifts"),
        ({"s": 3, "n_clones": [1, 2, 3], "n_realizations": 256}, "1/N_c law"),
        ({"s": 3, "n_clones": 1}, "is below -0.3"),
    ],
)
def test_each_doubt_gives_its_reason(options, reason):
    options = {"s": 0.5, "n_clones": [100, 200, 400], "t_max": 100} | options
    result = quietly(plain.run, TWO, **options)
    with pytest.warns(ldf.ConvergenceWarning):
        found = result.extrapolate()
    assert not found.converged
    assert reason in str(found.reason)


def test_collapsed_weights_are_warned_of_at_once():
    with pytest.warns(ldf.ConvergenceWarning, match="effective sample size"):
        result = plain.run(CONTACT, -0.5, 32, 400, dt=20)
    assert result.sample_size < 10
    assert 1 <= result.ancestors < 5


def test_a_psi_that_is_not_convex_is_doubted():
    s, error = np.array([1.0, 2, 3, 4]), np.full(4, 0.01)
    assert not any(doubts.not_convex(s, Measured(s**2, error, 15), 0 * s))
    dented = doubts.not_convex(s, Measured(s**2 - [0, 0, 0, 3], error, 15), 0 * s)
    assert list(map(bool, dented)) == [False, True, True, True]


def test_a_bias_beyond_the_error_bar_is_noted():
    assert "bias" in str(plain.run(TWO, 0.5, 8, 4000, 64).notes)
    assert not plain.run(TWO, 0.5, 10**4).notes
