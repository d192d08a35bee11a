"""Every number by which the controller decides, with its reason.

An *effort* is in nanoseconds of one core, counted from the operations of a kernel and never timed.
So a seed gives the same result on a busy machine; measured seconds only keep to the time limit.
Lengths of time are in units of tau, the time in which one part of the system changes.
"""

from typing import NamedTuple


class Policy(NamedTuple):
    # Comparing two runs.

    #: A difference is clear from this many standard errors, and suspect from half as many. A search
    #: makes some hundred comparisons, and chance should decide none of them.
    clearly: float = 4.0
    #: Cloning errs low, by kappa / (2 N_c) or a few times that where the law is not yet reached.
    #: A phase loses only if it is lower by more than this many times that bias.
    bias_allowance: float = 4.0
    #: Until its guide is trained, a phase must be this many times further behind to lose.
    training_caution: float = 3.0
    #: Short runs read the mean observable with a bias of about this share, even in the same phase.
    alike_means: float = 0.02
    #: Mean observables that differ by this share belong to two phases, whatever their guides.
    distinct_means: float = 0.25
    #: A psi or a bound that rises this many times above its first value suggests an infinite psi.
    soaring: float = 100.0
    #: The model's own start is the surest way into its phase. Another candidate in that phase
    #: replaces it only if it is cheaper by this factor.
    own_start_advantage: float = 2.0

    # The error budget, in shares of the tolerance or of the error that a trial aims at.

    #: The tolerance bounds a 95% interval, which reaches this many standard errors to each side.
    confidence: float = 1.96
    #: A trial aims to put the tolerance at this many standard errors, where 1.96 are needed. With
    #: less, it would often just miss; and repeating until it passes would bias the error bar.
    margin: float = 2.4
    #: A flaw below this share of the tolerance widens the error bar, and raises no doubt.
    slack: float = 0.2
    #: No test looks below the slack, so no error below this share of the tolerance is claimed.
    resolution: float = 0.05
    #: The 1 / N_c bias and the time step may each take this share of the error. Noise has the rest.
    systematic_share: float = 0.4
    #: Extrapolation in 1 / N_c is taken to leave this share of the bias of the largest population.
    residual_bias: float = 0.2

    # The length and the size of a trial.

    #: t_max >= max(40 tau, 5 / r, 3 / gap), for the slowest rate r that can shift psi and the gap
    #: to the next phase. A shorter run could look steady while it is still a transient.
    natural_times: float = 40.0
    slow_waits: float = 5.0
    gap_times: float = 3.0
    #: A run counts as long enough at this share of that, since time is rounded to whole steps.
    long_enough: float = 0.7
    #: Against a doubt, the run or the populations grow by at least this factor, so that it shows.
    remedy: float = 3.0
    #: The next size of population has this many times the clones, as within a trial.
    next_size: int = 4
    #: A trial has at most this many times the work of the run on which it is planned, at long and
    #: at finite times. Realizations pool at no cost, so a finite time grows in small steps: it then
    #: loses little if its time step proves too long, or the time limit cuts it off.
    most_growth: tuple[float, float] = (400.0, 4.0)
    #: A trial is extended by at least the first factor, and to at most the second times its planned
    #: length: its chunks must stay long enough to show the slow changes.
    extension: tuple[float, float] = (1.25, 4.0)
    #: Plans use this share of the time that is left, since speeds vary.
    time_share: float = 0.85
    #: The fewest realizations at long and at finite times. A finite time has no windows to pool
    #: its variance over, and skewed weights.
    realizations: tuple[int, int] = (12, 48)
    #: A trial in pieces is complete at this share of its work, since time is rounded to chunks.
    complete_share: float = 0.95

    # The time step.

    #: Its error is read from differences between steps, into which this share of the noise leaks.
    step_noise: float = 1 / 8
    #: A step that is too long shrinks by a factor in this range: enough to show, and not so far
    #: that one noisy reading makes the next trial unaffordable.
    step_shrinkage: tuple[float, float] = (1 / 8, 0.7)
    #: It doubles only if this many times its error would fit: four for h^2, and some room.
    step_doubling_room: float = 6.0

    # Training a guide.

    #: The length of the first pilot run. Each later one is twice as long, so slow modes settle.
    first_pilot: float = 2.0
    #: They grow within this range, as far as that effort allows.
    longest_pilot: tuple[float, float] = (16.0, 400.0)
    pilot_effort: float = 6e8
    #: The fewest rounds of training after which a stalled fit is believed, and the most.
    rounds: tuple[int, int] = (4, 9)
    #: A fit has stalled if it cuts the variance by less than this factor.
    least_gain: float = 1.3
    #: kappa is the variance of the local eigenvalue times twice its correlation time. From this
    #: many tau on, slow changes make the noise, and Galerkin's step does better than a fit.
    slow_noise: float = 8.0
    #: Galerkin's steps need many samples, so their last rounds have this many batches.
    polishing_batches: int = 4
    #: Pilot runs of one guide differ in cost by up to this factor, by chance.
    cost_noise: float = 1.3
    #: A guide that costs this many times as much as another is of a different quality. A phase then
    #: tries the leader's guide; and at the square of it, a new fit has gone wrong.
    far_dearer: float = 10.0
    #: A guide is polished once, where that pays. Long runs meet states that training did not, so
    #: when kappa has grown by this factor the guide is polished again, and at the square of it,
    #: fitted again.
    stale: float = 3.0
    #: A guide under which the clones still wander after this many runs loses its unbounded terms.
    most_wanderings: int = 3
    #: A new guide that gives a higher psi is run this many more times, in case that is a transient.
    confirmations: int = 2
    #: A guide that is learned for its own sake cannot gain once noise is this many times rounding.
    noise_floor: float = 3.0

    # What is worth its time.

    #: A guide is good enough once the rest of the search needs less effort than this.
    cheap_effort: float = 1e9
    #: The effort of trying a linear ansatz and a network, which is mostly compiling and fitting;
    #: and the slots times tau of their pilot runs.
    training_effort: tuple[float, float] = (4e9, 5e10)
    training_work: float = 3e5
    #: With fewer seconds left than this, training would not finish.
    training_seconds: float = 8.0
    #: An accelerator compiles a wider batch for a trial of more effort than this.
    widening_effort: float = 5e9
    #: The most that a trial may cost for the sake of the derivatives, once psi has converged.
    derivative_effort: float = 1.6e10

    # A phase that the clones may have lost.

    #: It is measured again at most so often, with ever more clones.
    most_retests: int = 2
    #: If the 1 / N_c bias is below this share of a fall, too few clones did not cause that fall.
    even_weights: float = 0.05


POLICY = Policy()
