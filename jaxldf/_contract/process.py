"""The contract that a kind of process fulfils. Three methods are required; see `Process`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np

import jaxldf
from jaxldf import _arguments
from jaxldf._contract.graph import StateGraph
from jaxldf._contract.guides import Ansatz, AnsatzOptions, LogH
from jaxldf._contract.score import Score
from jaxldf._contract.tail_bounds import TailBounds
from jaxldf._population.events import Moves
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Node, Numbers, digest, is_traced, namespace

#: The standard deviation of the log-weights that the default ``dt`` aims at.
SPREAD = 0.8
#: A plot of more curves than this has no legend.
_MOST_LABELS = 12


class TimeScales(NamedTuple):
    """How fast things happen at one ``s``."""

    #: How much the local eigenvalue, a clone's rate of gaining weight, varies among typical states.
    spread: Numbers
    #: How long one part of the system takes to change: a first guess at the relaxation time.
    natural_time: Numbers
    #: The longest time that the model states, or its unit of time if that is longer.
    slowest_time: Numbers = 1.0
    #: If given, ``dt`` is a multiple of this.
    quantum: Numbers | None = None
    #: If a long ``dt`` spreads the weights no further, a run needs no more steps than this.
    most_steps: float = np.inf
    #: The tilted rate of moves over the plain one, in typical states.
    speed_up: Numbers = 1.0


class ExtremeState(NamedTuple):
    """A state such as the fullest or the emptiest. It may lead to a phase of its own."""

    name: str
    #: The same process, started from this state.
    model: "Process"
    #: A lower bound on psi: the growth rate of the paths that never leave this state.
    floor: float
    #: Its local eigenvalue: the rate at which a clone in this state gains weight.
    local: float
    state: Any


class Process(Node):
    """A Markov process with an observable ``A_t``.

    A kind defines `_state`, `_time_scales` and `_kernel`. Each other method has a generic version,
    or refuses.
    """

    #: Whether time counts steps.
    discrete = False
    #: Whether it runs the user's functions on clones that are states, which may hold mistakes.
    _has_functions = False
    #: Whether it is integrated with a time step, which is its `TimeScales`'s quantum.
    _has_step = False
    #: The call that built a model of the catalogue.
    _name = ""
    #: For a model with functions: the function and the arguments that built it, for pickling.
    _recipe: tuple[Any, tuple[Any, ...], dict[str, Any]] | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        model = super().__new__(cls)
        if cls._has_functions and (arguments or keywords):
            model._recipe = cls, arguments, keywords
        return model

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """No pickle can hold traced functions, so it holds the call that built the model."""
        if self._recipe is None:
            return super().__reduce_ex__(protocol)
        return _built_again, (*self._recipe, _digest_of_numbers(self))

    @property
    def _state(self) -> Any:
        """The shapes and types of one state, as the user's functions receive it."""
        raise NotImplementedError

    def _time_scales(self, s: Numbers) -> TimeScales:
        """How fast things happen at this ``s``. The default ``dt`` and run lengths follow."""
        raise NotImplementedError

    def _kernel(self, s: Numbers, dt: Numbers, guide: LogH | None, n_clones: int) -> Kernel:
        """Build the kernel that simulates the process at this ``s``, in steps of ``dt``.

        It serves up to ``n_clones`` clones. Where that is 0, each clone needs a slot of its own.
        """
        raise NotImplementedError

    def _moves(self, s: Numbers) -> Moves:
        """The process in the form that the event-driven methods need."""
        raise ValueError(f"{self!r} cannot be cloned event by event: use method='interval'")

    def _extreme_states(self, s: float) -> list[ExtremeState]:
        """The extreme states that the model's own start is known to reach."""
        return []

    def _tail_bounds(self) -> TailBounds | None:
        """Lower bounds on psi, if the states have no bound. It may be called while tracing."""
        return None

    def _ansatzes(self, options: AnsatzOptions) -> list[Ansatz]:
        """The guides to learn among, from cheap to dear."""
        return []

    def _scout(self, s: float, dt: float, is_heated: bool) -> Kernel:
        """A kernel for scouts, which only look for other phases: unguided, quick and inexact.

        If ``is_heated``, rare moves are common, the more so the later the slot. But every move is
        one that the model allows.
        """
        return self._kernel(s, dt, None, 0)

    def _with_step(self, step: Numbers | None, scheme: str | None) -> Self:
        """The same process with another time step or scheme. None keeps the present one."""
        raise ValueError(f"scheme is for a process with a time step; got {self!r}")

    def _slow_rates(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each sort of move: its rate where it is open, and its mean over these states."""
        return np.zeros(0), np.zeros(0)

    def _change_time(self, states: Any) -> float:
        """How long one part of the system takes to change, among these states if they are given."""
        return float(self._time_scales(0.0).natural_time)

    def _n_parts(self, states: Any) -> float:
        """How many parts of the model ``A`` is known to sum over, in these states."""
        return 1.0

    def _mistakes(self, states: Any) -> list[str]:
        """What the user's functions get wrong at these states, without any error from JAX."""
        return []

    def _repeats_along(self, states: Any, number: int) -> bool:
        """Whether the model is periodic or constant in this number of a state, as in a clock."""
        return False

    def _rounding(self, states: Any) -> float:
        """The relative error of its dynamics, from the digits that these states have."""
        return 0.0

    def _as_state(self, state: Any, name: str) -> Any:
        """A state from the user, checked and in the types of `_state`."""
        return checked_state(name, state, self._state)

    def _score(self, varied: tuple[int, ...]) -> Score:
        """The estimator of the derivatives in these leaves of ``(model, s)``."""
        return Score(self, varied)

    def _graph(self, max_states: int, *, symmetric: bool = False) -> StateGraph:
        """List its states and moves. If ``symmetric``, equivalent states may count as one."""
        raise TypeError(
            f"model must have states that can be listed; got a {type(self).__name__}. Simulate it "
            "with ldf.estimate or ldf.run"
        )

    def _listed(self) -> tuple[StateGraph, Callable[[np.ndarray], LogH]] | None:
        """Its graph, if that is at hand and small enough to solve; or else None.

        With it comes the function that makes a guide from a value for each state.
        """
        return None

    def _painter(self) -> Callable[[Any, np.ndarray, Any], None]:
        """A function that draws a path, given axes, times, and the states at those times."""
        return _draw_curves

    def _is_valid(self) -> Any:
        """Whether its numbers are allowed. Traced ones escape the checks of the constructor."""
        return True

    def _require_clonable(self) -> None:
        """Refuse a process whose copies would not go on independently."""

    def _warn_if_reducible(self) -> None:
        """Warn the caller's caller if the process is reducible, where that is cheap to tell."""

    def _states_text(self) -> str:
        """A description of its states. Models with the same one can share a guide."""
        return f"arrays of shapes {[list(x.shape) for x in jax.tree.leaves(self._state)]}"

    def _description(self) -> str:
        return self._name or repr(self)

    def __repr__(self) -> str:
        size = state_size(self._state)
        return f"{type(self).__name__}(state of {size} {'number' if size == 1 else 'numbers'})"


def _built_again(build: Any, arguments: Any, keywords: Any, numbers: tuple[str, str]) -> Process:
    """Unpickle a model, and check that its functions still read the same numbers."""
    model = build(*arguments, **keywords)
    setting, found = _digest_of_numbers(model)
    if setting == numbers[0] and found != numbers[1]:
        raise ValueError(
            f"{model!r} cannot be unpickled: its functions read global numbers that have changed "
            "since it was built. Bind them with functools.partial"
        )
    return model


def _digest_of_numbers(model: Process) -> tuple[str, str]:
    """JAX's version and precision, and a hash that is comparable where those are the same."""
    return f"{jax.__version__} {jnp.result_type(float)}", digest(*jax.tree.leaves(model))


def require_process(model: Any) -> Process:
    if isinstance(model, Process):
        model._require_clonable()
        return model
    hint = "wrap a rate matrix or your functions in one of those, or see ldf.models"
    if callable(model):
        hint = f"call it to build the model: {getattr(model, '__name__', 'factory')}(...)"
    kinds = sorted({kind.__name__ for kind in _descendants(Process)} & set(jaxldf.__all__))
    raise TypeError(f"model must be one of {', '.join(kinds)}; got {type(model).__name__}: {hint}")


def require_known(model: Any) -> Process:
    """The model with NumPy arrays for numbers, which the host computes with in 64 bits."""
    if is_traced(require_process(model)):
        raise TypeError("model holds numbers traced by jit, vmap or grad: there, use ldf.scgf")
    return jax.tree.map(np.asarray, model)._replace(_name=model._name)


def require_observable(a: Any, b: Any) -> None:
    if a is None and b is None:
        raise ValueError(
            "the model has no observable: give b (integrated over time), a (added at each move), "
            "or both"
        )


def state_size(state: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state))


