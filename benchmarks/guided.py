"""`estimate` from a cold start, and what a trained guide buys."""

import pathlib
import time
from collections.abc import Iterator

import matplotlib.figure
import numpy as np

import jaxldf as ldf
from benchmarks.cases import Case, Timed
from benchmarks.measure import Row, cold

#: East: DMRG, from the data of arXiv:2209.14089. TASEP: Bethe ansatz. The rest have closed forms,
#: but for the square, from the neural network of Machine-learning-and-complex-systems/DPT.
_TARGETS = [
    ("east(50, 0.5)", -0.1, 1e-5, 1.4291649),
    ("east(50, 0.5)", -0.1, 3e-6, 1.4291649),
    ("east(50, 0.5)", 0.01, 1e-3, -0.057160),
    ("east(50, 0.5)", 0.1, 1e-3, -0.147662),
    ("east(ldf.Grid((6, 6), False), 0.5)", 0.1, 1e-3, -0.555482),
    ("asep(100, 50, 1, 0)", -0.1, 1e-4, 2.8433132389),
    ("glauber(100, 0.6)", -0.2, 1e-4, 9.0766707969),
    ("glauber(100, 0.6)", 0.2, 1e-4, -7.0168921236),
    ("ornstein_uhlenbeck(power=2)", 2, 1e-5, (1 - 5**0.5) / 2),
    ("ring_diffusion(1, 1, 1)", -0.5, 1e-5, 0.5015104985),
    ("tent_map(0.3)", 1, 1e-3, np.log(0.3**2 + 0.7**2)),
]
_EAST = Case("east", 50, 1.0, (-0.1,), n_realizations=128)
_PLOT = pathlib.Path(__file__).parents[1] / "docs" / "error-against-time.png"


def estimate() -> Iterator[Row]:
    """`estimate` from a cold start, with compilation and training"""
    for model, s, rtol, exact in _TARGETS:
        taken, _, (psi, stderr, converged, guide) = cold(
            f"x = ldf.estimate(ldf.models.{model}, {s}, {rtol})\n"
            "found = float(x.psi), float(x.stderr), bool(x.converged), x.settings[0]['guide']"
        )
        yield {
            "model": model,
            "s": s,
            "rtol": rtol,
            "seconds": taken,
            "psi": f"{psi:.7f} +- {stderr:.7f}",
            "reference": f"{exact:.7f}",
            "relative error": f"{abs(psi / exact - 1):.1e}",
            "converged": "yes" if converged else "NO",
            "guide": guide,
        }


def efficiency() -> Iterator[Row]:
    """Efficiency, 1 / (variance x seconds), once the guide is trained"""
    began = time.perf_counter()
    guide = ldf.learn_guide(_EAST.model, _EAST.s, progress=False)
    training = time.perf_counter() - began
    guided = [_EAST.ours(guide=guide) for _ in range(2)][-1]
    yield _gain("east(50, 0.5) at s = -0.1, over C++", training, guided, _EAST.cpp())

    case = Case("", 0, 0.1, (-0.5,), n_realizations=64)
    yield _over_unguided(ldf.models.ring_diffusion(1, 1, 0.3), case)
    case = Case("", 0, 0.5, (-0.1,), n_clones=256, t_max=20, n_realizations=64)
    yield _over_unguided(ldf.models.ssep(ldf.Grid((8, 8)), 32), case, pairs=True)


def _over_unguided(model: ldf.Diffusion | ldf.SiteProcess, case: Case, **options: bool) -> Row:
    began = time.perf_counter()
    guide = ldf.learn_guide(model, case.s, progress=False, **options)
    training = time.perf_counter() - began
    runs = [[case.ours(model, guide=x) for _ in range(2)][-1] for x in (guide, None)]
    return _gain(f"{model._description()} at s = {case.s[0]}, over unguided", training, *runs)


def error_against_time() -> Iterator[Row]:
    """The error of east(50, 0.5) at s = -0.1 against the time of a run, as plotted"""
    guide = ldf.learn_guide(_EAST.model, _EAST.s, progress=False)
    programs = {
        "C++": Case.cpp,
        "jaxldf": Case.ours,
        "jaxldf, guided": lambda case: case.ours(guide=guide),
    }
    ax = matplotlib.figure.Figure(figsize=(6, 4), layout="constrained").subplots()
    for name, program in programs.items():
        cases = [_EAST._replace(n_realizations=32, t_max=t) for t in (100, 100, 400, 1600)]
        runs = [program(case) for case in cases][1:]
        errors = np.array([np.sqrt(np.mean((x.samples - _TARGETS[0][-1]) ** 2)) for x in runs])
        times = [x.seconds / 32 for x in runs]
        ax.errorbar(times, errors, errors / np.sqrt(2 * 32), marker="o", capsize=3, label=name)
        yield {"program": name, "seconds per population": times[-1], "rms error": errors[-1]}
    ax.set(xscale="log", yscale="log", xlabel="wall seconds per population of 1024 clones")
    ax.set(ylabel=r"rms error of $\psi$", title="East model, 50 sites, $s = -0.1$")
    ax.legend()
    ax.figure.savefig(_PLOT, dpi=110)


def _gain(name: str, training: float, guided: Timed, plain: Timed) -> Row:
    variance, cost = plain.variance[0] / guided.variance[0], guided.seconds / plain.seconds
    figures = {"variance cut": variance, "cost of a run": cost, "efficiency": variance / cost}
    return {"case": name, "training, seconds": training} | figures
