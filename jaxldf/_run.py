"""`run`: the sweep, under the user's control."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxldf._analysis.doubts import with_advice
from jaxldf._analysis.extrapolation import alarms
from jaxldf._auto.choice import Refusals, run_automatically
from jaxldf._auto.cross_checks import deferred_checks
from jaxldf._auto.job import Choice, Job
from jaxldf._contract import AnsatzOptions, Function, Process, build, numeric, require_known
from jaxldf._executor import interrupts
from jaxldf._executor.hosts import make_hosts
from jaxldf._guiding.guide import Guide, is_word
from jaxldf._guiding.learn import learned_guide
from jaxldf._jax.platform import unchecked, working_on
from jaxldf._population.faults import SimulationError
from jaxldf._results import tables
from jaxldf._results.collect import Records, collect, result_so_far
from jaxldf._results.result import Result
from jaxldf._storage import files
from jaxldf._storage.sweeps import Checkpoint
from jaxldf._sweep.settings import checked_s
from jaxldf._tree import joined


def run(
    model: Process,
    s: Any,
    n_clones: Any = 1024,
    t_max: float | None = None,
    n_realizations: int = 16,
    seed: int = 0,
    *,
    dt: float | None = None,
    burn_in: float | None = None,
    lag: float | None = None,
    method: str = "interval",
    selection: str = "systematic",
    guide: Any = "auto",
    observe: Mapping[str, Callable[[Any], Any]] | None = None,
    checkpoint: files.Path | None = None,
    devices: Any = None,
    progress: bool | None = None,
    scheme: str | None = None,
) -> Result:
    """Estimate ``psi(s) = lim (1/t) log <exp(-s A_t)>`` by cloning, for every ``s`` and ``N_c``.

    Args:
        model: a process, such as one from `jaxldf.models`.
        s: a number or an array.
        n_clones: the population size ``N_c``, or several; each up to 16,777,216.
        t_max: the length of the run, rounded to whole cloning steps. By default it is 100, and
            under ``guide="auto"`` longer where the model relaxes slowly.
        n_realizations: independent populations for each ``s`` and ``N_c``. They give the error bar.
        seed: the same call with the same seed gives the same bits on a CPU.
        dt: the time between cloning steps; by default short enough that weights stay comparable.
        burn_in: the time left out of ``psi``: a fifth of ``t_max`` by default, 0 in the paper.
        lag: how long selection weighs an ancestral line before it is read; a tenth of ``t_max``
            by default. It should exceed the relaxation time. ``psi`` does not depend on it.
        method: ``"interval"``, or for chains and sites ``"birth-death"`` (the paper's
            ``dt -> 0`` process) or ``"continuous-time"`` (Lecomte and Tailleur).
        selection: ``"systematic"``, ``"rounding"`` (the paper's C, then K) or ``"multinomial"``.
        guide: ``"auto"`` is plain cloning where that finds the highest phase, and elsewhere runs in
            that phase under a learned guide. Where neither works, ``psi`` is NaN and it warns.
            None is the paper's algorithm, exactly as asked, and so is an event-driven ``method``.
            Or give ``"learn"``, a `Guide`, or a function ``log_h(state, s)``.
        observe: named functions of the state. Their tilted means become ``result.averages``.
        checkpoint: a file that is saved to as the run goes, and resumed from if it exists.
        devices: a platform, a count, or a list of JAX devices; by default all.
        progress: whether a bar shows; by default in terminals and notebooks.
        scheme: for a diffusion, ``"second-order"`` (the default) or ``"euler"``.

    Returns:
        A `Result`, whose ``psi`` and ``stderr`` have the shape ``shape(s) + shape(n_clones)``.

    Raises:
        SimulationError: if a population dies out or meets NaN. The others are in its ``result``.

    Example:
        >>> import jaxldf as ldf
        >>> result = ldf.run(ldf.models.ssep(12, 6), s=[-0.5, 0.0], n_clones=1024, t_max=100)
        >>> result.psi.round(1)
        array([4.7, 0. ])
    """
    model, hosts = require_known(model), make_hosts(devices)
    is_automatic = is_word(guide, "auto")
    build.check_options(method, selection, guide is not None and not is_automatic)
    arguments = {"s": checked_s(s), "n_clones": n_clones, "t_max": t_max, "seed": seed}
    arguments |= {"n_realizations": n_realizations, "dt": dt, "burn_in": burn_in, "lag": lag}
    arguments |= {"method": method, "selection": selection}
    with (
        working_on(hosts.devices[0]),
        unchecked(),
        Checkpoint.opened(checkpoint, writes=hosts.rank == 0) as saved,
    ):
        scheme = scheme or (saved.scheme_of(model) if saved else None)
        job = Job(model, scheme, arguments, hosts, progress, _watch(model, observe), saved)
        job.require_same_call()
        model._warn_if_reducible()
        # Hosts must first meet at nearly the same time, so that comes before any training.
        hosts.require_same(guide if isinstance(guide, str) else str(isinstance(guide, Guide)))
        with interrupts.keeping(lambda: _partial_result(job)):
            if is_automatic and method == "interval":
                refusals = run_automatically(job)
            else:
                job.simulate(_users_choice(None if is_automatic else guide, job))
                refusals = None
        return _checked_result(job, refusals)


def _users_choice(guide: Any, job: Job) -> Choice:
    """The user's choice, with the same guide on all hosts."""
    learns, hosts = is_word(guide, "learn"), job.hosts
    if learns and (earlier := job.saved and job.saved.learned_guide()):
        guide = Guide._from_stored(earlier)
    elif learns:
        settings, options = job.settings(), AnsatzOptions(stands_alone=True)
        guide = learned_guide(
            job.given_model, settings.s, settings.seed, options, hosts, job.progress
        )
    if hosts.peers and isinstance(guide, Guide):  # a GPU's sums vary, and with them what it learns
        content = hosts.of_the_first(files.to_bytes(guide._stored()))
        guide = Guide._from_stored(files.from_bytes(content), guide._features)
    return Choice(guide, None, job.stored_stretch(), is_final=True, is_learned=learns)


def _partial_result(job: Job) -> Result | None:
    """What an interrupted run has found so far, or None."""
    if job.sweep is None:
        return None
    return result_so_far(Records.of(job.sweep), job.about, job.identities)


def _checked_result(job: Job, refusals: Refusals | None) -> Result:
    """Collect the result of the job's sweep, and warn of what is wrong with it.

    ``refusals`` are None where the user chose the guide. Doubts are then only noted, and no value
    is replaced by NaN.
    """
    sweep: Any = job.sweep
    model, visited = job.model, joined(sweep.visited) if sweep.visited else None
    mistakes, about = [] if visited is None else model._mistakes(visited), dict(job.about)
    if refusals is not None:
        fatal = build.refusal_for(mistakes)
        refused = dict.fromkeys(sweep.settings.s.ravel().tolist(), fatal) if fatal else {}
        for name, own in [("refused", refused | refusals.psi), ("mean_refused", refusals.mean)]:
            if own:
                about[name] = [[s, why] for s, why in sorted(own.items())]
    try:
        result = collect(sweep, about, job.identities, deferred_checks(sweep), visited)
    except SimulationError as error:
        error.args = (". Also, ".join([*error.args, *mistakes]),)
        raise
    build.warn_of(mistakes, stacklevel=3)
    troubles = {
        "this run cannot give these values, so they are NaN:": result._refusals(),
        "the error bars of this run cannot be trusted:": with_advice(alarms(result._record)),
    }
    for heading, texts in troubles.items():
        tables.warn_of_remarks(heading, result.s, texts, stacklevel=3)
    return result


def _watch(model: Process, observe: Any) -> Function | None:
    """The functions in ``observe`` as one traced function of the state, or None."""
    if observe is None or (isinstance(observe, Mapping) and not observe):
        return None
    if not isinstance(observe, Mapping) or not all(isinstance(name, str) for name in observe):
        raise TypeError(
            "observe must map names to functions of the state, such as "
            f'{{"density": lambda sites: sites.mean()}}; got {observe!r:.80}'
        )
    traced = {name: numeric(f"observe[{name!r}]", f, model._state) for name, f in observe.items()}

    def watch(state: Any) -> dict[str, Any]:
        return {name: jnp.float32(function(state)) for name, function in traced.items()}

    return Function("observe", watch, model._state)
