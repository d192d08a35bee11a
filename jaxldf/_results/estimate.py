"""psi in the limit of infinite time and infinitely many clones."""

import dataclasses
import json
from typing import Any, Self

import numpy as np

from jaxldf._analysis.transitions import Transition
from jaxldf._results import estimate_plots, tables
from jaxldf._results.rate_function import RateFunction
from jaxldf._storage import files
from jaxldf._storage.results import stored_estimate

_MEAN = "mean_observable", "mean_observable_stderr"
DERIVATIVES = *_MEAN, "susceptibility", "susceptibility_stderr"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """``psi(s)``, extrapolated in ``1 / t`` and ``1 / N_c``. Arrays are shaped like ``s``.

    Attributes:
        psi: the estimate.
        stderr: its error, with that of rounding; ``psi +- 1.96 stderr`` is a 95% interval.
        mean_observable, susceptibility: ``-dpsi/ds`` and ``d2psi/ds2``, the mean of ``A_t`` and its
            variance, per unit time. Their errors are ``mean_observable_stderr`` and
            ``susceptibility_stderr``. They are NaN from `Result.extrapolate`.
        transitions: those that `curve` found. Each has ``s``, ``stderr``, the mean observable
            ``below`` and ``above`` it, and ``is_jump``, which is False for a sharp peak.
        t: the time, if it is finite.
        converged: whether every test was passed. Where it is False, do not trust ``stderr``.
        reason: where not converged, why, and what to try; otherwise "".
        p_value: the test of the ``1 / N_c`` fit: the chance of so poor a fit if the law holds.
        settings: for each ``s`` in turn, a dict of the settings that gave its value.
        model: a description of the model.
        guide: the `Guide` that `estimate` learned, for `run` and `trajectories`; or None.

    Example:
        >>> import jaxldf as ldf
        >>> sweep = ldf.run(ldf.models.two_state(0.3, 0.7), 0.5, [100, 200, 400], t_max=1000)
        >>> estimate = sweep.extrapolate()
        >>> print(f"{estimate.psi:.3f}", estimate.converged)
        -0.108 True
    """

    s: np.ndarray
    psi: np.ndarray
    stderr: np.ndarray
    reason: np.ndarray
    p_value: np.ndarray
    settings: list[dict[str, Any]]
    model: str
    versions: dict[str, str] = dataclasses.field(default_factory=files.versions)
    guide: Any = dataclasses.field(default=None, kw_only=True)
    mean_observable: Any = dataclasses.field(default=None, kw_only=True)
    mean_observable_stderr: Any = dataclasses.field(default=None, kw_only=True)
    susceptibility: Any = dataclasses.field(default=None, kw_only=True)
    susceptibility_stderr: Any = dataclasses.field(default=None, kw_only=True)
    transitions: list[Transition] = dataclasses.field(default_factory=list, kw_only=True)
    t: float = dataclasses.field(default=np.inf, kw_only=True)

    def __post_init__(self) -> None:
        for name in DERIVATIVES:
            if getattr(self, name) is None:
                vars(self)[name] = np.full(np.shape(self.s), np.nan)

    @property
    def converged(self) -> np.ndarray:
        return np.asarray(self.reason == "")

    def rate_function(self) -> RateFunction:
        """``I(B) = -s B - psi(s)`` at ``B = -dpsi/ds``: one point for each ``s``.

        At a finite ``t`` that is Chernoff's bound, ``P(B) <= exp(-t I)``. It is convex even if the
        law has two peaks, so its ``hull`` then spans all of it.
        """
        B, error = self.mean_observable, self.mean_observable_stderr
        I = 0 - self.s * B - self.psi
        found = RateFunction(B, I, error, np.hypot(self.s * error, self.stderr))
        found.hull = tuple((x.above, x.below) for x in self.transitions if x.is_jump)
        if self.t < np.inf and np.isfinite(B).any():
            found.hull = ((float(np.nanmin(B)), float(np.nanmax(B))),)
        return found

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Draw psi, the mean, the susceptibility and ``I(B)``. Returns the first axes.

        ``ax`` may be four axes. On single axes, or with a ``kind``, it draws just one: ``"psi"``,
        ``"mean"``, ``"susceptibility"`` or ``"rate"``. Points that have not converged are hollow.
        """
        return estimate_plots.plot(self, ax, kind)

    def save(self, path: files.Path) -> None:
        """Write one ``.npz`` file, which `load` and NumPy can open."""
        files.write(path, stored_estimate(self))

    def to_csv(self, path: files.Path | None = None) -> str:
        """A row for each ``s``, as text; also written to ``path`` if that is given.

        A transition stands in further columns of the last row below it.
        """
        names = ("s", "psi", "stderr", "converged", "p_value", "reason", "model")
        columns = {name: getattr(self, name) for name in names}
        if self._has_derivatives:
            columns |= {name: getattr(self, name) for name in DERIVATIVES} | self._rates()
        if self.t < np.inf:
            columns["t"] = self.t
        rows = {int(np.searchsorted(self.s, x.s, "right")) - 1: x for x in self.transitions}
        for name in Transition._fields if rows else ():
            cells = [getattr(rows[k], name) if k in rows else "" for k in range(self.s.size)]
            columns[f"transition_{name}"] = np.array(cells, object)
        return tables.write_csv(columns, path)

    def to_xarray(self) -> Any:
        """An ``xarray.Dataset`` over ``s``, and over ``transition`` if there are any."""
        names = ("psi", "stderr", "reason", "p_value", "converged", *DERIVATIVES)
        arrays = {name: getattr(self, name) for name in names} | self._rates()
        variables = {name: ("s", np.ravel(x)) for name, x in arrays.items()}
        for name, *values in zip(Transition._fields, *self.transitions, strict=True):
            if values:
                variables[f"transition_{name}"] = "transition", np.array(values)
        about = {"model": self.model, "settings": json.dumps(self.settings), "t": self.t}
        return tables.optional("xarray", "xarray").Dataset(variables, {"s": self.s.ravel()}, about)

    @property
    def _has_derivatives(self) -> bool:
        return not np.isnan(self.mean_observable).all()

    def _rates(self) -> dict[str, np.ndarray]:
        found = self.rate_function()
        return {"rate_function": found.I, "rate_function_stderr": found.I_stderr}

    def __getstate__(self) -> dict[str, Any]:
        """All but the guide, whose traced functions no pickle can hold."""
        return vars(self) | {"guide": None}

    def __repr__(self) -> str:
        return self._table()

    def _table(self, most_rows: float = tables.MOST_ROWS, with_remarks: bool = True) -> str:
        def chosen(name: str, form: str = "{:g}") -> list[str]:
            return [form.format(own[name]) if name in own else "-" for own in self.settings]

        def shown(name: str) -> list[str]:
            values, errors = getattr(self, name), getattr(self, f"{name}_stderr")
            # An exact value would fill the line.
            return tables.with_errors(values, np.where(errors < 1e-7 * abs(values), 0, errors))

        columns = {
            "s": tables.formatted(self.s),
            "psi": tables.with_errors(self.psi, self.stderr),
            "-dpsi/ds": shown("mean_observable"),
            "d2psi/ds2": shown("susceptibility"),
            "converged": ["yes" if flag else "NO" for flag in self.converged.flat],
            "fit p": tables.formatted(self.p_value, ".2f"),
            "largest N_c": [str(max(own.get("n_clones", ["-"]))) for own in self.settings],
            "t_max": chosen("t_max"),
            "dt": chosen("dt"),
            "runs": chosen("n_realizations"),
            "guide": chosen("guide", "{}"),
        }
        hidden = ("fit p", "dt", "runs") if self._has_derivatives else ("-dpsi/ds", "d2psi/ds2")
        columns = {name: cells for name, cells in columns.items() if name not in hidden}
        limits = "infinite t and N_c" if self.t == np.inf else f"infinite N_c, at t = {self.t:g}"
        found = [
            f"{'a jump' if x.is_jump else 'a sharp peak'} at s = {tables.with_error(x.s, x.stderr)}"
            f": -dpsi/ds falls from {x.below:.4g} to {x.above:.4g}"
            for x in self.transitions
        ]
        remarks = tables.remarks(self.s, self.reason.flat) if with_remarks else []
        title = f"{self.model}, extrapolated to {limits}"
        return "\n".join([title, *tables.aligned(columns, most_rows), *found, *remarks])

    def _warned(self) -> Self:
        """Return this estimate, after warning the caller's caller of what has not converged."""
        tables.warn_of_remarks("psi has not converged:", self.s, self.reason.flat, stacklevel=3)
        return self
