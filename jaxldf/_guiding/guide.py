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
    Flat,
    Form,
    Given,
    Identity,
    Origin,
    Process,
    build,
    extreme_starts,
    numeric,
    require_known,
    sector_of,
    state_size,
)
from jaxldf._numerics.platform import outside_the_trace
from jaxldf._population.layout import slots
from jaxldf._search.phase import Phase
from jaxldf._search.point import Point, resampled
from jaxldf._tree import chosen, is_traced

#: So many states of its phase are kept with a guide, of so many numbers in all.
_KEPT_STATES, _KEPT_NUMBERS = 1024, 2**16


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
            "labels": [lesson.label for lesson in lessons],
            "each": [lesson.about for lesson in lessons],
            "own_features": features is not None,
            "seed": seed,
        }
        states = [lesson.origin.states for lesson in lessons]
        if any(x is not None for x in states):
            identity = Identity.of(model)
            about["identity"] = identity.hashed, identity.version, identity.behaviour
            about["sector"] = sector_of(model)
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

    def _origins(self, model: Process) -> list[Origin]:
        """For each of its own ``s``. Stored states serve only a model that can reach them."""
        stored, sector = self._about.get("identity"), sector_of(model)
        can_reach = sector is not None and sector == self._about.get("sector")
        if stored and not can_reach and not is_traced(model):
            can_reach = Identity(*stored).matches(Identity.of(require_known(model)), "model", False)
        structure = jax.tree.structure(model._state)
        return [
            Origin(name, jax.tree.unflatten(structure, states) if can_reach and states else None)
            for name, states in zip(self._about["starts"], self._states, strict=True)
        ]

    def _at(self, values: Sequence[float]) -> "Guide":
        """Only for those of its values of ``s`` that are nearest to these."""
        places = [self._nearest(x) for x in values]
        own = {
            name: [self._about[name][k] for k in places] for name in ("starts", "each", "labels")
        }
        about = self._about | own | {"form": ", ".join(dict.fromkeys(own["labels"]))}
        forms, states = ([x[k] for k in places] for x in (self._forms, self._states))
        return Guide(self.s.ravel()[places], forms, about, self._features, states)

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
    def of(cls, point: Point, phase: Phase, ladder: Sequence[Family]) -> "Lesson":
        own = phase.storable()
        flat = (
            (ladder[0].form(np.zeros(ladder[0].size)), ladder[0].about())
            if ladder
            else (Flat(), {})
        )
        form, about = own or flat
        count = int(np.clip(_KEPT_NUMBERS // state_size(point.model._state), 64, _KEPT_STATES))
        states = resampled(phase.samples.states, count, point.random("kept"))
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
    each = [_own_states(model, _KEPT_STATES) if x is None else x for x in each]
    index = np.arange(max(map(slots, each)))
    each = [jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)], states) for states in each]
    return jax.tree.map(lambda *x: jnp.stack(x)[guide._nearest(s)], *each)


def _states_at(origin: Origin, model: Process, s: float) -> Any:
    if origin.states is not None or not origin.name:
        return origin.states
    starts = outside_the_trace(lambda: extreme_starts(build.with_known_numbers(model), s))
    return next((chosen(x.state, np.newaxis) for x in starts if x.name == origin.name), None)


def _own_states(model: Process, count: int) -> Any:
    layout = build.layout_of(model, 0.0, build.default_dt(model, 0.0, 1.0), None)
    return layout.states(layout.start(jnp.zeros(2, np.uint32), jnp.int32(count), count))


def is_word(guide: Any, word: str) -> bool:
    return isinstance(guide, str) and guide == word


def describe(guide: Any) -> str:
    if isinstance(guide, Guide):
        return guide._about["form"]
    return "none" if guide is None else "own function"
