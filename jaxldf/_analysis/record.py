"""What a finished sweep recorded, and the estimators that follow from it.

A population's log growth is kept at a few counts of steps, the *marks*. Its estimate of psi between
two marks is the growth per step, turned into a rate by the `Clock`. Realizations are independent,
so their scatter gives every error.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.special

from jaxldf._population.kernel import Clock

#: The relative rounding of the weights, which have 32 bits.
EPSILON = float(np.finfo(np.float32).eps)


class Measured(NamedTuple):
    """A value, its standard error, and the degrees of freedom behind that error."""

    value: np.ndarray
    error: np.ndarray
    dof: np.ndarray | float


def over_realizations(samples: np.ndarray, axis: int = -1) -> Measured:
    """The mean over independent realizations, with its standard error. One alone has NaN."""
    count, mean = samples.shape[axis], samples.mean(axis)
    error = samples.std(axis, ddof=1) / np.sqrt(count) if count > 1 else np.full_like(mean, np.nan)
    return Measured(mean, error, count - 1)


@dataclasses.dataclass(frozen=True)
class RunRecord:
    """The records for ``S`` values of ``s``, ``N`` population sizes and ``R`` realizations."""

    s: np.ndarray
    n_clones: np.ndarray
    dt: float
    burn_steps: int
    #: ``(K,)`` steps, from 0 to the last, and the ``(S, N, R, K)`` log growth up to each.
    marks: np.ndarray
    growth: np.ndarray
    #: ``(S,)``: the `Clock` at each ``s``, the error of 32 bits, and a lower bound on psi.
    shift: np.ndarray
    attempts: np.ndarray
    rounding: np.ndarray
    resting_bound: np.ndarray
    #: ``(S, N, R)`` means after the burn-in; those of ``averages`` may have further axes.
    sample_fraction: np.ndarray
    ancestors: np.ndarray
    observable: np.ndarray
    #: What waiting twice as long to read the lines would add to ``observable``.
    revision: np.ndarray
    averages: dict[str, np.ndarray]
    #: The relative error of the dynamics, from the digits of states far from the origin.
    coarseness: float = 0.0

    @property
    def burn_mark(self) -> int:
        return int(np.searchsorted(self.marks, self.burn_steps))

    @property
    def largest(self) -> int:
        """The index of the largest population size."""
        return int(self.n_clones.argmax())

    def clock(self, ndim: int = 3) -> Clock:
        """The clocks at each ``s``, shaped to broadcast against arrays with ``ndim`` axes."""
        shape = (-1,) + (1,) * (ndim - 1)
        return Clock(self.dt, self.shift.reshape(shape), self.attempts.reshape(shape))

    def growth_per_step(self, first: int, last: int = -1) -> np.ndarray:
        steps = self.marks[last] - self.marks[first]
        return (self.growth[..., last] - self.growth[..., first]) / steps

    def samples(self, first: int | None = None, last: int = -1) -> np.ndarray:
        """``(S, N, R)``: each realization's psi between two marks; by default after the burn-in."""
        first = self.burn_mark if first is None else first
        return self.clock().psi(self.growth_per_step(first, last))

    def psi_at_largest(self, first: int | None = None) -> Measured:
        """``(S,)``: psi from the largest populations, after the burn-in or the mark ``first``."""
        return over_realizations(self.samples(first)[:, self.largest])

    def samples_in_windows(self, first: int, count: int) -> np.ndarray:
        """``(windows, S, N, R)``: the `samples` between each two marks of `windows`."""
        cuts = self.windows(first, count)
        return np.array([self.samples(*ends) for ends in itertools.pairwise(cuts)])

    def log_of_mean(self) -> np.ndarray:
        """``(S, N)``: the estimator ``(1 / t) log mean exp(t psi)``, over the realizations."""
        steps = self.marks[-1] - self.burn_steps
        total = self.growth_per_step(self.burn_mark) * steps
        log_mean = scipy.special.logsumexp(total, axis=-1) - np.log(total.shape[-1])
        return self.clock(2).psi(log_mean / steps)

    def running(self) -> np.ndarray:
        """``(S, N, R, K - 1)``: each realization's psi from time 0 to each later mark."""
        return self.clock(4).psi(self.growth[..., 1:] / self.marks[1:])

    def windows(self, first: int, count: int) -> np.ndarray:
        """The indices of the marks that cut the time after ``first`` into about ``count`` parts."""
        wanted = np.linspace(self.marks[first], self.marks[-1], count + 1)
        return np.unique(abs(self.marks[:, None] - wanted).argmin(axis=0))

    def duration(self, first: int, last: int = -1) -> float:
        return float((self.marks[last] - self.marks[first]) * self.dt)

    def _by_the_clock_of(self, other: Self) -> Self:
        """This record with its growth restated for the clock of ``other``; a guide changes that."""
        if np.array_equal([self.shift, self.attempts], [other.shift, other.attempts]):
            return self
        steps = np.diff(self.marks)
        gains = other.clock(4).growth(self.clock(4).psi(np.diff(self.growth) / steps)) * steps
        growth = np.cumsum(np.insert(gains, 0, 0, axis=-1), axis=-1)
        return dataclasses.replace(self, growth=growth, shift=other.shift, attempts=other.attempts)

    def merge(self, others: Sequence[Self]) -> Self:
        """This record with the realizations of ``others`` added, at the marks that all have."""
        parts = [self, *(other._by_the_clock_of(self) for other in others)]
        marks = self.marks[np.all([np.isin(self.marks, part.marks) for part in parts], axis=0)]
        growth = [part.growth[..., np.isin(part.marks, marks)] for part in parts]
        means: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts], axis=2)
            for name in ("sample_fraction", "ancestors", "observable", "revision")
        }
        averages = {
            name: np.concatenate([part.averages[name] for part in parts], axis=2)
            for name in self.averages
        }
        return dataclasses.replace(
            self, marks=marks, growth=np.concatenate(growth, axis=2), averages=averages, **means
        )
