import numpy as np
import pytest

import jaxfill
from jaxfill.core import kinds, spans
from jaxfill.detect import survey
from jaxfill.io.arrays import from_array


def found(data, level="obvious"):
    findings = survey(kinds.infer(from_array(data, 160.0, None)), level)
    return {
        (row, cause): rows.tolist()
        for row, causes in enumerate(findings)
        for cause, rows in causes.items()
    }


def test_a_number_that_no_unit_explains_is_invalid(eeg):
    data = eeg.data[:2].copy()
    data[0, 7], data[1, 9] = 1e302, -1e302
    assert found(data, "marked") == {(0, "invalid"): [[7, 8]], (1, "invalid"): [[9, 10]]}


@pytest.fixture
def faulty(eeg):
    data = eeg.data[:6].copy()
    data[0, 100:200] = 0
    data[1, 300:1400] = data[1, 300]
    data[2, 500:504] = data[2, 4790:] = 3e-3
    data[3] = 7e-6
    data[4, 10:12] = np.nan, np.inf
    return data


@pytest.mark.parametrize("values_at_once", [1 << 21, 6 * 101, 6 * 2])
def test_faults_are_found_wherever_the_chunks_end(faulty, values_at_once, monkeypatch):
    monkeypatch.setattr("jaxfill.core.blocks.VALUES_AT_ONCE", values_at_once)
    assert found(faulty) == {
        (0, "flat"): [[100, 200]],
        (1, "held"): [[300, 1400]],
        (2, "railed"): [[500, 504], [4790, 4800]],
        (3, "flat"): [[0, 4800]],
        (4, "invalid"): [[10, 12]],
    }


def test_marked_finds_only_invalid_values(faulty):
    assert found(faulty, "marked") == {(4, "invalid"): [[10, 12]]}


def test_chance_repeats_of_a_coarse_signal_are_no_fault(eeg):
    coarse = np.round(eeg.data / 15e-6)
    assert max(spans.lengths(spans.find(np.diff(row) == 0)).max() for row in coarse) > 16
    assert found(coarse) == {}


def test_a_filtered_flat_channel_is_flat(eeg):
    data = eeg.data[:4].copy()
    data[2] *= 1e-14
    assert found(data) == {(2, "flat"): [[0, 4800]]}


def test_real_recordings_have_no_faults_but_their_padding(data_dir):
    paths = sorted(data_dir.glob("eegmmidb/*/*R03.edf"))
    assert paths
    for path in paths:
        padded = path.name[:4] in ("S001", "S003", "S007")
        for causes in survey(jaxfill.read(path), "obvious"):
            rows = spans.union(*causes.values())
            assert len(rows) == padded
            assert not padded or (rows[0, 1] == 20000 and 80 <= spans.total(rows) <= 82)
