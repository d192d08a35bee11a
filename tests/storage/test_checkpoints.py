"""Runs that are stopped, killed, extended and resumed."""

import errno
import os
import signal
import subprocess
import sys
import time

import numpy as np
import plain
import pytest
from agreement import assert_psi

import jaxldf as ldf
from jaxldf._kinds.lattice.local_moves import LocalMoves
from jaxldf._storage import files

TWO = ldf.models.two_state(0.3, 0.7)
OPTIONS = {"s": [-0.2, 0.1], "n_clones": 64, "n_realizations": 4, "dt": 0.5, "lag": 5}

# It saves often and slowly, so that many kills land inside a save.
JOB = """
import os, signal, sys, time
import jaxldf as ldf
from jaxldf._sweep import sweep

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
sync, often = os.fsync, sys.argv[2] == "often"

def slow_sync(file):
    print("saving", flush=True)
    time.sleep(0.1)
    sync(file)

def slow_add(*args, add=sweep.RunningSums.add_steps):
    time.sleep(0.01)
    add(*args)

if often:
    sweep._FIRST_SAVE_SECONDS = sweep._LAST_SAVE_SECONDS = 0.01
    sweep._SAVING_SHARE, os.fsync = 100, slow_sync
sweep.RunningSums.add_steps = slow_add
ldf.run(ldf.models.two_state(0.3, 0.7), t_max=float(sys.argv[1]), checkpoint="run.npz", **OPTIONS)
""".replace("OPTIONS", repr(OPTIONS))


def launch(folder, t_max, saves):
    command = [sys.executable, "-c", JOB, str(t_max), saves]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def steps_done(path):
    return int(files.read(path).arrays["done"].min()) if path.exists() else 0


def assert_same_bits(first, second):
    for name in ("samples", "mean_observable", "sample_size", "running_psi"):
        assert np.array_equal(getattr(first, name), getattr(second, name)), name


@pytest.mark.parametrize("kills", [pytest.param(2), pytest.param(20, marks=pytest.mark.study)])
def test_killed_runs_resume_to_the_same_bits(tmp_path, kills):
    path, progress, inside_a_save = tmp_path / "run.npz", [], 0
    for delay in [0, *np.random.default_rng(0).uniform(0, 0.6, kills - 1)]:
        with launch(tmp_path, 10_000, "often") as job:
            assert job.stdout.readline() == job.stdout.readline() == b"saving\n"
            time.sleep(delay)
            job.kill()
        assert job.returncode == -signal.SIGKILL
        inside_a_save += any(tmp_path.glob(".*.part"))
        progress.append(steps_done(path))
    assert inside_a_save
    assert progress == sorted(progress)
    assert len(set(progress)) >= kills / 2
    assert progress[-1] > 0
    resumed = plain.run(TWO, t_max=10_000, checkpoint=path, **OPTIONS)
    assert_same_bits(resumed, plain.run(TWO, t_max=10_000, **OPTIONS))
    assert not any(tmp_path.glob(".*.part"))


@pytest.mark.parametrize(
    "number", [pytest.param(signal.SIGINT, marks=pytest.mark.study), signal.SIGTERM]
)
def test_a_signal_saves_and_then_acts(tmp_path, number):
    path = tmp_path / "run.npz"
    with launch(tmp_path, 10**6, "seldom") as job:
        while not (before := steps_done(path)):
            assert job.poll() is None
            time.sleep(0.02)
        time.sleep(0.1)
        job.send_signal(number)
    assert job.returncode == -number
    assert steps_done(path) > before


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (TWO, {"guide": "learn"}),
        (TWO, {"method": "continuous-time"}),
        (ldf.models.fa(9, 0.3), {"observe": {"sites": lambda sites: sites}}),
    ],
    ids=["learned guide", "events", "lattice"],
)
def test_a_longer_t_max_extends_the_run(tmp_path, model, options):
    options, path = OPTIONS | options, tmp_path / "run.npz"
    plain.run(model, t_max=43, checkpoint=path, **options)
    longer = plain.run(model, t_max=100, checkpoint=path, **options)
    assert_same_bits(longer, plain.run(model, t_max=100, **options))
    assert_same_bits(longer, plain.run(model, t_max=100, checkpoint=path, **options))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": ldf.models.two_state(0.3, 0.71)}, "another model"),
        ({"s": [-0.2, 0.2]}, "another s"),
        ({"n_clones": 65}, "another n_clones"),
        ({"seed": 1}, "another seed"),
        ({"dt": 0.25}, "another dt"),
        ({"guide": lambda state, s: s * state}, "another guide"),
        ({"t_max": 10}, "t_max must be at least"),
    ],
)
def test_another_run_is_refused_and_destroys_nothing(tmp_path, changes, message):
    path = tmp_path / "run.npz"
    options = OPTIONS | {"model": TWO, "t_max": 20, "checkpoint": path}
    plain.run(**options)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        plain.run(**(options | changes))
    assert path.read_bytes() == before


def test_a_truncated_checkpoint_or_a_result_in_its_place(tmp_path):
    path = tmp_path / "run.npz"
    plain.run(TWO, **OPTIONS).save(path)
    for content, message in [(path.read_bytes(), "not a checkpoint"), (b"PK\3\4", "truncated")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            plain.run(TWO, checkpoint=path, **OPTIONS)
        assert path.read_bytes() == content


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    plain.run(TWO, t_max=20, checkpoint=path, **OPTIONS)
    before = path.read_bytes()

    def full(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk is full"):
        plain.run(TWO, t_max=40, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_an_unwritable_path_fails_before_the_run(tmp_path):
    with pytest.raises(OSError, match="does not exist"):
        plain.run(TWO, 0.5, t_max=1e8, checkpoint=tmp_path / "missing" / "run.npz")


@pytest.mark.long
def test_a_checkpoint_goes_on_under_another_clock(tmp_path, monkeypatch):
    model, options = ldf.models.ssep(12, 6), {"dt": 0.5, "checkpoint": tmp_path / "run.npz"}
    first = plain.run(model, -0.5, t_max=60, **options)
    old = LocalMoves.shift_and_rate
    shifted = staticmethod(lambda *x: np.add(old(*x), (1, 30)))
    monkeypatch.setattr(LocalMoves, "shift_and_rate", shifted)
    np.testing.assert_allclose(
        plain.run(model, -0.5, t_max=60, **options).samples, first.samples, 1e-5
    )
    assert_psi(plain.run(model, -0.5, t_max=120, **options), 4.6546249424, 1e-3)
