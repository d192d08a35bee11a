"""A user's function as a pytree: its operations are static, and the numbers in it are leaves.

The function is traced once, to a jaxpr. Its floats are lifted out, so ``lambda x: -0.5 * x``
becomes the operations of ``lambda k, x: k * x`` and the leaf ``k = -0.5``. A literal inside the
body of a loop, a branch or a ``jit`` is not lifted: it counts as part of the operations.

Stored files know a model by a digest of those operations, so the lifting must not change.
"""

import contextvars
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxldf._jax import operations
from jaxldf._tree import Node, digest, is_traced

#: Within another `Function`, operations stay as the user wrote them, since files hold their hash.
_is_nested = contextvars.ContextVar("is_nested", default=False)
#: The operations in which a whole number acts as a parameter of the model.
_ON_PARAMETERS = {"lt", "le", "gt", "ge", "eq", "ne", "add", "sub", "mul", "min", "max"}
_ON_PARAMETERS |= {"convert_element_type", "broadcast_in_dim", "_where", "clip"}


class Function(Node):
    """``function``, traced once for arguments shaped like ``examples``.

    Numbers that it closes over become leaves. So new values compile nothing, derivatives reach
    them, and a global that changes later cannot leave a stale program in a cache.
    """

    _static = ("program",)

    def __init__(self, name: str, function: Callable[..., Any], *examples: Any) -> None:
        _require_callable(name, function)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            closed, result = _trace(name, function, examples)
        for warning in caught:
            text = str(warning.message)
            if warning.category is np.exceptions.ComplexWarning:
                text = (
                    f"the function {name} casts complex values to real ones, and drops their "
                    "imaginary part: take .real if that is meant"
                )
            warnings.warn(text, warning.category, stacklevel=4)
        jaxpr, values = _floats_as_arguments(closed)
        self.numbers = [x if is_traced(x) else np.array(x) for x in values if _is_leaf(x)]
        fixed = [None if _is_leaf(x) else x for x in values]
        self.program = _Operations(jaxpr, fixed, result)
        if not is_traced(values):  # a second trace shows whether the numbers are reproducible
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                again = _floats_as_arguments(_trace(name, function, examples)[0])[1]
            self.program.is_fickle = not is_traced(again) and _digest(values) != _digest(again)

    def __call__(self, *args: Any) -> Any:
        program, numbers = self.program, iter(self.numbers)
        values = [next(numbers) if value is None else value for value in program.fixed]
        inputs = [
            value if is_key(var.aval) else jnp.asarray(value, var.aval.dtype)
            for var, value in zip(program.jaxpr.invars, values + jax.tree.leaves(args), strict=True)
        ]
        jaxpr = program.jaxpr if _is_nested.get() else program.precise
        outputs = jax.core.eval_jaxpr(jaxpr, (), *inputs)
        return jax.tree.unflatten(jax.tree.structure(program.result), map(jnp.asarray, outputs))

    @property
    def result(self) -> Any:
        """The shapes and types that the function returns."""
        return self.program.result

    @property
    def size(self) -> float:
        """Roughly how many arithmetic operations one call takes."""
        return operations.size_of(self.program.jaxpr)

    @property
    def n_draws(self) -> int:
        """How many random numbers one call draws."""
        return operations.draws_in(self.program.jaxpr)

    @property
    def whole_numbers(self) -> np.ndarray:
        """The integers that it holds, in their order."""
        values = (*self.program.fixed, *_constants(self.program.jaxpr))
        arrays = [_content(x).ravel() for x in values if x is not None]
        return np.concatenate([np.zeros(0), *(x for x in arrays if x.dtype.kind in "iub")])

    @property
    def is_smooth(self) -> bool:
        """Whether it is sure to have neither steps nor kinks in its arguments."""
        return not any(map(operations.is_rough, self._after(self.program.inputs)))

    @property
    def may_have_poles(self) -> bool:
        """Whether it may be infinite, or have an infinite slope, at finite arguments."""
        tainted = set(self.program.inputs)
        equations = operations.equations_after(self.program.jaxpr, tainted)
        return any(operations.has_pole(x, tainted) for x in equations)

    @property
    def is_polynomial(self) -> bool:
        """Whether it only adds and multiplies its arguments."""
        return all(map(operations.is_arithmetic, self._after(self.program.inputs)))

    def reads(self, count: int | None = None) -> bool:
        """Whether its result depends on its arguments, or on their first ``count`` leaves."""
        return any(operations.results_after(self.program.jaxpr, self.program.inputs[:count]))

    def reads_own(self) -> bool:
        """Whether the k-th array of its result depends on the k-th of its argument, for any k."""
        jaxpr, inputs = self.program.jaxpr, self.program.inputs
        if len(inputs) != len(jaxpr.outvars):
            return self.reads()
        return any(operations.results_after(jaxpr, [x])[k] for k, x in enumerate(inputs))

    def makes_key_of(self, leaves: list[int]) -> bool:
        """Whether it turns any of these leaves of its arguments into a random key."""
        equations = self._after([self.program.inputs[k] for k in leaves])
        return any(x.primitive.name == "random_wrap" for x in equations)

    def steps_in(self, numbers: set[int]) -> bool:
        """Whether any of these entries of ``numbers`` decides where its value jumps."""
        jaxpr, fixed = self.program.jaxpr, self.program.fixed
        leaves = [var for var, value in zip(jaxpr.invars, fixed, strict=False) if value is None]
        return any(map(operations.is_step, self._after([leaves[k] for k in numbers])))

    def _after(self, variables: list[Any]) -> Iterator[Any]:
        """The equations that depend on these variables."""
        return operations.equations_after(self.program.jaxpr, set(variables))


