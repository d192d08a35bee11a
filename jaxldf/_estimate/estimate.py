"""`estimate`: a search at each value of ``s``, all at once."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxldf._contract import Process
from jaxldf._estimate.study import Call, opened
from jaxldf._results.estimate import Estimate
from jaxldf._storage import files
from jaxldf._sweep.settings import checked_s


def estimate(
    model: Process,
    s: Any,
    rtol: float = 1e-3,
    atol: float = 0.0,
    max_seconds: float = 120,
    seed: int = 0,
    *,
    starts: Sequence[Any] | None = None,
    guide: Any = None,
    features: Callable[[Any], Any] | None = None,
    t: float | None = None,
    checkpoint: files.Path | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """``psi(s) = lim (1/t) log <exp(-s A_t)>`` to a tolerance, with every setting chosen for you.

    It sends scouts for the phases of the model, fits a guide, picks the population sizes and the
    run length, and removes their biases and that of a diffusion's time step. It stops when
    ``1.96 stderr <= atol + rtol |psi|`` and no test raises a doubt. Otherwise it warns, and returns
    its best value with ``converged`` False and a ``reason``. The same runs give the mean
    observable and the susceptibility, each with its own error.

    Args:
        model: a process, such as one from `jaxldf.models`.
        s: a number or an array.
        rtol, atol: the tolerance. Give ``atol`` where ``psi`` may be near zero.
        max_seconds: the time for all of ``s``. A limit below 15 s waits for the first compilation.
        seed: the same call gives the same result, unless the time limit changes its plans.
        starts: further states to try. They count as reachable, so the highest phase wins.
        guide: a `Guide`, or a function ``log_h(state, s)``, to begin from.
        features: as in `learn_guide`.
        t: a finite time, for ``(1/t) log <exp(-s A_t)>`` from the model's own start.
        checkpoint: a file that it saves to as it goes, and goes on from if it exists. The
            tolerance, the time limit and ``s`` may differ from call to call.
        devices, progress: as in `run`. On several hosts, each makes its own estimate.

    Example:
        >>> import jaxldf as ldf
        >>> found = ldf.estimate(ldf.models.two_state(0.3, 0.7), s=0.5, rtol=1e-4)
        >>> print(f"{found.psi:.4f}", found.converged)
        -0.1077 True
    """
    call, s = Call.of(model, rtol, atol, seed, starts, guide, features, t), checked_s(s)
    call.model._warn_if_reducible()
    with opened(call, s.size, max_seconds, checkpoint, devices, progress) as study:
        study.asked = s
        study.at_each(study.answer, list(dict.fromkeys(s.ravel().tolist())))
        study.recheck()
        found = study.estimate(s)
    return found._warned()
