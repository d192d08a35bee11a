"""Populations from the model's own start to a finite time.

``<exp(-s A_t)>`` is the product of their mean weights. A guide is faded in and out, and each change
of it is undone by weights: so are the end terms ``h(x_0) / h(x_t)``.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxldf._contract import state_size
from jaxldf._population.herd import Stretch
from jaxldf._population.layout import Layout
from jaxldf._search.point import Point, herd_of, key_from, resampled
from jaxldf._search.trial import Extent, Failure, by_size, growth_of
from jaxldf._sweep.runner import Job
from jaxldf._tree import chosen

#: A job is at most so many steps, since it cannot be stopped.
_MOST_STEPS = 64
#: Roughly the nanoseconds that a job takes to begin and end, for each number of a slot.
_SETTING_UP = 15


class Leg(NamedTuple):
    layout: Layout
    n_steps: int


class Passage(NamedTuple):
    """Arrays are ``(sizes, realizations)``, or have one entry for each herd."""

    log_z: np.ndarray
    #: Of ``A_t`` along the lines, within each population.
    mean: np.ndarray
    variance: np.ndarray
    #: For each herd: the growth rate late in the middle, the roughness of a sampled ``b``,
    #: nanoseconds by `Layout.effort`, and seconds of a worker.
    late_psi: np.ndarray
    roughness: np.ndarray
    effort: np.ndarray
    seconds: np.ndarray

    @classmethod
    def pooled(cls, parts: Sequence["Passage"]) -> "Passage":
        return cls(*(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)))


def passage(point: Point, legs: Sequence[Leg], shape: Extent, *purpose: Any) -> tuple[Passage, Any]:
    """Of one herd; and its last states.

    Raises:
        Failure: if a population fails.
    """
    random, sizes = point.random("passage", *purpose), shape.blocks * shape.width
    firsts, size = np.cumsum(sizes) - sizes, sizes.sum()
    states = resampled(point.own_states(int(size), *purpose), size, random)
    log_z, added, log_h = np.zeros(len(sizes)), np.zeros(size), np.zeros(size)
    rates, sums = list[float](), np.zeros(3)
    setting_up = _SETTING_UP * (5 + state_size(point.model._state))

    def run(layout: Layout, steps: int) -> Stretch:
        job = Job(herd_of(layout, shape.blocks), key_from(random), states, steps, 1, list)
        [[end]], seconds = point.runner.run([job])
        if fault := int(end.fault.max()):
            raise Failure(point, job, fault)
        sums[:] += (
            end.sample_moments[2],
            size * (layout.effort() * end.turns + 10 * steps + setting_up),
            seconds,
        )
        return end

    for layout, n_steps in legs:
        gain, shares = _weighed(run(layout, 0).log_h - log_h, firsts, sizes)
        parents = _parents(shares, firsts, sizes, random)
        states, added, log_z = chosen(states, parents), added[parents], log_z + gain
        for steps in np.diff([*range(0, n_steps, _MOST_STEPS), n_steps]).tolist():
            end, (dt, shift, _) = run(layout, steps), layout.clock
            growth = growth_of([end], shape.blocks, 1)[0] + shift * dt * steps
            states, log_h, log_z = end.states, end.log_h.astype(float), log_z + growth
            added = added[end.ancestors] + end.flux + dt * end.sampled.astype(float)
            rates += itertools.repeat(by_size(growth)[-1].mean() / (dt * steps), steps)
    gain, shares = _weighed(-log_h, firsts, sizes)
    mean = np.add.reduceat(shares * added, firsts)
    variance = np.add.reduceat(shares * (added - np.repeat(mean, sizes)) ** 2, firsts)
    late = np.mean(rates[len(rates) // 2 : 3 * len(rates) // 4 + 1])
    totals = np.array([late, sums[0] / len(rates), *sums[1:]])[:, None]
    return Passage(*map(by_size, (log_z + gain, mean, variance)), *totals), states


def _weighed(
    log_weights: np.ndarray, firsts: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each population's mean weight, and each slot's share of its population."""
    if not np.isfinite(log_weights).all():
        raise ValueError("the guide's log_h was NaN or infinite")
    top = np.maximum.reduceat(log_weights, firsts)
    weights = np.exp(log_weights - np.repeat(top, sizes))
    total = np.add.reduceat(weights, firsts)
    return top + np.log(total / sizes), weights / np.repeat(total, sizes)


def _parents(
    shares: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Systematic selection within each population."""
    places = np.arange(sizes.sum()) + np.repeat(random.random(len(sizes)), sizes)
    parents = np.searchsorted(np.cumsum(shares * np.repeat(sizes, sizes)), places, "right")
    return np.clip(parents, np.repeat(firsts, sizes), np.repeat(firsts + sizes - 1, sizes))
