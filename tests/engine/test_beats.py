"""What an analyst gets of a heart signal: all its beats, draws, and the means to refuse a guess."""

import pickle

import numpy as np
import pandas as pd
import pytest
import wfdb
from support import channel, during, heart, write_wfdb

import jaxfill
from jaxfill import cli
from jaxfill.engine.fit import fitting
from jaxfill.report import verdict

SFREQ = 100
GAPS = (10, 12.5), (25.3, 28), (41, 41.9)


@pytest.fixture(scope="module")
def sinus():
    signal, times = heart("ecg", 60, SFREQ)
    missing = during(signal, SFREQ, *GAPS)
    return signal, times[(times > 0) & (times < 60)], missing


@pytest.fixture(scope="module")
def result(sinus):
    return jaxfill.repair(sinus[0], SFREQ, ch_names=["II"], mask=sinus[2])


def holter(data_dir, name, start, seconds=120):
    path, first = str(data_dir / "mitdb" / name), start * 360
    signal = wfdb.rdrecord(path, sampfrom=first, sampto=first + seconds * 360).p_signal[:, 0]
    marks = wfdb.rdann(path, "atr")
    times = marks.sample[np.isin(marks.symbol, list("NVAaFJj"))] / 360 - start
    missing = during(signal, 360, *((at, at + 1 + at % 4) for at in range(7, seconds - 5, 13)))
    return signal, times[(times > 0) & (times < seconds)], missing


def test_every_beat_is_listed_once_and_the_restored_ones_are_marked(sinus, result):
    _, times, missing = sinus
    beats = result.beats
    assert list(beats.columns) == ["channel", "time", "restored", "confidence", "ectopic"]
    np.testing.assert_allclose(beats.time, times, atol=0.03)
    np.testing.assert_array_equal(beats.restored, missing[(beats.time * SFREQ).round().astype(int)])
    assert beats.time[beats.restored].tolist() == [
        b["time"] for b in channel(result, "II")["beats"]
    ]
    assert beats.confidence.min() > 0.8


def test_a_lead_that_follows_from_the_others_has_their_beats(sinus):
    first, second = sinus[0], 0.5 * sinus[0] + 0.3 * np.roll(sinus[0], 2)
    names = ["I", "II", "III"]
    beats = jaxfill.repair([first, second, second - first], SFREQ, ch_names=names, bads="III").beats
    assert beats.groupby("channel").restored.agg(["size", "mean"]).values.tolist() == [
        [len(sinus[1]), share] for share in (0, 0, 1)
    ]


def test_an_intact_heart_has_beats_and_an_eeg_has_none(sinus, eeg):
    assert len(jaxfill.repair(sinus[0], SFREQ, kind="ecg").beats) == len(sinus[1])
    assert jaxfill.repair(eeg.data, eeg.sfreq).beats.empty


def test_draws_differ_fit_nothing_and_survive_pickling(sinus, result, monkeypatch):
    monkeypatch.setattr(fitting, "_checked", None)
    draws = pickle.loads(pickle.dumps(result)).draws(3)
    np.testing.assert_array_equal(result.draws(1)[0].data, draws[0].data)
    assert not np.array_equal(draws[0].data, draws[1].data)
    assert not draws[0].beats.equals(draws[1].beats)
    for draw in draws:
        np.testing.assert_array_equal(draw.data[~sinus[2]], sinus[0][~sinus[2]])
        assert draw.summary["settings"]["estimate"] == {"ecg": "sample"}
        at = (draw.beats.time[draw.beats.restored] * SFREQ).round().astype(int)
        assert draw.data[at.to_numpy()[:, None] + np.arange(-3, 4)].max(axis=1).min() > 0.6


def test_draws_that_cannot_be_made_are_refused(sinus, result):
    with pytest.raises(jaxfill.InputError, match="whole number"):
        result.draws(0)
    line = jaxfill.repair(sinus[0], SFREQ, kind="ecg", mask=sinus[2], method="linear")
    with pytest.raises(jaxfill.InputError, match="linear cannot draw"):
        line.draws(2)
    with pytest.raises(jaxfill.InputError, match="default method"):
        jaxfill.repair(sinus[0], SFREQ, kind="ecg", method="linear", min_confidence=0.5)


def test_bigeminy_goes_on_in_a_gap_with_both_of_its_shapes(data_dir):
    signal, times, missing = holter(data_dir, "119", 1260)
    result = jaxfill.repair(signal, 360, kind="ecg", mask=missing, min_confidence=0)
    assert abs(len(result.beats) - len(times)) <= 2
    assert np.diff(result.beats.time).max() < 1.15 * np.diff(times).max()
    # Only a ventricular beat has a T wave so deep.
    depths = [np.median(x[missing]) - np.quantile(x[missing], 0.01) for x in (result.data, signal)]
    assert depths[0] > 0.6 * depths[1]


