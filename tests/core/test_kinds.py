"""Which channels count as signals. The samples are simulated."""

import mne
import numpy as np
import pytest
from support import heart

import jaxfill
from jaxfill.engine.read import inputs

LENGTH = 9000
ROW = np.arange(LENGTH)
SCALP = ["Fz", "Cz", "Pz", "C3", "C4"]
NO_SIGNALS = {
    "flag": 1.0 * (ROW % 900 < 40),
    "one marker": 7.0 * (ROW == 77),
    "counter": ROW % 256.0,
    "clock": 1.6e9 + ROW / 250,
    "slow": np.random.default_rng(1).normal(size=LENGTH)[ROW // 25],
    "blank": np.where(ROW % 10, np.nan, np.sin(ROW)),
    "many codes": (ROW % 200 < 3) * (ROW // 200 * 7 % 31.0),
}


def signals(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, LENGTH)).cumsum(axis=1)


def kinds(names, data=None, kind=None, mask=None, bads=()):
    data = signals(len(names)) if data is None else data
    recording = inputs.prepare(data, 250, kind, names, None, mask, bads)
    return [channel.kind for channel in recording.channels]


@pytest.mark.parametrize(
    "name",
    [
        "CQ_Cz",
        "EEG.RawCq",
        "EEG.Counter",
        "Delta_TP9",
        "HSI_AF7",
        "ECG_rate",
        "ECG_LeadOff",
        "PPG_Ambient",
        "CVP",
        "force",
        "X1",
        "Ch20",
        "BIP3",
    ],
)
def test_what_is_no_known_signal_passes_through_beside_a_named_cap(name):
    assert kinds([*SCALP, name]) == ["eeg"] * 5 + ["misc"]


@pytest.mark.parametrize(
    "names",
    [
        [f"E{n}" for n in range(1, 9)],
        [f"{bank}{n}" for bank in "AB" for n in range(1, 14)],
        ["ch1", "ch2"],
        ["LA1", "LA2", "LA3", "HR1", "X1", "TEMP2"],
        ["LA1-LA2", "LA2-LA3", "LA3-4"],
        [f"LO{n}" for n in range(1, 7)],
        [*SCALP, "LH1", "LH2", "LH3", "LH4"],
        ["RAW_TP9", "EEG.AF3", "POL T1", "CB2"],
        ["left", "right"],
        ["1Z", "2Z", "1LB", "G_A1", "G_A2", "L4a"],
    ],
    ids=lambda names: names[-1],
)
def test_caps_contacts_and_plain_arrays_are_signals(names):
    assert kinds(names) == ["eeg"] * len(names)


def test_leads_are_known_in_their_usual_spellings():
    assert set(kinds(["Lead I", "lead_II", "DIII", "Lead aVR", "Lead V1", "ECG LA-RA"])) == {"ecg"}


@pytest.mark.parametrize("what", NO_SIGNALS)
@pytest.mark.parametrize("names", [None, ["E1", "E2", "E3", "E4"]])
def test_the_samples_show_what_is_no_signal(what, names):
    data = np.vstack([signals(3), NO_SIGNALS[what]])
    result = jaxfill.repair(data, 250, ch_names=names, method="linear")
    np.testing.assert_array_equal(result.data, data)
    assert [channel["kind"] for channel in result.summary["channels"]] == ["eeg"] * 3 + ["misc"]
    assert any("Passed through" in note and "kind" in note for note in result.summary["notes"])


def test_a_constant_channel_is_dead_only_among_its_like():
    names = ["E1", "E2", "E3", "E4", "ECG", "EEG_state", "EEG 31-REF", "PPG_ok"]
    data = np.vstack([signals(3), np.ones((5, LENGTH))])
    assert kinds(names, data) == ["eeg"] * 4 + ["ecg"] + ["misc"] * 3


def test_european_lead_names_are_known_by_their_company():
    assert kinds(["D1", "D2", "aVR", "C1", "C6"]) == ["ecg"] * 5
    assert kinds(["II", "C3", "Cz"]) == ["ecg", "eeg", "eeg"]


def test_a_damaged_or_coarse_signal_is_still_one():
    data = signals(5)
    data[0, 500:] = data[0, 500]
    data[1, :8500] = np.nan
    data[2] = np.round(20 * np.sin(ROW / 150))
    data[3] = 0
    assert kinds(None, data) == ["eeg"] * 5


def test_what_a_gap_holds_does_not_decide_a_kind():
    data = np.vstack([signals(3), NO_SIGNALS["flag"]])
    mask = np.zeros(data.shape, bool)
    mask[3] = True
    assert kinds(None, data, mask=mask) == ["eeg"] * 4


def test_a_stated_kind_wins_and_bads_asks_for_a_repair():
    names, data = [*SCALP, "flag", "Status"], np.vstack([signals(5), *[NO_SIGNALS["flag"]] * 2])
    assert kinds(names, data, {"cz": "emg", "Status": "eeg"})[1::5] == ["emg", "eeg"]
    assert kinds(names, data, bads=["flag"])[5:] == ["eeg", "stim"]
    assert kinds(names, data, {"flag": "misc"}, bads=["flag"])[5] == "misc"
    with pytest.raises(jaxfill.InputError, match="No channel is named 'Czz'"):
        kinds(names, data, {"Czz": "eeg"})


def test_one_kind_goes_to_all_that_is_not_known_to_be_something_else():
    names = ["LO1", "deep", "Cz", "EKG", "Status"]
    assert kinds(names, kind="ieeg") == ["ieeg", "ieeg", "ieeg", "ecg", "stim"]
    assert kinds(["pulse_red", "pulse_ir", "marker"], kind="ppg") == ["ppg", "ppg", "stim"]


def test_mne_s_types_are_believed_but_for_its_default():
    info = mne.create_info(["Cz", "Nose", "Pz", "C3"], 250, ["eeg", "eeg", "misc", "seeg"])
    recording = inputs.prepare(mne.io.RawArray(signals(4), info), None, None, None, None, None, ())
    assert [channel.kind for channel in recording.channels] == ["eeg", "misc", "misc", "ieeg"]


def test_a_file_of_unknown_columns_is_refused_until_their_kind_is_stated(tmp_path):
    np.savetxt(path := tmp_path / "a.csv", signals(2).T, "%.3f", ",", header="x,load", comments="")
    with pytest.raises(jaxfill.InputError, match=r"x, load.*kind"):
        jaxfill.repair(path, 250)
    assert jaxfill.repair(path, 250, kind={"load": "ppg"}).summary["channels"][1]["kind"] == "ppg"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *[("rawEeg", "eeg"), ("BIS/EEG1_WAV", "eeg"), ("SNUADC/ART", "abp"), ("bed3:ABP", "abp")],
        *[("SNUADC/PLETH", "ppg"), ("Solar8000/PLETH_SPO2", "misc"), ("Solar8000/ART_MBP", "misc")],
        *[("E1-M2", "eog"), ("E2", "eog"), ("MEG 0111", "misc"), ("S1_D2 760", "misc")],
    ],
)
def test_labels_are_known_behind_a_device_and_in_their_company(name, kind):
    assert kinds([*SCALP, name])[-1] == kind


