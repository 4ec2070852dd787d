import shutil

import numpy as np
import pytest
import wfdb
from support import prepare, pulses, write_edf, write_wfdb

import jaxfill
from jaxfill import InputError, cli

PPG = pulses(30, 125)


def stored(header):
    """The integers of each signal, with NaN for invalid ones."""
    name = str(header.with_suffix(""))
    digital = wfdb.rdrecord(name, physical=False, smooth_frames=False).e_d_signal
    physical = wfdb.rdrecord(name, smooth_frames=False).e_p_signal
    return [np.where(np.isnan(p), np.nan, d) for d, p in zip(digital, physical, strict=True)]


def repaired(header, out, **options):
    result = jaxfill.repair(header, **({"method": "linear", "detect": "marked"} | options))
    result.save(out)
    return result


@pytest.fixture
def night(tmp_path):
    time = np.arange(len(PPG))
    gaps = ((time >= 500) & (time < 520)) | ((time >= 2000) & (time < 2500))
    signals = {"V": np.where(gaps, np.nan, PPG), "PLETH": PPG**2}
    write_wfdb(tmp_path, "night", signals, 125, "212", comments=["age 50"])
    wfdb.wrann("night", "atr", np.array([7, 99]), ["N", "V"], write_dir=str(tmp_path))
    return tmp_path / "night.hea"


def test_observed_integers_stay_and_fills_and_gaps_are_marked(night, tmp_path):
    out = tmp_path / "fixed.hea"
    assert cli.main(["repair", str(night), f"--out={out}", "--method=linear", "--max_gap=1"]) == 0
    (before, other), (after, same) = stored(night), stored(out)
    np.testing.assert_array_equal(
        np.delete(after, np.s_[500:520]), np.delete(before, np.s_[500:520])
    )
    np.testing.assert_array_equal(same, other)
    np.testing.assert_allclose(after[499:521], np.linspace(before[499], before[520], 22), atol=0.51)

    marks = wfdb.rdann(str(tmp_path / "fixed"), "fill")
    assert marks.sample.tolist() == [500, 520, 2000, 2500]
    assert marks.aux_note == ["~jaxfill filled"] * 2 + ["BAD_jaxfill missing"] * 2
    assert wfdb.rdann(str(tmp_path / "fixed"), "atr").symbol == ["N", "V"]
    record = wfdb.rdrecord(str(tmp_path / "fixed"), physical=False)
    assert record.comments == ["age 50"]
    assert np.array_equal(np.mod(record.checksum, 65536), record.calc_checksum())

    again = jaxfill.read(out)
    assert [(c.kind, c.unit) for c in again.channels] == [("ecg", "V"), ("ppg", "V")]
    assert [(e.onset, e.ch_names) for e in again.events] == [(4, ("V",)), (16, ("V",))]
    np.testing.assert_allclose(again.get_channel("V")[:500], 1e-3 * PPG[:500], atol=1e-6)


@pytest.fixture
def segmented(tmp_path):
    write_wfdb(tmp_path, "s_1", {"II": PPG[:1000], "PLETH": 5 * PPG[:1000]}, 125, "80")
    write_wfdb(tmp_path, "s_2", {"PLETH": 5 * PPG[1010:1030]}, 125)
    write_wfdb(tmp_path, "s_3", {"PLETH": 5 * PPG[1030:3000], "II": PPG[1030:3000]}, 125)
    signals = "~ 0 100/mV 8 0 0 0 0 II\n~ 0 100/mV 8 0 0 0 0 PLETH\n"
    (tmp_path / "s_layout.hea").write_text(f"s_layout 2 125 0\n{signals}")
    segments = "s_layout 0\ns_1 1000\n~ 10\ns_2 20\ns_3 1970\ns_4 9000\n"
    (tmp_path / "s.hea").write_text(f"s/6 2 125 12000 10:44:18.5 04/05/2704\n{segments}")
    return tmp_path / "s.hea"


def test_segments_keep_their_own_gains_and_gain_the_signals_that_were_filled(segmented, tmp_path):
    result = repaired(segmented, tmp_path / "out.hea", max_gap=1)
    assert "s_4 of s.hea are absent" in result.summary["notes"][0]
    whole = wfdb.rdrecord(str(tmp_path / "out"))
    np.testing.assert_allclose(whole.p_signal.T, 1e3 * result.data, atol=1e-5)
    assert np.isnan(whole.p_signal).any(axis=1).tolist() == [False] * 3000 + [True] * 9000
    np.testing.assert_array_equal(stored(tmp_path / "out_0001.hea"), stored(tmp_path / "s_1.hea"))
    assert jaxfill.read(tmp_path / "out.hea").start_time == jaxfill.read(segmented).start_time


def test_a_folder_s_segments_are_no_recordings_of_their_own(segmented, tmp_path):
    corpus, _ = prepare("recordings", tmp_path, tmp_path / "data", config="ppg")
    assert {w.recording for windows in corpus.windows.values() for w in windows} == {"s.hea"}


def test_marks_with_a_damaged_time_resolution_are_refused(night, tmp_path):
    repaired(night, tmp_path / "fixed.hea")
    marks = tmp_path / "fixed.fill"
    marks.write_bytes(marks.read_bytes().replace(b"resolution", b"revolution"))
    with pytest.raises(InputError, match=r"fixed\.fill is damaged"):
        jaxfill.read(tmp_path / "fixed.hea")


