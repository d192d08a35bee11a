"""Matrices whose rows and columns bear the same names, amid indices, totals, remarks and blanks."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxldf._readers.entries import Entries, States
from jaxldf._readers.meaning import could_be_chain
from jaxldf._readers.numerals import is_number
from jaxldf._readers.table import Row, Table, show

_TOTAL = re.compile(
    r"(?:(?:row|col|column|grand)\W?_?)?(?:totals?|sums?|summe|all|gesamt|\u03c3|\u2211)\W*"
)
_END = re.compile(r"(from|to)(?:[\s_.:=]+|(?-i:(?=[A-Z\d])))(.+)", re.IGNORECASE | re.DOTALL)
_BLANKS = ("", "-", "\u2013", "\u2014", ".")
_MOST_TITLES, _MOST_INDICES = 12, 4


class Axis(NamedTuple):
    """The names along one side, without the "from" or "to" that they may all begin with."""

    names: list[str]
    end: str

    @classmethod
    def of(cls, cells: list[str], strips: bool) -> "Axis":
        found = [_END.fullmatch(cell) if not is_total(cell) else None for cell in cells]
        ends = {match[1].lower() for match in found if match}
        if not strips or len(ends) != 1 or 2 * sum(map(bool, found)) <= len(cells) - 2:
            return cls(cells, "")
        return cls([x[2] if x else cell for x, cell in zip(found, cells, strict=True)], ends.pop())


class Labelled(NamedTuple):
    """A table whose row names have been matched to its column names."""

    header: Row
    #: Each row begins with its name, and is as wide as the header, which begins with the corner.
    rows: list[Row]
    down: Axis
    across: Axis
    key: Callable[[str], str]
    #: What the corner says of the rows, and then of the columns.
    corner: str


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name.lower()))


def find_labelled(table: Table) -> Labelled | None:
    """Find the header and the names, if most rows have a column of numbers under their name."""
    for place, header in enumerate(table.rows[:_MOST_TITLES]):
        rows = table.rows[place + 1 :]
        if all(map(is_number, header.cells)) or not 2 <= len(rows) <= 2 * len(header.cells) + 2:
            continue
        for start in reversed(range(min(_MOST_INDICES, len(header.cells) - 1))):
            for key in (_strict_key, _loose_key):
                if found := _match_names(header, rows, start, key):
                    return found
    return None


def read_labelled(table: Table, found: Labelled) -> Entries:
    """Read the matrix, with its columns put in the order of its rows."""
    header, rows, down, across, key, corner = found
    kept_rows, kept_columns = _without_extras(table, found)
    rows, names = [rows[k] for k in kept_rows], [down.names[k] for k in kept_rows]
    refuse_repeats(table, names, [row.line for row in rows])
    headings = [across.names[k] for k in kept_columns]
    refuse_repeats(table, headings, [header.line] * len(headings))
    column_of = {key(name): k + 1 for name, k in zip(headings, kept_columns, strict=True)}
    columns = [column_of.get(key(name)) for name in names]
    lost = next((name for name, k in zip(names, columns, strict=True) if k is None), None)
    no_column = table.error(f"there is a row for the state {lost!r}, but no column", header.line)
    if unmatched := [name for name in headings if column_of[key(name)] not in set(columns)]:
        if lost is not None:
            raise no_column
        raise table.error(
            f"a matrix must be square, but there is a column for {unmatched[0]!r} and no row; "
            "remove the column, or add the row",
            rows[-1].line,
        )

    cells = np.array([[row.cells[k] if k else "" for k in columns] for row in rows], object)
    is_blank = np.isin(cells, _BLANKS)
    values = _numbers(table, rows, cells.tolist())
    states = replace(States.from_names(names), aliases=tuple(row.cells[0] for row in rows))
    entries = Entries.from_matrix(table.file, values, states, [[row.line] for row in rows])
    # Sums show that nothing is missing. Without them, blanks must be the only way of writing zero.
    sums_fit = np.diagonal(values).any() and could_be_chain(entries)
    if lost is not None and not sums_fit:
        raise no_column
    is_gap = is_blank & ~np.eye(len(rows), dtype=bool)
    blank_means_zero = np.diagonal(is_blank).all() and (values[~is_blank] != 0).all()
    if is_gap.any() and not (sums_fit or blank_means_zero):
        line = rows[int(is_gap.any(1).argmax())].line
        raise table.error("a cell is empty; write 0 for none", line)
    is_transposed = down.end == "to" or across.end == "from" or re.fullmatch(r"to\W+from", corner)
    return replace(entries, sources="columns") if is_transposed else entries


def refuse_repeats(table: Table, names: list[str], lines: list[int]) -> None:
    seen = set()
    for name, line in zip(names, lines, strict=True):
        if name in seen or not name:
            problem = f"two states are called {name!r}" if name else "a state has no name"
            raise table.error(problem, line)
        seen.add(name)


def _strict_key(name: str) -> str:
    """A name as it is compared, with 1.0 as 1: pandas may write either along one side."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(name.split()))


