import numpy as np
import pytest

from jaxfill.evaluation import neural


def test_the_baseline_sums_three_neighbours_and_drops_hidden_ones():
    wave = np.sin(np.arange(800) / 5)
    signal = np.array([1, 1, -1, 1, 1, 1])[:, None] * wave
    impute = neural.three_neighbours([signal], np.outer(np.arange(6) ** 2, [1.0, 0, 0]))
    for hidden, gain in (([0], 3), ([0, 1], 2), ([0, 1, 2, 3], 0)):
        estimate = impute(np.where(np.isin(np.arange(6), hidden)[:, None], np.nan, signal))
        np.testing.assert_allclose(estimate[0], gain * wave, atol=1e-9)


def test_correlation_is_per_window_and_zero_for_a_constant():
    truth = np.random.default_rng(0).normal(size=(3, 850))
    estimate = np.array(
        [3 * truth[0] + 1, np.r_[truth[1, :400], -9 * truth[1, 400:]], np.zeros(850)]
    )
    assert neural.correlations(estimate, truth) == pytest.approx([1, 0, 0])
