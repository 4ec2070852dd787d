import json
import os
import re
import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from support import write_edf

import jaxfill
from jaxfill.adapters import study_log
from jaxfill.cli import main
from jaxfill.core import notes
from jaxfill.report import concerns, page, study_page

FIRST = Path(__file__).parents[1] / "stored/1"
NAMES = ["Fz", "Cz", "Pz", "C3"]
HOSTILE = "javascript:<b>#%41 \"x'"


def signal():
    return 1e-5 * np.random.default_rng(0).normal(size=(4, 1000))


def save(name, flat=np.s_[:0]):
    data = signal()
    data[flat] = 0
    Path("study").mkdir(exist_ok=True)
    result = jaxfill.repair(data, 100, ch_names=NAMES, method="linear", detect="marked")
    result.save(f"study/{name}.edf")


def run(*flags):
    return main(["repair", "study", "--out=out", "--method=neighbours", *flags])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "_pictures", lambda *_: {})


def test_the_page_ranks_says_why_sorts_and_leads_to_a_report(browser):
    save("a")
    save(HOSTILE, np.s_[:, 200:500])
    Path("study/z.edf").write_text("no recording")
    assert run("--report=each") == 1
    browser.open(Path("out/summary.html").absolute())
    assert browser.texts("tbody td:nth-child(2)") == ["z.edf", f"{HOSTILE}.edf", "a.edf"]
    skipped, left, sound = browser.texts("tbody td:nth-child(4)")
    assert ("skipped" in skipped, "3 s were left" in left) == (True, True)
    assert sound == "Nothing stands out."
    assert browser.texts("#verdict h2") == ["2 of 3 need a look."]
    browser.click("#by-name button")
    assert browser.texts("tbody td:nth-child(2)")[0] == "a.edf"
    assert not browser.complaints()
    browser.events.clear()
    browser.press(*["Tab"] * 11, "ArrowDown", "Enter")
    browser.wait_for_load()
    assert browser.value("document.title") == f"Repair of {HOSTILE}.edf"
    assert browser.texts("#list tbody .name") == ["all 4 channels"]
    assert not browser.complaints()


def test_the_last_shard_writes_the_whole_page():
    save("a")
    save("b")
    run("--shard=0/2")
    assert "1 repaired, 1 waiting." in Path("out/summary.html").read_text()
    run("--shard=1/2")
    assert "2 repaired." in Path("out/summary.html").read_text()
    assert "href" not in Path("out/summary.html").read_text()


def test_a_bids_derivative_ignores_the_page():
    save("sub-1_task-rest_eeg")
    Path("study/sub-1/eeg").mkdir(parents=True)
    shutil.move("study/sub-1_task-rest_eeg.edf", "study/sub-1/eeg")
    Path("study/dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.9.0"}')
    assert run("--report=each") == 0
    [link] = re.findall('href="(.*?)"', Path("out/summary.html").read_text())
    assert Path("out", link).is_file()
    assert any(map(Path("summary.html").match, Path("out/.bidsignore").read_text().split()))


def test_the_page_replaces_no_stranger_s_file(capsys):
    save("a")
    Path("out").mkdir()
    Path("out/summary.html").write_text("mine")
    assert run() == run("--overwrite") == 0
    assert Path("out/summary.html").read_text() == "mine"
    assert study_page.is_ours(Path("out/summary.tsv.html"))
    assert "summary.tsv.html" in capsys.readouterr().out
    Path("out/summary.tsv.html").write_text("mine too")
    assert run() == 2
    assert Path("out/summary.tsv.html").read_text() == "mine too"


def test_the_page_makes_way_for_the_report_of_a_recording_of_its_name():
    save("a")
    run("--report=each")
    save("summary")
    assert run("--report=each") == 0
    assert "Repair of summary.edf" in Path("out/summary.html").read_text()
    assert 'href="./summary.html"' in Path("out/summary.tsv.html").read_text()


