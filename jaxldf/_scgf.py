"""`scgf`: one estimate of psi that works under jit, vmap, grad and jvp.

Differentiating through random jumps and resampling would be wrong. So the derivative is a
``custom_jvp`` rule, which runs the population with a `Score` and reads its ancestral lines.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxldf import _arguments
from jaxldf._auto.choice import choice_for
from jaxldf._auto.job import Job, one_device
from jaxldf._contract import Process, Score, build, require_known, require_process
from jaxldf._doubts import ConvergenceWarning
from jaxldf._gradient.population import Found, Inputs, Options, estimate_once
from jaxldf._guiding.guide import first_states_of, is_word, log_h_at
from jaxldf._jax import platform
from jaxldf._jax.programs import free_programs
from jaxldf._race.race import extreme_states
from jaxldf._results import tables
from jaxldf._sweep import settings
from jaxldf._tree import is_traced, known, with_leaves


@platform.unchecked()
def scgf(
    model: Process,
    s: Any,
    key: Array,
    n_clones: int = 1024,
    t_max: float | None = None,
    *,
    dt: float | None = None,
    burn_in: float | None = None,
    lag: float | None = None,
    method: str = "interval",
    selection: str = "systematic",
    guide: Any = "auto",
    scheme: str | None = None,
    diagnostics: bool = False,
) -> Any:
    """One population's estimate of ``psi(s)``, shaped like ``s``, as a pure JAX function.

    Its derivative in ``s`` and in the model's numbers is the tilted mean, along ancestral lines,
    of the derivative of the path's log-weight per unit time. Both have the usual ``1 / N_c`` bias
    and no error bar: map over keys for one.

    Where the values of the model's numbers and of ``s`` are known, also under a bare ``jax.grad``,
    ``guide="auto"`` looks for a higher phase and learns a guide as `run` does. Where ``jit`` or
    ``vmap`` hides them, no search is possible. It then checks itself, and gives NaN if plain
    cloning cannot be trusted: pass ``guide=ldf.estimate(model, s).guide``, from nearby numbers.

    Args:
        model: a process, whose numbers may be traced.
        s: a number or an array, which may be traced.
        key: a JAX random key.
        lag: how long selection weighs a line before it is read. It must exceed the relaxation
            time, or the derivative is biased. By default it grows as ``sqrt(t_max)``.
        t_max, burn_in: by default 100 and a fifth of that. Unless ``guide`` is None, they and
            ``lag`` grow where the model relaxes slowly.
        n_clones, dt, method, selection, guide, scheme: as in `run`, one value each.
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
    given_model, is_automatic = require_process(model), is_word(guide, "auto")
    model = build.with_scheme(given_model, scheme)
    build.check_options(method, selection, guide is not None and not is_automatic)
    s, key = _arguments.numbers("s", s), _key_data(key)
    t_max = None if t_max is None else settings.positive("t_max", t_max)
    least = t_max or settings.USUAL_T_MAX
    options = Options(
        _arguments.whole("n_clones", n_clones, 1, build.MOST_CLONES),
        t_max,
        None if dt is None else settings.checked_dt(model, dt, least),
        None if burn_in is None else settings.part_of_run("burn_in", burn_in, least),
        None if lag is None else settings.part_of_run("lag", lag, least),
        method,
        selection,
        bool(diagnostics),
        checks_itself=guide is not None and method == "interval",
    )
    if not is_traced(model):
        model._warn_if_reducible()
    free_programs()

    def at(s: Any, key: Array, guide: Any, options: Options) -> Found:
        log_h = log_h_at(guide, model, s)[0]
        first_states = first_states_of(guide, given_model, known(s))
        extremes = extreme_states(known(model), known(s)) if options.checks_itself else None
        return _with_derivative(Inputs(model, s, log_h, key, first_states, extremes), options)

    choices = [(None if is_automatic else guide, options)]
    if is_automatic and options.checks_itself and not is_traced(known((model, s))) and s.size:
        values = np.asarray(known(s), float)
        choices = _automatic_choices(known(given_model), scheme, values, options)
    if not s.ndim:
        found = at(s, key, *choices[0])
    else:
        root = jax.random.wrap_key_data(key, impl="threefry2x32")
        keys = jax.random.key_data(jax.random.split(root, s.size))
        if all(x == choices[0] for x in choices):
            found = jax.vmap(lambda s, key: at(s, key, *choices[0]))(jnp.ravel(s), keys)
        else:
            each = [at(x, key, *own) for x, key, own in zip(s.ravel(), keys, choices, strict=True)]
            found = jax.tree.map(lambda *x: jnp.stack(x), *each)
        found = jax.tree.map(lambda x: x.reshape(s.shape), found)
    if options.checks_itself and not is_automatic:
        _warn_of_nan(known(found[0]))
    return found if diagnostics else found[0]


