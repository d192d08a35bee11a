"""The programs that XLA makes of the array operations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxldf._jax.arrays import fused_loop, loop, set_at, take
from jaxldf._jax.compiler import Tuning, cpu_options


def compiled(function, *args):
    options = cpu_options(Tuning())
    return jax.jit(function, compiler_options=options).lower(*args).compile().as_text()


@pytest.mark.parametrize("use", [take, lambda table, index: set_at(table, index, index)])
def test_a_table_that_32_bits_cannot_index_is_refused(use):
    def traced(*shape):
        table = jax.ShapeDtypeStruct(shape, np.int32)
        return jax.eval_shape(jax.vmap(use), table, np.zeros((shape[0], 3), np.int32))

    assert traced(1, 2**31 - 1).shape[0] == 1
    with pytest.raises(ValueError, match=r"2,147,483,648 entries.*Lower n_clones"):
        traced(2, 2**30)


@pytest.mark.cpu
def test_the_masks_of_a_fused_loop_stay_in_its_fusion():
    def nested(count, *carry):
        def turn(_, old):
            return old[1], old[2], old[0] * old[1]

        return loop(count, lambda _, x: fused_loop(count, turn, x), carry)

    text = compiled(jax.vmap(nested, (None, 0, 0, 0)), 5, *np.ones((3, 2, 64), np.float32))
    assert "u32[2,64,3]" in text
    assert not re.search(r"pred\[3\]\S* parameter", text)


def test_rows_are_scattered_without_a_copy():
    rows, index = jnp.zeros((2, 64, 6)), jnp.zeros((2, 16), int)
    text = compiled(jax.vmap(set_at), rows, index, rows[:, :16])
    assert "f32[32,1,6]" in text
    assert not re.search(r"f32\[32,1,6\]\S* copy", text)
