"""`scgf`: one estimate of psi that works under jit, vmap, grad and jvp."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxldf import _arguments
from jaxldf._contract import Origin, Process, Score, build, require_process
from jaxldf._gradient.loop import Counts, run_population
from jaxldf._guiding.guide import forms_of, origins_of
from jaxldf._numerics import platform
from jaxldf._numerics.arrays import in_callers_program
from jaxldf._population.layout import SimulationError, cause_of
from jaxldf._population.step import Setup
from jaxldf._sweep import settings
from jaxldf._tree import is_traced, namespace

#: psi, and its diagnostics.
_Found = tuple[Array, dict[str, Array]]


class _Options(NamedTuple):
    n_clones: int
    t_max: float
    dt: float | None
    burn_in: float
    lag: float | None
    method: str
    selection: str
    diagnostics: bool


@platform.unchecked()
def scgf(
    model: Process,
    s: Any,
    key: Array,
    n_clones: int = 1024,
    t_max: float = 100,
    *,
    dt: float | None = None,
    burn_in: float | None = None,
    lag: float | None = None,
    method: str = "interval",
    selection: str = "systematic",
    guide: Any = None,
    scheme: str | None = None,
    diagnostics: bool = False,
) -> Any:
    """One population's estimate of ``psi(s)``, shaped like ``s``, as a pure JAX function.

    Its derivative in ``s`` and in the model's numbers is the tilted mean, along ancestral lines,
    of the derivative of the path's log-weight per unit time. Both have the usual ``1 / N_c`` bias
    and no error bar: map over keys for one.

    Args:
        model: a process, whose numbers may be traced.
        s: a number or an array, which may be traced.
        key: a JAX random key.
        lag: how long selection weighs a line before it is read. It must exceed the relaxation
            time, or the derivative is biased. By default it grows as ``sqrt(t_max)``.
        n_clones, t_max, dt, burn_in, method, selection, guide, scheme: as in `run`, one value each.
        diagnostics: whether to return ``(psi, found)``, as ``jax.grad(..., has_aux=True)`` takes
            it. ``found`` maps ``"sample_size"``, ``"ancestors"`` and ``"drift"`` to arrays shaped
            like ``s``, which mean what they do in a `Result`.

    Raises:
        NotImplementedError: for a derivative that cannot be estimated, such as a second one.
        SimulationError: if the population fails. Under ``jit`` or ``vmap`` the result is NaN.

    Example:
        >>> import jax, jaxldf as ldf
        >>> def psi(c):
        ...     return ldf.scgf(ldf.models.two_state(c, 0.7), 0.5, jax.random.key(0), t_max=1000)
        >>> print(f"{psi(0.3):.2f} {jax.grad(psi)(0.3):.1f}")
        -0.11 -0.3
    """
    model = build.with_scheme(require_process(model), scheme)
    build.check_options(method, selection, guide is not None)
    s, key = _arguments.numbers("s", s), _key_data(key)
    t_max = settings.positive("t_max", t_max)
    options = _Options(
        _arguments.whole("n_clones", n_clones, 1, build.MOST_CLONES),
        t_max,
        None if dt is None else settings.checked_dt(model, dt, t_max),
        t_max / 5 if burn_in is None else settings.part_of_run("burn_in", burn_in, t_max),
        None if lag is None else settings.part_of_run("lag", lag, t_max),
        method,
        selection,
        bool(diagnostics),
    )
    if not is_traced(model):
        model._warn_if_reducible()

    def at(s: Any, key: Array) -> Any:
        form = forms_of(guide, model, s)[0]
        origin = origins_of(guide, model, s)[0]
        found = _with_derivative((origin.model(model, s), s, form, key, origin.states), options)
        return found if diagnostics else found[0]

    if not s.ndim:
        return at(s, key)
    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), s.size)
    found = jax.vmap(at)(jnp.ravel(s), jax.random.key_data(keys))
    return jax.tree.map(lambda x: x.reshape(s.shape), found)


def _with_derivative(inputs: tuple[Any, ...], options: _Options) -> _Found:
    """Known numbers bypass the derivative rule, and so stay known inside it."""
    leaves, structure = jax.tree.flatten(inputs)
    traced = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
    known = {k: np.asarray(leaf) for k, leaf in enumerate(leaves) if k not in traced}
    n_numbers = len(jax.tree.leaves(inputs[:2]))

    @platform.unchecked()  # a derivative's rule runs after `scgf` has returned
    def estimate(score: Score | None, values: list[Any]) -> tuple[_Found, list[Array]]:
        given = known | {
            k: x if is_traced(x) else np.asarray(x) for k, x in zip(traced, values, strict=True)
        }
        model, s, form, key, states = jax.tree.unflatten(
            structure, [given[k] for k in sorted(given)]
        )
        # Under a bare vmap, compile the set-up too.
        function = (
            _compiled if is_traced(model, s, form) and not platform.is_staging() else _estimate
        )
        return function(model, s, form, key, states, options, score)

    @jax.custom_jvp
    def psi(values: list[Any]) -> _Found:
        return estimate(None, values)[0]

    def psi_jvp(primals: Any, tangents: Any) -> tuple[_Found, _Found]:
        moved = {
            k: tangent
            for k, tangent in zip(traced, tangents[0], strict=True)
            if k < n_numbers and not isinstance(tangent, SymbolicZero)
        }
        if not moved:  # psi does not depend on the guide
            found = psi(*primals)
            return found, jax.tree.map(jnp.zeros_like, found)
        model = jax.tree.unflatten(structure, [0] * len(leaves))[0]
        if options.method != "interval":
            raise NotImplementedError(
                f"method={options.method!r} has no derivative: use method='interval'"
            )
        once = jax.custom_jvp(functools.partial(estimate, model._score(tuple(moved))))
        once.defjvp(_refuse_second_derivative)
        (value, signs), slopes = once(*primals)
        change = sum(jnp.sum(slope * x) for slope, x in zip(slopes, moved.values(), strict=True))
        return (value, signs), (
            jnp.asarray(change, value.dtype),
            jax.tree.map(jnp.zeros_like, signs),
        )

    psi.defjvp(psi_jvp, symbolic_zeros=True)
    return psi([leaves[k] for k in traced])


def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "scgf has no second derivative: take finite differences of jax.grad, or use ldf.exact.scgf"
    )


def _estimate(
    model: Any, s: Any, form: Any, key: Array, states: Any, options: _Options, score: Score | None
) -> tuple[_Found, list[Array]]:
    dt = options.dt
    if dt is None:
        dt = build.default_dt(model, s, options.t_max, options.method, options.n_clones)
    counts = _counts(model, dt, options)
    if score is None:
        layout = build.layout_of(model, s, dt, form, options.method)
    else:
        with np.errstate(all="ignore"):
            layout = build.checked(score.layout(model, s, dt, form, counts.lag), s, form)

    # Inside the caller's jit, fixed loop lengths cost no compilation and suit accelerators.
    fixed = Counts(*map(int, counts)) if platform.is_staging() and not is_traced(counts) else None
    if platform.is_accelerated() and not is_traced(layout.turns) and not layout.turns_vary:
        layout = layout._replace(fixed_turns=int(layout.turns))
    if platform.is_staging() or is_traced(
        layout, key
    ):  # no error can be raised, so none is explained
        layout = layout._replace(examines=False)
    setup = Setup(Origin(states=states).placed(layout), np.int32(options.n_clones))
    static = options.n_clones, options.selection, score is not None, options.diagnostics
    with in_callers_program():
        outcome, signs = run_population(setup, key, None if fixed else counts, fixed, *static)
    growth, _, fault = outcome
    if not is_traced(fault) and fault:
        raise SimulationError(f"at s = {s:g}, {cause_of(fault)}")
    sound = (fault == 0) & (counts.total > 0) & model._is_valid()
    sound &= layout.clock.attempts <= build.MOST_WORK_PER_STEP
    value = jnp.asarray(jnp.where(sound, layout.clock.psi(growth), jnp.nan), float)
    found = value, {name: jnp.where(sound, x, jnp.nan) for name, x in signs.items()}
    if score is None:
        return found, []

    slopes = score.derivatives(model, s, layout.clock, outcome)
    slopes = [jnp.where(sound, slope, jnp.nan) for slope in slopes]
    if not is_traced(slopes) and any(np.isnan(slope).any() for slope in slopes):
        raise NotImplementedError(
            "this derivative cannot be estimated: it moves a rate or a noise away from zero, where "
            "no path shows its effect; or t_max is too short for burn_in and twice lag; or a step "
            "holds too many moves to count. Keep such zeros constant"
        )
    return found, slopes


_compiled = jax.jit(_estimate, static_argnums=5)


def _counts(model: Any, dt: Any, options: _Options) -> Counts:
    lag = options.lag
    if lag is None:
        slowest = namespace(model, dt).maximum(build.pace_of(model, 0.0).slowest_time, dt)
        lag = namespace(slowest).minimum((options.t_max * slowest) ** 0.5, options.t_max / 8)
    xp = namespace(dt)
    if not is_traced(dt):
        settings.require_few_steps(options.t_max, dt)
    total = xp.where(options.t_max / dt < settings.MOST_STEPS, xp.round(options.t_max / dt), 0)
    burn_in, lag = xp.minimum(xp.round(options.burn_in / dt), total - 1), lag / dt
    lag = namespace(lag).maximum(namespace(lag).round(lag), 1)
    return Counts(*(count.astype(np.int32) for count in (total, burn_in, lag)))


def _key_data(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return jax.random.bits(key, (2,), np.uint32)
    if dtype == np.uint32 and key.shape == (2,):
        return _key_data(jax.random.wrap_key_data(key, impl="threefry2x32"))
    raise TypeError(
        f"key must be one JAX key, such as jax.random.key(0); for many, use vmap. Got {key!r:.80}"
    )
