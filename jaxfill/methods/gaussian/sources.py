"""The covariance of MEG or fNIRS sensors, from what each picks up of a grid of sources.

In each band, with `F` the sensors' `fields` of one family of sources,

    K = Σ strength F Fᵀ + diag(noise).

With one family and known noise this is the minimum-norm field map of MNE-Python. Here both are
fitted to the working sensors, by multiplicative steps (Zhou, Hu, Zhou and Lange, 2019). A strength
for each single source was no better.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian.likelihood import Covariances, diagonals

# For dead channels, as measured on real recordings: the factor on the std, and the trust's spread.
SCALES = {"mag": (1.25, 0.8), "grad": (1.25, 0.8), "fnirs": (1.6, 1.8)}

_STEPS = 14
_POOLING = 0.2  # the weight of all bands together in a band's fit, against the band's own
_FIRST_NOISE, _LEAST_NOISE = 0.1, 1e-4  # of a channel's variance
_LEAST_LEVEL = 3.0  # standard deviations above zero, for a light intensity


def at_levels(sensors: Sensors, excerpts: list[np.ndarray], rows: np.ndarray) -> Sensors:
    """Light varies in proportion to its intensity. `excerpts` have only these `rows`."""
    if sensors.kind != "fnirs" or sensors.fields is None:
        return sensors
    signal = np.hstack(excerpts)
    mean = signal.mean(axis=1)
    if np.mean(mean > _LEAST_LEVEL * signal.std(axis=1)) < 0.5 or mean.min() <= 0:
        return sensors
    gains = np.ones(len(rows))
    gains[rows] = mean / np.median(mean)
    return replace(sensors, fields=sensors.fields * gains[:, None, None])


def whole_pairs(sensors: Sensors, dead: Bool[np.ndarray, " channel"]) -> list[int] | None:
    """Channels of fNIRS to hide in a self-check. A pair of optodes loses its colours together."""
    if sensors.kind != "fnirs" or not dead.any():
        return None
    pairs = np.array([name.partition(" ")[0] for name in sensors.names])
    live = np.setdiff1d(pairs, pairs[dead])
    return np.flatnonzero(np.isin(pairs, live[2::4])).tolist() or None


def covariances(
    empirical: Covariances,
    observed: Bool[np.ndarray, " channel"],
    band_weights: Float[np.ndarray, " band"],
    fields: Float[np.ndarray, "channel family source"],
) -> Covariances:
    """Of all channels. `empirical` is in units of a typical channel's variance."""
    families = np.asarray(fields, float).swapaxes(0, 1)
    parts = families @ families.mT
    parts /= diagonals(parts)[:, observed].mean(axis=1)[:, None, None] + 1e-300
    seen = parts[:, observed][..., observed].reshape(len(parts), -1)
    empirical, weights = empirical[:, observed][..., observed], band_weights[:, None, None]
    pooled = np.sum(weights * empirical, axis=0) / (weights.sum() + 1e-300)
    empirical = (weights * empirical + _POOLING * pooled) / (weights + _POOLING)
    variances = diagonals(empirical) + _LEAST_NOISE
    strengths = np.outer(np.median(variances, axis=1), np.full(len(parts), 1 / len(parts)))
    noise = _FIRST_NOISE * variances
    for _ in range(_STEPS):
        model = (strengths @ seen).reshape(empirical.shape)
        diagonals(model)[:] += noise
        precision = np.linalg.inv(model)
        sandwich = precision @ empirical @ precision
        found, expected = (each.reshape(len(each), -1) @ seen.T for each in (sandwich, precision))
        strengths *= np.sqrt(found.clip(0) / expected.clip(1e-300))
        noise *= np.sqrt(diagonals(sandwich).clip(0) / diagonals(precision))
        noise = noise.clip(_LEAST_NOISE * variances)
    # A lost sensor has about the noise of those that are most like it.
    alike = parts.sum(axis=0)
    reach = np.where(alike.diagonal() > 0, alike.diagonal(), 1.0)
    nearness = (alike[observed] ** 2 / np.outer(reach[observed], reach)) ** 4 + 1e-30
    everywhere = reach * np.exp(np.log(noise / reach[observed]) @ nearness / nearness.sum(axis=0))
    everywhere[:, observed] = noise
    model = np.tensordot(strengths, parts, 1)
    diagonals(model)[:] += everywhere
    return model
