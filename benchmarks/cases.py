"""The standard sweep: 4 values of s, 8 realizations, 1024 clones and t = 100."""

import functools
import os
import pathlib
import subprocess
import time
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxldf as ldf

_FOLDER = pathlib.Path(__file__).parent


class Timed(NamedTuple):
    seconds: float
    #: ``(s, realizations)`` estimates of psi.
    samples: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self.samples.var(-1, ddof=1)


class Case(NamedTuple):
    """One sweep, which both programs can run."""

    name: str
    n_sites: int
    dt: float
    s: tuple[float, ...] = (-0.2, -0.1, -0.05, -0.02)
    n_clones: int = 1024
    t_max: float = 100
    n_realizations: int = 8

    @property
    def model(self) -> Any:
        if self.name == "gene":
            return _gene()
        if self.name == "torus":
            return ldf.models.ssep(ldf.Grid((self.n_sites,) * 2), self.n_sites**2 // 2)
        arguments = {
            "ssep": (self.n_sites, self.n_sites // 2),
            "fa": (self.n_sites, 0.3),
            "east": (self.n_sites, 0.5),
            "two_state": (0.3, 0.7),
            "ornstein_uhlenbeck": (1, 1, 2, 0.01),
        }
        return getattr(ldf.models, self.name)(*arguments[self.name])

    def ours(self, model: Any = None, **options: Any) -> Timed:
        """By default the same algorithm as the C++: plain cloning, with Euler's steps."""
        began, model = time.perf_counter(), model or self.model
        options = self.options(model) | options
        sizes = self.n_clones, self.t_max, self.n_realizations
        result = ldf.run(model, self.s, *sizes, progress=False, **options)
        return Timed(time.perf_counter() - began, result.samples)

    def options(self, model: Any) -> dict[str, Any]:
        scheme = "euler" if isinstance(model, ldf.Diffusion) else None
        return {"dt": self.dt, "guide": None, "scheme": scheme}

    def cpp(self) -> Timed:
        sizes = self.n_sites, self.n_clones, self.t_max, self.dt, self.n_realizations
        printed = subprocess.check_output([_baseline(), self.name, *map(str, (*sizes, *self.s))])
        seconds, *samples = map(float, printed.split())
        return Timed(seconds, np.reshape(samples, (len(self.s), -1)))


SSEP = Case("ssep", 32, 1.0)
ORNSTEIN_UHLENBECK = Case("ornstein_uhlenbeck", 0, 0.1, (-0.2, 0.5, 1, 2))
TWO_STATE = Case("two_state", 0, 0.1, (-1, 0.5, 1, 2))
GENE = Case("gene", 0, 1.0, (-0.05, -0.02, 0.02, 0.05))


def _gene() -> ldf.JumpProcess:
    """The state is the promoter and the proteins. It switches, makes one, or loses one."""
    return ldf.JumpProcess(
        init=lambda key: jnp.array([0, 1]),
        rates=lambda x: jnp.array([0.1, 1 + 9 * x[0], x[1]]),
        jump=lambda x, k: jnp.array([x[0] ^ (k == 0), x[1] + (k == 1) - (k == 2)]),
        a=lambda x: jnp.array([0, 1, 0]),
    )


def gene_as_reactions() -> ldf.JumpProcess:
    making = {"Off -> Off + P": 1, "On -> On + P": 10}
    others = {"Off <-> On": (0.1, 0.1), "P ->": 1}
    return ldf.models.reactions(making | others, {"Off": 1, "P": 1}, a=dict.fromkeys(making, 1))


def require_agreement(first: Timed, second: Timed) -> None:
    """A ratio of times means nothing unless both programs compute the same thing."""
    error = np.sqrt(sum(x.variance / x.samples.shape[-1] for x in (first, second)))
    means = first.samples.mean(-1), second.samples.mean(-1)
    if np.any(abs(means[0] - means[1]) > 5 * error + 0.005 * abs(means[0])):
        raise RuntimeError(f"the programs disagree: {means[0]} and {means[1]}, +- {error}")


@functools.cache
def _baseline() -> pathlib.Path:
    program = _FOLDER.parent / "build" / "baseline"
    program.parent.mkdir(exist_ok=True)
    flags = ["-O3", "-march=native", "-fno-math-errno", "-fopenmp", "-std=c++17"]
    compiler = os.environ.get("CXX", "g++")
    subprocess.run([compiler, *flags, _FOLDER / "baseline.cpp", "-o", program], check=True)
    return program
