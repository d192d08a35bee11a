"""One model at one ``s``. Every job of the package is a flat list of such cases."""

from typing import Any, NamedTuple

from jaxldf._contract import build
from jaxldf._contract.guides import LogH
from jaxldf._contract.process import Process
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers


class Origin(NamedTuple):
    """Where populations begin: among stacked ``states``, or else at the extreme state of this name.

    With neither, they begin at the model's own start.
    """

    name: str = ""
    states: Any = None

    def placed(self, kernel: Kernel) -> Kernel:
        """``kernel``, made to begin among these states. A grouped one keeps the model's start."""
        if self.states is None or kernel.grouped:
            return kernel
        return kernel._replace(first_states=self.states)


class Case(NamedTuple):
    """A model at one ``s``, with the guide and the start under which it is run."""

    model: Process
    s: Any
    guide: LogH | None = None
    origin: Origin = Origin()

    def kernel(self, dt: Numbers, method: str = "interval", n_clones: int = 0) -> Kernel:
        """Build and check its kernel. ``n_clones`` is as in `Process._kernel`."""
        extremes = build.extreme_starts(self.model, self.s) if self.origin.name else []
        model = next((x.model for x in extremes if x.name == self.origin.name), self.model)
        return self.origin.placed(build.kernel_of(model, self.s, dt, self.guide, method, n_clones))
