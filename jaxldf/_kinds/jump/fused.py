"""Gillespie's direct method for small unguided models, with each turn as a single XLA fusion.

The method is that of `kernels`. To keep a turn in one fusion, the user's functions are rewritten on
scalars, and all the numbers of a clone lie side by side in one array. The jump is picked by
thinning: a few events in a thousand come to nothing, and the waits are shorter to match.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import state_size
from jaxldf._jax import random
from jaxldf._jax.arrays import columns_of, interleave, loop
from jaxldf._jax.scalars import in_scalars
from jaxldf._kinds.jump.kernels import Jumps, JumpState

#: Limits on the state, the jumps and the user's code, since a long fusion spills its registers.
_MOST_NUMBERS, _MOST_JUMPS, _MOST_OPERATIONS = 5, 8, 400


class FusedJumps(Jumps):
    """A clone is a row of 32-bit words: the numbers of its `JumpState`."""

    staggered, jumps_per_turn = False, 4

    @classmethod
    def takes(cls, model: Any) -> bool:
        """Whether the model is small, has only 32-bit types, and can be rewritten on scalars."""
        functions = [f for f in (model.rates, model.jump, model.a, model.b) if f is not None]
        is_small = (
            state_size(model._state) <= _MOST_NUMBERS
            and model._n_jumps <= _MOST_JUMPS
            and sum(f.size for f in functions) <= _MOST_OPERATIONS
        )
        types = {x.dtype.name for x in jax.tree.leaves((model._state, model.rates.result))}
        leaves, structure = jax.tree.flatten(model)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        is_plain = types <= {"bool", "int32", "uint32", "float32"}
        return is_small and is_plain and _runs_in_scalars(structure, shapes)

    def cost(self) -> float:
        return 12 + 3 * len(self._types())

    def effort(self) -> float:
        return 1.5 * super().effort()

    def _to_rows(self, progress: JumpState) -> Any:
        leaves = [x.reshape(len(x), -1) for x in jax.tree.leaves(progress)]
        return interleave([x[:, k] for x in leaves for k in range(x.shape[1])])

    def _from_rows(self, rows: Any) -> JumpState:
        return jax.vmap(self._assemble)(columns_of(rows, self._types()))

    def _turns(self, key: Array, rows: Any, clone: Array, first: Array, count: Any) -> Any:
        jump = jax.jit(
            jax.vmap(in_scalars(self._jump_in_scalars), (0, [0, 0, None]))
        )  # traced once
        n_jumps = self.jumps_per_turn

        def turn(index: Array, rows: Any) -> Any:
            words = random.cheap_words(key, first + index, 2 * n_jumps, jnp.uint32(clone))
            numbers = columns_of(rows, self._types())
            dither = random.shared_uniform(key, first + index)
            for k in range(n_jumps):
                numbers = jump(numbers, [words[k], words[k + n_jumps], dither])
            return interleave(numbers)

        return loop(count, turn, rows)

    def _draw(self, rates: Array, heat: Any, words: Sequence[Array]) -> tuple[Array, Array, Array]:
        mean_wait, k = random.thinned_pick(rates, *words[1:])
        return random.exponential(words[0]) * mean_wait, k, k < len(rates)

    def _jump_in_scalars(self, numbers: list[Array], words: list[Array]) -> list[Array]:
        """`_jump`, from and to the list of a clone's numbers."""
        leaves = jax.tree.leaves(self._jump(self._assemble(numbers), words))
        return [x[index] for x in leaves for index in np.ndindex(x.shape)]

    @property
    def _one(self) -> JumpState:
        """The shapes and types of one clone's `JumpState`."""
        number: Any = jax.ShapeDtypeStruct((), jnp.float32)
        return JumpState(self.model._state, number, number, number)

    def _types(self) -> list[Any]:
        return [x.dtype for x in jax.tree.leaves(self._one) for _ in range(x.size)]

    def _assemble(self, numbers: list[Array]) -> JumpState:
        """One clone's `JumpState`, from the list of its numbers."""
        each = iter(numbers)
        return jax.tree.map(
            lambda x: jnp.array([next(each) for _ in range(x.size)], x.dtype).reshape(x.shape),
            self._one,
        )


@functools.lru_cache(maxsize=64)
def _runs_in_scalars(structure: Any, shapes: tuple[Any, ...]) -> bool:
    """Whether `in_scalars` has a rule for each operation of the model with these leaves."""

    def jump(model: Any) -> Any:
        kernel = FusedJumps(model, np.float32(1), 1.0, None)
        numbers = [np.zeros((), dtype) for dtype in kernel._types()]
        return in_scalars(kernel._jump_in_scalars)(
            numbers, [np.uint32(0), np.uint32(0), np.float32(0)]
        )

    try:
        jax.eval_shape(jump, jax.tree.unflatten(structure, shapes))
    except NotImplementedError:
        return False
    return True
