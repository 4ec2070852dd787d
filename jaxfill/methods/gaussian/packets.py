"""The exact covariance of each brief blackout, as the preconditioner for lost packets.

The process is stationary, so all blackouts of one length have the same block of `Q`. With time as
the slower index, that block begins every longer one, and so does its Cholesky factor. One
factorisation thus serves them all. Only the weak coupling between blackouts is left to iterate on.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxfill.core import spans
from jaxfill.methods.gaussian.spectrum import Spectrum, at_resolution
from jaxfill.numerics.linalg import power_of_two

_MOST_UNKNOWNS = 1024  # in a blackout. With more, the factorisation costs what it saves.


def preconditioner(
    spectrum: Spectrum, size: int, blackouts: Bool[np.ndarray, "*window 1 instant"]
) -> Callable[[np.ndarray], np.ndarray] | None:
    """For windows of this `size`, in which nothing else is missing. None if a blackout is long."""
    channels, instants = len(spectrum.components), blackouts.shape[-1]
    gaps = spans.split_every(spans.find(blackouts.ravel()), instants)
    lengths, most = spans.lengths(gaps), _MOST_UNKNOWNS // channels
    if lengths.max() > most:
        return None
    root = _root(spectrum, size, min(power_of_two(lengths.max()), most))
    alike = [gaps[lengths == length, :1] + np.arange(length) for length in np.unique(lengths)]

    def times(residual: np.ndarray) -> np.ndarray:
        given = residual.mT.reshape(-1, channels)
        found = np.zeros(given.shape, given.dtype)
        for places in alike:
            flat = given[places].reshape(len(places), -1)
            own = root[: flat.shape[1], : flat.shape[1]]
            found[places] = (flat @ own.T @ own).reshape(*places.shape, channels)
        return np.ascontiguousarray(found.reshape(residual.mT.shape).mT)

    return times


@lru_cache(maxsize=8)
def _root(spectrum: Spectrum, size: int, length: int) -> Float[np.ndarray, "unknown unknown"]:
    """The inverse of the Cholesky factor of `Q` in a blackout of this `length`."""
    spectrum, bins = at_resolution(spectrum, size), np.arange(size // 2 + 1)
    whitening, mixing = (np.asarray(x, float) for x in (spectrum.whitening, spectrum.components))
    waves = np.cos(2 * np.pi / size * np.outer(np.arange(length), bins))
    weighted = whitening * (waves * np.where(bins % bins[-1], 2, 1) / size)[:, None]
    bands = zip(spectrum.band_precision, pairwise(spectrum.band_edges), strict=True)
    by_lag = sum(own * (weighted[..., a:b] @ whitening[:, a:b].T) for own, (a, b) in bands)
    blocks = (mixing @ by_lag @ mixing.T)[linalg.toeplitz(np.arange(length))]
    factor = linalg.cholesky(blocks.swapaxes(1, 2).reshape(length * len(mixing), -1), lower=True)
    return np.ascontiguousarray(
        linalg.lapack.dtrtri(factor, lower=True)[0], spectrum.whitening.dtype
    )
