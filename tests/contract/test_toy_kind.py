"""A kind with the three required methods alone."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from agreement import assert_mean, assert_psi, slope

import jaxldf as ldf
from jaxldf._contract.process import Process, TimeScales
from jaxldf._jax import random
from jaxldf._jax.arrays import loop
from jaxldf._population.kernel import Clock, Kernel, Mutation


class Flips(Kernel):
    def __init__(self, coin, s, dt):
        self.clock, self.turns = Clock(dt), np.int32(round(dt))
        self.change, self.s = coin.change, s

    def start(self, key, n_clones, capacity):
        return jnp.zeros(capacity, jnp.int32)

    def mutate(self, key, clones, n_clones, step):
        def flip(turn, old):
            draws = random.uniform(random.bits(key, random.lanes(len(clones)), turn)[0])
            sides = old[0] ^ (draws < self.change)
            return self._unless_done(turn, (sides, old[1] + sides), old)

        clones, heads = loop(self._loop_length(), flip, (clones, self.no_flux(len(clones))))
        return Mutation(clones, -self.s * heads, heads)


class StickyCoin(Process):
    """It turns over with the chance ``change``, and ``A`` counts heads."""

    discrete = True
    _state = jax.ShapeDtypeStruct((), np.int32)

    def __init__(self, change):
        self.change = change

    def _time_scales(self, s):
        return TimeScales(abs(s), 1 / self.change)

    def _kernel(self, s, dt, guide, n_clones):
        return Flips(self, s, dt)


COIN = StickyCoin(0.3)


def psi(s):
    return oracles.chain_psi([[0.7, 0.3], [0.3, 0.7]], [0, 1], None, s, discrete=True)


def test_run_and_estimate_give_its_psi():
    assert_psi(ldf.run(COIN, [-0.5, 0.5], 1024, 200), psi([-0.5, 0.5]), 0.002)
    found = ldf.estimate(COIN, 0.5, 3e-3, max_seconds=3600)
    assert found.converged
    assert_psi(found, psi(0.5), 0.002)


@pytest.mark.long
def test_it_has_a_derivative_in_s_for_free():
    slopes = jax.vmap(jax.grad(lambda s, key: ldf.scgf(COIN, s, key)), (None, 0))
    assert_mean(slopes(0.5, jax.random.split(jax.random.key(0), 16)), slope(psi, 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ldf.learn_guide(COIN, 0.5), "cannot be learned for a StickyCoin"),
        (lambda: ldf.exact.scgf(COIN, 0.5), "states that can be listed"),
        (lambda: ldf.run(COIN, 0.5, method="birth-death"), "method='interval'"),
    ],
)
def test_the_rest_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_kernel_that_breaks_the_contract_is_caught(monkeypatch):
    monkeypatch.setattr(
        Flips, "mutate", lambda self, key, x, *_: Mutation(x, jnp.zeros(()), 0.0 * x)
    )
    with pytest.raises(AssertionError, match="assert_shape"):
        ldf.run(COIN, 0.5, 48)
