"""The ansatzes from which a lattice's `Windows` guide is learned, and their order.

``log h`` is linear in the numbers ``theta``. So for a sampled configuration the local eigenvalue is

    V = -(escape rate + s b) + sum over its moves of (tilted rate) exp(changes . theta),

where ``changes`` is what the move adds to the count of each window, each pair and each number of
ones. This module builds those sparse rows. A fit makes ``V`` as nearly constant as it can.
"""

import collections
from typing import Any

import numpy as np
import scipy.sparse

from jaxldf import _arguments
from jaxldf._contract import Ansatz, AnsatzOptions, FitProblem, LogH
from jaxldf._kinds._shared.moves import MoveProblem, rows_of
from jaxldf._kinds.lattice import flips, guided_moves
from jaxldf._kinds.lattice.packed import LatticeShape, decay_rates, tilted_rates
from jaxldf._kinds.lattice.rules import MAX_WIDTH, Rules
from jaxldf._kinds.lattice.windows import Windows
from jaxldf._tree import Numbers

#: The default width where `GuidedMoves` is not used; the widest that is sought where each site
#: has its own row; and the default width beside pairs, which carry the longer range.
_WIDTH_OFF_THE_FAST_PATH, _WIDTH_BY_SITE, _WIDTH_WITH_PAIRS = 5, 3, 2
#: The width that the richer ansatzes aim at.
_RICH_WIDTH = 6
#: Up to this `Reach.window`, three look-ups give a move's change of the local eigenvalue.
_WIDEST_REACH = 25
#: On so few sites, a wide guide on a slow kernel is preferred to a narrow one on `GuidedMoves`.
_FEW_SITES = 17
#: Pairs take an ``(L, L)`` matrix, and make every move cost O(L). They are allowed up to the first
#: length, and tried unasked up to the second.
_MOST_PAIRED_SITES, _MOST_SITES_OFF_THE_FAST_PATH = 1024, 256
#: The knots of the slope of ``by_count``, and the most numbers for which a fit is polished.
_COUNT_KNOTS, _MOST_POLISHED = 24, 2000


