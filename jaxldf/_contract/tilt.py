"""The one place where ``s`` meets the observable.

A path has the weight ``exp(-s A)``. So a move that adds ``a`` to ``A`` has its rate multiplied by
``exp(-s a)``, and a state in which ``A`` grows at the rate ``b`` gains weight at the rate ``-s b``.
The tilted generator is

    (L_s f)(x) = sum over the moves x -> y of rate (exp(-s a) f(y) - f(x)) - s b(x) f(x).

These functions stay in NumPy where all their arguments are known.
"""

from jaxldf._jax import precise
from jaxldf._tree import Numbers


def tilt(s: Numbers, added: Numbers) -> Numbers:
    """``-s A``: the log-weight of what has been added to ``A``, or of a rate of adding."""
    return -s * added


def tilted_rate(rate: Numbers, s: Numbers, a: Numbers) -> Numbers:
    """``rate exp(-s a)``."""
    return rate * precise.exp(tilt(s, a))


def tilted_excess(rate: Numbers, s: Numbers, a: Numbers) -> Numbers:
    """``rate (exp(-s a) - 1)``, a move's share of the local eigenvalue, exact at small ``s``."""
    return rate * precise.expm1(tilt(s, a))
