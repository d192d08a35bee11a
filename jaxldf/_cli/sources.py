"""From words to a model or a guide: a catalogue name, a chain file, or ``file.py:name``."""

import ast
import contextlib
import difflib
import inspect
import pathlib
import re
import runpy
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jaxldf
from jaxldf import models
from jaxldf._contract import Process, require_process
from jaxldf._readers import equations, read_graph

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def model_from(source: str, parameters: Sequence[str]) -> Process:
    keywords: dict[str, Any] = {}
    for name, value in map(_parameter, parameters):
        if name in keywords:
            raise ValueError(f"{name} is given twice, as {keywords[name]!r} and {value!r}")
        keywords[name] = value
    if source == "reactions":
        raise ValueError("in place of the word reactions, give a file with one reaction to a line")
    if source in models.__all__:
        factory = getattr(models, source)
        return _call(source, factory, **_with_geometry(factory, keywords))
    if source.endswith(".py") or ".py:" in source:
        found = from_python(source)
        if isinstance(found, Process) and keywords:
            raise ValueError(f"{source} is a finished model, so it takes no parameters")
        with _as_bad_input(source):
            model = require_process(_call(source, found, **keywords) if callable(found) else found)
    elif pathlib.Path(source).expanduser().exists():
        model = _from_file(source, keywords)
    else:
        close = difflib.get_close_matches(source, models.__all__, n=1)
        hint = f"Did you mean {close[0]}?" if close else "`jaxldf models` lists them."
        raise ValueError(f"the model {source!r} is neither a file nor in the catalogue. {hint}")
    return model._replace(_name=" ".join([source, *parameters]))


def _from_file(path: str, keywords: dict[str, Any]) -> Process:
    """Read a chain; or, if that fails and the file looks like reactions, read those."""
    try:
        return _call("a chain file", jaxldf.read_chain, path, **keywords)
    except (ValueError, TypeError):
        if not equations.holds_reactions(path):
            raise
    constants, start = equations.read_reactions(path)
    keywords = keywords | {"start": keywords.get("start", start)}
    return _call("a file of reactions", models.reactions, constants, **keywords)


def guide_from(source: str) -> Any:
    if source in ("auto", "learn", "none"):
        return None if source == "none" else source
    return from_python(source) if ".py:" in source else jaxldf.load(source)


def from_python(source: str) -> Any:
    """Run the file in ``file.py:name``, and return what it calls ``name``."""
    file, colon, name = source.rpartition(".py:")
    if not colon or not name:
        raise ValueError(f"say what to take from the file, as in {source.rstrip(':')}:model")
    path = pathlib.Path(f"{file}.py").expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    sys.path.insert(0, str(path.resolve().parent))  # as if it were run, it finds its neighbours
    with _as_bad_input(str(path)):
        names = runpy.run_path(str(path))
    if name not in names:
        own = [key for key, x in names.items() if isinstance(x, Process) or inspect.isfunction(x)]
        raise ValueError(f"{path} defines no {name!r}; it has: {', '.join(own) or 'no model'}")
    return names[name]


@contextlib.contextmanager
def _as_bad_input(source: str) -> Iterator[None]:
    """Report any error in the user's own code as bad input."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{source} failed with {type(error).__name__}: {error}") from error


def usage(function: Callable[..., Any]) -> str:
    """The parameters of ``function``, as they are typed on the command line."""

    def typed(name: str, default: Any) -> str:
        if default is inspect.Parameter.empty:
            return f"{name}="
        shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
        return f"[{name}={'' if default is None else shown}]"

    listed = inspect.signature(function).parameters.values()
    return " ".join(
        typed(x.name, x.default)
        for x in listed
        if x.name != "path" and not inspect.isfunction(x.default)
    )


def _with_geometry(factory: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """``keywords``, with a shape such as 6x6 turned into a `Grid`, or a file into a `Graph`."""
    names = ["n_sites", "geometry"]
    wanted = next((x for x in inspect.signature(factory).parameters if x in names), None)
    given = [keywords[name] for name in names if name in keywords]
    if wanted is None or len(given) != 1:
        return keywords
    sites, others = given[0], {k: x for k, x in keywords.items() if k not in (*names, "periodic")}
    flags = re.findall(r"\w+", str(keywords.get("periodic", "true")).lower())
    if not flags or set(flags) - set(_TRUTHS):
        raise ValueError(
            f"periodic must be true or false, or one for each axis; got {keywords['periodic']!r}"
        )
    if isinstance(sites, str) and re.fullmatch(r"\d+([xX\N{MULTIPLICATION SIGN}]\d+)+", sites):
        sites = tuple(map(int, re.findall(r"\d+", sites)))
    if isinstance(sites, str):
        if "periodic" in keywords or not pathlib.Path(sites).expanduser().exists():
            raise ValueError(
                f"{wanted} must be a whole number, a shape such as 6x6, or (without periodic) a "
                f"file of edges; got {sites!r}"
            )
        sites = read_graph(sites)
    elif isinstance(sites, tuple) or "periodic" in keywords:
        periodic = [_TRUTHS[flag] for flag in flags]
        sites = jaxldf.Grid(sites, periodic if len(periodic) > 1 else periodic[0])
    return others | {wanted: sites}


def _call(name: str, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Call ``function``; if the arguments do not fit, say which it takes."""
    try:
        # An unknown name is reported before a missing one, of which it may be a misspelling.
        inspect.signature(function).bind_partial(*args, **keywords)
        inspect.signature(function).bind(*args, **keywords)
    except TypeError as error:
        raise ValueError(f"{name}: {error}. It takes: {usage(function)}") from None
    return function(*args, **keywords)


def _parameter(word: str) -> tuple[str, Any]:
    name, equals, text = word.partition("=")
    if not equals or not name.isidentifier():
        raise ValueError(f"a model's parameter is written name=value, such as c=0.5; got {word!r}")
    try:
        return name, ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return name, text