def test_a_fill_beyond_sixteen_bits_is_not_clipped(tmp_path):
    write_wfdb(tmp_path, "high", {"II": np.where(abs(np.arange(3750) - 90) < 9, np.nan, PPG)}, 125)
    header = tmp_path / "high.hea"
    lines = header.read_text().splitlines()
    header.write_text(f"{lines[0]}\nhigh.dat 16 200(-90000)/mV 16 0 0 0 0 II\n")
    repaired(header, tmp_path / "out.hea", method="zero")
    assert stored(tmp_path / "out.hea")[0][[90, 200]].tolist() == [-90_000, stored(header)[0][200]]


def test_edf_converts_with_its_events_and_back(eeg, tmp_path):
    import edfio

    trigger = edfio.EdfSignal(np.arange(2400.0) % 7, 80, label="Status", physical_range=(0, 65535))
    notes = [edfio.EdfAnnotation(2, 1.5, "task")]
    edf = write_edf(tmp_path / "in.edf", eeg, extra=[trigger], annotations=notes)
    repaired(edf, tmp_path / "out.hea")
    before, after = jaxfill.read(edf), jaxfill.read(tmp_path / "out.hea")
    assert (after.events, after.start_time) == (before.events, before.start_time)
    assert [(c.name, c.kind, c.sfreq) for c in after.channels] == [
        (c.name, c.kind, c.sfreq) for c in before.channels
    ]
    np.testing.assert_allclose(after.get_channel("Cz"), before.get_channel("Cz"), atol=1e-10)
    np.testing.assert_array_equal(after.get_channel("Status"), before.get_channel("Status"))
    repaired(tmp_path / "out.hea", tmp_path / "back.edf")
    back = jaxfill.read(tmp_path / "back.edf")
    assert [c.sfreq for c in back.channels] == [c.sfreq for c in before.channels]
    np.testing.assert_array_equal(back.get_channel("Status"), before.get_channel("Status"))


def test_no_input_and_no_other_file_is_replaced(night, tmp_path):
    result = jaxfill.repair(shutil.copy(night, tmp_path / "renamed.hea"), method="linear")
    night.unlink()
    (tmp_path / "other.dat").write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for name, overwrite, message in (
        ("night.hea", True, "night.dat is an input"),
        ("other.hea", False, "other.dat exists"),
        ("my night.hea", False, "no name for a WFDB record"),
    ):
        with pytest.raises(InputError, match=message):
            result.save(tmp_path / name, overwrite=overwrite)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_replacing_an_output_takes_its_old_marks_away(night, tmp_path):
    repaired(night, tmp_path / "out.hea")
    jaxfill.repair(PPG, 125, kind="ppg").save(tmp_path / "out.hea", overwrite=True)
    assert jaxfill.read(tmp_path / "out.hea").events == ()


def test_an_empty_or_absent_signal_file_is_refused(night):
    data = night.with_suffix(".dat")
    with pytest.raises(InputError, match="Name the record's header"):
        jaxfill.read(data)
    data.write_bytes(b"")
    with pytest.raises(InputError, match=r"Cannot read night\.hea as WFDB"):
        jaxfill.read(night)
    data.unlink()
    with pytest.raises(InputError, match=r"night\.dat"):
        jaxfill.read(night)


@pytest.mark.parametrize(
    "pattern",
    [
        "formats/wfdb/a103l.hea",
        "formats/wfdb/mimic_perf*.hea",
        "formats/wfdb/mixed_rates/*.hea",
        "mitdb/103.hea",
    ],
)
def test_real_records_keep_their_integers_names_and_rates(data_dir, tmp_path, pattern):
    header = next(data_dir.glob(pattern))
    repaired(header, tmp_path / "out.hea")
    for before, after in zip(stored(header), stored(tmp_path / "out.hea"), strict=True):
        np.testing.assert_array_equal(after[np.isfinite(before)], before[np.isfinite(before)])
    assert jaxfill.read(tmp_path / "out.hea").channels == jaxfill.read(header).channels
    assert "ecg" in {channel.kind for channel in jaxfill.read(header).channels}


def test_a_real_record_of_many_segments_comes_back_the_same(data_dir, tmp_path):
    header = data_dir / "mimic3wdb/s25047/s25047-2704-05-04-10-44.hea"
    repaired(header, tmp_path / "out.hea")
    before, after = (
        wfdb.rdrecord(str(h.with_suffix(""))).p_signal for h in (header, tmp_path / "out.hea")
    )
    np.testing.assert_array_equal(after[np.isfinite(before)], before[np.isfinite(before)])
    assert np.isnan(after).sum() < np.isnan(before).sum()


def test_a_late_stretch_of_first_differences_has_its_true_level(tmp_path):
    steps = np.random.default_rng(0).integers(-3, 6, 1000)
    steps.astype(np.int8).tofile(tmp_path / "a.dat")
    (tmp_path / "a.hea").write_text("a 1 100 1000\na.dat 8 200/mV 12 0 50 0 0 II\n")
    late = jaxfill.read(tmp_path / "a.hea").source.read([0], 900, 950)[0]
    np.testing.assert_allclose(late, (50 + steps.cumsum()[900:950]) / 200e3)
