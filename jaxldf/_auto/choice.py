"""Choose a guide and a length for a sweep, by running it.

After each sweep, `_Chooser.revise` searches where there is doubt, and holds the sweep against what
the search found. It then adds a guide, lengthens the run, or lets the choice stand.
"""

import concurrent.futures
import functools
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from jaxldf._auto.job import Choice, Job, Reference
from jaxldf._auto.screening import Findings, screen
from jaxldf._auto.summary import Summary, summaries_of
from jaxldf._controller.diagnostics import far_paths
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Goal
from jaxldf._doubts import Code, in_words
from jaxldf._estimate.answer import Answer, solved_answer
from jaxldf._estimate.study import Call, opened
from jaxldf._executor.hosts import Hosts
from jaxldf._guiding.guide import Guide
from jaxldf._jax.platform import with_settings
from jaxldf._race.verdict import scale_of
from jaxldf._sampler.simulator import doubt_from
from jaxldf._sampler.tail_bounds import far_bound
from jaxldf._storage import files
from jaxldf._storage.format import GUIDE, Stored
from jaxldf._sweep.settings import USUAL_CLONES, USUAL_T_MAX
from jaxldf._tree import ByContent
from jaxldf.exact._solved import roughly_solved

# Errors, as shares of psi or of the mean observable.

#: A larger 1 / N_c bias calls for a search.
_BIASED = 0.004
#: A larger drift calls for a longer run. Under a guide the error bar is small, so less will do.
_UNSETTLED, _UNSETTLED_IF_GUIDED = 0.015, 0.002
#: Within this, plain cloning agrees with a search.
_AGREES = 0.005
#: A psi or a mean that is further from a search's is refused.
_WRONG_PSI, _WRONG_MEAN = 0.02, 0.05
#: A search removes the error of the time step, which `run` keeps. This is the room for that.
_OF_THE_STEP = 0.03

#: A run is lengthened by this factor, if it took less than this many nanoseconds of a core. They
#: are counted, not timed, so that a seed gives the same result on a busy machine.
_LONGER, _MOST_EFFORT = 4, 6e10
#: Plain cloning is lengthened by at most this factor before a search is called.
_MOST_PLAIN_STRETCH = 16
#: The tolerance of a search, and its seconds: in all, and more for each value of s.
_RTOL, _SECONDS, _SECONDS_EACH = 5e-3, 110, 10
#: Its absolute tolerance is that of a psi which is this share of `scale_of`.
_OF_THE_SCALE = 0.2
#: Up to this many states, solving a chain for its leading eigenvalue is quicker than screening it.
_MOST_SOLVED_STATES = 64
#: A sweep of this many times the usual work at each s is tried at the usual size first.
_LARGE = 25
_USUAL_SIZE = {"n_clones": USUAL_CLONES, "n_realizations": 16}
_USUAL_WORK = USUAL_CLONES * _USUAL_SIZE["n_realizations"] * USUAL_T_MAX


class Refusals(NamedTuple):
    """The reasons, by the value of ``s``, why psi cannot be trusted, or only the mean cannot."""

    psi: dict[float, str]
    mean: dict[float, str]


def run_automatically(job: Job) -> Refusals:
    """Run ``job`` under ``guide="auto"``. Its sweep is then ``job.sweep``."""
    choice = _stored_choice(job)
    if choice is None:
        choice = Choice(stretch=job.least_stretch)
        if _work(job, choice) > _LARGE * _USUAL_WORK or job.hosts.peers:
            choice = _choice_of_the_first_host(job.hosts, _from_a_pilot(job))
    return _sweep_and_revise(job, choice)[1]


def choice_for(job: Job, work: float) -> tuple[Choice, Refusals]:
    """Choose for a caller who makes the run itself, and cannot repeat it.

    ``work`` is that run's clones times time. A sweep is made only if screening raises a doubt, or
    the run is too short.
    """
    values = tuple(job.settings().s.ravel().tolist())
    findings = screen(job.model, values, job.t_max(), work, pilots=True)
    if not findings.doubted and not job.is_too_short:
        return Choice(stretch=job.least_stretch), Refusals({}, {})
    arguments = tuple(sorted((job.arguments | _USUAL_SIZE | {"s": values}).items()))
    return _cached_choice(
        ByContent(job.given_model), job.scheme, arguments, job.hosts, job.progress
    )


