"""Event numbers, repaired BAD marks and joins, in the formats that MNE-Python reads."""

import ast
import re

import mne
import numpy as np
import pytest
import scipy.io
from format_files import COUNTS, MISSING, write_brainvision, write_eeglab

import jaxfill
from jaxfill.io.eeglab.read import open_structure

SUFFIXES = [".edf", ".bdf", ".vhdr", ".set", ".fif"]


def small_raw():
    return mne.io.RawArray(1e-8 * COUNTS, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"))


def mend(source, out, mask=MISSING, **options):
    return jaxfill.repair(source, mask=mask, method="linear", **options).save(out)


def events(source, **options):
    """The user's, as (sample, number)."""
    raw = source if isinstance(source, mne.io.BaseRaw) else mne.io.read_raw(source)
    found = mne.events_from_annotations(raw, regexp="(?i)(?!bad|edge|.*jaxfill)", **options)[0]
    return found[:, [0, 2]].tolist()


def event_id_in(notes):
    found = re.search(r"event_id=(\{.*\})", " ".join(notes))
    return ast.literal_eval(found[1]) if found else "auto"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_conversion_and_then_a_copy_keep_the_numbers_of_events(tmp_path, suffix):
    texts = ["T1", "tone/high", "zebra", "Stimulus/S  7", "10", "T1"]
    raw = small_raw().set_annotations(mne.Annotations(0.1 + np.arange(6) / 2, 0, texts))
    notes = mend(raw, one := tmp_path / f"one{suffix}", None)
    assert (event_id_in(notes) == "auto") == (suffix != ".vhdr")
    assert events(one, event_id=event_id_in(notes)) == events(raw)
    mend(one, two := tmp_path / f"two{suffix}")
    assert events(two) == events(one)
    assert sum("jaxfill filled" in t for t in mne.io.read_raw(two).annotations.description) == 1


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("other", ["", "Mk4=Comment,eyes shut,301,1,0\n"])
def test_the_numbers_of_brainvision_s_markers_are_kept_or_a_note_gives_them(
    tmp_path, suffix, other
):
    source = write_brainvision(tmp_path)
    (tmp_path / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        f"Mk1=New Segment,,1,1,0\nMk2=Stimulus,S 21,51,1,0\nMk2=Response,R  3,81,1,0\n{other}"
    )
    notes = mend(source, out := tmp_path / f"b{suffix}")
    assert events(source)[:2] == [[50, 21], [80, 1003]]
    assert events(out, event_id=event_id_in(notes)) == events(source)
    if suffix == ".vhdr" or (suffix == ".fif" and not other):
        assert event_id_in(notes) == "auto"
    if suffix == ".fif" and not other:
        assert "filled: Cz, 1.91 s, for 0.19 s" in mne.io.read_raw(out).info["description"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_bad_mark_stops_rejecting_once_its_samples_are_filled(tmp_path, suffix):
    raw = small_raw().set_annotations(
        mne.Annotations([1.2, 3.2], [0.1, 0.1], ["BAD_pop", "BAD_move"], ch_names=[["Cz"], []])
    )
    mend(raw, converted := tmp_path / f"converted{suffix}", None)
    mend(raw, kept := tmp_path / f"kept{suffix}", None, kind={"Cz": "eog"})
    mend(kept, copied := tmp_path / f"copied{suffix}", None, kind="eeg")
    for path in (converted, copied):
        back = mne.io.read_raw(path)
        assert mne.make_fixed_length_epochs(back, preload=True).selection.tolist() == [0, 1, 2]
        recording = jaxfill.read(path)
        assert not recording.marked
        (renamed,) = [e for e in recording.events if "pop" in e.description]
        assert re.fullmatch(r"~jaxfill repaired (BAD_|Bad Interval/)pop", renamed.description)
        assert (renamed.onset, renamed.ch_names) == (pytest.approx(1.2), ("Cz",))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_event_on_several_channels_stays_one_event(tmp_path, suffix):
    raw = small_raw().set_annotations(mne.Annotations([1], [0], ["spike"], ch_names=[["C3", "C4"]]))
    mend(raw, tmp_path / f"out{suffix}")
    assert [sample for sample, _ in events(tmp_path / f"out{suffix}")] == [100]


def test_brainvision_marks_without_a_prefix_are_still_read(tmp_path):
    source = write_brainvision(tmp_path)
    with (tmp_path / "a.vmrk").open("a") as file:
        file.write("Mk3=Comment,jaxfill filled,1,5,1\nMk4=Bad Interval,jaxfill missing,21,5,2\n")
    recording = jaxfill.read(source)
    texts = [event.description for event in recording.events]
    assert texts == ["Bad Interval/", "jaxfill filled", "BAD_jaxfill missing"]
    assert {i: rows.tolist() for i, rows in recording.marked.items()} == {
        1: [[20, 25]],
        2: [[10, 15]],
    }


@pytest.mark.parametrize("length", [200, 201])
def test_a_join_becomes_one_eeglab_boundary_between_its_samples(tmp_path, length):
    raw = mne.concatenate_raws([small_raw().crop(tmax=(length - 1) / 100), small_raw()])
    raw.annotations.append(0.5, 0, "go")
    notes = mend(raw, out := tmp_path / "out.set", None)
    rows = scipy.io.loadmat(out, simplify_cells=True)["EEG"]["event"]
    assert [row["latency"] for row in rows if row["type"] == "boundary"] == [length + 0.5]
    assert jaxfill.read(out).segments(0).tolist() == [[0, length], [length, length + 400]]
    assert events(out, event_id=event_id_in(notes)) == events(raw)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_numeric_eeglab_types_stay_numbers_and_the_marks_are_read_back(tmp_path, version):
    source = write_eeglab(tmp_path, COUNTS / 3, version, types=[11.0, -99.0, 9.0])
    assert jaxfill.read(source).breaks == (1.0,)
    left = MISSING | (np.abs(np.arange(400) - 320) < 30)
    (note,) = mend(source, out := tmp_path / "b.set", left, max_gap=0.3)
    assert "99999" in note
    types = [row["type"].item() for row in open_structure(out).rows("event")]
    assert types == [11, -99, 9, 99999, 99998, 99998, 99998]
    assert events(out)[:3] == events(source)
    assert [(e.description, e.ch_names) for e in jaxfill.read(out).events][3:5] == [
        ("~jaxfill filled", ("Cz",)),
        ("BAD_jaxfill missing", ("C3",)),
    ]


def test_eeglab_types_that_matlab_stored_as_integers_keep_their_names(tmp_path):
    source = write_eeglab(tmp_path, COUNTS / 3, types=[np.uint8(11), np.uint8(9)])
    # MATLAB gives such a number the class double (6) in place of uint8 (9).
    flags = np.array([6, 8, 9, 0], "<u4").tobytes()
    source.write_bytes(source.read_bytes().replace(flags, flags.replace(b"\x09", b"\x06")))
    assert open_structure(source).rows("event")[0]["type"].dtype == float
    mend(source, out := tmp_path / "b.set")
    assert mne.io.read_raw(out).annotations.description.tolist() == ["11", "9", "99999"]


def test_epochs_become_an_eeglab_set_with_their_events_and_triggers(tmp_path):
    info = mne.create_info(["Cz", "STI 014"], 100, ["eeg", "stim"])
    raw = mne.io.RawArray([1e-8 * COUNTS[0], np.repeat([0, 4101] * 4, 50)], info)
    own = np.array([[50, 0, 1], [150, 0, 2], [250, 0, 1]])
    epochs = mne.Epochs(raw, own, {"left": 1, "right": 2}, -0.1, 0.3, preload=True)
    mend(epochs, tmp_path / "out.set", None)
    back = mne.read_epochs_eeglab(tmp_path / "out.set")
    assert (back.event_id, back.events[:, 2].tolist()) == (epochs.event_id, [1, 2, 1])
    np.testing.assert_allclose(back.times, epochs.times)
    assert np.array_equal(back.get_data("stim"), epochs.get_data("stim"))
    np.testing.assert_allclose(back.get_data("eeg"), epochs.get_data("eeg"))


def test_a_set_keeps_the_positions_and_types_of_channels(tmp_path):
    raw = small_raw().set_channel_types({"C4": "emg"})
    places = {"C3": [-0.06, 0.01, 0.07], "Cz": [0.0, 0.02, 0.09]}
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    mend(raw, tmp_path / "out.set")
    back = mne.io.read_raw(tmp_path / "out.set")
    assert back.get_channel_types() == ["eeg", "eeg", "emg"]
    np.testing.assert_allclose([c["loc"][:3] for c in back.info["chs"][:2]], list(places.values()))
