"""Train a guide in each phase: let populations sample, fit on their states, and repeat."""

from typing import Any

import numpy as np

from jaxldf._contract import Family, Given
from jaxldf._population.layout import slots
from jaxldf._search.fit import confining, fitted, projected, solved_fit
from jaxldf._search.phase import MOST_ROUNDS, Aim, Phase, observed, one_round
from jaxldf._search.point import Point, herd_of, width_for
from jaxldf._search.polish import polished
from jaxldf._search.rivals import may_be_a_lower_phase
from jaxldf._search.samples import tallied
from jaxldf._search.seen import Seen, seen_in
from jaxldf._search.trial import Extent
from jaxldf._tree import chosen

_SAMPLES = 4096
_MOST_POLISHES, _POLISHING_HERDS = 5, 4
#: In natural times: twice the correlation time of the local eigenvalue, from which it is slow.
_SLOW_NOISE = 8
#: A fit that cuts the variance by less than this ends the training.
_LEAST_GAIN = 1.3
#: The first round of a carried phase is as long as that after so many trials.
_CARRIED_TRIALS = 3
#: A narrow phase has so many rounds before its guide is fitted again.
_CONFINED_ROUNDS = 3
#: In standard errors.
_CLEAR_FALL = 3.5
#: A phase with so many times the leader's kappa may try the leader's guide.
_NOISIER = 10
#: So many numbers of a state are examined for being clocks.
_MOST_CLOCKS = 32


def prepare(point: Point, family: Family, states: Any) -> None:
    """Compile what training will need, while the scouts are out."""
    layout = point.layout(
        family.form(np.zeros(family.size))._replace(psi=0.0), point.first_dt(), point.step
    )
    shape = Extent(width_for(layout))
    point.runner.prepare(herd_of(layout, shape.blocks), chosen(states, np.zeros(shape.slots, int)))


def trained(point: Point, phase: Phase, aim: Aim) -> Phase:
    """After one more round. A round that fails is taken back, unless it is the first.

    Raises:
        Failure: if not even unguided populations can run.
    """
    phase = _without_clocks(point, phase)
    gain, candidate = 0.0, phase
    is_given = phase.form is not None and phase.theta is None
    is_untried = is_given and not phase.trials
    if phase.family is not None and not is_untried:
        if _has_slow_noise(point, phase):
            candidate, fall = _polished(point, phase)
            gain = 1 / max(1 - fall / phase.seen.kappa, 0.1)
        elif phase.trials or slots(phase.samples.states) > 1000:
            candidate, gain = refitted(point, phase, phase.family)
        else:  # copies of one state give nothing to fit
            theta, gain = np.zeros(phase.family.size), np.inf
            candidate = phase._replace(form=phase.family.form(theta)._replace(psi=0.0), theta=theta)
    for attempt in range(4):
        try:
            trial = one_round(point, candidate)
        except ValueError:
            if attempt == 3 and phase.seen is None:
                raise
            candidate = _tamed(point, candidate, attempt)
            continue
        old, rounds = phase.seen, phase.rounds + 1
        seen = seen_in(point, [trial], candidate.spread, aim.slack)
        if candidate.is_polished and (
            _confines(old, seen) or (not old.doubt and seen.price > 1.2 * old.price)
        ):
            return phase._replace(trials=phase.trials + 1, is_trained=True)
        if old is not None and candidate is not phase and _looks_lost(old, seen):
            again = one_round(point, phase)
            before = seen_in(point, [again], phase.spread, aim.slack)
            if _looks_lost(before, seen):
                candidate, trial, seen, gain = phase, again, before, np.inf
        if old is None:
            is_done = is_given and aim.is_enough(seen)
        elif is_given and old.price < seen.price:
            return phase._replace(trials=phase.trials + 1, is_trained=True)
        else:
            room = 5 * np.hypot(seen.stderr, old.stderr) + aim.slack(seen.psi)
            has_stalled = gain < _LEAST_GAIN and rounds > 3
            is_enough = aim.is_enough(seen) and (seen.is_exact or not seen.time_doubt)
            is_done = abs(seen.psi - old.psi) < room and (is_enough or has_stalled)
        is_done = is_done or rounds >= MOST_ROUNDS
        return candidate.after(trial, seen)._replace(rounds=rounds, is_trained=is_done)
    return phase._replace(is_trained=True)


