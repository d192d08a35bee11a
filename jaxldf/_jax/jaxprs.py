"""An interpreter for jaxprs, on which the rewrites of this folder are built."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

#: The operations that only call a function, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
#: The operations that combine several arrays element by element.
ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "clamp", "atan2"}
    | {"and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge", "select_n"}
    | {"shift_left", "shift_right_logical", "shift_right_arithmetic"}
)
#: Each reduction, and the function that combines two of its terms.
REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_or": jnp.bitwise_or,
    "reduce_and": jnp.bitwise_and,
}


def bind(equation: Any, *inputs: Any) -> Any:
    """Apply the operation of an equation, unchanged, to other inputs."""
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))


def evaluate(closed: Any, args: Sequence[Any], apply: Callable[[Any, list[Any]], Any]) -> list[Any]:
    """Run a closed jaxpr on ``args``, with ``apply(equation, inputs)`` in place of each operation.

    ``apply`` returns what `bind` would: a list if the operation has several results.
    """
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, list(map(read, equation.invars)))
        outputs = outputs if equation.primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
