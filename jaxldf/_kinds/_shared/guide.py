"""How `Terms` guides are fitted, for a process that is given by the user's functions.

`ladder` lists the ansatzes from cheap to dear: the user's features, terms in single numbers,
products of two, and last a network. `TermProblem` gives a fit the local eigenvalue ``(L_s h) / h``
of sampled states, and its derivatives in the guide's numbers by autodiff.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf._contract import Ansatz, AnsatzOptions, FitProblem, LogH
from jaxldf._jax.programs import BATCH, in_batches, light_jit
from jaxldf._kinds._shared.open_ended import OpenEnded
from jaxldf._kinds._shared.options import refuse_windows
from jaxldf._kinds._shared.states import flat, unflat, without_repeats
from jaxldf._kinds._shared.terms import Reader, Terms, collective, vector_of
from jaxldf._population.kernel import slots
from jaxldf._tree import Numbers, chosen, joined, namespace, numbers_of

#: The polynomials of each collective variable, and the hidden units of the network.
_POWERS, _HIDDEN = 5, 16
#: Pairs cost the square of the state's numbers. Beyond this many numbers there are none.
_MOST_PAIRED = 128
#: Where pairs take more products than this for each move, a guide without them is tried first.
_MOST_EARLY_PAIRS = 2**14
#: With fewer numbers, slopes that are not needed cost less than compiling a program without them.
_FEW_TERMS = 64
#: Up to this many numbers, each has enough functions for a fit to swing wildly outside its samples.
_MOST_FLEXIBLE = 4
#: A fit on more samples than this then gets some more, at these multiples of the extreme ones.
_FEWEST_SAMPLES, _STRETCHES = 100, (1.25, 1.6)


class TermAnsatz(Ansatz):
    """`Terms`, whose numbers lie end to end: single, the upper half of pair, powers, network."""

    _static = ("paired", "hidden", "names", "shape")
    prior = 30.0

    def __init__(
        self, reader: Reader, state: Any, names: tuple[str, ...], paired: bool, hidden: int = 0
    ) -> None:
        count = jax.eval_shape(reader.numbers, state).shape[0]
        n_extra = 0 if reader.extra is None else reader.extra.result.shape[0]
        self.reader, self.names, self.paired, self.hidden = reader, names, paired, hidden
        is_angle = reader.basis == "angle"
        # The fewer numbers a state has, the more functions each can afford.
        least = 4 if count <= 16 or is_angle else 3
        functions = {1: 24 if is_angle else 12, 2: 8, 3: 6, 4: 6}.get(count, least)
        depth = {1: 1, 2: 4, 3: 2, 4: 2}.get(count, 1)
        if is_angle:  # a cosine is paired only together with its sine
            depth += depth % 2
        #: Numbers, functions of each, those of them that are paired, and collective numbers.
        self.shape = count, functions, depth if paired else 0, n_extra
        self.units, self.extra_units = (np.outer([0.0, 1], np.ones(n)) for n in (count, n_extra))
        #: The numbers of the state that the terms may depend on.
        self.free = np.ones(count, bool)

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return not self.hidden

    @property
    def is_bounded(self) -> bool:  # type: ignore[override]
        return self.reader.basis == "angle" or not self.free.any()

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(self._sizes())

    def _sizes(self) -> list[int]:
        """The lengths of single, pair, powers, and the network's inner and outer weights."""
        count, functions, depth, n_extra = self.shape
        inputs = count * self.reader.n_lowest + n_extra + 1
        pairs = depth * count * (depth * count + 1) // 2
        return [functions * count, pairs, _POWERS * n_extra, self.hidden * inputs, self.hidden]

    def guide(self, theta: Numbers) -> LogH:
        xp, (count, _, depth, n_extra) = namespace(theta), self.shape
        single, pair, powers, inner, outer = xp.split(theta, np.cumsum(self._sizes())[:-1])
        guide = Terms(self.units, single.reshape(-1, count))._replace(reader=self.reader)
        if depth:
            place = np.zeros((depth * count,) * 2, int)
            place[np.triu_indices(len(place))] = np.arange(len(pair))
            guide.pair = pair[np.maximum(place, place.T)] / 2
        if n_extra:
            guide.extra_units, guide.powers = self.extra_units, powers.reshape(_POWERS, -1)
        if self.hidden:  # its inner weights are counted from a fixed random point
            start = np.random.default_rng(0).normal(size=len(inner)).reshape(self.hidden, -1)
            start[:, :-1] *= 3 / np.sqrt(start.shape[1])
            guide.inner, guide.outer = start + inner.reshape(self.hidden, -1), outer
        return guide

    def subsets(self) -> dict[str, np.ndarray]:
        count, functions, depth, n_extra = self.shape
        # Entry by entry of single and of pair: which function k of which number i it multiplies.
        k, i = np.divmod(np.arange(functions * count), count)
        (k1, i1), (k2, i2) = (np.divmod(x, count) for x in np.triu_indices(depth * count))
        lowest = self.reader.n_lowest
        linear = k == functions - 1 if self.reader.basis == "count" else k < lowest
        linear |= (k == functions - 1) & np.isin(i, self.reader.walls)

        def mask(single: Any, pair: Any, powers: bool, network: bool = False) -> np.ndarray:
            single, pair = single & self.free[i], pair & self.free[i1] & self.free[i2]
            parts = single, pair, powers, network, network
            return np.concatenate([*map(np.broadcast_to, parts, self._sizes())])

        if self.hidden:
            return {"network": mask(True, True, True, True)}
        of = "features" if self.reader.own is not None else "terms"
        series = "Fourier" if self.reader.basis == "angle" else "polynomial"
        extras = " and ".join(
            [*self.names, "features"] if n_extra > len(self.names) else self.names
        )
        found = {
            f"linear {of}": mask(linear, False, False),
            f"quadratic {of}": mask(linear, np.maximum(k1, k2) < lowest, False),
            f"powers of {extras}": mask(False, False, True),
            f"{series} {of}": mask(True, True, False),
            f"{of}, and powers of {extras}": mask(True, True, True),
        }
        return without_repeats({name: x for name, x in found.items() if x.any()})

    def problem(self, model: OpenEnded, s: float, states: Any) -> FitProblem:
        is_flexible = self.reader.basis == "line" and self.shape[0] <= _MOST_FLEXIBLE
        if is_flexible and self.reader.own is None and slots(states) > _FEWEST_SAMPLES:
            further = _beyond(states)
            local = TermProblem(self, model, s, further).local(np.zeros(self.size))
            states = joined([states, chosen(further, np.isfinite(local))])
        return TermProblem(self, model, s, states)

    def adapted(self, states: Any) -> Ansatz:
        values = [numbers_of(states), np.zeros((1, 0))]
        if self.reader.own is not None or self.reader.extra is not None:
            values = in_batches(_read, self.reader, states=states)
        units = [np.array([x.mean(0), x.std(0)]) for x in values]
        for new, old in zip(units, (self.units, self.extra_units), strict=True):
            # Counts that hardly ever change must not make each change look large.
            least = 0.5 if self.reader.basis == "count" and new is units[0] else 0
            new[1] = np.maximum(np.where(new[1] > 1e-6 * abs(new[0]), new[1], old[1]), least)
        # The units stay while each centre is within a width, and each width within exp(0.5).
        new, old = np.hstack(units), np.hstack([self.units, self.extra_units])
        if np.all(abs(new[0] - old[0]) < old[1]) and np.all(abs(np.log(new[1] / old[1])) < 0.5):
            return self
        return self._replace(units=units[0], extra_units=units[1])

    def unbounded_in(self, numbers: np.ndarray) -> np.ndarray:
        return numbers & self.free if self.reader.own is None else np.zeros_like(numbers)

    def restrained(self, wandering: np.ndarray) -> Ansatz:
        is_specific = self.reader.own is None and (wandering & self.free).any()
        return self._replace(free=self.free & ~wandering if is_specific else self.free & False)

    def like(self, lower: Any) -> Ansatz:
        if not isinstance(lower, TermAnsatz) or lower.reader is not self.reader:
            return self
        return self._replace(units=lower.units, extra_units=lower.extra_units, free=lower.free)

    def taken_over(self, other: Ansatz, theta: np.ndarray) -> np.ndarray | None:
        is_alike = isinstance(other, TermAnsatz) and other.shape == self.shape
        if not is_alike or other.units is not self.units:  # type: ignore[attr-defined]
            return None
        is_used = np.any([*self.subsets().values()], axis=0)
        return np.pad(theta, (0, self.size))[: self.size] * is_used

    def trimmed(self, theta: np.ndarray) -> tuple[Ansatz, np.ndarray]:
        single, pair, powers, _, outer = np.split(theta, np.cumsum(self._sizes())[:-1])
        if powers.any() or outer.any():
            return self, theta
        reader = self.reader._replace(extra=None, has_features=self.reader.own is not None)
        shape = (*self.shape[:2], self.shape[2] if pair.any() else 0, 0)
        ansatz = self._replace(reader=reader, names=(), shape=shape, hidden=0)
        return ansatz, np.concatenate([single, pair])[: ansatz.size]

    def about(self) -> dict[str, Any]:
        reader = self.reader
        period = None if reader.period is None else float(reader.period)
        return {
            "basis": reader.basis,
            "period": period,
            "replaces": reader.own is not None,
            "collective": list(self.names),
            "walls": list(reader.walls),
        }


