"""`FiniteChain`: the checks of its arguments, and its `Process` methods. `kernels` simulates it."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from jaxldf import _arguments
from jaxldf._contract import (
    Ansatz,
    AnsatzOptions,
    ExtremeState,
    LogH,
    Score,
    StateGraph,
    TimeScales,
    longest_time,
    require_observable,
    typical_time,
)
from jaxldf._kinds._shared.options import refuse_features, refuse_windows
from jaxldf._kinds.chain.guide import StateTable, StateTables, log_h_of_states
from jaxldf._kinds.chain.kernels import MOST_DENSE_STATES, ChainMoves, Indexed, Occupation
from jaxldf._kinds.chain.matrix import Chain, best_states, local_eigenvalues
from jaxldf._kinds.chain.score import EntryScore
from jaxldf._population.events import Moves
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Frozen, Numbers, is_traced, namespace

# Sums are compared loosely enough for matrices that were stored in 32 bits.
_SUM_TOLERANCE = 1e-5
#: The weight of a dense step is its exact mean, so a run needs no more steps than this.
_MOST_DENSE_STEPS = 1000
#: Up to here the chain is offered to the exact solver.
_MOST_SOLVED_STATES = 2**15


class FiniteChain(Chain):
    """A Markov chain on ``M`` states, with ``A_t = integral of b[i] dt + sum of a[i, j]``.

    Args:
        rates: ``(M, M)``, dense or SciPy sparse; ``rates[i, j]`` is the rate from ``i`` to ``j``.
            The diagonal is zero or minus the row sum.
        b: ``(M,)``, the value of each state.
        a: ``(M, M)``, what each jump adds; or one number for every change of state.
        start: the first state, or ``(M,)`` probabilities. By default all states are equally likely.
        labels: a name for each state.

    Example:
        >>> import jaxldf as ldf
        >>> ldf.FiniteChain([[0, 0.3], [0.7, 0]], b=[0, 1])
        FiniteChain(2 states, continuous time)
    """

    def __init__(
        self,
        rates: Any,
        b: Any = None,
        a: Any = None,
        *,
        start: Any = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        self._build("rates", rates, b, a, start, labels)

    @classmethod
    def from_probabilities(
        cls,
        P: Any,
        b: Any = None,
        a: Any = None,
        *,
        start: Any = None,
        labels: Sequence[str] | None = None,
    ) -> Self:
        """A chain in discrete time: a step from ``i`` to ``j`` adds ``b[i] + a[i, j]`` to ``A``.

        ``P`` is ``(M, M)`` with rows that sum to one; the rest is as for `FiniteChain`.

        Example:
            >>> import jaxldf as ldf
            >>> ldf.FiniteChain.from_probabilities([[0.9, 0.1], [0.5, 0.5]], a=1)
            FiniteChain(2 states, discrete time)
        """
        chain = object.__new__(cls)
        chain._build("P", P, b, a, start, labels)
        return chain

    def _build(self, name: str, matrix: Any, b: Any, a: Any, start: Any, labels: Any) -> None:
        """Check and store the arguments. ``name`` is the matrix's: "rates", or "P" if discrete."""
        self.discrete = name == "P"
        sparse = scipy.sparse.issparse(matrix)
        matrix = _sparse(name, matrix) if sparse else _arguments.numbers(name, matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise ValueError(f"{name} must be a square matrix; got shape {matrix.shape}")
        size = self.n_states = matrix.shape[0]
        if not is_traced(matrix):
            _check_entries(name, scipy.sparse.coo_array(matrix), self.discrete)
        require_observable(a, b)

        if sparse:
            kept = (matrix.data != 0) & (self.discrete | (matrix.row != matrix.col))
            self._pattern = Frozen([matrix.row[kept], matrix.col[kept]])
            self._rates = matrix.data[kept]
        else:
            self._pattern = None
            self._rates = matrix if self.discrete else matrix * (1 - np.eye(size))
        if self.discrete and not is_traced(matrix):
            totals = np.asarray(matrix.sum(axis=1))
            self._rates = self._rates / (totals[self._pairs()[0]] if sparse else totals[:, None])

        self.b = np.zeros(size) if b is None else _arguments.numbers("b", b)
        if self.b.shape != (size,):
            raise ValueError(f"b must have one value per state, ({size},); got {self.b.shape}")
        self._a = self._jump_values(0.0 if a is None else a)
        self._start = Frozen(_start_distribution(start, size))
        self.labels = None if labels is None else tuple(map(str, labels))
        if self.labels is not None and len(self.labels) != size:
            raise ValueError(f"labels must name all {size} states; got {len(self.labels)} names")

    def _jump_values(self, a: Any) -> Numbers:
        """The checked ``a``, in the layout of ``_rates``."""
        source, target = self._pairs()
        a = _sparse("a", a).tocsr() if scipy.sparse.issparse(a) else _arguments.numbers("a", a)
        if a.shape == ():
            return (a * (source != target)).reshape(self._rates.shape)
        if a.shape != (self.n_states,) * 2:
            raise ValueError(
                f"a must be one number or have the matrix's shape, {(self.n_states,) * 2}; "
                f"got {a.shape}"
            )
        return a[source, target].reshape(self._rates.shape) if len(source) else np.zeros(0)

    @property
    def rates(self) -> Any:
        """The rates with a zero diagonal (probabilities in discrete time); sparse if given so."""
        return self._as_matrix(self._rates)

    @property
    def a(self) -> Any:
        """What each jump adds to ``A``, in the same form as `rates`."""
        return self._as_matrix(self._a)

    def _as_matrix(self, values: Numbers) -> Any:
        if self._pattern is None:
            return values
        return scipy.sparse.csr_array((values, self._pairs()), shape=(self.n_states,) * 2)

    def _time_scales(self, s: Numbers) -> TimeScales:
        escape = self._sum_by_source(self._edges().rate)
        spread = namespace(self, s).ptp(local_eigenvalues(self, s, np.zeros(self.n_states))) / 2
        most_steps = _MOST_DENSE_STEPS if self.n_states <= MOST_DENSE_STATES else np.inf
        natural = 2.0 if self.discrete else typical_time(escape)
        return TimeScales(spread, natural, longest_time(escape), most_steps=most_steps)

    def _kernel(self, s: Numbers, dt: Numbers, guide: LogH | None, n_clones: int) -> Kernel:
        kind = Occupation if Occupation.suits(self, n_clones) else Indexed
        return kind(self, s, dt, log_h_of_states(self, guide))

    def _moves(self, s: Numbers) -> Moves:
        return super()._moves(s) if self.discrete else ChainMoves(self, s)

    def _extreme_states(self, s: float) -> list[ExtremeState]:
        return best_states(self, s)

    def _ansatzes(self, options: AnsatzOptions) -> list[Ansatz]:
        refuse_features(options)
        refuse_windows(self, options)
        return [StateTables(self)]

    def _as_state(self, state: Any, name: str) -> Any:
        if isinstance(state, str) and self.labels:
            state = self.labels.index(_arguments.choice(name, state, self.labels))
        return np.int32(_arguments.whole(name, state, 0, self.n_states - 1))

    def _score(self, varied: tuple[int, ...]) -> Score:
        return EntryScore(self, varied)

    def _graph(self, max_states: int, *, symmetric: bool = False) -> StateGraph:
        return StateGraph(*self._edges(), self.b, self._start.array)

    def _listed(self) -> tuple[StateGraph, Callable[[np.ndarray], LogH]] | None:
        if self.n_states > _MOST_SOLVED_STATES:
            return None
        return self._graph(self.n_states), StateTable

    def _is_valid(self) -> Any:
        return (self._edges().rate >= 0).all()

    def _warn_if_reducible(self) -> None:
        self._graph(self.n_states).warn_if_reducible(stacklevel=3)

    def _states_text(self) -> str:
        return f"{self.n_states} states"

    def __repr__(self) -> str:
        time = "discrete" if self.discrete else "continuous"
        return f"FiniteChain({self.n_states} states, {time} time)"


def _sparse(name: str, matrix: Any) -> Any:
    """A checked float64 copy of a SciPy sparse matrix, as sorted coordinates."""
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must be a matrix of real numbers; got {matrix.dtype}")
    matrix = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix = matrix.tocoo()
    _refuse_entry(name, matrix, ~np.isfinite(matrix.data), "must be finite")
    return matrix


def _refuse_entry(name: str, matrix: Any, bad: np.ndarray, why: str) -> None:
    if bad.any():
        k = np.argmax(bad)
        raise ValueError(
            f"{name} {why}, but {name}[{matrix.row[k]}, {matrix.col[k]}] is {matrix.data[k]:g}"
        )


def _check_entries(name: str, matrix: Any, discrete: bool) -> None:
    """Refuse negative entries and wrong row sums, with a hint if the mistake is a common one."""
    jumps = discrete | (matrix.row != matrix.col)
    _refuse_entry(name, matrix, jumps & (matrix.data < 0), "cannot be negative")
    rows, columns = (
        np.bincount(index, matrix.data * jumps, minlength=matrix.shape[0])
        for index in (matrix.row, matrix.col)
    )
    wanted = np.ones_like(rows) if discrete else -matrix.diagonal()
    wrong = ~np.isclose(rows, wanted, rtol=_SUM_TOLERANCE, atol=0)
    if not wrong.any() or not wanted.any():
        return
    i = int(np.argmax(wrong))
    if discrete:
        problem = f"each row of P must sum to 1, but row {i} sums to {rows[i]:.8g}"
    else:
        problem = (
            f"the diagonal of rates must be zero or minus the row sum, but rates[{i}, {i}] is "
            f"{-wanted[i]:g} and the rest of its row sums to {rows[i]:g}"
        )
    if np.allclose(columns, wanted, rtol=_SUM_TOLERANCE, atol=0):
        problem += ". The columns do fit: rows are sources here, so pass the transpose"
    elif not discrete and np.allclose(rows - wanted, 1):
        problem += ". For probabilities, use FiniteChain.from_probabilities"
    raise ValueError(problem)


def _start_distribution(start: Any, size: int) -> np.ndarray:
    if start is None:
        return np.full(size, 1 / size)
    if np.ndim(_arguments.setting("start", start)) == 0:
        return 1.0 * (np.arange(size) == _arguments.whole("start", start, 0, size - 1))
    weights = _arguments.nonnegative("start", start)
    if weights.shape != (size,) or not weights.any():
        raise ValueError(f"start must be a state or {size} probabilities; got {start!r:.80}")
    return weights / weights.sum()
