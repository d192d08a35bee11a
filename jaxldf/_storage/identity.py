"""Whether a model, a guide or an observable is the one that a file was made for.

A hash of its numbers and traced operations decides, but another JAX traces other operations.
Between versions, what its functions return for fixed arguments decides.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract.process import Process
from jaxldf._jax import random
from jaxldf._jax.function import Function
from jaxldf._tree import digest, is_traced

#: The arguments at which a function is probed, the sums into which its outputs are binned, and the
#: relative difference up to which two such sums agree.
_PROBES, _BINS, _TOLERANCE = 32, 8, 1e-3


class Identity:
    """The hash of a pytree, the version of JAX that traced it, and how its functions behave."""

    def __init__(self, hashed: str, version: str, behaviour: Any) -> None:
        """``behaviour`` is a dict, a function that makes it, or None if it was not stored."""
        self.hashed, self.version, self._behaviour = hashed, version, behaviour

    @classmethod
    def of(cls, tree: Any) -> "Identity":
        functions = _functions(tree)
        texts = [function.program.digest for function in functions.values()]
        if isinstance(tree, Process):
            static = [(name, vars(tree)[name]) for name in tree._static if name in vars(tree)]
            texts = [type(tree).__name__, repr([*static, *zip(functions, texts, strict=True)])]
        hashed = digest(*texts, *_numbers(tree))
        return cls(hashed, jax.__version__, functools.partial(_behaviour, tree))

    @property
    def behaviour(self) -> dict[str, Any] | None:
        """Hashes and probed outputs. It is empty without functions: the hash then always holds."""
        if callable(self._behaviour):
            self._behaviour = self._behaviour()
        return self._behaviour

    def has_the_fields_of(self, other: "Identity") -> bool:
        """Whether it is the same or, under another JAX, is known to have the same static fields."""
        if self.hashed == other.hashed or self.version == other.version:
            return self.hashed == other.hashed
        own, theirs = self.behaviour, other.behaviour
        return bool(own and theirs and own["kind"] == theirs["kind"])

    def matches(self, other: "Identity", name: str, described_alike: bool) -> bool:
        """Whether both are the same. If that cannot be told, it warns and goes by descriptions."""
        if self.hashed == other.hashed or self.version == other.version:
            return self.hashed == other.hashed
        own, theirs = self.behaviour, other.behaviour
        if {} in (own, theirs) or digest() in (self.hashed, other.hashed):
            return False
        if own and theirs:
            same_shapes = own["shapes"] == theirs["shapes"]  # JAX may hold numbers of its own
            if own["kind"] != theirs["kind"] or (same_shapes and own["values"] != theirs["values"]):
                return False
            if own["outputs"] and theirs["outputs"]:
                return _close(own["outputs"], theirs["outputs"])
        if described_alike:
            warnings.warn(
                f"the {name} cannot be compared between JAX {self.version} and {other.version}. "
                "All else agrees, so it is taken to be the same",
                stacklevel=4,
            )
        return described_alike


def sector_of(model: Process) -> str | None:
    """A hash of what decides which states the model can reach; None if some of that is traced.

    That is its geometry, its moves' patterns and its start, such as a number of particles. Rates
    are left out, and so are the numbers by which whole-numbered states are drawn, like a density.
    """
    fields, start = vars(model), vars(model).get("init")
    static = [fields[name] for name in model._static if name in fields and name != "_scheme"]
    numbers = jax.tree.leaves(start)
    if isinstance(start, Function):
        results = jax.tree.leaves(start.result)
        is_whole = not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in results)
        numbers = [start.whole_numbers, *([] if is_whole and start.reads() else numbers)]
    if is_traced(numbers):
        return None
    return digest(type(model).__name__, repr(static), *_numbers(numbers))


def _functions(tree: Any) -> dict[str, Function]:
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, Function))
    return {jax.tree_util.keystr(path)[1:]: x for path, x in nodes if isinstance(x, Function)}


def _numbers(tree: Any) -> list[np.ndarray]:
    return [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(tree)]


def _behaviour(tree: Any) -> dict[str, Any]:
    functions, numbers = _functions(tree), _numbers(tree)
    if not functions:
        return {}
    outputs = None
    if not any(function.program.loops for function in functions.values()):
        outputs = [_summary(function) for function in functions.values()]
    names = getattr(tree, "_static", ())
    static = [repr(vars(tree).get(name)) for name in names if name != "program"]
    return {
        "kind": digest(type(tree).__name__, *functions, *static),
        "shapes": digest(repr([x.shape for x in numbers])),
        "values": digest(*numbers),
        "outputs": outputs,
    }


def _summary(function: Function) -> list[Any]:
    """Weighted sums of its outputs and of their sizes, for arguments from small to large."""
    scale, arguments = np.geomspace(1.5, 300, _PROBES)[:, None], []
    for k, aval in enumerate(function.program.arguments):
        is_key = jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)
        words = _words(k, 2 if is_key else aval.size)
        values = scale * (words / 2**32 - 0.25 * (np.arange(_PROBES) % 2)[:, None])
        if is_key:
            arguments.append(jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"))
        else:
            values = values if jnp.issubdtype(aval.dtype, jnp.inexact) else abs(values).astype(int)
            arguments.append(values.astype(aval.dtype).reshape(_PROBES, *aval.shape))
    outputs = _call(function, arguments)
    flat = np.hstack([np.asarray(x, float).reshape(_PROBES, -1) for x in outputs])
    flat = np.nan_to_num(np.arcsinh(flat), nan=200, posinf=100, neginf=-100)
    flat *= 1 + _words(len(arguments), flat.shape[1]) / 2**32
    parts = np.array_split(flat, min(_BINS, flat.shape[1]), axis=1)
    return [[part.sum(1).tolist(), abs(part).sum(1).tolist()] for part in parts]


@jax.jit
def _call(function: Function, arguments: list[Any]) -> list[Array]:
    return jax.tree.leaves(jax.vmap(function)(*arguments))


def _words(stream: int, count: int) -> np.ndarray:
    """``(_PROBES, count)`` bits that no version of any library changes."""
    probe, place = np.indices((_PROBES, count), np.uint32)
    key = np.full((1, 1), stream, np.uint32)
    return random.threefry(key, key, probe, place)[0]


def _close(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(
        x.shape == y.shape
        and np.all(abs(x - y) <= _TOLERANCE * (x[:, 1:] + np.median(x[:, 1]) / 100))
        for x, y in zip(map(np.array, first), map(np.array, second), strict=True)
    )
