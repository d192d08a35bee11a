"""A learned guide for several ``s``, and what ``guide=`` means.

A guide is a positive function h of the state. Clones under it follow the generalized Doob transform
of the tilted generator, (1/h) L_s h, which has the same eigenvalues as L_s. They earn weight at the
rate (L_s h) / h. If h is the leading right eigenvector, that rate is psi in every state, and the
weights do not vary. So h changes the noise and the biases of a run, but not its limit.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf import _arguments
from jaxldf._contract import (
    Flat,
    Given,
    LogH,
    Origin,
    Process,
    build,
    extreme_starts,
    numeric,
    require_known,
)
from jaxldf._jax.platform import outside_the_trace
from jaxldf._population.kernel import slots
from jaxldf._storage import files
from jaxldf._storage.format import Stored
from jaxldf._storage.guides import LearnedGuide, Provenance, read_guide, stored_guide
from jaxldf._storage.identity import Identity, sector_of
from jaxldf._tree import chosen, is_traced

#: The number of the model's own first states that stand in where a guide has none.
_N_OWN_STATES = 1024


class Guide:
    """An approximation ``h`` to the leading eigenvector, for each of several ``s``.

    `learn_guide` and `estimate` make one. At any other ``s`` the nearest is used. It also serves
    the same model with other rates. Runs under it begin among the states of its phase.

    Attributes:
        s: the values that it was learned for.
        psi: a rough ``psi`` at each, from the training.

    Example:
        >>> import jaxldf as ldf
        >>> guide = ldf.learn_guide(ldf.models.two_state(0.3, 0.7), s=0.5)
        >>> print(f"{guide(1, 0.5) - guide(0, 0.5):.2f}")
        -0.44
    """

    def __init__(
        self,
        s: np.ndarray,
        learned: Sequence[LearnedGuide],
        provenance: Provenance,
        features: Callable[..., Any] | None = None,
    ) -> None:
        self.s, self.psi = s, np.reshape([x.log_h.psi for x in learned], s.shape)
        self._learned, self._provenance, self._features = list(learned), provenance, features

    @classmethod
    def _of(
        cls,
        model: Process,
        s: np.ndarray,
        learned: Sequence[LearnedGuide],
        features: Any,
        seed: int,
    ) -> Self:
        has_own_features = features is not None
        provenance = Provenance(model._description(), model._states_text(), seed, has_own_features)
        if any(x.states is not None for x in learned):
            provenance = provenance._replace(identity=Identity.of(model), sector=sector_of(model))
        return cls(s, learned, provenance, features)

    def __call__(self, state: Any, s: float) -> Any:
        """``log h(state)``, up to a constant."""
        state = jnp.asarray(state) if isinstance(state, list) else jax.tree.map(jnp.asarray, state)
        return self._bound(self._nearest(_arguments.scalar("s", s)), state, None).log_h(state)

    def save(self, path: files.Path) -> None:
        """Write one ``.npz`` file, which `load` opens. A ``features`` function is not stored."""
        files.write(path, self._stored())

    def __reduce__(self) -> Any:
        """It may hold traced functions, so a pickle holds what a file would."""
        return Guide._from_stored, (self._stored(), self._features)

    def __repr__(self) -> str:
        s = ", ".join(f"{value:g}" for value in self.s.flat)
        return f"Guide({describe(self)}, for {self._provenance.model} at s = {s:.80})"

    def _for(self, model: Process, s: Any) -> list[LogH]:
        """The ``log h`` at each value of ``s``, bound to the model. A traced ``s`` gives one."""
        if self._provenance.states != model._states_text():
            raise ValueError(
                f"guide was learned for {self._provenance.model}, whose states "
                f"({self._provenance.states}) are not those of this model ({model._states_text()})"
            )
        if not is_traced(s):
            places = [self._nearest(value) for value in np.ravel(s)]
            bound = {k: self._bound(k, model._state, model) for k in set(places)}
            return [bound[k] for k in places]
        each = [self._bound(k, model._state, model) for k in range(self.s.size)]
        if not _are_alike(each):
            return [_Either(each, self._nearest(s))]
        return [jax.tree.map(lambda *leaves: jnp.stack(leaves)[self._nearest(s)], *each)]

    def _bound(self, place: int, state: Any, model: Process | None) -> LogH:
        learned = self._learned[place]
        return learned.log_h.bound(state, learned.about, self._features, model)

    def _origins(self, model: Process) -> list[Origin]:
        """The start at each of its ``s``. Stored states serve only a model that can reach them."""
        identity, sector = self._provenance.identity, sector_of(model)
        can_reach = sector is not None and sector == self._provenance.sector
        if identity and not can_reach and not is_traced(model):
            can_reach = identity.matches(Identity.of(require_known(model)), "model", False)
        structure = jax.tree.structure(model._state)

        def states_of(learned: LearnedGuide) -> Any:
            leaves = learned.states
            return jax.tree.unflatten(structure, leaves) if can_reach and leaves else None

        return [Origin(x.start, states_of(x)) for x in self._learned]

    def _at(self, values: Sequence[float]) -> "Guide":
        """The guide for only those of its values of ``s`` that are nearest to these."""
        places = [self._nearest(x) for x in values]
        learned = [self._learned[k] for k in places]
        return Guide(self.s.ravel()[places], learned, self._provenance, self._features)

    def _nearest(self, s: Any) -> Any:
        return abs(s - self.s.ravel()).argmin()

    def _stored(self) -> Stored:
        return stored_guide(self.s, self._learned, self._provenance)

    @classmethod
    def _from_stored(cls, stored: Stored, features: Any = None) -> Self:
        s, learned, provenance = read_guide(stored)
        if provenance.has_own_features != (features is not None):
            raise ValueError(
                "this guide was learned on features of your own: pass the same function, as in "
                "ldf.load(path, features=...)"
                if features is None
                else "this guide was learned without features: leave that argument out"
            )
        return cls(s, learned, provenance, features)


class _Either(LogH):
    """One of several unlike guides, by a traced index."""

    def __init__(self, guides: list[LogH], place: Array) -> None:
        self.guides, self.place, self.psi = guides, place, jnp.array([x.psi for x in guides])[place]

    def log_h(self, state: Any) -> Array:
        return jnp.array([guide.log_h(state) for guide in self.guides])[self.place]


def _are_alike(guides: list[LogH]) -> bool:
    flat = map(jax.tree.flatten, guides)
    return len({(structure, *map(np.shape, leaves)) for leaves, structure in flat}) == 1


def log_h_at(guide: Any, model: Process, s: Any) -> Sequence[LogH | None]:
    """The guide at each value of ``s``."""
    values = [s] if is_traced(s) else np.ravel(s).tolist()
    if guide is None:
        return [None] * len(values)
    if isinstance(guide, Guide):
        return [None if isinstance(x, Flat) else x for x in guide._for(model, s)]
    if not callable(guide):
        raise ValueError(
            "guide must be None, a Guide from ldf.learn_guide or ldf.load, a function "
            f'log_h(state, s), or where a call takes them "auto" or "learn"; got {guide!r:.80}'
        )
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    log_h = numeric("guide log_h(state, s)", guide, model._state, number, shapes=[()])
    return [Given(log_h, value) for value in values]


def origins_of(guide: Any, model: Process, s: Any) -> list[Origin]:
    """For each of the known values ``s``, the start from which a learned guide did best."""
    if not isinstance(guide, Guide):
        return [Origin()] * np.size(s)
    origins = guide._origins(model)
    return [origins[guide._nearest(value)] for value in np.ravel(s)]


def first_states_of(guide: Any, model: Process, s: Any) -> Any:
    """The stacked states among which populations begin under a guide, or None for the model's own.

    The model and the one value ``s`` may be traced.
    """
    if not isinstance(guide, Guide):
        return None
    origins = guide._origins(model)
    places = range(len(origins)) if is_traced(s) else [guide._nearest(s)]
    each = [_states_at(origins[k], model, guide.s.flat[k]) for k in places]
    if not is_traced(s) or all(x is None for x in each):
        return each[0]
    each = [_own_states(model, _N_OWN_STATES) if x is None else x for x in each]
    index = np.arange(max(map(slots, each)))
    each = [jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)], states) for states in each]
    return jax.tree.map(lambda *x: jnp.stack(x)[guide._nearest(s)], *each)


def _states_at(origin: Origin, model: Process, s: float) -> Any:
    if origin.states is not None or not origin.name:
        return origin.states
    starts = outside_the_trace(lambda: extreme_starts(build.with_known_numbers(model), s))
    return next((chosen(x.state, np.newaxis) for x in starts if x.name == origin.name), None)


def _own_states(model: Process, count: int) -> Any:
    kernel = build.kernel_of(model, 0.0, build.default_dt(model, 0.0, 1.0), None)
    return kernel.states(kernel.start(jnp.zeros(2, np.uint32), jnp.int32(count), count))


def is_word(guide: Any, word: str) -> bool:
    return isinstance(guide, str) and guide == word


def describe(guide: Any) -> str:
    if isinstance(guide, Guide):
        return ", ".join(dict.fromkeys(x.label for x in guide._learned))
    return "none" if guide is None else "own function"
