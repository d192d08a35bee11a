"""A GPU or a TPU beside the CPU of the same machine. It needs no network and no compiler."""

import functools
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxldf as ldf
from benchmarks.measure import Row, seconds

#: The clones of a run, in 16 realizations. A CPU is full at the second size.
_CLONES, _REALIZATIONS = (2**14, 2**17, 2**20), 16
#: The time limit of one `estimate` or `curve`, which keeps the whole under eight minutes.
_MOST_SECONDS = 30


class Kind(NamedTuple):
    name: str
    model: Any
    s: float
    #: The ends of its curve.
    span: tuple[float, float]
    #: Its moves per unit time, or None if its observable counts them.
    pace: float | None = None


def kinds() -> list[Kind]:
    models, square = ldf.models, ldf.Grid((6, 6), False)
    gene = {"Off -> Off + P": 1, "On -> On + P": 10, "Off <-> On": (0.1, 0.1), "P ->": 1}
    return [
        Kind("ssep(32, 16)", models.ssep(32, 16), -0.1, (-0.3, -0.05)),
        Kind("East, open 6 x 6", models.east(square, 0.5), -0.1, (-0.3, -0.05)),
        Kind("a gene", models.reactions(gene, {"Off": 1, "P": 1}), -0.02, (-0.05, -0.01)),
        Kind("ring_diffusion", models.ring_diffusion(1, 1, 1, 0.01), -0.5, (-1, -0.2), 100),
        Kind("tent_map(0.3)", models.tent_map(0.3), 1.0, (0.2, 1), 1),
    ]


def device() -> Iterator[Row]:
    """Moves per second against the number of clones, and seconds to an answer"""
    if (name := jax.default_backend()) == "cpu":
        sys.exit("this benchmark needs a GPU or a TPU, and JAX finds none")
    print(jax.devices()[0].device_kind)
    for kind in kinds():
        rates = {f"{name}, {size:,}": _moves_per_second(kind, size, name) for size in _CLONES}
        on_cpu = _moves_per_second(kind, _CLONES[1], "cpu")
        row = {x: f"{rate:.1e}" for x, rate in ({"cpu": on_cpu} | rates).items()}
        yield {"model": kind.name} | row | {"best / cpu": max(rates.values()) / on_cpu}
    for kind in kinds():
        calls = {"estimate": (ldf.estimate, kind.s), "curve": (ldf.curve, *kind.span)}
        yield {"model": kind.name} | {
            f"{label}, {place}": _time_to_answer(call, kind.model, s, place)
            for label, (call, *s) in calls.items()
            for place in ("cpu", name)
        }


def _moves_per_second(kind: Kind, size: int, place: str) -> float:
    """Of a whole call of `run` with plain cloning, once it has compiled."""
    sizes = size // _REALIZATIONS, 100, _REALIZATIONS
    options: Any = {"guide": None, "devices": place, "progress": False}
    run = functools.partial(ldf.run, kind.model, kind.s, *sizes, **options)
    result = run()
    moves = size * result.t_max * (kind.pace or float(result.mean_observable))
    return moves / min(seconds(run) for _ in range(1 if place == "cpu" else 2))


def _time_to_answer(call: Any, model: Any, s: list[float], place: str) -> str:
    """The seconds with compilation, and how many points converged unless all did."""
    jax.clear_caches()
    began = time.perf_counter()
    found = call(model, *s, max_seconds=_MOST_SECONDS, devices=place, progress=False)
    taken, converged = time.perf_counter() - began, np.ravel(found.converged)
    return f"{taken:.1f}" + ("" if converged.all() else f" ({converged.sum()} of {converged.size})")
