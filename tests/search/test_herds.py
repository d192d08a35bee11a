"""Herds, one by one as on a CPU and in batches as on an accelerator."""

import jax
import oracles
import pytest
from agreement import assert_within

import jaxldf as ldf
from jaxldf._contract import require_known
from jaxldf._search.point import Point
from jaxldf._search.seen import seen_in
from jaxldf._search.trial import Extent, extended, prepared
from jaxldf._sweep.runner import Runner, in_threads

MODEL, VALUES = require_known(ldf.models.fa(7, 0.3)), [-0.3, 0.1]


def measured(height):
    with Runner(jax.devices()[:1], height=height) as runner:

        def seen(s):
            point = Point.of(MODEL, s, 0, runner)
            trial = prepared(
                point, None, point.own_states(64), Extent(16), 1, None, 5, point.random()
            )
            return seen_in(point, extended(point, [trial], 40), 0, lambda psi: 0)

        return in_threads(seen, VALUES)


@pytest.mark.long
def test_a_batch_gives_what_single_herds_do():
    for s, alone, batched in zip(VALUES, measured(1), measured(3), strict=True):
        psi = oracles.lattice_psi("fa", s, n_sites=7, c=0.3)
        assert_within(alone.psi, alone.stderr, psi, 0.01 * abs(psi), 12)
        assert batched.psi == pytest.approx(alone.psi, 1e-5)
