import csv
import io
import pathlib
import shlex
import subprocess
import sys

import jax
import numpy as np
import oracles
import pytest
import site_oracles
from agreement import assert_within

import jaxldf as ldf
from jaxldf._cli import check, main

TWO = "two_state c=0.3 d=0.7"


@pytest.fixture
def jaxldf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(line, status=0):
        try:
            returned = main(shlex.split(line))
        except SystemExit as stop:
            returned = stop.code
        shown = capsys.readouterr()
        assert returned == status, shown.err
        return shown

    return call


def columns(text, *names):
    rows = list(csv.DictReader(io.StringIO(text)))
    return [np.array([float(row[name]) for row in rows]) for name in names]


def psi(s):
    return oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, s)


def assert_right(text):
    s, found, stderr = columns(text, "s", "psi", "stderr")
    assert_within(found, stderr, psi(s), 1e-3)


def test_exact_with_a_range_as_typed(jaxldf):
    s, found = columns(jaxldf(f"exact {TWO} --s -1:1:9 --csv --plot psi.svg").out, "s", "psi")
    assert s.tolist() == np.linspace(-1, 1, 9).tolist()
    np.testing.assert_allclose(found, psi(s), atol=1e-13)
    assert "<svg" in pathlib.Path("psi.svg").read_text()


def test_run_saves_what_show_prints(jaxldf):
    sweep = f"run {TWO} --s -1,0.5 --clones 1e4,2e4,4e4 --time 200"
    table = jaxldf(f"{sweep} --out one.npz --plot one.png").out
    assert jaxldf("show one.npz").out == table
    assert pathlib.Path("one.png").read_bytes().startswith(b"\x89PNG")
    jaxldf(f"{sweep} --seed 1 --out two.npz --checkpoint state.npz")
    assert_right(jaxldf("show one.npz two.npz --extrapolate --csv").out)
    assert "occurs twice" in jaxldf("show one.npz one.npz", 2).err


def test_estimate(jaxldf):
    shown = jaxldf(f"estimate {TWO} --s 0.5 --rtol 1e-4 --max-seconds 3600 --csv --out psi.npz")
    assert columns(shown.out, "psi")[0] == pytest.approx(psi(0.5), rel=1e-4)
    assert ldf.load("psi.npz").converged


def test_a_chain_file_and_a_python_file(jaxldf):
    pathlib.Path("rates.csv").write_text("-0.3,0.3\n0.7,-0.7\n")
    assert_right(jaxldf("run rates.csv b=0,1 --s 0.5 --clones 10000 --csv").out)
    pathlib.Path("mine.py").write_text(
        "import jaxldf as ldf\n"
        "def model(c): return ldf.FiniteChain([[0, c], [0.7, 0]], b=[0, 1])\n"
        "def log_h(state, s): return -s * state\n"
    )
    assert_right(jaxldf("run mine.py:model c=0.3 --s 0.5 --guide mine.py:log_h --csv").out)


def test_notes_go_to_standard_error(jaxldf):
    shown = jaxldf(f"run {TWO} --s 0.5 --clones 4 --time 4000")
    assert "bias" in shown.err
    assert "bias" not in shown.out


