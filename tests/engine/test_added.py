"""Channels that were never recorded."""

import mne
import numpy as np
import pandas as pd
import pytest

import jaxfill
from jaxfill import InputError
from jaxfill.engine.read import inputs
from jaxfill.io.positions import _builtin, standard_places
from jaxfill.report import prose, study_table, table, verdict

NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "T7", "T8"]
DATA = np.random.default_rng(0).normal(0, 2e-5, (len(NAMES), 600))
CHAIN = ["Fp1-F7", "T3-T5", "Fp1-F3", "F3-C3"]


def mend(data=DATA, sfreq=100, ch_names=NAMES, method="neighbours", **options):
    return jaxfill.repair(data, sfreq, ch_names=ch_names, method=method, **options)


def added(names, add, positions=None, kind=None):
    data = np.random.default_rng(0).normal(size=(len(names), 200))
    return inputs.prepare(data, 100, kind, names, positions, None, (), add=add).channels[-1]


@pytest.fixture(scope="module")
def result():
    return mend(add=["Fz", "Cz", "Oz"], mask=np.zeros(DATA.shape, bool))


def test_an_added_channel_is_filled_as_a_dead_one_is(result):
    dead = mend(np.r_[DATA, np.full((2, 600), np.nan)], ch_names=[*NAMES, "Fz", "Oz"])
    np.testing.assert_array_equal(result.data, dead.data)
    assert np.isfinite(result.data).all()
    assert result.filled.sum(axis=1).tolist() == [0] * len(NAMES) + [600, 600]


def test_the_account_calls_it_added_and_not_damaged(result):
    summary = result.summary
    assert summary["channels"][-1]["found"] == [{"onset": 0, "duration": 6, "cause": "added"}]
    assert any("has Cz already" in note for note in summary["notes"])
    assert table.render(summary).startswith("13 channels, 6 s: 2 added, nothing to repair.")
    assert study_table.overview(summary)["dead_channels"] == ""
    assert "0 of 11 channels had damage, and 2 more were added" in verdict.of(summary)[2]
    assert "were added (Fz, Oz)" in prose.methods_paragraph(summary)[0]


def test_epochs_and_frames_keep_their_form(result):
    epochs = mend(DATA.reshape(-1, 3, 200).transpose(1, 0, 2).astype("f4"), add="Fz")
    assert (epochs.data.shape, epochs.data.dtype) == ((3, 12, 200), "f4")
    frame = pd.DataFrame(DATA.T, columns=[f"{name} [V]" for name in NAMES]).assign(task="rest")
    whole = mend(frame, ch_names=None, add="Fz", mask=frame.isna())
    assert list(whole.data.columns[-2:]) == ["task", "Fz [V]"]
    np.testing.assert_allclose(whole.data["Fz [V]"], result.data[-2], atol=1e-10)
    assert whole.filled["Fz [V]"].all()


@pytest.mark.parametrize("as_epochs", [False, True])
def test_an_mne_object_gains_a_placed_channel_within_its_reference(as_epochs):
    raw = mne.io.RawArray(DATA, mne.create_info(NAMES, 100, "eeg"))
    places = {name: 1.1 * place + 0.01 for name, place in standard_places().items()}
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    raw.set_eeg_reference(projection=True)
    given = mne.make_fixed_length_epochs(raw, 2, proj=False) if as_epochs else raw
    out = mend(given, ch_names=None, add="Fz").to_mne()
    assert (out.ch_names[-1], out.get_channel_types()[-1], out.info["bads"]) == ("Fz", "eeg", [])
    np.testing.assert_allclose(out.info["chs"][-1]["loc"][:3], places["Fz"], atol=1e-6)
    np.testing.assert_array_equal(out.get_data(NAMES), given.get_data())
    np.testing.assert_allclose(out.apply_proj().get_data().mean(axis=-2), 0, atol=1e-18)
    assert given.ch_names == NAMES


