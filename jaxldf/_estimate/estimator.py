"""The search for psi at one ``s``: the controller's state, its samplers, and the `Answer`.

At a finite time there are two searches. The first, at long times, goes only as far as the phases
and their first guides. The second borrows the best guide, and is judged against those phases.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxldf._contract import Ansatz
from jaxldf._controller import conclude, decide
from jaxldf._controller.conclude import Conclusion
from jaxldf._controller.search import Candidate, Goal, Purpose, Scouting, Search
from jaxldf._doubts import Code
from jaxldf._estimate.answer import Answer, settings_of
from jaxldf._guiding.learn import learned_by
from jaxldf._sampler import guides
from jaxldf._sampler.finite_time import Ensemble, FiniteTimeSampler
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.sampler import Sampler
from jaxldf._sampler.simulator import Simulator
from jaxldf._sampler.turns import run_search

#: So many of the best phases at a neighbouring ``s`` compete here: both sides of a transition.
_N_CARRIED = 2
#: Such a phase has a guide that is nearly right, and clones that are nearly at rest. So it begins
#: as if its pilot runs had doubled so often, and it had been trained for so many rounds.
_CARRIED_DOUBLINGS, _CARRIED_ROUNDS = 3, 2


class Estimator:
    """The searches at one value of ``s``, which can be paused between rounds."""

    def __init__(
        self,
        simulator: Simulator,
        goal: Goal,
        ladder: Sequence[Ansatz],
        given: Callable[[], dict[str, Phase]] = dict,
    ) -> None:
        """The last two arguments are as for a `Sampler`."""
        self.simulator, self.t = simulator, goal.t
        purpose = Purpose.PSI if goal.t == np.inf else Purpose.PHASES
        self.sampler = Sampler(simulator, goal._replace(t=np.inf, purpose=purpose), ladder, given)
        self.at_long_times = Search()
        self.at_finite_time: Search | None = None

    def begin_beside(self, neighbours: Sequence["Estimator"], scouts: bool) -> None:
        """Let the two best phases at other values of ``s`` compete here too.

        Without ``scouts`` they are the only ones, unless none of them can run here.
        """
        carried = []
        for other in neighbours:
            old_s = other.simulator.s
            best = conclude.standing(other.at_long_times).candidates[:_N_CARRIED]
            for k, own in enumerate(best):
                name = f"the phase at s = {old_s:g}" + (" (2)" if k else "")
                phase = guides.carried(own.phase, own.run, old_s, self.simulator.s)
                carried.append(
                    Candidate(name, phase, n_doublings=_CARRIED_DOUBLINGS, n_rounds=_CARRIED_ROUNDS)
                )
        scouting = Scouting.DUE if scouts else Scouting.IF_ALL_FAIL
        self.at_long_times = Search(tuple(carried), scouting)

    def rounds(self, seconds: Callable[[], float]) -> Iterator[Search]:
        """Go on from where it was. It yields the search that is under way, after each round."""
        for search in run_search(self.at_long_times, self.sampler, seconds):
            self.at_long_times = search
            yield search
        if self.t == np.inf or decide.next_actions(self.at_long_times, self.sampler.goal, np.inf):
            return
        first = Search((Candidate("", Ensemble(step=self.simulator.step)),), Scouting.DONE)
        for search in run_search(self.at_finite_time or first, self.finite_sampler(), seconds):
            self.at_finite_time = search
            yield search

    def finite_sampler(self) -> FiniteTimeSampler:
        """The sampler for the finite time, under the guide of the best phase at long times.

        It takes no guide from a search that kept rising, which would lead far from the start.
        """
        goal = self.sampler.goal._replace(t=self.t, purpose=Purpose.PSI, resting_bound=-np.inf)
        search = self.at_long_times
        best = None if conclude.is_rising(search) else conclude.best_of(search)
        return FiniteTimeSampler(self.simulator, goal, best and best.phase)

    def rest(self) -> None:
        """Let go of the clones of finished trials, which then cannot be extended."""

        def light(own: Candidate) -> Candidate:
            return own._replace(phase=own.phase._replace(trials=()), plan=None, most_work=0.0)

        search = self.at_long_times
        self.at_long_times = search._replace(
            candidates=tuple(x if x.is_paused else light(x) for x in search.candidates),
            highest=search.highest and light(search.highest),
            left_behind=search.left_behind and light(search.left_behind),
        )

    def answer(self) -> Answer:
        """What can be concluded so far: before any measurement, only a rough value."""
        if self.t < np.inf:
            return self._at_finite_time()
        if (found := conclude.conclusion(self.at_long_times, self.sampler.goal)) is None:
            if (rough := self.sampler.rough) is None:
                return Answer.unknown(Code.OUT_OF_TIME())
            settings = settings_of(self.simulator.model, [rough.n_clones], rough.t_max, rough.dt)
            # No visited states go with it: checking the model on them would compile past the limit.
            return Answer(rough.psi, rough.stderr, (Code.PILOT(), Code.OUT_OF_TIME()), settings)
        best = found.best
        answer = self._answer(found, guide=best.phase.label, start=best.name)
        guide = learned_by(best, self.sampler)
        return answer._replace(guide=guide, visited=best.phase.samples.states)

    def _at_finite_time(self) -> Answer:
        goal, best = self.finite_sampler().goal, conclude.best_of(self.at_long_times)
        found = self.at_finite_time and conclude.conclusion(self.at_finite_time, goal)
        if found is None or best is None:
            settings = settings_of(self.simulator.model, [0], self.t, 0.0)
            return Answer(np.nan, np.nan, (Code.OUT_OF_TIME(),), settings)
        ensemble = found.best.phase
        missed = conclude.missed_by_finite_time(found.best.run, self.at_long_times, goal)
        label = best.phase.label if ensemble.fade else "none"
        answer = self._answer(found, guide=label, burn_in=0.0)
        doubts, guide = (*missed, *found.doubts), learned_by(best, self.sampler)
        return answer._replace(doubts=doubts, guide=guide, visited=ensemble.visited)

    def _answer(self, found: Conclusion, **own_settings: object) -> Answer:
        run, shape = found.best.run, found.best.run.shape
        settings = settings_of(self.simulator.model, shape.sizes.tolist(), run.t_max, run.dt)
        n_realizations = shape.per_batch * shape.n_batches
        settings |= {"seeds": [self.simulator.seed], "n_realizations": n_realizations}
        settings |= own_settings | ({} if run.step is None else {"step": run.step})
        return Answer(
            found.psi, found.stderr, found.doubts, settings, run.p_value, found.derivatives
        )
