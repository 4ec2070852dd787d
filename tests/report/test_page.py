import re

import numpy as np
import pytest
from support import blackouts, dead, heart, repair, scattered, write_edf

import jaxfill
from jaxfill.cli import main
from jaxfill.report import finding_table, page

HOSTILE = "</script><img src=x>$\\frac{$"
ROWS = "#list tbody tr"


@pytest.fixture(scope="module")
def path(eeg, tmp_path_factory):
    names = [HOSTILE, *eeg.ch_names[1:]]
    missing = dead(eeg, "Cz") | scattered(eeg.data.shape)
    missing[0, 100:1000] = missing[:, 3000:3400] = True
    path = tmp_path_factory.mktemp("report") / "page.html"
    repair(eeg, missing, ch_names=names, kind="eeg").report(path)
    return path


def column(browser, name):
    index = browser.value(f"document.getElementById('by-{name}').cellIndex")
    return browser.texts(f"{ROWS} td:nth-child({index + 1})")


def test_the_verdict_comes_first_and_nothing_is_fetched(path):
    text = path.read_text()
    sections = " ".join(re.findall(r'<section id="(\w+)"', text))
    assert sections == "verdict findings overrule map traces spectra head check channels methods"
    assert re.search(r"restores an estimated [89]\d%", text)
    assert "Rasmussen" in text
    assert set(re.findall(r'(?:src|href)="(\w+):', text)) == {"data"}
    assert "unsafe" not in re.search('Policy" content="(.*)"', text)[1]


def test_a_click_shows_the_traces_and_a_name_stays_text(path, browser):
    browser.open(path)
    row = column(browser, "duration").index("5.625")
    browser.click(f"{ROWS}:nth-child({row + 1})")
    assert HOSTILE in browser.texts("#heading")[0]
    assert "Onset 0.625000 s" in browser.texts("#account")[0]
    assert len(browser.texts("#plot .after path:is(.fill, .band, .observed)")) == 3
    assert len(browser.texts("#plot .neighbour")) == 4
    assert browser.value("document.querySelector('#plot .after .fill').getBBox().height") > 20
    assert not browser.texts("img[src=x]")
    assert not browser.complaints()
    requests = [each["request"]["url"] for each in browser.seen("Network.requestWillBeSent")]
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_the_keyboard_sorts_moves_and_opens(path, browser):
    browser.open(path)
    browser.press(*["Tab"] * 4, "Enter")
    onsets = list(map(float, column(browser, "onset")))
    assert onsets == sorted(onsets)
    assert browser.texts("[aria-sort=ascending]") == ["onset, s"]
    browser.press("Enter")
    assert list(map(float, column(browser, "onset"))) == onsets[::-1]
    assert browser.texts("[aria-sort]") == browser.texts("[aria-sort=descending]") == ["onset, s"]
    browser.press(*["Tab"] * 7, "ArrowDown", "ArrowDown", "ArrowUp")
    assert f"Onset {onsets[-2]:.6f} s" in browser.texts("#account")[0]
    assert browser.value("getComputedStyle(document.activeElement).outlineStyle") == "solid"
    browser.press("End", "Enter")
    assert browser.value("document.activeElement.id") == "viewer"
    assert "Cz" in browser.texts("#heading")[0]
    assert browser.texts("[aria-pressed=true]") == ["An excerpt"]
    browser.press("ArrowLeft", "Escape")
    assert browser.texts("[aria-pressed=true]") == ["All of it"]
    assert browser.value("document.activeElement.getAttribute('aria-current')") == "true"
    assert not browser.complaints()


def test_a_search_finds_a_channel_also_within_a_loss_of_all(path, browser):
    browser.open(path)
    browser.click(".filters input")
    browser.press(*"frac")
    assert {name.split()[-1] for name in column(browser, "channel")} == {
        "src=x>$\\frac{$",
        "channels",
    }
    browser.press("Tab", "l")
    assert column(browser, "onset") == ["18.750000"]
    assert "left missing" in browser.texts("#account")[0]


@pytest.mark.parametrize("way", [{"scripts": False}, {"media": "print"}], ids=["plain", "print"])
def test_without_a_script_and_on_paper_the_list_and_some_traces_remain(path, browser, way):
    browser.open(path, **way)
    assert len(browser.texts(ROWS)) > 30
    assert browser.texts("#traces img")
    assert not browser.texts("#viewer, .filters, .keys")


