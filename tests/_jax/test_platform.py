"""Limits of memory, and settings that threads must share."""

import concurrent.futures
import time

import jax
import pytest

import jaxldf as ldf
from jaxldf._jax import platform, programs

JOB = "system.slice/slurmstepd.scope/job_7"
SLURM = {
    "version 2": {
        "proc/self/cgroup": f"0::/{JOB}/step_0/user/task_0\n",
        f"sys/fs/cgroup/{JOB}/memory.max": "5000000\n",
        f"sys/fs/cgroup/{JOB}/step_0/user/memory.max": "7000000\n",
        f"sys/fs/cgroup/{JOB}/step_0/user/task_0/memory.max": "max\n",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n",
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "5000000\n",
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000\n",
    },
    "container": {"sys/fs/cgroup/memory.max": "5000000\n"},
}


@pytest.mark.parametrize("files", SLURM.values(), ids=SLURM)
def test_a_jobs_own_limit_is_seen(files, tmp_path):
    assert platform.host_memory(tmp_path) > 1e8
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert platform.host_memory(tmp_path) == 5e6


def test_settings_reach_another_thread():
    def settings():
        return jax.enable_x64.value, jax.default_matmul_precision.value, jax.default_device.value

    device = jax.devices()[0]
    with jax.enable_x64(), jax.default_matmul_precision("highest"), jax.default_device(device):
        carried = platform.with_settings(settings)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(carried).result() == (True, "highest", device)
        assert pool.submit(settings).result() == (False, None, None)


def test_threads_that_ask_together_share_one_program():
    def make(name):
        time.sleep(0.05)
        return object()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(programs.shared(make), "aaab"))) == 2


@pytest.mark.long
@pytest.mark.skipif(not programs.mappings(), reason="the limit is Linux's")
@pytest.mark.parametrize(
    "call",
    [
        lambda model: ldf.run(model, 0.1, guide=None),
        lambda model: ldf.estimate(model, 0.1, 0.1),
        lambda model: ldf.trajectories(model, 0.1, guide=None),
        lambda model: jax.jit(lambda s: ldf.scgf(model, s, jax.random.key(0), guide=None))(0.1),
    ],
    ids=["run", "estimate", "trajectories", "scgf"],
)
def test_programs_are_freed_before_a_process_holds_too_many(call, monkeypatch, compilations):
    model = ldf.DiscreteProcess(lambda key: 0.0, lambda key, x: (x, jax.random.uniform(key)))
    other = jax.jit(lambda x: 2 * x)

    def compiles_again():
        other(1.0)
        call(model)
        compilations.clear()
        other(1.0)
        return bool(compilations)

    assert not compiles_again()
    monkeypatch.setattr(programs, "MOST_MAPPINGS", programs.mappings() // 2)
    assert compiles_again()
