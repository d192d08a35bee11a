"""Formats whose header counts the states and entries: Matrix Market, PRISM and MRMC."""

import re
from dataclasses import replace

import numpy as np

from jaxldf._readers.entries import Entries, States, check_size
from jaxldf._readers.numerals import is_number
from jaxldf._readers.table import Row, Table, show

KINDS = {"ctmc": "rates", "dtmc": "probabilities"}
_MODEL_TYPE = re.compile(r"(?:\W+transitions \()?([a-z]+)\)?\W*")
_MOVE = re.compile(r"([\d.][\d.eE+/-]*):(\d+)(?::\w*)?")
NOT_CHAINS = ("mdp", "pomdp", "smg", "lts", "imdp", "idtmc", "ctmdp")


def banner(table: Table) -> tuple[int, list[str]] | None:
    """The line of the Matrix Market banner, and the words that follow its name."""
    for line, text in table.comments:
        words = re.findall(r"[\w-]+", text.lower())
        if words[:1] == ["matrixmarket"]:
            return line, words[1:]
    return None


def model_type(table: Table) -> str | None:
    """What a model checker wrote above the counts: "ctmc", "dtmc", "mdp" and so on."""
    texts = [text for _, text in table.comments[:5]] + [" ".join(table.rows[0].cells)]
    matches = [_MODEL_TYPE.fullmatch(text.lower()) for text in texts]
    return next((m[1] for m in matches if m and m[1] in (*KINDS, *NOT_CHAINS)), None)


def is_mrmc(row: Row) -> bool:
    return len(row.cells) == 2 and row.cells[0].upper() == "STATES" and is_number(row.cells[1])


def read_matrix_market(table: Table) -> Entries:
    line, words = banner(table) or (0, ["matrix", "coordinate", "real", "general"])
    allowed = [
        ("matrix",),
        ("coordinate", "array"),
        ("real", "double", "integer", "unsigned-integer"),
        ("general", "symmetric"),
    ]
    for word, options in zip([*words, "", "", "", ""], allowed, strict=False):
        if word not in options:
            wanted = " or ".join(map(repr, options))
            raise table.error(f"a chain needs {wanted} in the banner, not {word!r}", line)
    dense, symmetric = words[1] == "array", words[3] == "symmetric"
    head, *rows = _from_first_number(table)
    names = "rows columns" if dense else "rows columns entries"
    size, n_columns, *promised = counts(table, head, names)
    if size != n_columns:
        raise table.error(f"a matrix must be square, but this is {size} by {n_columns}", head.line)
    if dense:
        entries = _read_columns(table, head, rows, size, symmetric)
    else:
        check_count(table, head, promised[0], rows)
        entries = _read_triples(table, head, rows, States(size, first=1), "sparse")
    return _mirror(entries) if symmetric else entries


