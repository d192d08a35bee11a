"""XLA's options and passes: an unknown option is dropped, and those that we name do act.

XLA silently ignores the name of a pass that it does not have. So each test compares the compiled
text with and without the setting.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxldf._jax import compiler, platform, random
from jaxldf._jax.arrays import loop
from jaxldf._jax.compiler import Tuning, cpu_options, in_callers_program, kept, known_options
from jaxldf._jax.programs import Program

pytestmark = pytest.mark.cpu

X = np.ones(4096, np.float32)
UNKNOWN = {"xla_cpu_no_such_option": True}
MERGES_LOOPS = jax.__version_info__ >= (0, 11)


@pytest.fixture(autouse=True)
def nothing_is_cached():
    """A program that is read from the disk is not compiled, and so dumps no code."""
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", np.inf)
    yield
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def compiled(function, options, *args):
    """The fresh lambda keeps JAX from reusing a trace made in another context."""
    program = jax.jit(lambda *args: function(*args), compiler_options=options)
    return program.lower(*args).compile().as_text()


def llvm_code(function, options, folder):
    """The optimised LLVM code of all its kernels."""
    compiled(function, options | {"xla_dump_to": str(folder), "xla_dump_emitter_re": "llvm"}, X)
    files = sorted(folder.glob("*with-opt.ll"))
    assert files
    return "".join(path.read_text() for path in files)


def stored_square(x):
    return kept(x * x) + 1


def short_loop(count, x):
    return loop(count, lambda k, y: y * y + k, x)


def test_an_unknown_option_is_dropped_and_the_others_stay():
    known = {"xla_cpu_prefer_vector_width": 512}
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        compiled(jnp.negative, known | UNKNOWN, X)
    assert known_options(known | UNKNOWN) == known
    assert known_options(UNKNOWN) == {}


def test_a_program_runs_where_xla_has_lost_one_of_our_options(monkeypatch):
    monkeypatch.setattr(compiler, "known_options", lambda ours: known_options(ours | UNKNOWN))
    assert Program(lambda x: x + 1, Tuning())(1.0) == 2


def test_this_xla_knows_all_our_options(monkeypatch):
    tuning = Tuning(is_light=True, is_start=True, one_core=True)
    known = cpu_options(tuning)
    monkeypatch.setattr(compiler, "known_options", lambda ours: ours)
    assert known == cpu_options(tuning)


def test_a_gpu_is_asked_to_keep_loops_on_the_device():
    """An option or a value that this XLA did not know would have been dropped."""
    assert "WHILE" in compiler.options_for("gpu", Tuning())["xla_gpu_enable_command_buffer"]
    assert compiler.options_for("tpu", Tuning()) == {}


def test_an_accelerator_stores_only_random_choices(accelerated):
    assert "optimization_barrier" not in str(jax.make_jaxpr(stored_square)(X))
    assert "optimization_barrier" in str(jax.make_jaxpr(compiler.drawn_once)(X))


def test_a_program_is_compiled_with_our_options_and_keeps_its_barriers():
    assert "opt-barrier" not in compiled(stored_square, {}, X)
    text = Program(stored_square, Tuning()).jitted.lower(X).compile().as_text()
    assert "opt-barrier" in text
    assert text.count(" fusion(") == 2


def test_a_barrier_is_a_call_in_a_callers_program():
    assert " call(" not in compiled(stored_square, {}, X)
    with in_callers_program():
        text = compiled(stored_square, {}, X)
    assert " call(" in text
    assert text.count(" fusion(") == 2


@pytest.mark.skipif(platform.cores() < 2, reason="XLA shares no loop on a single core")
def test_one_core_shares_no_loop():
    large = jax.ShapeDtypeStruct((2**22,), np.float32)
    shared, alone = (compiled(jnp.tanh, cpu_options(Tuning(one_core=x)), large) for x in (0, 1))
    assert 'outer_dimension_partitions":["' in shared
    assert 'outer_dimension_partitions":["' not in alone


def test_a_loop_over_a_population_is_not_merged_into_one_kernel():
    def is_merged(options):
        return "xla_cpu_small_call" in compiled(short_loop, options, 3, X[:1024])

    assert is_merged({}) == MERGES_LOOPS
    assert not is_merged(cpu_options(Tuning()))
    with in_callers_program():
        assert not is_merged({})


def test_wide_vectors_are_asked_for(tmp_path):
    wanted = '"prefer-vector-width"="512"'
    assert wanted not in llvm_code(stored_square, {}, tmp_path / "default")
    assert wanted in llvm_code(stored_square, cpu_options(Tuning()), tmp_path / "ours")


@pytest.mark.skipif(MERGES_LOOPS, reason="the older emitters are not asked for")
def test_a_light_program_takes_the_older_emitters(tmp_path):
    """XLA calls them the elemental ones."""
    code = functools.partial(llvm_code, stored_square)
    assert "elemental" not in code(cpu_options(Tuning()), tmp_path / "usual")
    assert "elemental" in code(cpu_options(Tuning(is_light=True)), tmp_path / "light")


def test_the_draws_of_a_start_are_not_unrolled(tmp_path):
    """LLVM unrolls a loop over four vectors, so which length shows it depends on the CPU."""

    def draws(x):
        return [random.bits(jnp.uint32(x[:2]), random.lanes(n), n)[0] for n in (16, 32, 64)]

    usual = llvm_code(draws, cpu_options(Tuning()), tmp_path / "usual")
    start = llvm_code(draws, cpu_options(Tuning(is_start=True)), tmp_path / "start")
    assert start.count(" xor ") < usual.count(" xor ")
