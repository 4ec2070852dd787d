import numpy as np
import pytest

from jaxfill.evaluation import neural
from jaxfill.evaluation.contestants import Context
from jaxfill.methods.base import Sensors


def context(history):
    positions = np.outer(np.arange(len(history)) ** 2, [1.0, 0, 0])
    return Context(Sensors("eeg", 100, tuple("abcdef"[: len(history)]), positions), [history])


def test_the_baseline_sums_three_neighbours_and_drops_hidden_ones():
    wave = np.sin(np.arange(800) / 5)
    signal = np.array([1, 1, -1, 1, 1, 1])[:, None] * wave
    for hidden, gain in (([0], 3), ([0, 1], 2), ([0, 1, 2, 3], 0)):
        damaged = np.where(np.isin(np.arange(6), hidden)[:, None], np.nan, signal)
        (estimate,) = neural.nearest_neighbours(3)([damaged], context(signal))
        np.testing.assert_allclose(estimate[0], gain * wave, atol=1e-9)


def test_the_linear_map_never_reads_the_electrode_that_it_predicts():
    sources = np.random.default_rng(0).normal(size=(3, 4000))
    signal = np.r_[sources, [sources[0] - 2 * sources[1]]]
    (estimate,) = neural.linear_map([signal], context(signal))
    np.testing.assert_allclose(estimate[3], signal[3], atol=1e-3)
    assert estimate[2].std() < 0.1


def test_correlation_is_per_window_and_zero_for_a_constant():
    truth = np.random.default_rng(0).normal(size=(3, 850))
    estimate = np.array(
        [3 * truth[0] + 1, np.r_[truth[1, :400], -9 * truth[1, 400:]], np.full(850, 0.1)]
    )
    assert neural.correlations(
        neural.windows([estimate]), neural.windows([truth])
    ) == pytest.approx([1, 0, 0])


def test_a_shared_spectrum_alone_gives_no_spectrogram_correlation():
    one, other = np.random.default_rng(0).normal(size=(2, 30, 1, 400)).cumsum(axis=3)
    assert neural.spectrogram_correlations(-2 * one, one) == pytest.approx([1])
    assert abs(neural.spectrogram_correlations(other, one)[0]) < 0.1
    assert neural.spectrogram_correlations(0 * one, one) == [0]
