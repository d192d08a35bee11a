"""One population's estimate of psi and of its derivatives, with the checks that tracing allows.

Under ``jit`` or ``vmap`` nothing can be raised, and no search can run. So the program checks itself
and gives NaN where psi may be too low. Before the run, a race between small populations from
several starts (see `_race`) tells how long it must be. After the run, psi is held against
lower bounds, and against the 1 / N_c bias that its variance shows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import LogH, Origin, Process, Score, build
from jaxldf._controller.policy import POLICY
from jaxldf._gradient.loop import Counts, Health, run_population
from jaxldf._jax import platform
from jaxldf._jax.compiler import in_callers_program
from jaxldf._population.faults import SimulationError, cause_of
from jaxldf._population.recording import Recorder
from jaxldf._population.resampling import Resampler
from jaxldf._population.step import Setup
from jaxldf._race.lengths import Lengths, lengths_from_races
from jaxldf._race.race import race_for
from jaxldf._race.verdict import scale_of
from jaxldf._sweep import settings
from jaxldf._sweep.settings import USUAL_T_MAX
from jaxldf._tree import Numbers, is_traced, namespace

#: psi, and its diagnostics.
Found = tuple[Array, dict[str, Array]]

#: The largest 1 / N_c bias that passes, as a share of psi; and the same where there are signs that
#: it is underrated. It is judged from one population, so a sound model must stay well below these.
_MOST_BIAS, _MOST_UNDERRATED_BIAS = 0.025, 0.008
#: The share of psi by which a lower bound may exceed it, beyond the noise and the bias.
_MOST_SHORTFALL = 0.02


class Options(NamedTuple):
    """The static arguments of `scgf`. A length that is None follows the relaxation time."""

    n_clones: int
    t_max: float | None
    dt: float | None
    burn_in: float | None
    lag: float | None
    method: str
    selection: str
    diagnostics: bool
    #: Whether it races other starts, and gives NaN where the result cannot be trusted.
    checks_itself: bool = False
    #: What the host has found, if it does not check itself: the factor on the usual ``t_max``, and
    #: whether psi and its derivatives can be trusted.
    stretch: float = 1.0
    has_value: bool = True
    has_derivatives: bool = True


class Inputs(NamedTuple):
    """The arguments of `scgf` that may be traced."""

    model: Process
    s: Numbers
    guide: LogH | None
    key: Array
    #: Stacked states, or None: those to begin among, and two extreme ones for a race.
    first_states: Any
    extremes: Any

    @property
    def is_plain(self) -> bool:
        """Whether this is plain cloning: unguided, and from the model's own start."""
        return self.guide is None and self.first_states is None


def estimate_once(
    inputs: Inputs, options: Options, score: Score | None
) -> tuple[Found, list[Array]]:
    """psi with its diagnostics; and, given a ``score``, the derivatives that it asks for."""
    model, s, guide, key, first_states, extremes = inputs
    lengths = None
    if options.checks_itself:
        race = race_for(model, s, options.t_max or USUAL_T_MAX, extremes, first_states)
        with in_callers_program():
            lengths = lengths_from_races(race, s)
    stretch = options.stretch if lengths is None else lengths.stretch
    dt = options.dt
    if dt is None:
        t_max = options.t_max or USUAL_T_MAX * stretch
        dt = build.default_dt(model, s, t_max, options.method, options.n_clones)
    counts = counts_for(model, dt, options, stretch)
    if lengths is not None and inputs.is_plain:  # a run of no steps gives NaN at no cost
        total = jnp.where(_is_long_enough(options, lengths), counts.total, 0)
        counts = counts._replace(total=total)
    if score is None:
        kernel = build.kernel_of(model, s, dt, guide, options.method)
    else:
        with np.errstate(all="ignore"):
            kernel = build.checked(score.kernel(model, s, dt, guide, counts.lag), s, guide)

    # Inside the caller's jit, fixed loop lengths cost no compilation and suit accelerators.
    fixed = Counts(*map(int, counts)) if platform.is_staging() and not is_traced(counts) else None
    if platform.is_staging() or is_traced(kernel, key):  # no error can be raised or explained
        kernel = kernel._replace(examines=False)
    resampler = Resampler(options.selection, np.int32(options.n_clones))
    setup = Setup(Origin(states=first_states).placed(kernel), resampler, Recorder())
    reads_lines = score is not None or options.diagnostics
    has_windows = options.diagnostics or options.checks_itself
    with in_callers_program():
        outcome, health = run_population(
            setup, key, None if fixed else counts, fixed, options.n_clones, reads_lines, has_windows
        )
    if not is_traced(outcome.fault) and outcome.fault:
        raise SimulationError(f"at s = {s:g}, {cause_of(outcome.fault)}")
    value = jnp.asarray(kernel.clock.psi(outcome.growth), float)
    sound = (outcome.fault == 0) & (counts.total > 0) & model._is_valid() & options.has_value
    sound &= kernel.clock.attempts <= build.MOST_WORK_PER_STEP
    if lengths is not None:
        sound &= _is_trusted(inputs, options, lengths, value, health)
    names = ("sample_size", "ancestors", "drift") if options.diagnostics else ()
    found = value, {name: getattr(health, name) for name in names}
    found = jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), found)
    if score is None:
        return found, []

    slopes = score.derivatives(model, s, kernel.clock, outcome)
    if not is_traced(slopes, sound) and sound and any(np.isnan(slope).any() for slope in slopes):
        raise NotImplementedError(
            "this derivative cannot be estimated: it moves a rate or a noise away from zero, where "
            "no path shows its effect; or t_max is too short for burn_in and twice lag; or a step "
            "holds too many moves to count. Keep such zeros constant"
        )
    return found, [jnp.where(sound & options.has_derivatives, x, jnp.nan) for x in slopes]


