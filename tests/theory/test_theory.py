import itertools
import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxldf as ldf
from jaxldf.theory import BirthDeath, bias_coefficient, interval_psi, variance_coefficient

TWO = ldf.models.two_state(0.3, 0.7)
W, B = np.array([[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]]), np.array([0, 1, 2.5])
A = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
THREE, MIXED = ldf.FiniteChain(W, b=B), ldf.FiniteChain(W, b=B, a=A)
W4 = np.array([[0, 1, 0, 0.5], [0.2, 0, 2, 0], [0, 0.4, 0, 1], [1.5, 0, 0.3, 0]])
B4 = np.array([0.3, -1, 2, 0.3])
FOUR = ldf.FiniteChain(scipy.sparse.csr_array(W4), b=B4)


def close(found, expected, rtol=0.0, atol=0.0):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)


def top(matrix):
    return np.linalg.eigvals(matrix).real.max()


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def true_psi(rates, b, a, s):
    return top(rates * np.exp(-s * a) - np.diag(rates.sum(axis=1) + s * b))


def by_hand(rates, b, a, s, n_clones):
    """The populations, sigma and the estimator, from the rules one event at a time."""
    w = rates * np.exp(-s * a)
    f, size = s * b + (rates - w).sum(axis=1), len(b)
    states = [n for n in itertools.product(range(n_clones + 1), repeat=size) if sum(n) == n_clones]
    sigma, unit = np.zeros((len(states),) * 2), np.eye(size, dtype=int)
    for row, n in enumerate(states):
        alpha = np.dot(n, f) / n_clones - f
        for i, j in itertools.permutations(range(size), 2):
            if n[i]:
                rate = n[i] * w[i, j] + n[j] * max(alpha[j], 0) * n[i] / (n_clones + 1)
                rate += n[i] * max(-alpha[i], 0) * n[j] / (n_clones - 1) if n[j] else 0
                sigma[row, states.index(tuple(n - unit[i] + unit[j]))] = rate
    return np.array(states), sigma, -np.dot(states, f) / n_clones


@pytest.mark.parametrize(
    ("n_clones", "psi", "second"),
    [
        (2, -0.121621621622, -0.102759692044),
        (5, -0.112369857668, -0.104937305932),
        (100, -0.107911450605, -0.107553943857),
    ],
)
def test_two_state_reference_values(x64, n_clones, psi, second):
    process = BirthDeath(TWO, 0.5, n_clones)
    close([process.psi(), process.cgf(1)], [psi, second], atol=1e-11)
    close(process.systematic_error(), -0.107738371067 - psi, atol=1e-11)


def test_three_state_reference_values(x64):
    close(BirthDeath(THREE, 0.8, 10).psi(), -0.707357366718, atol=1e-11)
    close(variance_coefficient(THREE, 0.8), 0.797946526504, atol=1e-11)
    close(bias_coefficient(THREE, 0.8), -0.398501211112, atol=1e-11)


@pytest.mark.parametrize("s", [-0.7, 0.0, 0.8])
@pytest.mark.parametrize(
    ("rates", "b", "a", "n_clones"),
    [(W, B, A, 1), (W, B, A, 6), (W4, B4, 0, 4), (W[:2, :2], B[:2], 1, 7)],
)
def test_against_the_rules_written_out(x64, rates, b, a, n_clones, s):
    states, sigma, estimator = by_hand(rates, b, a, s, n_clones)
    process = BirthDeath(ldf.FiniteChain(rates, b, a), s, n_clones)
    np.testing.assert_array_equal(process.states, states)
    close(process.sigma.toarray(), sigma, atol=1e-13)
    law = scipy.linalg.null_space(generator(sigma).T)[:, 0]
    close(process.stationary(), law / law.sum(), atol=1e-12)
    close(process.psi(), law @ estimator / law.sum(), atol=1e-12)
    h = np.array([[-20, 0], [1, 7.5]])
    expected = [[top(generator(sigma) + np.diag(x * estimator)) for x in row] for row in h]
    close(process.cgf(h), expected, atol=1e-10)


@pytest.mark.parametrize(("rates", "b"), [(W, B), (W[:2, :2], B[:2])])
def test_rate_function_is_the_legendre_transform(x64, rates, b):
    _, sigma, estimator = by_hand(rates, b, 0, 0.8, 4)
    process = BirthDeath(ldf.FiniteChain(rates, b), 0.8, 4)
    for h in (-30, -0.5, 3, 40):
        tilted = [generator(sigma) + np.diag((h + k * 1e-4) * estimator) for k in (-1, 0, 1)]
        below, value, above = map(top, tilted)
        psi = (above - below) / 2e-4
        close(process.rate_function(psi), h * psi - value, atol=1e-9)
    close(process.rate_function(process.psi()), 0, atol=1e-13)
    # At an end, all four clones stay in one state.
    ends = [0, -0.8 * b[-1], 1e-6, -9]
    close(
        process.rate_function(ends),
        [4 * rates[0].sum(), 4 * rates[-1].sum(), np.inf, np.inf],
        1e-12,
    )


