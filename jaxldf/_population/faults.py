"""Why a population cannot go on.

A compiled program cannot raise an error, and a callback to the host would keep it from being cached
or exported. So a fault is a code in its records, which the host turns into words.
"""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

#: The cap on one clone's jumps in one step. It ends a loop whose rates grow without bound.
MOST_JUMPS = 100_000


class SimulationError(ValueError):
    """A population could not go on. From `run`, ``result`` holds the others, with NaN for it."""

    result: Any = None
    #: The code of its cause, if that is known.
    fault: int = 0


class Fault(enum.IntEnum):
    """Why a population cannot go on; the highest is reported. Checkpoints hold these numbers."""

    EXTINCT, WEIGHT, TOO_MANY_JUMPS, INCREMENT, A, B, GUIDE = range(1, 8)
    NOISE, DRIFT, RATES, STATE, RESULT, COUNT, UNFORESEEN = range(8, 15)


_CAUSES = {
    Fault.EXTINCT: "the population went extinct, as every weight was zero: raise n_clones",
    Fault.WEIGHT: (
        "a weight became NaN or infinite: the state may have run away (psi may be infinite, or the "
        "time step too long), or s is too large"
    ),
    Fault.TOO_MANY_JUMPS: (
        f"a clone passed the cap of {MOST_JUMPS:,} jumps in one step: shorten dt, unless the rates "
        "grow without bound"
    ),
    Fault.INCREMENT: "the function step returned an increment that is NaN or infinite",
    Fault.A: "the function a returned NaN or infinity",
    Fault.B: "the function b returned NaN or infinity (or the state ran away)",
    Fault.GUIDE: "the guide's log_h was NaN or infinite, or changed too steeply",
    Fault.NOISE: "the function noise returned NaN or infinity",
    Fault.DRIFT: "the function drift returned NaN or infinity (or the time step is too long)",
    Fault.RATES: "the function rates returned a negative rate, NaN or infinity",
    Fault.STATE: "the function init, jump or step returned a state that holds NaN",
    Fault.RESULT: "the function result returned a value outside 0..n_values-1, or a negative count",
    Fault.COUNT: "a count overflowed, as it passed 2**29: it may grow without bound",
    Fault.UNFORESEEN: (
        "the function result changed a site that it had left alone at all the values tried "
        "beforehand: make that change a Move of its own"
    ),
}
#: A code is ``fault + _CODES * (move + 1)`` if it names a move, so this exceeds every `Fault`.
_CODES = 32


def cause_of(code: Any) -> str:
    """The words for a fault's code."""
    move, fault = divmod(int(code), _CODES)
    cause = _CAUSES[Fault(fault)]
    return f"in moves[{move - 1}], {cause}" if move else cause


def in_move(fault: Array, move: int) -> Array:
    """A code that also tells which of a model's moves is at fault."""
    return jnp.where(fault > 0, fault + _CODES * (move + 1), 0)


def fault_if(condition: Array, fault: Fault) -> Array:
    """The code of ``fault`` where the condition holds, and 0 elsewhere."""
    return jnp.where(condition, np.int32(fault), np.int32(0))
