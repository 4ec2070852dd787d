"""What these formats keep beside the signals."""

import subprocess
import sys
from datetime import UTC, datetime

import h5py
import mne
import numpy as np
import pynwb
import pytest
import wfdb
from nwbinspector import Importance, inspect_nwbfile
from support import write_wfdb

import jaxfill

NAMES = ["T7", "code", "T8", "Fühler/1", "left"]
CODES = np.repeat([0, 2**24 - 1, 0, 65_537, 0, 1], 100)
EVENTS = [
    (0.5, 4.0, "Tür 開", ()),
    (1.0, 0.5, "Tür 開", ()),
    (2.0, 0.0, "go", ("T7", "T8")),
    (2.0, 0.0, "go", ("left",)),
    (3.0, 0.0, "EDGE boundary", ()),
]


@pytest.fixture
def raw():
    data = np.random.default_rng(0).normal(0, 2e-5, (5, 600))
    data[1], data[3] = CODES, 80 + 1e6 * data[3]
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 100, ["eeg", "stim", "eeg", "misc", "ecg"]))
    onsets, durations, texts, names = zip(*EVENTS, strict=True)
    return raw.set_annotations(mne.Annotations(onsets, durations, texts, ch_names=names))


def save(source, path, **options):
    return jaxfill.repair(source, method="linear", detect="marked", **options).save(path)


def events(path):
    found = jaxfill.read(path).events
    return sorted(
        (round(e.onset, 9), round(e.duration, 9), e.description, e.ch_names) for e in found
    )


@pytest.mark.parametrize("suffix", [".nwb", ".hea", ".npz"])
def test_triggers_kinds_and_events_come_back_and_a_copy_has_the_new_marks(raw, tmp_path, suffix):
    first, second = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    raw.annotations.append(5, 0.2, "BAD_pop", [["T8"]])
    save(raw, first, max_gap=0.01, kind={"T8": "eog"})
    assert events(first)[:6] == [*EVENTS, (5, 0.2, "BAD_pop", ("T8",))]
    save(first, second, kind={"T8": "eeg"})
    ours = [row for row in events(second) if row not in EVENTS and "missing" not in row[2]]
    assert [text.lstrip("~ÿ～") for _, _, text, _ in ours] == [  # noqa: RUF001
        "jaxfill filled",
        "jaxfill repaired BAD_pop",
    ]
    for path, kind in ((first, "eog"), (second, "eeg")):
        back = jaxfill.read(path)
        assert (back.ch_names, back.breaks) == (NAMES, (3.0,))
        assert [c.kind for c in back.channels] == ["eeg", "stim", kind, "misc", "ecg"]
        assert np.array_equal(back.get_channel("code"), CODES)
        np.testing.assert_allclose(back.get_data()[3], raw.get_data()[3], rtol=1e-6)


def test_nwb_is_valid_with_its_own_identifier_microns_and_units(raw, tmp_path):
    save(raw, tmp_path / "a.nwb")
    save(tmp_path / "a.nwb", tmp_path / "b.nwb", bads=["T7"])
    identifiers = set()
    for path in (tmp_path / "a.nwb", tmp_path / "b.nwb"):
        assert not pynwb.validate(path=path)
        found = inspect_nwbfile(path, importance_threshold=Importance.BEST_PRACTICE_VIOLATION)
        # Only the user knows the subject.
        assert {message.check_function_name for message in found} <= {"check_subject_exists"}
        with pynwb.NWBHDF5IO(path) as file:
            content = file.read()
            identifiers.add(content.identifier)
            assert 150_000 < content.electrodes["x"][1] - content.electrodes["x"][0] < 190_000
            assert content.acquisition["ElectricalSeries"].data.shape == (600, 3)
            assert np.array_equal(content.acquisition["code"].data[:], CODES)
            assert content.acquisition["Fühler_1"].unit == "unknown"
    assert len(identifiers) == 2


def test_nwb_of_the_first_release_has_its_positions_in_metres(raw, tmp_path):
    save(raw.pick("eeg"), path := tmp_path / "a.nwb")
    before = [channel.position for channel in jaxfill.read(path).channels]
    with h5py.File(path, "r+") as file:
        del file["analysis/jaxfill_channels"]
        for axis in "xyz":
            file["general/extracellular_ephys/electrodes"][axis][:] *= 1e-6
    np.testing.assert_allclose([c.position for c in jaxfill.read(path).channels], before)
    assert 0.15 < before[1][0] - before[0][0] < 0.19


