"""What each folder here holds: a sweep for each kernel, and single files of each sort.

`python tests/stored/sweeps.py FOLDER` writes them for a new format version.
"""

import json
import pathlib
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxldf as ldf
from jaxldf import models

#: 256 and 64 lie within a factor of four, and so do 24 and 16.
SIZES = [256, 16, 64, 24]
STORED_TIME, LONGER_TIME = 20, 40


def walk(size):
    state = np.arange(size)
    ends = np.tile(state, 2), np.r_[np.roll(state, 1), np.roll(state, -1)]
    return ldf.FiniteChain(scipy.sparse.csr_array((1.0 + ends[1] % 3, ends)), b=state % 2)


def leaky_ring():
    """Its slow rule is too slow for the fast path at s = 3, but not at s = -0.1."""
    return ldf.Lattice(9, [("10", "01", 1.0), ("1", "0", 1e-3, 1), ("0", "1", 1e-3)])


SWEEPS = {
    "occupation": (lambda: models.two_state(0.3, 0.7), {}),
    "occupation-guided": (lambda: models.two_state(0.3, 0.7), {"guide": "learn"}),
    "occupation-discrete": (
        lambda: ldf.FiniteChain.from_probabilities([[0.9, 0.1], [0.4, 0.6]], a=1),
        {},
    ),
    "indexed-dense": (lambda: walk(42), {}),
    "indexed-sparse": (lambda: walk(600), {}),
    "local-moves": (lambda: models.fa(40, 0.3), {"observe": {"density": jnp.mean}}),
    "local-moves-long": (lambda: models.open_asep(300, 1, 0.5, 1, 1, 0, 0), {}),
    "guided-moves": (lambda: models.east(20, 0.5), {"guide": "learn"}),
    "all-moves": (lambda: models.ssep(8, 4), {"guide": lambda n, s: s * n[0]}),
    "two-layouts": (leaky_ring, {"s": [3, -0.1]}),
    "jumps": (lambda: models.zero_range(2), {}),
    "jumps-guided": (lambda: models.zero_range(1), {"guide": "learn"}),
    "euler": (lambda: models.active_rotors(2, step=0.05), {"scheme": "euler"}),
    "euler-guided": (
        lambda: models.ring_diffusion(step=0.05),
        {"guide": "learn", "scheme": "euler"},
    ),
    "second-order": (lambda: models.ring_diffusion(step=0.05), {"scheme": "second-order"}),
    "steps": (models.tent_map, {"selection": "rounding"}),
    "site-attempts": (lambda: models.ssep(ldf.Grid((4, 4)), 8), {}),
    "site-jumps-guided": (lambda: models.east(ldf.Grid((3, 3), False), 0.5), {"guide": "learn"}),
    "birth-death": (lambda: models.two_state(0.3, 0.7), {"method": "birth-death"}),
    "continuous-time": (lambda: models.ssep(6, 3), {"method": "continuous-time"}),
}
GUIDED = {
    "table": (models.two_state(0.3, 0.7), [0, 1]),
    "windows": (models.ssep(16, 8), [np.arange(16) % 2, np.arange(16) // 8]),
    "pairs": (models.ssep(8, 4), [np.arange(8) % 2, np.arange(8) // 4]),
    "network": (models.ornstein_uhlenbeck(power=2), [0.0, 1.0]),
    "terms": (models.ornstein_uhlenbeck(power=2), [0.0, 1.0]),
    "blocks": (models.fa(ldf.Grid((3, 3)), 0.3), [np.eye(3, dtype=int), np.ones((3, 3), int)]),
    "particles": (models.free_rotors(4), [np.arange(4.0), np.zeros(4)]),
    "box": (models.zero_range(1), [np.array([0]), np.array([3])]),
}
#: With ``s`` and psi.
CHECKPOINTED = {
    "chain": (models.two_state(0.3, 0.7), 0.5, -0.107738371067),
    "lattice": (models.ssep(12, 6), -0.5, 4.6546249424),
    "diffusion": (models.ornstein_uhlenbeck(), 0.5, 0.125),
}
#: Plain cloning misses the inactive phase at the second ``s``. From format version 3 on.
GUIDED_BY_ITSELF = models.fa(20, 0.5), [-0.1, 0.3], 128, 50, 4


def run(name, t_max, **changes):
    build, own = SWEEPS[name]
    options = {"s": [-0.1, 0.05], "n_clones": SIZES, "n_realizations": 2, "dt": 1, "lag": 4}
    options |= {"guide": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldf.ConvergenceWarning)  # these runs are tiny
        return ldf.run(**({"model": build(), "t_max": t_max} | options | own | changes))


def write_sweeps(folder):
    folder.mkdir(parents=True)
    for name in SWEEPS:
        path = folder / f"{name}.checkpoint.npz"
        run(name, STORED_TIME, checkpoint=path)
        stored = path.read_bytes()
        run(name, LONGER_TIME, checkpoint=path).save(folder / f"{name}.result.npz")
        path.write_bytes(stored)


def write_single_files(folder):
    two, log_h = models.two_state(0.3, 0.7), {}
    result = ldf.run(two, 0.5, [1000, 2000, 4000], observe={"up": lambda state: state})
    result.save(folder / "result.npz")
    ldf.estimate(two, 0.5).save(folder / "estimate.npz")
    ldf.estimate(models.fa(14, 0.3), -0.2, checkpoint=folder / "search.npz")
    for kind, (model, states) in GUIDED.items():
        if kind == "network":  # only format version 1 has it
            continue
        guide = ldf.learn_guide(model, 0.5, pairs=kind == "pairs")
        guide.save(folder / f"guide-{kind}.npz")
        log_h[kind] = [float(guide(x, 0.5)) for x in states]
    (folder / "log-h.json").write_text(json.dumps(log_h) + "\n")
    for kind, (model, s, _) in CHECKPOINTED.items():
        ldf.run(model, s, 64, 50, 2, checkpoint=folder / f"checkpoint-{kind}.npz")
    ldf.run(*GUIDED_BY_ITSELF, checkpoint=folder / "checkpoint-auto.npz").save(folder / "auto.npz")


if __name__ == "__main__":
    write_sweeps(pathlib.Path(sys.argv[1], "sweeps"))
    write_single_files(pathlib.Path(sys.argv[1]))
