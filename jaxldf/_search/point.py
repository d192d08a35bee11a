"""A process at one ``s``, and how its populations are laid out in herds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._contract import Form, Process, build
from jaxldf._numerics.platform import light_jit, once, shared
from jaxldf._population.herd import Herd
from jaxldf._population.layout import Layout, slots
from jaxldf._sweep.runner import Runner
from jaxldf._tree import chosen, digest

#: The slots of a block: for a light layout, and for one whose herd would not stay in a cache.
_LIGHT_WIDTH, _HEAVY_WIDTH, _MOST_LIGHT_EFFORT = 16, 4, 250


class Point(NamedTuple):
    model: Process
    s: float
    seed: int
    runner: Runner
    #: How long one part of the system takes to change.
    unit: float
    #: The model's own time step, if it has one.
    step: float | None

    @classmethod
    def of(cls, model: Process, s: float, seed: int, runner: Runner) -> "Point":
        pace = build.pace_of(model, s)
        step = None if pace.quantum is None else float(pace.quantum)
        return cls(model, s, seed, runner, float(pace.natural_time), step)

    def random(self, *purpose: Any) -> np.random.Generator:
        """A stream that depends on the seed, ``s`` and the purpose, not on the order of work."""
        return np.random.default_rng([self.seed, int(digest(self.s, repr(purpose)), 16)])

    def first_dt(self) -> float:
        return float(build.default_dt(self.model, self.s, 20 * self.unit))

    def layout(self, form: Form | None, dt: float, step: float | None) -> Layout:
        model = self.model if step is None else self.model._with_step(step, "second-order")
        return build.layout_of(model, self.s, dt, form)._replace(examines=False)

    def scout(self, heated: bool, dt: float | None = None) -> Layout:
        with np.errstate(all="ignore"):
            layout = self.model._scout(self.s, dt or self.first_dt(), heated)
        return build.checked(layout, self.s, None)._replace(examines=False)

    def own_states(self, count: int, *purpose: Any) -> Any:
        """Draws from the model's own start."""
        layout = build.layout_of(self.model, self.s, self.first_dt(), None)
        key = key_from(self.random("start", *purpose))
        return jax.tree.map(np.asarray, once(_starter(count), layout, key))


def width_for(layout: Layout) -> int:
    return _LIGHT_WIDTH if layout.effort() <= _MOST_LIGHT_EFFORT else _HEAVY_WIDTH


def herd_of(layout: Layout, blocks: np.ndarray, sharpness: Any = np.nan) -> Herd:
    """Populations of so many blocks each."""
    after = np.cumsum(blocks, dtype=np.int32)
    own = (
        after - np.array(blocks, np.int32),
        after,
        np.broadcast_to(np.float32(sharpness), len(after)),
    )
    # One program serves them all, so Python's numbers must not pass for another type.
    layout = jax.tree.map(np.asarray, layout)
    return Herd(layout, *(np.repeat(x, blocks) for x in own))


def key_from(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=2, dtype=np.uint32)


def resampled(states: Any, count: int, random: np.random.Generator) -> Any:
    return chosen(states, np.resize(random.permutation(slots(states)), count))


@shared
def _starter(count: int) -> Callable[..., Any]:
    def start(layout: Layout, key: Any) -> Any:
        return layout.states(layout.start(key, jnp.int32(count), count))

    return light_jit(start, is_start=True)
