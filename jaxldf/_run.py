"""`run`: the sweep, under the user's control."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxldf import _files, _interrupts
from jaxldf._analysis.doubts import ConvergenceWarning
from jaxldf._analysis.extrapolation import alarms
from jaxldf._contract import (
    Function,
    Identity,
    Process,
    Wishes,
    blank_states,
    build,
    numeric,
    require_known,
    warn_of_slips,
)
from jaxldf._guiding.guide import Guide, describe, forms_of, origins_of
from jaxldf._guiding.learn import learned_guide
from jaxldf._numerics.platform import in_background, unchecked, working_on
from jaxldf._population.layout import SimulationError
from jaxldf._results import tables
from jaxldf._results.collect import Records, collect, result_so_far
from jaxldf._results.result import Result
from jaxldf._search.probe import prober
from jaxldf._sweep.checkpoint import Checkpoint
from jaxldf._sweep.driver import drive
from jaxldf._sweep.hosts import Team, make_team
from jaxldf._sweep.settings import Settings, make_settings
from jaxldf._sweep.sweep import Sweep
from jaxldf._tree import digest, joined


def run(
    model: Process,
    s: Any,
    n_clones: Any = 1024,
    t_max: float = 100,
    n_realizations: int = 16,
    seed: int = 0,
    *,
    dt: float | None = None,
    burn_in: float | None = None,
    lag: float | None = None,
    method: str = "interval",
    selection: str = "systematic",
    guide: Any = None,
    observe: Mapping[str, Callable[[Any], Any]] | None = None,
    checkpoint: _files.Path | None = None,
    devices: Any = None,
    progress: bool | None = None,
    scheme: str | None = None,
) -> Result:
    """Estimate ``psi(s) = lim (1/t) log <exp(-s A_t)>`` by cloning, for every ``s`` and ``N_c``.

    Args:
        model: a process, such as one from `jaxldf.models`.
        s: a number or an array.
        n_clones: the population size ``N_c``, or several; each up to 16,777,216.
        t_max: the length of the run, rounded to whole cloning steps.
        n_realizations: independent populations for each ``s`` and ``N_c``. They give the error bar.
        seed: the same call with the same seed gives the same bits on a CPU.
        dt: the time between cloning steps; by default short enough that weights stay comparable.
        burn_in: the time left out of ``psi``: a fifth of ``t_max`` by default, 0 in the paper.
        lag: how long selection weighs an ancestral line before it is read; a tenth of ``t_max``
            by default. It should exceed the relaxation time. ``psi`` does not depend on it.
        method: ``"interval"``, or for chains and sites ``"birth-death"`` (the paper's
            ``dt -> 0`` process) or ``"continuous-time"`` (Lecomte and Tailleur).
        selection: ``"systematic"``, ``"rounding"`` (the paper's C, then K) or ``"multinomial"``.
        guide: None, ``"learn"``, a `Guide`, or a function ``log_h(state, s)``.
        observe: named functions of the state. Their tilted means become ``result.averages``.
        checkpoint: a file that is saved to as the run goes, and resumed from if it exists.
        devices: a platform, a count, or a list of JAX devices; by default all.
        progress: whether a bar shows; by default in terminals and notebooks.
        scheme: for a diffusion, ``"euler"`` (the default) or ``"second-order"``.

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
    model, team = build.with_scheme(require_known(model), scheme), make_team(devices)
    build.check_options(method, selection, guide is not None)
    with (
        working_on(team.devices[0]),
        unchecked(),
        Checkpoint.opened(checkpoint, writes=team.rank == 0) as saved,
    ):
        identities = {"model": Identity.of(model)}
        if saved is not None:
            saved.require_identity("model", identities["model"], model._description())
            dt = saved.earlier("dt") if dt is None else dt
            lag = saved.earlier("lag") if lag is None else lag
        options: Any = {"dt": dt, "burn_in": burn_in, "lag": lag}
        options |= {"method": method, "selection": selection}
        settings = make_settings(model, s, n_clones, t_max, n_realizations, seed, **options)
        watch = _watch(model, observe)
        model._warn_if_reducible()

        names = "n_realizations", "seed", "method", "selection"
        call = {name: getattr(settings, name) for name in names}
        call |= {"s": settings.s.tolist(), "n_clones": settings.n_clones.tolist()}
        if saved is not None:
            saved.require_same(call)
        guide, learned = _shared_guide(guide, model, settings, saved, team, progress)
        forms = forms_of(guide, model, settings.s)
        identities |= {"guide": Identity.of(forms), "observe": Identity.of(watch)}

        sweep = Sweep(model, settings, forms, watch, team, origins_of(guide, model, settings.s))
        about = {"model": model._description(), "guide": describe(guide)}
        if saved is not None:
            for name in ("guide", "observe"):
                saved.require_identity(name, identities[name], model._description())
            saved.attach(sweep, learned, about)
        hashes = [identity.hashed for identity in identities.values()]
        team.require_same(digest(repr((call, settings[6:], hashes)), sweep.ledger.done))
        if model._has_functions:  # compile the check while the sweep compiles
            in_background(lambda: model._slips(blank_states(model)))
        with _interrupts.keeping(lambda: result_so_far(Records.of(sweep), about, identities)):
            drive(sweep, progress, None if saved is None else saved.save)
        return _checked(sweep, about, identities)


def _shared_guide(
    guide: Any,
    model: Process,
    settings: Settings,
    saved: Checkpoint | None,
    team: Team,
    progress: bool | None,
) -> tuple[Any, _files.Stored | None]:
    """The guide that all hosts use; and, if it is learned here, what a checkpoint keeps of it."""
    learns = isinstance(guide, str) and guide == "learn"
    # Hosts must first meet at nearly the same time, so that comes before any training.
    team.require_same(str(learns or isinstance(guide, Guide)))
    if learns and (earlier := saved and saved.learned_guide()):
        guide = Guide._from_stored(earlier)
    elif learns:
        wishes = Wishes(is_plain=True)
        guide = learned_guide(model, settings.s, settings.seed, wishes, team, progress)
    if team.peers and isinstance(guide, Guide):  # a GPU's sums vary, and with them what it learns
        content = team.of_the_first(_files.to_bytes(guide._stored()))
        guide = Guide._from_stored(_files.from_bytes(content), guide._features)
    return guide, guide._stored() if learns else None


def _checked(sweep: Sweep, about: dict[str, Any], identities: dict[str, Identity]) -> Result:
    model, visited = sweep.model, joined(sweep.visited) if sweep.visited else None
    try:
        result = collect(sweep, about, identities, prober(sweep), visited)
    except SimulationError as error:
        slips = [] if visited is None else model._slips(visited)
        error.args = (". Also, ".join([*error.args, *slips]),)
        raise
    if visited is not None:
        warn_of_slips(model, visited, stacklevel=3)
    if remarks := tables.remarks(result.s, alarms(result._course), 3):
        message = "\n".join(["the error bars of this run cannot be trusted:", *remarks])
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def _watch(model: Process, observe: Any) -> Function | None:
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
