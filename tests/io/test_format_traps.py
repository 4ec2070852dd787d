"""What each binary format can get wrong, on files that other libraries wrote."""

import pickle

import edfio
import h5py
import mne
import numpy as np
import pynwb
import pytest
import scipy.io
from format_files import COUNTS, MISSING, RNG, write_brainvision, write_eeglab
from support import as_raw, write_wfdb

import jaxfill
from jaxfill.io import guards


def mend(path, out, **options):
    result = jaxfill.repair(path, **({"mask": MISSING, "method": "linear"} | options))
    result.save(out)
    return result


def test_bdf_stays_24_bit_under_offsets_and_its_status_bits_are_untouched(tmp_path):
    full = (-(2**23), 2**23 - 1)
    stored = [*(COUNTS[:2] + np.array([[1_500_000], [-900_000]])), RNG.integers(*full, 400)]
    signals = [
        edfio.BdfSignal.from_digital(
            row.astype(np.int32),
            100,
            label=name,
            physical_dimension=unit,
            physical_range=ends,
            digital_range=full,
        )
        for row, name, unit, ends in zip(
            stored,
            ("Cz", "Pz", "Status"),
            ("uV", "uV", "Boolean"),
            ((-262144, 262143), (-262144, 262143), full),
            strict=True,
        )
    ]
    edfio.Bdf(signals).write(tmp_path / "in.bdf")
    result = mend(tmp_path / "in.bdf", tmp_path / "out.bdf")
    assert result.data[0].mean() == pytest.approx(1_500_000 / 32e6, rel=1e-3)
    back = edfio.read_bdf(tmp_path / "out.bdf")
    digital = np.array([signal.digital for signal in back.signals])
    assert np.array_equal(digital != stored, MISSING)
    assert [note.text for note in back.annotations] == ["~jaxfill filled@@Pz"]


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
def test_brainvision_keeps_its_integers_and_its_text(tmp_path, orientation):
    result = mend(write_brainvision(tmp_path, orientation=orientation), tmp_path / "b.vhdr")
    assert np.flatnonzero(result.filled[2]).tolist() == [10, 11, 12, 13, 14]
    theirs = mne.io.read_raw(tmp_path / "b.vhdr").get_data()
    np.testing.assert_allclose(
        theirs[~result.filled], (COUNTS * [[0.5e-6], [1e-6], [0.1e-6]])[~result.filled], rtol=1e-6
    )
    assert (tmp_path / "b.eeg").stat().st_size == 2 * COUNTS.size
    assert "Müller's lab" in (tmp_path / "b.vhdr").read_text(encoding="utf-8")


def test_brainvision_turns_to_floats_rather_than_clip_a_fill(tmp_path):
    source = write_brainvision(tmp_path, counts=10 * COUNTS)
    result = mend(source, tmp_path / "b.vhdr", mask=None, bads=["C4"], method="neighbours")
    back = jaxfill.read(tmp_path / "b.vhdr").get_data()
    assert np.array_equal(back[:2], jaxfill.read(source).get_data()[:2])
    np.testing.assert_allclose(back[2], result.data[2], rtol=1e-6)


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize(
    ("inside", "nested", "events"),
    [(True, True, 2), (False, False, 2), (False, True, 1), (True, False, 0)],
)
def test_eeglab_keeps_its_kind_of_mat_file_and_every_field(
    tmp_path, version, inside, nested, events
):
    from pymatreader import read_mat

    source = write_eeglab(tmp_path, COUNTS / 3 if inside else "a.fdt", version, nested, events)
    result = mend(source, tmp_path / "b.set")
    (tmp_path / "a.fdt").unlink()
    theirs = mne.io.read_raw_eeglab(tmp_path / "b.set", preload=True)
    np.testing.assert_allclose(
        theirs.get_data()[~MISSING], 1e-6 * (COUNTS / (3 if inside else 1))[~MISSING], rtol=1e-12
    )
    assert theirs.annotations.description.tolist() == ["go"] * events + ["~jaxfill filled"]
    assert theirs.annotations.onset[-1] == pytest.approx(
        result.summary["channels"][1]["found"][0]["onset"]
    )
    fields = read_mat(tmp_path / "b.set")
    fields = fields["EEG"] if nested else fields
    assert h5py.is_hdf5(tmp_path / "b.set") == (version == "7.3")
    assert (fields["history"], fields["icaweights"].tolist()) == (
        "pop_loadset()",
        np.eye(3).tolist(),
    )
    assert not events or fields["event"]["rt"][0] == 0.3


