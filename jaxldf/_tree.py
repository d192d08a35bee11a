"""Pytree plumbing: numbers are leaves, structure is static."""

import hashlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

#: A NumPy array or number where the value is known, a JAX array or tracer where it may not be.
Numbers = Any


class Node:
    """A pytree whose attributes are children, except those named in ``_static``.

    ``_name`` and ``_recipe`` are neither: they say how it was made, and must not decide what is
    compiled.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(self)
        names = tuple(sorted(set(fields) - {*self._static, "_name", "_recipe"}))
        static = tuple((name, fields[name]) for name in self._static if name in fields)
        return [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, static = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True), **dict(static))
        return node

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self) | changes)
        vars(node).pop("_recipe", None)  # it would make the node as it was
        return node


class Frozen:
    """A NumPy array that is part of a pytree's structure: it compares by content."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array)
        self.array.flags.writeable = False
        self._digest = digest(self.array)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Frozen({self._digest})"


class ByContent:
    """A pytree of known numbers as the key of a cache."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.tree, self._key = tree, (structure, digest(*leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByContent) and self._key == other._key


def digest(*parts: Any) -> str:
    """A hash of texts and arrays that is the same in every process."""
    hashed = hashlib.sha256()
    for part in parts:
        array = np.asarray(part.encode() if isinstance(part, str) else part)
        hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()[:32]


def int32(values: Any) -> np.ndarray:
    return np.asarray(values).astype(np.int32)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy where all is known (64 bits, nothing to compile), jax.numpy under a transformation."""
    return jnp if is_traced(*trees) else np


def known(tree: Any) -> Any:
    """``tree`` with values in place of the tracers that have one, as under a bare ``jax.grad``."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def numbers_of(states: Any) -> np.ndarray:
    """Stacked states as a ``(states, numbers)`` array of floats. A complex number gives two."""
    parts = [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(states)]
    return np.hstack(
        [y for x in parts for y in ((x.real, x.imag) if np.iscomplexobj(x) else (x,))], dtype=float
    )


def chosen(states: Any, index: Any) -> Any:
    """``leaf[index]`` for each leaf."""
    return jax.tree.map(lambda leaf: leaf[index], states)


def with_leaves(tree: Any, places: Sequence[int], values: Sequence[Any]) -> Any:
    """``tree`` with ``values`` in place of the leaves at these places in its flattened order."""
    leaves, structure = jax.tree.flatten(tree)
    changes = dict(zip(places, values, strict=True))
    return jax.tree.unflatten(structure, [changes.get(k, x) for k, x in enumerate(leaves)])


def joined(parts: Sequence[Any]) -> Any:
    """Concatenate pytrees along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
