import gzip
import json
import sys
import tempfile

import mne
import numpy as np
import pytest
from fuzz import damaged
from xdf_files import stream, write_xdf

import jaxfill
from jaxfill import cli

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
    assert "Left out: mic (Audio, no. 1)" in recording.notes[0]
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


def amplifier(tmp_path, rows, description):
    header, *rest = stream("amp", "EEG", RATE, TIMES, rows)
    header = header.replace(b"<channels></channels>", description.encode())
    return write_xdf(tmp_path / "a.xdf", (header, *rest))


@pytest.mark.parametrize(
    ("fields", "volts"),
    [
        ("<unit>microvolt</unit>", 1e-6),
        ("<unit>uVolts</unit>", 1e-6),
        ("<unit>Nano-Volts</unit>", 1e-9),
        ("<unit>-6</unit>", 1e-6),
        ("<unit>microvolts</unit><scaling_factor>0.1</scaling_factor>", 1e-7),
        ("<scaling_factor>0.5</scaling_factor>", 5e-7),
        ("<unit>unknown</unit><scaling_factor>1e-7</scaling_factor>", 1e-7),
    ],
)
@pytest.mark.parametrize("around", ["<channels>{}</channels>", "{}"])
def test_names_and_units_are_read_as_makers_write_them(tmp_path, around, fields, volts):
    counts = (10 * ROWS[:, :2]).astype(np.int16)
    entries = "".join(f"<channel><name>{name}</name>{fields}</channel>" for name in ("Cz", "Pz"))
    recording = jaxfill.read(amplifier(tmp_path, counts, around.format(entries)))
    assert [(c.name, c.unit) for c in recording.channels] == [("Cz", "V"), ("Pz", "V")]
    np.testing.assert_allclose(recording.get_data(), volts * counts.T)


@pytest.mark.parametrize("volts", [1, 1e-6])
@pytest.mark.parametrize("unused", [0, np.nan, -0.1875, "flickers"])
def test_unused_inputs_and_a_silent_start_do_not_decide_the_unit(tmp_path, unused, volts):
    rng = np.random.default_rng(0)
    eeg = rng.normal(0, 20e-6, (LENGTH, 8))
    eeg[:, 2:] = rng.normal(0.1875, 2e-8, (LENGTH, 6)) if unused == "flickers" else unused
    eeg[:2200] = 0
    recording = jaxfill.read(amplifier(tmp_path, eeg / volts, ""))
    np.testing.assert_allclose(recording.get_data(), eeg.T)


@pytest.fixture
def three(tmp_path):
    (tmp_path / "study").mkdir()
    lead = np.where(KEPT, ROWS[:, 2], np.nan)[:, None]
    return write_xdf(
        tmp_path / "study" / "a.xdf",
        stream("cap", "EEG", RATE, TIMES, ROWS[:, :2], CHANNELS[:2]),
        stream("cap", "EEG", RATE, TIMES, ROWS[:, 1:2], CHANNELS[1:2]),
        stream("strap", "ECG", RATE, TIMES, lead, CHANNELS[2:3]),
    )


def test_a_stream_is_chosen_by_its_name_type_or_number(three):
    for wanted, names in {
        None: ["Cz", "Pz"],
        2: ["Pz"],
        "strap": ["heart"],
        "ecg": ["heart"],
    }.items():
        assert jaxfill.read(three, stream=wanted).ch_names == names
    with pytest.raises(jaxfill.InputError, match=r"cap \(EEG, no. 2\). Choose one by its number"):
        jaxfill.read(three, stream="cap")
    with pytest.raises(jaxfill.InputError, match=r"no signal 'belt'.*strap \(ECG, no. 3\)"):
        jaxfill.read(three, stream="belt")


def test_the_commands_take_a_stream(three, tmp_path, capsys):
    for source, out, file in ((three, "a.fif", "a.fif"), (three.parent, "out", "out/a.fif")):
        flags = ["--stream=strap", "--method=linear", f"--out={tmp_path / out}"]
        assert cli.main(["repair", str(source), *flags]) == 0
        assert jaxfill.read(tmp_path / file).ch_names == ["heart"]
    flags = ["--stream=2", "--method=linear", f"--history={three}", f"--out={tmp_path / 'model'}"]
    assert cli.main(["fit", str(three), *flags]) == 0
    assert "for 1 eeg channel" in capsys.readouterr().out
    assert cli.main(["inspect", str(three), "--stream=2", "--detect=obvious", "--json"]) == 0
    assert [each["name"] for each in json.loads(capsys.readouterr().out)["channels"]] == ["Pz"]


@pytest.mark.parametrize(
    ("start", "message"), [(b"", "as an XDF"), (b"XDF:", "100 times its size")]
)
def test_a_packed_file_is_judged_before_it_is_unpacked(tmp_path, monkeypatch, start, message):
    (tmp_path / "a.xdfz").write_bytes(gzip.compress(start) + 1024 * gzip.compress(bytes(1 << 20)))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda *_: pytest.fail("it was written out"))
    with pytest.raises(jaxfill.InputError, match=message):
        jaxfill.read(tmp_path / "a.xdfz")


def test_a_file_that_is_packed_or_cut_short_opens(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", stream("amp", "EEG", RATE, TIMES, ROWS, CHANNELS))
    content = path.read_bytes()
    (tmp_path / "a.xdf.gz").write_bytes(gzip.compress(content))
    assert jaxfill.read(tmp_path / "a.xdf.gz").shape == (5, LENGTH)
    (tmp_path / "a.xdfz").write_bytes(gzip.compress(content)[:-2000])
    assert "cut short" in jaxfill.read(tmp_path / "a.xdfz").notes[0]
    path.write_bytes(content[:-100])
    assert jaxfill.read(path).shape == (5, LENGTH - 100)
    assert "cut short" in jaxfill.read(path).notes[0]


def test_refusals_name_their_cause(tmp_path, monkeypatch):
    path = write_xdf(tmp_path / "a.xdf", stream("task", "Markers", 0, [1], ["a"]))
    with pytest.raises(jaxfill.InputError, match=r"regular rate. It has task \(Markers, no. 1\)"):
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