def _loose_key(name: str) -> str:
    """A name as it is compared loosely: R puts an X before a number, and a dot for other signs."""
    return re.sub(r"\W", ".", _strict_key(re.sub(r"^X(?=\W|\d)", "", name))).casefold()


def _match_names(
    header: Row, rows: list[Row], start: int, key: Callable[[str], str]
) -> Labelled | None:
    """Match the names in the column ``start`` to the header; None if too few agree."""
    heads, width = header.cells, max(len(row.cells) for row in rows)
    corner = heads[start].lower()
    if len(rows[0].cells) == 1 and rows[0].cells[0] not in heads:  # pandas names the index here
        corner, rows = f"{rows[0].cells[0].lower()}/{corner}", rows[1:]
    if any(len(row.cells) <= start for row in rows):
        return None
    firsts = [row.cells[start] for row in rows]
    if not start and width > len(heads) and key(heads[0]) in set(map(key, firsts)):
        heads, corner = ["", *heads], ""
    heads = heads[start:] + [""] * (width - len(heads))
    for strips in (False, True):
        down, across = Axis.of(firsts, strips), Axis.of(heads[1:], strips)
        names = {key(name) for name in down.names if name and not is_total(name)}
        shared = [k + 1 for k, name in enumerate(across.names) if key(name) in names]
        needed = len(rows) / 2 - 1 if key is _loose_key else len(names) - 1 - len(names) // 3
        if len(shared) < max(2, needed) or len(names) < len(set(down.names)) - 2:
            continue
        padded = [Row(x.line, (x.cells[start:] + [""] * len(heads))[: len(heads)]) for x in rows]
        values = [row.cells[k] for row in padded[:50] for k in shared[:50]]
        if 4 * sum(is_number(x) or x in _BLANKS for x in values) >= 3 * len(values):
            return Labelled(Row(header.line, heads), padded, down, across, key, corner)
    return None


def _without_extras(table: Table, found: Labelled) -> tuple[list[int], list[int]]:
    """The rows and the columns that are neither totals nor remarks."""
    rows, down, across = found.rows, found.down.names, found.across.names
    names = set(map(found.key, down))
    columns = [
        k
        for k, name in enumerate(across)
        if (name and found.key(name) in names) or any(is_number(row.cells[k + 1]) for row in rows)
    ]
    totals = [k for k in columns if is_total(across[k]) or not across[k]]
    body = [k for k, name in enumerate(down) if not is_total(name)]
    for k in totals:
        is_named = across[k] and found.key(across[k]) not in names
        if is_named or _adds_up(table, [rows[j] for j in body], set(columns) - set(totals), k):
            columns.remove(k)
        elif not across[k]:
            row = next(row for row in rows if row.cells[k + 1])
            raise table.error(f"{show(row)} has more cells than the header has names", row.line)
    headings = {found.key(across[k]) for k in columns}
    return [k for k, name in enumerate(down) if k in body or found.key(name) in headings], columns


def _adds_up(table: Table, rows: list[Row], columns: set[int], total: int) -> bool:
    """Whether the column ``total`` is the sum of ``columns``, to within 1%."""
    cells = [[row.cells[k + 1] for k in (*columns, total)] for row in rows]
    values = _numbers(table, rows, cells)
    return bool(np.all(abs(values[:, :-1].sum(1) - values[:, -1]) <= 0.01 * abs(values).sum(1)))


def _numbers(table: Table, rows: list[Row], cells: list[list[str]]) -> np.ndarray:
    """The values of ``cells``, which are taken from ``rows``, with blanks as zero."""
    texts = [["0" if x in _BLANKS else x for x in own] for own in cells]
    filled = [Row(row.line, own) for row, own in zip(rows, texts, strict=True)]
    return table.numbers(filled, slice(None)).reshape(len(rows), -1)
