"""A learned guide for several ``s``, and what ``guide=`` means."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf import _arguments, _files
from jaxldf._contract import (
    FORMS,
    Family,
    Form,
    Given,
    Identity,
    Origin,
    Process,
    extreme_starts,
    numeric,
    require_known,
)
from jaxldf._search.phase import Phase
from jaxldf._search.point import Point, resampled
from jaxldf._tree import is_traced

_KEPT_STATES = 64


class Guide:
    """An approximation ``h`` to the leading eigenvector, for each of several ``s``.

    `learn_guide` and `estimate` make one. At any other ``s`` the nearest is used. It also serves
    the same model with other rates: a poor guide costs variance, never correctness.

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
        forms: Sequence[Form],
        about: dict[str, Any],
        features: Callable[..., Any] | None = None,
        states: Sequence[Any] | None = None,
    ) -> None:
        """``states`` are those to start among at each ``s``, or None for a named start."""
        self.s, self.psi = s, np.reshape([form.psi for form in forms], s.shape)
        self._forms, self._about, self._features = list(forms), about, features
        self._states = list(states or [None] * s.size)

    @classmethod
    def _of(
        cls, model: Process, s: np.ndarray, lessons: Sequence["Lesson"], features: Any, seed: int
    ) -> Self:
        about = {
            "model": model._description(),
            "states": model._states_text(),
            "form": ", ".join(dict.fromkeys(lesson.label for lesson in lessons)),
            "starts": [lesson.origin.name for lesson in lessons],
            "each": [lesson.about for lesson in lessons],
            "own_features": features is not None,
            "seed": seed,
        }
        states = [lesson.origin.states for lesson in lessons]
        if any(x is not None for x in states):
            identity = Identity.of(model)
            about["identity"] = identity.hashed, identity.version, identity.behaviour
        leaves = [None if x is None else jax.tree.leaves(x) for x in states]
        return cls(s, [lesson.form for lesson in lessons], about, features, leaves)

    def __call__(self, state: Any, s: float) -> Any:
        """``log h(state)``, up to a constant."""
        state = jnp.asarray(state) if isinstance(state, list) else jax.tree.map(jnp.asarray, state)
        return self._bound(self._nearest(_arguments.scalar("s", s)), state, None).log_h(state)

    def save(self, path: _files.Path) -> None:
        """Write one ``.npz`` file, which `load` opens. A ``features`` function is not stored."""
        _files.write(path, self._stored())

    def __reduce__(self) -> Any:
        """Its forms may hold traced functions, so a pickle holds what a file would."""
        return Guide._from_stored, (self._stored(), self._features)

    def __repr__(self) -> str:
        s = ", ".join(f"{value:g}" for value in self.s.flat)
        return f"Guide({self._about['form']}, for {self._about['model']} at s = {s:.80})"

    def _for(self, model: Process, s: Any) -> list[Form]:
        if self._about["states"] != model._states_text():
            raise ValueError(
                f"guide was learned for {self._about['model']}, whose states "
                f"({self._about['states']}) are not those of this model ({model._states_text()})"
            )
        if not is_traced(s):
            places = [self._nearest(value) for value in np.ravel(s)]
            forms = {k: self._bound(k, model._state, model) for k in set(places)}
            return [forms[k] for k in places]
        each, place = (
            [self._bound(k, model._state, model) for k in range(self.s.size)],
            self._nearest(s),
        )
        if not _are_alike(each):
            return [_Either(each, place)]
        return [jax.tree.map(lambda *leaves: jnp.stack(leaves)[place], *each)]

    def _bound(self, place: int, state: Any, model: Process | None) -> Form:
        return self._forms[place].bound(state, self._about_form(place), self._features, model)

    def _about_form(self, place: int) -> dict[str, Any]:
        return self._about["each"][place] if "each" in self._about else self._about

    def _origins(self, model: Process, s: Any) -> list[Origin]:
        """Stored states serve only the very model that reached them."""
        stored, places = (
            self._about.get("identity"),
            [self._nearest(value) for value in np.ravel(s)],
        )
        is_same = stored and Identity(*stored).matches(
            Identity.of(require_known(model)), "model", False
        )
        structure = jax.tree.structure(model._state)
        return [
            Origin(
                self._about["starts"][k],
                jax.tree.unflatten(structure, self._states[k])
                if is_same and self._states[k]
                else None,
            )
            for k in places
        ]

    def _nearest(self, s: Any) -> Any:
        return abs(s - self.s.ravel()).argmin()

    def _stored(self) -> _files.Stored:
        arrays = {"s": self.s, "psi": self.psi.ravel()}
        for k, (form, states) in enumerate(zip(self._forms, self._states, strict=True)):
            arrays |= {f"{k}.{name}": x for name, x in form._replace(psi=None).arrays().items()}
            arrays |= {f"start.{k}.{j}": leaf for j, leaf in enumerate(states or ())}
        about = self._about | {
            "types": [form.tag for form in self._forms],
            "versions": _files.versions(),
        }
        return _files.Stored("guide", about, arrays)

    @classmethod
    def _from_stored(cls, stored: _files.Stored, features: Any = None) -> Self:
        arrays, about = dict(stored.arrays), stored.metadata
        if about["own_features"] != (features is not None):
            raise ValueError(
                "this guide was learned on features of your own: pass the same function, as in "
                "ldf.load(path, features=...)"
                if features is None
                else "this guide was learned without features: leave that argument out"
            )
        s, psi = arrays.pop("s"), arrays.pop("psi")
        if "types" in about:
            forms = [FORMS[tag](**stored.part(f"{k}.")) for k, tag in enumerate(about["types"])]
        else:  # format version 1 stacked forms of one type
            forms = [
                FORMS[about["type"]](**{name: x[k] for name, x in arrays.items()})
                for k in range(s.size)
            ]
        states = [list(stored.part(f"start.{k}.").values()) or None for k in range(s.size)]
        return cls(
            s, [x._replace(psi=y) for x, y in zip(forms, psi, strict=True)], about, features, states
        )


