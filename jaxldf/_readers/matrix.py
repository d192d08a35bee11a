"""Square matrices: tables with or without labels, and NumPy files."""

import re
from dataclasses import replace

import numpy as np

from jaxldf._readers.entries import Entries, States, check_size
from jaxldf._readers.file import File
from jaxldf._readers.labelled import find_labelled, is_total, read_labelled, refuse_repeats
from jaxldf._readers.numerals import is_number
from jaxldf._readers.table import Row, Table


def read_array(file: File) -> Entries:
    array = file.array()
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.shape[0]:
        raise file.error(f"expected a square matrix, but the array has shape {array.shape}")
    check_size(file, array.shape[0], array.size)
    entries = Entries.from_matrix(file, array, States(array.shape[0]))
    entries.refuse(~np.isfinite(entries.value), "but it must be finite")
    return entries


def read_matrix(table: Table) -> Entries:
    if found := find_labelled(table):
        return read_labelled(table, found)
    header, rows = _without_margins(*_header_and_rows(table))
    size, width = len(rows), table.width(rows)
    firsts = [row.cells[0] for row in rows]
    heads = header.cells if header else []
    named = not any(map(is_number, firsts))
    labelled = named or (width == size + 1 and (_is_a_count(firsts) or set(firsts) <= set(heads)))
    values = table.numbers(rows, slice(labelled, None)).reshape(size, -1)
    if values.shape != (size, size):
        raise table.error(
            f"a matrix must be square, but {size} rows of {values.shape[1]} numbers end here",
            rows[-1].line,
        )

    columns = heads[-size:] if len(heads) in (size, width) else []
    if table.delimiter == " " and not labelled and not _could_be_labels(columns):
        columns = []
    if labelled:
        refuse_repeats(table, firsts, [row.line for row in rows])
    if header and labelled and set(columns) & set(firsts):
        values = values[:, _column_order(table, header.line, columns, firsts)]
    elif header and columns and not named:
        refuse_repeats(table, columns, [header.line] * size)
        firsts, labelled = columns, True
    states = States.from_names(firsts) if labelled else States(size)
    entries = Entries.from_matrix(table.file, values, states, [[row.line] for row in rows])
    corner = heads[0].lower() if len(heads) == size + 1 else ""
    if re.fullmatch(r"to\W+from", corner):
        return replace(entries, sources="columns")
    return entries


def _header_and_rows(table: Table) -> tuple[Row | None, list[Row]]:
    """The row of column names, if there is one, and the rows of the matrix."""
    above, rows = table.parts
    header = above[-1] if above else None
    first, size = rows[0].cells, len(rows) - 1
    if size >= 2 and first in ([str(size)], [str(size)] * 2) and len(rows[1].cells) > len(first):
        return header, rows[1:]  # the size, as programs write it for themselves
    if size >= 2 and all(map(is_number, first)) and len(first) == size:
        firsts = {row.cells[0] for row in rows[1:]}
        if _is_a_count(first) if len(rows[-1].cells) == size else set(first) == firsts:
            return rows[0], rows[1:]
    if header and any(map(is_number, header.cells)):
        labelled = not is_number(rows[-1].cells[0])
        is_missing_row = len(header.cells) == len(first) == len(rows) + 1 + labelled
        is_numeric = is_number(header.cells[0]) and sum(map(is_number, header.cells)) > 1
        is_row = is_missing_row or (is_numeric and len(header.cells) == len(first))
        if is_row and not {row.cells[0] for row in rows} <= set(header.cells):
            return None, [header, *rows]  # a first row with a typo in it, which is then reported
    return header, rows


def _without_margins(header: Row | None, rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Drop the totals, and the index that pandas adds each time it saves a frame."""
    if header is None or len(rows) < 2:
        return header, rows
    rows = rows[:-1] if is_total(rows[-1].cells[0]) and len(rows) > 2 else rows
    width, heads = len(rows[0].cells), header.cells
    first, last = 0, width - (is_total(heads[-1]) and width > len(rows))
    if any(len(row.cells) != width for row in rows) or len(heads) != width:
        return header, rows
    while last - first > len(rows) + 1 and _is_a_count([row.cells[first] for row in rows]):
        first += 1
    header, *rows = (Row(line, cells[first:last]) for line, cells in [header, *rows])
    return header, rows


def _is_a_count(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return States.from_names(cells).labels is None


def _could_be_labels(words: list[str]) -> bool:
    """Whether these could name columns. A title such as "Table 1" mixes words and numbers."""
    return len(set(words)) == len(words) and len(set(map(is_number, words))) == 1


def _column_order(table: Table, line: int, columns: list[str], rows: list[str]) -> list[int]:
    position = {name: k for k, name in enumerate(columns)}
    for name in rows:
        if name not in position:
            raise table.error(f"there is a row for the state {name!r}, but no column", line)
    return [position[name] for name in rows]