def test_in_fibrillation_draws_differ_in_number_and_unsure_gaps_can_be_left(data_dir):
    signal, times, missing = holter(data_dir, "201", 0)
    result = jaxfill.repair(signal, 360, kind="ecg", mask=missing)
    counts = [len(draw.beats) for draw in result.draws(8)]
    assert len(set(counts)) > 1
    assert np.mean(counts) == pytest.approx(len(times), abs=3)
    assert np.isnan(result.data[missing]).mean() > 0.8
    every = jaxfill.repair(signal, 360, kind="ecg", mask=missing, min_confidence=0)
    assert any("may lie elsewhere" in note for note in every.summary["notes"])
    strict = jaxfill.repair(signal, 360, kind="ecg", mask=missing, min_confidence=0.6)
    assert np.isnan(strict.draws(1)[0].data[missing]).mean() > 0.8
    assert (strict.beats.confidence[strict.beats.restored] >= 0.6).all()
    assert all("min_confidence" in left["reason"] for left in strict.summary["channels"][0]["left"])


def test_a_sure_gap_is_filled_whatever_min_confidence_asks_of_others(sinus, result):
    strict = jaxfill.repair(sinus[0], SFREQ, ch_names=["II"], mask=sinus[2], min_confidence=0.6)
    np.testing.assert_array_equal(strict.data, result.data)


def test_a_pause_that_another_lead_shows_gets_no_beat():
    first = heart("ecg", 60, SFREQ)[0]
    still = during(first, SFREQ, (29.6, 34.7))
    first[still] = 0.005 * np.random.default_rng(1).normal(size=still.sum())
    leads = np.array([first, 0.5 * first + 0.002 * np.random.default_rng(2).normal(size=6000)])
    missing = during(leads, SFREQ, (27, 38)) & [[False], [True]]
    result = jaxfill.repair(leads, SFREQ, ch_names=["II", "V"], mask=missing)
    assert not result.beats.time.between(29.7, 34.6).any()
    assert np.abs(result.data[1, still]).max() < 0.1


def test_the_verdict_speaks_of_beats_and_of_the_waveform_apart(result):
    grade, headline, _ = verdict.of(result.summary)
    assert grade == "good"
    assert headline.startswith("Beats:")
    assert "Waveform:" in headline


def test_pressure_is_repaired_at_its_level_and_timed_by_the_ecg():
    ecg, pressure = (
        heart("ecg", 60, SFREQ, slow=(24, 27))[0],
        heart("ppg", 60, SFREQ, slow=(24, 27))[0],
    )
    truth = np.array([ecg, 75 + 40 * pressure])
    damaged = truth.copy()
    damaged[1, 1900:2400] = 0.3 * np.random.default_rng(0).normal(size=500)
    damaged[1, 4000:4150] = (300 + np.random.default_rng(0).normal(size=150)).clip(max=299.5)
    result = jaxfill.repair(damaged, SFREQ, ch_names=["II", "ABP"])
    entry = channel(result, "ABP")
    assert entry["kind"] == "abp"
    assert [span["cause"] for span in entry["found"]] == ["zeroing", "flush"]
    assert np.sqrt(np.mean((result.data - truth)[result.filled] ** 2)) < 0.25 * truth[1].std()


def test_the_command_writes_beats_as_annotations_and_as_tables(sinus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    write_wfdb(tmp_path / "study", "night", {"II": np.where(sinus[2], np.nan, sinus[0])}, SFREQ)
    command = ["repair", "study/night.hea", "--out=fixed.hea"]
    assert cli.main([*command, "--beats=fixed.dat"]) == 2
    assert not list(tmp_path.glob("fixed*"))
    assert cli.main([*command, "--beats=fixed.qrs"]) == 0
    assert cli.main(["repair", "study", "--out=out", "--beats=each"]) == 0
    marks, table = wfdb.rdann("fixed", "qrs"), pd.read_csv("out/night.hea_beats.tsv", sep="\t")
    np.testing.assert_allclose(marks.sample / SFREQ, table.time, atol=0.0051)
    assert [symbol == "Q" for symbol in marks.symbol] == (table.restored == 1).tolist()
    assert marks.aux_note[marks.symbol.index("Q")].startswith("restored ")


def test_a_stretch_in_which_every_beat_seems_ectopic_is_still_filled(sinus, monkeypatch):
    monkeypatch.setattr(
        "jaxfill.methods.beats.emissions.are_ectopic",
        lambda slopes, kinds, beats: np.ones(len(beats), bool),
    )
    result = jaxfill.repair(sinus[0], SFREQ, ch_names=["II"], mask=sinus[2])
    assert np.isfinite(result.data).all()
    assert result.beats.restored.any()
