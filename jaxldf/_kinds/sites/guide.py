"""The guides that are learned for sites: a cluster expansion of ``log h``.

`Blocks` gives the form: tables over small blocks of sites, terms in each count, and a Jastrow term
over all pairs. All are linear in the guide's numbers, which symmetric terms share (see `bases`), so
a fit is a `MoveProblem`. `block_ladder` lists the expansions to try.
"""

import functools
import itertools
from typing import Any

import numpy as np
import scipy.sparse

from jaxldf import _arguments
from jaxldf._contract import Ansatz, AnsatzOptions, FitProblem, LogH, tilt, tilted_rate
from jaxldf._kinds._shared.moves import MoveProblem, PairProblem, rows_of
from jaxldf._kinds._shared.options import refuse_features
from jaxldf._kinds.sites import bases, walks
from jaxldf._kinds.sites.blocks import Blocks
from jaxldf._kinds.sites.geometry import Geometry, Grid
from jaxldf._kinds.sites.symmetry import symmetries
from jaxldf._kinds.sites.terms import Sites, widen
from jaxldf._kinds.sites.wiring import touched_blocks
from jaxldf._tree import ByContent, Frozen, Numbers, int32

#: A table tells this many values of a site apart, and has at most this many entries for a block.
_MOST_LEVELS, _MOST_CODES = 4, 256
#: Pairs need a dense matrix over the sites, and polishing one over the guide's numbers.
_MOST_PAIRED_SITES, _MOST_POLISHED = 1024, 2000
#: Up to here, pairs cost a move little more than tables do.
_FEW_SITES = 256
#: A fit looks at about this many changes of blocks and pairs.
_MOST_CHANGES = 2**21


