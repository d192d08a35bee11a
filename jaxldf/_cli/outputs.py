"""The files that a command writes, and those that it must not replace."""

import pathlib
from argparse import Namespace
from typing import Any

from jaxldf import _arguments
from jaxldf._results import tables
from jaxldf._storage import files

#: How the tables of a `Result` and of an `Estimate` begin.
_HEADERS = "s,n_clones,psi,stderr,", "s,psi,stderr,converged,"


def check(options: Namespace) -> None:
    """Before any work, refuse outputs that cannot be written or would destroy something."""
    outputs = [path for path in (options.out, options.plot, options.checkpoint) if path]
    inputs = [
        *getattr(options, "files", ()),
        options.model,
        options.guide,
        *(word.partition("=")[2] for word in getattr(options, "parameters", ())),
    ]
    taken = {_file_of(word) for word in inputs if word}
    for path in outputs:
        files.require_writable(path)
        if _file_of(path) in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten: give another name")
        taken.add(_file_of(path))
    if out := options.out:
        _arguments.choice("the ending of --out", ending(out), ("npz", "csv"))
        require_replaceable(out)
    if options.plot:
        formats = axes().figure.canvas.get_supported_filetypes()
        _arguments.choice("the ending of --plot", ending(options.plot), formats)


def require_replaceable(path: str) -> None:
    """Refuse a file that ``--out`` could not have written itself."""
    file = _file_of(path)
    if file.exists() and file.stat().st_size and not _holds_a_result(file):
        raise FileExistsError(
            f"{path} exists and is not a result, so --out will not replace it: give another name. "
            "To resume from a checkpoint, use --checkpoint"
        )


def _holds_a_result(file: pathlib.Path) -> bool:
    try:
        if ending(file.name) == "csv":
            with file.open(encoding="utf-8-sig") as text:
                return text.read(max(map(len, _HEADERS))).startswith(_HEADERS)
        return files.read(file).kind in ("result", "estimate")
    except ValueError:
        return False


def _file_of(word: str) -> pathlib.Path:
    """The absolute path that ``word`` names, which is a path or ``file.py:name``."""
    file, marker, _ = word.rpartition(".py:")
    return pathlib.Path(f"{file}.py" if marker else word).expanduser().resolve()


def axes(side: int = 1, size: tuple[float, float] | None = None) -> Any:
    """``side`` by ``side`` axes, on a figure that needs no display."""
    figure = tables.optional("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure.subplots(side, side)


def save_plot(ax: Any, path: str) -> None:
    with files.replacing(path) as file:
        ax.figure.savefig(file, format=ending(path), dpi=150)


def ending(path: str) -> str:
    return pathlib.Path(path).suffix.lstrip(".").lower()
