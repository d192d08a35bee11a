"""Even out the slow changes of the local eigenvalue, which its variance hardly shows.

The noise of psi is that variance times its correlation time. For reversible moves this is the
Dirichlet form of the guide's error, and Galerkin's step minimises it: the step ``d`` after which no
term of ``log h`` is correlated with the local eigenvalue ``E``. With ``f`` the features of
``log h``, and ``K`` the Dirichlet form between each two of them, it solves

    (K + ridge) d = cov(f, E).

The ridge is chosen by cross-validation over the four quarters of the samples.
"""

import numpy as np
import scipy.sparse

from jaxldf._contract import FitProblem

#: The ridges to try, relative to the diagonal of K.
_RIDGES = 10.0 ** np.arange(-5, 1)
#: A step is shortened until it raises the variance and the range of E by at most this factor.
_MOST_RISE = 2.0


def galerkin_step(
    problem: FitProblem, theta: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, float]:
    """The new numbers; and the fall of kappa, judged on samples that the step has not seen.

    ``counts`` is as in `fit.minimise_variance`.
    """
    shares = counts.sum(0) / counts.sum()
    if (stiffness := problem.dirichlet(theta, shares)) is None:
        return theta, 0.0
    features, local = problem.features(theta), problem.local(theta)
    if scipy.sparse.issparse(stiffness):
        stiffness = stiffness.toarray()
    parts = counts / counts.sum(1, keepdims=True)
    pulls = (parts * (local - (parts @ local)[:, None])) @ features
    scale = 1 / np.sqrt(np.diagonal(stiffness) + 1e-2 * np.diagonal(stiffness).mean() + 1e-300)
    if not np.isfinite(stiffness.sum() + pulls.sum()):
        return theta, 0.0
    levels, modes = np.linalg.eigh(scale[:, None] * stiffness * scale)
    pulls = (pulls * scale) @ modes
    others = (pulls.sum(0) - pulls) / (len(pulls) - 1)

    def gain(ridge: float) -> float:
        steps = others / (levels + ridge)
        return 2 * (steps * (2 * pulls - levels * steps)).sum(1).mean()

    ridge = max(_RIDGES, key=gain)
    step = scale * (modes @ (pulls.mean(0) / (levels + ridge)))
    # The step is linear, but rates are exponential in it: far from the answer it overshoots.
    most = _MOST_RISE * np.cov(local, aweights=shares, ddof=0)
    for share in (1, 0.5, 0.25, 0.1):
        moved = problem.local(theta + share * step)
        variance = np.cov(moved, aweights=shares, ddof=0)
        if variance <= most and np.ptp(moved) <= _MOST_RISE * np.ptp(local):
            return theta + share * step, gain(ridge) * share * (2 - share)
    return theta, 0.0