def test_an_eye_channel_of_a_bad_reference_stays_one():
    assert kinds(["C3-M2", "C4-M1", "E1-M2"], bads=["M2"]) == ["eeg", "eeg", "eog"]


@pytest.mark.parametrize("kind", ["ecg", "ppg"])
def test_a_heart_without_a_label_is_no_eeg(kind):
    wave = heart(kind, LENGTH / 250, 250)[0]
    with pytest.raises(jaxfill.InputError, match=r"heartbeats in 0, 1.*kind"):
        kinds(None, np.array([wave, 5 - 2 * wave]))
    assert kinds(None, np.vstack([signals(3), wave])) == ["eeg"] * 3 + ["misc"]
    assert kinds(None, wave[None], "eeg") == kinds(["Cz"], wave[None]) == ["eeg"]


def test_a_steady_rhythm_is_no_heart():
    assert kinds(None, np.sin(2 * np.pi * np.outer([1, 3, 10], ROW) / 250)) == ["eeg"] * 3


@pytest.mark.parametrize("sensor", ["mag", "ref_meg", "csd", "hbo"])
def test_another_sort_of_sensor_in_bads_is_not_taken_for_eeg(sensor):
    raw = mne.io.RawArray(signals(6), mne.create_info([*SCALP, "X"], 250, ["eeg"] * 5 + [sensor]))
    assert inputs.prepare(raw, None, None, None, None, None, ["X"]).channels[5].kind != "eeg"
    assert kinds([*SCALP, "MEG0111"], bads=["MEG0111"])[5] == "misc"


@pytest.mark.parametrize("pattern", ["{0}{1}", "{0}{1}-{0}{2}"])
def test_depth_contacts_get_no_place_on_the_scalp(tmp_path, pattern):
    def placed(shafts, kind):
        names = [pattern.format(shaft, n, n + 1) for shaft in shafts for n in range(1, 6)]
        raw = mne.io.RawArray(signals(len(names)), mne.create_info(names, 250, "eeg"))
        raw.save(path := tmp_path / "a_raw.fif", overwrite=True)
        channels = inputs.prepare(path, None, kind, None, None, None, ()).channels
        return any(channel.position or channel.poles for channel in channels)

    assert placed("FC", None)
    assert not placed("FC", "ieeg") and not placed(["F", "C", "LH"], None)
