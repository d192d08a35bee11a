"""`models.reactions`: what can be typed, and what it means."""

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import oracles
import plain
import pytest
import scipy.linalg
from agreement import assert_psi, assert_within

import jaxldf as ldf
from jaxldf._cli import sources
from jaxldf.models import reactions

AMPLE = 3600
DIMERS = {"2 P -> P2": 1e-3, "P2 -> 2 P": 1e-2}


def dimers(c=1e-3):
    """The rates between 0 to 50 dimers."""
    free = 100 - 2 * np.arange(51)
    return np.diag(c * (free * (free - 1) / 2)[:-1], 1) + np.diag(1e-2 * np.arange(1, 51), -1)


def rates_at(model, **counts):
    return np.asarray(model.rates(model._as_state(counts, "counts")))


@pytest.mark.parametrize(
    "equations",
    [
        DIMERS,
        {"2P <-> P2": (1e-3, 1e-2)},
        {"P + P \u2192 P2": 1e-3, "2*P <- P2": 1e-2},
        {"P2\u21cc2P": [1e-2, lambda n: 1e-3 * n["P"] * (n["P"] - 1) / 2]},
    ],
)
def test_spellings_of_one_network(equations):
    found = ldf.exact.scgf(reactions(equations, {"P": 100}), np.array([-0.5, 0.5]))
    np.testing.assert_allclose(found, oracles.chain_psi(dimers(), None, 1, [-0.5, 0.5]), 1e-5)


@pytest.mark.parametrize(
    ("options", "b", "a"),
    [
        ({"a": {"P2 -> P + P": 2}}, 0, 2 * np.eye(51, k=-1)),
        (
            {"a": {"2 P <-> P2": (1, -1)}, "b": "P2"},
            np.arange(51),
            np.eye(51, k=1) - np.eye(51, k=-1),
        ),
        ({"b": {"P": 0.01, "P2": 0.03}}, 1 + 0.01 * np.arange(51), 0),
        ({"b": lambda n: jnp.array([0.0, 1])[n["P2"] % 2]}, np.arange(51) % 2, 0),
    ],
)
def test_observables(options, b, a):
    found = ldf.exact.scgf(reactions(DIMERS, {"P": 100}, **options), 0.02)
    assert found == pytest.approx(oracles.chain_psi(dimers(), b, a, 0.02), 1e-4)


def test_no_reaction_fires_without_its_reactants():
    model = reactions({"2 A + B ->": lambda n: 7.0, "3 A -> 0": 1.0, "\u2205 -> B": 2})
    assert rates_at(model, A=2).tolist() == [0, 0, 2]
    assert rates_at(model, A=1, B=5).tolist() == [0, 0, 2]
    np.testing.assert_allclose(rates_at(model, A=5, B=1), [7, 10, 2], 1e-6)


def test_propensities_do_not_overflow():
    model = reactions({"2 A ->": lambda n: n["A"] * n["A"], "3 A ->": 1e-20, "6 A ->": 7.2e-48})
    np.testing.assert_allclose(rates_at(model, A=10**9), [1e18, 1e7 / 6, 1e4], 1e-5)


@pytest.mark.long
def test_grad_reaches_the_constants():
    def psi(c):
        return ldf.exact.scgf(reactions({"2 P <-> P2": (c, 1e-2)}, {"P": 100}), 0.5)

    below, above = (oracles.chain_psi(dimers(c), None, 1, 0.5) for c in (0.999e-3, 1.001e-3))
    assert jax.grad(psi)(1e-3) == pytest.approx((above - below) / 2e-6, 1e-3)


