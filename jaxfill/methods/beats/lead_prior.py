"""A lead without any sample, as the leads relate in the most alike PTB-XL records."""

import functools
import importlib.resources

import numpy as np
from jaxtyping import Float

from jaxfill.methods.beats.leads import LIMB_MIXING, STANDARD
from jaxfill.methods.beats.smoothing import smooth
from jaxfill.numerics.signals import Signal

FILE = "lead_prior.npy"
INDEPENDENT = (0, 1, 6, 7, 8, 9, 10, 11)

# The QRS, the T wave and slow waves each point their own way. What is slower belongs to one lead.
_BAND_SECONDS = (0.015, 0.05, 0.15, 1.0)
_ALIKE_RECORDS = 40

Covariances = Float[np.ndarray, "record band lead lead"]


def bands(signal: Signal, sfreq: float) -> Float[np.ndarray, "band channel time"]:
    smoothed = [[smooth(row, seconds * sfreq) for row in signal] for seconds in _BAND_SECONDS]
    return -np.diff([signal, *smoothed], axis=0)


def restore(signal: Signal, places: dict[int, int], sfreq: float) -> tuple[Signal, Signal]:
    """Mean and variance of the standard leads that have no sample, from those that have all."""
    mean, variance = np.full((2, *signal.shape), np.nan)
    wanted = [row for row in places if np.isnan(signal[row]).all()]
    whole = sorted(
        (row for row in places if np.isfinite(signal[row]).all()), key=places.__getitem__
    )
    limbs = [row for row in whole if places[row] < 6]
    given = [row for row in whole if row not in limbs[2:]]
    if not wanted or len(given) < 2:
        return mean, variance
    order, count = [places[row] for row in given + wanted], len(given)
    split = bands(signal[given], sfreq)
    own = split @ split.swapaxes(1, 2) / signal.shape[1]
    sizes = np.trace(own, axis1=1, axis2=2)[:, None, None] + 1e-300
    known = _prior()[:, :, order][..., order]
    known /= np.trace(known[..., :count, :count], axis1=2, axis2=3)[..., None, None]
    usual = 0.1 * known.mean(axis=0)[:, :count, :count]
    ours, theirs = own / sizes + usual, known[..., :count, :count] + usual
    divergence = np.sum(np.linalg.inv(theirs) * ours + theirs * np.linalg.inv(ours), axis=(1, 2, 3))
    alike = np.argsort(divergence)[: 6 * _ALIKE_RECORDS]
    gains, left = _regression(known[alike], np.exp(-np.arange(len(alike)) / _ALIKE_RECORDS), count)
    mean[wanted] = np.sum(gains @ split, axis=0)
    # The error grows with the signal, and so is greatest in the QRS.
    power = np.array([smooth(np.sum(band**2, axis=0), 0.02 * sfreq) for band in split])
    variance[wanted] = left.T @ (0.8 * power.clip(0) + 0.2 * sizes[:, 0])
    return mean, variance


def _regression(
    records: Covariances, likeness: Float[np.ndarray, " record"], count: int
) -> tuple[Float[np.ndarray, "band wanted given"], Float[np.ndarray, "band wanted"]]:
    """Of the last leads on the first `count`, and the variance that it leaves.

    A record that it fits badly, as with a misplaced electrode, loses weight.
    """
    weights = np.tile(likeness[:, None], records.shape[1])
    for _ in range(3):
        blend = np.einsum("rb,rbij->bij", weights / weights.sum(axis=0), records)
        gains = np.linalg.solve(blend[:, :count, :count], blend[:, :count, count:]).swapaxes(1, 2)
        misses = np.eye(records.shape[-1])[count:] - np.pad(
            gains, ((0, 0), (0, 0), (0, gains.shape[1]))
        )
        left = np.sum(misses @ records * misses, axis=-1).clip(1e-12)
        weights = likeness[:, None] / (left.sum(axis=2) + 0.4 * np.median(left.sum(axis=2), axis=0))
    return gains, np.einsum("rb,rbw->bw", weights / weights.sum(axis=0), left)


@functools.cache
def _prior() -> Covariances:
    with (importlib.resources.files(__package__) / "weights" / FILE).open("rb") as file:
        independent = np.load(file).astype(float)
    mixing = np.zeros((len(STANDARD), len(INDEPENDENT)))
    mixing[:6, :2], mixing[6:, 2:] = LIMB_MIXING, np.eye(6)
    return mixing @ independent @ mixing.T
