"""What `guide="auto"` costs where plain cloning is right."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxldf as ldf
from benchmarks.measure import Row, cold, in_turns, seconds

#: A catalogue model of each kind, with ``x`` for one of its numbers; and four values of ``s``.
_SWEEPS = {
    "two states": ("two_state(x, 0.7)", [-1, 0.5, 1, 2]),
    "FA, 32 sites": ("fa(32, x + 0.2)", [-0.2, -0.15, -0.1, -0.05]),
    "FA at c = 0.3, slow to relax": ("fa(32, x)", [-0.2, -0.15, -0.1, -0.05]),
    "Ising, 4 x 4": ("ising(ldf.Grid((4, 4)), x / 2)", [-0.2, -0.1, 0.05, 0.1]),
    "zero range, 3 sites": ("zero_range(3, alpha=x)", [-0.2, -0.1, 0.1, 0.2]),
    "Ornstein-Uhlenbeck": ("ornstein_uhlenbeck(3 * x, power=2)", [-0.1, 0.5, 1, 2]),
    "tent map": ("tent_map(x)", [-1, -0.5, 0.5, 1]),
}
_GUIDES = None, "auto"


def _builder(call: str) -> Callable[[Any], Any]:
    return eval(f"lambda x: ldf.models.{call}", {"ldf": ldf})


def looking() -> Iterator[Row]:
    """`run` with its defaults at four s, over the same with guide=None"""
    # A look is remembered, so each call gets other numbers.
    fresh = (0.3 + 1e-4 * k for k in itertools.count())
    for name, (call, s) in _SWEEPS.items():
        build = _builder(call)

        def warm(guide: Any, build: Any = build, s: Any = s) -> float:
            return seconds(lambda: ldf.run(build(next(fresh)), s, guide=guide, progress=False))

        scripts = [f"x = 0.3; ldf.run(ldf.models.{call}, {s}, guide={x!r})" for x in _GUIDES]
        from_cold = in_turns(*(lambda x=x: cold(x).seconds for x in scripts), rounds=3)
        timers = [lambda x=x, warm=warm: warm(x) for x in _GUIDES]
        in_turns(*timers, rounds=1)
        compiled = in_turns(*timers)
        yield {
            "model": name,
            "plain, seconds": compiled[0],
            "auto / plain": compiled[1] / compiled[0],
            "plain, cold start": from_cold[0],
            "auto, cold start": from_cold[1],
        }


def checking() -> Iterator[Row]:
    """A gradient in s under jit for 16 keys, over the same with guide=None"""
    keys = jax.random.split(jax.random.key(0), 16)
    for name, (call, s) in _SWEEPS.items():
        model, timers = _builder(call)(0.3), []
        for guide in _GUIDES:
            slope = jax.grad(lambda s, key, m=model, x=guide: ldf.scgf(m, s, key, guide=x))
            slopes = jax.jit(jax.vmap(slope, (None, 0)))
            timers.append(lambda f=slopes, s=s[0] * 1.0: seconds(lambda: np.asarray(f(s, keys))))
        first, later = in_turns(*timers, rounds=1), in_turns(*timers, rounds=5)
        yield {
            "model": name,
            "plain, seconds": later[0],
            "auto / plain": later[1] / later[0],
            "plain, compilation": first[0] - later[0],
            "auto, compilation": first[1] - later[1],
        }
