"""The formats that are only read."""

import gzip
import sys
from functools import partial
from pathlib import Path

import hdf5storage
import mne
import numpy as np
import pytest
import scipy.io
import vendor_files as vendors
from support import write_wfdb
from vendor_files import COUNTS, EVENT, NAMES, RATE

import jaxfill
from jaxfill.io import folders, formats
from jaxfill.io.mne import files

# The writer, microvolts for each count, and the text of its event.
VENDORS = {
    "egi": (vendors.egi, 1, "stim"),
    "mff": (vendors.mff, 1, None),
    "cnt": (vendors.neuroscan, 1, "7"),
    "cnt without a length": (partial(vendors.neuroscan, stated=0), 1, "7"),
    "wide cnt with a wrong length": (partial(vendors.neuroscan, dtype="<i4", stated=9999), 1, "7"),
    "nicolet": (vendors.nicolet, 1, None),
    "nihon kohden": (vendors.nihon_kohden, 0.09765625, None),
    "persyst": (vendors.persyst, 1, "go"),
    "nedf": (vendors.nedf, 2.4e6 / 6 / 8388607, None),
    "gdf": (vendors.gdf, 1, "769"),
    "fieldtrip": (vendors.fieldtrip, 1, None),
    "neuralynx": (vendors.neuralynx, 1, "go"),
}


@pytest.mark.parametrize("vendor", VENDORS)
def test_a_vendor_s_file_is_read_and_repaired(tmp_path, vendor, capsys):
    write, size, text = VENDORS[vendor]
    recording = jaxfill.read(write(tmp_path))
    assert recording.sfreq == RATE
    assert {channel.kind for channel in recording.channels[:4]} <= {"eeg", "ieeg"}
    np.testing.assert_allclose(
        1e6 * recording.get_data()[:4, :1000], size * COUNTS[:, :1000], atol=1e-3
    )
    events = [(round(event.onset * RATE), event.description) for event in recording.events]
    assert events == [(EVENT, text)] * bool(text)
    result = jaxfill.repair(recording, method="linear")
    assert result.filled[1, 302:358].all()
    assert "categories.xml" not in capsys.readouterr().out
    result.save(tmp_path / "out_raw.fif")
    np.testing.assert_allclose(mne.io.read_raw(tmp_path / "out_raw.fif").get_data(), result.data)


@pytest.mark.parametrize(
    "suffix", [".edf", ".bdf", ".vhdr", ".set", ".nwb", ".hea", ".npz", ".csv"]
)
def test_it_goes_into_any_format_and_still_opens_beside_that(tmp_path, suffix):
    result = jaxfill.repair(source := vendors.egi(tmp_path), method="linear")
    result.save(source.with_suffix(suffix))
    back = jaxfill.read(source.with_suffix(suffix)).get_data()
    np.testing.assert_allclose(back[:4, :1024], result.data[:4], atol=1e-7)
    assert jaxfill.read(source).format == "egi"


def test_a_study_finds_each_recording_once(tmp_path):
    writers = {write for write, _, _ in VENDORS.values() if not isinstance(write, partial)}
    wanted = {write(tmp_path).name for write in writers}
    result = jaxfill.repair(tmp_path / "nic.data", method="linear")
    result.save(tmp_path / "vision.vhdr")
    write_wfdb(tmp_path, "night", {"II": COUNTS[0]}, RATE)
    scipy.io.savemat(tmp_path / "night.mat", {"val": COUNTS}, format="4")
    scipy.io.savemat(tmp_path / "scores.mat", {"answers": {"trial": [1, 2]}})
    (tmp_path / "photo.raw").write_bytes(b"not a recording")
    assert set(map(str, folders.recordings(tmp_path))) == {*wanted, "vision.vhdr", "night.hea"}
    assert formats.is_bundle(tmp_path / "lynx") and not formats.is_bundle(tmp_path)


def test_neuralynx_s_lost_records_are_filled_and_other_rates_are_named(tmp_path):
    session = vendors.neuralynx(tmp_path, lost=40)
    assert "mic.ncs, off.ncs are empty or at another rate" in jaxfill.read(session).notes[0]
    result = jaxfill.repair(session, method="linear", detect="marked")
    assert np.flatnonzero(result.filled[0]).tolist() == list(range(512, 552))
    np.testing.assert_allclose(1e6 * result.data[:, 552:], COUNTS[:, 512:], atol=1e-3)
    assert jaxfill.read(session / "LA2.ncs").ch_names == ["LA2"]


