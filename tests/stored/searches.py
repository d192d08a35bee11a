"""Checkpoints of `estimate` and `curve` in each state that a call can leave them in.

`python tests/stored/searches.py FOLDER` writes them for a new format version.
"""

import contextlib
import pathlib
import sys
from unittest import mock

import jaxldf as ldf
from jaxldf import models
from jaxldf._estimate import study
from jaxldf._storage.searches import SearchCheckpoint

AMPLE = 3600
FA, OU = models.fa(14, 0.3), models.ornstein_uhlenbeck(power=2)
#: For each file, its call.
CALLS = {
    "paused": lambda **more: ldf.estimate(FA, -0.2, 4e-5, max_seconds=AMPLE, **more),
    "paused-diffusion": lambda **more: ldf.estimate(
        models.ring_diffusion(1, 1, 0.5), -0.5, 2e-6, max_seconds=AMPLE, **more
    ),
    "finite-time": lambda **more: ldf.estimate(FA, -0.2, 1e-2, max_seconds=AMPLE, t=2, **more),
    "finite-time-diffusion": lambda **more: ldf.estimate(
        OU, 1.0, 1e-2, max_seconds=AMPLE, t=2, **more
    ),
    "curve": lambda **more: ldf.curve(
        models.east(8, 0.5), -0.2, 0.2, 1e-2, max_seconds=AMPLE, **more
    ),
}


@contextlib.contextmanager
def stopped_within_a_trial():
    """Ctrl-C comes as soon as a trial has been saved part of the way."""
    keep = SearchCheckpoint.keep

    def keep_and_stop(self, s, search, finite):
        keep(self, s, search, finite)
        if any(own.is_paused for own in search.candidates):
            raise KeyboardInterrupt

    with (
        mock.patch.object(study, "_SAVED_EFFORT", 1e8),
        mock.patch.object(SearchCheckpoint, "keep", keep_and_stop),
        contextlib.suppress(KeyboardInterrupt),
    ):
        yield


def write(folder):
    folder.mkdir(parents=True)
    for name, call in CALLS.items():
        with stopped_within_a_trial() if name.startswith("paused") else contextlib.nullcontext():
            call(checkpoint=folder / f"{name}.checkpoint.npz").save(folder / f"{name}.estimate.npz")


if __name__ == "__main__":
    write(pathlib.Path(sys.argv[1], "searches"))
