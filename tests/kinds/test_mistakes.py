"""Slips in a user's functions, and the same code where it is meant."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxldf as ldf

TABLE, STATES = jnp.arange(1.0, 6), np.array([0, 3, 7, 2000], np.int32)


def counts(death=lambda n: n, b=lambda n: n):
    return ldf.JumpProcess(
        lambda key: 0, lambda n: jnp.array([9.0, death(n)]), lambda n, k: n + 1 - 2 * k, b=b
    )


def steps(noise):
    return ldf.DiscreteProcess(lambda key: 0, lambda key, n: (n, noise(key)))


def in_a_scan(function):
    """The same function, called in a loop that has constants, a carry and stacked arrays."""

    def looped(x):
        def turn(total, weight):
            return total + weight * function(x), total

        return jax.lax.scan(turn, 0.0, jnp.full(2, 0.5))[0]

    return looped


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: counts(b=in_a_scan(lambda n: TABLE[n])), "function b uses an index"),
        (lambda: counts(in_a_scan(lambda n: n * n * n / 1e6)), "integer overflows"),
        (lambda: counts(lambda n: n * n * n / 1e6), "integer overflows in the function rates"),
        (lambda: counts(b=lambda n: n.astype(jnp.int8)), "integer overflows in the function b"),
        (lambda: counts(b=lambda n: TABLE[n]), "function b uses an index"),
        (lambda: counts(b=lambda n: TABLE.at[n].add(1).sum()), "function b uses an index"),
        (lambda: steps(lambda key: 1.0), "never uses its key"),
        (lambda: steps(lambda key: jax.random.normal(key) * np.random.rand()), "NumPy's random"),
        (lambda: steps(lambda key: jax.random.normal(key) + jax.random.uniform(key)), "twice"),
    ],
)
def test_a_mistake_is_named(model, message):
    assert message in " ".join(model()._mistakes(STATES))


@pytest.mark.parametrize(
    "b",
    [
        lambda n: TABLE[jnp.minimum(n, 4)],
        lambda n: TABLE[n % 5],
        lambda n: jnp.take(TABLE, n, mode="clip"),
        lambda n: jnp.where(n < 5, TABLE[n], 0),
        lambda n: jnp.uint32(n) * np.uint32(2654435761) >> 28,
    ],
)
def test_what_is_meant_raises_no_alarm(b):
    assert counts(b=b)._mistakes(STATES) == []


@pytest.mark.long
def test_a_run_warns_of_what_its_clones_meet_and_goes_on():
    with pytest.warns(UserWarning, match="function b uses an index"):
        assert np.isfinite(plain.run(counts(b=lambda n: TABLE[n]), 0.1, 64, 10).psi)


@pytest.mark.long
def test_no_result_stands_after_an_overflow():
    model = counts(b=lambda n: (20 * n).astype(jnp.int8) / 20)
    with pytest.warns(UserWarning, match="integer overflows"):
        result, found = ldf.run(model, 0.01), ldf.estimate(model, 0.01, 1e-2)
    assert np.isnan(result.psi)
    assert "integer overflows" in str(found.reason)


def test_complex_values_are_not_cast_away():
    with pytest.warns(RuntimeWarning, match="function drift casts complex"):
        ldf.Diffusion(lambda key: 0.0, lambda x: (1j - 1) * x, 1.0, 0.01, b=lambda x: x)
    with pytest.raises(TypeError, match="complex"):
        ldf.Diffusion(lambda key: 0j, lambda x: (1j - 1) * x, 1.0, 0.01, b=jnp.abs)


def test_rates_of_sixteen_bits_are_numbers():
    chain = ldf.FiniteChain(jnp.array([[0, 0.25], [0.25, 0]], jnp.bfloat16), a=1)
    assert ldf.exact.scgf(chain, 0.5) == pytest.approx(0.25 * np.expm1(-0.5))
