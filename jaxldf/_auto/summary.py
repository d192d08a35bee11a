"""What a finished sweep shows of its own errors, at its largest population.

An estimate over the time ``t`` has the variance ``kappa / (N_c t)``, and is too low by about
``kappa / (2 N_c)``. So the scatter of the realizations tells the bias too, as long as the 1 / N_c
law holds.
"""

from typing import NamedTuple

import numpy as np

from jaxldf._analysis import doubts
from jaxldf._analysis.fit import clear_size
from jaxldf._analysis.record import Measured, over_realizations
from jaxldf._auto.job import Reference
from jaxldf._controller.compare import Order, order
from jaxldf._controller.policy import POLICY
from jaxldf._race.verdict import scale_of
from jaxldf._results.collect import record_of_sweep
from jaxldf._sweep.settings import USUAL_CLONES
from jaxldf._sweep.sweep import Sweep

#: The variance is pooled over this many windows of time.
_WINDOWS = 8
#: How often noise may pass for a drift.
_FALSE_ALARMS = 1e-4
#: The factor on errors in `order`, with which a difference is clear from 5 standard errors.
_CAUTION = 1.25


class Summary(NamedTuple):
    """A sweep's psi and mean observable at one ``s``, with their errors."""

    psi: float
    stderr: float
    mean: float
    mean_error: float
    #: The 1 / N_c bias; and what it would be with at least the usual number of clones.
    bias: float
    usual_bias: float
    #: The largest clear change, as a share of the value: a drift of psi or of the mean, or a change
    #: of the mean when the lines are read later.
    unsettled: float
    #: Whether psi is less than resting in one state gives.
    is_below_resting: bool
    s: float

    @property
    def scale(self) -> float:
        return float(scale_of(self.psi, self.s, np.nan_to_num(self.mean)))

    @property
    def ceiling(self) -> float:
        """The highest psi that its noise and its bias could hide."""
        noise = _CAUTION * POLICY.clearly * self.stderr
        return self.psi + noise + POLICY.bias_allowance * self.bias

    def is_biased(self, share: float) -> bool:
        """Whether psi is below the resting bound, or its bias matters.

        The bias must exceed this share of psi; and also half the error bar, or five times the
        share.
        """
        least = share * self.scale
        return self.is_below_resting or self.usual_bias > np.clip(self.stderr / 2, least, 5 * least)

    def agrees_with(self, found: Reference, share: float) -> bool:
        """Whether psi agrees to this share, and the mean, which converges later, to 4 times it."""
        return self.has_psi_of(found, share) and self.has_mean_of(found, 4 * share)

    def has_psi_of(self, found: Reference, share: float) -> bool:
        """Whether psi agrees to this share, beyond the errors and the bias of few clones."""
        slack = self._allowance + share * scale_of(found.psi, self.s, np.nan_to_num(found.mean))
        return _agree(self.psi - found.psi, np.hypot(self.stderr, found.stderr), slack)

    def has_mean_of(self, found: Reference, share: float) -> bool:
        """The same for the mean observable."""
        slack = share * abs(found.mean) + (2 * self._allowance / abs(self.s) if self.s else 0)
        return _agree(self.mean - found.mean, np.hypot(self.mean_error, found.mean_error), slack)

    def confirms_mean_of(self, found: Reference, share: float) -> bool:
        """Whether the mean agrees to this share, and is also known so well.

        Agreement within a wider error bar could hide too short a lag.
        """
        return not max(abs(self.mean - found.mean), 2 * self.mean_error) > share * abs(found.mean)

    @property
    def _allowance(self) -> float:
        """The error of psi that the user has accepted by asking for fewer clones than usual."""
        return POLICY.bias_allowance * (self.bias - self.usual_bias)


def _agree(difference: float, error: float, slack: float) -> bool:
    return order(abs(difference), _CAUTION * error, slack) is not Order.ABOVE


def summaries_of(sweep: Sweep, from_half_time: bool = False) -> dict[float, Summary]:
    """The summary at each value of ``s``.

    ``from_half_time`` reads psi from the second half of the run. That leaves out a transient which
    the user's own burn-in lets in.
    """
    record = record_of_sweep(sweep)
    largest, s = record.largest, record.s.ravel()
    first = record.burn_mark
    if from_half_time:
        first = max(first, min(record.windows(0, 2)[1], len(record.marks) - 2))
    psi = record.psi_at_largest(first)
    mean = over_realizations(record.observable[:, largest])

    # The spread is kappa / N_c, the variance times the time. Windows give more samples of it than
    # whole runs do, but miss slow changes.
    windows = record.samples_in_windows(first, _WINDOWS)[:, :, largest]
    duration, count = record.duration(first), windows.shape[-1]
    spread = windows.var(-1, ddof=1).mean(0) if count > 1 else windows[..., 0].var(0)
    spread = np.fmax(spread * duration / len(windows), psi.error**2 * count * duration / 2)
    stderr = np.hypot(np.fmax(psi.error, np.sqrt(spread / duration / count)), record.rounding)
    usual_bias = spread / 2 * min(record.n_clones.max() / USUAL_CLONES, 1)

    drifts = doubts.drift_of(record)
    drift = Measured(drifts.value[:, largest], drifts.error[:, largest], drifts.dof)
    scale = scale_of(psi.value, s, np.nan_to_num(mean.value)) + 1e-300
    size = abs(mean.value) + mean.error + 1e-300
    revision = over_realizations(record.revision[:, largest])
    changes = (
        clear_size(drift, _FALSE_ALARMS, 2 * record.rounding) / scale,
        clear_size(revision, _FALSE_ALARMS, 2e-6 * size) / size,
        clear_size(_drift_of_the_mean(sweep, largest), _FALSE_ALARMS, 2e-6 * size) / size / 2,
    )
    bias, unsettled = spread / 2, np.fmax.reduce(changes)
    # The bias counts twice as much as in `Summary.ceiling`.
    highest = psi.value + _CAUTION * POLICY.clearly * stderr + 2 * POLICY.bias_allowance * bias
    is_below = record.resting_bound > highest
    columns = psi.value, stderr, mean.value, mean.error, bias, usual_bias, unsettled, is_below, s
    return {row[-1]: Summary(*row) for row in zip(*(x.tolist() for x in columns), strict=True)}


def _drift_of_the_mean(sweep: Sweep, size: int) -> Measured:
    """The mean observable in the first half of the counted blocks, less that in the second.

    At ``s = 0`` psi shows nothing, but this does.
    """
    settings, blocks = sweep.settings, sweep.sums.blocks
    sums = blocks.values["flux"] / settings.dt + blocks.values["sampled"]
    sums, marks = sums.reshape(*settings.shape, -1)[:, size] / settings.lag_steps, blocks.marks
    first, last = np.searchsorted(marks, settings.burn_blocks), len(marks) - 1
    if last - first < 2:
        return over_realizations(np.zeros(sums.shape[:2]))
    middle = np.clip(np.searchsorted(marks, (marks[first] + marks[last]) / 2), first + 1, last - 1)
    early, late = (
        (sums[..., j] - sums[..., i]) / (marks[j] - marks[i])
        for i, j in [(first, middle), (middle, last)]
    )
    return over_realizations(early - late)