def test_neuralynx_is_read_as_mne_reads_it_and_a_long_silence_is_a_pause(tmp_path):
    session = vendors.neuralynx(tmp_path)
    theirs = mne.io.read_raw_neuralynx(session, exclude_fname_patterns=["mic*", "off*", "*.nev"])
    np.testing.assert_allclose(jaxfill.read(session).get_data(), theirs.get_data(), rtol=1e-6)
    (tmp_path / "later").mkdir()
    paused = jaxfill.read(vendors.neuralynx(tmp_path / "later", lost=60 * RATE))
    assert (paused.shape, paused.breaks) == ((4, 1024), (512 / RATE,))


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_fieldtrip_s_trials_are_epochs_with_their_codes(tmp_path, version):
    trials = np.split(COUNTS, 4, axis=1)
    header = {"label": np.array(NAMES, object), "chanunit": np.array(["mV"] * 4, object)}
    codes = np.array([[3.0], [5], [3], [5]])
    data = vendors.fieldtrip_structure(trials, -0.1, trialinfo=codes, hdr=header, fsample=200.0)
    if version == "5":
        scipy.io.savemat(tmp_path / "a.mat", {"data": data})
    else:
        hdf5storage.savemat(str(tmp_path / "a.mat"), {"data": data}, store_python_metadata=False)
    jaxfill.repair(tmp_path / "a.mat", method="linear", detect="marked").save(
        tmp_path / "a-epo.fif"
    )
    epochs = mne.read_epochs(tmp_path / "a-epo.fif")
    assert (epochs.tmin, epochs.events[:, 2].tolist()) == (-0.1, [3, 5, 3, 5])
    np.testing.assert_allclose(epochs.get_data(), 1e-3 * np.array(trials))


def test_fieldtrip_s_trials_of_several_lengths_are_stretches(tmp_path):
    data = vendors.fieldtrip_structure(np.split(COUNTS, [400], axis=1), trialinfo=[[3], [5]])
    scipy.io.savemat(tmp_path / "a.mat", {"data": data})
    recording = jaxfill.read(tmp_path / "a.mat")
    assert (recording.shape, recording.breaks) == ((4, 1024), (2.0,))
    assert [e.onset for e in recording.events if e.description == "5"] == [2.0]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.cnt", b"RIFF", "pip install antio"),
        ("a.cdt", b"", "pip install curryreader"),
        ("a.ncs", b"", "holds no samples"),
        ("a.cnt", b"Version 3.0", "shorter than a header"),
        ("a.eeg", b"\0" * 99, "no BrainVision header"),
        ("a.data", b"\0" * 99, "no Nicolet header"),
        ("a.fif", b"text" * 9, "does not begin as a FIF"),
        ("a.docx", b"", "Unsupported file type"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, monkeypatch, name, content, cause):
    for package in ("antio", "curryreader"):
        monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(jaxfill.InputError, match=cause):
        jaxfill.read(tmp_path / name)


def test_a_standard_error_is_refused_as_such(tmp_path):
    info = mne.create_info(NAMES, RATE, "eeg")
    mne.EvokedArray(COUNTS, info, kind="standard_error").save(tmp_path / "a-ave.fif")
    with pytest.raises(jaxfill.InputError, match="standard error"):
        jaxfill.read(tmp_path / "a-ave.fif")


def test_an_output_s_files_are_its_own_and_no_namesake_s(tmp_path):
    result = jaxfill.repair(vendors.nicolet(tmp_path), method="linear")
    for name in ("a.hea", "a_0001.hea", "a.vhdr", "b.fif", "b-1.fif"):
        result.save(tmp_path / name)
    (tmp_path / "a.atr").touch()
    raw = mne.io.RawArray(np.zeros((4, 200_000)), mne.create_info(4, RATE, "eeg"))
    pieces = raw.save(tmp_path / "a.fif", split_size="2MB")
    for name, wanted in {
        "a.hea": {"a.dat", "a.fill", "a.atr"},
        "a.vhdr": {"a.eeg", "a.vmrk"},
        "a.fif": {Path(piece).name for piece in pieces[1:]},
        "b.fif": set(),
    }.items():
        assert {file.name for file in formats.files_of(tmp_path / name)} == wanted
    assert len(pieces) > 2
    found = {path.name for path in folders.recordings(tmp_path) if path.suffix == ".fif"}
    assert found == {"a.fif", "b.fif", "b-1.fif"}


