"""Searches at several values of ``s``, each in a thread, with a bar that shows how they stand."""

import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

from jaxldf._numerics.platform import with_settings
from jaxldf._results.tables import with_error
from jaxldf._sweep.driver import progress_bar
from jaxldf._sweep.runner import Runner

_MOST_AT_ONCE = 32


class Board:
    def __init__(self, runner: Runner, progress: bool | None) -> None:
        self._runner, self._progress = runner, progress
        self._began, self._text = time.monotonic(), ""
        #: Searches that have ended, that are under way, and that are expected to follow.
        self._done = self._open = self._later = 0
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._show = self._stack.enter_context(progress_bar(self._progress))
        return self

    def __exit__(self, *error: Any) -> None:
        self._show(1, self._text)
        self._stack.close()

    def share(self) -> float:
        """A search's part of the seconds that are left."""
        return self._runner.seconds_left() / max(self._open + self._later, 1)

    def reporter(self, s: float) -> Callable[[str, Sequence[Any]], None]:
        def report(stage: str, phases: Sequence[Any]) -> None:
            values = [f", psi = {with_error(x.seen.psi, x.seen.stderr)}" for x in phases[:1]]
            self._text = "".join([f"s = {s:g}: {stage}", *values])

        return report

    def map(
        self, search: Callable[[float], Any], values: Sequence[float], later: int = 0
    ) -> list[Any]:
        """Time is set aside for ``later`` more searches."""
        self._open, self._later = len(values), later

        def counted(value: float) -> Any:
            found = search(value)
            self._open, self._done = self._open - 1, self._done + 1
            return found

        with concurrent.futures.ThreadPoolExecutor(_MOST_AT_ONCE) as pool:
            futures = [pool.submit(with_settings(counted), value) for value in values]
            try:
                while (waited := concurrent.futures.wait(futures, 0.1, "FIRST_EXCEPTION")).not_done:
                    for future in waited.done:
                        future.result()
                    spent = (time.monotonic() - self._began) / (self._runner.deadline - self._began)
                    done = self._done / max(self._done + self._open + later, 1)
                    self._show(min(max(spent, done), 1), self._text)
                return [future.result() for future in futures]
            except BaseException:
                self._runner.stop()
                raise
