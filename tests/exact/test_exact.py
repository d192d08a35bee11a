"""Compilation is most of the cost, so the tests share a few shapes: three states, four s."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxldf as ldf
from jaxldf.exact import rate_function, scgf, tilted_generator
from jaxldf.exact._solved import roughly_solved

S = np.array([-0.9, -0.2, 0.2, 0.8])
RATES = np.array([[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]])
P = np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7], [0.6, 0.4, 0.0]])
B = np.array([0, 1, 2.5])
A = np.array([[0, 1, -0.5], [-1, 0, 2], [0.5, 0.3, 0]])
OPEN = {"p": 1.0, "q": 0.4, "alpha": 0.7, "beta": 0.9, "gamma": 0.3, "delta": 0.2}


@pytest.fixture(autouse=True)
def _double_precision_and_quick_compilation(x64):
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def chain(discrete=False):
    return ldf.FiniteChain.from_probabilities(P, B, A) if discrete else ldf.FiniteChain(RATES, B, A)


def chain_psi(s, discrete=False):
    return oracles.chain_psi(P if discrete else RATES, B, A, s, discrete)


def slope(function, x, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


def legendre(psi, value):
    return -scipy.optimize.minimize_scalar(lambda s: s * value + psi(s), (-1, 1), tol=1e-10).fun


def queue(arrival, capacity=2):
    return ldf.JumpProcess(
        init=lambda key: {"n": 0},
        rates=lambda x: jnp.array([arrival * (x["n"] < capacity), 0.5 * x["n"]]),
        jump=lambda x, k: {"n": x["n"] + 1 - 2 * k},
        a=lambda x: jnp.array([1.0, 0.0]),
        b=lambda x: x["n"],
    )


def queue_psi(arrival, s):
    rates = arrival * np.eye(3, k=1) + np.diag([0.5, 1], k=-1)
    return oracles.chain_psi(rates, np.arange(3), np.eye(3, k=1), s)


# Values


@pytest.mark.parametrize("discrete", [False, True])
def test_chain(discrete):
    assert_allclose(scgf(chain(discrete), S), chain_psi(S, discrete), rtol=1e-12)
    assert_allclose(scgf(chain(discrete), 12 * S), chain_psi(12 * S, discrete), rtol=1e-9)


@pytest.mark.parametrize("discrete", [False, True])
def test_chain_in_32_bits(discrete):
    with jax.enable_x64(False):
        psi = scgf(chain(discrete), S)
    assert psi.dtype == np.float32
    assert_allclose(psi, chain_psi(S, discrete), rtol=5e-6)


def test_reference_value_and_exact_zero():
    psi = scgf(ldf.FiniteChain(RATES, B), [0.8, 0, 0, 0])
    assert_allclose(psi, [-0.668199034813, 0, 0, 0], rtol=1e-11, atol=0)


def test_slow_rates_keep_their_digits_beside_fast_ones():
    rates, b = [[0, 1e-4, 0], [2e-4, 0, 1e3], [0, 1e3, 0]], [0, 1e-4, 1e-4]
    with jax.enable_x64(False):
        psi = scgf(ldf.FiniteChain(rates, b), S)
    assert_allclose(psi, oracles.chain_psi(rates, b, None, S), rtol=2e-4)


def test_periodic_chain_and_weights_beyond_the_float_range():
    cycle = ldf.FiniteChain.from_probabilities(np.roll(np.eye(3), 1, axis=1), b=[1, 2, 6])
    s = np.array([-1000, -0.5, 0.5, 1000])
    assert_allclose(scgf(cycle, s), -3 * s, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("ssep", {"n_sites": 6, "n_particles": 3, "observable": "current"}),
        ("asep", {"n_sites": 7, "n_particles": 5, "p": 1.0, "q": 0.0}),
        ("east", {"n_sites": 5, "c": 0.3}),
        ("fa", {"n_sites": 5, "c": 0.3}),
        ("contact", {"n_sites": 5, "lam": 1.75, "h": 0.1}),
        ("glauber", {"n_sites": 5, "g": 0.6}),
        ("open_asep", {"n_sites": 4, **OPEN}),
    ],
)
def test_generator_of_each_lattice(name, parameters):
    matrix = oracles.lattice_matrix(name, **parameters)
    found = tilted_generator(getattr(ldf.models, name)(**parameters), -0.3)
    assert_allclose(found, matrix(-0.3).toarray(), atol=1e-13)


@pytest.mark.parametrize("discrete", [False, True])
def test_generator_of_a_chain(discrete):
    wanted = [oracles.chain_matrix(P if discrete else RATES, B, A, s, discrete) for s in S]
    found = tilted_generator(chain(discrete), S.reshape(2, 2))
    assert_allclose(found, np.reshape(wanted, (2, 2, 3, 3)), atol=1e-14)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "s", "psi"),
    [
        (ldf.models.contact(6, 1.75, 0.1), [-0.2, 0.2], [1.7493310660, -0.4741151036]),
        (ldf.models.ssep(16, 8), [-0.2, 0.1], [2.0137853066, -0.7335752608]),
        (ldf.models.fa(14, 0.3), [-0.2, 0.1], [1.1537497511, -0.1448619657]),
    ],
    ids=["contact", "ssep", "fa"],
)
def test_reference_lattices(model, s, psi):
    assert_allclose(scgf(model, s), psi, rtol=1e-9)


def test_lattice_wider_than_a_machine_word_with_a_state_observable():
    walker = ldf.Lattice(
        70, [("10", "01", 1.0, 1), ("01", "10", 0.5, -1)], b={"1": 2}, n_particles=1
    )
    assert_allclose(scgf(walker, S), np.expm1(-S) + 0.5 * np.expm1(S) - 2 * S, rtol=1e-12)


def test_gallavotti_cohen_symmetry():
    p, q, alpha, beta, gamma, delta = OPEN.values()
    affinity = np.log(alpha * beta / (gamma * delta) * (p / q) ** 3)
    psi = scgf(ldf.models.open_asep(4, **OPEN), [-0.5, 0.7, affinity + 0.5, affinity - 0.7])
    assert_allclose(psi[:2], psi[2:], rtol=1e-11)
    assert_allclose(psi[:2], oracles.lattice_psi("open_asep", [-0.5, 0.7], n_sites=4, **OPEN))


# Derivatives


@pytest.mark.long
def test_cumulants_to_fourth_order_with_a_degenerate_spectrum():
    def raised(function):
        def both(s):
            values, slopes = jax.jvp(function, (s,), (1.0,))
            return jnp.append(values, slopes[-1])

        return both

    @jax.jit
    def derivatives(model, s):
        return raised(raised(raised(lambda s: jax.grad(scgf, 1)(model, s)[None])))(s)

    # One SSEP particle on three sites: the other two eigenvalues coincide at every s.
    hops = 1 - np.eye(3)
    for s in (0.0, -0.4):
        wanted = 2 * np.exp(-s) * np.array([-1, 1, -1, 1])
        assert_allclose(derivatives(ldf.FiniteChain(hops, a=1), s), wanted, rtol=1e-10)

    # Cauchy's formula, on a circle so small that the leading eigenvalue stays apart.
    circle = 0.05 * np.exp(2j * np.pi * np.arange(16) / 16)
    for rates in (RATES, hops):
        spectra = np.linalg.eigvals([oracles.chain_matrix(rates, B, A, 0.3 + z) for z in circle])
        psi = np.sort(spectra)[:, -1]
        wanted = [math.factorial(n) * np.mean(psi / circle**n).real for n in range(1, 5)]
        assert_allclose(derivatives(ldf.FiniteChain(rates, B, A), 0.3), wanted, rtol=1e-6)


def test_gradient_in_every_number_of_a_chain_under_jit_and_vmap():
    gradient = jax.grad(lambda numbers, s: scgf(ldf.FiniteChain(*numbers), s))
    found = jax.jit(jax.vmap(gradient, (None, 0)))((RATES, B, A), S)
    for k, x in enumerate((RATES, B, A)):
        for index in np.ndindex(x.shape):

            def psi(change, k=k, index=index):
                numbers = [RATES.copy(), B.copy(), A.copy()]
                numbers[k][index] += change
                return oracles.chain_psi(*numbers, S)

            assert_allclose(found[k][:, *index], slope(psi, 0), atol=1e-6)


@pytest.mark.long
def test_second_derivative_through_a_loop_of_the_caller():
    def total(s):
        return jax.lax.map(lambda s: scgf(chain(True), s), s).sum()

    curvature = jax.jit(jax.grad(lambda s: jax.grad(total)(s).sum()))(S)
    wanted = slope(lambda s: slope(lambda s: chain_psi(s, True), s), S)
    assert_allclose(curvature, wanted, rtol=1e-5)


def test_jump_process_and_a_number_that_it_closes_over():
    psi, gradient = jax.jit(jax.value_and_grad(lambda x: scgf(queue(x), -0.4)))(1.3)
    assert_allclose(psi, queue_psi(1.3, -0.4), rtol=1e-12)
    assert_allclose(gradient, slope(lambda x: queue_psi(x, -0.4), 1.3), rtol=1e-7)


def test_sparse_route_with_its_derivatives():
    def derivatives(g, s):
        def gradient(s):
            return jax.value_and_grad(lambda g, s: scgf(ldf.models.glauber(13, g), s), (0, 1))(g, s)

        (psi, first), (_, second) = jax.jvp(gradient, (s,), (1.0,))
        return jnp.stack([psi, *first, *second])

    def in_g(s):
        return slope(lambda g: oracles.glauber_psi(13, g, s), 0.6)

    def in_s(s):
        return slope(lambda s: oracles.glauber_psi(13, 0.6, s), s)

    s = np.array([-0.2, 0.2])
    wanted = [oracles.glauber_psi(13, 0.6, s), in_g(s), in_s(s), slope(in_g, s), slope(in_s, s)]
    assert_allclose(jax.jit(jax.vmap(derivatives, (None, 0), 1))(0.6, s), wanted, rtol=2e-6)


def test_long_drifting_chain_in_32_bits():
    # So far from normal that a general eigensolver loses every digit; its symmetric twin does not.
    size = 500
    rates = scipy.sparse.diags_array([np.ones(size - 1), np.full(size - 1, 3.0)], offsets=[-1, 1])
    b = np.linspace(0, 1, size)
    with jax.enable_x64(False):
        psi = scgf(ldf.FiniteChain(rates, b), S)
    diagonals = -rates.sum(axis=1) - S[:, None] * b
    wanted = [
        scipy.linalg.eigvalsh_tridiagonal(d, np.full(size - 1, 3**0.5))[-1] for d in diagonals
    ]
    assert_allclose(psi, wanted, rtol=1e-5)


# The rate function


@pytest.mark.parametrize("discrete", [False, True])
def test_rate_function_is_the_legendre_transform(discrete):
    values = -slope(lambda s: chain_psi(s, discrete), S)
    found = rate_function(chain(discrete), values)
    assert_allclose(found, -S * values - chain_psi(S, discrete), rtol=1e-9)


def test_rate_function_at_and_beyond_the_ends_of_the_range():
    # To stay in a state costs its escape rate.
    found = rate_function(ldf.FiniteChain(RATES, B), [-0.1, 0, 2.5, 2.6])
    assert_allclose(found, [np.inf, 1.2, 0.8, np.inf], rtol=1e-9)
    found = rate_function(ldf.FiniteChain(1 - np.eye(3), a=1), [-1.0, 0, 2, 50])
    assert_allclose(found, [np.inf, 2, 0, 50 * np.log(25) - 48], atol=1e-9)
    found = rate_function(ldf.FiniteChain.from_probabilities(P, b=[0, 1, 0.5]), [-1.0, 0, 1, 2])
    assert_allclose(found, [np.inf, -np.log(0.5), -np.log(0.2), np.inf], rtol=1e-9)


@pytest.mark.long
def test_gradient_of_the_rate_function_in_32_bits():
    def cost(c, value):
        return rate_function(ldf.models.two_state(c, 0.7), value)

    with jax.enable_x64(False):
        found, gradient = jax.jit(jax.value_and_grad(cost, (0, 1)))(0.3, 0.6)

    def wanted(c, value):
        return legendre(lambda s: oracles.chain_psi([[0, c], [0.7, 0]], [0, 1], None, s), value)

    assert_allclose(found, wanted(0.3, 0.6), rtol=1e-5)
    slopes = [slope(lambda c: wanted(c, 0.6), 0.3), slope(lambda x: wanted(0.3, x), 0.6)]
    assert_allclose(gradient, slopes, rtol=1e-4)


# Compilation


def test_new_numbers_compile_nothing(caplog):
    scgf(chain(), S), rate_function(chain(), S), scgf(ldf.models.open_asep(4, **OPEN), S)
    other = ldf.FiniteChain(2 * RATES, b=-B)
    with jax.log_compiles():
        scgf(other, 2 * S), rate_function(other, 2 * S)
        scgf(ldf.models.open_asep(4, 1, 2, 3, 4, 5, 6), S)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_dense_route_lowers_for_accelerators(platform):
    with jax.enable_x64(False):
        function = jax.jit(jax.value_and_grad(lambda c: scgf(ldf.models.east(4, c), 0.1)))
        text = jax.export.export(function, platforms=[platform])(0.3).mlir_module()
    assert "callback" not in text
    assert "f64" not in text


# Warnings and refusals


def test_reducible_chain_warns_and_follows_its_start():
    rates = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    with pytest.warns(UserWarning, match="reducible") as caught:
        psi = scgf(ldf.FiniteChain(rates, b=[0, 1, -2]), S)
    assert caught[0].filename == __file__
    assert_allclose(psi, np.maximum(-S, 2 * S), rtol=1e-12)
    with pytest.warns(UserWarning, match="reducible"):
        psi = scgf(ldf.FiniteChain(rates, b=[0, 1, -2], start=1), S)
    assert_allclose(psi, -S, rtol=1e-12)


def test_lattice_with_an_absorbing_state_warns():
    with pytest.warns(UserWarning, match="reducible") as caught:
        psi = scgf(ldf.models.contact(6, 1.75, 0), [-0.2, 0.2])
    assert caught[0].filename == __file__
    wanted = oracles.lattice_psi("contact", [-0.2, 0.2], n_sites=6, lam=1.75, h=0)
    assert_allclose(psi, wanted, atol=1e-11)


@pytest.mark.parametrize(
    ("function", "model"),
    [
        (scgf, ldf.models.east(50, 0.5)),
        (scgf, ldf.models.ssep(1000, 500)),
        (rate_function, ldf.models.open_asep(100, **OPEN)),
        (tilted_generator, ldf.models.glauber(14, 0.5)),
        (tilted_generator, ldf.models.zero_range(3)),
    ],
)
def test_huge_models_are_refused(function, model):
    with pytest.raises(ValueError, match=r"too large to enumerate.*ldf\.run"):
        function(model, 0.1)


@pytest.mark.parametrize(
    ("function", "model", "argument", "error", "message"),
    [
        (scgf, chain(), np.nan, ValueError, "s must be finite"),
        (scgf, chain(), "0.1", TypeError, "s must be a real number"),
        (rate_function, chain(), [0, np.inf], ValueError, r"B\[1\] is inf"),
        (scgf, RATES, 0.1, TypeError, "wrap a rate matrix"),
        (scgf, ldf.models.east, 0.1, TypeError, r"call it.*east"),
        (scgf, ldf.models.ornstein_uhlenbeck(), 0.1, TypeError, "got a Diffusion"),
        (scgf, queue(-1.0), 0.1, ValueError, "function rates .* -1 at the state {'n': 0}"),
    ],
)
def test_bad_arguments(function, model, argument, error, message):
    with pytest.raises(error, match=message):
        function(model, argument)


def test_negative_rate_that_passed_the_constructor_gives_no_number():
    with pytest.raises(FloatingPointError, match="negative or NaN rate"):
        scgf(jax.tree.map(lambda x: x - 0.15, chain()), S)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_quick_solution_of_a_small_chain(discrete):
    graph = chain(discrete)._listed()[0]
    psi, mean = np.transpose([roughly_solved(graph, discrete, s) for s in S])
    assert_allclose(psi, chain_psi(S, discrete), rtol=1e-10)
    assert_allclose(mean, -slope(lambda s: chain_psi(s, discrete), S), rtol=1e-6)
    assert np.isnan(roughly_solved(graph, discrete, -1e4)).all()
