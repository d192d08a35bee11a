"""What depends on the machine: cores, memory, devices, and JAX's settings in each thread."""

import concurrent.futures
import contextlib
import os
import pathlib
import threading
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


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    """The files that may limit the memory of this process's control group, or of one above it.

    It names those of both versions of Linux's cgroups, whether or not they exist.
    """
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
    """Whether the default device is a GPU or a TPU."""
    return default_platform() != "cpu"


def working_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """A context with ``device`` as the default.

    If it is that already, nothing is set, since that would make JAX compile its programs again.
    """
    return contextlib.nullcontext() if device == default_device() else jax.default_device(device)


def default_device() -> Any:
    now = jax.default_device.value
    return now if isinstance(now, jax.Device) else jax.local_devices(backend=now)[0]


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """A context with the CPU as the default device, as for work in 64 bits, which a TPU lacks."""
    try:
        return working_on(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX was told to leave the CPU out
        return contextlib.nullcontext()


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """A context without JAX's optional checks, which a user may have turned on for other code.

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

    def call(*args: Any) -> Any:
        with unchecked(), contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args)

    return call


def is_staging() -> bool:
    """Whether operations are being recorded for a program, as they are under ``jax.jit``."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


def outside_the_trace(function: Callable[[], Any]) -> Any:
    """``function()`` computed now, even under ``jax.jit``, which traces only its own thread."""
    if not is_staging():
        return function()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(with_settings(function)).result()


def in_background(function: Callable[[], Any]) -> None:
    """Start ``function()`` in another thread, and ignore its result and its errors."""

    def quietly() -> None:
        with contextlib.suppress(Exception):  # whoever needs its work will meet the error
            function()

    threading.Thread(target=with_settings(quietly)).start()
