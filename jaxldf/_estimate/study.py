"""The searches of one call: what they share, and how they check each other.

Each value of ``s`` has its own search, in its own thread. All share the workers and the deadline.
Since psi is convex, psi(s) >= psi(r) + (s - r) psi'(r) for any two values. Where two points clearly
break this, one has probably missed a phase, and both are run again from each other's phases.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf import _arguments
from jaxldf._analysis import neighbours
from jaxldf._analysis.neighbours import Points
from jaxldf._contract import AnsatzOptions, Case, Function, LogH, Process, require_known
from jaxldf._controller import conclude
from jaxldf._controller.search import Goal
from jaxldf._doubts import Code
from jaxldf._estimate.answer import Answer, estimate_from, solved_answer
from jaxldf._estimate.estimator import Estimator
from jaxldf._executor import interrupts
from jaxldf._executor.executor import Executor
from jaxldf._executor.hosts import make_hosts
from jaxldf._executor.packed_jobs import PackedJobs
from jaxldf._guiding.guide import Guide, describe, first_states_of, log_h_at
from jaxldf._results.estimate import Estimate
from jaxldf._results.tables import with_error
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.simulator import Simulator
from jaxldf._storage import files
from jaxldf._storage.identity import Identity
from jaxldf._storage.searches import SearchCheckpoint
from jaxldf._sweep.settings import checked_seed, positive
from jaxldf._tree import chosen, digest

#: The work between two saves of a trial to a checkpoint, in nanoseconds by `Kernel.effort`.
_SAVED_EFFORT = 1.5e10
#: The longest finite time ``t`` that is accepted, in natural times of the model.
_LONGEST_TIME = 1e8
#: At s = 0 only the derivatives are sought, so psi gets an absolute tolerance, per natural time,
#: that any run meets.
_TOLERANCE_AT_ZERO = 1e-3
#: Clones under a user's guide that names no start begin from so many of the model's first states.
_N_FIRST_STATES = 16


class Call(NamedTuple):
    """The arguments that `estimate` and `curve` share, checked."""

    model: Process
    goal: Goal
    seed: int
    starts: list[Any]
    guide: Any
    features: Any

    @classmethod
    def of(
        cls,
        model: Any,
        rtol: Any,
        atol: Any,
        seed: Any,
        starts: Any,
        guide: Any,
        features: Any,
        t: Any,
    ) -> "Call":
        model, seed = require_known(model), checked_seed(seed)
        rtol, atol = _arguments.scalar("rtol", rtol, 0), _arguments.scalar("atol", atol, 0)
        if not rtol and not atol:
            raise ValueError("rtol and atol are both zero: give a positive tolerance")
        if isinstance(starts, str | Mapping) or not (starts is None or np.iterable(starts)):
            raise TypeError(f"starts must be a list of states; got {starts!r:.80}")
        named = enumerate(() if starts is None else starts)
        states = [model._as_state(state, f"starts[{k}]") for k, state in named]
        t = np.inf if t is None or (isinstance(t, float) and t == np.inf) else positive("t", t)
        if t < np.inf and states:
            raise ValueError(
                "starts cannot be given with t: a finite time begins at the model's own start"
            )
        if t < np.inf and model.discrete:
            _arguments.whole("t, which counts steps in discrete time,", t, 1)
        return cls(model, Goal(rtol, atol, t=t), seed, states, guide, features)


class Study:
    """The answers of one call at each ``s``, and the searches that produce them."""

    def __init__(self, call: Call, jobs: PackedJobs, saved: SearchCheckpoint | None) -> None:
        self.call, self.executor, self.saved = call, jobs.executor, saved
        self._jobs = jobs
        self._ladder = call.model._ansatzes(AnsatzOptions(call.features))
        if call.features is not None and not self._ladder:
            raise ValueError(
                f"features are for a process with rates or a drift; got {call.model!r}"
            )
        self.answers: dict[float, Answer] = {}
        #: The values of ``s``, if the caller chose them.
        self.asked: np.ndarray | None = None
        #: The share of the time left after which a search gives way to others.
        self.patience = np.inf
        self._estimators: dict[float, Estimator] = {}
        self._rechecked: set[float] = set()
        #: The searches that are under way, and how many more are expected.
        self._open, self._n_later = set[float](), 0
        self.executor.fraction_done = self._fraction_done

    def at_each(
        self, search: Callable[[float], Any], values: Sequence[float], n_later: int = 0
    ) -> None:
        """Call ``search`` at all values at once. They leave time for ``n_later`` more searches."""
        self._open, self._n_later = set(values), n_later

        def counted(s: float) -> None:
            search(s)
            self._open.discard(s)

        self.executor.map(counted, values, gives_up=False)

    def answer(self, s: float, beside: Sequence[float] = (), scouts: bool = True) -> None:
        """Add to `answers`, or go on from there. The phases found ``beside`` it compete too."""
        try:
            found = self._solved(s) or self._searched(s, beside, scouts)
        except TimeoutError:
            found = self.answers.get(s) or Answer.unknown(Code.OUT_OF_TIME())
        except ValueError as error:
            if s:
                raise
            warnings.warn(f"the derivatives at s = 0 could not be measured: {error}", stacklevel=2)
            found = Answer(0.0, 0.0, (), {})
        if not s:  # probability is conserved, so only the derivatives were sought
            found = found._replace(psi=0.0, stderr=0.0, doubts=(), guide=None, p_value=1.0)
        if self.executor.is_stopped:
            doubts = (Code.STOPPED() if x.code is Code.OUT_OF_TIME else x for x in found.doubts)
            found = found._replace(doubts=tuple(doubts))
        self.answers[s] = found
        if self.saved is not None:
            self.saved.keep_answers({s: found})

    def so_far(self) -> Estimate | None:
        """The estimate at the values that were asked for, or else at those that have an answer."""
        s = np.array(sorted(self.answers)) if self.asked is None else self.asked
        for value in s.ravel().tolist():
            self.answers.setdefault(value, Answer.unknown(Code.STOPPED()))
        return self.estimate(s) if s.size else None

    def points(self) -> Points:
        """The answers that have a finite value and slope, as the points of a curve."""
        rows = [
            (s, x.psi, x.stderr, *x.derivatives[:4], not x.doubts)
            for s, x in sorted(self.answers.items())
            if np.isfinite(x.psi + x.derivatives.mean) and not x.may_be_infinite
        ]
        return Points.of(rows)

    def recheck(self) -> None:
        """Run each point again that lies below a neighbour's tangent, from that one's phase too."""
        clashes = neighbours.clashes(self.points())
        suspects = {s: other for pair in clashes for s, other in (pair, pair[::-1])}
        doubted = [s for s in suspects if s in self._estimators and s not in self._rechecked]
        if not doubted or self.executor.seconds_left() < 0:
            return
        beside = {s: self._usable_estimators([s, suspects[s]]) for s in doubted}

        def again(s: float) -> None:
            estimator = self._new_estimator(s)
            estimator.begin_beside(beside[s], scouts=False)
            with contextlib.suppress(ValueError):
                self._advance(estimator, np.inf, saves=False)
                if not estimator.answer().lacks_time:
                    self._estimators[s] = estimator
                    self.answer(s)

        self._rechecked |= set(doubted)
        self.at_each(again, doubted)

    def estimate(self, s: np.ndarray, **more: Any) -> Estimate:
        """The `Estimate` at ``s``, after neighbours have checked and sharpened each other."""
        answers, points, call = dict(self.answers), self.points(), self.call
        for pair in neighbours.clashes(points):
            for own, other in (pair, pair[::-1]):
                if own:
                    answers[own] = answers[own].doubted(Code.CLASH(other))
        for value, sharper in neighbours.sharpened(points).items():
            if not answers[value].doubts:
                answers[value] = answers[value]._replace(derivatives=sharper)
        answers = {value: answers[value] for value in s.ravel().tolist()}
        if self.saved is not None:
            self.saved.keep_answers(answers, more.get("transitions"))
        return estimate_from(
            call.model, s, answers, call.features, call.seed, t=call.goal.t, **more
        )

    def _solved(self, s: float) -> Answer | None:
        """The exact answer from the matrix, or None unless the model lists its states."""
        call, executor = self.call, self.executor
        if call.model._listed() is None:
            return None
        executor.has_compiled()  # there is nothing to compile
        task = functools.partial(solved_answer, call.model, s, call.goal, call.starts)
        return executor.wait([executor.submit(task)])[0]

    def _searched(self, s: float, beside: Sequence[float], scouts: bool) -> Answer:
        """The answer from simulation. Its search is new, or goes on from memory or a checkpoint."""
        if (estimator := self._estimators.get(s)) is None:
            is_saved = self.saved is not None and s in self.saved.values
            if not is_saved:
                self.executor.check()
            estimator = self._new_estimator(s)
            if self.saved is not None and is_saved:
                guide, features = self._own_guide(s), self.call.features
                saved, sampler = self.saved, estimator.sampler
                estimator.at_long_times = saved.search_at_long_times(sampler, guide, features)
                estimator.at_finite_time = saved.search_at_finite_time(estimator.finite_sampler())
            else:
                estimator.begin_beside(self._usable_estimators(beside) if s else [], scouts)
        self._advance(estimator, self.patience * max(self.executor.seconds_left(), 1))
        self._estimators[s] = estimator
        return estimator.answer()

    def _advance(self, estimator: Estimator, seconds: float, saves: bool = True) -> None:
        """Run rounds of a search. After ``seconds`` it pauses, as soon as training is over."""
        s, executor = estimator.simulator.s, self.executor
        pause, executor.text = executor.seconds_left() - seconds, f"s = {s:g}: scouting"

        def keep() -> None:
            if self.saved is not None and saves:
                self.saved.keep(s, estimator.at_long_times, estimator.at_finite_time)

        for search in estimator.rounds(self._share):
            keep()
            is_fitting = any(x.is_in_training for x in search.candidates)
            is_training = is_fitting or not search.has_all_phases
            if (best := conclude.best_of(search)) is not None:
                stage, value = "training" if is_training else "measuring", best.run
                executor.text = f"s = {s:g}: {stage}, psi = {with_error(value.psi, value.stderr)}"
            if executor.seconds_left() < pause and not is_training:
                break
        estimator.rest()
        keep()

    def _share(self) -> float:
        """One search's part of the seconds that are left."""
        return self.executor.seconds_left() / max(len(self._open) + self._n_later, 1)

    def _fraction_done(self) -> float:
        return len(self.answers) / max(len(self.answers) + len(self._open) + self._n_later, 1)

    def _new_estimator(self, s: float) -> Estimator:
        call = self.call
        simulator = Simulator(Case(call.model, s), call.seed, self._jobs)
        goal = call.goal._replace(most_effort=_SAVED_EFFORT if self.saved else np.inf)
        if np.inf > goal.t > _LONGEST_TIME * simulator.natural_time:
            raise ValueError(
                f"t = {goal.t:g} is over {_LONGEST_TIME:.0e} natural times: leave it out"
            )
        if not s:
            goal = goal._replace(rtol=0, atol=_TOLERANCE_AT_ZERO / simulator.natural_time)
            return Estimator(simulator, goal, [])
        return Estimator(simulator, goal, self._ladder, functools.partial(self._given, simulator))

    def _usable_estimators(self, values: Sequence[float]) -> list[Estimator]:
        """The searches at these values, if their phases can be of use elsewhere."""
        known = [s for s in values if s and s in self._estimators]
        return [self._estimators[s] for s in known if not self.answers[s].may_be_infinite]

    def _own_guide(self, s: float) -> LogH | None:
        return log_h_at(self.call.guide, self.call.model, np.array(s))[0]

    def _given(self, simulator: Simulator) -> dict[str, Phase]:
        """The user's starts, and the user's guide with the start that it names."""
        guide, model, s = self.call.guide, simulator.model, simulator.s
        starts = enumerate(self.call.starts)
        phases = {f"starts[{k}]": Phase.at(simulator, chosen(x, np.newaxis)) for k, x in starts}
        if guide is None:
            return phases
        states = first_states_of(guide, model, s)
        is_alike = isinstance(guide, Guide) and guide._features is self.call.features
        first = simulator.own_states(_N_FIRST_STATES) if states is None else states
        guided = Phase.at(simulator, first)._replace(
            guide=self._own_guide(s),
            label=describe(guide),
            about=guide._learned[guide._nearest(s)].about if is_alike else None,
            rounds_to_keep=np.inf,
        )
        return phases | {"" if states is None else "the guide's start": guided}


