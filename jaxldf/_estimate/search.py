"""The search for psi at one ``s``: find the phases, and run the best until it is precise enough.

Each trial is planned from those before it and has seeds of its own. Only the last gives the result.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxldf._analysis.doubts import SOARING, of_far_paths
from jaxldf._analysis.lines import Derivatives
from jaxldf._contract import Family, extreme_starts
from jaxldf._estimate.answer import Answer, settings_of
from jaxldf._estimate.highest import Highest, highest_of, retested
from jaxldf._estimate.plan import (
    OUT_OF_TIME,
    PILOT,
    RISING,
    ROUNDING,
    SLID,
    Goal,
    Plan,
    is_cheap,
    least_work,
    longer_lines,
    next_plan,
    problem,
    wide,
    worth_climbing,
)
from jaxldf._estimate.track import Track, measured
from jaxldf._guiding.guide import Lesson
from jaxldf._search.explore import Report, explored, followed
from jaxldf._search.phase import Aim, Phase, observed
from jaxldf._search.point import Point
from jaxldf._search.rivals import Ranking, contenders, lasting_difference
from jaxldf._search.scouts import Survey
from jaxldf._search.seen import Seen
from jaxldf._search.training import climbed, refined, restrained
from jaxldf._search.ventures import far_floor
from jaxldf._sweep.runner import in_threads

#: A measurement lasts at least so many natural times; so many waits for the slowest move that
#: matters; and so many times one over the gap to the next phase, which it may mix with.
_NATURAL_TIMES, _SLOW_WAITS, _GAPS = 40, 5, 3
#: A guide under which the lines still wander after so many trials is given up.
_MOST_WANDERINGS = 3
#: With less time than this, no better guide is sought.
_TRAINING_SECONDS = 8
#: A guide is fitted again when longer runs have raised kappa so many times.
_STALE = 10


class Findings(NamedTuple):
    """What a search knows beside its tracks."""

    #: Whether the phases have been found and trained.
    is_explored: bool = False
    is_rising: bool = False
    #: The psi of an exact guide that was given up, because the clones never came to rest under it.
    abandoned: float = -np.inf
    #: By how much the observable differs in another phase with the same psi.
    tie: float = 0.0
    #: From the best phase down to the next.
    gap: float = np.inf


class Helpers(NamedTuple):
    #: The search's part of the seconds that are left.
    share: Callable[[], float]
    #: It is called whenever the search could be saved.
    report: Report
    #: In nanoseconds: a trial pauses for that so often.
    most_effort: float = np.inf


class Search:
    def __init__(
        self, point: Point, goal: Goal, ladder: Sequence[Family], helpers: Helpers
    ) -> None:
        self.point, (self.share, self.report, self.most_effort) = point, helpers
        self.goal = goal._replace(least_time=_NATURAL_TIMES * point.unit, unit=point.unit)
        self.ladder, self.aim = ladder, Aim(functools.partial(is_cheap, goal), goal.slack)
        self.tracks: list[Track] = []
        self.highest: Highest | None = None
        self.findings, self._survey = Findings(), Survey({}, np.nan, np.nan)

    def explore(
        self, given: Sequence[Phase], neighbours: Sequence[tuple[float, Phase]], scouts: bool
    ) -> None:
        """Without ``scouts``, it follows the neighbours' phases, if they can run here."""

        def report(stage: str, phases: Sequence[Phase]) -> None:
            self.tracks = [Track(x, fitted_at=x.seen.kappa) for x in phases] or self.tracks
            self.highest = highest_of(self.highest, phases)
            self.report(stage, phases)

        point, ranking = self.point, Ranking([])
        if not scouts:
            ranking = followed(point, neighbours, self.aim, report)
        if not ranking.phases and (scouts or point.runner.seconds_left() > 0):
            given = [*given, *(track.phase for track in self.tracks)]
            ranking, self._survey = explored(
                point, self.ladder, self.aim, given, report, neighbours
            )
        self.findings = Findings(is_rising=self._survey.is_rising)
        if ranking.phases:
            self._mind(ranking)
            self.findings = self.findings._replace(is_explored=point.runner.seconds_left() > 0)
            report("measuring", ranking.phases)

    def answer(self, patience: float = np.inf) -> Answer:
        """It goes on from where it was, and begins nothing new after ``patience`` seconds."""
        if not self.tracks:
            return self._of_the_pilot()
        self._mind_gap(self.findings.gap, self.tracks[0].phase.seen)
        self._mind_slow_moves(self.tracks[0].phase)
        self.tracks = [track._replace(obstacle="") for track in self.tracks]
        pause = self.point.runner.seconds_left() - patience
        while working := self._working():
            if any(x.phase.runs_away or self._has_soared(x) for x in working):
                self.findings = self.findings._replace(is_rising=True)
                break
            if self._far_floor() > SOARING * abs(self.best.phase.seen.psi):
                break  # no run can help
            if self.point.runner.seconds_left() < pause:
                self.tracks = [x._replace(obstacle=x.obstacle or OUT_OF_TIME) for x in self.tracks]
                break
            seconds = self.share() * self.point.runner.n_workers / len(working)
            moved = in_threads(functools.partial(self._advanced, seconds=seconds), working)
            self.highest = highest_of(self.highest, [x.phase for x in moved])
            by_name = {x.phase.name: x for x in (*self.tracks, *moved)}
            ranking = contenders([x.phase for x in by_name.values()], self.goal.slack)
            self._mind(ranking)
            self.tracks = [by_name[phase.name] for phase in ranking.phases]
            self.report("measuring", ranking.phases)
        self.tracks = [x if x.is_paused else x._replace(trials=()) for x in self.tracks]
        return self._concluded()

    def _working(self) -> list[Track]:
        """The tracks that can go on. If they have all slid below an earlier measurement, that one
        is repeated first, and its phase joins them if it stands the test."""
        highest = self.highest
        if highest is not None and self._has_slid() and highest.may_be_retested:
            with contextlib.suppress(TimeoutError):
                self.report("measuring again", [highest.phase])
                later = [track.phase.seen for track in self.tracks]
                self.highest, track = retested(self.point, self.goal, highest, later)
                self.tracks += [] if track is None else [track]
            self.highest = self.highest or highest_of(None, [x.phase for x in self.tracks])
        return [x for x in self.tracks if not x.obstacle and self._has_work(x)]

    def _has_slid(self) -> bool:
        seen = [track.phase.seen for track in self.tracks]
        return self.highest is not None and self.highest.is_above(seen, self.goal)

    @property
    def best(self) -> Track:
        return max(self.tracks, key=lambda x: x.phase.seen.psi - x.phase.seen.stderr)

    def _of_the_pilot(self) -> Answer:
        point, survey = self.point, self._survey
        settings = settings_of(point.model, [16], 10 * point.unit, point.first_dt())
        reason = f"{PILOT} {OUT_OF_TIME}"
        return Answer(survey.psi, survey.stderr, reason, settings, visited=survey.phases.get(""))

    def _concluded(self) -> Answer:
        point, best, abandoned = self.point, self.best, self.findings.abandoned
        reasons = [self._problem(best)]
        if self.highest is not None and self._has_slid():
            lower, best = best.phase.seen.psi, Track(self.highest.phase)
            reasons = [SLID.format(lower)]
        elif self.highest is not None and self.highest.is_better_than(best.phase):
            best = Track(self.highest.phase, obstacle=best.obstacle)
        phase, seen = best.phase, best.phase.seen
        floor = max((x.floor for x in extreme_starts(point.model, point.s)), default=-np.inf)
        if seen.psi + 4 * seen.stderr < floor:
            reasons.append(f"The runs fell below {floor:.6g}, which resting in one state gives.")
        elif (far := self._far_floor()) > seen.psi:
            reasons.append(of_far_paths(far, seen.psi))
        psi, stderr = max(seen.psi, floor), seen.stderr
        if not seen.is_exact or (phase.family is not None and phase.family.is_partial):
            stderr = np.hypot(stderr, self.goal.resolution(psi))
        if not seen.is_exact and abandoned > psi + 4 * stderr:
            reasons.append(
                "The value holds if the clones come to rest, which takes longer than the run; "
                f"within that time psi was {psi:.4g}."
            )
            psi, stderr = abandoned, (abandoned - psi) / 2
        elif self.findings.is_rising or (any(reasons) and phase.has_risen(300)):
            reasons.append(RISING)
        if rivals := [x for x in self.tracks if x is not best and self._problem(x)]:
            reasons.append(
                f"Another phase, near psi = {rivals[0].phase.seen.psi:.4g}, may be the higher."
            )
        is_only_imprecise = not any(reasons[1:]) and reasons[0] == wide(
            self.goal, seen.psi, seen.stderr
        )
        reasons += [x.obstacle for x in (best, *rivals) if x.obstacle and self._problem(x)][:1]
        settings = settings_of(point.model, seen.shape.sizes.tolist(), seen.t_max, seen.dt) | {
            "seeds": [point.seed],
            "guide": phase.label,
            "start": phase.name,
            "n_realizations": seen.shape.per_herd * seen.shape.n_herds,
            **({} if seen.step is None else {"step": seen.step}),
        }
        lesson = Lesson.of(point, phase, self.ladder)
        reason, derivatives = " ".join(filter(None, reasons)), self._derivatives(best)
        found = psi, stderr, reason, settings, seen.p_value, lesson, phase.samples.states
        return Answer(*found, derivatives, is_only_imprecise)

    def _far_floor(self) -> float:
        """If it is clearly above the best phase; or else minus infinity."""
        seen = self.best.phase.seen
        highest = seen.psi + 4 * seen.stderr + self.goal.slack(seen.psi)
        return far_floor(self.point.model, self.point.s, highest)

    def _derivatives(self, best: Track) -> Derivatives:
        """Where two phases cannot be told apart by psi, the mean may be that of either."""
        found, seen = best.derivatives or Derivatives(), best.phase.seen
        rivals = [abs(x.phase.seen.observable - seen.observable) for x in self.tracks]
        tie = max(self.findings.tie, *rivals)
        if not tie > 5 * found.mean_error:
            return found
        error = np.hypot(found.mean_error, tie / 2)
        return found._replace(mean_error=error, susceptibility_error=np.inf)

    def _problem(self, track: Track) -> str:
        return problem(self.goal, track.phase.seen) or PILOT * (track.derivatives is None)

    def _has_soared(self, track: Track) -> bool:
        """Whether psi has grown beyond all measure, and still does not settle."""
        is_measured = track.derivatives is not None
        return is_measured and track.phase.has_risen(300) and bool(track.phase.seen.size_doubt)

    def _has_work(self, track: Track) -> bool:
        return bool(track.is_paused or self._problem(track) or self._for_derivatives(track))

    def _for_derivatives(self, track: Track) -> Plan | None:
        is_short = track.derivatives is not None and track.derivatives.is_short
        return longer_lines(track.phase.seen, self.share()) if is_short else None

    def _mind(self, ranking: Ranking) -> None:
        leader, found = ranking.phases[0], self.findings
        ties = [lasting_difference(self.point, leader, x, self.aim) for x in ranking.ties[-2:]]
        self.findings = found._replace(tie=max([found.tie, *ties]), gap=min(found.gap, ranking.gap))
        self._mind_gap(ranking.gap, leader.seen)

    def _mind_gap(self, gap: float, seen: Seen) -> None:
        if gap > self.goal.tolerance(seen.psi):
            slowness = (
                f"Another phase lies only {gap:.2g} lower, and the run is too short to mix with it."
            )
            self.goal = self.goal.lasting(_GAPS / gap, slowness)

    def _mind_slow_moves(self, phase: Phase) -> None:
        """Once the phases have raced, a move cannot shift psi by more than its mean rate."""
        when_open, mean = self.point.model._slow_rates(phase.samples.states)
        order = np.argsort(when_open)
        matters = np.cumsum(mean[order]) > self.goal.slack(phase.seen.psi)
        if matters.any():
            rate = when_open[order][matters][0]
            slowness = (
                f"The time scales are far apart: a move of rate {rate:.2g}, beside rates up to "
                f"{when_open.max():.2g}, needs a run of length {_SLOW_WAITS / rate:.2g}."
            )
            self.goal = self.goal.lasting(_SLOW_WAITS / rate, slowness)

    def _advanced(self, track: Track, seconds: float) -> Track:
        seen, is_measured = track.phase.seen, track.derivatives is not None
        try:
            if track.is_paused and not track.wanderings:
                return self._measured(track, Plan(seen.shape, track.until, seen.step, True))
            if not self._problem(track) and (longer := self._for_derivatives(track)):
                return self._measured(track, longer)
            if track.wanderings >= _MOST_WANDERINGS:
                if seen.is_exact:
                    self.findings = self.findings._replace(abandoned=seen.psi)
                return Track(restrained(self.point, track.phase, self.aim))
            is_rough = len(self.tracks) > 1 and not is_measured  # that may settle the contest
            if not is_rough and (better := self._improved(track)) is not None:
                return better if better.phase.seen is seen else better.anew()
            goal = self.goal._replace(atol=max(self.goal.atol, seen.stderr * is_rough))
            limit = track.limit if track.trials else is_measured * seen.t_max
            plan = next_plan(goal, seen, seconds, limit)
            if plan == ROUNDING and (unguided := self._unguided(track)) is not None:
                return unguided
            if isinstance(plan, str):
                return track._replace(obstacle=plan)
            return self._measured(track, plan)
        except TimeoutError:
            return track._replace(obstacle=OUT_OF_TIME)
        except ValueError as error:
            return track._replace(obstacle=f"A longer run failed: {str(error).partition('. ')[0]}.")

    def _unguided(self, track: Track) -> Track | None:
        """Without its guide, if that rounds less: at a tiny ``s`` a guide's terms nearly cancel."""
        phase = track.phase
        if phase.form is None:
            return None
        plain = phase._replace(form=None, family=None, theta=None, label="none")
        plain = observed(self.point, plain._replace(rung=len(self.ladder)), self.aim)
        return Track(plain) if plain.seen.rounding < phase.seen.rounding / 3 else None

    def _measured(self, track: Track, plan: Plan) -> Track:
        return measured(self.point, self.goal, track, plan, self.most_effort)

    def _improved(self, track: Track) -> Track | None:
        """After one more attempt at a better guide, if that is worth its time."""
        phase, rung = track.phase, track.phase.rung
        if self.share() < _TRAINING_SECONDS or not worth_climbing(self.goal, phase.seen, True):
            return None
        needed = (
            least_work(self.goal, phase.seen) * phase.seen.seconds / self.point.runner.n_workers
        )
        if (
            0 < self.share() - needed < 2 * _TRAINING_SECONDS
        ):  # there is time to measure, but no more
            return None
        self.report("training", [phase])
        is_stale = phase.seen.kappa > _STALE * track.fitted_at and phase.theta is not None
        is_restored = track.fitted_at == np.inf and phase.theta is None and phase.form is not None
        if phase.family is not None and (is_stale or is_restored):
            better = climbed(self.point, phase, phase.family, self.aim)
            return track._replace(phase=better, fitted_at=phase.seen.kappa)
        if phase.seen.kappa > 3 * track.polished_at:
            polished = refined(self.point, phase, self.aim)
            kappa = max(polished.seen.kappa, phase.seen.kappa * bool(track.polished_at))
            return track._replace(phase=polished, polished_at=kappa)
        if rung >= len(self.ladder):
            return None
        family = self.ladder[rung] if rung else None
        has_room = self.share() > 3 * _TRAINING_SECONDS and worth_climbing(
            self.goal, phase.seen, False
        )
        if not (has_room or family is None or family.is_linear):
            return None
        return track._replace(
            phase=climbed(self.point, phase, family, self.aim)._replace(rung=rung + 1)
        )
