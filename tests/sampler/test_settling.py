"""A steady rise of ``log h``, which adds to the growth of every realization alike."""

import numpy as np
import pytest

from jaxldf._sampler.measure import settling_rate


@pytest.mark.parametrize("rate", [-0.02, 0, 0.02])
def test_the_rate_is_measured_after_the_burn_in(rate):
    times = 2.0 * np.arange(1, 41)[:, None]
    noise = np.random.default_rng(0).normal(0, 0.3, (40, 36))
    log_h = 70 + rate * times - 5 * (times < 15) + noise
    stderr = 0.3 * np.sqrt(2 / 120) / 40
    assert settling_rate(log_h, 80.0) == pytest.approx(abs(rate), abs=4 * stderr * bool(rate))
