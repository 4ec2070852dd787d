"""Inspect, edit, repair."""

import json
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from support import as_raw, channel, write_edf

import jaxfill
from jaxfill import InputError
from jaxfill.cli import main
from jaxfill.core import spans
from jaxfill.engine.detect.marks import layered
from jaxfill.io import review as tables

QUICK = {"method": "spline"}
HEAD = "channel\tonset\tduration\n"


@pytest.fixture(scope="module")
def faulty(eeg):
    """Simulated: Cz is flat for a second, C3 hisses a little, and O1 far more."""
    data, rng = eeg.data.copy(), np.random.default_rng(0)
    data[eeg.ch_names.index("Cz"), 800:960] = 0
    for name, start, size in (("C3", 1600, 3), ("O1", 3200, 9)):
        data[eeg.ch_names.index(name), start : start + 320] += (
            size * data.std() * rng.normal(size=320)
        )
    return data


@pytest.fixture
def path(eeg, faulty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_edf(Path("run.edf"), eeg, faulty)


def filled(result):
    gaps = result.gaps[result.gaps.outcome == "filled"]
    return [(gap.channel, gap.onset, gap.duration) for gap in gaps.itertuples()]


def test_each_finding_has_a_row_and_stronger_ones_more_evidence(path):
    marks = jaxfill.inspect(path).set_index("channel")
    assert list(marks.index) == ["Cz", "C3", "O1"]
    assert marks.loc["Cz"].tolist()[:3] == ["run.edf", 5.0, 1.0]
    assert 3 < marks.evidence["C3"] < marks.evidence["O1"] / 2 < marks.evidence["Cz"] == np.inf
    assert jaxfill.inspect(path, keep="O1").channel.tolist() == ["Cz", "C3"]


def test_a_table_that_is_not_edited_gives_the_repair_that_detection_gives(path):
    assert main(["inspect", "run.edf", "--out=marks.tsv", "--suspect"]) == 0
    detected = jaxfill.repair(path, detect="artifacts")
    for marks in ("marks.tsv", pd.read_table("marks.tsv")):
        reviewed = jaxfill.repair(path, marks=marks)
        np.testing.assert_array_equal(reviewed.data, detected.data)
        pd.testing.assert_frame_equal(reviewed.gaps, detected.gaps)


def test_rows_are_deleted_changed_and_added_and_nothing_more_is_detected(path):
    marks = jaxfill.inspect(path).set_index("channel").drop("Cz")
    marks.loc["C3", ["onset", "duration"]] = 10.5, 1.0
    marks.loc["O1", "action"] = "keep"
    new = pd.DataFrame({"channel": ["pz"], "onset": [1.0], "duration": [0.25]})
    marks = pd.concat([marks.reset_index(), new])
    result = jaxfill.repair(path, marks=marks, **QUICK)
    assert filled(result) == [("Pz", 1.0, 0.25), ("C3", 10.5, 1.0)]
    stored = jaxfill.read(path).get_data()
    np.testing.assert_array_equal(result.data[~result.filled], stored[~result.filled])
    assert channel(result, "Cz")["suspect"] == [{"onset": 5, "duration": 1, "reason": "overruled"}]
    asked = jaxfill.repair(path, marks=marks, detect="obvious", **QUICK)
    assert ("Cz", 5.0, 1.0) in filled(asked)
    more = jaxfill.repair(path, marks=marks, detect="artifacts", **QUICK)
    assert "O1" not in more.gaps.channel.tolist()


def test_the_file_s_own_marks_are_repaired_too_unless_a_row_keeps_them(eeg):
    raw = as_raw(eeg).set_annotations(mne.Annotations([2], [1], ["BAD_pop"], ch_names=[["Fz"]]))
    raw.info["bads"] = ["T7"]
    none = jaxfill.inspect(raw).iloc[:0]
    assert filled(jaxfill.repair(raw, marks=none, **QUICK)) == [("T7", 0, 30), ("Fz", 2, 1)]
    marks = jaxfill.inspect(raw, detect="marked")
    marks.loc[marks.channel == "Fz", "action"] = "keep"
    assert filled(jaxfill.repair(raw, marks=marks, **QUICK)) == [("T7", 0, 30)]


def test_a_suspect_row_can_be_turned_into_a_repair(eeg):
    rows = {"channel": ["Cz", "all"], "onset": [1, 9], "duration": [np.inf, 0.05]}
    marks = pd.DataFrame(rows | {"cause": ["rhythmic", "padding"]})
    gaps = jaxfill.repair(as_raw(eeg), marks=marks, **QUICK).gaps
    assert gaps[gaps.channel == "Cz"].duration.sum() == pytest.approx(29)
    assert set(gaps.cause) == {"marked rhythmic", "marked padding"}
    assert gaps.channel.nunique() == len(eeg.ch_names)


@pytest.mark.parametrize(
    "content",
    [
        "Channel;Onset (s);Duration (s)\r\nCz;1,5;0,250\r\n;;\r\n".encode("utf-8-sig"),
        'sep=,\n"channel","onset","duration","note"\n"Cz","1,5","0,25","a, b\nc"\n'.encode(
            "utf-16"
        ),
        b"My review\n\nduration\t channel \tonset\n# a remark\n2.5E-01\t'Cz\t1.500\r",
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(content, tmp_path):
    (tmp_path / "marks.csv").write_bytes(content)
    assert [row[1:4] for row in tables.read(tmp_path / "marks.csv").rows] == [("Cz", 1.5, 0.25)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "Cz\t1\t1\n\nCx\t1\t1", "Line 4 .*No channel is named 'Cx'"),
        (HEAD + "\t1\t1", "Line 2 .*names no channel"),
        (HEAD + "Cz\t\t1", "Line 2 .*onset is blank"),
        (HEAD + "Cz\t01. Mai\t1", "Line 2 .*'01. Mai'"),
        (HEAD + "Cz\t-1\t1", "Line 2 .*zero or more"),
        (HEAD + "Cz\t1\t0", "Line 2 .*more than zero"),
        (HEAD + "Cz\t1500\t250", "Line 2 .*lasts 30 s"),
        (HEAD + "Cz\t29\t2", "Line 2 .*lasts 30 s"),
        (HEAD + "Cz\t1.5\t1\nCz\t1,250\t1", "Line 3 .*may be 1250 or 1.25"),
        ("channel,onset,duration\nCz,1,5,0,25", "Line 2 .*more cells"),
        ("action\t" + HEAD + "no\tCz\t1\t1", "Line 2 .*action is 'no'"),
        ("recording\t" + HEAD + "other.edf\tCz\t1\t1", "Line 2 .*is of other.edf"),
        ("recording\t" + HEAD + "run.edf\tCz\t1\t1\nrnu.edf\tCz\t3\t1", "Line 3 .*is of rnu.edf"),
        ("format_version\t" + HEAD + "2\tCz\t1\t1", "Upgrade jaxfill"),
        (HEAD[:-1] + '\tnote\nCz\t1\t1\t"a\nC3\t2\t1\n', "Line 2 .*quote that is not closed"),
        (HEAD + "# Cz\t1\t1", "Line 2 .*No channel is named '# Cz'"),
        ("onset\t" + HEAD, "two columns onset"),
        ("name\tstart\n", "no line with the titles"),
    ],
)
def test_a_wrong_row_is_refused_by_its_line(path, text, message):
    Path("marks.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        jaxfill.repair(path, marks="marks.tsv", **QUICK)


def test_a_row_does_not_turn_a_trigger_into_a_signal(eeg):
    marks = pd.DataFrame({"channel": ["Fp1"], "onset": 1, "duration": 1}, index=[7])
    with pytest.raises(InputError, match=r"Row 7 .*passes through"):
        jaxfill.repair(as_raw(eeg), kind={"Fp1": "stim"}, marks=marks)


def test_a_table_is_never_replaced_unasked(path, capsys):
    Path("marks.tsv").write_text(edited := HEAD + "Cz\t1\t1\n")
    assert main(["inspect", "run.edf", "--out=marks.tsv"]) == 2
    assert main(["repair", "run.edf", "--marks=marks.tsv", "--out=marks.tsv", "--overwrite"]) == 2
    assert Path("marks.tsv").read_text() == edited
    capsys.readouterr()
    flags = ["--marks=marks.tsv", "--keep=C3", "--out=fixed.edf", "--method=spline", "--json"]
    assert main(["repair", "run.edf", *flags]) == 0
    settings = json.loads(capsys.readouterr().out)["settings"]
    assert (settings["detect"], settings["marks"], settings["keep"]) == ("marked", 1, ["C3"])


@pytest.mark.parametrize("date", [None, 1e9])
def test_marks_go_to_annotations_and_back_also_in_a_cropped_recording(eeg, faulty, date):
    raw = as_raw(eeg).apply_function(lambda _: faulty, channel_wise=False).set_meas_date(date)
    own = mne.Annotations(
        [4, 6, 8], [0, 1, 1], ["go", "BAD_pop", "BAD_blink"], ch_names=[[], ["Fz"], []]
    )
    raw.set_annotations(own).crop(tmin=2)
    marks = jaxfill.inspect(raw)
    edited = raw.copy().set_annotations(jaxfill.to_annotations(marks, raw))
    assert len(edited.annotations) == 6  # the recording's own are there once
    assert mne.events_from_annotations(edited)[0].tolist() == [[640, 0, 1]]
    back = jaxfill.from_annotations(edited)
    assert back.channel.tolist() == marks.channel.tolist() == ["Cz", "Fz", "C3", "O1"]
    np.testing.assert_allclose(back[["onset", "duration"]], marks[["onset", "duration"]], atol=1e-5)

    # As in the browser: one mark is deleted, one is drawn, and a channel is clicked.
    edited.annotations.delete(list(edited.annotations.description).index("BAD_flat [Cz]"))
    edited.annotations.append(raw.first_time + 25, 0.1, "BAD_repair")
    edited.info["bads"] = ["T7"]
    for data, given in ((edited, edited.annotations), (raw, edited)):
        result = jaxfill.repair(data, marks=given, **QUICK)
        assert [gap for gap in filled(result) if gap[0] == "Cz"] == [("Cz", 25, 0.1)]
        assert {("Fz", 4, 1), ("T7", 0, 28)} < set(filled(result))
        assert any("BAD_blink name no channel" in note for note in result.summary["notes"])
    after = jaxfill.repair(edited, marks=edited, **QUICK).to_mne().annotations.description
    assert [text for text in after if text.startswith("BAD")] == ["BAD_blink"]
    if date is None:
        with pytest.raises(InputError, match="Give the Raw"):
            jaxfill.repair(raw, marks=edited.annotations)


def test_a_mark_that_is_dragged_or_drawn_in_the_real_browser_keeps_its_channel(eeg):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    raw = as_raw(eeg)
    rows = {"channel": ["Cz", "C3"], "onset": [2.0, 2.5], "duration": 1.0, "cause": "pop"}
    raw.set_annotations(jaxfill.to_annotations(pd.DataFrame(rows), raw))
    with mne.viz.use_browser_backend("matplotlib"):
        figure = raw.plot(show=False)
    figure._fake_keypress("a")
    figure._modify_annotation(2.0, 1.5)
    raw.annotations.append(7, 0.5, "BAD_mine [fz]")
    plt.close("all")
    result = jaxfill.repair(raw, marks=raw, **QUICK)
    assert filled(result) == [("Cz", 1.5, 1.5), ("C3", 2.5, 1), ("Fz", 7, 0.5)]
    assert result.gaps.cause.tolist() == ["pop", "pop", "mine"]
    assert not any(text[:3] == "BAD" for text in result.to_mne().annotations.description)


def test_a_kept_channel_never_changes_and_its_faults_reach_no_fill(eeg, faulty):
    raw = as_raw(eeg).apply_function(lambda _: faulty, channel_wise=False)
    raw.set_annotations(
        mne.Annotations([5, 9], [1, 1], ["BAD_a", "BAD_b"], ch_names=[["C4"], ["Cz"]])
    )
    raw.info["bads"] = ["T7"]
    result = jaxfill.repair(raw, keep=["Cz", "T7", "O1"], detect="artifacts", **QUICK)
    rows = [eeg.ch_names.index(name) for name in ("Cz", "T7", "O1")]
    np.testing.assert_array_equal(result.data[rows], faulty[rows])
    assert {gap[0] for gap in filled(result)} == {"C3", "C4"}
    assert set(result.gaps.reason) == {"", "it is named in `keep`"}
    usual = jaxfill.repair(raw, detect="artifacts", **QUICK)
    np.testing.assert_array_equal(result.get_channel("C4"), usual.get_channel("C4"))
    repaired = result.to_mne()
    assert repaired.info["bads"] == ["T7"]
    assert [text for text in repaired.annotations.description if text[:3] == "BAD"] == ["BAD_b"]
    with pytest.raises(InputError, match="Cz is to be kept, and also to be filled"):
        jaxfill.repair(raw, keep="Cz", bads="Cz")


def test_a_kept_channel_stays_in_draws_and_in_a_file(path, faulty, eeg):
    result = jaxfill.repair(path, keep="Cz", bads="Fz")
    stored = jaxfill.read(path).get_channel("Cz")
    np.testing.assert_array_equal(result.draws(1)[0].get_channel("Cz"), stored)
    result.save("fixed.edf")
    np.testing.assert_array_equal(jaxfill.read("fixed.edf").get_channel("Cz"), stored)


@pytest.fixture
def study(eeg, faulty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"sub-{s}/eeg/sub-{s}_task-a_run-{r}_eeg.edf" for s, r in ("11", "12", "21")]
    for name in names:
        Path("bids", name).parent.mkdir(parents=True, exist_ok=True)
        write_edf(Path("bids", name), eeg, faulty[:, :1440])
    Path("bids/dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
    return names


def test_after_an_edit_a_study_redoes_only_the_recordings_concerned(study, capsys):
    def redone(marks, code=0):
        marks.to_csv("marks.csv", sep=";", decimal=",", index=False)
        assert main(["repair", "bids", "--out=out", "--marks=marks.csv", "--method=spline"]) == code
        said = capsys.readouterr().err
        return said if code else [name for name in study if f"{name}: repaired" in said]

    assert main(["inspect", "bids", "--out=marks.tsv"]) == 0
    marks = pd.read_table("marks.tsv")
    assert marks.recording.tolist() == study == jaxfill.inspect("bids").recording.tolist()
    assert redone(marks) == study
    assert redone(marks.iloc[::-1]) == []
    assert redone(marks.iloc[:2]) == study[2:]
    output = jaxfill.read("out/sub-2/eeg/sub-2_task-a_run-1_desc-repaired_eeg.edf")
    assert np.ptp(output.get_channel("Cz")[800:960]) == 0
    # A person's other run is a history, and so is concerned too.
    assert redone(marks.iloc[:1]) == study[:2]
    marks.loc[1, "recording"] = "sub-3.edf"
    assert "Line 3 of marks.csv cannot be used. The study has no recording" in redone(marks, 2)


def test_one_recording_takes_its_rows_from_a_study_s_table(study, capsys):
    Path("bids", study[1]).write_text("broken")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        marks = jaxfill.inspect("bids")
    assert any(f"Skipped {study[1]}" in str(each.message) for each in caught)
    assert main(["inspect", "bids"]) == 1
    assert "2 of 3 recordings were read: damage in 2." in capsys.readouterr().out
    marks.loc[1, "onset"] = 2.0
    assert filled(jaxfill.repair(f"bids/{study[2]}", marks=marks, **QUICK)) == [("Cz", 2, 1)]


def test_a_name_may_begin_with_a_hash(path):
    path = path.rename("#12 rest.edf")
    assert main(["inspect", str(path), "--out=marks.tsv", "--detect=obvious"]) == 0
    assert filled(jaxfill.repair(path, marks="marks.tsv", **QUICK)) == [("Cz", 5, 1)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_row_to_keep_wins_in_a_table_and_as_an_annotation(eeg, order):
    rows = {"channel": ["Cz", "all"], "onset": [1, 2], "duration": [4, 1]}
    marks = pd.DataFrame(rows | {"action": ["repair", "keep"]})[::order]
    raw = as_raw(eeg)
    for given in (marks, raw.copy().set_annotations(jaxfill.to_annotations(marks, raw))):
        result = jaxfill.repair(raw, marks=given, **QUICK)
        assert filled(result) == [("Cz", 1, 1), ("Cz", 3, 2)]
        assert "overlapping_marks" in [note["code"] for note in result.summary["coded_notes"]]


def test_each_sample_goes_to_the_first_cause_that_has_it():
    rng, expected = np.random.default_rng(0), np.full(300, "", object)
    parts = [(str(rng.integers(9)), np.sort(rng.integers(300, size=(1, 2)))) for _ in range(12)]
    for cause, ((start, stop),) in parts[::-1]:
        expected[start:stop] = cause
    found = layered(parts, without=spans.as_spans([100, 120]))
    expected[100:120] = ""
    assert set(found) == set(expected) - {""}
    for cause, rows in found.items():
        np.testing.assert_array_equal(rows, spans.find(expected == cause))


def test_the_work_on_spans_grows_with_the_rows_however_many_causes_they_have(eeg, monkeypatch):
    def work(count):
        sizes.clear()
        rows = {"channel": "Cz", "onset": np.linspace(1, 29, count), "duration": 0.02}
        marks = pd.DataFrame(rows | {"cause": [f"score {at}" for at in range(count)]})
        marks["action"] = ["repair", "keep"] * (count // 2)
        result = jaxfill.repair(as_raw(eeg), marks=marks, method="linear")
        assert result.gaps.cause.tolist() == marks.cause[::2].tolist()
        return sum(sizes)

    sizes, union = [], spans.union
    monkeypatch.setattr(spans, "union", lambda *p: sizes.append(sum(map(len, p))) or union(*p))
    assert work(400) < 5 * work(100)


def test_the_summary_counts_what_a_review_did_to_the_detector_s_marks(path):
    marks = jaxfill.inspect(path).set_index("channel", drop=False).drop("Cz")
    marks.loc["C3", "duration"] = 1.0
    new = pd.DataFrame({"channel": ["Pz"], "onset": [1.0], "duration": [0.25]})
    settings = jaxfill.repair(path, marks=pd.concat([marks, new]), **QUICK).summary["settings"]
    counts = {"proposed": 3, "overruled": 1, "shortened": 1, "added": 1, "unreviewed": 0}
    assert settings["review"] == {"detect": "artifacts", **counts}
    assert jaxfill.repair(path, marks=new, **QUICK).summary["settings"]["review"]["detect"] is None
