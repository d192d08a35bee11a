"""From a model to its phases at one ``s``, each with a trained guide."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._contract import Family, blank_states, build
from jaxldf._population.herd import N_BLOCKS
from jaxldf._population.layout import slots
from jaxldf._search.phase import Aim, Phase
from jaxldf._search.point import Point
from jaxldf._search.rivals import Ranking, contenders
from jaxldf._search.scouts import Survey, held, scouting_width, settled, surveyed
from jaxldf._search.training import borrowed, carried, confined, prepare, trained
from jaxldf._search.trial import Failure
from jaxldf._search.ventures import ventures_of
from jaxldf._sweep.runner import in_threads
from jaxldf._tree import chosen, numbers_of

#: It is told the stage, and the phases as they stand.
Report = Callable[[str, Sequence[Phase]], None]
#: A weight that grows faster by so many of its standard deviations in the leading phase.
_UNFELT = 100


class Explored(NamedTuple):
    #: It has no phases if the time ran out at once.
    ranking: Ranking
    survey: Survey


class _Contest:
    """Phases are trained side by side, and dropped as they lose."""

    def __init__(self, point: Point, aim: Aim, vital: set[str], report: Report) -> None:
        """If a phase that ``vital`` names cannot run, that is an error."""
        self.point, self.aim, self.vital, self.report = point, aim, vital, report
        self.ranking = Ranking([])

    def hold(self, phases: list[Phase]) -> None:
        self._train(phases)
        if len(self.ranking.phases) > 1:
            leader, *rivals = self.ranking.phases
            rivals = in_threads(lambda x: borrowed(self.point, x, leader, self.aim), rivals)
            self._train([leader, *rivals])

    def _train(self, phases: list[Phase]) -> None:
        while True:
            trainees = [x for x in in_threads(self._trained, phases) if x]
            phases, gap, ties = contenders(trainees, self.aim.slack)
            phases = [x for x in phases if not _explains(self.point, phases[0], x, self.aim.slack)]
            self.ranking = Ranking(phases, min(gap, self.ranking.gap), [*self.ranking.ties, *ties])
            self.report("training", phases)
            if all(phase.is_trained for phase in phases):
                return

    def _trained(self, phase: Phase) -> Phase | None:
        try:
            return phase if phase.is_trained else trained(self.point, phase, self.aim)
        except Failure as failure:
            if phase.name not in self.vital:
                return None  # where a scout has gone is not the model's fault
            raise failure.examined() from None


def explored(
    point: Point,
    ladder: Sequence[Family],
    aim: Aim,
    given: Sequence[Phase] = (),
    report: Report = lambda stage, phases: None,
    neighbours: Sequence[tuple[float, Phase]] = (),
) -> Explored:
    """``given`` are further phases. One without a name lends its guide to the model's start.

    ``neighbours`` are phases at other values of ``s``.
    """
    model = point.model

    def first_family() -> Family | None:
        if not ladder:
            return None
        family = ladder[0].suited(point.own_states(N_BLOCKS * scouting_width(point)))
        prepare(point, family, blank_states(model))
        return family

    def new(name: str, states: Any) -> Phase:
        return Phase.at(point, name, states)._replace(family=family)

    report("scouting", [])
    tasks = first_family, lambda: settled(point), lambda: ventures_of(model)
    family, (race, survey), _ = in_threads(lambda f: f(), tasks)
    contest = _Contest(point, aim, {"", *(x.name for x in given)}, report)
    with contextlib.suppress(TimeoutError):
        extremes = {
            x.name: chosen(x.state, np.newaxis) for x in build.telling_starts(model, point.s)
        }
        survey = surveyed(point, race, survey, list(extremes.values()))
        found = {name: new(name, states) for name, states in survey.phases.items()}
        for phase in given:
            found.setdefault(phase.name, new(phase.name, phase.origin))
            guide: Any = {"form": phase.form, "label": phase.label, "about": phase.about}
            # Where no guide can be learned, the user's serves every phase.
            for name in found if phase.form is not None and not ladder else [phase.name]:
                found[name] = found[name]._replace(**guide)
        contest.hold([*found.values(), *_carried(point, neighbours, aim)])
        phases = contest.ranking.phases
        if any(phase.runs_away for phase in phases):
            return Explored(contest.ranking, survey._replace(is_rising=True))
        if survey.greediest is not None:
            extremes["the scouts' best state"] = survey.greediest
        if others := _unexplained(point, phases[0], extremes, aim.slack):
            narrow = _narrow(point, phases[0], others[0][1], aim) if len(extremes) == 1 else []
            report("training", [*phases, *narrow])  # so that a later fall is noticed
            contest.hold([*phases, *(new(*x) for x in others), *narrow])
    return Explored(contest.ranking, survey)


def followed(
    point: Point, neighbours: Sequence[tuple[float, Phase]], aim: Aim, report: Report
) -> Ranking:
    """Without scouts: only these phases, from other values of ``s``, compete."""
    contest = _Contest(point, aim, set(), report)
    with contextlib.suppress(TimeoutError):
        contest.hold(_carried(point, neighbours, aim))
    return contest.ranking


def _carried(point: Point, neighbours: Sequence[tuple[float, Phase]], aim: Aim) -> list[Phase]:
    def one(place: int) -> Phase | None:
        origin, phase = neighbours[place]
        rank = sum(s == origin for s, _ in neighbours[:place])
        name = f"the phase at s = {origin:g}" + f" ({rank + 1})" * bool(rank)
        with contextlib.suppress(ValueError):  # its guide may not suit this s
            return carried(point, phase._replace(name=name), origin, aim)
        return None

    return [x for x in in_threads(one, range(len(neighbours))) if x]


def _explains(point: Point, leader: Phase, other: Phase, slack: Callable[[float], float]) -> bool:
    """Whether the leader's guide is exact in the other phase too, which then cannot be higher."""
    family = leader.family
    if other is leader or not leader.seen.is_exact or leader.theta is None or family is None:
        return False
    problem = family.problem(point.model, point.s, other.samples.states)
    if problem.listed():  # it knows only its own states
        return False
    count = slots(other.samples)
    with np.errstate(all="ignore"):
        guided, plain = (
            abs(problem.local(x * leader.theta)[:count] - leader.seen.psi) for x in (1, 0)
        )
    return bool(guided.max() < 1e-5 * plain.max() + slack(leader.seen.psi) / 10)


