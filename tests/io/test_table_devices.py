"""Tables as devices export them, and as we write them."""

import errno
import pathlib

import mne
import numpy as np
import pandas as pd
import pytest

import jaxfill

ROWS = np.arange(1500)
WAVES = np.random.default_rng(0).normal(0, 9, (8, 1500)).cumsum(axis=1).round(3)
EMOTIV = ["AF3", "T7", "Pz", "T8", "AF4"]


def lines(*columns, delimiter=","):
    return [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]


def written(tmp_path, content):
    (tmp_path / "in.csv").write_text("".join(f"{line}\n" for line in content), encoding="utf-8")
    return tmp_path / "in.csv"


def unchanged(tmp_path, content, sfreq=None):
    """The recording of an undamaged table, which must come back byte for byte."""
    recording = jaxfill.read(path := written(tmp_path, content), sfreq)
    jaxfill.repair(recording, method="linear").save(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == path.read_bytes()
    return recording


def names_of(recording, kind):
    return [channel.name for channel in recording.channels if channel.kind == kind]


TITLES = ["COUNTER", "INTERPOLATED", *EMOTIV, "MARKER"]


@pytest.mark.parametrize(
    "head",
    [
        [f"title:a, recorded:21.11.17 16.17.43, sampling:128, labels:{' '.join(TITLES)}, chan:8"],
        ["title:a, sampling:128, subject:b, chan:8", ",".join(TITLES)],
        [f"title:a,sampling:128,{','.join(TITLES)}"],
        ["title:a, sampling rate:eeg_128;mot_32, samples:9", ",".join(f"EEG.{t}" for t in TITLES)],
    ],
)
@pytest.mark.parametrize("cycle", [128, 129])
def test_emotiv(tmp_path, head, cycle):
    rows = lines(ROWS % cycle, 0 * ROWS, *WAVES[:5], 7 * (ROWS == 600))
    recording = unchanged(tmp_path, [*head, *rows])
    assert recording.sfreq == 128
    assert [name.removeprefix("EEG.") for name in names_of(recording, "eeg")] == EMOTIV
    np.testing.assert_allclose(recording.get_channel("Pz"), 1e-6 * WAVES[2])


@pytest.mark.parametrize(
    ("head", "mark", "sfreq"),
    [
        (["Sample Rate,512 hertz", "", "Lead,Lead I", "Unit,µV"], ".", 512),
        (["Sample Rate,512 hertz", "", "Lead,Lead I", "Unit,µV"], ",", 512),
        (["Messrate,511,562\xa0Hertz", "Ableitung,Ableitung I", "Einheit,µV"], ",", 511.562),
        (['Fréquence,"512,4 hertz"', "Dérivation,Dérivation I", "Unité,µV"], ",", 512.4),
        (["サンプルレート,512ヘルツ", "リード,リードI", "単位,µV"], ".", 512),
    ],
)
def test_a_watch_states_its_rate_lead_and_unit(tmp_path, head, mark, sfreq):
    about = ["Name,Al", "Date,2021-04-03 09:15:00 +0200", "Version,1.90", 'Device,"Watch5,2"']
    values = 500 + WAVES[0] / 3
    rows = [f"{value:.3f}".replace(".", mark) for value in values]
    recording = unchanged(tmp_path, [*about, *head, "", *rows])
    assert (names_of(recording, "ecg"), recording.sfreq) == (["Lead I"], sfreq)
    assert recording.start_time.timestamp() == 1617434100
    np.testing.assert_allclose(recording.get_data(), [1e-6 * values], atol=1e-9)


def test_a_frequency_that_is_no_rate_is_not_taken_for_it(tmp_path):
    head = ["Notch,50 Hz", "Flicker rate: 12 Hz", "Heart rate,72", "Cz,Pz"]
    with pytest.raises(jaxfill.InputError, match="--sfreq"):
        jaxfill.read(written(tmp_path, [*head, *lines(*WAVES[:2])]))


def test_polar_is_timed_by_the_sensor_and_dated_by_the_phone(tmp_path):
    phone = [f"2021-04-03T09:15:{i // 73 * 0.56:06.3f}" for i in ROWS]
    rows = lines(phone, 6 * 10**17 + ROWS * 7692308, ROWS * 7.692308, WAVES[0], delimiter=";")
    titles = "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]"
    recording = unchanged(tmp_path, [titles, *rows])
    assert (recording.ch_names, recording.sfreq) == (["ecg"], 130)
    assert recording.start_time.timestamp() == 1617441300


def test_brainflow_s_counter_and_clock_are_found_without_titles(tmp_path):
    marker, unix = 2.0 * np.isin(ROWS, (100, 900)), (1617441300 + ROWS / 250).round(6)
    rows = lines(ROWS % 256, *WAVES, 192 + 0 * ROWS, unix, marker, delimiter="\t")
    path = written(tmp_path, [*rows[:500], *rows[510:]])
    result = jaxfill.repair(path, method="linear")
    assert result.filled.sum(axis=1).tolist() == [10] * 8 + [0, 0]
    result.save(tmp_path / "out.csv")
    after = np.loadtxt(tmp_path / "out.csv").T
    np.testing.assert_allclose(after[[0, -2, -1]], [ROWS % 256, unix, marker], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "head",
    [
        ['"sep=,"', "Timestamp,Accel X,ECG LA-RA,", "ms,m/(s^2),mV,"],
        ["S1,S1,S1", "Timestamp,Accel X,ECG LA-RA", "CAL,CAL,CAL", "mSecs,m/(sec^2)*,mV*"],
        ["# Timestamp (ms),Accel X,ECG LA-RA (mV)"],
    ],
)
def test_names_and_units_above_the_rows(tmp_path, head):
    recording = unchanged(tmp_path, [*head, *lines(4 * ROWS, *WAVES[:2])])
    assert (recording.ch_names, recording.sfreq) == (["Accel X", "ECG LA-RA"], 250)
    np.testing.assert_allclose(recording.get_channel("ECG LA-RA"), 1e-3 * WAVES[1])


@pytest.mark.parametrize("ending", ["", ","])
@pytest.mark.parametrize("event", ["/muse/elements/blink", "7"])
def test_a_row_with_only_an_event_is_no_sample(tmp_path, ending, event):
    times = [f"2021-04-03 09:15:{i / 250:06.3f}" for i in ROWS]
    rows = [row + ending for row in lines(times, *WAVES[:2])]
    for at in (1000, 250, 250):
        rows.insert(at + 1, f"{times[at]},,,{event}")
    title = "Marker" if event == "7" else "Elements"
    recording = unchanged(tmp_path, [f"TimeStamp,RAW_TP9,RAW_AF7,{title}", *rows])
    np.testing.assert_array_equal(recording.get_data()[:2], WAVES[:2])
    assert [(e.onset, e.description) for e in recording.events] == [(t, event) for t in (1, 1, 4)]


def test_a_lost_sample_with_an_event_keeps_its_row(tmp_path):
    rows = lines(ROWS / 100, WAVES[0], [""] * 1500)
    rows[700] = "7.0,,go"
    recording = jaxfill.read(written(tmp_path, ["time,Cz,note", *rows]))
    assert np.flatnonzero(np.isnan(recording.get_data()[0])).tolist() == [700]
    assert [(e.onset, e.description) for e in recording.events] == [(7, "go")]
    assert recording.notes == (recording.notes[0],)
    assert "no channels: note" in recording.notes[0]


@pytest.mark.parametrize("first", [12, 400, 1200])
def test_a_column_without_a_title_may_begin_anywhere(tmp_path, first):
    rows = [row + ",0" * (i >= first) for i, row in enumerate(lines(ROWS / 100, *WAVES[:2]))]
    recording = unchanged(tmp_path, ["time,Cz,Pz", *rows])
    assert [channel.kind for channel in recording.channels] == ["eeg", "eeg", "misc"]
    np.testing.assert_array_equal(recording.get_data()[:2], WAVES[:2])


@pytest.mark.parametrize("word", ["OFF", "-nan(ind)", "1.#QNAN", "-1.#IND00", "#WERT!", "SAT", ""])
@pytest.mark.parametrize(("count", "others"), [(40, 1), (1000, 2), (1000, 0)])
def test_a_column_may_begin_with_words_or_blanks(tmp_path, word, count, others):
    cells = [word] * count + [f"{value:.2f}".replace(".", ",") for value in WAVES[0, count:]]
    rows = lines(10 * ROWS, cells, *WAVES[1 : 1 + others].astype(int), delimiter=";")
    recording = jaxfill.read(written(tmp_path, [";".join(["ms", *EMOTIV[: 1 + others]]), *rows]))
    expected = np.where(count > ROWS, np.nan, WAVES[0])
    np.testing.assert_allclose(recording.get_channel("AF3"), expected, atol=0.006)
    assert any("SAT" in note for note in recording.notes) == (word == "SAT")


def test_text_in_a_column_that_passes_through_is_kept_and_named(tmp_path):
    motion = [*WAVES[1, :700], "(3.5)", *WAVES[1, 701:]]
    recording = unchanged(tmp_path, ["Cz,Accel X", *lines(WAVES[0], motion)], 100)
    assert np.flatnonzero(np.isnan(recording.get_channel("Accel X"))).tolist() == [700]
    assert "Accel X say '(3.5)'" in recording.notes[0]


def test_a_title_alone_does_not_make_a_clock(tmp_path):
    content = ["Reaction time,N,Cz", *lines(*WAVES[:3])]
    assert unchanged(tmp_path, content, 100).ch_names == ["Reaction time", "N", "Cz"]


def test_times_of_day_go_on_past_midnight(tmp_path):
    times = pd.date_range("2021-04-03 23:59:55", periods=1500, freq="10ms").strftime("%H:%M:%S.%f")
    rows = lines(times, WAVES[0])
    path = written(tmp_path, ["time,Cz", *rows[:495], *rows[505:]])
    jaxfill.repair(path, method="linear").save(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["time"].tolist() == times.tolist()


def test_titles_are_no_formulas_and_read_back(tmp_path):
    names = ["=1+1", "+A", "-B", "@C", "A'", "x,y", "time", "delay_ms"]
    result = jaxfill.repair(WAVES, 100, ch_names=names, kind="eeg", method="linear")
    result.save(tmp_path / "out.csv")
    assert not any(title[0] in "=+-@" for title in pd.read_csv(tmp_path / "out.csv").columns)
    assert jaxfill.read(tmp_path / "out.csv").ch_names == names


def test_a_conversion_keeps_trigger_codes_and_names_what_it_leaves(tmp_path):
    codes = np.zeros(1500)
    codes[[10, 20, 30]] = 2**24 - 1, 2**24 + 1, 2**31 + 5
    info = mne.create_info(["Cz", "Status"], 100, ["eeg", "stim"])
    raw = mne.io.RawArray([1e-6 * WAVES[0], codes], info)
    result = jaxfill.repair(raw.set_annotations(mne.Annotations(1, 0, "go")), method="linear")
    notes = result.save(tmp_path / "out.tsv")
    np.testing.assert_array_equal(jaxfill.read(tmp_path / "out.tsv").get_channel("Status"), codes)
    assert "no events" in str(notes)


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    path, plain = written(tmp_path, ["Cz", *WAVES[0]]), pathlib.Path.open

    def full(self, mode="r", *arguments, **options):
        if "r" not in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return plain(self, mode, *arguments, **options)

    monkeypatch.setattr(pathlib.Path, "open", full)
    with pytest.raises(jaxfill.InputError, match=r"temporary file.*No space left.*TMPDIR"):
        jaxfill.read(path, 100)


def test_a_watch_s_export_may_have_been_through_a_spreadsheet(tmp_path):
    head = ["Name,", "Sample Rate,512 hertz", ",", "Lead,Lead I", "Unit,µV", ","]
    recording = unchanged(tmp_path, [*head, *(f"{value}," for value in WAVES[0])])
    assert recording.ch_names == ["Lead I"]
    np.testing.assert_allclose(recording.get_data(), 1e-6 * WAVES[:1])


def test_text_between_the_rows_is_no_sample_but_a_spoilt_row_is_named(tmp_path):
    rows = ["Time,Cz,Pz", *lines([f"09:15:{i / 100:05.2f}" for i in ROWS], *WAVES[:2])]
    recording = unchanged(tmp_path, [*rows[:102], "Eyes closed", rows[0], *rows[102:]])
    np.testing.assert_array_equal(recording.get_data(), WAVES[:2])
    assert [(e.onset, e.description) for e in recording.events] == [(1, "Eyes closed")]
    for content, message in (
        ([*rows, "Total,5,6"], "line 1502 has 'Total'"),
        ([rows[0], "09:14:59.99,about 5,6", *rows[1:]], "line 2 has 'about 5'"),
    ):
        with pytest.raises(jaxfill.InputError, match=message):
            jaxfill.read(written(tmp_path, content))
