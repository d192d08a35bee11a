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

#: A push of four times the cost must add this many times as much to ``A`` per unit of its cost.
_RISE = 1.2
#: An ``A`` of this size stands for infinity.
HUGE = 1e30
#: A rough entry counts if it exceeds psi by this many times what all fluctuations have added to it.
_UNFELT = 20


class TailBounds(NamedTuple):
    """The terms of the bound, for several sets of paths. A useless one has an infinite cost."""

    #: The states in which those paths end.
    states: Any
    observable: Numbers
    cost: Numbers
    rate: Numbers
    added: Numbers
    #: NaN for a true bound. Otherwise the entry is only a rough estimate, and this is the
    #: observable of the path without noise.
    baseline: Numbers

    @classmethod
    def without_jumps(cls, states: Any, observable: Numbers, cost: Numbers) -> "TailBounds":
        zeros = namespace(cost).zeros(np.shape(cost), np.float32)
        return cls(states, observable, cost, zeros, zeros, zeros + np.nan)

    def floors(self, s: Numbers, psi: Numbers) -> Numbers:
        """Each entry's lower bound on psi, or minus infinity where it shows nothing.

        A margin for rounding to 32 bits is taken off. A rough entry counts only against a run whose
        ``psi`` shows no trace of its reward.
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
