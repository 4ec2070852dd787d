import gzip
import sys

import mne
import numpy as np
import pytest
from fuzz import damaged
from xdf_files import stream, write_xdf

import jaxfill
from jaxfill.io.xdf import timeline

RATE, LENGTH = 250, 3000
CHANNELS = [
    ("Cz", "EEG", "microvolts"),
    ("Pz", "EEG", "microvolts"),
    ("heart", "ECG", "millivolts"),
    ("x", "Accelerometer", "g"),
    ("TRG", "Trigger", "microvolts"),
]
ROWS = np.random.default_rng(0).normal(0, 20, (LENGTH, 5)).astype(np.float32)
ROWS[:, 4] = 70_001 * (np.arange(LENGTH) // 50 % 2)
TIMES = 1000 + np.arange(LENGTH) / RATE
KEPT = (np.arange(LENGTH) < 1010) | (np.arange(LENGTH) >= 1037)


@pytest.fixture
def session(tmp_path):
    return write_xdf(
        tmp_path / "a.xdf",
        stream("mic", "Audio", 1000, TIMES, np.ones((LENGTH, 8), np.int16)),
        stream("amp", "EEG", RATE, TIMES[KEPT], ROWS[KEPT], CHANNELS, offset=400.0),
        stream("task", "Markers", 0, [990, *TIMES[[500, 2000]]], ["a", "gö", "b"], offset=-77.0),
        stream("keys", "Markers", 0, TIMES[[2500]], np.array([[16_777_217]], np.int32)),
    )


def test_the_signal_is_read_with_its_description_its_loss_and_its_markers(session):
    recording = jaxfill.read(session)
    assert [(c.name, c.kind, c.unit) for c in recording.channels] == [
        ("Cz", "eeg", "V"),
        ("Pz", "eeg", "V"),
        ("heart", "ecg", "V"),
        ("x", "misc", "g"),
        ("TRG", "stim", ""),
    ]
    wanted = ROWS.T * np.array([[1e-6], [1e-6], [1e-3], [1], [1]])
    wanted[:4, ~KEPT] = np.nan
    np.testing.assert_array_equal(recording.get_data(), wanted)
    np.testing.assert_array_equal(
        recording.source.read([4, 0], 1020, 1040), wanted[[4, 0], 1020:1040]
    )
    assert [(e.onset, e.description) for e in recording.events] == [
        (2, "gö"),
        (8, "b"),
        (10, "16777217"),
    ]
    assert "Left out: mic (Audio)" in recording.notes[0]
    assert "left out: 1" in recording.notes[1]


def test_a_repair_fills_the_loss_and_opens_in_mne(session, tmp_path):
    result = jaxfill.repair(session, method="linear")
    assert np.array_equal(result.filled[0], ~KEPT)
    result.save(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw(tmp_path / "a_raw.fif")
    assert mne.events_from_annotations(raw, {"gö": 1, "b": 2})[0][:, 0].tolist() == [500, 2000]
    assert np.array_equal(raw.get_data("TRG")[0], ROWS[:, 4])


def test_a_long_silence_is_a_pause(tmp_path):
    times = TIMES + 60 * (np.arange(LENGTH) >= 1000)
    # Only the first stamp of each stretch is stored.
    stamps = np.where(np.arange(LENGTH) % 1000, np.nan, times)
    markers = stream("task", "Markers", 0, [1030, times[1500]], ["during", "after"])
    path = write_xdf(tmp_path / "a.xdf", stream("amp", "EEG", RATE, stamps, ROWS[:, :2]), markers)
    recording = jaxfill.read(path)
    assert (recording.shape, recording.breaks) == ((2, LENGTH), (4.0,))
    assert [(e.onset, e.description) for e in recording.events] == [(6, "after")]
    np.testing.assert_allclose(recording.get_data(), 1e-6 * ROWS.T[:2], rtol=1e-6)
    assert "it is µV" in recording.notes[0]


def stamped(way, true, rng):
    """Packets hold ten samples."""
    last = np.repeat(true[9::10], 10)
    late = np.repeat(rng.exponential(0.003, len(true) // 10), 10)
    back = (9 - np.arange(len(true)) % 10) / RATE
    stalls = np.maximum(0.3 - (true + 3) % 7, 0)
    return {
        "exact": true,
        "jitter": true + rng.normal(0, 0.002, len(true)),
        "milliseconds": true.round(3),
        "counted back": last + late - back,
        "one stamp a packet": last + late,
        "bursts": last + late - back / 100,
        "stalls": true + stalls,
    }[way]


@pytest.mark.parametrize("speed", [1, 1.002])
@pytest.mark.parametrize(
    "way",
    ["exact", "jitter", "milliseconds", "counted back", "one stamp a packet", "bursts", "stalls"],
)
def test_exactly_the_lost_samples_are_found_however_they_are_stamped(way, speed):
    true, rng = 50 + np.arange(30_000) / RATE / speed, np.random.default_rng(1)
    whole = timeline.of(stamped(way, true, rng), RATE)
    assert (whole.sfreq, whole.length) == (RATE, 30_000)
    kept = np.ones(30_000, bool)
    kept[4000:4010] = kept[9000:9500] = kept[20_000:20_030] = kept[20_300:20_320] = False
    line = timeline.of(stamped(way, true[kept], rng), RATE)
    assert (line.places.tolist(), line.length) == ([0, 4010, 9500, 20_030, 20_320], 30_000)
    assert line.rows.tolist() == [0, 4000, 8990, 19_490, 19_760, 29_440]
    assert abs(line.place_of(true[25_000]) - 25_000) <= (way not in ("exact", "jitter"))


def test_single_samples_are_missed_where_the_stamps_are_good():
    rng = np.random.default_rng(0)
    kept = np.r_[True, rng.random(LENGTH - 2) > 0.05, True]
    line = timeline.of(TIMES[kept] + rng.normal(0, 1e-5, kept.sum()), RATE)
    assert line.places[1:].tolist() == (np.flatnonzero(kept[1:] & ~kept[:-1]) + 1).tolist()


def test_a_wrong_stated_rate_invents_no_loss():
    line = timeline.of(TIMES, 500)
    assert (line.sfreq, line.length) == (RATE, LENGTH)


def test_a_file_that_is_packed_or_cut_short_opens(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", stream("amp", "EEG", RATE, TIMES, ROWS, CHANNELS))
    content = path.read_bytes()
    (tmp_path / "a.xdf.gz").write_bytes(gzip.compress(content))
    assert jaxfill.read(tmp_path / "a.xdf.gz").shape == (5, LENGTH)
    path.write_bytes(content[:-100])
    assert jaxfill.read(path).shape == (5, LENGTH - 100)
    assert "cut short" in jaxfill.read(path).notes[0]


def test_refusals_name_their_cause(tmp_path, monkeypatch):
    path = write_xdf(tmp_path / "a.xdf", stream("task", "Markers", 0, [1], ["a"]))
    with pytest.raises(jaxfill.InputError, match=r"regular rate. It has task \(Markers\)"):
        jaxfill.read(path)
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    with pytest.raises(jaxfill.InputError, match="pip install pyxdf"):
        jaxfill.read(path)


def outcomes(path, count, seed):
    signal = stream("amp", "EEG", RATE, TIMES[:300], ROWS[:300], CHANNELS)
    good = write_xdf(path, stream("task", "Markers", 0, TIMES[[9]], ["a"]), signal).read_bytes()
    for case in range(count):
        path.write_bytes(damaged(good, np.random.default_rng([seed, case])))
        try:
            jaxfill.repair(path, method="linear").save(path.with_suffix(".npz"), overwrite=True)
            yield "read"
        except jaxfill.InputError:
            yield "refused"


def test_a_damaged_file_is_read_or_refused(tmp_path):
    assert set(outcomes(tmp_path / "a.xdf", 40, 0)) == {"read", "refused"}
