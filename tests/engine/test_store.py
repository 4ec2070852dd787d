import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfill.engine.fill.store import FillStore, PatchedSource

ORIGINAL = np.arange(80.0).reshape(2, 40)


class CountedSource:
    reads = 0

    def read(self, picks, start, stop):
        self.reads += 1
        return ORIGINAL[picks, start:stop]


def filled_store():
    """Channel 0 is filled in 0 to 20, in parts of 20 to 30, and not at all after that."""
    values, std = -1 - np.arange(30.0), np.r_[np.full(10, 0.5), np.linspace(1, 2, 10), [3.0] * 10]
    values[[22, 27]] = np.nan
    store = FillStore()
    for start in (0, 10, 20):
        store.add(0, start, values[start : start + 10], std[start : start + 10])
    return store, np.r_[values, np.full(10, np.nan)], np.r_[std, np.zeros(10)]


@given(st.integers(0, 39), st.integers(1, 40), st.sampled_from([[0], [1], [1, 0]]))
def test_any_stretch_has_its_fills_and_their_std(start, length, picks):
    store, values, std = filled_store()
    stop, expected = min(start + length, 40), ORIGINAL.copy()
    np.copyto(expected[0], values, where=np.isfinite(values))
    signal = PatchedSource(CountedSource(), store, {}).read(picks, start, stop)
    np.testing.assert_array_equal(signal, expected[picks, start:stop])
    bars = np.zeros(stop - start)
    store.paste("std", 0, start, bars)
    np.testing.assert_array_equal(bars, (std * np.isfinite(values))[start:stop])


@pytest.mark.parametrize(("stop", "reads"), [(20, 0), (21, 1)])
def test_the_original_is_not_read_where_all_is_filled(stop, reads):
    original = CountedSource()
    PatchedSource(original, filled_store()[0], {}).read([0], 5, stop)
    assert original.reads == reads


def test_a_fill_without_std_has_nan():
    store, bars = FillStore(), np.zeros(3)
    store.add(0, 1, np.ones(2), None)
    store.paste("std", 0, 0, bars)
    np.testing.assert_array_equal(bars, [0, np.nan, np.nan])
