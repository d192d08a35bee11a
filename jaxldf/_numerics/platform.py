"""What depends on the machine: cores, memory, devices, compiler options, and threads' settings."""

import concurrent.futures
import contextlib
import functools
import os
import pathlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

#: JAX keeps these for each thread.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.log_compiles,
    jax.explain_cache_misses,
)
#: Whether XLA makes one slow kernel of a loop over whole populations, which it takes for small.
MERGES_LOOPS = jax.__version_info__ >= (0, 11)
#: Linux allows a process 65530 mappings of memory, and a model's programs for a CPU take about a
#: thousand. Past the limit, the next compilation kills the process.
MOST_MAPPINGS = 40_000


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_options(is_light: bool, is_start: bool = False, one_core: bool = False) -> dict[str, Any]:
    # That pass would drop the barriers of `arrays.kept` before they have shaped the loops.
    skipped = "cse_barrier_expander"
    if MERGES_LOOPS:
        skipped += ",small-while-loop-hoisting"
    if one_core:  # where all cores have work, sharing a short kernel among them only costs
        skipped += ",cpu-parallel-task-assigner"
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": skipped}
    if is_light and jax.__version_info__ < (0, 11):  # older emitters: quick to compile, slow to run
        options["xla_cpu_use_fusion_emitters"] = False
    if is_start:  # LLVM can take many seconds to unroll the draws of a short vector
        options["xla_backend_optimization_level"] = 1
    return options


def host_memory(root: pathlib.Path = pathlib.Path("/")) -> float:
    """Bytes of memory, within the limits of a container or a batch job."""
    if os.name != "posix":
        return np.inf
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # it may be missing, or say "max"
            limits.append(float(path.read_text()))
    return min(limits)


def _limit_files(root: pathlib.Path) -> Iterator[pathlib.Path]:
    """Of this process's control group and all above it, in either version of the hierarchy."""
    lines = ["0::/"]
    with contextlib.suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = pathlib.PurePath(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield root / "sys/fs/cgroup" / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def default_platform() -> str:
    device = jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend())


def is_accelerated() -> bool:
    """Whether the default device waits for the host at each conditional, and at each turn of a
    loop whose length is data."""
    return default_platform() != "cpu"


def working_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """``device`` as the default. If it is that already, what was compiled stays in use."""
    return contextlib.nullcontext() if device == default_device() else jax.default_device(device)


def default_device() -> Any:
    now = jax.default_device.value
    return now if isinstance(now, jax.Device) else jax.local_devices(backend=now)[0]


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """For work in 64 bits, which a TPU lacks."""
    try:
        context = working_on(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX was told to leave the CPU out
        context = contextlib.nullcontext()
    with context:
        yield


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Without JAX's optional checks, which a user may have turned on for code of their own.

    The package's programs would not pass them: a dead clone has the log-weight minus infinity, and
    NaN marks what is unknown. A NaN in a user's function is reported as a `SimulationError`.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` under this thread's JAX settings, which another thread would not see."""
    values = [setting.value for setting in _SETTINGS]

    def carried(*args: Any) -> Any:
        with unchecked(), contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args)

    return carried


def once(program: Callable[..., Any], *args: Any) -> Any:
    """``program(*args)``. Of workers that need the same compilation, one does it; the rest wait."""
    leaves, structure = jax.tree.flatten(args)
    with _lock(program, structure, tuple(map(np.shape, leaves))):
        return program(*args)  # it returns as soon as the work is dispatched


def shared(make: Callable[..., Any], most: int | None = None) -> Callable[..., Any]:
    """A cached ``make``. Under a plain cache, threads that miss together each get their own."""
    cached, lock = functools.lru_cache(most)(make), threading.Lock()

    def get(*args: Any) -> Any:
        with lock:
            return cached(*args)

    return get


_lock = shared(lambda *signature: threading.Lock(), 256)


def free_programs() -> None:
    """Forget all compiled programs, if there is little room for more. It looks once a second."""
    _free_programs_at(int(time.monotonic()), MOST_MAPPINGS)


@functools.lru_cache(maxsize=1)
def _free_programs_at(second: int, most: int) -> None:
    if mappings() > most:
        jax.clear_caches()


def mappings() -> int:
    """How many this process has; or 0, on a system other than Linux."""
    listing = pathlib.Path("/proc/self/maps")
    return listing.read_bytes().count(b"\n") if listing.exists() else 0


def is_staging() -> bool:
    """Whether operations are being recorded for a program, as they are under ``jax.jit``."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


def light_jit(function: Callable[..., Any], is_start: bool = False) -> Callable[..., Any]:
    """``jax.jit`` for a program that runs too briefly to be worth optimising on a CPU."""
    options = cpu_options(True, is_start)
    programs = shared(lambda on_cpu: jax.jit(function, compiler_options=options if on_cpu else {}))

    def call(*args: Any) -> Any:
        if is_staging():  # only the outermost program can have options
            return function(*args)
        return programs(default_platform() == "cpu")(*args)

    return call


def outside_the_trace(function: Callable[[], Any]) -> Any:
    """``function()`` computed now, even under ``jax.jit``, which traces only its own thread."""
    if not is_staging():
        return function()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(with_settings(function)).result()


def in_background(function: Callable[[], Any]) -> None:
    def quietly() -> None:
        with contextlib.suppress(Exception):  # whoever needs its work will meet the error
            function()

    threading.Thread(target=with_settings(quietly)).start()
