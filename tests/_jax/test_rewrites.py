"""Each rewrite of a jaxpr acts, also in the bodies of loops, branches and calls.

A rewrite that misses an operation raises no error and mostly gives the same values. So these tests
look at the operations that come out, or at a value that only the rewrite can give.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from jaxldf._jax.draws import with_other_draws
from jaxldf._jax.function import Function, example_key, with_integers_as_leaves
from jaxldf._jax.lanes import map_lanes
from jaxldf._jax.mistakes import Mistake, mistakes_that_matter, possible_mistakes
from jaxldf._jax.operations import with_quick_sines
from jaxldf._jax.scalars import in_scalars

X, N = np.float32(0.5), np.int32(4)
TABLE = np.arange(1, 6, dtype=np.float32)


def blank(function, x):
    return jnp.zeros_like(jax.eval_shape(function, x))


def in_a_while(function, x):
    def turn(old):
        return False, function(x)

    return lax.while_loop(lambda old: old[0], turn, (True, blank(function, x)))[1]


def in_a_scan(function, x):
    return lax.scan(lambda old, _: (function(x), old), blank(function, x), jnp.arange(2))[0]


def in_a_cond(function, x):
    return lax.cond(jnp.bool_(True), lambda: function(x), lambda: blank(function, x))


#: Each gives ``function(x)``.
PLACES = {
    "top": lambda function, x: function(x),
    "jit": lambda function, x: jax.jit(lambda x: function(x))(x),
    "cond": in_a_cond,
    "scan": in_a_scan,
    "jit in cond in scan": lambda f, x: in_a_scan(lambda x: in_a_cond(jax.jit(f), x), x),
    "while": in_a_while,
}
everywhere = pytest.mark.parametrize("place", PLACES)
#: A hook stays out of a ``while`` loop, which might never end with other numbers.
where_hooks_reach = pytest.mark.parametrize("place", [x for x in PLACES if x != "while"])


def placed(place, function):
    return lambda x: PLACES[place](function, x)


def equations_of(function, *args):
    def walk(jaxpr):
        for equation in jaxpr.eqns:
            yield equation
            for inner in core.jaxprs_in_params(equation.params):
                yield from walk(inner)

    return list(walk(jax.make_jaxpr(function)(*args).jaxpr))


def names_in(function, *args):
    return {x.primitive.name for x in equations_of(function, *args)}


def with_leaves(function, *leaves):
    return jax.tree.unflatten(jax.tree.structure(function), leaves)


def test_floats_become_leaves_but_exponents_do_not():
    def line(slope, power=1.5):
        return Function("f", lambda x: (slope * x**power, 7.0), X)

    assert jax.tree.leaves(line(3.0)) == [3, 7]
    assert jax.tree.structure(line(3.0)) == jax.tree.structure(line(4.0))
    assert jax.tree.structure(line(3.0)) != jax.tree.structure(line(3.0, 2.5))
    assert with_leaves(line(3.0), 5.0, 9.0)(1.0) == (5, 9)


@pytest.mark.parametrize("place", ["top", "cond", "scan", "while"])
def test_an_array_that_a_body_closes_over_becomes_a_leaf(place):
    function = Function("f", placed(place, lambda x: x * TABLE), X)
    doubled = jax.tree.map(lambda x: 2 * x, function)
    np.testing.assert_array_equal(doubled(X), 2 * X * TABLE)


@everywhere
@pytest.mark.parametrize("number", [3.0, 30, TABLE], ids=["float", "integer", "array"])
def test_a_number_that_is_no_leaf_is_in_the_digest(place, number):
    """Otherwise a model would get the program that was compiled for another."""

    def content(number):
        function = Function("f", placed(place, lambda x: x * number), np.asarray(number))
        return function.program.digest, [x.tolist() for x in jax.tree.leaves(function)]

    assert content(number) == content(number + 0) != content(number + 1)


def test_whole_numbers_become_leaves_but_divisors_and_small_ones_do_not():
    def queue(capacity, period=7):
        return Function("f", lambda n: jnp.minimum(n + 1, capacity) + lax.rem(n, period), N)

    def structure(*numbers):
        return jax.tree.structure(with_integers_as_leaves(queue(*numbers)))

    assert jax.tree.leaves(queue(10)) == []
    assert jax.tree.leaves(with_integers_as_leaves(queue(10))) == [10]
    assert structure(10) == structure(20) != structure(10, 9)
    assert with_leaves(with_integers_as_leaves(queue(10)), 3)(N) == 3 + 4


@everywhere
def test_a_function_asks_for_full_precision(place):
    def rough(x):
        return jnp.exp(x) @ jnp.log(x) + lax.logistic(x[0])

    def precisions(function):
        equations = equations_of(function, TABLE)
        asked = [x.params.get("accuracy") or x.params.get("precision") for x in equations]
        names = [x.primitive.name for x in equations]
        wanted = ("exp", "log", "dot_general", "logistic")
        return {(x, "HIGHEST" in str(y)) for x, y in zip(names, asked, strict=True) if x in wanted}

    assert not any(is_full for _, is_full in precisions(placed(place, rough)))
    function = Function("f", placed(place, rough), TABLE)
    assert precisions(function.__call__) == {("exp", True), ("log", True), ("dot_general", True)}


def test_a_function_inside_another_keeps_the_operations_that_its_digest_knows():
    outer = Function("outer", Function("inner", jnp.exp, X).__call__, X)
    assert "HIGHEST" not in str(outer.program.jaxpr)
    assert "HIGHEST" in str(outer.program.precise)


@where_hooks_reach
def test_sines_become_series(place):
    wave = placed(place, lambda x: jnp.sin(x) + 2 * jnp.cos(x))
    assert {"sin", "cos"} <= names_in(wave, X)
    assert not {"sin", "cos"} & names_in(with_quick_sines(wave), X)
    assert jax.jit(with_quick_sines(wave))(X) == pytest.approx(np.sin(X) + 2 * np.cos(X), 1e-6)


def test_sines_of_64_bits_stay(x64):
    assert "sin" in names_in(with_quick_sines(jnp.sin), np.float64(1))


def juggle(x, k):
    """It stacks, looks up, scatters and sums."""
    table = jnp.concatenate([x, 2 * x])
    return table.at[k].add(table[k]).sum()


@pytest.mark.parametrize("place", ["top", "jit", "cond"])
def test_in_scalars_leaves_no_array(place):
    function = placed(place, lambda x: juggle(jnp.stack([x, x + 1]), jnp.int32(x)))

    def shapes(function):
        return {y.aval.shape for x in equations_of(function, X) for y in x.outvars}

    assert shapes(function) != {()}
    assert shapes(in_scalars(function)) == {()}


@pytest.mark.parametrize("place", ["scan", "while"])
def test_in_scalars_refuses_a_loop(place):
    with pytest.raises(NotImplementedError, match=place):
        jax.eval_shape(in_scalars(placed(place, jnp.square)), X)


@pytest.mark.parametrize("place", ["top", "jit"])
def test_map_lanes_keeps_the_clones_last(place):
    function = placed(place, lambda pair: juggle(*pair))
    clones = np.ones((3, 17), np.float32), np.zeros(17, np.int32)

    def is_in_lanes(mapped):
        equations = equations_of(mapped, clones)
        is_last = all(17 not in y.aval.shape[:-1] for x in equations for y in x.outvars)
        return is_last and not {"gather", "scatter-add", "reduce_sum"} & names_in(mapped, clones)

    assert not is_in_lanes(jax.vmap(function, -1, -1))
    assert is_in_lanes(lambda clones: map_lanes(function, clones))


@pytest.mark.parametrize("place", ["cond", "scan", "while"])
def test_map_lanes_leaves_other_bodies_to_vmap(place):
    found = jax.jit(lambda x: map_lanes(placed(place, jnp.square), x))(TABLE)
    np.testing.assert_array_equal(found, TABLE**2)


@where_hooks_reach
@pytest.mark.parametrize(
    ("mistake", "function"),
    [
        (Mistake.INDEX, lambda n: jnp.asarray(TABLE)[n]),
        (Mistake.OVERFLOW, lambda n: n.astype(jnp.int8)),
    ],
    ids=["index", "overflow"],
)
def test_a_mistake_is_found_only_where_it_happens(place, mistake, function):
    function = placed(place, function)
    assert mistake in possible_mistakes(function, N)
    matter = jax.jit(lambda n: mistakes_that_matter(function, n))
    assert np.flatnonzero(matter(np.int32([0, 300]))).tolist() == [mistake]
    assert not np.any(matter(np.int32([0, 4])))


@where_hooks_reach
def test_two_draws_from_one_key_are_found(place):
    def has_same_key(keys_of):
        function = placed(place, lambda key: sum(map(jax.random.uniform, keys_of(key))))
        return Mistake.SAME_KEY in possible_mistakes(function, example_key())

    assert has_same_key(lambda key: [key, key])
    assert not has_same_key(jax.random.split)


@where_hooks_reach
def test_draws_are_replaced(place):
    def draws(key):
        uniform, normal = jax.random.uniform(key), jax.random.normal(key)
        return jnp.stack([uniform, normal, jax.random.gamma(key, 3.0)])

    other = with_other_draws(
        placed(place, draws),
        bits=lambda drawn: jnp.full_like(drawn, 2**30),
        normal=lambda u, drawn: jnp.float32(5),
        log_gamma=lambda shape, drawn: jnp.log(2 * shape),
    )
    # Only the replacements are left to compile, since nothing reads the true draws.
    np.testing.assert_allclose(jax.jit(other)(jax.random.key(0)), [0.25, 5 * 2**0.5, 6], 1e-6)


def test_no_hook_enters_a_while_loop():
    def until_small(key):
        def draw(old):
            return old[0] + 1, jax.random.uniform(jax.random.fold_in(key, old[0]))

        return lax.while_loop(lambda old: (old[1] > 0.5) & (old[0] < 99), draw, (0, 1.0))[1]

    largest = with_other_draws(until_small, lambda drawn: ~jnp.zeros_like(drawn))
    assert jax.jit(largest)(jax.random.key(0)) <= 0.5
    assert "sin" in names_in(with_quick_sines(placed("while", jnp.sin)), X)
    assert not possible_mistakes(placed("while", lambda n: jnp.asarray(TABLE)[n]), N)
