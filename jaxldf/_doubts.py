"""Reasons not to trust a value, as codes. Decisions read the codes; only users read the words."""

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple


class ConvergenceWarning(UserWarning):
    """A result's error bar should not be trusted. The message says why, and what to try."""


_GUIDE = 'use guide="learn" or ldf.estimate'
_MORE_CLONES = f"raise n_clones, or {_GUIDE}"


class Code(enum.Enum):
    """What was found; and perhaps advice, for a caller who chooses the settings."""

    # A longer run may cure these.
    DRIFT = "The estimate still drifts after the burn-in (by {:.2g})", "raise t_max and burn_in"
    FEW_STEPS = "The run has too few steps to show that it settled", "raise t_max"
    MEMORY = "The run is too short for its slowest changes"
    SETTLING = "The clones are still settling under their guide"
    WANDERING = "The guided clones have not come to rest"
    SHORT_RUN = "The run is too short for slow changes to show"
    SLOW_MOVE = "The time scales are far apart: a move of rate {:.2g} needs a run of length {:.2g}"
    NEAR_PHASE = "Another phase lies only {:.2g} lower, and the run is too short to mix with it"
    SHORT_LAG = (
        "-dpsi/ds moves by {:.2g} when ancestral lines are read later",
        "raise lag and t_max",
    )

    # More clones, or a better guide, may cure these.
    COLLAPSED = "The effective sample size is {:.1f} of {} clones", f"shorten dt, or {_GUIDE}"
    NO_LAW = "psi does not follow the 1/N_c law (p = {:.1g})", _MORE_CLONES
    HEAVY_TAILS = "The populations are too small for the 1/N_c law"
    SLOW_VARIANCE = (
        "The variance falls as N_c^{:.1f}, not as 1/N_c, so psi may be far larger, or infinite",
        _MORE_CLONES,
    )
    NOT_CONVEX = "psi is not convex here, so a value nearby is biased", _MORE_CLONES
    BIASED = (
        "The 1/N_c bias, about {:.1g}, exceeds the error bar",
        "call extrapolate() on a sweep over several n_clones",
    )

    # Something higher may have been missed.
    BELOW_RESTING = (
        "psi is below {:.6g}, which the paths that rest in one state already give",
        _GUIDE,
    )
    FAR_PATHS = "Paths far from the start already give psi near {:.3g}, so a phase was missed"
    FAR_PATHS_SOAR = (
        "Paths far from the start already give psi near {:.3g}, so a phase was missed, or psi may "
        "be infinite"
    )
    MISSED_PHASE = (
        "Populations started from {} give the larger psi = {:.6g}, so a phase was missed or the "
        "start is not forgotten",
        f"raise t_max, or {_GUIDE}",
    )
    RIVAL = "Another phase, near psi = {:.4g}, may be the higher"
    RISING = "Ever higher values turned up: psi may be infinite, or rest on a slow change"
    SLID = (
        "The clones do not stay in this phase: in longer runs they slid to a lower one, with psi = "
        "{:.4g}. A better guide may hold them, from guide= or features="
    )
    NEVER_AT_REST = (
        "The value holds if the clones come to rest, which takes longer than the run; within that "
        "time psi was {:.4g}"
    )
    CLASH = "It breaks the convexity of psi beside s = {:g}, so one of the two is wrong"
    UNREACHED_PHASE = (
        "A phase with psi = {:.4g} was not reached within this time. The rare paths that reach it "
        "may outweigh the others"
    )
    UNREACHED_PATHS = (
        "Paths far from the start grow at the rate {:.3g}. They are too rare for any clone, but "
        "may outweigh the others"
    )
    UNBOUNDED = (
        "At long times psi seems to grow without bound, so paths too rare for any clone may "
        "outweigh the others at this time too"
    )

    # The error bar is too wide, or not to be had.
    WIDE = "The 95% interval, +-{:.2g}, exceeds the tolerance of {:.2g}"
    PILOT = "Only a pilot run was made"
    FEW_REALIZATIONS = "n_realizations = {} cannot give a reliable error bar", "use at least 8"
    ONE_SIZE = "One n_clones cannot show the 1/N_c bias", "sweep three or more"
    LONG_STEP = (
        "The time step shifts psi by about {:.1g}, more than the error bar",
        "shorten the step, or use extrapolate() or ldf.estimate",
    )

    # Why no more was done.
    OUT_OF_TIME = "The time limit was reached: raise max_seconds, or the tolerance"
    STOPPED = "The call was stopped before this value was checked: repeat it"
    ROUNDING = "Rounding allows no smaller error: raise rtol or atol"
    COARSE = (
        "The states are so far from the origin that rounding to 32 bits blurs their changes: "
        "centre them, give a period, or turn on JAX's 64 bits"
    )
    ZERO = "psi is zero within its error, so no relative tolerance can be met: give atol"
    FAILED = "A run failed: {}"
    RAN_AWAY = "A run broke down: {}"
    #: Whole sentences, such as those that a file holds.
    TEXT = "{}"

    def __call__(self, *details: Any) -> "Doubt":
        return Doubt(self, details)


class Doubt(NamedTuple):
    code: Code
    #: The numbers in its text.
    details: tuple[Any, ...] = ()


def has_any(doubts: Iterable[Doubt], *codes: Code) -> bool:
    return any(doubt.code in codes for doubt in doubts)


def in_words(doubts: Iterable[Doubt], with_advice: bool = False) -> str:
    sentences = []
    for code, details in doubts:
        finding, *advice = code.value if isinstance(code.value, tuple) else [code.value]
        text = ": ".join([finding.format(*details), *(advice if with_advice else ())])
        sentences.append(text if code is Code.TEXT else f"{text}.")
    return " ".join(sentences)
