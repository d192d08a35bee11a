"""Print each benchmark as a Markdown table: `python -m benchmarks [NAME ...]`."""

import platform
import sys
import warnings
from typing import Any

import jax
import numpy as np

import jaxldf as ldf
from benchmarks import defaults, devices, guided, others, scale, speed
from jaxldf._jax.platform import cores

DEFAULT = [
    *(speed.standard, speed.inactive, speed.two_state, speed.lengths, speed.start_up),
    *(others.jump_process, guided.estimate, guided.efficiency, guided.error_against_time),
    *(speed.diffusions, speed.in_a_jit, defaults.looking, defaults.checking),
    *(scale.gradients, scale.clones, scale.grids, scale.triples, scale.exact),
]
#: These install packages or need an accelerator, so they run only by name.
OPTIONAL = [others.libraries, devices.device]


def shown(value: Any) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, 3, fractional=False, trim="-")
    return str(value)


def main(names: list[str]) -> None:
    known = {benchmark.__name__: benchmark for benchmark in DEFAULT + OPTIONAL}
    if unknown := set(names) - set(known):
        sys.exit(f"no benchmark is called {', '.join(unknown)}; there are {', '.join(known)}")
    warnings.simplefilter("ignore", ldf.ConvergenceWarning)  # the inactive phase earns one
    print(f"{cores()} cores, {jax.devices()}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}")
    for benchmark in [known[name] for name in names] or DEFAULT:
        print(f"\n## {benchmark.__doc__} (`{benchmark.__name__}`)")
        columns: list[str] = []
        for row in benchmark():
            if list(row) != columns:  # a new table begins
                columns = list(row)
                print("\n|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
            print("|", " | ".join(map(shown, row.values())), "|", flush=True)


main(sys.argv[1:])
