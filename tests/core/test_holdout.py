import numpy as np

from jaxfill.core import holdout, spans


def test_hidden_gaps_have_the_channels_and_length_of_the_real_ones():
    missing = np.zeros((6, 5000), bool)
    missing[1:3, 100:140] = missing[4, 3000:3007] = True
    rng = np.random.default_rng(0)

    shapes = holdout.sample_shapes([spans.find(row) for row in missing], rng)
    (hidden,) = holdout.hide_like(shapes, [~missing], rng)

    assert not (hidden & missing).any()
    assert np.flatnonzero(hidden.any(axis=1)).tolist() == [1, 2, 4]
    np.testing.assert_array_equal(hidden[1], hidden[2])
    assert set(spans.lengths(spans.find(hidden[1]))) == {40}
    assert set(spans.lengths(spans.find(hidden[4]))) == {7}
    assert 0.07 < hidden[1].mean() < 0.1
