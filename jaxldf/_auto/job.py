"""A call of `run`, which can be carried out under any choice of guide and of length."""

import functools
import json
from typing import Any, NamedTuple, Self

import numpy as np

from jaxldf._contract import Case, Process, blank_states, build
from jaxldf._executor.hosts import Hosts
from jaxldf._guiding.guide import Guide, describe, log_h_at, origins_of
from jaxldf._jax.platform import default_device, in_background
from jaxldf._race.race import time_factor_for
from jaxldf._storage.format import Stored
from jaxldf._storage.identity import Identity
from jaxldf._storage.sweeps import CHOICE, Checkpoint
from jaxldf._sweep.settings import USUAL_T_MAX, Settings, make_settings
from jaxldf._sweep.sweep import Sweep
from jaxldf._tree import digest


class Reference(NamedTuple):
    """What a search found at one ``s``: rough values, against which a sweep is held."""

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
    #: What searches have found, by the value of ``s``.
    references: tuple[tuple[float, Reference], ...] = ()
    #: Whether it stands, whatever the sweep shows.
    is_final: bool = False
    #: Whether the call itself learned the guide, which a checkpoint must then hold.
    is_learned: bool = True

    def record(self) -> dict[str, Any]:
        """All of it but the guide, in a form that JSON can hold."""
        return json.loads(json.dumps(CHOICE.of(self), default=float))

    @classmethod
    def from_record(cls, record: dict[str, Any], guide: Guide | None) -> Self:
        choice = cls(guide, **CHOICE.read(record))
        references = tuple((s, Reference(*x)) for s, x in choice.references)
        return choice._replace(guided=choice.guided and tuple(choice.guided), references=references)

    def cases(self, model: Process, given_model: Process, s: np.ndarray) -> list[Case]:
        """The case at each ``s``, with its guide and its start.

        ``model`` is the user's ``given_model`` under the scheme that is run.
        """
        cases = [Case(model, value) for value in s.ravel().tolist()]
        places = np.flatnonzero(np.isin(s, s if self.guided is None else self.guided))
        if len(places):
            values = s.ravel()[places]
            guides = log_h_at(self.guide, given_model, values)
            origins = origins_of(self.guide, given_model, values)
            for k, guide, origin in zip(places, guides, origins, strict=True):
                cases[k] = cases[k]._replace(guide=guide, origin=origin)
        return cases

    def description(self) -> dict[str, Any]:
        """What a result's settings say of the guide."""
        if self.guided is None:
            return {"guide": describe(self.guide)}
        if not self.guided:
            return {"guide": "none"}
        return {"guide": describe(self.guide._at(self.guided)), "guided_at": sorted(self.guided)}


def one_device() -> Hosts:
    """The default device of this host, for calls that take no ``devices``."""
    return Hosts((default_device(),))


class Job:
    """The model and the arguments of one call, and the latest sweep that was made for it.

    ``arguments`` are those of `make_settings`, except that ``t_max`` may be None.
    """

    def __init__(
        self,
        model: Process,
        scheme: str | None,
        arguments: dict[str, Any],
        hosts: Hosts,
        progress: bool | None = None,
        watch: Any = None,
        saved: Checkpoint | None = None,
    ) -> None:
        self.given_model, self.scheme, self.arguments = model, scheme, arguments
        self.hosts, self.progress, self.watch, self.saved = hosts, progress, watch, saved
        self.model = build.with_scheme(model, scheme)
        #: The latest sweep, and what its result says of itself.
        self.sweep: Sweep | None = None
        self.about: dict[str, Any] = {}
        self.identities = {"model": Identity.of(self.model), "observe": Identity.of(watch)}

    def settings(self, stretch: float = 1.0) -> Settings:
        """The settings at this stretch. A checkpoint keeps its ``dt`` and its ``lag``."""
        arguments = self.arguments | {"t_max": self.t_max(stretch)}
        for name in ("dt", "lag"):
            if self.saved is not None and arguments.get(name) is None:
                arguments[name] = self.saved.earlier(name)
        return make_settings(self.model, **arguments)

    def t_max(self, stretch: float = 1.0) -> Any:
        """The user's ``t_max``; or if that was left open, ``stretch`` times the usual one."""
        return USUAL_T_MAX * stretch if self.is_open_ended else self.arguments["t_max"]

    @property
    def is_open_ended(self) -> bool:
        return self.arguments["t_max"] is None

    @functools.cached_property
    def least_stretch(self) -> float:
        """The factor on the usual lengths that the model's own rates call for."""
        if self.model._has_step:
            return 1.0
        ends = np.min(self.arguments["s"]), np.max(self.arguments["s"])
        factors = [time_factor_for(self.model, s, USUAL_T_MAX) for s in ends]
        return float(build.round_down(max(1, *factors)))

    @property
    def is_too_short(self) -> bool:
        """Whether the user's ``t_max`` is short even beside the model's own rates."""
        stretch = self.least_stretch
        return stretch > 1 and self.t_max(stretch) < USUAL_T_MAX / 4 * stretch

    def require_same_call(self) -> None:
        """Refuse a checkpoint that differs from this call in anything that no `Choice` changes."""
        if (saved := self.saved) is not None:
            saved.require_identity("model", self.identities["model"], self.model._description())
            saved.require_same(self._call(self.settings(self.stored_stretch())))
            saved.require_identity("observe", self.identities["observe"], self.model._description())

    def stored_stretch(self) -> float:
        return ((self.saved and self.saved.earlier("choice")) or {}).get("stretch", 1.0)

    def simulate(self, choice: Choice) -> Sweep:
        """Run a sweep under this choice, from the checkpoint if there is one."""
        model, saved, settings = self.model, self.saved, self.settings(choice.stretch)
        cases = choice.cases(model, self.given_model, settings.s)
        sweep = Sweep(cases, settings, self.watch, self.hosts)
        identities = self.identities | {"guide": Identity.of([case.guide for case in cases])}
        about = {"model": model._description(), **choice.description()}
        if model._has_step:
            about["scheme"] = self.scheme or "second-order"
        if saved is not None:
            saved.require_identity("guide", identities["guide"], model._description())
            saved.attach(sweep, self.stored_guide(choice), about, choice.record())
        self.sweep, self.about, self.identities = sweep, about, identities
        hashes = [identity.hashed for identity in identities.values()]
        call = self._call(settings), settings[6:], hashes
        self.hosts.require_same(digest(repr(call), sweep.sums.done))
        if model._has_functions:  # compile the check while the sweep compiles
            in_background(lambda: model._mistakes(blank_states(model)))
        sweep.run(self.progress, None if saved is None else saved.save)
        return sweep

    @staticmethod
    def stored_guide(choice: Choice) -> Stored | None:
        """The guide as a checkpoint holds it, if this call learned it; or else None."""
        is_own = choice.is_learned and isinstance(choice.guide, Guide)
        return choice.guide._stored() if is_own else None

    @staticmethod
    def _call(settings: Settings) -> dict[str, Any]:
        """The settings that a checkpoint and all hosts must share."""
        names = "n_realizations", "seed", "method", "selection"
        call = {name: getattr(settings, name) for name in names}
        return call | {"s": settings.s.tolist(), "n_clones": settings.n_clones.tolist()}
