"""How a trial is planned: from the last run, and a budget for each part of the error.

A trial aims at the standard error ``sigma = tolerance / 2.4``. Its noise falls as one over the root
of the work (slots times time), its bias as ``1 / N_c``, and the error of its time step as ``h^p``.
Each law gives one setting: the work, the fewest clones, and the step.
"""

import math

import numpy as np

from jaxldf._controller.measurement import PER_BATCH, Measurement, Plan, Shape
from jaxldf._controller.policy import POLICY
from jaxldf._controller.search import Candidate, Goal, Measure, Purpose

#: The numbers of realizations that divide a batch evenly, and the widest block.
_PER_BATCH, _MOST_WIDTH = (PER_BATCH, 6, 3, 1), 4096
#: A trial also runs at 4 and 16 times the time step, which a pilot run does not.
_THREE_STEPS = 1 + 1 / 4 + 1 / 16


def plan_trial(
    goal: Goal, last: Measurement, least_time: float, seconds: float, most_work: float = 0.0
) -> Plan | None:
    """The next trial, or None if the ``seconds`` that are left allow none that could help.

    The last trial is extended if it only lacks work, and needs no more of it than ``most_work``.
    """
    # The doubts of a pilot run only say that it was brief.
    longer = POLICY.remedy if not (last.is_pilot or last.is_steady) else 1
    larger = POLICY.remedy if not last.is_pilot and last.needs_more_clones else 1
    larger = POLICY.remedy if last.is_pilot and goal.t < np.inf else larger
    least_time = max(least_time, longer * last.t_max)
    least_clones = max(fewest_clones(goal, last), larger * last.shape.n_clones)
    if goal.t < np.inf and not last.is_pilot:
        # A finite time infers its bias from how the variance of log Z falls with N_c, which may be
        # far off. So sizes are tried in turn: all earlier ones cost only a third of the last.
        least_clones = min(least_clones, POLICY.next_size * last.shape.n_clones)
    work = min(work_needed(goal, last), POLICY.most_growth[goal.t < np.inf] * last.work)
    step, seconds_per_work = last.step, last.seconds
    if last.step is not None:
        step = last.step if last.is_pilot else _next_step(goal, last, last.step)
        seconds_per_work *= _THREE_STEPS if last.is_pilot else last.step / step

    def affordable(n_batches: float) -> float:
        """The work that time allows. A batch runs on one worker."""
        return POLICY.time_share * seconds * min(n_batches, goal.n_workers) / seconds_per_work

    if step == last.step and least_clones <= last.shape.n_clones and not last.is_pilot:
        work = max(work, last.shape.slots * least_time, POLICY.extension[0] * last.work)
        reach = min(work, last.work + affordable(last.shape.n_batches))
        if POLICY.extension[0] ** 0.5 * last.work < reach <= most_work:
            return with_work(goal, Plan(last.shape, 0, step, extends=True), reach)

    least = _widened(goal, last, least_time, min(work, affordable(np.inf)))
    shape = _shape_for(goal, least, least_clones, least_time, work, affordable(np.inf))
    is_unlike = last.is_pilot or step != last.step or shape.n_clones > last.shape.n_clones
    if affordable(shape.n_batches) < last.work * (1 if is_unlike else POLICY.extension[0]):
        return None
    work = min(max(work, shape.slots * least_time), affordable(shape.n_batches))
    return with_work(goal, Plan(shape, 0, step), work)


def work_needed(goal: Goal, last: Measurement) -> float:
    """The work, in slots times time, that brings the noise down to its share of the error."""
    return last.work * (last.noise / _wanted_noise(goal, last)) ** 2


def fewest_clones(goal: Goal, last: Measurement) -> float:
    """The smallest N_c at which what extrapolation leaves of the bias is within its share.

    That rest is known from kappa, and from the fit of 1 / N_c as far as it stands out of the noise.
    """
    left = max(POLICY.residual_bias * last.bias, last.size_error - last.noise / 2)
    return last.shape.n_clones * left / (POLICY.systematic_share * _wanted_noise(goal, last))


def least_work(goal: Goal, last: Measurement, least_time: float) -> float:
    """`work_needed`, or more if the bias and the slow changes ask for it."""
    slots_per_clone = last.shape.slots / last.shape.n_batches / last.shape.n_clones
    slots_per_clone *= PER_BATCH / last.shape.per_batch
    return max(work_needed(goal, last), fewest_clones(goal, last) * slots_per_clone * least_time)


def is_good_enough(goal: Goal, last: Measurement) -> bool:
    """Whether the guide of this run needs no more training."""
    if goal.purpose is Purpose.GUIDE:
        return last.noise < POLICY.noise_floor * last.rounding
    is_cheap = work_needed(goal, last) * last.effort < POLICY.cheap_effort
    return is_cheap and not last.needs_more_clones


