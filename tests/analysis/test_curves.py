"""What points say about each other, and where `curve` puts them. Nothing is simulated."""

import numpy as np
import pytest
import scipy.interpolate

from jaxldf._analysis import neighbours
from jaxldf._analysis.neighbours import Points
from jaxldf._analysis.transitions import transitions
from jaxldf._estimate import grid


def crossing(rate, place=0.03):
    """Two phases with means near 5 and 1, and psi(0) = 0."""

    def psi(s):
        y = s - place
        return -3 * y + y**2 + np.hypot(4 * y - y**2, rate) / 2

    return lambda s: psi(s) - psi(0)


def points_of(psi, s, errors=(1e-5, 1e-3, 0.03), seed=0):
    s, h = np.sort(s), 1e-6
    exact = np.array(
        [psi(s), (psi(s - h) - psi(s + h)) / (2 * h), (psi(s - h) - 2 * psi(s) + psi(s + h)) / h**2]
    )
    errors = abs(exact) * np.array(errors)[:, None]
    values = exact + errors * np.random.default_rng(seed).normal(size=errors.shape)
    columns = [x for pair in zip(values, errors, strict=True) for x in pair]
    return Points.of(np.transpose([s, *columns, s == s])), exact


def followed(psi, low, high, seed=0):
    s = grid.first_values(low, high)
    while steps := grid.next_points(points_of(psi, s, seed=seed)[0], s, []):
        s += [step.s for step in steps]
    return points_of(psi, s, seed=seed)[0]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rate", [0, 1e-3, 0.03])
def test_a_transition_is_found_where_the_branches_meet(rate, seed):
    points = followed(crossing(rate), -0.1, 0.2, seed)
    (found,) = transitions(points, 1.0)
    assert abs(found.s - 0.03) < 4 * found.stderr + rate / 300 < 2e-3
    assert (found.below, found.above) == pytest.approx((5, 1), abs=0.3)
    assert found.is_jump == (rate == 0) or rate == 1e-3
    assert 12 <= len(points.s) <= 30
    assert abs(points.s[np.diff(points.s).argmin()] - 0.03) < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_a_lopsided_peak_counts_if_many_parts_make_it(seed):
    def susceptibility(s):
        return 2 + 400 * np.exp(8 * np.minimum(s + 0.27, 0.1)) / (1 + np.exp((s + 0.27) / 0.009))

    fine = np.linspace(-0.4, -0.05, 3501)
    psi = scipy.interpolate.CubicSpline(fine, susceptibility(fine)).antiderivative(2)
    points = followed(lambda s: psi(s) - psi(-0.05) - 50 * s, -0.4, -0.05, seed)
    assert transitions(points, 2.0) == []
    (found,) = transitions(points, 2.0, n_parts=100)
    assert abs(found.s - fine[susceptibility(fine).argmax()]) < 4 * found.stderr < 0.04


@pytest.mark.parametrize("mean", [5, 1])
def test_a_point_right_at_a_kink_does_not_hide_it(mean):
    points = points_of(crossing(0), 0.03 + np.linspace(-0.05, 0.05, 11))[0]
    points.mean[5], points.mean_error[5], points.susceptibility_error[5] = mean, 2, np.inf
    (found,) = transitions(points, 1.0)
    assert found.is_jump
    assert abs(found.s - 0.03) < 4 * found.stderr < 2e-3


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "psi",
    [
        np.square,
        np.expm1,
        lambda s: np.hypot(s - 1, 2) - 5**0.5,
        lambda s: 1 - (1 + s / 5.1) ** 0.5,
    ],
)
def test_a_smooth_curve_has_none(psi, seed):
    points = followed(psi, -5, 5, seed)
    assert transitions(points, 1.0) == []
    assert neighbours.clashes(points) == []


def test_two_transitions():
    def psi(s):
        return crossing(0)(s) + crossing(0, -0.06)(s)

    found = transitions(followed(psi, -0.1, 0.1), 1.0)
    assert [x.s for x in found] == pytest.approx([-0.06, 0.03], abs=1e-4)


def test_the_edge_of_an_infinite_psi_is_closed_in_on():
    s = grid.first_values(-1, 1)
    while True:
        infinite = [x for x in s if x < -0.3]
        points = points_of(np.square, np.setdiff1d(s, infinite))[0]
        if not (steps := grid.next_points(points, s, infinite)):
            break
        s += [step.s for step in steps]
    assert points.s[0] - max(infinite) < 0.06
    assert len(infinite) <= 5


def test_a_missed_phase_breaks_convexity():
    points = points_of(crossing(0), [-0.1, 0.02, 0.05, 0.1])[0]
    points.psi[2], points.mean[2] = -0.25, 5
    assert neighbours.clashes(points) == [(0.02, 0.05), (0.05, 0.1)]
    assert neighbours.clashes(points._replace(converged=points.s != 0.05)) == []


def test_a_tangent_above_the_origin_is_caught():
    points = points_of(lambda s: 0.01 - s, [0.1])[0]
    assert neighbours.clashes(points) == [(0, 0.1)]


@pytest.mark.parametrize("psi", [np.expm1, crossing(0.3), crossing(0)])
def test_neighbours_sharpen_the_derivatives_within_honest_errors(psi):
    misses, gains = [], []
    for seed in range(200):
        points, exact = points_of(psi, np.linspace(-0.2, 0.2, 9) + 0.01, (1e-5, 1e-2, 0.2), seed)
        for s, found in neighbours.sharpened(points).items():
            k = points.s.searchsorted(s)
            misses.append(abs(np.array(found[:4:2]) - exact[1:, k]) / found[1:4:2])
            gains.append(points.susceptibility_error[k] / found.susceptibility_error)
    assert len(misses) > 400
    assert np.median(gains) > 2
    assert np.all(np.mean(np.array(misses) < 1.96, axis=0) > 0.92)