class Lesson(NamedTuple):
    """What was learned at one ``s``."""

    form: Form
    label: str
    about: dict[str, Any]
    origin: Origin

    @classmethod
    def of(cls, point: Point, phase: Phase, family: Family) -> "Lesson":
        """``family`` serves where the phase has none."""
        own = phase.storable()
        form, about = own or (family.form(np.zeros(family.size)), family.about())
        is_named = phase.name in ["", *(x.name for x in extreme_starts(point.model, point.s))]
        states = (
            None
            if is_named
            else resampled(phase.samples.states, _KEPT_STATES, point.random("kept"))
        )
        form = form._replace(psi=float(phase.seen.psi))
        return cls(form, phase.label if own else "none", about, Origin(phase.name, states))


class _Either(Form):
    """One of several unlike forms, by a traced index."""

    def __init__(self, forms: list[Form], place: Array) -> None:
        self.forms, self.place, self.psi = forms, place, jnp.array([x.psi for x in forms])[place]

    def log_h(self, state: Any) -> Array:
        return jnp.array([form.log_h(state) for form in self.forms])[self.place]


def _are_alike(forms: list[Form]) -> bool:
    flat = map(jax.tree.flatten, forms)
    return len({(structure, *map(np.shape, leaves)) for leaves, structure in flat}) == 1


def forms_of(guide: Any, model: Process, s: Any) -> Sequence[Form | None]:
    """The guide at each value of ``s``."""
    values = [s] if is_traced(s) else np.ravel(s).tolist()
    if guide is None:
        return [None] * len(values)
    if isinstance(guide, Guide):
        return guide._for(model, s)
    if not callable(guide):
        raise ValueError(
            'guide must be None, "learn" (in ldf.run), a Guide from ldf.learn_guide or ldf.load, '
            f"or a function log_h(state, s); got {guide!r:.80}"
        )
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    log_h = numeric("guide log_h(state, s)", guide, model._state, number, shapes=[()])
    return [Given(log_h, value) for value in values]


def origins_of(guide: Any, model: Process, s: Any) -> list[Origin]:
    """For each ``s``, the start from which a learned guide did best."""
    if not isinstance(guide, Guide) or is_traced(model, s):
        return [Origin()] * np.size(s)
    return guide._origins(model, s)


def describe(guide: Any) -> str:
    if isinstance(guide, Guide):
        return guide._about["form"]
    return "none" if guide is None else "own function"
