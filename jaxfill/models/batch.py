"""What the neural imputation networks take and give."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

Signals = Float[Array, "batch channel time"]
Mask = Bool[Array, "batch channel time"]


class Batch(NamedTuple):
    """Windows of any participants. Padding, of channels or of whole windows, is just `missing`."""

    signal: Signals  # standardised; anything where missing
    missing: Mask
    participant: Int[Array, " batch"]
    positions: Float[Array, "batch channel 3"]  # metres; anything for padding


class Prediction(NamedTuple):
    """Gaussians for each sample and for its step from the one before."""

    mean: Signals
    variance: Signals
    step_mean: Signals
    step_variance: Signals
    code: Float[Array, "batch step code"]
