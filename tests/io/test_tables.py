import re

import numpy as np
import pytest

import jaxfill
from jaxfill.io.tables import cells

VALUES = np.random.default_rng(0).normal(0, 30, (2, 300)).round(2)
VALUES[1, 100:103] = np.nan
ROWS = [f"{i / 100:.2f},{a:.2f},{b:.2f}" for i, (a, b) in enumerate(VALUES.T)]
CLEAN = "\n".join(["time,Cz [µV],Pz [µV]", *ROWS, ""])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

VARIANTS = {
    "clean": CLEAN.encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs and CRLF": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode(),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ",").encode(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": EUROPEAN.encode("cp1252"),
    "title rows": f"Session 3, 2021,\nExported by lab\n\n{CLEAN}".encode(),
    "blank rows": CLEAN.replace("\n1.50,", "\n\n,,\n1.50,").encode() + b"\n\n",
    "units below": CLEAN.replace(
        "time,Cz [µV],Pz [µV]", "'time','Cz','Pz'\n's','uV','uV'"
    ).encode(),
    "NA": CLEAN.replace("nan", "NA").encode(),
    "empty cells": CLEAN.replace("nan", "").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "two trailing commas": CLEAN.replace("\n", ",,\n").replace("],,", "],").encode(),
    "dashes for units": CLEAN.replace("]\n", "]\n-,-,-\n").encode(),
    "no first time": CLEAN.replace("\n0.00,", "\n#DIV/0!,").encode(),
    "no last time": CLEAN.replace("\n2.99,", "\n,").encode(),
    "spreadsheet errors": CLEAN.replace("nan", "#VALUE!").encode(),
    "minus signs": CLEAN.replace("-", "\N{MINUS SIGN}").encode(),
    "no last line end": CLEAN.rstrip().encode(),
}


