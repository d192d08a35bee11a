"""A lattice's rules and numbers, as its kernels and guides read them."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxldf._kinds._shared.transitions import Transitions
from jaxldf._tree import Numbers, namespace

#: Bounds on rates take tables of ``2**width`` entries.
MAX_WIDTH = 10


class Rule(NamedTuple):
    """Where neighbouring sites read ``before``, they turn into ``after`` at ``rate``.

    Attributes:
        before: sites from left to right, such as ``"10"``; ``"*"`` matches either value.
        after: the same sites afterwards; ``"*"`` leaves a site as it is.
        rate: the rate at each place where the pattern is found.
        a: what the move adds to ``A``.
        at: where the pattern's leftmost site may be: everywhere (None), ``"left"``, ``"right"``,
            a site, or several sites.

    Example:
        >>> import jaxldf as ldf
        >>> hop_right = ldf.Rule("10", "01", rate=1.0, a=1)
        >>> inject = ldf.Rule("0", "1", rate=0.5, at="left")
    """

    before: Any
    after: Any
    rate: Any
    a: Any = 0.0
    at: Any = None


class Pattern(NamedTuple):
    """A rule's geometry. Bit ``j`` of each mask stands for the ``j``-th site from the left.

    It matches where ``sites & care == value``, and its move is ``sites ^ flip``. A term of ``b``
    has ``flip = 0``.
    """

    width: int
    care: int
    value: int
    flip: int
    at: str | tuple[int, ...] | None

    def anchors(self, n_sites: int, ring: bool) -> np.ndarray:
        """The sites at which the pattern may begin."""
        if self.at is None:
            return np.arange(n_sites if ring else n_sites - self.width + 1)
        if isinstance(self.at, str):
            return np.array([0 if self.at == "left" else n_sites - self.width])
        return np.array(self.at, int)


class Rules(Transitions):
    """The fields of a `Lattice`, in a base class that its kernels and guides can import."""

    _static = ("n_sites", "ring", "_patterns", "_b_patterns", "_n_particles", "_start")
    n_sites: int
    ring: bool
    #: The geometry of each rule, and of each term of ``b``.
    _patterns: tuple[Pattern, ...]
    _b_patterns: tuple[Pattern, ...]
    #: One leaf per number: a derivative then knows exactly which of them vary.
    rates: tuple[Numbers, ...]
    a: tuple[Numbers, ...]
    b: tuple[Numbers, ...]
    #: The start is one of these three.
    _n_particles: int | None
    _density: Numbers | None
    _start: str | None

    @property
    def _state(self) -> Any:
        return jax.ShapeDtypeStruct((self.n_sites,), np.int32)

    @property
    def _conserves_particles(self) -> bool:
        return not any(map(particles_born, self._patterns))

    def _vectors(self) -> tuple[Numbers, Numbers, Numbers]:
        """The rates, ``a`` and ``b`` as arrays, in the order of their patterns."""
        xp = namespace(self.rates, self.a, self.b)
        rates, a, b = (xp.asarray(values, dtype=float) for values in (self.rates, self.a, self.b))
        return rates, a, b

    def _placed(self, patterns: tuple[Pattern, ...]) -> tuple[tuple[int, int, int, int], ...]:
        """Each pattern at each of its places: (its index, care, value, flip), site i in bit i."""
        return _placed(patterns, self.n_sites, self.ring)


def particles_born(rule: Pattern) -> int:
    """By how much the rule's move changes the number of ones."""
    return (rule.flip & ~rule.value).bit_count() - (rule.flip & rule.value).bit_count()


@functools.lru_cache(maxsize=16)
def _placed(
    patterns: tuple[Pattern, ...], n_sites: int, ring: bool
) -> tuple[tuple[int, int, int, int], ...]:
    def place(mask: int, site: int) -> int:
        return (mask << site | mask >> (n_sites - site)) & ((1 << n_sites) - 1)

    return tuple(
        (k, place(pattern.care, site), place(pattern.value, site), place(pattern.flip, site))
        for k, pattern in enumerate(patterns)
        for site in pattern.anchors(n_sites, ring).tolist()
    )
