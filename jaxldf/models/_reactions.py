"""Reaction networks, as jump processes on named counts, with stochastic mass-action kinetics.

A reaction with the constant ``c`` that takes ``k_x`` molecules of each species ``x`` fires at

    propensity = c prod_x binomial(n_x, k_x).

This assumes a well-mixed volume, whose size is part of ``c``.
"""

import difflib
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf import _arguments
from jaxldf._kinds.jump.model import JumpProcess
from jaxldf._readers.equations import Reaction, reactions_in
from jaxldf._tree import is_traced

_MOST_REACTIONS, _MOST_ORDER, _MOST_COUNT = 1024, 100, 2**30


class Reactions(JumpProcess):
    """A jump process whose states are dicts of counts."""

    def _as_state(self, state: Any, name: str) -> Any:
        return super()._as_state(_counts(name, state, list(self._state)), name)

    def __repr__(self) -> str:
        count = self.rates.result.shape[0]
        return f"Reactions({count} among {', '.join(self._state):.80})"


def reactions(
    equations: Mapping[str, Any],
    start: Mapping[str, int] | None = None,
    a: Any = None,
    b: Any = None,
) -> JumpProcess:
    """Chemical reactions among counts of named species. Observable: by default, all reactions.

    Args:
        equations: maps each equation, such as ``"2 A + B -> C"`` or ``"-> P"``, to a constant ``c``
            or to a function of the counts, which is the whole propensity. A constant gives
            Gillespie's ``c prod binomial(count, order)``. ``"A <-> B"`` takes a pair of them.
        start: the first counts. Other species begin at 0.
        a: maps reactions to what each adds to ``A``; for ``<->``, one number or a pair.
        b: a species, a map from species to weights, or a function of the counts.

    A state is a dict of counts. No reaction fires without its reactants.

    Example:
        >>> import jaxldf as ldf
        >>> dimers = ldf.models.reactions({"2 P <-> P2": (1e-3, 1e-2)}, start={"P": 100})
        >>> print(f"{ldf.exact.scgf(dimers, 0.5):.4f}")
        -0.2567
    """
    if not isinstance(equations, Mapping) or not equations:
        raise TypeError(
            f"equations must be a dict such as {{'A -> B': 1.0}}; got {equations!r:.80}"
        )
    channels = [x for text, law in equations.items() for x in _channels(text, law, "the constant")]
    if len(channels) > _MOST_REACTIONS:
        raise ValueError(f"there are {len(channels):,} reactions; the limit is {_MOST_REACTIONS:,}")
    species = sorted({name for _, x, _ in channels for name, _ in x.reactants + x.products})
    first = _counts("start", {} if start is None else start, species)
    laws = [_propensity(*channel, species) for channel in channels]
    changes = {name: _changes(name, channels) for name in species}
    gains = None if a is None and b is not None else _gains(a, channels)
    return Reactions(
        init=lambda key: {name: jnp.int32(count) for name, count in first.items()},
        rates=lambda n: jnp.stack([jnp.asarray(law(n), float) for law in laws]),
        jump=lambda n, k: {name: n[name] + jnp.asarray(changes[name])[k] for name in species},
        a=None if gains is None else lambda n: jnp.asarray(gains, float),
        b=None if b is None else _integrand(b, species),
    )


def _channels(text: str, values: Any, what: str) -> list[tuple[str, Reaction, Any]]:
    """``(text, reaction, value)`` for each direction of an equation."""
    found = reactions_in(text)
    is_pair = _is_pair(values)
    if is_pair != (len(found) == 2) or (is_pair and len(values) != 2):
        wanted = "a pair, forward and back" if len(found) == 2 else "one number"
        raise ValueError(f"{what} of {text!r:.200} must be {wanted}; got {values!r:.80}")
    return [(text, *x) for x in zip(found, values if is_pair else [values], strict=True)]


def _is_pair(values: Any) -> bool:
    return isinstance(values, list | tuple) or np.ndim(values) > 0


def _changes(name: str, channels: list[tuple[str, Reaction, Any]]) -> np.ndarray:
    """What each reaction adds to the count of the species ``name``."""
    net = [dict(x.products).get(name, 0) - dict(x.reactants).get(name, 0) for _, x, _ in channels]
    return np.array(net, np.int32)


