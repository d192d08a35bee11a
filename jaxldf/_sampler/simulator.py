"""One case as the sampler runs it: its kernels, its random numbers, and its packed jobs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._analysis.time_step import COARSENING
from jaxldf._contract import Case, LogH, build
from jaxldf._doubts import Code, Doubt
from jaxldf._executor.packed_jobs import PackedJob, PackedJobs
from jaxldf._jax.programs import Program, light_jit, shared
from jaxldf._population.faults import Fault, SimulationError, cause_of
from jaxldf._population.kernel import Kernel, slots
from jaxldf._population.packed import Chunk
from jaxldf._tree import chosen, digest

#: The slots of a block, for a kernel of up to each effort. A batch of a heavy kernel would not stay
#: in a cache, and one of a very heavy kernel would take seconds for a step.
_WIDTHS = {250: 16, 2e5: 4, np.inf: 1}
#: Where the tilt makes moves faster than by this factor, the natural time shrinks with them.
_MOST_SPEED_UP = 8
#: The shortest cloning interval beside the model's own natural time, at which squared rates still
#: fit into 32 bits; and the most intervals in a natural time at this s.
_SHORTEST_SHARE, _MOST_STEPS = 1e-15, 1e7


class Simulator:
    def __init__(self, case: Case, seed: int, jobs: PackedJobs) -> None:
        self.model, self.s, self.seed, self.jobs = case.model, case.s, seed, jobs
        scales = build.time_scales_of(self.model, self.s)
        self.natural_time = float(scales.natural_time)
        if _MOST_SPEED_UP < scales.speed_up < np.inf:
            self.natural_time *= _MOST_SPEED_UP / float(scales.speed_up)
        #: The model's own time step, if it has one.
        self.step = None if scales.quantum is None else float(scales.quantum)
        #: A cloning interval for runs that have nothing to go by.
        self.first_dt = float(build.default_dt(self.model, self.s, 20 * self.natural_time))
        shortest = max(_SHORTEST_SHARE * scales.natural_time, self.natural_time / _MOST_STEPS)
        if not self.first_dt > shortest:
            raise ValueError(
                f"s = {self.s:g} is too large for this model: its weights change too fast for any "
                "cloning step to follow"
            )

    def random(self, *purpose: Any) -> np.random.Generator:
        """A stream that depends on the seed, ``s`` and the purpose, not on the order of work."""
        return np.random.default_rng([self.seed, int(digest(self.s, repr(purpose)), 16)])

    def kernel(self, guide: LogH | None, dt: float, step: float | None) -> Kernel:
        model = self.model if step is None else self.model._with_step(step, "second-order")
        return Case(model, self.s, guide).kernel(dt)._replace(examines=False)

    def scouting_kernel(self, is_heated: bool, dt: float | None = None) -> Kernel:
        with np.errstate(all="ignore"):
            kernel = self.model._scout(self.s, dt or self.first_dt, is_heated)
        return build.checked(kernel, self.s, None)._replace(examines=False)

    def whole_dt(self, dt: float, step: float | None) -> float:
        """The nearest cloning interval that holds whole time steps, also of four times the size."""
        quantum = 1 if self.model.discrete else step and COARSENING * step
        return float(max(round(dt / quantum), 1) * quantum if quantum else dt)

    def own_states(self, count: int, *purpose: Any) -> Any:
        """Draws from the model's own start."""
        kernel = Case(self.model, self.s).kernel(self.first_dt)
        random = self.random("start", *purpose)
        return jax.tree.map(np.asarray, _starter(count)(kernel, key_from(random)))


class Failure(SimulationError):
    """A packed job has failed. `examined` finds the exact cause, which takes a compilation."""

    def __init__(self, simulator: Simulator, job: PackedJob, fault: int) -> None:
        super().__init__(f"at s = {simulator.s:g}, {cause_of(fault)}")
        self._simulator, self._job, self.fault = simulator, job, fault

    def examined(self) -> "Failure":
        def first_fault(chunks: list[Chunk]) -> int:
            faults = (int(x.sums.fault.max()) for x in chunks)
            return next(filter(None, faults), Fault.WEIGHT)

        setup = self._job.setup._replace(kernel=self._job.setup.kernel._replace(examines=True))
        job = self._job._replace(setup=setup, digest=first_fault)
        return Failure(self._simulator, job, self._simulator.jobs.run([job])[0][0])


def doubt_from(error: ValueError) -> Doubt:
    """A weight that overflows may mean an infinite psi; any other failure does not."""
    code = Code.RAN_AWAY if getattr(error, "fault", 0) == Fault.WEIGHT else Code.FAILED
    return code(str(error).partition(". ")[0])


def width_for(kernel: Kernel) -> int:
    return next(width for effort, width in _WIDTHS.items() if kernel.effort() <= effort)


def key_from(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=2, dtype=np.uint32)


def resampled(states: Any, count: int, random: np.random.Generator) -> Any:
    """So many of these states, in a random order. Each is repeated about equally often."""
    return chosen(states, np.resize(random.permutation(slots(states)), count))


@shared
def _starter(count: int) -> Program:
    def start(kernel: Kernel, key: Any) -> Any:
        return kernel.states(kernel.start(key, jnp.int32(count), count))

    return light_jit(start, is_start=True)
