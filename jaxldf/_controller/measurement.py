"""What a run is asked to do, and what it shows, in plain numbers.

The estimate of a population of N_c clones, over a time T with a time step h, is modelled as

    psi - kappa / (2 N_c) + c / T + d h^p,    with the variance kappa / (N_c T).

A `Measurement` has removed the three biases as far as its run allows, and holds what is left of
each.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxldf._doubts import Code, Doubt, has_any

#: Each realization has three populations, whose sizes stand in these ratios.
SIZES = np.array([1, 4, 16])
#: 252 = 12 x (1 + 4 + 16): the blocks of slots that one compiled program advances together. It is
#: not 256, since rows whose length is a power of two evict each other from a CPU's cache.
N_BLOCKS, PER_BATCH = 252, 12


class Shape(NamedTuple):
    """The populations of a run, in batches of `N_BLOCKS` blocks of ``width`` slots.

    A batch holds 12 realizations, or fewer and larger ones. ``Shape(16)`` has 12 at each of the
    sizes 16, 64 and 256. Only a new width must be compiled.
    """

    width: int
    per_batch: int = PER_BATCH
    n_batches: int = 1

    @property
    def blocks(self) -> np.ndarray:
        """How many blocks each population of a batch fills."""
        return np.tile(SIZES * PER_BATCH // self.per_batch, self.per_batch)

    @property
    def sizes(self) -> np.ndarray:
        """The three values of N_c."""
        return SIZES * self.width * PER_BATCH // self.per_batch

    @property
    def n_clones(self) -> int:
        return int(self.sizes[-1])

    @property
    def slots(self) -> int:
        return N_BLOCKS * self.width * self.n_batches


class Plan(NamedTuple):
    """A trial: a run that can give the answer."""

    shape: Shape
    t_max: float
    #: The time step, if the process has one. The trial is repeated at 4 and 16 times that.
    step: float | None = None
    #: Whether it goes on from the last trial, which counts towards its size.
    extends: bool = False

    @property
    def work(self) -> float:
        return self.shape.slots * self.t_max


class Derivatives(NamedTuple):
    """``-psi'`` and ``psi''``, with their errors."""

    mean: float = np.nan
    mean_error: float = np.nan
    susceptibility: float = np.nan
    susceptibility_error: float = np.nan
    #: Whether the ancestral lines were hardly longer than their own memory.
    is_short: bool = False


class Measurement(NamedTuple):
    shape: Shape
    t_max: float
    psi: float
    #: The parts of its error: from sampling, the 1 / N_c law, the time step, and 32 bits.
    noise: float
    size_error: float = 0.0
    step_error: float = 0.0
    rounding: float = 0.0
    #: The variance of one population's estimate, times its clones and its length.
    kappa: float = 1.0
    #: For one slot and one unit of time: the effort, and the measured seconds of a worker.
    effort: float = 100.0
    seconds: float = 1e-7
    #: The mean observable.
    mean: float = 0.0
    mean_error: float = 0.0
    doubts: tuple[Doubt, ...] = ()
    #: None for a pilot run, which is brief and keeps the error of its time step.
    derivatives: Derivatives | None = None
    #: The cloning interval, the time step, and the power of that which its error follows.
    dt: float = 1.0
    step: float | None = None
    order: float = 2.0
    #: Of the fit of 1 / N_c.
    p_value: float = 1.0
    #: Whether the rounding is mostly that of the states.
    is_coarse: bool = False
    #: The rate of the slowest move that is frequent enough to shift psi.
    slow_rate: float = np.inf
    #: A lower bound on psi from paths far from the start, if that is clearly above this value.
    far_bound: float = -np.inf
    #: At a finite time: the rate of growth late in the run.
    late_psi: float = np.nan

    @property
    def stderr(self) -> float:
        return math.hypot(self.noise, self.size_error, self.step_error, self.rounding)

    @property
    def bias(self) -> float:
        """How far the largest population errs low, before extrapolation."""
        return self.kappa / 2 / self.shape.n_clones

    @property
    def work(self) -> float:
        return self.shape.slots * self.t_max

    @property
    def cost(self) -> float:
        """The effort that its guide needs for a unit of variance. Less is better."""
        return self.kappa * self.effort

    @property
    def is_pilot(self) -> bool:
        return self.derivatives is None

    @property
    def is_exact(self) -> bool:
        """Whether its guide is so good that only rounding is left."""
        return self.noise < self.rounding / 10 and not self.is_coarse

    @property
    def drifts(self) -> bool:
        return has_any(self.doubts, Code.DRIFT, Code.MEMORY, Code.FEW_STEPS)

    @property
    def falls(self) -> bool:
        """Whether its estimate clearly drifts down, so that the psi of its phase is lower still."""
        return any(x.code is Code.DRIFT and x.details[0] < 0 for x in self.doubts)

    @property
    def wanders(self) -> bool:
        return has_any(self.doubts, Code.WANDERING)

    @property
    def is_steady(self) -> bool:
        """Whether it shows no sign of being a transient."""
        return not (self.drifts or self.wanders or has_any(self.doubts, Code.SETTLING))

    @property
    def needs_more_clones(self) -> bool:
        codes = Code.COLLAPSED, Code.NO_LAW, Code.HEAVY_TAILS, Code.SLOW_VARIANCE
        return has_any(self.doubts, *codes)
