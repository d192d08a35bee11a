"""How long a run must be, found by ever longer races inside the caller's program.

The race is doubled in length until no start leads the control. The run is then made longer by the
same factor, its *stretch*, and by a margin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxldf._contract import build
from jaxldf._race.race import Race
from jaxldf._race.verdict import Verdict, verdict_for
from jaxldf._tree import Numbers

#: A race grows to at most this many times the usual one, or the one that the rates call for.
_MOST_STRETCH = 8
#: Small populations lose a phase that they cannot hold, which looks like a start being forgotten.
#: That is ruled out only if the start had gained less than this logarithm of weight.
_MOST_ADVANTAGE = 2.5
#: A race ends when a lead sinks into its noise, after two or three relaxation times. A derivative
#: needs a longer lag than that, so a run is lengthened by this further factor.
_MARGIN = 3
#: A run is never more than this many times as long as the model's rates call for.
_LONGEST = 48


class Lengths(NamedTuple):
    #: The factor on the usual ``t_max``, and with it on the burn-in and the lag.
    stretch: Array
    #: Whether plain cloning forgets every start within such a run.
    is_settled: Array
    #: What the last race showed.
    verdict: Verdict


def lengths_from_races(race: Race, s: Numbers) -> Lengths:
    most = _MOST_STRETCH * jnp.maximum(1 / race.time_factor, 1)

    def longer(old: tuple[Array, Verdict]) -> tuple[Array, Verdict]:
        stretch = jnp.maximum(2 * old[0], 1)
        return stretch, verdict_for(race, s, stretch)

    def goes_on(now: tuple[Array, Verdict]) -> Array:
        return (now[0] == 0) | (~now[1].is_settled & (now[0] < most))

    stretch, verdict = lax.while_loop(goes_on, longer, (jnp.int32(0), Verdict.blank()))
    may_be_lost = (stretch > 1) & (verdict.advantage > _MOST_ADVANTAGE)
    is_settled = verdict.is_settled & ~(may_be_lost & (race.extremes is not None))
    factor = race.time_factor
    needed = jnp.where(factor < 1, factor, build.round_down(factor)) * stretch
    # Selection makes a start last longer in a large population, by about the weight that it gained.
    held = 1 if race.extremes is None else jnp.exp(jnp.minimum(verdict.advantage, _MOST_ADVANTAGE))
    needed *= jnp.where(stretch > 1, jnp.maximum(_MARGIN, 2 * held), 1)
    needed = jnp.clip(jnp.ceil(needed), 1, _LONGEST * jnp.maximum(race.time_factor, 1))
    return Lengths(needed, is_settled, verdict)
