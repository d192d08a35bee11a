"""A guide for a chain: a value for each state."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxldf import _arguments
from jaxldf._contract import Ansatz, FitProblem, LogH, tilt
from jaxldf._kinds._shared.moves import MoveProblem, rows_of
from jaxldf._kinds.chain.matrix import Chain, reachable_states
from jaxldf._tree import Numbers


class StateTable(LogH):
    """One value of ``log h`` per state of a finite chain."""

    tag = "table"

    def __init__(self, values: Numbers) -> None:
        self.values = values

    def log_h(self, state: Array) -> Array:
        return jnp.asarray(self.values)[state]


class StateTables(Ansatz):
    """The ansatz whose numbers are the values of ``log h``. It holds the exact eigenvector."""

    _static = ("size",)
    prior, holds_out = 10.0, False

    def __init__(self, chain: Chain) -> None:
        self.size = chain.n_states

    def guide(self, theta: Numbers) -> LogH:
        return StateTable(theta)

    def problem(self, model: Chain, s: float, states: np.ndarray) -> FitProblem:
        """The fit over the sampled states, and once more over every state that can be reached."""
        source, target, rate, a = model._edges()
        states = np.concatenate([states, reachable_states(model)])
        live = np.flatnonzero(rate > 0)
        # Edges are numbered from 1, since a sparse matrix may drop a 0.
        numbers = scipy.sparse.csr_array((live + 1, (source[live], target[live])), (self.size,) * 2)
        moves = numbers[states].tocoo()
        edge, gain = moves.data - 1, tilt(s, model.b[states])
        changes = rows_of(np.stack([target[edge], source[edge]], 1), [1, -1], self.size)
        exponent = tilt(s, a[edge])
        if model.discrete:  # b weighs each step, and a step that stays is one of the edges
            exponent, diagonal = exponent + gain[moves.row], np.zeros(len(states))
        else:
            diagonal = gain - model._sum_by_source(rate)[states]
        tilted, counts = rate[edge] * np.exp(exponent), rows_of(states[:, None], 1, self.size)
        return MoveProblem(moves.row, tilted, changes, diagonal, lambda: counts)

    def __repr__(self) -> str:
        return "table"


def log_h_of_states(chain: Chain, guide: LogH | None) -> Numbers:
    """``(M,)``: any guide's ``log h`` at every state; zeros without a guide."""
    if guide is None:
        return np.zeros(chain.n_states)
    log_h = jax.vmap(guide.log_h)(np.arange(chain.n_states, dtype=np.int32))
    return _arguments.numbers("the guide's log_h", log_h)