def counts_for(model: Process, dt: Numbers, options: Options, stretch: Numbers) -> Counts:
    """The lengths of the run in steps. Those left open are ``stretch`` times the usual ones.

    The default lag is the geometric mean of the run's length and the model's slowest time, so that
    both its bias and its noise fall in a longer run.
    """
    xp = namespace(model, dt, stretch)
    t_max = options.t_max or USUAL_T_MAX * stretch
    burn_in, lag = t_max / 5 if options.burn_in is None else options.burn_in, options.lag
    if lag is None:
        slowest = xp.maximum(build.time_scales_of(model, 0.0).slowest_time, dt)
        lag = xp.maximum((t_max * slowest) ** 0.5, (stretch > 1) * USUAL_T_MAX / 8 * stretch)
        lag = xp.minimum(lag, t_max / 8)
    if not is_traced(dt, t_max):
        settings.require_few_steps(t_max, dt)
    xp = namespace(dt, t_max)
    total = xp.where(t_max / dt < settings.MOST_STEPS, xp.round(t_max / dt), 0)
    burn_in, lag = xp.minimum(xp.round(burn_in / dt), total - 1), lag / dt
    lag = namespace(lag).maximum(namespace(lag).round(lag), 1)
    return Counts(*(count.astype(np.int32) for count in (total, burn_in, lag)))


def _is_trusted(
    inputs: Inputs, options: Options, lengths: Lengths, psi: Array, health: Health
) -> Array:
    """Whether nothing shows psi to be too low."""
    model, s, verdict = inputs.model, inputs.s, lengths.verdict
    scale = scale_of(psi, s, verdict.observable)
    noise = health.psi_in_windows.std(ddof=1) / np.sqrt(len(health.psi_in_windows))
    bias = health.size_bias(options.n_clones)
    bound: Numbers = -jnp.inf
    if (tail_bounds := model._tail_bounds()) is not None:
        bound = jnp.where(s == 0, -jnp.inf, tail_bounds.floors(s, psi).max())
    if inputs.is_plain:
        most_bias = jnp.where(verdict.lags_behind(psi, s), _MOST_UNDERRATED_BIAS, _MOST_BIAS)
    else:  # the race is unguided, so it need not hold the guide's phase; but it must not beat it
        most_bias, bound = jnp.float32(_MOST_BIAS), jnp.fmax(bound, verdict.highest)
    is_low = bound > psi + _MOST_SHORTFALL * scale + 6 * noise + POLICY.bias_allowance * bias
    is_low |= inputs.is_plain & verdict.has_narrow_phase
    return ~is_low & ~((bias > most_bias * scale) & (bias > noise / 2))


def _is_long_enough(options: Options, lengths: Lengths) -> Array:
    """Whether the run is long enough for plain cloning to forget its start."""
    if options.t_max is None:
        return lengths.is_settled
    is_long = options.t_max >= USUAL_T_MAX / 2 * lengths.stretch
    return lengths.is_settled & (is_long | (lengths.stretch == 1))