def plan_longer_lines(last: Measurement, most_effort: float, seconds: float) -> Plan | None:
    """A trial that is longer, for the sake of the derivatives; or None if it costs too much."""
    n_batches = max(last.shape.n_batches // 2, -(-POLICY.realizations[0] // last.shape.per_batch))
    shape = last.shape._replace(n_batches=n_batches)
    plan = Plan(shape, POLICY.extension[1] * last.t_max, last.step)
    is_affordable = plan.work * last.effort < most_effort and plan.work * last.seconds < seconds / 2
    return plan if is_affordable else None


def in_pieces(goal: Goal, candidate: Candidate, plan: Plan, least_time: float) -> Measure:
    """The first piece of a plan that is still to be run. It is all of it, unless it is saved."""
    done = candidate.run.work if plan.extends else 0.0
    piece = goal.most_effort / candidate.run.effort
    if goal.t == np.inf:  # the ancestral lines of a piece must still show the slow changes
        piece = max(piece, 2 * least_time * plan.shape.slots)
    n_pieces = max(math.ceil((plan.work - done) / piece), 1)
    most_work = POLICY.extension[1] * plan.work if goal.t == np.inf else np.inf
    candidate = candidate._replace(
        plan=plan if n_pieces > 1 else None,
        most_work=candidate.most_work if plan.extends else most_work,
    )
    return Measure(candidate, with_work(goal, plan, done + (plan.work - done) / n_pieces))


def with_work(goal: Goal, plan: Plan, work: float) -> Plan:
    """More work makes a run longer; or, where the time is given, adds realizations."""
    if goal.t == np.inf:
        return plan._replace(t_max=work / plan.shape.slots)
    shape = plan.shape._replace(n_batches=1)
    wanted = max(work / (shape.slots * goal.t), POLICY.realizations[1] / shape.per_batch)
    return plan._replace(shape=shape._replace(n_batches=math.ceil(wanted - 1e-6)), t_max=goal.t)


def shapes_from(goal: Goal, least: Shape) -> list[Shape]:
    """The shapes from ``least`` up by N_c, each with the fewest realizations and twice as many."""
    realizations = POLICY.realizations[goal.t < np.inf]
    shapes = [
        Shape(width, per_batch, factor * realizations // per_batch)
        for width in _widths_from(least.width)
        for per_batch in _PER_BATCH
        for factor in (1, 2)
        if width == least.width or per_batch < 6  # a narrower block has the others already
    ]
    return [shape for shape in shapes if shape.n_clones >= least.n_clones]


def _widths_from(least: int) -> list[int]:
    """Each is four times the one before, since every width must be compiled."""
    return [least * 4**k for k in range(7) if least * 4**k <= _MOST_WIDTH]


def _widened(goal: Goal, last: Measurement, least_time: float, work: float) -> Shape:
    """The last shape; or for a long trial on an accelerator, the widest one that its work fills."""
    if work * last.effort < POLICY.widening_effort:
        return last.shape
    n_batches = POLICY.realizations[goal.t < np.inf] // PER_BATCH
    wider = [Shape(width, PER_BATCH, n_batches) for width in _widths_from(last.shape.width)[1:]]
    free = [x for x in wider if x.slots <= min(goal.free_slots, work / least_time)]
    return max([last.shape, *free], key=lambda x: x.n_clones)


def _shape_for(
    goal: Goal, old: Shape, least_clones: float, least_time: float, work: float, affordable: float
) -> Shape:
    """The smallest with enough clones, or the largest that time allows.

    At the same work, more clones have less bias. So it takes more if the run stays twice as long as
    it must be, and no wider block has to be compiled.
    """
    every = shapes_from(goal, old)
    shapes = [x for x in every if x.slots * least_time <= affordable] or every[:1]
    needed = next((x for x in shapes if x.n_clones >= least_clones), shapes[-1])
    room = min(work, affordable) / (2 * least_time)
    if goal.free_slots:  # an accelerator is full at so many, and more would only load the host
        room = min(room, goal.free_slots)
    free = [x for x in shapes if x.width == old.width and x.slots <= room]
    return max([needed, *free], key=lambda x: (x.n_clones, x.slots))


def _wanted_noise(goal: Goal, last: Measurement) -> float:
    """What is left of the aim after the shares of the bias and the step, and after rounding."""
    n_systematic = 1 if last.step is None else 2
    aim = goal.tolerance(last.psi) / POLICY.margin
    variance = aim**2 * (1 - n_systematic * POLICY.systematic_share**2)
    return math.sqrt(max(variance - last.rounding**2, last.rounding**2 / 4, 1e-300))


def _next_step(goal: Goal, last: Measurement, step: float) -> float:
    """Shorter until its error is within its share; or twice as long, if that saves much time."""
    wanted = POLICY.systematic_share * goal.tolerance(last.psi) / POLICY.margin
    from_noise = POLICY.step_noise * last.noise
    clear_error = last.step_error - 2 * from_noise
    if goal.t < np.inf:  # its early trials are rough, and all their noise may pass for that error
        clear_error -= max(last.noise - _wanted_noise(goal, last), 0)
    if clear_error > wanted and last.step_error > last.rounding:
        shorter = (wanted / last.step_error) ** (1 / min(last.order, 2))
        return step * float(np.clip(shorter / POLICY.extension[0], *POLICY.step_shrinkage))
    work = max(work_needed(goal, last), 0 if last.is_steady else POLICY.remedy * last.work)
    is_dear = work * last.effort > POLICY.training_effort[0]
    has_room = POLICY.step_doubling_room * (last.step_error + from_noise) < wanted
    return 2 * step if is_dear and has_room else step
