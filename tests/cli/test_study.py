import csv
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from support import write_edf

import jaxfill
from jaxfill.adapters import study
from jaxfill.cli import main

QUICK = ["--method", "spline", "--bads", "Cz"]


def rows(folder):
    with (folder / "summary.tsv").open(newline="") as file:
        return {row["input"]: row for row in csv.DictReader(file, delimiter="\t")}


@pytest.fixture
def source(eeg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a/run1.edf", "a/run10.edf", "a/run2.edf", "=b/run1.edf"):
        (tmp_path / "study" / name).parent.mkdir(parents=True, exist_ok=True)
        write_edf(tmp_path / "study" / name, eeg, eeg.data[:, :800])
    (tmp_path / "study/a/notes.txt").write_text("Not a recording.")
    return tmp_path / "study"


def test_a_study_skips_and_names_a_bad_file_and_resumes(source, tmp_path, capsys):
    (source / "a/run2.edf").write_text("broken")
    assert main(["repair", "study", "--out", "out", *QUICK]) == 1
    assert "Skipped a/run2.edf: Cannot read run2.edf" in capsys.readouterr().out
    table = rows(tmp_path / "out")
    # A name that begins like a formula stays text.
    assert list(table) == ["'=b/run1.edf", "a/run1.edf", "a/run2.edf", "a/run10.edf"]
    assert [row["status"] for row in table.values()] == [
        "repaired",
        "repaired",
        "skipped",
        "repaired",
    ]
    assert (table["a/run1.edf"]["dead_channels"], table["a/run1.edf"]["filled_percent"]) == (
        "Cz",
        "3.125",
    )

    shutil.copy(source / "a/run1.edf", source / "a/run2.edf")
    (tmp_path / "out/a/run10.edf").unlink()
    assert main(["repair", "study", "--out", "out", *QUICK]) == 0
    assert capsys.readouterr().err.count("done before") == 2
    assert {row["status"] for row in rows(tmp_path / "out").values()} == {"repaired"}
    assert main(["repair", "study", "--out", "out", *QUICK, "--seed", "1"]) == 1
    assert "other settings" in capsys.readouterr().out


def test_an_interrupted_study_goes_on_but_another_s_file_is_kept(source, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(study.Study, "_repair", interrupt)
        assert main(["repair", "study", "--out", "out", *QUICK]) == 130
    for name in ("=b/run1.edf", "a/run2.edf"):
        (tmp_path / "out" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "out" / name).write_text("earlier")
    assert main(["repair", "study", "--out", "out", *QUICK]) == 1
    assert jaxfill.read(tmp_path / "out/=b/run1.edf").duration == 5
    assert (tmp_path / "out/a/run2.edf").read_text() == "earlier"


@pytest.mark.parametrize("first", [0, 1])
def test_shards_share_the_work_and_one_table(source, first, capsys):
    done = []
    for index in range(first, first + 3):
        assert (
            main(
                [
                    "repair",
                    "study",
                    "--out",
                    "study/out",
                    "--shard",
                    f"{index}/3",
                    "--json",
                    *QUICK,
                ]
            )
            == 0
        )
        done += [each["input"] for each in json.loads(capsys.readouterr().out)["recordings"]]
        assert sum(row["status"] == "repaired" for row in rows(source / "out").values()) == len(
            done
        )
    assert len(done) == len(set(done)) == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out study", "holds the input"),
        ("--out .", "holds the input"),
        ("--out out --shard 4/3", "i/n"),
        ("--out out --method magic", "Unknown method"),
        ("--out out --report a.html", "--report each"),
    ],
)
def test_a_mistake_stops_a_study_before_it_starts(source, tmp_path, capsys, flags, message):
    assert main(["repair", "study", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_bids_gives_a_derivative_with_bad_channels_from_the_table_and_other_runs_as_history(
    eeg, tmp_path
):
    folder = tmp_path / "bids/sub-01/eeg"
    folder.mkdir(parents=True)
    (tmp_path / "bids/dataset_description.json").write_text(
        '{"Name": "Test", "BIDSVersion": "1.9.0"}'
    )
    (tmp_path / "bids/task-rest_eeg.json").write_text('{"PowerLineFrequency": 50}')
    (folder / "sub-01_space-CapTrak_electrodes.tsv").write_text(
        "name\tx\ty\tz\nE0\tn/a\tn/a\tn/a\n"
    )
    # No name has a position, so only the other run can restore a channel.
    unplaced = SimpleNamespace(sfreq=eeg.sfreq, ch_names=[f"E{i}" for i in range(32)])
    for run, part in ((1, slice(0, 2400)), (2, slice(2400, None))):
        write_edf(folder / f"sub-01_task-rest_run-{run}_eeg.edf", unplaced, eeg.data[:, part])
        lines = [f"E{i}\tEEG\tuV\t{'bad' if (run, i) == (1, 7) else 'good'}\n" for i in range(32)]
        (folder / f"sub-01_task-rest_run-{run}_channels.tsv").write_text(
            "".join(["name\ttype\tunits\t Status\n", *lines])
        )
    assert (
        main(
            [
                "repair",
                str(tmp_path / "bids"),
                "--out",
                str(tmp_path / "bids/derivatives/jaxfill"),
                "--method",
                "regression",
            ]
        )
        == 0
    )

    out = tmp_path / "bids/derivatives/jaxfill"
    stem = "sub-01/eeg/sub-01_task-rest_run-1_desc-repaired"
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    sidecar = json.loads((out / f"{stem}_eeg.json").read_text())
    assert (sidecar["PowerLineFrequency"], sidecar["Sources"]) == (
        50,
        ["bids:raw:sub-01/eeg/sub-01_task-rest_run-1_eeg.edf"],
    )
    assert "E7\tEEG\tuV\tgood\t15 s were filled" in (out / f"{stem}_channels.tsv").read_text()
    space = json.loads((out / "sub-01/eeg/sub-01_space-CapTrak_electrodes.json").read_text())
    assert space["SpatialReference"] == "bids:raw:sub-01/eeg/sub-01_space-CapTrak_electrodes.tsv"
    fixed = jaxfill.read(out / f"{stem}_eeg.edf")
    assert not fixed.marked
    assert np.corrcoef(fixed.get_channel("E7"), eeg.data[7, :2400])[0, 1] > 0.9


def test_sidecars_give_kinds_bad_channels_and_positions_in_metres(data_dir):
    scalp = jaxfill.read(next((data_dir / "formats/bids").rglob("*.vhdr")))
    assert [c.kind for c in scalp.channels[-5:]] == ["ecg", "eog", "eog", "misc", "misc"]
    assert len(scalp.marked) == 1
    grid = jaxfill.read(next((data_dir / "formats/ecog_edf").glob("*.edf")))
    first = grid.channels[grid.index("C1")]
    assert (first.kind, first.position) == ("ieeg", (-0.0132, -0.0654, 0.0702))


def test_inspect_names_the_damage_and_writes_nothing(eeg, tmp_path, capsys):
    data = eeg.data.copy()
    data[4, 800:960] = 0
    source = str(write_edf(tmp_path / "in.edf", eeg, data))
    assert main(["inspect", source, "--json"]) == 0
    channels = json.loads(capsys.readouterr().out)["channels"]
    assert [
        (c["name"], c["found"][0]["onset"], c["found_seconds"]) for c in channels if c["found"]
    ] == [(eeg.ch_names[4], 5, 1)]
    assert main(["inspect", source]) == 0
    assert "32 eeg at 160 Hz" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["in.edf"]