@pytest.mark.study
def test_mean_counts_and_their_names():
    model, rates = reactions(DIMERS, {"P": 100}), dimers()
    steady = scipy.linalg.null_space((rates - np.diag(rates.sum(1))).T)[:, 0]
    found = plain.run(
        model, 0, 256, 600, burn_in=400, lag=20, observe={"dimers": lambda n: n["P2"]}
    )
    exact = steady @ np.arange(51) / steady.sum()
    assert_within(found.averages["dimers"], found.averages_stderr["dimers"], exact, 0.05)
    ax = plain.trajectories(model, 0.1, 16, 10).plot(matplotlib.figure.Figure().subplots())
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["P", "P2"]


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ({"A B": 1}, {}, "'A B' must have one arrow"),
        ({"A -> B -> C": 1}, {}, "one arrow"),
        ({"A + -> B": 1}, {}, "'A \\+ -> B'"),
        ({"0.5 A -> B": 1}, {}, "'0.5 A'"),
        ({"->": 1}, {}, "no species"),
        ({"A -> B": -1}, {}, "'A -> B'.*negative"),
        ({"A -> B": (1, 2)}, {}, "'A -> B' must be one number"),
        ({"A <-> B": 1}, {}, "'A <-> B' must be a pair"),
        ({"A -> B": lambda n: n["a"]}, {}, "'A -> B' has 'a'"),
        ({"A -> B": 1}, {"start": {"C": 1}}, "start has 'C'"),
        ({"A -> B": 1}, {"start": {"A": -1}}, "start\\['A'\\]"),
        ({"A -> B": 1}, {"start": {"A": 2.5}}, "start\\['A'\\]"),
        ({"A -> B": 1}, {"a": {"A -> b": 1}}, "a has 'A -> b'"),
        ({"A -> B": 1}, {"b": "b"}, "b has 'b'"),
        ({"A -> B": 1}, {"b": lambda n: n["Z"]}, "b has 'Z'"),
    ],
)
def test_errors_quote_the_fault(equations, options, message):
    with pytest.raises(ValueError, match=message):
        reactions(equations, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "# dimers\nP = 100\n2 P <-> P2 : 1e-3, 0.01\n",
        "2P \u2192 P2\t0.001\r\nP2 -> 2P, 0.01 # back\r\nP=100",
    ],
)
def test_the_command_line_reads_a_file(tmp_path, text, encoding):
    (path := tmp_path / "network.txt").write_bytes(text.encode(encoding))
    found = ldf.exact.scgf(sources.model_from(str(path), ["b=P2"]), 0.02)
    assert found == pytest.approx(oracles.chain_psi(dimers(), np.arange(51), 0, 0.02), 1e-4)


@pytest.mark.parametrize(
    "line", ["B -> A : 0,5", "B -> A", "B -> A : fast", "A -> B : 2", "B <-> C : 0,5"]
)
def test_a_bad_line_is_named(tmp_path, line):
    (path := tmp_path / "network.txt").write_text(f"A -> B : 1\n{line}\n")
    with pytest.raises(ValueError, match="line 2"):
        sources.model_from(str(path), [])


def schlogl(start):
    def make():
        model = reactions(
            {"2 X <-> 3 X": (0.03, 1e-4), "<-> X": (200, 3.5)}, {"X": start}, b={"X": 0.01}
        )
        n = np.arange(1500.0)
        up, down = 200 + 0.015 * n * (n - 1), 3.5 * n + 1e-4 * n * (n - 1) * (n - 2) / 6
        s = -0.05 if start < 250 else 0.05
        return model, s, oracles.birth_death_psi(up, down, -s * 0.01 * n)

    return make


def toggle():
    def made(other):
        return 20 / (1 + (other / 5) ** 3)

    equations = {
        "-> U": lambda n: made(n["V"]),
        "-> V": lambda n: made(n["U"]),
        "U ->": 1,
        "V ->": 1,
    }
    changes = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    psi = oracles.counts_psi(
        lambda u, v: (made(v), made(u), u, v), changes, lambda u, v: u, -0.02, (70, 70)
    )
    return reactions(equations, {"V": 20}, b="U"), -0.02, psi


def translation():
    model = reactions({"<-> M": (2, 1), "M -> M + P": 3}, a={"M -> M + P": 1})
    return model, 0.2, 2 * (1 / (1 - 3 * np.expm1(-0.2)) - 1)


def dimerisation():
    return reactions(DIMERS, {"P": 100}), -0.5, oracles.chain_psi(dimers(), None, 1, -0.5)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(dimerisation, marks=pytest.mark.long),
        *(
            pytest.param(x, marks=pytest.mark.study)
            for x in (translation, toggle, schlogl(80), schlogl(560))
        ),
    ],
)
def test_estimate_converges(make):
    model, s, psi = make()
    found = ldf.estimate(model, s, max_seconds=AMPLE)
    assert found.converged, found.reason
    assert_psi(found, psi, 1e-3)
