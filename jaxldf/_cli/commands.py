"""The commands. Tables go to standard output, and all else to standard error."""

import inspect
import sys
from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxldf
from jaxldf import _arguments
from jaxldf._cli import check as device_check
from jaxldf._cli import outputs, sources
from jaxldf._comparison import psi_and_slope
from jaxldf._jax.platform import on_the_host
from jaxldf._results import estimate_plots, plots, tables
from jaxldf._storage import files


def run(options: Namespace) -> None:
    _simulate(jaxldf.run, options)


def estimate(options: Namespace) -> None:
    _simulate(jaxldf.estimate, options)


def curve(options: Namespace) -> None:
    _simulate(jaxldf.curve, options, *options.s)


def _simulate(call: Any, options: Namespace, *arguments: Any) -> None:
    """Run ``call`` on the model and report its result, or what there is of it if interrupted."""
    outputs.check(options)
    try:
        found = call(_model(options), *arguments, **_given(options, call))
    except KeyboardInterrupt as interrupt:
        if (found := getattr(interrupt, "result", None)) is not None:
            # Part of a result must not take the place of a whole one.
            for name in ("out", "plot"):
                if (path := getattr(options, name)) and files.exists(path):
                    setattr(options, name, None)
            options.command = "show"
            _report(found, options)
        raise
    _report(found, options)


def show(options: Namespace) -> None:
    outputs.check(options)
    found = [jaxldf.load(path) for path in options.files]
    if isinstance(found[0], jaxldf.Guide):
        print(*found, sep="\n")
    else:
        _report(jaxldf.merge(found) if len(found) > 1 else found[0], options)


def exact(options: Namespace) -> None:
    outputs.check(options)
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
        ax = plots.new_axes(outputs.axes(), model._description(), "$s$", r"$\psi(s)$")
        ax.plot(s[s.argsort()], psi[s.argsort()], marker=".")
        outputs.save_plot(ax, options.plot)


def check(options: Namespace) -> int:
    return 0 if device_check.check(_devices(options.devices), options.seed) else 1


def models(options: Namespace) -> None:
    for name in jaxldf.models.__all__:
        factory = getattr(jaxldf.models, name)
        print(f"{name} {sources.usage(factory)}\n    {factory.__doc__.splitlines()[0]}")


def _model(options: Namespace) -> Any:
    return sources.model_from(options.model, options.parameters)


def _given(options: Namespace, function: Any) -> dict[str, Any]:
    """The options that the user gave and ``function`` takes, as its keyword arguments."""
    names = set(inspect.signature(function).parameters) - {"model"}
    given = {name: x for name, x in vars(options).items() if name in names and x is not None}
    if "devices" in given:
        given["devices"] = _devices(given["devices"])
    if "guide" in given:
        given["guide"] = sources.guide_from(given["guide"])
    return given


def _devices(text: str | None) -> Any:
    return int(text) if text and text.isdigit() else text


def _report(found: Any, options: Namespace) -> None:
    """Print the table and the remarks of a result, and write the files that were asked for."""
    out = options.out
    extrapolates = options.extrapolate and isinstance(found, jaxldf.Result)
    shown = found.extrapolate() if extrapolates else found
    try:  # a closed pipe must not lose the files, nor a full disk the table
        table = shown.to_csv() if options.csv else shown._table(np.inf, with_remarks=False) + "\n"
        print(table, end="", flush=True)
    finally:
        if out:  # another job may have put something there meanwhile
            outputs.require_replaceable(out)
        if out and outputs.ending(out) == "csv":
            shown.to_csv(out)
        elif out:
            found.save(out)
        if options.plot:
            is_whole = isinstance(shown, jaxldf.Estimate) and shown._has_derivatives
            axes = outputs.axes(2, estimate_plots.SIZE) if is_whole else outputs.axes()
            outputs.save_plot(shown.plot(axes), options.plot)
    if extrapolates or options.command in ("estimate", "curve"):  # its reasons came as a warning
        return
    remarks = shown.notes if isinstance(shown, jaxldf.Result) else shown.reason
    for line in tables.remarks(shown.s, remarks.flat, np.inf):
        print(line, file=sys.stderr)
