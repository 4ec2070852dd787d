"""Tools for a recursion over time that runs on NumPy and on traced JAX arrays alike."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Bool

from jaxfill.numerics.arrays import AnyArray

State = TypeVar("State")

_BLOCK = 48  # inputs for one call of a compiled scan


def scan(
    step: Callable[[State, Any], tuple[State, AnyArray]], state: State, inputs: AnyArray
) -> tuple[State, AnyArray]:
    """`jax.lax.scan`, for a step that gives one array."""
    if not isinstance(inputs, np.ndarray):
        return jax.lax.scan(step, state, inputs)
    outputs = []
    for each in inputs:
        state, output = step(state, each)
        outputs.append(output)
    return state, np.array(outputs)


def compiled_scan(
    step: Callable[[State, Any], tuple[State, AnyArray]], state: State, shape: tuple[int, ...]
) -> Callable[[State, np.ndarray], tuple[State, np.ndarray]]:
    """`scan` for any number of NumPy inputs of this `shape`, compiled now and for the CPU."""

    def run(state: State, inputs: Array, count: Array) -> tuple[State, Array]:
        def one(at: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, output = step(carry[0], inputs[at])
            return state, carry[1].at[at].set(output)

        like = jax.eval_shape(step, state, inputs[0])[1]
        outputs = jax.numpy.zeros((_BLOCK, *like.shape), like.dtype)
        return jax.lax.fori_loop(0, count, one, (state, outputs))

    blank = np.zeros((_BLOCK, *shape), jax.dtypes.canonicalize_dtype(float))
    # Ahead of time, because `jit` might compile again in the middle of a stream.
    with jax.default_device(jax.devices("cpu")[0]):
        program = jax.jit(run).lower(state, blank, np.int32(0)).compile()

    def in_blocks(state: State, inputs: np.ndarray) -> tuple[State, np.ndarray]:
        outputs = []
        for block in np.split(inputs, range(_BLOCK, len(inputs), _BLOCK)):
            state, output = program(
                state, put(blank, slice(len(block)), block), np.int32(len(block))
            )
            outputs.append(np.asarray(output)[: len(block)])
        return state, np.concatenate(outputs, dtype=inputs.dtype)

    in_blocks(state, blank[:1])  # The first call is slow.
    return in_blocks


def when_any(mask: Bool[AnyArray, "..."], update: Callable[[State], State], state: State) -> State:
    """The state, updated if any entry of the mask is True.

    Under `vmap`, `cond` would always run a costly update, but a loop runs only if one needs it.
    """
    if isinstance(mask, np.ndarray):
        return update(state) if mask.any() else state
    return jax.lax.while_loop(lambda c: c[0], lambda c: (False, update(c[1])), (mask.any(), state))[
        1
    ]


def shifted(lags: AnyArray, newest: AnyArray) -> AnyArray:
    """With a new first entry along the second axis, and without the last."""
    return lags.__array_namespace__().concatenate([newest[:, None], lags[:, :-1]], axis=1)


def put(array: AnyArray, index: Any, values: AnyArray | float) -> AnyArray:
    """A copy with new values at an index. Unlike array-api-extra's `at`, it has no overhead."""
    if not isinstance(array, np.ndarray):
        return array.at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def solve_positive(matrix: AnyArray, right: AnyArray) -> AnyArray:
    """By Cholesky's factors, which take half the time of a general solver."""
    linalg: Any = scipy.linalg if isinstance(matrix, np.ndarray) else jax.scipy.linalg
    return linalg.cho_solve(linalg.cho_factor(matrix, lower=True), right)
