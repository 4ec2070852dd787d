"""From a page, through edited marks, to the new page."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import write_edf

import jaxfill
from jaxfill.cli import main
from jaxfill.report import page

FLAGS = "--bads Fz --keep T7 --detect artifacts --method spline"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "_pictures", lambda *_: {})


@pytest.fixture(scope="module")
def faulty(eeg):
    data, rng, at = eeg.data.copy(), np.random.default_rng(0), eeg.ch_names.index
    data[[at("Cz"), at("T7")], 800:960] = 0
    for name, start in (("C3", 1600), ("O1", 3200)):
        data[at(name), start : start + 320] += 6 * data.std() * rng.normal(size=320)
    data[at("P4")] = data[at("F3")] + 1e-7 * rng.normal(size=data.shape[1])
    return data


def run(command):
    assert main(shlex.split(command)[1:]) == 0


def listed(browser, path):
    """By channel: the onset, the cause, the evidence and the outcome."""
    browser.open(Path(path).absolute())
    cells = np.reshape(browser.texts("#list tbody td"), (-1, 8))
    return {row[3]: (float(row[1]), *row[4:7]) for row in cells.tolist()}


def choose(browser, words):
    browser.click(".filters input")
    browser.press(*words)


def test_a_lab_follows_the_page_s_advice(eeg, faulty, browser):
    source = write_edf(Path("my run's.edf"), eeg, faulty)
    run(f"""jaxfill repair "{source}" --out fixed.edf --report fixed.html {FLAGS}""")
    first = listed(browser, "fixed.html")
    choose(browser, "bridged")
    assert "Its partner is F3." in browser.texts("#account")[0]
    assert browser.texts("#plot .neighbour > text")[0].startswith("F3")
    assert "when gel joins them" in " ".join(browser.texts("#causes dd"))
    [inspect], [again] = browser.texts("#inspect"), browser.texts("#repair")

    run(inspect)
    marks = pd.read_table("marks.tsv").set_index("channel", drop=False)
    assert set(first) == {"Fz", "P4", "Cz", "T7", "C3", "O1"}
    assert first == {
        m.channel: (
            m.onset,
            m.cause,
            "certain" if np.isinf(m.evidence) else f"{m.evidence:.1f}",
            "kept" if m.action == "keep" else "filled",
        )
        for m in marks.itertuples()
    }

    marks.loc["O1", "action"] = "keep"
    marks.drop(["C3", "Cz"]).to_csv("marks.tsv", sep="\t", index=False)
    run(again)
    second = listed(browser, "fixed.html")
    for name in ("C3", "Cz", "O1"):
        assert second[name] == (*first[name][:3], "kept")
        stored, fixed = (jaxfill.read(each).get_channel(name) for each in (source, "fixed.edf"))
        np.testing.assert_array_equal(fixed, stored)
    choose(browser, "C3")
    assert browser.texts("#plot .before .observed")
    assert not browser.texts("#plot .after")
    assert (
        "proposed 4 marks. In a review of these, 3 were overruled, none was shortened, and none"
        in browser.texts("#methods blockquote")[0]
    )
    assert not browser.complaints()

    # The detector is asked for again: the row to keep holds, and the deleted ones are named.
    run(f"{again} --detect artifacts")
    third = listed(browser, "fixed.html")
    assert third == first | {"O1": second["O1"]}
    assert "Beyond the marks, the detector found" in browser.texts("#verdict li.warning")[0]
    assert "2 marks from an automatic detection" in browser.texts("#methods blockquote")[0]


@pytest.mark.parametrize("edit", [lambda m: m.assign(action="keep"), lambda m: m[:0]])
def test_a_page_on_which_all_was_overruled_does_not_say_that_all_is_well(
    eeg, faulty, browser, edit
):
    write_edf(Path("run.edf"), eeg, faulty)
    run("jaxfill inspect run.edf --out marks.tsv")
    edit(pd.read_table("marks.tsv")).to_csv("marks.csv", index=False)
    run("jaxfill repair run.edf --marks marks.csv --out a.edf --report a.html")
    assert {row[-1] for row in listed(browser, "a.html").values()} == {"kept"}
    assert browser.texts("#verdict h2") == [
        "Nothing was repaired. 5 stretches were kept as you asked."
    ]


def test_inspect_finds_what_a_repair_by_a_fitted_model_found(eeg, faulty, browser):
    write_edf(Path("run.edf"), eeg, faulty[:, 1680:1840])  # too short to show what is usual
    jaxfill.fit(write_edf(Path("usual.edf"), eeg)).save("model")
    run("jaxfill repair run.edf --method model --detect artifacts --out a.edf --report a.html")
    rows = listed(browser, "a.html")
    run(browser.texts("#inspect")[0])
    assert (
        set(pd.read_table("marks.tsv").channel)
        == set(rows)
        > set(jaxfill.inspect("run.edf").channel)
    )
