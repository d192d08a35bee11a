"""The command line. JAX is imported only once the arguments are understood."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxldf._cli.arguments import parse

_USERS_FAULT = (ValueError, TypeError, OSError, ImportError, ArithmeticError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 1 if a check fails, 2 for bad input and 130 if interrupted."""
    options = parse(sys.argv[1:] if argv is None else argv)
    status = 0
    try:
        from jaxldf._cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            status = getattr(commands, options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except _USERS_FAULT as error:
        print(f"jaxldf: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxldf: interrupted", file=sys.stderr)
        return 130
    return status or 0


def _show_warning(message: Any, *args: Any, **keywords: Any) -> None:
    print(f"jaxldf: warning: {message}", file=sys.stderr)
