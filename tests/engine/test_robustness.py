"""No few samples decide a fit or a verdict, and a figure is true of its channel and its moment."""

import numpy as np
import pytest
from scipy import ndimage
from support import as_raw, channel, dead, during, repair, scattered

import jaxfill
from jaxfill.evaluation.metrics import coverage, nmse
from jaxfill.report import table

LOST = ("Cz", "T8")


def motion(eeg, rows, seconds, size=30):
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=eeg.data.shape), 6)
    data = eeg.data.copy()
    data[rows] += (size * data.std() / noise.std() * noise * during(data, eeg.sfreq, seconds))[rows]
    return data


@pytest.fixture(scope="module")
def clean(eeg):
    return repair(eeg, dead(eeg, *LOST))


def test_motion_of_neighbours_neither_teaches_nor_is_copied(eeg, clean):
    missing = dead(eeg, *LOST)
    result = repair(eeg, missing, motion(eeg, np.s_[1::3], (10, 14)))
    calm = missing & ~during(eeg.data, eeg.sfreq, (8, 16))
    assert nmse(result.data, eeg.data, calm) < 1.15 * nmse(clean.data, eeg.data, calm)
    assert nmse(result.data, eeg.data, missing & during(eeg.data, eeg.sfreq, (10, 14))) < 1
    np.testing.assert_array_equal(result.filled, missing)


def test_a_bad_span_teaches_nothing_even_if_it_looks_ordinary(eeg):
    when, fills = during(eeg.data[0], eeg.sfreq, (2, 10)), []
    for order in (np.arange(32), np.random.default_rng(0).permutation(32)):
        raw = as_raw(eeg)
        raw[:, :] = np.where(when, eeg.data[order], eeg.data)
        raw.annotations.append(2, 8, "BAD_motion")
        result = jaxfill.repair(raw, bads=LOST, estimate="mean")
        fills.append(result.get_channel("Cz")[round(20 * eeg.sfreq) :])
    assert np.var(fills[0] - fills[1]) < 1e-3 * np.var(fills[0])


def test_one_glitch_changes_neither_the_fill_nor_the_verdict(eeg, clean):
    data, missing = eeg.data.copy(), dead(eeg, *LOST)
    data[14, 2000] = 0.1875
    result = repair(eeg, missing, data)
    assert nmse(result.data, eeg.data, missing) < 1.05 * nmse(clean.data, eeg.data, missing)
    for name in LOST:
        expected = channel(clean, name)["explained"]
        assert channel(result, name)["explained"] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("damage", ["channels", "spans"])
def test_error_bars_follow_a_recording_that_grows_loud(eeg, damage):
    loud = during(eeg.data, eeg.sfreq, (20, 30))
    data = np.where(loud, 3, 1) * eeg.data
    missing = dead(eeg, *LOST) if damage == "channels" else scattered(data.shape, count=120)
    result = repair(eeg, missing, data)
    quiet = missing & ~loud
    assert 2 < np.median(result.std[missing & loud]) / np.median(result.std[quiet]) < 4
    assert coverage(result.data, result.std, data, missing & loud) > 0.8


def test_error_bars_follow_an_electrode_that_dries(eeg):
    data, late = eeg.data.copy(), during(eeg.data[0], eeg.sfreq, (20, 30))
    data[15] += late * data[15].std() * np.random.default_rng(0).normal(size=4800)
    missing = np.zeros(data.shape, bool)
    missing[15] = during(data[0], eeg.sfreq, (5, 6), (25, 26))
    result, early, late = repair(eeg, missing, data), missing & ~late, missing & late
    assert result.std[late].mean() > 1.4 * result.std[early].mean()
    assert result.std[late].mean() == pytest.approx((result.data - data)[late].std(), rel=0.2)


def test_explained_is_each_dead_channel_s_own(eeg):
    names = eeg.ch_names[::3]
    result = repair(eeg, dead(eeg, *names))
    true = np.array([1 - nmse(result.data, eeg.data, dead(eeg, name)) for name in names])
    said = [channel(result, name)["explained"] for name in names]
    low, high = np.transpose([channel(result, name)["explained_range"] for name in names])
    assert np.corrcoef(said, true)[0, 1] > 0.5
    assert np.mean((low < true) & (true < high)) > 0.6


def test_a_contact_that_was_never_seen_gets_no_figure_but_one_with_a_history_does(data_dir):
    file = np.load(data_dir / "ieeg/CH003.npz")
    earlier, now = np.array_split(file["Y"].T[:32].astype(float), 2, axis=1)
    names = [f"G{number}" for number in range(32)]
    options = {"kind": "ieeg", "ch_names": names, "positions": file["R"][:32], "bads": names[5::6]}
    summary = jaxfill.repair(now, 256, min_confidence=0, **options).summary
    vague = [c for c in summary["channels"] if c["filled_seconds"] and c["explained"] is None]
    assert len(vague) >= 3
    assert all(np.diff(c["explained_range"]) > 0.5 for c in vague)
    assert "unknown" in table.render(summary)
    assert any("cannot be known" in note for note in summary["notes"])
    known = jaxfill.repair(now, 256, history=earlier, min_confidence=0, **options)
    assert all(channel(known, name)["explained"] is not None for name in names[5::6])
