import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxldf._jax.stragglers import until_done


def count_down(needed, most):
    """Each row adds up its index and the numbers of the turns that it takes."""

    def advance(rows, index, first, count):
        def turn(k, rows):
            left, total = rows
            return jnp.maximum(left - 1, 0), total + jnp.where(left > 0, index + first + k, 0)

        return jax.lax.fori_loop(0, count, turn, rows)

    return until_done(lambda rows: rows[0] > 0, advance, (needed, 0 * needed), 4, most)


@pytest.mark.parametrize("size", [5, 1001])
@pytest.mark.parametrize("most", [30, 1000])
@pytest.mark.cpu
def test_each_row_takes_each_of_its_turns_once(size, most):
    needed = np.int32(np.random.default_rng(0).exponential(10, size))
    (left, total), turns = jax.jit(count_down, static_argnums=1)(needed, most)
    taken = np.minimum(needed, most)
    assert np.array_equal(left, needed - taken)
    assert np.array_equal(total, taken * np.arange(size) + taken * (taken - 1) // 2)
    assert taken.mean() <= turns < (2.5 * taken.mean() if size > 500 else 2 * taken.max())