def typical_time(rates: Numbers) -> Numbers:
    """One over the median of the rates that are not zero."""
    if is_traced(rates):
        is_open = (rates > 0) & (rates < np.inf)
        return jnp.where(is_open.any(), 1 / jnp.nanmedian(jnp.where(is_open, rates, np.nan)), 1)
    rates = np.asarray(rates, float)
    rates = rates[(rates > 0) & (rates < np.inf)]
    return float(1 / np.median(rates)) if rates.size else 1.0


def longest_time(rates: Numbers) -> Numbers:
    """One over the slowest rate that is not zero, but at least 1."""
    return 1 / namespace(rates).where(rates > 0, rates, 1).min(initial=1)


def _descendants(kind: Any) -> list[Any]:
    return [x for child in kind.__subclasses__() for x in (child, *_descendants(child))]


def _draw_curves(ax: Any, times: np.ndarray, path: Any) -> None:
    values = np.hstack([leaf.reshape(len(times), -1) for leaf in jax.tree.leaves(path)])
    style = "default" if values.dtype.kind == "f" else "steps-post"
    lines = ax.plot(times, values, drawstyle=style)
    if isinstance(path, dict) and len(path) == len(lines) <= _MOST_LABELS:
        for text in ax.legend(lines, map(str, sorted(path))).get_texts():
            text.set_parse_math(False)


def checked_state(name: str, state: Any, like: Any) -> Any:
    """The user's ``state`` in the shapes and types of ``like``, or else an error."""
    leaves, structure = jax.tree.flatten(like)
    wanted = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", like)
    refusal = f"{name} must be a state of the model, {wanted}; got {state!r:.80}"
    try:
        parts = structure.flatten_up_to(state)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise ValueError(refusal) from None
    pairs = [(_arguments.numbers(name, x), y) for x, y in zip(parts, leaves, strict=True)]
    for x, y in pairs:
        is_float = jnp.issubdtype(y.dtype, jnp.inexact)
        if x.shape != y.shape or not (is_float or np.all(x.astype(y.dtype) == x)):
            raise ValueError(refusal)
    return jax.tree.unflatten(structure, [x.astype(y.dtype) for x, y in pairs])
