"""What became of each gap and each trial, and the rank that is left."""

import warnings
from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest
from support import (
    MEAN,
    as_raw,
    blackouts,
    channel,
    dead,
    during,
    heart,
    repair,
    scattered,
    write_edf,
)

import jaxfill
from jaxfill import InputError
from jaxfill.core import spans
from jaxfill.core.errors import listing
from jaxfill.numerics.drift import slow_part

QUICK = {"method": "spline"}
EVENTS = np.c_[160 + 220 * np.arange(20), np.zeros(20, int), 1 + np.arange(20) % 2]


def cut(raw):
    return mne.Epochs(raw, EVENTS, {"rare": 1, "usual": 2}, 0, 159 / 160, None, preload=True)


@pytest.fixture
def epochs(eeg):
    epochs = cut(as_raw(eeg))
    epochs.metadata = pd.DataFrame({"speed": np.arange(20)})
    return epochs


def test_a_mask_of_epochs_and_channels_gives_each_trial_s_share(epochs, tmp_path):
    mask = np.zeros((20, 32), bool)
    mask[:, 0] = mask[::2, 3] = mask[4, 7] = True
    result = jaxfill.repair(epochs, mask=mask, **QUICK)
    np.testing.assert_array_equal(result.filled, mask[..., None] & np.ones(160, bool))
    assert result.gaps.groupby("epoch").size().tolist() == mask.sum(axis=1).tolist()
    with pytest.warns(UserWarning, match="6.6% of the samples of rare, and 3.1% .* of usual"):
        repaired = result.to_mne()
    assert repaired.metadata.speed.tolist() == list(range(20))
    np.testing.assert_allclose(repaired.metadata.jaxfill_filled, mask.mean(axis=1))
    assert [(c["name"], c["trials"]) for c in result.summary["conditions"]] == [
        ("rare", 10),
        ("usual", 10),
    ]
    assert result.summary["conditions"][1]["filled"] == pytest.approx(1 / 32)
    assert any("conditions differ" in note for note in result.summary["notes"])
    result.save(tmp_path / "a-epo.fif")
    stored = mne.read_epochs(tmp_path / "a-epo.fif")
    np.testing.assert_allclose(stored.metadata.jaxfill_filled, mask.mean(axis=1))
    again = jaxfill.repair(stored, **QUICK).to_mne()
    np.testing.assert_allclose(again.metadata.jaxfill_filled, mask.mean(axis=1))
    assert list(epochs.metadata) == ["speed"]


def test_conditions_that_are_alike_get_no_warning(epochs):
    mask = np.random.default_rng(0).random((20, 32)) < 0.1
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = jaxfill.repair(epochs, mask=mask, **QUICK)
        assert list(result.to_mne(marks=False).metadata) == ["speed"]


def test_a_reject_log_is_matched_by_name(epochs):
    codes = np.zeros((20, 32))
    codes[:, 0], codes[2, 1], codes[3, 2] = np.nan, 1, 2
    log = SimpleNamespace(
        labels=codes, ch_names=epochs.ch_names[::-1], bad_epochs=np.arange(20) == 3
    )
    result = jaxfill.repair(epochs, mask=log, **QUICK)
    assert np.argwhere(result.filled.all(axis=2)).tolist() == [[2, 30], [3, 29]]
    with pytest.warns(UserWarning, match="would drop 1 of 20"):
        assert 3 not in result.to_mne()["not jaxfill_rejected"].metadata.speed.tolist()
    with pytest.raises(InputError, match="of 20 epochs, and there are 19"):
        jaxfill.repair(epochs[1:], mask=log)


def test_trials_in_which_every_channel_was_out_are_warned_of_and_easy_to_drop(epochs):
    mask = np.zeros(epochs.get_data().shape, bool)
    mask[:4, :, 40:80] = True
    with pytest.warns(UserWarning, match="at once in 4 of 20 trials.*shrinks an evoked response"):
        repaired = jaxfill.repair(epochs, mask=mask, method="linear").to_mne()
    assert repaired.metadata.jaxfill_blackout.tolist() == [0.25] * 4 + [0] * 16
    assert len(repaired["jaxfill_blackout == 0"]) == 16
    with pytest.warns(UserWarning, match="4 of 20 trials have gaps that were left"):
        left = jaxfill.repair(epochs, mask=mask, method="linear", max_gap=0).to_mne()
    assert left.metadata.jaxfill_left.tolist() == [0.25] * 4 + [0] * 16


