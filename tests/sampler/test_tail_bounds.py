"""Lower bounds on psi from paths far out: they soar where psi is infinite, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest

import jaxldf as ldf
from jaxldf._contract import require_known
from jaxldf._sampler.tail_bounds import far_bound

long = pytest.mark.long


def on_a_line(drift, noise=1.0, start=0.0, **observable):
    return ldf.Diffusion(lambda key: start, drift, noise, 0.01, **observable)


def with_inertia(force, b, friction=1.0):
    def drift(x):
        return jnp.array([x[1], force(x[0]) - friction * x[1]])

    return ldf.Diffusion(lambda key: jnp.zeros(2), drift, np.array([0, 1.0]), 0.01, b=b)


def swirl(a):
    def turned(x):
        return jnp.array([-x[1], x[0]])

    return on_a_line(lambda x: turned(x) - x, start=jnp.zeros(2), a=lambda x: a(x) * turned(x))


def births(b=None, birth=lambda n: 2.0, death=lambda n: n, a=None, size=1):
    def jump(n, k):
        return n + jnp.where(k == 0, size, -1)

    return ldf.JumpProcess(lambda key: 0, lambda n: jnp.array([birth(n), death(n)]), jump, a, b)


def counted_sites(a, ceiling=None, n_values=None):
    each = np.arange(3)[:, None]
    moves = [
        ldf.Move(each, lambda v: 2.0 * (v[0] != ceiling), lambda v: v + 1, a),
        ldf.Move(each, lambda v: v[0], lambda v: v - 1),
    ]
    return ldf.SiteProcess(ldf.Grid(3), moves, np.zeros(3), n_values)


def autoregression(draw, increment, memory=0.5):
    def step(key, x):
        x = memory * x + draw(key)
        return x, increment(x)

    return ldf.DiscreteProcess(lambda key: 0.0, step)


def two_rare_events(key):
    return (jax.random.uniform(key) < jnp.array([1e-2, 1e-4])) @ jnp.array([1.0, 5])


def two_species(b):
    return ldf.models.reactions({"-> M": 1, "M ->": 1, "-> P": 2, "P ->": 1}, b=b)


def open_sites(value, read=(0, 1, 2, 3), birth=lambda v: 1.0):
    """Particles enter at the last site, hop, and leave from any."""
    grid, each = ldf.Grid((4,), False), np.arange(4)[:, None]
    moves = [
        ldf.Move(grid.bonds(), lambda v: v[0], lambda v: v + jnp.array([-1, 1])),
        ldf.Move([[3]], birth, lambda v: v + 1),
        ldf.Move(each, lambda v: v[0], lambda v: v - 1),
    ]
    return ldf.SiteProcess(grid, moves, np.zeros(4), None, (each[list(read)], value))


def floor_of(model, s):
    return far_bound(require_known(model), s, -np.inf)


INFINITE = {
    "a fourth power": lambda: (on_a_line(jnp.negative, b=lambda x: x**4), -1e-6),
    "an odd power": lambda: (on_a_line(jnp.negative, b=lambda x: x**3), 1e-3),
    "an exponential": lambda: (on_a_line(jnp.negative, b=jnp.exp), -1e-6),
    "a stiff well": lambda: (on_a_line(lambda x: -(x**3), b=lambda x: x**8), -1e-2),
    "noise that grows": lambda: (on_a_line(lambda x: 1 - x, lambda x: x / 5, 1.0, b=abs), -0.1),
    "a place without noise": lambda: (with_inertia(jnp.negative, lambda x: x[0] ** 4), -1e-4),
    "a speed": lambda: (with_inertia(jnp.negative, lambda x: x[1] ** 4), -1e-4),
    "a current": lambda: (swirl(lambda x: x @ x), 1e-4),
    "a squared count": lambda: (births(lambda n: jnp.square(1.0 * n)), -1e-3),
    "two counts": lambda: (two_species(lambda n: n["M"] * n["P"]), -1e-2),
    "counts on sites": lambda: (open_sites(lambda v: v[0] ** 2.0), -1e-2),
    "a site far from the entry": lambda: (open_sites(lambda v: v[0] ** 2.0, [0]), -1e-2),
    "births that count the crowd": lambda: (births(a=lambda n: jnp.array([n, 0])), -2e-3),
    "deaths that do, after bursts": lambda: (births(a=lambda n: jnp.array([0, -n]), size=3), 5e-3),
    "a catalyst": lambda: (
        ldf.models.reactions(
            {"-> A": 2, "A ->": 1, "2 A -> 2 A + B": 0.1}, a={"2 A -> 2 A + B": 1}
        ),
        -0.02,
    ),
    "arrivals on sites": lambda: (counted_sites(lambda v: v[0]), -2e-3),
    "a map's fourth power": lambda: (autoregression(jax.random.normal, lambda x: x**4), -1e-5),
    "a map's cube": lambda: (autoregression(jax.random.normal, lambda x: x**3, -0.8), 1e-3),
    "Student's noise": lambda: (autoregression(lambda k: jax.random.t(k, 20.0), abs), -0.01),
    "Pareto's noise": lambda: (autoregression(lambda k: jax.random.pareto(k, 8.0), abs), -0.01),
    "lognormal noise": lambda: (autoregression(lambda k: jax.random.lognormal(k, 0.3), abs), -0.01),
    "Laplace's, squared": lambda: (autoregression(jax.random.laplace, jnp.square), -1e-3),
}
QUICK = "a fourth power", "a squared count", "a site far from the entry"
QUICK += "births that count the crowd", "arrivals on sites", "Student's noise", "Pareto's noise"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[long] * (x not in QUICK)) for x in INFINITE]
)
def test_the_bound_soars_where_psi_is_infinite(name):
    assert floor_of(*INFINITE[name]()) > 100


def well(x):
    return x - x**3


def finite_line(drift, noise, b, s, low, high, start=0.0):
    psi = oracles.line_diffusion_psi(drift, noise, b, s, low, high)
    return on_a_line(drift, noise, start, b=b), s, psi


# Each gives psi, or a number that is below it.
FINITE = {
    "near the threshold": lambda: (on_a_line(jnp.negative, b=jnp.square), -0.499, 0.47),
    "the harmless sign": lambda: (on_a_line(jnp.negative, b=lambda x: x**4), 1.0, -0.75),
    "a slow return": lambda: (on_a_line(lambda x: -x / 100, start=300.0, b=jnp.square), -1e-5, 0),
    "a double well": lambda: finite_line(well, lambda x: 1.0, lambda x: x**4, -3.0, -5, 5),
    "its heat": lambda: (on_a_line(well, a=well), 0.9, 0),
    "a narrow spike": lambda: finite_line(
        jnp.negative, lambda x: 1.0, lambda x: 1 / (1 + (50 * (x - 5)) ** 2), -100.0, -9, 9
    ),
    "a wall": lambda: (
        on_a_line(lambda x: 1 / (x - 3) - x + 3, start=4.0, b=lambda x: jnp.exp(3 - x)),
        -1.0,
        0,
    ),
    "no noise at zero": lambda: (
        on_a_line(lambda x: 1 - x, lambda x: jnp.sqrt(abs(x)), 1.0, b=lambda x: jnp.exp(-x)),
        -1.0,
        0,
    ),
    "a stiff spring": lambda: (with_inertia(lambda x: -(x**3), lambda x: x[1] ** 2), -0.45, 0),
    "little friction": lambda: (
        with_inertia(lambda x: -400 * x, lambda x: x[1] ** 2, 0.1),
        -4e-3,
        0,
    ),
    "a linear current": lambda: (swirl(lambda x: 1.0), -0.3, 0),
    "a count": lambda: (births(lambda n: n), -0.99, 0),
    "a count with a ceiling": lambda: (
        births(lambda n: n * n, lambda n: (100.0 - n) * (99 - n) / 5000),
        -0.005,
        0,
    ),
    "rates that overflow": lambda: (
        births(lambda n: n * 1e3, death=lambda n: jnp.maximum(n**4, 0)),
        -0.1,
        218,
    ),
    "sites with a ceiling": lambda: (
        open_sites(lambda v: v[0] ** 2.0, [3], lambda v: v[0] != 300),
        -1e-4,
        0,
    ),
    "a busy queue with a ceiling": lambda: (
        births(
            birth=lambda n: 1.0 * (n < 100),
            death=lambda n: 1.0 * (n > 0),
            a=lambda n: jnp.array([1, 0]),
        ),
        -3.0,
        2 * np.exp(1.5) - 2,
    ),
    "births, counted": lambda: (births(a=lambda n: jnp.ones(2)), -0.5, 2 * (np.e - 1)),
    "arrivals up to a ceiling": lambda: (counted_sites(lambda v: v[0], 50), -1e-3, 0.012),
    "arrivals up to the last value": lambda: (counted_sites(lambda v: v[0], 99, 100), -1e-3, 0.012),
    "a map's square": lambda: (autoregression(jax.random.normal, jnp.square), -0.12, 0.16),
    "exponential noise": lambda: (autoregression(jax.random.exponential, abs), -0.45, 0.9),
    "Gumbel's noise": lambda: (autoregression(jax.random.gumbel, lambda x: x, 0), -0.5, 0.28),
    "gamma noise": lambda: (autoregression(lambda k: jax.random.gamma(k, 0.5), abs), -0.4, 0.4),
    "heavy tails, the harmless sign": lambda: (autoregression(jax.random.cauchy, abs), 1.0, -2),
    "heavy tails, bounded": lambda: (autoregression(jax.random.cauchy, jnp.tanh), -1.0, 0),
    "a rare threshold": lambda: (
        autoregression(jax.random.normal, lambda x: jax.nn.sigmoid(x - 14)),
        -1.0,
        0,
    ),
    "two rare events": lambda: (autoregression(two_rare_events, lambda x: x, 0), -0.1, 0),
}


@pytest.mark.parametrize("name", [pytest.param(x, marks=long) for x in FINITE])
def test_the_bound_stays_below_a_finite_psi(name):
    model, s, psi = FINITE[name]()
    assert floor_of(model, s) <= psi


def test_the_bound_is_that_of_resting_in_the_best_state():
    model = births(lambda n: n * n, lambda n: 2.0 * (n < 1000))
    assert floor_of(model, -0.01) == pytest.approx(0.01 * 1000**2 - 1000, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["a squared count", pytest.param("a fourth power", marks=pytest.mark.study)]
)
def test_results_name_the_bound(name):
    model, s = INFINITE[name]()[0], -0.005
    with pytest.warns(ldf.ConvergenceWarning, match="(?s)far from the start.*infinite"):
        found = ldf.estimate(model, [s, -s], 1e-2, max_seconds=3600)
    assert found.converged.tolist() == [False, True]


@long
def test_a_sweep_names_the_bound_and_stores_it(tmp_path):
    model = INFINITE["a squared count"]()[0]
    plain.run(model, [-0.005, 0.005], [64, 128, 256], 100).save(tmp_path / "sweep.npz")
    result = ldf.load(tmp_path / "sweep.npz")
    assert ["may be infinite" in note for note in result.notes] == [True, False]
    with pytest.warns(ldf.ConvergenceWarning, match="far from the start"):
        assert not result.extrapolate().converged[0]


@pytest.mark.study
def test_a_finite_time_names_the_bound():
    with pytest.warns(ldf.ConvergenceWarning, match="far from the start"):
        found = ldf.estimate(INFINITE["a fourth power"]()[0], -0.01, 1e-2, max_seconds=3600, t=0.7)
    assert not found.converged