class _Operations:
    """The static part of a `Function`. It compares by content, so equal models share programs.

    The jaxpr's first inputs are the function's constants, and the rest its arguments. ``fixed`` has
    an entry for each constant: its value, or None if it is a leaf.
    """

    #: Whether a second trace held other numbers, as when the user calls NumPy's random generator.
    is_fickle = False

    def __init__(self, jaxpr: Any, fixed: list[Any], result: Any) -> None:
        self.jaxpr, self.fixed, self.result = jaxpr, fixed, result
        #: What is run. Only the jaxpr as the user wrote it enters the digest.
        self.precise = operations.at_full_precision(jaxpr)
        text = re.sub(r" at 0x[0-9a-f]+", "", f"{jaxpr}{jax.tree.structure(result)}")
        constants = [value for value in (*fixed, *_constants(jaxpr)) if value is not None]
        self.digest = _digest(constants, text)
        self.inputs = jaxpr.invars[len(fixed) :]
        self.arguments = [var.aval for var in self.inputs]
        #: Whether it may run for ever on made-up arguments, or amplify their rounding.
        self.loops = any(word in text for word in ("while[", "scan[", "callback"))
        # A callback's behaviour is not in its text.
        self._identity = (self.digest, id(jaxpr) if "callback" in text else 0)

    @functools.cached_property
    def without_integers(self) -> tuple["_Operations", list[np.ndarray]]:
        """These operations with their integer parameters as leading inputs, and those integers."""
        jaxpr, values = _with_literals_as_arguments(self.jaxpr, [], _is_integer_parameter)
        if not values:
            return self, []
        return _Operations(jaxpr, [None] * len(values) + self.fixed, self.result), values

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self._identity == other._identity


def _trace(name: str, function: Callable[..., Any], examples: tuple[Any, ...]) -> Any:
    """The closed jaxpr of ``function``, and the shapes of its result."""
    token = _is_nested.set(True)
    try:
        # The fresh lambda keeps JAX from reusing a trace made with older globals.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise TypeError(
            f"the function {name} failed when JAX traced it ({reason}). It must take the "
            "documented arguments and use jax.numpy, with jnp.where in place of `if`."
        ) from error
    finally:
        _is_nested.reset(token)


def with_integers_as_leaves(tree: Any) -> Any:
    """``tree``, with the integer parameters of its functions among their leaves.

    One program then serves a queue of any capacity. A model itself keeps its integers fixed, since
    they may bound its states, and files know it by them.
    """

    def convert(function: Any) -> Any:
        if not isinstance(function, Function):
            return function
        program, integers = function.program.without_integers
        return function._replace(program=program, numbers=[*integers, *function.numbers])

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Function))


