"""The look for phases, which gives a search its candidates.

The first look takes the model's own start, the phases that `Scouts` reach, and those that the
caller gives. The second, once the leader has a guide, tests the model's extreme states with the
local eigenvalue under that guide.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxldf._contract import Ansatz, blank_states, build
from jaxldf._controller.measurement import N_BLOCKS, Shape
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Candidate, Goal, Outcome
from jaxldf._population.packed import Chunk, packed_setup
from jaxldf._sampler import guides
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.scouts import RoughValue, Scouts
from jaxldf._sampler.simulator import Simulator, width_for
from jaxldf._sampler.tail_bounds import tail_bounds_of
from jaxldf._tree import chosen, numbers_of


class PhaseFinder:
    """Carries out the `Scout` actions of a `Sampler`, whose arguments it shares."""

    def __init__(
        self,
        simulator: Simulator,
        goal: Goal,
        ladder: Sequence[Ansatz],
        given: Callable[[], dict[str, Phase]],
    ) -> None:
        self.simulator, self.goal, self.ladder, self._given = simulator, goal, ladder, given
        #: As in `Scouts`, once they have run from the model's own start.
        self.rough: RoughValue | None = None
        #: The phases whose failure to run is an error. Where a scout has gone is not one of them.
        self.vital = {""}
        self._extremes: dict[str, Any] = {}
        self._first_ansatz: Ansatz | None = None

    def scout(self) -> Outcome:
        """The first candidates: the model's own start, the scouts' phases, and the given ones."""
        simulator, model, scouts = self.simulator, self.simulator.model, Scouts(self.simulator)

        def from_own_start() -> Any:
            own, self.rough = scouts.from_own_start(), scouts.rough
            return own

        # Each of these compiles a program, so they go side by side.
        tasks = from_own_start, lambda: self._prepare(scouts.n_slots), lambda: tail_bounds_of(model)
        own = simulator.jobs.executor.map(lambda task: task(), tasks)[0]
        starts = build.telling_starts(model, simulator.s)
        self._extremes = {x.name: chosen(x.state, np.newaxis) for x in starts}
        survey = scouts.survey(own, list(self._extremes.values()))
        if survey.greediest is not None:
            self._extremes["the scouts' best state"] = survey.greediest
        ansatz = self._first_ansatz
        phases = {name: Phase.at(simulator, x, ansatz) for name, x in survey.phases.items()}
        for name, given in self._given().items():
            self.vital.add(name)
            phases.setdefault(name, given._replace(ansatz=ansatz))
            fields = "guide", "label", "about", "rounds_to_keep"
            guide: Any = {x: getattr(given, x) for x in fields}
            # Where no guide can be learned, the user's serves every phase.
            for served in phases if given.guide is not None and not self.ladder else [name]:
                phases[served] = phases[served]._replace(**guide)
        found = tuple(Candidate(*x) for x in phases.items())
        return Outcome(found=found, is_rising=survey.is_rising)

    def _prepare(self, n_slots: int) -> None:
        """Choose the first ansatz, and compile what its training will need."""
        if self.ladder:
            simulator = self.simulator
            ansatz = self._first_ansatz = self.ladder[0].suited(simulator.own_states(n_slots))
            guide = ansatz.guide(np.zeros(ansatz.size))._replace(psi=0.0)
            kernel = simulator.kernel(guide, simulator.first_dt, simulator.step)
            shape = Shape(width_for(kernel))
            states = chosen(blank_states(simulator.model), np.zeros(shape.slots, int))
            simulator.jobs.prepare(packed_setup(kernel, shape.blocks), Chunk.at(states, N_BLOCKS))

    def look_again(self, leader: Candidate) -> Outcome:
        """Phases that only selection could hold, so that no race of small populations shows them.

        Over the states of a phase, the mean local eigenvalue under any guide is at least its psi.
        So a higher phase can lie only where that mean exceeds the leader's psi, with its guide too.
        """
        simulator, psi, found = self.simulator, leader.run.psi, dict[str, Phase]()
        for name, states in () if simulator.model.discrete else self._extremes.items():
            guided, plain = (
                guides.local_eigenvalues(simulator, leader.phase, states, x, of_a_table=True) - psi
                for x in (1, 0)
            )
            first = numbers_of(states)[0]
            is_new = all((first != numbers_of(x.origin)[0]).any() for x in found.values())
            negligible = max(self.goal.slack(psi), plain.mean() / POLICY.far_dearer)
            is_explained = guided.mean() < negligible
            if plain.mean() > 0 and is_new and not is_explained:
                found[name] = Phase.at(simulator, states, self._first_ansatz)
                if len(self._extremes) == 1:  # the model names no extreme states of its own
                    found |= self._narrow_phase(leader, states)
        return Outcome(found=tuple(Candidate(*x) for x in found.items()))

    def _narrow_phase(self, leader: Candidate, states: Any) -> dict[str, Phase]:
        """A phase around these states, if their reward leaves no trace in the leader's phase.

        Unguided clones might all leave them before a guide has been fitted.
        """
        simulator, phase = self.simulator, leader.phase
        reward = guides.local_eigenvalues(simulator, phase, states, 0).max() - leader.run.psi
        can_confine = phase.ansatz.is_linear and phase.ansatz.subsets()
        if can_confine and reward > POLICY.soaring * phase.spread:
            with contextlib.suppress(ValueError):  # it cannot run there
                held = Scouts(simulator).hold(states)
                return {"a narrow phase": guides.confine(simulator, held, phase.ansatz)}
        return {}
