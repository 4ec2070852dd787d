import mne
import numpy as np
import pandas as pd
import pytest
from support import as_raw, by_default, dead, repair

import jaxfill
from jaxfill.engine.write.result import repaired_of
from jaxfill.report import envelopes, finding_table, findings, maps, marks, prose, verdict, views


def marks_of(result):
    recording = repaired_of(result).original
    return marks.with_evidence(recording, marks.of(recording, result.summary))


def table_of(result):
    return finding_table.of(repaired_of(result), result.summary, marks_of(result), result.gaps)


def views_of(result):
    """Of the first finding, by title."""
    repaired = repaired_of(result)
    listed = findings.listed(repaired, marks_of(result), result.gaps, 10).findings
    return {v.title: v for v in views.Viewer(repaired, result.summary, listed).of(listed[0])}


def test_the_rows_have_the_times_and_the_evidence_of_the_marks(eeg):
    data = eeg.data.copy()
    data[3, 1000:1200] += np.random.default_rng(0).normal(0, 1e-3, 200)
    data[7, 3000:3100] = 0
    options = {"ch_names": eeg.ch_names, "bads": ["Cz"], "detect": "artifacts"}
    table = jaxfill.inspect(data, eeg.sfreq, suspect=True, **options)
    rows = table_of(jaxfill.repair(data, eeg.sfreq, method="linear", **options)).rows
    assert np.isfinite(table.evidence).any()
    assert {
        (r["channel"], r["onset"], r["duration"], r["cause"], round(r["evidence"], 1)) for r in rows
    } == {
        (m.channel, m.onset, m.duration, m.cause, min(m.evidence, 1e9)) for m in table.itertuples()
    }


def test_a_loss_of_all_channels_is_one_row_and_each_dead_channel_has_its_own(eeg):
    missing = dead(eeg, *eeg.ch_names[:6]).copy()
    missing[:, 1000:1040] = missing[9, 999] = missing[:, 2000:2400] = True
    rows = table_of(repair(eeg, missing, method="neighbours")).rows
    assert sorted(row["channel"] for row in rows[:6]) == sorted(eeg.ch_names[:6])
    assert [(row["channel"], row["outcome"]) for row in rows[6:]] == [
        ("26 channels", "left"),
        ("26 channels", "filled"),
    ]


def test_a_finding_in_epochs_is_shown_within_its_epoch(eeg):
    data = eeg.data.reshape(32, 30, 160).transpose(1, 0, 2).copy()
    data[4, 2, 40:80] = np.nan
    result = jaxfill.repair(data, eeg.sfreq, ch_names=eeg.ch_names, method="linear")
    assert [row["epoch"] for row in table_of(result).rows] == [4]
    view = views_of(result)["In context"]
    assert (view.start, view.stop) == (4, 5)


def test_an_artifact_fits_its_lane_and_does_not_flatten_the_fill(eeg):
    data, mask = eeg.data.copy(), np.zeros(eeg.data.shape, bool)
    pick, info = eeg.ch_names.index("Cz"), mne.create_info(list(eeg.ch_names), eeg.sfreq, "eeg")
    data[pick, 1050], mask[pick, 1000:1100] = 0.1, True
    result = jaxfill.repair(mne.io.RawArray(data, info), mask=mask, method="neighbours")
    before, after, *beside = views_of(result)["In context"].lanes
    assert before.centre + before.height / 2 == pytest.approx(1e5)
    assert (before.unit, after.height < 500) == ("µV", True)
    assert {lane.name for lane in beside} == {"FC1", "FC2", "CP1", "CP2"}


def test_without_positions_the_neighbours_are_the_most_correlated():
    data = np.random.default_rng(0).normal(size=(10, 2000))
    data[8] += 2 * data[0]
    data[0, 500:600] = np.nan
    result = jaxfill.repair(
        data, 100, ch_names=[f"G{n}" for n in range(10)], kind="ieeg", method="linear"
    )
    assert views_of(result)["In context"].lanes[2].name == "G8"


@pytest.mark.parametrize("at", [5, 123_457, 399_990])
def test_no_spike_hides_in_a_long_finding(at, monkeypatch):
    data = np.random.default_rng(0).normal(size=(2, 400_000))
    data[0, at] = -80
    result = jaxfill.repair(data, 20, ch_names=["C3", "C4"], bads="C3", method="neighbours")
    monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", 70_001)
    shown = views_of(result)
    assert len(shown["All of it"].lanes[0].curves["held"]) == 2 * envelopes.BINS
    for title in ("All of it", "Its largest swing"):
        assert np.nanmin(shown[title].lanes[0].curves["held"]) == -80


