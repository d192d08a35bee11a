"""What `run` promises beyond the value of psi: shapes, bits, compilations, memory and errors."""

import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
from agreement import assert_psi

import jaxldf as ldf
from jaxldf._jax import platform

TWO = ldf.models.two_state(0.3, 0.7)


def test_shapes_and_types():
    result = plain.run(TWO, [[-1, 0.5, 1]], [100, 200], 20, 5)
    for name in ("psi", "stderr", "psi_tilde", "mean_observable", "mean_observable_stderr"):
        array = getattr(result, name)
        assert (type(array), array.shape, array.dtype) == (np.ndarray, (1, 3, 2), np.float64)
    assert result.samples.shape == (1, 3, 2, 5)
    assert result.running_psi.shape == (1, 3, 2, 5, len(result.times))
    assert plain.run(TWO, 0.5).psi.shape == ()


@pytest.mark.parametrize(
    ("build", "sizes"),
    [
        (lambda x: ldf.models.two_state(x, 0.7), [[100, 10**3], [10**7, 5]]),
        (lambda x: ldf.models.fa(9, x), [[250], [256]]),
        (lambda x: ldf.models.ornstein_uhlenbeck(x, power=2), [[256], [256]]),
    ],
    ids=["chain", "lattice", "diffusion"],
)
def test_new_numbers_compile_nothing_and_the_same_call_gives_the_same_bits(
    build, sizes, compilations
):
    first = plain.run(build(0.3), [-0.02, 0.1], sizes[0], 10, 4)
    compilations.clear()
    other = plain.run(build(0.4), [-0.01, 0.2], sizes[1], 37, 4, seed=5)
    again = plain.run(build(0.3), [-0.02, 0.1], sizes[0], 10, 4)
    assert not compilations
    assert np.array_equal(first.samples, again.samples)
    assert not np.isin(other.samples, first.samples).any()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxldf.ConvergenceWarning")  # the value is what counts here
def test_sizes_of_a_small_sweep_share_a_program_and_keep_their_own_variance(compilations):
    result = plain.run(ldf.models.ssep(8, 4), -0.1, [40, 100, 160], 50, 1000)
    assert [details["fun_name"] for details in compilations].count("jit(run_chunk)") == 1
    kappa = result.samples.var(-1) * result.n_clones
    assert abs(kappa / kappa.mean() - 1).max() < 4.5 * np.sqrt(2 / 1000)
    exact = oracles.lattice_psi("ssep", -0.1, n_sites=8, n_particles=4)
    assert_psi(result.extrapolate(), exact, 1e-3)


@pytest.mark.long
def test_a_constant_start_compiles_each_program_once(compilations):
    plain.run(ldf.models.zero_range(2), 0.1, 16, 5, 2)
    names = [details["fun_name"] for details in compilations]
    assert names.count("jit(run_chunk)") == 1


@pytest.mark.long
def test_every_triple_has_its_own_stream_whatever_its_neighbours():
    sweep = plain.run(TWO, [0.5, 0.5, 1], [50, 60], 50, 2000)
    correlations = np.corrcoef(sweep.samples.reshape(6, -1))[np.triu_indices(6, 1)]
    assert abs(correlations).max() < 4.5 / np.sqrt(2000)
    alone = plain.run(TWO, 1, 60, 50, dt=sweep.dt)
    np.testing.assert_allclose(alone.samples, sweep.samples[2, 1, :16], rtol=1e-5)


def test_memory_does_not_grow_with_t_max():
    def peak(t_max):
        tracemalloc.start()
        plain.run(TWO, [-1, 0.5], 1000, t_max, dt=0.5)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)
    assert peak(10_000) < 1.3 * peak(1000)


