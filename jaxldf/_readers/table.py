"""Text as rows of cells: comments, delimiters, quotes, and what stands above the data."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from jaxldf._readers import numerals
from jaxldf._readers.file import File
from jaxldf._readers.numerals import is_number

# A spreadsheet's #N/A or #DIV/0! is a broken value, which must not vanish as a comment.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'[\s,;]*"?(?:{_HASH}|%|//|!)')
_TRAILING_COMMENT = re.compile(rf"(?:\s#\s|(?<=\d)[\s,;]+(?:{_HASH}|//|!|%\s*[A-Za-z])).*")
_BLANK_OR_RULE = re.compile(r'[\s,;|"]*|[\s|:+]*[-=_]{3}[-=_\s|:+]*|```\w*\s*')
_ENCLOSED = re.compile(r'"[^"]*"|\([^()]*\)')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_CELL = r'(?: *"(?:[^"]|"")*+" *|[^",;\t\n]*+)'
_WHOLE_CELLS = re.compile(rf"{_CELL}(?:[,;\t]{_CELL})*+")
_SAMPLE = 200  # rows that decide the delimiter and the width
_MOST_BREAKS = 1000  # lines searched for the end of a quoted cell


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """The rows of a text file that hold something, and its comments."""

    def __init__(self, file: File, delimiter: str | None = None) -> None:
        self.file, self.error = file, file.error
        self.comments: list[tuple[int, str]] = []
        kept = []
        for line, text in _records(file.lines()):
            if not text[:1].isalnum():
                if _COMMENT.match(text):
                    self.comments.append((line, text.strip()))
                    continue
                if _BLANK_OR_RULE.fullmatch(text):
                    continue
            if "#" in text or "!" in text or "%" in text or "//" in text:
                text = _without_comment(text)
            kept.append((line, text))
        if kept and (hint := re.fullmatch(r'"?sep=(.)"?[\s,;]*', kept[0][1], re.IGNORECASE)):
            delimiter, kept = hint[1], kept[1:]
        if not kept:
            raise self.error("the file is empty, or holds only comments")
        self.delimiter = delimiter or _find_delimiter([text for _, text in _sample(kept)])
        self.rows = [Row(line, split(text, self.delimiter)) for line, text in kept]
        if self.delimiter != " ":
            self._drop_empty_columns()

    def _drop_empty_columns(self) -> None:
        """Drop margins and padding. A title, alone on its row, does not make a column used."""
        gapped = [row.cells for row in self.rows if "" in row.cells]
        if not gapped:
            return
        used: set[int] = set()
        for cells in (row.cells for row in self.rows):
            if len(cells) - cells.count("") > 1:
                used.update(k for k, cell in enumerate(cells) if cell)
        for cells in gapped:
            is_title = len(cells) - cells.count("") == 1 and not is_number("".join(cells))
            cells[:] = [c for k, c in enumerate(cells) if c or (k in used and not is_title)]
            while len(cells) > 1 and not cells[-1]:
                cells.pop()

    @cached_property
    def parts(self) -> tuple[list[Row], list[Row]]:
        """The rows of titles and headers, and those of data. A row of numbers alone is data."""
        typical = [row.cells for row in _sample(self.rows)]
        width = _commonest([len(cells) for cells in typical])
        n_numbers = min(sum(map(is_number, cells)) for cells in typical if len(cells) == width)
        for k, (_, cells) in enumerate(self.rows):
            count = sum(map(is_number, cells))
            if count == len(cells) or (len(cells) == width and count >= max(n_numbers, 1)):
                return self.rows[:k], self.rows[k:]
        raise self.error(
            f"expected a table of numbers, but found {show(self.rows[-1])}", self.rows[-1].line
        )

    def width(self, rows: Sequence[Row]) -> int:
        """The number of cells, which all ``rows`` must share."""
        width = _commonest([len(row.cells) for row in rows])
        for row in rows:
            if len(row.cells) != width:
                hint = "" if any(map(is_number, row.cells)) else "; start a note with #"
                if self.delimiter == "," and len(row.cells) > width:
                    hint = "; with decimal commas, separate the cells by semicolons"
                raise self.error(
                    f"{show(row)} has {len(row.cells)} cells where other rows have {width}{hint}",
                    row.line,
                )
        return width

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks, point or comma, that this file uses before decimals."""
        marks = numerals.decimal_marks({cell for row in self.rows for cell in row.cells})
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        if not marks and self.delimiter == ";":
            return {"," for row in self.rows for cell in row.cells if "," in cell}
        return marks

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in cell for row in self.rows for cell in row.cells)

    def numbers(self, rows: Sequence[Row], columns: slice | int) -> np.ndarray:
        """The values in ``columns`` of rows of one width, row after row in a flat array."""
        if isinstance(columns, int):
            cells = [row.cells[columns] for row in rows]
        else:
            cells = [cell for row in rows for cell in row.cells[columns]]
        try:
            values = np.array(cells, dtype=np.float64)
            if np.isfinite(values).all() and "_" not in "".join(cells) and not self._has_commas:
                return values
        except ValueError:
            values = np.empty(len(cells))
        parse = cache(lambda cell: numerals.parse(cell, lambda: self.decimal_marks))
        for k, cell in enumerate(cells):
            try:
                values[k] = parse(cell)
            except ValueError as error:
                raise self.error(str(error), rows[k * len(rows) // len(cells)].line) from None
        return values

    def integers(self, rows: Sequence[Row], column: int) -> np.ndarray | None:
        """A column of whole numbers, however spelled; None if it holds anything else."""
        try:
            values = self.numbers(rows, column)
        except ValueError:
            return None
        whole = (values == np.round(values)) & (np.abs(values) < 2**53)
        return values.astype(np.int64) if whole.all() else None


def show(row: Row) -> str:
    """A row, quoted and shortened for an error message."""
    text = " ".join(row.cells)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        if delimiter == " ":
            return text.rstrip(" \t;").split()
        return [cell.strip() for cell in text.split(delimiter)]
    if delimiter == " ":
        return [quoted.strip() or bare for quoted, bare in _WORD.findall(text)]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell of absurd length: it is reported where it is used
        cells = [text]
    return [cell.strip() for cell in cells]


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a spreadsheet has put a line break inside a quoted cell."""
    done = 0
    for k, text in enumerate(lines):
        if k < done:
            continue
        if text.count('"') % 2 and not _COMMENT.match(text):
            for end in range(k + 1, min(k + _MOST_BREAKS, len(lines))):
                if lines[end].count('"') % 2:
                    joined = "\n".join(lines[k : end + 1])
                    text, done = (joined, end + 1) if _WHOLE_CELLS.fullmatch(joined) else (text, 0)
                    break
        yield k + 1, text


def _without_comment(text: str) -> str:
    masked = re.sub(r'"[^"]*"', lambda quoted: "_" * len(quoted[0]), text)
    comment = _TRAILING_COMMENT.search(masked)
    return text[: comment.start()] if comment else text


def _sample(rows: list) -> list:
    """Rows from the end of a file, where there are no titles."""
    return rows[-min(_SAMPLE, max(len(rows) // 2, 2)) :]


def _commonest(widths: list[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width))


def _find_delimiter(texts: list[str]) -> str:
    """The character between cells; a space stands for any run of white space."""
    bare = [_ENCLOSED.sub("_", text) for text in texts]

    counts = {mark: sum(mark in text.strip().rstrip(";") for text in bare) for mark in ";|\t,"}

    def is_common(mark: str) -> bool:
        return 2 * counts[mark] > len(bare) or 2 * counts[mark] == len(bare) >= 2 * counts[","]

    def is_even(delimiter: str) -> bool:
        return len({len(split(text, delimiter)) for text in texts}) == 1

    for mark in ";|":
        if is_common(mark):
            return mark
    if is_common("\t") and not any(re.search(r",\s*\t|\t\s*,\D", text) for text in bare):
        cells = [cell for text in texts for cell in split(text, "\t") if " " in cell]
        crowded = any(all(map(is_number, cell.split())) and not is_number(cell) for cell in cells)
        return " " if crowded or (is_even(" ") and not is_even("\t")) else "\t"
    words = [text.split() for text in bare]
    only_decimal = all(is_number(word) for row in words for word in row if "," in word)
    return "," if is_common(",") and not (only_decimal and min(map(len, words)) > 1) else " "