def _without_clocks(point: Point, phase: Phase) -> Phase:
    """Begun anew if its guide grows along a number that never comes to rest, without that term."""
    family, seen = phase.family, phase.seen
    if family is None or seen is None or not may_wander(phase):
        return phase
    suspects = np.flatnonzero(family.unbounded_in(seen.wandering))[:_MOST_CLOCKS]
    clocks = [k for k in suspects if point.model._repeats_along(phase.samples.states, k)]
    if not clocks:
        return phase
    family = family.restrained(np.isin(np.arange(len(seen.wandering)), clocks))
    return Phase.at(point, phase.name, phase.origin)._replace(family=family, rung=phase.rung)


def carried(point: Point, phase: Phase, origin: float, aim: Aim) -> Phase:
    """A phase of the same model at ``s = origin``, after a round here.

    Raises:
        Failure: if it cannot run under its guide.
    """
    form, old = phase.form, phase.seen
    if isinstance(form, Given):
        form = form._replace(s=point.s)
    elif form is not None:
        form = form._replace(psi=float(old.psi - old.observable * (point.s - origin)))
    phase = phase._replace(
        origin=phase.samples.states,
        form=form,
        rounds=1,
        trials=_CARRIED_TRIALS,
        history=(),
    )
    phase = observed(point, phase, aim)
    if aim.is_enough(phase.seen):
        return phase._replace(is_trained=True)
    if phase.family is not None and phase.family.can_be_polished and phase.theta is not None:
        new = observed(point, _polished(point, phase)[0], aim)
        pays = new.seen.price < 1.5 * phase.seen.price and not _confines(phase.seen, new.seen)
        phase = new if pays else phase._replace(trials=new.trials)
    return phase._replace(is_trained=phase.seen.price < 2 * old.price)


def _has_slow_noise(point: Point, phase: Phase) -> bool:
    """Whether the noise of psi is mostly that of slow changes, which a fit does not see."""
    if phase.family is None or not phase.family.can_be_polished or phase.theta is None:
        return False
    is_slow = phase.trials > 1 and phase.seen.kappa > _SLOW_NOISE * phase.variance * point.unit
    return phase.rounds > 0 and (phase.is_polished or is_slow)


def _polished(point: Point, phase: Phase) -> tuple[Phase, float]:
    """After one of Galerkin's steps; and by how much that should lower `Seen.kappa`."""
    family: Any = phase.family
    random = point.random(phase.name, phase.trials, "polish")
    states, _, _, counts = tallied(
        phase.samples, None, 4 * min(_SAMPLES, family.most_samples), random
    )
    with np.errstate(all="ignore"):
        theta, fall = polished(family.problem(point.model, point.s, states), phase.theta, counts)
    form = family.form(theta)._replace(psi=float(phase.seen.psi))
    return phase._replace(form=form, theta=theta, is_polished=True), fall


def _confines(old: Seen, new: Seen) -> bool:
    """Whether a new guide seems quiet only because it keeps the clones from states that count.

    Galerkin's steps can do that where the moves are not reversible.
    """
    fall = (old.psi - new.psi) / np.hypot(old.stderr, new.stderr)
    room = 4 if not new.size_doubt else 1 if old.size_doubt else 0
    return not old.time_doubt and bool(fall > room)


def _looks_lost(old: Seen, new: Seen) -> bool:
    """Whether a new guide may have thrown the clones out of their phase."""
    fall = old.psi - new.psi - 5 * np.hypot(old.stderr, new.stderr)
    is_dearer = new.price > old.price * (1 if new.effort > 8 * old.effort else 100)
    return not new.is_exact and bool(is_dearer or fall > abs(old.psi) / 2)


def retrained(point: Point, phase: Phase, aim: Aim) -> Phase:
    phase = phase._replace(rounds=0, is_trained=False)
    while not phase.is_trained:
        phase = trained(point, phase, aim)
    return phase