def test_both_maps_name_every_damaged_channel_of_a_dense_cap():
    places = mne.channels.make_standard_montage("GSN-HydroCel-256").get_positions()["ch_pos"]
    data, names = np.random.default_rng(0).normal(size=(256, 400)), list(places)
    data[1::3, 100:110] = np.nan
    result = jaxfill.repair(data, 100, ch_names=names, positions=places, method="linear")
    repaired, summary = repaired_of(result), result.summary
    for figure in (
        maps.damage_map(repaired, summary, marks_of(result)),
        maps.head_map(repaired, summary["channels"]),
    ):
        assert {text.get_text() for text in figure.axes[0].texts} == set(names[1::3])


def test_the_methods_say_which_channels_were_replaced_and_where_the_marks_came_from(eeg):
    table = pd.DataFrame({"channel": ["Pz"], "onset": [2.0], "duration": [1.0]})
    options = {"method": "neighbours", "keep": ["O1"], "add": ["FCz"], "marks": table}
    summary = repair(eeg, dead(eeg, "C3", "Cz"), **options).summary
    text = prose.methods_paragraph(summary)[0]
    for words in (
        "Of 32 recorded channels, 2 were replaced whole (C3, Cz), and 1 was imputed in part (Pz).",
        "were added (FCz)",
        "protected from any change (O1)",
        f"had a rank of {summary['rank']['eeg']}.",
        "a reviewed table of 1 row",
    ):
        assert words in text


def test_the_words_are_true_of_a_draw_and_of_a_mean_and_give_the_floor(eeg):
    missing = dead(eeg, "Cz")
    draw = by_default(eeg, missing).summary
    mean = repair(eeg, missing, estimate="mean", min_confidence=0, max_gap=np.inf).summary
    for words in (
        "a random draw",
        "seed (0)",
        "lasted over 0.125 s",
        "under 30%",
        "mean explained",
    ):
        assert words in prose.methods_paragraph(draw)[0]
        assert words not in prose.methods_paragraph(mean)[0]
    assert "The estimate was the conditional mean." in prose.methods_paragraph(mean)[0]
    assert verdict.of(draw)[1].startswith("The fill's mean restores")
    assert verdict.of(mean)[1].startswith("The fill restores")


def test_a_dead_channel_that_was_left_is_named_with_its_reason(eeg):
    result = repair(eeg, dead(eeg, "T7"), min_confidence=0.99)
    assert verdict.of(result.summary)[1] == "Nothing was filled: T7 is left missing."
    assert "not replaced (T7)" in prose.methods_paragraph(result.summary)[0]
    assert "less sure than min_confidence" in table_of(result).details[0]["text"]


def test_no_damage_is_claimed_only_after_a_search_that_spared_nothing(eeg):
    def headline(data, **options):
        summary = jaxfill.repair(data, eeg.sfreq, method="linear", **options).summary
        return verdict.of(summary)[1]

    flat, names = np.where(dead(eeg, eeg.ch_names[0]), 0, eeg.data), list(eeg.ch_names)
    assert headline(eeg.data, ch_names=names, detect="artifacts") == "No damage was found."
    for other in (
        headline(eeg.data, ch_names=names),
        headline(flat, ch_names=names, detect="artifacts", keep=names[0]),
        headline(flat, ch_names=["REF", *names[1:]], kind="eeg", detect="artifacts"),
    ):
        assert "No damage" not in other


def test_an_earlier_fill_is_not_drawn_as_observed(eeg, tmp_path):
    mask = np.zeros(eeg.data.shape, bool)
    mask[0, 1000:1100] = True
    jaxfill.repair(as_raw(eeg), mask=mask, method="spline").save(tmp_path / "a_raw.fif")
    again = jaxfill.repair(tmp_path / "a_raw.fif", mask=np.roll(mask, 200), method="spline")
    curves = views_of(again)["In context"].lanes[0].curves
    assert np.isfinite(curves["earlier"]).sum() == 102
    assert np.isnan(curves["observed"]).sum() == 200
