"""The run-time check of jaxtyping's annotations can fail."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapes
from jaxtyping import Float, TypeCheckError

from jaxfill.evaluation import metrics
from jaxfill.models.batch import mean_where

SIGNAL = np.arange(8.0).reshape(2, 4)
Row = Float[np.ndarray, " time"]


def test_a_shape_that_numpy_would_broadcast_fails_in_the_package():
    assert metrics.squared_error(SIGNAL, SIGNAL, SIGNAL > 3).tolist() == [0, 4]
    with pytest.raises(TypeCheckError, match="truth"):
        metrics.squared_error(SIGNAL, SIGNAL[:1], SIGNAL > 3)


def test_a_wrong_dtype_fails_under_jit():
    with pytest.raises(TypeCheckError, match="counted"):
        jax.jit(mean_where)(jnp.ones(3), jnp.ones(3))


def test_results_are_checked_against_arguments():
    @shapes.checked
    def cut(row: Row | None, stop: int) -> tuple[Row, int]:
        return SIGNAL[0, :stop], stop

    assert cut(SIGNAL[0], 4)[1] == cut(None, 3)[1] + 1
    with pytest.raises(TypeCheckError, match="return value"):
        cut(SIGNAL[0], 3)
    with pytest.raises(TypeCheckError, match="row"):
        cut(jnp.ones(4), 4)


def test_the_arrays_of_a_list_may_differ_in_size_but_not_in_rank():
    @shapes.checked
    def count(first: Row, others: Sequence[Row]) -> int:
        return 1 + len(others)

    assert count(SIGNAL[0], [SIGNAL[0, :2], SIGNAL[0, :3]]) == 3
    with pytest.raises(TypeCheckError, match="others"):
        count(SIGNAL[0], [SIGNAL])
