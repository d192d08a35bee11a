"""`map_lanes`, `in_scalars` and the batching rules of `arrays` against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxldf._jax import arrays
from jaxldf._jax.lanes import map_lanes
from jaxldf._jax.scalars import in_scalars

TABLE = np.arange(12.0, dtype=np.float32)
FUNCTIONS = {
    "roll": lambda x, k: jnp.roll(x, 1) * (1 - x) + k,
    "roll by index": lambda x, k: jnp.roll(x, k),
    "concatenate": lambda x, k: jnp.concatenate([x, jnp.ones(2), jnp.array([k, 2.0])]),
    "stack": lambda x, k: (jnp.stack([x, 2 * x], axis=-1), jnp.stack([x, TABLE[:6]])),
    "outer": lambda x, k: (x[:, None] * x[None]).sum(0) + jnp.outer(x, x).max(),
    "reshape": lambda x, k: (x.reshape(2, 3).T.ravel(), x.reshape(2, 3, order="F")),
    "reduce": lambda x, k: (x.min(), (x > 0).any(), (x > 0).all(), (x > 0).sum(), x.argmax()),
    "index": lambda x, k: (x[k], jnp.asarray(TABLE)[k], x[jnp.array([k, 0])], x.reshape(3, 2)[k]),
    "set": lambda x, k: (x.at[k].set(9.0), x.at[k].add(x[0]), x.at[k].set(1.0, mode="clip")),
    "set in a constant": lambda x, k: jnp.zeros(5, jnp.int32).at[k].add(1).at[0].set(k),
    "set in a matrix": lambda x, k: x.reshape(2, 3).at[k % 2, k % 3].mul(2),
    "swap": lambda x, k: x.at[jnp.array([k % 6, (k + 1) % 6])].set(x[:2]),
    "product": lambda x, k: TABLE.reshape(2, 6) @ x,
    "branch": lambda x, k: jax.lax.cond(k > 2, jnp.cumsum, jnp.sort, x),
    "loop": lambda x, k: jax.lax.fori_loop(0, k, lambda i, y: y / 2 + i, x),
    "derivative": lambda x, k: jax.grad(lambda y: jax.nn.relu(y * y[k]).sum())(x),
    "constant": lambda x, k: {"same": jnp.ones(3), "k": k},
    "random": lambda x, k: jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (2,)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("n_clones", [6, 16])  # 6 is also the length of a state
def test_map_lanes_is_vmap_over_the_last_axis(name, n_clones):
    x = np.random.default_rng(0).normal(size=(6, n_clones)).astype(np.float32)
    k = np.int32([0, 5, -1, 9, -8, 2, 1, 3, 4, 6, -2, -6, 7, 2, 0, 5])[:n_clones]
    found = jax.jit(lambda x, k: map_lanes(FUNCTIONS[name], x, k))(x, k)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(x, k)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-5, strict=True)


SMALL = {
    **{name: FUNCTIONS[name] for name in ("roll", "concatenate", "stack", "outer", "reshape")},
    **{name: FUNCTIONS[name] for name in ("set", "set in a constant", "constant")},
    "index": lambda x, k: (x[k], jnp.asarray(TABLE)[k], jnp.asarray(TABLE).reshape(4, 3)[k]),
    "slices": lambda x, k: (x[::-2], x[1:5:2], jax.lax.dynamic_slice(x, (k,), (2,)), [*x]),
    "split": lambda x, k: (jnp.split(x, [1, 4]), jnp.unstack(x.reshape(3, 2), axis=1)),
    "reduce": lambda x, k: (x.min(), (x > 0).all(), (x > 0).sum(), x.reshape(2, 3).sum(1)),
    "branch": lambda x, k: jax.lax.switch(k, [jnp.exp, jax.nn.relu, lambda y: y / y[0]], x),
    "whole": lambda x, k: (k % 3, k // 2, k**2, jnp.where(k == jnp.arange(3), 1, k)),
}


def apart(function):
    def of_numbers(numbers, k):
        results = jax.tree.leaves(function(jnp.stack(numbers), k))
        return [y for x in results for y in jnp.ravel(jnp.float32(x))]

    return of_numbers


@pytest.mark.parametrize("name", SMALL)
def test_a_function_in_scalars_is_the_same(name):
    x = list(np.random.default_rng(0).normal(size=(6, 10)).astype(np.float32))
    k, function = np.int32([0, 5, -1, 9, -8, 2, 1, 3, 4, 6]), apart(SMALL[name])
    found, expected = (jax.jit(jax.vmap(f))(x, k) for f in (in_scalars(function), function))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["loop", "product", "swap"])
def test_what_does_not_come_apart_says_so(name):
    with pytest.raises(NotImplementedError):
        in_scalars(apart(FUNCTIONS[name]))([1.0] * 6, 2)


@pytest.mark.parametrize("size", [1, 8, 9, 64, 1000])
@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
def test_a_running_sum_wraps_as_numpys_does(size, dtype):
    values = np.random.default_rng(size).integers(2**31, size=size).astype(dtype)
    assert np.array_equal(arrays.running_sum(values), values.cumsum(dtype=dtype))


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_look_ups_and_additions_under_vmap(axes):
    random = np.random.default_rng(1)
    both = random.integers(100, size=(3, 7)), random.integers(7, size=(3, 5))
    args = [jnp.int32(x if axis == 0 else x[0]) for x, axis in zip(both, axes, strict=True)]
    assert np.array_equal(jax.vmap(arrays.take, axes)(*args), jax.vmap(jnp.take, axes)(*args))
    added = jax.vmap(lambda x, k: arrays.add_at(x, k, k), axes)(*args)
    assert np.array_equal(added, jax.vmap(lambda x, k: x.at[k].add(k), axes)(*args))


def test_a_loop_bound_is_shared_under_any_vmap():
    counts = np.array([[1, 5], [3, 2]])
    shared = jax.vmap(jax.vmap(arrays.largest, out_axes=None), out_axes=None)
    assert shared(counts) == 5
