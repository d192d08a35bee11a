"""Run a race: groups of small populations, each group from another start.

The first group, the control, begins where the real run does. The others begin at two extreme
states, and where *scouts* ended: populations that ran ahead under other selection, to find other
phases. If the model names no extreme states, the scouts are also heated, so that rare moves are
common.

Small populations lose a narrow phase. So if the model names no extreme states, and one population
gained much at first, all clones run again in a *pooled* race: as one large population with squared
weights. That doubles a phase's reward but not the cost of staying in it, so it holds any phase that
earns half of what it costs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import Process, build
from jaxldf._jax import platform, random
from jaxldf._jax.arrays import either, take
from jaxldf._population import packed
from jaxldf._population.kernel import Kernel, slots
from jaxldf._population.packed import SCOUTING_SHARPNESS, Chunk, PackedResampler
from jaxldf._population.recording import TrialRecorder
from jaxldf._population.step import Setup
from jaxldf._sweep.settings import USUAL_T_MAX
from jaxldf._tree import Numbers, is_traced, namespace

#: The populations in a group, whose scatter gives the errors; and the clones of each population.
GROUP, WIDTH = 8, 16
#: A race is cut into this many windows of time. Half of them make up the usual burn-in.
N_WINDOWS, USUAL_BURN_IN = 8, USUAL_T_MAX / 5
#: The steps of heated scouts. Where there are extreme states, scouts get one window and no heat.
_HEATED_STEPS = 100
#: The fewest steps in a window of the pooled race. The default ``dt`` suits the control's even
#: weights, and is too long for another phase.
_POOLED_STEPS = 100
#: Every call has the same key, so that jobs with different seeds make the same choices.
_KEY: Any = np.array([0x5EED, 0xFACE], np.uint32)


class Race(NamedTuple):
    """All that a race at one ``s`` needs."""

    kernel: Kernel
    #: If the model has no extreme states: the scouts' kernel, with more noise or flatter rates; and
    #: the kernel of the pooled race, with shorter steps.
    heated: Kernel | None
    finer: Kernel | None
    #: Two extreme states, stacked; or None.
    extremes: Any
    #: See `time_factor_for`.
    time_factor: Numbers
    window_steps: Numbers
    #: If given, the stacked states among which the control begins. The model's own start then has a
    #: further group.
    first_states: Any = None

    @property
    def n_groups(self) -> int:
        return 4 + (self.first_states is not None)

    @property
    def burn_in(self) -> Numbers:
        return USUAL_BURN_IN * self.time_factor


class Standings(NamedTuple):
    """The growth rate and the mean observable of each population, ``(windows, groups, GROUP)``."""

    psi: Array
    observable: Array


def race_for(
    model: Process, s: Numbers, t_max: float, extremes: Any, first_states: Any = None
) -> Race:
    """Prepare the race for a run that lasts ``t_max``. ``extremes`` come from `extreme_states`."""
    time_factor = time_factor_for(model, s, t_max)
    window = 2 * USUAL_BURN_IN * time_factor / N_WINDOWS
    dt = build.default_dt(model, s, 20 * window)
    xp, heated, finer = namespace(window, dt), None, None
    with np.errstate(all="ignore"):
        if extremes is None:
            shorter = xp.minimum(dt, window / _POOLED_STEPS)
            ways = (dt, False), (dt, True), (dt if model.discrete else shorter, False)
            kernel, heated, finer = (model._scout(s, *x)._replace(examines=False) for x in ways)
        else:
            kernel = model._kernel(s, dt, None, 0)._replace(examines=False)
    steps = xp.clip(xp.round(window / dt), 1, 2**24)
    return Race(kernel, heated, finer, extremes, time_factor, steps.astype(np.int32), first_states)


def time_factor_for(model: Process, s: Numbers, t_max: float) -> Numbers:
    """The burn-in that the model's own rates call for, in units of the usual one.

    It lasts from 4 to 20 natural times (see `TimeScales`). A time step says little of how fast a
    model is, so there it lasts from 1 to 200, and within that range the length of the run decides.
    """
    natural = build.time_scales_of(model, s).natural_time
    if model._has_step:
        return namespace(natural).clip(min(t_max / USUAL_T_MAX, 1), natural / 20, 10 * natural)
    return namespace(natural).clip(1.0, natural / 5, natural)


def extreme_states(model: Process, s: Numbers) -> Any:
    """The two extreme states likeliest to lead to a higher phase, stacked; or None.

    If ``s`` is traced or zero, they are the likeliest one for each sign.
    """

    def found() -> Any:
        alike = build.with_known_numbers(model)
        values = (0.3, -0.3) if is_traced(s) or not s else (float(s),)
        starts = [build.telling_starts(alike, x)[: 3 - len(values)] for x in values]
        states = [start.state for own in starts for start in own]
        return jax.tree.map(lambda *x: np.stack(x), states[0], states[-1]) if states else None

    if type(model)._extreme_states is Process._extreme_states:
        return None
    return platform.outside_the_trace(found)


def own_starts(race: Race) -> Any:
    """Draws from the model's own start, one for each clone of a race."""
    kernel, count = race.kernel, race.n_groups * GROUP * WIDTH
    return kernel.states(kernel.start(random.subkeys(_KEY, 0, 1)[0], jnp.int32(count), count))


