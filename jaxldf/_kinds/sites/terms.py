"""`Move`, and the checked and traced form that a model holds of it and of ``b``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxldf import _arguments
from jaxldf._contract import Function, numeric, unlist
from jaxldf._jax.programs import in_batches, light_jit
from jaxldf._kinds._shared.transitions import Transitions
from jaxldf._kinds.sites.geometry import Geometry, require_few_entries
from jaxldf._tree import Frozen, Node, Numbers, int32, is_traced, known, namespace

#: A count stays below this, so that sums of a few of them do not wrap round.
COUNT_LIMIT = 2**29
#: A term is tried on all its patterns up to the first number, or else on the second at random.
_MOST_PATTERNS, _PROBES = 2**16, 2**13


class Move(NamedTuple):
    """A change that can happen at many places, each of which is a few sites.

    Attributes:
        sites: ``(places, k)`` site numbers. -1 is outside: it reads 0 and is never written.
        rate: a number, or ``rate(v)``, where ``v`` holds the ``k`` values at one place.
        result: ``result(v)`` gives the ``k`` values afterwards.
        a: what the move adds to ``A``: a number, one for each place, or ``a(v)``.
        scale: a number, or one for each place, that multiplies the rate.

    Example:
        >>> import jaxldf as ldf
        >>> bonds = ldf.Grid((8, 8)).bonds()
        >>> hop = ldf.Move(bonds, rate=lambda v: v[0] * (1 - v[1]), result=lambda v: v[::-1], a=1)
    """

    sites: Any
    rate: Any
    result: Callable[..., Any]
    a: Any = 0
    scale: Any = 1


class Marked(NamedTuple):
    """A function ``(v, mark)``, with a whole number for each place, such as its degree."""

    function: Callable[..., Any]
    marks: np.ndarray


class Values(NamedTuple):
    """What a term gives at one place, before its scale."""

    rate: Any
    #: A move's ``a``, where that is a function; or the place's share of ``b``.
    added: Any
    after: Any


class Term(Node):
    """A move; or the rows of ``b``, which have no rate and no result."""

    _static = ("sites", "marks", "written")

    #: ``(places, width)``. Outside is the site after the last.
    sites: Frozen
    marks: Frozen
    #: The columns that the move can change.
    written: tuple[int, ...] = ()
    rate: Function | None = None
    result: Function | None = None
    #: ``a(v)``, or the value of a row of ``b``.
    added: Function | None = None
    #: Each is one number, or one for each place.
    a: Numbers = 0.0
    scale: Numbers = 1.0

    @property
    def size(self) -> int:
        return len(self.sites.array)

    @property
    def width(self) -> int:
        return int(self.sites.array.shape[1])

    def at(self, v: Any, mark: Any) -> Values:
        """The user's functions at one place, whose sites hold the values ``v``."""
        functions = self.rate, self.added, self.result
        return Values(*(None if f is None else f(v, mark) for f in functions))


class Sites(Transitions):
    """The numbers of a site process, which is all that its parts need to know."""

    _static = ("geometry", "n_values", "_wiring")

    geometry: Geometry
    n_values: int | None
    moves: tuple[Term, ...]
    b: Term | None
    init: Any
    #: A hash of its tables and of the geometry's edges.
    _wiring: str

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self.moves if self.b is None else (*self.moves, self.b)

    @property
    def _n_places(self) -> int:
        return sum(term.size for term in self._terms)

    @property
    def _limit(self) -> int:
        """A site's values are below this."""
        return self.n_values or COUNT_LIMIT

    @property
    def _state(self) -> Any:
        return jax.ShapeDtypeStruct(self.geometry.shape, jnp.int32)

    def _allows(self, values: Numbers) -> Numbers:
        """Which of these numbers a site can hold."""
        return (values >= 0) & (values < self._limit) & (values == np.floor(values))

    def _with_outside(self, states: Numbers) -> Numbers:
        """``(states, n_sites + 1)``, with a last site that stands for outside and holds 0."""
        rows = states.reshape(len(states), self.geometry.n_sites)
        return namespace(states).pad(rows, ((0, 0), (0, 1)))

    def _drawn(self, keys: Array) -> Array:
        """``(keys, n_sites)`` first states."""
        if isinstance(self.init, Function):
            return jax.vmap(self.init)(keys).reshape(len(keys), -1)
        return jnp.broadcast_to(jnp.int32(self.init).ravel(), (len(keys), self.geometry.n_sites))


