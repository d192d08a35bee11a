"""What `scgf` can tell of itself where its numbers are traced, so that no search is possible."""

import jax
import numpy as np
import oracles
import pytest
from agreement import assert_mean, slope

import jaxldf as ldf
from jaxldf import models
from jaxldf._contract import require_known
from jaxldf._race.race import extreme_states, race_for
from jaxldf._race.verdict import verdict_for

long, study = pytest.mark.long, pytest.mark.study


def traced(build, x, s, n_keys=16, **options):
    """psi and its derivatives in ``x`` and in ``s``, in a row for each key."""
    both = jax.value_and_grad(lambda x, s, key: ldf.scgf(build(x), s, key, **options), (0, 1))
    keys = jax.random.split(jax.random.key(0), n_keys)
    value, slopes = jax.jit(jax.vmap(both, (None, None, 0)))(x, s, keys)
    return np.transpose([value, *slopes])


def exact(psi, x, s, step=1e-4):
    return [psi(x, s), slope(lambda x: psi(x, s), x, step), slope(lambda s: psi(x, s), s, step)]


def east_psi(n_sites):
    return lambda c, s: oracles.lattice_psi("east", s, n_sites=n_sites, c=c)


def two_state_psi(c, s):
    return oracles.chain_psi([[0, c], [7 * c / 3, 0]], [0, 1], None, s)


@pytest.mark.parametrize(("s", "is_led"), [(-0.1, False), (0.1, True)])
def test_a_start_in_the_inactive_phase_leads_only_past_the_transition(s, is_led):
    model = require_known(models.fa(40, 0.5))
    race = jax.tree.map(np.asarray, race_for(model, s, 100, extreme_states(model, s)))
    assert jax.jit(verdict_for)(race, s).is_led == is_led


@pytest.mark.long
def test_the_lengths_follow_traced_rates():
    found = traced(lambda c: models.two_state(c, 7 * c / 3), 0.003, 0.005, 64)
    assert_mean(found, exact(two_state_psi, 0.003, 0.005, 1e-6))


@long
def test_past_a_transition_it_gives_nan():
    """Plain cloning gives a slope that is 55% off."""
    assert np.isnan(traced(lambda c: models.east(12, c), 0.3, 0.03, 4)).all()


@pytest.mark.study
def test_a_guide_keeps_its_phase_at_other_numbers():
    """In the inactive phase psi does not depend on the length."""
    guide = ldf.learn_guide(models.east(40, 0.4), 0.2)
    found = traced(lambda c: models.east(40, c), 0.35, 0.2, guide=guide)
    assert_mean(found, exact(east_psi(14), 0.35, 0.2), 0.01)


@study
@pytest.mark.parametrize(
    ("build", "x", "s"),
    [
        (lambda c: models.two_state(c, 0.7), 0.3, 2.0),
        (lambda c: models.fa(16, c), 0.3, -0.2),
        (lambda beta: models.ising(ldf.Grid((3, 3)), beta), 0.15, -0.2),
        (lambda birth: models.reactions({"-> A": birth, "A ->": 1.0}, b="A"), 2.0, -0.3),
        (lambda gamma: models.ornstein_uhlenbeck(gamma, power=2, step=0.05), 1.0, -0.3),
        (models.tent_map, 0.3, 1.0),
    ],
    ids=["chain", "lattice", "sites", "jump", "diffusion", "discrete"],
)
def test_a_sound_model_gives_no_nan_at_two_thousand_keys(build, x, s):
    values = jax.jit(jax.vmap(lambda x, s, key: ldf.scgf(build(x), s, key), (None, None, 0)))
    assert np.isfinite(values(x, s, jax.random.split(jax.random.key(0), 2000))).all()
