"""The four pictures of an `Estimate`."""

from typing import Any

import numpy as np

from jaxldf import _arguments
from jaxldf._results.plots import POINTS, new_axes, with_legend
from jaxldf._results.tables import optional

_LABELS = {
    "psi": ("$s$", r"$\psi(s)$"),
    "mean": ("$s$", r"mean observable, $-\psi'(s)$"),
    "susceptibility": ("$s$", r"susceptibility, $\psi''(s)$"),
    "rate": ("$B$", "$I(B)$"),
}
_MARK = {"color": "0.45", "linewidth": 1}
SIZE = (9, 6.4)


def plot(found: Any, ax: Any, kind: str | None) -> Any:
    """Draw all four panels of the estimate ``found``, or one; see `Estimate.plot`."""
    if ax is None and kind is None and found._has_derivatives:
        pyplot = optional("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(2, 2, figsize=SIZE, layout="constrained")[1]
        pyplot.sca(ax[0, 0])
    if np.size(ax) == 1:
        kind = _arguments.choice("kind", "psi" if kind is None else kind, _LABELS)
        return _panel(found, new_axes(np.ravel(ax)[0], found.model, *_LABELS[kind]), kind, True)
    if np.size(ax) != len(_LABELS) or kind is not None:
        raise ValueError(f"ax must be one axes, or four without a kind; got {np.size(ax)}")
    axes = np.ravel(ax)
    for own, (name, (x, y)) in zip(axes, _LABELS.items(), strict=True):
        _panel(found, new_axes(own, "", x, y), name, name == "psi")
    if not axes[0].figure.get_suptitle():
        axes[0].figure.suptitle(found.model, parse_math=False, fontsize="medium")
    return axes[0]


def _panel(found: Any, ax: Any, kind: str, has_labels: bool) -> Any:
    """Draw one quantity, with its doubtful points and the transitions."""
    rate, s = found.rate_function(), np.ravel(found.s)
    columns = {
        "psi": (s, found.psi, found.stderr),
        "mean": (s, found.mean_observable, found.mean_observable_stderr),
        "susceptibility": (s, found.susceptibility, found.susceptibility_stderr),
        "rate": (rate.B, rate.I, rate.I_stderr),
    }[kind]
    order, good = s.argsort(), np.ravel(found.converged)
    x, y, y_error = map(np.ravel, columns)
    is_bound = kind == "rate" and found.t < np.inf
    if is_bound:
        ax.set_ylabel(r"convex lower bound on $-\log P(B) / t$")
    is_shown, style = np.isfinite(y_error), POINTS | {"linestyle": "none", "markersize": 3}

    def draw(which: np.ndarray, **more: Any) -> Any:
        errors = y_error[which], np.ravel(rate.B_stderr)[which] if kind == "rate" else None
        return ax.errorbar(x[which], y[which], *errors, **style, **more)

    if (sound := good & is_shown).any():
        color = draw(sound, label="extrapolated")[0].get_color()
        if found.transitions or sound.sum() > 8:  # a curve, which a jump breaks
            line, jumps = order[sound[order]], [x.s for x in found.transitions if x.is_jump]
            gaps = np.searchsorted(s[line], jumps if kind != "psi" else [])
            broken = [np.insert(z[line], gaps, np.nan) for z in (x, y)]
            ax.plot(*broken, "--" if is_bound else "-", color=color, linewidth=1, alpha=0.5)
    limits = ax.get_xlim(), ax.get_ylim()
    if (doubted := ~good & is_shown).any():
        draw(doubted, label="not converged", color="tab:red", fillstyle="none")
        if sound.sum() > 2 and np.ptp(ax.get_ylim()) > 20 * np.ptp(limits[1]):  # it ran away
            ax.set(ylim=limits[1], **{"xlim": limits[0]} if kind == "rate" else {})
    for one in found.transitions:
        if kind != "rate":
            label = f"transition at {one.s:.3g}" if abs(one.s) > 3 * one.stderr else "transition"
            ax.axvline(one.s, label=label, linestyle=":", **_MARK)
        elif one.is_jump and not is_bound:
            # Across a jump, the Legendre transform is the line -s B - psi(s) at the jump's s.
            ends = np.array([one.above, one.below])
            psi = np.max((found.psi - found.mean_observable * (one.s - s))[sound], initial=-np.inf)
            hull = ax.plot(ends, -one.s * ends - psi, "--", label="convex hull only", **_MARK)
            if not has_labels:
                ax.legend(handles=hull, fontsize="small")
    return with_legend(ax) if has_labels and is_shown.any() else ax
