import numpy as np
import pytest
from scipy import ndimage
from support import during, heart

from jaxfill.methods import surprise


def shaken(eeg, rows, size=30):
    data, when = eeg.data.copy(), during(eeg.data[0], eeg.sfreq, (10, 14))
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=data.shape), 6)
    data[rows] += (size * data.std() / noise.std() * noise * when)[rows]
    return data, when


def outliers(data, sfreq):
    return surprise.outliers(surprise.fit([data], sfreq), data)


def test_a_third_of_the_channels_are_blamed_and_their_neighbours_are_not(eeg):
    data, when = shaken(eeg, np.s_[::3])
    flags = outliers(data, eeg.sfreq)
    assert flags[::3, when].mean() > 0.97
    assert not flags[1::3].any()
    assert not flags[:, ~during(data[0], eeg.sfreq, (8.5, 15.5))].any()
    scores = surprise.scores(surprise.fit([data], eeg.sfreq), data)
    middle = scores.surprise[:, round(12 * eeg.sfreq / scores.size)]
    assert middle[::3].min() > 100
    assert middle[1::3].max() < 10


def test_motion_of_every_channel_is_flagged(eeg):
    data, when = shaken(eeg, np.s_[:])
    assert outliers(data, eeg.sfreq)[:, when].mean() > 0.97


def test_unit_offset_drift_and_order_do_not_matter(eeg):
    data, _ = shaken(eeg, [2, 9], 6)
    order = np.random.default_rng(0).permutation(len(data))
    other = 1e6 * data[order] + 4e6 + np.linspace(0, 50, data.shape[1])
    expected = outliers(data, eeg.sfreq)
    assert expected[[2, 9]].any(axis=1).all()
    assert np.array_equal(outliers(other, eeg.sfreq), expected[order])


def test_a_model_of_short_epochs_judges_a_window_with_channels_missing(eeg):
    data, _ = shaken(eeg, [2], 8)
    epochs = eeg.data - eeg.data.mean(axis=0)
    epochs[7] = np.nan
    expectation = surprise.fit(np.split(epochs, 30, axis=1), eeg.sfreq)
    window = (data - eeg.data.mean(axis=0))[:, 1700:2020]
    window[[3, 4]] = window[10, 100:200] = np.nan
    flags = surprise.outliers(expectation, window)
    assert flags[2].all()
    assert flags.sum() == 320


def test_there_is_no_model_of_too_little(eeg):
    for excerpts in ([], [eeg.data[:, :40]], [np.nan * eeg.data], [0 * eeg.data + 3]):
        assert surprise.fit(excerpts, eeg.sfreq) is None


def test_glitches_are_found_to_the_sample_but_spikes_and_hum_are_not(eeg):
    time, size = np.arange(eeg.data.shape[1]) / eeg.sfreq, eeg.data.std()
    data, expected = eeg.data.copy(), np.zeros(eeg.data.shape, bool)
    data[6] += 50 * size * np.exp(-0.5 * ((time - 20) / 0.008) ** 2)
    data[7] += 50 * size * np.sin(2 * np.pi * 50 * time)
    expected[1, 0] = expected[2, 500] = expected[3, -1] = expected[:, 900:903] = True
    data[expected] = 3000 * size
    assert np.array_equal(surprise.glitches(surprise.fit([data], eeg.sfreq), data), expected)


@pytest.mark.parametrize("sfreq", [100, 250])
def test_no_heartbeat_is_a_glitch(sfreq):
    signal = heart("ecg", 30, sfreq)[0][None]
    assert not surprise.glitches(surprise.fit([signal], sfreq), signal).any()
