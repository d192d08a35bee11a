"""Columns of numbers as text, for people and for spreadsheets."""

import csv
import importlib
import io
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxldf._doubts import ConvergenceWarning
from jaxldf._storage import files

MOST_ROWS = 60
_WIDTH = 100


def with_error(value: float, error: float) -> str:
    """``value +- error`` as text, rounded to two digits of the error."""
    if not np.isfinite(value):
        return f"{value}"
    if not error > 0 or not np.isfinite(error):
        return f"{value + 0.0:.7g}" + ("" if error == 0 else " +- ?")
    decimals = 1 - int(np.floor(np.log10(error)))
    if 0 <= decimals <= 9:
        return f"{value:.{decimals}f} +- {error:.{decimals}f}"
    digits = int(np.clip(np.floor(np.log10(abs(value) or error)) + decimals, 1, 14))
    return f"{value:.{digits}e} +- {error:.1e}"


def with_errors(values: np.ndarray, errors: np.ndarray) -> list[str]:
    return list(map(with_error, values.flat, errors.flat))


def formatted(values: np.ndarray, spec: str = "g") -> list[str]:
    return [format(value, spec) for value in values.flat]


def aligned(columns: Mapping[str, Sequence[str]], most_rows: float = MOST_ROWS) -> list[str]:
    """The lines of a table. One of more than ``most_rows`` shows only its two ends."""
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    if len(rows) > most_rows + 1:
        rows = [*rows[: MOST_ROWS // 2], ("...",) * len(columns), *rows[-MOST_ROWS // 2 :]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]


def remarks(s: np.ndarray, texts: Iterable[str], most: float = 12) -> list[str]:
    """Each different remark once, with the values of ``s`` that it concerns."""
    places: dict[str, list[str]] = {}
    for value, text in zip(s.ravel(), texts, strict=True):
        if text:
            places.setdefault(text, []).append(f"{value:g}")
    lines = [
        textwrap.fill(f"! s = {listed(values)}: {text}", _WIDTH, subsequent_indent="  ")
        for text, values in places.items()
    ]
    return lines if len(lines) <= most else [*lines[: int(most)], "! and more at other s"]


def warn_of_remarks(heading: str, s: np.ndarray, texts: Iterable[str], stacklevel: int) -> None:
    """Give a `ConvergenceWarning` with the first few `remarks`, if there are any."""
    if lines := remarks(s, texts, most=3):
        warnings.warn("\n".join([heading, *lines]), ConvergenceWarning, stacklevel=stacklevel + 1)


def write_csv(columns: Mapping[str, Any], path: files.Path | None) -> str:
    """The columns, broadcast against each other, as CSV text; also written to ``path`` if given."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    cells = [np.ravel(column).tolist() for column in np.broadcast_arrays(*columns.values())]
    writer.writerows(map(_as_text, row) for row in zip(*cells, strict=True))
    if path is not None:
        text = buffer.getvalue()
        with files.replacing(path) as file:
            # Spreadsheets take a file for UTF-8 only if it has a byte-order mark.
            file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
    return buffer.getvalue()


def optional(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra of jaxldf provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs {package}, the [{extra}] extra of jaxldf: pip install {package}"
        ) from None


def _as_text(cell: Any) -> Any:
    """A cell for CSV. A leading quote keeps a spreadsheet from running a text as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")
    is_formula = cell[:1] in ("\t", "\n") or cell.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{cell}" if is_formula else cell


def listed(values: list[str]) -> str:
    """The values with commas between them. Of more than six, only the ends are shown."""
    return ", ".join(values if len(values) <= 6 else [*values[:3], "...", values[-1]])
