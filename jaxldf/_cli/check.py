"""`jaxldf check`: does this device give the right numbers, and how fast?"""

import functools
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxldf
from jaxldf import models
from jaxldf._comparison import psi_and_slope
from jaxldf._contract import Process
from jaxldf._executor.hosts import make_hosts
from jaxldf._jax.platform import working_on
from jaxldf._results.tables import with_error
from jaxldf._storage import files
from jaxldf._sweep.settings import checked_seed
from jaxldf.models._checks import Check, checks

_SWEEP: dict[str, Any] = {"n_clones": 1024, "t_max": 60, "n_realizations": 16, "guide": None}
#: In error bars. A sound device exceeds it once in 40,000 runs.
_MOST_ERRORS = 6
#: The relative error that 32 bits may add.
_ROUNDING = 1e-6
_ROW = "{:<24}{:>28}{:>13}{:>8}{:>12}{:>11}  {}"


class Found(NamedTuple):
    """A simulated value, beside the exact one."""

    value: float
    stderr: float
    exact: float
    #: The last two columns.
    times: tuple[str, str]


#: The name of a row, and how it is found.
Row = tuple[str, Callable[[], Found]]


def check(devices: Any, seed: int) -> bool:
    """Print a row for each call as it ends. Returns whether all agree."""
    hosts, common = make_hosts(devices), {"devices": devices, "seed": checked_seed(seed)}
    versions = files.versions() | {"Python": platform.python_version()}
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    device = hosts.devices[0]
    print(f"{len(hosts.devices)} x {device.device_kind} ({device.platform}), {platform.platform()}")
    common |= {"progress": False}
    runs = [(case.name, functools.partial(_run, case, common)) for case in checks()]
    n_failed = _table(("run", "psi", "steps / s", "compiling"), runs)
    with working_on(device):
        n_failed += _table(("other calls", "value", "first call", "again"), [*other_calls(common)])
    print(
        "\nA step is one clone's cloning step.", f"{n_failed} failed." if n_failed else "All agree."
    )
    return not n_failed


def other_calls(common: dict[str, Any]) -> Iterator[Row]:
    """The rows for `estimate`, `curve`, and `scgf` inside a program of the caller's."""
    glass, trap = models.east(12, 0.3), models.ornstein_uhlenbeck(power=2, step=0.05)

    def inactive_glass() -> Found:
        return _worst(*_twice(lambda: jaxldf.estimate(glass, 0.1, **common)), glass)

    def squared_trap() -> Found:
        found, seconds = _twice(lambda: jaxldf.estimate(trap, 1.5, 3e-3, **common))
        return _worst(found, seconds, (1 - np.sqrt(1 + 2 * 1.5)) / 2)

    def through_a_transition() -> Found:
        model = models.east(8, 0.5)
        return _worst(*_twice(lambda: jaxldf.curve(model, -0.2, 0.2, 1e-2, **common)), model)

    yield "estimate, inactive East", inactive_glass
    yield "estimate, diffusion", squared_trap
    yield "curve, East", through_a_transition
    yield "jit of grad, FA", functools.partial(_gradient, common["seed"])


def _table(headings: tuple[str, ...], rows: Sequence[Row]) -> int:
    """Compute and print each row, and return how many failed."""
    print("\n" + _ROW.format(*headings[:2], "exact", "errors", *headings[2:], "").rstrip())
    n_failed = 0
    for name, find in rows:
        try:
            value, stderr, exact, times = find()
            errors = (value - exact) / np.hypot(stderr, _ROUNDING * exact)
            verdict = "ok" if abs(errors) < _MOST_ERRORS else "WRONG"
            columns = with_error(value, stderr), f"{exact:.7f}", f"{errors:+.1f}"
            row = _ROW.format(name, *columns, *times, verdict)
        except Exception as error:  # the other rows may show where the fault lies
            row = f"{name:<24}FAILED with {type(error).__name__}: {error}"
        n_failed += not row.endswith("  ok")
        print(row, flush=True)
    return n_failed


def _twice(call: Callable[[], Any]) -> tuple[Any, list[float]]:
    """Call twice, and return the result and the seconds of each. Only the first compiles much."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxldf.ConvergenceWarning)
            found = call()
        seconds.append(time.perf_counter() - began)
    return found, seconds


def _run(case: Check, common: dict[str, Any]) -> Found:
    options = _SWEEP | common | dict(case.options)
    exact = float(psi_and_slope(case.model, np.array(case.s))[0]) if case.psi is None else case.psi
    if options["guide"] == "learn":
        options["guide"] = jaxldf.learn_guide(case.model, case.s, **common)
    result, (first, second) = _twice(lambda: jaxldf.run(case.model, case.s, **options))
    steps = options["n_clones"] * result.n_realizations * result.t_max / result.dt
    times = f"{steps / second:.2g}", f"{max(first - second, 0):.1f} s"
    return Found(float(result.psi), float(result.stderr), exact, times)


def _worst(found: Any, seconds: list[float], exact: Any) -> Found:
    """The point of an `Estimate` that is farthest from ``exact``: a value, or a small model's."""
    if not np.all(found.converged):
        raise RuntimeError(next(filter(None, np.ravel(found.reason))))
    if isinstance(exact, Process):
        exact = psi_and_slope(exact, np.asarray(found.s))[0]
    psi, stderr, exact = map(np.ravel, (found.psi, found.stderr, exact))
    # At s = 0 there is nothing to compare.
    k = np.argmax(abs(psi - exact) / (stderr + 1e-9) * (np.ravel(found.s) != 0))
    return Found(psi[k], stderr[k], exact[k], _in_seconds(seconds))


def _gradient(seed: int) -> Found:
    """The FA model's ``dpsi/dc``, beside a central difference of the exact psi."""
    c, s, step, keys = 0.3, -0.2, 1e-3, jax.random.split(jax.random.key(seed), 16)
    slope = jax.grad(lambda c, key: jaxldf.scgf(models.fa(8, c), s, key))
    slopes = jax.jit(jax.vmap(slope, (None, 0)))
    found, seconds = _twice(lambda: np.asarray(slopes(c, keys), float))
    below, above = (psi_and_slope(models.fa(8, c + x), np.array(s))[0] for x in (-step, step))
    exact = float(above - below) / (2 * step)
    return Found(found.mean(), found.std(ddof=1) / len(found) ** 0.5, exact, _in_seconds(seconds))


def _in_seconds(seconds: list[float]) -> tuple[str, str]:
    return f"{seconds[0]:.1f} s", f"{seconds[1]:.1f} s"
