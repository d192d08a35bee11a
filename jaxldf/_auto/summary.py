"""What a finished sweep shows of its own errors, at its largest population."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxldf._analysis import doubts
from jaxldf._analysis.fit import chance_above
from jaxldf._analysis.record import Measured, over_realizations
from jaxldf._auto.job import Reference
from jaxldf._race.verdict import scale_of
from jaxldf._results.collect import record_of_sweep
from jaxldf._sweep.settings import USUAL_CLONES
from jaxldf._sweep.sweep import Sweep

_WINDOWS = 8
#: How often noise may pass for a drift.
_FALSE_ALARMS = 1e-4
#: In standard errors: a clear difference from a search.
_CLEARLY = 5


class Summary(NamedTuple):
    """At one ``s``."""

    psi: float
    stderr: float
    mean: float
    mean_error: float
    #: That of ``1 / N_c``: as it is, and as it would be with at least the usual number of clones.
    bias: float
    usual_bias: float
    #: As shares of psi and of the mean, where they are beyond doubt: how much they still drift, or
    #: change when lines are read later.
    unsettled: float
    #: Whether psi is less than resting in one state gives.
    is_below_floor: bool
    s: float

    @property
    def scale(self) -> float:
        return float(scale_of(self.psi, self.s, np.nan_to_num(self.mean)))

    def is_biased(self, share: float) -> bool:
        """By over this share of psi, and by half its error bar or five times the share."""
        least = share * self.scale
        return self.is_below_floor or self.usual_bias > np.clip(self.stderr / 2, least, 5 * least)

    def agrees_with(self, found: Reference, share: float) -> bool:
        """In psi up to this share, and in the mean, which converges later, to four times it."""
        return self.has_psi_of(found, share) and self.has_mean_of(found, 4 * share)

    def has_psi_of(self, found: Reference, share: float) -> bool:
        """Up to this share, and to the bias of fewer clones than usual."""
        room = _CLEARLY * np.hypot(self.stderr, found.stderr) + 4 * (self.bias - self.usual_bias)
        scale = scale_of(found.psi, self.s, np.nan_to_num(found.mean))
        return not abs(self.psi - found.psi) > room + share * scale

    def has_mean_of(self, found: Reference, share: float) -> bool:
        room = _CLEARLY * np.hypot(self.mean_error, found.mean_error)
        room += 8 * (self.bias - self.usual_bias) / abs(self.s) if self.s else 0
        return not abs(self.mean - found.mean) > room + share * abs(found.mean)

    def confirms_mean_of(self, found: Reference, share: float) -> bool:
        """To this share. Agreement within a wider error bar could hide too short a lag."""
        return not max(abs(self.mean - found.mean), 2 * self.mean_error) > share * abs(found.mean)


def summaries_of(sweep: Sweep, from_half_time: bool = False) -> dict[float, Summary]:
    """``from_half_time`` leaves out a transient that the user's own burn-in lets in."""
    record = record_of_sweep(sweep)
    largest, s = record.n_clones.argmax(), record.s.ravel()
    first = record.burn_mark
    if from_half_time:
        first = max(first, min(record.windows(0, 2)[1], len(record.marks) - 2))
    psi = over_realizations(record.samples(first)[:, largest])
    mean = over_realizations(record.observable[:, largest])

    # kappa / N_c is the variance times the time. Windows give it more often than whole runs do.
    ends = list(itertools.pairwise(record.windows(first, _WINDOWS)))
    windows = np.array([record.samples(*x)[:, largest] for x in ends])
    duration, count = record.duration(first), windows.shape[-1]
    spread = windows.var(-1, ddof=1).mean(0) if count > 1 else windows[..., 0].var(0)
    spread = np.fmax(spread * duration / len(ends), psi.error**2 * count * duration / 2)
    stderr = np.hypot(np.fmax(psi.error, np.sqrt(spread / duration / count)), record.rounding)
    usual_bias = spread / 2 * min(record.n_clones.max() / USUAL_CLONES, 1)

    drifts = doubts.drift_of(record)
    drift = Measured(drifts.value[:, largest], drifts.error[:, largest], drifts.dof)
    scale = scale_of(psi.value, s, np.nan_to_num(mean.value)) + 1e-300
    size = abs(mean.value) + mean.error + 1e-300
    changes = (
        _clear_part(drift, record.rounding) / scale,
        _clear_part(over_realizations(record.revision[:, largest]), 1e-6 * size) / size,
        _clear_part(_drift_of_the_mean(sweep, int(largest)), 1e-6 * size) / size / 2,
    )
    is_below = record.resting_bound > psi.value + _CLEARLY * stderr + 4 * spread
    columns = (
        psi.value,
        stderr,
        *mean[:2],
        spread / 2,
        usual_bias,
        np.fmax.reduce(changes),
        is_below,
        s,
    )
    return {row[-1]: Summary(*row) for row in zip(*(x.tolist() for x in columns), strict=True)}


def _clear_part(change: Measured, rounding: np.ndarray) -> np.ndarray:
    excess = change._replace(value=abs(change.value) - 2 * rounding)
    return np.where(chance_above(excess) < _FALSE_ALARMS, abs(change.value), 0)


def _drift_of_the_mean(sweep: Sweep, size: int) -> Measured:
    """The mean observable in the first half of the counted blocks, less that in the second.

    At ``s = 0`` psi shows nothing, but this does.
    """
    settings, blocks = sweep.settings, sweep.sums.blocks
    sums = blocks.values["flux"] / settings.dt + blocks.values["sampled"]
    sums, marks = sums.reshape(*settings.shape, -1)[:, size] / settings.lag_steps, blocks.marks
    first, last = (
        np.searchsorted(marks, -(-settings.burn_steps // settings.lag_steps)),
        len(marks) - 1,
    )
    if last - first < 2:
        return over_realizations(np.zeros(sums.shape[:2]))
    middle = np.clip(np.searchsorted(marks, (marks[first] + marks[last]) / 2), first + 1, last - 1)
    early, late = (
        (sums[..., j] - sums[..., i]) / (marks[j] - marks[i])
        for i, j in [(first, middle), (middle, last)]
    )
    return over_realizations(early - late)
