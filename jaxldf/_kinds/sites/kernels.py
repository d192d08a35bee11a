"""Which kernel simulates a site process, and the one for the event-driven methods."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, tilt, tilted_rate
from jaxldf._kinds.sites import walks
from jaxldf._kinds.sites.attempts import SiteAttempts, attempt_rate
from jaxldf._kinds.sites.cells import cells_of
from jaxldf._kinds.sites.jumps import SiteJumps
from jaxldf._kinds.sites.local_jumps import LocalJumps
from jaxldf._kinds.sites.rates import Everywhere, Unpacked
from jaxldf._kinds.sites.terms import Sites, can_be_tabulated, evaluated, probes
from jaxldf._population.events import Bounds, Moves
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers, is_traced

#: Below this share of attempts that are accepted, a tree of rates is quicker.
_LEAST_ACCEPTANCE, _WIDEST_SPAN = 0.08, 1e4


def fastest_kernel(model: Sites, s: Numbers, dt: Numbers, guide: LogH | None) -> Kernel:
    if (
        guide is None
        and not is_traced(model)
        and _suits_attempts(model, 0.0 if is_traced(s) else s)
    ):
        shift = walks.typical(model).shares(s).sum(1).mean()
        return SiteAttempts(model, s, dt, cells_of(model), shift)  # type: ignore[arg-type]
    return without_rejections(model, s, dt, guide)


def without_rejections(
    model: Sites,
    s: Numbers,
    dt: Numbers,
    guide: LogH | None,
    sorts: tuple[type, type] = (SiteJumps, LocalJumps),
) -> Kernel:
    usual = walks.typical(model)
    rate = (tilted_rate(usual.rate, s, usual.a)).sum(1).mean()
    options = [x(model, s, dt, guide, rate) for x in sorts[: 1 + LocalJumps.takes(model, guide)]]
    return min(options, key=lambda kernel: kernel.effort())


def _suits_attempts(model: Sites, s: float) -> bool:
    """Whether enough attempts succeed in the usual states, and in any that ``s`` could prefer."""
    if (cells := cells_of(model)) is None:
        return False
    usual = walks.typical(model)
    shift = usual.shares(s).sum(1).mean()
    tilted, _, rate = attempt_rate(cells, s, shift)

    def is_busy(found: walks.AtPlaces) -> np.ndarray:
        return (tilted_rate(found.rate, s, found.a)).sum(1) > _LEAST_ACCEPTANCE * rate

    if not is_busy(usual).all() or tilted.max() > _WIDEST_SPAN * tilted[cells.rate > 0].min():
        return False
    others = walks.extremes(model)[1]
    may_win = others.shares(s).sum(1) - shift > others.rate.sum(1) / 3
    return not (may_win & ~is_busy(others)).any()


class SiteMoves(SiteJumps, Moves):
    """Counts have no bounds on their rates, so these follow the states that the clones meet."""

    are_bounds_met = True

    def __init__(self, model: Sites, s: Numbers) -> None:
        super().__init__(model, s, 1.0, None)
        usual, gain = walks.typical(model), 0.0
        if model.b is not None:
            v, marks = probes(model.b, model.n_values), np.unique(model.b.marks.array)
            values = evaluated(model.b, np.tile(v, (len(marks), 1)), marks.repeat(len(v)))
            gains = tilt(s, values.added)
            is_bounded = can_be_tabulated(model.b, model.n_values)
            is_known = is_bounded or (not is_traced(gains) and gains.max() <= 0)
            gain = model.b.size * gains.max() if is_known else None  # type: ignore[assignment]
        local, tilted = usual.shares(s).sum(1), (tilted_rate(usual.rate, s, usual.a)).sum(1)
        self.bounds = Bounds(tilted.max(), local.min(), local.max(), gain, (tilted - local).max())

    def exits(self, words: Array) -> tuple[Array, Array]:
        tilted, local, *_ = self.everywhere(Unpacked(self.packing.unpack(words[None])))
        return tilted[:, 0], local.sum()

    def jump(self, words: Array, k: Array) -> tuple[Array, Array]:
        unpacked, added, _ = self.moved(
            Unpacked(self.packing.unpack(words[None])), k[None], jnp.ones(1, bool)
        )
        return self.packing.pack(unpacked.numbers[:-1])[0], added[0]

    def fault(self, clones: Array) -> Array:
        return self.blamed(self.packing.unpack(clones), with_results=True)

    def sample(self, clones: Array) -> Array | None:
        if self.model.b is None:
            return None
        return self.rates(self.model.b, Everywhere(), Unpacked(self.packing.unpack(clones)))[2].sum(
            0
        )
