"""A sweep's arguments, checked, with their defaults filled in and times counted in steps."""

from typing import Any, NamedTuple

import numpy as np

from jaxldf import _arguments
from jaxldf._contract import Process, build

#: Steps are counted in 32 bits.
MOST_STEPS = 10**9
#: The length of a run that the user left open, unless the model relaxes slowly.
USUAL_T_MAX = 100.0
USUAL_CLONES = 1024
_MOST_TRIPLES = 10**8
#: The default burn-in and lag, as shares of the run.
_BURN_IN, _LAG = 1 / 5, 1 / 10


class Settings(NamedTuple):
    s: np.ndarray
    n_clones: np.ndarray
    n_realizations: int
    seed: int
    method: str
    selection: str
    dt: float
    n_steps: int
    burn_steps: int
    lag_steps: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.s.size, self.n_clones.size, self.n_realizations

    @property
    def burn_blocks(self) -> int:
        """How many blocks of length ``lag`` begin within the burn-in."""
        return -(-self.burn_steps // self.lag_steps)


def checked_s(s: Any) -> np.ndarray:
    s = _arguments.numbers("s", _arguments.setting("s", s))
    if not s.size:
        raise ValueError("s is empty: give at least one value")
    return s


def checked_seed(seed: Any) -> int:
    return _arguments.whole("seed", seed, 0, 2**63 - 1)


def make_settings(
    model: Process,
    s: Any,
    n_clones: Any,
    t_max: Any,
    n_realizations: Any = 1,
    seed: Any = 0,
    *,
    dt: Any = None,
    burn_in: Any = None,
    lag: Any = None,
    method: str = "interval",
    selection: str = "systematic",
) -> Settings:
    """Check the arguments of `run`, and fill in their defaults."""
    s, sizes = checked_s(s), _checked_sizes(n_clones)
    t_max = positive("t_max", t_max)
    n_realizations = _arguments.whole("n_realizations", n_realizations, 1)
    if (n_triples := s.size * sizes.size * n_realizations) > _MOST_TRIPLES:
        raise ValueError(
            f"the sweep cannot fit in memory: s, n_clones and n_realizations make "
            f"{n_triples:,} populations; the limit is {_MOST_TRIPLES:,}"
        )
    if dt is None:
        dt = _default_dt(model, s, int(sizes.max()), t_max, method)
    dt = checked_dt(model, dt, t_max)
    require_few_steps(t_max, dt)
    n_steps = round(t_max / dt)
    burn_steps = round(
        _BURN_IN * n_steps if burn_in is None else part_of_run("burn_in", burn_in, t_max) / dt
    )
    lag_steps = round(_LAG * n_steps if lag is None else part_of_run("lag", lag, t_max) / dt)
    times = dt, n_steps, min(burn_steps, n_steps - 1), max(lag_steps, 1)
    return Settings(s, sizes, n_realizations, checked_seed(seed), method, selection, *times)


def checked_dt(model: Any, dt: Any, t_max: float) -> float:
    """The user's ``dt``, rounded to a multiple of the model's time step if it has one."""
    dt = positive("dt", dt)
    if dt > t_max * (1 + 1e-9):
        raise ValueError(f"dt must not exceed t_max; got dt = {dt:g} and t_max = {t_max:g}")
    if model.discrete:
        return float(_arguments.whole("dt, which counts steps in discrete time,", dt, 1))
    if (quantum := build.time_scales_of(model, 0.0).quantum) is not None:
        step = float(_arguments.setting("the model's step", quantum))
        return max(round(dt / step), 1) * step
    return dt


def require_few_steps(t_max: float, dt: float) -> None:
    if not t_max / dt < MOST_STEPS:
        raise ValueError(
            f"t_max = {t_max:g} needs {t_max / dt:.1e} cloning steps of dt = {dt:g}; the limit is "
            f"{MOST_STEPS:.0e}. Lower t_max or the size of s, or raise dt"
        )


def part_of_run(name: str, time: Any, t_max: float) -> float:
    """A time such as the burn-in, checked to lie within the run."""
    time = _arguments.scalar(name, _arguments.setting(name, time), 0)
    if time >= t_max:
        raise ValueError(f"{name} must be shorter than t_max = {t_max:g}; got {time:g}")
    return time


def positive(name: str, value: Any) -> float:
    return float(_arguments.positive(name, _arguments.setting(name, value)))


def _checked_sizes(n_clones: Any) -> np.ndarray:
    sizes = _arguments.numbers("n_clones", _arguments.setting("n_clones", n_clones))
    if not sizes.size:
        raise ValueError("n_clones is empty: give at least one population size")
    for size in np.asarray(n_clones).ravel().tolist():
        _arguments.whole("n_clones", size, 1, build.MOST_CLONES)
    return sizes.astype(np.int64)


def _default_dt(
    model: Process, s: np.ndarray, most_clones: int, t_max: float, method: str
) -> float:
    """One ``dt`` serves the sweep: that of its most extreme ``s``, made to divide ``t_max``."""
    ends = s.min(), s.max()
    dt = min(float(build.default_dt(model, end, t_max, method, most_clones)) for end in ends)
    if not dt > 0:
        raise ValueError(f"s is too large for this model: its rates overflow at {abs(s).max():g}")
    if model.discrete or build.time_scales_of(model, 0.0).quantum is not None:
        return dt
    steps = np.ceil(t_max / dt - 1e-6)
    return dt if abs(steps * dt - t_max) < 1e-9 * t_max else t_max / steps