def test_a_study_of_the_first_release_gains_the_page(capsys):
    for name in ("study", "repaired"):
        shutil.copytree(FIRST / name, name)
    for path in Path("repaired/logs").rglob("*.json"):
        log = json.loads(path.read_text())
        os.utime(Path("study", log["input"]), ns=(log["stamp"][1],) * 2)  # git keeps no times
    assert run("--out=repaired", "--bads=Cz") == 0
    assert capsys.readouterr().err.count("done before") == 4
    assert len(re.findall("was replaced: Cz", Path("repaired/summary.html").read_text())) == 4


def test_a_misfit_and_conditions_that_differ_are_reasons():
    data = signal().reshape(4, 10, 100).transpose(1, 0, 2).copy()
    data[::2, 0, 20:60] = np.nan
    events = np.c_[100 * np.arange(10), np.zeros(10, int), 1 + np.arange(10) % 2]
    epochs = mne.EpochsArray(data, mne.create_info(NAMES, 100, "eeg"), events)
    summary = jaxfill.repair(epochs, method="linear").summary
    summary = notes.added(summary, [notes.Note("misfit", "Whatever its words, it counts. Fit.")])
    [found] = concerns.of_study([{"input": "a", "summary": summary}])
    assert [concern.text[:15] for concern in found[:2]] == ["Whatever its wo", "The conditions "]


@pytest.mark.parametrize(
    ("suffix", "part"), [(".edf", ".edf"), (".vhdr", ".eeg"), (".hea", ".dat")]
)
def test_a_file_that_is_cut_short_comes_first_with_the_reason(suffix, part):
    save("a", np.s_[:, 200:500])
    jaxfill.repair(signal(), 100, ch_names=NAMES, method="linear").save(f"study/z{suffix}")
    content = Path(f"study/z{part}").read_bytes()
    Path(f"study/z{part}").write_bytes(content[: len(content) // 3 + 1])
    assert run("--report=each") == 0
    first = Path("out/summary.html").read_text().split("<tr data-sort")[1]
    assert (f"z{suffix}" in first, "Its file is cut short" in first) == (True, True)
    assert "<h2>The file is cut short." in Path("out/z.html").read_text()
    path = Path(f"out/logs/z{suffix}.json")  # as an earlier release wrote it
    log = json.loads(path.read_text())
    del log["in_force"], log["summary"]["coded_notes"]
    path.write_text(json.dumps(log))
    assert study_log.read(path)["summary"]["coded_notes"][0]["code"] == "cut_short"


def test_a_search_finds_every_dead_channel_and_holds_after_going_back(eeg, browser):
    Path("study").mkdir()
    write_edf(Path("study/a.edf"), eeg)
    write_edf(Path("study/b.edf"), eeg, eeg.data * (np.arange(32) % 2)[:, None])
    assert run("--report=each") == 0
    browser.open(Path("out/summary.html").absolute())
    assert eeg.ch_names[30] not in browser.texts("tbody")[0]
    browser.click("#by-name button")
    browser.click(".filters input")
    browser.press(*eeg.ch_names[30])
    browser.events.clear()
    browser.click("tbody tr:not([hidden]) a")
    browser.wait_for_load()
    browser.events.clear()
    browser.value("setTimeout(() => history.back())")  # or the answer races with the page
    browser.wait_for_load()
    assert browser.value("document.querySelector('input').value") == eeg.ch_names[30]
    assert browser.texts("tbody td:nth-child(2)") == ["b.edf"]
    assert browser.texts("[aria-sort]") == ["recording"]
    assert not browser.complaints()


def test_the_table_and_the_page_name_a_channel_that_was_left_and_say_why():
    save("a")
    assert run("--bads=Cz", "--min_confidence=0.9") == 0
    row = pd.read_table("out/summary.tsv").iloc[0]
    assert (row.left_channels, "less sure" in row.left_reasons) == ("Cz", True)
    assert "Cz stayed missing: its fill would be" in Path("out/summary.html").read_text()