def test_a_page_with_too_many_findings_says_what_it_leaves_out(eeg, tmp_path, monkeypatch, browser):
    monkeypatch.setattr(finding_table, "MOST_ROWS", 50)
    monkeypatch.setattr(finding_table, "TRACE_BYTES", 100_000)
    monkeypatch.setattr(page, "_pictures", lambda *_: {})
    missing = blackouts(eeg.data.shape, 2, 40).copy()
    missing[:, -40:] = False
    marks = jaxfill.inspect(np.where(missing, np.nan, eeg.data), eeg.sfreq, detect="marked")
    count = marks.onset.nunique() + 1
    marks = marks[:1].assign(channel="Pz", onset=29.85, duration=0.01, cause="<b>my own</b>")
    repair(eeg, missing, method="linear", marks=marks).report(tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size < 150_000
    browser.open(tmp_path / "a.html")
    extent = browser.texts("#extent")[0]
    assert f"leaves out {count - 50}." in extent
    assert "have traces" in extent
    assert "<b>my own</b>" in column(browser, "cause")  # one of its sort is not crowded out
    browser.click(f"{ROWS}:last-child")
    assert browser.texts("#untraced")
    assert not browser.texts("#plot, b")


def test_the_page_stays_small_for_many_channels_full_of_gaps(tmp_path):
    rng = np.random.default_rng(0)
    data = np.where(rng.random(1500) < 0.05, np.nan, rng.normal(size=(320, 1500)))
    jaxfill.repair(data, 1000, method="linear", positions=rng.normal(size=(320, 3))).report(
        tmp_path / "a.html"
    )
    assert (tmp_path / "a.html").stat().st_size < 5e6
    assert "Treat it as a placeholder" in (tmp_path / "a.html").read_text()


def test_the_command_writes_a_page_and_refuses_a_wrong_name_before_any_work(
    eeg, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_edf(tmp_path / "in.edf", eeg)
    assert main(["repair", "in.edf", "--out", "out.edf", "--report", "in.edf"]) == 2
    assert not (tmp_path / "out.edf").exists()
    assert main(["repair", "in.edf", "--out", "out.edf", "--report", "page.html"]) == 0
    assert "Nothing looked for artifacts." in (tmp_path / "page.html").read_text()


def test_a_print_says_when_it_is_filtered(path, browser):
    browser.open(path, media="print")
    assert not browser.texts(".filtered")
    browser.open(path)
    browser.click(".filters input")
    browser.press(*"left")
    assert not browser.texts(".filtered")
    browser.send("Emulation.setEmulatedMedia", media="print")
    [notice] = browser.texts(".filtered")
    assert notice.startswith(f"This list is filtered by “left”: {len(browser.texts(ROWS))} of ")


def test_the_keyboard_reaches_and_copies_the_methods(path, browser):
    browser.open(path)
    browser.value("addEventListener('copy', () => (window.copied = String(getSelection())))")
    for _ in range(30):
        browser.press("Tab")
        if browser.value("document.activeElement.tagName") == "BLOCKQUOTE":
            break
    assert browser.value("String(getSelection())").startswith("Samples that were marked")
    browser.press("Tab", "Enter")
    assert "MIT Press" in browser.value("window.copied")
    assert browser.texts("#methods button") == ["Copied"]


def test_each_beat_s_confidence_can_be_read_and_counts_once(tmp_path, browser, monkeypatch):
    monkeypatch.setattr(page, "_pictures", lambda *_: {})
    leads = np.outer([1, 0.6, -0.8], heart("ecg", 60, 100, bpm=130)[0])
    leads[:, 2000:3700] = np.nan
    result = jaxfill.repair(leads, 100, ch_names=["II", "V1", "V5"], max_gap=np.inf)
    result.report(tmp_path / "a.html")
    browser.open(tmp_path / "a.html")
    beats = result.summary["channels"][0]["beats"]
    assert len(beats) > 30
    for text in (browser.texts("#verdict h2")[0], " ".join(result.summary["notes"])):
        assert f"Beats: {len(beats)} restored" in text
    for table in ("#own-beats", "#beats"):
        shown = [float(text[:-1]) for text in browser.texts(f"{table} td:last-child")]
        np.testing.assert_allclose(shown, [100 * beat["confidence"] for beat in beats], atol=1)
    boxes = "[...document.querySelectorAll('.beat')].map(e => e.getBoundingClientRect())"
    edges = browser.value(f"{boxes}.flatMap(box => [box.left, box.right])")
    assert len(edges) > 8
    assert edges == sorted(edges)
