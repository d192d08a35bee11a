"""Observables and the start, matched to the states of a chain file by name or by position."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxldf import _arguments
from jaxldf._readers import counted, formats
from jaxldf._readers.entries import Entries, States
from jaxldf._readers.file import File
from jaxldf._readers.matrix import read_array
from jaxldf._readers.numerals import is_number
from jaxldf._readers.table import Row, Table, show

#: The extensions of state rewards, which leave out zeros, and whether counts come first.
_REWARDS = {".srew": True, ".rews": True, ".rew": False}


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def start_state(start: Any, states: States) -> Any:
    """``start`` as `FiniteChain` takes it. One state is given as the file calls it."""
    if start is None or np.ndim(start):
        return start
    position = states.find(start)
    if position is None and states.are_words:
        position = States(states.size).find(start)
    if position is None:
        raise ValueError(f"start must be one of the file's states ({states}); got {start!r}")
    return position


def state_values(b: Any, chain: Entries, table: Table | None) -> Any:
    """``b`` as an array; ``table`` is the text of the chain's file, if it has any."""
    if is_path(b):
        return _read_state_values(File(b, chain.file.encoding), chain, table)
    if not isinstance(b, Mapping) and not hasattr(b, "keys"):  # a pandas Series has keys too
        return b
    names = list(b.keys())
    values = _arguments.numbers("b", [b[name] for name in names])
    return _by_name(names, values, chain.states, lambda cause, _: ValueError(f"b: {cause}"))


def _by_name(
    names: list[Any],
    values: np.ndarray,
    states: States,
    error: Callable[[str, int | None], ValueError],
    complete: bool = True,
) -> np.ndarray:
    """``values`` in the order of the states. ``error`` takes a cause and the item at fault."""
    # A full count of the states, from 0 or from 1, can only mean their positions.
    if complete and len(names) == states.size and (states.are_words or not states.labels):
        for counted_states in (States(states.size, first=0), States(states.size, first=1)):
            if all(counted_states.find(name) is not None for name in names):
                states = counted_states
    ordered = np.full(states.size, np.nan)
    for k, name in enumerate(names):
        position = states.find(name)
        if position is None:
            raise error(f"the chain has no state {name!r}; its states are {states}", k)
        if not np.isnan(ordered[position]):
            raise error(f"the state {name!r} is given twice", k)
        ordered[position] = values[k]
    if complete and np.isnan(ordered).any():
        missing = states.name(int(np.argmax(np.isnan(ordered))))
        raise error(f"there is no value for the state {missing!r}; every state needs one", None)
    return np.nan_to_num(ordered)


def _read_state_values(file: File, chain: Entries, chain_table: Table | None) -> np.ndarray:
    states = chain.states
    if file.is_array:
        values = file.array()
        values = values.toarray() if scipy.sparse.issparse(values) and 1 in values.shape else values
        if values.shape not in ((states.size,), (states.size, 1), (1, states.size)):
            raise file.error(f"b needs {states.size} values, but has shape {values.shape}")
        return values.ravel()

    table = Table(file)
    if table.delimiter == "," and _is_decimal_column(table, chain_table):
        table = Table(file, ";")
    elif table.delimiter == " " and any(" " in label for label in states.labels or ()):
        table = Table(file, ",") if "," in table.rows[-1].cells[-1] else table
    if file.suffix in _REWARDS:
        return _read_rewards(table, states)
    above, rows = table.parts
    width = table.width(rows)
    header = above[-1] if above else Row(0, [])
    if len(rows) == 1 and width == states.size and is_number(rows[0].cells[0]):
        values = table.numbers(rows, slice(None))
        if not any(states.find(name) is not None for name in header.cells if states.labels):
            return values
        names = header.cells
        if len(names) != width:
            raise file.error(f"{len(names)} names stand above {width} values", header.line)
        return _by_name(names, values, states, lambda cause, _: file.error(cause, header.line))
    if width >= 2 and (pairs := _name_and_value(rows, states)):
        rows, width = pairs, 2
    if width == 2:
        may_lack_row = len(rows) < states.size and len(header.cells) in (1, 2)
        if may_lack_row and states.find(header.cells[0]) is not None:
            rows = [header, *rows]  # a first row with a typo in it is then reported
        if len(rows) == states.size + 1 and not rows[0].cells[0]:
            rows = rows[1:]  # pandas heads a nameless Series ",0"
        return _read_pairs(table, rows, states, complete=True)
    if width == 1 and len(rows) == states.size:
        return table.numbers(rows, 0)
    raise file.error(
        f"b needs {states.size} values, alone or each after the name of its state, but "
        f"{len(rows)} rows of {width} cells end here",
        rows[-1].line,
    )