def term_of_move(name: str, move: Any, model: Sites) -> Term:
    """Check and trace one of the user's moves. Errors call it ``name``."""
    if not isinstance(move, Move):
        raise TypeError(f"{name} must be a Move(sites, rate, result); got {move!r:.80}")
    rate = move.rate
    if not callable(rate) and not isinstance(rate, Marked):
        number = _arguments.scalar(f"the rate of {name}", rate, 0)
        rate = lambda v: number  # noqa: E731
    term = _term_on(name, move.sites, rate, model)
    term.rate = _trace(f"{name}.rate", rate, term)
    term.result = _trace(f"{name}.result", move.result, term, (term.width,))
    if callable(move.a):
        term.added = _trace(f"{name}.a", move.a, term)
    else:
        term.a = _per_place(f"{name}.a", _arguments.numbers, move.a, term)
    term.scale = _per_place(f"{name}.scale", _arguments.nonnegative, move.scale, term)
    term.written = _examine(name, term, model)
    return term


def term_of_b(b: Any, model: Sites) -> Term:
    """Check and trace the user's ``(sites, value)``."""
    if not isinstance(b, tuple | list) or len(b) != 2:
        raise TypeError(
            f"b must be a pair (sites, value), where value is a function; got {b!r:.80}"
        )
    term = _term_on("b", b[0], b[1], model)
    term.added = _trace("b's value", b[1], term)
    _examine("b", term, model)
    return term


def patterns(n_values: int, width: int) -> np.ndarray:
    """``(n_values ** width, width)``: the digits of each code, lowest first."""
    return int32(np.arange(n_values**width)[:, None] // n_values ** np.arange(width) % n_values)


def widen(table: np.ndarray, width: int, filler: int = 0) -> np.ndarray:
    """``table`` with columns of ``filler`` added, up to ``width``."""
    return np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=filler)


def can_be_tabulated(term: Term, n_values: int | None) -> bool:
    return n_values is not None and n_values**term.width <= _MOST_PATTERNS


