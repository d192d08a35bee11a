"""Open what was saved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxldf._estimate.answer import Answer, tabulated
from jaxldf._guiding.guide import Guide
from jaxldf._results.collect import Records, result_so_far
from jaxldf._results.estimate import Estimate
from jaxldf._results.result import Result
from jaxldf._storage import files, format
from jaxldf._storage.format import Stored
from jaxldf._storage.results import read_estimate
from jaxldf._storage.saved_call import identity_in
from jaxldf._storage.searches import SearchCheckpoint
from jaxldf._storage.sweeps import read_unfinished
from jaxldf._tree import digest


def load(path: files.Path, *, features: Callable[..., Any] | None = None) -> Any:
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
    stored = files.read(path)
    with files.reading(path):
        if stored.kind == format.GUIDE:
            return Guide._from_stored(stored, features)
        if stored.kind == format.RESULT:
            return Result._from_stored(stored)
        if stored.kind == format.ESTIMATE:
            return Estimate(**read_estimate(stored))
        if stored.kind == format.SWEEP_CHECKPOINT:
            return _result_so_far(stored, path)
        if stored.kind == format.SEARCH_CHECKPOINT:
            saved, about = SearchCheckpoint(path).so_far()
            answers = {s: Answer(**x) for s, x in saved.items()}
            return tabulated(np.array(sorted(answers)), answers, **about)
    raise ValueError(f"{path} holds a {stored.kind}, which this jaxldf does not know")


def _result_so_far(stored: Stored, path: files.Path) -> Result:
    settings, sums = read_unfinished(stored, path)
    identities = {name: identity_in(stored, name) for name in ("model", "guide", "observe")}
    about = stored.metadata["about"] | {"versions": stored.metadata["versions"]}
    is_guided = identities["guide"].hashed != digest()
    records = Records(settings, sums, stored.arrays["clocks"], is_guided)
    if (result := result_so_far(records, about, identities)) is None:
        raise ValueError(f"the checkpoint {path} holds no step yet, and so no result")
    return result
