"""Many small problems of one shape, in batches: one compilation, and one transfer for a batch."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike


def batch_size(values_each: int, values_on_cpu: int) -> int:
    """An accelerator needs more work at once to hide a transfer."""
    scale = 1 if jax.default_backend() == "cpu" else 32
    return int(np.clip(scale * values_on_cpu // values_each, 1, 16 * scale))


def in_batches(
    function: Callable[..., ArrayLike], problems: Sequence[Sequence[np.ndarray]], size: int
) -> list[np.ndarray]:
    """`function` gets each of a problem's arrays stacked `size` deep, and zeros as padding."""

    def run(first: int) -> np.ndarray:
        own = problems[first : first + size]
        stacks = [np.zeros((size, *array.shape), array.dtype) for array in own[0]]
        for stack, arrays in zip(stacks, zip(*own, strict=True), strict=True):
            np.stack(arrays, out=stack[: len(own)])
        return np.asarray(function(*stacks))[: len(own)]

    return [one for batch in map(run, range(0, len(problems), size)) for one in batch]