def run_race(
    race: Race, starts: Any, stretch: Numbers, repeat: Array, limit: Array
) -> tuple[Standings, Any]:
    """Run one race. Returns its standings, and the states from which it began.

    Args:
        starts: at the first ``repeat``, the `own_starts`, from which the scouts go out. Later, the
            states that the first one returned.
        stretch: the factor on the length of each window.
        repeat: how many races came before. Each draws other random numbers.
        limit: NaN; or for a pooled race, the growth rate at which it stops early.
    """
    kernel, heated, finer = race.kernel, race.heated, race.finer
    race_key = random.subkeys(_KEY, 0, 2)[1]
    blocks, is_pooled = np.arange(race.n_groups * GROUP, dtype=np.int32), ~jnp.isnan(limit)
    first_blocks = jnp.where(is_pooled, 0, blocks)
    after_blocks = jnp.where(is_pooled, len(blocks), blocks + 1)
    racing = kernel if finer is None else either(is_pooled, finer, kernel)
    unrounded = race.window_steps * stretch * (kernel.clock.dt / racing.clock.dt)
    racing_steps, own = jnp.int32(unrounded + 0.5), starts

    def window(old: tuple[Any, Any, Array], number: Array) -> tuple[Any, Standings]:
        """Run one window. In an extra one before the race, all populations are scouts."""
        (states, starts, has_fallen), scouts = old, number == 0
        now = kernel if heated is None else either(scouts, heated, racing)
        scouting_steps = (race.window_steps if heated is None else _HEATED_STEPS) * (repeat == 0)
        steps = jnp.where(scouts, scouting_steps, racing_steps * ~has_fallen)
        sharpness = jnp.where(scouts, np.resize(SCOUTING_SHARPNESS, len(blocks)), np.nan)
        key = random.subkeys(race_key, number + ~scouts * N_WINDOWS * repeat, 1)[0]
        power = jnp.float32(1 + is_pooled)
        resampler = PackedResampler(first_blocks, after_blocks, sharpness, power)
        begun = Chunk.at(states, len(blocks))
        end = packed.advance(Setup(now, resampler, TrialRecorder()), key, begun, jnp.int32(steps))
        starts = either(scouts & (repeat == 0), _line_up(race, own, end.states), starts)
        found = _per_unit_time(racing, end, steps)
        has_fallen |= ~scouts & (found.psi[0] <= limit)
        return (either(scouts, starts, end.states), starts, has_fallen), found

    numbers = jnp.arange(1 + N_WINDOWS, dtype=jnp.int32)
    (_, starts, _), found = lax.scan(window, (starts, starts, jnp.bool(False)), numbers)
    shape = N_WINDOWS, race.n_groups, GROUP
    return jax.tree.map(lambda x: jnp.float32(x[1:]).reshape(shape), found), starts


def _line_up(race: Race, own: Any, scouts: Any) -> Any:
    """The first states of all groups, from the model's ``own`` and the ``scouts``' states."""
    size = GROUP * WIDTH

    def filled(states: Any, index: np.ndarray) -> Any:
        return jax.tree.map(lambda x, like: take(x, index).astype(like.dtype), states, own)

    groups = [filled(own, np.arange(size))]
    if (given := race.first_states) is not None:
        groups.insert(0, filled(given, np.arange(size) % slots(given)))
    if race.extremes is not None:
        groups += [filled(race.extremes, np.full(size, k)) for k in range(2)]
    # The scouts come in sets, with one population of each sharpness. Heat rises along the slots, so
    # each group takes one population from each of the last sets. The third takes turns between the
    # last two sharpnesses.
    n_kinds = len(SCOUTING_SHARPNESS)
    last_sets = np.arange(race.n_groups * GROUP // n_kinds)[-GROUP:]
    for kinds in [(0,), (1,), (2, 3)][: race.n_groups - len(groups)]:
        first = (n_kinds * last_sets + np.resize(kinds, GROUP)) * WIDTH
        groups.append(filled(scouts, (first[:, None] + np.arange(WIDTH)).ravel()))
    return jax.tree.map(lambda *x: jnp.concatenate(x), *groups)


def _per_unit_time(kernel: Kernel, end: Chunk, steps: Array) -> Standings:
    """Each population's growth rate and mean observable in a chunk; NaN where it failed."""
    growth = jnp.where(end.sums.fault > 0, np.nan, sum(end.sums.growth) / steps)
    flux, sampled = (x.reshape(len(growth), -1).mean(1) / steps for x in (end.flux, end.sampled))
    return Standings(kernel.clock.psi(growth), flux * kernel.clock.steps_per_time(growth) + sampled)
