"""A user's function with other random numbers: for scouts, and for paths far in the tails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxldf._jax.operations import rewritten


def with_other_draws(
    function: Callable[..., Any],
    bits: Callable[[Array], Array],
    normal: Callable[[Array, Array], Array] | None = None,
    log_gamma: Callable[[Array, Array], Array] | None = None,
) -> Callable[..., Any]:
    """``function``, with its random numbers passed through the other functions.

    Args:
        bits: ``bits(drawn)`` replaces raw bits, from which JAX makes uniform numbers and most
            other distributions.
        normal: ``normal(u, drawn)`` replaces ``erf_inv(u)``, which is a normal number over root 2.
        log_gamma: ``log_gamma(shape, drawn)`` gives the logarithm of a gamma number.
    """

    def hook(equation: Any, inputs: list[Any], apply: Callable[..., Any]) -> Any:
        name, drawn = equation.primitive.name, apply(*inputs)
        if name == "random_bits":  # one array, or in newer JAX a list of them
            return jax.tree.map(bits, drawn)
        if name == "erf_inv" and normal is not None:
            return normal(inputs[0], drawn).astype(drawn.dtype)
        if name == "random_gamma" and log_gamma is not None:
            logarithm = log_gamma(inputs[1], drawn).astype(drawn.dtype)
            return logarithm if equation.params["log_space"] else jnp.exp(logarithm)
        return drawn

    return rewritten(function, hook)
