"""A study follows its inputs, and replaces nothing but its own outputs."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfill
from jaxfill.adapters import study
from jaxfill.cli import main
from jaxfill.io import atomic
from jaxfill.report import page

NAMES = ["Fz", "Cz", "Pz", "C3"]


def noise(seed):
    return np.random.default_rng(seed).normal(0, 2e-5, (4, 400))


def save(path, seed=0, names=NAMES):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    jaxfill.repair(noise(seed), 100, ch_names=names, kind="eeg", method="linear").save(
        path, overwrite=True
    )


def touch(path):
    later = Path(path).stat().st_mtime_ns + 10**10
    os.utime(path, ns=(later, later))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "_pictures", lambda *_: {})

    def run(flags="", source="study", code=0):
        line = f"repair {source} --out out --method linear {flags}"
        assert main(line.split()) == code
        return capsys.readouterr().err

    return run


def names(folder="out"):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.mark.parametrize(
    "changed", ["study/a.vhdr", "study/a.eeg", "study/a.vmrk", "places.csv", "past.eeg"]
)
def test_a_change_in_any_input_is_redone_once(run, changed):
    save("study/a.vhdr")
    save("past.vhdr", 1)
    Path("places.csv").write_text("name,x,y,z\nCz,0,0,0.09\n")
    flags = "--positions places.csv --history past.vhdr"
    run(flags)
    assert "done before" in run(flags)
    touch(changed)
    assert ": repaired" in run(flags)
    assert "done before" in run(flags)


def test_a_changed_model_is_an_input(run, monkeypatch):
    save("study/a.edf")
    shutil.copytree(Path(__file__).parents[1] / "stored/1/exports/conv", "model")
    monkeypatch.setattr(study, "repair", lambda data, **_: jaxfill.repair(data, method="linear"))
    run("--method model")
    touch("model/weights.npz")
    assert ": repaired" in run("--method model")


def test_new_samples_reach_the_output_and_a_lost_part_is_written_again(run):
    for seed in (0, 1):
        save("study/a.vhdr", seed)
        run()
    Path("out/a.eeg").unlink()
    run()
    np.testing.assert_allclose(jaxfill.read("out/a.vhdr").get_data(), noise(1), atol=1e-9)


def test_a_log_of_the_first_release_notices_a_newer_file(run):
    save("study/a.vhdr")
    run("--report each")
    path = Path("out/logs/a.vhdr.json")
    kept = ("format_version", "input", "output", "settings", "stamp", "summary")
    path.write_text(json.dumps({key: json.loads(path.read_text())[key] for key in kept}))
    Path("out/a.html").write_text("A report that names no output.")
    assert "done before" in run("--report each")
    touch("study/a.eeg")
    assert ": repaired" in run("--report each")
    assert "jaxfill" in Path("out/a.html").read_text()


def test_another_study_s_output_and_an_edited_one_need_overwrite(run):
    save("study/a.edf")
    save("other/a.edf", 1)
    run()
    assert "of another input" in run(source="other", code=1)
    touch("out/a.edf")
    assert "done before" in run()
    touch("study/a.edf")
    assert "has been changed" in run(code=1)


def test_a_stranger_s_file_is_kept_however_often_the_study_runs(run):
    save("study/a.vhdr")
    Path("out").mkdir()
    Path("out/a.eeg").write_text("mine")
    for _ in range(2):
        assert "exists" in run(code=1)
    assert Path("out/a.eeg").read_text() == "mine"


def test_side_files_belong_to_one_recording_and_go_when_stale(run):
    save("study/a.edf")
    save("study/a.bdf")
    run("--masks --report each")
    assert {"a.html", "a.edf.html", "a_masks.npz", "a.edf_masks.npz"} < set(names())
    run("--overwrite")
    assert names() == ["a.bdf", "a.edf", "logs", "summary.html", "summary.tsv"]


def test_no_output_replaces_another_recording_or_the_positions(run):
    save("study/a/run.edf")
    save("study/b/run.edf", 1)
    before = Path("study/b/run.edf").read_bytes()
    Path("out").mkdir()
    Path("out/a").symlink_to("../study/b")
    assert "is an input" in run("--overwrite", code=1)
    assert "holds the input" in run("--overwrite --out study/b", code=2)
    assert Path("study/b/run.edf").read_bytes() == before
    Path("out/summary.tsv").write_text("name\tx\ty\tz\nCz\t0\t0\t0.09\n")
    assert "is an input" in run("--overwrite --positions out/summary.tsv", code=2)


def test_a_full_disk_stops_a_study(run, monkeypatch):
    def flush(path):
        if path.suffix == ".edf":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    save("study/a.edf")
    with monkeypatch.context() as patch:
        patch.setattr(atomic, "flush", flush)
        assert "Cannot write out/a.edf: No space" in run(code=2)
    assert ": repaired" in run()


def test_kinds_by_name_work_and_resume(run):
    save("study/a.edf")
    run("--kind Fz=misc,C3=ecg")
    channels = json.loads(Path("out/logs/a.edf.json").read_text())["summary"]["channels"]
    assert [channel["kind"] for channel in channels] == ["misc", "eeg", "eeg", "ecg"]
    assert "done before" in run("--kind C3=ecg,Fz=misc")
    assert "NAME=kind" in run("--kind Fz=misc,eeg", code=2)
    assert "two kinds" in run("--kind Fz=misc,Fz=eeg", code=2)
    assert "Unknown kind" in run("--kind Fz=brain", code=2)


def test_a_channel_s_name_is_no_formula_in_the_summary(run):
    save("study/a.npz", names=["=1+1", "a;=2", "Pz", "C3"])
    run("--method mean --kind eeg --bads =1+1,a;=2")
    assert pd.read_table("out/summary.tsv").dead_channels[0] == "'=1+1, a;'=2"


@pytest.mark.parametrize(
    "way", ["--bads Cz", "--bads Cz --history study/sub-1/eeg/sub-1_run-2_eeg.npz", ""]
)
def test_a_bad_channel_teaches_nothing(run, way):
    """In the other run Cz is a copy of Fz, which would show in a fill that had learnt from it."""
    folder = Path("study/sub-1/eeg")
    save(folder / "sub-1_run-1_eeg.npz")
    Path("study/dataset_description.json").write_text("{}")
    if not way:
        (folder / "sub-1_channels.tsv").write_text("name\tstatus\nCz\tbad\n")
    fills = []
    for sign in (1, -1):
        data = noise(1)
        data[1] = sign * data[0]
        np.savez(folder / "sub-1_run-2_eeg.npz", data=data, sfreq=100, ch_names=NAMES)
        run(f"{way} --method regression --overwrite")
        fills.append(jaxfill.read("out/sub-1/eeg/sub-1_run-1_desc-repaired_eeg.npz").get_data())
    log = json.loads(Path("out/logs/sub-1/eeg/sub-1_run-1_eeg.npz.json").read_text())
    assert log["summary"]["settings"]["histories"] == 1
    np.testing.assert_array_equal(*fills)


def test_repairer_learns_nothing_from_its_bads():
    fills = []
    for sign in (1, -1):
        seen = noise(1)
        seen[1] = sign * seen[0]
        repairer = jaxfill.Repairer(100, ch_names=NAMES, bads=["Cz"], method="regression")
        fills.append(repairer.fit(seen.T).transform(noise(0).T))
    np.testing.assert_array_equal(*fills)


def test_a_study_that_was_begun_with_other_defaults_is_not_finished_as_a_mix(run):
    old = "--estimate mean --min_confidence 0.0 --max_gap 1.0"
    save("study/a.edf")
    run(f"--method auto --bads Cz {old}")
    path = Path("out/logs/a.edf.json")  # becomes that of a release whose defaults those were
    log = json.loads(path.read_text())
    log["settings"] |= {"estimate": None, "max_gap": None}
    del log["in_force"], log["settings"]["min_confidence"], log["summary"]["settings"]["floor"]
    path.write_text(json.dumps(log))
    said = run("--method auto --bads Cz")
    assert ("done before" in said, "was begun with another estimate" in said) == (True, True)
    save("study/b.edf")
    assert f"go on with {old}." in run("--method auto --bads Cz", code=2)
    assert not Path("out/b.edf").exists()
    assert "a.edf: done before" in run(f"--method auto --bads Cz {old}")
    assert pd.read_table("out/summary.tsv").estimate.tolist() == ["mean", "mean"]
    run("--method auto --bads Cz --min_confidence 0 --overwrite --shard 0/2")
    assert pd.read_table("out/summary.tsv").estimate.tolist() == ["sample", "mean"]
    assert "Its eeg has the estimate mean" in Path("out/summary.html").read_text()
