import mne
import numpy as np
import pytest

from jaxfill import InputError
from jaxfill.core import labels
from jaxfill.engine.read import inputs
from jaxfill.io.positions import standard_places

CHAIN = ["Fp1-F7", "F7-T3", "T3-T5", "T5-O1", "Fp1-F3", "F3-C3", "C3-P3", "P3-O1"]


def prepared(names, positions=None, bads=None, kind=None):
    data = np.random.default_rng(0).normal(size=(len(names), 500))
    return inputs.prepare(data, 100, kind, names, positions, None, bads)


@pytest.mark.parametrize(
    ("pair", "names"),
    [
        (
            ("f3", "c3"),
            ["F3-C3", "EEG F3 - C3", "F3..-C3..", "EEG F3-REF-EEG C3-REF", "F3-C3 [uV]"],
        ),
        (("fp1", "f7"), ["EEG FP1-F7"]),
        (("t7", "p7"), ["T3-T5"]),
        (("fpz", "cz"), ["EEG Fpz-Cz"]),
        (("t8", "p8"), ["T8-P8-0", "T8-P8-1"]),
        (("la1", "la2"), ["LA1-LA2", "LA1-2", "POL LA1-LA2", "POL LA1-POL LA2"]),
        (("b'09", "b'10"), ["B'09-10"]),
        (None, ["F3-REF", "F3-A1", "F3-LE", "F3-AVG", "F3-M2", "ECG-1", "ECG1-ECG2", "F3"]),
        (None, ["Fp2-0", "Fp2-1", "LA1-Ref1", "-", "--0", "LOC-ROC", "F3-A1-0", "C3-C3"]),
    ],
)
def test_a_bipolar_label_names_two_electrodes(pair, names):
    assert [labels.derivation(name) for name in names] == [pair] * len(names)


def test_standard_names_place_the_poles():
    channels = prepared([*CHAIN, "T8-P8-0", "ECG1-ECG2"]).channels
    places = standard_places()
    np.testing.assert_array_equal(channels[2].poles, [places["T7"], places["P7"]])
    np.testing.assert_array_equal(channels[-2].poles, [places["T8"], places["P8"]])
    assert channels[-1].poles is None
    assert not any(channel.position for channel in channels)


def test_positions_by_electrode_place_the_poles_in_metres():
    places = {f"LA{n}": (-30, 5 * n, 10) for n in (1, 2, 3)}
    channels = prepared(["LA1-2", "LA2-3", "LA3-4"], places, kind="ieeg").channels
    np.testing.assert_allclose(channels[1].poles, [(-0.03, 0.01, 0.01), (-0.03, 0.015, 0.01)])
    assert channels[2].poles is None


def test_derivations_made_by_mne_have_poles():
    names = ["Fz", "Cz", "Pz", "Oz"]
    data = np.random.default_rng(0).normal(size=(4, 500))
    raw = mne.io.RawArray(data, mne.create_info(names, 100, "eeg"), verbose="error")
    raw.set_montage(mne.channels.make_dig_montage(dict(standard_places()), coord_frame="head"))
    raw = mne.set_bipolar_reference(raw, names[:-1], names[1:], verbose="error")
    channel = inputs.prepare(raw, None, None, None, None, None, None).channels[1]
    np.testing.assert_allclose(channel.poles, [standard_places()[name] for name in ("Cz", "Pz")])


@pytest.mark.parametrize(
    ("names", "bad", "lost"),
    [
        (CHAIN, "C3", ["F3-C3", "C3-P3"]),
        (CHAIN, "t7", ["F7-T3", "T3-T5"]),
        (CHAIN, "T7-P7", ["T3-T5"]),
        ([*CHAIN, "C3"], "C3", ["F3-C3", "C3-P3", "C3"]),
        ([*CHAIN, "EEG C3-REF"], "EEG C3-REF", ["EEG C3-REF"]),
        ([*CHAIN, "T8-P8-0", "T8-P8-1"], "T8-P8", ["T8-P8-0", "T8-P8-1"]),
        (["A1-A2", "A2-A3", "A3-A4", "A4-A5"], "A2", ["A1-A2", "A2-A3"]),
        (["T2-3", "T3-4", "T6-7", "T7-8"], "T7", ["T6-7", "T7-8"]),
        (["C3-A2", "C4-A1", "A2-A1"], "A2", ["C3-A2", "A2-A1"]),
        (["F3-M2", "C4-M1", "O1-M2", "E1-M2", "E2-M1"], "M2", ["F3-M2", "O1-M2", "E1-M2"]),
    ],
)
def test_a_bad_electrode_stands_for_its_derivations(names, bad, lost):
    recording = prepared(names, bads=bad)
    assert [names[index] for index in sorted(recording.marked)] == lost
    assert len(lost) == 1 or recording.notes == (
        f"The bad electrode {bad} stands for {', '.join(lost)}.",
    )


def test_a_bad_electrode_that_cannot_be_meant_is_refused():
    with pytest.raises(InputError, match=r"No channel or electrode is named 'C4'.*Fp1, F7, T3"):
        prepared(CHAIN, bads="C4")
    with pytest.raises(InputError, match="reference of every derivation"):
        prepared(["C3-Cz", "P3-Cz", "ECG"], bads="Cz")
    with pytest.raises(InputError, match="reference of every derivation"):
        prepared(["C3-M2", "O1-M2", "E2-M1"], bads="M2")
