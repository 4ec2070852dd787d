"""What a user of MNE-Python does with `to_mne()`. The EEG is simulated."""

import mne
import numpy as np
import pytest
from support import as_raw

import jaxfill

EVENTS = np.c_[np.arange(320, 4400, 400), np.zeros((11, 2), int) + np.array([0, 1])]


def repair(data, **options):
    return jaxfill.repair(data, **{"method": "spline"} | options)


def epochs(raw, **options):
    return mne.Epochs(raw, EVENTS + np.array([raw.first_samp, 0, 0]), preload=True, **options)


def with_eog(eeg):
    raw = as_raw(eeg).rename_channels({"Fp1": "EOG"})
    return raw.set_channel_types({"EOG": "eog"})


@pytest.mark.parametrize(
    "texts",
    [["target", "zz"], ["T1", "über"], ["T1", "目标"], ["Stimulus/S  7", "Response/R  2"]],
    ids=["plain", "accents", "other scripts", "BrainVision"],
)
def test_event_ids_keep_their_numbers(eeg, texts):
    raw = with_eog(eeg).set_annotations(mne.Annotations(2.0 + np.arange(len(texts)), 0, texts))
    raw["EOG", 900:920] = np.nan
    before = mne.events_from_annotations(raw)[1]
    result = repair(raw, bads=["Cz"])
    assert mne.events_from_annotations(result.to_mne())[1] == before
    repaired = result.to_mne(marks=True)
    assert before.items() < mne.events_from_annotations(repaired)[1].items()
    assert sum("jaxfill filled" in text for text in repaired.annotations.description) == 1
    assert list(result.to_mne(marks=False).annotations.description) == texts


def test_the_manual_s_regexp_keeps_marks_out_of_the_trials(eeg):
    raw = as_raw(eeg).set_annotations(mne.Annotations([0, 4, 8], 0, ["rest", "move", "rest"]))
    repaired = repair(raw, bads=["Cz"]).to_mne(marks=True)
    events, ids = mne.events_from_annotations(repaired, regexp="(?i)(?!bad|edge|.*jaxfill)")
    trials = mne.Epochs(repaired, events, ids, tmin=0, baseline=None, preload=True)
    assert trials.events.tolist() == [[0, 0, 2], [640, 0, 1], [1280, 0, 2]]


@pytest.mark.parametrize("marks", [True, None, False])
def test_a_bad_mark_rejects_its_trial_only_while_it_is_true(eeg, marks):
    raw = with_eog(eeg).crop(tmin=0.5)
    at = raw.first_time + EVENTS[:, 0] / 160
    raw[:, EVENTS[1, 0] : EVENTS[1, 0] + 16] = raw[:, EVENTS[5, 0] : EVENTS[5, 0] + 16] = np.nan
    raw.annotations.append(
        at[:5],
        [0.3, 0.1, 0.3, 0.3, 0.3],
        ["BAD_pop", "BAD_dropout", "BAD_cable", "BAD_motion", "BAD_eye"],
        [["Pz"], [], ["Pz", "EOG"], [], ["EOG"]],
    )
    repaired = repair(raw).to_mne(marks=marks)
    assert [log for log in epochs(repaired).drop_log if log] == [("BAD_motion",), ("BAD_eye",)]
    texts = repaired.annotations.description if marks else repaired.info["description"]
    assert f"{'~' * bool(marks)}jaxfill repaired BAD_pop" in texts
    np.testing.assert_array_equal(repaired.get_data("EOG"), raw.get_data("EOG"))
    assert raw.annotations.description[0] == "BAD_pop"


def test_a_gap_that_was_left_still_rejects_its_trial(eeg):
    raw = as_raw(eeg)
    raw[:, 300:600] = 0
    assert len(epochs(repair(raw).to_mne())) == len(EVENTS) - 1


def test_filled_epochs_have_the_baseline_of_the_others(eeg):
    trials = epochs(as_raw(eeg))
    repaired = repair(trials, bads=["Cz"], method="auto").to_mne()
    assert repaired.baseline == trials.baseline
    before = repaired.get_data()[..., trials.times <= 0].mean(axis=2)
    np.testing.assert_allclose(before, 0, atol=1e-15)


@pytest.mark.parametrize("decim", [1, 2])
def test_epochs_honour_the_annotations_of_a_channel(eeg, decim):
    raw = as_raw(eeg).crop(tmin=1).filter(None, 25)
    onset = raw.first_time + EVENTS[2, 0] / 160
    raw.annotations.append(onset - 0.1, 0.3, "BAD_pop", [["Pz"]])
    trials = epochs(raw, reject_by_annotation=False, decim=decim)
    result = repair(trials)
    wanted = np.zeros(result.filled.shape, bool)
    wanted[2, raw.ch_names.index("Pz")] = (trials.times > -0.1001) & (trials.times < 0.1999)
    np.testing.assert_array_equal(result.filled, wanted)
    assert any("apply_baseline" in note for note in result.summary["notes"])


def test_an_average_projector_takes_in_the_repaired_channels_alone(eeg):
    raw = with_eog(eeg)
    raw.info["bads"] = ["Cz", "EOG"]
    repaired = repair(raw.set_eeg_reference("average", projection=True)).to_mne()
    assert repaired.info["bads"] == ["EOG"]
    np.testing.assert_allclose(repaired.apply_proj().get_data("eeg").mean(axis=0), 0, atol=1e-15)
    assert "Cz" not in raw.info["projs"][0]["data"]["col_names"]


def test_a_reference_that_was_added_back_stays_zero(eeg):
    raw = as_raw(eeg).set_eeg_reference(["T7"]).drop_channels("T7")
    assert not repair(mne.add_reference_channels(raw, "T7")).filled.any()


@pytest.mark.parametrize(
    ("text", "cuts"),
    [("boundary", True), ("EDGE boundary", True), ("New Segment/", True), ("word_boundary", False)],
)
def test_only_a_real_boundary_cuts_the_recording(eeg, text, cuts):
    raw = as_raw(eeg).set_annotations(mne.Annotations(10.05, 0, text))
    raw[:, 1600:1616] = np.nan
    fill = repair(raw, method="linear").data[0, 1599:1617]
    assert np.allclose(np.diff(fill, 2), 0, atol=1e-15) != cuts


def test_draws_differ_between_recordings_under_one_seed(eeg):
    def noise(data):
        draw, mean = (
            jaxfill.repair(data, 160, ch_names=eeg.ch_names, bads=["C3"], estimate=estimate)
            for estimate in ("sample", "mean")
        )
        return np.diff(draw.get_channel("C3") - mean.get_channel("C3"))

    assert abs(np.corrcoef(noise(eeg.data), noise(eeg.data[:, ::-1]))[0, 1]) < 0.1


def test_no_file_of_a_joined_recording_is_replaced(eeg, tmp_path):
    paths = [tmp_path / f"{name}_raw.fif" for name in "ab"]
    for path in paths:
        as_raw(eeg).save(path)
    result = repair(mne.concatenate_raws([mne.io.read_raw(path) for path in paths]))
    with pytest.raises(jaxfill.InputError, match="is an input"):
        result.save(paths[1], overwrite=True)
