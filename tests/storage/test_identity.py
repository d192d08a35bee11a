"""A model is known again under another JAX, which traces other operations."""

import json

import jax
import jax.numpy as jnp
import pytest

import jaxldf as ldf
from jaxldf._contract.process import require_known
from jaxldf._storage.identity import Identity


def queue(birth=2.0, cap=50, power=1, operation=jnp.minimum):
    def rates(n):
        return jnp.array([birth, operation(n, cap) ** power])

    return ldf.JumpProcess(lambda key: 2, rates, lambda n, k: n + 1 - 2 * k, b=lambda n: n)


def under_another_jax(model, has_behaviour=True):
    behaviour = json.loads(json.dumps(Identity.of(require_known(model)).behaviour))
    return Identity("another hash", "0.1.0", behaviour if has_behaviour else None)


def matches(stored, model, described_alike=True):
    return stored.matches(Identity.of(require_known(model)), "model", described_alike)


@pytest.mark.parametrize("make", [queue, ldf.models.tent_map, ldf.models.active_rotors])
def test_the_same_model_matches_without_a_warning(make):
    assert matches(under_another_jax(make()), make())


def test_other_operations_with_the_same_effect_match_only_between_versions():
    other = queue(operation=lambda n, cap: jnp.where(n < cap, n, cap))
    assert matches(under_another_jax(queue()), other)
    assert not matches(Identity.of(require_known(queue())), other)


@pytest.mark.parametrize(
    "change", [{"birth": 2.00001}, {"cap": 51}, {"power": 2}, {"operation": jnp.maximum}]
)
def test_a_changed_model_does_not(change):
    assert not matches(under_another_jax(queue()), queue(**change))


def test_a_hash_without_functions_holds_under_any_jax():
    chain = ldf.models.two_state(0.3, 0.7)
    assert not matches(under_another_jax(chain, has_behaviour=False), chain)


def test_a_hash_of_version_1_is_taken_on_trust_with_a_warning():
    stored = under_another_jax(queue(), has_behaviour=False)
    with pytest.warns(UserWarning, match="cannot be compared between JAX 0.1.0"):
        assert matches(stored, queue())
    assert not matches(stored, queue(), described_alike=False)


def test_a_function_that_may_never_end_is_not_run_on_made_up_states():
    def step(key, n):
        return jax.lax.while_loop(lambda n: n != 1, lambda n: n // 2, n), jax.random.uniform(key)

    model = ldf.DiscreteProcess(lambda key: 8, step)
    with pytest.warns(UserWarning, match="cannot be compared"):
        assert matches(under_another_jax(model), model)


@pytest.mark.parametrize(
    ("model", "hashed"),
    [
        (ldf.models.two_state(0.3, 0.7), "a5104320de6efd161dccc0386a0e611d"),
        (ldf.models.east(12, 0.3), "88fe1aa1f985d54108051f9ca6ba2f13"),
        (ldf.models.ssep(12, 6), "c8370ba76ea19482f50324b40f2de128"),
        (ldf.models.open_asep(9, 1, 0.5, 1, 1, 0, 0), "5937d9ffea23622a8b605b5643f75cb3"),
    ],
    ids=repr,
)
def test_a_model_keeps_the_hash_that_files_know(model, hashed):
    """Class names, static fields and the order of leaves enter it. Models with functions have a
    hash for each JAX, and `test_stored_sweeps.py` pins those."""
    assert Identity.of(require_known(model)).hashed == hashed
