"""What FieldTrip, EDFlib and MNE-Python ask of an EDF or BDF that we wrote."""

import edfio
import mne
import numpy as np
import pyedflib
import pytest
from format_files import header_of, rewrite_header

import jaxfill
from jaxfill.io.edf.header import Header, annotation_signal

NOISE = np.random.default_rng(0).normal(0, 20, (2, 400))
MISSING = (np.arange(3) == 1)[:, None] & (np.abs(np.arange(400) - 200) < 10)
CODES = np.repeat([0, 5, 0, 4100, 0, 7, 255, 0], 50)


def write(path, annotations=None, status=CODES, **trigger):
    file, signal = (
        (edfio.Edf, edfio.EdfSignal) if path.suffix == ".edf" else (edfio.Bdf, edfio.BdfSignal)
    )
    signals = [
        signal(row, 100, label=name, physical_dimension="uV", physical_range=(-500, 500))
        for name, row in zip(("Cz", "Pz"), NOISE, strict=True)
    ]
    ranges = dict.fromkeys(("physical_range", "digital_range"), (-32768, 32767))
    words = status.astype(np.int16 if path.suffix == ".edf" else np.int32)
    signals.append(signal.from_digital(words, 100, **({"label": "Status"} | ranges | trigger)))
    file(signals, annotations=annotations).write(path)
    return path


def mend(source, mask=MISSING):
    out = source.with_stem("out")
    return out, jaxfill.repair(source, mask=mask, method="linear").save(out)


def sizes(path):
    return [int(signal["samples per record"]) for signal in header_of(path).signals]


def edflib_texts(path):
    with pyedflib.EdfReader(str(path)) as reader:
        return sorted(reader.readAnnotations()[2])


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
@pytest.mark.parametrize(
    "trigger",
    [
        {"physical_dimension": "uV"},
        {"physical_dimension": "mV", "physical_range": (-3276.8, 3276.7)},
        {"physical_range": (0, 65535), "label": "TRIGGER"},
    ],
)
def test_a_trigger_channel_is_read_as_mne_python_reads_it(tmp_path, suffix, trigger):
    source = write(tmp_path / f"in{suffix}", status=CODES - 30 * (CODES == 7), **trigger)
    theirs, ours = mne.io.read_raw(source), jaxfill.repair(source, method="linear").to_mne()
    assert np.array_equal(ours.get_data("stim"), theirs.get_data("stim"))
    assert len(mne.find_events(ours)) == len(mne.find_events(theirs)) > 1


def test_the_signals_of_a_marked_bdf_share_one_rate_as_fieldtrip_needs(tmp_path):
    out, (note,) = mend(write(tmp_path / "in.bdf"))
    assert sizes(out) == [100] * 4
    assert "FieldTrip opens" in note
    assert edflib_texts(out) == ["~jaxfill filled@@Pz"]


def test_a_conversion_to_bdf_has_an_annotation_signal_only_where_it_needs_one(tmp_path):
    result = jaxfill.repair(write(tmp_path / "in.edf"), method="linear")
    result.save(tmp_path / "plain.bdf")
    jaxfill.repair(tmp_path / "in.edf", mask=MISSING, method="linear").save(tmp_path / "marked.bdf")
    assert (sizes(tmp_path / "plain.bdf"), sizes(tmp_path / "marked.bdf")) == ([100] * 3, [100] * 4)
    assert edflib_texts(tmp_path / "plain.bdf") == []


def test_more_marks_than_a_bdf_holds_at_its_rate_are_all_kept_with_a_note(tmp_path):
    many = (np.arange(3) < 2)[:, None] & (np.arange(400) % 8 == 4)
    out, (note,) = mend(write(tmp_path / "in.bdf"), many)
    assert "FieldTrip refuses" in note
    assert len(edflib_texts(out)) == 100


def test_marks_join_the_annotations_and_a_repaired_bad_one_is_renamed(tmp_path):
    own = [(0.5, None, "go"), (1, 0.2, "BAD_pop@@Cz"), (3, 0.1, "BAD_move"), (3.5, None, "über")]
    source = write(tmp_path / "in.edf", [edfio.EdfAnnotation(*each) for each in own])
    out, _ = mend(source)
    assert header_of(out).indices(annotations=True) == [3]
    assert edflib_texts(out) == [
        "BAD_move",
        "go",
        "über",
        "ÿjaxfill filled@@Cz",
        "ÿjaxfill filled@@Pz",
        "ÿjaxfill repaired BAD_pop@@Cz",
    ]
    ids = mne.events_from_annotations(mne.io.read_raw(out))[1]
    assert (ids["go"], ids["über"]) == (1, 2)


