"""Gillespie's direct method with a dependency graph, for many sites.

The method is that of `jumps`, but each clone keeps its tree of rates. After a move, only the places
that depend on the changed sites are computed again, with their ancestors in the tree. So a move
costs O(log places). `wiring.pages` lists those places. A clone whose list has further pages waits
for as many turns. The guide must be local: `Blocks` without pairs, or none.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._jax.arrays import set_at, take
from jaxldf._jax.compiler import kept
from jaxldf._kinds.sites import wiring
from jaxldf._kinds.sites.blocks import Blocks
from jaxldf._kinds.sites.jumps import SiteJumps, SiteJumpState
from jaxldf._kinds.sites.rates import Chosen, Unpacked
from jaxldf._kinds.sites.terms import Sites
from jaxldf._kinds.sites.wiring import RADIX
from jaxldf._tree import int32


class LocalJumps(SiteJumps):
    """Each clone's numbers and tree lie together in memory, siblings side by side."""

    staggered = False

    @staticmethod
    def takes(model: Sites, guide: Any) -> bool:
        """Whether the guide is local, and the lists of what to refresh are short enough."""
        is_local = guide is None or (isinstance(guide, Blocks) and guide.pairs is None)
        return is_local and wiring.pages(model, guide) is not None

    @property
    def _pages(self) -> Any:
        return wiring.pages(self.model, self.guide)  # type: ignore[arg-type]

    def _view(self, rows: Array) -> Chosen:
        n_blocks = len(self.guide.offsets) if isinstance(self.guide, Blocks) else 0
        count = self.model.geometry.n_sites + 1 + n_blocks
        return Chosen(rows, 1, np.arange(rows.shape[-1], dtype=np.int32) * count)

    def _values(self, unpacked: Unpacked) -> Array:
        return unpacked.numbers[:, : self.model.geometry.n_sites + 1].T

    def _index(self, level: int, node: Any, channel: Any, size: int) -> Any:
        """Where a node lies in its level, whose axes are (clone, group, channel, sibling)."""
        n_channels, clone = len(self._channels), np.arange(size, dtype=np.int32)
        group = clone * (self._sizes[level] // RADIX) + (node >> 3)
        return (group * n_channels + channel) * RADIX + (node & RADIX - 1)

    def _children(self, tree: Any, level: int, node: Any) -> Array:
        if level == len(tree) - 1:
            return kept(tree[level].reshape(-1, len(self._channels), RADIX)[:, 0].T)
        index = self._index(level, node * RADIX, 0, len(node))
        return kept(take(tree[level], kept(index + np.arange(RADIX, dtype=np.int32)[:, None])))

    def _sums(self, now: SiteJumpState) -> tuple[Any, list[Array]]:
        top = now.tree[-1].reshape(-1, len(self._channels), RADIX)
        return now.tree, list(kept(_sum_of_siblings(top).T))

    def _begin(self, start: SiteJumpState) -> SiteJumpState:
        size, channels = len(start.time_left), map(self._levels, self.everywhere(start.unpacked))
        tree = [
            jnp.stack([x.T.reshape(size, -1, RADIX) for x in level], 2).ravel()
            for level in zip(*channels, strict=True)
        ]
        unpacked = Unpacked(start.unpacked.numbers.T)
        return start._replace(unpacked=unpacked, tree=tree, page=jnp.full(size, -1, jnp.int32))

    def _refresh(self, now: SiteJumpState, place: Array, jumps: Array) -> SiteJumpState:
        """Compute one page of places again, and then their ancestors, level by level."""
        pages, size, tree = self._pages, len(place), list(now.tree)
        page = kept(jnp.where(jumps, place, jnp.maximum(now.page, 0)))
        listed, channels = self._view(page[None]), int32(self._channels)[:, None, None]
        first, nodes, found = 0, [], []
        for term, table in zip(self.model._terms, pages.places, strict=True):
            if table.size:
                rows = listed.column(table)[:, 0]
                nodes.append(rows + first)
                found.append(jnp.stack(kept(self.rates(term, self._view(rows), now.unpacked))))
            first += term.size
        node, sums = jnp.concatenate(nodes), jnp.concatenate(found, 1)
        for level in range(len(tree)):
            if level:
                node = listed.column(pages.nodes[level - 1])[:, 0]
                below = kept(self._index(level - 1, node * RADIX, channels, size) >> 3)
                sums = _sum_of_siblings(kept(take(tree[level - 1].reshape(-1, RADIX), below)))
            index, sums = kept((self._index(level, node, channels, size), sums))
            tree[level] = set_at(tree[level], index.ravel(), sums.ravel())
        following = jnp.where(jumps | (now.page >= 0), take(pages.following, page), -1)
        return now._replace(tree=tree, page=following)

    def effort(self) -> float:
        pages, n_channels = self._pages, len(self._channels)
        places = sum(
            table.shape[1] * (3 * n_channels + 2 * x.width + 5 * self._look_ups(x))
            for x, table in zip(self.model._terms, pages.places, strict=True)
        )
        turn = 80 + places + 6 * n_channels * sum(x.shape[1] for x in pages.nodes)
        return turn * len(pages.following) / self.model._n_places


def _sum_of_siblings(groups: Array) -> Array:
    return functools.reduce(jnp.add, (groups[..., k] for k in range(RADIX)))
