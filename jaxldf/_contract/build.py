"""From a process to a kernel that is known to run, its default ``dt``, and its starts."""

import warnings
from typing import Any

import chex
import jax
import numpy as np

from jaxldf import _arguments
from jaxldf._contract.guides import LogH
from jaxldf._contract.process import SPREAD, ExtremeState, Process, TimeScales
from jaxldf._population import events
from jaxldf._population.kernel import Kernel
from jaxldf._population.resampling import SCHEMES
from jaxldf._tree import Numbers, is_traced, namespace

METHODS = ("interval", *events.METHODS)
#: float32 holds whole numbers up to here.
MOST_CLONES = 2**24
#: More moves than this in one cloning step are refused: a step cannot be interrupted.
MOST_WORK_PER_STEP = 1e6
#: The default ``dt`` leaves a run at least this many steps, so that a drift can show.
_FEWEST_STEPS = 20
#: The event-driven methods get no more events in a step than a 32-bit clock can resolve.
_EVENTS_PER_STEP = 2e4


def check_options(method: str, selection: str, guided: bool) -> None:
    """Refuse an unknown method or selection, and options that the method does not take."""
    _arguments.choice("selection", selection, SCHEMES)
    if _arguments.choice("method", method, METHODS) == "interval":
        return
    if guided or selection != "systematic":
        option = "guide" if guided else "selection"
        raise ValueError(f"method={method!r} has its own rules for cloning and takes no {option}")


def kernel_of(
    model: Process,
    s: Numbers,
    dt: Numbers,
    guide: LogH | None,
    method: str = "interval",
    n_clones: int = 0,
) -> Kernel:
    """Build and check the kernel of a method. ``n_clones`` is as in `Process._kernel`."""
    with np.errstate(all="ignore"):
        if method == "interval":
            built = model._kernel(s, dt, guide, n_clones)
        else:
            built = events.METHODS[method](model._moves(s), dt)
    return checked(built, s, guide, n_clones)


def checked(kernel: Kernel, s: Numbers, guide: LogH | None, n_clones: int = 0) -> Kernel:
    """Return ``kernel``, or refuse it if its numbers are known to overflow or to cost too much."""
    chex.assert_rank(list(kernel.clock), 0)
    if is_traced(kernel, s, guide):
        return kernel
    culprit = "the size of s" + (", the range of the guide" if guide else "")
    if kernel.overflows():
        raise ValueError(f"rates or weights overflow at s = {s:g}: lower {culprit}")
    if (work := kernel.work(max(n_clones, 1))) > MOST_WORK_PER_STEP:
        raise ValueError(
            f"at s = {s:g} one cloning step holds {work:.1e} moves; the limit is "
            f"{MOST_WORK_PER_STEP:.0e}. Lower dt, {culprit} or the fastest rate"
        )
    return kernel


def time_scales_of(model: Process, s: Numbers) -> TimeScales:
    with np.errstate(all="ignore"):
        scales = model._time_scales(s)
    chex.assert_rank(jax.tree.leaves(scales), 0)
    return scales


def default_dt(
    model: Process, s: Numbers, t_max: Numbers, method: str = "interval", n_clones: int = 1
) -> Numbers:
    """The longest round ``dt`` over which the clones' weights stay comparable.

    At infinite N_c, ``dt`` causes no error.
    """
    with np.errstate(all="ignore"):
        dt = 1.0 if model.discrete else _even_weights_dt(time_scales_of(model, s), t_max)
        if method == "interval":
            return dt
        rate = events.METHODS[method](model._moves(s), 1.0).work(n_clones)
        xp = namespace(dt, rate)
        return xp.minimum(dt, round_down(_EVENTS_PER_STEP / xp.maximum(rate, 1e-30)))


def _even_weights_dt(scales: TimeScales, t_max: Numbers) -> Numbers:
    """``SPREAD / spread``, within the limits on a run's steps, and rounded down."""
    xp = namespace(scales.spread, scales.quantum, t_max)
    spread = xp.minimum(scales.spread, SPREAD * scales.most_steps / t_max)
    spread = xp.nan_to_num(spread, nan=0.0, posinf=1e30)
    dt = SPREAD / xp.maximum(spread, SPREAD / (t_max / _FEWEST_STEPS))
    if scales.quantum is None:
        return round_down(dt)
    return scales.quantum * xp.maximum(xp.floor(dt / scales.quantum + 1e-9), 1)


def round_down(value: Numbers) -> Numbers:
    """Round down to 1, 2 or 5 times a power of ten, which divides a round ``t_max``."""
    xp = namespace(value)
    decade = 10 ** xp.floor(xp.log10(value * 1.001))
    digit = value * 1.001 / decade
    return decade * xp.where(digit >= 5, 5, xp.where(digit >= 2, 2, 1))


def extreme_starts(model: Process, s: float) -> list[ExtremeState]:
    with np.errstate(all="ignore"):
        return model._extreme_states(s)


def with_known_numbers(model: Process) -> Process:
    """The model with 0.4 for each traced number. Its extreme states hardly depend on those."""
    return jax.tree.map(lambda x: np.full(x.shape, 0.4, x.dtype) if is_traced(x) else x, model)


def telling_starts(model: Process, s: float) -> list[ExtremeState]:
    """Up to three extreme states that differ the most.

    In this order: the one that gains weight fastest, and those in which resting pays best and
    worst.
    """
    starts = extreme_starts(model, s)
    by_floor = sorted(starts, key=lambda start: start.floor)
    chosen = [*sorted(starts, key=lambda x: (x.local, x.floor))[-1:], *by_floor[-1:], *by_floor[:1]]
    return list({start.name: start for start in chosen}.values())


def resting_bound(model: Process, s: float) -> float:
    """A lower bound on psi: the highest growth rate of paths that rest in an extreme state."""
    return max((x.floor for x in extreme_starts(model, s)), default=-np.inf)


def opposite_start(model: Process, s: float, used: str) -> str | None:
    """The name of the start, other than ``used``, that is likeliest to show a missed phase.

    That is the model's own start (""), or else the first of the `telling_starts`. At ``s = 0`` no
    phase can be missed, and it is None.
    """
    names = ["", *(start.name for start in telling_starts(model, s))]
    return next((name for name in names if s and name != used), None)


class FatalMistake(str):
    """The text of a mistake in a user's function that cannot be meant, and voids any result."""


def refusal_for(mistakes: list[str]) -> str:
    """The fatal ones among these mistakes, as sentences; or "" if there are none."""
    return " ".join(f"{x[0].upper()}{x[1:]}." for x in mistakes if isinstance(x, FatalMistake))


def warn_of(mistakes: list[str], stacklevel: int) -> None:
    for mistake in mistakes:
        warnings.warn(mistake, stacklevel=stacklevel + 1)


def with_scheme(model: Process, scheme: str | None) -> Process:
    """The model under this scheme. One with a time step is of second order by default."""
    if scheme is None and not model._has_step:
        return model
    return model._with_step(None, scheme or "second-order")


def blank_states(model: Process) -> Any:
    """A stack of one state, all zeros."""
    return jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), model._state)
