"""What the kernels of a lattice share: packed clones, their start, and sums over patterns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import LogH, tilt, tilted_excess, tilted_rate
from jaxldf._jax import precise, random
from jaxldf._jax.arrays import float32
from jaxldf._kinds.lattice import bits, flips
from jaxldf._kinds.lattice.rules import Pattern, Rules
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Node, Numbers, namespace


class LatticeKernel(Kernel):
    """A kernel whose clones are ``(N, W)`` words of 32 bits, laid out by `bits.Words`."""

    _static = (*Kernel._static, "shape")

    def __init__(self, lattice: Rules, guide: LogH | None, counter: "FluxCounter") -> None:
        self.shape, self.guide, self.counter = LatticeShape(lattice), guide, counter
        self.rates, self.a, self.b = map(float32, lattice._vectors())
        self.density = float32(start_density(lattice))
        self.n_particles = np.int32(-1 if lattice._n_particles is None else lattice._n_particles)
        self.density_of_first = float32(_density_of_first(lattice))

    def start(self, key: Array, n_clones: Array, capacity: int) -> Array:
        """Fill the sites one by one, each with its chance given those before it.

        With a fixed number of particles (-1 if none), that is those to place over the sites left.
        """
        words = self.shape.words
        clone = random.lanes(capacity)

        def fill(carry: tuple[Array, Array], site: tuple[Array, ...]) -> tuple[Any, None]:
            (packed, placed), (left, density, density_of_first, word, bit) = carry, site
            draw = random.bits(key, clone, left)[0]
            occupied = jnp.where(
                self.n_particles < 0,
                random.uniform(draw) < jnp.where(placed == 0, density_of_first, density),
                random.below(draw, left) < self.n_particles - placed,
            )
            return (packed.at[word].add(jnp.uint32(occupied) << bit), placed + occupied), None

        left = np.arange(words.n_sites, 0, -1, dtype=np.int32)
        places = words.word_of_site, words.bit_of_site
        sites: Any = (left, self.density, self.density_of_first, *places)
        empty = (jnp.zeros((words.count, capacity), jnp.uint32), jnp.zeros(capacity, jnp.int32))
        return lax.scan(fill, empty, sites)[0][0].T

    def no_flux(self, size: int) -> Array:
        return self.counter.zeros(size)

    def states(self, clones: Array) -> Array:
        return self.shape.words.unpack(clones)

    def clones_of(self, states: Array) -> Array:
        return self.shape.words.pack(states)

    def sample(self, clones: Array) -> Array | None:
        return self.counter.sample(self.shape, clones)

    def log_preference(self, clones: Array) -> Array:
        if self.guide is None:
            return super().log_preference(clones)
        return jax.vmap(self.guide.log_h)(self.states(clones))

    def cost(self) -> float:
        return 16 + 2 * self.shape.words.count


class LatticeShape:
    """A lattice without its numbers or its start: all that decides what is compiled."""

    def __init__(self, lattice: Rules) -> None:
        self.lattice = lattice._replace(rates=None, a=None, b=None, _density=None)
        #: The rules, and then the terms of ``b``. Any ``values`` below are in this order.
        self.patterns = lattice._patterns + lattice._b_patterns
        self.width = max(pattern.width for pattern in self.patterns)
        self._key = (lattice.n_sites, lattice.ring, self.patterns)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LatticeShape) and self._key == other._key

    @property
    def words(self) -> bits.Words:
        return _words(self.lattice.n_sites)

    @property
    def is_uniform(self) -> bool:
        """Whether all sites are alike: a ring whose rules apply everywhere."""
        return self.lattice.ring and all(pattern.at is None for pattern in self.patterns)

    @property
    def n_rows(self) -> int:
        """The rows of a table over sites: a single one if they are all alike."""
        return 1 if self.is_uniform else self.lattice.n_sites

    def is_everywhere(self, pattern: Pattern) -> bool:
        """Whether the pattern may begin at every site."""
        return pattern.at is None and (self.lattice.ring or pattern.width == 1)

    def anchors(self, pattern: Pattern) -> np.ndarray:
        """``(W,)`` words that mark where the pattern may begin."""
        return self.words.pack(flips.anchor_sites(self.lattice, pattern))

    def occurrences(self, clones: Array, patterns: tuple[Pattern, ...]) -> list[Array]:
        """How often each pattern is found in each clone."""
        words, counts = self.words, []
        for pattern in patterns:
            found = jnp.broadcast_to(self.anchors(pattern), clones.shape)
            for j in flips.offsets(pattern.care):
                sites = words.ahead(clones, j)
                found &= sites if pattern.value >> j & 1 else ~sites
            counts.append(jnp.float32(bits.count(found).sum(1)))
        return counts

    def site_values(self, values: Numbers) -> tuple[np.ndarray, Numbers]:
        """The number of sites of each kind, and ``(kinds, 2**width)`` sums of ``values``.

        Sites are of one kind if the same patterns may begin there. An entry sums over the patterns
        that match if the ``width`` sites from there on have that code.
        """
        multiplicity, found = _site_kinds(self)
        return multiplicity, precise.matmul(found, values)

    def upper_bound(self, values: Numbers) -> Numbers:
        """A bound, over all configurations, on the sum of ``values`` over the patterns found."""
        multiplicity, table = self.site_values(values)
        return (multiplicity * table.max(axis=1)).sum()

    def moments(self, values: Numbers, density: Numbers) -> tuple[Numbers, Numbers]:
        """That sum's mean for independent sites, and its variance if its terms were independent."""
        multiplicity, table = self.site_values(values)
        ones = np.bitwise_count(np.arange(2**self.width)).astype(int)
        chance = (density**ones * (1 - density) ** (self.width - ones))[None]
        mean = (table * chance).sum(axis=1)
        variance = ((table - mean[:, None]) ** 2 * chance).sum(axis=1)
        return (multiplicity * mean).sum(), (multiplicity * variance).sum()