@contextlib.contextmanager
def opened(
    call: Call,
    n_values: int,
    max_seconds: Any,
    checkpoint: files.Path | None,
    devices: Any,
    progress: bool | None,
) -> Iterator[Study]:
    """A `Study` of about ``n_values`` values of ``s``, with its executor running.

    Its checkpoint is locked meanwhile, and saved on leaving.
    """
    is_alone = jax.process_count() == 1
    hosts = make_hosts(devices if is_alone or devices is not None else jax.local_devices())
    executor = Executor(hosts, positive("max_seconds", max_seconds), progress)
    guides = log_h_at(call.guide, call.model, np.array(1.0))
    with SearchCheckpoint.opened(checkpoint) as saved, executor:
        if saved is not None:
            _require_same_call(saved, call, Identity.of(guides))
        study = Study(call, PackedJobs(executor, n_values), saved)
        try:
            with interrupts.keeping(study.so_far):
                yield study
        finally:
            if saved is not None:
                saved.save()


def _require_same_call(saved: SearchCheckpoint, call: Call, guide: Identity) -> None:
    description = call.model._description()
    saved.require_identity("model", Identity.of(call.model), description)
    saved.require_identity("guide", guide, description)
    traced = call.features and Function("features", call.features, call.model._state)
    saved.require_identity("features", Identity.of(traced), description)
    starts = digest(*jax.tree.leaves(call.starts))
    saved.require_same({"seed": call.seed, "t": call.goal.t, "starts": starts})
    files.remove_leftovers(saved.path)
