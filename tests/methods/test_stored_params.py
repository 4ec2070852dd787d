"""The methods other than the two default ones, as fitted values."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from support import dead, repair, scattered

import jaxfill
from jaxfill.evaluation.metrics import nmse
from jaxfill.methods import OptSpace
from jaxfill.methods.base import Evidence, Sensors
from jaxfill.methods.spatial import Regression
from jaxfill.methods.table import METHODS

NAMES = ["spline", "neighbours", "regression", "fft", "knn", "factorization", "optspace"]


def fit(eeg, name, **options):
    method = OptSpace(rank=4) if name == "optspace" else name
    return jaxfill.fit(
        eeg.data[:, :640], eeg.sfreq, ch_names=eeg.ch_names, method=method, **options
    )


@pytest.fixture(scope="module", params=NAMES)
def model(request, eeg):
    return fit(eeg, request.param, bads=["Cz"])


def test_a_stored_model_repairs_other_channels_as_the_fitted_one_does(model, eeg, tmp_path):
    data = eeg.data[:, 1000:1320]
    missing = dead(eeg, "Pz")[:, :320]
    missing[3, 100:130] = True
    model.save(tmp_path / "model")
    expected = repair(eeg, missing, data, method=model)
    assert expected.filled[missing].all()
    for again in (jaxfill.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(repair(eeg, missing, data, method=again).data, expected.data)


def test_a_fill_reads_no_gap_and_is_the_same_with_64_bits(model, eeg):
    group, data = model.groups[0], eeg.data[:, 1000:1320].astype(float)
    missing = np.zeros(data.shape, bool)
    missing[3, 100:130] = True

    def fill(junk):
        signal = np.where(missing, junk, data)
        return group.method.fill(group.params, signal, missing).values[missing]

    expected = fill(np.nan)
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(fill(1e3), expected)
    with jax.enable_x64():
        np.testing.assert_allclose(fill(np.nan), expected, atol=1e-4 * data.std())


def test_regression_follows_the_offsets_of_another_day(eeg):
    model = jaxfill.fit(eeg.data, eeg.sfreq, ch_names=eeg.ch_names, method="regression")
    offsets = 1e3 * eeg.data.std() * np.random.default_rng(0).normal(size=(len(eeg.data), 1))
    missing = scattered(eeg.data.shape, count=10)
    same, other = (
        model.groups[0].method.fill(model.params, eeg.data + shift, missing).values - shift
        for shift in (0, offsets)
    )
    assert nmse(other, eeg.data, missing) < 1.1 * nmse(same, eeg.data, missing)


@pytest.mark.parametrize("name", NAMES[:3])
def test_a_fit_without_samples_or_positions_has_no_estimate(name):
    sensors = Sensors("eeg", 100.0, ("a", "b"), np.full((2, 3), np.nan))
    method, missing = METHODS[name](), np.eye(2, 50, dtype=bool)
    params = method.fit(Evidence(sensors, [np.full((2, 50), np.nan)]))
    assert np.isnan(method.fill(params, np.ones((2, 50)), missing).values).all()


def test_regression_learns_from_a_history_that_shares_no_channel():
    sensors = Sensors("eeg", 100.0, ("a", "b", "c"), np.full((3, 3), np.nan))
    signal = np.sin(np.arange(500.0)) * np.array([[1.0], [2], [3]])
    now, before = (np.where(np.c_[rows], signal, np.nan) for rows in ([1, 0, 0], [0, 1, 1]))
    params = Regression().fit(Evidence(sensors, [now], [before]))
    values = Regression().fill(params, signal, np.indices(signal.shape)[0] == 2).values
    np.testing.assert_allclose(values[2], signal[2], atol=0.3)


@pytest.mark.parametrize("name", ["coordinate_cnnae", "brits"])
def test_an_export_fills_the_same_with_64_bits_and_after_pickling(name):
    method = jaxfill.load(Path(__file__).parents[1] / "stored/1/exports" / name)
    who, layout = method.layout.participants[0], method.layout
    sensors = Sensors(layout.kind, 2 * layout.sfreq, who.ch_names, who.coordinates.astype(float))
    signal = np.random.default_rng(0).normal(size=(len(who.ch_names), 300))
    signal[0, 100:120] = np.nan
    params, missing = method.fit(Evidence(sensors, [signal])), np.isnan(signal)
    expected = method.fill(params, signal, missing).values[missing]
    assert np.isfinite(expected).all()
    method, params = pickle.loads(pickle.dumps((method, params)))
    with jax.enable_x64():
        found = method.fill(params, signal, missing).values[missing]
    np.testing.assert_allclose(found, expected, atol=1e-5)