def test_marks_in_a_second_signal_are_read_and_merged_into_the_first(tmp_path):
    source = write(tmp_path / "in.edf", [edfio.EdfAnnotation(0.5, None, "go")])
    header = header_of(source)
    records = np.frombuffer(source.read_bytes()[header.size :], np.uint8).reshape(4, -1)
    old = b"+1\x150.5\x14jaxfill filled@@Cz\x14\0".ljust(4 * 40, b"\0")
    source.write_bytes(
        Header(header.file, (*header.signals, annotation_signal(20, 2))).to_bytes()
        + np.hstack([records, np.frombuffer(old, np.uint8).reshape(4, -1)]).tobytes()
    )
    assert ("jaxfill filled", ("Cz",)) in [
        (event.description, event.ch_names) for event in jaxfill.read(source).events
    ]
    out, _ = mend(source)
    assert header_of(out).indices(annotations=True) == [3]
    assert edflib_texts(out) == ["go", "jaxfill filled@@Cz", "~jaxfill filled@@Pz"]
    assert np.array_equal(mne.io.read_raw(out).get_data("Status")[0], CODES)


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
@pytest.mark.parametrize(
    ("field", "words", "expected", "is_noted"),
    [
        ("recording", "", "Startdate 02-MAR-2002 X X X", False),
        ("recording", "Lab 3", "Startdate 02-MAR-2002 X X X Lab 3", False),
        ("recording", "Startdate 02-MAR-2002 a b c", "Startdate 02-MAR-2002 a b c", False),
        ("recording", "Startdate 02-MAR-2002", "Startdate 02-MAR-2002 X X X Startdate 02-", False),
        (
            "recording",
            "Startdate 03-MAR-2002 a b c",
            "Startdate 02-MAR-2002 X X X Startdate",
            False,
        ),
        ("recording", "word " * 16, "Startdate 02-MAR-2002 X X X word word", True),
        ("patient", "p1 M 45-ABC-1950 Doe", "X X X X p1 M 45-ABC-1950 Doe", False),
        ("patient", "Müller, Zoë", "X X X X Muller, Zoe", True),
        ("patient", "Müller".encode().decode("latin-1"), "X X X X Muller", True),
        ("patient", "p" * 80, "X X X X ppp", True),
        ("patient", "p1" + "\0" * 78, "X X X X p1", False),
    ],
)
def test_edflib_opens_the_repair_whatever_the_header_said(
    tmp_path, suffix, field, words, expected, is_noted
):
    source = write(tmp_path / f"in{suffix}")
    rewrite_header(source, date="02.03.02", **{field: words})
    rewrite_header(source, 0, unit="\N{MICRO SIGN}V", transducer="Électrode")
    out, notes = mend(source)
    assert edflib_texts(out) == ["~jaxfill filled@@Pz"]
    assert header_of(out).file[field].startswith(expected)
    assert any("shortened or respelt" in note for note in notes) == is_noted
    assert jaxfill.read(out).start_time == jaxfill.read(source).start_time
    assert np.array_equal(
        mne.io.read_raw(out).get_data("Cz"), mne.io.read_raw(source).get_data("Cz")
    )


def test_an_event_stays_at_its_sample_where_the_rate_is_rounded(tmp_path):
    sfreq, place = 1.2345678, 3990
    raw = mne.io.RawArray(np.resize(NOISE, (1, 4000)), mne.create_info(["Cz"], sfreq, "eeg"))
    raw.set_annotations(mne.Annotations([place / sfreq], [0], ["two\nlines"]))
    notes = jaxfill.repair(raw, method="linear", detect="marked").save(tmp_path / "out.edf")
    back = mne.io.read_raw(tmp_path / "out.edf")
    assert any("rate" in note for note in notes)
    assert back.annotations.description.tolist() == ["two lines"]
    assert back.annotations.onset[0] * back.info["sfreq"] == pytest.approx(place, abs=1e-5)
