"""The goal and the state of a search at one ``s``, and the actions that move it on.

The controller asks for actions, and a *sampler* carries them out. The sampler keeps the clones and
the guide of each candidate in its ``phase``, at which the controller never looks.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxldf._controller.measurement import Measurement, Plan
from jaxldf._controller.policy import POLICY
from jaxldf._doubts import Doubt


class Purpose(enum.Enum):
    PSI = "psi to a tolerance"
    PHASES = "only the phases, each with a first guide"
    GUIDE = "the best linear guide for the highest phase"


class Goal(NamedTuple):
    rtol: float
    atol: float
    #: tau: how long one part of the system takes to change.
    natural_time: float = 1.0
    #: The time, if it is finite.
    t: float = np.inf
    purpose: Purpose = Purpose.PSI
    #: For each ansatz of the ladder, from cheap to dear, whether it is linear in its numbers.
    ladder: tuple[bool, ...] = ()
    #: What the paths that rest in one state give, which is at most psi.
    resting_bound: float = -np.inf
    #: How many runs can go on at once.
    n_workers: float = 1
    #: Up to so many slots, a wider batch takes a worker little more time, as on an accelerator.
    free_slots: float = 0
    #: A trial is cut into pieces of this effort, so that it can be saved in between.
    most_effort: float = np.inf

    def tolerance(self, psi: float) -> float:
        return self.atol + self.rtol * abs(psi)

    def slack(self, psi: float) -> float:
        """A change of psi that is too small to matter."""
        return POLICY.slack * self.tolerance(psi)


class GuideReport(NamedTuple):
    """What the sampler tells of the guide under which it ran."""

    #: The factor by which the last change of it was to cut the variance.
    gain: float = 1.0
    #: The variance of the local eigenvalue under it, if it was fitted.
    variance: float = np.inf
    #: Whether Galerkin's step applies to it, and whether it has had one, which a fit would undo.
    can_be_polished: bool = False
    is_polished: bool = False
    #: Whether it knows nothing of some states that the clones can reach.
    is_partial: bool = False
    #: Whether it came from the user, a file or another ``s``, and has not been fitted here.
    is_inherited: bool = False
    #: Whether the phase was begun anew for it, so that earlier runs do not count.
    is_restart: bool = False


class Stage(enum.Enum):
    FITTING, POLISHING, TRAINED = range(3)


class Candidate(NamedTuple):
    """Clones in one phase, under one guide, that may have the highest psi."""

    #: That of the model's own start is "".
    name: str
    phase: Any
    last: Measurement | None = None
    guide: GuideReport = GuideReport()
    #: The psi of each run so far.
    history: tuple[float, ...] = ()
    #: How often its pilot runs have doubled in length.
    n_doublings: int = 0

    stage: Stage = Stage.FITTING
    #: Rounds of training in this stage.
    n_rounds: int = 0
    #: While it tries a new guide: itself as it was, to which it may return.
    incumbent: "Candidate | None" = None
    #: While it is run again under its old guide: itself under the new one, awaiting the verdict.
    challenger: "Candidate | None" = None

    #: The next rung of the ladder to try. Rung 0 stands for no guide at all.
    rung: int = 0
    #: Its kappa when its guide was last fitted and polished.
    fitted_at: float = 0.0
    polished_at: float = 0.0
    has_borrowed: bool = False
    has_dropped_guide: bool = False
    #: Whether it tries no other guide until a run of it is steady.
    is_coming_to_rest: bool = False
    #: For how many runs in a row its clones have wandered.
    n_wanderings: int = 0

    #: The whole of a trial that is made in pieces.
    plan: Plan | None = None
    #: The work up to which its last trial may be extended.
    most_work: float = 0.0
    #: Why it cannot be run any further.
    failure: Doubt | None = None

    @property
    def run(self) -> Measurement:
        """Its last measurement. The candidate must have been run."""
        assert self.last is not None
        return self.last

    @property
    def is_in_training(self) -> bool:
        return self.stage is not Stage.TRAINED or bool(self.incumbent or self.challenger)

    @property
    def has_settled(self) -> bool:
        """Whether its last run is steady, and is not its first."""
        return self.last is not None and self.last.is_steady and self.n_doublings > 1

    @property
    def is_paused(self) -> bool:
        """Whether pieces of its trial are still to come."""
        return self.plan is not None and self.run.work < POLICY.complete_share * self.plan.work

    def after(self, outcome: "Outcome") -> "Candidate":
        """The candidate with this outcome as its last run."""
        assert outcome.measurement is not None
        wanders = outcome.measurement.wanders and not self.is_in_training
        return self._replace(
            phase=outcome.phase,
            last=outcome.measurement,
            guide=outcome.guide,
            history=(*self.history, outcome.measurement.psi),
            n_doublings=self.n_doublings + 1,
            n_wanderings=self.n_wanderings + 1 if wanders else 0,
            is_coming_to_rest=self.is_coming_to_rest and not outcome.measurement.is_steady,
        )


class Scouting(enum.Enum):
    """How far the look for phases has come."""

    DUE, IF_ALL_FAIL, SECOND_LOOK_DUE, DONE = range(4)


class Search(NamedTuple):
    #: The phases that may be the highest, best first.
    candidates: tuple[Candidate, ...] = ()
    scouting: Scouting = Scouting.DUE
    #: How many rounds of actions there have been. Each round has random numbers of its own.
    n_rounds: int = 0
    #: From the best phase down to the nearest one that lost.
    gap: float = np.inf
    #: The highest steady run so far, below which the answer may not fall; and how often a fall
    #: below it has been tested.
    highest: Candidate | None = None
    n_retests: int = 0
    #: A steady run after which the clones changed their phase.
    left_behind: Candidate | None = None
    #: Whether each scouting found a higher phase than the one before.
    is_rising: bool = False
    #: The psi of an exact guide that was given up, because the clones never came to rest under it.
    abandoned_psi: float = -np.inf

    @property
    def has_all_phases(self) -> bool:
        """Whether no scouts are due, and all that they found has been run."""
        if self.scouting is Scouting.IF_ALL_FAIL and not self.candidates:
            return False
        has_scouted = self.scouting in (Scouting.DONE, Scouting.IF_ALL_FAIL)
        return has_scouted and all(x.last is not None for x in self.candidates)


class Change(enum.Enum):
    """What is done to a guide before a pilot run."""

    KEEP = "nothing"
    FIT = "minimise the variance of the local eigenvalue, within its ansatz"
    POLISH = "make Galerkin's step"
    REFIT = "fit its ansatz from the start, also if the guide is the user's"
    CLIMB = "fit the ansatz of another rung"
    DROP = "take it away"
    BORROW = "take the leader's"
    RESTRAIN = "begin anew, without the terms that drive the clones away"


class Scout(NamedTuple):
    """Look for phases. Given the ``leader``, look for those that its guide does not account for."""

    leader: Candidate | None = None


class Train(NamedTuple):
    """Change the guide, and make a pilot run."""

    candidate: Candidate
    change: Change
    t_max: float
    n_batches: int = 1
    #: The rung to climb to, or the candidate to borrow from.
    source: Any = None
    #: Whether the sampler may leave the run out, if the change promises too little.
    is_optional: bool = False


class Measure(NamedTuple):
    candidate: Candidate
    plan: Plan
    #: Whether the candidate is `Search.highest`, measured again.
    is_retest: bool = False


Action = Scout | Train | Measure


class Outcome(NamedTuple):
    """What an action gave. It has no measurement if the run failed or was left out."""

    phase: Any = None
    measurement: Measurement | None = None
    guide: GuideReport = GuideReport()
    failure: Doubt | None = None
    #: Whether the leader's guide is exact in this phase too, which then cannot be the higher.
    is_redundant: bool = False
    #: From scouts: the phases that they found, and whether those kept rising.
    found: tuple[Candidate, ...] = ()
    is_rising: bool = False
