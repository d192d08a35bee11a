"""What the standings of a race say."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxldf._contract import tilt
from jaxldf._jax.arrays import either
from jaxldf._race.race import GROUP, N_WINDOWS, WIDTH, Race, Standings, own_starts, run_race
from jaxldf._tree import Numbers, namespace

#: In standard errors: a clear difference between two groups, and between a population and a group.
_OF_GROUPS, _OF_ONE = 4.5, 5.0
#: A lead that was clear at first is in question down to so many errors. The race is then repeated.
_UNCLEAR, _MOST_REPEATS = 1.5, 5
#: Smaller shares of psi and of the observable are of no account.
_NEGLIGIBLE_PSI, _NEGLIGIBLE_DRIFT = 0.003, 0.03
#: A lead that keeps this share from the first window to the last before the burn-in ends, decays
#: too slowly for the usual lag.
_SLOW_DECAY = 0.1
#: Selection tells two phases apart once their weights differ by this logarithm.
_SEPARATED = 3.0
#: As a share of psi.
_FAR_BELOW = 0.1
#: A population that gains this logarithm of weight in the first window may have been in a phase
#: that it was too small to hold.
_EARLY_GAIN = 2.0
#: Squared weights grow at about ``2 psi + kappa``. So many times kappa shows another phase. They
#: are tried where kappa times a window is less than that: the weights at home then lead nowhere.
_MOST_KAPPAS, _EVEN_WEIGHTS = 50, 0.2


class Verdict(NamedTuple):
    #: Whether another start still grows faster than the one at home.
    is_led: Array
    #: Whether the observable at home still drifts, or differs for good from that of a start which
    #: selection cannot yet tell from it.
    is_slow: Array
    #: At home, after the burn-in.
    psi: Array
    psi_error: Array
    observable: Array
    #: The highest steady growth that any group or population surely has.
    highest: Array
    #: The logarithm of the weight that the best group has gained over the one at home.
    advantage: Array
    #: Whether a lead is neither clear nor clearly gone.
    is_unclear: Array
    #: The most that squared weights can grow at home, if there is a reason to try; or else NaN.
    bar: Array
    #: Whether they grow faster for long. A narrow phase is then the higher, or soon will be.
    has_narrow_phase: Array

    @classmethod
    def blank(cls) -> "Verdict":
        types = (bool if x.startswith(("is_", "has_")) else jnp.float32 for x in cls._fields)
        return cls._make(jnp.zeros((), x) for x in types)

    def lags_behind(self, psi: Array, s: Numbers) -> Array:
        """Whether the small populations are far below the ``psi`` of a large one. That one's bias
        then falls more slowly than ``1 / N_c``, and is larger than its variance shows."""
        return psi - self.psi > _FAR_BELOW * scale_of(psi, s, self.observable) + 2 * self.psi_error

    @property
    def is_settled(self) -> Array:
        return ~(self.is_led | self.is_slow)


class _Races(NamedTuple):
    number: Array
    mean: Standings
    starts: Any
    verdict: Verdict
    has_pooled: Array


def verdict_for(race: Race, s: Numbers, stretch: Numbers = 1) -> Verdict:
    """From the mean standings of as many races as it takes, and perhaps a pooled one."""

    def is_open(now: _Races) -> Array:
        is_unclear = now.verdict.is_unclear & now.verdict.is_settled
        return (now.number == 0) | (is_unclear & (now.number < _MOST_REPEATS))

    def goes_on(now: _Races) -> Array:
        may_pool = now.verdict.is_settled & ~jnp.isnan(now.verdict.bar) & (race.extremes is None)
        return ~now.has_pooled & (is_open(now) | may_pool)

    def once_more(old: _Races) -> _Races:
        pools, count = ~is_open(old), old.number + 1
        bar = jnp.where(pools, old.verdict.bar, jnp.nan)
        new, starts = run_race(race, old.starts, stretch, old.number, bar)
        mean = jax.tree.map(lambda x, y: x + (y - x) / jnp.float32(count), old.mean, new)
        verdict = _verdict_on(mean, jnp.float32(s), jnp.float32(race.burn_in * stretch))
        lasts = new.psi[N_WINDOWS // 2, 0, 0] > bar
        verdict = either(pools, old.verdict._replace(has_narrow_phase=lasts), verdict)
        return _Races(count, mean, starts, verdict, pools)

    zeros = jnp.zeros((N_WINDOWS, race.n_groups, GROUP), jnp.float32)
    start = jnp.int32(0), Standings(zeros, zeros), own_starts(race), Verdict.blank()
    return lax.while_loop(goes_on, once_more, _Races(*start, jnp.bool(False))).verdict


def _verdict_on(standings: Standings, s: Numbers, burn_in: Numbers) -> Verdict:
    """``burn_in`` is the time of half of the windows."""
    # Pairs of windows: the first is left out, the second ends the burn-in, the last two count.
    psi, observable = (x.reshape(4, 2, *x.shape[1:]).mean(1) for x in standings)
    late_psi, late_observable = psi[2:].mean(0), observable[2:].mean(0)
    home, home_observable = late_psi[0].mean(), late_observable[0].mean()
    negligible = _NEGLIGIBLE_PSI * scale_of(home, s, home_observable)

    early = standings.psi[0]
    lingers = _is_ahead(early, negligible) & (_lead(psi[1])[0] > _SLOW_DECAY * _lead(early)[0])
    leads_slowly = lingers & _is_ahead(psi[1], negligible)
    is_unclear = lingers & _is_ahead(psi[1], negligible, _UNCLEAR)
    is_unclear |= _is_ahead(early, negligible) & _is_ahead(late_psi, negligible, 1.5 * _UNCLEAR)
    ahead = _differences(psi) > _OF_ONE * _scatter(psi) + negligible
    is_led = _is_ahead(late_psi, negligible).any() | leads_slowly.any() | ahead.all(0).any()
    is_led &= s != 0

    drift, drift_error = _mean(observable[1, 0] - observable[3, 0])
    least = _NEGLIGIBLE_DRIFT * (abs(home_observable) + _scatter(observable))
    drifts = abs(drift) > 6 * drift_error + least
    is_apart = (abs(_differences(observable)) > 2 * _OF_ONE * _scatter(observable) + least).all(0)
    closing, closing_error = _mean(jnp.where(is_apart, observable[1] - observable[3], 0))
    is_stuck = is_apart & (abs(closing) <= 3 * closing_error + least / 100)[:, None]
    is_tied = is_stuck & (abs(late_psi - home) * burn_in < _SEPARATED) & (s != 0)

    # A transient beats no rival.
    fall = jnp.maximum(psi[1] - psi[3], 0)
    sure = jnp.nanmedian(late_psi - 4 * fall, axis=-1) - _OF_GROUPS * _scatter(psi) / GROUP**0.5
    lone = jnp.nanmax(jnp.minimum(psi[2], psi[3]) - 4 * fall) - _OF_ONE * _scatter(psi)
    highest = jnp.fmax(jnp.nanmax(sure), lone)
    advantage = jnp.nanmax(_lead(standings.psi.mean(0))[0]) * 2 * burn_in
    at_home = *_mean(late_psi[0]), home_observable

    window = 2 * burn_in / N_WINDOWS
    kappa = WIDTH * _scatter(psi) ** 2 * 2 * window
    has_gained = (jnp.nanmax(early) - home) * window > _EARLY_GAIN
    bar = 2 * home + _MOST_KAPPAS * kappa + _FAR_BELOW * scale_of(home, s, home_observable)
    bar = jnp.where(has_gained & (kappa * window < _EVEN_WEIGHTS), bar, jnp.nan)
    is_slow, is_unclear = drifts | is_tied.any(), is_unclear.any()
    return Verdict(is_led, is_slow, *at_home, highest, advantage, is_unclear, bar, jnp.bool_(False))


def scale_of(psi: Numbers, s: Numbers, observable: Numbers) -> Numbers:
    """The size of psi, also where its terms ``-s B`` and ``-I(B)`` nearly cancel."""
    return namespace(psi, s, observable).maximum(abs(psi), abs(tilt(s, observable)) / 2)


def _mean(values: Array) -> tuple[Array, Array]:
    """Over the last axis, without the populations that failed; and its error."""
    return jnp.nanmean(values, -1), jnp.nanstd(values, -1, ddof=1) / GROUP**0.5


def _lead(values: Array) -> tuple[Array, Array]:
    """Of each group over the one at home; and its error."""
    means, errors = _mean(values)
    return means - means[0], jnp.hypot(errors, errors[0])


def _is_ahead(psi: Array, negligible: Array, errors: float = _OF_GROUPS) -> Array:
    lead, error = _lead(psi)
    return lead > errors * error + negligible


def _differences(values: Array) -> Array:
    """Of each population from the mean at home, in each of the two pairs of windows that count."""
    return values[2:] - values[2:, :1].mean(-1, keepdims=True)


def _scatter(values: Array) -> Array:
    """Of one population in a pair of windows: at home, or typically, whichever is the larger."""
    at_home = jnp.sqrt(values[1:, 0].var(-1, ddof=1).mean())
    return jnp.fmax(at_home, jnp.nanmedian(abs(values[2] - values[3])))
