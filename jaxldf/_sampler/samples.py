"""The states that populations held, and how often."""

from typing import Any, NamedTuple

import numpy as np

from jaxldf._population.kernel import slots
from jaxldf._tree import chosen, joined, numbers_of


class Samples(NamedTuple):
    """States of the largest populations, their ``log h``, and the realization of each."""

    states: Any
    log_h: np.ndarray
    realization: np.ndarray


class CountedStates(NamedTuple):
    """Distinct states. In an inactive phase a few of them stand for most samples."""

    states: Any
    #: Under the present guide, for the states that ``fresh`` counts.
    log_h: np.ndarray
    fresh: np.ndarray
    #: ``(4, states)``: by quarters of the realizations.
    counts: np.ndarray


def count_states(
    samples: Samples, earlier: Samples | None, most: int, random: np.random.Generator
) -> CountedStates:
    """Count the distinct states among random samples, until ``most`` have been found.

    The ``earlier`` samples make up at most a quarter of those to draw from.
    """
    n_fresh = slots(samples)
    if earlier is not None:
        some = random.permutation(slots(earlier))[: n_fresh // 3]
        samples = joined([samples, chosen(earlier, some)])
    order = random.permutation(slots(samples))
    numbers = numbers_of(samples.states)
    # A random projection tells distinct states apart by one number.
    marks = (numbers * random.normal(size=numbers.shape[1])).sum(1)[order]
    firsts = np.sort(np.unique(marks, return_index=True)[1])
    taken = len(order) if len(firsts) <= most else firsts[most]
    _, first, which = np.unique(marks[:taken], return_index=True, return_inverse=True)
    order, size = order[:taken], len(first)
    quarter, is_fresh = samples.realization[order] % 4, order < n_fresh
    counts = np.bincount(quarter * size + which, None, 4 * size).reshape(4, size)
    fresh = np.bincount(which, is_fresh, size)
    log_h = np.bincount(which, np.where(is_fresh, samples.log_h[order], 0), size)
    states = chosen(samples.states, order[first])
    return CountedStates(states, log_h / np.maximum(fresh, 1), fresh, counts)
