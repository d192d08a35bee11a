"""The verdict on a race: whether any start does better than the control, or differs from it.

The eight windows are read in four pairs. The first pair is left out, the second ends the burn-in,
and the last two count. Errors come from the scatter among the populations of a group. A difference
must be several standard errors, and also a noticeable share of psi or of the observable.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._contract import tilt
from jaxldf._jax.arrays import either
from jaxldf._race.race import GROUP, N_WINDOWS, WIDTH, Race, Standings, own_starts, run_race
from jaxldf._tree import Numbers, namespace

#: The standard errors that make a difference clear: between two groups, and between one population
#: and a group.
_OF_GROUPS, _OF_ONE = 4.5, 5.0
#: A lead that was clear at first stays in question down to this many standard errors. The race is
#: then repeated, up to the second number of times in all.
_UNCLEAR, _MOST_REPEATS = 1.5, 5
#: Smaller shares of psi and of the observable are of no account.
_NEGLIGIBLE_PSI, _NEGLIGIBLE_DRIFT = 0.003, 0.03
#: A lead decays too slowly for the usual lag if it keeps this share from the first window to the
#: end of the burn-in.
_SLOW_DECAY = 0.1
#: Selection tells two phases apart once their weights differ by this logarithm.
_SEPARATED = 3.0
#: One growth rate is far below another if they differ by this share of psi.
_FAR_BELOW = 0.1
#: A population that gains this logarithm of weight in the first window may have been in a phase
#: that it was too small to hold.
_EARLY_GAIN = 2.0
#: In the control's phase, squared weights grow at about ``2 psi + kappa``, where kappa is the
#: variance of a log-weight per unit time. An excess of this many kappas shows another phase.
_MOST_KAPPAS = 50
#: A pooled race is tried only where kappa times a window is below this. The control's weights are
#: then so even that selection would never lead it to another phase.
_EVEN_WEIGHTS = 0.2


class Verdict(NamedTuple):
    """What the races at one ``s`` have shown."""

    #: Whether another start still grows faster than the control.
    is_led: Array
    #: Whether the control's observable still drifts, or differs for good from that of a start which
    #: selection cannot yet tell from it.
    is_slow: Array
    #: The control's growth rate and mean observable after the burn-in.
    psi: Array
    psi_error: Array
    observable: Array
    #: The highest steady growth that any group or population surely has.
    highest: Array
    #: The logarithm of the weight that the best group has gained over the control.
    advantage: Array
    #: Whether a lead is neither clear nor clearly gone.
    is_unclear: Array
    #: The fastest that squared weights can grow in the control's phase; or NaN if there is no
    #: reason for a pooled race.
    pooled_limit: Array
    #: Whether a pooled race kept growing faster than that. A narrow phase is then the higher, or
    #: nearly so.
    has_narrow_phase: Array

    @classmethod
    def blank(cls) -> "Verdict":
        types = (bool if x.startswith(("is_", "has_")) else jnp.float32 for x in cls._fields)
        return cls._make(jnp.zeros((), x) for x in types)

    def lags_behind(self, psi: Array, s: Numbers) -> Array:
        """Whether the control is far below the ``psi`` of a large population.

        The bias of that one then falls more slowly than ``1 / N_c``, and exceeds what its variance
        shows.
        """
        return psi - self.psi > _FAR_BELOW * scale_of(psi, s, self.observable) + 2 * self.psi_error

    @property
    def is_settled(self) -> Array:
        return ~(self.is_led | self.is_slow)


class _Races(NamedTuple):
    """The state of the loop over races, with the mean of their standings so far."""

    number: Array
    mean: Standings
    starts: Any
    verdict: Verdict
    has_pooled: Array


def verdict_for(race: Race, s: Numbers, stretch: Numbers = 1) -> Verdict:
    """Race until the verdict is clear, and then once more as a pooled race if that is called for.

    ``stretch`` is the factor on the length of each race.
    """

    def is_open(now: _Races) -> Array:
        is_unclear = now.verdict.is_unclear & now.verdict.is_settled
        return (now.number == 0) | (is_unclear & (now.number < _MOST_REPEATS))

    def goes_on(now: _Races) -> Array:
        may_pool = (
            now.verdict.is_settled & ~jnp.isnan(now.verdict.pooled_limit) & (race.extremes is None)
        )
        return ~now.has_pooled & (is_open(now) | may_pool)

    def once_more(old: _Races) -> _Races:
        pools, count = ~is_open(old), old.number + 1
        pooled_limit = jnp.where(pools, old.verdict.pooled_limit, jnp.nan)
        new, starts = run_race(race, old.starts, stretch, old.number, pooled_limit)
        mean = jax.tree.map(lambda x, y: x + (y - x) / jnp.float32(count), old.mean, new)
        verdict = _verdict_on(mean, jnp.float32(s), jnp.float32(race.burn_in * stretch))
        lasts = new.psi[N_WINDOWS // 2, 0, 0] > pooled_limit
        verdict = either(pools, old.verdict._replace(has_narrow_phase=lasts), verdict)
        return _Races(count, mean, starts, verdict, pools)

    zeros = jnp.zeros((N_WINDOWS, race.n_groups, GROUP), jnp.float32)
    start = jnp.int32(0), Standings(zeros, zeros), own_starts(race), Verdict.blank()
    return lax.while_loop(goes_on, once_more, _Races(*start, jnp.bool(False))).verdict


def _verdict_on(standings: Standings, s: Numbers, burn_in: Numbers) -> Verdict:
    """Judge the mean standings of the races. ``burn_in`` is the time of half of the windows."""
    psi, observable = (x.reshape(4, 2, *x.shape[1:]).mean(1) for x in standings)
    early, late = standings.psi[0], psi[2:].mean(0)
    control, control_observable = late[0].mean(), observable[2:].mean(0)[0].mean()
    scale = scale_of(control, s, control_observable)

    # A group leads to the end, or its early lead decays slowly; or a single population leads.
    negligible = _NEGLIGIBLE_PSI * scale
    lingers = _is_ahead(early, negligible) & (_lead(psi[1])[0] > _SLOW_DECAY * _lead(early)[0])
    leads_slowly = lingers & _is_ahead(psi[1], negligible)
    leads_alone = (_differences(psi) > _OF_ONE * _scatter(psi) + negligible).all(0)
    is_led = (s != 0) & (_is_ahead(late, negligible).any() | leads_slowly.any() | leads_alone.any())
    is_unclear = lingers & _is_ahead(psi[1], negligible, _UNCLEAR)
    is_unclear |= _is_ahead(early, negligible) & _is_ahead(late, negligible, 1.5 * _UNCLEAR)

    # The control's observable drifts; or another stays apart from it, at nearly the same psi.
    drift, drift_error = _mean(observable[1, 0] - observable[3, 0])
    least = _NEGLIGIBLE_DRIFT * (abs(control_observable) + _scatter(observable))
    drifts = abs(drift) > 6 * drift_error + least
    is_apart = (abs(_differences(observable)) > 2 * _OF_ONE * _scatter(observable) + least).all(0)
    closing, closing_error = _mean(jnp.where(is_apart, observable[1] - observable[3], 0))
    is_stuck = is_apart & (abs(closing) <= 3 * closing_error + least / 100)[:, None]
    is_tied = is_stuck & (abs(late - control) * burn_in < _SEPARATED) & (s != 0)

    # A growth rate that still falls is a transient, so four times its fall is taken off.
    fall = jnp.maximum(psi[1] - psi[3], 0)
    of_groups = jnp.nanmedian(late - 4 * fall, axis=-1) - _OF_GROUPS * _scatter(psi) / GROUP**0.5
    of_one = jnp.nanmax(jnp.minimum(psi[2], psi[3]) - 4 * fall) - _OF_ONE * _scatter(psi)
    highest = jnp.fmax(jnp.nanmax(of_groups), of_one)
    advantage = jnp.nanmax(_lead(standings.psi.mean(0))[0]) * 2 * burn_in

    # A population of N_c clones has the variance kappa / (N_c t), here over a pair of windows.
    window = 2 * burn_in / N_WINDOWS
    kappa = WIDTH * _scatter(psi) ** 2 * 2 * window
    has_gained = (jnp.nanmax(early) - control) * window > _EARLY_GAIN
    limit = 2 * control + _MOST_KAPPAS * kappa + _FAR_BELOW * scale
    limit = jnp.where(has_gained & (kappa * window < _EVEN_WEIGHTS), limit, jnp.nan)

    is_slow, of_control = drifts | is_tied.any(), (*_mean(late[0]), control_observable)
    return Verdict(
        is_led, is_slow, *of_control, highest, advantage, is_unclear.any(), limit, jnp.bool_(False)
    )


def scale_of(psi: Numbers, s: Numbers, observable: Numbers) -> Numbers:
    """The size of psi, also where its terms ``-s B`` and ``-I(B)`` nearly cancel."""
    return namespace(psi, s, observable).maximum(abs(psi), abs(tilt(s, observable)) / 2)


def _mean(values: Array) -> tuple[Array, Array]:
    """The mean over a group's populations, without those that failed; and its error."""
    return jnp.nanmean(values, -1), jnp.nanstd(values, -1, ddof=1) / GROUP**0.5


def _lead(values: Array) -> tuple[Array, Array]:
    """By how much each group's mean exceeds the control's; and the error of that."""
    means, errors = _mean(values)
    return means - means[0], jnp.hypot(errors, errors[0])


def _is_ahead(psi: Array, negligible: Array, errors: float = _OF_GROUPS) -> Array:
    lead, error = _lead(psi)
    return lead > errors * error + negligible


def _differences(values: Array) -> Array:
    """Each population less the control's mean, in the two pairs of windows that count."""
    return values[2:] - values[2:, :1].mean(-1, keepdims=True)


def _scatter(values: Array) -> Array:
    """The standard deviation of one population's value in a pair of windows.

    It is the control's, or the typical change between the last two pairs if that is larger.
    """
    at_home = jnp.sqrt(values[1:, 0].var(-1, ddof=1).mean())
    return jnp.fmax(at_home, jnp.nanmedian(abs(values[2] - values[3])))