def table(tmp_path, content, name="in.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("name", VARIANTS)
def test_any_spelling_gives_the_same_result_and_is_kept(tmp_path, name):
    source = table(tmp_path, VARIANTS[name])
    recording = jaxfill.read(source)
    assert (recording.ch_names, recording.sfreq) == (["Cz", "Pz"], 100)
    np.testing.assert_array_equal(recording.get_data(), 1e-6 * VALUES)
    result = jaxfill.repair(recording, method="linear")
    result.save(tmp_path / "out.csv")
    np.testing.assert_allclose(
        jaxfill.read(tmp_path / "out.csv").get_data(), result.data, atol=6e-9
    )
    pairs = zip(
        VARIANTS[name].splitlines(), (tmp_path / "out.csv").read_bytes().splitlines(), strict=True
    )
    assert sum(old != new for old, new in pairs) == 3


def test_without_titles_a_rising_first_column_is_the_time(tmp_path):
    recording = jaxfill.read(table(tmp_path, "\n".join(ROWS)))
    assert recording.sfreq == 100
    np.testing.assert_array_equal(recording.get_data(), VALUES)


def test_without_a_clock_empty_cells_are_lost_samples_and_the_user_is_told(tmp_path):
    recording = jaxfill.read(table(tmp_path, "Cz,Pz\n1.5,2\n\n,\n3,4\n5,6\n,\n"), 100)
    np.testing.assert_array_equal(recording.get_data(), [[1.5, np.nan, 3, 5], [2, np.nan, 4, 6]])
    assert "line 4" in recording.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("12,5\n13,7\n14,2\n", "two columns, or one with a decimal comma"),
        ("a;b\n1,234;5\n2,345;6\n", "'1,234' may mark decimals or thousands"),
        (CLEAN.replace("\n2.50,", "\n2.50,oops"), "line 252 has 'oops"),
        (CLEAN.replace("\n0.00,", "\nabout 0,"), "line 2 has 'about 0"),
        ("ms,ppg\nabout 0,515\n8,514\n16,512\n24,519\n", "line 2 has 'about 0"),
        (CLEAN.replace("\n2.50,", "\n2.50,7,"), "line 252 has 4 cells"),
        ("Cz\n1.5\n2.5\n3.1\n", "--sfreq"),
        ("time,Cz\n1,1.5\n2,2.5\n3,3.1\n", "samples or milliseconds"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(jaxfill.InputError, match=message):
        jaxfill.read(table(tmp_path, content))


@pytest.mark.parametrize("clock", ["counter", "time", "both", "text"])
def test_lost_rows_are_inserted_and_filled(tmp_path, clock):
    # With both, even a loss of more than one turn of the counter is measured.
    lost = [*range(14, 19), 100, *range(200, 220 if clock == "both" else 203)]
    columns = {
        "counter": {"nSeq": lambda i: i % 16},
        "time": {"timestamp": lambda i: 1600000000000 + 10 * i},
        "text": {"Time": lambda i: f"2020-01-01 10:00:{i / 100:06.3f}"},
    }
    cells = columns.get(clock, columns["counter"] | columns["time"])
    cells |= {"Cz": lambda i: f"{i / 4:.2f}", "marker": lambda i: 7 * (i == 13)}
    lines = [
        ",".join(cells),
        *(",".join(str(cell(i)) for cell in cells.values()) for i in range(300)),
    ]
    source = table(tmp_path, "\n".join(line for i, line in enumerate(lines) if i - 1 not in lost))
    result = jaxfill.repair(source, 100, method="linear")
    assert np.flatnonzero(result.filled[0]).tolist() == lost
    assert not result.filled[1].any()
    result.save(tmp_path / "out.csv")
    rows = (tmp_path / "out.csv").read_text().splitlines()
    assert rows == lines


def test_a_long_silence_is_a_pause_and_no_rows_are_made_up(tmp_path):
    rows = [f"{i / 100 + 3600 * (i >= 150):.2f},{value}" for i, value in enumerate(VALUES[0])]
    recording = jaxfill.read(table(tmp_path, "\n".join(["time,Cz", *rows])))
    assert (recording.shape, recording.sfreq, recording.breaks) == ((1, 300), 100, (1.5,))


def test_a_real_headband_s_jitter_adds_no_rows_and_its_lost_packets_are_found(data_dir, tmp_path):
    titles, *rows = (data_dir / "formats" / "tables" / "muse.csv").read_text().splitlines()
    for count in (300, 800, 2500):
        assert jaxfill.read(table(tmp_path, "\n".join([titles, *rows[:count]]))).shape[1] == count
    lost = np.repeat(np.random.default_rng(0).random(1000) < 0.05, 12)
    lost[:240] = lost[-240:] = False
    kept = [row for row, is_lost in zip(rows, lost, strict=False) if not is_lost]
    recording = jaxfill.read(table(tmp_path, "\n".join([titles, *kept])))
    np.testing.assert_array_equal(np.isnan(recording.get_channel("TP9")), lost)


@pytest.mark.parametrize(
    ("name", "sfreq", "rows", "signals"),
    [
        (
            "bidmc_01_Signals.csv",
            125,
            60001,
            {"PLETH": "ppg", "V": "ecg", "AVR": "ecg", "II": "ecg"},
        ),
        ("muse.csv", 256, 30732, dict.fromkeys(["TP9", "AF7", "AF8", "TP10"], "eeg")),
        ("openbci_v6.txt", 250, 22490, {f"EXG Channel {i}": "eeg" for i in range(8)}),
        ("opensignals_ecg.txt", 1000, 22350, {"A2": "ecg"}),
        ("empatica/BVP.csv", 64, 9998, {"BVP": "ppg"}),
    ],
)
def test_a_device_s_own_file_is_understood(data_dir, name, sfreq, rows, signals):
    recording = jaxfill.read(data_dir / "formats" / "tables" / name)
    assert (recording.sfreq, recording.shape[1]) == (sfreq, rows)
    assert {c.name: c.kind for c in recording.channels if c.kind not in ("misc", "stim")} == signals


@pytest.mark.parametrize("mark", [".", ","])
@pytest.mark.parametrize(
    "odd", ["", " ", "NaN", "-inf", " 2 ", "1e-3", "1.5", "1,5", "1.234,5", "1_0", "NA", "3\x014"]
)
def test_the_fast_reading_of_cells_agrees_with_the_careful_one_or_declines(mark, odd):
    rows = [["", "", "", f"0{mark}1"], ["a, b", odd, "", f"-7{mark}25"], ["", "4", "5", ""]]
    plain = cells.plain_numbers(rows, [1, 2, 3], mark)
    assert plain or odd not in ("", "NaN", " 2 ", f"1{mark}5")
    for column, values in plain.items():
        careful, words = cells.numbers([row[column] for row in rows], mark)
        np.testing.assert_array_equal(values, careful)
        assert not words
