"""What the specifications of EDF+, BioSemi, NWB, BIDS and WFDB ask, as other readers see it."""

import json
from datetime import UTC, datetime
from pathlib import Path

import edfio
import h5py
import mne
import numpy as np
import pyedflib
import pynwb
import pytest
import vendor_files
import wfdb
from format_files import header_of, rewrite_header

import jaxfill
from jaxfill import cli
from jaxfill.core.events import Event
from jaxfill.io.mne.objects import from_mne

NAMES = ["C3", "Cz", "C4"]
NOISE = np.random.default_rng(0).normal(0, 20, (3, 1000))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small_raw():
    return mne.io.RawArray(1e-6 * NOISE, mne.create_info(NAMES, 100, "eeg"))


def gap(rows, start, stop):
    mask = np.zeros(NOISE.shape, bool)
    mask[rows, start:stop] = True
    return mask


def mend(data, out, **options):
    return jaxfill.repair(data, **{"method": "linear", "max_gap": 3} | options).save(out)


def write_edf(name, annotations=None, status=None):
    file, signal = (edfio.Edf, edfio.EdfSignal) if status is None else (edfio.Bdf, edfio.BdfSignal)
    signals = [
        signal(row, 100, label=label, physical_dimension="uV", physical_range=(-500, 500))
        for label, row in zip(NAMES, NOISE, strict=True)
    ]
    if status is not None:
        words = ((status + 2**23) % 2**24 - 2**23).astype(float)
        signals.append(signal(words, 100, label="Status", physical_range=(-(2**23), 2**23 - 1)))
    file(signals, annotations=annotations).write(name)
    return Path(name)


def paused_edf(*notes):
    """The last two seconds come after a pause of 80 s."""
    path = write_edf("in.edf", [edfio.EdfAnnotation(*note) for note in notes])
    content = path.read_bytes()
    for old in (b"8", b"9"):
        stamp = b"+" + old + b"\x14\x14\0"
        content = content.replace(stamp + b"\0", b"+8" + stamp[1:])
    path.write_bytes(content)
    rewrite_header(path, reserved="EDF+D")
    return path


def test_marks_of_a_discontinuous_edf_are_on_its_clock():
    source = paused_edf((7, 82, "BAD_pop@@Cz"), (1, 1, "task"))
    assert jaxfill.read(source).events[1] == Event(7, 2, "BAD_pop", ("Cz",))
    mend(source, "out.edf")
    assert edfio.read_edf("out.edf").annotations[1:] == (
        (7, 1, "~jaxfill filled@@Cz"),
        (7, 82, "~jaxfill repaired BAD_pop@@Cz"),
        (88, 1, "~jaxfill filled@@Cz"),
    )
    assert jaxfill.read("out.edf").estimated[1].tolist() == [[700, 900]]
    assert from_mne(mne.io.read_raw(source).crop(2)).breaks == (6,)


def test_an_earlier_release_s_mark_across_a_pause_keeps_its_samples():
    source = paused_edf((0, 10, "~jaxfill filled@@Cz"))
    assert jaxfill.read(source).estimated[1].tolist() == [[0, 1000]]


@pytest.mark.parametrize("year", [1975, 2024, 2150])
def test_a_date_keeps_its_century_in_edf(year):
    date = datetime(year, 3, 2, 10, 30)
    mend(small_raw().set_meas_date(date.replace(tzinfo=UTC)), "one.edf")
    if year > 2084:
        rewrite_header(Path("one.edf"), date="02.03.yy")
    mend("one.edf", "two.edf", mask=gap(0, 10, 20))
    with pyedflib.EdfReader("two.edf") as reader:
        assert reader.getStartdatetime() == jaxfill.read("one.edf").start_time == date
    assert mne.io.read_raw("two.edf").info["meas_date"].year == year


@pytest.mark.parametrize(("year", "name"), [(1920, "out.edf"), (2150, "out_raw.fif")])
def test_a_date_that_a_format_cannot_hold_is_named(year, name):
    notes = mend(small_raw().set_meas_date(datetime(year, 3, 2, tzinfo=UTC)), name)
    assert f"{year}-03-02 is not stored" in " ".join(notes)
    np.testing.assert_allclose(mne.io.read_raw(name).get_data(), 1e-6 * NOISE, atol=1e-8)


@pytest.mark.parametrize(
    ("sfreq", "suffix"), [(30_000, ".edf"), (2048, ".bdf"), (600.614990234375, ".edf")]
)
def test_a_record_has_at_most_61440_bytes(sfreq, suffix):
    data = np.random.default_rng(0).normal(0, 1e-5, (256, 6000))
    raw = mne.io.RawArray(data, mne.create_info(256, sfreq, "eeg"))
    raw.set_annotations(mne.Annotations(np.linspace(0, 0.19, 300), 0, "a long text " * 3))
    mend(raw, out := Path(f"out{suffix}"), detect="marked")
    header = header_of(out)
    assert header.width * header.columns()[-1].stop <= 61_440
    with pyedflib.EdfReader(str(out)) as reader:
        assert reader.getSampleFrequency(0) == pytest.approx(
            sfreq, rel=1e-6 if sfreq % 1 else 1e-12
        )
        np.testing.assert_allclose(reader.readSignal(255)[:6000], 1e6 * data[255], atol=0.01)


