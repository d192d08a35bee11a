"""Small populations from the model's own start, from extreme states, and from where scouts went.

psi is the growth rate from any start, once that is forgotten. A start that still grows faster after
the usual burn-in shows a higher phase, or a relaxation that outlasts the run.

Small populations lose a narrow phase. So where one of them gained much at first, all race again as
one large population with squared weights, which holds any phase that earns half of what it costs.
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

#: The populations from each start, whose scatter gives the errors; and the clones of each.
GROUP, WIDTH = 8, 16
#: A race has so many windows of time, and the usual burn-in is half of them.
N_WINDOWS, USUAL_BURN_IN = 8, USUAL_T_MAX / 5
#: The steps of heated scouts. Where there are extreme states, scouts get one window and no heat.
_HEATED_STEPS = 100
#: The least steps in a window of the pooled race. Even weights at home allow far fewer.
_POOLED_STEPS = 100
#: The same for every call, so that jobs with different seeds make the same choices.
_KEY: Any = np.array([0x5EED, 0xFACE], np.uint32)


class Race(NamedTuple):
    """All that a race at one ``s`` needs."""

    kernel: Kernel
    #: The same with more noise or flatter rates, if the model has no extreme states.
    heated: Kernel | None
    #: Then also the same with shorter steps, for the pooled race.
    finer: Kernel | None
    #: Two extreme states, stacked; or None.
    extremes: Any
    #: See `time_factor_for`.
    time_factor: Numbers
    window_steps: Numbers
    #: If given, stacked states that take the place of the model's start, which is then a rival.
    home: Any = None

    @property
    def n_groups(self) -> int:
        return 4 + (self.home is not None)

    @property
    def burn_in(self) -> Numbers:
        return USUAL_BURN_IN * self.time_factor


class Standings(NamedTuple):
    """``(windows, groups, GROUP)``, per unit time. The first group is the one at home."""

    psi: Array
    observable: Array


def race_for(model: Process, s: Numbers, t_max: float, extremes: Any, home: Any = None) -> Race:
    """For a run that lasts ``t_max``. ``extremes`` come from `extreme_states`."""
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
    return Race(kernel, heated, finer, extremes, time_factor, steps.astype(np.int32), home)


def time_factor_for(model: Process, s: Numbers, t_max: float) -> Numbers:
    """The burn-in that the model's own rates call for, in units of the usual one.

    That lasts from 4 to 20 natural times. A time step says little of how fast a model is, so there
    the range is wider, and within it the length of the run decides.
    """
    natural = build.time_scales_of(model, s).natural_time
    if model._has_step:
        return namespace(natural).clip(min(t_max / USUAL_T_MAX, 1), natural / 20, 10 * natural)
    return namespace(natural).clip(1.0, natural / 5, natural)


def extreme_states(model: Process, s: Numbers) -> Any:
    """The two that are likeliest to lead to a higher phase, stacked; or None if it names none."""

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
    race: Race, starts: Any, stretch: Numbers, repeat: Array, bar: Array
) -> tuple[Standings, Any]:
    """For ``stretch`` times as long as the race says; and the states from which it began.

    At the first ``repeat``, ``starts`` are `own_starts`, and scouts go out from them. If ``bar`` is
    not NaN, all clones form one population with squared weights, until its growth falls to that.
    """
    kernel, heated, finer = race.kernel, race.heated, race.finer
    race_key = random.subkeys(_KEY, 0, 2)[1]
    blocks, is_pooled = np.arange(race.n_groups * GROUP, dtype=np.int32), ~jnp.isnan(bar)
    first_blocks = jnp.where(is_pooled, 0, blocks)
    after_blocks = jnp.where(is_pooled, len(blocks), blocks + 1)
    racing = kernel if finer is None else either(is_pooled, finer, kernel)
    unrounded = race.window_steps * stretch * (kernel.clock.dt / racing.clock.dt)
    racing_steps, own = jnp.int32(unrounded + 0.5), starts

    def window(old: tuple[Any, Any, Array], number: Array) -> tuple[Any, Standings]:
        """In the first, all populations are scouts."""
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
        has_fallen |= ~scouts & (found.psi[0] <= bar)
        return (either(scouts, starts, end.states), starts, has_fallen), found

    numbers = jnp.arange(1 + N_WINDOWS, dtype=jnp.int32)
    (_, starts, _), found = lax.scan(window, (starts, starts, jnp.bool(False)), numbers)
    shape = N_WINDOWS, race.n_groups, GROUP
    return jax.tree.map(lambda x: jnp.float32(x[1:]).reshape(shape), found), starts


def _line_up(race: Race, own: Any, scouts: Any) -> Any:
    """The first states of all groups, from the model's ``own`` starts and where ``scouts`` ended."""
    size = GROUP * WIDTH

    def filled(states: Any, index: np.ndarray) -> Any:
        return jax.tree.map(lambda x, like: take(x, index).astype(like.dtype), states, own)

    groups = [] if race.home is None else [filled(race.home, np.arange(size) % slots(race.home))]
    groups.append(filled(own, np.arange(size)))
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
    """For each population; NaN where it failed."""
    growth = jnp.where(end.sums.fault > 0, np.nan, sum(end.sums.growth) / steps)
    flux, sampled = (x.reshape(len(growth), -1).mean(1) / steps for x in (end.flux, end.sampled))
    return Standings(kernel.clock.psi(growth), flux * kernel.clock.steps_per_time(growth) + sampled)
