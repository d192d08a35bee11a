"""A chain's numbers, and the growth rates of its states."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._contract import ExtremeState, Process, reached, tilt, tilted_rate
from jaxldf._jax import precise
from jaxldf._tree import Frozen, Numbers, is_traced, namespace


class Edges(NamedTuple):
    """Transitions sorted by source. A dense chain lists every pair, with zero where it has none."""

    source: np.ndarray
    target: np.ndarray
    rate: Numbers
    a: Numbers


class Chain(Process):
    """The fields of a `FiniteChain`, in a base class that its kernels and guides can import."""

    _static = ("n_states", "discrete", "labels", "_pattern", "_start")
    n_states: int
    labels: tuple[str, ...] | None
    b: Numbers
    #: The sources and targets of a sparse chain, along which ``_rates`` and ``_a`` lie.
    _pattern: Frozen | None
    _rates: Numbers
    _a: Numbers
    _start: Frozen

    @property
    def _state(self) -> Any:
        return jax.ShapeDtypeStruct((), np.int32)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The source and the target of each edge."""
        if self._pattern is None:
            return np.divmod(np.arange(self.n_states**2), self.n_states)
        return self._pattern.array[0], self._pattern.array[1]

    def _edges(self) -> Edges:
        source, target = self._pairs()
        rates = self._rates.ravel()
        if not self.discrete:
            rates = rates * (source != target)  # also keeps the diagonal out of gradients
        return Edges(source, target, rates, self._a.ravel())

    def _sum_by_source(self, values: Numbers) -> Numbers:
        """``(M,)`` sums of one value per edge."""
        source, _ = self._pairs()
        if is_traced(values):
            return namespace(values).zeros(self.n_states, values.dtype).at[source].add(values)
        return np.bincount(source, values, minlength=self.n_states)


def local_eigenvalues(chain: Chain, s: Numbers, log_h: Numbers) -> Numbers:
    """``(L_s h) / h`` in each state, or its logarithm in discrete time."""
    source, target, rate, a = chain._edges()
    xp = namespace(chain, s, log_h)
    exponent = log_h[target] - log_h[source] + tilt(s, a)
    exponent = xp.where(rate > 0, exponent, xp.minimum(exponent, 40))  # never 0 * inf
    if chain.discrete:
        # exp(80) is still finite in float32.
        tilted = rate * precise.exp(xp.clip(exponent, -80, 80))
        return precise.log(chain._sum_by_source(tilted)) + tilt(s, chain.b)
    return chain._sum_by_source(rate * precise.expm1(exponent)) + tilt(s, chain.b)


def reachable_states(chain: Chain) -> np.ndarray:
    """The indices of the states that the start can reach."""
    source, target, rate, _ = chain._edges()
    return np.flatnonzero(reached(source, target, rate > 0, chain._start.array > 0))


def best_states(chain: Chain, s: float) -> list[ExtremeState]:
    """The reachable states with the largest `ExtremeState.floor` and the largest ``local``."""
    source, target, rate, a = chain._edges()
    tilted = tilted_rate(rate, s, np.where(rate > 0, a, 0))
    if chain.discrete:
        floor = np.log(chain._sum_by_source(tilted * (source == target)))
        local = np.log(chain._sum_by_source(tilted))
    else:
        floor, local = -chain._sum_by_source(rate), chain._sum_by_source(tilted - rate)
    found = reachable_states(chain)
    floor, local = floor + tilt(s, chain.b), local + tilt(s, chain.b)

    def extreme(i: int) -> ExtremeState:
        name = f"state {chain.labels[i] if chain.labels else i}"
        started = chain._replace(_start=Frozen(1.0 * (np.arange(chain.n_states) == i)))
        return ExtremeState(name, started, floor[i], local[i], np.int32(i))

    return [extreme(i) for i in sorted({found[x[found].argmax()] for x in (floor, local)})]
