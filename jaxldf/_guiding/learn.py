"""`learn_guide`: variance minimisation, as in variational Monte Carlo.

The local growth rate (L_s h)(x) / h(x) equals psi in every state x if h is the leading eigenvector
of the tilted generator L_s. So log h is fitted to minimise the variance of that rate over the
states that a population visits. Each phase can be a minimum of its own, so each is trained, and the
best is kept. Where the states are listed, the eigenvector is computed directly.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxldf._contract import AnsatzOptions, Case, Flat, Process, require_known, state_size
from jaxldf._controller.search import Candidate, Goal, Purpose, Search
from jaxldf._executor.executor import Executor
from jaxldf._executor.hosts import Hosts, make_hosts
from jaxldf._executor.packed_jobs import PackedJobs
from jaxldf._guiding.guide import Guide
from jaxldf._sampler.sampler import Sampler
from jaxldf._sampler.simulator import Simulator, resampled
from jaxldf._sampler.turns import run_search
from jaxldf._storage.guides import LearnedGuide
from jaxldf._sweep.settings import checked_s, checked_seed
from jaxldf.exact._solved import Solved, solved

#: Training has no tolerance of its own. This one tells which differences in psi count.
_GOAL = Goal(5e-4, 0.0, purpose=Purpose.GUIDE)
#: The most states of its phase that are kept with a guide, and a budget for the numbers in them.
_KEPT_STATES, _KEPT_NUMBERS = 1024, 2**16


def learn_guide(
    model: Process,
    s: Any,
    *,
    seed: int = 0,
    features: Callable[[Any], Any] | None = None,
    window: int | None = None,
    pairs: bool = False,
    progress: bool | None = None,
    devices: Any = None,
) -> Guide:
    """Learn ``h`` by minimising the variance of ``(L_s h) / h`` over the population's own states.

    Scouts look for phases, since each phase near a first-order transition is an optimum of its
    own. The guide with the largest ``psi`` is kept, with its start.

    Args:
        model: a finite chain (``log h`` is a table), sites (a sum over windows or blocks), or a
            jump process or diffusion (linear, quadratic and higher terms; a table for few counts).
        s: a number or an array.
        seed: the same call with the same seed gives the same guide on a CPU.
        features: for those two, a function of the state that the terms read in place of the state.
        window: for sites, the side of a window; by default the widest that runs at full
            speed, or 2 with pairs.
        pairs: for sites, whether to couple all pairs of sites too. It suits conserved
            particles, at a cost per move that grows with the lattice.
        progress, devices: as in `run`.

    Example:
        >>> import jaxldf as ldf
        >>> model = ldf.models.two_state(0.3, 0.7)
        >>> guide = ldf.learn_guide(model, s=[-1, 0.5])
        >>> ldf.run(model, [-1, 0.5], n_clones=100, guide=guide).psi.round(4)
        array([ 0.5477, -0.1077])
    """
    model, s, seed = require_known(model), checked_s(s), checked_seed(seed)
    options = AnsatzOptions(features, window, bool(pairs), stands_alone=True)
    return learned_guide(model, s, seed, options, make_hosts(devices), progress)


def learned_guide(
    model: Process,
    s: np.ndarray,
    seed: int,
    options: AnsatzOptions,
    hosts: Hosts,
    progress: bool | None,
) -> Guide:
    """`learn_guide`, for arguments that have been checked."""
    ladder = model._ansatzes(options)
    if not ladder:
        raise TypeError(
            f"a guide cannot be learned for a {type(model).__name__}, which has no rates to look "
            "at: pass your own log_h(state, s) as guide"
        )
    values = list(dict.fromkeys(s.ravel().tolist()))
    learned: dict[float, LearnedGuide] = {}
    with Executor(hosts, progress=progress) as executor:
        jobs = PackedJobs(executor, len(values))
        executor.fraction_done = lambda: len(learned) / len(values)

        def learn(value: float) -> None:
            executor.text = f"s = {value:g}: training"
            if (exact := solved_guide(model, value)) is not None:
                learned[value] = exact[1]
                return
            sampler = Sampler(Simulator(Case(model, value), seed, jobs), _GOAL, ladder)
            *_, search = run_search(Search(), sampler)
            learned[value] = learned_by(search.candidates[0], sampler)

        executor.map(learn, values)
    return Guide._of(model, s, [learned[x] for x in s.ravel().tolist()], options.features, seed)


def learned_by(candidate: Candidate, sampler: Sampler) -> LearnedGuide:
    """A candidate's guide and some of its states. One that no file can hold gives ``h = 1``."""
    phase, simulator, ladder = candidate.phase, sampler.simulator, sampler.ladder
    own = phase.storable()
    flat: Any = Flat(), {}
    if ladder:
        flat = ladder[0].guide(np.zeros(ladder[0].size)), ladder[0].about()
    log_h, about = own or flat
    count = int(np.clip(_KEPT_NUMBERS // state_size(simulator.model._state), 64, _KEPT_STATES))
    states = resampled(phase.samples.states, count, simulator.random("kept"))
    log_h, label = log_h._replace(psi=float(candidate.run.psi)), phase.label if own else "none"
    return LearnedGuide(log_h, label, about, candidate.name, jax.tree.leaves(states))


def solved_guide(
    model: Process, s: float, starts: Sequence[int] = ()
) -> tuple[Solved, LearnedGuide] | None:
    """The exact guide, for a process whose states are listed."""
    if (listed := model._listed()) is None:
        return None
    start = listed[0].start + np.isin(np.arange(len(listed[0].start)), starts)
    if (found := solved(listed[0]._replace(start=start), model.discrete, s)) is None:
        return None
    return found, LearnedGuide(listed[1](found.log_h)._replace(psi=found.psi), "table", {})
