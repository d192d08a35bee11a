"""Edge lists: a source, a target, a rate or probability, and perhaps an observable."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from jaxldf._readers.entries import Entries, States
from jaxldf._readers.labelled import is_total
from jaxldf._readers.numerals import is_number
from jaxldf._readers.table import Row, Table, show, split

_ROLE_WORDS = {
    "source": "from source src origin start initial current_state old von de",
    "target": "to target dst dest destination end final next new nach vers",
    "rates": "rate rates intensity",
    "probabilities": "probability probabilities prob",
    "value": "weight value p w k q",
    "a": "a observable obs increment",
    "b": "b",
    "ignored": "id index unnamed action label name note notes comment error err stderr std sd",
}
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
_OBSERVABLES = re.compile("current|flux|heat|work|entropy|activity|reward|cost", re.IGNORECASE)


def _role(heading: str) -> str | None:
    """What a column holds, from a heading such as "toState" or "Transition rate (1/s)"."""
    plain = re.sub(r"[(\[].*", "", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)).lower()
    words = re.findall(r"[^\W\d_]+", plain)
    if "_".join(words) in _ROLES:
        return _ROLES["_".join(words)]
    roles = {_ROLES.get(word) for word in words if len(word) > 1}
    order = ("source", "target", "ignored", "rates", "probabilities", "a")
    if {"source", "target"} <= roles:
        return None
    return next((role for role in order if role in roles), None) if heading else "ignored"


def _names_both_ends(cells: list[str]) -> bool:
    return {"source", "target"} <= set(map(_role, cells)) and not any(map(is_number, cells))


def find_header(table: Table) -> Row | None:
    """The row, or comment above the data, that heads one column "from" and another "to"."""
    width = len(table.rows[-1].cells)
    above, rows = table.parts
    for row in reversed(above + rows[:5]):
        fits = table.delimiter != " " or len(row.cells) in (width - 1, width)
        if fits and len(row.cells) > 2 and _names_both_ends(row.cells):
            return row
    for line, text in reversed(table.comments):
        for delimiter in (table.delimiter, ",", " "):
            cells = split(re.sub(r"^\W+(\w+:)?", "", text), delimiter)
            if line < rows[0].line and len(cells) == width and _names_both_ends(cells):
                return Row(line, cells)
    return None


def has_heading(table: Table, heading: str) -> bool:
    header = find_header(table)
    return any(heading in row.cells for row in ([header] if header else table.parts[0][-1:]))


def read_edges(table: Table, observable: str | None = None) -> Entries:
    """``observable`` is the heading of the column to take as ``a``, or "" to take none."""
    header = find_header(table)
    above, rows = table.parts
    if header:
        above = [row for row in above if row.line > header.line]
        rows = [row for row in rows if row.line > header.line]
    elif len(rows) > 2 and _is_title(table, rows):
        rows = rows[1:]
    if not rows:
        raise table.error("there are no edges below the header", table.rows[-1].line)
    last = [cell for cell in rows[-1].cells if cell]
    if len(rows) > 1 and is_total(last[0]) and all(map(is_number, last[1:])):
        is_state = any(last[0] in row.cells for row in rows[:-1])
        rows = rows if is_state else rows[:-1]
    rows = _without_remarks(rows, header)
    width = table.width(rows)
    if width < 3:
        raise table.error(
            f"an edge is 'source target value', but found {show(rows[0])}", rows[0].line
        )
    guessed = above[-1] if above and len(above[-1].cells) == width else None
    if guessed and table.delimiter == " " and observable not in guessed.cells:
        guessed = guessed if _role(guessed.cells[2]) else None  # or else it may be a title
    columns = _assign_columns(table, header or guessed, rows, observable)

    states, source, target = _number_states(table, rows, columns["source"], columns["target"])
    for row in above:
        _refuse_broken_edge(table, row, states, width, columns)
    kind = next((role for role in ("rates", "probabilities") if role in columns), None)
    values = table.numbers(rows, columns[kind or "value"])
    lines = np.array([row.line for row in rows])
    entries = Entries(
        table.file, states, source, target, values, lines, "edges", kind, "rows" if header else None
    )
    if repeat := entries.first_repeat():
        first, second = repeat
        raise table.error(
            f"the edge from {states.name(source[first])} to {states.name(target[first])} is "
            f"already on line {lines[first]}; delete one, or add their values if both are meant",
            lines[second],
        )
    if "a" in columns:
        entries = replace(entries, a=table.numbers(rows, columns["a"]))
    if (headed := header or guessed) and "guessed" in columns:
        place = columns["a"] - width if len(headed.cells) < width else columns["a"]
        entries = replace(entries, guessed_observable=headed.cells[place])
    if "b" in columns:
        b, by_edge = np.zeros(states.size), table.numbers(rows, columns["b"])
        b[source] = by_edge
        entries.refuse(
            b[source] != by_edge,
            "and its b differs from that of another edge from the same state; "
            "call the column 'a' if it belongs to the jumps",
        )
        entries = replace(entries, b=b)
    return entries


def _is_title(table: Table, rows: list[Row]) -> bool:
    """Whether the first row is a title, such as "Model number 3", that looks like an edge."""
    ends = set(rows[0].cells[:2])
    if any(map(is_number, ends)) or any(ends.intersection(row.cells[:2]) for row in rows[1:]):
        return False
    if all(is_number(cell) for row in rows[1:] for cell in row.cells[:2]):
        return True
    raise table.error(
        f"{show(rows[0])} names states that appear nowhere else. If it is a title, start it "
        "with #; if it is an edge, put the header 'from to value' above it",
        rows[0].line,
    )


def _without_remarks(rows: list[Row], header: Row | None) -> list[Row]:
    """Drop the last columns if they are headed as notes, which most rows may leave empty."""
    if not header or _role(header.cells[-1]) != "ignored":
        return rows
    width = len(header.cells) - 1
    trimmed = [
        Row(line, cells[:width] if len(cells) == width + 1 else cells) for line, cells in rows
    ]
    return _without_remarks(trimmed, Row(header.line, header.cells[:-1]))


def _assign_columns(
    table: Table, header: Row | None, rows: list[Row], observable: str | None
) -> dict[str, int]:
    """The column for each role: by heading where that is known, and by position otherwise."""
    width = len(rows[0].cells)
    headings = list(header.cells) if header else ["?"] * width
    while len(headings) > width and _role(headings[-1]) == "ignored":
        headings.pop()
    if table.delimiter == " " and len(headings) == width - 1:
        headings.insert(0, "")  # R and pandas print no heading over the row numbers
    line = header.line if header else rows[0].line
    if len(headings) != width:
        raise table.error(
            f"the header has {len(headings)} cells, but line {rows[0].line} has {width}", line
        )
    roles = ["a" if heading == observable != "" else _role(heading) for heading in headings]
    if not {"source", "target"} & set(roles) and set(roles[:2]) <= {"a", "b", "value", "ignored"}:
        roles[:2] = [None if heading else "ignored" for heading in headings[:2]]
    if observable is not None:
        roles = [
            "ignored" if role == "a" and heading != observable else role
            for role, heading in zip(roles, headings, strict=True)
        ]
    if {"rates", "probabilities"} & set(roles):
        roles = [None if role == "value" else role for role in roles]
    roles = [
        None if role == "value" and k > roles.index(role) else role for k, role in enumerate(roles)
    ]
    named = [role for role in roles if role not in (None, "ignored")]
    if len(set(named)) < len(named) or {"rates", "probabilities"} <= set(named):
        raise table.error(f"two of the columns {headings} hold the same thing; keep one", line)

    columns = {role: k for k, role in enumerate(roles) if role and role != "ignored"}
    free = [k for k, role in enumerate(roles) if role is None]
    needed = ["source", "target", *([] if {"rates", "probabilities"} & set(named) else ["value"])]
    for role in needed:
        if role not in columns:
            if not free:
                raise table.error(f"none of the columns {headings} holds the {role}", line)
            columns[role] = free.pop(0)
    numeric = [k for k in free if any(_is_value(row.cells[k]) for row in rows)]
    if "a" not in columns and observable is None and numeric:
        if len(numeric) > 1:
            raise table.error(
                f"{len(numeric)} columns could be the observable; head the columns "
                "'from to rate ...' and choose one with a='its heading'",
                line,
            )
        columns["a"] = numeric[0]
        if header and not _OBSERVABLES.search(headings[numeric[0]]):
            columns["guessed"] = numeric[0]
    return columns


def _is_value(cell: str) -> bool:
    return is_number(cell) or _is_missing(cell)


def _is_missing(cell: str) -> bool:
    return cell in ("", "nan", "NaN", "N/A", "NULL") or bool(re.fullmatch(r"#[A-Z/0]+[!?]?", cell))


def _number_states(
    table: Table, rows: list[Row], source: int, target: int
) -> tuple[States, np.ndarray, np.ndarray]:
    """Numbered states in increasing order; named ones in the order they first appear."""
    sources, targets = table.integers(rows, source), table.integers(rows, target)
    if sources is not None and targets is not None:
        numbers, positions = np.unique([sources, targets], return_inverse=True)
        states = States.from_names([str(number) for number in numbers.tolist()])
        return states, positions[0], positions[1]
    seen: dict[str, int] = {}
    ends = [seen.setdefault(row.cells[k], len(seen)) for row in rows for k in (source, target)]
    sources, targets = np.reshape(ends, (-1, 2)).T
    folded: dict[str, str] = {}
    one_sided = set(np.setxor1d(sources, targets).tolist())
    mostly_numbered = 2 * sum(map(is_number, seen)) > len(seen)
    for name, position in seen.items():
        twin = folded.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if _is_missing(name):
            problem = f"a state is missing ({name!r})"
        elif twin != name and {position, seen[twin]} & one_sided:
            problem = f"the states {twin!r} and {name!r} look like one; spell them alike"
        elif mostly_numbered and not is_number(name) and ends.count(position) == 1:
            problem = f"{name!r} appears once among numbered states; correct it, or number it too"
        else:
            continue
        raise table.error(problem, rows[ends.index(position) // 2].line)
    return States(len(seen), tuple(seen)), sources, targets


def _refuse_broken_edge(
    table: Table, row: Row, states: States, width: int, columns: dict[str, int]
) -> None:
    """A first edge with a typo in it must not pass for a title."""
    ends = [row.cells[k] for k in (columns["source"], columns["target"]) if k < len(row.cells)]
    known = [
        states.find(end) is not None or (is_number(end) and not states.are_words) for end in ends
    ]
    is_prose = table.delimiter == " " and (len(row.cells) != width or not states.labels)
    if is_prose and len(row.cells) == width:
        is_prose = sum(map(is_number, row.cells)) < 2
    if (len(known) == 2 and all(known)) if is_prose else any(known):
        if len(row.cells) == width:
            table.numbers([row], slice(2, None))
        raise table.error(
            f"{show(row)} is not an edge like the rows below it; if it is a title, start it with #",
            row.line,
        )
