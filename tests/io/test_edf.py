"""Files are written by edfio and read back by edfio and MNE-Python, not by our own code."""

import edfio
import mne
import numpy as np
import pytest
from format_files import header_of, rewrite_header
from support import as_raw, repair, scattered, write_edf

import jaxfill

NOTES = [edfio.EdfAnnotation(1.5, 2.0, "eyes closed µ"), edfio.EdfAnnotation(20.0, None, "stop")]


def marks(path):
    notes = mne.io.read_raw_edf(path).annotations
    return {(a["onset"], a["duration"], a["description"], a.get("ch_names", ())) for a in notes}


@pytest.fixture
def damaged(eeg):
    data = eeg.data.copy()
    data[5, 800:880] = 0
    return data


def test_reading_agrees_with_mne_python(data_dir):
    for name in ["eegmmidb/S001/S001R03.edf", "eegmat/Subject00_2.edf"]:
        ours, theirs = jaxfill.read(data_dir / name), mne.io.read_raw_edf(data_dir / name)
        assert (ours.ch_names, ours.sfreq) == (theirs.ch_names, theirs.info["sfreq"])
        np.testing.assert_allclose(ours.get_data(), theirs.get_data(), rtol=0, atol=1e-14)
        assert [event.onset for event in ours.events] == pytest.approx(theirs.annotations.onset)
        assert all(channel.position for channel in ours.channels if channel.kind == "eeg")


@pytest.mark.parametrize("annotations", [None, NOTES])
def test_a_written_file_keeps_all_but_the_filled_samples(eeg, damaged, tmp_path, annotations):
    slow = edfio.EdfSignal(np.zeros(300), 10, label="Resp", physical_range=(-1, 1))
    source = write_edf(tmp_path / "in.edf", eeg, damaged, extra=[slow], annotations=annotations)
    original = source.read_bytes()
    result = jaxfill.repair(source, bads=["Cz"], method="spline")

    assert result.save(tmp_path / "out.edf") == []

    assert source.read_bytes() == original
    before, after = edfio.read_edf(source), edfio.read_edf(tmp_path / "out.edf")
    for old, new in zip(before.signals, after.signals, strict=True):
        kept = np.ones(len(old.digital), bool)
        kept[{"Cz": slice(None), "F3": slice(800, 880)}.get(old.label, slice(0))] = False
        np.testing.assert_array_equal(new.digital[kept], old.digital[kept])
        if not kept.all():
            np.testing.assert_allclose(new.data, 1e6 * result.get_channel(old.label), atol=0.013)
    old, new = header_of(source), header_of(tmp_path / "out.edf")
    old.signals[15]["transducer"] = "(jaxfill filled)".ljust(80)
    assert new.signals[:-1] == old.signals[: len(before.signals)]
    assert new.file["reserved"].strip() == "EDF+C"
    for field in ("patient", "recording", "date", "time", "number of records", "record duration"):
        assert new.file[field] == old.file[field]
    assert marks(tmp_path / "out.edf") == marks(source) | {(5, 0.5, "~jaxfill filled", ("F3",))}
    with pytest.raises(jaxfill.InputError, match=r"different rates.*get_channel"):
        _ = result.data


def test_an_intact_file_is_copied_byte_for_byte(eeg, tmp_path):
    source = write_edf(tmp_path / "in.edf", eeg)
    jaxfill.repair(source).save(tmp_path / "out.edf")
    assert (tmp_path / "out.edf").read_bytes() == source.read_bytes()


def test_free_text_in_a_plain_header_survives_the_change_to_edf_plus(eeg, damaged, tmp_path):
    source = write_edf(tmp_path / "in.edf", eeg, damaged)
    rewrite_header(source, patient="Case 12, left-handed")
    jaxfill.repair(source, method="linear").save(tmp_path / "out.edf")
    assert edfio.read_edf(tmp_path / "out.edf").patient.additional == ("Case", "12,", "left-handed")


def test_what_is_left_is_marked_and_known_again_on_reading(eeg, tmp_path):
    data = eeg.data.copy()
    data[:, 1600:1920] = 0
    source = write_edf(tmp_path / "in.edf", eeg, data)
    rewrite_header(source, 0, label="X1")
    jaxfill.repair(source, bads=["X1"], method="spline").save(tmp_path / "out.edf")
    assert marks(tmp_path / "out.edf") == {(10, 2, "BAD_jaxfill missing", eeg.ch_names[1:])}
    marked = jaxfill.read(tmp_path / "out.edf").marked
    assert (marked[0].tolist(), marked[1].tolist()) == ([[0, 4800]], [[1600, 1920]])


@pytest.mark.parametrize("kept", [4800, 4400])
def test_a_dead_channels_empty_range_is_widened(eeg, tmp_path, kept):
    is_live = (np.arange(4800) < kept) & (np.arange(len(eeg.data)) != 15)[:, None]
    source = write_edf(tmp_path / "in.edf", eeg, eeg.data * is_live)
    rewrite_header(source, 15, physical_minimum="0", physical_maximum="0")
    result = jaxfill.repair(source, method="spline")
    result.save(tmp_path / "out.edf")
    assert result.filled[15].sum() == kept
    written = mne.io.read_raw_edf(tmp_path / "out.edf").get_data()
    np.testing.assert_allclose(written[:, :kept], result.data[:, :kept], rtol=0, atol=5e-9)


