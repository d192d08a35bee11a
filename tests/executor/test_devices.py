"""Several devices, and several hosts."""

import os
import socket
import subprocess
import sys

import numpy as np
import oracles
import pytest

import jaxldf as ldf

CALL = "ldf.run(ldf.models.fa(9, 0.3), [-0.2, 0.05, 0.1], 8192, 4, 7, guide=None, **options)"

ON_DEVICES = f"""
import jax, numpy as np, jaxldf as ldf
assert len(jax.devices()) == 4
np.save("samples.npy", [{CALL}.samples for options in [dict(devices=k) for k in (2, 3, 4)]])
"""

ON_A_HOST = f"""
import sys, jax, numpy as np, jaxldf as ldf
from jaxldf._executor import hosts
from jaxldf._storage import sweeps
from jaxldf._sweep import sweep
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 3, rank, [0], cluster_detection_method="deactivate", coordinator_bind_address=address
)
two = ldf.models.two_state(0.3, 0.7)
guide = ldf.learn_guide(two, 0.5 + rank, devices=1)
np.save(f"guided-{{rank}}.npy", ldf.run(two, 0.5, 100, guide=guide).samples)
trap = ldf.FiniteChain([[0, 1e-7], [1, 0]], b=[1, 0], start=0)  # plain cloning gives -s
np.save(f"auto-{{rank}}.npy", ldf.run(trap, 3.0, 100).samples)

hosts._MOST_BYTES, sweep._FIRST_SAVE_SECONDS = 2**18, 0.01
save, held = sweeps.Checkpoint.save, []
def noted(self):
    save(self)
    held.append(self._sweep.groups[0].rested[0].any((1, 2)).mean())
sweeps.Checkpoint.save = noted

if rank != 1:  # this host has no part in it
    options = dict(checkpoint="run.npz", devices=jax.devices()[::2])
    result = {CALL}
    result.save(f"result-{{rank}}.npz")
    np.save(f"samples-{{rank}}.npy", result.samples)
    assert len(held) > 2 and (held[-1] < 0.7 if rank else held[-1] == 1), held
"""


@pytest.fixture(scope="module")
def on_one_device():
    return eval(CALL, {"ldf": ldf, "options": {"devices": 1}}).samples


@pytest.mark.long
def test_one_to_four_devices_give_the_same_bits(tmp_path, on_one_device):
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_DEVICES], cwd=tmp_path, env=settings, check=True)
    for samples in np.load(tmp_path / "samples.npy"):
        assert np.array_equal(samples, on_one_device)


@pytest.mark.long
def test_hosts_give_the_same_bits_and_share_a_guide_and_one_saves(tmp_path, on_one_device):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    settings = os.environ | {"JAX_PLATFORMS": "cpu"}
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", ON_A_HOST, address, rank], cwd=tmp_path, env=settings
        )
        for rank in "012"
    ]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0, 0]
    finally:
        for host in hosts:
            host.kill()
    for rank in "02":
        assert np.array_equal(np.load(tmp_path / f"samples-{rank}.npy"), on_one_device)
    assert [path.name for path in tmp_path.glob("result-*")] == ["result-0.npz"]
    for rank in "012":  # the first host's guide is exact
        assert np.load(tmp_path / f"guided-{rank}.npy") == pytest.approx(-0.107738371, abs=1e-6)
    chosen = [np.load(tmp_path / f"auto-{rank}.npy") for rank in "012"]
    assert np.ptp(chosen, axis=0).max() == 0
    assert chosen[0] == pytest.approx(oracles.chain_psi([[0, 1e-7], [1, 0]], [1, 0], None, 3), 0.01)
    eval(CALL, {"ldf": ldf, "options": {"checkpoint": tmp_path / "alone.npz"}})
    together, alone = (np.load(tmp_path / name) for name in ("run.npz", "alone.npz"))
    assert np.array_equal(together["population.0.0"], alone["population.0.0"])


ELSEWHERE = """
import jax, numpy as np, jaxldf as ldf
from jax._src.interpreters import pxla

used, execute = set(), pxla.ExecuteReplicated.__call__
def noted(self, *args):
    used.update(self._local_devices)
    return execute(self, *args)
model, other = ldf.models.ring_diffusion(step=0.05), jax.devices()[1]
pxla.ExecuteReplicated.__call__ = noted
ldf.run(model, -0.5, 64, 10, 2, guide="learn", devices=other).notes
assert used == {other}, used
ldf.estimate(model, -0.5, 0.05, devices=other)
assert used == {other}, used
with jax.default_device(other):
    ldf.trajectories(model, -0.5, 64, 5)
assert used == {other}, used

used.clear()
from jaxldf._jax import platform
two = ldf.models.two_state(0.3, 0.7)
result = ldf.run(two, 0.5, devices=1)
with jax.default_device(other):
    ldf.check_rate_function(two, result)
    platform.default_platform = lambda: "tpu"
    with jax.enable_x64():
        assert ldf.exact.scgf(two, 0.5).devices() == {jax.devices()[0]}
assert used == {jax.devices()[0]}, used
"""


@pytest.mark.study
def test_training_obeys_devices_and_64_bits_stay_on_the_host():
    """The second CPU device stands for an accelerator."""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ELSEWHERE], env=settings, check=True)
