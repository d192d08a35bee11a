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
from jaxldf._numerics import platform, random
from jaxldf._numerics.arrays import either, take
from jaxldf._population import herd as herds
from jaxldf._population.herd import Herd, Stretch
from jaxldf._population.layout import Layout, slots
from jaxldf._sweep.settings import USUAL_T_MAX
from jaxldf._tree import Numbers, is_traced, namespace

#: The populations from each start, whose scatter gives the errors; and the clones of each.
GROUP, WIDTH = 8, 16
#: A race has so many windows of time, and the usual burn-in is half of them.
N_WINDOWS, USUAL_BURN_IN = 8, USUAL_T_MAX / 5
#: For each of four scouting populations in turn, as in `Herd`.
_SHARPNESS = np.array([10, 0, 3, -10], np.float32)
#: The steps of heated scouts. Where there are extreme states, scouts get one window and no heat.
_HEATED_STEPS = 100
#: The least steps in a window of the pooled race. Even weights at home allow far fewer.
_POOLED_STEPS = 100
#: The same for every call, so that jobs with different seeds make the same choices.
_KEY: Any = np.array([0x5EED, 0xFACE], np.uint32)


class Track(NamedTuple):
    """All that a race at one ``s`` needs."""

    layout: Layout
    #: The same with more noise or flatter rates, if the model has no extreme states.
    heated: Layout | None
    #: Then also the same with shorter steps, for the pooled race.
    finer: Layout | None
    #: Two extreme states, stacked; or None.
    extremes: Any
    #: See `pace_for`.
    pace: Numbers
    window_steps: Numbers
    #: If given, stacked states that take the place of the model's start, which is then a rival.
    home: Any = None

    @property
    def n_groups(self) -> int:
        return 4 + (self.home is not None)

    @property
    def burn_in(self) -> Numbers:
        return USUAL_BURN_IN * self.pace


class Standings(NamedTuple):
    """``(windows, groups, GROUP)``, per unit time. The first group is the one at home."""

    psi: Array
    observable: Array


def track_for(model: Process, s: Numbers, t_max: float, extremes: Any, home: Any = None) -> Track:
    """For a run that lasts ``t_max``. ``extremes`` come from `extreme_states`."""
    pace = pace_for(model, s, t_max)
    window = 2 * USUAL_BURN_IN * pace / N_WINDOWS
    dt = build.default_dt(model, s, 20 * window)
    heated = finer = None
    with np.errstate(all="ignore"):
        if extremes is None:
            shorter = namespace(window, dt).minimum(dt, window / _POOLED_STEPS)
            ways = (dt, False), (dt, True), (dt if model.discrete else shorter, False)
            layout, heated, finer = (model._scout(s, *x)._replace(examines=False) for x in ways)
        else:
            layout = model._layout(s, dt, None, 0)._replace(examines=False)
    steps = namespace(window, dt).clip(namespace(window, dt).round(window / dt), 1, 2**24)
    return Track(layout, heated, finer, extremes, pace, steps.astype(np.int32), home)


def pace_for(model: Process, s: Numbers, t_max: float) -> Numbers:
    """The burn-in that the model's own rates call for, in units of the usual one.

    That lasts from 4 to 20 natural times. A time step says little of how fast a model is, so there
    the range is wider, and within it the length of the run decides.
    """
    natural = build.pace_of(model, s).natural_time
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

    return None if type(model)._starts is Process._starts else platform.outside_the_trace(found)


def own_starts(track: Track) -> Any:
    """Draws from the model's own start, one for each clone of a race."""
    layout, count = track.layout, track.n_groups * GROUP * WIDTH
    return layout.states(layout.start(random.subkeys(_KEY, 0, 1)[0], jnp.int32(count), count))