def _name_and_value(rows: list[Row], states: States) -> list[Row] | None:
    """The column of names and the only column of numbers, wherever they stand."""
    columns = list(zip(*(row.cells for row in rows), strict=True))
    names = [cells for cells in columns if all(states.find(cell) is not None for cell in cells)]
    values = [cells for cells in columns if all(map(is_number, cells))]
    if not states.are_words or len(names) != 1 or len(values) != 1:
        return None
    return [Row(row.line, [names[0][k], values[0][k]]) for k, row in enumerate(rows)]


def _is_decimal_column(table: Table, chain_table: Table | None) -> bool:
    """Whether "2,5" is one number, not a state and a value: some row, or the chain, says so."""
    rows = [row.cells for row in table.rows if is_number(row.cells[0])]
    if not rows or not all(is_number(",".join(cells)) for cells in rows):
        return False
    if any(len(cells) == 1 for cells in rows):
        return True
    return chain_table is not None and (
        chain_table.delimiter == ";" or "," in chain_table.decimal_marks
    )


def _read_pairs(table: Table, rows: list[Row], states: States, complete: bool) -> np.ndarray:
    for row in rows:
        if len(row.cells) != 2:
            raise table.error(f"expected 'state value', but found {show(row)}", row.line)

    def error(cause: str, k: int | None) -> ValueError:
        return table.error(cause, 0 if k is None else rows[k].line)

    names = [row.cells[0] for row in rows]
    return _by_name(names, table.numbers(rows, 1), states, error, complete)


def _read_rewards(table: Table, states: States) -> np.ndarray:
    """Read state rewards. PRISM's have counts and start from 0; MRMC's start from 1."""
    rows, has_counts = table.rows, _REWARDS[table.file.suffix]
    if has_counts:
        head, *rows = rows
        size, promised = counted.counts(table, head, "states rewards")
        counted.check_count(table, head, promised, rows)
        if size != states.size:
            raise table.error(f"this is for {size} states, not {states.size}", head.line)
        states = States(size)
    return _read_pairs(table, rows, states, complete=False)


def read_jump_values(path: Any, chain: Entries) -> Any:
    """The matrix ``a``, from a file laid out like that of the chain."""
    file = File(path, chain.file.encoding)
    if file.is_array:
        entries = read_array(file)
    else:
        table = Table(file)
        like_chain = {"tra": "tra", "edges": "edges"}.get(chain.form, "matrix")
        entries = formats.read_table(table, formats.declared_format(table) or like_chain, "")
    states, own = chain.states, entries.states
    if own.labels is None and own.size == states.size:
        positions = np.arange(states.size)
    elif own.labels is None and entries.form != "edges":
        raise file.error(f"a is for {own.size} states, but the chain has {states.size}")
    else:
        found = [states.find(own.name(k)) for k in range(own.size)]
        positions = np.array([-1 if position is None else position for position in found])
        entries.refuse(
            (positions[entries.row] < 0) | (positions[entries.column] < 0),
            f"but the states of the chain are {states}",
        )
    if (entries.sources or chain.sources) == "columns":
        entries = entries.transposed()
    kept = positions[entries.row], positions[entries.column]
    return scipy.sparse.csr_array((entries.value, kept), shape=(states.size,) * 2)
