"""The commands. Tables go to standard output, and all else to standard error."""

import inspect
import pathlib
import sys
from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxldf
from jaxldf import _arguments, _files
from jaxldf._cli import check as device_check
from jaxldf._cli import sources
from jaxldf._comparison import psi_and_slope
from jaxldf._numerics.platform import on_the_host
from jaxldf._results import estimate_plots, plots, tables


def run(options: Namespace) -> None:
    _check_outputs(options)
    _report(jaxldf.run(_model(options), **_given(options, jaxldf.run)), options)


def estimate(options: Namespace) -> None:
    _check_outputs(options)
    _report(jaxldf.estimate(_model(options), **_given(options, jaxldf.estimate)), options)


def curve(options: Namespace) -> None:
    _check_outputs(options)
    _report(jaxldf.curve(_model(options), *options.s, **_given(options, jaxldf.curve)), options)


def show(options: Namespace) -> None:
    _check_outputs(options)
    found = [jaxldf.load(path) for path in options.files]
    if isinstance(found[0], jaxldf.Guide):
        print(*found, sep="\n")
    else:
        _report(jaxldf.merge(found) if len(found) > 1 else found[0], options)


def exact(options: Namespace) -> None:
    _check_outputs(options)
    with on_the_host(), jax.enable_x64():
        model, s = _model(options), _arguments.numbers("s", options.s)
        psi, slope = psi_and_slope(model, s)
    columns = {
        "s": s,
        "psi": psi,
        "mean_observable": 0 - slope,
        "rate_function": s * slope - psi + 0,
    }
    if options.csv:
        print(tables.write_csv(columns, None), end="")
    else:
        shown = ([f"{x:.10g}" for x in column] for column in columns.values())
        headed = dict(zip(("s", "psi", "-dpsi/ds", "I(B)"), shown, strict=True))
        print(model._description(), *tables.aligned(headed, np.inf), sep="\n")
    if options.plot:
        ax = plots.new_axes(_axes(), model._description(), "$s$", r"$\psi(s)$")
        ax.plot(s[s.argsort()], psi[s.argsort()], marker=".")
        _save_plot(ax, options.plot)


def check(options: Namespace) -> int:
    return 0 if device_check.check(_devices(options.devices), options.seed) else 1


def models(options: Namespace) -> None:
    for name in jaxldf.models.__all__:
        factory = getattr(jaxldf.models, name)
        print(f"{name} {sources.usage(factory)}\n    {factory.__doc__.splitlines()[0]}")


def _model(options: Namespace) -> Any:
    return sources.model_from(options.model, options.parameters)


def _given(options: Namespace, function: Any) -> dict[str, Any]:
    names = set(inspect.signature(function).parameters) - {"model"}
    given = {name: x for name, x in vars(options).items() if name in names and x is not None}
    if "devices" in given:
        given["devices"] = _devices(given["devices"])
    if "guide" in given:
        given["guide"] = sources.guide_from(given["guide"])
    return given


def _devices(text: str | None) -> Any:
    return int(text) if text and text.isdigit() else text


def _check_outputs(options: Namespace) -> None:
    """Before the work, not after it."""
    outputs = [
        path for name in ("out", "plot", "checkpoint") if (path := getattr(options, name, None))
    ]
    inputs = [
        *getattr(options, "files", ()),
        *(getattr(options, name, "") for name in ("model", "guide")),
        *(word.partition("=")[2] for word in getattr(options, "parameters", ())),
    ]
    taken = {pathlib.Path(path.partition(".py:")[0]).resolve() for path in inputs if path}
    for path in outputs:
        _files.require_writable(path)
        if pathlib.Path(path).resolve() in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten: give another name")
        taken.add(pathlib.Path(path).resolve())
    if options.plot:
        _arguments.choice(
            "the ending of --plot",
            _ending(options.plot),
            _axes().figure.canvas.get_supported_filetypes(),
        )


def _report(found: Any, options: Namespace) -> None:
    out = getattr(options, "out", None)
    extrapolates = getattr(options, "extrapolate", False) and isinstance(found, jaxldf.Result)
    shown = found.extrapolate() if extrapolates else found
    try:  # a closed pipe must not lose the files, nor a full disk the table
        table = shown.to_csv() if options.csv else shown._table(np.inf, with_remarks=False) + "\n"
        print(table, end="", flush=True)
    finally:
        if out and _ending(out) == "csv":
            shown.to_csv(out)
        elif out:
            found.save(out)
        if options.plot:
            is_whole = isinstance(shown, jaxldf.Estimate) and shown._has_derivatives
            _save_plot(
                shown.plot(_axes(2, estimate_plots.SIZE) if is_whole else _axes()), options.plot
            )
    if extrapolates or options.command in ("estimate", "curve"):  # its reasons came as a warning
        return
    remarks = shown.notes if isinstance(shown, jaxldf.Result) else shown.reason
    for line in tables.remarks(shown.s, remarks.flat, np.inf):
        print(line, file=sys.stderr)


def _axes(side: int = 1, size: tuple[float, float] | None = None) -> Any:
    figure = tables.optional("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure.subplots(side, side)


def _save_plot(ax: Any, path: str) -> None:
    with _files.replacing(path) as file:
        ax.figure.savefig(file, format=_ending(path), dpi=150)


def _ending(path: str) -> str:
    return pathlib.Path(path).suffix.lstrip(".").lower()
