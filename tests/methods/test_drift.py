import jax
import numpy as np
import pytest

from jaxfill.numerics import drift


def random_walks(length):
    return 1e4 + np.random.default_rng(0).standard_normal((3, length)).cumsum(axis=1)


@pytest.mark.parametrize("length", [1, 100, 5000])
def test_subtracting_by_intervals_is_subtracting_the_whole(length):
    signal = random_walks(length)
    rest = drift.subtract(signal, drift.fit_knots(signal, 100.0), 4.0, np.dtype(np.float32))
    np.testing.assert_allclose(rest, (signal - drift.slow_part(signal, 100.0)) / 4, atol=1e-5)


@pytest.mark.parametrize("length", [1, 5000])
def test_the_traced_drift_in_float32_is_that_of_the_host(length):
    signal = random_walks(length)
    signal[0, 1000:3500] = signal[1] = np.nan
    traced = jax.jit(lambda x: drift.evaluate(drift.fit_knots(x, 100.0), length))
    expected = drift.slow_part(signal, 100.0)
    assert np.isnan(expected[1]).all()
    np.testing.assert_allclose(traced(signal.astype(np.float32)), expected, atol=0.01)


@pytest.mark.parametrize("knot_seconds", [6.0, 60.0])
def test_an_anchor_holds_the_end_of_a_long_gap_and_leaves_a_short_gap_alone(knot_seconds):
    line = np.linspace(5.0, 45.0, 5000)
    signal = line + np.random.default_rng(0).standard_normal((3, 5000))
    signal[0, 400:] = signal[1] = signal[2, -20:] = np.nan
    anchors = np.array([[np.nan, 45.0], [5.0, 45.0], [np.nan, 1000.0]])
    knots = drift.fit_knots(signal, 100.0, knot_seconds, anchors)
    assert np.abs(drift.evaluate(knots, 5000) - line).max() < 0.5
