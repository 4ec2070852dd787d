import numpy as np
import pytest

from jaxfill.numerics.drift import slow_part, split_mixed


@pytest.mark.parametrize("length", [1, 100, 5000])
def test_the_split_in_pieces_is_that_of_the_whole(length):
    rng = np.random.default_rng(0)
    signal = 1e4 + rng.standard_normal((3, length)).cumsum(axis=1)
    weights = rng.standard_normal((2, 3))
    mixed, rest = split_mixed(signal, 100.0, weights, 4.0)
    slow = slow_part(signal, 100.0)
    np.testing.assert_allclose(mixed, weights @ slow, rtol=1e-12)
    np.testing.assert_allclose(rest, (signal - slow) / 4, atol=1e-5)
