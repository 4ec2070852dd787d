"""Fit once, and apply anywhere. The EEG is simulated unless a test asks for `data_dir`."""

import json
import pickle
from unittest import mock

import jax
import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator
from support import MEAN, blackouts, channel, dead, heart, scattered, write_edf

import jaxfill
from jaxfill import InputError, cli
from jaxfill.engine.fit import misfit
from jaxfill.evaluation.metrics import coverage, nmse
from jaxfill.methods.base import Method
from jaxfill.methods.gaussian import Gaussian, spectral
from jaxfill.methods.table import METHODS

HALF = 2400


@pytest.fixture(scope="module")
def model(eeg):
    return jaxfill.fit(eeg.data[:, :HALF], eeg.sfreq, ch_names=eeg.ch_names)


@pytest.fixture(scope="module")
def later(eeg):
    """The second half, and damage of every kind."""
    truth = eeg.data[:, HALF:]
    return truth, dead(eeg, "Cz", "O1")[:, HALF:] | scattered(truth.shape, 12) | blackouts(
        truth.shape
    )


def misfits(result):
    return [note for note in result.summary["coded_notes"] if note["code"] == "misfit"]


def test_applying_a_model_fits_nothing_and_any_channel_may_be_missing(
    eeg, model, later, monkeypatch
):
    truth, missing = later
    spline = jaxfill.repair(truth, 160, ch_names=eeg.ch_names, mask=missing, method="spline")
    for method in METHODS.values():
        monkeypatch.setattr(method, "fit", None)
    result = jaxfill.repair(truth, mask=missing, method=model, estimate="mean")
    np.testing.assert_array_equal(result.filled, missing)
    assert nmse(result.data, truth, missing) < 0.8 * nmse(spline.data, truth, missing)
    assert 0.82 < coverage(result.data, result.std, truth, missing) < 0.96
    assert {check["damage"] for check in result.summary["checks"]} == {
        "known channel",
        "span",
        "blackout",
    }
    assert channel(result, "Cz")["explained"] > 0.7
    assert not misfits(result)


def test_a_short_window_is_filled_about_as_well_as_the_whole(eeg, model, later):
    truth, missing = later[0], dead(eeg, "C3")[:, HALF:]
    whole = jaxfill.repair(truth, mask=missing, method=model, **MEAN).data
    windows = [
        jaxfill.repair(truth[:, at : at + 320], bads=["C3"], method=model, **MEAN).data
        for at in range(0, 2240, 320)
    ]
    errors = [
        nmse(x[:, :2240], truth[:, :2240], missing[:, :2240]) for x in (whole, np.hstack(windows))
    ]
    assert errors[1] < 1.3 * errors[0] < 0.5


