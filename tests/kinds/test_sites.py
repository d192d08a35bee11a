"""Site processes, in every kernel, against diagonalisation."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plain
import pytest
import scipy.sparse
import site_models
import site_oracles
from agreement import assert_mean, assert_observable, assert_psi, in_ci, slope
from site_models import CASES

import jaxldf as ldf
from jaxldf import models
from jaxldf._contract import AnsatzOptions, require_known
from jaxldf._kinds.sites import attempts, walks, wiring
from jaxldf._kinds.sites.cells import cells_of
from jaxldf._kinds.sites.jumps import SiteJumps
from jaxldf._kinds.sites.local_jumps import LocalJumps

S = -0.2
study = pytest.mark.study


def with_attempts(model, s, dt, guide):
    shift = walks.typical(model).shares(s).sum(1).mean()
    return attempts.SiteAttempts(model, s, dt, cells_of(model), shift)


KERNELS = {"attempts": with_attempts, "everywhere": SiteJumps, "local": LocalJumps}


@pytest.fixture
def use(monkeypatch):
    def choose(name):
        monkeypatch.setattr(
            ldf.SiteProcess,
            "_kernel",
            lambda model, s, dt, guide, _: KERNELS[name](model, s, dt, guide),
        )

    return choose


def check(name, **options):
    make, psi = CASES[name]
    result = plain.run(make(), S, 512, 50, 8, **options)
    assert_psi(result, psi(S), 0.01)
    assert_observable(result, -slope(psi, S), 0.03 * max(abs(slope(psi, S)), 1))


def cases(*chosen):
    """All pairs of a model and a kernel. All but the chosen ones are studies."""
    pairs = [(x, y) for x in CASES for y in KERNELS if (x, y) != ("counts", "attempts")]
    pairs.remove(("three-values", "attempts"))  # its windows have too many codes
    return [pytest.param(*x, marks=pytest.mark.long if x in chosen else study) for x in pairs]


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    in_ci(
        CASES,
        "east-open",
        "ssep-cube",
        "asep",
        "energy-graph",
        "three-values",
        "disorder",
        "counts",
    ),
)
def test_the_listed_states_give_psi(name):
    make, psi = CASES[name]
    matrix = require_known(make())._graph(2**12)
    size, tilted = len(matrix.b), matrix.rate * np.exp(-S * matrix.a)
    dense = np.diag(-S * matrix.b - np.bincount(matrix.source, matrix.rate, size))
    np.add.at(dense, (matrix.source, matrix.target), tilted)
    assert oracles._leading(scipy.sparse.csr_array(dense)) == pytest.approx(psi(S), 1e-6)
    assert max(start.floor for start in require_known(make())._extreme_states(S)) < psi(S)


def test_resting_in_a_magnets_full_state():
    floors = {
        x.name: x.floor for x in require_known(CASES["magnetisation"][0]())._extreme_states(S)
    }
    assert floors["a dense state"] == pytest.approx(-9 * S - 9 / (1 + np.exp(0.4 * 4.1)), 1e-5)


@pytest.mark.parametrize(
    ("name", "kernel"),
    cases(
        ("energy-graph", "attempts"),
        ("disorder", "attempts"),
        ("three-values", "local"),
        ("counts", "everywhere"),
    ),
)
def test_a_run(name, kernel, use):
    use(kernel)
    check(name)


@study
def test_attempts_with_words_that_are_looked_up(use, monkeypatch):
    use("attempts")
    monkeypatch.setattr(attempts, "_MOST_SCANNED_WORDS", 0)
    jax.clear_caches()
    check("asep")
    jax.clear_caches()


@pytest.mark.long
def test_a_long_ring_agrees_with_free_fermions():
    """Its words are too many to scan."""
    result = plain.run(models.glauber(ldf.Grid(400), 0.6), -0.02, 64, 40, 8, burn_in=15)
    assert_psi(result, oracles.glauber_psi(400, 0.6, -0.02), 0.003)


@pytest.mark.long
def test_a_hub_is_refreshed_over_several_pages(use, monkeypatch):
    use("local")
    monkeypatch.setattr(wiring, "_page_widths", lambda counts: np.minimum(counts.max(1), 6))
    wiring._pages.cache_clear()
    assert (wiring.pages(require_known(CASES["fa-star"][0]()), None).following >= 0).any()
    check("fa-star")


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "rung", "kernel"),
    [
        ("east-open", 1, "local"),
        ("counts", -1, "everywhere"),
        *(
            pytest.param(x, -1, "everywhere", marks=study)
            for x in ("ssep-periodic", "three-values", "fa-graph")
        ),
        *(
            pytest.param(x, 1, "local", marks=study)
            for x in ("counts", "contact-graph", "ising-cube")
        ),
    ],
)
def test_any_guide_leaves_psi_as_it_is(name, rung, kernel, use, monkeypatch):
    use(kernel)
    ansatz = require_known(CASES[name][0]())._ansatzes(AnsatzOptions())[rung]
    guide = ansatz.guide(np.random.default_rng(0).normal(0, 0.03, ansatz.size))._replace(psi=1.0)
    monkeypatch.setattr("jaxldf._auto.job.log_h_at", lambda *_: [guide])
    check(name)


@pytest.mark.parametrize(
    "name", ["east-open", "disorder", "three-values", "counts", "energy-graph"]
)
def test_a_fit_sees_the_local_eigenvalue_of_its_guide(name):
    model, random = require_known(CASES[name][0]()), np.random.default_rng(0)
    ansatz, states = model._ansatzes(AnsatzOptions())[-1], walks.typical(model).states[:3]
    theta, problem = random.normal(0, 0.1, ansatz.size), ansatz.problem(model, S, states)
    guide, change = ansatz.guide(theta), 1e-6 * random.normal(size=ansatz.size)

    def log_h(x):
        y = x.clip(max=guide.levels - 1)
        slopes = 0 if guide.slopes is None else guide.slopes[0] @ x + guide.slopes[1] @ np.log1p(x)
        return (
            guide.table[guide.entries(np.append(x, 0)[:, None])].sum()
            + slopes
            + y @ guide.pairs @ y / 2
        )

    local = np.zeros(len(states))
    for term, _, rate, added, after in walks.term_values(model, states):
        local -= (S * added if rate is None else rate).sum(1)
        for k, place in [] if rate is None else np.argwhere(rate > 0):
            target = np.append(states[k], 0)
            target[term.sites.array[place]] = after[k, place]
            local[k] += rate[k, place] * np.exp(
                log_h(target[:-1]) - log_h(states[k]) - S * added[k, place]
            )
    np.testing.assert_allclose(problem.local(theta), local, 1e-9)
    np.testing.assert_allclose(problem.features(theta) @ theta, [*map(log_h, states)], 1e-9)
    np.testing.assert_allclose(
        problem.jacobian(theta) @ change, problem.local(theta + change) - local, 1e-3
    )


@study
def test_a_guide_of_the_users():
    check("fa-open", guide=lambda x, s: 0.1 * x[0].sum() - s * x[1, 1] * x[2, 2])


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"),
    [("counts", "birth-death"), pytest.param("three-values", "continuous-time", marks=study)],
)
def test_event_driven_methods(name, method):
    make, psi = CASES[name]
    assert_psi(plain.run(make(), S, 256, 30, 8, method=method), psi(S), 0.02)


@study
@pytest.mark.parametrize("selection", ["rounding", "multinomial"])
def test_other_selections(selection):
    check("ssep-periodic", selection=selection)


@pytest.mark.parametrize(
    "name", in_ci(["east", "fa", "contact", "ssep", "glauber", "open_asep"], "fa", "open_asep")
)
def test_a_grid_of_one_axis_is_the_lattice(name):
    rates = {
        "contact": (1.2, 0.1),
        "ssep": (3, "current"),
        "open_asep": (1, 0.4, 0.5, 0.6, 0.1, 0.2),
    }
    grid, make = ldf.Grid(6, periodic=name != "open_asep"), getattr(models, name)
    spectra = [
        np.linalg.eigvals(ldf.exact.tilted_generator(make(x, *rates.get(name, [0.3])), S))
        for x in (grid, 6)
    ]
    assert spectra[0].real.max() == pytest.approx(spectra[1].real.max(), 2e-5)
    assert spectra[0].sum() == pytest.approx(spectra[1].sum(), 1e-5)


@pytest.mark.long
def test_exact_derivatives_in_the_rates():
    def oracle(c):
        return site_oracles.psi(site_oracles.fa(site_models.EDGES, c), [1] * 8, S)

    found = jax.jit(jax.grad(lambda c: ldf.exact.scgf(models.fa(site_models.GRAPH, c), S)))(0.3)
    assert found == pytest.approx(slope(oracle, 0.3), 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_the_exact_derivative_in_a_rate_of_zero(transform):
    def psi(rate):
        flip = ldf.Move([0], 1.0, lambda v: 1 - v)
        counted = ldf.Move([0], 1.0, lambda v: 1 - v, a=1, scale=rate)
        return ldf.exact.scgf(ldf.SiteProcess(ldf.Grid(1), [flip, counted], [0]), S)

    assert transform(jax.grad(psi))(0.0) == pytest.approx(np.expm1(-S), 1e-4)


@pytest.mark.parametrize("local", [False, pytest.param(True, marks=study)])
@pytest.mark.long
def test_gradients_in_a_rate_and_in_s(local, monkeypatch):
    monkeypatch.setattr(LocalJumps, "effort", lambda self: 0 if local else np.inf)

    def oracle(rate, s):
        moves = site_models.three_values_moves
        return site_oracles.psi(lambda x: moves(x, rate), [0] * 6, s, lambda x: x.count(2))

    def psi(rate, s, key):
        return plain.scgf(site_models.three_values(rate), s, key, 512, 80, lag=8)

    keys = jax.random.split(jax.random.key(0), 24)
    by_rate, by_s = jax.jit(jax.vmap(jax.grad(psi, (0, 1)), (None, None, 0)))(0.4, S, keys)
    assert_mean(by_rate, slope(lambda x: oracle(x, S), 0.4), 0.05)
    assert_mean(by_s, slope(lambda x: oracle(0.4, x), S), 0.02)


@study
def test_gradients_in_each_scale():
    def psi(scale, key):
        return plain.scgf(site_models.disorder(scale), S, key, 512, 100, lag=4)

    def oracle(x):
        scale = site_models.SCALE + x * (np.arange(36) == 5)
        return site_oracles.psi(
            lambda y: site_models.disorder_moves(y, scale), [1, 1, 1] + [0] * 6, S
        )

    keys = jax.random.split(jax.random.key(0), 16)
    found = jax.vmap(jax.grad(psi), (None, 0))(jnp.array(site_models.SCALE), keys)
    assert_mean(found[:, 5], slope(oracle, 0.0), 0.1)


def test_the_kernel_suits_the_phase():
    def kernel(model, s):
        return type(require_known(model)._kernel(s, 0.1, None, 0))

    torus = ldf.Grid((24, 24))
    assert kernel(models.ssep(torus, 288), -0.1) is attempts.SiteAttempts
    assert kernel(models.ssep(torus, 288), 0.5) is LocalJumps
    assert kernel(models.ssep(torus, 3), -0.1) is LocalJumps
    assert kernel(models.asep(torus, 288, (1, 1e6), 0), -0.1) is LocalJumps


def test_starts_are_states_that_the_moves_reach():
    def starts(model):
        return {x.name: x.state for x in require_known(model)._extreme_states(0.1)}

    east = starts(models.east(ldf.Grid((7, 7), periodic=False), 0.5))
    assert east["a dense state"].all()
    assert np.flatnonzero(east["a nearly empty state"]).tolist() == [0]
    gas = starts(models.ssep(ldf.Grid((8, 8)), 24))
    assert {x.sum() for x in gas.values()} == {24}
    assert gas["a phase-separated state"][:3].sum() >= 22
    grid = ldf.Grid((3, 3))
    decay = ldf.SiteProcess(grid, [ldf.Move(range(9), lambda v: v[0], lambda v: 0, 1)], np.eye(3))
    assert all((x <= np.eye(3)).all() for x in starts(decay).values())


@pytest.mark.long
def test_unbounded_counts_get_their_exact_guide(tmp_path):
    model, psi = site_models.zero_range(3, jnp.sqrt), site_oracles.zero_range_psi(3, 0.1)
    found = ldf.estimate(model, 0.1, 1e-4, max_seconds=3600)
    assert found.converged
    assert_psi(found, psi, 1e-4)
    found.guide.save(tmp_path / "guide.npz")
    state = np.arange(9).reshape(3, 3)
    assert ldf.load(tmp_path / "guide.npz")(state, 0.1) == found.guide(state, 0.1) != 0


@study
@pytest.mark.parametrize(("s", "psi"), [(0.01, -0.152670), (0.1, -0.555482), (1, -0.932202)])
def test_the_east_model_agrees_with_a_neural_network(s, psi):
    """Of Tang et al., repository Machine-learning-and-complex-systems/DPT; good to 3e-4 of psi."""
    found = ldf.estimate(models.east(ldf.Grid((6, 6), periodic=False), 0.5), s, max_seconds=3600)
    assert found.converged
    assert abs(found.psi - psi) < 4 * found.stderr + 3e-4 * abs(psi)


@study
def test_the_zero_range_process_on_a_large_square():
    found = ldf.estimate(site_models.zero_range(16), 0.02, 1e-4, max_seconds=3600)
    assert found.converged
    assert_psi(found, site_oracles.zero_range_psi(16, 0.02), 1e-4)
