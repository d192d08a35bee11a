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
    _static = ("size",)
    prior, holds_out = 10.0, False

    def __init__(self, chain: Chain) -> None:
        self.size = chain.n_states

    def guide(self, theta: Numbers) -> LogH:
        return StateTable(theta)

    def problem(self, model: Chain, s: float, states: np.ndarray) -> FitProblem:
        """Every state that the start reaches counts, whether it was sampled or not."""
        source, target, rate, a = model._edges()
        states = np.concatenate([states, reachable_states(model)])
        live = np.flatnonzero(rate > 0)
        numbers = scipy.sparse.csr_array((live + 1, (source[live], target[live])), (self.size,) * 2)
        moves = numbers[states].tocoo()
        edge, held = moves.data - 1, -tilt(s, model.b[states])
        changes = rows_of(np.stack([target[edge], source[edge]], 1), [1, -1], self.size)
        tilted = rate[edge] * np.exp(tilt(s, a[edge]) - model.discrete * held[moves.row])
        decay = 0 * held if model.discrete else -held - model._sum_by_source(rate)[states]
        return MoveProblem(
            moves.row, tilted, changes, decay, lambda: rows_of(states[:, None], 1, self.size)
        )

    def __repr__(self) -> str:
        return "table"


def log_h_of_states(chain: Chain, guide: LogH | None) -> Numbers:
    if guide is None:
        return np.zeros(chain.n_states)
    log_h = jax.vmap(guide.log_h)(np.arange(chain.n_states, dtype=np.int32))
    return _arguments.numbers("the guide's log_h", log_h)
