import contextlib
import gc
import os
import pathlib

import chex
import jax
import pytest

from jaxldf._jax import platform, programs
from jaxldf._population import step

# Tracing makes many short-lived objects, and frequent collections cost a tenth of the suite's time.
gc.set_threshold(200_000, 20, 100)

# Workers, subprocesses and later runs share what has been compiled. Tests that count compilations
# still see each one, since JAX reports it before it looks into this cache.
CACHE = {
    "jax_compilation_cache_dir": str(pathlib.Path(__file__).parents[1] / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.05,
}
for name, value in CACHE.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and platform.is_accelerated():
        pytest.skip("it holds only for a CPU")


@pytest.fixture(autouse=True)
def room_for_programs():
    """So that no call clears the caches within a test, which may be counting compilations."""
    if programs.mappings() > 0.75 * programs.MOST_MAPPINGS:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def accelerated(monkeypatch):
    """The CPU runs the programs that an accelerator would.

    JAX keeps separate traces for each default device, so naming one keeps the CPU's own apart.
    """
    monkeypatch.setattr(platform, "is_accelerated", lambda: True)
    jax.config.update("jax_default_device", jax.devices()[0])
    yield
    jax.config.update("jax_default_device", None)


@pytest.fixture
def no_new_traces(monkeypatch):
    """A context in which tracing the population step is an error."""

    @contextlib.contextmanager
    def context():
        chex.clear_trace_counter()
        with monkeypatch.context() as patch:
            patch.setattr(step, "step", chex.assert_max_traces(step.step, n=0))
            yield

    return context


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles a program, which it may do without a new trace."""
    seen = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
