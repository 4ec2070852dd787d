"""The loss of the CNNAE models: likelihood, and two penalties on the code.

The papers name the penalties but give neither their form nor their weights. The forms here are a
reading of the slow autoencoder of Dieleman et al. (2021), and the weights are ours.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfill.models.batch import (
    Batch,
    Mask,
    Prediction,
    Scalar,
    Signals,
    Terms,
    hidden_mse,
    mean_where,
)

Code = Float[Array, "batch step code"]


def gaussian_nll(target: Signals, mean: Signals, variance: Signals, scored: Mask) -> Scalar:
    """The mean negative log-likelihood of the `scored` samples; the rest may hold NaN."""
    error = jnp.where(scored, target, 0.0) - mean
    return mean_where(0.5 * (jnp.log(2 * jnp.pi * variance) + error**2 / variance), scored)


def margin(code: Code) -> Float[Array, " batch"]:
    """Keeps the code within [-1, 1]."""
    return jnp.mean(jnp.maximum(jnp.abs(code) - 1, 0) ** 2, axis=(1, 2))


def slowness(code: Code) -> Float[Array, " batch"]:
    """Group-sparse: it prefers a code that changes seldom, and then in all its channels.

    It is a mean over steps, so that its weight does not depend on the window's length.
    """
    # The root has no gradient at zero, which is where a still code sits.
    moves = jnp.sqrt(jnp.mean(jnp.diff(code, axis=1) ** 2, axis=2) + 1e-8)
    return (moves.sum(axis=1) / max(moves.shape[1], 1)) ** 2


def cnnae_loss(
    prediction: Prediction,
    truth: Batch,
    *,
    margin_weight: float = 1.0,
    slowness_weight: float = 0.01,
) -> tuple[Scalar, Terms]:
    """The loss and its terms. Each recorded sample of `truth` counts, shown or hidden."""
    observed = ~truth.missing
    known = jnp.where(observed, truth.signal, 0.0)
    real_windows = observed.any(axis=(1, 2))
    terms = {
        "signal_nll": gaussian_nll(known, prediction.mean, prediction.variance, observed),
        "step_nll": gaussian_nll(
            jnp.diff(known, axis=2),
            prediction.step_mean[..., 1:],
            prediction.step_variance[..., 1:],
            observed[..., 1:] & observed[..., :-1],
        ),
        "margin": mean_where(margin(prediction.code), real_windows),
        "slowness": mean_where(slowness(prediction.code), real_windows),
    }
    penalties = margin_weight * terms["margin"] + slowness_weight * terms["slowness"]
    return terms["signal_nll"] + terms["step_nll"] + penalties, terms


def masked_loss(
    model: Callable[[Batch], Prediction],
    truth: Batch,
    hidden: Mask,
    key: Array | None,
    *,
    margin_weight: float = 1.0,
    slowness_weight: float = 0.01,
) -> tuple[Scalar, Terms]:
    prediction = model(truth.without(hidden))
    loss, terms = cnnae_loss(
        prediction, truth, margin_weight=margin_weight, slowness_weight=slowness_weight
    )
    return loss, terms | {"hidden_mse": hidden_mse(prediction.mean, truth, hidden)}


def impute(model: Callable[[Batch], Prediction], batch: Batch) -> dict[str, Signals]:
    prediction = model(batch)
    return {"mean": prediction.mean, "variance": prediction.variance}
