"""`learn_guide`: train in each phase at each ``s``, and keep the best."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxldf._contract import Origin, Process, Wishes, require_known
from jaxldf._guiding.guide import Guide, Lesson
from jaxldf._numerics.platform import free_programs, unchecked, working_on
from jaxldf._search.board import Board
from jaxldf._search.explore import explored
from jaxldf._search.phase import Aim
from jaxldf._search.point import Point
from jaxldf._search.training import at_rest, climbed
from jaxldf._sweep.hosts import Team, make_team
from jaxldf._sweep.runner import Runner
from jaxldf._sweep.settings import checked_s, checked_seed
from jaxldf.exact._solved import Solved, solved

_AIM = Aim(lambda seen: seen.noise < 3 * seen.rounding, lambda psi: 1e-4 * abs(psi))


def learn_guide(
    model: Process,
    s: Any,
    *,
    seed: int = 0,
    features: Callable[[Any], Any] | None = None,
    window: int | None = None,
    pairs: bool = False,
    progress: bool | None = None,
    devices: Any = None,
) -> Guide:
    """Learn ``h`` by minimising the variance of ``(L_s h) / h`` over the population's own states.

    Scouts look for phases, since each phase near a first-order transition is an optimum of its
    own. The guide with the largest ``psi`` is kept, with its start.

    Args:
        model: a finite chain (``log h`` is a table), sites (a sum over windows or blocks), or a
            jump process or diffusion (linear, quadratic and higher terms; a table for few counts).
        s: a number or an array.
        seed: the same call with the same seed gives the same guide on a CPU.
        features: for those two, a function of the state that the terms read in place of the state.
        window: for sites, the side of a window; by default the widest that runs at full
            speed, or 2 with pairs.
        pairs: for sites, whether to couple all pairs of sites too. It suits conserved
            particles, at a cost per move that grows with the lattice.
        progress, devices: as in `run`.

    Example:
        >>> import jaxldf as ldf
        >>> model = ldf.models.two_state(0.3, 0.7)
        >>> guide = ldf.learn_guide(model, s=[-1, 0.5])
        >>> ldf.run(model, [-1, 0.5], n_clones=100, guide=guide).psi.round(4)
        array([ 0.5477, -0.1077])
    """
    model, s, seed = require_known(model), checked_s(s), checked_seed(seed)
    wishes = Wishes(features, window, bool(pairs), is_plain=True)
    return learned_guide(model, s, seed, wishes, make_team(devices), progress)


def learned_guide(
    model: Process, s: np.ndarray, seed: int, wishes: Wishes, team: Team, progress: bool | None
) -> Guide:
    ladder = model._families(wishes)
    if not ladder:
        raise TypeError(
            f"a guide cannot be learned for a {type(model).__name__}, which has no rates to look "
            "at: pass your own log_h(state, s) as guide"
        )
    values = list(dict.fromkeys(s.ravel().tolist()))
    free_programs()
    with (
        working_on(team.devices[0]),
        unchecked(),
        Runner(team.devices) as runner,
        Board(runner, progress) as board,
    ):

        def lesson(value: float) -> Lesson:
            if (exact := solved_lesson(model, value)) is not None:
                return exact[1]
            point = Point.of(model, value, seed, runner)
            phase = explored(point, ladder, _AIM, report=board.reporter(value)).ranking.phases[0]
            for family in ladder[1:]:
                if family.is_linear and not _AIM.is_enough(phase.seen):
                    phase = climbed(point, phase, family, _AIM)
            return Lesson.of(point, at_rest(point, phase, _AIM), ladder)

        lessons = dict(zip(values, board.map(lesson, values), strict=True))
    return Guide._of(model, s, [lessons[x] for x in s.ravel().tolist()], wishes.features, seed)


def solved_lesson(
    model: Process, s: float, starts: Sequence[int] = ()
) -> tuple[Solved, Lesson] | None:
    """The exact guide, for a process whose states are listed."""
    if (listed := model._listed()) is None:
        return None
    start = listed[0].start + np.isin(np.arange(len(listed[0].start)), starts)
    if (found := solved(listed[0]._replace(start=start), model.discrete, s)) is None:
        return None
    return found, Lesson(listed[1](found.log_h)._replace(psi=found.psi), "table", {}, Origin())
