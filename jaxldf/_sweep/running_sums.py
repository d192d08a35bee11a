"""What a sweep records, in 64 bits and in memory that does not grow with its length.

A running sum is kept only at a few round counts of steps or blocks, the *marks*. The difference
between two marks gives the mean over the time between them, which is all that the analysis needs.
"""

import copy
from collections.abc import Iterator

import jax
import numpy as np

from jaxldf._population.kernel import Clock
from jaxldf._population.lag import Reading
from jaxldf._population.resampling import StepRecord
from jaxldf._sweep.settings import Settings

#: No round mark is kept before this share of the run, which bounds their number.
_EARLIEST_MARK = 1 / 50
_BLOCK_SUMS = ("flux", "sampled", "flux_revision", "sampled_revision", "ancestors")


class MarkedSums:
    """Running sums for each triple, kept at a few ``marks``. The last entry is the sum so far."""

    def __init__(self, marks: np.ndarray, size: int, shapes: dict[str, tuple[int, ...]]) -> None:
        self.marks = marks
        self.values = {
            name: np.zeros((size, len(marks) + 1, *shape)) for name, shape in shapes.items()
        }

    def add(self, triples: np.ndarray, first: int, terms: dict[str, np.ndarray]) -> None:
        """Add ``(count, triples, ...)`` terms, of which the first has the number ``first``.

        They are added one by one, so the bits of a sum do not depend on how time is cut into
        chunks.
        """
        for name, term in terms.items():
            values = self.values[name]
            totals = np.concatenate([values[triples, -1][None], term]).cumsum(axis=0)
            low, high = np.searchsorted(self.marks, [first, first + len(term)], side="right")
            values[triples, low:high] = totals[self.marks[low:high] - first].swapaxes(0, 1)
            values[triples, -1] = totals[-1]

    def take_over(self, marks: np.ndarray, values: dict[str, np.ndarray], reached: int) -> None:
        """Continue earlier sums. A mark that they passed without keeping it is given up."""
        self.marks = self.marks[(self.marks > reached) | np.isin(self.marks, marks)]
        old = np.append(np.searchsorted(marks, self.marks), len(marks))
        self.values = {name: values[name][:, old] for name in self.values}

    def cut(self, triples: np.ndarray, end: int, is_now: bool = False) -> "MarkedSums":
        """The sums of these triples alone, with the marks up to ``end``.

        ``is_now`` says that they have all come exactly as far as ``end``, which is then a mark too.
        """
        columns = np.flatnonzero(self.marks <= max(end, 0))
        marks = self.marks[columns]
        if is_now and marks[-1] < end:
            columns, marks = np.append(columns, -1), np.append(marks, end)
        cut = MarkedSums(marks, 0, {})
        columns = np.append(columns, columns[-1])
        cut.values = {name: x[triples][:, columns] for name, x in self.values.items()}
        return cut


def round_marks(end: int, digits: int, extra: int) -> np.ndarray:
    """The marks 0, ``extra`` and ``end``, and between them the numbers of so few ``digits``.

    A longer run has the same round ones, so it can extend this one.
    """
    rounded = np.outer(10 ** np.arange(10), np.arange(10**digits)).ravel()
    kept = rounded[(rounded >= end * _EARLIEST_MARK) & (rounded < end)]
    return np.unique([0, *kept, min(extra, end), end])


