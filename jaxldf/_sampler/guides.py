"""The changes that the controller can ask of a guide, each made on the states that the clones hold.

Each returns the phase under its new guide. `refit`, `polish` and `borrow` also return the *gain*:
the factor by which the change should cut the variance.
"""

from typing import Any

import numpy as np

from jaxldf._contract import Ansatz, Given
from jaxldf._controller.measurement import Measurement
from jaxldf._population.kernel import slots
from jaxldf._sampler import fit, galerkin
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.samples import count_states
from jaxldf._sampler.simulator import Simulator
from jaxldf._tree import chosen

#: A guide is fitted on so many distinct states.
_N_STATES = 4096
#: One with more free numbers than this gets twice as many states.
_MANY_NUMBERS = 200
#: So few states are copies of a start, and no sample of a phase.
_FEWEST_STATES = 1000
#: So many numbers of a state are examined for being clocks.
_MOST_CLOCKS = 32
#: The guide that confines a narrow phase is kept for so many rounds, until its clones have settled.
_CONFINED_ROUNDS = 3


def refit(simulator: Simulator, phase: Phase, ansatz: Ansatz, random: Any) -> tuple[Phase, float]:
    """Take the member of the ansatz whose local eigenvalue varies least over the samples."""
    if phase.earlier is None and phase.guide is None and slots(phase.samples) <= _FEWEST_STATES:
        return phase.with_numbers(ansatz, np.zeros(ansatz.size), 0.0), np.inf
    most = min(_N_STATES * (1 + (ansatz.size > _MANY_NUMBERS)), ansatz.most_samples)
    states, log_h, fresh, counts = count_states(phase.samples, phase.earlier, most, random)
    theta = None
    if phase.ansatz is not None and phase.is_fitted:
        theta = ansatz.taken_over(phase.ansatz, phase.theta)
    if ansatz.is_linear:
        copies = np.ceil(counts.sum(0) * min(_N_STATES / counts.sum(), 1)).astype(int)
        adapted = ansatz.adapted(chosen(states, np.repeat(np.arange(len(copies)), copies)))
        ansatz, theta = adapted, theta if adapted is ansatz else None
    problem = ansatz.problem(simulator.model, simulator.s, states)
    if theta is not None and problem.listed() and phase.label != "none":
        return phase, 1.0  # it is an eigenvector already

    if (found := fit.solve_exactly(ansatz, problem, simulator.s, counts)) is None:
        theta = fit.project(ansatz, problem, log_h, fresh) if theta is None else theta
        found = fit.minimise_variance(ansatz, problem, theta, counts, simulator.jobs.executor.check)
    spread = np.sqrt(np.cov(problem.local(0 * found.theta)[: len(fresh)], aweights=fresh, ddof=0))
    if not np.isfinite(found.mean + spread):
        return phase, 0.0
    new = phase.with_numbers(
        ansatz,
        found.theta,
        np.log(found.mean) if simulator.model.discrete else found.mean,
        label=found.label if found.theta.any() else "none",
        spread=float(spread),
        variance=found.variance,
        is_polished=False,
    )
    return new, found.variance_before / max(found.variance, 1e-300)


def polish(
    simulator: Simulator, phase: Phase, last: Measurement, random: Any
) -> tuple[Phase, float]:
    """Improve the guide by one of Galerkin's steps."""
    ansatz: Any = phase.ansatz
    most = 4 * min(_N_STATES, ansatz.most_samples)  # each of its four quarters must stand alone
    states, _, _, counts = count_states(phase.samples, None, most, random)
    problem = ansatz.problem(simulator.model, simulator.s, states)
    theta, fall = galerkin.galerkin_step(problem, phase.theta, counts)
    gain = 1 / max(1 - fall / last.kappa, 0.1)  # a linear step cannot foretell more than tenfold
    return phase.with_numbers(ansatz, theta, last.psi, is_polished=True), gain


def borrow(simulator: Simulator, phase: Phase, leader: Phase) -> tuple[Phase, float]:
    """Take the leader's guide. The gain is NaN unless both guides are fitted for any state."""
    variance, own = (
        np.var(local_eigenvalues(simulator, x, phase.samples.states)) for x in (leader, phase)
    )
    names = "guide", "label", "ansatz", "theta", "is_polished"
    taken: Any = {name: getattr(leader, name) for name in names}
    new = phase._replace(**taken, variance=variance, earlier=None, rounds_to_keep=0)
    return new, own / variance


def confine(simulator: Simulator, states: Any, ansatz: Ansatz) -> Phase:
    """A phase under the guide that keeps the clones among these states."""
    ansatz, count = ansatz.adapted(states), slots(states)
    problem = ansatz.problem(simulator.model, simulator.s, states)
    theta = fit.make_stationary(ansatz, problem, count)
    guided, plain = (problem.local(x)[:count] for x in (theta, 0 * theta))
    phase = Phase.at(simulator, states).with_numbers(ansatz, theta, guided.mean())
    return phase._replace(
        label=[*ansatz.subsets()][-1],
        spread=float(plain.std()),
        variance=float(guided.var()),
        rounds_to_keep=_CONFINED_ROUNDS,
    )


def carried(phase: Phase, last: Measurement, old_s: float, s: float) -> Phase:
    """A phase of the same model at ``old_s``, as a start at ``s``."""
    guide = phase.guide
    if isinstance(guide, Given):
        guide = guide._replace(s=s)
    elif guide is not None:
        guide = guide._replace(psi=float(last.psi - last.mean * (s - old_s)))
    kept = max(phase.rounds_to_keep, 1)
    return phase._replace(origin=phase.samples.states, guide=guide, trials=(), rounds_to_keep=kept)


def restrain(simulator: Simulator, phase: Phase, numbers: np.ndarray) -> Phase:
    """Begin the phase anew, without the terms that grow along these numbers of the state."""
    return Phase.at(simulator, phase.origin, phase.ansatz and phase.ansatz.restrained(numbers))


def clocks_in(simulator: Simulator, phase: Phase) -> np.ndarray:
    """The numbers of the state along which the guide grows, though the model is periodic."""
    is_clock = np.zeros_like(phase.wandering)
    if phase.ansatz is not None:
        for k in np.flatnonzero(phase.ansatz.unbounded_in(phase.wandering))[:_MOST_CLOCKS]:
            is_clock[k] = simulator.model._repeats_along(phase.samples.states, k)
    return is_clock


def weaken(phase: Phase, attempt: int) -> Phase:
    """Shorten the steps, and weaken or drop the guide, after a run that failed."""
    phase = phase._replace(dt=phase.dt / 4, step=phase.step and phase.step / (4 if attempt else 1))
    if phase.ansatz is None or phase.guide is None or not phase.is_fitted:
        return phase._replace(guide=None, label="none", rounds_to_keep=0)
    strength = 0.4 if attempt < 2 else 0
    return phase.with_numbers(phase.ansatz, strength * phase.theta, phase.guide.psi or 0)


def local_eigenvalues(
    simulator: Simulator, phase: Phase, states: Any, strength: float = 1, of_a_table: bool = False
) -> np.ndarray:
    """The local eigenvalue of each state, under the phase's guide to the power ``strength``.

    It is NaN if the guide was not fitted. It is also NaN if the guide is a table, which knows only
    its own states, unless ``of_a_table``.
    """
    if phase.ansatz is None or not phase.is_fitted or phase.variance == np.inf:
        return np.full(slots(states), np.nan)
    problem = phase.ansatz.problem(simulator.model, simulator.s, states)
    local = problem.local(strength * phase.theta)[: slots(states)]
    return local * np.nan if problem.listed() and not of_a_table else local
