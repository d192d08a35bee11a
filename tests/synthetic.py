"""A sampler without JAX, for the controller. Its runs are drawn from the laws of cloning."""

from typing import NamedTuple

import numpy as np

from jaxldf._controller import conclude, decide
from jaxldf._controller.measurement import Derivatives, Measurement, Shape
from jaxldf._controller.search import (
    Candidate,
    Change,
    Goal,
    GuideReport,
    Measure,
    Outcome,
    Scout,
    Search,
)
from jaxldf._doubts import Code

SECONDS_PER_WORK = 1e-7
GOAL = Goal(rtol=1e-3, atol=0.0, ladder=(True, True))


class Well(NamedTuple):
    """A phase. Clones that enter it grow too fast by ``excess``, which decays in ``relaxation``."""

    psi: float
    mean: float
    #: Under the best guide of each rung. Without one it is a hundred times the first.
    kappas: tuple[float, ...] = (0.05, 0.01)
    excess: float = 0.0
    relaxation: float = 1.0
    #: Their mean observable is too high by this, which decays in the same time.
    mean_excess: float = 0.0
    #: The guide of each rung makes that so many times faster.
    speed_up: float = 1.0
    #: Populations below this size, or with a guide below this rung, slide into the first well once
    #: they have been here so long.
    fewest_clones: int = 0
    lowest_rung: int = 0
    lifetime: float = 0.0
    #: The guide of this rung throws the clones into the first well.
    fatal_rung: int | None = None


class Clones(NamedTuple):
    well: int
    kappa: float
    rung: int = 0
    age: float = 0.0
    #: Of its last trial: the age at its start, its work, and the sum of its random increments.
    trial: tuple[float, float, float] = (0.0, 0.0, 0.0)


class SyntheticSampler:
    """The model's own start leads into the first well. Scouts find the others."""

    def __init__(self, wells, seed):
        self.wells, self.random = wells, np.random.default_rng(seed)
        self.seconds, self.actions = 0.0, []

    def perform(self, action):
        self.actions.append(action)
        if isinstance(action, Scout):
            each = enumerate(self.wells if action.leader is None else [])
            found = [
                Candidate(f"well {k}" * bool(k), Clones(k, 100 * x.kappas[0])) for k, x in each
            ]
            return Outcome(found=tuple(found))
        old = action.candidate.phase
        if isinstance(action, Measure):
            shape, t_max, _, extends = action.plan
            return self._run(
                old, shape, t_max, extends, Derivatives(self.wells[old.well].mean, 0.01)
            )
        new = self._under_a_new_guide(old, action)
        if action.is_optional and action.change is not Change.KEEP and new.kappa > 0.9 * old.kappa:
            return Outcome()
        outcome = self._run(new, Shape(16, n_batches=action.n_batches), action.t_max, False, None)
        return outcome._replace(guide=GuideReport(old.kappa / new.kappa, new.kappa))

    def _under_a_new_guide(self, old, action):
        well = self.wells[old.well]
        if action.change is Change.DROP:
            return old._replace(kappa=100 * well.kappas[0])
        if action.change in (Change.KEEP, Change.BORROW):
            return old
        rung = action.source if action.change is Change.CLIMB else old.rung
        if rung == well.fatal_rung:
            return Clones(0, self.wells[0].kappas[rung], rung)
        return old._replace(kappa=max(old.kappa / 10, well.kappas[rung]), rung=rung)

    def _run(self, clones, shape, t_max, extends, derivatives):
        age, done, increments = clones.trial if extends else (clones.age, 0.0, 0.0)
        well, work = self.wells[clones.well], shape.slots * t_max
        is_held = shape.n_clones >= well.fewest_clones and clones.rung >= well.lowest_rung
        if not is_held and age + t_max > well.lifetime:
            slid = Clones(0, self.wells[0].kappas[clones.rung], clones.rung)
            derivatives = derivatives and derivatives._replace(mean=self.wells[0].mean)
            return self._run(slid, shape, t_max, False, derivatives)
        self.seconds += (work - done) * SECONDS_PER_WORK
        increments += np.sqrt(work - done) * self.random.normal()
        noise, bias = np.sqrt(2 * clones.kappa / work), clones.kappa / 2 / shape.n_clones
        relaxation = well.relaxation / well.speed_up**clones.rung

        def excess(first, last):
            """Its mean between two shares of the run."""
            decay = np.exp(-(age + t_max * np.array([first, last])) / relaxation)
            return well.excess * relaxation * (decay[0] - decay[1]) / (t_max * (last - first))

        drift = excess(0.47, 1) - excess(0.2, 0.47) + 2 * noise * self.random.normal()
        doubts = [Code.DRIFT(drift)] * bool(abs(drift) > 3 * 2 * noise)
        # Windows that are shorter than the relaxation are correlated, which mostly shows.
        if 1 / 3 < t_max / relaxation < 5 and t_max > 10 and self.random.random() < 0.8:
            doubts.append(Code.MEMORY())
        run = Measurement(
            shape,
            t_max,
            psi=well.psi + excess(0.2, 1) - bias / 10 + noise * increments / np.sqrt(work),
            noise=noise,
            size_error=bias / 5,
            kappa=clones.kappa,
            seconds=SECONDS_PER_WORK,
            mean=well.mean
            + well.mean_excess * np.exp(-(age + t_max / 2) / relaxation)
            + 0.01 * self.random.normal(),
            mean_error=0.01,
            doubts=tuple(doubts),
            derivatives=derivatives,
        )
        return Outcome(clones._replace(age=age + t_max, trial=(age, work, increments)), run)


def searched(wells, seed, goal=GOAL, max_seconds=100):
    """The conclusion, and the sampler."""
    sampler, search = SyntheticSampler(wells, seed), Search()
    while actions := decide.next_actions(search, goal, max_seconds - sampler.seconds):
        search = decide.updated(search, goal, [(x, sampler.perform(x)) for x in actions])
        assert search.n_rounds < 200
    return conclude.conclusion(search, goal), sampler