class RunningSums:
    """The progress, the faults and the sums of a sweep, with a row for each triple.

    ``steps`` sums over cloning steps, and ``blocks`` over the readings of the ancestral lines.
    """

    def __init__(self, settings: Settings, watched: dict[str, tuple[int, ...]]) -> None:
        size, lag = int(np.prod(settings.shape)), settings.lag_steps
        self.done = np.zeros(size, np.int64)
        self.fault, self.fault_step = np.zeros(size, np.int32), np.zeros(size, np.int64)
        marks = round_marks(settings.n_steps, 2, settings.burn_steps)
        self.steps = MarkedSums(marks, size, {"growth": (), "sample_fraction": ()})
        # Block k is read when block k + 1 ends, so there is one reading fewer than blocks.
        marks = round_marks(max(settings.n_steps // lag - 1, 0), 1, settings.burn_blocks)
        shapes = {f"watched.{name}": shape for name, shape in watched.items()}
        shapes |= dict.fromkeys(_BLOCK_SUMS, ())
        self.blocks = MarkedSums(marks, size, shapes)

    def add_steps(self, triples: np.ndarray, first: int, count: int, record: StepRecord) -> None:
        """Add the records of ``count`` steps from step ``first`` on, and note first faults."""
        growth, fraction, fault = (x.reshape(len(x), -1)[:count] for x in record[:3])
        self.steps.add(triples, first, {"growth": growth, "sample_fraction": fraction})
        self.done[triples] = first + count
        if fault.any():
            new = np.flatnonzero(fault.any(axis=0) & (self.fault[triples] == 0))
            step = (fault[:, new] > 0).argmax(axis=0)
            self.fault[triples[new]], self.fault_step[triples[new]] = fault[step, new], first + step

    def add_block(self, triples: np.ndarray, index: int, reading: Reading) -> None:
        """Add what was read of the ancestral lines in the block of this ``index``."""
        tally, revision, ancestors = jax.tree.map(lambda x: x.reshape(1, -1, *x.shape[2:]), reading)
        terms = {f"watched.{name}": value for name, value in (tally.watched or {}).items()}
        sums = zip(_BLOCK_SUMS, (*tally[:2], *revision[:2], ancestors), strict=True)
        self.blocks.add(triples, index, terms | {name: x for name, x in sums if x is not None})

    def reclock(self, triples: np.ndarray, old: Clock, new: Clock) -> None:
        """Restate what these triples have recorded, for steps that keep another clock."""
        growth, done = self.steps.values["growth"], self.done[triples, None]
        steps = np.minimum(np.append(self.steps.marks, done.max()), done)
        sums = np.where(steps < done, growth[triples], growth[triples, -1:])
        counts = np.diff(steps, prepend=0)
        rates = np.diff(sums, prepend=0) / np.maximum(counts, 1)
        growth[triples] = (new.growth(old.psi(rates)) * counts).cumsum(1)
        before, after = (x[:, -1:] / np.maximum(done, 1) for x in (sums, growth[triples]))
        ratio = old.steps_per_time(before) / new.steps_per_time(after)
        for name in ("flux", "flux_revision"):
            self.blocks.values[name][triples] *= ratio

    def so_far(self, settings: Settings) -> tuple[Settings, "RunningSums"] | None:
        """The largest finished sweep within an unfinished one, or None if it has made no step.

        That may be shorter, and have fewer realizations. Tiles run one after another, so some (s,
        N_c) pairs may be missing. They count as failed.
        """
        done = np.where(self.fault > 0, 0, self.done).reshape(-1, settings.n_realizations)
        most, best = 0, None
        for end in np.union1d(self.steps.marks, done)[1:].tolist():
            has_sums = done >= end if end in self.steps.marks else done == end
            counts = has_sums.sum(1)
            for count in np.unique(counts).tolist():
                if (work := end * count * np.count_nonzero(counts >= count)) > most:
                    most, best = work, (end, count, has_sums)
        if best is None:
            return None
        end, count, has_sums = best
        realizations = np.argsort(~has_sums, axis=1, kind="stable")[:, :count]
        triples = (np.arange(len(done))[:, None] * done.shape[1] + realizations).ravel()
        part = copy.copy(self)
        part.done, part.fault_step = np.full(len(triples), end), self.fault_step[triples]
        part.fault = np.repeat(has_sums.sum(1) < count, count)
        is_now = end not in self.steps.marks
        part.steps = self.steps.cut(triples, end, is_now)
        part.blocks = self.blocks.cut(triples, end // settings.lag_steps - 1, is_now)
        burn_steps = settings.burn_steps if 2 * settings.burn_steps <= end else end // 5
        return settings._replace(n_realizations=count, n_steps=end, burn_steps=burn_steps), part

    def columns(self) -> Iterator[tuple[str, np.ndarray]]:
        """Every array that has a row for each triple."""
        yield from ((name, getattr(self, name)) for name in ("done", "fault", "fault_step"))
        yield from self.steps.values.items()
        yield from self.blocks.values.items()
