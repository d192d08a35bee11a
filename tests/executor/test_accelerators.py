"""The programs that a GPU or a TPU gets: read once lowered, or run on the CPU."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi, in_ci
from jax.extend import core

import jaxldf as ldf
from jaxldf import models
from jaxldf._contract import AnsatzOptions, Case, Function, blank_states, require_known
from jaxldf._controller.measurement import N_BLOCKS, Shape
from jaxldf._executor import packed_jobs
from jaxldf._executor.hosts import make_hosts
from jaxldf._guiding.guide import log_h_at
from jaxldf._jax.compiler import Tuning
from jaxldf._population.packed import Chunk, packed_setup
from jaxldf._run import _watch
from jaxldf._sampler.simulator import Simulator
from jaxldf._sweep import programs, tiles
from jaxldf._sweep.settings import make_settings
from jaxldf._sweep.sweep import Sweep
from jaxldf._tree import chosen

MIXING = np.array([[1.0, 0.3], [-0.2, 1.1]])


def with_products(x):
    def drift(y):
        turned = jax.lax.fori_loop(0, 2, lambda _, z: jnp.dot(MIXING, z), y)
        return -x * turned + jnp.log(2 + jnp.tanh(y)) - jnp.exp(-y @ y)

    return ldf.Diffusion(lambda key: jnp.ones(2), drift, x * MIXING, 0.01, b=lambda y: y @ y)


MODELS = {
    "chain": lambda x: models.two_state(x, 0.7),
    "large chain": lambda x: ldf.FiniteChain(x * np.roll(np.eye(40), 1, 0), a=1),
    "lattice": lambda x: models.east(50, x),
    "long lattice": lambda x: models.open_asep(300, 1, x, 1, 1, 0, 0),
    "sites": lambda x: models.ising(ldf.Grid((4, 4)), x),
    "inactive sites": lambda x: models.east(ldf.Grid((8, 8), False), x / 10),
    "jumps": lambda x: models.zero_range(7, alpha=x),
    "reactions": lambda x: models.reactions({"-> A": x, "2 A ->": 1}),
    "diffusion": with_products,
    "particles": lambda x: models.free_rotors(3, x),
    "map": lambda x: models.tent_map(),
}


def operations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from operations(inner)


def assert_precise(function, *args):
    """Asserts that it keeps 32 bits on any device, and never calls the host."""
    traced = jax.jit(function).trace(*args)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert not re.search(r"[x<]f64>|callback", text)
    assert not re.search(r"\b[fiu]64\[", str(traced.jaxpr))
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    for x in operations(traced.jaxpr.jaxpr):
        if x.primitive.name in ("exp", "expm1", "log", "log1p", "logistic"):
            assert x.params["accuracy"] == jax.lax.AccuracyMode.HIGHEST, str(
                x.source_info.traceback
            )


def group_of(model, guide=None, n_clones=64, n_realizations=2, observe=None, **options):
    settings = make_settings(model, 0.1, n_clones, 10, n_realizations, **options)
    return Sweep([Case(model, 0.1, guide)], settings, _watch(model, observe), make_hosts(1)).groups[
        0
    ]


def chunk_of(group):
    """The program, and its arguments."""
    devices, keys = make_hosts(1).devices, np.zeros((*group.shape, 2), np.uint32)
    setups = group.stacked_setups(np.zeros(1, int))
    populations = jax.eval_shape(programs.starter(group.allocation.capacity, devices), setups, keys)
    program = programs.chunk_runner(devices, Tuning())
    return program, setups, keys, populations, np.zeros(2, np.int32)


def assert_precise_sweep(model, guide=None, **options):
    assert_precise(*chunk_of(group_of(model, guide, **options)))


@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_keeps_its_precision(name, accelerated):
    assert_precise_sweep(MODELS[name](0.3))


@pytest.mark.long
@pytest.mark.parametrize(
    "name", in_ci([x for x in MODELS if x != "map"], "lattice", "sites", "diffusion")
)
def test_a_learned_guide_keeps_its_precision(name, accelerated):
    model = require_known(MODELS[name](0.3))
    model = model._with_step(None, "second-order") if name == "particles" else model
    for ansatz in model._ansatzes(AnsatzOptions())[:3]:
        assert_precise_sweep(model, ansatz.guide(np.zeros(ansatz.size))._replace(psi=0.0))


@pytest.mark.parametrize("name", ["lattice", "map"])
def test_a_users_guide_keeps_its_precision(name, accelerated):
    guide = log_h_at(lambda x, s: s * jnp.log(1 + jnp.sum(x)), MODELS[name](0.3), np.array(0.1))[0]
    assert_precise_sweep(MODELS[name](0.3), guide)


@pytest.mark.parametrize(
    "options",
    [{"method": "birth-death"}, {"method": "continuous-time"}, {"selection": "multinomial"}],
)
def test_other_methods_keep_their_precision(options, accelerated):
    assert_precise_sweep(MODELS["chain"](0.3), **options)


@pytest.mark.parametrize("name", ["lattice", "sites", "jumps", "diffusion", "map"])
@pytest.mark.long
def test_a_batch_of_scouts_keeps_its_precision(name, accelerated):
    model, shape = require_known(MODELS[name](0.3)), Shape(4)
    kernel = Simulator(Case(model, 0.1), 0, None).scouting_kernel(is_heated=True)
    setup = packed_setup(kernel, shape.blocks)
    start = Chunk.at(chosen(blank_states(model), np.zeros(shape.slots, int)), N_BLOCKS)
    stack = jax.tree.map(
        lambda x: np.stack([x, x]), (setup, np.zeros(2, np.uint32), start, np.int32(0))
    )
    assert_precise(packed_jobs.program(True), *stack)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in MODELS if name != "large chain"])
def test_scgf_keeps_its_precision(name, accelerated):
    def psi(x, s, key):
        return plain.scgf(MODELS[name](x), s, key, 64, 20, dt=1, lag=2)

    assert_precise(jax.grad(psi, (0, 1)), 0.3, 0.1, jax.random.PRNGKey(0))


def test_exact_values_keep_their_precision():
    def psi(b, s):
        return ldf.exact.scgf(ldf.Lattice(4, [("0", "1", 1), ("1", "0", 2)], b={"1": b}), s)

    assert_precise(jax.grad(psi, (0, 1)), 1.003, 0.5)


def test_a_users_own_precision_stands():
    function = Function("f", lambda x: jnp.dot(x, x, precision="bfloat16"), np.ones(3, np.float32))
    assert "HIGHEST" not in jax.jit(function.__call__).lower(np.ones(3, np.float32)).as_text()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("reactions", {"dt": 5}),
        pytest.param("chain", {"method": "birth-death"}, marks=pytest.mark.study),
        pytest.param("inactive sites", {}, marks=pytest.mark.study),
        pytest.param("jumps", {}, marks=pytest.mark.study),
        ("lattice", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxldf.ConvergenceWarning")
@pytest.mark.long
def test_an_accelerators_programs_give_what_a_cpus_do(name, options, request, compilations):
    def run():
        return plain.run(
            MODELS[name](3.0 if name == "reactions" else 0.3), -0.1, 128, 50, 2, **options
        )

    expected = run()
    request.getfixturevalue("accelerated")
    compilations.clear()
    np.testing.assert_allclose(run().samples, expected.samples, rtol=1e-5)
    assert compilations


@pytest.mark.long
def test_estimate_and_trajectories_on_an_accelerator(accelerated):
    model = models.zero_range(1)
    found = ldf.estimate(model, [-0.4, -0.2, 0.2, 0.3], 0.01, max_seconds=3600)
    assert_psi(found, oracles.zero_range_psi(found.s, 1, 1, 1, 1, 1, 1, 1), 0.01)
    assert len(plain.trajectories(model, -0.4, 64, 10, n_frames=5).times) == 6


@pytest.mark.long
def test_a_tile_fits_and_its_memory_is_reused(accelerated, monkeypatch):
    monkeypatch.setattr(tiles, "device_memory", lambda device: 4e9)
    group = group_of(models.east(200, 0.3), None, 16384, 64, {"n": lambda x: x})
    program, *args = chunk_of(group)
    memory = program.jitted.lower(*args).compile().memory_analysis()
    needed = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    assert 0.5 < needed / (4 * group.words * np.prod(group.shape)) < 1.1
    assert 2 * needed < 4e9 / 2
    assert memory.alias_size_in_bytes > 0.99 * memory.argument_size_in_bytes


COARSE = """
import jax, numpy as np, jaxldf as ldf
from jax import lax
from jax.interpreters import mlir

def coarsely(primitive, exact):
    def rule(x, **options):
        return exact(x) * (1 + 2.4e-4)
    mlir.register_lowering(primitive, mlir.lower_fun(rule, multiple_results=False))

def log(x):
    return lax.acosh((x + 1 / x) / 2) * lax.sign(x - 1)

coarsely(lax.log_p, log)
coarsely(lax.log1p_p, lambda x: 2 * lax.atanh(x / (2 + x)))
assert abs(jax.jit(lax.log1p)(0.5) / np.log(1.5) - 1) > 2e-4
result = ldf.run(ldf.models.two_state(0.3, 0.7), 0.5, 2**22, 200, 64)
print(result.psi, result.stderr)
"""


@pytest.mark.long
def test_coarse_logarithms_do_not_reach_psi():
    psi, stderr = map(float, subprocess.check_output([sys.executable, "-c", COARSE]).split())
    assert abs(psi + 0.107738371067) < 4 * stderr < 1e-5
