"""The papers' own figures of a fill, as sums that validation adds up over windows."""

import jax.numpy as jnp

from jaxfill.core.labels import HEART_KINDS
from jaxfill.models import pulse
from jaxfill.models.batch import Batch, Mask, Signals, Terms

# By figure, the sum that counts what it is the mean over.
_COUNTS = {"gap_mse": "gap_samples", "correlation": "gap_channels"}


def sums(estimate: Signals, truth: Batch, hidden: Mask, kind: str) -> Terms:
    """PulseImpute's squared error, and Deep Neural Imputation's Pearson r of each channel."""
    counted = hidden & jnp.isfinite(estimate)
    count = counted.sum(axis=2, keepdims=True)

    def centred(signal: Signals) -> Signals:
        mean = jnp.sum(signal, axis=2, keepdims=True, where=counted) / count.clip(1)
        return jnp.where(counted, signal - mean, 0.0)

    ours, true = centred(estimate.astype(jnp.float32)), centred(truth.signal)
    our_norm, true_norm = (jnp.linalg.norm(x, axis=2) for x in (ours, true))
    # A flat fill has explained nothing, and counts as 0. A flat truth does not count.
    pearson = jnp.sum(ours * true, axis=2) / (our_norm * true_norm)
    error = estimate - truth.signal
    if kind in HEART_KINDS:  # PulseImpute scores signals that are scaled into [-1, 1]
        error /= pulse.normalisation(truth, "mean" if kind == "ppg" else "mode").scale
    return {
        "gap_mse": jnp.sum(error**2, where=counted),
        "gap_samples": count.sum(dtype=jnp.float32),
        "correlation": jnp.sum(pearson, where=our_norm * true_norm > 0),
        "gap_channels": jnp.sum(true_norm > 0, dtype=jnp.float32),
    }


def means(totals: dict[str, float]) -> dict[str, float]:
    """Any other term is a mean over windows. One with nothing to count is left out."""
    names = (name for name in totals if name not in ("windows", *_COUNTS.values()))
    counts = {name: totals[_COUNTS.get(name, "windows")] for name in names}
    return {name: totals[name] / count for name, count in counts.items() if count}
