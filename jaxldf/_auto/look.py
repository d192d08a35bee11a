"""Look for trouble before or beside a run, from the host, in one compiled program."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxldf._contract import Process, Ventures, build
from jaxldf._gradient.loop import Counts, run_population
from jaxldf._numerics import platform
from jaxldf._population.step import Setup
from jaxldf._race import race
from jaxldf._race.race import Track, extreme_states, track_for
from jaxldf._race.verdict import bias_from, scale_of, verdict_for
from jaxldf._search.ventures import ventures_of
from jaxldf._sweep.settings import USUAL_CLONES, USUAL_T_MAX
from jaxldf._tree import ByContent

#: Of more values of ``s``, those between two that raise no doubt are not looked at.
_MOST_VALUES = 16
#: In nanoseconds by `Layout.effort`. A look that takes longer than this, and than the run itself,
#: is left out: the user has then asked for a glance at a costly model.
_ALWAYS_AFFORDABLE = 3e9
#: As a share of psi: the bias of a pilot population from which a whole sweep must judge it.
_MOST_BIAS = 0.005


class Sight(NamedTuple):
    """The values of ``s`` at which plain cloning is in doubt, and the paths far from the start."""

    doubted: frozenset[float]
    ventures: Ventures | None


def look(model: Process, s: Sequence[float], t_max: float, work: float, pilots: bool) -> Sight:
    """Race other starts at each ``s``, beside a run of ``work`` clones times time.

    If it ``pilots``, one population of the usual size runs too, and its bias and the bounds from
    far paths are judged. That is for callers who cannot judge their own run afterwards.
    """
    values = tuple(sorted(set(s) - {0}))
    if not values:
        return Sight(frozenset(), None)
    # So few clones would leave an accelerator idle.
    with (
        contextlib.nullcontext() if platform.default_platform() == "cpu" else platform.on_the_host()
    ):
        return _looked(ByContent(model), values, t_max, work, pilots)


@functools.lru_cache(maxsize=64)
def _looked(
    content: ByContent, s: tuple[float, ...], t_max: float, work: float, pilots: bool
) -> Sight:
    model, ventures, doubts = content.tree, list[Any](), dict[int, bool]()

    def is_doubted(k: int) -> bool:
        track = track_for(model, s[k], t_max, extreme_states(model, s[k]))
        if not _is_affordable(track, work):
            return False
        pilot = _pilot(model, s[k], float(track.pace)) if pilots else None
        # Python's numbers must not pass for another type, or the program would compile again.
        arguments = jax.tree.map(np.asarray, (model, np.float32(s[k]), track, pilot, not ventures))
        is_sound, psi, found = jax.tree.map(np.asarray, platform.once(_program(), *arguments))
        if not ventures:
            ventures.append(ventures_of(model) if found is None else found)
        with np.errstate(all="ignore"):
            floor = ventures[0].floors(s[k], psi).max() if pilots and ventures[0] else -np.inf
        return bool(floor > psi + abs(psi) / 10 or not is_sound)

    first = np.unique(np.linspace(0, len(s) - 1, _MOST_VALUES).round().astype(int)).tolist()
    doubts |= {k: is_doubted(k) for k in first}
    for low, high in itertools.pairwise(first):
        if doubts[low] or doubts[high]:
            doubts |= {k: is_doubted(k) for k in range(low + 1, high)}
    return Sight(frozenset(s[k] for k, x in doubts.items() if x), ventures[0] if ventures else None)


def _is_affordable(track: Track, work: float) -> bool:
    layout, n_clones = track.layout, 4 * race.GROUP * race.WIDTH
    own_work = n_clones * 2 * track.burn_in
    effort = own_work / layout.clock.dt * max(layout.turns, 1) * layout.effort()
    return bool(own_work <= work or effort < _ALWAYS_AFFORDABLE)


def _pilot(model: Process, s: float, pace: float) -> tuple[Setup, Counts]:
    dt = build.default_dt(model, s, USUAL_T_MAX * pace)
    layout = build.layout_of(model, s, dt, None)._replace(examines=False)
    total = np.int32(max(round(USUAL_T_MAX * pace / dt), 1))
    return Setup(layout, np.int32(USUAL_CLONES)), Counts(total, total // 5, total)


@platform.shared
def _program() -> Callable[..., Any]:
    def look_at(model: Process, s: Any, track: Track, pilot: Any, needs_ventures: Any) -> Any:
        verdict = verdict_for(track, s)
        is_sound, psi = verdict.is_settled & ~verdict.has_narrow_phase, jnp.nan
        if pilot is not None:
            setup, counts = pilot
            key, static = np.zeros(2, np.uint32), (USUAL_CLONES, "systematic", False, False, True)
            outcome, _, windows = run_population(setup, key, counts, None, *static)
            psi = setup.layout.clock.psi(outcome.growth)
            bias = bias_from(windows.psi, windows.length, USUAL_CLONES)
            scale = scale_of(psi, s, verdict.observable)
            is_sound &= ~(bias > _MOST_BIAS * scale / jnp.where(verdict.lags_behind(psi, s), 2, 1))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(model._ventures))
        return is_sound, psi, lax.cond(needs_ventures, model._ventures, lambda: blank)

    # The run beside it has the other cores.
    options = platform.cpu_options(False, one_core=True)
    return jax.jit(
        look_at, compiler_options=options if platform.default_platform() == "cpu" else {}
    )