def _is_integer_parameter(equation: Any, place: int, literal: Any) -> bool:
    """Whether a literal is an integer that is only computed with, or returned.

    An index, a divisor or a shift stays fixed, since XLA has faster code for those. So do -2 to 2,
    which are mostly structure, such as the size of a jump.
    """
    is_whole = jnp.issubdtype(literal.aval.dtype, jnp.signedinteger) and not literal.aval.shape
    name = equation and equation.params.get("name", equation.primitive.name)
    return is_whole and abs(int(literal.val)) > 2 and (name is None or name in _ON_PARAMETERS)


def _floats_as_arguments(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its constants and its float literals as leading inputs, and their values."""

    def is_parameter(equation: Any, place: int, literal: Any) -> bool:
        # An exponent stays: x ** 2.0 is a product, but x ** y a call of pow.
        is_exponent = equation is not None and equation.primitive.name == "pow" and place == 1
        return _is_float(literal.aval) and not is_exponent

    return _with_literals_as_arguments(closed.jaxpr, closed.consts, is_parameter)


def _with_literals_as_arguments(
    jaxpr: Any, constants: list[Any], is_chosen: Callable[[Any, int, Any], bool]
) -> tuple[Any, list[Any]]:
    """The jaxpr with its constants and the chosen literals as leading inputs, and their values.

    ``is_chosen(equation, place, literal)`` gets None as the equation of a literal that is returned.
    """
    variables, values = list(jaxpr.constvars), list(constants)

    def lift(equation: Any, atoms: list[Any]) -> Iterator[Any]:
        for place, atom in enumerate(atoms):
            if isinstance(atom, core.Literal) and is_chosen(equation, place, atom):
                aval: Any = atom.aval
                values.append(np.asarray(atom.val, aval.dtype))
                variables.append(atom := core.Var(aval.update(weak_type=False)))
            yield atom

    equations = [x.replace(invars=list(lift(x, x.invars))) for x in jaxpr.eqns]
    outputs = list(lift(None, jaxpr.outvars))
    debug_info = jaxpr.debug_info._replace(arg_names=None)
    inputs = [*variables, *jaxpr.invars]
    return core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, debug_info), values


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Every value inside ``jaxpr``, which its text may abbreviate or leave out."""
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(dict(equation.params)):
            yield from getattr(inner, "consts", ())
            if hasattr(inner, "eqns"):
                yield from _constants(getattr(inner, "jaxpr", inner))


def _is_leaf(value: Any) -> bool:
    return is_traced(value) or _is_float(value)


def _digest(values: list[Any], *texts: str) -> str:
    return digest(*texts, *map(_content, values))


def _content(value: Any) -> np.ndarray:
    """A value as a NumPy array, even if it is a random key."""
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def _is_float(value: Any) -> bool:
    return not is_key(value) and jnp.issubdtype(value.dtype, jnp.floating)


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def numeric(
    name: str, function: Callable[..., Any], *examples: Any, shapes: list[Any] | None = None
) -> Function:
    """Trace ``function``, and require it to return one array of floats, in one of ``shapes``."""
    traced = Function(name, returning_floats(name, function), *examples)
    shape = getattr(traced.result, "shape", None)
    if shape is None or (shapes is not None and shape not in shapes):
        wanted = "an array" if shapes is None else f"shape {' or '.join(map(str, shapes))}"
        got = type(traced.result).__name__ if shape is None else f"shape {shape}"
        raise ValueError(f"the function {name} must return {wanted}; got {got}")
    return traced


def returning_floats(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, with its results cast to floats. A list is read as one array."""
    _require_callable(name, function)
    return lambda *args: jax.tree.map(lambda x: jnp.asarray(x, float), unlist(function(*args)))


def _require_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function; got {function!r:.80}")


def unlist(value: Any) -> Any:
    return jnp.asarray(value) if isinstance(value, list) else value


def example_key() -> Any:
    """The shape and type of the keys that a user's function is given."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
