"""`curve`, and what its result can do."""

import csv
import io
import pickle

import matplotlib.figure
import numpy as np
import oracles
import pytest
import scipy.optimize
from agreement import assert_derivatives, assert_psi

import jaxldf as ldf

AMPLE = 3600


def two_rooms(door):
    rates = np.array([[0, 1, 0, 0], [1, 0, door, 0], [0, 3 * door, 0, 1], [0, 0, 1, 0]])
    return ldf.FiniteChain(rates, b=[0, 0, 1, 1], a=0.1), rates


@pytest.fixture(scope="module")
def jump():
    return ldf.curve(two_rooms(1e-7)[0], -0.3, 0.2)


def peak_of(psi, low, high, step=1e-4):
    def bend(s):
        return 2 * psi(s) - psi(s - step) - psi(s + step)

    return scipy.optimize.minimize_scalar(bend, bounds=(low, high), options={"xatol": 1e-5}).x


def test_a_smooth_curve():
    found = ldf.curve(ldf.models.two_state(0.3, 0.7), -3, 4)
    assert (found.s[0], found.s[-1]) == (-3, 4)
    assert np.all(np.diff(found.s) > 0)
    assert 12 <= len(found.s) <= 30
    assert found.converged.all()
    assert found.transitions == []
    assert_derivatives(
        found, lambda s: oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, s), (1e-3, 1e-3)
    )


def test_a_sharp_peak_is_located():
    chain, rates = two_rooms(0.01)
    (found,) = ldf.curve(chain, -0.3, 0.2).transitions
    exact = peak_of(lambda s: oracles.chain_psi(rates, [0, 0, 1, 1], 0.1, s), -0.1, 0.1)
    assert abs(found.s - exact) < 4 * found.stderr + 2e-5 < 3e-3  # a tenth of its half width
    assert not found.is_jump


def test_a_jump_leaves_only_the_convex_hull(jump):
    (found,) = jump.transitions
    assert (found.s, found.below, found.above) == pytest.approx((0, 1.1, 0.1), abs=2e-3)
    assert jump.rate_function().hull == ((found.above, found.below),)
    assert len(jump.rate_function()) == 4


def test_files_and_tables_carry_it_all(jump, tmp_path):
    jump.save(tmp_path / "curve.npz")
    for other in (ldf.load(tmp_path / "curve.npz"), pickle.loads(pickle.dumps(jump))):
        assert other.to_xarray().identical(jump.to_xarray())
        assert other.transitions == jump.transitions
    assert jump.to_xarray().transition_s.values.tolist() == [jump.transitions[0].s]
    rows = list(csv.DictReader(io.StringIO(jump.to_csv())))
    assert [float(x["susceptibility"]) for x in rows] == jump.susceptibility.tolist()
    assert [float(x["transition_s"]) for x in rows if x["transition_s"]] == [jump.transitions[0].s]
    assert "a jump at s" in repr(jump)


def test_it_draws_four_pictures_or_one(jump):
    axes = matplotlib.figure.Figure().subplots(2, 2)
    assert jump.plot(axes) is axes[0, 0]
    assert all(ax.containers[0].has_yerr and ax.get_ylabel() for ax in axes.flat)
    assert "hull" in axes[1, 1].get_legend().get_texts()[0].get_text()
    axes[0, 0].figure.draw_without_rendering()
    one = jump.plot(matplotlib.figure.Figure().subplots(), kind="mean")
    assert np.array_equal(one.containers[0][0].get_ydata(), jump.mean_observable)
    with pytest.raises(ValueError, match="four"):
        jump.plot(axes[0])


@pytest.mark.parametrize(
    ("ends", "message"),
    [((1, 1), "below"), ((1, -1), "below"), ((0, np.inf), "s_max"), (([0, 1], 2), "s_min")],
)
def test_bad_ends(ends, message):
    with pytest.raises(ValueError, match=message):
        ldf.curve(ldf.models.two_state(0.3, 0.7), *ends)


@pytest.mark.parametrize(
    ("n_sites", "end", "rtol"),
    [
        pytest.param(10, 0.15, 5e-3, marks=pytest.mark.long),
        pytest.param(10, 0.15, 1e-3, marks=pytest.mark.study),
        pytest.param(14, 0.1, 1e-3, marks=pytest.mark.study),
    ],
)
def test_a_lattice_through_its_transition(n_sites, end, rtol):
    matrix = oracles.lattice_matrix("fa", n_sites, c=0.5)
    psi = np.vectorize(lambda s: oracles._leading(matrix(s)))
    found = ldf.curve(ldf.models.fa(n_sites, 0.5), -end, end, rtol, max_seconds=AMPLE)
    assert found.converged.all()
    assert_psi(found, psi(found.s) * (found.s != 0), rtol)
    assert_derivatives(found, psi, (0.03, 0.5), 1e-4)
    assert [x.s for x in found.transitions] == pytest.approx([peak_of(psi, 0, end)], 0.05)


@pytest.mark.study
@pytest.mark.parametrize("low", [-0.07, -0.1])
def test_two_wells_meet_in_a_kink(low):
    def drift(x):
        return x - x**3

    found = ldf.curve(
        ldf.Diffusion(lambda key: -1.0, drift, 0.15, 0.01, b=lambda x: x),
        low,
        0.1,
        max_seconds=AMPLE,
    )
    psi = [
        s and oracles.line_diffusion_psi(drift, lambda x: 0.15, lambda x: x, s, -2, 2)
        for s in found.s
    ]
    assert found.converged.all()
    np.testing.assert_allclose(found.psi, psi, 1e-3)
    ((s, _, below, above, is_jump),) = found.transitions
    assert (s, below, above, is_jump) == pytest.approx((0, 0.99, -0.99, True), abs=0.005)


@pytest.mark.study
def test_an_infinite_psi_leaves_the_rest():
    with pytest.warns(ldf.ConvergenceWarning, match="infinite"):
        found = ldf.curve(ldf.models.ornstein_uhlenbeck(power=2), -1, 1)
    assert not found.converged[found.s < -0.5].any()
    assert found.converged[found.s > -0.48].all()
    assert found.s[found.converged][0] < -0.4
    assert found.transitions == []