def test_epochs_that_are_cut_after_the_repair_get_the_same_shares(eeg):
    raw = as_raw(eeg).crop(tmin=0.5)
    mask = np.zeros(raw.get_data().shape, bool)
    mask[:, 120:160] = mask[5, 300:380] = True
    result = jaxfill.repair(raw, mask=mask, method="linear")
    assert any("Every channel was out 1 time" in note for note in result.summary["notes"])
    with pytest.warns(UserWarning, match="1 of 20 trials"):
        table = result.trials(cut(result.to_mne()).decimate(2))
    assert table.jaxfill_filled.tolist() == [0.25, 0.5 / 32] + [0] * 18
    assert len(cut(jaxfill.repair(raw, mask=mask, method="linear", max_gap=0).to_mne())) == 19
    with pytest.raises(InputError, match="do not lie in this recording"):
        jaxfill.repair(raw.copy().crop(tmax=5), **QUICK).trials(cut(raw))


@pytest.fixture(scope="module")
def mixed(eeg):
    """A dead channel, spans, and losses of every channel for 0.6 s and for 2 s."""
    missing = scattered(eeg.data.shape, count=20) | dead(eeg, "Cz")
    missing[:, 1000:1096] = missing[:, 3000:3320] = True
    return missing


@pytest.fixture(scope="module")
def result(eeg, mixed):
    return repair(eeg, mixed)


def as_mask(gaps, eeg):
    mask = np.zeros(eeg.data.shape, bool)
    for gap in gaps.itertuples():
        start = round(gap.onset * eeg.sfreq)
        mask[eeg.ch_names.index(gap.channel), start : start + round(gap.duration * eeg.sfreq)] = (
            True
        )
    return mask


def test_every_gap_has_a_verdict(eeg, mixed, result):
    gaps = result.gaps
    assert round(gaps.duration.sum() * eeg.sfreq) == mixed.sum()
    np.testing.assert_array_equal(as_mask(gaps[gaps.outcome == "filled"], eeg), result.filled)
    left = gaps[gaps.outcome == "left"]
    assert (set(left.verdict), set(left.trust)) == ({"missing"}, {0})
    assert left.reason.str.contains("max_gap").all()
    assert set(gaps[gaps.onset == 6.25].verdict) <= {"poor", "fair"}
    assert gaps.trust.notna().all()
    clean = jaxfill.repair(as_raw(eeg), **QUICK).gaps
    assert (len(clean), list(clean)) == (0, list(gaps))


def test_without_error_bars_the_self_check_tells_a_span_from_a_blackout(eeg):
    missing = scattered(eeg.data.shape, count=20)
    missing[:, 1000:1096] = True
    gaps = repair(eeg, missing, **QUICK).gaps.query("outcome == 'filled'")
    assert gaps[gaps.onset == 6.25].trust.max() < gaps[gaps.onset != 6.25].trust.median()


def test_min_confidence_leaves_the_unsure_gaps_of_eeg_and_changes_no_other(eeg, mixed, result):
    strict = repair(eeg, mixed, min_confidence=0.6)
    sure = as_mask(result.gaps.query("trust >= 0.6"), eeg)
    assert 0 < sure.sum() < result.filled.sum()
    np.testing.assert_array_equal(strict.filled, sure)
    np.testing.assert_array_equal(strict.data, np.where(sure | ~mixed, result.data, np.nan))
    assert strict.gaps.query("onset == 6.25").reason.str.contains("min_confidence").all()
    np.testing.assert_array_equal(strict.draws(1)[0].filled, sure)
    seconds = sum(sum(each["methods"].values()) for each in strict.summary["channels"])
    assert round(seconds * eeg.sfreq) == sure.sum()


def test_a_heart_s_gap_is_as_sure_as_its_least_sure_beat():
    signal = heart("ecg", 60, 100)[0]
    result = jaxfill.repair(signal, 100, kind="ecg", mask=during(signal, 100, (20, 23)))
    assert result.gaps.trust.tolist() == [result.beats.query("restored").confidence.min()]


