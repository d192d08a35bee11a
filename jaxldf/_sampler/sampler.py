"""The sampler at long times, which carries out the controller's actions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxldf._analysis.time_step import FACTORS
from jaxldf._contract import Ansatz, build
from jaxldf._controller.compare import assured
from jaxldf._controller.measurement import Measurement, Shape
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import (
    Action,
    Candidate,
    Change,
    Goal,
    GuideReport,
    Measure,
    Outcome,
    Scout,
    Train,
)
from jaxldf._population.kernel import Kernel
from jaxldf._sampler import guides, measure
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.phase_finder import PhaseFinder
from jaxldf._sampler.scouts import RoughValue
from jaxldf._sampler.simulator import Failure, Simulator, doubt_from, resampled, width_for
from jaxldf._sampler.tail_bounds import far_bound
from jaxldf._sampler.trial import (
    BURN_IN_PARTS,
    Trial,
    at_each_step,
    by_size,
    free_slots,
    with_a_stable_step,
)

#: The chunks of a pilot run and of a trial. The longest blocks of ancestral lines need 32 of them.
_PILOT_CHUNKS, _TRIAL_CHUNKS = 8, 40
#: The cloning interval aims at this variance of the log-weights, with at most so many turns of the
#: kernel. A ``b`` that is sampled between steps is read so often in a natural time.
_WEIGHT_VARIANCE, _MOST_TURNS, SAMPLES_PER_NATURAL_TIME = 0.2, 300, 8
#: A guide that needs more than so many times the attempts of plain cloning is weakened, as is one
#: whose run fails; up to so many times.
_MOST_ATTEMPTS, _MOST_WEAKENINGS = 50, 3
#: A richer ansatz also evens out slow changes, which the variance at one instant hardly shows. So
#: it is tried even if that variance falls so many times less than its effort rises.
_HIDDEN_GAIN = 4


class Sampler:
    """Carries out the controller's actions at one ``s``, with the ansatzes of ``ladder``.

    ``given()`` are further phases, by name. One named "" lends its guide to the model's own start.
    """

    def __init__(
        self,
        simulator: Simulator,
        goal: Goal,
        ladder: Sequence[Ansatz],
        given: Callable[[], dict[str, Phase]] = dict,
    ) -> None:
        self.simulator, self.ladder = simulator, ladder
        self.goal = goal._replace(
            natural_time=simulator.natural_time,
            ladder=tuple(x.is_linear for x in ladder),
            resting_bound=build.resting_bound(simulator.model, simulator.s),
            n_workers=simulator.jobs.n_at_once,
            free_slots=free_slots(simulator),
        )
        self._finder = PhaseFinder(simulator, self.goal, ladder, given)

    @property
    def rough(self) -> RoughValue | None:
        """A first psi, for an answer before any candidate has run."""
        return self._finder.rough

    def perform(self, action: Action, number: int) -> Outcome:
        """Carry out the action. ``number`` is that of the round, and seeds its random numbers."""
        if isinstance(action, Scout):
            return self._finder.look_again(action.leader) if action.leader else self._finder.scout()
        own = action.candidate
        try:
            if isinstance(action, Measure):
                return self._measure(action, number)
            return self._train(action, self.simulator.random(own.name, number))
        except ValueError as error:
            is_fatal = own.last is None and own.name in self._finder.vital
            if isinstance(error, Failure) and (is_fatal or isinstance(action, Measure)):
                error = error.examined()
            if is_fatal:
                raise error from None
            return Outcome(failure=doubt_from(error))

    def _train(self, action: Train, random: np.random.Generator) -> Outcome:
        simulator, own, change = self.simulator, action.candidate, action.change
        phase, is_restart = own.phase._replace(trials=()), change is Change.RESTRAIN
        if change is Change.BORROW and self._is_explained(own, action.source):
            return Outcome(is_redundant=True)
        numbers = phase.wandering
        if change is Change.FIT and own.last and own.last.wanders and numbers is not None:
            # A guide that grows along a clock would add the clock's own rate to psi.
            numbers = guides.clocks_in(simulator, phase)
            is_restart = bool(numbers.any())
        if is_restart:
            phase = guides.restrain(simulator, phase, numbers)
        new, gain = self._change_guide(action, phase, random)
        may_skip = action.is_optional and change is not Change.KEEP
        if may_skip and not self._is_promising(change, phase, new, gain):
            return Outcome()
        if change is Change.CLIMB:  # the controller chose the length for the old, cheaper guide
            affordable = action.t_max / self._effort_ratio(phase, new)
            least = POLICY.longest_pilot[0] * simulator.natural_time
            action = action._replace(t_max=min(action.t_max, max(affordable, least)))

        for attempt in range(_MOST_WEAKENINGS + 1):
            try:
                trial = self._pilot(new, action, random)
                break
            except ValueError:
                if attempt == _MOST_WEAKENINGS:
                    raise
                new = guides.weaken(new, attempt)
        outcome = self._outcome(new, [trial], is_pilot=True)
        return outcome._replace(guide=outcome.guide._replace(gain=gain, is_restart=is_restart))

    def _change_guide(self, action: Train, phase: Phase, random: Any) -> tuple[Phase, float]:
        """The phase under its new guide, and the factor by which that should cut the variance."""
        simulator, change, ansatz = self.simulator, action.change, phase.ansatz
        if change is Change.DROP:
            return phase.without_guide(), phase.variance / max(phase.spread**2, 1e-300)
        if change is Change.BORROW:
            return guides.borrow(simulator, phase, action.source.phase)
        if change is Change.CLIMB:
            ansatz = self.ladder[action.source]
            ansatz = ansatz if phase.ansatz is None else ansatz.like(phase.ansatz)
        is_kept = change in (Change.FIT, Change.POLISH) and phase.rounds_to_keep
        if change is Change.KEEP or ansatz is None or is_kept:
            return phase, 1.0
        if change is Change.POLISH:
            return guides.polish(simulator, phase, action.candidate.run, random)
        return guides.refit(simulator, phase, ansatz, random)

    def _is_promising(self, change: Change, old: Phase, new: Phase, gain: float) -> bool:
        """Whether a change that should cut the variance by ``gain`` is worth a run."""
        if new.guide is old.guide:
            return False
        if change is Change.POLISH:
            return gain > POLICY.least_gain**0.5
        if change is Change.BORROW:
            return gain > POLICY.least_gain**2
        dearer = self._effort_ratio(old, new)
        if new.ansatz is None:
            return gain >= dearer
        least_gain = 0 if new.ansatz.can_be_polished else POLICY.least_gain
        return gain >= max(dearer / _HIDDEN_GAIN, least_gain)

    def _effort_ratio(self, old: Phase, new: Phase) -> float:
        """How many times dearer a cloning step is under the new guide."""
        before, after = (self.simulator.kernel(x.guide, old.dt, old.step) for x in (old, new))
        return after.effort() * max(after.turns, 1) / (before.effort() * max(before.turns, 1))

    def _is_explained(self, own: Candidate, leader: Candidate) -> bool:
        """Whether the leader's guide is exact among the states of the other candidate too."""
        if not leader.run.is_exact:
            return False
        states, psi = own.phase.samples.states, leader.run.psi
        guided, plain = (
            abs(guides.local_eigenvalues(self.simulator, leader.phase, states, x) - psi).max()
            for x in (1, 0)
        )
        return bool(guided < 1e-5 * plain + self.goal.slack(psi) / 10)

    def _pilot(self, phase: Phase, action: Train, random: np.random.Generator) -> Trial:
        simulator, chunk = self.simulator, action.t_max / _PILOT_CHUNKS
        dt = simulator.whole_dt(min(phase.dt, chunk), phase.step)
        kernel = simulator.kernel(phase.guide, dt, phase.step)
        if phase.is_fitted:
            self._require_few_attempts(kernel, phase)
        shape = Shape(width_for(kernel), n_batches=action.n_batches)
        states = phase.samples.states
        trial = Trial.begin(simulator, kernel, phase.step, states, shape, chunk, random)
        return trial.extended(simulator, _PILOT_CHUNKS)

    def _require_few_attempts(self, kernel: Kernel, phase: Phase) -> None:
        """Raise ValueError if the guide makes moves far faster than they are without it.

        Uniformization makes attempts at the highest rate of any state. A guide that was fitted on
        a few states may give others such a rate that its run would never end.
        """
        if attempts := kernel.clock.attempts:
            plain = self.simulator.kernel(None, float(kernel.clock.dt), phase.step).clock.attempts
            if plain and attempts > _MOST_ATTEMPTS * plain:
                raise ValueError(f"the guide makes moves {attempts / plain:.0f} times as fast")

    def _measure(self, action: Measure, number: int) -> Outcome:
        """Begin the planned trial or extend the last one, at each of its time steps."""
        simulator, (own, plan, _), phase = self.simulator, action, action.candidate.phase
        guide, chunk = phase.guide, plan.t_max / _TRIAL_CHUNKS
        is_long = plan.work * own.run.effort > 2 * POLICY.training_effort[0]
        if is_long and (lean := phase.storable()):
            guide = lean[0]  # it has no idle terms, which is worth compiling for a long trial

        def begin(step: float | None) -> list[Trial]:
            dt = simulator.whole_dt(min(phase.dt, chunk), step)

            def at(level: int) -> Trial:
                random = simulator.random(own.name, number, level)
                h = step and step * FACTORS[level]
                kernel, states = simulator.kernel(guide, dt, h), phase.samples.states
                trial = Trial.begin(simulator, kernel, h, states, plan.shape, chunk, random)
                return trial.extended(simulator, _TRIAL_CHUNKS, reads_lines=True)

            return at_each_step(simulator, at, 1 if step is None else len(FACTORS))

        def extend(level: int) -> Trial:
            # The lines of fewer than four chunks could not be read.
            more = max(round(phase.trials[0].n_chunks * (plan.t_max / own.run.t_max - 1)), 4)
            trial = phase.trials[level]
            if not own.run.is_steady:  # its lines so far would keep a transient in the derivatives
                trial = trial._replace(log=trial.log._replace(moments=0 * trial.log.moments))
            return trial.extended(simulator, more, reads_lines=True)

        if plan.extends:
            return self._outcome(phase, at_each_step(simulator, extend, len(phase.trials)), False)
        return self._outcome(phase, with_a_stable_step(begin, plan.step), is_pilot=False)

    def _outcome(self, phase: Phase, trials: list[Trial], is_pilot: bool) -> Outcome:
        """Measure a run, given at each time step, and keep its states in the phase."""
        simulator, trial, ansatz = self.simulator, trials[0], phase.ansatz
        levels = [measure.measure(x, simulator.s, phase, self.goal, is_pilot) for x in trials]
        run = measure.at_step_zero(levels, trial.kernel.orders)
        coarseness = simulator.model._rounding(trial.samples.states)
        of_states = max(abs(run.psi), phase.spread) * coarseness
        run = run._replace(rounding=run.rounding + of_states, is_coarse=of_states > run.rounding)
        report = GuideReport(
            variance=phase.variance,
            can_be_polished=phase.is_fitted and ansatz is not None and ansatz.can_be_polished,
            is_polished=phase.is_polished,
            is_partial=ansatz is not None and ansatz.is_partial,
            is_inherited=phase.rounds_to_keep > 0,
        )
        phase = phase._replace(
            samples=trial.samples,
            earlier=phase.samples,
            dt=self._next_dt(trial),
            step=trial.step,
            trials=() if is_pilot else trials,
            wandering=measure.wandering_numbers(trial),
            rounds_to_keep=max(phase.rounds_to_keep - 1, 0),
        )
        return Outcome(phase, self.with_bounds(run, trial.samples.states), report)

    def with_bounds(self, run: Measurement, states: Any) -> Measurement:
        """Add what the model can tell: its slow moves at these states, and its tail bounds."""
        simulator, model, slack = self.simulator, self.simulator.model, self.goal.slack(run.psi)
        # Once the phases have raced, moves cannot shift psi by more than their mean rate.
        when_open, mean = model._slow_rates(resampled(states, 1024, simulator.random()))
        by_rate = np.argsort(when_open)
        matters = np.cumsum(mean[by_rate]) > slack
        return run._replace(
            slow_rate=when_open[by_rate][matters].min(initial=np.inf),
            far_bound=far_bound(model, simulator.s, 2 * run.psi - assured(run) + slack),
        )

    def _next_dt(self, trial: Trial) -> float:
        """The next cloning interval. The weights' variance, ``1 / fraction - 1``, grows as dt^2."""
        fraction = by_size(trial.log.sample_fraction[trial.n_chunks // BURN_IN_PARTS :])[-1].mean()
        factor = np.clip(np.sqrt(_WEIGHT_VARIANCE / max(1 / fraction - 1, 1e-9)), 1 / 8, 4)
        dt = trial.dt * min(factor, _MOST_TURNS / max(trial.log.turns.mean(), 1))
        longest = self.simulator.natural_time / SAMPLES_PER_NATURAL_TIME
        return min(dt, longest) if trial.log.sample_moments.any() else dt
