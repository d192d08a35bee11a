"""A call of `run`, which can be carried out under any choice of guide and of length."""

import json
from typing import Any, NamedTuple, Self

import numpy as np

from jaxldf import _files
from jaxldf._contract import Form, Identity, Origin, Process, blank_states, build
from jaxldf._guiding.guide import Guide, describe, forms_of, origins_of
from jaxldf._numerics.platform import in_background
from jaxldf._sweep.checkpoint import Checkpoint
from jaxldf._sweep.driver import drive
from jaxldf._sweep.hosts import Team
from jaxldf._sweep.settings import USUAL_T_MAX, Settings, make_settings
from jaxldf._sweep.sweep import Sweep
from jaxldf._tree import digest


class Reference(NamedTuple):
    """What a search found at one ``s``, roughly."""

    psi: float = np.nan
    stderr: float = np.nan
    mean: float = np.nan
    mean_error: float = np.nan
    #: Why it cannot be trusted, or "".
    refusal: str = ""


class Choice(NamedTuple):
    """How a sweep is run."""

    guide: Any = None
    #: The values of ``s`` at which the guide is used; or None if the user chose it, for all.
    guided: tuple[float, ...] | None = ()
    #: The factor on the usual ``t_max``, if the user left that open.
    stretch: float = 1.0
    references: tuple[tuple[float, Reference], ...] = ()
    #: Whether it stands, whatever the sweep shows.
    is_final: bool = False
    #: Whether the call itself learned the guide, which a checkpoint must then hold.
    is_learned: bool = True

    def record(self) -> dict[str, Any]:
        """All but the guide, for JSON."""
        return json.loads(json.dumps(self._replace(guide=None)._asdict(), default=float))

    @classmethod
    def from_record(cls, record: dict[str, Any], guide: Guide | None) -> Self:
        references = tuple((s, Reference(*x)) for s, x in record["references"])
        guided = record["guided"] and tuple(record["guided"])
        return cls(guide, guided, record["stretch"], references, record["is_final"])

    def steering(self, model: Process, s: np.ndarray) -> tuple[list[Form | None], list[Origin]]:
        """The guide and the start at each ``s``."""
        forms: list[Form | None] = [None] * s.size
        origins = [Origin()] * s.size
        places = np.flatnonzero(np.isin(s, s if self.guided is None else self.guided))
        if len(places):
            values = s.ravel()[places]
            found = forms_of(self.guide, model, values), origins_of(self.guide, model, values)
            for k, form, origin in zip(places, *found, strict=True):
                forms[k], origins[k] = form, origin
        return forms, origins

    def description(self) -> dict[str, Any]:
        """For a result's settings."""
        if self.guided is None:
            return {"guide": describe(self.guide)}
        if not self.guided:
            return {"guide": "none"}
        return {"guide": describe(self.guide._at(self.guided)), "guided_at": sorted(self.guided)}


class Job:
    """``arguments`` are those of `make_settings`, where ``t_max`` may be None."""

    def __init__(
        self,
        model: Process,
        scheme: str | None,
        arguments: dict[str, Any],
        team: Team,
        progress: bool | None,
        watch: Any = None,
        saved: Checkpoint | None = None,
    ) -> None:
        self.given_model, self.scheme, self.arguments = model, scheme, arguments
        self.team, self.progress, self.watch, self.saved = team, progress, watch, saved
        self.model = build.with_scheme(model, scheme)
        #: The latest sweep, and what its result says of itself.
        self.sweep: Sweep | None = None
        self.about: dict[str, Any] = {}
        self.identities = {"model": Identity.of(self.model), "observe": Identity.of(watch)}

    def settings(self, stretch: float = 1.0) -> Settings:
        """A checkpoint keeps the ``dt`` and the ``lag`` that it has."""
        arguments = self.arguments | {"t_max": self.t_max(stretch)}
        for name in ("dt", "lag"):
            if self.saved is not None and arguments.get(name) is None:
                arguments[name] = self.saved.earlier(name)
        return make_settings(self.model, **arguments)

    def t_max(self, stretch: float = 1.0) -> Any:
        return USUAL_T_MAX * stretch if self.is_open_ended else self.arguments["t_max"]

    @property
    def is_open_ended(self) -> bool:
        return self.arguments["t_max"] is None

    def require_same_call(self) -> None:
        """As that of the checkpoint, in all that no choice changes."""
        if (saved := self.saved) is not None:
            saved.require_identity("model", self.identities["model"], self.model._description())
            saved.require_same(self._call(self.settings(self.stored_stretch())))
            saved.require_identity("observe", self.identities["observe"], self.model._description())

    def stored_stretch(self) -> float:
        return ((self.saved and self.saved.earlier("choice")) or {}).get("stretch", 1.0)

    def simulate(self, choice: Choice) -> Sweep:
        model, saved, settings = self.model, self.saved, self.settings(choice.stretch)
        forms, origins = choice.steering(self.given_model, settings.s)
        sweep = Sweep(model, settings, forms, self.watch, self.team, origins)
        identities = self.identities | {"guide": Identity.of(forms)}
        about = {"model": model._description(), **choice.description()}
        about |= {"scheme": self.scheme or "second-order"} if model._has_step else {}
        if saved is not None:
            saved.require_identity("guide", identities["guide"], model._description())
            saved.attach(sweep, self.stored_guide(choice), about, choice.record())
        self.sweep, self.about, self.identities = sweep, about, identities
        hashes = [identity.hashed for identity in identities.values()]
        call = self._call(settings), settings[6:], hashes
        self.team.require_same(digest(repr(call), sweep.ledger.done))
        if model._has_functions:  # compile the check while the sweep compiles
            in_background(lambda: model._slips(blank_states(model)))
        drive(sweep, self.progress, None if saved is None else saved.save)
        return sweep

    @staticmethod
    def stored_guide(choice: Choice) -> _files.Stored | None:
        is_own = choice.is_learned and isinstance(choice.guide, Guide)
        return choice.guide._stored() if is_own else None

    @staticmethod
    def _call(settings: Settings) -> dict[str, Any]:
        names = "n_realizations", "seed", "method", "selection"
        call = {name: getattr(settings, name) for name in names}
        return call | {"s": settings.s.tolist(), "n_clones": settings.n_clones.tolist()}
