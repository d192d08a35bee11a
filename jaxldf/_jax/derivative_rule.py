"""A derivative rule that survives loops.

When JAX takes the gradient of a ``scan`` or ``lax.map``, it inlines each ``jax.custom_jvp`` in the
body and forgets its rule, so the next derivative is silently wrong. It never inlines a primitive.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


class lasting_jvp:
    """A decorator like ``jax.custom_jvp``, for a function that closes over no traced value."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def defjvp(self, rule: Callable[..., Any]) -> Callable[..., Any]:
        self.rule = rule
        return rule

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)

        def function(*leaves: Any) -> Any:
            return jax.tree.leaves(self.function(*jax.tree.unflatten(tree, leaves)))

        def rule(primals: Any, tangents: Any) -> Any:
            results = self.rule(*(jax.tree.unflatten(tree, x) for x in (primals, tangents)))
            return tuple(map(jax.tree.leaves, results))

        results = _call.bind(*leaves, function=function, rule=rule)
        return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(self.function, *args)), results)


def _evaluate(*args: Any, function: Any, rule: Any) -> Any:
    return function(*args)


def _shapes(*avals: Any, function: Any, rule: Any) -> Any:
    return jax.make_jaxpr(function)(*avals).out_avals


def _jvp(primals: Any, tangents: Any, *, function: Any, rule: Any) -> Any:
    return rule(tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _batch(args: Any, axes: Any, *, function: Any, rule: Any) -> Any:
    axes = tuple(axes)
    function, rule = jax.vmap(function, axes), jax.vmap(rule, (axes, axes))
    results = _call.bind(*args, function=function, rule=rule)
    return results, [0] * len(results)


_call = Primitive("jaxldf_lasting_jvp")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batch
