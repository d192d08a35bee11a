"""Open what was saved."""

from collections.abc import Callable
from typing import Any

from jaxldf import _files
from jaxldf._estimate.saved import SavedSearches
from jaxldf._guiding.guide import Guide
from jaxldf._results.estimate import Estimate
from jaxldf._results.from_checkpoint import result_in
from jaxldf._results.result import Result
from jaxldf._sweep.checkpoint import Checkpoint


def load(path: _files.Path, *, features: Callable[..., Any] | None = None) -> Any:
    """The `Result`, `Estimate` or `Guide` saved to ``path`` by this or an earlier release.

    A checkpoint opens as the `Result` or the `Estimate` so far, also while its job is running.

    Args:
        path: an ``.npz`` file. Nothing in it is unpickled or run.
        features: for a guide that was learned on features of your own, the same function.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxldf as ldf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "sweep.npz")
        ...     ldf.run(ldf.models.two_state(0.3, 0.7), s=0.5).save(path)
        ...     ldf.load(path).settings["model"]
        'two_state(c=0.3, d=0.7)'
    """
    stored = _files.read(path)
    with _files.reading(path):
        if stored.kind == "guide":
            return Guide._from_stored(stored, features)
        if stored.kind == "result":
            return Result._from_stored(stored)
        if stored.kind == "estimate":
            return Estimate._from_stored(stored)
        if stored.kind == Checkpoint.kind:
            return result_in(stored, path)
        if stored.kind == SavedSearches.kind:
            return SavedSearches(path).so_far()
    raise ValueError(f"{path} holds a {stored.kind}, which this jaxldf does not know")
