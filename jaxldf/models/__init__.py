"""A catalogue of models. Their numbers may be traced, so ``jax.grad`` reaches them.

``n_sites`` is a whole number, for a ring or a chain; or a `Grid` or a `Graph`.

Example:
    >>> import jaxldf as ldf
    >>> ldf.models.east(n_sites=50, c=0.5)
    Lattice(ring of 50 sites, 2 rules)
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf import _arguments
from jaxldf._kinds.chain.model import FiniteChain
from jaxldf._kinds.diffusion.model import Diffusion
from jaxldf._kinds.discrete.model import DiscreteProcess
from jaxldf._kinds.jump.model import JumpProcess
from jaxldf._kinds.lattice.model import Lattice
from jaxldf._kinds.lattice.rules import Rule
from jaxldf._kinds.sites.geometry import Geometry, Grid
from jaxldf._kinds.sites.model import SiteProcess
from jaxldf._tree import is_traced, namespace
from jaxldf.models import _particles, _reactions, _sites

__all__ = [
    "active_particles",
    "active_rotors",
    "asep",
    "contact",
    "east",
    "fa",
    "free_rotors",
    "glauber",
    "ising",
    "open_asep",
    "ornstein_uhlenbeck",
    "reactions",
    "ring_diffusion",
    "ssep",
    "tent_map",
    "two_state",
    "zero_range",
]

_Factory = TypeVar("_Factory", bound=Callable[..., Any])


def _remembers_call(factory: _Factory) -> _Factory:
    """Let tables and saved results show the call that built the model."""

    def shown(value: Any) -> str:
        if callable(value):
            return getattr(value, "__name__", "function")
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{name!r}: {shown(x)}' for name, x in value.items()):.200}}}"
        if isinstance(value, list | tuple) and any(map(callable, value)):
            return f"[{', '.join(map(shown, value))}]"
        return repr(value if isinstance(value, str | Geometry) else np.asarray(value).tolist())

    @functools.wraps(factory)
    def build(*args: Any, **keywords: Any) -> Any:
        model = factory(*args, **keywords)
        if not is_traced(args, keywords):
            given = inspect.signature(factory).bind(*args, **keywords).arguments
            listed = ", ".join(f"{name}={shown(value)}" for name, value in given.items())
            model._name = f"{factory.__name__}({listed})"
            if model._has_functions:
                model._recipe = build, args, keywords
        return model

    build.__module__ = __name__  # where a pickle looks for it
    return cast(_Factory, build)


@_remembers_call
def two_state(c: float, d: float, b: Any = (0, 1), observable: str = "b") -> FiniteChain:
    """Two states: 0 to 1 at rate c, back at d. Observable: b, or "activity"."""
    c, d = _rates(c=c, d=d)
    if _arguments.choice("observable", observable, ("b", "activity")) == "activity":
        return FiniteChain([[0, c], [d, 0]], a=1)
    return FiniteChain([[0, c], [d, 0]], b=b)


@_remembers_call
def ssep(
    n_sites: int | Geometry, n_particles: int, observable: str = "activity"
) -> Lattice | SiteProcess:
    """Exclusion, rate 1 each way. Observable: "activity", or "current" along the first axis."""
    if isinstance(n_sites, Geometry):
        hops = _sites.ssep_hops(n_sites, _is_current(observable))
        return _sites.exclusion(n_sites, n_particles, hops)
    return asep(n_sites, n_particles, 1.0, 1.0, observable)


@_remembers_call
def asep(
    n_sites: int | Geometry, n_particles: int, p: float, q: float, observable: str = "current"
) -> Lattice | SiteProcess:
    """Exclusion, forward at p, back at q. Observable: total "current" or "activity".

    On a grid, ``p`` and ``q`` are numbers or one for each axis, and the current is along the first.
    """
    is_current = _is_current(observable)
    if isinstance(n_sites, Geometry):
        hops = _sites.asep_hops(n_sites, p, q, 1 if is_current else None)
        return _sites.exclusion(n_sites, n_particles, hops)
    p, q = _rates(p=p, q=q)
    rules = [Rule("10", "01", p, a=1), Rule("01", "10", q, a=-1 if is_current else 1)]
    return Lattice(n_sites, rules, n_particles=n_particles)


@_remembers_call
def open_asep(
    n_sites: int | Geometry,
    p: float,
    q: float,
    alpha: float,
    beta: float,
    gamma: float,
    delta: float,
) -> Lattice | SiteProcess:
    """Exclusion between two reservoirs. Observable: the current in through the left end.

    Particles hop right at ``p`` and left at ``q``. They enter at ``alpha`` and leave at ``gamma``
    on the left; they leave at ``beta`` and enter at ``delta`` on the right. On a grid, the ends
    are those of the first axis, and ``p`` and ``q`` are as in `asep`.
    """
    reservoirs = {"alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta}
    if isinstance(n_sites, Geometry):
        return _sites.open_asep(n_sites, p, q, _rates(**reservoirs))
    p, q, alpha, beta, gamma, delta = _rates(p=p, q=q, **reservoirs)
    ends = [
        Rule("0", "1", alpha, a=1, at="left"),
        Rule("1", "0", gamma, a=-1, at="left"),
        Rule("1", "0", beta, at="right"),
        Rule("0", "1", delta, at="right"),
    ]
    bulk = [Rule("10", "01", p), Rule("01", "10", q)] if n_sites != 1 else []
    return Lattice(n_sites, bulk + ends, ring=False)


@_remembers_call
def east(n_sites: int | Geometry, c: float) -> Lattice | SiteProcess:
    """East model: up at c, down at 1 - c, times n_left. Observable: activity.

    On a grid, the factor counts the up sites at offset -1 along each axis. If no axis is periodic,
    site 0 is held up. It starts in equilibrium, given that the sites are not all down.
    """
    c = _arguments.scalar("c", c, 0, 1)
    if isinstance(n_sites, Geometry):
        return _sites.east(n_sites, c)
    return Lattice(n_sites, [Rule("10", "11", c, a=1), Rule("11", "10", 1 - c, a=1)], density=c)


@_remembers_call
def fa(n_sites: int | Geometry, c: float) -> Lattice | SiteProcess:
    """Fredrickson-Andersen model: as east, times all up neighbours. Observable: activity."""
    c = _arguments.scalar("c", c, 0, 1)
    if isinstance(n_sites, Geometry):
        return _sites.fa(n_sites, c)
    rules = [Rule(lone, "11", c, a=1) for lone in ("10", "01")]
    rules += [Rule("11", lone, 1 - c, a=1) for lone in ("10", "01")]
    return Lattice(n_sites, rules, density=c)


@_remembers_call
def contact(n_sites: int | Geometry, lam: float, h: float) -> Lattice | SiteProcess:
    """Contact process: down at 1, up at lam (up neighbours) + h. Observable: activity."""
    lam, h = _rates(lam=lam, h=h)
    if isinstance(n_sites, Geometry):
        return _sites.contact(n_sites, lam, h)
    moves = [("1", "0", 1.0), ("0", "1", h), ("10", "11", lam), ("01", "11", lam)]
    return Lattice(n_sites, [Rule(*move, a=1) for move in moves], density=0.5)


@_remembers_call
def glauber(n_sites: int | Geometry, g: float) -> Lattice | SiteProcess:
    """Ising ring: flips at [1 - g s_i (s_left + s_right) / 2] / 2. Observable: activity."""
    g = _arguments.scalar("g", g, -1, 1)
    if isinstance(n_sites, Geometry):
        if n_sites != Grid(n_sites.n_sites) or n_sites.n_sites < 3:
            raise ValueError("glauber's rates are those of a ring: on other geometries use ising")
        xp = namespace(g)
        beta = xp.arctanh(xp.clip(g, -1 + 1e-15, 1 - 1e-15)) / 2  # g = tanh(2 beta)
        return _sites.ising(n_sites, beta, 0.0, "activity")
    rules = []
    for left, spin, right in itertools.product((0, 1), repeat=3):
        alignment = (2 * spin - 1) * (left + right - 1)
        rate = (1 - g * alignment) / 2
        rules.append(Rule((left, spin, right), (left, 1 - spin, right), rate, a=1))
    return Lattice(n_sites, rules, density=0.5)


@_remembers_call
def ising(
    geometry: int | Geometry, beta: float, field: float = 0.0, observable: str = "activity"
) -> SiteProcess:
    """Ising spins: flips at 1 / (1 + exp(beta dE)). Observable: "activity", or a sum.

    ``E = -sum_edges s_i s_j - field sum_i s_i``, where a site holds 0 for ``s = -1`` and 1 for
    ``s = 1``. The sums are ``"magnetisation"`` and ``"energy"``. A whole number means a ring.
    """
    beta, field = _arguments.scalar("beta", beta), _arguments.scalar("field", field)
    _arguments.choice("observable", observable, ("activity", "magnetisation", "energy"))
    if not isinstance(geometry, Geometry):
        geometry = Grid(_arguments.whole("geometry, if it is no Grid or Graph,", geometry, 3))
    return _sites.ising(geometry, beta, field, observable)


@_remembers_call
def ornstein_uhlenbeck(
    gamma: float = 1.0, sigma: float = 1.0, power: int = 1, step: float = 0.01
) -> Diffusion:
    """dx = -gamma x dt + sigma dW. Observable: x ** power."""
    gamma, sigma = _arguments.positive("gamma", gamma), _arguments.positive("sigma", sigma)
    power = _arguments.whole("power", power, 1)
    return Diffusion(lambda key: 0.0, lambda x: -gamma * x, sigma, step, b=lambda x: x**power)


@_remembers_call
def ring_diffusion(
    force: float = 1.0, amplitude: float = 1.0, sigma: float = 1.0, step: float = 0.01
) -> Diffusion:
    """dx = (force + amplitude sin x) dt + sigma dW on a ring. Observable: the current."""
    force, amplitude = _arguments.scalar("force", force), _arguments.scalar("amplitude", amplitude)
    return _angles((), lambda x: force + amplitude * jnp.sin(x), sigma, step)


@_remembers_call
def active_rotors(
    n_rotors: int = 4,
    force: float = 1.0,
    amplitude: float = 1.0,
    coupling: float = 1.0,
    sigma: float = 1.0,
    step: float = 0.01,
) -> Diffusion:
    """Ring diffusions pulled together by their mean field. Observable: the total current.

    ``dx_i = [force + amplitude sin x_i + coupling mean_j sin(x_j - x_i)] dt + sigma dW_i``.
    """
    n_rotors = _arguments.whole("n_rotors", n_rotors, 1)
    force, amplitude = _arguments.scalar("force", force), _arguments.scalar("amplitude", amplitude)
    coupling = _arguments.scalar("coupling", coupling)

    def drift(x: jax.Array) -> jax.Array:
        sin, cos = jnp.sin(x), jnp.cos(x)
        return force + amplitude * sin + coupling * (sin.mean() * cos - cos.mean() * sin)

    return _angles((n_rotors,), drift, sigma, step)


@_remembers_call
def zero_range(
    n_sites: int | Geometry,
    p: float = 1.0,
    q: float = 1.0,
    alpha: float = 1.0,
    beta: float = 1.0,
    gamma: float = 1.0,
    delta: float = 1.0,
    w: Callable[[jax.Array], jax.Array] = lambda n: n,
) -> JumpProcess | SiteProcess:
    """Open zero-range chain. Observable: the current in through the left end.

    A site with ``n`` particles sends one right at ``p w(n)`` and left at ``q w(n)``. The left end
    gains at ``alpha`` and loses at ``gamma w(n)``; the right end at ``delta`` and ``beta w(n)``.
    On a grid, the ends and ``p`` and ``q`` are as in `open_asep`.
    """
    if not callable(w):
        raise TypeError(f"w must be a function of the occupation numbers; got {w!r:.80}")
    reservoirs = {"alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta}
    if isinstance(n_sites, Geometry):
        return _sites.zero_range(n_sites, p, q, _rates(**reservoirs), w)
    n_sites = _arguments.whole("n_sites", n_sites, 1)
    p, q, alpha, beta, gamma, delta = _rates(p=p, q=q, **reservoirs)
    n_bonds = n_sites + 1

    def rates(n: jax.Array) -> jax.Array:
        out = jnp.where(n > 0, w(n), 0)
        right = [jnp.atleast_1d(alpha), p * out[:-1], beta * out[-1:]]
        left = [gamma * out[:1], q * out[1:], jnp.atleast_1d(delta)]
        return jnp.concatenate(right + left)

    def jump(n: jax.Array, k: jax.Array) -> jax.Array:
        bond, direction, sites = k % n_bonds, 1 - 2 * (k // n_bonds), jnp.arange(n_sites)
        return n + direction * (sites == bond) - direction * (sites == bond - 1)

    current = np.zeros(2 * n_bonds)
    current[[0, n_bonds]] = 1, -1
    return JumpProcess(lambda key: jnp.zeros(n_sites, int), rates, jump, a=lambda n: current)


@_remembers_call
def tent_map(peak: float = 0.3, noise: float = 1e-4) -> DiscreteProcess:
    """Skew tent map with a little noise. Observable: log |slope|, the Lyapunov exponent.

    As ``noise`` tends to zero, ``psi = log(peak ** (1 + s) + (1 - peak) ** (1 + s))``.
    """
    peak = _arguments.scalar("peak", peak, 1e-6, 1 - 1e-6)
    noise = _arguments.positive("noise", noise)

    def step(key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        width = jnp.where(x < peak, peak, 1 - peak)
        image = jnp.where(x < peak, x, 1 - x) / width
        return (image + noise * jax.random.normal(key)) % 1, -jnp.log(width)

    return DiscreteProcess(jax.random.uniform, step)


reactions = _remembers_call(_reactions.reactions)
free_rotors = _remembers_call(_particles.free_rotors)
active_particles = _remembers_call(_particles.active_particles)


def _angles(shape: tuple[int, ...], drift: Any, sigma: float, step: float) -> Diffusion:
    """Angles that diffuse from a uniform start. The observable is their total current."""
    return Diffusion(
        init=lambda key: 2 * np.pi * jax.random.uniform(key, shape),
        drift=drift,
        noise=_arguments.positive("sigma", sigma),
        step=step,
        a=lambda x: 1.0,
        period=2 * np.pi,
    )


def _is_current(observable: str) -> bool:
    return _arguments.choice("observable", observable, ("current", "activity")) == "current"


def _rates(**named: Any) -> list[Any]:
    return [_arguments.scalar(f"the rate {name}", value, 0) for name, value in named.items()]