@pytest.mark.parametrize("name", sorted(METHODS))
def test_every_method_s_model_is_a_value(eeg, name, tmp_path):
    data, names = eeg.data[:8, :960], eeg.ch_names[:8]
    missing = scattered(data.shape, 3, 40)
    if name == "beats":
        data, names = heart("ecg", 30, 160)[0][None], ["II"]
        missing = (np.arange(4800) // 200 == 12)[None]
    method = jaxfill.methods.OptSpace(rank=2) if name == "optspace" else name
    model = jaxfill.fit(data, 160, ch_names=names, method=method)
    model.save(tmp_path / "model")
    leaves, structure = jax.tree.flatten(model)
    assert all(np.asarray(leaf).dtype.kind in "biufc" for leaf in leaves)
    copies = [tmp_path / "model", pickle.loads(pickle.dumps(model)), structure.unflatten(leaves)]
    expected, *others = (jaxfill.repair(data, mask=missing, method=m) for m in (model, *copies))
    np.testing.assert_array_equal(expected.filled, missing)
    for found in others:
        np.testing.assert_array_equal(found.data, expected.data)
        assert json.dumps(found.summary, sort_keys=True) == json.dumps(
            expected.summary, sort_keys=True
        )


def test_channels_are_matched_by_name_in_any_order(eeg, model, later):
    truth, missing = later
    expected = jaxfill.repair(truth, mask=missing, method=model).data
    names = [f"EEG {name.upper()}-REF" for name in eeg.ch_names[::-1]]
    found = jaxfill.repair(truth[::-1], mask=missing[::-1], ch_names=names, method=model).data
    np.testing.assert_array_equal(found[::-1], expected)


def test_a_model_that_does_not_suit_is_refused_by_name(eeg, model):
    data, names = eeg.data, list(eeg.ch_names)
    for given, options, message in [
        (data[1:], {"ch_names": names[1:]}, "has Fp1, which the recording lacks"),
        (data[1:], {}, "32 channels.*the array has 31"),
        (np.r_[data, data[:1]], {"ch_names": [*names, "Iz"]}, "not fitted on Iz"),
        (data, {"sfreq": 250}, "160 Hz.*250 Hz"),
        (data, {"kind": "ieeg"}, "as eeg.*as ieeg"),
        (data, {"history": data}, "learns nothing more"),
    ]:
        with pytest.raises(InputError, match=message):
            jaxfill.repair(given, method=model, **options)


@pytest.mark.parametrize(
    "change", [lambda x: 1e6 * x, lambda x: np.roll(x, 5, axis=0)], ids=["unit", "cables"]
)
def test_a_model_that_suits_badly_gets_a_note_and_states_no_figure(model, later, change):
    result = jaxfill.repair(change(later[0]), bads=["Cz"], method=model)
    assert len(misfits(result)) == 1
    assert channel(result, "Cz")["explained"] is None


def test_a_model_of_one_run_serves_a_later_run_of_real_eeg(data_dir):
    first, second = (data_dir / f"eegmmidb/S002/S002R{run}.edf" for run in ("03", "11"))
    model, bads = jaxfill.fit(first), ["Fc3", "Cz", "P4", "Oz", "F7", "T8"]
    result, truth = (
        jaxfill.repair(second, bads=bads, method=model, **MEAN),
        jaxfill.read(second).get_data(),
    )
    spline = jaxfill.repair(second, bads=bads, method="spline")
    assert nmse(result.data, truth, result.filled) < 0.85 * nmse(spline.data, truth, result.filled)
    assert 0.83 < coverage(result.data, result.std, truth, result.filled) < 0.96
    assert not misfits(result)
    other = data_dir / "eegmmidb/S006/S006R11.edf"
    result = jaxfill.repair(other, bads=bads, method=model, **MEAN)
    assert misfits(result)
    assert coverage(result.data, result.std, jaxfill.read(other).get_data(), result.filled) > 0.75


def test_several_recordings_make_up_for_each_other_s_dead_channels(eeg):
    first, second, third = (part.copy() for part in np.split(eeg.data, 3, axis=1))
    first[3] = second[7] = np.nan
    names = list(map(str, range(32)))
    model = jaxfill.fit([first, second], 160, ch_names=names, method="regression")
    result = jaxfill.repair(third, bads=["3", "7"], method=model)
    assert nmse(result.data, third, result.filled) < 0.15
    assert result.filled[[3, 7]].all()


def test_a_reference_stays_and_another_channel_of_zeros_is_dead(eeg):
    data = eeg.data - eeg.data[eeg.ch_names.index("Cz")]
    model = jaxfill.fit(data, 160, ch_names=eeg.ch_names, method="spline")
    window = np.where(dead(eeg, "C3"), 0, data)[:, :320]
    np.testing.assert_array_equal(
        jaxfill.repair(window, method=model).filled, dead(eeg, "C3")[:, :320]
    )


def test_a_model_that_suits_badly_widens_its_bars_by_the_misfit(eeg, model, later):
    truth = later[0] + eeg.data.std() * np.random.default_rng(0).normal(size=later[0].shape)
    assert not jaxfill.repair(truth, bads=["Cz"], method=model).filled.any()
    result = jaxfill.repair(truth, bads=["Cz"], method=model, **MEAN)
    assert misfits(result)
    assert 0.8 < coverage(result.data, result.std, truth, result.filled) < 0.98


@pytest.mark.parametrize("reference", ["own", "average"])
def test_the_pure_function_gives_the_fill_and_the_bars_of_a_repair(eeg, later, reference):
    def referenced(signal):
        return signal - signal.mean(axis=0) * (reference == "average")

    model = jaxfill.fit(
        referenced(eeg.data[:, :HALF]), 160, ch_names=eeg.ch_names, method="gaussian"
    )
    signal, missing = later[0][:, :1600].copy(), dead(eeg, "Cz")[:, :1600]
    missing[3, 900:1000] = missing[:, 1300:1310] = True
    signal[eeg.ch_names.index("C3"), 400:560] += 30 * signal.std() * np.sin(np.arange(160) / 3)
    signal = referenced(signal)
    expected = jaxfill.repair(signal, mask=missing, method=model, detect="marked", **MEAN)
    values, std = jax.jit(jaxfill.functional.gaussian_fill)(model.params, signal, missing)
    assert nmse(np.asarray(values), expected.data, missing) < 1e-3
    np.testing.assert_allclose(std, expected.std, rtol=0.02)
    if reference == "own":  # where an exact relation does not cancel the artifact
        plain = jaxfill.functional.gaussian_fill(model.params, signal, missing, robust=False)[0]
        assert nmse(np.asarray(plain), signal, missing) > 2 * nmse(expected.data, signal, missing)


def test_a_repair_of_dead_channels_fits_once(eeg, monkeypatch):
    monkeypatch.setattr(spectral, "fit", fit := mock.Mock(wraps=spectral.fit))
    missing = dead(eeg, "Cz", "P3")
    result = jaxfill.repair(eeg.data, 160, ch_names=eeg.ch_names, mask=missing)
    assert {check["damage"] for check in result.summary["checks"]} == {"channel"}
    assert fit.call_count == 1


def test_stand_ins_that_are_left_out_score_as_under_a_fit_without_them(eeg, monkeypatch):
    def error():
        result = jaxfill.repair(eeg.data, 160, ch_names=eeg.ch_names, bads=["Cz"])
        return result.summary["checks"][0]["errors"]["gaussian"]

    left_out = error()
    monkeypatch.setattr(Gaussian, "fit_with_held_out", Method.fit_with_held_out)
    assert left_out == pytest.approx(error(), rel=0.05)


def test_a_stored_model_is_checked_and_never_replaced_unasked(model, tmp_path):
    model.save(folder := tmp_path / "model")
    with pytest.raises(InputError, match="holds a fitted model"):
        model.save(folder)
    with pytest.raises(InputError, match="Name a new folder"):
        model.save(tmp_path, overwrite=True)
    content = bytearray((folder / "params.npz").read_bytes())
    content[len(content) // 2] ^= 1
    (folder / "params.npz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        jaxfill.load(folder)
    (folder / "fitted.json").write_text('{"format_version": 3}')
    with pytest.raises(InputError, match="Upgrade"):
        jaxfill.load(folder)


def test_the_command_fits_a_study_and_repairs_one_with_the_model(
    eeg, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    for name, part in zip("ab", np.split(eeg.data, 2, axis=1), strict=True):
        write_edf(tmp_path / f"study/{name}.edf", eeg, part)
    fit = ["fit", "study", "--out=model", "--method=regression", "--jobs=1"]
    repair = ["repair", "study", "--out=out", "--method=model", "--bads=Cz"]
    assert cli.main(fit) == 0
    assert "hidden known channels" in capsys.readouterr().out
    assert cli.main(fit) == 2
    assert cli.main(repair) == cli.main([*repair, "--jobs=2"]) == 0
    assert capsys.readouterr().err.count("done before") == 2
    row = eeg.ch_names.index("Cz")
    assert (
        np.corrcoef(jaxfill.read("out/b.edf").get_channel("Cz"), eeg.data[row, HALF:])[0, 1] > 0.9
    )
    assert cli.main([*fit, "--overwrite", "--seed=1"]) == cli.main(repair) == 0
    assert "done before" not in capsys.readouterr().err
    arguments = ["study/a.edf", "--method=model", "--out=model/params.npz", "--overwrite"]
    assert cli.main(["repair", *arguments]) == 2


@pytest.mark.filterwarnings("ignore")
def test_the_transformer_passes_scikit_learn_s_checks():
    results = check_estimator(jaxfill.Repairer(100, method="linear"), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_a_model_detects_noise_that_fills_a_short_window(eeg, model):
    window = eeg.data[:, HALF : HALF + 320].copy()
    window[8] += np.random.default_rng(0).normal(0, 500e-6, 320)
    result = jaxfill.repair(window, method=model, detect="artifacts", estimate="mean")
    assert np.flatnonzero(result.filled.any(axis=1)).tolist() == [8]
    assert nmse(result.data, eeg.data[:, HALF : HALF + 320], result.filled) < 0.5


def test_lost_channels_are_no_misfit_under_the_average_reference(eeg):
    earlier, later = np.hsplit(eeg.data - eeg.data.mean(axis=0), 2)
    correlations = misfit.measure([earlier], eeg.sfreq)
    whole = correlations.compare([later]).to_fit
    later[::2] = np.nan
    assert correlations.compare([later]).to_fit == pytest.approx(whole, rel=0.2)
