"""The population of clones as a Markov process: a birth-death process of occupation numbers.

`BirthDeath` gives its rates. The estimator of psi is a time average along it, so its mean follows
from the stationary law, and its own large deviations from a second tilt:

    G(h) = leading eigenvalue of [generator of the population + h diag(-n . f / N_c)].

Every population is listed, so this is exact at any ``N_c``, but only for few clones or states.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from jaxldf import _arguments, exact
from jaxldf._contract import Process, StateGraph
from jaxldf._tree import is_traced
from jaxldf.theory import _clone, _occupations, _spectrum, _step

_MAX_STATES = 2**13  # even one clone on more states would not fit


class _Listed(Process):
    """A process that is only its graph, which is all that `exact` asks for."""

    def __init__(self, graph: StateGraph) -> None:
        self.graph = graph

    def _graph(self, max_states: int, *, symmetric: bool = False) -> StateGraph:
        return self.graph


class BirthDeath:
    """The occupation numbers ``n`` of ``N_c`` clones, as the time between cloning steps vanishes.

    With ``f = s b`` and ``alpha = n . f / N_c - f``, a clone moves from ``i`` to ``j`` at the rate

        ``sigma = n_i w_ij + n_i n_j [max(alpha_j, 0) / (N_c + 1) + max(-alpha_i, 0) / (N_c - 1)]``

    and the estimator of ``psi`` is the time average of ``-n . f / N_c``. What jumps add to ``A``
    enters through ``w = rates exp(-s a)`` and ``f = s b + sum_j (rates - w)_ij``.

    Args:
        chain: a finite chain in continuous time, or a small lattice or jump process.
        s: one number.
        n_clones: ``N_c``. On ``M`` states there are ``S = binomial(N_c + M - 1, M - 1)``
            populations; ``S`` may be 2,097,152, and ``S M`` or the number of moves 33,554,432.

    Attributes:
        states: ``(S, M)``, the populations in lexicographic order. For two states, row ``k`` is
            ``(k, N_c - k)``.
        sigma: ``(S, S)`` SciPy sparse, the rates between them. Rows are sources.

    Example:
        >>> import jaxldf as ldf
        >>> process = ldf.theory.BirthDeath(ldf.models.two_state(0.3, 0.7), s=0.5, n_clones=5)
        >>> print(f"{process.psi():.5f} {process.systematic_error():.5f} {process.cgf(1):.5f}")
        -0.11237 0.00463 -0.10494
    """

    def __init__(self, chain: Process, s: float, n_clones: int) -> None:
        self.s = _arguments.scalar("s", _arguments.setting("s", s))
        self.n_clones = _arguments.whole("n_clones", n_clones, 1)
        graph = _clone.on_host(_clone.chain_graph(_arguments.setting("chain", chain), _MAX_STATES))
        self._w, self._f = _clone.host_rates_and_decay(graph, self.s)
        _occupations.require_room(len(self._f), self.n_clones, self._w.nnz)
        self._reached = _clone.from_the_start(self._w, graph.start > 0)
        if not _clone.is_irreducible(_clone.restrict(self._w, self._reached)):
            warnings.warn(
                "the chain is reducible: a finite population ends in a closed class of states, so "
                "psi_Nc need not tend to psi.",
                stacklevel=2,
            )
        self.states = _occupations.occupations(len(self._f), self.n_clones)
        self._mutation = _occupations.mutation_rates(self.states, self._w)
        self.sigma = self._mutation + _occupations.selection_rates(self.states, self._f)

        # Only the populations that the chain's start can lead to have a say.
        self._live = np.flatnonzero(self.states[:, self._reached].sum(axis=1) == self.n_clones)
        self._rates = _clone.restrict(self.sigma, self._live)
        self._estimator = 0 - self.states[self._live] / self.n_clones @ self._f

    def __repr__(self) -> str:
        return f"BirthDeath(s={self.s:g}, {self.n_clones} clones, {len(self.states)} populations)"

    @cached_property
    def _law(self) -> np.ndarray:
        return _spectrum.stationary(self._rates)

    def stationary(self) -> Array:
        """``(S,)``: the long-time probability of each row of ``states``."""
        law = np.zeros(len(self.states))
        law[self._live] = self._law
        return _clone.result(law)

    def psi(self, dt: float | None = None, *, exact_mutation: bool = False) -> Array:
        """``psi_Nc``, the long-time mean of the estimator; with ``dt``, that under `step`."""
        if dt is None:
            return _clone.result(self._law @ self._estimator)
        step = self.step(dt, exact_mutation=exact_mutation)
        moves = _clone.restrict(step.product, self._live)
        law = _spectrum.stationary(moves - scipy.sparse.diags_array(moves.diagonal()))
        log_growth = step.T @ _step.shares(self.states, -dt * self._f)[1]
        return _clone.result(law @ log_growth[self._live] / dt)

    def systematic_error(self) -> Array:
        """``|psi_Nc - psi|``, which keeps its digits in 32 bits too."""
        w, f = _clone.restrict(self._w, self._reached), self._f[self._reached]
        return _clone.result(abs(self._law @ self._estimator - _spectrum.leading(w, -f)[0]))

    def cgf(self, h: Any) -> Array:
        """``G(h, s) = lim (1/t) log <exp(h t estimator)>``, shaped like ``h``; differentiable.

        ``G(1, s)`` is the limit of the second estimator, the log of the mean over realizations.
        """
        h = _arguments.numbers("h", h)
        if is_traced(h):
            return exact.scgf(self._as_chain(), -h)
        return _clone.each(lambda h: self._cgf_and_slope(h)[0] if h else 0.0, h)

    def rate_function(self, psi: Any) -> Array:
        """``I(psi) = sup_h [h psi - G(h, s)]``, shaped like ``psi``; differentiable.

        The estimator takes the value ``psi`` with a probability near ``exp(-t I(psi))``. It is
        ``inf`` outside the range of ``-f``.
        """
        values = _arguments.numbers("psi", psi)
        if is_traced(values):
            return exact.rate_function(self._as_chain(), values)
        eps = np.finfo(np.float32 if np.asarray(psi).dtype == np.float32 else float).eps
        return _clone.each(lambda psi: self._rate(psi, float(eps)), values)

    def step(self, dt: float, *, exact_mutation: bool = False) -> _step.Step:
        """The sparse matrices ``T``, ``C`` and ``K`` of a step of length ``dt``.

        Rows are sources, so their ``product`` is ``T @ C @ K``: the transpose of the paper's
        ``K C T``. The columns of ``C`` and rows of ``K`` are the populations in ``between``.

        Args:
            dt: the time between cloning steps.
            exact_mutation: whether ``T`` is the exponential of the generator of independent clones
                (at most 2,048 populations), in place of the paper's first order in ``dt``.

        Example:
            >>> import jaxldf as ldf
            >>> step = ldf.theory.BirthDeath(ldf.models.two_state(0.3, 0.7), 0.5, 1).step(0.1)
            >>> print(step.product.toarray().round(2))
            [[0.93 0.07]
             [0.03 0.97]]
        """
        dt = _arguments.positive("dt", _arguments.setting("dt", dt))
        mutate = _step.exact_mutation if exact_mutation else _step.linear_mutation
        return _step.step(self.states, mutate(self._mutation, dt), -dt * self._f)

    def _as_chain(self) -> Process:
        """The population process as a model for `exact`, with the estimator as its observable."""
        moves, size = self._rates.tocsr().tocoo(), len(self._estimator)
        edges = moves.row, moves.col, moves.data, 0 * moves.data
        return _Listed(StateGraph(*edges, self._estimator, np.full(size, 1 / size)))

    def _cgf_and_slope(self, h: float, centre: float = 0.0) -> tuple[float, float]:
        """``G`` and its derivative, for the estimator less ``centre``."""
        values = self._estimator - centre
        if abs(h) * abs(values).max() > 1e100:
            raise ValueError(f"h is too large: its weights pass 1e100; got {h:g}")
        value, share = _spectrum.leading(self._rates, h * values)
        return value, share @ values

    def _rate(self, psi: float, eps: float) -> float:
        """The rate function at one ``psi``, which is known to the relative precision ``eps``."""
        low, high = self._estimator.min(), self._estimator.max()
        rounding = 4 * eps * max(abs(low), abs(high))
        if not low - rounding <= psi <= high + rounding:
            return np.inf
        if min(psi - low, high - psi) <= rounding:
            return self._cost_of_staying(abs(self._estimator - psi) <= 2 * rounding)

        seen: dict[float, tuple[float, float]] = {}

        def slope(h: float) -> float:
            if h not in seen:
                seen[h] = self._cgf_and_slope(h, psi)
            return seen[h][1]

        # G varies on the scale where h times the spread matches the total rate of jumps.
        near, far = 0.0, -np.sign(slope(0.0)) * (self._rates.sum(axis=1).max() or 1) / (high - low)
        while slope(near) * slope(far) > 0:
            near, far = far, 4 * far
        if far:
            scipy.optimize.brentq(slope, near, far, xtol=1e-12 * abs(far), rtol=1e-7, maxiter=400)
        return max(0.0, -min(value for value, _ in seen.values()))

    def _cost_of_staying(self, inside: np.ndarray) -> float:
        """``I`` at an end of its range: the decay rate of the chance to stay ``inside``."""
        kept = np.flatnonzero(inside)
        leak = (self._rates @ (1.0 - inside))[kept]
        return max(0.0, -_spectrum.leading(_clone.restrict(self._rates, kept), -leak)[0])