def ladder(
    model: OpenEnded,
    options: AnsatzOptions,
    basis: str,
    period: Any = None,
    copies: int = 1,
    walls: Sequence[int] = (),
) -> list[Ansatz]:
    """The ansatzes for this model, from cheap to dear.

    A move evaluates ``log h`` ``copies`` times. ``basis`` and ``walls`` are as in `Reader`.
    """
    refuse_windows(model, options)
    state = model._state
    count = jax.eval_shape(flat, state).shape[0]
    features = None if options.features is None else vector_of(options.features, state)
    # The terms in a single number already span its functions, so it gets the others later.
    names = () if options.stands_alone else tuple(model._collective())
    is_single = count == 1 and features is None
    ansatzes = []
    if features is not None:
        own = Reader("line" if basis == "angle" else basis, features, None, None, True)
        ansatzes.append(TermAnsatz(own, state, (), features.result.shape[0] <= _MOST_PAIRED))
    if features is None or not options.stands_alone:
        extra = collective(model, names, state, features) if names or features else None
        reader = Reader(basis, None, extra, period, features is not None).with_walls(walls)
        if is_single and names:
            plain = Reader(basis, None, None, period, False).with_walls(walls)
            ansatzes.append(TermAnsatz(plain, state, (), True))
        if copies * count**2 > _MOST_EARLY_PAIRS:
            ansatzes.append(TermAnsatz(reader, state, names, False))
        if count <= _MOST_PAIRED:
            ansatzes.append(TermAnsatz(reader, state, names, True))
    last = ansatzes[-1]
    return [*ansatzes, TermAnsatz(last.reader, state, last.names, last.paired, _HIDDEN)]


