"""The command that makes the manual's figures of accuracy."""

import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import heart, write_edf

from jaxfill.io.patterns import Pattern

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import pulse_published
from accuracy import command, damage, datasets, eeg_tables, figures, resting_tables, trials
from accuracy.bench import Bench, rng_for
from accuracy.datasets import Sample


def noise(names=datasets.TEN_TWENTY, seconds=60, sfreq=100.0):
    names = names.split()
    signal = np.random.default_rng(0).normal(size=(len(names), round(seconds * sfreq)))
    return Sample("noise", signal, sfreq, names, ["eeg"] * len(names))


def lengths(row):
    return np.diff(np.flatnonzero(np.diff(np.r_[0, row, 0])))[::2]


@pytest.mark.parametrize("name", eeg_tables.DAMAGES)
def test_damage_depends_on_the_seed_alone(name):
    hide = partial(eeg_tables.DAMAGES[name], noise())
    missing = hide(rng_for(name, 0))
    assert missing.shape == (19, 6000)
    np.testing.assert_array_equal(missing, hide(rng_for(name, 0)))
    assert (missing != hide(rng_for(name, 1))).any()


def test_eeg_is_damaged_as_the_manual_says():
    sample, rng = noise(), rng_for("test")
    assert damage.dead(0.1, sample, rng).all(axis=1).sum() == 2
    for row in damage.scattered(sample, rng):
        assert 0.15 <= row.mean() < 0.2
        assert 20 <= lengths(row).min() <= lengths(row).max() <= 300
    missing = damage.blackouts(sample, rng)
    assert (missing == missing[0]).all()
    assert missing.mean() == pytest.approx(0.05, abs=0.004)
    assert 2 <= lengths(missing[0]).min() <= lengths(missing[0]).max() <= 20
    counts = damage.neighbours(sample, rng).sum(axis=0)
    np.testing.assert_array_equal(counts, np.tile(np.repeat([0, 4, 0], 100), 20))


def test_a_dead_region_is_of_neighbours():
    sample = noise("Fp1 Fp2 O1 O2 T7 FT7 T8 FT8")
    rows = np.flatnonzero(damage.dead_region(sample, rng_for("test"))[:, 0])
    assert rows.tolist() in ([0, 1], [2, 3], [4, 5], [6, 7])


def test_hearts_are_damaged_as_the_manual_says():
    leads, rng = noise(datasets.LEADS, 10), rng_for("test")
    shown = ~damage.printout(leads, rng)
    assert shown.sum(axis=1).tolist() == [250, 1000, *[250] * 10]
    assert shown[6:9, 500:750].all()
    assert [lengths(row).tolist() for row in damage.two_seconds(leads, rng)] == [[200]] * 12
    usable, slight = (Pattern(np.array([[100, stop]]), 1000) for stop in (300, 110))
    missing = damage.wearable([slight, usable, slight], noise("II V", 10, 250.0), rng)
    assert np.flatnonzero(missing[0]).tolist() == list(range(250, 750))
    assert not missing[1].any()


def test_scores_have_known_values():
    truth = np.tile([2.0, -2.0], (3, 5))
    missing = np.array([[True], [True], [False]]).repeat(10, axis=1)
    ranges = [{"explained_range": [0.7, 0.8]}, {"explained_range": [0.5, 0.9]}]
    result = SimpleNamespace(
        data=truth + np.c_[[1, 2, 0]], std=np.ones((3, 10)), summary={"channels": ranges}
    )
    found = trials.scores(result, truth, missing)
    assert found == {
        "error": (1 / 4 + 4 / 4) / 2,
        "coverage": 0.5,
        "dead_coverage": [1, 0],
        "in_range": [True, False],
    }
    assert figures.honesty([found]) == ["50%", "50%", "50%"]
    ours, theirs = ([{"error": error} for error in errors] for errors in ([1, 2], [8, 1]))
    assert figures.ratios(ours, theirs) == ["0.50", "2.00", "1 of 2"]


