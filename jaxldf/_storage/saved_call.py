"""A file from which only the call that wrote it may go on."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

from jaxldf._storage import files
from jaxldf._storage.files import Path
from jaxldf._storage.format import Stored
from jaxldf._storage.identity import Identity

ELSEWHERE = "give this run another path. The file was left as it is"


class SavedCall:
    """The base of both checkpoints: it records the arguments of a call, and refuses other ones."""

    #: The kind of file.
    kind: str

    def __init__(self, path: Path) -> None:
        self.path = path
        self.stored = files.read(path) if files.exists(path) else None
        if self.stored is not None and self.stored.kind != self.kind:
            raise ValueError(
                f"{path} holds a saved {self.stored.kind}, not a {self.kind}: {ELSEWHERE}"
            )
        self._metadata: dict[str, Any] = {}

    @classmethod
    @contextlib.contextmanager
    def opened(cls, path: Path | None, writes: bool = True) -> Iterator[Self | None]:
        """The file at ``path``, if there is a path. No other job can open it meanwhile.

        Of several hosts with one sweep only the first ``writes``, and so holds the lock.
        """
        if path is None:
            yield None
            return
        files.require_writable(path)
        with files.locked(path) if writes else contextlib.nullcontext():
            yield cls(path)

    def earlier(self, name: str) -> Any:
        """A setting of the saved run, to stand in for a default that depends on ``t_max``."""
        return None if self.stored is None else self.stored.metadata.get(name)

    def require_same(self, settings: dict[str, Any]) -> None:
        """Record these settings, and raise if the file has others."""
        self._metadata |= settings
        for name, value in settings.items():
            if self.stored is not None and self.earlier(name) != value:
                self._refuse(name, f"it has {self.earlier(name)!r:.80}, this call {value!r:.80}")

    def require_identity(self, name: str, identity: Identity, description: str) -> None:
        self._metadata |= {name: identity.hashed, f"{name}_behaviour": identity.behaviour}
        self._metadata["description"] = description
        if self.stored is not None:
            saved, made_for = self.identity(name), self.earlier("description")
            if not saved.matches(identity, name, made_for == description):
                self._refuse(name, f"it was made for {made_for}, with JAX {saved.version}")

    def identity(self, name: str) -> Identity:
        assert self.stored is not None
        return identity_in(self.stored, name)

    def _refuse(self, name: str, detail: str) -> None:
        raise ValueError(
            f"the checkpoint {self.path} belongs to a run with another {name} ({detail}): "
            f"repeat that call, or {ELSEWHERE}"
        )


def identity_in(stored: Stored, name: str) -> Identity:
    """The `Identity` of a saved call's model, guide or observables."""
    about = stored.metadata
    return Identity(about[name], about["versions"]["jax"], about[f"{name}_behaviour"])
