"""What every kind of process owes the drivers. A new kind adds a line to `KINDS`."""

import chex
import jax
import matplotlib.figure
import numpy as np
import oracles
import plain
import pytest
import site_oracles
from agreement import assert_observable, assert_psi, slope

import jaxldf as ldf
from jaxldf import _kinds, models
from jaxldf._contract import build
from jaxldf._contract.build import extreme_starts
from jaxldf._contract.guides import LOG_H_TYPES, AnsatzOptions
from jaxldf._contract.process import Process, require_known
from jaxldf._storage.identity import Identity

#: A model as a function of one of its numbers, and its psi at 0.3.
KINDS = {
    "chain": (
        lambda x: models.two_state(x, 0.7),
        lambda s: oracles.chain_psi([[0, 0.3], [0.7, 0]], [0, 1], None, s),
    ),
    "lattice": (
        lambda x: models.fa(7, x),
        lambda s: oracles.lattice_psi("fa", s, n_sites=7, c=0.3),
    ),
    "sites": (
        lambda x: models.contact(ldf.Grid((2, 2), periodic=False), 0.8, x),
        lambda s: site_oracles.psi(
            site_oracles.contact([(0, 1), (0, 2), (1, 3), (2, 3)], 0.8, 0.3), [1] * 4, s
        ),
    ),
    "jump": (
        lambda x: models.zero_range(1, alpha=x),
        lambda s: oracles.zero_range_psi(s, 1, 1, 1, 0.3, 1, 1, 1),
    ),
    "diffusion": (
        lambda x: models.ornstein_uhlenbeck(1, x, 2, 0.05),
        lambda s: oracles.ou_psi(s, 1, 0.3, 2),
    ),
    "discrete": (models.tent_map, lambda s: np.log(0.3 ** (1 + s) + 0.7 ** (1 + s))),
}
S = -0.4
every_kind = pytest.mark.parametrize(("make", "psi"), KINDS.values(), ids=KINDS)


def run(model, t_max=200, **options):
    return plain.run(model, S, 1024, t_max, 8, lag=20, **options)


def test_no_kind_is_left_out():
    public = [getattr(_kinds, name) for name in _kinds.__all__]
    kinds = {x for x in public if issubclass(x, Process)}
    assert {type(make(0.3)) for make, _ in KINDS.values()} == kinds


@every_kind
def test_its_numbers_are_leaves(make, psi):
    assert jax.tree.structure(make(0.3)) == jax.tree.structure(make(0.4))
    hashes = [Identity.of(require_known(make(x))).hashed for x in (0.3, 0.3, 0.30001)]
    assert hashes[0] == hashes[1] != hashes[2]


@every_kind
def test_its_pace_is_positive(make, psi):
    pace = build.time_scales_of(make(0.3), S)
    assert all(0 < x < np.inf for x in pace[:3])
    assert 0 < build.default_dt(make(0.3), S, 100) <= 5


@every_kind
def test_its_clones_show_as_its_states(make, psi):
    model = require_known(make(0.3))
    kernel = build.kernel_of(model, S, 1.0, None)
    capacity = kernel.capacity(100)
    assert capacity >= 100

    def states(key):
        clones = kernel.start(key, 100, capacity)
        return kernel.states(kernel.mutate(key, clones, 100, 1).clones)

    shapes = jax.eval_shape(states, np.zeros(2, np.uint32))
    chex.assert_tree_shape_prefix(shapes, (capacity,))
    one = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), shapes)
    chex.assert_trees_all_equal_shapes_and_dtypes(one, model._state)


@every_kind
def test_its_starts_bound_psi(make, psi):
    starts = extreme_starts(require_known(make(0.3)), S)
    assert len({start.name for start in starts}) == len(starts)
    assert all(start.floor <= psi(S) and start.model._state == make(0.3)._state for start in starts)


@every_kind
def test_a_run_is_right_and_resumes_to_the_same_bits(make, psi, tmp_path, no_new_traces):
    whole = run(make(0.3))
    assert_psi(whole, psi(S), 0.01)
    assert_observable(whole, -slope(psi, S), 0.02 * abs(slope(psi, S)))
    options = {"checkpoint": tmp_path / "run.npz", "dt": whole.dt}
    with no_new_traces():
        run(make(0.3), 60, **options)
        assert np.array_equal(run(make(0.3), **options).samples, whole.samples)
        assert not np.isin(run(make(0.35)).samples, whole.samples).any()


@every_kind
def test_its_score_has_a_derivative_in_s(make, psi):
    both = jax.value_and_grad(lambda s: plain.scgf(make(0.3), s, jax.random.key(0), 16, 20))
    chex.assert_shape(list(jax.eval_shape(both, S)), ())


@every_kind
def test_its_ansatzes_begin_at_no_guide_and_can_be_saved(make, psi):
    model = require_known(make(0.3))
    ansatzes = model._ansatzes(AnsatzOptions())
    assert bool(ansatzes) != model.discrete
    state = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), model._state)
    for ansatz in ansatzes:
        form = ansatz.guide(np.zeros(ansatz.size))
        again = LOG_H_TYPES[form.tag](**form.arrays()).bound(
            model._state, ansatz.about(), None, model
        )
        assert jax.jit(lambda form: form.log_h(state))(again) == 0


@every_kind
def test_it_draws_a_path(make, psi):
    ax, model = matplotlib.figure.Figure().subplots(), make(0.3)
    model._painter()(
        ax, np.arange(5), jax.tree.map(lambda x: np.ones((5, *x.shape), x.dtype), model._state)
    )
    assert ax.has_data()
