"""Plain cloning beside C++, and the cost of a jump."""

import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxldf as ldf
from benchmarks.cases import (
    GENE,
    ORNSTEIN_UHLENBECK,
    SSEP,
    TWO_STATE,
    Case,
    gene_as_reactions,
    require_agreement,
)
from benchmarks.measure import Row, cold, in_turns, seconds
from jaxldf._jax.compiler import Tuning, cpu_options


def standard() -> Iterator[Row]:
    """The standard sweep"""
    cases = {
        "SSEP, 32 sites": SSEP,
        "SSEP, 64 sites": Case("ssep", 64, 0.5),
        "FA, 32 sites": Case("fa", 32, 1.0),
        "Ornstein-Uhlenbeck": ORNSTEIN_UHLENBECK,
        "SSEP, 8 x 8": Case("torus", 8, 0.25, t_max=20),
        "SSEP, 16 x 16": Case("torus", 16, 1 / 16, t_max=5),
        "a gene, as a `JumpProcess`": GENE,
        "a gene, as `reactions`": GENE,
    }
    for name, case in cases.items():
        model = gene_as_reactions() if "reactions" in name else case.model
        row = _beside_cpp(case, model)
        # The ratio of variances does not depend on N_c, so many small populations measure it.
        many = case._replace(n_clones=256, n_realizations=384)
        ours, cpp = many.ours(model), many.cpp()
        require_agreement(ours, cpp)
        ratio = np.mean(ours.variance / cpp.variance)
        gain = {"variance / C++": ratio, "at equal variance": row["speed-up"] / ratio}
        yield {"model": name} | row | gain


def inactive() -> Iterator[Row]:
    """An inactive phase: east(50, 0.5) at s = 0.1, where psi = -0.147662"""
    case = Case("east", 50, 1.0, (0.1,), t_max=400, n_realizations=32)
    row = _beside_cpp(case, case.model)
    yield row | {"psi": case.ours().samples.mean(), "C++ psi": case.cpp().samples.mean()}


def two_state() -> Iterator[Row]:
    """1024 populations of a two-state chain"""
    case = TWO_STATE._replace(n_realizations=256)
    require_agreement(case.ours(), case.cpp())
    large = case._replace(n_clones=10**6)
    cpp, ours, ours_large = in_turns(
        lambda: case.cpp().seconds,
        lambda: case.ours().seconds,
        lambda: large.ours().seconds,
        rounds=3,
    )
    yield {"N_c": "1024", "seconds": ours, "C++ seconds": cpp, "speed-up": cpp / ours}
    yield {"N_c": "1e6", "seconds": ours_large, "C++ seconds": "-", "speed-up": "-"}


def lengths() -> Iterator[Row]:
    """The cost of a jump in SSEP at half filling"""
    sizes = (32, 128, 256, 1024)
    cases = [
        Case("ssep", n, 1.0, (-0.02, -0.01), t_max=6400 // n, n_realizations=16) for n in sizes
    ]
    compiled = [case.ours().seconds for case in cases]
    times = in_turns(*(lambda case=case: case.ours().seconds for case in cases), rounds=5)
    costs = [
        1e9 * t / (32 * 1024 * c.t_max * c.n_sites / 2) for t, c in zip(times, cases, strict=True)
    ]
    for size, cost, first, later in zip(sizes, costs, compiled, times, strict=True):
        ratio = cost / costs[0]
        yield {"sites": size, "ns": cost, "over 32 sites": ratio, "compilation": first - later}


def diffusions() -> Iterator[Row]:
    """Nanoseconds for a step of one coordinate"""
    turning = np.float32([[-1, 0.5], [-0.5, -1]])
    linear = ldf.Diffusion(lambda key: np.zeros(2), lambda x: turning @ x, 1, 0.01, lambda x: x[0])
    cases = {
        "ring": (ldf.models.ring_diffusion(step=0.01), 1),
        "linear, in a plane": (linear, 2),
        "10 rotors": (ldf.models.active_rotors(10, step=0.01), 10),
        "200 rotors": (ldf.models.active_rotors(200, step=0.01), 200),
    }
    schemes = "euler", "second-order"
    for name, (model, size) in cases.items():
        case = Case(name, size, 0.1, t_max=max(20 // size, 1))
        timers = [lambda x=x, c=case, m=model: c.ours(m, scheme=x).seconds for x in schemes]
        in_turns(*timers, rounds=1)
        steps = len(case.s) * case.n_realizations * case.n_clones * size * case.t_max / 0.01
        costs = (1e9 * t / steps for t in in_turns(*timers, rounds=3))
        yield {"model": name} | dict(zip(schemes, costs, strict=True))


def in_a_jit() -> Iterator[Row]:
    """The standard sweep by `scgf`, inside the caller's jit"""
    for case in (SSEP, Case("fa", 32, 1.0), ORNSTEIN_UHLENBECK, GENE):
        model, keys = case.model, jax.random.split(jax.random.key(0), case.n_realizations)

        def psi(key: jax.Array, case: Case = case, model: Any = model) -> jax.Array:
            return ldf.scgf(model, case.s, key, case.n_clones, case.t_max, **case.options(model))

        programs = [jax.jit(jax.vmap(psi), compiler_options=x) for x in ({}, cpu_options(Tuning()))]
        timers = [
            lambda f=f, keys=keys: seconds(lambda: f(keys).block_until_ready()) for f in programs
        ]
        timers.append(lambda case=case, model=model: case.ours(model).seconds)
        in_turns(*timers, rounds=1)
        inside, tuned, outside = in_turns(*timers, rounds=5)
        ratios = {"scgf / run": inside / outside, "with run's options": tuned / outside}
        yield {"model": case.name, "run, seconds": outside} | ratios


def start_up() -> Iterator[Row]:
    """From starting Python to a printed table"""
    scripts = {
        "two states, 9 s, 3 N_c": "two_state(0.3, 0.7), [k / 4 - 1 for k in range(9)]",
        "SSEP with 32 sites, 4 s, 3 N_c": "ssep(32, 16), [-0.2, -0.1, -0.05, -0.02]",
    }
    for name, script in scripts.items():
        script = f"print(ldf.run(ldf.models.{script}, [256, 512, 1024]))"
        yield {"job": name, "seconds": in_turns(lambda x=script: cold(x).seconds, rounds=3)[0]}
    command = [sys.executable, "-m", "jaxldf", "--help"]
    yield {"job": "`jaxldf --help`", "seconds": seconds(lambda: subprocess.check_output(command))}


def _beside_cpp(case: Case, model: Any) -> Row:
    ldf.run(ldf.models.two_state(1, 1), 0, guide=None)  # start JAX; the next call only compiles
    first = case.ours(model).seconds
    ours, cpp = in_turns(lambda: case.ours(model).seconds, lambda: case.cpp().seconds)
    return {
        "compilation": first - ours,
        "seconds": ours,
        "C++ seconds": cpp,
        "speed-up": cpp / ours,
    }
