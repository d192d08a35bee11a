"""The search at a finite time. The time is given, so only clones and realizations can be added."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxldf._analysis import fit, lines
from jaxldf._analysis.lines import Derivatives
from jaxldf._analysis.time_step import COARSENING, FACTORS, without_step
from jaxldf._contract import Form
from jaxldf._estimate.answer import Answer, settings_of
from jaxldf._estimate.plan import MARGIN, OUT_OF_TIME, PILOT, ROUNDING, ZERO, shapes_from, wide
from jaxldf._estimate.search import Search
from jaxldf._guiding.guide import Lesson
from jaxldf._population.poisson import in_exact_time
from jaxldf._search.derivatives import at_no_step, with_true_paths
from jaxldf._search.passage import Leg, Passage, passage
from jaxldf._search.phase import SAMPLES_PER_UNIT
from jaxldf._search.point import width_for
from jaxldf._search.trial import Extent, Failure, require_room
from jaxldf._sweep.runner import in_threads

#: In natural times: over which a guide fades in and out. Zero stands for no guide.
_FADES = (0.0, 0.5, 4.0)
_STRENGTHS = 8
_PILOT_HERDS, _FEWEST_REALIZATIONS, _MOST_GROWTH = 2, 48, 30
#: A long-time psi so many times that of this time belongs to states far from the start.
_FAR = 30
#: Below this variance of log Z, a population's weight is near its mean, and the 1 / N_c law holds.
_NARROW = 0.1
_SLOWEST_FALL = 0.9
#: The moments of A lean on the rarest paths more than Z does, and obey the 1 / N_c law later.
#: Until the smallest populations are narrow too, their bias is taken to fall as 1 / sqrt(N_c).
_FALL_OF_MOMENTS = 1 / 2
_LAW = "The populations are too small for the 1 / N_c law."
_UNBOUNDED = (
    "At long times psi seems to grow without bound, so paths too rare for any clone may outweigh "
    "the others at this time too."
)
_FAR_OUT = (
    "Paths far from the start grow at the rate {:.3g}. They are too rare for any clone, but may "
    "outweigh the others."
)


class Batch(NamedTuple):
    """Alike passages, and those at a longer step if the model has one."""

    shape: Extent
    fade: float
    step: float | None
    parts: tuple[Passage, ...] = ()
    #: How many herds have run since the pilots, so that none shares its seed.
    n_run: int = 0


class Summary(NamedTuple):
    psi: float
    noise: float
    bend: float
    step_error: float
    p_value: float
    #: Whether the variance falls with the number of clones as it should.
    is_lawful: bool
    derivatives: Derivatives


class FiniteSearch(Search):
    """It explores as any search does: for a guide, and to know what its clones may miss."""

    def __init__(self, *arguments: Any, t: float) -> None:
        super().__init__(*arguments)
        self.t = t
        self.batch: Batch | None = None
        self._visited: Any = None

    def answer(self, patience: float = np.inf) -> Answer:
        obstacle, pause = "", self.point.runner.seconds_left() - patience
        try:
            self.batch = self.batch or self._piloted()
            while isinstance(plan := self._planned(self.batch), tuple):
                if self.point.runner.seconds_left() < pause:
                    raise TimeoutError
                self.batch = self._run(*plan)
                self.report("measuring", [])
            obstacle = plan
        except TimeoutError:
            obstacle = OUT_OF_TIME
        except ValueError as error:
            if self.batch is None:
                raise error.examined() if isinstance(error, Failure) else error from None
            obstacle = f"A larger run failed: {str(error).partition('. ')[0]}."
        if self.batch is None:
            return Answer(np.nan, np.nan, obstacle, settings_of(self.point.model, [0], self.t, 0.0))
        return self._answer_from(self.batch, obstacle)

    def _piloted(self) -> Batch:
        """Among the ways to guide that do not fall short of another, the most efficient."""
        point, batches = self.point, list[Batch]()
        shape = Extent(width_for(point.layout(self._form(1), point.first_dt(), point.step)))
        step, errors = point.step, []
        while not batches:
            for fade in _FADES if self._form(1) else _FADES[:1]:
                try:
                    batches.append(self._run(Batch(shape, fade, step), _PILOT_HERDS))
                except ValueError as error:
                    errors.append(error)
            if not batches and (step is None or len(errors) > 2 * len(_FADES)):
                raise errors[0]
            step = step and step / COARSENING  # it may have been too long to be stable
        seen = [self._summary(batch) for batch in batches]
        assured = max(x.psi - 3 * x.noise - 5 * x.bend for x in seen)

        def price(k: int) -> tuple[bool, float]:
            own, part = seen[k], batches[k].parts[0]
            variance = part.log_z[-1].var() * (1 if own.is_lawful else 10)
            return own.psi + 3 * own.noise + 5 * own.bend < assured, variance * part.effort.sum()

        return batches[min(range(len(batches)), key=price)]._replace(n_run=0)

    def _planned(self, batch: Batch) -> tuple[Batch, int] | str:
        """A batch to add so many herds to; or why it stops, which is "" if it is done."""
        seen, part, goal = self._summary(batch), batch.parts[0], self.goal
        wanted, done = goal.tolerance(seen.psi) / MARGIN, len(part.effort)
        is_pilot = not batch.n_run
        if not is_pilot and not self._doubt(seen):
            return ""
        if wanted < self._rounding(seen.psi) and seen.noise < 2 * self._rounding(seen.psi):
            return ZERO if abs(seen.psi) < 5 * self._rounding(seen.psi) else ROUNDING
        new = batch
        if is_pilot or not seen.is_lawful or seen.bend - seen.noise / 2 > wanted / 4:
            larger = (x for x in shapes_from(batch.shape) if x.n_clones > 2 * batch.shape.n_clones)
            if (shape := next(larger, None)) is None:
                return "No larger populations can be run."
            new = new._replace(shape=shape._replace(n_herds=1), parts=())
        if batch.step and seen.step_error - seen.noise / 7 > wanted / 3:
            new = new._replace(step=batch.step / 2, parts=())
        per_herd = new.shape.slots / batch.shape.slots
        herds = done * min((seen.noise / (0.85 * wanted + 1e-300)) ** 2, _MOST_GROWTH) / per_herd
        fewest = (
            math.ceil(_FEWEST_REALIZATIONS / new.shape.per_herd) if not new.parts else done // 4 + 1
        )
        dearer = per_herd * (1 if new.step == batch.step else 2) / done
        seconds = 0.8 * self.share() * self.point.runner.n_workers
        affordable = seconds / (dearer * sum(x.seconds.sum() for x in batch.parts))
        if affordable < fewest:
            return OUT_OF_TIME
        most = min(affordable, self.most_effort / (dearer * part.effort.sum()))
        return new, max(int(min(herds - done * bool(new.parts), most)), fewest)

    def _run(self, batch: Batch, n_herds: int) -> Batch:
        parts = []
        for factor in FACTORS[: 1 if batch.step is None else len(batch.parts) or None]:
            legs = self._legs(batch, factor)
            require_room(self.point, legs[0].layout, batch.shape._replace(n_herds=4))

            def one(k: int, legs: Any = legs, factor: int = factor) -> Passage:
                found, ends = passage(
                    self.point, legs, batch.shape, batch.n_run + k, factor, *batch[:2]
                )
                self._visited = ends if factor == 1 else self._visited
                return found

            try:
                parts.append(in_threads(one, range(n_herds), 2 * self.point.runner.n_workers))
            except Failure:
                if factor < FACTORS[-1]:  # the longest step only tells the order of the error
                    raise
        earlier = [[x] for x in batch.parts] or [[] for _ in parts]
        pooled = (Passage.pooled(x + y) for x, y in zip(earlier, parts, strict=False))
        return batch._replace(parts=tuple(pooled), n_run=batch.n_run + n_herds)

    def _form(self, strength: float) -> Form | None:
        """A guide that is not in a family has only its full strength."""
        if not self.tracks or self.findings.is_rising:
            return None
        phase = self.best.phase
        if phase.form is None or phase.family is None or phase.theta is None:
            return phase.form
        return phase.family.form(strength * phase.theta)._replace(psi=phase.form.psi)

    def _legs(self, batch: Batch, factor: int = 1) -> list[Leg]:
        point, t = self.point, self.t
        is_sampled = any(x.phase.seen.is_sampled for x in self.tracks)
        longest = min(point.first_dt(), point.unit / (SAMPLES_PER_UNIT if is_sampled else 2))
        longest, step = min(longest, t / 4), None
        n_steps = round(t) if point.model.discrete else math.ceil(t / longest - 1e-9)
        if batch.step is not None:  # all of the time steps must divide t
            n_steps = math.ceil(t / max(longest, FACTORS[-1] * batch.step) - 1e-9)
            coarsest = t / n_steps / math.ceil(t / n_steps / FACTORS[-1] / batch.step - 1e-9)
            step = factor * coarsest / FACTORS[-1]
            n_steps *= (
                COARSENING if COARSENING * step <= coarsest and t / n_steps > 2 * longest else 1
            )
        dt = t / n_steps
        if not batch.fade:
            return [Leg(in_exact_time(point.layout(None, dt, step)), n_steps)]
        # The best guide looks ahead no further than to the end. At the start it may be steep.
        times, fade = (np.arange(n_steps) + 0.5) * dt, batch.fade * point.unit
        strengths = np.expm1(-times[::-1] / fade) * np.expm1(-0.5 - 2 * times / fade)
        return [
            Leg(in_exact_time(point.layout(self._form(level / _STRENGTHS), dt, step)), len([*own]))
            for level, own in itertools.groupby(np.round(strengths * _STRENGTHS))
        ]

    def _summary(self, batch: Batch) -> Summary:
        layout = self._legs(batch._replace(fade=0.0))[0].layout
        levels = [self._limits(x, batch.shape.sizes) for x in batch.parts]
        roughness, dt = batch.parts[0].roughness.mean(), float(layout.clock.dt)
        found = at_no_step(layout.orders, [x.derivatives for x in levels])
        found = with_true_paths(found, layout, roughness)
        trapezoid = dt * np.sqrt(2 * roughness) / 12 / self.t * (not layout.counts_steps)
        found = found._replace(mean_error=np.hypot(found.mean_error, trapezoid))
        if len(levels) == 1:
            return levels[0]._replace(derivatives=found)
        psi, noise, left, _ = without_step(layout.orders, [x[:2] for x in levels])
        return levels[0]._replace(psi=psi, noise=noise, step_error=left, derivatives=found)

    def _limits(self, part: Passage, sizes: np.ndarray) -> Summary:
        samples, count = part.log_z / self.t, part.log_z.shape[1]
        rounding = self._rounding(samples.mean())
        line = fit.fit_sizes(samples, sizes, max(rounding, self.goal.slack(samples.mean())))
        between = (part.mean - part.mean.mean(1, keepdims=True)) ** 2 * count / (count - 1)
        fall, found = _fall_of_bias(part.log_z), []
        is_narrow = part.log_z[0].var(ddof=1) < _NARROW
        fall_of_moments = fall if is_narrow else max(fall, _FALL_OF_MOMENTS)
        for own in (part.mean / self.t, (part.variance + between) / self.t):
            value, error = lines.size_limit(own, sizes)
            found.append((value, math.hypot(error, _beyond_the_fit(own, fall_of_moments))))
        bend = lines.CURVATURE * line.slope.value / sizes[-1]
        kappa = samples.var(1, ddof=1) * sizes + rounding**2 * sizes[-1]
        is_heavy = scipy.special.fdtrc(count - 1, count - 1, kappa[-1] / kappa[1] / 1.5) < 0.01
        is_harmless = np.ptp(samples) < self.goal.slack(samples.mean())
        (mean, mean_error), (spread, spread_error) = found
        # A is summed in 32 bits, which scatters it even where all paths have the same.
        spread_error = math.hypot(spread_error, (1e-6 * mean) ** 2 * self.t)
        return Summary(
            float(line.limit.value),
            float(fit.as_normal(line.limit)),
            math.hypot(bend, _beyond_the_fit(samples, fall)),
            0.0,
            line.p_value,
            bool(is_harmless or (line.p_value > fit.FALSE_ALARMS and not is_heavy)),
            Derivatives(mean, mean_error, spread, spread_error),
        )

    def _rounding(self, psi: float) -> float:
        coarseness = 0 if self._visited is None else self.point.model._rounding(self._visited)
        return (1e-6 + coarseness) * abs(psi) + 1e-8 / self.t * (self.point.s != 0)

    def _stderr(self, seen: Summary) -> float:
        return math.hypot(seen.noise, seen.bend, seen.step_error, self._rounding(seen.psi))

    def _doubt(self, seen: Summary) -> str:
        return _LAW * (not seen.is_lawful) or wide(self.goal, seen.psi, self._stderr(seen))

    def _missed(self, batch: Batch, psi: float) -> str:
        """Paths that no clone took have a chance of about one over their number, at most."""
        if not self.findings.is_explored:
            return f"The scouts did not finish. {OUT_OF_TIME}"
        best, part = self.best.phase, batch.parts[0]
        lead, paths = best.seen.psi - psi, batch.shape.slots * len(part.effort)
        least_lead = np.log(paths * max(self.goal.slack(psi) * self.t, 1 / paths)) / self.t
        if (far := self._far_floor()) - psi > least_lead:
            return _FAR_OUT.format(far)
        is_unreached = best.seen.psi - part.late_psi.mean() > lead / 2
        text = (
            f"A phase with psi = {best.seen.psi:.4g} was not reached within this time. The rare "
            "paths that reach it may outweigh the others."
        )
        # Only runs at long times could show that a rise has ended, and none are made here.
        has_soared = best.seen.psi > max(_FAR * abs(psi), 1 / self.t) and not best.seen.is_exact
        is_rising = self.findings.is_rising or (has_soared and not best.name)
        text = _UNBOUNDED if is_rising else text
        return text * bool(lead > least_lead and is_unreached and (best.name or is_rising))

    def _answer_from(self, batch: Batch, obstacle: str) -> Answer:
        point, seen, leg = self.point, self._summary(batch), self._legs(batch)[0]
        is_pilot = PILOT * (not batch.n_run)
        doubt = self._doubt(seen) or is_pilot
        reasons = doubt, self._missed(batch, seen.psi), obstacle * bool(doubt)
        settings = settings_of(point.model, batch.shape.sizes.tolist(), self.t, leg.layout.clock.dt)
        settings |= {
            "seeds": [point.seed],
            "guide": self.best.phase.label if batch.fade else "none",
            "burn_in": 0.0,
            "n_realizations": batch.parts[0].log_z.shape[1],
            **({} if batch.step is None else {"step": batch.step}),
        }
        return Answer(
            seen.psi,
            math.hypot(self._stderr(seen), self.goal.resolution(seen.psi)),
            " ".join(filter(None, reasons)),
            settings,
            seen.p_value,
            Lesson.of(point, self.best.phase, self.ladder) if self.tracks else None,
            self._visited,
            seen.derivatives,
        )


def _fall_of_bias(log_z: np.ndarray) -> float:
    """The factor on the bias for four times the clones, from ``(3, realizations)`` values.

    The mean of ``Z`` is exact at any size, so the bias of its logarithm is about half its variance,
    and falls as that does. The factor is 1/4 under the 1 / N_c law, but near 1 where the weights
    have heavy tails. Those also make a variance come out too low, so the slower fall counts.
    """
    variances = log_z.var(1, ddof=1) + 1e-100
    ratios = variances[1:] / variances[:-1]
    if variances[-1] < _NARROW:  # then only a fall that is slower beyond its error is a sign
        ratios = ratios[-1:] * np.exp(-np.sqrt(4 / log_z.shape[1]))
    return float(np.clip(ratios.max(), 1 / 4, _SLOWEST_FALL))


def _beyond_the_fit(samples: np.ndarray, fall: float) -> float:
    """An error for the bias that a fit of ``1 / N_c`` leaves, if that bias has this ``fall``.

    After a rise ``d`` from the middle size to the largest, ``d fall / (1 - fall)`` is still to
    come, of which the fit finds ``d / 3``. The fall is poorly known, so the rest counts twice.
    """
    rise = abs(samples[2].mean() - samples[1].mean())
    return 2 * rise * (fall / (1 - fall) - 1 / 3)
