"""Reading and rewriting the traced operations of a user's function.

The first half tells how its result depends on its arguments, and what a call costs. The second half
changes operations: `at_full_precision` edits the jaxpr, and `rewritten` runs it through a hook.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxldf._jax import precise
from jaxldf._jax.compiler import kept
from jaxldf._jax.jaxprs import CALLS, bind, evaluate
from jaxldf._jax.random import sine_and_cosine

#: The operations whose value jumps, and those whose slope does.
_STEPPED = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_KINKED = {"abs", "max", "min", "clamp", "sort", "reduce_max", "reduce_min"}
_KINKED |= {"sqrt", "pow", "cbrt", "atan2"}  # these only at zero, or along a cut
#: Those whose value or slope is infinite somewhere.
_SINGULAR = {"log", "log1p", "pow", "sqrt", "rsqrt", "cbrt", "tan"}
_ARITHMETIC = {"add", "sub", "mul", "neg", "square", "convert_element_type", "jit"}
#: Those that an accelerator computes with fewer digits, unless it is asked for more.
_PRODUCTS = {"dot_general", "conv_general_dilated", "ragged_dot_general"}
_APPROXIMATE = {"exp", "exp2", "expm1", "log", "log1p", "tanh"}

#: ``hook(equation, inputs, apply)`` returns the outputs. ``apply(*inputs)`` gives the usual ones.
Hook = Callable[[Any, list[Any], Callable[..., Any]], Any]


def is_step(equation: Any) -> bool:
    """Whether its value may jump: it compares, rounds, or returns integers."""
    whole = any(jnp.issubdtype(x.aval.dtype, jnp.integer) for x in equation.outvars)
    return whole or equation.primitive.name in _STEPPED


def is_arithmetic(equation: Any) -> bool:
    """Whether it keeps a polynomial a polynomial."""
    is_power = equation.primitive.name == "integer_pow" and equation.params["y"] >= 0
    return is_power or equation.primitive.name in _ARITHMETIC


def has_pole(equation: Any, tainted: set[Any]) -> bool:
    """Whether it or its slope is infinite at some value of the ``tainted`` variables."""
    name = equation.primitive.name
    if name == "div":
        return _is_among(equation.invars[1], tainted)
    return name in _SINGULAR or (name == "integer_pow" and equation.params["y"] < 0)


def is_rough(equation: Any) -> bool:
    """Whether its value or its slope may jump."""
    return is_step(equation) or equation.primitive.name in _KINKED


def equations_after(jaxpr: Any, tainted: set[Any]) -> Iterator[Any]:
    """Yield the equations that depend on the ``tainted`` variables, and add their results to those.

    It also enters loops, branches and calls.
    """
    for equation in jaxpr.eqns:
        hit = [_is_among(x, tainted) for x in equation.invars]
        if not any(hit):
            continue
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            marks = hit if len(hit) == len(inner.invars) else [True] * len(inner.invars)
            own = set(itertools.compress(inner.invars, marks))
            for found in (
                _round_a_loop(inner, own)
                if equation.primitive.name == "scan"
                else equations_after(inner, own)
            ):
                tainted |= own
                yield found
        tainted.update(equation.outvars)


def _round_a_loop(body: Any, tainted: set[Any]) -> Iterator[Any]:
    """`equations_after` for the body of a scan, whose results may come back as its inputs.

    Versions of JAX mark the carried inputs differently, so any input counts that has the shape and
    type of a tainted result.
    """
    count = -1
    while count < len(tainted):
        count = len(tainted)
        yield from equations_after(body, tainted)
        types = [x.aval for x in body.outvars if _is_among(x, tainted)]
        tainted.update(x for x in body.invars if x.aval in types)


def results_after(jaxpr: Any, variables: Sequence[Any]) -> list[bool]:
    """For each result of ``jaxpr``, whether it depends on any of these variables."""
    tainted = set(variables)
    list(equations_after(jaxpr, tainted))  # going through them fills the set
    return [_is_among(x, tainted) for x in jaxpr.outvars]


def _is_among(atom: Any, variables: set[Any]) -> bool:
    return not isinstance(atom, core.Literal) and atom in variables


def size_of(jaxpr: Any) -> float:
    """Roughly how many arithmetic operations one call takes."""
    total = 0.0
    for equation in jaxpr.eqns:
        inner = sum(map(size_of, core.jaxprs_in_params(equation.params)))
        own = max((x.aval.size for x in (*equation.invars, *equation.outvars)), default=0)
        total += inner * equation.params.get("length", 1) if inner else own
    return total


def draws_in(jaxpr: Any) -> int:
    """How many random numbers one call draws, with one turn for each loop of unknown length."""
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("random_bits", "random_gamma"):
            total += sum(drawn.aval.size for drawn in equation.outvars)
        inner = sum(map(draws_in, core.jaxprs_in_params(equation.params)))
        total += inner * equation.params.get("length", 1)
    return total


def at_full_precision(program: Any) -> Any:
    """A jaxpr whose products, logarithms and exponentials ask for the device's best precision.

    An operation that names a precision of its own keeps it. What is no jaxpr comes back as it is.
    """
    jaxpr = getattr(program, "jaxpr", program)
    if not isinstance(jaxpr, core.Jaxpr):
        return program
    equations = list(map(_at_full_precision, jaxpr.eqns))
    if all(map(operator.is_, equations, jaxpr.eqns)):
        return program
    changed = jaxpr.replace(eqns=equations)
    return changed if jaxpr is program else program.replace(jaxpr=changed)


def _at_full_precision(equation: Any) -> Any:
    """One equation, with any jaxprs that it holds. If nothing changes, it is the same object."""
    name, params = equation.primitive.name, equation.params
    if name == "logistic" and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        (call,) = jax.make_jaxpr(precise.logistic)(equation.invars[0].aval).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    changes: dict[str, Any] = {}
    if name in _PRODUCTS and params["precision"] is None:
        changes["precision"] = (lax.Precision.HIGHEST,) * 2
    if name in _APPROXIMATE and params.get("accuracy", False) is None:
        changes["accuracy"] = lax.AccuracyMode.HIGHEST
    for key, old in params.items():
        leaves, structure = jax.tree.flatten(old)
        new = list(map(at_full_precision, leaves))
        if not all(map(operator.is_, new, leaves)):
            changes[key] = jax.tree.unflatten(structure, new)
    return equation.replace(params={**params, **changes}) if changes else equation


def rewritten(function: Callable[..., Any], hook: Hook) -> Callable[..., Any]:
    """``function``, with ``hook`` in place of each operation, also in ``jit``, ``cond``, ``scan``.

    A ``while`` loop is left as it is: with other numbers it might never end.
    """

    def call(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = _evaluate(closed, hook, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def with_quick_sines(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, with 32-bit sines and cosines from series, which vectorise."""

    def hook(equation: Any, inputs: list[Any], apply: Callable[..., Any]) -> Any:
        name = equation.primitive.name
        if name == "logistic":  # JAX's slope of tanh, which comes after `at_full_precision`
            return precise.logistic(inputs[0])
        if name not in ("sin", "cos") or equation.outvars[0].aval.dtype != jnp.float32:
            return apply(*inputs)
        return kept(sine_and_cosine(inputs[0])[name == "cos"])

    return rewritten(function, hook)


