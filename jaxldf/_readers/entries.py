"""What every format is read into, before anything is decided about its meaning."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from jaxldf._readers.file import File
from jaxldf._readers.numerals import is_number

#: A header may promise this many states even if the file has too few entries to use them all.
MAX_UNUSED_STATES = 10**7


@dataclass(frozen=True)
class States:
    """How a file calls its states: by ``labels``, or else by numbers counted from ``first``."""

    size: int
    labels: tuple[str, ...] | None = None
    first: int = 0
    #: Other names by which they can be found, such as "from x" for "x".
    aliases: tuple[str, ...] = ()

    @classmethod
    def from_names(cls, names: list[str]) -> Self:
        """States with these names. A plain count from 0 or from 1 needs no labels."""
        for first in (0, 1):
            if all(name == str(k) for k, name in enumerate(names, first)):
                return cls(len(names), None, first)
        return cls(len(names), tuple(names))

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {x: k for names in (self.aliases, self.labels or ()) for k, x in enumerate(names)}

    @cached_property
    def are_words(self) -> bool:
        """Whether the states have names, none of which could be taken for a position."""
        return self.labels is not None and not any(map(is_number, self.labels))

    def name(self, position: int) -> str:
        return self.labels[position] if self.labels else str(position + self.first)

    def find(self, name: Any) -> int | None:
        """The position of the state that the file calls ``name``."""
        name = str(name)
        if name in self._positions:
            return self._positions[name]
        try:
            number = float(name)
        except ValueError:
            return None
        if not number.is_integer():
            return None
        if self.labels:
            return self._positions.get(str(int(number)))
        return int(number) - self.first if 0 <= number - self.first < self.size else None

    def __str__(self) -> str:
        if self.labels is None:
            return f"{self.first} to {self.first + self.size - 1}"
        shown = ", ".join(map(repr, self.labels[:8]))
        return f"{shown}, ..." if self.size > 8 else shown


@dataclass(frozen=True)
class Entries:
    """The entries of a square matrix, each with the line it stands on (0 in a binary file)."""

    file: File
    states: States
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    line: np.ndarray
    #: "matrix" (dense), "sparse", "edges" or "tra".
    form: str
    #: What the file itself says, in the words of `read_chain`.
    kind: str | None = None
    sources: str | None = None
    a: np.ndarray | None = None
    b: np.ndarray | None = None
    #: The heading of the column that ``a`` is from, if it does not say what it holds.
    guessed_observable: str = ""

    @classmethod
    def from_matrix(cls, file: File, matrix: Any, states: States, lines: Any = 0) -> Self:
        """The entries of a dense or sparse matrix. ``lines`` is broadcast to its shape."""
        listed = scipy.sparse.coo_array(matrix)
        listed.sum_duplicates()
        row, column = listed.row.astype(np.int64), listed.col.astype(np.int64)
        if np.ndim(lines):
            lines = np.broadcast_to(lines, matrix.shape)[row, column]
        form = "sparse" if scipy.sparse.issparse(matrix) else "matrix"
        return cls(file, states, row, column, listed.data, np.broadcast_to(lines, row.shape), form)

    def transposed(self) -> Self:
        return replace(self, row=self.column, column=self.row)

    def matrix(self, values: np.ndarray) -> Any:
        """One value per entry as a matrix, sparse unless the file was dense. Repeats add up."""
        shape = (self.states.size,) * 2
        matrix = scipy.sparse.csr_array((values, (self.row, self.column)), shape=shape)
        return matrix.toarray() if self.form == "matrix" else matrix

    def refuse(self, bad: np.ndarray, why: str) -> None:
        """Raise an error about the first entry that is ``bad``, if there is one."""
        if bad.any():
            k = int(np.argmax(bad))
            pair = f"{self.states.name(self.row[k])}, {self.states.name(self.column[k])}"
            raise self.file.error(f"the entry ({pair}) is {self.value[k]:g}, {why}", self.line[k])

    def first_repeat(self) -> tuple[int, int] | None:
        """Two entries at the same place, if there are any."""
        places = self.row * self.states.size + self.column
        order = np.argsort(places, kind="stable")
        repeats = np.flatnonzero(np.diff(places[order]) == 0)
        return (order[repeats[0]], order[repeats[0] + 1]) if len(repeats) else None


def check_size(file: File, size: int, n_entries: int, line: int = 0) -> None:
    """Refuse a number of states out of proportion to the entries, before it fills the memory."""
    if not 1 <= size <= max(2 * n_entries, MAX_UNUSED_STATES):
        raise file.error(
            f"the header promises {size:,} states for {n_entries:,} entries; correct it", line
        )