def test_brainvision_with_bytes_before_the_samples_is_refused_and_not_misread(tmp_path):
    path = write_brainvision(tmp_path)
    path.write_bytes(path.read_bytes().replace(b"INT_16", b"INT_16\r\nDataOffset=6"))
    with pytest.raises(jaxfill.InputError, match="DataOffset"):
        jaxfill.read(path)


def write_nwb(path, **timing):
    from datetime import UTC, datetime

    content = pynwb.NWBFile("test", "id", datetime(2020, 1, 1, tzinfo=UTC))
    group = content.create_electrode_group(
        "grid", "grid", "cortex", content.create_device("amplifier")
    )
    for index in range(3):
        content.add_electrode(x=10.0 * index, y=30.0, z=40.0, location="cortex", group=group)
    series = pynwb.ecephys.ElectricalSeries(
        name="raw",
        data=pynwb.H5DataIO(COUNTS.T.astype(np.int16), compression="gzip"),
        electrodes=content.create_electrode_table_region([0, 1, 2], "all"),
        conversion=2e-7,
        channel_conversion=[1.0, 4.0, 0.5],
        offset=-1e-3,
        **(timing or {"rate": 100.0}),
    )
    content.add_acquisition(series)
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(content)
    return path


def test_nwb_gains_and_offset_are_applied_and_inverted_and_the_file_stays_valid(tmp_path):
    result = mend(write_nwb(tmp_path / "a.nwb"), tmp_path / "b.nwb")
    volts = 2e-7 * COUNTS * [[1], [4], [0.5]] - 1e-3
    np.testing.assert_allclose(result.data[~MISSING], volts[~MISSING], atol=1e-10)
    assert not pynwb.validate(path=tmp_path / "b.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "b.nwb") as file:
        content = file.read()
        np.testing.assert_allclose(
            content.acquisition["raw"].get_data_in_units().T, result.data, atol=5e-7
        )
        assert np.array_equal(content.acquisition["raw"].data[:].T[~MISSING], COUNTS[~MISSING])
        assert content.intervals["jaxfill"].to_dataframe().values.tolist() == [
            [1.91, pytest.approx(2.1), "~jaxfill filled", "1"]
        ]


@pytest.mark.parametrize(("column", "flags"), [("good", [1, 0, 1]), ("bad", [0, 1, 0])])
def test_nwb_marks_the_electrodes_that_its_table_calls_bad(tmp_path, column, flags):
    with pynwb.NWBHDF5IO(write_nwb(tmp_path / "a.nwb"), "a") as file:
        content = file.read()
        content.add_electrode_column(column, column, data=np.array(flags, bool))
        file.write(content)
    marked = jaxfill.read(tmp_path / "a.nwb").marked
    assert {row: spans.tolist() for row, spans in marked.items() if len(spans)} == {1: [[0, 400]]}


def test_nwb_times_count_from_their_reference_and_not_from_the_session_s_start(tmp_path):
    with h5py.File(write_nwb(tmp_path / "a.nwb", rate=100.0, starting_time=5.0), "r+") as file:
        del file["timestamps_reference_time"]
        file["timestamps_reference_time"] = "2020-01-01T09:00:00+00:00"
    assert f"{jaxfill.read(tmp_path / 'a.nwb').start_time:%H:%M:%S}" == "09:00:05"


def test_nwb_timestamps_give_the_rate_the_pauses_and_the_times_of_the_marks(tmp_path):
    source = write_nwb(
        tmp_path / "a.nwb", timestamps=5 + np.arange(400) / 100 + 60 * (np.arange(400) >= 100)
    )
    assert (jaxfill.read(source).sfreq, jaxfill.read(source).breaks) == (100, (1.0,))
    mend(source, tmp_path / "b.nwb")
    with h5py.File(tmp_path / "b.nwb") as file:
        assert file["intervals/jaxfill/start_time"][0] == pytest.approx(66.91)
    assert jaxfill.read(tmp_path / "b.nwb").events[0].onset == pytest.approx(1.91)


@pytest.mark.parametrize(
    "array",
    [COUNTS, COUNTS.T.copy(), np.asfortranarray(COUNTS, np.float32), COUNTS.T.astype(">f8")],
)
def test_an_array_keeps_its_axes(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", Y=array, fs=[100, 100], other=np.array([{"kept": 1}]))
    for suffix, load in ((".npy", np.load), (".npz", lambda path: np.load(path)["Y"])):
        result = mend(tmp_path / f"a{suffix}", tmp_path / f"b{suffix}", sfreq=100)
        assert np.array_equal(result.data[~MISSING], COUNTS[~MISSING])
        assert np.array_equal(
            load(tmp_path / f"b{suffix}"), result.data if len(array) == 3 else result.data.T
        )
    assert np.load(tmp_path / "b.npz").files == ["fs", "other", "Y"]
    with pytest.raises(jaxfill.InputError, match="--sfreq"):
        jaxfill.read(tmp_path / "a.npy")


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.array([{}] * 100))
    np.savez(tmp_path / "a.npz", data=np.array([{}] * 100))
    monkeypatch.setattr(pickle, "load", pytest.fail)
    for name, cause in (("a.npy", "holds object"), ("a.npz", "which of its plain arrays")):
        with pytest.raises(jaxfill.InputError, match=cause):
            jaxfill.read(tmp_path / name, 100)


def test_another_format_that_mne_reads_serves_as_input(tmp_path):
    (tmp_path / "a.lay").write_text(
        "[FileInfo]\nFile=a.dat\nFileType=Interleaved\nSamplingRate=100\nHeaderLength=0\nCalibration=0.5\n"
        "WaveformCount=3\nDataType=0\n[ChannelMap]\nC3=1\nCz=2\nC4=3\n[Patient]\nSex=m\nHand=r\n"
        "BirthDate=01/01/90\nTestDate=01/01/2020\nTestTime=10:00:00\n"
    )
    COUNTS.T.astype("<i2").tofile(tmp_path / "a.dat")
    mend(tmp_path / "a.lay", tmp_path / "b.fif")
    np.testing.assert_allclose(
        jaxfill.read(tmp_path / "b.fif").get_data()[~MISSING],
        0.5e-6 * COUNTS[~MISSING],
        rtol=1e-6,
    )


def test_fif_keeps_its_first_sample_and_its_info(eeg, tmp_path):
    raw = as_raw(eeg).crop(2, 6)
    raw.info["bads"], raw.info["description"] = ["Cz"], "kept"
    raw.annotations.append(3, 0.5, "go")
    for entry in raw.info["chs"]:
        entry["cal"] = 1e-7
    raw.save(tmp_path / "a_raw.fif", fmt="short")
    mend(tmp_path / "a_raw.fif", tmp_path / "b_raw.fif", mask=None, method="spline")
    old, new = (mne.io.read_raw(tmp_path / f"{name}_raw.fif") for name in "ab")
    assert (new.first_samp, new.info["description"][:5], new.info["bads"]) == (320, "kept\n", [])
    assert dict(zip(new.annotations.description, new.annotations.onset, strict=True)) == {"go": 3}
    assert np.array_equal(new.get_data("Pz"), old.get_data("Pz"))


def small_wfdb(folder):
    write_wfdb(folder, "a", dict(zip(("I", "II", "V"), COUNTS / 1e3, strict=True)), 100)
    return folder / "a.hea"


@pytest.mark.parametrize(
    ("write", "samples", "size"),
    [
        (write_brainvision, "a.eeg", 6),
        (lambda folder: write_eeglab(folder, "a.fdt"), "a.fdt", 12),
        (small_wfdb, "a.dat", 6),
    ],
)
def test_whole_samples_of_a_file_that_is_cut_short_are_recovered(tmp_path, write, samples, size):
    source = write(tmp_path)
    whole = jaxfill.read(source).get_data()
    (tmp_path / samples).write_bytes((tmp_path / samples).read_bytes()[: 300 * size + 3])
    result = mend(source, source.with_stem("b"), mask=None)
    assert "3 s" in result.summary["notes"][0]
    back = jaxfill.read(source.with_stem("b"))
    assert not back.notes
    assert np.array_equal(back.get_data()[:2], whole[:2, :300])


@pytest.mark.parametrize("name", ["../a.eeg", "..\\a.eeg", "C:a.eeg", "ABSOLUTE"])
def test_a_name_in_a_header_cannot_lead_out_of_its_folder(tmp_path, name):
    (inner := tmp_path / "inner").mkdir()
    write_brainvision(tmp_path)
    name = str(tmp_path / "a.eeg") if name == "ABSOLUTE" else name
    header = small_wfdb(inner)
    header.write_text(header.read_text().replace("a.dat", name))
    for source in (write_brainvision(inner, data=name), write_eeglab(inner, name), header):
        with pytest.raises(jaxfill.InputError, match=r"own folder|as WFDB"):
            jaxfill.read(source)


@pytest.mark.parametrize("how", ["link", "storage"])
def test_hdf5_cannot_lead_to_another_file(tmp_path, how):
    with h5py.File(write_nwb(tmp_path / "a.nwb"), "r+") as file:
        del file["acquisition/raw/data"]
        if how == "link":
            file["acquisition/raw/data"] = h5py.ExternalLink("other.nwb", "acquisition/raw/data")
        else:
            file.create_dataset(
                "acquisition/raw/data", (400, 3), "i2", external=str(tmp_path / "other")
            )
    with pytest.raises(jaxfill.InputError, match="lies in another file"):
        jaxfill.read(tmp_path / "a.nwb")


def test_an_absurd_size_is_refused_at_once(tmp_path):
    with h5py.File(write_nwb(tmp_path / "a.nwb"), "r+") as file:
        del file["acquisition/raw/data"]
        file.create_dataset("acquisition/raw/data", (10**9, 3), "i2", chunks=(1000, 3))
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 3}
        )
    header = small_wfdb(tmp_path)
    header.write_text(header.read_text().replace("a 3 100 400", f"a 3 100 {10**14}"))
    for source in (
        write_brainvision(tmp_path, count=10**9),
        tmp_path / "a.nwb",
        tmp_path / "a.npy",
        header,
    ):
        with pytest.raises(jaxfill.InputError, match=r"claims|too short"):
            jaxfill.read(source, 100)