def climbed(point: Point, old: Phase, family: Family | None, aim: Aim) -> Phase:
    """With a guide of another family, or none, if that gains more than it costs; else ``old``."""
    if family is None and old.family is None and old.form is not None:
        new, gain = old._replace(form=None, label="none"), np.inf  # only a run can tell
    elif family is None:
        new, gain = (
            old._replace(form=None, family=None, theta=None, label="none"),
            old.variance / max(old.spread**2, 1e-300),
        )
    else:
        new, gain = refitted(point, old, family if old.family is None else family.like(old.family))
    before, after = (point.layout(x.form, old.dt, old.step) for x in (old, new))
    dearer = after.effort() * max(after.turns, 1) / (before.effort() * max(before.turns, 1))
    # A fit also evens out slow changes, which the variance of one instant hardly shows.
    if gain < (
        dearer if family is None else dearer / 4 if family.can_be_polished else max(dearer / 4, 1.3)
    ):
        return old
    return _the_better(point, old, new, aim)


def confined(point: Point, phase: Phase, family: Family, aim: Aim) -> Phase:
    """After a steady run under the guide that keeps the clones where they are."""
    states = phase.samples.states
    family = family.adapted(states)
    with np.errstate(all="ignore"):
        problem = family.problem(point.model, point.s, states)
        theta = confining(family, problem, slots(states))
        guided, plain = (problem.local(x * theta)[: slots(states)] for x in (1, 0))
    phase = phase._replace(
        form=family.form(theta)._replace(psi=float(guided.mean())),
        label=[*family.subsets()][-1],
        family=family,
        theta=theta,
        spread=float(plain.std()),
        variance=float(guided.var()),
    )
    for _ in range(_CONFINED_ROUNDS):
        phase = observed(point, phase, aim)
    return phase


def borrowed(point: Point, phase: Phase, leader: Phase, aim: Aim) -> Phase:
    """Trained from the leader's guide, if that suits the phase's own states far better than its
    own does. It may be the leader's phase, held back by a poor first fit."""
    if phase.seen.kappa < _NOISIER * leader.seen.kappa:
        return phase
    variance, own = (_local_variance(point, x, phase.samples.states) for x in (leader, phase))
    if not variance < own / 2:
        return phase
    guide: Any = {name: getattr(leader, name) for name in ("form", "label", "family", "theta")}
    new = phase._replace(**guide, variance=variance, is_polished=leader.is_polished, earlier=None)
    try:
        return _the_better(point, phase, observed(point, new, aim), aim)
    except ValueError:
        return phase


def _local_variance(point: Point, phase: Phase, states: Any) -> float:
    """Of the local eigenvalue under the phase's guide; NaN unless that is fitted for any state."""
    if phase.family is None or phase.theta is None:
        return np.nan
    with np.errstate(all="ignore"):
        problem = phase.family.problem(point.model, point.s, states)
        return np.nan if problem.listed() else problem.local(phase.theta)[: slots(states)].var()


def _the_better(point: Point, old: Phase, new: Phase, aim: Aim) -> Phase:
    """``new`` after training, if it is higher, or cheaper and in the same phase; else ``old``."""
    family = new.family
    new = refined(point, retrained(point, new, aim), aim)
    for _ in range(2):  # while populations adjust to a new guide, they may grow too fast
        if _lead(old.seen, new.seen) > 1 and not new.seen.is_exact:
            new = observed(point, new, aim, 2 * new.seen.t_max)
    lead = _lead(old.seen, new.seen)
    pays = new.seen.price < old.seen.price * (1 + 3 * bool(old.seen.size_doubt and family))
    pays = pays and not (family and _confines(old.seen, new.seen))
    old = old._replace(trials=new.trials)
    is_better = lead > 1 or (pays and lead > -1 and not _has_fallen(point, old, new.seen, aim))
    return new if is_better else old


def _has_fallen(point: Point, old: Phase, new: Seen, aim: Aim) -> bool:
    """Whether the clones have left their phase under a new guide. Cloning errs low, so a lower psi
    is the sign. Where noise or a transient could explain it, the old guide is run again."""
    fall = old.seen.psi - new.psi
    if old.seen.is_steady and fall > _CLEAR_FALL * np.hypot(old.seen.stderr, new.stderr):
        return True
    if new.is_exact or fall <= aim.slack(new.psi):
        return False
    return may_be_a_lower_phase(_sampled(point, old, aim).seen, new)


def _lead(old: Seen, new: Seen) -> float:
    """By how much psi rose, in units of what noise and bias could do."""
    return (new.psi - old.psi) / (5 * np.hypot(new.stderr, old.stderr) + 4 * (old.bias + new.bias))


def may_wander(phase: Phase) -> bool:
    """Whether its guide is unbounded, and the lines under it have not come to rest."""
    is_bounded = phase.form is None or (
        phase.theta is not None and phase.family is not None and phase.family.is_bounded
    )
    return phase.seen.wanders and not is_bounded


