"""`scgf` under JAX's transformations. Each derivative is within error bars of at most 3%."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import plain
import pytest
import scipy.sparse
from agreement import assert_mean, slope

import jaxldf as ldf

KEY = jax.random.key(0)
RATES = np.array([[0, 1, 0.2], [0.3, 0, 0.9], [0.7, 0.1, 0]])
B = np.array([0, 1, 2.5])
TWO = ldf.models.two_state(0.3, 0.7)


def assert_gradient(build, exact, x, s, n_clones=1024, t_max=100, **options):
    """The value and the derivatives in the parameter ``x`` and in ``s``."""

    def psi(x, s, key):
        return plain.scgf(build(x), s, key, n_clones, t_max, **options)

    both = jax.jit(jax.vmap(jax.value_and_grad(psi, (0, 1)), (None, None, 0)))
    value, slopes = both(x, s, jax.random.split(KEY, 16))
    expected = [exact(x, s), slope(lambda x: exact(x, s), x), slope(lambda s: exact(x, s), s)]
    assert_mean(np.transpose([value, *slopes]), expected)


def chain(x):
    return ldf.FiniteChain(jnp.asarray(RATES).at[0, 1].set(x), B, 0.5)


def chain_psi(x, s):
    return oracles.chain_psi(np.where(RATES == 1, x, RATES), B, 0.5, s)


@pytest.mark.parametrize(
    "guide",
    [None, pytest.param(lambda state, s: -0.3 * state, marks=pytest.mark.long)],
    ids=["plain", "guided"],
)
def test_a_chain(guide):
    assert_gradient(chain, chain_psi, 1.0, 0.4, guide=guide)


@pytest.mark.study
def test_a_transition_of_rate_zero():
    def psi(x, key):
        return plain.scgf(ldf.FiniteChain(jnp.asarray(RATES).at[0, 2].set(x), B), 0.4, key)

    def exact(x):
        return oracles.chain_psi(np.where(RATES == 0.2, x, RATES), B, None, 0.4)

    slopes = jax.vmap(jax.grad(psi), (None, 0))(0.0, jax.random.split(KEY, 16))
    assert_mean(slopes, slope(exact, 0.0))


@pytest.mark.study
def test_a_chain_in_discrete_time():
    def matrix(x):
        return [[1 - x, x], [0.4, 0.6]]

    def exact(x, s):
        return oracles.chain_psi(matrix(x), [0, 1], None, s, discrete=True)

    assert_gradient(
        lambda x: ldf.FiniteChain.from_probabilities(matrix(x), [0, 1]), exact, 0.3, 0.5
    )


@pytest.mark.study
def test_a_large_sparse_chain():
    state = np.arange(600)  # it lumps into a chain of three states
    source, target = np.tile(state, 2), np.r_[np.roll(state, -1), np.roll(state, 1)]
    rates = scipy.sparse.csr_array((RATES[source % 3, target % 3], (source, target)))

    def exact(x, s):
        return oracles.chain_psi(RATES, x * B, 0.5, s)

    assert_gradient(lambda x: ldf.FiniteChain(rates, x * B[state % 3], 0.5), exact, 1.0, 0.3)


@pytest.mark.long
def test_glauber():
    def exact(g, s):
        return oracles.glauber_psi(20, g, s)

    assert_gradient(lambda g: ldf.models.glauber(20, g), exact, 0.6, -0.1, 2048)


@pytest.mark.long
def test_a_jump_process():
    def build(birth):
        return ldf.JumpProcess(
            lambda key: 2,
            lambda n: jnp.array([birth, n]),
            lambda n, k: n + 1 - 2 * k,
            b=lambda n: n,
        )

    assert_gradient(build, lambda birth, s: -birth * s / (1 + s), 2.0, 0.3)


@pytest.mark.long
def test_ornstein_uhlenbeck():
    def options(x):
        return {"gamma": 2 - x, "sigma": x, "power": 2, "step": 0.1}

    def exact(x, s):
        return oracles.ou_euler_psi(s, **options(x))

    def build(x):
        return ldf.models.ornstein_uhlenbeck(**options(x))

    assert_gradient(build, exact, 1.2, 0.5, 4096, scheme="euler")


@pytest.mark.long
def test_a_black_box_has_a_derivative_in_s_alone():
    model = ldf.models.tent_map(0.3)
    slopes = jax.vmap(jax.grad(lambda s, key: plain.scgf(model, s, key)), (None, 0))
    exact = slope(lambda s: np.log(0.3 ** (1 + s) + 0.7 ** (1 + s)), 1.0)
    assert_mean(slopes(1.0, jax.random.split(KEY, 16)), exact)
    with pytest.raises(NotImplementedError, match="black-box"):
        jax.grad(lambda peak: plain.scgf(ldf.models.tent_map(peak), 1.0, KEY))(0.3)


@pytest.mark.long
def test_jvp_over_an_array_of_s():
    def exact(s):
        return oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, s)

    s = np.tile([-1, 0.5], (16, 1))
    value, change = jax.jvp(lambda s: plain.scgf(TWO, s, KEY), (s,), (np.full_like(s, 2),))
    assert_mean(value, exact(s[0]))
    assert_mean(change, 2 * slope(exact, s[0]))


def in_a_scan(function):
    return lambda x: jax.lax.scan(lambda total, _: (total + function(x), None), 0.0, length=2)[0]


@pytest.mark.parametrize(
    ("outer", "wrap"), [(jax.grad, lambda f: f), (jax.jacfwd, jax.jit), (jax.grad, in_a_scan)]
)
def test_a_second_derivative_is_refused(outer, wrap):
    second = outer(jax.grad(wrap(lambda s: plain.scgf(TWO, s, KEY))))
    with pytest.raises(NotImplementedError, match="second derivative"):
        jax.make_jaxpr(second)(0.5)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda x: ldf.models.two_state(x, 0.7), {"method": "birth-death"}, "no derivative"),
        (lambda x: ldf.models.ornstein_uhlenbeck(step=x), {}, "a setting of the simulation"),
        (
            lambda x: ldf.Diffusion(lambda key: 0.0, jnp.negative, 1.0, 0.1, b=lambda y: y > x),
            {},
            "where it steps",
        ),
        (
            lambda x: ldf.JumpProcess(
                lambda key: 0.0, lambda y: jnp.ones(1), lambda y, k: x * y + 1, b=lambda y: y
            ),
            {},
            "move the states",
        ),
    ],
)
def test_what_has_no_estimator_is_refused(build, options, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.grad(lambda x: plain.scgf(build(x), 0.5, KEY, **options))(0.3)


@pytest.mark.study
@pytest.mark.parametrize(
    "build", [lambda q: ldf.models.asep(7, 3, 1.0, q), lambda q: ldf.models.zero_range(2, q=q)]
)
def test_a_rate_of_zero_is_refused(build):
    with pytest.raises(NotImplementedError, match="away from zero"):
        jax.grad(lambda q: plain.scgf(build(q), 0.1, KEY, 64))(0.0)


@pytest.mark.long
def test_inverse_design_compiles_once_and_recovers_the_parameter():
    target, solver = oracles.glauber_psi(20, 0.6, -0.2), optax.sgd(0.3)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def improve(g, state, key):
        def loss(g):
            return (plain.scgf(ldf.models.glauber(20, g), -0.2, key, 1024, 50) - target) ** 2

        change, state = solver.update(jax.grad(loss)(g), state)
        return optax.apply_updates(g, change), state

    g, keys, history = np.float32(0.35), list(jax.random.split(KEY, 60)), []
    state = solver.init(g)
    for key in keys:
        g, state = improve(g, state, key)
        history.append(float(g))
    assert_mean(history[30::2], 0.6, 0.003)


@pytest.mark.study
def test_the_memory_of_a_gradient_is_flat_in_time():
    def needed(t_max):
        psi = jax.grad(lambda c: plain.scgf(ldf.models.two_state(c, 0.7), 0.5, KEY, t_max=t_max))
        return jax.jit(psi).lower(0.3).compile().memory_analysis().temp_size_in_bytes

    assert needed(10_000) <= 1.05 * needed(100)


@pytest.mark.study
def test_diagnostics_are_those_of_a_run():
    model, options = ldf.models.fa(8, 0.3), {"dt": 1, "lag": 10, "burn_in": 0}

    def psi(s, key, t_max=90, diagnostics=True):
        return plain.scgf(model, s, key, 128, t_max, diagnostics=diagnostics, **options)

    keys = jax.random.split(jax.random.key(0), 256)
    (whole, found), _ = jax.vmap(jax.value_and_grad(psi, has_aux=True), (None, 0))(-0.3, keys)
    result = plain.run(model, -0.3, 128, 90, 2048, **options)
    assert_mean(found["sample_size"], result.sample_size, 0.01)
    assert_mean(found["ancestors"], result.ancestors, 0.02)
    early = jax.vmap(lambda key: psi(-0.3, key, 30, False))(keys)
    # Two programs may round differently, after which a population goes another way.
    assert np.isclose(found["drift"], 1.5 * (early - whole), 1e-2, 1e-5).mean() > 0.9


@pytest.mark.long
def test_a_population_does_not_feel_a_busier_one_in_its_batch():
    model, key = ldf.models.fa(8, 0.3), jax.random.key(0)
    psi = jax.jit(jax.vmap(lambda s: plain.scgf(model, s, key, 64, 10, dt=1)))
    assert psi(jnp.array([0.1, -1.5]))[0] == psi(jnp.array([0.1, 0.1]))[0]


@pytest.mark.cpu
def test_no_loop_over_clones_is_merged_into_one_slow_fusion():
    model = ldf.models.reactions({"-> A": 1, "A ->": 1}, {"A": 1}, a={"-> A": 1})
    program = jax.jit(lambda key: plain.scgf(model, 0.1, key, 384, 10)).lower(jax.random.key(0))
    lines = program.compile().as_text().splitlines()
    # A clone's row has its count, its time, its weight and its flux.
    loops = [x for x in lines if "u32[384,4]" in x and (" while(" in x or "small_call" in x)]
    assert loops
    assert not any("small_call" in x for x in loops)