def test_models_lists_the_catalogue(jaxldf):
    listed = jaxldf("models").out
    assert all(f"\n{name} " in f"\n{listed}" for name in ldf.models.__all__)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run esat --s 1", "Did you mean east?"),
        ("run east n_sites=9 --s 1", "'c'"),
        ("run east n_sites=9 c=0.5 size=3 --s 1", "size"),
        ("run east 9 --s 1", "name=value"),
        ("run two_state c=-1 d=1 --s 1", "rate c"),
        (f"run {TWO} --s 1:2", "first:last:count"),
        (f"run {TWO} --s nan", "finite"),
        (f"run {TWO} --s 1 --time 1e8 --out missing/x.npz", "does not exist"),
        (f"run {TWO} --s 1 --time 1e8 --plot x.doc", "--plot"),
        (f"run {TWO} --s 1 --out x.npz --checkpoint x.npz", "named twice"),
        ("run absent.py:model --s 1", "no file"),
        ("exact east n_sites=50 c=0.5 --s 1", "states"),
        ("show absent.npz", "absent.npz"),
    ],
)
def test_mistakes_get_one_clear_line(jaxldf, line, message):
    shown = jaxldf(line, 2)
    assert message in shown.err
    assert not shown.out


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxldf", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "estimate" in shown.stdout
    assert "numpy" not in shown.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("n_sites=2x2 periodic=false", ""),
        ("n_sites=edges.txt", "0 1\n0 2\n1 3\n2 3\n"),
        ("geometry=edges.txt", "A square\nsource;target\n1;2\n2;1\n1;3\n2;4\n3;4\n"),
        ("n_sites=edges.txt", "a b {}\na c {'colour': 1}\nb d {}\nc d {}\n"),
        ("n_sites=edges.txt", ",from,to\n0,a,b\n1,a,c\n2,b,d\n3,c,d\n"),
    ],
)
def test_a_geometry_is_a_shape_or_a_file_of_edges(jaxldf, words, text):
    pathlib.Path("edges.txt").write_text(text)
    (psi,) = columns(jaxldf(f"exact contact {words} lam=0.8 h=0.3 --s 0.2 --csv").out, "psi")
    moves = site_oracles.contact([(0, 1), (0, 2), (1, 3), (2, 3)], 0.8, 0.3)
    assert psi == pytest.approx(site_oracles.psi(moves, [1] * 4, 0.2), 1e-9)


@pytest.mark.study
def test_check_finds_this_device_sound(jaxldf):
    shown = jaxldf("check").out
    assert f"jax {jax.__version__}" in shown
    assert shown.count("  ok\n") == len([*check.checks(), *check.other_calls({"seed": 0})]) > 14


def test_check_reports_a_wrong_value_and_a_failure(jaxldf, monkeypatch):
    sound = next(check.checks())
    cases = [sound._replace(psi=psi(0.5) * 1.001), sound._replace(s=np.nan), sound]
    monkeypatch.setattr(check, "checks", lambda: cases)
    monkeypatch.setattr(check, "other_calls", lambda common: [])
    rows = jaxldf("check --devices 1", 1).out.splitlines()[4:]
    assert [rows[0].split()[-1], "FAILED" in rows[1], rows[2].split()[-1]] == ["WRONG", True, "ok"]
    assert rows[-1].endswith("2 failed.")


@pytest.mark.parametrize("name", ["state.npz", "guide.npz", "other.npz", "data.csv", "model.py"])
def test_out_replaces_nothing_but_a_result(jaxldf, name):
    pathlib.Path("model.py").write_text("import jaxldf\nmodel = jaxldf.models.two_state(1, 1)\n")
    pathlib.Path("data.csv").write_text("s,measured\n1,2\n")
    np.savez("other.npz", x=1)
    ldf.learn_guide(ldf.models.two_state(1, 1), 0.5).save("guide.npz")
    jaxldf("estimate model.py:model --s 0.5 --checkpoint state.npz")
    before = pathlib.Path(name).read_bytes()
    assert name in jaxldf(f"estimate model.py:model --s 0.5 --out {name}", 2).err
    assert pathlib.Path(name).read_bytes() == before


@pytest.mark.parametrize("name", ["psi.npz", "psi.csv"])
def test_out_replaces_a_result(jaxldf, name):
    jaxldf(f"run {TWO} --s 0.5 --out {name}")
    for s in (1, 2):
        jaxldf(f"estimate {TWO} --s {s} --out {name}")
    text = ldf.load(name).to_csv() if name.endswith("npz") else pathlib.Path(name).read_text()
    np.testing.assert_allclose(columns(text, "psi")[0], psi(2), rtol=1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{TWO} c=0.9", "c is given twice, as 0.3 and 0.9"),
        (f"{TWO} --out table.xlsx", "'npz', 'csv'; got 'xlsx'"),
        ("model.py:build", "model.py:build failed with NameError"),
    ],
)
def test_a_mistake_of_the_hand_is_named(jaxldf, words, message):
    pathlib.Path("model.py").write_text("def build():\n    return missing\n")
    assert message in jaxldf(f"estimate {words} --s 0.5", 2).err
