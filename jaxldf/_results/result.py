"""What `run` returns."""

import functools
import json
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from jaxldf import _arguments
from jaxldf._analysis import doubts, extrapolation
from jaxldf._analysis.doubts import CrossChecks
from jaxldf._analysis.record import RunRecord, over_realizations
from jaxldf._results import plots, tables
from jaxldf._results.estimate import Estimate
from jaxldf._results.rate_function import RateFunction
from jaxldf._storage import files
from jaxldf._storage.format import Stored
from jaxldf._storage.identity import Identity
from jaxldf._storage.results import read_result, stored_result

#: The attributes that have a value for each ``s`` and ``N_c``.
_ESTIMATES = "psi", "stderr", "psi_tilde", "mean_observable", "mean_observable_stderr"
_PER_PAIR = *_ESTIMATES, "sample_size", "ancestors", "drift"
#: The settings that ``guide="auto"`` fills in.
_CHOSEN = "guide", "guided_at", "refused", "mean_refused"


class Result:
    """A sweep. Arrays are float64, of shape ``shape(s) + shape(n_clones)`` unless stated.

    Attributes:
        psi: the mean over realizations of ``(1 / t) sum log(mean weight)``, after the burn-in.
            It is NaN where ``guide="auto"`` finds that it cannot be trusted; ``notes`` says why.
        stderr: its statistical error. It leaves out the bias that `extrapolate` removes.
        samples: each realization's estimate, along a further axis.
        psi_tilde: the paper's second estimator, ``(1 / t) log mean exp(t samples)``.
        mean_observable: ``-dpsi/ds``, from ancestral lines. Its error,
            ``mean_observable_stderr``, includes any clear change when the lag is doubled.
        averages: the tilted mean of each function in ``observe``; also ``averages_stderr``.
        times, running_psi: ``(K,)`` times and, along two further axes, each realization's estimate
            from time 0 to each.
        sample_size: the effective number of clones at a cloning step, ``(sum w)^2 / sum w^2``.
        ancestors: how many clones still have descendants a time ``lag`` later. It is NaN where
            clones are kept as occupation numbers.
        drift: the estimate from the first third of the time after the burn-in, less the rest's.
        notes: shaped like ``s``: why the largest population's error bar may mislead, or "".
        settings: a dict of the model, the seeds, every setting, and the package versions.
            ``"guided_at"`` lists the values of ``s`` at which ``guide="auto"`` chose a guide.

    Example:
        >>> import jaxldf as ldf
        >>> result = ldf.run(ldf.models.two_state(0.3, 0.7), s=[-1, 0.5], n_clones=[100, 10_000])
        >>> result.samples.shape, result.psi[:, -1].round(2)
        ((2, 2, 16), array([ 0.55, -0.11]))
    """

    def __init__(
        self,
        record: RunRecord,
        settings: dict[str, Any],
        checks: CrossChecks | Callable[[], CrossChecks],
        identities: dict[str, Identity],
        writes: bool = True,
    ) -> None:
        self._record, self._checks, self._writes = record, checks, writes
        self._identities = identities
        self.settings, self.s, self.n_clones = settings, record.s, record.n_clones
        self.dt, self.t_max, self.burn_in = (settings[name] for name in ("dt", "t_max", "burn_in"))
        self.n_realizations = record.growth.shape[2]
        self.times = record.marks[1:] * record.dt

        samples, shaped = record.samples(), self._shaped
        self.samples, self.psi_tilde = shaped(samples), shaped(record.log_of_mean())
        psi = over_realizations(samples)
        # Under a guide that is nearly exact, rounding is most of the error.
        rounding = record.rounding * np.isin(record.s.ravel(), settings.get("guided_at", ()))
        self.psi, self.stderr = shaped(psi.value), shaped(np.hypot(psi.error, rounding[:, None]))
        observable = over_realizations(record.observable)
        self.mean_observable = shaped(observable.value)
        self.mean_observable_stderr = shaped(np.hypot(observable.error, doubts.lag_bias(record)))
        means = {name: over_realizations(x, axis=2) for name, x in record.averages.items()}
        self.averages = {name: shaped(mean.value) for name, mean in means.items()}
        self.averages_stderr = {name: shaped(mean.error) for name, mean in means.items()}
        self.sample_size = shaped(record.sample_fraction.mean(-1) * record.n_clones.ravel())
        self.ancestors = shaped(record.ancestors.mean(-1))
        self.drift = shaped(doubts.drift_of(record).value)

        self.psi = self._nan_where("refused", self.psi)
        self.psi_tilde = self._nan_where("refused", self.psi_tilde)
        for why in ("refused", "mean_refused"):
            self.mean_observable = self._nan_where(why, self.mean_observable)
            self.averages = {name: self._nan_where(why, x) for name, x in self.averages.items()}

    def _nan_where(self, why: str, values: np.ndarray) -> np.ndarray:
        """``values``, with NaN at each ``s`` that the settings list under ``why``."""
        is_listed = np.isin(self.s, [s for s, _ in self.settings.get(why, ())])
        further_axes = range(self.s.ndim, values.ndim)
        return np.where(np.expand_dims(is_listed, tuple(further_axes)), np.nan, values)

    def _refusals(self, of_mean: bool = True, otherwise: Sequence[str] = ()) -> list[str]:
        """For each ``s``, why psi or the mean is NaN; where neither is, the text ``otherwise``."""
        reasons = dict(self.settings.get("mean_refused", ()) if of_mean else ())
        reasons |= dict(self.settings.get("refused", ()))
        texts = zip(self.s.ravel().tolist(), otherwise or [""] * self.s.size, strict=True)
        return [reasons.get(s, text) for s, text in texts]

    @functools.cached_property
    def running_psi(self) -> np.ndarray:
        return self._shaped(self._record.running())

    @functools.cached_property
    def notes(self) -> np.ndarray:
        notes = doubts.with_advice(extrapolation.notes(self._record, self._cross_checks()))
        return np.reshape(self._refusals(otherwise=notes), self.s.shape)

    def extrapolate(self) -> Estimate:
        """Fit ``psi + c / t``, then ``psi + k / N_c``, and test whether the result can be trusted.

        A diffusion's time step is extrapolated to zero too, by further runs at longer steps.
        Sweep three or more sizes that span a factor of four or more. Warns where not converged.
        """
        fitted = self._extrapolation()
        reasons = self._refusals(of_mean=False, otherwise=doubts.with_advice(fitted.doubts))
        reason = np.where(np.isnan(fitted.psi), "The simulation failed at this s.", reasons)
        settings = self.settings | {"n_clones": self.n_clones.ravel().tolist()}
        return Estimate(
            s=self.s,
            psi=fitted.psi.reshape(self.s.shape),
            stderr=fitted.stderr.reshape(self.s.shape),
            reason=reason.reshape(self.s.shape),
            p_value=fitted.p_value.reshape(self.s.shape),
            settings=[settings] * self.s.size,
            model=self.settings["model"],
        )._warned()

    def rate_function(self) -> RateFunction:
        """``I(B) = -s B - psi(s)`` at ``B = -dpsi/ds``: one point for each ``s`` and ``N_c``."""
        record = self._record
        if np.isnan(record.observable).all():
            raise ValueError("the run is too short for -dpsi/ds: t_max must be at least twice lag")
        s = record.s.reshape(-1, 1)
        cost = over_realizations(0 - s[..., None] * record.observable - record.samples())
        error = np.hypot(cost.error, s * doubts.lag_bias(record))
        I, error = map(self._shaped, (cost.value, error))
        I = np.where(np.isnan(self.mean_observable), np.nan, I)
        return RateFunction(self.mean_observable, I, self.mean_observable_stderr, error)

    def plot(self, ax: Any = None, *, kind: str = "psi") -> Any:
        """Draw on ``ax`` or on new axes, and return them.

        ``kind`` is ``"psi"`` against ``s``, ``"rate"`` for ``I(B)``, or one of the fits: ``"time"``
        against ``1 / t`` and ``"clones"`` against ``1 / N_c``. The name of one of the `averages`
        draws that: against ``s``, as profiles, or in two dimensions as maps.
        """
        if _arguments.choice("kind", kind, [*plots.OF_RESULT, *self.averages]) in plots.OF_RESULT:
            return plots.OF_RESULT[kind](self, ax)
        return plots.average(self, kind, ax)

    def save(self, path: files.Path) -> None:
        """Write an ``.npz`` file that `load` and NumPy can open. Of several hosts, one writes."""
        if not self._writes:
            return
        files.require_writable(path)
        behaviours = self.__getstate__()["_identities"]
        files.write(path, stored_result(self, self._record, self._cross_checks(), behaviours))

    def to_csv(self, path: files.Path | None = None) -> str:
        """A row for each ``s`` and ``N_c``, as text; also written to ``path`` if that is given."""
        columns = {"s": self.s.reshape(-1, 1), "n_clones": self.n_clones.ravel()}
        columns |= {name: self._flat(getattr(self, name)) for name in _PER_PAIR}
        for name, mean in self.averages.items():
            if mean.ndim == self.psi.ndim:
                errors = self._flat(self.averages_stderr[name])
                columns |= {f"{name} (mean)": self._flat(mean), f"{name} (stderr)": errors}
        columns |= {"notes": self.notes.reshape(-1, 1), "model": np.array(self.settings["model"])}
        return tables.write_csv(columns, path if self._writes else None)

    def to_xarray(self) -> Any:
        """An ``xarray.Dataset`` over ``s``, ``n_clones``, ``realization`` and ``time``."""
        axes = ("s", "n_clones", "realization", "time")
        names = *_PER_PAIR, "samples", "running_psi"
        arrays = {name: self._flat(getattr(self, name)) for name in names}
        variables = {name: (axes[: x.ndim], x) for name, x in arrays.items()}
        for name, mean in self.averages.items():
            own = (*axes[:2], *(f"{name}_axis_{k}" for k in range(mean.ndim - self.psi.ndim)))
            variables[f"average_{name}"] = own, self._flat(mean)
            variables[f"average_{name}_stderr"] = own, self._flat(self.averages_stderr[name])
        places = (self.s.ravel(), self.n_clones.ravel(), np.arange(self.n_realizations), self.times)
        variables["notes"] = ("s",), self.notes.ravel()
        coordinates = dict(zip(axes, places, strict=True))
        about = {name: _as_attribute(x) for name, x in self.settings.items()}
        return tables.optional("xarray", "xarray").Dataset(variables, coordinates, about)

    def __repr__(self) -> str:
        return self._table()

    def _table(self, most_rows: float = tables.MOST_ROWS, with_remarks: bool = True) -> str:
        s, n_clones = np.meshgrid(self.s.ravel(), self.n_clones.ravel(), indexing="ij")
        columns = {
            "s": tables.formatted(s),
            "N_c": tables.formatted(n_clones, "d"),
            "psi": tables.with_errors(self.psi, self.stderr),
            "-dpsi/ds": tables.with_errors(self.mean_observable, self.mean_observable_stderr),
            "effective N_c": tables.formatted(self.sample_size, ".0f"),
        }
        if not np.isnan(self.ancestors).all():
            columns["ancestors"] = tables.formatted(self.ancestors, ".1f")
        title = (
            "{model}\nt_max = {t_max:g}, burn_in = {burn_in:g}, dt = {dt:g}, "
            "{n_realizations} realizations"
        ).format(**self.settings)
        if "guided_at" in self.settings:
            values = tables.listed([f"{s:g}" for s in self.settings["guided_at"]])
            guide = self.settings["guide"]
            title += f"\nin the highest phase found at s = {values}; guide: {guide}"
        remarks = tables.remarks(self.s, self.notes.flat) if with_remarks else []
        return "\n".join([title, *tables.aligned(columns, most_rows), *remarks])

    def __getstate__(self) -> dict[str, Any]:
        behaviours = {name: identity.behaviour for name, identity in self._identities.items()}
        return vars(self) | {"_checks": self._cross_checks(), "_identities": behaviours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._restore_identities(state["_identities"])

    def _cross_checks(self) -> CrossChecks:
        """What further runs show of this sweep. They cost time, so they run when first needed."""
        if not isinstance(self._checks, CrossChecks):
            self._checks = self._checks()
        return self._checks

    def _extrapolation(self) -> extrapolation.Extrapolation:
        return extrapolation.extrapolate(self._record, self._cross_checks())

    def _shaped(self, array: np.ndarray) -> np.ndarray:
        """An ``(S, N, ...)`` array in the shapes in which the user gave ``s`` and ``n_clones``."""
        return array.reshape(self.s.shape + self.n_clones.shape + array.shape[2:])

    def _flat(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `_shaped`."""
        return array.reshape(self.s.size, self.n_clones.size, *array.shape[self.psi.ndim :])

    @classmethod
    def _from_stored(cls, stored: Stored) -> Self:
        record, checks, behaviours = read_result(stored)
        result = cls(record, stored.metadata, checks, {})
        result._restore_identities(behaviours)
        return result

    def _restore_identities(self, behaviours: dict[str, Any]) -> None:
        """Rebuild what identifies the model, the guide and the observables, after loading."""
        version = self.settings["versions"]["jax"]
        self._identities = {
            name: Identity(self.settings[f"{name}_fingerprint"], version, behaviours.get(name))
            for name in ("model", "guide", "observe")
        }


def _as_attribute(value: Any) -> Any:
    """A setting in a form that a netCDF file can hold."""
    return value if isinstance(value, str | float | int) else json.dumps(value)


def merge(*results: Any) -> Result:
    """Pool the realizations of runs that differ only in their seeds.

    Takes the results one by one or as a list.

    Example:
        >>> import jaxldf as ldf
        >>> jobs = [ldf.run(ldf.models.two_state(0.3, 0.7), 0.5, seed=seed) for seed in (1, 2)]
        >>> ldf.merge(jobs).samples.shape
        (32,)
    """
    is_one_list = len(results) == 1 and isinstance(results[0], list | tuple)
    parts = list(results[0] if is_one_list else results)
    if not parts or not all(isinstance(part, Result) for part in parts):
        raise TypeError("merge takes results of ldf.run; open saved ones with ldf.load first")

    def identity(result: Result) -> dict[str, Any]:
        """The settings in which the results must agree."""
        # The fingerprints are compared below, and that of the model covers its scheme.
        fingerprints = [f"{name}_fingerprint" for name in result._identities]
        own = "model", "scheme", "seeds", "n_realizations", "versions", *_CHOSEN, *fingerprints
        shared = {name: x for name, x in result.settings.items() if name not in own}
        return {"s": result.s.tolist(), "n_clones": result.n_clones.tolist(), **shared}

    first, *others = parts
    for other in others:
        for name, value in identity(first).items():
            if identity(other).get(name) != value:
                raise ValueError(
                    f"results that differ in {name.replace('_', ' ')} cannot be merged: "
                    f"{value!r:.80} and {identity(other).get(name)!r:.80}"
                )
        # A search may end with another guide in each job, and any guide gives the same psi.
        was_chosen = any("guided_at" in x.settings for x in (first, other))
        for name, own in first._identities.items():
            if name == "guide" and was_chosen:
                continue
            described = first.settings["model"], other.settings["model"]
            if not own.matches(other._identities[name], name, described[0] == described[1]):
                raise ValueError(
                    f"results that differ in their {name} cannot be merged: they are for "
                    "{:.80} and {:.80}".format(*described)
                )
    seeds = [seed for part in parts for seed in part.settings["seeds"]]
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            f"the seed {max(seeds, key=seeds.count)} occurs twice, and the same realizations "
            "would shrink the error bar falsely: give each job its own seed"
        )
    record = first._record.merge([other._record for other in others])
    settings = first.settings | {"seeds": seeds, "n_realizations": record.growth.shape[2]}
    for name in _CHOSEN[1:]:
        if listed := [x for part in parts for x in part.settings.get(name, ())]:
            settings[name] = sorted(set(listed)) if name == "guided_at" else listed
    return Result(record, settings, first._cross_checks, first._identities, first._writes)
