"""A `Graph` from a list of edges."""

import os
import re
import warnings

import numpy as np

from jaxldf._kinds.sites.geometry import Graph
from jaxldf._readers.file import File
from jaxldf._readers.numerals import is_number
from jaxldf._readers.table import Row, Table, show

_END = re.compile(
    r"(?:source|src|from|start|tail|target|tgt|dst|dest\w*|to|end|head|node|site|vertex)"
    r"(?:[ _]?(?:node|site|vertex|id))*[ _]?[12abij]?",
    re.IGNORECASE,
)


def read_graph(path: str | os.PathLike[str]) -> Graph:
    """Two names or numbers to a line. Sites follow the order of those."""
    table = Table(File(path, None))
    rows, columns = _data(table)
    if any("matrixmarket" in text.lower() for _, text in table.comments):
        count = int(table.numbers(rows[:1], 0)[0])
        return Graph(np.transpose([table.numbers(rows[1:], k) for k in (0, 1)]) - 1, count)
    width = table.width(rows)
    if width == len(rows) > 2 and all(cell in "01" for row in rows for cell in row.cells):
        return Graph.from_adjacency(table.numbers(rows, slice(None)).reshape(width, width))
    if width < 2 or (width > 3 and columns is None):
        raise table.error(
            f"expected the two ends of an edge, but found {show(rows[0])}", rows[0].line
        )
    columns = columns or [0, 1]
    for k in sorted(set(range(width)) - set(columns)):
        values = {row.cells[k] for row in rows}
        if len(values) > 1 and k > min(columns) and all(map(is_number, values)):
            warnings.warn(
                f"{path}: a Graph has no weights, so column {k + 1} is left out", stacklevel=2
            )
    numbers = [table.integers(rows, k) for k in columns]
    names = [[row.cells[k] for row in rows] for k in columns]
    is_numeric = np.array([[is_number(x) for x in column] for column in names]).all(0)
    ends = np.array(names if any(x is None for x in numbers) else numbers).T
    if ends.dtype.kind == "U" and (is_numeric.mean() > 0.5 or "" in ends):
        odd = rows[int(np.argmin(is_numeric & ~np.char.count(ends, ".").any(1)))]
        raise table.error(
            f"expected two whole numbers or two names, but found {show(odd)}", odd.line
        )
    if (ends[:, 0] == ends[:, 1]).any():
        loop = rows[int(np.argmax(ends[:, 0] == ends[:, 1]))]
        raise table.error(f"the edge {show(loop)} joins a site to itself: remove it", loop.line)
    sites, edges = np.unique(ends, return_inverse=True)
    if ends.dtype.kind != "U" and np.ptp(sites) >= len(sites):
        warnings.warn(f"{path}: numbers that no edge has are taken to be no sites", stacklevel=2)
    return Graph(edges.reshape(-1, 2))


def _data(table: Table) -> tuple[list[Row], list[int] | None]:
    """The rows below any titles and headings; and the columns that the headings call ends."""
    rows = [Row(row.line, _without_attributes(row.cells)) for row in table.rows]
    for k, row in enumerate(rows[:8]):
        if len(ends := [j for j, cell in enumerate(row.cells) if _END.fullmatch(cell)]) == 2:
            if row is rows[-1]:
                raise table.error("there is no edge below the headings", row.line)
            return rows[k + 1 :], [j + len(rows[-1].cells) - len(row.cells) for j in ends]
    is_numbered = all(map(is_number, rows[-1].cells[:2]))
    while len(rows) > 1 and (
        len(rows[0].cells) < 2 or (is_numbered and not any(map(is_number, rows[0].cells[:1])))
    ):
        rows = rows[1:]
    return rows, None


def _without_attributes(cells: list[str]) -> list[str]:
    """networkx ends each line with a dict."""
    return next((cells[:k] for k, cell in enumerate(cells) if cell.startswith("{")), cells)
