"""Weights for the instants of a signal, so that a covariance is robust to outliers.

Under a multivariate Student-t distribution with `d` degrees of freedom, the most likely covariance
weights each sample by `1 / (d + m)`, where `m` is its Mahalanobis distance (Lange, Little and
Taylor, 1989). Here a sample is half a second, and `m` is relative to that of the median one.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_BLOCK_SECONDS = 0.5
_INSTANTS = 32  # of a block, at most
_DEGREES_OF_FREEDOM = 2.0
# Weights are capped at their value for this distance. Ordinary signal is then not modulated, which
# would smear its spectrum.
_FULL_WEIGHT_DISTANCE = 2.0
_RIDGE = 0.02  # on the covariance of channels of unit size
_ROUNDS = 4


def weights(residuals: Sequence[np.ndarray], sfreq: float) -> list[Float[np.ndarray, " time"]]:
    """From 0 to 1, for (channel, time) signals that have neither gaps nor drift."""
    size = max(round(_BLOCK_SECONDS * sfreq), 1)
    within = np.unique(np.linspace(0, size - 1, _INSTANTS).astype(int))
    starts = [np.arange(0, x.shape[1], size) for x in residuals]
    blocks = np.hstack(
        [
            x.take(own[:, None] + within, axis=1, mode="clip")
            for x, own in zip(residuals, starts, strict=True)
        ]
    )
    scale = np.sqrt(np.median(np.einsum("ijk,ijk->ij", blocks, blocks) / len(within), axis=1))
    flat = (blocks[scale > 0] / scale[scale > 0, None, None]).reshape(-1, blocks[0].size)
    # The channels count as independent at first, since an outlier would hide in their covariance.
    found = _from_distances(np.einsum("ij,ij->j", flat, flat), len(within))
    for _ in range(_ROUNDS):
        each = found.repeat(len(within))
        weighted = flat * np.sqrt(each / each.sum()).astype(flat.dtype)
        precision = np.linalg.inv(weighted @ weighted.T + _RIDGE * np.eye(len(flat)))
        distances = np.einsum("ij,ij->j", precision.astype(flat.dtype) @ flat, flat)
        found = _from_distances(distances.astype(float), len(within))
    parts = np.split(found, np.cumsum([len(own) for own in starts])[:-1])
    return [
        _between_blocks(part, size, x.shape[1]) for part, x in zip(parts, residuals, strict=True)
    ]


def _from_distances(
    distances: Float[np.ndarray, " instant"], per_block: int
) -> Float[np.ndarray, " block"]:
    means = distances.reshape(-1, per_block).mean(axis=1)
    if not means.any():
        return np.ones(len(means))
    relative = means / np.median(means[means > 0])
    weights = 1 / (_DEGREES_OF_FREEDOM + relative.clip(_FULL_WEIGHT_DISTANCE))
    return np.asarray(weights * (_DEGREES_OF_FREEDOM + _FULL_WEIGHT_DISTANCE))


def _between_blocks(
    by_block: Float[np.ndarray, " block"], size: int, length: int
) -> Float[np.ndarray, " time"]:
    """Linear between the blocks' borders, and nowhere above a block's own weight."""
    padded = np.pad(by_block, 1, mode="edge")
    at_borders = np.minimum(padded[:-1], padded[1:])
    return np.interp(np.arange(length), size * np.arange(len(at_borders)), at_borders)