def raced(
    track: Track, starts: Any, stretch: Numbers, repeat: Array, bar: Array
) -> tuple[Standings, Any]:
    """For ``stretch`` times as long as the track says; and the states from which it began.

    At the first ``repeat``, ``starts`` are `own_starts`, and scouts go out from them. If ``bar`` is
    not NaN, all clones form one population with squared weights, until its growth falls to that.
    """
    (layout, heated, finer, extremes), width = track[:4], WIDTH
    size, n_groups, own = GROUP * width, track.n_groups, starts
    race_key = random.subkeys(_KEY, 0, 2)[1]
    blocks, is_pooled = np.arange(n_groups * GROUP, dtype=np.int32), ~jnp.isnan(bar)
    first_blocks = jnp.where(is_pooled, 0, blocks)
    after_blocks = jnp.where(is_pooled, len(blocks), blocks + 1)
    racing = layout if finer is None else either(is_pooled, finer, layout)
    racing_steps = jnp.int32(
        track.window_steps * stretch * (layout.clock.dt / racing.clock.dt) + 0.5
    )

    def filled(states: Any, index: np.ndarray) -> Any:
        return jax.tree.map(lambda x, like: take(x, index).astype(like.dtype), states, own)

    def lined_up(scouts: Any) -> Any:
        groups = (
            [] if track.home is None else [filled(track.home, np.arange(size) % slots(track.home))]
        )
        groups.append(filled(own, np.arange(size)))
        groups += [filled(extremes, np.full(size, k)) for k in range(2 * (extremes is not None))]
        # Heat rises along the slots, so each group takes its scouts from all of them.
        for k in range(n_groups - len(groups)):
            kinds = np.resize([k, k + (k == 2)], GROUP)
            first = (
                len(_SHARPNESS) * (np.arange(GROUP) + len(blocks) // 4 - GROUP) + kinds
            ) * width
            groups.append(filled(scouts, (first[:, None] + np.arange(width)).ravel()))
        return jax.tree.map(lambda *x: jnp.concatenate(x), *groups)

    def window(old: tuple[Any, Any, Array], number: Array) -> tuple[Any, Standings]:
        """In the first, all populations are scouts."""
        (states, starts, has_fallen), scouts = old, number == 0
        now = layout if heated is None else either(scouts, heated, racing)
        scouting_steps = (track.window_steps if heated is None else _HEATED_STEPS) * (repeat == 0)
        steps = jnp.where(scouts, scouting_steps, racing_steps * ~has_fallen)
        sharpness = jnp.where(scouts, np.resize(_SHARPNESS, len(blocks)), np.nan)
        key = random.subkeys(race_key, number + ~scouts * N_WINDOWS * repeat, 1)[0]
        herd = Herd(now, first_blocks, after_blocks, sharpness, jnp.float32(1 + is_pooled))
        span = jnp.stack([1, 1 + steps]).astype(jnp.int32)
        end = herds.advance(herd, key, Stretch.at(states, len(blocks)), span, None)
        starts = either(scouts & (repeat == 0), lined_up(end.states), starts)
        found = _per_unit_time(racing, end, steps)
        has_fallen |= ~scouts & (found.psi[0] <= bar)
        return (either(scouts, starts, end.states), starts, has_fallen), found

    numbers = jnp.arange(1 + N_WINDOWS, dtype=jnp.int32)
    (_, starts, _), found = lax.scan(window, (starts, starts, jnp.bool(False)), numbers)
    shape = N_WINDOWS, n_groups, GROUP
    return jax.tree.map(lambda x: jnp.float32(x[1:]).reshape(shape), found), starts


def _per_unit_time(layout: Layout, end: Stretch, steps: Array) -> Standings:
    """For each population; NaN where it failed."""
    growth = jnp.where(end.fault > 0, np.nan, (end.growth[0] + end.growth[1]) / steps)
    flux, sampled = (x.reshape(len(growth), -1).mean(1) / steps for x in (end.flux, end.sampled))
    return Standings(layout.clock.psi(growth), flux * layout.clock.steps_per_time(growth) + sampled)
