import numpy as np

from jaxfill.core import blocks, spans
from jaxfill.numerics import leave_one_out


def test_the_errors_are_those_of_a_regression_on_the_other_channels():
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(2, 5, 5)) @ rng.normal(size=(2, 5, 200))
    precision = np.linalg.inv(signals @ signals.swapaxes(1, 2) / 200)
    errors = leave_one_out.error_weights(precision) @ signals
    others = np.delete(signals[1], 3, axis=0).T
    expected = signals[1, 3] - others @ np.linalg.lstsq(others, signals[1, 3])[0]
    np.testing.assert_allclose(errors[1, 3], expected, atol=1e-8)
    np.testing.assert_allclose(leave_one_out.error_variance(precision), np.mean(errors**2, axis=2))


def test_blocks_cover_each_segment_and_their_context_stays_inside_it():
    found = blocks.cut(spans.as_spans([[0, 10], [10, 13]]), 6, 2)
    assert found == [(0, 0, 5, 7), (3, 5, 10, 10), (10, 10, 13, 13)]