def _propensity(text: str, reaction: Reaction, law: Any, species: list[str]) -> Callable[..., Any]:
    """The rate of a reaction as a function of the counts. ``law`` is a constant or a function."""
    needs = reaction.reactants
    if (order := sum(number for _, number in needs)) > _MOST_ORDER:
        raise ValueError(f"{text!r:.200} has {order} reactants; the limit is {_MOST_ORDER}")
    if callable(law):
        own = _of_counts(f"the propensity of {text!r:.200}", law, species)
        return lambda n: jnp.where(
            functools.reduce(operator.and_, (n[x] >= k for x, k in needs), True), own(n), 0
        )
    constant, scale = _arguments.scalar(f"the constant of {text!r:.200}", law, 0), 1.0
    if order and not is_traced(constant) and 0 < constant < 1e-25:  # too small for 32 bits
        constant, scale = 1.0, constant ** (1 / order)

    def mass_action(n: Any) -> Any:
        """The constant comes first, so that no product of counts overflows."""
        factors = (
            jnp.maximum(n[x] - j, 0) * (scale / (j + 1)) if j or scale != 1 else n[x]
            for x, k in needs
            for j in range(k)
        )
        return math.prod(factors, start=jnp.asarray(constant, float))

    return mass_action


def _of_counts(name: str, function: Callable[..., Any], species: list[str]) -> Callable[..., Any]:
    """Check a user's function of the counts, and return it ready to be called on a state.

    It gets floats, whose products do not overflow, unless it needs whole numbers.
    """

    def of_floats(n: Any) -> Any:
        return function({x: jnp.asarray(count, float) for x, count in n.items()})

    example, chosen = dict.fromkeys(species, jax.ShapeDtypeStruct((), jnp.int32)), of_floats
    try:
        try:
            shape = jax.eval_shape(of_floats, example)
        except (TypeError, IndexError):
            shape, chosen = jax.eval_shape(function, example), function
    except KeyError as error:
        raise _unknown(name, error.args[0], species) from None
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise TypeError(
            f"{name} must be a JAX function of the counts, but gave: {reason}"
        ) from error
    if getattr(shape, "shape", None) != ():
        raise ValueError(f"{name} must return one number; got {shape!r:.80}")
    return chosen


def _gains(a: Any, channels: list[tuple[str, Reaction, Any]]) -> list[Any]:
    """What each reaction adds to ``A``."""
    if a is None:
        return [1.0] * len(channels)
    if not isinstance(a, Mapping | str):
        raise TypeError(f"a must map reactions to what each adds to A; got {a!r:.80}")
    gains: dict[int, Any] = {}
    for text, values in ({a: 1} if isinstance(a, str) else a).items():
        if len(reactions_in(text)) == 2 and not _is_pair(values):
            values = values, values
        for _, reaction, value in _channels(text, values, "in a, the value"):
            alike = [k for k, x in enumerate(channels) if x[1] == reaction]
            if not alike:
                close = difflib.get_close_matches(text, [x[0] for x in channels], 1, 0)[0]
                raise ValueError(
                    f"a has {text!r:.200}, which is no reaction. The nearest is {close!r:.200}"
                )
            # Where two channels have one equation, its very spelling picks one of them.
            for k in [k for k in alike if channels[k][0] == text] or alike:
                if k in gains:
                    raise ValueError(f"a has the reaction {text!r:.200} twice")
                gains[k] = _arguments.scalar(f"in a, the value of {text!r:.200}", value)
    return [gains.get(k, 0.0) for k in range(len(channels))]


def _integrand(b: Any, species: list[str]) -> Callable[..., Any]:
    """``b`` as a function of the counts."""
    if callable(b):
        return _of_counts("b", b, species)
    if not isinstance(b, Mapping | str) or not b:
        raise TypeError(
            f"b must be a species, a map from species to weights, or a function; got {b!r:.80}"
        )
    given = _require_species("b", {b: 1} if isinstance(b, str) else b, species)
    weights = {name: _arguments.scalar(f"b[{name!r}]", x) for name, x in given.items()}
    return lambda n: sum(weight * jnp.asarray(n[name], float) for name, weight in weights.items())


def _counts(name: str, given: Any, species: list[str]) -> dict[str, int]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must map species to counts; got {given!r:.80}")
    _require_species(name, given, species)
    return {x: _arguments.whole(f"{name}[{x!r}]", given.get(x, 0), 0, _MOST_COUNT) for x in species}


def _require_species(name: str, given: Mapping[str, Any], species: list[str]) -> Mapping[str, Any]:
    if unknown := [x for x in given if x not in species]:
        raise _unknown(name, unknown[0], species)
    return given


def _unknown(name: str, key: Any, species: list[str]) -> ValueError:
    return ValueError(
        f"{name} has {key!r:.80}, which is no species. They are {', '.join(species):.200}"
    )
