"""What every repair promises, for every method, on random damage."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import heart

import jaxfill
from jaxfill.data_pipelines.simulated import simulate_eeg
from jaxfill.evaluation.metrics import nmse
from jaxfill.methods.table import METHODS

EEG = simulate_eeg(10, 100.0, ("Fz", "F3", "F4", "Cz", "C3", "C4", "Pz", "Oz"), seed=3)
CHANNELS, LENGTH = EEG.data.shape
# For `beats`: a heart seen from eight sides, over a little of the EEG as noise.
LEAD_NAMES = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
ECG = heart("ecg", 10, EEG.sfreq)[0]
LEADS = EEG.data + 1e-3 * np.random.default_rng(0).normal(size=(CHANNELS, 2)) @ [
    ECG,
    np.gradient(ECG),
]

every_method = pytest.mark.parametrize("method", ["auto", *METHODS])
few = settings(max_examples=5)
seeds = st.integers(0, 2**32 - 1)


@st.composite
def masks(draw):
    missing = np.zeros((CHANNELS, LENGTH), bool)
    some_rows = st.lists(st.integers(0, CHANNELS - 1), min_size=1, max_size=4)
    for _ in range(draw(st.integers(1, 6))):
        rows = draw(some_rows | st.just(list(range(CHANNELS))))
        start = draw(st.integers(-20, LENGTH - 1))
        missing[rows, max(start, 0) : max(start + draw(st.integers(1, 130)), 1)] = True
    missing[draw(st.lists(st.integers(0, CHANNELS - 1), max_size=2))] = True
    return missing


def intact(method):
    return LEADS if method == "beats" else EEG.data


def repair(data, missing, method, order=range(CHANNELS), **options):
    names = [(LEAD_NAMES if method == "beats" else EEG.ch_names)[row] for row in order]
    return jaxfill.repair(data, EEG.sfreq, ch_names=names, mask=missing, method=method, **options)


@every_method
@few
@given(masks(), st.sampled_from([np.float32, np.float64]))
def test_observed_samples_stay_and_every_gap_is_accounted_for(method, missing, dtype):
    data = intact(method).astype(dtype)
    result = repair(data, missing, method)

    np.testing.assert_array_equal(data, intact(method).astype(dtype))
    np.testing.assert_array_equal(result.data[~missing], data[~missing], strict=True)
    np.testing.assert_array_equal(result.filled, missing & np.isfinite(result.data))
    explained = np.zeros_like(missing)
    for row, entry in zip(explained, result.summary["channels"], strict=True):
        for span in entry["left"]:
            start = round(span["onset"] * EEG.sfreq)
            row[start : start + round(span["duration"] * EEG.sfreq)] = bool(span["reason"])
        assert sum(entry["methods"].values()) == pytest.approx(entry["filled_seconds"])
    np.testing.assert_array_equal(explained, missing & ~result.filled)
    assert method == "zero" or np.all(result.data[result.filled] != 0)
    if result.std is not None:
        assert np.all(result.std[~missing] == 0)
        assert np.all(result.std[result.filled] > 0)


@every_method
@few
@given(masks(), st.sampled_from([np.nan, np.inf, 0.0, 1e6]), seeds)
def test_the_result_depends_on_the_seed_and_the_observed_samples_alone(method, missing, junk, seed):
    first = repair(intact(method), missing, method, seed=seed, max_gap=np.inf)
    second = repair(
        np.where(missing, junk, intact(method)), missing, method, seed=seed, max_gap=np.inf
    )

    np.testing.assert_array_equal(first.filled, missing)
    np.testing.assert_array_equal(first.data, second.data)
    np.testing.assert_array_equal(first.std, second.std)
    assert first.summary == second.summary


@every_method
@few
@given(masks(), st.sampled_from([1e-6, 1e6]), st.sampled_from([-0.02, 0.005]), seeds)
def test_quality_does_not_depend_on_unit_offset_or_order(method, missing, unit, offset, seed):
    offset *= method != "zero"  # a zero is the one fill that cannot follow an offset
    order = np.random.default_rng(seed).permutation(CHANNELS)
    # The choice of rank rests on random trial gaps, which another order draws differently.
    method = jaxfill.methods.OptSpace(rank=2) if method == "optspace" else method
    options = {"max_gap": np.inf, "estimate": "mean"}  # and so it does the noise of a draw
    plain = repair(intact(method), missing, method, **options)
    changed = repair(
        unit * (intact(method) + offset)[order], missing[order], method, order, **options
    )

    error = nmse(changed.data / unit - offset, intact(method)[order], missing[order])
    assert error == pytest.approx(nmse(plain.data, intact(method), missing), rel=0.1, abs=0.01)


@every_method
@pytest.mark.parametrize("length", [2, 9])
def test_the_shortest_signals_are_filled(method, length):
    missing = np.zeros((CHANNELS, length), bool)
    missing[0] = missing[1, 1] = True
    result = repair(intact(method)[:, :length], missing, method)
    np.testing.assert_array_equal(result.filled, missing)
    assert np.abs(result.data).max() < 10 * np.abs(intact(method)).max()
