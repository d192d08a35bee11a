"""The event-driven methods: the paper's birth-death process, and Lecomte-Tailleur."""

import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi, assert_within

import jaxldf as ldf

TWO = ldf.models.two_state(0.3, 0.7)
PSI, KAPPA, PSI_OF_FIVE = -0.107738371067, 0.071320296170, -0.112369857668
RATES = np.array([[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]])
B = np.array([0, 1, 2.5])


def test_five_clones_give_the_biased_value_of_the_theory():
    result = plain.run(TWO, 0.5, 5, 2000, 256, method="birth-death", burn_in=20)
    assert_psi(result, PSI_OF_FIVE, 0.002)
    assert PSI - result.psi > 20 * result.stderr


def test_the_variance_is_kappa_over_clones_and_time():
    result = plain.run(TWO, 0.5, 100, 110, 2048, method="birth-death", burn_in=10)
    variance = result.samples.var(ddof=1) * 100 * 100
    assert_within(variance, variance * np.sqrt(2 / 2047), KAPPA, 0.04 * KAPPA)


def test_three_states_at_both_signs_of_s():
    chain = ldf.FiniteChain(RATES, B)
    result = plain.run(chain, [-0.5, 0.8], 10, 1000, 128, method="birth-death", burn_in=20)
    expected = [float(ldf.theory.BirthDeath(chain, -0.5, 10).psi()), -0.707357366718]
    assert_psi(result, expected, 0.002)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxldf.ConvergenceWarning")  # the value is what counts here
def test_continuous_time_converges_on_a_chain_with_many_offspring():
    s = np.array([-1.3, 0.8])  # at the first, a jump leaves up to four offspring
    result = plain.run(
        ldf.FiniteChain(RATES, B, 1.0), s, [100, 200], 40, 32, method="continuous-time"
    )
    assert_psi(result.extrapolate(), oracles.chain_psi(RATES, B, 1.0, s), 0.01)


@pytest.mark.long
def test_birth_death_on_a_lattice():
    s = np.array([-0.2, 0.1])
    result = plain.run(ldf.models.ssep(7, 3), s, 256, 20, 16, method="birth-death")
    assert_psi(result, oracles.lattice_psi("ssep", s, n_sites=7, n_particles=3), 0.003)


@pytest.mark.study
@pytest.mark.parametrize(
    ("method", "n_realizations"), [("interval", 512), ("continuous-time", 128)]
)
def test_extrapolation_beats_the_largest_population_on_the_contact_process(method, n_realizations):
    model, exact = ldf.models.contact(6, 1.75, 0.1), -0.4741151036
    result = plain.run(model, 0.2, [16, 32, 64], 200, n_realizations, method=method)
    found = result.extrapolate()
    assert_psi(found, exact, 0.01)
    assert exact - result.psi[-1] > 4.5 * result.stderr[-1]
    assert abs(found.psi - exact) < abs(result.psi[-1] - exact)