class WindowTables(Ansatz):
    """`Windows` guides whose table is a sum of tables of each width from 1 to ``width``.

    A pattern that was never sampled then takes its value from its shorter parts.
    """

    _static = ("shape", "width")

    def __init__(
        self, lattice: Rules, width: int, has_pairs: bool = False, has_count: bool = False
    ) -> None:
        self.shape, self.width, n_sites = LatticeShape(lattice), width, lattice.n_sites
        #: For each array of `Windows`, the sparse matrix from its part of theta to its entries.
        self.bases = {"table": self._table_basis()}
        if has_pairs:
            # Moves feel the curvature of the coupling, so that is what is learned.
            length, rows = (n_sites // 2 + 1, 1) if self.shape.is_uniform else (2 * n_sites, 2)
            sums = np.triu(np.ones((length, length))) / 2
            block = scipy.sparse.coo_array(sums @ sums)
            self.bases["pairs"] = scipy.sparse.block_diag([block] * rows)
        if has_count:  # its slope is piecewise linear
            knots = np.linspace(0, n_sites, min(n_sites + 1, _COUNT_KNOTS))
            slopes = [np.interp(np.arange(n_sites + 1), knots, x) for x in np.eye(len(knots))]
            self.bases["by_count"] = scipy.sparse.csr_array(np.cumsum(slopes, axis=1).T / 2)
        self.size = sum(basis.shape[1] for basis in self.bases.values())

    @property
    def can_be_polished(self) -> bool:  # type: ignore[override]
        return self.size <= _MOST_POLISHED

    def _table_basis(self) -> Any:
        """For each width a table that all sites share and, if sites differ, one for each site."""
        lattice, n_rows, parts = self.shape.lattice, self.shape.n_rows, []
        site, code = np.divmod(np.arange(n_rows << self.width), 2**self.width)
        for k in range(self.width):
            inside = (lattice.ring | (site + k < lattice.n_sites))[:, None]
            own = code[:, None] % (2 << k)
            parts.append(rows_of(own, inside, 2 << k))
            if n_rows > 1:
                parts.append(rows_of(own + (site[:, None] << k + 1), inside / 2, n_rows << k + 1))
        return scipy.sparse.hstack(parts, "csr")

    def guide(self, theta: Numbers) -> LogH:
        ends = np.cumsum([basis.shape[1] for basis in self.bases.values()])
        arrays = {
            name: basis @ own
            for (name, basis), own in zip(self.bases.items(), np.split(theta, ends), strict=False)
        }
        arrays["table"] = arrays["table"].reshape(self.shape.n_rows, -1)
        if "pairs" in arrays:
            arrays["pairs"] = arrays["pairs"].reshape(min(self.shape.n_rows, 2), -1)
        return Windows(**arrays)

    def problem(self, model: Rules, s: float, states: np.ndarray) -> FitProblem:
        states = states.astype(np.int8)
        found = [flips.begins_at(model, p, states) for p in (*model._patterns, *model._b_patterns)]
        diagonal = -decay_rates(model, s) @ [x.sum(1) for x in found]
        by_mask: dict[int, Any] = collections.defaultdict(float)
        for rule, here, rate in zip(model._patterns, found, tilted_rates(model, s), strict=False):
            by_mask[flips.flip_mask(rule)] += rate * np.roll(here, flips.first_flip(rule), 1)
        moves = {mask: np.nonzero(tilted) for mask, tilted in by_mask.items()}
        codes = sum(np.roll(states, -j, axis=1).astype(np.int32) << j for j in range(self.width))
        changes = [self._changes(states, codes, mask, *own) for mask, own in moves.items()]
        return MoveProblem(
            np.concatenate([sample for sample, _ in moves.values()]),
            np.concatenate([by_mask[mask][own] for mask, own in moves.items()]),
            scipy.sparse.vstack(changes, "csr"),
            diagonal,
            lambda: self._counts(states, codes),
            scipy.sparse.block_diag(list(self.bases.values()), "csr"),
        )

    def _changes(
        self, states: np.ndarray, codes: Any, mask: int, sample: np.ndarray, site: np.ndarray
    ) -> Any:
        """A row for each flip of ``mask`` at ``site`` in ``sample``: what it adds to `_counts`."""
        n_sites, width, offsets = states.shape[1], self.width, flips.offsets(mask)
        begins = np.unique(np.arange(1 - width, mask.bit_length()) % n_sites)
        seen = sum((1 << np.minimum((j - begins) % n_sites, width)) % 2**width for j in offsets)
        places = (site[:, None] + begins) % n_sites
        before = codes[sample[:, None], places] + (places % self.shape.n_rows << width)
        signs = np.repeat([1, -1], len(begins))
        parts = [rows_of(np.hstack([before ^ seen, before]), signs, self.shape.n_rows << width)]
        flipped = [(site + j) % n_sites for j in offsets]
        steps = [1 - 2 * states[sample, at] for at in flipped]
        if "pairs" in self.bases:
            spins, total = states[sample] - np.float32(0.5), 0
            for at, change in zip(flipped, steps, strict=True):
                total += self._pair_counts(spins * change[:, None], at)
                spins[np.arange(len(at)), at] += change
            parts.append(total)
        if "by_count" in self.bases:
            count = states.sum(1)[sample]
            parts.append(rows_of(np.stack([count + sum(steps), count], 1), [1, -1], n_sites + 1))
        return scipy.sparse.hstack(parts, "csr")

    def _pair_counts(self, products: np.ndarray, site: np.ndarray) -> Any:
        """Sum ``products`` into the entries of ``pairs`` that they multiply.

        Row ``r`` holds the products of ``site[r]`` with every site.
        """
        n_sites = products.shape[1]
        other = (site[:, None] + np.arange(1, n_sites)) % n_sites
        products, gap = np.take_along_axis(products, other, 1), abs(other - site[:, None])
        size = self.bases["pairs"].shape[0]
        if self.shape.n_rows == 1:
            return rows_of(np.minimum(gap, n_sites - gap), products, size)
        mirrored = size // 2 + other + site[:, None]
        return rows_of(np.hstack([gap, mirrored]), np.tile(products, 2), size)

    def _counts(self, states: np.ndarray, codes: Any) -> Any:
        """A row for each state: the factor of each entry of `Windows` in its ``log h``."""
        n_sites, spins = states.shape[1], states - 0.5
        entries = codes + (np.arange(n_sites) % self.shape.n_rows << self.width)
        parts = [rows_of(entries, 1, self.shape.n_rows << self.width)]
        if "pairs" in self.bases:
            total = 0
            for i in range(n_sites):
                total += self._pair_counts(spins * spins[:, [i]] / 2, np.full(len(spins), i))
            parts.append(total)
        if "by_count" in self.bases:
            parts.append(rows_of(states.sum(1)[:, None], 1, n_sites + 1))
        return scipy.sparse.hstack(parts, "csr")

    def taken_over(self, other: Ansatz, theta: np.ndarray) -> np.ndarray | None:
        if other is self:
            return theta
        if not isinstance(other, WindowTables) or other.width > self.width or len(other.bases) > 1:
            return None
        return np.pad(theta, (0, self.size - len(theta)))

    def __repr__(self) -> str:
        names = {"pairs": " and pairs", "by_count": " and the count"}
        return f"windows of {self.width}" + "".join(names.get(name, "") for name in self.bases)


def window_ladder(lattice: Rules, options: AnsatzOptions) -> list[Ansatz]:
    """The ansatzes to try, from cheap to dear: windows alone, then with pairs.

    The count joins the pairs where the number of particles can change. The first ansatz obeys
    ``options``, and is the only one on a long lattice or where the guide must stand alone.
    """
    n_sites, width = lattice.n_sites, _fastest_width(lattice)
    if options.pairs and n_sites > _MOST_PAIRED_SITES:
        raise ValueError(f"pairs takes up to {_MOST_PAIRED_SITES} sites; got {n_sites}")
    if options.window is not None:
        width = _arguments.whole("window", options.window, 1, min(MAX_WIDTH, n_sites))
    elif options.pairs:
        width = min(_WIDTH_WITH_PAIRS, n_sites)
    ansatzes: list[Ansatz] = [WindowTables(lattice, width, bool(options.pairs))]
    if options.stands_alone or n_sites > _MOST_SITES_OFF_THE_FAST_PATH:
        return ansatzes
    widest = MAX_WIDTH if LatticeShape(lattice).is_uniform else _WIDTH_BY_SITE
    has_count = not lattice._conserves_particles
    wanted = [max(width, _RICH_WIDTH)] if has_count else [_WIDTH_WITH_PAIRS, _RICH_WIDTH]
    widths = sorted({min(x, widest, max(n_sites - 1, 1)) for x in wanted})
    return ansatzes + [WindowTables(lattice, x, True, has_count) for x in widths]


def _fastest_width(lattice: Rules) -> int:
    """The widest window that `GuidedMoves` runs quickly; failing that, a width for slow kernels."""
    shape = LatticeShape(lattice)

    def is_fast(width: int) -> bool:
        window = guided_moves.Reach.of(shape, width).window
        narrow = window <= _WIDEST_REACH if shape.is_uniform else width <= _WIDTH_BY_SITE
        return narrow and guided_moves.has_room(lattice, width)

    fast = sum(map(is_fast, range(1, _WIDEST_REACH)))
    is_small = lattice.n_sites <= _FEW_SITES and fast < 3
    return fast if fast and not is_small else min(_WIDTH_OFF_THE_FAST_PATH, lattice.n_sites)
