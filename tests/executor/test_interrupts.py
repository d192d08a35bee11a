"""What a call has found when it is stopped, and who else may open its checkpoint."""

import pathlib
import shutil
import signal
import time

import numpy as np
import oracles
import pytest
from agreement import assert_psi, assert_within

import jaxldf as ldf
from jaxldf._cli import main
from jaxldf._controller.search import Candidate
from jaxldf._estimate.study import Study
from jaxldf._storage import files
from jaxldf._sweep.running_sums import RunningSums

STORED = pathlib.Path(__file__).parents[1] / "stored"
TWO = ldf.models.two_state(0.3, 0.7)


def psi(s):
    return oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, s)


@pytest.fixture
def ctrl_c(monkeypatch):
    """``ctrl_c(owner, name, count)`` presses it once that method has been called so often."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)

    def press(owner, name, count):
        method, calls = getattr(owner, name), iter(range(1, 10**9))

        def counted(*arguments):
            found = method(*arguments)
            if next(calls) == count:
                signal.raise_signal(signal.SIGINT)
                time.sleep(0.5)  # for the main thread to hear it
            return found

        monkeypatch.setattr(owner, name, counted)

    yield press
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("t_max", [1e4, 1e8])
def test_a_stopped_run_keeps_its_sums(ctrl_c, tmp_path, t_max):
    ctrl_c(RunningSums, "add_steps", 20)
    with pytest.raises(KeyboardInterrupt, match="result") as stop:
        ldf.run(TWO, 0.5, t_max=t_max, dt=1, checkpoint=tmp_path / "run.npz")
    found = stop.value.result
    assert 100 < found.t_max < t_max
    assert "was stopped" in found.notes.item()
    assert_psi(found, psi(0.5))
    assert np.array_equal(ldf.load(tmp_path / "run.npz").samples, found.samples)


@pytest.mark.cpu
def test_values_of_s_that_a_stopped_run_never_reached_are_nan(ctrl_c):
    ctrl_c(RunningSums, "add_steps", 40)
    s = np.linspace(0.1, 1, 20)
    with pytest.raises(KeyboardInterrupt) as stop:
        ldf.run(TWO, s, t_max=200)
    found = stop.value.result
    reached = np.isfinite(found.psi)
    assert 0 < reached.sum() < len(s)
    np.testing.assert_allclose(found.psi[reached], psi(s[reached]), rtol=0.03)


def test_a_stopped_curve_keeps_its_points(ctrl_c, tmp_path):
    ctrl_c(Study, "answer", 7)
    with pytest.raises(KeyboardInterrupt) as stop:
        ldf.curve(TWO, -3, 3, checkpoint=tmp_path / "curve.npz")
    for found in (stop.value.result, ldf.load(tmp_path / "curve.npz")):
        assert 7 <= found.s.size < ldf.curve(TWO, -3, 3).s.size
        np.testing.assert_allclose(found.psi, psi(found.s), atol=1e-9)


def test_a_stopped_search_keeps_its_last_measurement(ctrl_c):
    ctrl_c(Candidate, "after", 2)
    with pytest.raises(KeyboardInterrupt) as stop:
        ldf.estimate(ldf.models.fa(14, 0.3), [-0.2], 1e-5, max_seconds=3600)
    found = stop.value.result
    assert "was stopped" in found.reason[0]
    assert_psi(found, oracles.lattice_psi("fa", found.s, n_sites=14, c=0.3))


def test_a_stopped_command_prints_its_table_and_replaces_no_file(ctrl_c, tmp_path, capsys):
    ldf.estimate(TWO, 0.5).save(out := tmp_path / "whole.npz")
    ctrl_c(RunningSums, "add_steps", 20)
    words = ["run", "two_state", "c=0.3", "d=0.7", "--s", "0.5", "--time", "1e6", "--out"]
    assert main([*words, str(out)]) == 130
    assert "-0.10" in capsys.readouterr().out
    assert isinstance(ldf.load(out), ldf.Estimate)


def test_a_finished_checkpoint_opens_as_its_result(tmp_path):
    result = ldf.run(TWO, [0.5, 1], observe={"up": lambda x: x}, checkpoint=tmp_path / "run.npz")
    opened = ldf.load(tmp_path / "run.npz")
    for name in ("samples", "mean_observable", "s", "n_clones"):
        assert np.array_equal(getattr(opened, name), getattr(result, name))
    assert np.array_equal(opened.averages["up"], result.averages["up"])
    found = ldf.curve(ldf.models.two_state(1, 1e-6), 0, 2.5, checkpoint=tmp_path / "curve.npz")
    assert ldf.load(tmp_path / "curve.npz").to_xarray().identical(found.to_xarray())


@pytest.mark.parametrize("call", [ldf.run, ldf.estimate])
def test_a_checkpoint_in_use_is_refused(call, tmp_path):
    call(TWO, 0.5, checkpoint=(path := tmp_path / "state.npz"))
    before = path.read_bytes()
    with files.locked(path):
        with pytest.raises(OSError, match="in use by another job"):
            call(TWO, 0.5, checkpoint=path)
        assert_psi(ldf.load(path), psi(0.5))
    assert path.read_bytes() == before
    assert_psi(call(TWO, 0.5, checkpoint=path), psi(0.5))


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/stopped-run.npz")), ids=lambda x: x.parent.name
)
def test_a_stored_run_that_was_stopped_opens_and_goes_on(path, tmp_path):
    opened = ldf.load(path)
    assert 100 < opened.t_max < 4000
    call = ldf.models.ssep(12, 6), -0.5, 64, 4000, 8
    whole = ldf.run(*call, checkpoint=shutil.copy(path, tmp_path))
    assert_within(opened.psi, opened.stderr, whole.psi, 0.01, opened.n_realizations)
    assert whole.psi == pytest.approx(4.6546249424, rel=0.005)  # with the bias of 64 clones


def test_saving_does_not_replace_a_checkpoint(tmp_path):
    path = shutil.copy(STORED / "version-2/stopped-run.npz", tmp_path)
    with pytest.raises(FileExistsError, match="is a checkpoint"):
        ldf.load(path).save(path)
    assert files.read(path).kind == "checkpoint"
