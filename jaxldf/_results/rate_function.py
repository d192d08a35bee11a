"""Points of the rate function."""

from typing import NamedTuple

import numpy as np


class _Columns(NamedTuple):
    B: np.ndarray
    I: np.ndarray
    B_stderr: np.ndarray
    I_stderr: np.ndarray


class RateFunction(_Columns):
    """Points ``(B, I(B))`` with their standard errors, each shaped like ``psi``.

    Attributes:
        hull: for each jump of a `curve`, the values of ``B`` between which psi tells only the
            convex hull of ``I``: a straight line, which the true ``I`` may lie above. At a
            finite time it is the whole range of ``B``.
    """

    hull: tuple[tuple[float, float], ...] = ()
