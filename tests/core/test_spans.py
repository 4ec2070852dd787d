import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxfill.core import spans

masks = st.lists(st.booleans(), min_size=24, max_size=24).map(np.array)


@given(masks, masks)
def test_span_algebra_agrees_with_masks(first, second):
    a, b = spans.find(first), spans.find(second)
    np.testing.assert_array_equal(spans.union(a, b), spans.find(first | second))
    np.testing.assert_array_equal(spans.intersection(a, b), spans.find(first & second))
    np.testing.assert_array_equal(spans.difference(a, b), spans.find(first & ~second))
    np.testing.assert_array_equal(spans.complement(a, 24), spans.find(~first))
    np.testing.assert_array_equal(spans.to_mask(a, 5, 17), first[5:17])
    assert spans.overlaps(a, b).tolist() == [first[start:stop].sum() for start, stop in b]
