"""Compare a simulated rate function with the exact one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf import exact
from jaxldf._analysis.fit import FALSE_ALARMS, chance_above
from jaxldf._analysis.record import Measured
from jaxldf._contract import Process, require_known
from jaxldf._jax.platform import on_the_host
from jaxldf._results import tables
from jaxldf._results.rate_function import RateFunction
from jaxldf._results.result import Result
from jaxldf._storage.identity import Identity


class Comparison(NamedTuple):
    """Each array is shaped like ``result.psi``. The whole is true if every point agrees."""

    s: np.ndarray
    n_clones: np.ndarray
    simulated: RateFunction
    exact_B: np.ndarray
    exact_I: np.ndarray
    agrees: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.agrees.all())

    def __repr__(self) -> str:
        B, I, B_error, I_error = self.simulated
        columns = {
            "s": tables.formatted(self.s),
            "N_c": tables.formatted(self.n_clones, "d"),
            "B": tables.with_errors(B, B_error),
            "exact B": tables.formatted(self.exact_B),
            "I(B)": tables.with_errors(I, I_error),
            "exact I(B)": tables.formatted(self.exact_I),
            "agrees": ["yes" if flag else "NO" for flag in self.agrees.flat],
        }
        return "\n".join(tables.aligned(columns))


def check_rate_function(model: Process, result: Result) -> Comparison:
    """Test ``result.rate_function()`` against ``B = -dpsi/ds`` and ``I = -s B - psi`` from autodiff
    of `exact.scgf`. Use it on a small version of a model, to see whether the settings suffice.

    A sound run fails about once in 500 times, however many points it has.

    Example:
        >>> import jaxldf as ldf
        >>> model = ldf.models.two_state(0.3, 0.7)
        >>> bool(ldf.check_rate_function(model, ldf.run(model, s=[-1, 0.5], t_max=200)))
        True
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what ldf.run returned; got {result!r:.80}")
    model = require_known(model)
    described_alike = model._description() == result.settings["model"]
    if not result._identities["model"].matches(Identity.of(model), "model", described_alike):
        raise ValueError(f"result is of another model: {result.settings['model']}")
    psi, slope = psi_and_slope(model, result.s)
    sizes = (..., *(None,) * result.n_clones.ndim)
    B, I = 0 - slope, result.s * slope - psi
    s, n_clones, B, I = np.broadcast_arrays(result.s[sizes], result.n_clones, B[sizes], I[sizes])
    found, chances = result.rate_function(), []
    for value, error, wanted in [(found.B, found.B_stderr, B), (found.I, found.I_stderr, I)]:
        excess = abs(value - wanted) - 1e-6 * (abs(wanted) + abs(s * B))  # clones have 32 bits
        chances.append(chance_above(Measured(excess, error, result.n_realizations - 1)))
    # The false alarms are shared among the points, their two coordinates, and the two signs.
    return Comparison(s, n_clones, found, B, I, np.minimum(*chances) > FALSE_ALARMS / 4 / s.size)


def psi_and_slope(model: Process, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact psi and ``dpsi/ds``, in 64 bits."""
    with on_the_host(), jax.enable_x64():
        psi, slope = jax.jvp(lambda s: exact.scgf(model, s), (jnp.asarray(s),), (np.ones_like(s),))
        return np.asarray(psi), np.asarray(slope)
