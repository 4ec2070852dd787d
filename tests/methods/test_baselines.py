import numpy as np
import pytest
from support import as_raw, channel, dead, repair, scattered

import jaxfill
from jaxfill.evaluation.metrics import nmse


def mne_spline(raw, bads):
    raw = raw.copy()
    raw.info["bads"] = bads
    return raw.interpolate_bads().get_data()


def test_spline_equals_mne_pythons(eeg):
    raw, bads = as_raw(eeg), ["Fp1", "Cz", "P8"]
    expected = mne_spline(raw, bads)
    from_raw = jaxfill.repair(raw, bads=bads, method="spline")
    from_names = repair(eeg, dead(eeg, *bads), method="spline")
    np.testing.assert_allclose(from_raw.data, expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(from_names.data, expected, rtol=0, atol=1e-10)


def test_spline_is_applied_to_each_span(eeg):
    missing = np.zeros(eeg.data.shape, bool)
    missing[15, 100:300] = missing[14, 200:400] = True
    result = jaxfill.repair(as_raw(eeg), mask=missing, method="spline")
    for start, bads in [(100, ["Cz"]), (200, ["C3", "Cz"]), (300, ["C3"])]:
        expected = mne_spline(as_raw(eeg), bads)[:, start : start + 100]
        np.testing.assert_allclose(result.data[:, start : start + 100], expected, atol=1e-12)


def test_neighbours_weighs_the_three_nearest_observed_by_inverse_distance(eeg):
    data = eeg.data[:6].copy()
    data[:2] = np.nan
    positions = np.outer([0, 0.5, 1, 2, 4, 8], [0.01, 0, 0])
    result = jaxfill.repair(data, 160, kind="ieeg", positions=positions, method="neighbours")
    np.testing.assert_allclose(result.data[0], np.array([4, 2, 1]) / 7 @ data[2:5], atol=1e-9)


def test_regression_learns_a_linear_relation_with_its_offset(eeg):
    data = eeg.data.copy()
    data[0] = 2 * data[5] - data[20] + 0.01
    missing = scattered(data.shape, count=10)
    missing[0, 500:1500] = True
    result = repair(eeg, missing, data, method="regression")
    assert nmse(result.data[:1], data[:1], missing[:1]) < 0.01


def test_regression_takes_a_dead_channel_from_the_history(eeg):
    missing = dead(eeg, "Cz")
    result = repair(eeg, missing, method="regression", history=eeg.data)
    assert list(channel(result, "Cz")["methods"]) == ["regression"]
    assert nmse(result.data, eeg.data, missing) < 0.2


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("zero", [0, 1, 0, 0, 7, 4, 0]),
        ("mean", [4, 1, 4, 4, 7, 4, 4]),
        ("linear", [1, 1, 3, 5, 7, 4, 4]),
    ],
)
def test_baselines_in_time(method, expected):
    result = jaxfill.repair([np.nan, 1, np.nan, np.nan, 7, 4, np.nan], 100, method=method)
    np.testing.assert_allclose(result.data, expected)
    assert result.std is None
