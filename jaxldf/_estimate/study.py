"""The searches of one call: what they share, and how they check each other."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf import _arguments, _files, _interrupts
from jaxldf._analysis import neighbours
from jaxldf._analysis.neighbours import Points
from jaxldf._contract import (
    Form,
    Function,
    Identity,
    Process,
    Wishes,
    extreme_starts,
    require_known,
)
from jaxldf._estimate.answer import Answer, gathered, solved_answer
from jaxldf._estimate.finite import FiniteSearch
from jaxldf._estimate.plan import OUT_OF_TIME, STOPPED, Goal
from jaxldf._estimate.saved import SavedSearches
from jaxldf._estimate.search import Helpers, Search
from jaxldf._guiding.guide import Guide, describe, forms_of, origins_of
from jaxldf._numerics.platform import free_programs, unchecked, working_on
from jaxldf._results.estimate import Estimate
from jaxldf._search.board import Board
from jaxldf._search.phase import Phase
from jaxldf._search.point import Point
from jaxldf._sweep.hosts import make_team
from jaxldf._sweep.runner import Runner
from jaxldf._sweep.settings import checked_seed, positive
from jaxldf._tree import chosen, digest

#: In nanoseconds by `Layout.effort`: with a checkpoint, a trial is saved so often.
_SAVED_EFFORT = 1.5e10
#: In natural times.
_LONGEST_TIME = 1e8
_CLASH = "It breaks the convexity of psi beside s = {:g}, so one of the two is wrong."


class Call(NamedTuple):
    """The arguments that `estimate` and `curve` share, checked."""

    model: Process
    goal: Goal
    seed: int
    starts: list[Any]
    guide: Any
    features: Any
    t: float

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
        return cls(model, Goal(rtol, atol, 0), seed, states, guide, features, t)


class Study:
    def __init__(
        self, call: Call, runner: Runner, board: Board, saved: SavedSearches | None
    ) -> None:
        self.call, self.runner, self.board, self.saved = call, runner, board, saved
        self.ladder = call.model._families(Wishes(call.features))
        if call.features is not None and not self.ladder:
            raise ValueError(
                f"features are for a process with rates or a drift; got {call.model!r}"
            )
        self.answers: dict[float, Answer] = {}
        #: The values of ``s``, if the caller chose them.
        self.asked: np.ndarray | None = None
        self._searches: dict[float, Search] = {}
        self._repeated: set[float] = set()
        #: The share of the time left after which a search gives way to others.
        self.patience = np.inf

    def answer(self, s: float, beside: Sequence[float] = (), scouts: bool = True) -> Answer:
        """A second call goes on. The phases found ``beside`` it compete here too."""
        model, goal, _, starts, _, _, t = self.call
        try:
            found = solved_answer(model, s, t, goal, starts) or self._searched(s, beside, scouts)
        except ValueError as error:
            if s:
                raise
            warnings.warn(f"the derivatives at s = 0 could not be measured: {error}", stacklevel=2)
            found = Answer(0.0, 0.0, "", {})
        if not s:  # probability is conserved, so only the derivatives were sought
            found = found._replace(psi=0.0, stderr=0.0, reason="", lesson=None, p_value=1.0)
        if self.runner.is_stopped:
            found = found._replace(reason=found.reason.replace(OUT_OF_TIME, STOPPED))
        self.answers[s] = found
        if self.saved is not None:
            self.saved.keep_answers({s: found})
        return found

    def so_far(self) -> Estimate | None:
        """At the values that were asked for, or else at those that have an answer."""
        s = np.array(sorted(self.answers)) if self.asked is None else self.asked
        for value in s.ravel().tolist():
            self.answers.setdefault(value, Answer(np.nan, np.nan, STOPPED, {}))
        return self.estimate(s) if s.size else None

    def points(self) -> Points:
        """Those that have a value and a slope."""
        rows = [
            (s, x.psi, x.stderr, *x.derivatives[:4], not x.reason)
            for s, x in sorted(self.answers.items())
            if np.isfinite(x.psi + x.derivatives.mean) and not x.may_be_infinite
        ]
        return Points.of(rows)

    def recheck(self) -> None:
        """Run each point again that lies below a neighbour's tangent, from that one's phase too."""
        clashes = neighbours.clashes(self.points())
        suspects = {s: x for pair in clashes for s, x in (pair, pair[::-1])}
        doubted = [s for s in suspects if s in self._searches and s not in self._repeated]
        if not doubted or self.runner.seconds_left() < 0:
            return
        phases = {s: self._phases([s, suspects[s]]) for s in doubted}

        def again(s: float) -> None:
            search = self._new_search(s, resumes=False)
            with contextlib.suppress(ValueError):
                search.explore([], phases[s], scouts=False)
                if search.tracks and not search.answer().lacks_time:
                    self._searches[s] = search
                    self.answer(s)

        self._repeated |= set(doubted)
        self.board.map(again, doubted)

    def estimate(self, s: np.ndarray, **more: Any) -> Estimate:
        answers, points = dict(self.answers), self.points()
        for pair in neighbours.clashes(points):
            for own, other in (pair, pair[::-1]):
                if own:
                    answers[own] = answers[own]._replace(reason=_CLASH.format(other))
        for value, sharper in neighbours.sharpened(points).items():
            if not answers[value].reason:
                answers[value] = answers[value]._replace(derivatives=sharper)
        call = self.call
        answers = {value: answers[value] for value in s.ravel().tolist()}
        if self.saved is not None:
            self.saved.keep_answers(answers, more.get("transitions"))
        return gathered(call.model, s, answers, call.features, call.seed, t=call.t, **more)

    def _searched(self, s: float, beside: Sequence[float], scouts: bool) -> Answer:
        search = self._searches.get(s) or self._new_search(s)
        if not search.findings.is_explored:
            given = self._given(search.point) if s else []
            search.explore(given, self._phases(beside) if s else [], scouts or not s)
        self._searches[s] = search
        found = search.answer(self.patience * max(self.runner.seconds_left(), 1))
        if self.saved is not None:
            self.saved.keep(search)
        return found

    def _new_search(self, s: float, resumes: bool = True) -> Search:
        model, goal, seed, _, _, features, t = self.call
        point, show = Point.of(model, s, seed, self.runner), self.board.reporter(s)
        if np.inf > t > _LONGEST_TIME * point.unit:
            raise ValueError(f"t = {t:g} is over {_LONGEST_TIME:.0e} natural times: leave it out")

        def report(stage: str, phases: Sequence[Phase]) -> None:
            show(stage, phases)
            if self.saved is not None and resumes:
                self.saved.keep(search)

        helpers = Helpers(self.board.share, report, _SAVED_EFFORT if self.saved else np.inf)
        goal, ladder = (goal, self.ladder) if s else (Goal(0, 1e-3 / point.unit, 0), [])
        arguments = point, goal, ladder, helpers
        search = Search(*arguments) if t == np.inf else FiniteSearch(*arguments, t=t)
        if self.saved is not None and resumes:
            self.saved.restore(search, self._form(s), features)
        return search

    def _phases(self, values: Sequence[float]) -> list[tuple[float, Phase]]:
        sound = [
            s for s in values if s and s in self._searches and not self.answers[s].may_be_infinite
        ]
        known = {s: self._searches[s] for s in sound}
        return [(s, x.phase) for s, search in known.items() for x in search.tracks[:2]]

    def _form(self, s: float) -> Form | None:
        return forms_of(self.call.guide, self.call.model, np.array(s))[0]

    def _given(self, point: Point) -> list[Phase]:
        guide, starts = self.call.guide, enumerate(self.call.starts)
        phases = [Phase.at(point, f"starts[{k}]", chosen(x, np.newaxis)) for k, x in starts]
        if guide is None:
            return phases
        form = self._form(point.s)
        name, origin = origins_of(guide, point.model, point.s)[0]
        known = {x.name: chosen(x.state, np.newaxis) for x in extreme_starts(point.model, point.s)}
        origin = known.get(name) if origin is None else origin
        guided = (
            Phase.at(point, "", point.own_states(16))
            if origin is None
            else Phase.at(point, "the guide's start", origin)
        )
        is_alike = isinstance(guide, Guide) and guide._features is self.call.features
        about = guide._about_form(guide._nearest(point.s)) if is_alike else None
        return [*phases, guided._replace(form=form, label=describe(guide), about=about)]


@contextlib.contextmanager
def opened(
    call: Call,
    max_seconds: Any,
    checkpoint: _files.Path | None,
    devices: Any,
    progress: bool | None,
) -> Iterator[Study]:
    deadline = time.monotonic() + positive("max_seconds", max_seconds)
    is_alone = jax.process_count() == 1
    team = make_team(devices if is_alone or devices is not None else jax.local_devices())
    forms = forms_of(call.guide, call.model, np.array(1.0))
    free_programs()
    with (
        working_on(team.devices[0]),
        unchecked(),
        SavedSearches.opened(checkpoint) as saved,
        Runner(team.devices, deadline) as runner,
        Board(runner, progress) as board,
    ):
        if saved is not None:
            _require_same_call(saved, call, Identity.of(forms))
        study = Study(call, runner, board, saved)
        try:
            with _interrupts.keeping(study.so_far):
                yield study
        finally:
            if saved is not None:
                saved.save()


def _require_same_call(saved: SavedSearches, call: Call, guide: Identity) -> None:
    description = call.model._description()
    saved.require_identity("model", Identity.of(call.model), description)
    saved.require_identity("guide", guide, description)
    traced = call.features and Function("features", call.features, call.model._state)
    saved.require_identity("features", Identity.of(traced), description)
    starts = digest(*jax.tree.leaves(call.starts))
    saved.require_same({"seed": call.seed, "t": call.t, "starts": starts})
    _files.remove_leftovers(saved.path)
