"""Ctrl-C stops a call, which keeps what it had found."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_WHERE = (
    "what was found so far is this exception's .result; in a notebook, "
    "`import sys; found = sys.last_value.result`"
)


@contextlib.contextmanager
def keeping(so_far: Callable[[], Any]) -> Iterator[None]:
    """A ``KeyboardInterrupt`` goes on, so that loops stop, with ``so_far()`` as its ``result``."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.result = found = so_far()  # type: ignore[attr-defined]
        interrupt.args = (_WHERE,) if found is not None else ()
        raise


@contextlib.contextmanager
def put_off(caught: threading.Event) -> Iterator[None]:
    """Ctrl-C and SIGTERM only set ``caught``, and act when the context ends. A second acts now."""
    received: list[int] = []
    before: dict[int, Any] = {}

    def restore() -> None:
        while before:
            signal.signal(*before.popitem())

    def note(number: int, frame: Any) -> None:
        received.append(number)
        caught.set()
        restore()

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                before[number] = signal.signal(number, note)
    try:
        yield
    finally:
        restore()
    for late in received:
        signal.raise_signal(late)