@pytest.mark.parametrize(
    ("names", "add", "label"),
    [
        (["EEG Fp1-REF", "EEG Cz-REF"], "fz", "EEG Fz-REF"),
        (["EEG FP1-LE", "EEG CZ-LE"], "Fz", "EEG FZ-LE"),
        (["Fc5.", "Cz..", "Fcz."], "CPz", "Cpz."),
        (["C3-A2", "C4-A1"], "Fz", "Fz"),
        (["EEG C3-REF", "EEG C4-REF"], "EEG Fz", "EEG Fz"),
        (["EEG FP1-F7", "EEG FZ-CZ"], "Cz-Pz", "EEG CZ-PZ"),
        (["C3-Cz", "P3-Cz"], "Fz", "Fz-Cz"),
        (CHAIN, "T7-P7", "F3-C3"),
    ],
)
def test_a_label_follows_the_others(names, add, label):
    assert added(names, add).name == label


def test_a_derivation_gets_its_poles():
    poles = [standard_places()[name] for name in ("F7", "T7")]
    np.testing.assert_array_equal(added(CHAIN, "F7-T7").poles, poles)


def test_a_standard_place_comes_into_the_frame_of_the_recording():
    turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    places = {name: 1000 * standard_places()[name] @ turn + 20 for name in NAMES}
    expected = standard_places()["Oz"] @ turn + 0.02
    np.testing.assert_allclose(added(NAMES, "Oz", places).position, expected, atol=1e-6)


def test_a_net_without_standard_names_is_matched_by_its_sphere():
    net = _builtin("GSN-HydroCel-128")
    for name, same in {"Fz": "E11", "C3": "E36", "Oz": "E75"}.items():
        place = added(list(net), name, dict(net)).position
        assert np.linalg.norm(place - net[same]) < 0.025  # less than the electrodes lie apart


def test_a_contact_is_placed_by_the_user():
    places = {f"LA{n}": (-30, 5 * n, 10) for n in range(1, 6)}
    names = [f"POL LA{n}-Ref" for n in range(1, 5)]
    for add in ("LA5", {"LA5": (-30, 25, 10)}, {"LA5": (-0.03, 0.025, 0.01)}):
        channel = added(names, add, places, "ieeg")
        assert (channel.name, channel.kind) == ("POL LA5-Ref", "ieeg")
        np.testing.assert_allclose(channel.position, (-0.03, 0.025, 0.01))


def test_a_history_that_has_the_channel_needs_no_position():
    names, past = ["E1", "E2", "E3"], np.r_[DATA[:3], DATA[:1] - DATA[1:2]]
    now = DATA[3:6]
    whole = mend(now, ch_names=names, add="E4", history=past, method="regression")
    assert np.corrcoef(whole.data[3], now[0] - now[1])[0, 1] > 0.99
    with pytest.raises(InputError, match="E4 cannot be added"):
        mend(now, ch_names=names, add="E4", history=past[:3])


def test_a_fitted_model_fills_a_channel_that_the_recording_lacks():
    model = jaxfill.fit(DATA, 100, ch_names=NAMES, method="neighbours")
    expected = mend(bads="T8", method=model).data
    np.testing.assert_array_equal(mend(DATA[:-1], None, None, model, add="T8").data, expected)
    with pytest.raises(InputError, match="`add`"):
        mend(DATA[:-1], ch_names=NAMES[:-1], method=model)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (NAMES, {"add": "Fzz"}, "not among the 10-05"),
        (NAMES, {"add": 3}, "a list of names"),
        (NAMES, {"add": {"X1": (1, 2)}}, "three numbers"),
        (NAMES, {"add": "F7-T7"}, "montage is referential"),
        (NAMES, {"add": "aVR"}, "no ECG"),
        (NAMES, {"add": "Fz", "mask": np.zeros((12, 600), bool)}, "mask has shape"),
        (CHAIN, {"add": "Fz"}, "montage is bipolar"),
        (["E1", "E2", "E3"], {"add": "Fz"}, "none of the recording's channels has a position"),
        (["ECG1", "ECG2"], {"add": "V1"}, "12 standard leads"),
        (["G1", "G2"], {"add": "G3", "kind": "ieeg", "positions": np.eye(2, 3)}, "intracranial"),
        (["C3", "C4"], {"add": "Fz", "positions": np.eye(2, 3)}, "too few electrodes"),
    ],
)
def test_what_cannot_be_added_is_refused(names, options, message):
    with pytest.raises(InputError, match=message):
        mend(DATA[: len(names)], ch_names=names, **options)
