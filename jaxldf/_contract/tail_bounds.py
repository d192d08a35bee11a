"""Lower bounds on psi from paths so far from the start that no population would stay there.

Any set of paths that can go on for ever bounds psi from below, by its weight times its chance:

    psi >= rate exp(-s added) - s observable - cost.

For paths that are pushed by their noise, or that rest in one state, the first term is absent. For a
cycle of jumps it is the geometric mean of their tilted rates, and ``cost`` the mean escape rate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract.tilt import tilt
from jaxldf._tree import Numbers, namespace

#: A push of four times the cost must add so many times as much to ``A`` for each unit of its cost.
_RISE = 1.2
#: An ``A`` of this size stands for infinity.
HUGE = 1e30
#: A rough entry counts if it leads by so many times what all fluctuations have added to psi.
_UNFELT = 20


class TailBounds(NamedTuple):
    """An entry for each set of paths. Those that show nothing cost infinitely much."""

    #: Where they end.
    states: Any
    observable: Numbers
    cost: Numbers
    rate: Numbers
    added: Numbers
    #: NaN for a bound. Otherwise the entry is only rough, and this is the observable without noise.
    baseline: Numbers

    @classmethod
    def without_jumps(cls, states: Any, observable: Numbers, cost: Numbers) -> "TailBounds":
        zeros = namespace(cost).zeros(np.shape(cost), np.float32)
        return cls(states, observable, cost, zeros, zeros, zeros + np.nan)

    def floors(self, s: Numbers, psi: Numbers) -> Numbers:
        """The bounds, less what rounding to 32 bits may have added; or minus infinity.

        A rough entry only tells against a run whose ``psi`` shows no trace of its reward.
        """
        xp = namespace(self, s, psi)
        observable, cost, rate, added, baseline = (xp.asarray(x, float) for x in self[1:])
        jumps = rate * xp.exp(xp.minimum(tilt(s, added), 50))
        gain = tilt(s, observable)
        floors = jumps + gain - cost - 1e-5 * (jumps + abs(gain) + cost)
        is_felt = floors - psi <= _UNFELT * abs(psi - tilt(s, baseline))
        return xp.where(xp.isfinite(floors) & ~is_felt, floors, -np.inf)


def pays_ever_better(added: Array, cost: Array) -> Array:
    """Which pushes are followed by two that pay better still. The last axis runs over strengths.

    A pushed path leaves out what the noise around it adds. That cannot make up for a gain that
    outgrows the cost, so only there does it count as a bound.
    """
    pay = added / cost
    rises = (pay[..., 1:] / pay[..., :-1] > _RISE) | (abs(added[..., 1:]) > HUGE / 1e5)
    return jnp.pad(rises[..., :-1] & rises[..., 1:], [(0, 0)] * (added.ndim - 1) + [(0, 2)])
