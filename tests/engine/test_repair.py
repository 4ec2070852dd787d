import json
import pickle

import mne
import numpy as np
import pytest
from support import as_raw, blackouts, by_default, channel, dead, repair, scattered

import jaxfill
from jaxfill.evaluation.metrics import coverage, nmse
from jaxfill.methods import table
from jaxfill.methods.base import Fill
from jaxfill.methods.gaussian import Gaussian


def test_a_single_channel_keeps_its_shape(eeg):
    missing = blackouts((1, 4800))[0]
    result = jaxfill.repair(np.ma.array(eeg.data[30], mask=missing), eeg.sfreq)
    assert result.data.shape == result.std.shape == (4800,)
    np.testing.assert_array_equal(result.filled, missing)
    assert nmse(result.data[None], eeg.data[30:31], missing[None]) < 1


def test_integers_come_back_as_floats():
    result = jaxfill.repair(np.array([1, 9, 2]), 100, mask=[0, 1, 0], method="linear")
    np.testing.assert_array_equal(result.data, np.array([1, 1.5, 2]), strict=True)


def test_intact_data_comes_back_unchanged(eeg):
    result = jaxfill.repair(eeg.data, eeg.sfreq)
    np.testing.assert_array_equal(result.data, eeg.data)
    assert not result.filled.any()
    assert not result.std.any()
    assert result.summary["notes"] == []


def test_a_result_stands_apart_from_its_input_and_survives_pickling(eeg):
    data, missing = eeg.data.copy(), scattered(eeg.data.shape)
    result = jaxfill.repair(data, eeg.sfreq, mask=missing, method="linear")
    data[:] = 0
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.data, repair(eeg, missing, method="linear").data)
    assert json.loads(json.dumps(copy.summary, allow_nan=False)) == result.summary


def test_other_kinds_of_channel_pass_through_and_are_not_read(eeg):
    others = np.zeros((2, 4800))
    others[1, 7] = np.nan
    names, missing = [*eeg.ch_names, "Status", "VEOG"], dead(eeg, "Cz")
    result = jaxfill.repair(
        np.r_[eeg.data, others], eeg.sfreq, ch_names=names, kind="eeg", bads="Cz"
    )
    np.testing.assert_array_equal(result.data, np.r_[by_default(eeg, missing).data, others])
    assert "pass through" in channel(result, "VEOG")["left"][0]["reason"]
    assert channel(result, "Status")["found"] == []


def test_a_dead_channel_without_position_or_history_is_named_and_the_rest_repaired(eeg):
    names = ["X1", *eeg.ch_names[1:]]
    result = jaxfill.repair(eeg.data, eeg.sfreq, ch_names=names, bads=["X1", "Cz"])
    np.testing.assert_array_equal(result.filled, dead(eeg, "Cz"))
    assert np.isnan(result.data[0]).all()
    assert np.isnan(result.std[0]).all()
    assert any("X1: unrepairable" in note for note in result.summary["notes"])
    assert result.to_mne().info["bads"] == ["X1"]


def test_max_gap_limits_only_losses_of_every_channel(eeg):
    missing = np.zeros(eeg.data.shape, bool)
    missing[:, 500:700] = missing[:, 2000:2160] = missing[3, 3000:3600] = True
    result = repair(eeg, missing, method="linear")
    assert np.isnan(result.data[:, 500:700]).all()
    assert result.filled.sum() == 32 * 160 + 600
    (left,) = channel(result, "Cz")["left"]
    assert (left["onset"], left["duration"]) == (500 / 160, 1.25)
    assert "max_gap" in left["reason"]
    assert repair(eeg, missing, method="linear", max_gap=1.25).filled.sum() == missing.sum()


def test_the_self_check_predicts_the_real_error(eeg):
    missing = scattered(eeg.data.shape, count=80)
    result = repair(eeg, missing)
    (check,) = result.summary["checks"]
    assert (check["damage"], check["method"]) == ("span", "gaussian")
    assert check["errors"]["gaussian"] == pytest.approx(
        nmse(result.data, eeg.data, missing), rel=0.4
    )


def test_a_fill_that_explains_little_is_called_so(eeg):
    data = eeg.data.copy()
    data[0] = 2e-5 * np.random.default_rng(0).normal(size=4800)
    missing = np.zeros(data.shape, bool)
    missing[0, 100:260] = missing[15, 1000:1160] = True
    result = repair(eeg, missing, data)
    assert channel(result, "Fp1")["explained"] < 0.1 < 0.7 < channel(result, "Cz")["explained"]
    assert [note for note in result.summary["notes"] if "of Fp1 explains little" in note]


