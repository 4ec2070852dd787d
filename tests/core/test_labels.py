import pytest

from jaxfill import InputError
from jaxfill.core import labels


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("Fc5.", "fc5"),
        ("Oz..", "oz"),
        ("EEG FP1-REF", "fp1"),
        ("EEG T3-LE", "t7"),
        ("T6", "p8"),
        ("C3-A2", "c3"),
        ("EEG C4:M1", "c4"),
        ("EEG_Cz", "cz"),
        ("Cz [uV]", "cz"),
        ("Lead II (mV)", "ii"),
        ("Fp1-F7", "fp1-f7"),
    ],
)
def test_labels_reduce_to_their_electrode(label, name):
    assert labels.electrode(label) == name


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("eeg", ["Fc5.", "EEG A2-A1", "Fp1-F7", "Iz..", "I1", "T3", "EEG 001"]),
        ("eog", ["EOG1", "VEOG", "HEOG left", "EEG LOC-REF"]),
        ("ecg", ["ECG ECG", "EEG EKG1-REF", "II", "MLII", "aVR"]),
        ("ppg", ["PLETH", "BVP"]),
        ("stim", ["Status", "STI 014", "TRIGGER", "Photic-REF"]),
        ("misc", ["Resp oro-nasal", "SpO2", "EXG1"]),
        (None, ["G12", "E1", "7", "LAT3", "ACC1", "TEMP4"]),
    ],
)
def test_kind_follows_the_label(kind, names):
    assert [labels.kind_of(name) for name in names] == [kind] * len(names)


def test_an_exact_name_wins_over_a_synonym():
    assert labels.find_one("T3", ["T7", "T3"]) == 1
    assert labels.find_one("t3", ["Cz", "T7.."]) == 1


def test_an_ambiguous_name_is_refused():
    with pytest.raises(InputError, match="fits 2 channels"):
        labels.find_one("C3", ["C3-A1", "C3-A2"])


def test_a_chest_lead_is_told_from_a_depth_contact_by_its_company():
    assert labels.kinds_of(["II", "V1", "V", "Cz"]) == ["ecg", "ecg", "ecg", "eeg"]
    assert labels.kinds_of(["V1", "V2", "ECG"]) == [None, None, "ecg"]
