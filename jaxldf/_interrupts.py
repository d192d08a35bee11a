"""Ctrl-C stops a call, and keeps what it had found."""

import contextlib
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
