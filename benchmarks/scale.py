"""Large populations, large sweeps, large exact problems, and gradients."""

import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxldf as ldf
from benchmarks.measure import Row, cold, in_turns, seconds


def clones() -> Iterator[Row]:
    """One population of ssep(12, 6) at s = -0.5 for t = 10, where psi = 4.6546249"""
    for power in (5, 6, 7):
        script = f"""
            import warnings
            warnings.simplefilter("ignore")  # one realization has no error bar
            def run(t_max):
                return ldf.run(ldf.models.ssep(12, 6), -0.5, 10**{power}, t_max, 1, dt=0.5,
                               burn_in=0.6 * t_max, guide=None)
            run(0.5)
            began = time.perf_counter()
            found = float(run(10).psi), time.perf_counter() - began
        """
        _, gigabytes, (psi, taken) = cold(textwrap.dedent(script))
        yield {"N_c": f"1e{power}", "seconds": taken, "peak GB": gigabytes, "psi": f"{psi:.5f}"}


def grids() -> Iterator[Row]:
    """SSEP on a half-filled torus at s = -0.01: the cost of a move, and the memory"""
    for side, n_clones in [(8, 1024), (16, 1024), (64, 1024), (64, 2048), (64, 4096)]:
        t_max = max(2**23 // (n_clones * side**2), 2)
        script = f"""
            import warnings
            warnings.simplefilter("ignore")  # the runs are short
            model = ldf.models.ssep(ldf.Grid(({side}, {side})), {side**2 // 2})
            def run():
                return ldf.run(model, -0.01, {n_clones}, {t_max}, 8, dt=0.5, guide=None)
            run()
            began = time.perf_counter()
            run()
            found = time.perf_counter() - began
        """
        _, gigabytes, taken = cold(textwrap.dedent(script))
        cost = 1e9 * taken / (8 * n_clones * t_max * side**2)
        yield {"side": side, "N_c": n_clones, "ns a move": cost, "peak GB": gigabytes}


def triples() -> Iterator[Row]:
    """100,000 triples: 50 values of s, 2 sizes and 1000 realizations, for t = 100"""
    for model, sizes in [("two_state(0.3, 0.7)", [1000, 10**6]), ("ssep(12, 6)", [60, 64])]:
        s = "[(k - 24.5) / 100 for k in range(50)]"
        call = f"ldf.run(ldf.models.{model}, {s}, {sizes}, 100, 1000, guide=None)"
        taken, gigabytes, _ = cold(call)
        yield {"model": model, "N_c": str(sizes), "seconds": taken, "peak GB": gigabytes}


def exact() -> Iterator[Row]:
    """Exact psi of a million states at s = -0.1, in 64 bits"""
    for model in ("fa(20, 0.3)", "open_asep(20, 1, 0.4, 0.8, 0.6, 0.2, 0.3)"):
        setup = "import jax\njax.config.update('jax_enable_x64', True)\n"
        taken, gigabytes, psi = cold(
            f"{setup}found = float(ldf.exact.scgf(ldf.models.{model}, -0.1))"
        )
        yield {"model": model, "seconds": taken, "peak GB": gigabytes, "psi": f"{psi:.9f}"}


def gradients() -> Iterator[Row]:
    """A value with its gradient in s and three parameters, for 16 keys of 1024 clones"""
    builders = {
        "chain": lambda x: ldf.models.two_state(x[0], x[1], b=(0, x[2])),
        "lattice": lambda x: ldf.models.open_asep(20, 1, x[0], x[1], x[2], 0.2, 0.3),
        "jump process": lambda x: ldf.models.zero_range(3, q=x[0], alpha=x[1], beta=x[2]),
        "diffusion": lambda x: ldf.models.ring_diffusion(x[0], x[1], x[2]),
    }
    for name, build in builders.items():
        yield {"process": name} | _gradient(build)


def _gradient(build: Callable[[Any], Any]) -> Row:
    inputs = jnp.array([0.5, 0.7, 0.9, 0.1]), jax.random.split(jax.random.key(0), 16)

    def compiled(transform: Callable[..., Any], t_max: float) -> Any:
        def psi(x: jax.Array, key: jax.Array) -> jax.Array:
            return ldf.scgf(build(x), x[3], key, t_max=t_max, guide=None)

        return jax.jit(jax.vmap(transform(psi), (None, 0))).lower(*inputs).compile()

    def timer(program: Any) -> Callable[[], float]:
        return lambda: seconds(lambda: jax.block_until_ready(program(*inputs)))

    both, longer = (compiled(jax.value_and_grad, t_max) for t_max in (100, 1000))
    if not np.isfinite(both(*inputs)[1]).all():
        raise RuntimeError("the gradient is not finite")
    alone, together = in_turns(timer(compiled(lambda psi: psi, 100)), timer(both), rounds=3)
    short, long = (x.memory_analysis().temp_size_in_bytes / 1e6 for x in (both, longer))
    times = {"value, seconds": alone, "with gradient": together, "ratio": together / alone}
    return times | {"MB at t = 100": short, "MB at t = 1000": long}
