"""Saved results, tables, plots and merging."""

import csv
import json
import pathlib
import pickle
import shutil

import matplotlib.figure
import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi
from stored.sweeps import CHECKPOINTED, GUIDED, GUIDED_BY_ITSELF

import jaxldf as ldf

STORED = pathlib.Path(__file__).parents[1] / "stored"
TWO, PSI = ldf.models.two_state(0.3, 0.7), -0.107738371067


def sweep(seed=0, model=TWO, **options):
    observe = {"up": lambda state: state, "both": lambda state: state == np.arange(2)}
    options = {"t_max": 100, "n_realizations": 8, "observe": observe} | options
    return plain.run(model, [-1, 0.5], [1000, 2000, 4000], seed=seed, **options)


@pytest.fixture(scope="module")
def result():
    return sweep()


def assert_same(first, second):
    assert first.to_xarray().identical(second.to_xarray())
    assert repr(first) == repr(second)


def test_a_result_and_its_estimate_come_back_whole(result, tmp_path):
    for found in (result, result.extrapolate()):
        found.save(tmp_path / "saved.npz")
        assert_same(ldf.load(tmp_path / "saved.npz"), found)
        assert_same(pickle.loads(pickle.dumps(found)), found)
    assert [path.name for path in tmp_path.iterdir()] == ["saved.npz"]


def test_numpy_alone_opens_it(result, tmp_path):
    result.save(tmp_path / "saved.npz")
    with np.load(tmp_path / "saved.npz", allow_pickle=False) as file:
        arrays = dict(file)
    assert np.array_equal(arrays["psi"], result.psi)
    settings = json.loads(str(arrays["metadata"]))
    assert (settings["model"], settings["seeds"]) == ("two_state(c=0.3, d=0.7)", [0])
    assert settings["versions"]["jaxldf"] == ldf.__version__


@pytest.mark.stored
@pytest.mark.parametrize("folder", sorted(STORED.glob("version-*")), ids=lambda path: path.name)
class TestEveryFormatVersion:
    """These files are never made again: a new format adds a folder."""

    def test_a_result(self, folder):
        stored = ldf.load(folder / "result.npz")
        with np.load(folder / "result.npz") as file:
            for name in ("psi", "stderr", "samples", "psi_tilde", "mean_observable"):
                np.testing.assert_allclose(getattr(stored, name), file[name], rtol=1e-12)
        assert set(stored.averages) == {"up"}
        assert_psi(stored.extrapolate(), PSI)

    def test_an_estimate(self, folder):
        stored = ldf.load(folder / "estimate.npz")
        assert stored.converged
        assert_psi(stored, PSI)
        assert np.isnan(stored.susceptibility) == (folder.name == "version-1")
        assert stored.transitions == []

    def test_its_guides(self, folder):
        stored = json.loads((folder / "log-h.json").read_text())
        assert len(stored) >= 3
        for kind, expected in stored.items():
            model, states = GUIDED[kind]
            guide = ldf.load(folder / f"guide-{kind}.npz")
            assert [float(guide(x, 0.5)) for x in states] == pytest.approx(expected, abs=1e-5)
            assert len(guide._for(model, 0.5)) == 1

    @pytest.mark.parametrize("kind", CHECKPOINTED)
    def test_a_checkpoint(self, folder, kind, tmp_path):
        model, s, exact = CHECKPOINTED[kind]
        path = tmp_path / "run.npz"
        path.write_bytes((folder / f"checkpoint-{kind}.npz").read_bytes())
        with np.load(path) as file:
            growth = file["growth"][:, -1]
        result = plain.run(model, s, 64, 100, 2, checkpoint=path)
        assert np.isin(growth, result._record.growth).all()
        assert result.psi == pytest.approx(exact, rel=0.2)


@pytest.mark.stored
@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/checkpoint-auto.npz")), ids=lambda x: x.parts[-2]
)
def test_a_stored_run_goes_on_under_the_guide_that_it_chose(path, tmp_path):
    written = ldf.load(path.with_name("auto.npz"))
    assert np.array_equal(ldf.load(path).samples, written.samples)
    model, s, n_clones, t_max, count = GUIDED_BY_ITSELF
    result = ldf.run(model, s, n_clones, 2 * t_max, count, checkpoint=shutil.copy(path, tmp_path))
    assert result.settings["guided_at"] == written.settings["guided_at"] == [s[1]]
    assert np.isin(written._record.growth[..., -1], result._record.growth).all()
    assert result.psi[1] == pytest.approx(oracles.lattice_psi("fa", s[1], n_sites=12, c=0.5), 0.01)


@pytest.mark.parametrize("damage", ["truncated", "empty", "text", "foreign", "newer", "incomplete"])
def test_a_damaged_file_is_named_and_left(result, tmp_path, damage):
    path = tmp_path / "saved.npz"
    result.save(path)
    arrays, whole = dict(np.load(path)), path.read_bytes()
    if damage in ("truncated", "empty", "text"):
        path.write_bytes({"truncated": whole[:-900], "empty": b"", "text": b"psi = 1"}[damage])
    elif damage == "incomplete":
        np.savez(path, **{name: x for name, x in arrays.items() if name != "course.growth"})
    else:
        np.savez(path, **({"x": 1} if damage == "foreign" else arrays | {"format_version": 99}))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"saved\.npz"):
        ldf.load(path)
    assert path.read_bytes() == before


def test_a_users_text_stays_text_in_a_spreadsheet(tmp_path):
    model = TWO._replace(_name='=HYPERLINK("x"),\nü')
    sweep(model=model, observe={"@sum": lambda state: state}).to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 6
    assert rows[0]["model"] == '\'=HYPERLINK("x"),\nü'
    assert "'@sum (mean)" in rows[0]
    assert float(rows[0]["s"]) == -1


def test_xarray_has_labelled_axes(result):
    data = result.to_xarray()
    assert data.samples.dims == ("s", "n_clones", "realization")
    assert data.psi.sel(s=0.5, n_clones=2000) == result.psi[1, 1]
    assert data.average_both.shape == (2, 3, 2)


def test_merging_pools_realizations(result):
    other = sweep(seed=1, n_realizations=4)
    merged = ldf.merge(result, other)
    assert np.array_equal(merged.samples, np.concatenate([result.samples, other.samples], -1))
    assert merged.settings["seeds"] == [0, 1]
    with pytest.raises(ValueError, match="seed 1 occurs twice"):
        ldf.merge(merged, other)
    with pytest.raises(ValueError, match="t max"):
        ldf.merge(result, sweep(seed=2, t_max=200))
    with pytest.raises(ValueError, match="model"):
        ldf.merge(result, sweep(seed=2, model=ldf.models.two_state(0.3, 0.71)))


@pytest.mark.parametrize("kind", ["psi", "rate", "time", "clones", "estimate"])
def test_plots_use_the_given_axes(result, kind):
    ax = matplotlib.figure.Figure().subplots()
    drawn = result.extrapolate().plot(ax) if kind == "estimate" else result.plot(ax, kind=kind)
    assert drawn is ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert ax.containers[0].has_yerr
    ax.figure.draw_without_rendering()
