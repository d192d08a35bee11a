"""`read_chain`, which takes a file through all the stages of reading."""

import os
import warnings
from typing import Any

from jaxldf import _arguments
from jaxldf._kinds.chain.model import FiniteChain
from jaxldf._readers import edges, observables
from jaxldf._readers.file import File
from jaxldf._readers.formats import FORMATS, read_table
from jaxldf._readers.matrix import read_array
from jaxldf._readers.meaning import interpret
from jaxldf._readers.table import Table


def read_chain(
    path: str | os.PathLike[str],
    b: Any = None,
    a: Any = None,
    *,
    kind: str | None = None,
    sources: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    start: Any = None,
) -> FiniteChain:
    """Read a matrix, an edge list, a Matrix Market file or a PRISM or MRMC ``.tra`` file.

    The observable is ``b`` plus ``a``, each from its argument or else from a column of an edge
    list. If there is neither, it counts changes of state. Only a dense file gives a dense chain.

    Args:
        path: a text, ``.npy`` or ``.npz`` file, which may be compressed.
        b: the value of each state: ``(M,)`` numbers, a dict by state name, or a file of either.
        a: what each jump adds: one number, an ``(M, M)`` matrix with rows as sources, the heading
            of a column of an edge list, or a file laid out like the first.
        kind: ``"rates"`` or ``"probabilities"``. By default the header or the sums decide.
        sources: ``"rows"`` or ``"columns"``. By default the sums decide, and rows if they cannot.
        format: ``"matrix"``, ``"edges"``, ``"mtx"`` or ``"tra"``. By default the contents decide.
        encoding: that of text without a byte-order mark. By default UTF-8, or else cp1252.
        start: the first state, by the name or number it has in the file, or ``(M,)`` probabilities.

    Raises:
        ValueError: if the file is broken or ambiguous, with the line and the cause.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxldf as ldf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "channel.csv")
        ...     _ = path.write_text("from,to,rate\\nshut,open,0.3\\nopen,shut,0.7\\n")
        ...     chain = ldf.read_chain(path, b={"open": 1, "shut": 0})
        >>> chain, chain.labels
        (FiniteChain(2 states, continuous time), ('shut', 'open'))
    """
    for name, value, options in [
        ("kind", kind, ("rates", "probabilities")),
        ("sources", sources, ("rows", "columns")),
        ("format", format, FORMATS),
    ]:
        if value is not None:
            _arguments.choice(name, value, options)
    if not isinstance(encoding, str | None):
        raise TypeError(f"encoding must be a name such as 'cp1252'; got {encoding!r:.80}")

    file = File(path, encoding)
    table = None if file.is_array else Table(file)
    if table is None:
        if format not in (None, "matrix"):
            raise file.error(f"a NumPy file holds a matrix, so format={format!r} does not apply")
        entries = read_array(file)
    elif isinstance(a, str) and edges.has_heading(table, a):
        entries, a = read_table(table, format or "edges", a), None
    else:
        entries = read_table(table, format, None if a is None else "")
    entries = interpret(entries, kind, sources)

    labels = entries.states.labels
    if file.guessed_code_page and (odd := [n for n in labels or () if not n.isascii()]):
        warnings.warn(
            f"{file.path} is not UTF-8, so names such as {odd[0]!r} were read as Western European "
            "(cp1252). If that is wrong, pass encoding=.",
            UnicodeWarning,
            stacklevel=2,
        )
    if heading := entries.guessed_observable:
        warnings.warn(
            f"{file.path}: the column {heading!r} was taken as the observable. Pass a={heading!r} "
            "if it is, or another a (a=1 counts jumps) if it is not.",
            stacklevel=2,
        )
    b = entries.b if b is None else observables.state_values(b, entries, table)
    if isinstance(a, str) and not os.path.exists(os.path.expanduser(a)):
        raise ValueError(f"a={a!r} is neither a file nor the heading of a column of {file.path}")
    if observables.is_path(a):
        a = observables.read_jump_values(a, entries)
    elif a is None and entries.a is not None:
        a = entries.matrix(entries.a)
    elif a is None and b is None:
        a = 1
    build = FiniteChain if entries.kind == "rates" else FiniteChain.from_probabilities
    start = observables.start_state(start, entries.states)
    return build(entries.matrix(entries.value), b, a, start=start, labels=labels)