def _unexplained(
    point: Point, leader: Phase, named: dict[str, Any], slack: Callable[[float], float]
) -> list[tuple[str, Any]]:
    """Those states around which selection might hold a higher phase, which no race would show.

    Over the states of a phase, the mean local eigenvalue under any guide is at least its psi.
    """
    if leader.family is None or leader.theta is None or point.model.discrete:
        return []
    found: list[tuple[str, Any]] = []
    seen = leader.seen
    for name, states in named.items():
        problem = leader.family.problem(point.model, point.s, states)
        with np.errstate(all="ignore"):
            guided, plain = (
                problem.local(x * leader.theta)[: slots(states)].mean() - seen.psi for x in (1, 0)
            )
        is_known = any((numbers_of(states)[0] == numbers_of(x)[0]).all() for _, x in found)
        if plain > 0 and not guided < max(slack(seen.psi), plain / 10) and not is_known:
            found.append((name, states))
    return found


def _narrow(point: Point, leader: Phase, states: Any, aim: Aim) -> list[Phase]:
    """A phase around these states, if their reward leaves no trace in the leading phase.

    Unguided clones might all leave them before a guide has been fitted.
    """
    family: Any = leader.family
    with np.errstate(all="ignore"):
        problem = family.problem(point.model, point.s, states)
        lead = problem.local(0 * leader.theta)[: slots(states)].max() - leader.seen.psi
    can_be_fitted = family.is_linear and family.subsets() and not problem.listed()
    if can_be_fitted and lead > _UNFELT * leader.spread:
        with contextlib.suppress(ValueError):  # it cannot run there
            phase = Phase.at(point, "a narrow phase", held(point, states))
            return [confined(point, phase, family, aim)]
    return []
