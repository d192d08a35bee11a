"""What the sampler keeps of a candidate: where its clones are, and how they are best run there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._contract import Ansatz, LogH
from jaxldf._controller.measurement import PER_BATCH
from jaxldf._population.kernel import slots
from jaxldf._sampler.samples import Samples
from jaxldf._sampler.simulator import Simulator
from jaxldf._sampler.trial import Trial


class Phase(NamedTuple):
    #: The states from which it began, and those of its last run and of the one before.
    origin: Any
    samples: Samples
    #: The cloning interval and the time step for its next run.
    dt: float
    step: float | None
    earlier: Samples | None = None
    #: Its last trial, at each of the time steps. It can be extended.
    trials: Sequence[Trial] = ()
    #: For each number of the state: whether the clones moved ever further along it.
    wandering: Any = None

    guide: LogH | None = None
    label: str = "none"
    #: The ansatz in which it is trained, and the guide's numbers in that, if it was fitted there.
    ansatz: Ansatz | None = None
    theta: Any = None
    #: For a guide from a file or a `Guide`: what `LogH.bound` was told.
    about: dict[str, Any] | None = None
    #: Of the local eigenvalue: its standard deviation without the guide, and its variance with it.
    spread: float = 0.0
    variance: float = np.inf
    is_polished: bool = False
    #: For so many more rounds of training the guide is left as it is.
    rounds_to_keep: float = 0

    @classmethod
    def at(cls, simulator: Simulator, states: Any, ansatz: Ansatz | None = None) -> "Phase":
        count = slots(states)
        samples = Samples(states, np.zeros(count), np.arange(count) * PER_BATCH // count)
        return cls(states, samples, simulator.first_dt, simulator.step, ansatz=ansatz)

    @property
    def is_fitted(self) -> bool:
        return self.theta is not None

    @property
    def has_unbounded_guide(self) -> bool:
        """Whether its guide may grow without bound, and so drive the clones away."""
        is_bounded = self.is_fitted and self.ansatz is not None and self.ansatz.is_bounded
        return self.guide is not None and not is_bounded

    def with_numbers(self, ansatz: Ansatz, theta: np.ndarray, psi: float, **more: Any) -> "Phase":
        """The phase under this member of an ansatz, with weights relative to ``psi``."""
        guide = ansatz.guide(theta)._replace(psi=float(psi))
        return self._replace(guide=guide, ansatz=ansatz, theta=theta, rounds_to_keep=0, **more)

    def without_guide(self) -> "Phase":
        nothing: Any = dict.fromkeys(["guide", "ansatz", "theta"])
        return self._replace(**nothing, label="none", variance=np.inf, is_polished=False)

    def storable(self) -> tuple[LogH, dict[str, Any]] | None:
        """Its guide as a file can hold it, with what `LogH.bound` needs; if it has such a guide."""
        if self.guide is None:
            return None
        if self.ansatz is None or not self.is_fitted:
            return None if self.about is None else (self.guide, self.about)
        ansatz, theta = self.ansatz.trimmed(self.theta)
        return ansatz.guide(theta)._replace(psi=self.guide.psi), ansatz.about()