class BlockTables(Ansatz):
    """The ansatz of `Blocks` guides with given blocks."""

    def __init__(self, model: Sites, groups: dict[str, np.ndarray], has_pairs: bool) -> None:
        """``groups`` are tables of blocks, by name. Its bases are made when first needed."""
        self.model, self.groups, self.has_pairs = model, groups, has_pairs
        self.levels = min(model._limit, _MOST_LEVELS)
        self.has_slopes, self.is_bounded = model._limit > _MOST_LEVELS, model.n_values is not None
        n_sites, width = model.geometry.n_sites, max([1, *(x.shape[1] for x in groups.values())])
        tables = [widen(x, width, n_sites) for x in groups.values()]
        self.blocks = Frozen(int32(np.vstack([np.zeros((0, width)), *tables])))

    @functools.cached_property
    def _parts(self) -> tuple[np.ndarray, dict[str, Any]]:
        """The blocks' offsets, and the basis of each array of `Blocks`."""
        geometry, images = self.model.geometry, symmetries(self.model)
        offsets, found = np.zeros(0, np.int32), {"table": scipy.sparse.csr_array((1, 0))}
        if self.groups:
            groups = [*self.groups.values()]
            offsets, found["table"] = bases.table_basis(geometry, groups, self.levels, images)
        if self.has_slopes:
            of_sites = bases.site_basis(geometry.n_sites, images)
            found["slopes"] = scipy.sparse.block_diag([of_sites, of_sites], "csr")
        if self.has_pairs:
            found["pairs"] = bases.pair_basis(geometry, images)
        return offsets, found

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(basis.shape[1] for basis in self._parts[1].values())

    @property
    def can_be_polished(self) -> bool:  # type: ignore[override]
        return self.size <= _MOST_POLISHED

    @property
    def most_samples(self) -> int:  # type: ignore[override]
        n_sites = self.model.geometry.n_sites
        n_open = (walks.typical(self.model).rate > 0).sum(1).mean()
        each = (n_open + 1) * (2 + 2 * self.blocks.array.size / n_sites)
        each += n_sites**2 / 32 if self.has_pairs else 0
        return int(max(_MOST_CHANGES / each, min(4 * self.size, 8 * _MOST_CHANGES / each), 32))

    def guide(self, theta: Numbers) -> LogH:
        (offsets, found), n_sites = self._parts, self.model.geometry.n_sites
        parts = np.split(theta, np.cumsum([basis.shape[1] for basis in found.values()]))
        arrays = {name: basis @ x for (name, basis), x in zip(found.items(), parts, strict=False)}
        arrays |= {name: x.reshape(-1, n_sites) for name, x in arrays.items() if name != "table"}
        return Blocks(self.blocks, self.levels, offsets, **arrays)

    def subsets(self) -> dict[str, np.ndarray]:
        if not self.has_slopes or self.groups:
            return super().subsets()
        is_linear = np.arange(self.size) < self._parts[1]["slopes"].shape[1] // 2
        if self.is_bounded and self.model.n_values is None:
            return {"logarithms of the counts": ~is_linear}
        return {"linear terms": is_linear} | super().subsets()

    def restrained(self, wandering: np.ndarray) -> Ansatz:
        if self.is_bounded:
            return self
        return BlockTables(self.model, {}, False)._replace(is_bounded=True)

    def problem(self, model: Sites, s: float, states: Any) -> FitProblem:
        """Lists each open move of each state, with the entries of the guide that it changes."""
        guide: Any = self.guide(np.zeros(self.size))
        found, n_sites, top = self._parts[1], model.geometry.n_sites, self.levels - 1
        values = model._with_outside(states)
        entries, width = guide.entries(values.T).T, max(len(x.written) for x in model.moves)
        decay, moves, changes = np.zeros(len(states)), [], []
        for term, v, rate, added, after in walks.term_values(model, states):
            decay += (tilt(s, added) if rate is None else -rate).sum(1)
            if rate is None:
                continue
            own = sample, place = np.nonzero(rate > 0)
            sites, old = term.sites.array[place][:, term.written], v[own][:, term.written]
            new = np.where(sites < n_sites, after[own][:, term.written].clip(0), 0).astype(int)
            steps, sites = new.clip(max=top) - old.clip(max=top), sites.clip(max=n_sites - 1)
            parts = [scipy.sparse.csr_array((len(sample), 1))]
            if self.groups:
                blocks, weights = (x[place] for x in touched_blocks(term, guide, n_sites))
                before = entries[sample[:, None], blocks]
                ends = np.hstack([before + (weights * steps[:, None]).sum(2), before])
                parts = [rows_of(ends, np.repeat([1, -1], blocks.shape[1]), len(guide.table))]
            if self.has_slopes:
                gains = np.hstack([new - old, np.log1p(new) - np.log1p(old)])
                parts.append(rows_of(np.hstack([sites, n_sites + sites]), gains, 2 * n_sites))
            changes.append(scipy.sparse.hstack(parts, "csr"))
            tilted = tilted_rate(rate[own], s, added[own])
            moves.append((sample, tilted, widen(sites, width), widen(steps, width)))

        def counts() -> Any:
            parts = [rows_of(entries, 1, len(guide.table))]
            if self.has_slopes:
                x = values[:, :-1]
                parts.append(scipy.sparse.csr_array(np.hstack([x, np.log1p(x)])))
            return scipy.sparse.hstack(parts, "csr")

        sample, tilted, sites, steps = map(np.concatenate, zip(*moves, strict=True))
        basis = scipy.sparse.block_diag([x for name, x in found.items() if name != "pairs"], "csr")
        local = sample, tilted, scipy.sparse.vstack(changes, "csr"), decay, counts, basis
        if not self.has_pairs:
            return MoveProblem(*local)
        return PairProblem(local, values[:, :-1].clip(max=top), sites, steps, found["pairs"])

    def __repr__(self) -> str:
        extras = {"terms in each count": self.has_slopes, "pairs": self.has_pairs}
        names = [*self.groups, *(name for name, is_there in extras.items() if is_there)]
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def block_ladder(model: Sites, options: AnsatzOptions) -> list[Ansatz]:
    """The ansatzes for this model, from cheap to dear."""
    refuse_features(options)
    return _ladder(ByContent(model), options)