class Overconfident(Gaussian):
    def fill_each(self, *arguments):
        return (Fill(own.values, own.std / 10) for own in super().fill_each(*arguments))


class Misguided(Gaussian):
    def fill_each(self, *arguments):
        return (Fill(-own.values, own.std) for own in super().fill_each(*arguments))


def test_the_self_check_calibrates_the_error_bars(eeg):
    missing = scattered(eeg.data.shape, count=80)
    result = repair(eeg, missing, method=Overconfident())
    assert result.summary["checks"][0]["coverage"] < 0.3
    assert 0.85 < coverage(result.data, result.std, eeg.data, missing) < 0.95


def test_auto_falls_back_when_its_method_does_badly_and_a_named_method_stays(eeg, monkeypatch):
    monkeypatch.setitem(table.METHODS, "gaussian", Misguided)
    missing = scattered(eeg.data.shape)
    auto, named, spline = (repair(eeg, missing, method=m) for m in ("auto", "gaussian", "spline"))
    np.testing.assert_array_equal(auto.data, spline.data)
    assert coverage(auto.data, auto.std, eeg.data, missing) > 0.8
    assert "so it was used" in auto.summary["notes"][-1]
    assert nmse(named.data, eeg.data, missing) > 2
    assert "kept as asked" in named.summary["notes"][-1]


def test_methods_are_compared_on_the_same_samples(eeg):
    alone = repair(eeg, dead(eeg, "Cz")).summary["checks"][0]["errors"]
    missing = dead(eeg, "Cz") | blackouts(eeg.data.shape, length=60)
    errors = repair(eeg, missing).summary["checks"][0]["errors"]
    assert errors == pytest.approx(alone, rel=0.25)


@pytest.mark.parametrize("dated", [False, True])
def test_a_raw_brings_its_bads_and_marks_and_gets_them_back(eeg, dated):
    raw = as_raw(eeg).set_meas_date(1e9 if dated else None)
    raw.set_annotations(
        mne.Annotations([5, 8], [0.5, 1], ["BAD_pop", "task"], ch_names=[["F3"], []])
    )
    raw.crop(tmin=2).info["bads"] = ["Cz"]
    before = raw.get_data()

    result = jaxfill.repair(raw, method="spline")
    fixed = result.to_mne(marks=True)

    expected = np.zeros(before.shape, bool)
    expected[15] = expected[5, 480:560] = True
    np.testing.assert_array_equal(result.filled, expected)
    np.testing.assert_array_equal(fixed.get_data(), result.data)
    np.testing.assert_array_equal(raw.get_data(), before)
    assert (raw.info["bads"], fixed.info["bads"], len(raw.annotations)) == (["Cz"], [], 2)
    marks = {(a["onset"], a["description"], a["ch_names"]) for a in fixed.annotations}
    assert marks >= {
        (8, "task", ()),
        (2, "~jaxfill filled", ("Cz",)),
        (5, "~jaxfill filled", ("F3",)),
    }


def test_epochs_are_repaired_each_on_its_own(eeg):
    epochs = mne.make_fixed_length_epochs(as_raw(eeg), 2.0)
    truth = epochs.get_data()
    missing = np.zeros(truth.shape, bool)
    missing[3, 15] = missing[5, 4, -40:] = True

    result = jaxfill.repair(epochs, mask=missing)
    straight = jaxfill.repair(epochs, mask=missing, method="linear")

    np.testing.assert_array_equal(result.filled, missing)
    assert np.mean((result.data - truth)[missing] ** 2) < 0.3 * truth[missing].var()
    np.testing.assert_array_equal(result.to_mne().get_data(), result.data)
    np.testing.assert_array_equal(straight.data[5, 4, -40:], truth[5, 4, -41])


def test_history_is_matched_by_electrode_in_any_order(eeg):
    earlier = as_raw(eeg).reorder_channels(eeg.ch_names[::-1]).drop_channels(["Fp1"])
    earlier.rename_channels(lambda name: f"EEG {name.upper()}-REF")
    missing = dead(eeg, "Cz")
    error = nmse(repair(eeg, missing, history=[earlier]).data, eeg.data, missing)
    assert error < 1.2 * nmse(repair(eeg, missing, history=eeg.data).data, eeg.data, missing)
