"""The guide that files of format version 1 hold. It is no longer learned, but still steers."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import Function, LogH
from jaxldf._tree import Numbers


class Network(LogH):
    """A linear and a quadratic term plus one hidden layer, on standardised features."""

    tag = "network"

    def __init__(
        self,
        centre: Numbers,
        scale: Numbers,
        direct: Numbers,
        inner: Numbers,
        bias: Numbers,
        outer: Numbers,
    ) -> None:
        self.features: Any = None
        self.centre, self.scale = centre, scale
        self.direct, self.inner, self.bias, self.outer = direct, inner, bias, outer

    def log_h(self, state: Any) -> Array:
        x = (self.features(state) - self.centre) / self.scale
        hidden = jnp.tanh((self.inner * x[None]).sum(1) + self.bias)
        return ((self.direct[0] + self.direct[1] * x) * x).sum() + (self.outer * hidden).sum()

    def bound(self, state: Any, about: dict[str, Any], features: Any, model: Any = None) -> Self:
        features = feature_map(features, state, about["period"])
        if features.result.shape != self.centre.shape:
            raise ValueError(f"features must return {len(self.centre)} numbers for this guide")
        return self._replace(features=features)


def feature_map(features: Callable[..., Any] | None, state: Any, period: float | None) -> Function:
    """A vector for the network: the user's features, or the state, with angles as points."""

    def vector(state: Any) -> jax.Array:
        parts = jax.tree.leaves(state if features is None else features(state))
        flat = jnp.concatenate([jnp.ravel(jnp.float32(part)) for part in parts])
        if features is not None or period is None:
            return flat
        return jnp.concatenate([f(flat * (2 * np.pi / period)) for f in (jnp.sin, jnp.cos)])

    return Function("features", vector, state)
