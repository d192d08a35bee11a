"""`jaxldf check`: does this device give the right numbers, and how fast?"""

import platform
import time
import warnings
from typing import Any

import numpy as np

import jaxldf
from jaxldf import _files
from jaxldf._comparison import psi_and_slope
from jaxldf._results.tables import with_error
from jaxldf._sweep.hosts import make_team
from jaxldf._sweep.settings import checked_seed
from jaxldf.models._checks import Check, checks

_SWEEP = {"n_clones": 1024, "t_max": 60, "n_realizations": 16, "progress": False}
#: In error bars: a sound device exceeds it once in 40,000 runs. And the rounding of 32 bits.
_MOST_ERRORS, _ROUNDING = 6, 1e-6
_ROW = "{:<24}{:>28}{:>13}{:>8}{:>12}{:>11}  {}"


def check(devices: Any, seed: int) -> bool:
    """Print a row for each model as it ends. Returns whether all agree."""
    team, seed = make_team(devices), checked_seed(seed)
    versions = _files.versions() | {"Python": platform.python_version()}
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    device = team.devices[0]
    print(
        f"{len(team.devices)} x {device.device_kind} ({device.platform}), {platform.platform()}\n"
    )
    print(_ROW.format("model", "psi", "exact", "errors", "steps / s", "compiling", "").rstrip())
    n_failed = 0
    for case in checks():
        try:
            row = _row(case, _SWEEP | {"devices": devices, "seed": seed} | dict(case.options))
        except Exception as error:  # the other rows may show where the fault lies
            row = f"{case.name:<24}FAILED with {type(error).__name__}: {error}"
        n_failed += not row.endswith("  ok")
        print(row, flush=True)
    print(
        "\nA step is one clone's cloning step.", f"{n_failed} failed." if n_failed else "All agree."
    )
    return not n_failed


def _row(case: Check, options: dict[str, Any]) -> str:
    exact = float(psi_and_slope(case.model, np.array(case.s))[0]) if case.psi is None else case.psi
    if options.get("guide") == "learn":
        options["guide"] = jaxldf.learn_guide(
            case.model, case.s, devices=options["devices"], progress=False
        )
    seconds = []
    for _ in range(2):  # the second run compiles nothing
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxldf.ConvergenceWarning)
            result = jaxldf.run(case.model, case.s, **options)
        seconds.append(time.perf_counter() - began)
    errors = (result.psi - exact) / np.hypot(result.stderr, _ROUNDING * exact)
    steps = options["n_clones"] * result.n_realizations * result.t_max / result.dt
    return _ROW.format(
        case.name,
        with_error(float(result.psi), float(result.stderr)),
        f"{exact:.7f}",
        f"{errors:+.1f}",
        f"{steps / seconds[1]:.2g}",
        f"{max(seconds[0] - seconds[1], 0):.1f} s",
        "ok" if abs(errors) < _MOST_ERRORS else "WRONG",
    )
