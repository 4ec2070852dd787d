import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import dead, repair, scattered, write_edf

import jaxfill
from jaxfill.cli import main

HOSTILE = "<script>document.title='run'</script>$\\frac{$"


@pytest.fixture(scope="module")
def page(eeg, tmp_path_factory):
    names = [HOSTILE, *eeg.ch_names[1:]]
    missing = dead(eeg, "Cz") | scattered(eeg.data.shape)
    missing[0, 100:1000] = True
    path = tmp_path_factory.mktemp("report") / "page.html"
    repair(eeg, missing, ch_names=names).report(path)
    return path


def test_the_verdict_comes_first_and_nothing_is_fetched(page):
    text = page.read_text()
    sections = re.findall(r'<section id="(\w+)"', text)
    assert sections == [
        "verdict",
        "map",
        "traces",
        "spectra",
        "head",
        "check",
        "channels",
        "methods",
    ]
    assert re.search(r"restores an estimated [89]\d%", text)
    assert "Rasmussen" in text
    assert set(re.findall(r'(?:src|href)="(\w+):', text)) == {"data"}


def test_in_a_browser_the_page_shows_and_a_label_stays_text(page, tmp_path):
    from matplotlib.image import imread

    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium")
    quiet = (
        "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    command = [
        browser,
        "--headless",
        *quiet.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shot = [f"--screenshot={tmp_path / 'page.png'}", "--window-size=1100,2000"]
    dom = subprocess.run(
        [*command, *shot, "--dump-dom", page.as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    ).stdout
    assert "<title>Repair of a recording</title>" in dom
    assert "<td>&lt;script&gt;" in dom
    assert "<script" not in dom
    fill_colour = (
        np.abs(imread(tmp_path / "page.png")[..., :3] - np.array([31, 119, 180]) / 255).max(axis=2)
        < 0.02
    )
    assert fill_colour.sum() > 5000


def test_the_page_stays_small_for_many_channels_full_of_gaps(tmp_path):
    rng = np.random.default_rng(0)
    data = np.where(rng.random(1500) < 0.05, np.nan, rng.normal(size=(320, 1500)))
    jaxfill.repair(data, 1000, method="linear", positions=rng.normal(size=(320, 3))).report(
        tmp_path / "a.html"
    )
    assert (tmp_path / "a.html").stat().st_size < 2e6
    assert "Treat it as a placeholder" in (tmp_path / "a.html").read_text()


def test_the_command_writes_a_page_and_refuses_a_wrong_name_before_any_work(
    eeg, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_edf(tmp_path / "in.edf", eeg)
    assert main(["repair", "in.edf", "--out", "out.edf", "--report", "in.edf"]) == 2
    assert not (tmp_path / "out.edf").exists()
    assert main(["repair", "in.edf", "--out", "out.edf", "--report", "page.html"]) == 0
    assert "No damage was found." in (tmp_path / "page.html").read_text()
