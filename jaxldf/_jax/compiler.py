"""Steering XLA's compiler: its options, and barriers against some of its passes.

The options are for speed, and change no result. So one that XLA no longer knows is dropped.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxldf._jax import platform

#: From this version on, XLA takes a loop over whole populations for a small one, and merges it into
#: a single fusion that runs up to ten times slower.
_MERGES_LOOPS = jax.__version_info__ >= (0, 11)

_in_callers_program = contextvars.ContextVar("in_callers_program", default=False)


class Tuning(NamedTuple):
    """What is known of a program before it is compiled."""

    #: It runs so briefly that compiling is most of its cost.
    is_light: bool = False
    #: It draws first states. LLVM can take many seconds to unroll the draws of a short vector.
    is_start: bool = False
    #: The other cores have work of their own, so sharing a short loop with them would only cost.
    one_core: bool = False


def cpu_options(tuning: Tuning) -> dict[str, Any]:
    """The ``compiler_options`` of ``jax.jit`` for a program that runs on a CPU."""
    # The first of these passes would drop the barriers of `kept` before they have shaped the loops.
    skipped = ["cse_barrier_expander"]
    if _MERGES_LOOPS:
        skipped.append("small-while-loop-hoisting")
    if tuning.one_core:
        skipped.append("cpu-parallel-task-assigner")
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": ",".join(skipped)}
    if tuning.is_light and not _MERGES_LOOPS:  # older emitters: quick to compile, slow to run
        options["xla_cpu_use_fusion_emitters"] = False
    if tuning.is_start:
        options["xla_backend_optimization_level"] = 1
    return known_options(options)


def gpu_options(tuning: Tuning) -> dict[str, Any]:
    """The ``compiler_options`` for a GPU, which make loops and conditionals part of a CUDA graph.

    Otherwise the host launches each turn of a loop, and waits for the device to test its condition.
    """
    in_graphs = "FUSION,WHILE,CONDITIONAL,CUSTOM_CALL,CUBLAS,CUBLASLT,DYNAMIC_SLICE_FUSION"
    return {} if tuning.is_light else known_options({"xla_gpu_enable_command_buffer": in_graphs})


def options_for(platform_name: str, tuning: Tuning) -> dict[str, Any]:
    """The ``compiler_options`` for a platform, by JAX's name for it. A TPU has none."""
    choose = {"cpu": cpu_options, "gpu": gpu_options, "cuda": gpu_options}.get(platform_name)
    return choose(tuning) if choose else {}


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """The ``options`` that this XLA knows. Any other would make every compilation fail."""
    if _compiles_with(*options.items()):
        return options
    return {name: value for name, value in options.items() if _compiles_with((name, value))}


@functools.cache
def _compiles_with(*options: tuple[str, Any]) -> bool:
    try:
        with platform.on_the_host():
            jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def in_callers_program() -> Iterator[None]:
    """A context for tracing what a user's own ``jit`` compiles, where `cpu_options` cannot act."""
    token = _in_callers_program.set(not platform.is_accelerated())
    try:
        yield
    finally:
        _in_callers_program.reset(token)


def is_in_callers_program() -> bool:
    return _in_callers_program.get()


def kept(values: Any) -> Any:
    """``values``, computed once and stored. XLA would repeat cheap work in each loop that reads it.

    An accelerator does repeat it, since that is quicker there than launching one more fusion.
    """
    return values if platform.is_accelerated() else drawn_once(values)


def drawn_once(values: Any) -> Any:
    """`kept` on any device, for a random choice on which several arrays must agree.

    Two copies of its arithmetic could round differently, and now and then choose differently.
    Under its default options XLA drops barriers early, but it keeps a call that it may not inline.
    """
    if not is_in_callers_program():
        return lax.optimization_barrier(values)
    with set_xla_metadata(inlineable="false"):
        return _barrier_in_a_call(values)


_barrier_in_a_call = jax.jit(lax.optimization_barrier)


def unmerged(index: Array) -> Array:
    """``index`` itself, passed through a sort where XLA would merge the loop into one slow fusion.

    XLA merges no loop that holds a sort.
    """
    if not (is_in_callers_program() and _MERGES_LOOPS):
        return index
    return lax.sort(jnp.stack([index + 1, index]))[0]
