"""States as vectors of numbers, and fixed keys to draw them with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax import random
from jaxldf._tree import Numbers, namespace


def flat(state: Any) -> Array:
    """All numbers of a pytree as one vector of floats. A complex number gives two."""
    parts = [jnp.ravel(jnp.asarray(part)) for part in jax.tree.leaves(state)]
    parts = [y for x in parts for y in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([jnp.asarray(part, float) for part in parts])


def unflat(numbers: Numbers, like: Any) -> Any:
    """The inverse of `flat` along the last axis, for real states shaped as ``like``."""
    leaves, structure = jax.tree.flatten(like)
    parts = namespace(numbers).split(numbers, np.cumsum([x.size for x in leaves])[:-1], -1)
    shaped = [
        x.reshape((*x.shape[:-1], *leaf.shape)).astype(leaf.dtype)
        for x, leaf in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, shaped)


def fixed_keys(count: int) -> Array:
    """The same keys each time, so that what is learned about a model depends on no seed."""
    return random.jax_keys(np.zeros(2, np.uint32), count)


def without_repeats(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each distinct array once, under its first name."""
    first = {x.tobytes(): name for name, x in reversed(named.items())}
    return {name: x for name, x in named.items() if name in first.values()}