@pytest.mark.parametrize("kind", ["physical", "digital"])
def test_a_signal_without_a_range_passes_through(kind):
    source = write_edf("in.edf")
    words = edfio.read_edf(source).signals[1].digital.copy()
    rewrite_header(source, 1, **{f"{kind}_minimum": "0", f"{kind}_maximum": "0"})
    result = jaxfill.repair(source)
    result.save("out.edf")
    assert Path("out.edf").read_bytes() == source.read_bytes()
    assert np.array_equal(result.get_channel("Cz"), words)
    assert "Cz no physical or no digital range" in result.summary["notes"][0]
    mend(
        source,
        "named.edf",
        bads="Cz",
        kind={"Cz": "eeg"},
        method="neighbours",
        positions="easycap-M1",
    )
    assert 5 < edfio.read_edf("named.edf").signals[1].data.std() < 30


@pytest.mark.parametrize(
    ("settings", "breaks"),
    [(0x980000, (3, 7.5)), (0, ()), (np.arange(1000) // 400 << 17 | 1 << 20, ())],
    ids=["BioSemi", "codes of 17 bits", "codes of 24 bits"],
)
def test_biosemi_s_status_shows_where_saving_was_resumed(settings, breaks):
    status = np.zeros(1000, int) + settings
    status[300:400] += 2**16
    status[750] += 2**16
    source = write_edf("in.bdf", status=status)
    assert jaxfill.read(source).breaks == from_mne(mne.io.read_raw(source)).breaks == breaks
    texts = jaxfill.repair(source, method="linear").to_mne().annotations.description
    assert list(texts).count("EDGE boundary") == len(breaks)
    mend(mne.io.read_raw(source), "out_raw.fif")
    assert jaxfill.read("out_raw.fif").breaks == breaks


def write_nwb(**clock):
    content = pynwb.NWBFile("a", "b", datetime(2020, 1, 1, tzinfo=UTC))
    group = content.create_electrode_group("g", "c", "d", content.create_device("amplifier"))
    content.add_electrode_column("label", "e")
    for name in NAMES:
        content.add_electrode(location="f", group=group, label=name)
    rows = content.create_electrode_table_region([0, 1, 2], "all")
    series = pynwb.ecephys.ElectricalSeries(
        name="eeg", data=1e-6 * NOISE.T, electrodes=rows, **(clock or {"rate": 100.0})
    )
    content.add_acquisition(series)
    content.add_invalid_times_column("who", "g")
    content.add_invalid_time_interval(1.0, 1.5, ["motion", "cable"], series, who="a")
    content.add_invalid_time_interval(7.5, 88.5, ["motion"], series, who="b")
    with pynwb.NWBHDF5IO("in.nwb", "w") as file:
        file.write(content)
    return "in.nwb"


def invalid_times(path):
    assert not pynwb.validate(path=path)
    with pynwb.NWBHDF5IO(path) as file:
        table = file.read().invalid_times
        rows = table.to_dataframe().to_dict("records") if table else []
    return [(r["start_time"], r["stop_time"], list(r.get("tags", ()))) for r in rows]


def test_invalid_times_of_nwb_are_bad_spans_and_gaps_that_were_left_join_them():
    source = write_nwb(timestamps=np.arange(1000) / 100 + 80 * (np.arange(1000) >= 800))
    bad = [(e.onset, e.duration, e.is_bad) for e in jaxfill.read(source).events]
    assert bad == [(1, 0.5, True), (7.5, pytest.approx(1), True)]
    theirs = invalid_times(source)
    mend(source, "one.nwb", mask=gap([0, 1, 2], 300, 500), max_gap=1)
    assert invalid_times("one.nwb") == [theirs[0], (3, 5, []), theirs[1]]
    assert len(jaxfill.read("one.nwb").events) == 5
    mend("one.nwb", "two.nwb")
    assert invalid_times("two.nwb") == theirs
    with h5py.File("two.nwb") as file:
        dates = [datetime.fromisoformat(date.decode()) for date in file["file_create_date"]]
    assert (len(dates), sorted(dates)) == (3, dates)


def test_a_conversion_to_nwb_has_its_bad_spans_as_invalid_times():
    notes = mne.Annotations([2, 4], [1, 0.5], ["BAD_move", "BAD_pop"], ch_names=[[], ["Cz"]])
    mend(small_raw().set_annotations(notes), "out.nwb")
    assert invalid_times("out.nwb") == [(2, 3, [])]
    assert [e.description for e in jaxfill.read("out.nwb").events if e.is_bad] == ["BAD_move"]


def test_a_derivative_has_its_scans_and_stimuli_and_no_link_dangles():
    stem, link = "bids/sub-1/eeg/sub-1_", "sub-1/anat/sub-1_T1w.nii"
    texts = {
        "bids/dataset_description.json": '{"Name": "a", "DatasetLinks": {"atlas": "../atlas"}}',
        "bids/stimuli/faces/a.png": "picture",
        "bids/stimuli/unused.png": "picture",
        "bids/sub-1/sub-1_scans.tsv": "filename\tacq_time\nanat/sub-1_T1w.nii\tn/a\n"
        "eeg/sub-1_task-a_eeg.edf\t2020-01-01T10:00:00\neeg/sub-1_task-b_eeg.edf\tn/a\n"
        "eeg/sub-1_task-c_eeg.head\tn/a\n",
        f"{stem}task-a_events.tsv": "onset\tduration\tstim_file\n1\t0\tfaces/a.png\n2\t0\t../x\n",
        f"{stem}task-b_eeg.edf": "damaged",
        f"{stem}coordsystem.json": json.dumps(
            {"IntendedFor": [link[6:], f"/{link}", f"bids::{link}", "bids:atlas:a.nii"]}
        ),
    }
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    write_edf(f"{stem}task-a_eeg.edf")
    nicolet = vendor_files.nicolet(Path())
    for file in (nicolet, nicolet.with_suffix(".head")):
        file.rename(f"{stem}task-c_eeg{file.suffix}")
    cli.main(["repair", "bids", "--out=out", "--method=linear"])
    assert Path("out/sub-1/sub-1_scans.tsv").read_text().splitlines()[1:] == [
        "eeg/sub-1_task-a_desc-repaired_eeg.edf\t2020-01-01T10:00:00",
        "eeg/sub-1_task-c_desc-repaired_eeg.vhdr\tn/a",
    ]
    assert Path("out/sub-1/eeg/sub-1_task-c_desc-repaired_eeg.vhdr").exists()
    assert list(Path("out/stimuli").rglob("*.*")) == [Path("out/stimuli/faces/a.png")]
    frame = json.loads(Path("out/sub-1/eeg/sub-1_coordsystem.json").read_text())
    assert frame["IntendedFor"] == [f"bids:raw:{link}"] * 3 + ["bids:atlas:a.nii"]
    links = json.loads(Path("out/dataset_description.json").read_text())["DatasetLinks"]
    assert links["atlas"] == Path("atlas").resolve().as_uri()


def write_wfdb(name, fmt="16", gain=10.0):
    wfdb.wrsamp(
        name, 100, ["uV"] * 3, NAMES, NOISE.T, fmt=[fmt] * 3, adc_gain=[gain] * 3, baseline=[0] * 3
    )
    return Path(f"{name}.hea")


def test_every_wfdb_annotator_is_copied_and_what_is_none_is_named():
    source = write_wfdb("a")
    wfdb.wrann("a", "mine", np.array([7, 90_000]), ["N", "+"], aux_note=["", "(AFIB"], fs=100)
    for name in ("a.xws", "b.xws"):
        Path(name).write_bytes(b"settings\0\0\1\0\0\0")
    (note,) = mend(source, "b.hea")
    assert Path("b.mine").read_bytes() == Path("a.mine").read_bytes()
    assert note.endswith("not copied: a.xws.")
    jaxfill.repair(small_raw(), method="linear").save("b.hea", overwrite=True)
    assert sorted(path.name for path in Path().glob("b.*")) == ["b.dat", "b.hea", "b.xws"]


def test_the_annotations_of_a_wfdb_segment_go_with_it():
    write_wfdb("part")
    Path("a.hea").write_text("a/2 3 100 1100\npart 1000\n~ 100\n")
    wfdb.wrann("part", "abp", np.array([7]), ["N"])
    mend("a.hea", "b.hea", max_gap=0)
    assert wfdb.rdann("b_0001", "abp").sample.tolist() == [7]


@pytest.mark.parametrize("is_copy", [False, True])
def test_a_wfdb_header_declares_the_bits_that_its_values_need(is_copy):
    source = write_wfdb("a", "24", 1e5)
    source.write_text(source.read_text().replace("/uV 24 ", "/uV 0 "))
    mend(source if is_copy else small_raw(), "b.hea", mask=gap(0, 10, 20))
    record = wfdb.rdrecord("b", physical=False)
    ranges = 2.0 ** (np.array(record.adc_res) - 1)
    largest = np.abs(record.d_signal - record.adc_zero).max(axis=0)
    assert np.all((ranges / 2 <= largest) & (largest < ranges))