def test_the_long_header_of_an_array_is_read_unless_its_length_is_absurd(tmp_path):
    with (path := tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array(file, COUNTS, version=(2, 0))
    assert np.array_equal(jaxfill.read(path, 100).get_data(), COUNTS)
    content = path.read_bytes()
    path.write_bytes(content[:8] + b"\xff" * 4 + content[12:])
    with pytest.raises(jaxfill.InputError, match="claims a header of 4294967295 bytes"):
        jaxfill.read(path, 100)


def test_a_fif_whose_tags_go_in_a_circle_is_refused(eeg, tmp_path):
    as_raw(eeg).save(path := tmp_path / "a_raw.fif", verbose=False)
    content = path.read_bytes()
    second, pointer = 36, 56 + 12  # the third tag is made to point at the second
    path.write_bytes(content[:pointer] + second.to_bytes(4, "big") + content[pointer + 4 :])
    with pytest.raises(jaxfill.InputError, match="lead back to byte 36"):
        jaxfill.read(path)


def test_a_reader_that_runs_out_of_memory_names_the_file(tmp_path):
    with (
        pytest.raises(jaxfill.InputError, match=r"a\.set as EEGLAB: it asks for more memory"),
        guards.reading(tmp_path / "a.set", "EEGLAB"),
    ):
        raise MemoryError


def test_a_mat_file_with_an_unknown_type_is_refused_before_scipy_meets_it(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.set", {"data": np.ones((3, 50))}, appendmat=False)
    doubles = np.array([9, 1200], "<u4").tobytes()
    path.write_bytes(path.read_bytes().replace(doubles, b"\xff\xff" + doubles[2:]))
    with pytest.raises(jaxfill.InputError, match="unknown type 65535"):
        jaxfill.read(path)
