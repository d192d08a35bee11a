"""Chooses the kernel for a site process, and gives its moves to the event-driven methods."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, tilt
from jaxldf._kinds.sites import walks
from jaxldf._kinds.sites.attempts import SiteAttempts, attempt_rate
from jaxldf._kinds.sites.cells import Cells, cells_of
from jaxldf._kinds.sites.jumps import SiteJumps
from jaxldf._kinds.sites.local_jumps import LocalJumps
from jaxldf._kinds.sites.rates import Everywhere, Unpacked
from jaxldf._kinds.sites.terms import Sites, can_be_tabulated, evaluate, probes
from jaxldf._population.events import Bounds, Moves
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers, is_traced

#: Below this share of attempts that are accepted, a tree of rates is quicker.
_LEAST_ACCEPTANCE = 0.08
#: The ratio of the fastest rate to the slowest, whose chance 32 bits must still resolve.
_WIDEST_SPAN = 1e4


def fastest_kernel(model: Sites, s: Numbers, dt: Numbers, guide: LogH | None) -> Kernel:
    """Uniformization where it applies and few attempts are wasted, or else Gillespie's method."""
    cells = cells_of(model) if guide is None and not is_traced(model) else None
    if cells is None or not _suits_attempts(model, cells, 0.0 if is_traced(s) else s):
        return without_rejections(model, s, dt, guide)
    return SiteAttempts(model, s, dt, cells, walks.typical(model).local_eigenvalue(s).mean())


def without_rejections(
    model: Sites,
    s: Numbers,
    dt: Numbers,
    guide: LogH | None,
    sorts: tuple[type, type] = (SiteJumps, LocalJumps),
) -> Kernel:
    """The quicker of two Gillespie kernels: with the whole tree rebuilt, or refreshed locally."""
    rate = walks.typical(model).tilted_escape(s).mean()
    usable = sorts if LocalJumps.takes(model, guide) else sorts[:1]
    options = [kernel(model, s, dt, guide, rate) for kernel in usable]
    return min(options, key=lambda kernel: kernel.effort())


def _suits_attempts(model: Sites, cells: Cells, s: float) -> bool:
    """Whether enough attempts succeed in the usual states, and in any that ``s`` could prefer."""
    usual = walks.typical(model)
    shift = usual.local_eigenvalue(s).mean()
    tilted, _, rate = attempt_rate(cells, s, shift)

    def is_busy(found: walks.AtPlaces) -> np.ndarray:
        return found.tilted_escape(s) > _LEAST_ACCEPTANCE * rate

    if not is_busy(usual).all() or tilted.max() > _WIDEST_SPAN * tilted[cells.rate > 0].min():
        return False
    others = walks.at_places(model, np.concatenate([*walks.extremes(model).values()]))
    may_win = others.local_eigenvalue(s) - shift > others.rate.sum(1) / 3
    return not (may_win & ~is_busy(others)).any()


class SiteMoves(SiteJumps, Moves):
    """The moves of one clone at a time, for the event-driven methods.

    Counts put no bound on the rates, so the bounds follow the states that the clones meet.
    """

    are_bounds_met = True

    def __init__(self, model: Sites, s: Numbers) -> None:
        super().__init__(model, s, 1.0, None)
        usual, gain = walks.typical(model), 0.0
        if model.b is not None:
            v, marks = probes(model.b, model.n_values), np.unique(model.b.marks.array)
            values = evaluate(model.b, np.tile(v, (len(marks), 1)), marks.repeat(len(v)))
            gains = tilt(s, values.added)
            is_bounded = can_be_tabulated(model.b, model.n_values)
            is_known = is_bounded or (not is_traced(gains) and gains.max() <= 0)
            gain = model.b.size * gains.max() if is_known else None  # type: ignore[assignment]
        local, tilted = usual.local_eigenvalue(s), usual.tilted_escape(s)
        self.bounds = Bounds(tilted.max(), local.min(), local.max(), gain, (tilted - local).max())

    def exits(self, words: Array) -> tuple[Array, Array]:
        tilted, local, *_ = self.everywhere(self._unpack(words[None]))
        return tilted[:, 0], local.sum()

    def jump(self, words: Array, k: Array) -> tuple[Array, Array]:
        unpacked, added, _ = self.apply_move(self._unpack(words[None]), k[None], jnp.ones(1, bool))
        return self.packing.pack(unpacked.numbers[:-1])[0], added[0]

    def fault(self, clones: Array) -> Array:
        return self.find_fault(self.packing.unpack(clones), with_results=True)

    def sample(self, clones: Array) -> Array | None:
        if self.model.b is None:
            return None
        return self.rates(self.model.b, Everywhere(), self._unpack(clones))[2].sum(0)

    def _unpack(self, clones: Array) -> Unpacked:
        return Unpacked(self.packing.unpack(clones))
