"""Which format a file is in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxldf._readers import counted, edges
from jaxldf._readers.entries import Entries
from jaxldf._readers.labelled import find_labelled
from jaxldf._readers.matrix import read_matrix
from jaxldf._readers.meaning import could_be_chain
from jaxldf._readers.numerals import is_number
from jaxldf._readers.table import Table

FORMATS = ("matrix", "edges", "mtx", "tra")


def read_table(table: Table, format: str | None, observable: str | None = None) -> Entries:
    """Read the entries in ``format``, or the one detected. For ``observable``, see `read_edges`."""
    readers: dict[str | None, Callable[[Table], Entries]] = {
        "matrix": read_matrix,
        "edges": lambda table: edges.read_edges(table, observable),
        "mtx": counted.read_matrix_market,
        "tra": counted.read_transitions,
        None: lambda table: _matrix_or_edges(table, observable),
    }
    entries = readers[format or declared_format(table)](table)
    if entries.form == "edges" and (model := counted.model_type(table)) in counted.KINDS:
        return replace(entries, kind=counted.KINDS[model], sources="rows")
    return entries


def declared_format(table: Table) -> str | None:
    """The format, where a banner, a header or the file's name settles it."""
    if counted.banner(table):
        return "mtx"
    if any(map(counted.is_mrmc, table.rows[:10])) and len(table.rows[-1].cells) > 2:
        return "tra"
    if table.file.suffix == ".mtx":
        return "mtx"
    if table.rows[0].cells[0].lower() in counted.KINDS and table.file.suffix == ".tra":
        return "edges" if len(table.rows[-1].cells) == len(table.parts[1][0].cells) else "tra"
    if table.file.suffix == ".tra" or counted.model_type(table) in counted.NOT_CHAINS:
        return "tra"
    if counted.has_rows_form(table):
        return "tra"
    return "matrix" if find_labelled(table) else "edges" if edges.find_header(table) else None


def _matrix_or_edges(table: Table, observable: str | None) -> Entries:
    """Read a table that declares no format, as whatever its shape and its sums make likely."""
    rows = table.parts[1]
    first, last = rows[0].cells, rows[-1].cells
    matrix = _attempt(read_matrix, table)
    is_chain = isinstance(matrix, Entries) and could_be_chain(matrix)
    has_counts = len(first) == 2 and all(map(str.isdigit, first)) and first[0] != "0"
    if has_counts and len(last) in (3, 4) and not is_chain:
        return counted.read_transitions(table)

    names = sum(len(row.cells) > 2 and not is_number(row.cells[1]) for row in rows[:100])
    if 2 * names > len(rows[:100]) and not is_chain:
        return edges.read_edges(table, observable)
    if len(first) in (3, 4) and len(rows) > len(first) + 1:
        listed = edges.read_edges(table, observable)
        if not any(is_number(name) and "." in name for name in listed.states.labels or ()):
            return listed
    elif len(first) in (3, 4):
        # Three edges make a square too, and a matrix that has lost a row looks like edges.
        few = _attempt(lambda table: edges.read_edges(table, observable), table)
        if isinstance(few, Entries) and _is_plausible(few):
            if not is_chain:
                return few
            if could_be_chain(few):
                raise table.error(
                    "this is a valid matrix and a valid edge list; pass format='matrix' or "
                    "format='edges'",
                    rows[0].line,
                )
    if isinstance(matrix, Entries):
        return matrix
    message = str(matrix)
    if "square" in message and len(first) > 2:
        message += ". If it is an edge list, head it 'from to rate' or pass format='edges'"
    raise ValueError(message)


def _attempt(read: Callable[[Table], Entries], table: Table) -> Entries | ValueError:
    """The entries that ``read`` finds, or the error that it raises."""
    try:
        return read(table)
    except ValueError as error:
        return error


def _is_plausible(listed: Entries) -> bool:
    """Whether a short edge list is credible: it has no zero, and no stray numbers for states."""
    labels = listed.states.labels
    if labels and any(is_number(name) and not name.lstrip("-").isdigit() for name in labels):
        return False
    all_return = not np.setxor1d(listed.row, listed.column).size
    return bool(listed.value.all()) and (labels is None or all_return)
