"""Plots of results. matplotlib is imported only when axes are needed."""

from typing import Any

import numpy as np

from jaxldf._analysis.fit import first_fitted_mark
from jaxldf._analysis.record import over_realizations
from jaxldf._frames import strip
from jaxldf._results.tables import optional

POINTS = {"marker": "o", "markersize": 4, "capsize": 2, "linewidth": 1}
#: A plot of more curves than this has no legend.
_MOST_LABELS = 10


def new_axes(ax: Any, title: str, x: str, y: str) -> Any:
    """Label ``ax``, or new axes if it is None. A title that it already has is kept."""
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)  # labels such as -0.075 would run together
    if not ax.get_title():
        ax.set_title(title, parse_math=False, fontsize="medium")
    return ax


def _psi(result: Any, ax: Any) -> Any:
    ax = new_axes(ax, result.settings["model"], "$s$", r"$\psi(s)$")
    s, psi, stderr = result.s.ravel(), result._flat(result.psi), result._flat(result.stderr)
    order = s.argsort()
    for j, size in enumerate(result.n_clones.flat):
        ax.errorbar(s[order], psi[order, j], stderr[order, j], label=f"$N_c$ = {size}", **POINTS)
    doubted = result.notes.ravel() != ""
    if doubted.any():
        ring = {"marker": "o", "markersize": 10, "fillstyle": "none", "linestyle": "none"}
        largest = psi[doubted, result.n_clones.argmax()]
        ax.plot(s[doubted], largest, color="tab:red", label="see the notes", **ring)
    return with_legend(ax)


def _rate(result: Any, ax: Any) -> Any:
    order = result.s.ravel().argsort()
    B, I, B_error, I_error = (result._flat(x)[order] for x in result.rate_function())
    ax = new_axes(ax, result.settings["model"], "$B$", "$I(B)$")
    for j, size in enumerate(result.n_clones.flat):
        label = f"$N_c$ = {size}"
        ax.errorbar(B[:, j], I[:, j], I_error[:, j], B_error[:, j], label=label, **POINTS)
    return with_legend(ax)


def _time(result: Any, ax: Any) -> Any:
    """Draw the running estimate against ``1 / t``, with the fitted line."""
    record, size = result._record, result.n_clones.argmax()
    ax = new_axes(ax, result.settings["model"], "$1 / t$", r"$\psi_{N_c}(t) - \psi_{N_c}(\infty)$")
    first = first_fitted_mark(record)
    limits = record.samples(first)[:, size].mean(-1)
    means, errors, _ = over_realizations(record.running()[:, size], axis=1)
    shown = np.flatnonzero(result.times >= result.t_max / 10)
    shown, ends = shown[:: -max(len(shown) // 20, 1)], np.array([0, 1 / result.times[shown[0]]])
    for s, limit, mean, error in zip(result.s.flat, limits, means, errors, strict=True):
        points = 1 / result.times[shown], mean[shown] - limit, error[shown]
        _draw_fit(ax, s, points, ends, slope=(mean[-1] - limit) * result.t_max)
    return with_legend(ax)


def _clones(result: Any, ax: Any) -> Any:
    """Draw psi against ``1 / N_c``, with the fitted line."""
    fitted, inverse = result._extrapolation(), 1 / result.n_clones.ravel()
    ax = new_axes(ax, result.settings["model"], "$1 / N_c$", r"$\psi_{N_c} - \psi_\infty$")
    ends = np.array([0, inverse.max()])
    for i, s in enumerate(result.s.flat):
        values = np.append(fitted.points.value[i] - fitted.limit.value[i], 0)
        points = np.append(inverse, 0), values, np.append(fitted.points.error[i], fitted.stderr[i])
        _draw_fit(ax, s, points, ends, fitted.slope[i])
    return with_legend(ax)


def _draw_fit(ax: Any, s: float, points: Any, ends: np.ndarray, slope: float) -> None:
    """Draw points with error bars, and in the same colour their line through the origin."""
    drawn = ax.errorbar(*points, label=f"$s$ = {s:g}", linestyle="none", **POINTS)
    ax.plot(ends, slope * ends, "--", color=drawn[0].get_color())


def average(result: Any, name: str, ax: Any) -> Any:
    """Draw one of the ``averages`` at the largest N_c: as a curve, as profiles, or as maps."""
    order, own = result.s.ravel().argsort(), result.averages[name].shape[result.psi.ndim :]
    s, size = result.s.ravel()[order], result.n_clones.argmax()
    values = result._flat(result.averages[name])[order, size]
    errors = result._flat(result.averages_stderr[name])[order, size]
    ax = new_axes(ax, result.settings["model"], "index" if len(own) == 1 else "$s$", "")
    if len(own) > 1:
        maps = values.reshape(len(s), *own[:2], -1).mean(-1)
        image = strip(ax, maps, [f"{x:g}" for x in s], vmin=np.nanmin(maps), vmax=np.nanmax(maps))
        bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)))
        bar.set_label(name, parse_math=False)
        return ax
    ax.set_ylabel(name, parse_math=False)
    if not own:
        ax.errorbar(s, values, errors, **POINTS)
        return ax
    for value, profile, error in zip(s, values, errors, strict=True):
        ax.errorbar(np.arange(*own), profile, error, label=f"$s$ = {value:g}", **POINTS)
    return with_legend(ax)


def with_legend(ax: Any) -> Any:
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        ax.legend(fontsize="small")
    return ax


#: The plots of a `Result`, by their ``kind``.
OF_RESULT = {"psi": _psi, "rate": _rate, "time": _time, "clones": _clones}