@functools.lru_cache(maxsize=16)
def _cached_choice(model: ByContent, scheme: str | None, arguments: Any, *others: Any) -> Any:
    job = Job(model.tree, scheme, dict(arguments), *others)
    return _sweep_and_revise(job, Choice(stretch=job.least_stretch))


def _sweep_and_revise(job: Job, choice: Choice) -> tuple[Choice, Refusals]:
    """Sweep under ``choice``, and again under better ones for as long as that is called for."""
    chooser = _Chooser(job, choice)
    while True:
        sweep = job.simulate(choice)
        if sweep.sums.fault.any():  # the caller reports it
            return choice, Refusals({}, {})
        summaries = summaries_of(sweep, from_half_time=job.arguments.get("burn_in") is not None)
        if choice.is_final:
            return choice, _refusals(job, choice, summaries)
        may_grow = job.is_open_ended and sweep.effort() < _MOST_EFFORT
        old, choice = choice, chooser.revise(choice, summaries, may_grow)
        if (choice.guided, choice.stretch) == (old.guided, old.stretch):
            choice = choice._replace(is_final=True)
            if job.saved is not None:
                job.saved.keep_choice(choice.record(), job.stored_guide(choice))
            return choice, _refusals(job, choice, summaries)


class _Chooser:
    """Revises a choice after each sweep. It screens while the first one runs."""

    def __init__(self, job: Job, choice: Choice) -> None:
        self.job, self.answers = job, dict[float, Answer]()
        self.s = list(dict.fromkeys(job.settings(choice.stretch).s.ravel().tolist()))
        listed = job.model._listed()
        #: Its states and moves, if it is a small chain.
        self.graph = listed[0] if listed and len(listed[0].start) <= _MOST_SOLVED_STATES else None
        self.findings: concurrent.futures.Future[Findings] = concurrent.futures.Future()
        if choice.is_final or choice.references or self.graph is not None:
            self.findings.set_result(Findings(frozenset(), None))
            return
        arguments = job.model, self.s, job.t_max(), _work(job, choice), False
        pool = concurrent.futures.ThreadPoolExecutor(1)
        self.findings = pool.submit(with_settings(screen), *arguments)
        pool.shutdown(wait=False)

    def revise(self, choice: Choice, summaries: dict[float, Summary], may_grow: bool) -> Choice:
        """The choice for the next sweep. It keeps its guide and length if this sweep will do."""
        job, references = self.job, dict(choice.references)
        is_slow = {s for s in self.s if summaries[s].unsettled > _UNSETTLED and job.is_open_ended}
        grows_plainly = may_grow and choice.stretch < _MOST_PLAIN_STRETCH * job.least_stretch

        # Search wherever there is a new doubt, or a drift that a longer plain run may not cure.
        doubted, infinite = self._below_far_paths(summaries, references)
        references |= infinite
        doubted |= self._values_in_doubt(summaries, references) | (
            set() if grows_plainly else is_slow
        )
        if new := [s for s in self.s if s in doubted and s not in references]:
            references |= self._references_at(new, summaries)
            choice = choice._replace(guide=self._guide(choice))
        choice = choice._replace(references=tuple(references.items()))

        # Use a search's guide wherever the sweep disagrees with it, or is biased.
        sound = {s: x for s, x in references.items() if not x.refusal}
        room = _AGREES + _OF_THE_STEP * job.model._has_step / 3
        off = {s for s, x in sound.items() if not summaries[s].agrees_with(x, room)}
        has_guide = set() if choice.guide is None else set(choice.guide.s.ravel().tolist())
        biased = {s for s in sound if summaries[s].is_biased(_BIASED)}
        if unguided := ((off | biased) & has_guide) - set(choice.guided or ()):
            return choice._replace(guided=tuple(sorted({*(choice.guided or ()), *unguided})))

        # Otherwise lengthen the run where it drifts or still disagrees, unless that s is refused.
        is_slow |= {s for s in choice.guided or () if summaries[s].unsettled > _UNSETTLED_IF_GUIDED}
        if choice.stretch < _LONGER * job.least_stretch:
            share = _WRONG_MEAN + _OF_THE_STEP * job.model._has_step
            guided = set(choice.guided or ()) & set(sound)
            is_slow |= {s for s in guided if not summaries[s].confirms_mean_of(sound[s], share)}
        is_slow -= set(references) - set(sound)
        is_worth_it = grows_plainly or not is_slow.isdisjoint(sound) or off
        if may_grow and (is_slow or off) and is_worth_it:
            return choice._replace(stretch=choice.stretch * _LONGER)
        return choice

    def _values_in_doubt(
        self, summaries: dict[float, Summary], judged: Container[float]
    ) -> set[float]:
        """The values of ``s`` that call for a search. The ``judged`` ones have had one."""
        if self.job.is_too_short:
            return set(self.s)
        unjudged = [summaries[s] for s in self.s if s not in judged]
        doubted = {own.s for own in unjudged if own.is_biased(_BIASED) or self._is_refuted(own)}
        return doubted | self.findings.result().doubted

    def _is_refuted(self, own: Summary) -> bool:
        """Whether the model is a small chain whose leading eigenvalue contradicts the sweep."""
        if self.graph is None:
            return False
        psi, mean = roughly_solved(self.graph, self.job.model.discrete, own.s)
        exact = Reference(psi, 0, mean, 0)
        return not (np.isfinite(psi + mean) and own.agrees_with(exact, _AGREES))

    def _below_far_paths(
        self, summaries: dict[float, Summary], judged: Container[float]
    ) -> tuple[set[float], dict[float, Reference]]:
        """The values of ``s`` at which paths far from the start give a higher psi.

        It also returns refusals, where they give so much more that no search would help.
        """
        tail_bounds, below, refused = self.findings.result().tail_bounds, set(), {}
        for s in [s for s in self.s if tail_bounds and s not in judged]:
            own = summaries[s]
            if (bound := far_bound(self.job.model, s, own.ceiling, tail_bounds)) > own.ceiling:
                below.add(s)
            if bound > POLICY.soaring * own.scale:
                refused[s] = Reference(refusal=in_words([far_paths(bound, own.psi)]))
        return below, refused

    def _references_at(
        self, values: list[float], summaries: dict[float, Summary]
    ) -> dict[float, Reference]:
        """Find psi at these values of ``s``: exactly for a small chain, or else by a search."""
        model = self.job.given_model
        if self.graph is not None:
            found = {s: solved_answer(model, s, Goal(_RTOL, 0)) for s in values}
            self.answers |= {s: x for s, x in found.items() if x is not None}
        if left := [s for s in values if s not in self.answers]:
            scale = min((summaries[s].scale for s in left if s), default=1e-9)
            self._search(left, scale)
            # Plain cloning may have been in a phase whose psi is far larger in size.
            found_scales = {s: _scale(self.answers[s], s) for s in left if s}
            if loose := {s: x for s, x in found_scales.items() if 0 < x < _OF_THE_SCALE * scale}:
                self._search(list(loose), min(loose.values()))
        return {s: _reference(self.answers[s], summaries[s]) for s in values}

    def _search(self, values: list[float], scale: float) -> None:
        """Run `estimate`'s search. ``scale``, the size of psi, sets its absolute tolerance."""
        job, atol = self.job, _RTOL * _OF_THE_SCALE * scale
        call = Call.of(job.given_model, _RTOL, atol, 0, None, None, None, None)
        seconds = _SECONDS + _SECONDS_EACH * len(values)
        with opened(call, len(values), seconds, None, job.hosts.devices, job.progress) as study:
            study.at_each(lambda s: _answer_or_failure(study, s), values)
            study.recheck()
        self.answers |= study.answers

    def _guide(self, choice: Choice) -> Guide | None:
        """One `Guide` from all that the searches have learned."""
        learned = {s: x.guide for s, x in self.answers.items() if x.guide is not None}
        has_others = choice.guide is not None and not set(choice.guided or ()) <= set(learned)
        if not learned or has_others:
            return choice.guide  # it came from a checkpoint
        return Guide._of(self.job.given_model, np.array([*learned]), [*learned.values()], None, 0)


