"""`SiteProcess`: its checks, and its side of the contract."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf import _arguments
from jaxldf._contract import (
    SPREAD,
    Ansatz,
    AnsatzOptions,
    Function,
    LogH,
    Process,
    Score,
    StateGraph,
    TailBounds,
    TimeScales,
    example_key,
    longest_time,
    typical_time,
    unlist,
)
from jaxldf._kinds._shared.enumeration import N_STARTS, graph_of, with_generic_numbers
from jaxldf._kinds._shared.mistakes import mistakes_of
from jaxldf._kinds._shared.transitions import Exits
from jaxldf._kinds.sites import walks
from jaxldf._kinds.sites.geometry import Geometry
from jaxldf._kinds.sites.guide import block_ladder
from jaxldf._kinds.sites.kernels import SiteMoves, fastest_kernel, without_rejections
from jaxldf._kinds.sites.pictures import draw_path
from jaxldf._kinds.sites.score import SiteScore
from jaxldf._kinds.sites.tail_bounds import tail_bounds_of
from jaxldf._kinds.sites.terms import Move, Sites, Term, evaluate, term_of_b, term_of_move
from jaxldf._population.events import Moves
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers, digest, int32, is_traced, namespace

#: The places of each term at which the user's functions are checked for mistakes.
_CHECKED_PLACES = 256
#: Up to this many values, the extreme starts fill the sites, and no tail bound is needed.
_FEW_VALUES = 64
MAX_VALUES, MAX_MOVES, MAX_PLACES = 2**16, 64, 2**21


class SiteProcess(Sites):
    """Whole numbers on a grid or a graph, changed by local moves in continuous time.

    ``A_t`` is the sum of ``move.a`` over moves plus the integral of ``b``. A state is an array of
    the geometry's shape.

    Args:
        geometry: a `Grid` or a `Graph`.
        moves: up to 64 `Move` objects, with up to 2,097,152 places in all.
        init: a first state, or ``init(key)``, which draws one.
        n_values: a site holds 0 to ``n_values - 1``, for up to 65,536 values. None stands for
            unbounded counts.
        b: ``(sites, value)``: the sum of ``value(v)`` over the rows of ``sites``.

    Example:
        >>> import numpy as np, jaxldf as ldf
        >>> grid = ldf.Grid((8, 8))
        >>> hop = ldf.Move(grid.bonds(), lambda v: v[0] * (1 - v[1]), lambda v: v[::-1], a=1)
        >>> ldf.SiteProcess(grid, [hop], init=np.indices(grid.shape).sum(0) % 2)
        SiteProcess(Grid((8, 8), periodic=True), 1 move)
    """

    _has_functions = True

    def __init__(
        self,
        geometry: Geometry,
        moves: Iterable[Move],
        init: Any,
        n_values: int | None = 2,
        b: tuple[Any, Callable[..., Any]] | None = None,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a Grid or a Graph; got {geometry!r:.80}")
        if not isinstance(moves, Iterable):
            raise TypeError(f"moves must be a list of Move objects; got {moves!r:.80}")
        listed = [moves] if isinstance(moves, Move) else list(moves)
        if not 0 < len(listed) <= MAX_MOVES:
            raise ValueError(f"moves must hold from 1 to {MAX_MOVES} moves; got {len(listed)}")
        self.geometry = geometry
        if n_values is not None:
            n_values = _arguments.whole("n_values", n_values, 2, MAX_VALUES)
        self.n_values = n_values
        self.moves = tuple(term_of_move(f"moves[{k}]", x, self) for k, x in enumerate(listed))
        self.b = None if b is None else term_of_b(b, self)
        if self._n_places > MAX_PLACES:
            raise ValueError(
                f"the moves have {self._n_places:,} places; the limit is {MAX_PLACES:,}"
            )
        if not any(x.added is not None or is_traced(x.a) or np.any(x.a) for x in self._terms):
            raise ValueError("the model has no observable: give some move an a, or give b")
        self._wiring = digest(geometry._key(), repr([(x.sites, x.marks) for x in self._terms]))
        self._set_init(init)

    def _set_init(self, init: Any) -> None:
        if not callable(init):
            self.init = self._as_state(_arguments.setting("init", init), "init")
            return
        self.init = Function("init", lambda key: jnp.asarray(unlist(init(key))), example_key())
        if self.init.result.shape not in (self.geometry.shape, (self.geometry.n_sites,)):
            raise ValueError(
                f"init(key) must return the geometry's shape, {self.geometry.shape}; got "
                f"{self.init.result.shape}"
            )
        if not is_traced(self.init):
            self._require_values("init(key)", walks.first_states(self, 2, as_given=True))

    def _as_state(self, state: Any, name: str) -> Any:
        values, shape = _arguments.numbers(name, state), self.geometry.shape
        if values.shape not in (shape, (self.geometry.n_sites,)):
            raise ValueError(f"{name} must have the geometry's shape, {shape}; got {values.shape}")
        self._require_values(name, values)
        return int32(values).reshape(shape)

    def _require_values(self, name: str, values: np.ndarray) -> None:
        if (bad := ~self._allows(values)).any():
            raise ValueError(
                f"{name} must hold whole numbers within 0..{self._limit - 1} (n_values is "
                f"{self.n_values}); got {values[bad][0]:g}"
            )

    def _time_scales(self, s: Numbers) -> TimeScales:
        usual = walks.typical(self)
        xp, shares = namespace(usual, s), usual.shares(s)
        variance = xp.maximum(shares.sum(1).var(), (shares**2).sum(1).mean() / 4)
        # The start may be untypical, so a step also holds only a few moves for each place.
        tilted = usual.tilted_escape(s).mean()
        crowding = SPREAD * tilted / (32 + 2 * self._n_places)
        rates = usual.rate if is_traced(usual) else usual.rate[usual.rate > 0]
        natural = typical_time(rates)
        if self.n_values != 2:  # it takes many moves to change a large count
            natural *= xp.maximum(usual.states.mean(), 1)
        spread, speed_up = (
            xp.maximum(xp.sqrt(variance), crowding),
            tilted / usual.rate.sum(1).mean(),
        )
        return TimeScales(spread, natural, longest_time(rates), speed_up=speed_up)

    def _kernel(self, s: Numbers, dt: Numbers, guide: LogH | None, n_clones: int) -> Kernel:
        return fastest_kernel(self, s, dt, guide)

    def _scout(self, s: float, dt: float, is_heated: bool) -> Kernel:
        return without_rejections(self, s, dt, None)._replace(heat=np.float32(is_heated))

    def _moves(self, s: Numbers) -> Moves:
        return SiteMoves(self, s)

    def _exits(self, states: Any) -> Exits:
        rates, a, b = walks.all_terms(self, states)
        return Exits(rates, a, b.sum(1))

    def _after(self, states: Any, moves: Numbers) -> Any:
        """Each state after its move. A result that the model does not allow becomes -1."""
        values, first = self._with_outside(states), 0
        for term in self.moves:
            own = np.flatnonzero((moves >= first) & (moves < first + term.size))
            place, first = moves[own] - first, first + term.size
            cells, marks = (own[:, None], term.sites.array[place]), term.marks.array
            after = evaluate(term, values[cells], marks[place] if marks.ndim else marks).after
            values[cells] = np.where(self._allows(after), after, -1)
        return values[:, :-1].reshape(states.shape)

    def _named_states(self) -> dict[str, Any]:
        return {name: x.reshape(self.geometry.shape) for name, x in walks.extremes(self).items()}

    def _started_at(self, state: Any) -> Process:
        return self._replace(init=state)

    def _tail_bounds(self) -> TailBounds | None:
        has_room = self._limit > _FEW_VALUES
        return tail_bounds_of(self) if has_room and not is_traced(self) else None

    def _ansatzes(self, options: AnsatzOptions) -> list[Ansatz]:
        return block_ladder(self, options)

    def _slow_rates(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        """As in `Process`, where a sort is the places of one `Move` with rates in one decade."""
        few = states[:: max(len(states) * self._n_places // 2**21, 1)]
        sums = []
        for _, _, rate, _, _ in walks.move_values(self, few):
            with np.errstate(all="ignore"):
                decades = np.floor(np.log10(rate))
            sums += [(rate * (decades == x)).sum(1) for x in np.unique(decades[rate > 0])]
        rates = np.reshape(sums, (len(sums), len(few)))
        return rates.sum(1) / (rates > 0).sum(1), rates.mean(1)

    def _uses(self) -> dict[str, Callable[[Array, Any], Any]]:
        """The user's functions at some of their places, as `mistakes_of` takes them."""

        def use(term: Term, name: str) -> Callable[[Array, Any], Any]:
            def at(v: Any, mark: Any) -> Array:
                found = term.at(v, mark)
                is_open = True if found.rate is None or name == "rate" else found.rate > 0
                return jnp.where(is_open, getattr(found, name), 0)

            rows = slice(None, None, -(-term.size // _CHECKED_PLACES))
            marks = np.broadcast_to(term.marks.array, term.size)[rows]
            return lambda key, x: jax.vmap(at)(jnp.append(x, 0)[term.sites.array[rows]], marks)

        found = {} if self.b is None else {"b's value": use(self.b, "added")}
        for k, term in enumerate(self.moves):
            found[f"moves[{k}].rate"] = use(term, "rate")
            found[f"moves[{k}].result"] = use(term, "after")
            if term.added is not None:
                found[f"moves[{k}].a"] = use(term, "added")
        return found

    def _mistakes(self, states: Any) -> list[str]:
        return mistakes_of(self, states)

    def _score(self, varied: tuple[int, ...]) -> Score:
        return SiteScore(self, varied)

    def _graph(self, max_states: int, *, symmetric: bool = False) -> StateGraph:
        count = int(np.clip(2**21 // self._n_places, 1, N_STARTS))
        starts = walks.first_states(with_generic_numbers(self), count)
        return graph_of(self, starts.reshape(-1, *self.geometry.shape), max_states, self._limit)

    def _painter(self) -> Callable[[Any, np.ndarray, Any], None]:
        return draw_path

    def _is_valid(self) -> Any:
        return jnp.array([jnp.all(term.scale >= 0) for term in self.moves]).all()

    def _states_text(self) -> str:
        return f"{self.n_values or 'unbounded'} values on sites of shape {self.geometry.shape}"

    def __repr__(self) -> str:
        moves = "1 move" if len(self.moves) == 1 else f"{len(self.moves)} moves"
        return f"SiteProcess({self.geometry!r}, {moves})"