def _beyond(states: Any) -> Any:
    """A few states past the extremes of each number, where clones will go in a longer run."""
    numbers, found = numbers_of(states), []
    for k, column in enumerate(numbers.T):
        for end, stretch in itertools.product((column.argmin(), column.argmax()), _STRETCHES):
            row = numbers[end].copy()
            row[k] = column.mean() + stretch * (row[k] - column.mean())
            if column.min() * column.max() > 0 and row[k] / column[end] < 1 / stretch:
                row[k] = column[end] / stretch  # zero may be a wall
            found.append(row)
    return unflat(np.array(found), chosen(states, 0))


class TermProblem(FitProblem):
    """The local eigenvalue of ``states``, from the model's own `OpenEnded._local_eigenvalue`."""

    def __init__(self, ansatz: Ansatz, model: OpenEnded, s: float, states: Any) -> None:
        self._fixed, self._states = (ansatz, model, s), states
        self._last: tuple[bytes, list[np.ndarray]] = b"", []

    def _at(self, theta: np.ndarray) -> list[np.ndarray]:
        """`local`, `jacobian` and `features` from one program. The last result is kept."""
        if self._last[0] != theta.tobytes():
            found = in_batches(_linearise, *self._fixed, theta, states=self._states)
            self._last = theta.tobytes(), found
        return self._last[1]

    def local(self, theta: np.ndarray) -> np.ndarray:
        if len(theta) < _FEW_TERMS:
            return self._at(theta)[0]
        return in_batches(_evaluate, *self._fixed, theta, states=self._states)

    def jacobian(self, theta: np.ndarray) -> Any:
        return self._at(theta)[1]

    def features(self, theta: np.ndarray) -> Any:
        return self._at(theta)[2]

    def traceable(self) -> Any:
        return jax.tree_util.Partial(_local, *self._fixed, self._states)


def _local(ansatz: Ansatz, model: OpenEnded, s: Array, states: Any, theta: Array) -> Array:
    return jax.vmap(lambda x: model._local_eigenvalue(s, ansatz.guide(theta), x))(states)


@light_jit
def _evaluate(ansatz: Ansatz, model: OpenEnded, s: Array, theta: Array, states: Any) -> Any:
    return _local(ansatz, model, s, states, theta)


@light_jit
def _linearise(ansatz: Ansatz, model: OpenEnded, s: Array, theta: Array, states: Any) -> Any:
    def at(state: Any) -> Any:
        local = jax.value_and_grad(lambda x: model._local_eigenvalue(s, ansatz.guide(x), state))
        return *local(theta), jax.grad(lambda x: ansatz.guide(x).log_h(state))(theta)

    return jax.vmap(at)(states)


@light_jit
def _read(reader: Reader, states: Any) -> Any:
    """The numbers and the collective variables of a batch of states."""
    extra = jnp.zeros((BATCH, 0)) if reader.extra is None else jax.vmap(reader.extra)(states)
    return jax.vmap(reader.numbers)(states), extra
