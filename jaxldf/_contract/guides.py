"""Guides, which are approximate Doob transforms; and the ansatzes among which they are learned.

A guide is a positive function ``h`` of the state. The clones follow the generator

    f -> (L_s (h f)) / h,

in which a tilted rate is multiplied by ``h(new) / h(old)``. That is a similarity transform, so psi
stays as it is, provided that ``h(x_0) / h(x_t)`` does not grow exponentially. Clones then gain
weight at the rate ``(L_s h) / h``, the local eigenvalue. If ``h`` is the leading eigenvector, that
is psi in every state and the noise vanishes. So a fit makes the local eigenvalue as even as it can.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract.graph import StateGraph
from jaxldf._jax.function import Function
from jaxldf._tree import Node, Numbers

#: The classes of guides that a file can hold, by their tags.
LOG_H_TYPES: dict[str, type["LogH"]] = {}


class LogH(Node):
    """A guide at one ``s``. If its class has a ``tag``, a file holds its constructor's arrays."""

    tag: ClassVar[str] = ""
    #: An estimate of psi, if there is one: weights are taken relative to it.
    psi: Numbers | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "tag" in vars(cls):
            LOG_H_TYPES[cls.tag] = cls

    def log_h(self, state: Any) -> Array:
        raise NotImplementedError

    def arrays(self) -> dict[str, Any]:
        """What a file holds of it."""
        return {k: x for k, x in vars(self).items() if x is not None and not isinstance(x, Node)}

    def effort(self, n_numbers: int) -> float:
        """Roughly the operations in `log_h`, for a state of so many numbers."""
        parts = jax.tree.leaves(self, is_leaf=lambda x: isinstance(x, Function))
        functions = sum(x.size for x in parts if isinstance(x, Function))
        return 8 * n_numbers + sum(map(np.size, self.arrays().values())) / 2 + functions

    def bound(self, state: Any, about: dict[str, Any], features: Any, model: Any = None) -> Self:
        """This guide as loaded, completed with the functions that no file holds.

        ``state`` has the shapes of a state, and ``about`` comes from `Ansatz.about`.
        """
        return self


class Given(LogH):
    """The user's own ``log_h(state, s)``."""

    def __init__(self, function: Function, s: Numbers) -> None:
        self.function, self.s = function, s

    def log_h(self, state: Any) -> Array:
        return self.function(state, self.s)


class Flat(LogH):
    """``h = 1``, for a process without an ansatz. Its `Guide` only says where to begin."""

    tag = "flat"

    def log_h(self, state: Any) -> Array:
        return jnp.zeros(())


class FitProblem:
    """The local eigenvalue of some sampled states, as a function of an ansatz's numbers."""

    def local(self, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def jacobian(self, theta: np.ndarray) -> Any:
        """The derivatives of `local`: ``(samples, numbers)``, dense or SciPy sparse."""
        raise NotImplementedError

    def features(self, theta: np.ndarray) -> Any:
        """The derivatives of ``log h``, in the same form as `jacobian`."""
        raise NotImplementedError

    def dirichlet(self, theta: np.ndarray, shares: np.ndarray) -> Any:
        """The Dirichlet form of the guided process between each two features, or None.

        It is half the rate at which the moves add to their covariance, averaged over the samples
        with the weights ``shares``.
        """
        return None

    def listed(self) -> tuple[StateGraph, Callable[[np.ndarray], np.ndarray]] | None:
        """A graph whose leading eigenvector is the best guide, or None if there is none.

        With it comes the function that turns that vector's logarithm into theta.
        """
        return None

    def traceable(self) -> Any:
        """`local` as a JAX pytree function, for an ansatz that is not linear in its numbers."""
        raise NotImplementedError


class Ansatz(Node):
    """A family of guides with ``size`` numbers, theta. Where all are zero, ``h`` is 1."""

    size: int
    #: Whether ``log h`` is linear in its numbers.
    is_linear = True
    #: Whether ``h`` stays within bounds. If not, it may drive the clones away.
    is_bounded = True
    #: Whether ``h`` knows nothing of some states that the clones can reach.
    is_partial = False
    #: Whether a fit is judged on other samples, as it need not be if it sees every state.
    holds_out = True
    #: Whether its problems have a `FitProblem.dirichlet`.
    can_be_polished = False
    #: How large its numbers may plausibly be.
    prior = 1.0
    #: A fit on more states than this would take too long.
    most_samples = 2**31

    def guide(self, theta: Numbers) -> LogH:
        raise NotImplementedError

    def problem(self, model: Any, s: float, states: Any) -> FitProblem:
        """The problem of fitting theta on these stacked states."""
        raise NotImplementedError

    def subsets(self) -> dict[str, np.ndarray]:
        """Named masks of its numbers, from few to all. A larger one must fit clearly better."""
        return {repr(self): np.ones(self.size, bool)}

    def adapted(self, states: Any) -> "Ansatz":
        """The same ansatz in units that suit these states; itself, if its units still do."""
        return self

    def suited(self, states: Any) -> "Ansatz":
        """Itself, or the ansatz that takes its place near these states."""
        return self

    def unbounded_in(self, numbers: np.ndarray) -> np.ndarray:
        """Of the state's numbers that the mask marks, those whose terms `restrained` removes."""
        return np.zeros_like(numbers)

    def restrained(self, wandering: np.ndarray) -> "Ansatz":
        """This ansatz without the terms that drive clones away along the marked numbers."""
        return self

    def like(self, lower: Any) -> "Ansatz":
        """This ansatz with the units and the restraints of the simpler one, ``lower``."""
        return self

    def taken_over(self, other: "Ansatz", theta: np.ndarray) -> np.ndarray | None:
        """Its numbers for the guide that ``theta`` is in ``other``, if they follow at once."""
        return theta if other is self else None

    def trimmed(self, theta: np.ndarray) -> tuple["Ansatz", np.ndarray]:
        """The same guide, without the costly parts whose numbers are zero."""
        return self, theta

    def about(self) -> dict[str, Any]:
        """What `LogH.bound` needs to know."""
        return {}


class AnsatzOptions(NamedTuple):
    """What the caller asks of the ansatzes that a process offers."""

    features: Any = None
    window: int | None = None
    pairs: bool = False
    #: Whether the guide must be whole without the model, and keep to ``window`` and ``pairs``.
    stands_alone: bool = False