class FluxCounter(Node):
    """How a clone's flux is tallied: here as the sum of ``a``. Derivatives use `RuleCounts`."""

    def __init__(self, lattice: Rules) -> None:
        _, self.a, self.b = map(float32, lattice._vectors())

    def zeros(self, size: int) -> Array:
        return jnp.zeros(size, jnp.float32)

    def added(self, taken: list[Array]) -> Array:
        """What a move adds to the flux, given for each rule whether it was taken."""
        return weighted_sum(self.a, taken)

    def registers(self, size: int) -> tuple[Array, ...]:
        """`zeros` as 32-bit vectors, for a fused loop."""
        return (self.zeros(size),)

    def gains(self, rule: int) -> list[Any]:
        """What a move adds to each register."""
        return [self.a[rule]]

    def read(self, registers: tuple[Array, ...], attempts: Numbers) -> Array:
        """The flux from its registers, after a step of so many attempts."""
        return registers[0]

    def sample(self, shape: LatticeShape, clones: Array) -> Array | None:
        """``b`` of each clone, or None if the lattice has none."""
        patterns = shape.lattice._b_patterns
        return weighted_sum(self.b, shape.occurrences(clones, patterns)) if patterns else None


def start_density(lattice: Rules) -> Numbers:
    """``(L,)``: the chance that each site starts occupied."""
    if lattice._start is not None:
        return np.array(list(lattice._start), float)
    if lattice._n_particles is not None:
        return np.full(lattice.n_sites, lattice._n_particles / lattice.n_sites)
    density: Any = lattice._density
    return density * np.ones(lattice.n_sites)


def _density_of_first(lattice: Rules) -> Numbers:
    """``(L,)``: the chance that each site starts occupied, if all before it are empty.

    Independent sites of density ``c`` are conditioned on not all being empty. With ``m`` sites
    left, that makes it ``c / (1 - (1 - c)^m)``.
    """
    if lattice._density is None:
        return start_density(lattice)
    xp, left = namespace(lattice._density), np.arange(lattice.n_sites, 0, -1)
    density = xp.clip(lattice._density, 1e-12, 1 - 1e-7)
    chance = density / -precise.expm1(left * precise.log1p(-density))
    return xp.where((left == 1) | (lattice._density == 1), 2, chance)  # above every draw


def tilted_rates(lattice: Rules, s: Numbers) -> Numbers:
    """For each rule, ``rate exp(-s a)``."""
    rates, a, _ = lattice._vectors()
    return tilted_rate(rates, s, a)


def decay_rates(lattice: Rules, s: Numbers) -> Numbers:
    """What each occurrence of a pattern adds to ``escape rate + s b``, or minus ``L_s[x, x]``."""
    rates, _, b = lattice._vectors()
    return namespace(lattice, s).concatenate([rates, -tilt(s, b)])


def growth_rates(lattice: Rules, s: Numbers) -> Numbers:
    rates, a, b = lattice._vectors()
    return namespace(lattice, s).concatenate([tilted_excess(rates, s, a), tilt(s, b)])


def typical_growth(lattice: Rules, s: Numbers) -> Numbers:
    """The mean of the unguided local eigenvalue, for independent sites at the start's density."""
    return LatticeShape(lattice).moments(growth_rates(lattice, s), start_density(lattice).mean())[0]


def weighted_sum(coefficients: Any, terms: list[Array]) -> Any:
    return sum(coefficients[k] * term for k, term in enumerate(terms))


_words = functools.lru_cache(maxsize=16)(bits.Words)


@functools.lru_cache(maxsize=16)
def _site_kinds(shape: LatticeShape) -> tuple[np.ndarray, np.ndarray]:
    """The number of sites of each kind, and which patterns match, ``(kinds, codes, patterns)``."""
    allowed = np.array([flips.anchor_sites(shape.lattice, p) for p in shape.patterns]).T
    kinds, multiplicity = np.unique(allowed, axis=0, return_counts=True)
    codes = np.arange(2**shape.width)
    found = np.array([codes & pattern.care == pattern.value for pattern in shape.patterns]).T
    return multiplicity, 1.0 * (kinds[:, None, :] & found[None])
