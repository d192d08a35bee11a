"""`JumpProcess`: its checks, and its side of the contract."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxldf._contract import (
    SPREAD,
    Ansatz,
    AnsatzOptions,
    Function,
    LogH,
    Score,
    StateGraph,
    TailBounds,
    TimeScales,
    numeric,
    require_observable,
    state_size,
    tilt,
    typical_time,
)
from jaxldf._jax.arrays import either
from jaxldf._jax.programs import light_jit
from jaxldf._kinds._shared.enumeration import N_STARTS, UNTRACE, graph_of
from jaxldf._kinds._shared.guide import ladder
from jaxldf._kinds._shared.states import fixed_keys
from jaxldf._kinds.jump.box import MOST_NUMBERS, Boxes
from jaxldf._kinds.jump.exits import Jumping, guided_exits
from jaxldf._kinds.jump.fused import FusedJumps
from jaxldf._kinds.jump.kernels import Jumps, ScoutingJumps
from jaxldf._kinds.jump.score import JumpScore
from jaxldf._kinds.jump.tail_bounds import tail_bounds_of
from jaxldf._population.kernel import Kernel
from jaxldf._tree import Numbers, is_traced, known, namespace

#: Below the general limit, since these states are listed through the user's functions.
_MOST_LISTED_STATES = 2**19


class JumpProcess(Jumping):
    """A continuous-time process with ``K`` possible jumps from each state, simulated exactly.

    ``A_t`` is the sum of ``a(state)[k]`` over jumps plus the integral of ``b(state)``.

    Args:
        init: ``init(key)`` returns a first state: any pytree of arrays.
        rates: ``rates(state)`` has shape ``(K,)``, with zero for jumps that cannot happen.
        jump: ``jump(state, k)`` is the state after jump ``k``.
        a: ``a(state)`` has shape ``(K,)``: what each jump out of ``state`` adds.
        b: ``b(state)`` is one number.

    Example:
        >>> import jax.numpy as jnp, jaxldf as ldf
        >>> ldf.JumpProcess(
        ...     init=lambda key: 0,
        ...     rates=lambda n: jnp.array([2.0, n]),  # birth, death
        ...     jump=lambda n, k: n + 1 - 2 * k,
        ...     b=lambda n: n,
        ... )
        JumpProcess(state of 1 number)
    """

    def __init__(
        self,
        init: Callable[..., Any],
        rates: Callable[..., Any],
        jump: Callable[..., Any],
        a: Callable[..., Any] | None = None,
        b: Callable[..., Any] | None = None,
    ) -> None:
        require_observable(a, b)
        state = self._trace_init(init)
        self.rates = numeric("rates", rates, state)
        shape = self.rates.result.shape
        if len(shape) != 1 or not shape[0]:
            raise ValueError(f"rates(state) must return shape (K,), a rate per jump; got {shape}")
        self.jump = Function("jump", jump, state, jax.ShapeDtypeStruct((), jnp.int32))
        self._require_state("jump(state, k)", self.jump.result)
        self.a = None if a is None else numeric("a", a, state, shapes=[shape])
        self.b = None if b is None else numeric("b", b, state, shapes=[()])

    def _time_scales(self, s: Numbers) -> TimeScales:
        found = _near_the_start(self, s)
        xp = namespace(found)
        spread, speed_up, rates, responses = (xp.asarray(x, float) for x in found)
        # Among many particles jumps are frequent, but it takes many of them to change the rates.
        factor = xp.where(responses.any(), 2 * typical_time(responses) / typical_time(rates), 1)
        natural = typical_time(rates) * xp.clip(factor, 1 / 16, 1e4)
        return TimeScales(spread, natural, speed_up=speed_up)

    def _kernel(self, s: Numbers, dt: Numbers, guide: LogH | None, n_clones: int) -> Kernel:
        kernel = FusedJumps if guide is None and FusedJumps.takes(self) else Jumps
        return kernel(self, s, dt, guide)

    def _scout(self, s: float, dt: float, is_heated: bool) -> Kernel:
        return ScoutingJumps(self, s, dt, is_heated)

    def _tail_bounds(self) -> TailBounds:
        return tail_bounds_of(self)

    def _ansatzes(self, options: AnsatzOptions) -> list[Ansatz]:
        ansatzes = ladder(self, options, "count", copies=self._n_jumps)
        count, types = state_size(self._state), {x.dtype.kind for x in jax.tree.leaves(self._state)}
        if options.features is None and count <= MOST_NUMBERS and "c" not in types:
            return [Boxes(self, ansatzes[0]), *ansatzes]
        return ansatzes

    def _collective(self) -> dict[str, Callable[[Any], Any]]:
        """``b`` and ``sum_k rate_k a_k``, which make the local eigenvalue at small ``s``."""
        found: dict[str, Any] = {} if self.b is None else {"b": self.b}
        if (a := self.a) is not None:
            rates = self.rates
            found["the mean flux"] = lambda x: jnp.where(rates(x) > 0, rates(x) * a(x), 0).sum()
        return found

    def _moved(self, key: Array, state: Any) -> Any:
        """The state after one of its open jumps, picked at random whatever their rates."""
        is_open = self.rates(state) > 0
        k = jnp.int32(jnp.argmax(is_open * jax.random.uniform(key, is_open.shape, minval=0.1)))
        return either(is_open[k], self._like_state(self.jump(state, k)), state)

    def _uses(self, with_states: bool = True) -> dict[str, Callable[[Array, Any], Any]]:
        uses = super()._uses()
        del uses["jump"]
        if (a := self.a) is not None:  # a closed jump may add anything
            uses["a"] = lambda key, x: jnp.where(lax.stop_gradient(self.rates(x)) > 0, a(x), 0)
        return uses | {"jump": self._moved} if with_states else uses

    def _slow_rates(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        rates = self._exits(states).rates
        rates = rates[:, (rates > 0).any(0)]
        return rates.sum(0) / (rates > 0).sum(0), rates.mean(0)

    def _local_eigenvalue(self, s: Any, guide: LogH, state: Any) -> Array:
        return guided_exits(self, s, guide, state).local_eigenvalue(s)

    def _score(self, varied: tuple[int, ...]) -> Score:
        return JumpScore(self, varied)

    def _graph(self, max_states: int, *, symmetric: bool = False) -> StateGraph:
        values = known(self)
        if is_traced(values.init, values.jump):
            raise TypeError(f"init or jump of model holds traced numbers. {UNTRACE}")
        with jax.core.eval_context():
            starts = jax.tree.map(np.asarray, _first_states(values.init))
        return graph_of(self, starts, min(max_states, _MOST_LISTED_STATES))


@light_jit
def _near_the_start(model: Any, s: Numbers) -> tuple[Array, ...]:
    """The spread and the speed-up of `TimeScales`, the rates, and how much a jump changes them.

    All are taken at a few first states. The spread treats the jumps' shares as independent.
    """

    def at(key: Array) -> tuple[Array, ...]:
        state = model._like_state(model.init(key))
        plain, tilted, gained, _, b = guided_exits(model, s, None, state)
        shares = gained / 2
        if model.b is not None:
            targets = jnp.arange(len(plain), dtype=jnp.int32)
            after = jax.vmap(lambda k: model.b(model.jump(state, k)))(targets)
            shares = jnp.hypot(shares, jnp.where(plain > 0, tilt(s, after - b), 0))
        # The start may be untypical, so a step also holds no more than about 32 jumps.
        spread = jnp.maximum(jnp.sqrt(jnp.sum(shares**2)), SPREAD * tilted.sum() / 32)
        moved = model._like_state(model.jump(state, jnp.int32(jnp.argmax(plain))))
        response = jnp.where(plain.max() > 0, abs(model.rates(moved) - plain).sum(), 0)
        return spread, tilted, plain, response

    spreads, tilted, rates, responses = jax.vmap(at)(fixed_keys(32))
    return spreads.mean(), tilted.sum() / rates.sum(), rates, responses


@light_jit
def _first_states(init: Function) -> Any:
    return jax.vmap(init)(fixed_keys(N_STARTS))