def _read_columns(table: Table, head: Row, rows: list[Row], size: int, lower: bool) -> Entries:
    """Read a dense Matrix Market array, which lists its values column by column."""
    cells = [Row(line, [cell]) for line, cells in rows for cell in cells]
    check_count(table, head, size * (size + 1) // 2 if lower else size**2, cells)
    check_size(table.file, size, len(cells), head.line)
    column, row = np.triu_indices(size) if lower else np.divmod(np.arange(size**2), size)
    values, lines = table.numbers(cells, 0), np.array([cell.line for cell in cells])
    return Entries(table.file, States(size, first=1), row, column, values, lines, "matrix")


def _mirror(half: Entries) -> Entries:
    """Complete a symmetric matrix from one triangle."""
    if (half.row > half.column).any():
        half.refuse(half.row < half.column, "but a symmetric file lists only one triangle")
    off = half.row != half.column
    return replace(
        half,
        row=np.append(half.row, half.column[off]),
        column=np.append(half.column, half.row[off]),
        value=np.append(half.value, half.value[off]),
        line=np.append(half.line, half.line[off]),
    )


def read_transitions(table: Table) -> Entries:
    """A .tra file. PRISM counts states from 0 and MRMC from 1."""
    model = model_type(table)
    start = next((k for k, row in enumerate(table.rows[:10]) if is_mrmc(row)), None)
    if start is None:
        head, *rows = _from_first_number(table)
        has_choices = (
            len(head.cells) == 3 and rows and (len(rows[0].cells) > 3 or has_rows_form(table))
        )
        if model in NOT_CHAINS or has_choices:
            raise table.error(
                "this model has choices or intervals (an MDP or the like), so it is not a Markov "
                "chain; export a CTMC or a DTMC",
                head.line,
            )
        size, promised = counts(table, head, "states transitions")
        rows = _one_row_per_move(table, rows) if has_rows_form(table) else rows
    else:
        head, *rows = table.rows[start:]
        if not rows or rows[0].cells[0].upper() != "TRANSITIONS":
            raise table.error("expected 'TRANSITIONS m' after this line", head.line)
        head = Row(rows[0].line, head.cells[1:] + rows.pop(0).cells[1:])
        size, promised = counts(table, head, "states transitions")
    check_count(table, head, promised, rows)
    # A transition may end in the name of its action.
    rows = [Row(r.line, r.cells[:3]) if _has_action(r.cells) else r for r in rows]
    entries = _read_triples(table, head, rows, States(size, first=int(start is not None)), "tra")
    return replace(entries, kind=KINDS.get(model or ""), sources="rows")


def has_rows_form(table: Table) -> bool:
    """Whether PRISM wrote a line for each state: the state, then "value:target" for each move."""
    rows = [row.cells for row in table.rows[1:][-50:] if len(row.cells) > 1]
    return bool(rows) and rows[-1][0].isdigit() and all(map(_MOVE.fullmatch, rows[-1][1:2]))


def _one_row_per_move(table: Table, rows: list[Row]) -> list[Row]:
    """Turn PRISM's line for each state into a row ``source target value`` for each move."""
    spread = []
    for line, (source, *moves) in rows:
        for move in moves:
            if not (match := _MOVE.fullmatch(move)):
                raise table.error(f"expected 'value:target', but found {move!r:.40}", line)
            spread.append(Row(line, [source, match[2], match[1]]))
    return spread


def _has_action(cells: list[str]) -> bool:
    return len(cells) == 4 and not is_number(cells[3])


def _from_first_number(table: Table) -> list[Row]:
    for k, row in enumerate(table.rows):
        if all(map(is_number, row.cells[:2])):
            return table.rows[k:]
    raise table.error("the line that counts the states and entries is missing", table.rows[0].line)


def counts(table: Table, head: Row, names: str) -> list[int]:
    """The whole numbers in the row ``head``, one for each word of ``names``."""
    columns = [table.integers([head], k) for k in range(len(head.cells))]
    found = [int(column[0]) for column in columns if column is not None and column[0] >= 0]
    if not len(found) == len(columns) == len(names.split()):
        raise table.error(f"expected the counts '{names}', but found {show(head)}", head.line)
    return found


def check_count(table: Table, head: Row, promised: int, rows: list[Row]) -> None:
    if len(rows) != promised:
        cause = "is it truncated?" if len(rows) < promised else "correct the count"
        raise table.error(
            f"the header promises {promised} entries, but the file has {len(rows)}; {cause}",
            head.line,
        )


def _read_triples(table: Table, head: Row, rows: list[Row], states: States, form: str) -> Entries:
    check_size(table.file, states.size, len(rows), head.line)
    for row in rows:
        if len(row.cells) != 3:
            raise table.error(f"expected 'source target value', but found {show(row)}", row.line)
    ends = table.numbers(rows, slice(2)).reshape(-1, 2) - states.first
    outside = (ends < 0) | (ends >= states.size) | (ends != np.round(ends))
    if outside.any():
        k, side = np.argwhere(outside)[0]
        raise table.error(
            f"there is no state {rows[k].cells[side]}: by this format and its header, the states "
            f"are {states}",
            rows[k].line,
        )
    source, target = ends.astype(np.int64).T
    lines = np.array([row.line for row in rows], int)
    return Entries(table.file, states, source, target, table.numbers(rows, 2), lines, form)