def _automatic_choices(
    model: Process, scheme: str | None, s: np.ndarray, options: Options
) -> list[tuple[Any, Options]]:
    """The guide and the options at each ``s``, as ``guide="auto"`` picks them on the host."""
    names = "n_clones", "t_max", "dt", "burn_in", "lag", "selection"
    arguments = {name: getattr(options, name) for name in names} | {"s": s}
    work = options.n_clones * (options.t_max or settings.USUAL_T_MAX)
    choice, refusals = platform.outside_the_trace(
        lambda: choice_for(Job(require_known(model), scheme, arguments, one_device()), work)
    )
    values, heading = s.ravel().tolist(), "scgf cannot give these values, so they are NaN:"
    tables.warn_of_remarks(heading, s, [refusals.psi.get(x, "") for x in values], stacklevel=4)
    options, choices = options._replace(checks_itself=False, stretch=choice.stretch), []
    for x in values:
        guide = choice.guide if x in (choice.guided or ()) else None
        has_psi, has_mean = x not in refusals.psi, x not in refusals.mean
        choices.append((guide, options._replace(has_value=has_psi, has_derivatives=has_mean)))
    return choices


def _warn_of_nan(psi: Array) -> None:
    if not is_traced(psi) and np.isnan(psi).any():
        warnings.warn(
            "scgf cannot trust its value under this guide, so it is NaN: another phase is higher, "
            "or the population is too small. Learn a guide for these numbers, or leave it out",
            ConvergenceWarning,
            stacklevel=4,
        )


def _with_derivative(inputs: Inputs, options: Options) -> Found:
    """`estimate_once` with its derivative rule.

    Only the traced leaves pass through that rule, so known numbers stay known inside it.
    """
    leaves, structure = jax.tree.flatten(inputs)
    traced = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
    n_numbers = len(jax.tree.leaves(inputs[:2]))

    @platform.unchecked()  # a derivative's rule runs after `scgf` has returned
    def estimate(score: Score | None, values: list[Any]) -> tuple[Found, list[Array]]:
        own = with_leaves(inputs, traced, values)
        own = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), own)
        # Outside of a jit, compile the set-up and the race too.
        needs_compiling = is_traced(own[:3]) or options.checks_itself
        function = _compiled if needs_compiling and not platform.is_staging() else estimate_once
        return function(own, options, score)

    @jax.custom_jvp
    def psi(values: list[Any]) -> Found:
        return estimate(None, values)[0]

    def psi_jvp(primals: Any, tangents: Any) -> tuple[Found, Found]:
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
        tangent = jnp.asarray(change, value.dtype), jax.tree.map(jnp.zeros_like, signs)
        return (value, signs), tangent

    psi.defjvp(psi_jvp, symbolic_zeros=True)
    return psi([leaves[k] for k in traced])


def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "scgf has no second derivative: take finite differences of jax.grad, or use ldf.exact.scgf"
    )


_compiled = jax.jit(estimate_once, static_argnums=1)


def _key_data(key: Any) -> Array:
    """The two words that seed a population, drawn from a typed or a raw JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return jax.random.bits(key, (2,), np.uint32)
    if dtype == np.uint32 and key.shape == (2,):
        return _key_data(jax.random.wrap_key_data(key, impl="threefry2x32"))
    raise TypeError(
        f"key must be one JAX key, such as jax.random.key(0); for many, use vmap. Got {key!r:.80}"
    )
