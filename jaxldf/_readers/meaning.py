"""Rates or probabilities, and rows or columns as sources: what the sums say.

The entries out of a state sum to 1 in a stochastic matrix, and to 0 in a generator, whose diagonal
is negative. A sum may miss by as much as rounding to the printed digits explains. With a zero
diagonal the entries are taken as rates, unless they also sum to 1, which is ambiguous.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxldf._readers.entries import Entries

# Relative errors of a sum.
_EXACT = 1e-5  # what storage in 32 bits explains
_NOTABLE = 5e-3  # worth a warning
_LARGEST = 0.0201  # the most that is put down to rounding
_MAX_DIGITS = 12


class _Sums(NamedTuple):
    """For each source: the total of its entries, what that should be, and whether it is."""

    total: np.ndarray
    wanted: np.ndarray
    exact: np.ndarray
    fits: np.ndarray

    @property
    def score(self) -> tuple[bool, bool, int]:
        return bool(self.exact.all()), bool(self.fits.all()), int(self.fits.sum())


def could_be_chain(entries: Entries) -> bool:
    """Whether the signs and the sums allow a chain, with either rows or columns as sources."""
    loops = entries.row == entries.column
    if (entries.value[~loops] < 0).any():
        return False
    discrete = bool((entries.value[loops] > 0).any())
    views = entries, entries.transposed()
    return not entries.value[loops].any() or any(_sums(v, discrete).fits.all() for v in views)


def interpret(entries: Entries, kind: str | None, sources: str | None) -> Entries:
    """The entries with rows as sources and ``kind`` and ``sources`` settled.

    Probabilities are rescaled to sum to one, and the diagonal of rates is set to zero.
    """
    kind, sources = kind or entries.kind, sources or entries.sources
    loops = entries.row == entries.column
    entries.refuse(~loops & (entries.value < 0), "but a rate or probability cannot be negative")
    if entries.states.size > 1 and not entries.value.any():
        raise entries.file.error("every rate is zero, so nothing ever happens")
    diagonal = entries.value[loops]
    if kind is None and not diagonal.any():
        # A list names the source first; only sums that involve its diagonal can overrule that.
        _refuse_if_stochastic(entries, sources or ("rows" if entries.form == "edges" else None))
    kind = kind or _guess_kind(entries, diagonal)
    discrete = kind == "probabilities"
    if discrete:
        entries.refuse(entries.value < 0, "but a probability cannot be negative")
    elif (diagonal < 0).any() or entries.form in ("matrix", "sparse"):
        entries.refuse(
            loops & (entries.value > 0),
            "but the diagonal of a rate matrix is zero or minus the sum of the rates",
        )
    elif entries.a is not None:
        entries.refuse(
            loops & (entries.value > 0) & (entries.a != 0),
            "but in continuous time an edge from a state to itself cannot add to the observable",
        )

    views = _views(entries, sources)
    if not discrete and not (diagonal < 0).any():
        view = views[0]
    else:
        view, sums = max(((v, _sums(v, discrete)) for v in views), key=lambda pair: pair[1].score)
        if not sums.fits.all():
            raise _sum_error(view, sums, discrete)
        if discrete:
            _warn_if_coarse(view, sums)
            return replace(view, kind=kind, value=view.value / sums.total[view.row])
    return replace(view, kind=kind, value=view.value * ~loops)


def _views(entries: Entries, sources: str | None) -> list[Entries]:
    """The orientations still open, rows first."""
    views = [replace(entries, sources="rows"), replace(entries.transposed(), sources="columns")]
    return [view for view in views if sources in (None, view.sources)]


def _guess_kind(entries: Entries, diagonal: np.ndarray) -> str:
    if (diagonal < 0).any() or not diagonal.any():
        return "rates"
    # Model checkers allow loops in continuous time, and would not have exported a faulty DTMC.
    if entries.form == "tra" and _sums(entries, True).fits.mean() < 0.5:
        return "rates"
    if entries.form == "tra" and np.isin(entries.value, (0, 1)).all():
        warnings.warn(
            f"{entries.file.path} does not say whether it is a CTMC or a DTMC, and all its values "
            "are 1. They were read as probabilities: pass kind='rates' or kind='probabilities'.",
            stacklevel=4,
        )
    return "probabilities"


def _refuse_if_stochastic(entries: Entries, sources: str | None) -> None:
    """Refuse a matrix with a zero diagonal that could hold probabilities as well as rates."""
    for view in _views(entries, sources):
        sums = _sums(view, discrete=True)
        # A list of probabilities often leaves out the loop on an absorbing state.
        splits = ((view.value > 0) & (view.value < 1)).any()
        if (sums.fits | (splits & (sums.total == 0))).all():
            raise entries.file.error(
                f"the diagonal is zero and the {view.sources} sum to 1, so these could be rates "
                "or probabilities; pass kind='rates' or kind='probabilities'"
            )


def _sums(view: Entries, discrete: bool) -> _Sums:
    def by_source(values: np.ndarray) -> np.ndarray:
        return np.bincount(view.row, values, view.states.size)

    counted = discrete | (view.row != view.column)
    total = by_source(view.value * counted)
    wanted = np.ones_like(total) if discrete else -by_source(view.value * ~counted)
    error = np.abs(total - wanted)
    exact = error <= _EXACT * wanted
    if exact.all():
        return _Sums(total, wanted, exact, exact)
    explained = np.minimum(0.999 * by_source(_rounding(view.value)), _LARGEST * wanted)
    return _Sums(total, wanted, exact, exact | (error <= explained))


def _rounding(values: np.ndarray) -> np.ndarray:
    """The rounding error of each value: half a unit in the last digit that all are printed to."""
    sizes = np.clip(np.abs(values), 1e-200, 1e200) * (values != 0)
    leading = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    half_unit = np.zeros_like(sizes)
    if (sizes == np.round(sizes)).all():
        return half_unit
    for scale in (np.ones_like(sizes), leading):
        for digits in range(_MAX_DIGITS):
            units = sizes / scale * 10**digits
            if np.allclose(units, np.round(units), rtol=2e-7, atol=0):
                half_unit = np.maximum(half_unit, scale / 10**digits / 2)
                break
    return half_unit * (sizes > 0)


def _sum_error(view: Entries, sums: _Sums, discrete: bool) -> ValueError:
    state = int(np.argmin(sums.fits))
    lines = view.line[view.row == state]
    where = f"out of state {view.states.name(state)} (with {view.sources} as sources)"
    if not discrete:
        cause = (
            f"the rates {where} sum to {sums.total[state]:.8g}, but its diagonal entry is "
            f"{0 - sums.wanted[state]:.8g}; the diagonal must be minus that sum, or all zero"
        )
    else:
        cause = f"the probabilities {where} sum to {sums.total[state]:.8g}, not 1"
        if view.kind is None and sums.fits.mean() <= 0.5:
            fix = "pass kind='rates'" if view.form in ("edges", "tra") else "zero the diagonal"
            cause += f". If they are counts, divide by the sums; if they are rates, {fix}"
    if _sums(view.transposed(), discrete).fits.all():
        cause += (
            f". The sums do fit with sources={'rows' if view.sources == 'columns' else 'columns'!r}"
        )
    return view.file.error(cause, lines[0] if len(lines) else 0)


def _warn_if_coarse(view: Entries, sums: _Sums) -> None:
    worst = sums.total[np.argmax(np.abs(sums.total - 1))]
    if abs(worst - 1) > _NOTABLE:
        warnings.warn(
            f"{view.file.path}: the probabilities are rounded, with sums as far from 1 as "
            f"{worst:g}; they were rescaled. Give more digits for a more exact chain.",
            stacklevel=4,
        )
