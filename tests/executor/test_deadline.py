"""The deadline, told by how much work is begun. Here a limit is reached at once or never."""

import threading

import numpy as np
import pytest

import jaxldf as ldf
from jaxldf._estimate import study
from jaxldf._executor import executor
from jaxldf._executor.executor import Executor
from jaxldf._executor.hosts import make_hosts


def test_the_caller_does_not_wait_for_work_that_cannot_stop(monkeypatch):
    monkeypatch.setattr(executor, "_LEAST_SECONDS", 0)
    release = threading.Event()
    with Executor(make_hosts(1), 1e-3) as running:
        stuck = running.submit(lambda: (running.has_compiled(), release.wait()))
        with pytest.raises(TimeoutError):
            running.wait([stuck])
        with pytest.raises(TimeoutError):
            running.submit(list)
    assert not stuck.done()
    release.set()


def test_late_values_of_s_are_not_begun(monkeypatch):
    monkeypatch.setattr(executor, "_LEAST_SECONDS", 0)
    solved, solve = [], study.solved_answer
    monkeypatch.setattr(study, "solved_answer", lambda *x: solved.append(x) or solve(*x))
    with pytest.warns(ldf.ConvergenceWarning, match="time limit"):
        found = ldf.estimate(ldf.models.two_state(0.3, 0.7), np.arange(1, 200), max_seconds=1e-9)
    assert not solved
    assert np.isnan(found.psi).all()
