"""See a sweep through: show progress, save at intervals, and stop cleanly when told to."""

import contextlib
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxldf._sweep.sweep import Sweep

_FIRST_SAVE_SECONDS, _LAST_SAVE_SECONDS = 0.5, 60.0
#: Saving takes at most this share of the time.
_SAVING_SHARE = 0.05


def drive(
    sweep: Sweep,
    progress: bool | None = False,
    save: Callable[[], None] | None = None,
    deadline: float = np.inf,
) -> None:
    """Run to the end; past ``deadline``, on the monotonic clock, raise `TimeoutError`."""
    interval = _FIRST_SAVE_SECONDS if save else np.inf
    with progress_bar(progress) as show, _held_signals(sweep, save is not None) as caught:

        def tick() -> None:
            show(sweep.fraction_done())
            if time.monotonic() > min(round_ends, deadline):
                sweep.pause.set()

        while not sweep.is_finished and not sweep.team.any(bool(caught)):
            if time.monotonic() > deadline:
                raise TimeoutError
            round_ends = time.monotonic() + interval
            sweep.run_round(tick)
            sweep.pause.clear()
            if save:
                began = time.monotonic()
                save()
                affordable = (time.monotonic() - began) / _SAVING_SHARE
                interval = max(min(2 * interval, _LAST_SAVE_SECONDS), affordable)
    if not sweep.is_finished:
        raise InterruptedError(
            "the run was told to stop; the same call resumes from its checkpoint"
        )


@contextlib.contextmanager
def progress_bar(progress: bool | None) -> Iterator[Callable[..., Any]]:
    """A function that shows a fraction and a text. With None, only where someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda fraction, text="": None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets it falls back to text, and says so
        from tqdm.auto import tqdm
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"
    with tqdm(
        total=1000, miniters=0, bar_format=layout, delay=0 if progress else 1, leave=bool(progress)
    ) as bar:

        def show(fraction: float, text: str = "") -> None:
            bar.set_description_str(text, refresh=False)
            bar.update(int(1000 * fraction) - bar.n)

        yield show


@contextlib.contextmanager
def _held_signals(sweep: Sweep, hold: bool) -> Iterator[list[int]]:
    """Put off Ctrl-C and SIGTERM until the run is saved. A second signal acts at once."""
    caught: list[int] = []
    before: dict[int, Any] = {}

    def restore() -> None:
        while before:
            signal.signal(*before.popitem())

    def note(number: int, frame: Any) -> None:
        caught.append(number)
        sweep.pause.set()
        restore()

    if hold and threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                before[number] = signal.signal(number, note)
    try:
        yield caught
    finally:
        restore()
    for received in caught:
        signal.raise_signal(received)
