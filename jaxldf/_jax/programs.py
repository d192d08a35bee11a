"""The package's own compiled programs: each is compiled once, and freed when room runs out."""

import functools
import pathlib
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxldf._jax import platform
from jaxldf._jax.compiler import Tuning, options_for
from jaxldf._jax.function import with_integers_as_leaves
from jaxldf._tree import chosen, is_traced, joined

#: Linux allows a process 65530 mappings of memory, and a model's programs for a CPU take about a
#: thousand. Past the limit, the next compilation kills the process.
MOST_MAPPINGS = 40_000
#: The states in a batch of `in_batches`, unless it is told otherwise.
BATCH = 1024


def shared(make: Callable[..., Any], most: int | None = None) -> Callable[..., Any]:
    """``make`` with a cache of ``most`` entries, which all threads share.

    Under a plain ``lru_cache``, threads that miss at the same time each get a result of their own.
    """
    cached, lock = functools.lru_cache(most)(make), threading.Lock()

    def get(*args: Any) -> Any:
        with lock:
            return cached(*args)

    return get


class Program:
    """``jax.jit(function, **options)``, tuned for the default device.

    Of the threads that need the same compilation, one does it while the others wait. Models that
    differ only in whole numbers share it, as those that differ in floats do anyway.
    """

    def __init__(self, function: Callable[..., Any], tuning: Tuning, **options: Any) -> None:
        self._nested = jax.jit(function)  # only the outermost program can have options
        self._jitted = shared(
            lambda name: jax.jit(function, compiler_options=options_for(name, tuning), **options)
        )

    @property
    def jitted(self) -> Any:
        """The bare ``jax.jit``, without the lock.

        It is for a call that repeats an earlier one, on arguments from `with_integers_as_leaves`.
        """
        return self._jitted(platform.default_platform())

    def __call__(self, *args: Any) -> Any:
        if is_traced(args) or platform.is_staging():
            return self._nested(*args)
        args = with_integers_as_leaves(args)
        leaves, structure = jax.tree.flatten(args)
        with _lock_for(self, structure, tuple(map(np.shape, leaves))):
            return self.jitted(*args)  # it returns as soon as the work is dispatched


#: One lock for each program and each signature of its arguments, among the last 256.
_lock_for = shared(lambda *signature: threading.Lock(), 256)


def light_jit(function: Callable[..., Any], is_start: bool = False) -> Program:
    """A `Program` that runs too briefly to be worth optimising."""
    return Program(function, Tuning(is_light=True, is_start=is_start))


def free_programs() -> None:
    """Forget all compiled programs, if there is little room for more. It looks once a second."""
    _free_programs_at(int(time.monotonic()), MOST_MAPPINGS)


@functools.lru_cache(maxsize=1)
def _free_programs_at(second: int, most: int) -> None:
    """The cache makes this run only once for each ``second``."""
    if mappings() > most:
        jax.clear_caches()


def mappings() -> int:
    """How many mappings of memory this process has; or 0, on a system other than Linux."""
    listing = pathlib.Path("/proc/self/maps")
    if not listing.exists():
        return 0
    with listing.open("rb") as lines:  # the whole listing can take megabytes
        return sum(1 for _ in lines)


def in_batches(program: Callable[..., Any], *args: Any, states: Any, size: int = BATCH) -> Any:
    """``program(*args, states)`` for any number of stacked states, with one compilation.

    The results are NumPy arrays, and floats among them have 64 bits.
    """
    count = len(jax.tree.leaves(states)[0])
    if not count:
        states = jax.tree.map(lambda x: np.zeros((1, *x.shape[1:]), x.dtype), states)
    n_batches = max(-(-count // size), 1)
    rows = np.minimum(np.arange(n_batches * size), count - 1).reshape(n_batches, size)
    found = chosen(joined([program(*args, chosen(states, k)) for k in rows]), slice(count))
    return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, found)