def test_a_copy_at_half_the_size_has_6_db_less_and_is_coherent():
    sample = noise()
    sample.signal[1] = sample.signal[0] / 2
    power, coherence = resting_tables.spectra(sample.signal, sample.sfreq)
    np.testing.assert_allclose(power[:, 1] - power[:, 0], -6.02, atol=0.01)
    np.testing.assert_allclose(coherence[:, 0, 1:3], [[1, 0]] * 4, atol=0.03)


def test_the_truth_has_every_beat_and_a_flat_fill_none():
    sample = Sample("ecg", heart("ecg", 30, 100)[0][None], 100.0, ["II"], ["ecg"])
    missing = np.arange(3000)[None] // 500 == 3
    assert figures.f1([trials.beats(sample, missing, sample.signal)]) == "1.00"
    assert figures.f1([trials.beats(sample, missing, sample.signal * ~missing)]) == "0.00"


def test_a_trial_is_run_once_for_each_input(tmp_path, monkeypatch):
    ramp = Sample("ramp", np.arange(400.0)[None], 100.0, ["Cz"], ["eeg"])
    missing = np.arange(400)[None] // 10 == 7
    run = partial(Bench(tmp_path, tmp_path / "cache").run, trials.filled, ramp, method="linear")
    found = run(missing)
    assert found == {"error": pytest.approx(0, abs=1e-9)}
    monkeypatch.setattr(trials, "repaired", lambda *_, **__: pytest.fail("It was run again."))
    assert run(missing) == found
    with pytest.raises(pytest.fail.Exception):
        run(np.roll(missing, 1))


def test_published_files_are_read_under_standard_names(eeg, tmp_path):
    names = ["EEG Fp1-LE", "EEG T3-LE", "Fc5.", "EEG A2-A1"]
    write_edf(
        tmp_path / "a.edf", SimpleNamespace(data=eeg.data[:4], sfreq=eeg.sfreq, ch_names=names)
    )
    assert datasets.read_eeg(tmp_path / "a.edf").ch_names == ["Fp1", "T7", "FC5"]
    sample = noise(datasets.EMOTIV, 1)
    table = pd.DataFrame(sample.signal.T, columns=sample.ch_names).assign(COUNTER=0)
    table.iloc[:, ::-1].to_csv(tmp_path / "signal-1.csv.gz")
    found = datasets.read_eeg(tmp_path / "signal-1.csv.gz")
    np.testing.assert_allclose(found.signal, sample.signal)


def test_the_authors_outputs_are_gathered(tmp_path):
    truth = np.arange(12.0).reshape(2, 6, 1)
    arrays = {"original": truth, "target_seq": np.where(truth % 3, np.nan, truth)}
    for task in ("mimic_ecg_test", "ptbxl_testextended_10percent"):
        (folder := tmp_path / "demo" / task / "dcb883_emb256").mkdir(parents=True)
        for name, array in (arrays | {"imputation": truth + 1}).items():
            np.save(folder / name, array)
    pulse_published.main(tmp_path / "demo", tmp_path / "pulseimpute/published")
    for task in ("mimic_ecg", "ptbxl_extended_10"):
        case = datasets.published(tmp_path, task)[1]
        assert case.published["bdc"].tolist() == [[7, 7, 8, 10, 10, 11]]


def test_a_table_is_printed_though_another_lacks_its_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(command.TABLES, "tiny", lambda bench: iter([["a", "b"], ["1", "2"]]))
    with pytest.raises(SystemExit, match="incomplete: leads"):
        command.main([str(tmp_path), "leads", "tiny"], tmp_path)
    printed = capsys.readouterr()
    assert "has no ptbxl/ptbxl_database.csv" in printed.err
    assert "| a | b |\n|---|---|\n| 1 | 2 |\n" in printed.out
    with pytest.raises(SystemExit, match="no table ears"):
        command.main([str(tmp_path), "ears"])
