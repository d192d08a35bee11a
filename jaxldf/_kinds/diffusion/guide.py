"""The ansatzes that are fitted for identical particles. Their size does not grow with N."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf._contract import Ansatz, FitProblem
from jaxldf._jax.programs import BATCH, in_batches, light_jit
from jaxldf._kinds._shared.guide import TermProblem
from jaxldf._kinds.diffusion.equation import as_vector, transpose_times
from jaxldf._kinds.diffusion.generator import Generator
from jaxldf._kinds.diffusion.particle_guide import (
    N_CROSSED,
    N_FIELD,
    N_FUNCTIONS,
    N_RADIAL,
    ParticleGuide,
)
from jaxldf._kinds.diffusion.particles import Particles
from jaxldf._kinds.diffusion.symmetry import Symmetry
from jaxldf._population.kernel import slots
from jaxldf._tree import Numbers, chosen, namespace

#: Pairs are coupled up to this multiple of the usual distance to the nearest neighbour.
_REACH = 2.0
#: The least width that scales an order parameter. Among independent particles it has about 1.
_LEAST_WIDTH = 0.5
#: The pairs that a fit looks at, over all its samples.
_MOST_PAIRS = 2**22


class ParticleAnsatz(Ansatz):
    """The guides of `ParticleGuide`, with their numbers end to end: field, cross, near."""

    _static = ("n_near",)
    prior, can_be_polished = 30.0, True

    def __init__(self, crowd: Particles, has_pairs: bool, symmetry: Symmetry) -> None:
        is_headed = len(crowd.place) == 2 and crowd.angle is not None
        self.crowd = crowd
        #: How many radial functions a pair has. Headings in a plane add two.
        self.n_near = (3 if is_headed else 1) if has_pairs else 0
        self.reach = min(1.0, self._half_box())
        self.units = np.tile([0.0, 1.0], (len(crowd.owners), 2, 1))
        #: The coordinates that the terms may depend on.
        self.free = np.ones(len(crowd.owners), bool)
        #: For each number: 1, or 0 if its term would break the symmetry.
        self.allowed = self._symmetric_terms(symmetry).astype(float)

    def _symmetric_terms(self, symmetry: Symmetry) -> np.ndarray:
        """A mask of the numbers whose terms have this symmetry."""
        field = np.ones((len(self.free), N_FIELD), bool)
        field[symmetry.shifts, :N_FUNCTIONS] = False
        if symmetry.turns:
            field[self.crowd.angle, :N_FUNCTIONS] = False
        return self._mask(field.ravel(), ~symmetry.shifts)

    def _mask(self, field: np.ndarray, can_be_crossed: np.ndarray) -> np.ndarray:
        """A mask that keeps these of the field, the crosses of these coordinates, and all pairs."""
        first, second = np.triu_indices(len(can_be_crossed), 1)
        crossed = np.repeat(can_be_crossed[first] & can_be_crossed[second], N_CROSSED**2)
        return np.r_[field, crossed, np.ones(self._sizes()[2], bool)]

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(self._sizes())

    @property
    def is_bounded(self) -> bool:  # type: ignore[override]
        return not (self.free & self._is_line()).any()

    @property
    def most_samples(self) -> int:  # type: ignore[override]
        return max(_MOST_PAIRS // self.crowd.n_particles ** (1 + bool(self.crowd.place)), 256)

    def _sizes(self) -> list[int]:
        """How many numbers field, cross and near have."""
        count = len(self.crowd.owners)
        return [count * N_FIELD, math.comb(count, 2) * N_CROSSED**2, self.n_near * N_RADIAL]

    def _is_line(self) -> np.ndarray:
        """For each coordinate, whether it has no period."""
        return np.array([x is None for x in self.crowd.speeds])

    def guide(self, theta: Numbers) -> ParticleGuide:
        ends = np.cumsum(self._sizes())[:-1]
        field, cross, near = namespace(theta).split(theta * self.allowed, ends)
        pairs = (self.reach, near.reshape(-1, N_RADIAL)) if self.n_near else ()
        guide = ParticleGuide(self.units, field.reshape(-1, N_FIELD), cross, *pairs)
        return guide._replace(crowd=self.crowd)

    def subsets(self) -> dict[str, np.ndarray]:
        mask = self._mask(np.repeat(self.free, N_FIELD), self.free) & (self.allowed > 0)
        name = "particles and their pairs" if self.n_near else "particles in their mean field"
        return {name: mask}

    def problem(self, model: Any, s: float, states: Any) -> FitProblem:
        return _ParticleProblem(self, model, s, states)

    def adapted(self, states: Any) -> Ansatz:
        states = chosen(states, slice(None, None, slots(states) // 512 + 1))
        x, units = self.crowd.coordinates(states), self.units.copy()
        for c, (own, speed) in enumerate(zip(x, self.crowd.speeds, strict=True)):
            if speed is None:
                units[c, 0] = _units_for(own, units[c, 0])
                order = ((own - units[c, 0, 0]) / units[c, 0, 1]).sum(1) ** 2
            else:
                order = abs(np.exp(1j * speed * own).sum(1)) ** 2
            units[c, 1] = _units_for(order / self.crowd.n_particles, units[c, 1], _LEAST_WIDTH)
        reach = self._reach([own[:16] for own in x]) if self.n_near else self.reach
        # New units change what the numbers mean, so a reach within a fifth of the old one stays.
        if np.array_equal(units, self.units) and abs(np.log(reach / self.reach)) < 0.2:
            return self
        return self._replace(units=units, reach=reach)

    def _half_box(self) -> float:
        """The farthest that pairs may reach, since beyond it the nearest image changes."""
        return np.inf if self.crowd.side is None else float(self.crowd.side) / 2

    def _reach(self, x: list[np.ndarray]) -> float:
        """`_REACH` times the median distance to the nearest neighbour, within half the box."""
        itself = np.diag([np.inf] * self.crowd.n_particles)
        squares = sum(r * r for r in self.crowd.apart(x)) + itself
        return min(_REACH * float(np.median(squares.min(-1))) ** 0.5 or 1.0, self._half_box())

    def restrained(self, wandering: np.ndarray) -> Ansatz:
        return self._replace(free=~self._is_line())

    def like(self, lower: Any) -> Ansatz:
        if not isinstance(lower, ParticleAnsatz):
            return self
        return self._replace(units=lower.units, free=lower.free)

    def taken_over(self, other: Ansatz, theta: np.ndarray) -> np.ndarray | None:
        if not isinstance(other, ParticleAnsatz) or other.units is not self.units:
            return None
        return np.pad(theta, (0, self.size))[: self.size]

    def about(self) -> dict[str, Any]:
        return {"periods": [None if x is None else float(x) for x in self.crowd.periods]}


def particle_ladder(crowd: Particles, symmetry: Symmetry) -> list[Ansatz]:
    """The ansatzes from cheap to dear: the mean field, and then that with near pairs."""
    mean_field = ParticleAnsatz(crowd, False, symmetry)
    if not crowd.place or crowd.n_particles == 1:
        return [mean_field]
    return [mean_field, ParticleAnsatz(crowd, True, symmetry)]


def _units_for(values: np.ndarray, old: np.ndarray, least: float = 0.0) -> np.ndarray:
    """The centre and width of ``values``; or the ``old`` ones, if those are still near enough."""
    centre, width = values.mean(), max(values.std(), least)
    width = width if width > 1e-6 * abs(centre) else old[1]
    suits = abs(centre - old[0]) < old[1] and abs(np.log(width / old[1])) < 0.5
    return old if suits else np.array([centre, width])


class _ParticleProblem(TermProblem):
    def dirichlet(self, theta: np.ndarray, shares: np.ndarray) -> Any:
        """The mean of ``(noise^T grad t) . (noise^T grad u) / 2``, for each two terms t and u."""
        # Each state sums over many particles, so one batch, drawn by their shares, is enough.
        drawn = np.searchsorted(np.cumsum(shares), (np.arange(BATCH) + 0.5) / BATCH)
        ansatz, model, _ = self._fixed
        pushes = in_batches(_pushes, ansatz, model, states=chosen(self._states, drawn))
        pushes = pushes.reshape(-1, len(theta))
        return pushes.T @ pushes / (2 * len(drawn))


@light_jit
def _pushes(ansatz: ParticleAnsatz, model: Any, states: Any) -> Any:
    """``(states, noises, numbers)``: the drift of each noise under each term."""

    def at(state: Any) -> Any:
        noise = Generator(model, state=state).noise(as_vector(state))
        push = jax.jacfwd(lambda x: transpose_times(noise, ansatz.guide(x).derivatives(state)[0]))
        return push(jnp.zeros(ansatz.size))

    return jax.vmap(at)(states)