@functools.lru_cache(maxsize=8)
def _ladder(content: ByContent, options: AnsatzOptions) -> list[Ansatz]:
    """Constrained models want blocks, and those that conserve their particles want pairs."""
    model: Sites = content.tree
    geometry, levels = model.geometry, min(model._limit, _MOST_LEVELS)
    widest = int(np.log(_MOST_CODES + 0.5) / np.log(levels))  # the most sites in a block
    can_pair = 1 < geometry.n_sites <= _MOST_PAIRED_SITES
    if options.pairs and not can_pair:
        raise ValueError(f"pairs takes 2 to {_MOST_PAIRED_SITES:,} sites; got {geometry.n_sites:,}")
    sites, bonds = {"sites": np.arange(geometry.n_sites)[:, None]}, {"bonds": geometry._edges}
    if not geometry._adjacency().sum(1).all():
        bonds = {name: x for name, x in (sites | bonds).items() if len(x)}
    if options.window is not None:
        return [BlockTables(model, _window_blocks(geometry, options.window, widest), options.pairs)]
    n_axes = sum(length > 1 for length in geometry.shape) if isinstance(geometry, Grid) else 0
    near = _boxes(geometry, 4 if n_axes == 1 else 2) if n_axes in (1, 2) else bonds
    far = _boxes(geometry, min(widest, 6)) if n_axes == 1 else near
    if n_axes != 1 and 1 < geometry._adjacency().sum(1).max() < widest:
        table = geometry.neighbourhoods()
        around = {"neighbourhoods": np.where(table < 0, geometry.n_sites, table)}
        far = near | around if n_axes == 2 else around
    # A rung is its groups of blocks, and whether it has pairs.
    if model._limit > _MOST_LEVELS:
        rungs = [({}, False), (bonds, False), (sites, True)]
    elif _conserves(model):
        # A table that all sites share would only count the particles, which the moves keep.
        singles = {} if levels == 2 and _is_uniform(model) else sites
        rungs = [(singles, True), (near, True)]
        if not can_pair or geometry.n_sites > _FEW_SITES:
            rungs = [(bonds, False), *rungs]
    else:
        rungs = [(near, False), (far, False), (far, True)]
    if options.pairs:
        rungs = [next(x for x in rungs if x[1])]
    elif options.stands_alone:  # no tolerance tells whether the dearest would pay
        rungs = rungs[:-1]
    ansatzes = {repr(x): x for x in (BlockTables(model, *rung) for rung in rungs)}
    return [x for x in ansatzes.values() if can_pair or not x.has_pairs]


def _is_uniform(model: Sites) -> bool:
    """Whether the model's symmetries make all sites alike."""
    return bool(bases.site_basis(model.geometry.n_sites, symmetries(model)).shape[1] == 1)


def _conserves(model: Sites) -> bool:
    """Whether most of its moves carry particles, so that only the others make or remove them."""
    changes = walks.changes_of_the_sum(model)
    return bool(2 * np.count_nonzero(changes) < len(changes))


def _window_blocks(geometry: Geometry, window: Any, widest: int) -> dict[str, np.ndarray]:
    """The blocks for the user's ``window``."""
    if not isinstance(geometry, Grid):
        raise ValueError("window is for a Grid; on a Graph the guide has tables over bonds")
    sides = [x for x in range(1, widest + 1) if np.minimum(x, geometry.shape).prod() <= widest + 1]
    return _boxes(geometry, _arguments.whole("window", window, 1, max(sides)))


def _boxes(grid: Any, side: int) -> dict[str, np.ndarray]:
    """All boxes of this side that lie within the grid, under a name for the user."""
    sides = np.minimum(side, grid.shape)
    table = grid.stencil(list(itertools.product(*map(range, sides))))
    name = "blocks of " + " x ".join(map(str, sides))
    return {name: table[(table >= 0).all(1)]}