def probes(term: Term, n_values: int | None) -> np.ndarray:
    """Rows of values to try a term on: all there are, or else a wide random choice."""
    if n_values is not None and can_be_tabulated(term, n_values):
        return patterns(n_values, term.width)
    random, count = np.random.default_rng(0), min(_PROBES, 2**22 // term.width)
    tops = np.resize(np.minimum(2.0 ** np.arange(1, 15), n_values or np.inf), count)[:, None]
    shares, uniform = random.uniform(-0.2, 1.5, (count, 1)), random.random((2, count, term.width))
    return int32((1 + uniform[0] * (tops - 1)) * (uniform[1] < shares))


def evaluate(term: Term, v: np.ndarray, marks: Any) -> Values:
    """`Term.at` for each row of ``v``. The result is in NumPy if nothing is traced."""
    marks = np.broadcast_to(int32(marks), len(v))
    functions = Term()._replace(rate=term.rate, added=term.added, result=term.result)
    if is_traced(functions, v):
        return jax.vmap(functions.at)(v, marks)
    size = max(2**16 // term.width, 1) if len(v) > 256 else 256
    with jax.core.eval_context():
        found = in_batches(_at_each, functions, states=(int32(v), marks), size=size)
    return jax.tree.map(lambda x: np.asarray(x, float), found)


@light_jit
def _at_each(term: Term, rows: tuple[Array, Array]) -> Values:
    return jax.vmap(term.at)(*rows)


def _term_on(name: str, sites: Any, function: Any, model: Sites) -> Term:
    """A term with only its checked table of sites, and the marks of ``function``."""
    n_sites = model.geometry.n_sites
    table = _arguments.numbers(f"the sites of {name}", _arguments.setting("sites", sites))
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.size or (table % 1).any():
        raise ValueError(
            f"the sites of {name} must be site numbers, a row for each place; got {sites!r:.80}"
        )
    require_few_entries(f"the sites of {name}", table.size)
    if len(wrong := np.argwhere((table < -1) | (table >= n_sites))):
        raise ValueError(
            f"{name}: the site {table[tuple(wrong[0])]:g} in row {wrong[0, 0]} is out of range. "
            f"Sites are numbered from 0 to {n_sites - 1}, and -1 is outside"
        )
    ordered = np.sort(table, 1)
    if name != "b" and len(twice := np.argwhere((np.diff(ordered) == 0) & (ordered[:, 1:] >= 0))):
        raise ValueError(
            f"{name}: row {twice[0, 0]} holds the site {ordered[tuple(twice[0])]:g} twice"
        )
    marks = function.marks if isinstance(function, Marked) else 0
    table = int32(np.where(table < 0, n_sites, table))
    return Term()._replace(sites=Frozen(table), marks=Frozen(int32(marks)))


def _trace(name: str, function: Any, term: Term, shape: tuple[int, ...] = ()) -> Function:
    """The user's function as one of ``(v, mark)``, checked to return ``shape``."""
    if not callable(function) and not isinstance(function, Marked):
        raise TypeError(f"{name} must be a function of the values v; got {function!r:.80}")

    def call(v: Array, mark: Array) -> Any:
        found = function.function(v, mark) if isinstance(function, Marked) else function(v)
        found = jnp.asarray(unlist(found))
        return found.reshape(shape) if found.size == 1 == np.prod(shape) else found

    examples = (jax.ShapeDtypeStruct(x, jnp.int32) for x in ((term.width,), ()))
    if not shape:
        return numeric(name, call, *examples, shapes=[()])
    traced = Function(name, call, *examples)
    if traced.result.shape != shape:
        raise ValueError(
            f"{name} must return {shape[0]} values, one for each site of a row; got the shape "
            f"{traced.result.shape}"
        )
    return traced


def _per_place(name: str, check: Callable[..., Any], value: Any, term: Term) -> Numbers:
    """``value`` as one number, or as a vector with one for each place."""
    array = check(name, value)
    if array.size == term.size > 1:
        return array.ravel()
    if array.size != 1:
        raise ValueError(
            f"{name} must be one number, or one for each of the {term.size} rows of its sites; got "
            f"the shape {array.shape}"
        )
    return array.reshape(())


def _examine(name: str, term: Term, model: Sites) -> tuple[int, ...]:
    """The columns of its sites that a term can change.

    Where all patterns can be tried, it also refuses any bad rate, ``a`` or result.
    """
    own, n_sites = known(term), model.geometry.n_sites
    if is_traced(own.result):
        raise TypeError(f"{name}.result holds traced numbers: put parameters in rate, a or b")
    if is_traced(own.rate, own.added):
        own = own._replace(rate=None, added=None)
    v, marks = probes(term, model.n_values), np.broadcast_to(term.marks.array, term.size)
    if not can_be_tabulated(term, model.n_values):
        if term.result is None:
            return ()
        if term.width <= 3:  # probes may miss a change, and a narrow move can afford all columns
            return tuple(range(term.width))
        return _changed_columns(evaluate(own, v, marks[0]).after != v)
    # Each sort of place, by its mark and its outside sites, meets each pattern that it can hold.
    is_live = np.broadcast_to(is_traced(own.scale) or own.scale > 0, term.size)
    sorts = np.unique(np.column_stack([marks, term.sites.array < n_sites])[is_live], axis=0)
    sort, code = np.nonzero((sorts[:, 1:] == 0) @ (v > 0).T == 0)
    v, inside = v[code], sorts[sort, 1:] > 0
    rate, added, after = evaluate(own, v, sorts[sort, 0])
    is_open = np.full(len(v), True) if rate is None else rate > 0

    def refuse(what: str, values: Any, wanted: str, is_bad: np.ndarray) -> None:
        if is_bad.any():
            k = is_bad.argmax()
            shown = np.array2string(values[k], separator=", ", formatter={"all": "{:g}".format})
            shown = shown.replace("nan", "NaN")
            raise ValueError(f"{what} must be {wanted}, but is {shown} at v = {v[k].tolist()}")

    if rate is not None:
        is_sound = np.isfinite(rate) & (rate >= 0)
        refuse(f"the rate of {name}", rate, "finite and not negative", ~is_sound)
    if added is not None:
        what = "b's value" if after is None else f"a of {name}"
        refuse(what, added, "finite", is_open & ~np.isfinite(added))
    if after is None:
        return ()
    if rate is not None:
        is_bad = (inside & ~model._allows(after)).any(1)
        refuse(f"the result of {name}", after, f"within 0..{model._limit - 1}", is_open & is_bad)
    return _changed_columns((after != v) & inside)


def _changed_columns(differs: np.ndarray) -> tuple[int, ...]:
    """The columns that differ anywhere; at least one, so that no table is empty."""
    return tuple(np.flatnonzero(differs.any(0)).tolist()) or (0,)
