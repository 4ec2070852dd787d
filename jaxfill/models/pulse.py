"""What the PulseImpute models share: their normalisation, and masked predictive training."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfill.models.batch import Batch, Mask, Scalar, Signals, Terms, hidden_mse

CENTRES = ("mode", "mean")
_BINS = 50


class Normalisation(NamedTuple):
    centre: Float[Array, "batch channel 1"]
    scale: Float[Array, "batch channel 1"]

    def apply(self, batch: Batch) -> Signals:
        """Within [-1, 1], with zeros where missing."""
        return (jnp.where(batch.missing, self.centre, batch.signal) - self.centre) / self.scale

    def undo(self, signal: Signals) -> Signals:
        return self.centre + self.scale * signal.astype(jnp.float32)


def normalisation(batch: Batch, centre: str) -> Normalisation:
    """From each channel's observed samples: the mode or mean, and the greatest distance from it."""
    observed = ~batch.missing
    known = jnp.where(observed, batch.signal, 0.0)
    middle = known.sum(axis=2, keepdims=True) / observed.sum(axis=2, keepdims=True).clip(1)
    known = jnp.where(observed, known, middle)
    if centre == "mode":
        low = known.min(axis=2, keepdims=True)
        width = (known.max(axis=2, keepdims=True) - low) / _BINS
        bins = ((known - low) / jnp.where(width > 0, width, 1)).astype(int).clip(0, _BINS - 1)
        count = jax.vmap(jax.vmap(lambda each, seen: jnp.bincount(each, seen, length=_BINS)))
        fullest = count(bins, observed.astype(int)).argmax(axis=2, keepdims=True)
        middle = low + width * (fullest + 0.5)
    scale = jnp.max(jnp.abs(known - middle), axis=2, keepdims=True, where=observed, initial=0)
    return Normalisation(middle, jnp.where(scale > 0, scale, 1.0))


def normalised(batch: Batch, centre: str) -> Batch:
    """Errors are measured on the whole signal's scale, as the benchmark's are."""
    return batch._replace(signal=normalisation(batch, centre).apply(batch))


def impute(model: Any, batch: Batch) -> dict[str, Signals]:
    """A network maps (normalised signal, missing) to its estimate. An empty window gets NaN."""
    norm = normalisation(batch, model.centre)
    estimate = norm.undo(model(norm.apply(batch), batch.missing))
    estimate = jnp.where(batch.missing.all(axis=(1, 2), keepdims=True), jnp.nan, estimate)
    return {"mean": jnp.where(batch.missing, estimate, batch.signal)}


def masked_prediction_loss(
    model: Any,
    truth: Batch,
    hidden: Mask,
    key: Array | None,
    *,
    absolute: bool = False,
    kept: float = 0.1,
    perturbed: float = 0.1,
    block: int = 0,
) -> tuple[Scalar, Terms]:
    """The sum of squared, or `absolute`, errors over the hidden samples.

    In training they are zeroed or, with the chances `kept` and `perturbed`, shown as they are or
    with a ripple. That is drawn for each `block` of samples, or for the whole signal if it is 0.
    """
    truth = normalised(truth, model.centre)
    shown = truth.without(hidden)
    norm = normalisation(shown, model.centre)
    inputs = norm.apply(shown)
    if key is not None:
        key, fate_key = jax.random.split(key)
        inputs = corrupt(fate_key, norm.apply(truth), hidden, kept, perturbed, block)
    estimate = norm.undo(model(inputs, shown.missing, key))
    error = jnp.where(hidden, estimate - truth.signal, 0.0)
    loss = jnp.sum(jnp.abs(error) if absolute else error**2)
    return loss, {"hidden_mse": hidden_mse(estimate, truth, hidden)}


def corrupt(
    key: Array, signal: Signals, hidden: Mask, kept: float, perturbed: float, block: int
) -> Signals:
    time = jnp.arange(signal.shape[2])
    block = block or len(time)
    fate = jax.random.uniform(key, (*signal.shape[:2], -(-len(time) // block)))[..., time // block]
    gap_start = jax.lax.cummax(jnp.where(hidden, 0, time + 1), axis=2)
    ripple = 0.1 * jnp.cos(2 * (time - jnp.maximum(gap_start, time // block * block)))
    shown = jnp.where(fate < kept + perturbed, signal + ripple * (fate >= kept), 0.0)
    return jnp.where(hidden, shown, signal)
