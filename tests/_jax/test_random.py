"""The generator, and the distributions drawn from it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxldf._jax import binomial, random

KEY = np.array([2024, 7], np.uint32)
LEAST_P = 1e-4


def p_value(counts, probabilities):
    """Pearson's test, with the bins that expect few counts pooled."""
    expected = probabilities / probabilities.sum() * counts.sum()
    few = expected < 20
    counts, expected = (np.append(x[~few], x[few].sum()) for x in (counts, expected))
    return scipy.stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.parametrize(
    "words",
    [  # counter, key and answer, from the kat_vectors of Random123
        "00000000 00000000 00000000 00000000 9d1c5ec6 8bd50731",
        "ffffffff ffffffff ffffffff ffffffff fd36d048 2d17272c",
        "243f6a88 85a308d3 13198a2e 03707344 ba3e4725 f27d669e",
    ],
)
def test_threefry_gives_the_published_answers(words):
    words = np.array([int(word, 16) for word in words.split()], np.uint32)
    assert list(random.bits(words[2:4], *words[:2])) == list(words[4:])


def test_uniforms_stay_strictly_inside_the_interval():
    extremes = np.array([0, 2**32 - 1], np.uint32)
    for values in (random.uniform(extremes), random.uniform(extremes, extremes)):
        assert 0 < values[0] < 2e-10
        assert 1 - 1e-7 < values[1] < 1


def test_below_is_the_high_half_of_the_product():
    words, n = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
    expected = words.astype(np.uint64) * (n >> 1) >> 32
    assert np.array_equal(random.below(words, n >> 1), expected)


@pytest.mark.parametrize(
    "draw",
    [lambda x: random.bits(KEY, x, 0), lambda x: [*random.cheap_words(KEY, 0, 4, x)[::2], True]],
    ids=["fresh", "cheap"],
)
def test_normals_are_independent_and_have_their_tails(draw):
    pair = jax.jit(lambda: random.normal_pair(*draw(random.lanes(2**23))))()
    x, y = np.asarray(pair, float)
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 91), np.inf]
    for values in (x, y, (x + y) / np.sqrt(2)):
        counts = np.histogram(values, edges)[0]
        assert p_value(counts, np.diff(scipy.stats.norm.cdf(edges))) > LEAST_P
        assert abs(values).max() > 4.9


@jax.jit
def binomials(n, p):
    n, p = jnp.full(2**18, n, jnp.int32), jnp.full(2**18, p, jnp.float32)
    return binomial.binomial(KEY, n, p, 1 - p)


@pytest.mark.parametrize("n", [1, 7, 25, 1024, 10**5, 10**7])
@pytest.mark.parametrize("p", [1e-7, 9e-7, 1e-3, 0.3, 0.5, 0.96875])
def test_binomial_draws_follow_their_distribution(n, p):
    law, draws = scipy.stats.binom(n, float(np.float32(p))), np.asarray(binomials(n, p))
    assert 0 <= draws.min() <= draws.max() <= n
    assert abs(draws.mean() - law.mean()) < 4.5 * law.std() / np.sqrt(draws.size)
    if law.var() * draws.size > 100:
        support = np.arange(draws.min(), draws.max() + 1)
        assert p_value(np.bincount(draws - draws.min()), law.pmf(support)) > LEAST_P


def test_certain_and_impossible_trials():
    assert not np.any(binomials(10**7, 0.0))
    assert np.all(binomials(10**7, 1.0) == 10**7)
    assert not np.any(binomials(0, 0.4))


@pytest.mark.parametrize("size", [3, 8, 70])
def test_pick_follows_the_weights_and_never_takes_a_zero(size):
    weights = np.random.default_rng(size).exponential(size=size).astype(np.float32)
    weights[[0, -1]] = 0, 3e-5 * weights.sum()
    spare, *words = random.words(KEY, 0, 1 + random.words_to_pick(size), random.lanes(2**21))
    picks = jax.jit(jax.vmap(random.pick, (None, 0, 0)))(weights, words, spare)
    counts = np.bincount(picks, minlength=size)
    assert counts[0] == 0
    assert p_value(counts, weights.astype(float)) > LEAST_P


def test_pick_resolves_a_weight_of_1e_minus_10():
    weights = np.float32([1, 1e-10, 1])

    def chosen(chance):
        high, low = np.uint32(divmod(int(chance * 2**62), 2**31)) << 1
        return random.pick(weights, [high], random.swapped(low))

    assert chosen(0.499e-10) == 1
    assert chosen(0.501e-10) != 1


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_the_extreme_words_pick_no_zero(word):
    weights, word = np.float32([0, 0.1, 0, 1e-9, 0.7, 0]), np.uint32(word)
    assert weights[random.pick(weights, [word], word)] > 0
    assert random.pick(0 * weights, [word], word) == 0


@jax.jit
def tickets(rates, dither):
    """The mean wait, and how many of all 2**24 draws lead to each index."""
    pick = jax.vmap(random.thinned_pick, (None, 0, None), (None, 0))
    mean_wait, picks = pick(rates, random.lanes(2**24) << 8, dither)
    return mean_wait, jnp.array([(picks == k).sum() for k in range(len(rates) + 1)])


@pytest.mark.parametrize("unit", [1e-20, 1, 3e20])
def test_a_thinned_pick_gives_each_rate_and_never_takes_a_zero(unit):
    rates = np.float32([0, 0.1, 0, 1e-4, 0.7, 2.1, 0]) * np.float32(unit)
    for dither in random.uniform(np.uint32([0, 2**31, 2**32 - 1])):
        mean_wait, (*counts, idle) = jax.tree.map(np.asarray, tickets(rates, dither))
        assert np.array_equal(np.equal(counts, 0), rates == 0)
        np.testing.assert_allclose(counts, rates * float(mean_wait) * 2**24, 1e-7, 1)
        assert 0 < idle < 0.003 * 2**24


def test_a_thinned_pick_resolves_a_rate_of_1e_minus_10():
    rates = np.float32([1, 1e-10, 1])
    share = 1e-10 * 2**24 * tickets(rates, np.float32(0.5))[0]
    assert [tickets(rates, np.float32(x * share))[1][1] for x in (0.9999, 1.0001)] == [1, 0]


@jax.jit
def cheap_words(turns, clones):
    return jnp.array(jax.vmap(lambda turn: random.cheap_words(KEY, turn, 4, clones))(turns))


@pytest.mark.parametrize(("n_turns", "n_clones"), [(2**20, 1), (1, 2**20)])
def test_cheap_words_are_uniform_and_independent(n_turns, n_clones):
    """Along one clone's turns every bit is free. Across clones, the upper halves are."""
    words = np.asarray(cheap_words(random.lanes(n_turns), random.lanes(n_clones))).reshape(4, -1)
    parts = [x >> shift & 63 for x in words for shift in (26, 16, 10, 0)[: 2 + 2 * (n_turns > 1)]]
    pairs = list(itertools.combinations(parts, 2))
    chances = [p_value(np.bincount(64 * x + y, minlength=4096), np.ones(4096)) for x, y in pairs]
    assert min(chances) > LEAST_P / len(pairs)
