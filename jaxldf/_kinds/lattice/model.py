"""`Lattice`: the checks of its arguments, and its `Process` methods. `kernels` simulates it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxldf import _arguments
from jaxldf._contract import (
    Ansatz,
    AnsatzOptions,
    LogH,
    Process,
    Score,
    StateGraph,
    TimeScales,
    longest_time,
    typical_time,
)
from jaxldf._kinds._shared.options import refuse_features
from jaxldf._kinds._shared.transitions import Exits, heated
from jaxldf._kinds.lattice import flips
from jaxldf._kinds.lattice.guide import window_ladder
from jaxldf._kinds.lattice.kernels import LatticeMoves, fastest_kernel
from jaxldf._kinds.lattice.packed import FluxCounter, LatticeShape, growth_rates, tilted_rates
from jaxldf._kinds.lattice.rules import MAX_WIDTH, Pattern, Rule, Rules
from jaxldf._kinds.lattice.score import RuleScore
from jaxldf._kinds.lattice.starts import configurations
from jaxldf._kinds.lattice.states import lattice_graph
from jaxldf._population.events import Moves
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers, is_traced, namespace

MAX_SITES = 2**14


class Lattice(Rules):
    """Sites that hold 0 or 1, on a ring or an open chain, changed by local rules.

    ``A_t`` is the sum of ``rule.a`` over moves plus the integral of ``b``.

    Args:
        n_sites: the length, up to 16,384.
        rules: `Rule` objects, or tuples ``(before, after, rate, a)``, of up to 10 sites each.
        ring: whether the ends are joined.
        b: the state observable, as ``{pattern: value}``: each occurrence of the pattern counts
            ``value``, so ``{"1": 1}`` is the number of particles.
        n_particles: start with this many ones, placed at random. The default is half the sites.
        density: instead, start with independent sites, given that they are not all empty.
        start: instead, start from this configuration, such as ``"0110"``.

    Example:
        >>> import jaxldf as ldf
        >>> ldf.Lattice(8, [("10", "01", 1.0, 1), ("01", "10", 0.5, -1)], n_particles=3)
        Lattice(ring of 8 sites, 2 rules)
    """

    def __init__(
        self,
        n_sites: int,
        rules: Iterable[Any],
        *,
        ring: bool = True,
        b: Mapping[str, Any] | None = None,
        n_particles: int | None = None,
        density: Any = None,
        start: Any = None,
    ) -> None:
        self.n_sites = _arguments.whole("n_sites", n_sites, 1, MAX_SITES)
        self.ring = bool(ring)
        if not isinstance(rules, Iterable):
            raise TypeError(f"rules must be a list of Rule objects or tuples; got {rules!r:.80}")
        listed = [_as_rule(k, rule) for k, rule in enumerate(rules)]
        if not listed:
            raise ValueError('rules is empty: give at least one, such as ("10", "01", 1.0, 1)')
        if b is not None and not isinstance(b, Mapping):
            raise TypeError(f'b must map patterns to values, such as {{"1": 1.0}}; got {b!r:.80}')
        b = b or {}
        named = [(f"rules[{k}]", rule) for k, rule in enumerate(listed)]
        self._patterns = tuple(self._move(name, rule) for name, rule in named)
        self._b_patterns = tuple(self._pattern("a pattern of b", text, None) for text in b)
        self.rates = tuple(_arguments.scalar(f"the rate of {name}", x.rate, 0) for name, x in named)
        self.a = tuple(_arguments.scalar(f"a of {name}", x.a) for name, x in named)
        self.b = tuple(_arguments.scalar(f"b[{text!r}]", value) for text, value in b.items())
        if not is_traced(self.a) and not any(self.a) and not b:
            raise ValueError("the model has no observable: give some rule an a, or give b")
        self._set_start(n_particles, density, start)

    def _set_start(self, n_particles: int | None, density: Any, start: Any) -> None:
        if sum(option is not None for option in (n_particles, density, start)) > 1:
            raise ValueError("give only one of n_particles, density and start")
        self._density = None if density is None else _arguments.scalar("density", density, 0, 1)
        self._start = None if start is None else _symbols("start", start, "01")
        if self._start is not None and len(self._start) != self.n_sites:
            raise ValueError(f"start must have {self.n_sites} sites; got {len(self._start)}")
        if n_particles is not None:
            n_particles = _arguments.whole("n_particles", n_particles, 0, self.n_sites)
        elif density is None and start is None:
            n_particles = self.n_sites // 2
        self._n_particles = n_particles

    def _pattern(self, name: str, text: Any, at: Any) -> Pattern:
        """The checked `Pattern` of a text such as ``"1*0"``, with no flip."""
        text = _symbols(name, text, "01*")
        width = len(text)
        if width > MAX_WIDTH:
            raise ValueError(f"{name} spans {width} sites; the limit is {MAX_WIDTH}")
        if width > self.n_sites:
            raise ValueError(f"n_sites must be at least {width}, the width of {name}")
        if isinstance(at, str):
            _arguments.choice(f"at of {name}", at, ("left", "right"))
        elif at is not None:
            last = self.n_sites - (1 if self.ring else width)
            sites = np.ravel(at).tolist()
            at = tuple(sorted({_arguments.whole(f"at of {name}", site, 0, last) for site in sites}))
        return Pattern(width, _mask(text, "01"), _mask(text, "1"), 0, at)

    def _move(self, name: str, rule: Rule) -> Pattern:
        """The checked `Pattern` of a rule."""
        pattern = self._pattern(name, rule.before, rule.at)
        after = _symbols(name, rule.after, "01*")
        if len(after) != pattern.width:
            raise ValueError(f"{name}: {rule.before!r} and {rule.after!r} must be equally long")
        written = _mask(after, "01")
        if written & ~pattern.care:
            raise ValueError(f"{name}: a site that is '*' before must be '*' after")
        flip = (pattern.value ^ _mask(after, "1")) & written
        if not flip:
            raise ValueError(f"{name} changes nothing: before and after are both {rule.before!r}")
        return pattern._replace(flip=flip)

    def _time_scales(self, s: Numbers) -> TimeScales:
        """The spread of the local eigenvalue is estimated for independent sites at density 1/2."""
        rates = self._vectors()[0]
        variance = LatticeShape(self).moments(growth_rates(self, s), 0.5)[1]
        spread = namespace(variance).sqrt(variance)
        speed_up = tilted_rates(self, s).sum() / rates.sum()
        return TimeScales(spread, typical_time(rates), longest_time(rates), speed_up=speed_up)

    def _kernel(self, s: Numbers, dt: Numbers, guide: LogH | None, n_clones: int) -> Kernel:
        return fastest_kernel(self, s, dt, guide, FluxCounter(self))

    def _moves(self, s: Numbers) -> Moves:
        return LatticeMoves(self, s)

    def _exits(self, states: Any) -> Exits:
        """The moves out of each state. Move ``k L + i`` is rule ``k`` with leftmost site ``i``."""
        rates, a, b = self._vectors()
        is_open = np.hstack([flips.begins_at(self, rule, states) for rule in self._patterns])
        counts = [flips.begins_at(self, pattern, states).sum(1) for pattern in self._b_patterns]
        rates, a = (is_open * np.repeat(x, self.n_sites) for x in (rates, a))
        return Exits(rates, a, b @ np.reshape(counts, (len(b), len(states))))

    def _named_states(self) -> dict[str, Any]:
        return configurations(self)

    def _started_at(self, state: Any) -> Process:
        return self._replace(_start="".join(map(str, state)), _n_particles=None, _density=None)

    def _ansatzes(self, options: AnsatzOptions) -> list[Ansatz]:
        refuse_features(options)
        return window_ladder(self, options)

    def _scout(self, s: float, dt: float, is_heated: bool) -> Kernel:
        """A kernel under a flat `Windows` guide, whose program the first learned guide reuses.

        Heating replaces each rate by its geometric mean with the fastest.
        """
        rates, first = np.array(self.rates), window_ladder(self, AnsatzOptions())[0]
        flat = tuple(heated(rates, 0.5) * np.sqrt(rates.max())) if is_heated else self.rates
        zero = first.guide(np.zeros(first.size))._replace(psi=0.0)
        return self._replace(rates=flat)._kernel(s, dt, zero, 0)

    def _slow_rates(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        # Thin the states, so that the array of their moves stays near 2**22 entries.
        few = states[:: max(states.size * len(self.rates) // 2**22, 1)]
        rates = self._exits(few).rates.reshape(len(few), len(self.rates), -1).sum(2).T
        rates = rates[rates.any(1)]
        return rates.sum(1) / (rates > 0).sum(1), rates.mean(1)

    def _as_state(self, state: Any, name: str) -> Any:
        text = _symbols(name, state, "01")
        return super()._as_state(list(map(int, text)), name)

    def _score(self, varied: tuple[int, ...]) -> Score:
        return RuleScore(self, varied)

    def _graph(self, max_states: int, *, symmetric: bool = False) -> StateGraph:
        return lattice_graph(self, max_states, symmetric)

    def _painter(self) -> Callable[[Any, np.ndarray, Any], None]:
        return _draw_sites

    def _is_valid(self) -> Any:
        return (self._vectors()[0] >= 0).all()

    def _states_text(self) -> str:
        return f"{self.n_sites} sites"

    def __repr__(self) -> str:
        shape = "ring" if self.ring else "open chain"
        return f"Lattice({shape} of {self.n_sites} sites, {len(self._patterns)} rules)"


def _draw_sites(ax: Any, times: np.ndarray, path: np.ndarray) -> None:
    sites = np.arange(path.shape[1])
    ax.pcolormesh(times, sites, path.T, cmap="Greys", vmin=0, vmax=1, rasterized=True)
    ax.set_ylabel("site")


def _as_rule(index: int, rule: Any) -> Rule:
    if isinstance(rule, (tuple, list)) and 3 <= len(rule) <= 5:
        return Rule(*rule)
    raise TypeError(f"rules[{index}] must be a Rule or (before, after, rate, a); got {rule!r:.80}")


def _symbols(name: str, sites: Any, allowed: str) -> str:
    """``sites``, a text or a sequence of numbers, as a checked text of ``allowed`` symbols."""
    try:
        text = "".join(site if isinstance(site, str) else f"{float(site):g}" for site in sites)
    except (TypeError, ValueError):
        text = ""
    if not text or set(text) - set(allowed) or len(text) != len(sites):
        raise ValueError(f"{name} must be a text made of {', '.join(allowed)}; got {sites!r:.80}")
    return text


def _mask(text: str, symbols: str) -> int:
    """An integer whose bit ``j`` says whether ``text[j]`` is one of ``symbols``."""
    return sum(1 << j for j, symbol in enumerate(text) if symbol in symbols)
