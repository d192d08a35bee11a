"""The kinds of process, one folder each. Importing them registers their forms of guide."""

from jaxldf._kinds._shared import network as network  # only files hold this form
from jaxldf._kinds.chain.model import FiniteChain
from jaxldf._kinds.diffusion.model import Diffusion
from jaxldf._kinds.discrete.model import DiscreteProcess
from jaxldf._kinds.jump.model import JumpProcess
from jaxldf._kinds.lattice.model import Lattice
from jaxldf._kinds.lattice.rules import Rule
from jaxldf._kinds.sites.geometry import Graph, Grid
from jaxldf._kinds.sites.model import SiteProcess
from jaxldf._kinds.sites.terms import Move

__all__ = [
    "Diffusion",
    "DiscreteProcess",
    "FiniteChain",
    "Graph",
    "Grid",
    "JumpProcess",
    "Lattice",
    "Move",
    "Rule",
    "SiteProcess",
]