def restrained(point: Point, phase: Phase, aim: Aim) -> Phase:
    """Trained anew, without the terms that drove its clones away."""
    family = phase.family and phase.family.restrained(phase.seen.wandering)
    fresh = Phase.at(point, phase.name, phase.origin)._replace(family=family, rung=phase.rung)
    return retrained(point, fresh, aim)


def at_rest(point: Point, phase: Phase, aim: Aim) -> Phase:
    """With a guide under which the lines come to rest, in runs of growing length."""
    for stretch in (4, 4, 4, 0, 4, 0):
        if not may_wander(phase):
            break
        if stretch:
            phase = observed(point, phase, aim, stretch * phase.seen.t_max)
        else:
            phase = restrained(point, phase, aim)
    return phase


def refitted(point: Point, phase: Phase, family: Family) -> tuple[Phase, float]:
    """With the best guide of this family for its samples; and the cut in variance that it makes."""
    random, most = (
        point.random(phase.name, phase.trials, "fit"),
        min(_SAMPLES * (1 + (family.size > 200)), family.most_samples),
    )
    (states, log_h, fresh, counts), theta = (
        tallied(phase.samples, phase.earlier, most, random),
        None,
    )
    with np.errstate(all="ignore"):
        if phase.family is not None and phase.theta is not None:
            theta = family.taken_over(phase.family, phase.theta)
        if family.is_linear:
            adapted = family.adapted(chosen(states, np.repeat(*_thinned(counts.sum(0)))))
            family, theta = adapted, theta if adapted is family else None
        problem = family.problem(point.model, point.s, states)
        if theta is not None and problem.listed() and phase.label != "none":
            return phase, 1.0
        if (fit := solved_fit(family, problem, point.s, counts)) is None:
            theta = projected(family, problem, log_h, fresh) if theta is None else theta
            fit = fitted(family, problem, theta, counts, point.runner.require_time)
        spread = np.sqrt(np.cov(problem.local(0 * fit.theta)[: len(fresh)], aweights=fresh, ddof=0))
    if not np.isfinite(fit.mean + spread):
        return phase, 0.0
    shift = np.log(fit.mean) if point.model.discrete else fit.mean
    changed = phase._replace(
        form=family.form(fit.theta)._replace(psi=float(shift)),
        label=fit.label if fit.theta.any() else "none",
        family=family,
        theta=fit.theta,
        spread=float(spread),
        variance=fit.variance,
        is_polished=False,
    )
    return changed, fit.variance_before / max(fit.variance, 1e-300)


def refined(point: Point, phase: Phase, aim: Aim) -> Phase:
    """After Galerkin's steps, for as long as they promise much and do no harm."""
    family = phase.family
    if family is None or phase.theta is None or not family.can_be_polished:
        return phase
    best = phase = phase if slots(phase.samples) > 4 * _SAMPLES else _sampled(point, phase, aim)
    for _ in range(_MOST_POLISHES):
        candidate, fall = _polished(point, phase)
        if not fall > phase.seen.kappa / 8:
            break
        try:
            phase = _sampled(point, candidate, aim)
        except ValueError:
            break
        if phase.seen.price > 2 * best.seen.price or _confines(best.seen, phase.seen):
            break
        best = phase if phase.seen.price < 1.2 * best.seen.price else best
    return best._replace(trials=phase.trials)


def _sampled(point: Point, phase: Phase, aim: Aim) -> Phase:
    return observed(point, phase, aim, n_herds=_POLISHING_HERDS)


def _thinned(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state, and about as many copies as its share of a few thousand."""
    return np.arange(len(counts)), np.ceil(counts * min(_SAMPLES / counts.sum(), 1)).astype(int)


def _tamed(point: Point, phase: Phase, attempt: int) -> Phase:
    """After a failure: shorter steps, and a weaker guide or none."""
    step = phase.step and phase.step / (1 + 3 * (attempt > 0))
    phase = phase._replace(dt=phase.dt / 4, step=step)
    if phase.family is None or phase.theta is None:
        return phase._replace(form=None, label="none")
    theta = phase.theta * 0.4 * (attempt < 2)
    return phase._replace(
        theta=theta, form=phase.family.form(theta)._replace(psi=phase.form and phase.form.psi)
    )
