"""A lower bound on psi from paths so far from the start that no population would stay there."""

import jax
import numpy as np

from jaxldf._contract import Process, TailBounds
from jaxldf._jax.platform import on_the_host
from jaxldf._jax.programs import shared
from jaxldf._tree import ByContent, chosen

_MOST_CHECKS = 24


def tail_bounds_of(model: Process) -> TailBounds | None:
    return _tail_bounds_of(ByContent(model))


def far_bound(model: Process, s: float, psi: float, found: TailBounds | None = None) -> float:
    """The highest bound, if any is above ``psi``; or else minus infinity."""
    if not s or (found := found or tail_bounds_of(model)) is None:
        return -np.inf
    with np.errstate(all="ignore"):
        floors = found.floors(s, psi)
    above = np.flatnonzero(floors > psi)
    ranked = above[np.argsort(-floors[above])]
    # Far out, an integer may overflow or a table end, and the model is not what was meant.
    for k in ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_CHECKS)).astype(int)]:
        if not model._mistakes(chosen(found.states, [k])):
            return float(floors[k])
    return -np.inf


def _computed(content: ByContent) -> TailBounds | None:
    with on_the_host():  # a few long walks would leave an accelerator idle
        return jax.tree.map(np.asarray, content.tree._tail_bounds())


_tail_bounds_of = shared(_computed, 8)
