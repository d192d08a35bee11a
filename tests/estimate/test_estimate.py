"""`estimate`. Time limits here are either never reached or always reached."""

import hard_models
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi

import jaxldf as ldf

TWO = ldf.models.two_state(0.3, 0.7)
AMPLE = 3600


def well():
    return hard_models.two_wells()[0]


@pytest.mark.long
def test_it_finds_the_other_well_and_its_guide_leads_there(tmp_path):
    model, s, psi = hard_models.two_wells()
    found = ldf.estimate(model, s, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, psi, 1e-3)
    assert ldf.estimate(model, s, max_seconds=AMPLE).psi == found.psi
    found.guide.save(tmp_path / "guide.npz")
    guided = plain.run(model, s, 64, 10, guide=ldf.load(tmp_path / "guide.npz"))
    assert guided.psi == pytest.approx(psi, 1e-3)  # Euler's step shifts it by more than its error


@pytest.mark.long
def test_only_a_start_of_the_users_counts_where_no_move_leads():
    def rates(n):
        return jnp.array([jnp.where(n == 9, 0, 2.0), jnp.where(n == 10, 0, n % 10)])

    model = ldf.JumpProcess(
        lambda key: 0, rates, lambda n, k: n + 1 - 2 * k, b=lambda n: n // 10 % 2
    )
    own, other = (
        ldf.estimate(model, -1, atol=1e-3, max_seconds=AMPLE, starts=x) for x in (None, [12])
    )
    assert abs(own.psi) < 1e-3 < 0.99 < other.psi
    assert other.settings[0]["start"] == "starts[0]"


@pytest.mark.parametrize("ratio", [1e2, 1e5, 1e8])
def test_a_stiff_chain_is_simply_right(ratio):
    rates = np.diag([ratio, 1, ratio], 1) + np.diag([ratio, 2, 3 * ratio], -1)
    chain, psi = (
        ldf.FiniteChain(rates, b=[0, 1, 2, 5]),
        oracles.chain_psi(rates, [0, 1, 2, 5], None, 0.5),
    )
    assert ldf.estimate(chain, 0.5).psi == pytest.approx(psi, 1e-6)
    assert ldf.exact.scgf(chain, 0.5) == pytest.approx(psi, 1e-4)


def test_it_reports_what_it_chose_for_each_s():
    found = ldf.estimate(TWO, [[0.5, 0], [-1, 0.5]], max_seconds=AMPLE)
    assert found.converged.shape == found.psi.shape == found.reason.shape == (2, 2)
    assert found.converged.all()
    exact = oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, found.s)
    np.testing.assert_allclose(found.psi, exact, rtol=1e-4, atol=1e-12)
    assert {"dt", "burn_in", "t_max", "n_clones", "guide"} <= set(found.settings[0])
    assert "largest N_c" in repr(found)


def test_out_of_time_it_returns_its_best_value():
    with pytest.warns(ldf.ConvergenceWarning, match="time limit"):
        found = ldf.estimate(well(), 0.5, 1e-6, max_seconds=1e-3)
    assert not found.converged
    assert np.isfinite([found.psi, found.stderr]).all()


def test_a_tolerance_below_rounding_is_not_claimed():
    chain = ldf.FiniteChain([[0, 1], [1, 0]], b=[1, 1])
    with pytest.warns(ldf.ConvergenceWarning, match="Rounding"):
        found = ldf.estimate(chain, 0.1, 1e-12, max_seconds=AMPLE)
    assert_psi(found, -0.1, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, "rtol"),
        ({"rtol": 0}, "both zero"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"starts": [7]}, r"starts\[0\]"),
    ],
)
def test_bad_tolerances(options, message):
    with pytest.raises(ValueError, match=message):
        ldf.estimate(TWO, 0.5, **options)


@pytest.mark.long
def test_a_strong_tilt_is_followed_and_a_hopeless_one_refused():
    fa = ldf.models.fa(14, 0.3)
    found = ldf.estimate(fa, -12, max_seconds=AMPLE)
    assert found.converged
    assert_psi(found, oracles.lattice_psi("fa", -12, n_sites=14, c=0.3), 1e-3)
    for model, s in [
        (fa, -100),
        (ldf.models.zero_range(1), -60),
        (ldf.Lattice(9, [("0", "1", 1), ("1", "0", 1)], b={"1": 1}), 1e9),
    ]:
        with pytest.raises(ValueError, match="too large for this model"):
            ldf.estimate(model, s)