def test_a_long_run_keeps_64_bit_sums():
    chain = ldf.FiniteChain([[0, 1], [1, 0]], b=[1, 1])
    assert plain.run(chain, 0.1, 100, 30_000, 2, dt=0.3).psi == pytest.approx(-0.1, rel=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (TWO, oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, 0.1)),
        (ldf.models.ssep(7, 3), oracles.lattice_psi("ssep", 0.1, n_sites=7, n_particles=3)),
    ],
    ids=["chain", "lattice"],
)
def test_64_bits_and_strict_broadcasting(model, exact, x64):
    with jax.numpy_rank_promotion("raise"):
        assert_psi(plain.run(model, 0.1, 1024, 100, 8), exact)


@pytest.mark.long
@pytest.mark.parametrize("is_built_in_64_bits", [True, False])
def test_a_diffusion_in_64_bits(x64, is_built_in_64_bits):
    with jax.enable_x64(is_built_in_64_bits):
        model = ldf.models.ornstein_uhlenbeck(power=2, step=0.05)
    result = plain.run(model, 0.5, 2048, 50, 8)
    assert_psi(result, oracles.ou_psi(0.5, 1, 1, 2))


def test_a_progress_bar_goes_to_standard_error(capsys):
    plain.run(TWO, 0.5, progress=True)
    shown = capsys.readouterr()
    assert "100%" in shown.err
    assert not shown.out
    plain.run(TWO, 0.5)
    assert not capsys.readouterr().err


def test_importing_changes_no_setting_and_loads_no_jax():
    script = """
import sys, jaxldf, jaxldf._cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(jaxldf, name) for name in jaxldf.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
assert "matplotlib" not in sys.modules and "xarray" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"s": np.nan}, "s must be finite"),
        ({"s": []}, "s is empty"),
        ({"s": "strong"}, "s must be a real number"),
        ({"n_clones": 0}, "n_clones must be a whole number"),
        ({"n_clones": [10, 2.5]}, "n_clones must be a whole number"),
        ({"n_clones": 10**9}, "n_clones.*16,777,216"),
        ({"t_max": -1}, "t_max must be positive"),
        ({"t_max": 1e30, "dt": 1}, "t_max.*the limit"),
        ({"n_realizations": 0}, "n_realizations"),
        ({"n_realizations": 10**12}, "cannot fit in memory"),
        ({"seed": -1}, "seed"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": 200}, "dt must not exceed t_max"),
        ({"burn_in": 100}, "burn_in must be shorter"),
        ({"method": "birthdeath"}, "Did you mean 'birth-death'"),
        ({"selection": "residual"}, "selection must be one of"),
        ({"method": "birth-death", "guide": "learn"}, "takes no guide"),
        ({"guide": "learned"}, "guide must be"),
        ({"guide": lambda state, s: jnp.ones(2)}, "log_h.*must return shape"),
        ({"observe": [abs]}, "observe must map"),
        ({"devices": "tpu9"}, "devices"),
        ({"devices": 999}, "devices"),
        ({"model": np.eye(2)}, "FiniteChain"),
        ({"model": ldf.models.east}, "call it"),
        ({"model": ldf.models.east(9, 0.5), "s": -500}, "s is too large|overflow|the limit"),
        ({"model": ldf.models.tent_map(), "method": "birth-death"}, "method='interval'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plain.run(**({"model": TWO, "s": 0.5} | options))


@pytest.mark.cpu
def test_a_population_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(platform, "host_memory", lambda: 8e9)
    with pytest.raises(ValueError, match=r"cannot fit in memory.*Lower n_clones"):
        plain.run(ldf.models.ssep(8192, 100), 0.01, 10**7)


def test_run_under_a_transformation_points_to_scgf():
    with pytest.raises(TypeError, match=r"ldf\.scgf"):
        jax.grad(lambda c: plain.run(ldf.models.two_state(c, 0.7), 0.5).psi)(0.3)


def test_the_count_of_compilations_sees_one(compilations):
    jax.jit(lambda x: x + 1)(np.ones(3))
    assert len(compilations) == 1


def test_the_count_of_traces_sees_one(no_new_traces):
    with no_new_traces(), pytest.raises(AssertionError, match="traced"):
        plain.run(ldf.models.ssep(5, 2), 0.1, 24)
