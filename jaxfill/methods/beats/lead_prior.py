"""A standard lead that was never observed, by regression in the most similar PTB-XL records.

    x[wanted] = sum over bands of C[wanted, given] C[given, given]^-1 x[given]

C is a weighted mean of the records' covariances in that band. The records are ranked by the
symmetrised Kullback-Leibler divergence of their C[given, given] from the signal's own. PTB-XL is by
Wagner et al. 2020, Scientific Data 7.
"""

import functools
import importlib.resources

import numpy as np
from jaxtyping import Float

from jaxfill.core.labels import STANDARD_LEADS
from jaxfill.methods.beats.leads import LIMB_MIXING, N_LIMB, LeadIndex
from jaxfill.methods.beats.smoothing import smooth
from jaxfill.numerics.signals import Signal

FILE = "lead_prior.npy"
INDEPENDENT = (0, 1, 6, 7, 8, 9, 10, 11)  # I, II and V1 to V6

# The QRS, the T wave and slow waves each have their own axis. What is slower belongs to one lead.
_BAND_SECONDS = (0.015, 0.05, 0.15, 1.0)  # stds of the Gaussians that part the bands
# These are empirical.
_NEIGHBOURS, _RANK_DECAY = 240, 40  # records; a weight falls by a factor of e over the second
_SHRINKAGE = 0.1  # of the mean covariance is added before two are compared
_ROBUST_ITERATIONS, _ROBUST_FLOOR = 3, 0.4  # the second is a share of the median error
_POWER_SECONDS = 0.02  # the std of the kernel that measures the local power
_LOCAL_SHARE = 0.8  # of the error's variance follows that power

Covariances = Float[np.ndarray, "record band lead lead"]


def bands(signal: Signal, sfreq: float) -> Float[np.ndarray, "band channel time"]:
    smoothed = [[smooth(row, seconds * sfreq) for row in signal] for seconds in _BAND_SECONDS]
    return -np.diff([signal, *smoothed], axis=0)


def restore(signal: Signal, index: LeadIndex, sfreq: float) -> tuple[Signal, Signal]:
    """The mean and variance of the standard leads that have no sample, from those that have all."""
    mean, variance = np.full((2, *signal.shape), np.nan)
    wanted = [row for row in index if np.isnan(signal[row]).all()]
    whole = sorted((row for row in index if np.isfinite(signal[row]).all()), key=index.__getitem__)
    redundant = [row for row in whole if index[row] < N_LIMB][2:]
    given = [row for row in whole if row not in redundant]
    if not wanted or len(given) < 2:
        return mean, variance
    split = bands(signal[given], sfreq)
    own = split @ split.swapaxes(1, 2) / signal.shape[1]
    mean_power = np.trace(own, axis1=1, axis2=2)[:, None] + 1e-300
    records = _nearest(own / mean_power[..., None], [index[row] for row in given + wanted])
    coefficients, errors = _robust_regression(records, len(given))
    mean[wanted] = np.sum(coefficients @ split, axis=0)
    # The error grows with the signal, and so is greatest in the QRS.
    power = np.array([smooth(np.sum(band**2, axis=0), _POWER_SECONDS * sfreq) for band in split])
    variance[wanted] = errors.T @ (_LOCAL_SHARE * power.clip(0) + (1 - _LOCAL_SHARE) * mean_power)
    return mean, variance


def _nearest(own: Float[np.ndarray, "band given given"], leads: list[int]) -> Covariances:
    """The records' covariances of `leads`, whose first are the given ones, most similar first."""
    count, records = own.shape[1], _prior()[:, :, leads][..., leads]
    records /= np.trace(records[..., :count, :count], axis1=2, axis2=3)[..., None, None]
    floor = _SHRINKAGE * records.mean(axis=0)[:, :count, :count]
    ours, theirs = own + floor, records[..., :count, :count] + floor
    divergence = np.sum(np.linalg.inv(theirs) * ours + theirs * np.linalg.inv(ours), axis=(1, 2, 3))
    return records[np.argsort(divergence)[:_NEIGHBOURS]]


def _robust_regression(
    records: Covariances, count: int
) -> tuple[Float[np.ndarray, "band wanted given"], Float[np.ndarray, "band wanted"]]:
    """The coefficients of the last leads on the first `count`, and the variance that is left.

    It is iteratively reweighted, so that a record with a misplaced electrode loses its weight.
    """
    similarity = np.exp(-np.arange(len(records)) / _RANK_DECAY)[:, None]
    weights, n_wanted = np.tile(similarity, records.shape[1]), records.shape[-1] - count
    for _ in range(_ROBUST_ITERATIONS):
        pooled = np.einsum("rb,rbij->bij", weights / weights.sum(axis=0), records)
        coefficients = np.linalg.solve(
            pooled[:, :count, :count], pooled[:, :count, count:]
        ).swapaxes(1, 2)
        padded = np.pad(coefficients, ((0, 0), (0, 0), (0, n_wanted)))
        to_residual = np.eye(records.shape[-1])[count:] - padded
        errors = np.sum(to_residual @ records * to_residual, axis=-1).clip(1e-12)
        total = errors.sum(axis=2)
        weights = similarity / (total + _ROBUST_FLOOR * np.median(total, axis=0))
    return coefficients, np.einsum("rb,rbw->bw", weights / weights.sum(axis=0), errors)


@functools.cache
def _prior() -> Covariances:
    with (importlib.resources.files(__package__) / "weights" / FILE).open("rb") as file:
        independent = np.load(file).astype(float)
    mixing = np.zeros((len(STANDARD_LEADS), len(INDEPENDENT)))
    mixing[:N_LIMB, :2], mixing[N_LIMB:, 2:] = LIMB_MIXING, np.eye(len(STANDARD_LEADS) - N_LIMB)
    return mixing @ independent @ mixing.T
