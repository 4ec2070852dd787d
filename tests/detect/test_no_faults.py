"""Padding and a reference of zeros are no faults. Brief clipping is one."""

import mne
import numpy as np
import pytest
from detect.flags import masks
from support import as_raw, channel, heart

import jaxfill
from jaxfill.detect import REFERENCE
from jaxfill.detect.stuck import StuckRuns, may_be_stuck


def found(result):
    return {
        c["name"]: {s["cause"] for s in c["found"]}
        for c in result.summary["channels"]
        if c["found"]
    }


def quickly(eeg, data, **options):
    return jaxfill.repair(
        data, eeg.sfreq, **{"ch_names": eeg.ch_names, "method": "spline"} | options
    )


@pytest.mark.parametrize("mode", ["constant", "edge"])
def test_padding_is_kept_and_a_dead_channel_is_filled_to_the_end(eeg, mode):
    data = np.pad(eeg.data, ((0, 0), (0, 80)), mode)
    result, row = quickly(eeg, data, bads=["Cz"]), eeg.ch_names.index("Cz")
    assert found(result) == {"Cz": {"marked"}}
    assert result.filled[row].all() and result.filled.sum() == data.shape[1]
    assert any("padding" in note for note in result.summary["notes"])


def test_padding_before_a_join_or_under_its_mark_is_kept_but_a_long_silence_is_a_loss(eeg):
    first, second = as_raw(eeg), as_raw(eeg)
    first[:, -80:] = second[:, 800:1600] = 0
    second.set_annotations(mne.Annotations(5, 5, "BAD_ACQ_SKIP"))
    assert not found(jaxfill.repair(mne.concatenate_raws([first, second])))
    data = np.pad(eeg.data, ((0, 0), (0, 800)))
    assert channel(quickly(eeg, data), "Cz")["left_seconds"] == 5


def test_padding_teaches_nothing(eeg):
    data = eeg.data + 0.02
    data[3, 1000:1040] = np.nan
    plain, padded = (
        quickly(eeg, x, method="regression").data[3, 1000:1040]
        for x in (data, np.pad(data, ((0, 0), (0, 80))))
    )
    np.testing.assert_allclose(padded, plain, atol=1e-12)


def test_real_eeg_mostly_tells_its_reference_from_a_dead_electrode(data_dir):
    def is_kept(data, row):
        data = np.where(np.arange(64)[:, None] == row, 0, data)
        return REFERENCE in masks(data, 160, recording.ch_names, level="obvious")

    verdicts = []
    for path in sorted(data_dir.glob("eegmmidb/*/*R07.edf")):
        data = (recording := jaxfill.read(path)).get_data()[:, :4800]
        for row in map(recording.index, ("Cz", "FCz", "Pz")):
            verdicts.append([is_kept(data - zero, row) for zero in (data[row], 0, data.mean(0))])
    # In doubt the zeros stay, with a note. An overwritten reference would go unnoticed.
    references, dead, dead_in_average = np.mean(verdicts, axis=0)
    assert references >= 0.96
    assert dead <= 0.15 and not dead_in_average


def test_zeros_stay_where_too_few_electrodes_could_tell(eeg):
    rows = [eeg.ch_names.index(name) for name in ("Cz", "C3", "C4", "Pz")]
    data = eeg.data[rows] - eeg.data[rows[0]]
    np.testing.assert_array_equal(quickly(eeg, data, ch_names=["Cz", "C3", "C4", "Pz"]).data, data)


def test_a_last_real_sample_that_equals_the_padding_is_no_fault(eeg):
    data = np.pad(eeg.data, ((0, 0), (0, 80)))
    data[3, -81] = data[5, -82:] = 0
    assert not found(quickly(eeg, data))


@pytest.mark.parametrize("blank", [(800, 1000), (799, 1001), (772, 1001), (800, 805)])
def test_a_pause_is_a_boundary_though_its_mark_misses_some_blank_samples(eeg, blank):
    """EGI's stretches end in zeros, and MNE-Python rounds the mark."""
    raw, stop = as_raw(eeg), min(blank[1], 1000)
    raw[:, :] = eeg.data + np.where(np.arange(4800) < 800, 0.01, 0.02)
    raw[:, slice(*blank)] = 0
    raw.set_annotations(mne.Annotations(5, (stop - 800) / 160, "BAD_ACQ_SKIP"))
    mask = np.zeros(eeg.data.shape, bool)
    mask[:, blank[0] - 12 : blank[0]] = mask[:, blank[1] : blank[1] + 12] = True
    result = jaxfill.repair(raw, mask=mask, method="linear")
    np.testing.assert_array_equal(result.filled, mask)
    assert np.abs(result.data - raw.get_data()).max() < 1e-3


def test_short_windows_of_real_signals_are_not_clipped(data_dir):
    paths = [*sorted(data_dir.glob("eegmmidb/*/*R07.edf"))[:3], data_dir / "bidmc/bidmc01.hea"]
    for recording in map(jaxfill.read, paths):
        for window in np.split(recording.get_data()[:, :4800], 30, axis=1):
            for row in window[may_be_stuck(window)]:
                (runs := StuckRuns(16)).feed(row, 0, np.array([0]))
                assert not any(map(len, runs.faults().values()))


def test_a_reference_is_kept_with_a_note_unless_it_is_named_bad(eeg):
    row = eeg.ch_names.index("Cz")
    kept = quickly(eeg, eeg.data - eeg.data[row])
    assert not kept.filled.any() and not kept.data[row].any()
    assert any("reference" in note and "bads" in note for note in kept.summary["notes"])
    assert quickly(eeg, eeg.data - eeg.data[row], bads=["Cz"]).filled[row].all()


@pytest.mark.parametrize("names", [["E127", "E128", "E129"], ["C3-Cz", "C4-Cz", "Cz-Cz"]])
def test_a_reference_is_known_by_the_labels(eeg, names):
    data = np.vstack([eeg.data[:2], np.zeros(eeg.data.shape[1])])
    np.testing.assert_array_equal(quickly(eeg, data, ch_names=names, method="linear").data, data)


@pytest.mark.parametrize("step", [0, 1e-6])
def test_clipping_for_a_sample_is_repaired_and_the_fill_lies_beyond_the_rail(eeg, step):
    truth = np.round(eeg.data / step) * step if step else eeg.data
    rail = np.quantile(truth[5], 0.97, method="lower")
    data = truth.copy()
    data[5] = data[5].clip(max=rail)
    result = quickly(eeg, data, method="regression")
    np.testing.assert_array_equal(result.filled, (data == rail) & (np.arange(32) == 5)[:, None])
    assert result.data[result.filled].min() >= rail
    assert np.abs(result.data - truth).sum() < np.abs(data - truth).sum()


def test_a_signal_that_repeats_itself_is_not_clipped(eeg):
    sine = np.sin(2 * np.pi * np.arange(4800) / 16)
    assert not found(quickly(eeg, np.tile(eeg.data[:, :300], 16)))
    assert not found(jaxfill.repair(sine, 160, method="linear"))


def test_beats_that_are_all_clipped_are_reported_and_kept():
    ecg = heart("ecg", 60, 125)[0].clip(max=0.85)
    result = jaxfill.repair(ecg, 125, kind="ecg", method="linear")
    assert not result.filled.any()
    assert any("clipped" in note for note in result.summary["notes"])
