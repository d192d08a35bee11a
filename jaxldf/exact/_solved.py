"""psi, two derivatives and the eigenvector of a graph, on the host and with nothing to compile.

The derivatives come from the Doob transform. With ``h`` the leading right eigenvector, it is the
process ``L'`` with rates ``k = rate exp(-s a) h(y) / h(x)`` and stationary law ``p``. Then

    -psi'  = sum_x p(x) gain(x),    gain = b + sum_y k a
    psi''  = sum_xy p(x) k (a + phi(y) - phi(x))^2

where ``phi`` solves the Poisson equation ``-L' phi = gain + psi'``. In discrete time ``k`` is also
divided by ``exp(psi)``, and each step's ``a`` is taken about its mean. The leading eigenvalue
must be simple.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxldf._contract import StateGraph, tilt, tilted_rate
from jaxldf.exact import _dense, _sparse
from jaxldf.exact._graphs import observable, reachable_part, spanning_tree, sum_from_root
from jaxldf.exact._matrix import Leading, Tilted, sum_by

_EPS = float(np.finfo(float).eps)


class Solved(NamedTuple):
    """psi at one ``s``, with ``mean = -psi'``, ``variance = psi''`` and the log of ``h``."""

    psi: float
    mean: float
    variance: float
    #: A bound on the relative error of each.
    error: float
    log_h: np.ndarray


def solved(graph: StateGraph, discrete: bool, s: float) -> Solved | None:
    """Solve the graph on the states that its start can reach; None if that fails in 64 bits."""
    part, alive = reachable_part(graph)
    source, target, rate = part.source, part.target, part.rate
    a, b = observable(part, discrete)
    if not len(rate):
        return None
    with np.errstate(all="ignore"), contextlib.suppress(RuntimeError):
        # In discrete time the eigenvalue is exp(psi - offset) - 1, which should not be near -1.
        offset = tilt(s, a).max() if discrete else 0.0
        for _ in range(8):
            tilted = Tilted(source, target, rate, tilt(s, a) - offset, tilt(s, b), np.float64(0))
            found = _sparse.host_leading(tilted, np.zeros(len(b)), vectors=True)
            if not (discrete and found.value < -0.5):
                log_h = np.zeros(len(alive))
                result = _with_derivatives(tilted, found, a, b, discrete)
                log_h[alive] = result.log_h
                is_sound = np.isfinite(result[:4]).all()
                return result._replace(psi=result.psi + offset, log_h=log_h) if is_sound else None
            offset += np.log(max(1 + found.value, 1e-12))
    return None


def roughly_solved(graph: StateGraph, discrete: bool, s: float) -> tuple[float, float]:
    """psi and the mean observable, from the dense tilted matrix ``L``.

    With its leading left and right eigenvectors ``l`` and ``r``, the Hellmann-Feynman theorem
    gives the eigenvalue's slope, ``l (dL/ds) r / l r``.

    For a few states this is far quicker than `solved`. It counts states that the start cannot
    reach, and loses digits where rates span many orders, so it can only confirm another value.
    """
    a, b = observable(graph, discrete)
    escape = 0 if discrete else sum_by(graph.source, graph.rate, len(b))
    with np.errstate(all="ignore"):
        flow_rate = tilted_rate(graph.rate, s, a)
        tilted = np.diag(-escape + tilt(s, b))
        np.add.at(tilted, (graph.source, graph.target), flow_rate)
        if not np.isfinite(tilted).all():
            return np.nan, np.nan
        values, lefts, rights = scipy.linalg.eig(tilted, left=True)
        k = values.real.argmax()
        value, left, right = values[k].real, lefts[:, k].real, rights[:, k].real
        from_moves = left[graph.source] @ (a * flow_rate * right[graph.target])
        slope = -(from_moves + left @ (b * right)) / (left @ right)
        return (np.log(value), -slope / value) if discrete else (value, -slope)


def _with_derivatives(
    tilted: Tilted, found: Leading, a: np.ndarray, b: np.ndarray, discrete: bool
) -> Solved:
    """Complete the eigenvalue ``found`` with the mean and variance under the Doob transform."""
    source, target, size = tilted.source, tilted.target, len(b)
    right, share = np.maximum(found.right, 1e-300), found.left * found.right
    twist = found.twist + np.log(right[target] / right[source])
    scale = 1 + found.value if discrete else 1.0
    rate = tilted.rate * np.exp(tilted.log_factor + twist) / scale
    gain = b + sum_by(source, rate * a, size)
    mean = share @ gain
    matrix = tilted.with_twist(found.twist)._replace(v=-found.gaps)
    poisson = scale * _sparse.host_solve_singular(
        matrix, right, found.left, right * (gain - mean), False
    )
    jumps = (a - mean if discrete else a) + (poisson / right)[target] - (poisson / right)[source]
    flow = share[source] * rate
    terms = flow @ abs(tilted.log_factor) + share @ abs(tilted.potential)
    blur = 1e3 * _EPS * terms
    if size > _dense.MAX_STATES:
        blur += 1e-10 * flow.sum()  # the tolerance of the sparse solvers
    psi = np.log1p(found.value) if discrete else found.value
    error = 1e-11 + blur / max(abs(psi), terms / 1e3, 1e-300)
    log_h = _gauge_from_twist(source, target, twist, share.argmax(), size)
    return Solved(psi, mean, flow @ jumps**2, error, log_h)


def _gauge_from_twist(
    source: np.ndarray, target: np.ndarray, twist: np.ndarray, root: Any, size: int
) -> np.ndarray:
    """The values whose differences along the moves are ``twist``, summed along a tree."""
    ends = np.unique([np.r_[source, target], np.r_[target, source]], axis=1, return_index=True)
    numbers = scipy.sparse.csr_array((ends[1] + 1, tuple(ends[0])), (size, size))
    parent = spanning_tree(numbers, root)
    values = sum_from_root(parent, np.r_[twist, -twist][numbers[parent, np.arange(size)] - 1])
    return np.clip(values, -80, 80)  # so that h fits in 32 bits
