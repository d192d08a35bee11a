"""The loop in which the controller and a sampler take turns."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxldf._controller import decide
from jaxldf._controller.search import Action, Outcome, Search


def run_search(
    search: Search, sampler: Any, seconds: Callable[[], float] = lambda: np.inf
) -> Iterator[Search]:
    """The search after each round, until it ends or the executor's deadline comes.

    ``seconds()`` is the time that it may still take. The actions of a round run side by side, and
    those that finish before the deadline count.
    """

    def perform(number: int, results: list[Any], action: Action) -> None:
        with np.errstate(all="ignore"):
            results.append((action, sampler.perform(action, number)))

    is_late = False
    while not is_late and (actions := decide.next_actions(search, sampler.goal, seconds())):
        results: list[tuple[Action, Outcome]] = []
        task = functools.partial(perform, search.n_rounds, results)
        try:
            sampler.simulator.jobs.executor.map(task, actions)
        except TimeoutError:
            is_late = True
        in_order = [x for action in actions for x in results if x[0] is action]
        search = decide.updated(search, sampler.goal, in_order)
        yield search
