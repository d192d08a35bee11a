"""Large populations: the coefficients of the bias and variance, and the error of a finite dt.

The system-size expansion of `BirthDeath` about its mean field gives, for large ``N_c`` and ``t``,

    mean of the estimator = psi + bias_coefficient / N_c,    its variance = kappa / (N_c t).

Both coefficients need only the leading eigenvectors of one clone's tilted generator. The chain
must be irreducible, and run in continuous time.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxldf import _arguments, exact
from jaxldf._contract import MAX_STATES, Process, StateGraph
from jaxldf._tree import Numbers, is_traced, known
from jaxldf.exact._problem import reached_states
from jaxldf.theory import _clone, _spectrum, _step


def variance_coefficient(chain: Process, s: Any) -> Array:
    """``kappa_s``: under `BirthDeath`, the estimator's variance is ``kappa_s / (N_c t)``.

    Take ``w`` and ``f`` as there, and the leading left and right eigenvectors ``p`` and ``h`` of
    the tilted generator, with ``sum(p) = p . h = 1``. With ``alpha = p . f - f``,

        ``kappa = sum_ij p_i [w_ij + p_j max(alpha_j, 0) + p_j max(-alpha_i, 0)] (h_j - h_i)^2``

    Args:
        chain: an irreducible finite chain in continuous time, or a small lattice or
            jump process. Under ``jit``, ``vmap`` or ``grad`` it may have 2,048 states.
        s: a number or an array, whose shape the result has.

    Example:
        >>> import jaxldf as ldf
        >>> print(f"{ldf.theory.variance_coefficient(ldf.models.two_state(0.3, 0.7), 0.5):.5f}")
        0.07132
    """
    return _coefficient(chain, s, bias=False)


def bias_coefficient(chain: Process, s: Any) -> Array:
    """``lim N_c (psi_Nc - psi) = -kappa / 2 - sum_i p_i |alpha_i| (h_i - 1)`` under `BirthDeath`.

    The symbols and arguments are those of `variance_coefficient`.

    Example:
        >>> import jaxldf as ldf
        >>> print(f"{ldf.theory.bias_coefficient(ldf.models.two_state(0.3, 0.7), 0.5):.5f}")
        -0.01694
    """
    return _coefficient(chain, s, bias=True)


def interval_psi(chain: Process, s: Any, dt: float, scheme: str) -> Array:
    """What infinitely many clones estimate if they are selected every ``dt``; shaped like ``s``.

    It is ``log(leading eigenvalue of one step) / dt``. With ``Q`` the generator of ``w``, and ``w``
    and ``f`` as for `BirthDeath`, the ``scheme`` is one of:

    - ``"euler"``: ``(1 + dt Q) exp(-dt f)``, wrong by ``O(dt)``;
    - ``"endpoint"``: ``exp(dt Q) exp(-dt f)``, wrong by ``O(dt^2)``;
    - ``"path"``: ``exp(dt (Q - f))``, the weight integrated along the path, which is exact.

    Example:
        >>> import jaxldf as ldf
        >>> chain = ldf.models.two_state(0.3, 0.7)
        >>> for scheme in ("euler", "endpoint", "path"):
        ...     print(f"{ldf.theory.interval_psi(chain, 0.5, 1.0, scheme):.4f}")
        -0.1256
        -0.1045
        -0.1077
    """
    _arguments.choice("scheme", scheme, ("euler", "endpoint", "path"))
    s = _arguments.numbers("s", _arguments.setting("s", s))
    dt = _arguments.positive("dt", _arguments.setting("dt", dt))
    graph = _clone.on_host(_clone.chain_graph(_arguments.setting("chain", chain), _step.MAX_DENSE))

    def at(s: float) -> float:
        w, f = _irreducible_tilt(graph, s)
        least, f = f.min(), f - f.min()
        if dt * f.max() > 500:
            raise ValueError(f"dt is too long at s = {s:g}: weights differ by more than exp(500)")
        if scheme == "path":
            step = _step.exact_mutation(w, dt, -f)
        else:
            mutate = _step.linear_mutation if scheme == "euler" else _step.exact_mutation
            step = mutate(w, dt) @ scipy.sparse.diags_array(np.exp(-dt * f))
        moves = step - scipy.sparse.diags_array(step.diagonal())
        return np.log(_spectrum.leading(moves, step.sum(axis=1))[0]) / dt - least

    return _clone.each(at, s)


def _coefficient(chain: Process, s: Any, bias: bool) -> Array:
    """The bias coefficient if ``bias``, or else kappa: on the host unless something is traced."""
    s = _arguments.numbers("s", s)
    traced = is_traced(chain, s)
    graph = _clone.chain_graph(chain, _step.MAX_DENSE if traced else MAX_STATES)
    if traced:
        return _traced_coefficient(graph, s, exact.scgf(chain, s), bias)
    graph = _clone.on_host(graph)

    def at(s: float) -> float:
        w, f = _irreducible_tilt(graph, s)
        if not np.ptp(f):  # nothing to select
            return 0.0
        with np.errstate(all="ignore"):
            p, h = _spectrum.eigenvectors(w, -f)
            moves = w.tocoo()
            value = _formula(moves.row, moves.col, moves.data, f, p, h - 1, bias)
        if not np.isfinite(value):
            raise FloatingPointError(
                f"no result at s = {s:g}: the eigenvectors span more than 64 bits can hold"
            )
        return value

    return _clone.each(at, s)


def _formula(
    source: Numbers, target: Numbers, w: Numbers, f: Numbers, p: Numbers, g: Numbers, bias: bool
) -> Numbers:
    """Evaluate the bias coefficient or kappa, given ``g = h - 1``.

    The mean of ``g`` under ``p`` is zero, so the sums over pairs of states factorise.
    """
    turnover = p * abs((p * f).sum() - f)
    mutation = (p[source] * w * (g[target] - g[source]) ** 2).sum()
    kappa = mutation + (turnover * (g**2 + (p * g**2).sum())).sum()
    return -kappa / 2 - (turnover * g).sum() if bias else kappa


def _irreducible_tilt(graph: StateGraph, s: float) -> tuple[Any, np.ndarray]:
    """``w`` and ``f`` on the states that the start can reach, which must form one class."""
    w, f = _clone.host_rates_and_decay(graph, s)
    kept = _clone.from_the_start(w, graph.start > 0)
    w = _clone.restrict(w, kept)
    if not _clone.is_irreducible(w):
        raise ValueError(
            "chain must be irreducible, but some of its states cannot reach others, and then a "
            "population need not converge to psi. Give it a start= inside one closed class"
        )
    return w, f[kept]


def _traced_coefficient(graph: StateGraph, s: Numbers, psi: Array, bias: bool) -> Array:
    """The coefficient in JAX. Given ``psi``, the eigenvectors come from linear solves."""
    size, source, target = len(graph.start), graph.source, graph.target
    if size > _step.MAX_DENSE:
        raise ValueError(
            f"under jit, vmap or grad, chain may have {_step.MAX_DENSE:,} states; it has {size:,}"
        )
    if not is_traced(rate := known(graph.rate)):
        plain = graph._replace(rate=rate, a=np.zeros(len(source)), b=np.zeros(size))
        _irreducible_tilt(_clone.on_host(plain), 0.0)

    def at(s: Array, psi: Array) -> Array:
        w, f = _clone.rates_and_decay(graph, s)
        rates = jnp.zeros((size, size), psi.dtype).at[source, target].add(w)
        alive = jnp.asarray(reached_states(source, target, w > 0, graph.start > 0))
        singular = jnp.diag(rates.sum(axis=1) + f + psi) - rates
        scale = jax.lax.stop_gradient(jnp.where(size > 1, abs(singular).max(), 1))
        singular = jnp.where(jnp.outer(alive, alive), singular, scale * jnp.eye(size))
        ones = scale * alive
        p = jnp.linalg.solve(singular.T + jnp.outer(ones, alive), ones)
        g = jnp.linalg.solve(singular + jnp.outer(ones, p), -(f + psi) * alive)
        return _formula(source, target, w, f, p, g, bias)

    s = jnp.asarray(s, psi.dtype)
    return jax.lax.map(lambda pair: at(*pair), (s.ravel(), psi.ravel())).reshape(s.shape)
