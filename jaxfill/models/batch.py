"""What the neural imputation networks take and give."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

Signals = Float[Array, "batch channel time"]
Mask = Bool[Array, "batch channel time"]
Scalar = Float[Array, ""]
Terms = dict[str, Scalar]


class Batch(NamedTuple):
    """Windows of any participants. Padding, of channels or of whole windows, is just `missing`."""

    signal: Signals  # standardised; anything where missing
    missing: Mask
    participant: Int[Array, " batch"]
    positions: Float[Array, "batch channel 3"]  # metres; anything for padding
    # For a classifier: 1 or 0, and -1 throughout a group in which the window has no label.
    labels: Int[Array, "batch class"] | None = None

    def without(self, hidden: Mask) -> "Batch":
        """With these samples missing too, and zeros wherever one is, so that none can leak."""
        missing = self.missing | hidden
        return self._replace(signal=jnp.where(missing, 0.0, self.signal), missing=missing)


def blank_batch(shape: tuple[int, int, int], classes: int = 0) -> Batch:
    """Zeros on the host, with nothing missing."""
    arrays: Any = (
        np.zeros(shape, np.float32),
        np.zeros(shape, bool),
        np.zeros(shape[0], np.int32),
        np.zeros((*shape[:2], 3), np.float32),
        np.zeros((shape[0], classes), np.int8) if classes else None,
    )
    return Batch(*arrays)


class Prediction(NamedTuple):
    """Gaussians for each sample and for its step from the one before."""

    mean: Signals
    variance: Signals
    step_mean: Signals
    step_variance: Signals
    code: Float[Array, "batch step code"]


def mean_where(values: Array, counted: Bool[Array, "..."]) -> Scalar:
    """Zero if nothing is counted."""
    return jnp.sum(jnp.where(counted, values, 0.0)) / jnp.maximum(counted.sum(), 1)


def hidden_mse(estimate: Signals, truth: Batch, hidden: Mask) -> Scalar:
    error = estimate - jnp.where(truth.missing, 0.0, truth.signal)
    return mean_where(error**2, hidden & ~truth.missing)