def test_cgf_has_the_mean_as_its_slope(x64):
    process = BirthDeath(THREE, 0.8, 3)
    close(jax.grad(process.cgf)(0.0), process.psi(), 1e-10)


def test_without_selection_clones_are_independent(x64):
    process = BirthDeath(TWO, 0.0, 9)
    close(
        process.stationary(), [math.comb(9, k) * 0.7**k * 0.3 ** (9 - k) for k in range(10)], 1e-12
    )
    close(process.rate_function([0, 0.1]), [0, np.inf], atol=1e-20)
    assert bias_coefficient(MIXED, 0) == variance_coefficient(MIXED, 0) == 0
    lonely = BirthDeath(ldf.FiniteChain([[0]], b=[2]), 0.5, 10**9)
    close([lonely.psi(), lonely.cgf(3), lonely.rate_function(-1)], [-1, -3, 0])


@pytest.mark.parametrize("bits", [32, 64])
def test_a_hundred_thousand_clones(bits):
    size, psi, kappa = 10**5, -0.107738371067, 0.071320296170
    with jax.enable_x64(bits == 64):
        process = BirthDeath(TWO, 0.5, size)
        assert process.psi().dtype == process.stationary().dtype == f"float{bits}"
        close(process.stationary().sum(), 1, 1e-6)
        close(size * process.systematic_error(), 0.016938, 1e-4)
        close(process.rate_function(psi + 1e-4) / size, 1e-8 / (2 * kappa), 1e-2)
        close(process.cgf(2 * size) / size, ldf.theory.two_state.G_tilde(2, 0.3, 0.7, 0.5), 1e-4)
        if bits == 64:
            close(2 * size * (process.cgf(1) - process.psi()), kappa, 1e-4)


@pytest.mark.parametrize(
    ("chain", "parts", "s", "sizes"),
    [(MIXED, (W, B, A), -0.6, (20, 40, 80)), (FOUR, (W4, B4, 0), 2.0, (10, 20, 40))],
)
def test_coefficients_are_the_limits_of_the_process(x64, chain, parts, s, sizes):
    processes = [BirthDeath(chain, s, size) for size in sizes]
    bias = [p.n_clones * (p.psi() - true_psi(*parts, s)) for p in processes]
    variance = [p.n_clones * p.cgf([-0.1, 0.1]).sum() / 0.01 for p in processes]
    for values, coefficient in [(bias, bias_coefficient), (variance, variance_coefficient)]:
        limit = np.polyfit(1 / np.array(sizes), values, 2)[-1]
        close(coefficient(chain, s), limit, 1e-2)


@pytest.mark.long
def test_coefficients_can_be_differentiated(x64):
    def bias(scale, s):
        return bias_coefficient(ldf.FiniteChain(scale * W, B, A), s).sum()

    s = np.array([-0.6, 0.0, 0.4])
    value, (by_scale, by_s) = jax.jit(jax.value_and_grad(bias, (0, 1)))(1.0, s)
    close(value, bias(1.0, s), 1e-10)
    close(by_scale, (bias(1 + 1e-5, s) - bias(1 - 1e-5, s)) / 2e-5, 1e-6)
    close(by_s, [(bias(1, x + 1e-6) - bias(1, x - 1e-6)) / 2e-6 for x in s], atol=1e-5)


def test_a_lattice_is_its_chain(x64):
    # Two sites with one particle: both hops join the same two states, and their currents differ.
    p, q, s = 1.0, 0.4, 0.3
    process = BirthDeath(ldf.models.asep(2, 1, p, q), s, 5)
    close(process.psi(), p * np.expm1(-s) + q * np.expm1(s), 1e-12)

    configurations = [n for n in itertools.product((0, 1), repeat=3) if any(n)]
    rates = np.zeros((7, 7))
    for (k, n), site in itertools.product(enumerate(configurations), range(3)):
        if n[site - 1]:
            flipped = tuple(x ^ (i == site) for i, x in enumerate(n))
            rates[k, configurations.index(flipped)] = 0.7 if n[site] else 0.3
    east, chain = ldf.models.east(3, 0.3), ldf.FiniteChain(rates, a=1)
    close(BirthDeath(east, s, 3).psi(), BirthDeath(chain, s, 3).psi(), 1e-10)
    close(bias_coefficient(east, [-s, s]), bias_coefficient(chain, [-s, s]), 1e-10)


