"""Detection with the expectation of a fitted model."""

import numpy as np
import pytest
from detect.flags import faults, masks, overwritten, rows

from jaxfill.methods import surprise

NOISE = np.random.default_rng(0).normal(0, 500e-6, 2400)


@pytest.fixture(scope="module")
def learned(eeg):
    return [(range(32), surprise.fit([eeg.data[:, :2400]], eeg.sfreq))]


def found(eeg, data, learned):
    return faults(masks(data, eeg.sfreq, eeg.ch_names, learned=learned))


def noisy(eeg, length):
    window = eeg.data[:, 2400 : 2400 + length].copy()
    window[8] += NOISE[:length]
    return window


@pytest.mark.parametrize("seconds", [1, 2, 4, 7, 15])
def test_noise_that_fills_a_window_is_found_in_any_unit(eeg, learned, seconds):
    for unit in (1, 1e6, 1e-3):
        window = unit * noisy(eeg, seconds * 160)
        flags = overwritten(found(eeg, window, learned), window.shape)
        assert flags[8].all()
        assert not np.delete(flags, 8, axis=0).any()


@pytest.mark.parametrize("unit", [1, 5, 1e6])
def test_sound_windows_are_kept_in_any_unit(eeg, learned, unit):
    for window in np.split(unit * eeg.data[:, 2400:], 15, axis=1):
        assert not found(eeg, window, learned)


def test_a_discharge_that_fills_a_window_is_kept(eeg, learned):
    window = eeg.data[:, 2400:2560].copy()
    window[8] += 200e-6 * np.sin(2 * np.pi * 7 * np.arange(160) / eeg.sfreq)
    assert rows(masks(window, eeg.sfreq, eeg.ch_names, learned=learned)) == {"rhythmic": [8]}


def test_the_model_may_have_another_order_and_lack_channels(eeg):
    order = [row for row in np.random.default_rng(0).permutation(32).tolist() if row != 3]
    sizes = np.where(np.arange(32) == 8, 0.4, 1)[:, None]
    past = (sizes * eeg.data)[order, :2400]
    past[order.index(20)] = np.nan
    window, ordered = sizes * eeg.data[:, 2400:2560], surprise.fit([past], eeg.sfreq)
    # This noise is small beside the other channels, so only the channel's own past shows it.
    window[8] += 6 * sizes[8] * ordered.level[order.index(9)] * NOISE[:160] / NOISE.std()
    assert rows(found(eeg, window, [(order, ordered)])) == {"loose": [8]}
    # A window that is long enough shows what is usual for the two that the fit never saw.
    window = sizes * eeg.data[:, 2400:]
    window[[3, 20], 800:1100] += NOISE[:600].reshape(2, 300)
    assert rows(found(eeg, window, [(order, ordered)])) == {"loose": [3, 20]}


def test_a_gain_that_went_wrong_after_the_fit_is_found(eeg, learned):
    window = eeg.data[:, 2400:].copy()
    window[4] *= 10
    assert rows(found(eeg, window, learned)) == {"gain": [4]}


def test_a_window_with_lost_channels_or_none_left_has_no_artifact(eeg, learned):
    window = eeg.data[:, 2400:2560].copy()
    for lost in (slice(5), slice(None)):
        window[lost] = np.nan
        assert set(found(eeg, window, learned)) == {"invalid"}