def test_a_fill_beyond_the_files_range_is_clipped_and_reported(eeg, tmp_path):
    source = write_edf(tmp_path / "in.edf", eeg)
    edf = edfio.read_edf(source, lazy_load_data=False)
    edf.signals[15].update_data(edf.signals[15].data.clip(-20, 20))
    edf.write(source)
    result = jaxfill.repair(source, method="spline")
    (note,) = result.save(tmp_path / "out.edf")
    assert "Cz goes beyond the range" in note
    assert np.abs(result.data[15]).max() > 25e-6
    written = edfio.read_edf(tmp_path / "out.edf").signals[15].data
    np.testing.assert_allclose(written, 1e6 * result.data[15].clip(-2e-5, 2e-5), atol=1e-3)


def test_no_fill_reaches_across_a_pause(eeg, tmp_path):
    data = eeg.data.copy()
    data[0, 4560:4640] = data[1, 4640:4720] = 0
    source = write_edf(tmp_path / "in.edf", eeg, data, annotations=NOTES)
    source.write_bytes(source.read_bytes().replace(b"+29\x14\x14", b"+99\x14\x14"))
    rewrite_header(source, reserved="EDF+D")
    result = jaxfill.repair(source, method="linear")
    result.save(tmp_path / "out.edf")
    np.testing.assert_array_equal(result.data[0, 4560:4640], result.data[0, 4559])
    np.testing.assert_array_equal(result.data[1, 4640:4720], result.data[1, 4720])
    written = edfio.read_edf(tmp_path / "out.edf")
    assert written.reserved == "EDF+D"
    assert [a.onset for a in written.annotations if "filled" in a.text] == [28.5, 99]


def test_whole_records_of_a_truncated_file_are_recovered(eeg, tmp_path):
    source = write_edf(tmp_path / "in.edf", eeg)
    source.write_bytes(source.read_bytes()[:-15000])
    result = jaxfill.repair(source)
    result.save(tmp_path / "out.edf")
    assert "promises 30 s, but the file holds 28 s" in result.summary["notes"][0]
    assert edfio.read_edf(tmp_path / "out.edf").duration == 28


@pytest.mark.parametrize(
    ("signal", "fields", "message"),
    [
        (None, {"version": "PK"}, "does not begin as EDF"),
        (None, {"record_duration": "0"}, "record duration is 0"),
        (3, {"samples_per_record": "99999999"}, "no whole record"),
        (3, {"samples_per_record": "-1"}, "samples per record is -1"),
        (3, {"physical_maximum": "high"}, "physical maximum is 'high'"),
    ],
)
def test_a_broken_header_is_refused_with_its_cause(eeg, tmp_path, signal, fields, message):
    source = write_edf(tmp_path / "in.edf", eeg)
    rewrite_header(source, signal, **fields)
    with pytest.raises(jaxfill.InputError, match=message):
        jaxfill.read(source)


def test_a_file_that_changed_after_the_repair_is_noticed(eeg, tmp_path):
    source = write_edf(tmp_path / "in.edf", eeg)
    result = jaxfill.repair(source)
    source.write_bytes(source.read_bytes()[:-2])
    with pytest.raises(jaxfill.InputError, match="has changed"):
        result.save(tmp_path / "out.edf")
    assert [path.name for path in tmp_path.iterdir()] == ["in.edf"]


def test_a_full_disk_leaves_the_old_output_whole(eeg, damaged, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    result = jaxfill.repair(write_edf(tmp_path / "in.edf", eeg, damaged), method="linear")
    (tmp_path / "out.edf").write_text("earlier")
    monkeypatch.setattr("jaxfill.io.edf.write._insert_fills", fail)
    with pytest.raises(jaxfill.InputError, match="No space left"):
        result.save(tmp_path / "out.edf", overwrite=True)
    assert (tmp_path / "out.edf").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("length", [4800, 4780, 4783])
def test_a_raw_is_converted_with_a_note_on_the_rounding(eeg, tmp_path, length):
    raw = as_raw(eeg).crop(tmax=(length - 1) / 160).set_meas_date(1e9)
    raw.set_annotations(mne.Annotations([3], [1], ["task"]))
    result = jaxfill.repair(raw, bads=["Cz"], method="spline")
    notes = result.save(tmp_path / "out.edf")
    written = mne.io.read_raw_edf(tmp_path / "out.edf")
    assert "rounded" in notes[0]
    assert (written.info["sfreq"], written.info["meas_date"]) == (160, raw.info["meas_date"])
    assert written.n_times - length == (length == 4783)
    np.testing.assert_allclose(written.get_data()[:, :length], result.data, rtol=0, atol=5e-9)
    assert set(written.annotations.description) - {"BAD_ACQ_SKIP"} == {"task"}


def test_an_array_is_saved_in_its_own_numbers(eeg, tmp_path):
    result = repair(eeg, scattered(eeg.data.shape), method="linear")
    result.save(tmp_path / "out.edf")
    written = [signal.data for signal in edfio.read_edf(tmp_path / "out.edf").signals]
    np.testing.assert_allclose(written, result.data, rtol=0, atol=5e-9)


def test_an_event_with_the_separators_of_edf_stays_one_event(eeg, tmp_path):
    raw = as_raw(eeg).set_annotations(mne.Annotations([1], [2], ["a\x14b\x15c"]))
    jaxfill.repair(raw, method="linear").save(tmp_path / "a.edf")
    assert [note.text for note in edfio.read_edf(tmp_path / "a.edf").annotations] == ["a b c"]
