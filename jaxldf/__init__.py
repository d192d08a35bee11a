"""Large deviations of time-averaged quantities in Markov processes, by population dynamics.

Everywhere ``psi(s) = lim (1/t) log <exp(-s A_t)>``, where ``A_t`` is the integral of ``b(state)``
plus the sum of ``a(jump)``, and ``I(B) = -inf_s [s B + psi(s)]`` for ``B = A_t / t``.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Every public name and its home. They load on first use, so `jaxldf --help` never waits for JAX.
_PUBLIC = {
    "ConvergenceWarning": "_doubts",
    "Diffusion": "_kinds",
    "DiscreteProcess": "_kinds",
    "Estimate": "_results.estimate",
    "FiniteChain": "_kinds",
    "Graph": "_kinds",
    "Grid": "_kinds",
    "Guide": "_guiding.guide",
    "JumpProcess": "_kinds",
    "Lattice": "_kinds",
    "Move": "_kinds",
    "Result": "_results.result",
    "Rule": "_kinds",
    "SimulationError": "_population.faults",
    "SiteProcess": "_kinds",
    "check_rate_function": "_comparison",
    "curve": "_estimate.curve",
    "estimate": "_estimate.estimate",
    "learn_guide": "_guiding.learn",
    "load": "_load",
    "merge": "_results.result",
    "read_chain": "_readers",
    "run": "_run",
    "scgf": "_scgf",
    "trajectories": "_trajectories",
    "exact": None,
    "models": None,
    "theory": None,
}
__all__ = sorted(_PUBLIC)

if TYPE_CHECKING:
    from jaxldf import exact as exact
    from jaxldf import models as models
    from jaxldf import theory as theory
    from jaxldf._comparison import check_rate_function as check_rate_function
    from jaxldf._doubts import ConvergenceWarning as ConvergenceWarning
    from jaxldf._estimate.curve import curve as curve
    from jaxldf._estimate.estimate import estimate as estimate
    from jaxldf._guiding.guide import Guide as Guide
    from jaxldf._guiding.learn import learn_guide as learn_guide
    from jaxldf._kinds import Diffusion as Diffusion
    from jaxldf._kinds import DiscreteProcess as DiscreteProcess
    from jaxldf._kinds import FiniteChain as FiniteChain
    from jaxldf._kinds import Graph as Graph
    from jaxldf._kinds import Grid as Grid
    from jaxldf._kinds import JumpProcess as JumpProcess
    from jaxldf._kinds import Lattice as Lattice
    from jaxldf._kinds import Move as Move
    from jaxldf._kinds import Rule as Rule
    from jaxldf._kinds import SiteProcess as SiteProcess
    from jaxldf._load import load as load
    from jaxldf._population.faults import SimulationError as SimulationError
    from jaxldf._readers import read_chain as read_chain
    from jaxldf._results.estimate import Estimate as Estimate
    from jaxldf._results.result import Result as Result
    from jaxldf._results.result import merge as merge
    from jaxldf._run import run as run
    from jaxldf._scgf import scgf as scgf
    from jaxldf._trajectories import trajectories as trajectories


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'jaxldf' has no attribute {name!r}")
    home = _PUBLIC[name]
    importlib.import_module("jaxldf._kinds")  # a saved guide may be of any kind
    module = importlib.import_module(f"jaxldf.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
