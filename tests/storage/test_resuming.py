"""Checkpoints of `estimate` and `curve`."""

import pathlib
import shutil
import subprocess
import sys
import time

import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi, in_ci
from stored import searches

import jaxldf as ldf
from jaxldf._estimate import study
from jaxldf._executor.packed_jobs import PackedJobs
from jaxldf._storage import candidates
from jaxldf._storage.searches import SearchCheckpoint

AMPLE, STORED = 3600, pathlib.Path(__file__).parents[1] / "stored"
FA, S, PSI = ldf.models.fa(14, 0.3), -0.2, 1.1537497511


@pytest.fixture
def work(monkeypatch):
    """Holds the clones times the time run so far, and after how much a call is stopped."""
    counts, run = {"done": 0, "most": np.inf}, PackedJobs.run

    def counted(self, jobs):
        if counts["done"] > counts["most"]:
            raise KeyboardInterrupt
        counts["done"] += sum(
            x.steps_per_chunk * x.n_chunks * x.setup.kernel.clock.dt * len(x.start.log_h)
            for x in jobs
        )
        return run(self, jobs)

    monkeypatch.setattr(PackedJobs, "run", counted)
    return counts


@pytest.mark.long
def test_a_finished_call_is_repeated_for_nothing_and_can_be_tightened(tmp_path, work):
    options = {"max_seconds": AMPLE, "checkpoint": tmp_path / "state.npz"}
    first = ldf.estimate(FA, S, 1e-3, **options)
    done, again = work["done"], ldf.estimate(FA, S, 1e-3, **options)
    assert work["done"] == done
    assert again.to_xarray().identical(first.to_xarray())
    assert again.guide(np.arange(14) % 2, S) == first.guide(np.arange(14) % 2, S)
    tighter = ldf.estimate(FA, S, 5e-5, **options)
    assert tighter.converged
    assert_psi(tighter, PSI, 5e-5 / 1.96)


@pytest.mark.stored
@pytest.mark.parametrize("stored", sorted(STORED.glob("*/search.npz")), ids=lambda x: x.parent.name)
def test_a_stored_search_opens_whole(stored, tmp_path, work):
    found = ldf.estimate(FA, S, max_seconds=AMPLE, checkpoint=shutil.copy(stored, tmp_path))
    assert not work["done"]
    assert found.converged
    assert_psi(found, PSI, 1e-3)


@pytest.mark.stored
def test_a_resumed_candidate_keeps_what_guards_its_answer(tmp_path, monkeypatch):
    samplers, read = [], candidates.read_candidate

    def watched(saved, sampler, *rest):
        samplers.append((sampler, read(saved, sampler, *rest)))
        return samplers[-1][1]

    monkeypatch.setattr("jaxldf._storage.searches.read_candidate", watched)
    ldf.estimate(FA, S, checkpoint=shutil.copy(STORED / "version-2" / "search.npz", tmp_path))
    sampler, own = samplers[0]
    assert not own.is_coming_to_rest
    guards = {"is_coming_to_rest": True, "n_wanderings": 2, "history": (1.3, 1.2)}
    again = read(candidates.record_of(own._replace(**guards)), sampler, None, None)
    assert {name: getattr(again, name) for name in guards} == guards


#: psi for the stored searches, each from an oracle of its own.
STORED_PSI = {
    "paused": lambda s: PSI,
    "paused-diffusion": lambda s: oracles.ring_diffusion_psi(s, 1, 1, 0.5),
    "curve": lambda s: oracles.lattice_psi("east", s, n_sites=8, c=0.5) * (s != 0),
}


@pytest.mark.stored
@pytest.mark.filterwarnings("ignore:the .* cannot be compared between JAX")
@pytest.mark.parametrize(
    "stored",
    sorted(STORED.glob("*/searches/*.checkpoint.npz")),
    ids=lambda x: f"{x.parts[-3]}-{x.name.partition('.')[0]}",
)
def test_a_search_in_any_state_opens_and_goes_on(stored, tmp_path, work):
    name, opened = stored.name.partition(".")[0], ldf.load(stored)
    found = searches.CALLS[name](checkpoint=shutil.copy(stored, tmp_path))
    assert found.converged.all()
    if name.startswith("paused"):
        assert not opened.converged.any()
    else:
        written = ldf.load(stored.with_name(f"{name}.estimate.npz"))
        assert np.array_equal(found.s, written.s)
        for own in (opened, found):
            assert np.all(abs(own.psi - written.psi) <= 3 * written.stderr)
    for own in (opened, found) if name in STORED_PSI else ():
        assert_psi(own, STORED_PSI[name](own.s), 0.01)


@pytest.mark.long
@pytest.mark.parametrize("t", in_ci([None, 2], None))
def test_a_long_measurement_goes_on_where_it_stopped(tmp_path, work, monkeypatch, t):
    monkeypatch.setattr(study, "_SAVED_EFFORT", 2e8)
    monkeypatch.setattr("jaxldf._storage.searches._PAUSE", 0)
    options = {"rtol": 4e-5 if t is None else 1e-3, "max_seconds": AMPLE, "t": t}
    whole = ldf.estimate(FA, S, checkpoint=tmp_path / "whole.npz", **options)
    needed, work["done"] = work["done"], 0
    for share in (0.01, 0.3):
        work["most"] = share * needed
        with pytest.raises(KeyboardInterrupt):
            ldf.estimate(FA, S, checkpoint=tmp_path / "broken.npz", **options)
    assert work["done"] > 0.3 * needed
    work["most"] = np.inf
    resumed = ldf.estimate(FA, S, checkpoint=tmp_path / "broken.npz", **options)
    assert work["done"] < 1.25 * needed
    assert resumed.converged
    assert_psi(resumed, whole.psi if t else PSI, options["rtol"])


@pytest.mark.study
def test_a_curve_survives_five_kills(tmp_path):
    path = tmp_path / "state.npz"
    script = (
        f"import jaxldf as l; l.curve(l.models.fa(12, 0.5), -0.1, 0.1, checkpoint={str(path)!r})"
    )
    for delay in np.random.default_rng(0).uniform(3, 14, 5):
        with subprocess.Popen([sys.executable, "-c", script]) as job:
            time.sleep(delay)
            job.kill()
    assert SearchCheckpoint(path).values
    found = ldf.curve(ldf.models.fa(12, 0.5), -0.1, 0.1, max_seconds=AMPLE, checkpoint=path)
    assert found.converged.all()
    assert len(found.transitions) == 1
    assert_psi(found, oracles.lattice_psi("fa", found.s, n_sites=12, c=0.5) * (found.s != 0), 1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": ldf.models.two_state(0.3, 0.8)}, "another model"),
        ({"seed": 1}, "another seed"),
        ({"t": 3}, "another t"),
        ({"starts": [1]}, "another starts"),
        ({"guide": lambda state, s: s * state}, "another guide"),
    ],
)
def test_another_call_is_refused(tmp_path, changes, message):
    path = tmp_path / "state.npz"
    call = {"model": ldf.models.two_state(0.3, 0.7), "s": 0.5, "checkpoint": path}
    ldf.estimate(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        ldf.estimate(**call | changes)
    with pytest.raises(ValueError, match="not a checkpoint"):
        plain.run(**call)
    assert path.read_bytes() == before