def _answer_or_failure(study: Any, s: float) -> None:
    try:
        study.answer(s)
    except ValueError as error:
        study.answers[s] = Answer.unknown(doubt_from(error))


def _scale(answer: Answer, s: float) -> float:
    return float(scale_of(answer.psi, s, np.nan_to_num(answer.derivatives.mean)))


def _reference(answer: Answer, own: Summary) -> Reference:
    """A search's answer as a reference; or a refusal, if it has doubts beyond a wide error bar."""
    is_rough = answer.is_only_imprecise and answer.stderr < _WRONG_PSI * _scale(answer, own.s)
    if not answer.doubts or is_rough or not own.s:
        mean, mean_error = answer.derivatives[:2]
        return Reference(float(answer.psi), float(answer.stderr), float(mean), float(mean_error))
    advice = Code.TEXT("ldf.estimate can take more time; pass its .guide to this call.")
    reason = in_words(advice if x.code is Code.OUT_OF_TIME else x for x in answer.doubts)
    found = f"Plain cloning is in doubt, and a search ended near psi = {answer.psi:.4g}."
    return Reference(refusal=f"{found} {reason}")


def _refusals(job: Job, choice: Choice, summaries: dict[float, Summary]) -> Refusals:
    """Refuse what still disagrees with a search, or still drifts, in the last sweep."""
    refusals, step = Refusals({}, {}), _OF_THE_STEP * job.model._has_step
    remedy = "raise t_max or n_clones" + (", or shorten the step" if job.model._has_step else "")
    for s, found in choice.references:
        own = summaries[s]
        if found.refusal:
            refusals.psi[s] = found.refusal
        elif not own.has_psi_of(found, _WRONG_PSI + step):
            refusals.psi[s] = (
                f"This run gave psi = {own.psi:.4g}, but a search finds {found.psi:.4g}: {remedy}, "
                "or use ldf.estimate."
            )
        elif not own.has_mean_of(found, _WRONG_MEAN + step):
            refusals.mean[s] = (
                f"This run gave -dpsi/ds = {own.mean:.4g}, but a search finds {found.mean:.4g}: "
                "raise t_max and lag, or use ldf.estimate."
            )
    for s, own in summaries.items():
        if job.is_open_ended and own.unsettled > 2 * _WRONG_MEAN and s not in refusals.psi:
            refusals.mean.setdefault(s, "-dpsi/ds still drifts at the end of the run: raise t_max.")
    return refusals