@pytest.mark.parametrize(("chain", "n_clones"), [(TWO, 1), (TWO, 6), (MIXED, 5), (FOUR, 4)])
def test_a_step_conserves_probability_and_tends_to_sigma(x64, chain, n_clones):
    process = BirthDeath(chain, -0.7, n_clones)
    for step in (process.step(0.02), process.step(3.0, exact_mutation=True)):
        for matrix in step[:4]:
            assert matrix.min() >= 0
            close(matrix.sum(axis=1), 1, 1e-13)
    sigma, unit = generator(process.sigma.toarray()), np.eye(len(process.states))
    for dt in (1e-3, 1e-5):
        close(
            (process.step(dt).product.toarray() - unit) / dt,
            sigma,
            atol=dt * abs(sigma).max() ** 2 * 3,
        )
    close(process.psi(dt=1e-5), process.psi(), 1e-4)


def test_cloning_and_maintenance_by_counting_draws():
    process = BirthDeath(FOUR, 0.9, 5)
    step, states = process.step(0.6, exact_mutation=True), process.states.tolist()
    weights = process.states * np.exp(-0.6 * 0.9 * B4)
    close(step.C @ step.between, 5 * weights / weights.sum(axis=1, keepdims=True), atol=1e-13)
    totals = step.between.sum(axis=1)
    assert totals.min() <= 3
    assert totals.max() >= 7
    for n, row in zip(step.between, step.K.toarray(), strict=True):
        clones, gap = np.repeat(range(4), n), 5 - n.sum()
        draws = (
            itertools.product(clones, repeat=gap)
            if gap > 0
            else itertools.combinations(clones, -gap)
        )
        ends = [n + np.sign(gap) * np.bincount(np.array(draw, int), minlength=4) for draw in draws]
        counts = np.bincount([states.index(end.tolist()) for end in ends], minlength=len(states))
        close(row, counts / counts.sum(), atol=1e-14)


def test_the_order_of_the_error_in_dt(x64):
    psi = true_psi(W, B, A, 0.8)
    for scheme, order in [("euler", 1), ("endpoint", 2)]:
        coarse, fine = (interval_psi(MIXED, 0.8, dt, scheme) - psi for dt in (0.02, 0.01))
        close(coarse / fine, 2**order, 0.02)
    close(interval_psi(MIXED, 0.8, 2.0, "path"), psi, 1e-11)
    small, large = (BirthDeath(TWO, 0.5, n).psi(1.0, exact_mutation=True) for n in (100, 200))
    close(2 * large - small, interval_psi(TWO, 0.5, 1.0, "endpoint"), atol=1e-5)


def test_reducible_chains(x64):
    rates = np.zeros((3, 3))
    rates[:2, :2] = [[0, 0.3], [0.7, 0]]
    started = ldf.FiniteChain(rates, b=[0, 1, -5], start=0)
    close(BirthDeath(started, 0.5, 5).cgf(1), -0.104937305932, atol=1e-11)
    close(variance_coefficient(started, 0.5), 0.071320296170, atol=1e-11)
    with pytest.warns(UserWarning, match="reducible"):
        close(jax.jit(lambda s: variance_coefficient(started, s))(0.5), 0.071320296170, atol=1e-11)
    split = ldf.FiniteChain(rates, b=[0, 1, -5])
    with pytest.raises(ValueError, match="irreducible"):
        bias_coefficient(split, 0.5)
    with pytest.warns(UserWarning, match="reducible"), pytest.raises(ValueError, match="2 closed"):
        BirthDeath(split, 0.5, 3).psi()
    with pytest.warns(UserWarning, match="reducible"):
        absorbed = BirthDeath(ldf.FiniteChain([[0, 1], [0, 0]], b=[0, 4]), 0.5, 3)
    close(
        [absorbed.psi(), absorbed.cgf(9)],
        [-2, top(generator(absorbed.sigma.toarray()) + np.diag([-18, -12, -6, 0]))],
        1e-12,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BirthDeath(FOUR, 1, 1000), "167,668,501 populations"),
        (lambda: BirthDeath(ldf.FiniteChain(1 - np.eye(99), a=1), 1, 10**15), r"about 1e13\d\d"),
        (lambda: BirthDeath(ldf.models.east(50, 0.5), 1, 2), "states"),
        (lambda: BirthDeath(TWO, 1, 0), "n_clones"),
        (lambda: BirthDeath(TWO, [1, 2], 3), "s must be one number"),
        (lambda: BirthDeath(MIXED, 1e4, 3), "s is too large"),
        (lambda: BirthDeath(TWO, 1, 3).cgf(np.nan), "h must be finite"),
        (lambda: BirthDeath(TWO, 1, 10).step(0.5), "dt must be at most 0.142857"),
        (lambda: BirthDeath(TWO, 1, 5000).step(1, exact_mutation=True), "5,001"),
        (lambda: bias_coefficient(ldf.FiniteChain.from_probabilities([[1]], a=1), 1), "continuous"),
        (lambda: interval_psi(TWO, 1, 0.1, "eular"), "Did you mean 'euler'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
