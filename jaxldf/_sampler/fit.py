"""Fit a guide by variance minimisation, as in variational Monte Carlo.

Under a guide ``h``, the tilted generator ``L_s`` gives a clone in the state ``x`` the weight of the
local eigenvalue

    E(x) = (L_s h)(x) / h(x).

For the leading eigenfunction, which gives the Doob transform, ``E`` is the same in all states. So
the numbers ``theta`` of an ansatz minimise

    log var(E) + |theta|^2 / (n prior^2)

over sampled states, of which ``n`` count as independent. The method is Gauss-Newton where ``log h``
is linear in ``theta``, and L-BFGS otherwise. The fit knows only states that the clones have held.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from jax import Array, lax

from jaxldf._contract import Ansatz, FitProblem
from jaxldf.exact._solved import solved

#: The most steps of a fit. The next round of training goes on from it, on better samples.
_MOST_STEPS = 12
#: An ansatz with more numbers than this does not try subsets smaller than the one it has reached.
_MANY_NUMBERS = 100
#: With more numbers than this, conjugate gradients take the place of a dense solve.
_MOST_DENSE = 2000
#: A larger subset of an ansatz must leave at most this share of the variance.
_EARNED = 0.7
#: So many samples, which are copies and neighbours of each other, count as one.
_REDUNDANCY = 4
#: The penalty on a squared rise of the mean of E, in units of its variance without a guide.
_TETHER = 1.0
#: The steps of L-BFGS, and the greatest length of a direction before its line search.
_NETWORK_STEPS, _NETWORK_STRIDE = 150, 0.3


class Fit(NamedTuple):
    theta: np.ndarray
    label: str
    #: Of the local eigenvalue, on samples that the fit has not seen.
    mean: float
    variance: float
    variance_before: float


def minimise_variance(
    ansatz: Ansatz, problem: FitProblem, theta: np.ndarray, counts: Any, pause: Callable[[], None]
) -> Fit:
    """The best fit from ``theta`` on. ``pause`` is called after each step, and may raise.

    ``counts`` is ``(4, states)``: how often each quarter of the populations held each state. The
    first quarter judges the fit. States that ``problem`` adds count once in each.
    """
    local = problem.local(theta)
    counts = np.pad(counts, ((0, 0), (0, len(local) - counts.shape[1])), constant_values=1)
    seen = counts[1:].sum(0)
    unseen = counts[0] if ansatz.holds_out else seen
    before, best = _variance(local, unseen), None
    for label, mask in ansatz.subsets().items():
        if ansatz.size > _MANY_NUMBERS and (theta * ~mask).any():
            continue
        if ansatz.is_linear:
            path = _gauss_newton(problem, theta * mask, mask, seen, ansatz.prior)
        else:
            found = _descend(problem.traceable(), theta, mask, seen, ansatz.prior)
            path = ((x, problem.local(x)) for x in (theta, np.asarray(found, float)))
        fits = []
        for x, e in path:
            fits.append(Fit(x, label, np.average(e, None, unseen), _variance(e, unseen), before))
            pause()
            if _is_even(fits[-1]):
                break
        fit = min(fits, key=lambda fit: fit.variance)
        if best is None or fit.variance < _EARNED * best.variance:
            best = fit
        if _is_even(best):
            break
    return best or Fit(0 * theta, "none", local.mean(), before, before)


def solve_exactly(ansatz: Ansatz, problem: FitProblem, s: float, counts: Any) -> Fit | None:
    """The leading eigenvector as a fit, if the problem lists its states; otherwise None."""
    if (listed := problem.listed()) is None:
        return None
    found = solved(listed[0], False, s)
    theta = np.zeros(ansatz.size) if found is None else listed[1](found.log_h)
    local, counts = problem.local(theta), counts.sum(0)
    before, mean = _variance(problem.local(0 * theta), counts), np.average(local, None, counts)
    return Fit(theta, repr(ansatz), mean, _variance(local, counts), before)


def project(ansatz: Ansatz, problem: FitProblem, log_h: np.ndarray, counts: Any) -> np.ndarray:
    """The member of an ansatz that comes closest to these values of ``log h``, where counted."""
    theta, mask = np.zeros(ansatz.size), np.any([*ansatz.subsets().values()], axis=0)
    if mask.any() and np.isfinite(log_h).all() and np.ptp(log_h[counts > 0]) > 0:
        features = problem.features(theta)[: len(log_h)][:, mask]
        ridge = 1e-5 * _variance(log_h, counts) / ansatz.prior**2
        theta[mask] = _least_squares(features, log_h, counts)(ridge, theta[mask], 0)
    return theta


def make_stationary(ansatz: Ansatz, problem: FitProblem, count: int) -> np.ndarray:
    """The guide under which the first ``count`` states are stationary.

    It has the least mean local eigenvalue, which is Donsker and Varadhan's bound on psi.
    """
    mask = np.any([*ansatz.subsets().values()], axis=0)
    judges = np.arange(len(problem.local(np.zeros(ansatz.size)))) < count // 4
    shares = (np.arange(len(judges)) < count) & ~judges
    shares, path = shares / shares.sum(), [np.zeros(ansatz.size)]

    def mean_and_slope(theta: np.ndarray) -> tuple[float, np.ndarray]:
        return shares @ problem.local(theta), mask * (shares @ problem.jacobian(theta))

    scipy.optimize.minimize(
        mean_and_slope,
        path[0],
        method="L-BFGS-B",
        jac=True,
        callback=lambda theta: path.append(theta.copy()),
        options={"maxiter": _MOST_STEPS},
    )
    return min(path, key=lambda x: np.nan_to_num(problem.local(x)[judges].mean(), nan=np.inf))


def _is_even(fit: Fit) -> bool:
    """Whether only rounding is left."""
    return fit.variance <= (1e-6 * fit.mean) ** 2


def _variance(values: np.ndarray, counts: np.ndarray) -> float:
    squares = (values - np.average(values, None, counts)) ** 2
    return float(np.nan_to_num(np.average(squares, None, counts), nan=np.inf))


def _gauss_newton(
    problem: FitProblem, theta: np.ndarray, mask: np.ndarray, counts: np.ndarray, prior: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each step's numbers and local eigenvalues, with Levenberg and Marquardt's damping.

    The numbers are pulled towards zero, and the mean towards where it was: a far larger one is that
    of a guide that drives the clones away. Both pulls shrink with the variance, so an exact guide
    is found exactly.
    """
    restraint = _REDUNDANCY / counts.sum() / prior**2

    def loss(theta: np.ndarray, local: np.ndarray) -> float:
        pulls = restraint * theta @ theta + tether * excess(local) ** 2
        return np.log(_variance(local, counts) + 1e-300) + pulls

    def excess(local: np.ndarray) -> float:
        return max(np.average(local, None, counts) - anchor, 0)

    local, damping = problem.local(theta), 1e-7
    if _variance(plain := problem.local(0 * theta), counts) < _variance(local, counts):
        theta, local = 0 * theta, plain
    yield theta, local
    anchor, tether = np.average(local, None, counts), _TETHER / (_variance(plain, counts) + 1e-300)
    for _ in range(_MOST_STEPS):
        slopes, old = problem.jacobian(theta)[:, mask], loss(theta, local)
        if not np.isfinite(old + slopes.sum()):
            return
        variance, rise = _variance(local, counts), excess(local)
        solve = _least_squares(slopes, -local, counts, tether * variance * (rise > 0), rise)
        change, best = np.zeros_like(theta), (old, theta, local)
        change[mask] = solve(restraint * variance, theta[mask], damping)
        for share in (1, 0.5, 0.2, 0.05):
            trial = theta + share * change
            new = loss(trial, moved := problem.local(trial))
            if new >= best[0] and best[0] < old:
                break
            best = (new, trial, moved) if new < best[0] else best
            if new < old - 1:
                break
        damping = max(damping * (0.1 if best[0] < old and share > 0.3 else 100), 1e-10)
        if best[0] < old:
            _, theta, local = best
            yield theta, local
        if old - best[0] < 0.03 and (best[0] < old or damping > 0.1):
            return


