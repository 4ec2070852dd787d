"""The sidecars of a BIDS recording, and of its derivative."""

import json
from pathlib import Path

import mne
import numpy as np
import pytest

import jaxfill
from jaxfill.cli import main
from jaxfill.core.recording import Repaired
from jaxfill.core.spans import as_spans
from jaxfill.io.bids import write as bids_write

NAMES = ["Fz", "Cz", "Pz", "C3"]
RAW, OUT = "bids/sub-1/eeg/sub-1_task-a_", "out/sub-1/eeg/sub-1_task-a_desc-repaired_"
FILLED = "~jaxfill filled"


@pytest.fixture(autouse=True)
def data_set(tmp_path, monkeypatch):
    """Pz is flat from 4 to 4.5 s."""
    monkeypatch.chdir(tmp_path)
    Path(RAW).parent.mkdir(parents=True)
    Path("bids/dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.10.0"}')
    data = np.random.default_rng(0).normal(0, 2e-5, (4, 1000))
    data[2, 400:450] = 0
    raw = mne.io.RawArray(data, mne.create_info(NAMES, 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([6], [0], ["in the file"]))
    raw.save(f"{RAW}eeg.fif", verbose="error")


def write(ending, *lines):
    Path(RAW + ending).write_text("".join(line.replace("|", "\t") + "\n" for line in lines))


def derived(ending, *flags):
    assert main(["repair", "bids", "--out=out", "--method=linear", *flags]) == 0
    return Path(OUT + ending).read_text().replace("\t", "|").splitlines()


def test_marks_join_the_events_and_a_repaired_bad_row_rejects_no_more():
    write(
        "events.tsv",
        "onset|duration|trial_type|value|sample|channel",
        '7.00|0|say "go"|1|700|n/a',
        "1|0.5|BAD_pop|9|100|Cz;c3",
        "2|1|BAD_movement|8|200|n/a",
    )
    write(
        "events.json", '{"channel": {"Delimiter": ";"}, "trial_type": {"Levels": {"BAD_pop": "x"}}}'
    )
    assert derived("events.tsv") == [
        "onset|duration|trial_type|value|sample|channel",
        "1|0.5|~jaxfill repaired BAD_pop|n/a|100|Cz;c3",
        f"1.0|0.5|{FILLED}|n/a|100|Cz",
        f"1.0|0.5|{FILLED}|n/a|100|C3",
        "2|1|BAD_movement|8|200|n/a",
        f"4.0|0.5|{FILLED}|n/a|400|Pz",
        '7.00|0|say "go"|1|700|n/a',
    ]
    sidecar = json.loads(Path(OUT + "events.json").read_text())
    assert set(sidecar["channel"]) == {"Description", "Delimiter"}
    assert {FILLED, "~jaxfill repaired BAD_pop"} < set(sidecar["trial_type"]["Levels"])
    assert not jaxfill.read(f"{OUT}eeg.fif").marked


@pytest.mark.parametrize(
    ("table", "first", "last"),
    [
        (["onset|duration|value", "1|0|5", "8|0|7"], ("5", "5"), ("7", "7")),
        (["onset|duration|trial_type|value", "1|0|n/a|5", "8|0|n/a|7"], ("5", "5"), ("7", "7")),
        (["onset|duration|trial_type", "1|0|b", "8|0|a"], ("b", "0"), ("a", "1")),
        (["onset|duration", "1|0", "8|0"], ("event", "1"), ("event", "1")),
    ],
)
def test_rows_keep_the_names_and_ids_that_mne_bids_gives_them(table, first, last):
    write("events.tsv", *table)
    titles, *lines = (line.split("|") for line in derived("events.tsv"))
    rows = [dict(zip(titles, line, strict=True)) for line in lines]
    assert [(row["trial_type"], row["value"]) for row in rows] == [first, (FILLED, "n/a"), last]


def test_a_row_is_repaired_with_the_annotation_that_it_stands_for():
    raw = mne.io.read_raw_fif(f"{RAW}eeg.fif", preload=True, verbose="error")
    raw.annotations.append([1, 2], 0.5, "BAD_pop", [["Cz"], []])
    raw.save(f"{RAW}eeg.fif", overwrite=True, verbose="error")
    write("events.tsv", "onset|duration|trial_type", "1|0.5|BAD_pop", "2|0.5|BAD_pop")
    types = [line.split("|")[2] for line in derived("events.tsv")[1:]]
    assert types == ["~jaxfill repaired BAD_pop", FILLED, "BAD_pop", FILLED]


def test_the_marks_sort_after_any_type_in_the_table():
    write("events.tsv", "onset|duration|trial_type", "1|0|über")
    types = [line.split("|")[2] for line in derived("events.tsv")[1:]]
    assert sorted(types) == types == ["über", "ÿjaxfill filled"]


def test_a_new_table_holds_the_file_s_own_events():
    assert derived("events.tsv")[1:] == [f"4.0|0.5|{FILLED}|Pz", "6.0|0.0|in the file|n/a"]
    assert "channel" in json.loads(Path(OUT + "events.json").read_text())


def test_a_table_without_onsets_is_copied_with_a_note():
    write("events.tsv", "onset,duration", "1,0")
    assert derived("events.tsv") == ["onset,duration", "1,0"]
    assert "without the marks" in Path("out/summary.tsv").read_text()


def test_bad_rows_that_name_channels_are_gaps():
    write(
        "events.tsv",
        "onset|duration|trial_type|channel",
        "1|0.5|bad|Fz, Cz",
        "3|1|BAD|Fz Oz",
        "5|n/a|BAD|Fz",
        "6|1|spike|Fz",
    )
    recording = jaxfill.read(f"{RAW}eeg.fif")
    assert {i: rows.tolist() for i, rows in recording.marked.items()} == {
        0: [[100, 150], [300, 400]],
        1: [[100, 150]],
    }
    assert ["Oz" in recording.notes[0], "1 BAD rows" in recording.notes[1]] == [True, True]


def test_a_sidecar_that_comes_or_goes_changes_the_derivative():
    derived("eeg.json")
    write("channels.tsv", "name|type", "Cz|EEG")
    assert derived("channels.tsv")[1] == "Cz|EEG|good|n/a"
    Path(RAW + "channels.tsv").unlink()
    derived("eeg.json")
    assert not Path(OUT + "channels.tsv").exists()


def test_a_channel_that_was_filled_is_good():
    write("channels.tsv", "name|status|status_description", "Fz|good|n/a", "Cz|bad|loose")
    assert derived("channels.tsv")[1:] == [
        "Fz|good|n/a",
        "Cz|good|10 s were filled by jaxfill; before the repair: loose",
    ]


def test_a_channel_is_bad_for_what_it_alone_still_lacks():
    """All four lack the first second."""
    write("channels.tsv", "name|status", "Fz|bad", "Cz|bad", "Pz|good", "C3|good")
    path = Path(f"{RAW}eeg.fif")
    recording, stops = jaxfill.read(path), [100, 200, 200, 900]
    filled, left = [as_spans([at, 1000]) for at in stops], [as_spans([0, at]) for at in stops]
    repaired = Repaired(recording, recording.source, filled, left)
    texts = bids_write.sidecars(Path("bids"), path, Path(f"{OUT}eeg.fif"), repaired).own
    rows = [line.split("\t") for line in texts[Path(OUT + "channels.tsv")].splitlines()[1:]]
    assert [row[1] for row in rows] == ["good", "bad", "good", "bad"]
    assert rows[3][2] == "1 s were filled by jaxfill; 9 s were left missing"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Cz", "Cz"),
        ("CZ", "Cz"),
        ("Single electrode placed on Cz.", "Cz"),
        ("between Cz and CPz", ""),
        ("Fz, Cz", ""),
        ("FCz", ""),
        ("n/a", ""),
        (["Cz"], ""),
    ],
)
def test_the_sidecar_names_the_reference(text, name):
    write("eeg.json", json.dumps({"EEGReference": text}))
    assert jaxfill.read(f"{RAW}eeg.fif").reference == name


@pytest.mark.parametrize(
    ("ending", "text", "cause"),
    [
        ("eeg.json", "[]", "one object"),
        ("eeg.json", "{", "line 2"),
        ("channels.tsv", "name,type", "tab-separated"),
        ("channels.tsv", "name|type|type", "two columns"),
    ],
)
def test_a_damaged_sidecar_is_named(ending, text, cause):
    write(ending, text)
    with pytest.raises(jaxfill.InputError, match=f"{ending}.*{cause}"):
        jaxfill.read(f"{RAW}eeg.fif")


def test_another_data_set_is_not_made_a_derivative(capsys):
    Path("out").mkdir()
    Path("out/README").write_text("mine")
    assert main(["repair", "bids", "--out=out"]) == 2
    assert "README exists" in capsys.readouterr().err
