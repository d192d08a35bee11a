"""The executor, through which every call of the package runs its work.

Work runs on other threads, and the caller only waits. So it can give up at the deadline or at
Ctrl-C whatever that work is doing. The work itself ends at its next `Executor.check`.
"""

import concurrent.futures
import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from jaxldf._executor.hosts import Hosts
from jaxldf._jax import platform
from jaxldf._jax.programs import free_programs

#: How often a waiting thread looks at the clock.
_POLL_SECONDS = 0.05
#: However short the time limit, the first program may run for this long once it is compiled. That
#: leaves a rough value for a small model.
_LEAST_SECONDS = 0.5
#: But a large model may compile for minutes, so a shorter limit is stretched only up to this.
_MOST_WAIT_SECONDS = 15
_MOST_THREADS = 32


class Executor:
    """A context in which work runs on the devices of ``hosts``, for at most ``max_seconds``.

    ``progress`` says whether a bar shows. With None, it does where someone is watching.
    """

    def __init__(
        self, hosts: Hosts, max_seconds: float = np.inf, progress: bool | None = False
    ) -> None:
        self.hosts, self.max_seconds, self._progress = hosts, max_seconds, progress
        self._began = time.monotonic()
        self._earliest_end = self._began + _MOST_WAIT_SECONDS
        self.is_stopped = False
        self.n_workers = max(platform.cores(), len(hosts.devices))
        #: What the progress bar shows.
        self.fraction_done: Callable[[], float] = lambda: 0.0
        self.text = ""

    def __enter__(self) -> Self:
        free_programs()
        self._caller, self._bar = threading.get_ident(), _progress_bar(self._progress)
        self._workers, self._stack = ThreadPoolExecutor(self.n_workers), contextlib.ExitStack()
        self._stack.enter_context(platform.working_on(self.hosts.devices[0]))
        self._stack.enter_context(platform.unchecked())
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        self.is_stopped = True
        self._workers.shutdown(wait=False, cancel_futures=True)
        self._stack.close()
        if self._bar is not None:
            self._show(1.0 if error is None else 0.0)
            self._bar.close()

    def seconds_left(self) -> float:
        return -np.inf if self.is_stopped else self._began + self.max_seconds - time.monotonic()

    def has_compiled(self) -> None:
        """Tell it that the first program is ready. The deadline waits for that."""
        self._earliest_end = min(self._earliest_end, time.monotonic() + _LEAST_SECONDS)

    def check(self) -> None:
        """Raise `TimeoutError` if the call has been stopped, or its time is up."""
        if self.is_stopped or (self.seconds_left() < 0 and time.monotonic() > self._earliest_end):
            raise TimeoutError

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        """Queue work that keeps a core or a device busy."""

        def checked() -> Any:
            self.check()
            with np.errstate(all="ignore"):
                return task()

        self.check()
        return self._workers.submit(platform.with_settings(checked))

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any], gives_up: bool = True
    ) -> list[Any]:
        """``function`` for each item, in threads that mostly wait for the workers."""
        pool = ThreadPoolExecutor(_MOST_THREADS)
        try:
            futures = [pool.submit(platform.with_settings(function), x) for x in items]
            return self.wait(futures, gives_up)
        except BaseException:
            self.is_stopped |= not gives_up
            raise
        finally:
            pool.shutdown(wait=not gives_up, cancel_futures=gives_up)

    def wait(self, futures: Sequence[Future[Any]], gives_up: bool = True) -> list[Any]:
        """The results of the futures. If it ``gives_up``, it raises as soon as `check` does."""
        while True:
            done, waiting = concurrent.futures.wait(futures, _POLL_SECONDS, "FIRST_EXCEPTION")
            for future in done:
                future.result()
            if not waiting:
                return [future.result() for future in futures]
            if gives_up:
                self.check()
            if self._bar is not None and threading.get_ident() == self._caller:
                spent = (time.monotonic() - self._began) / self.max_seconds
                self._show(max(self.fraction_done(), spent))

    def _show(self, fraction: float) -> None:
        self._bar.set_description_str(self.text, refresh=False)
        self._bar.update(max(int(1000 * min(fraction, 1)) - self._bar.n, 0))


def _progress_bar(progress: bool | None) -> Any:
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if progress is None else progress):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets it falls back to text, and says so
        from tqdm.auto import tqdm
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"
    delay = 0 if progress else 1
    return tqdm(total=1000, miniters=0, bar_format=layout, delay=delay, leave=bool(progress))
