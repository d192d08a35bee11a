"""The guide of a site process: tables over blocks of sites, terms in each count, and pairs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxldf._contract import LogH
from jaxldf._jax import precise
from jaxldf._tree import Frozen, Numbers


class Blocks(LogH):
    """``log h = sum_k table[offsets[k] + code_k] + slopes . (x, log(1 + x)) + y . pairs . y / 2``.

    ``y`` is ``x`` capped at ``levels - 1``, and ``code_k`` has the ``y`` of block ``k`` as its
    digits, lowest first. The site after the last pads the blocks. ``pairs`` has a zero diagonal.
    """

    tag = "blocks"
    _static = ("blocks", "levels")

    def __init__(
        self,
        blocks: Any,
        levels: Any,
        offsets: Numbers,
        table: Numbers,
        slopes: Numbers = None,
        pairs: Numbers = None,
    ) -> None:
        self.blocks = blocks if isinstance(blocks, Frozen) else Frozen(blocks)
        self.levels, self.offsets, self.table = int(levels), offsets, table
        self.slopes, self.pairs = slopes, pairs

    def arrays(self) -> dict[str, Any]:
        return super().arrays() | {"blocks": self.blocks.array}

    def entries(self, values: Any) -> Any:
        """Each block's place in the table, from ``(n_sites + 1, clones)`` values."""
        capped, columns = values.clip(max=self.levels - 1), enumerate(self.blocks.array.T)
        return self.offsets[:, None] + sum(capped[sites] * self.levels**k for k, sites in columns)

    def log_h(self, state: Any) -> Array:
        x = jnp.int32(state).ravel()
        total = jnp.asarray(self.table)[self.entries(jnp.append(x, 0)[:, None])].sum()
        if self.slopes is not None:
            total += (self.slopes[0] * x + self.slopes[1] * precise.log1p(x)).sum()
        if self.pairs is not None:
            y = x.clip(max=self.levels - 1).astype(total.dtype)
            total += (y * jnp.matmul(self.pairs, y, precision="highest")).sum() / 2
        return total
