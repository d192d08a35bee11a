"""Checkpoints, results and guides of every kernel, as each format version wrote them."""

import json
import pathlib
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored import sweeps

import jaxldf as ldf
from jaxldf._storage import files
from jaxldf._sweep import tiles
from jaxldf._sweep.sweep import Sweep

STORED = pathlib.Path(sweeps.__file__).parent
#: The versions of one sweep follow each other, so that they share its programs.
CHECKPOINTS = sorted(STORED.glob("*/sweeps/*.checkpoint.npz"), key=lambda x: (x.name, x))
#: These are the sweep "local-moves" with an accelerator's allocations, and stopped part of the way.
SPECIAL = {"accelerator", "interrupted"}
QUICK = {"occupation"}
#: These kernels have since come to spend their random bits otherwise.
OTHER_BITS = {"all-moves", "local-moves", "two-layouts", "jumps", "jumps-guided"}
OTHER_BITS |= {"site-jumps-guided", "birth-death", "continuous-time", "euler", "euler-guided"}
pytestmark = pytest.mark.filterwarnings("ignore:the .* cannot be compared between JAX")


def name_of(path):
    name = path.name.partition(".")[0]
    return "local-moves" if name in SPECIAL else name


def case(path):
    marks = () if name_of(path) in QUICK else pytest.mark.stored
    return pytest.param(path, id=f"{path.parts[-3]}-{path.name.partition('.')[0]}", marks=marks)


def first_new_growth(result, steps):
    record = result._record
    mark = np.searchsorted(record.marks, steps)
    return record.growth[..., mark + 1] - record.growth[..., mark]


@pytest.fixture
def first_clones(monkeypatch):
    """For each (s, N_c, realization) triple, the clones with which its run goes on."""
    seen, load = {}, Sweep._loaded

    def loaded(sweep, executor, group, tile, resume):
        chunks = load(sweep, executor, group, tile, resume)
        clones = np.array(jax.tree.leaves(chunks.state.population.clones)[0])
        for place, triple in np.ndenumerate(group.triples[tile.members]):
            if resume and sweep.sums.done[triple] <= sweeps.STORED_TIME:
                seen.setdefault(int(triple), clones[place])
        return chunks

    monkeypatch.setattr(Sweep, "_loaded", loaded)
    return seen


def stored_clones(path):
    """The same from the file, read with NumPy alone."""
    with np.load(path) as file:
        metadata = json.loads(str(file["metadata"]))
        names = [name for name in file if re.fullmatch(r"population\.\d+\.0", name)]
        rows = [row for name in names for row in file[name]]
    if "version-1" not in path.parts:
        pairs = [pair for group in metadata["groups"] for pair in group["pairs"]]
    else:
        pairs = pairs_of_version_1(path)
    width = metadata["n_realizations"]
    triples = [pair * width + k for pair in pairs for k in range(width)]
    return dict(zip(triples, rows, strict=True))


def pairs_of_version_1(path):
    """The sizes fall. Within a group of sizes, each kernel has a group of its own."""
    place = {size: k for k, size in enumerate(sweeps.SIZES)}
    groups, kernels = [[256, 64], [24, 16]], [[0], [1]] if "two-" in path.name else [[0, 1]]
    return [
        s * len(place) + place[size]
        for sizes in groups
        for values in kernels
        for size in sizes
        for s in values
    ]


@pytest.mark.parametrize("path", [*map(case, CHECKPOINTS)])
def test_a_checkpoint_resumes_with_each_population_in_its_place(path, tmp_path, first_clones):
    name, before = name_of(path), files.read(path).arrays
    written = ldf.load(path.with_name(f"{name}.result.npz"))
    found = sweeps.run(name, sweeps.LONGER_TIME, checkpoint=shutil.copy(path, tmp_path))
    stored = stored_clones(path)
    assert before["done"].any()
    for triple in np.flatnonzero(before["done"]):  # the others had not started, and hold zeros
        assert np.array_equal(first_clones[triple], stored[triple])
    growth = found._record.growth.reshape(len(before["done"]), -1)
    marks = np.searchsorted(found._record.marks, before["done"])
    # The sums are restated for this machine's clock, whose shift may be an eigenvalue.
    kept = growth[np.arange(len(growth)), marks]
    np.testing.assert_allclose(kept, before["growth"][:, -1], rtol=0, atol=1e-9)
    if path.name.partition(".")[0] not in SPECIAL | OTHER_BITS:
        # Another machine may round differently, which later steps would amplify.
        new, old = (first_new_growth(x, sweeps.STORED_TIME) for x in (found, written))
        assert np.mean(np.isclose(new, old, rtol=1e-3, atol=1e-6)) > 0.8
    assert np.isfinite(found.samples).all()
    again = sweeps.run(name, sweeps.LONGER_TIME, checkpoint=tmp_path / path.name)
    assert np.array_equal(again.samples, found.samples)
    found.settings["seeds"] = [1]
    assert ldf.merge(written, found).n_realizations == 4


@pytest.mark.parametrize("path", sorted(STORED.glob("*/sweeps/*.result.npz")), ids=name_of)
def test_a_result_opens_whole(path):
    result = ldf.load(path)
    with np.load(path) as file:
        for name in ("psi", "stderr", "samples", "mean_observable", "ancestors", "drift"):
            np.testing.assert_allclose(getattr(result, name), file[name], rtol=1e-12)


@pytest.mark.parametrize("path", sorted(STORED.glob("*/guides/*.npz")), ids=name_of)
def test_a_guide_has_the_values_that_it_had(path):
    features = (lambda n: jnp.array([n[0], n[0] == 0])) if path.stem == "features" else None
    guide = ldf.load(path, features=features)
    states, log_h = json.loads(path.with_name("log-h.json").read_text())[path.stem].values()
    np.testing.assert_allclose([[guide(x, s) for x in states] for s in guide.s], log_h, atol=1e-5)


@pytest.mark.long
def test_a_checkpoint_keeps_its_allocations_on_another_device(tmp_path, monkeypatch):
    options = {"n_clones": [16, 64], "s": -0.1}
    whole = sweeps.run("indexed-dense", 40, **options)
    sweeps.run("indexed-dense", 20, checkpoint=tmp_path / "run.npz", **options)
    allocations = tiles.make_allocations
    monkeypatch.setattr(
        tiles, "make_allocations", lambda settings, kernel, _: allocations(settings, kernel, False)
    )
    monkeypatch.setattr(tiles.Group, "best_shape", lambda *_: (3, 2))
    resumed = sweeps.run("indexed-dense", 40, checkpoint=tmp_path / "run.npz", **options)
    np.testing.assert_allclose(resumed.samples, whole.samples, rtol=1e-5)