def test_a_reader_that_fails_within_its_blocks_serves_any_stretch(tmp_path):
    path = vendors.nedf(tmp_path)
    whole = mne.io.read_raw(path).get_data()
    for recording in (jaxfill.read(path), files.from_instance(mne.io.read_raw(path))):
        for start in range(6):
            part = recording.source.read([2, 0], start, start + 254)
            np.testing.assert_array_equal(part, whole[[2, 0], start : start + 254])


def test_a_restart_of_the_amplifier_is_a_boundary(tmp_path):
    data = 1e-6 * (COUNTS + 5000 * (np.arange(1024) >= 700))
    raw = mne.io.RawArray(data, mne.create_info(NAMES, RATE, "eeg"))
    raw.set_annotations(mne.Annotations(np.array([0, 696, 699, 1021]) / RATE, 0, "impedance"))
    raw.save(tmp_path / "a_raw.fif")
    assert files.from_instance(raw).breaks == jaxfill.read(tmp_path / "a_raw.fif").breaks == (3.5,)
    jaxfill.repair(tmp_path / "a_raw.fif", method="linear").save(tmp_path / "b_raw.fif")
    events = jaxfill.read(tmp_path / "b_raw.fif").events
    assert [event.onset for event in events if event.is_boundary] == [3.5, 3.5]


def test_a_label_overrules_a_reader_s_default_type(tmp_path, monkeypatch):
    info = mne.create_info(["Cz", "EKG", "Pz", "Trigger"], RATE, ["eeg", "misc", "misc", "misc"])
    monkeypatch.setattr(mne.io, "read_raw_curry", lambda _: mne.io.RawArray(COUNTS, info))
    (tmp_path / "a.cdt").touch()
    kinds = [channel.kind for channel in jaxfill.read(tmp_path / "a.cdt").channels]
    assert kinds == ["eeg", "ecg", "misc", "stim"]


def test_a_packed_fif_is_unpacked_once_and_leaves_nothing_behind(tmp_path, monkeypatch):
    mne.io.RawArray(COUNTS, mne.create_info(NAMES, RATE, "eeg")).save(tmp_path / "a_raw.fif.gz")
    source = jaxfill.read(tmp_path / "a_raw.fif.gz").source
    monkeypatch.delattr(gzip.GzipFile, "read")
    np.testing.assert_array_equal(source.read(range(4), 300, 900), COUNTS[:, 300:900])
    folder = Path(source.unpacked.name)
    del source
    assert not folder.exists()


def test_a_fif_that_ends_in_zeros_is_refused_by_its_cause(tmp_path):
    mne.io.RawArray(COUNTS, mne.create_info(NAMES, RATE, "eeg")).save(
        path := tmp_path / "a_raw.fif"
    )
    path.write_bytes(path.read_bytes()[:9000] + bytes(1 << 20))
    with pytest.raises(jaxfill.InputError, match="zeros from byte"):
        jaxfill.read(path)


def test_a_study_takes_a_folder_of_nirx_for_one_recording(tmp_path):
    for name in ("p1/a.wl1", "p1/a.set", "p1/a_config.txt", "lost+found/b.edf", "b.snirf"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert list(map(str, folders.recordings(tmp_path))) == ["b.snirf", "p1"]


@pytest.mark.parametrize(("jump", "breaks"), [(5000, (2.56,)), (0, ())])
def test_ctf_s_trials_are_stretches_unless_the_signal_goes_on(jump, breaks):
    data = COUNTS + jump * (np.arange(1024) >= 512)
    raw = mne.io.RawArray(data, mne.create_info(NAMES, RATE, "eeg"))
    raw.__class__, raw._raw_extras = mne.io.ctf.RawCTF, [{"res4_nsamp": 512}]
    assert files.from_instance(raw).breaks == breaks