def _work(job: Job, choice: Choice) -> float:
    """In clones times time at each ``s``, for the run as it was asked for."""
    settings = job.settings(choice.stretch)
    return settings.n_clones.sum() * settings.n_realizations * job.t_max()


def _stored_choice(job: Job) -> Choice | None:
    """The choice with which a checkpoint was made, or None if there is none."""
    saved = job.saved
    if saved is None or saved.stored is None:
        return None
    guide = (stored := saved.learned_guide()) and Guide._from_stored(stored)
    return Choice.from_record(saved.earlier("choice"), guide)


def _from_a_pilot(job: Job) -> Choice:
    """A final choice from a sweep of the usual size, so that a large one is not made twice."""
    given = {name: job.arguments[name] for name in ("s", "selection")}
    t_max = None if job.is_open_ended or job.t_max() >= USUAL_T_MAX else job.t_max()
    arguments = given | _USUAL_SIZE | {"t_max": t_max}
    pilot = Job(job.given_model, job.scheme, arguments, Hosts(job.hosts.devices), job.progress)
    choice = _sweep_and_revise(pilot, Choice(stretch=pilot.least_stretch))[0]
    return choice._replace(is_final=True)


def _choice_of_the_first_host(hosts: Hosts, choice: Choice) -> Choice:
    """Give all hosts the first host's choice, since their pilots may have ended differently."""
    if not hosts.peers:
        return choice
    guide = Job.stored_guide(choice) or Stored(GUIDE, {}, {})
    own = guide._replace(metadata={"guide": guide.metadata, "choice": choice.record()})
    first = files.from_bytes(hosts.of_the_first(files.to_bytes(own)))
    about = first.metadata["guide"]
    shared = Guide._from_stored(first._replace(metadata=about)) if about else None
    return Choice.from_record(first.metadata["choice"], shared)
