"""Screen the values of ``s`` for those at which plain cloning may miss the highest phase.

At each one, small populations race from several starts (see `_race`). The host runs that as one
compiled program, before a run or beside it.
"""

import functools
import itertools
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxldf._contract import Process, TailBounds, build
from jaxldf._gradient.loop import Counts, run_population
from jaxldf._jax import platform
from jaxldf._jax.compiler import Tuning
from jaxldf._jax.programs import Program
from jaxldf._population.recording import Recorder
from jaxldf._population.resampling import Resampler
from jaxldf._population.step import Setup
from jaxldf._race.race import GROUP, WIDTH, Race, extreme_states, race_for
from jaxldf._race.verdict import scale_of, verdict_for
from jaxldf._sampler.tail_bounds import tail_bounds_of
from jaxldf._sweep.settings import USUAL_CLONES, USUAL_T_MAX
from jaxldf._tree import ByContent

#: This many values of ``s`` are screened first. Those between them follow only beside a doubt.
_MOST_VALUES = 16
#: In nanoseconds, by `Kernel.effort`. A race that takes longer than this, and than the run itself,
#: is left out: the user has then asked for a glance at a costly model.
_ALWAYS_AFFORDABLE = 3e9
#: If the pilot population's 1 / N_c bias exceeds this share of psi, a whole sweep must judge it.
_MOST_BIAS = 0.005


class Findings(NamedTuple):
    """The values of ``s`` at which plain cloning is in doubt, and the model's bounds on psi."""

    doubted: frozenset[float]
    tail_bounds: TailBounds | None


def screen(model: Process, s: Sequence[float], t_max: float, work: float, pilots: bool) -> Findings:
    """Find the doubtful values of ``s``, for a run of ``work`` clones times time.

    With ``pilots``, one population of the usual size runs too. Its bias is judged, and its psi is
    held against the tail bounds. That is for callers who cannot judge their own run afterwards.
    """
    values = tuple(sorted(set(s) - {0}))
    if not values:
        return Findings(frozenset(), None)
    # So few clones would leave an accelerator idle.
    with platform.on_the_host() if platform.default_platform() != "cpu" else nullcontext():
        return _screen_all(ByContent(model), values, t_max, work, pilots)


@functools.lru_cache(maxsize=64)
def _screen_all(
    content: ByContent, s: tuple[float, ...], t_max: float, work: float, pilots: bool
) -> Findings:
    model, tail_bounds, needs_bounds = content.tree, None, True

    def is_doubted(k: int) -> bool:
        nonlocal tail_bounds, needs_bounds  # the first race computes them for all values of s
        race = race_for(model, s[k], t_max, extreme_states(model, s[k]))
        if not _is_affordable(race, work):
            return False
        pilot = _pilot(model, s[k], float(race.time_factor)) if pilots else None
        # Python's numbers must not pass for another type, or the program would compile again.
        arguments = jax.tree.map(np.asarray, (model, np.float32(s[k]), race, pilot, needs_bounds))
        is_sound, psi, found = jax.tree.map(np.asarray, _PROGRAM(*arguments))
        if needs_bounds:
            tail_bounds, needs_bounds = tail_bounds_of(model) if found is None else found, False
        with np.errstate(all="ignore"):
            bound = tail_bounds.floors(s[k], psi).max() if pilots and tail_bounds else -np.inf
        return bool(bound > psi + abs(psi) / 10 or not is_sound)

    first = np.unique(np.linspace(0, len(s) - 1, _MOST_VALUES).round().astype(int)).tolist()
    doubted = set(filter(is_doubted, first))
    for low, high in itertools.pairwise(first):
        if low in doubted or high in doubted:
            doubted.update(filter(is_doubted, range(low + 1, high)))
    return Findings(frozenset(s[k] for k in doubted), tail_bounds)


def _is_affordable(race: Race, work: float) -> bool:
    kernel, n_clones = race.kernel, 4 * GROUP * WIDTH
    own_work = n_clones * 2 * race.burn_in
    effort = own_work / kernel.clock.dt * max(kernel.turns, 1) * kernel.effort()
    return bool(own_work <= work or effort < _ALWAYS_AFFORDABLE)


def _pilot(model: Process, s: float, time_factor: float) -> tuple[Setup, Counts]:
    dt = build.default_dt(model, s, USUAL_T_MAX * time_factor)
    kernel = build.kernel_of(model, s, dt, None)._replace(examines=False)
    total = np.int32(max(round(USUAL_T_MAX * time_factor / dt), 1))
    setup = Setup(kernel, Resampler("systematic", np.int32(USUAL_CLONES)), Recorder())
    return setup, Counts(total, total // 5, total)


def _screen_one(model: Process, s: Any, race: Race, pilot: Any, needs_bounds: Any) -> Any:
    """Whether plain cloning seems sound at this ``s``; the pilot's psi; and the tail bounds.

    Those are zeros unless it ``needs_bounds``. They are part of this program to save a compilation.
    """
    verdict = verdict_for(race, s)
    is_sound, psi = verdict.is_settled & ~verdict.has_narrow_phase, jnp.nan
    if pilot is not None:
        (setup, counts), key = pilot, np.zeros(2, np.uint32)
        outcome, health = run_population(setup, key, counts, None, USUAL_CLONES, False, True)
        psi = setup.kernel.clock.psi(outcome.growth)
        bias = health.size_bias(USUAL_CLONES)
        scale = scale_of(psi, s, verdict.observable)
        is_sound &= ~(bias > _MOST_BIAS * scale / jnp.where(verdict.lags_behind(psi, s), 2, 1))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(model._tail_bounds))
    return is_sound, psi, lax.cond(needs_bounds, model._tail_bounds, lambda: blank)


_PROGRAM = Program(_screen_one, Tuning(one_core=True))  # the run beside it has the other cores
