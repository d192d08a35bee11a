"""Rewriting the operations of a user's function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxldf._contract import Function
from jaxldf._jax.operations import rewritten


def scanned(wave, x, reverse=False):
    def turn(carry, own):
        return (carry[0] + wave(x * own), 2 * carry[1]), carry[0] * carry[1]

    return lax.scan(turn, (x, jnp.ones(3)), jnp.arange(3.0), reverse=reverse)


PLACES = {
    "plainly": lambda wave, x: wave(x),
    "in a jit": lambda wave, x: jax.jit(lambda x: wave(x))(x),
    "in a branch": lambda wave, x: lax.cond(x > 0, lambda x: wave(x), jnp.negative, x),
    "in a scan": scanned,
    "in a reversed scan": lambda wave, x: scanned(wave, x, reverse=True),
    "in a loop of fixed length": lambda wave, x: lax.fori_loop(0, 3, lambda k, y: wave(y + k), x),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_hook_reaches_an_operation(place):
    def cosine_for_sine(equation, inputs, apply):
        return jnp.cos(*inputs) if equation.primitive.name == "sin" else apply(*inputs)

    found = rewritten(lambda x: PLACES[place](jnp.sin, x), cosine_for_sine)(jnp.float32(0.3))
    expected = PLACES[place](jnp.cos, jnp.float32(0.3))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-6), found, expected)


def test_a_pole_or_a_kink_is_seen_inside_a_call_or_a_loop():
    def looped(x):
        return jax.lax.scan(lambda c, _: (abs(c) + x, None), jnp.float32(0), length=3)[0]

    one = np.float32(1)
    assert Function("f", jax.jit(lambda x: 1 / x), one).may_have_poles
    assert not Function("f", jax.jit(lambda x: x / 3), one).may_have_poles
    assert not Function("f", looped, one).is_smooth