def _evaluate(closed: Any, hook: Hook, *args: Any) -> list[Any]:
    def apply(equation: Any, inputs: list[Any]) -> Any:
        return hook(equation, inputs, functools.partial(_apply, equation, hook))

    return evaluate(closed, args, apply)


def _apply(equation: Any, hook: Hook, *inputs: Any) -> Any:
    """Apply one operation, and pass ``hook`` on into any function that it holds."""
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _evaluate(params[CALLS[name]], hook, *inputs)
    if name == "cond":
        branches = [functools.partial(_evaluate, branch, hook) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name == "scan":
        return _scan(equation, hook, inputs)
    return bind(equation, *inputs)


def _scan(equation: Any, hook: Hook, inputs: Sequence[Any]) -> list[Any]:
    """The same ``lax.scan``, with ``hook`` in its body.

    Its inputs are constants, a carry and stacked arrays; its outputs the carry and stacked arrays.
    Versions of JAX record their numbers differently, so they are told from the shapes: a stacked
    array has one axis more than the body sees.
    """
    body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))

    def n_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outside, inside, strict=True))

    n_carried = n_unstacked(equation.outvars, body.jaxpr.outvars)
    n_constants = n_unstacked(equation.invars, body.jaxpr.invars) - n_carried
    constants, rest = inputs[:n_constants], list(inputs[n_constants:])

    def turn(carry: list[Any], own: list[Any]) -> Any:
        outputs = _evaluate(body, hook, *constants, *carry, *own)
        return outputs[:n_carried], outputs[n_carried:]

    return jax.tree.leaves(lax.scan(turn, rest[:n_carried], rest[n_carried:], length, reverse))