def _least_squares(
    slopes: Any, wanted: np.ndarray, counts: np.ndarray, tether: float = 0.0, excess: float = 0.0
) -> Callable[[float, np.ndarray, float], Any]:
    """A function of ``(ridge, theta, damping)`` that returns the step ``d`` which minimises

        var(slopes d - wanted) + tether (excess + mean(slopes d))^2 + ridge |theta + d|^2.

    Sparse slopes would fill in if they were centred, so their mean enters as a term of rank one.
    """
    size, shares = slopes.shape[1], counts / counts.sum()
    mean, wanted, surplus = shares @ slopes, wanted - shares @ wanted, tether - 1
    if not scipy.sparse.issparse(slopes):
        slopes, surplus = slopes - mean, tether
    pull = (shares * wanted) @ slopes - tether * excess * mean
    squares, gram = np.maximum(shares @ (slopes * slopes) + surplus * mean**2, 0), None
    if size <= _MOST_DENSE:
        gram = slopes.T @ (slopes * shares[:, None]) + surplus * np.outer(mean, mean)

    def solve(ridge: float, theta: np.ndarray, damping: float) -> Any:
        extra = ridge + (damping + 1e-12) * squares + 1e-30
        scale = 1 / np.sqrt(squares + extra)
        right = scale * (pull - ridge * theta)
        if gram is not None:
            scaled = scale[:, None] * (gram + np.diag(extra)) * scale
            return scale * np.linalg.solve(scaled, right)

        def times(x: np.ndarray) -> np.ndarray:
            x = scale * x
            product = (shares * (slopes @ x)) @ slopes + surplus * (mean @ x) * mean
            return scale * (product + extra * x)

        operator = scipy.sparse.linalg.LinearOperator((size, size), times, dtype=float)
        return scale * scipy.sparse.linalg.cg(operator, right, rtol=1e-4, maxiter=300)[0]

    return solve


@jax.jit
def _descend(local: Any, theta: Array, mask: Array, counts: Array, prior: float) -> Array:
    """Minimise the loss by L-BFGS, for an ansatz that is not linear in its numbers."""
    import optax  # slow to import, and seldom needed

    def loss(theta: Array) -> Array:
        restraint = _REDUNDANCY * jnp.sum(theta**2) / counts.sum() / prior**2
        values = local(theta * mask)
        squares = (values - jnp.average(values, weights=counts)) ** 2
        return jnp.log(jnp.average(squares, weights=counts) + 1e-30) + restraint

    solver = optax.chain(
        optax.scale_by_lbfgs(),
        optax.clip_by_global_norm(_NETWORK_STRIDE),
        optax.scale(-1),
        optax.scale_by_backtracking_linesearch(8, decrease_factor=0.4, increase_factor=3.0),
    )

    def improve(_: Array, carry: tuple[Array, Any]) -> Any:
        theta, state = carry
        value, slope = jax.value_and_grad(loss)(theta)
        change, state = solver.update(slope, state, theta, value=value, grad=slope, value_fn=loss)
        return jnp.where(optax.tree.get(state, "value") <= value, theta + change, theta), state

    return lax.fori_loop(0, _NETWORK_STEPS, improve, (theta, solver.init(theta)))[0] * mask