def test_trust_is_about_what_a_fill_of_real_eeg_restores(data_dir):
    recording = jaxfill.read(data_dir / "eegmmidb/S004/S004R03.edf")
    truth = recording.get_data()[:, :9600]
    missing = scattered(truth.shape, longest=200)
    for start, length in zip(range(500, 9000, 1100), [4, 8, 16, 32, 48, 64, 80, 96], strict=True):
        missing[:, start : start + length] = True
    result = jaxfill.repair(truth, 160, ch_names=recording.ch_names, mask=missing, **MEAN)
    waves = (truth - slow_part(truth, 160)) ** 2
    usual = np.median(waves.reshape(64, -1, 160).mean(axis=2), axis=1)
    gaps = result.gaps.assign(restored=0.0)
    for gap in gaps.itertuples():
        row = recording.ch_names.index(gap.channel)
        where = row, slice(round(gap.onset * 160), round((gap.onset + gap.duration) * 160))
        error = np.mean((result.data[where] - truth[where]) ** 2)
        gaps.loc[gap.Index, "restored"] = 1 - error / max(usual[row], waves[where].mean())
    by_verdict = gaps.groupby("verdict")[["trust", "restored"]].mean()
    assert by_verdict.restored.sort_values().index.tolist() == ["poor", "fair", "good"]
    # In long losses of every channel, it errs on the low side.
    assert (by_verdict.trust < by_verdict.restored + 0.05).all()
    assert by_verdict.trust["good"] == pytest.approx(by_verdict.restored["good"], abs=0.05)


def test_a_filled_channel_adds_no_dimension(eeg, result):
    assert result.rank == result.summary["rank"] == {"eeg": 31}
    assert any("the rank of these 32 eeg channels is 31" in n for n in result.summary["notes"])
    raw = as_raw(eeg)
    raw.info["bads"] = ["Cz", "Fz"]
    two = jaxfill.repair(raw, add=["CPz"], **QUICK)
    assert two.rank == {"eeg": 30}
    assert mne.compute_raw_covariance(two.to_mne(), rank=two.rank).data.shape == (33, 33)
    contacts = raw.set_channel_types(dict.fromkeys(raw.ch_names, "seeg"))
    assert jaxfill.repair(contacts, method="neighbours").rank == {"seeg": 30}


def test_the_rank_knows_of_an_average_reference_under_a_file_s_rounding(eeg, tmp_path):
    path = write_edf(tmp_path / "a.edf", eeg, eeg.data - eeg.data.mean(axis=0))
    assert jaxfill.repair(path, **QUICK).rank == {"eeg": 31}
    # The reference took its dimension from a set that had Cz.
    assert jaxfill.repair(path, bads=["Cz", "Fz"], **QUICK).rank == {"eeg": 30}


def test_spans_are_cut_and_summed():
    rows = spans.as_spans([[0, 4], [6, 8], [8, 13]])
    assert spans.split_every(rows, 4).tolist() == [[0, 4], [6, 8], [8, 12], [12, 13]]
    assert spans.cut(rows, 3).tolist() == [[0, 2], [2, 4], [6, 8], [8, 10], [10, 13]]
    assert spans.sums(np.arange(7.0), rows).tolist() == [6, 6, 0]


@pytest.mark.parametrize("method", ["gaussian", "spline"])
def test_explained_the_verdicts_and_the_notes_follow_from_the_gaps_trust(eeg, method):
    missing = blackouts(eeg.data.shape, length=100, every=1200) | dead(eeg, "Cz")
    missing[3, 100:400] = True
    result = repair(eeg, missing, method=method)
    said = {note["code"]: note["text"] for note in result.summary["coded_notes"]}
    for name, gaps in result.gaps.query("outcome == 'filled'").groupby("channel"):
        explained = channel(result, name)["explained"]
        assert explained == pytest.approx(np.average(gaps.trust, weights=gaps.duration))
        assert (gaps.verdict == "poor").tolist() == (gaps.trust < 0.3).tolist()
    poor = [c["name"] for c in result.summary["channels"] if c["explained"] < 0.3]
    assert poor
    assert listing(poor) in said["poor_fill"]