def test_nwb_with_a_plain_time_series_opens_and_its_bad_intervals_are_renamed(tmp_path):
    content = pynwb.NWBFile("test", "id", datetime(2020, 1, 1, tzinfo=UTC))
    samples = np.random.default_rng(0).normal(size=500)
    samples[100:120] = np.nan
    content.add_acquisition(pynwb.TimeSeries(name="ECG", data=samples, unit="mV", rate=100.0))
    table = content.create_time_intervals("bad_spans", "By eye")
    table.add_interval(1.0, 1.2)
    table.add_interval(3.0, 3.2)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as file:
        file.write(content)
    save(tmp_path / "a.nwb", tmp_path / "b.nwb")
    assert not pynwb.validate(path=tmp_path / "b.nwb")
    assert [text for _, _, text, _ in events(tmp_path / "b.nwb")] == [
        "~jaxfill filled",
        "~jaxfill repaired bad_spans",
        "bad_spans",
    ]
    np.testing.assert_allclose(
        jaxfill.read(tmp_path / "b.nwb").get_data()[0, :99], samples[:99] / 1e3
    )


FULL_DISK = """
import os, resource, sys
import numpy as np
import jaxfill

data = np.random.default_rng(0).normal(size=(4, 20_000))
data[0, 50:60] = np.nan
new = jaxfill.repair(data, 100, method="linear")
new.save("a.nwb")
copy = jaxfill.repair("a.nwb", mask=np.isnan(data[::-1]), method="linear")
size = os.path.getsize("a.nwb")
for result, limit in [(new, 900), (new, 300_000), (new, size - 99), (copy, size + 9)]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    try:
        result.save("b.nwb")
    except jaxfill.InputError as error:
        print(error)
"""


def test_a_full_disk_under_nwb_is_a_plain_error(tmp_path):
    run = subprocess.run([sys.executable, "-c", FULL_DISK], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count(b"Cannot write b.nwb: File too large") == 4
    assert [path.name for path in tmp_path.iterdir()] == ["a.nwb"]


def test_wfdb_marks_reach_every_channel(tmp_path):
    data = np.random.default_rng(0).normal(size=(260, 200))
    data[[255, 258], 50:60] = np.nan
    jaxfill.repair(data, 100, ch_names=[f"E{i}" for i in range(260)], method="linear").save(
        tmp_path / "a.hea"
    )
    assert [names for *_, names in events(tmp_path / "a.hea")] == [("E255",), ("E258",)]
    theirs = wfdb.rdann(str(tmp_path / "a"), "fill")
    assert set(theirs.aux_note) == {"~jaxfill filled", "~jaxfill filled@@258"}


def test_wfdb_says_what_its_annotations_cannot_hold(raw, tmp_path):
    raw.annotations.append(1.234, 0, "é" * 200)
    notes = " ".join(save(raw, tmp_path / "a.hea"))
    assert "255 bytes" in notes and "1 moved" in notes
    assert (1.23, 0, "é" * 127, ()) in events(tmp_path / "a.hea")


def test_wfdb_marks_of_the_first_release_are_read(tmp_path):
    write_wfdb(tmp_path, "a", {"I": np.arange(99.0), "II": np.arange(99.0)}, 100)
    wfdb.wrann(
        "a",
        "fill",
        np.array([10, 20, 30, 30]),
        list("()()"),
        subtype=np.array([0, 0, 1, 1]),
        chan=np.array([1, 1, 0, 0]),
        aux_note=["jaxfill filled"] * 2 + ["a@@1"] * 2,
        fs=100,
        write_dir=str(tmp_path),
    )
    assert events(tmp_path / "a.hea") == [
        (0.1, 0.1, "jaxfill filled", ("II",)),
        (0.3, 0, "a@@1", ()),
    ]


def test_wfdb_s_microvolts_are_not_taken_for_volts(tmp_path):
    write_wfdb(tmp_path, "a", {"II": np.arange(99.0)}, 100)
    header = tmp_path / "a.hea"
    header.write_text(header.read_text().replace("/mV", "/µV"), encoding="utf-8")
    assert jaxfill.read(header).get_data().max() == pytest.approx(98e-6, rel=1e-3)


def test_npy_keeps_the_codes_and_says_what_it_lacks(raw, tmp_path):
    assert "no rate, names, kinds or events" in save(raw, tmp_path / "a.npy")[0]
    assert np.array_equal(np.load(tmp_path / "a.npy")[1], CODES)
