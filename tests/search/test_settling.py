"""A steady rise of ``log h``, which adds to the growth of every realization alike."""

import types

import numpy as np
import pytest

from jaxldf._search.seen import _settling_rate


@pytest.mark.parametrize("rate", [-0.02, 0, 0.02])
def test_the_rate_is_measured_after_the_burn_in(rate):
    times = 2.0 * np.arange(1, 41)[:, None]
    noise = np.random.default_rng(0).normal(0, 0.3, (40, 36))
    log = types.SimpleNamespace(log_h=70 + rate * times - 5 * (times < 15) + noise)
    trial = types.SimpleNamespace(log=log, n_chunks=40, t_max=80.0)
    stderr = 0.3 * np.sqrt(2 / 120) / 40
    assert _settling_rate(trial) == pytest.approx(abs(rate), abs=4 * stderr * bool(rate))
