import numpy as np
import pytest
from support import scattered

import jaxfill

TIME = np.arange(2500) / 100


def filled(truth, missing, method):
    damaged = np.where(missing, np.nan, truth)
    return jaxfill.repair(damaged, 100, kind="ecg", method=method, max_gap=np.inf)


def test_fft_continues_a_rhythm_into_gaps_at_either_end_and_between():
    truth = 7 + np.sin(2 * np.pi * 1.23 * TIME) + 0.4 * np.sin(2 * np.pi * 3.69 * TIME + 1)
    missing = (TIME < 0.5) | (abs(TIME - 12) < 1) | (TIME > 24.5)
    assert np.mean((filled(truth, missing, "fft").data - truth)[missing] ** 2) < 0.03 * truth.var()


@pytest.mark.parametrize(("method", "most"), [("knn", 0.05), ("factorization", 0.002)])
def test_the_other_leads_restore_a_lead(method, most):
    sources = np.sin(np.outer([7.1, 11.3, 17.9], TIME))
    truth = 1e-3 * np.random.default_rng(0).normal(size=(12, 3)) @ sources + 0.5
    missing = scattered(truth.shape)
    result = filled(truth, missing, method)
    assert np.mean((result.data - truth)[missing] ** 2) < most * truth.var()
    assert {name for c in result.summary["channels"] for name in c["methods"]} == {method}


def test_with_one_lead_knn_takes_ten_samples_in_time_and_factorization_hands_over():
    truth, missing = np.random.default_rng(0).normal(size=500), np.arange(500) == 100
    near = np.r_[-5:0, 1:6]
    expected = np.average(truth[100 + near], weights=1 / near**2)
    assert filled(truth, missing, "knn").data[100] == pytest.approx(expected, abs=1e-5)
    assert list(filled(truth, missing, "factorization").summary["channels"][0]["methods"]) == [
        "linear"
    ]
