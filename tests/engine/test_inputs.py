import numpy as np
import pytest
from support import as_raw

import jaxfill

DATA = np.random.default_rng(0).normal(size=(4, 500))
NAMES = ["Fz", "Cz", "Pz", "Oz"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": "nowhere.edf"}, "no file nowhere.edf"),
        ({"data": DATA.T}, r"transposed.*data\.T"),
        ({"data": DATA.T, "ch_names": None}, "transposed"),
        ({"data": DATA * np.nan}, "no observed sample"),
        ({"data": DATA * 0}, "no observed sample"),
        ({"data": DATA * 1j}, "real numbers"),
        ({"data": {"Cz": 1}}, "Cannot repair a dict"),
        ({"data": [[1.0, 2.0], [1.0]]}, "differ in length"),
        ({"data": np.zeros((4, 0))}, r"shape \(4, 0\)"),
        ({"sfreq": None}, "no sampling rate"),
        ({"sfreq": 0}, "positive number"),
        ({"sfreq": np.nan}, "positive number"),
        ({"mask": np.zeros((500, 4), bool)}, r"mask has shape \(500, 4\).*\(4, 500\)"),
        ({"mask": DATA}, "other than True"),
        ({"mask": np.ones((4, 500), bool)}, "no observed sample"),
        ({"bads": ["Czz"]}, "Did you mean 'Cz'"),
        ({"ch_names": NAMES[:3]}, "4 channels but 3 ch_names"),
        ({"ch_names": ["EOG1", "EOG2", "Status", "Resp"]}, "None of the channels"),
        ({"method": "splin"}, "Did you mean 'spline'"),
        ({"method": "spline", "ch_names": None}, "needs electrode positions"),
        ({"method": "linear", "estimate": "sample"}, "cannot draw"),
        ({"estimate": "median"}, "Unknown estimate"),
        ({"detect": "all"}, "Unknown detect"),
        ({"kind": "meg"}, "Unknown kind"),
        ({"kind": ["eeg"]}, "4 channels but 1 kinds"),
        ({"max_gap": -1}, "max_gap"),
        ({"seed": -1}, "seed"),
        ({"positions": np.ones((3, 4))}, r"need \(4, 3\)"),
        ({"positions": "biosemi65"}, "Did you mean 'biosemi64'"),
        ({"positions": "cap.tsv"}, "no file of positions"),
        ({"positions": {"E1": (0, 0, 1)}}, "place none"),
        ({"history": DATA[:3]}, "history cannot be used.*3 channels"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    arguments = {"data": DATA, "sfreq": 100, "ch_names": NAMES} | changes
    with pytest.raises(jaxfill.InputError, match=message):
        jaxfill.repair(**arguments)


def test_arguments_may_not_contradict_a_recording(eeg):
    with pytest.raises(jaxfill.InputError, match="recording says 160 Hz"):
        jaxfill.repair(as_raw(eeg), 250)
    with pytest.raises(jaxfill.InputError, match="Resample it to 100 Hz"):
        jaxfill.repair(DATA, 100, ch_names=NAMES, history=as_raw(eeg))
    with pytest.raises(jaxfill.InputError, match="not those of the recording"):
        jaxfill.repair(DATA, 160, history=as_raw(eeg))
