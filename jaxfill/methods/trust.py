"""How far to trust a fill. Verdicts, notes and `explained` all follow from this.

    trust = 1 - expected squared error / variance of the signal

The signal's variance is that of the fill and of its error together, or the channel's usual one if
that is more. A gap with restored beats has the confidence of its least sure beat instead.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxfill.numerics.arrays import row_blocks
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.signals import Flags, Signal

# The least trust that is good, and that is fair: as a share of the variance, and of beats.
GOOD, FAIR = 0.7, 0.3
GOOD_BEATS, FAIR_BEATS = 0.8, 0.5
PACKET_SECONDS = 0.125  # By default a gap of EEG is filled up to this length, whatever its trust.
# By kind, how much slower than EEG a signal is. What would be drift in EEG is the signal in fNIRS.
SLOWER = {"fnirs": 10}
# Under this floor, no gap is left only because its beats' times are unsure.
ANY_BEATS = 1e-300

UNSURE, EPISODE, NO_BEATS, UNRELATED = range(1, 5)
WHY_LEFT = {
    UNSURE: "its beats would be less sure than min_confidence ({:g})",
    EPISODE: "the heart is unusual beside it or during it; min_confidence=0 fills it all the same",
    NO_BEATS: "no beats could be followed around it; min_confidence=0 fills it without any",
    UNRELATED: "the other leads say too little of this one; min_confidence=0 fills it all the same",
}

_Z80 = 1.2816
_WIDEST_RANGE = 0.5  # Beyond this, one figure would mislead.
_LOUDEST = 4.0  # A second counts for at most so many ordinary ones.

# The squared error, the variance, and the usual variance. They are added up over a gap.
Terms = Float[np.ndarray, "3 channel time"]
Sums = Float[np.ndarray, "3 gap"]


def verdict(trust: float | None, of_beats: bool = False) -> str:
    good, fair = (GOOD_BEATS, FAIR_BEATS) if of_beats else (GOOD, FAIR)
    if trust is None or np.isnan(trust):
        return "unknown"
    return "good" if trust >= good else "fair" if trust >= fair else "poor"


def of_error_bars(
    filled: Signal, std: Signal, missing: Flags, sfreq: float, is_draw: bool, excess: Signal | None
) -> Terms:
    """They are zero but for the `missing` samples. `excess` is that of `HeartFill`."""
    terms, size = np.zeros((3, *filled.shape), np.float32), max(round(sfreq), 1)
    seconds, damaged = np.arange(0, filled.shape[1], size), np.flatnonzero(missing.any(axis=1))
    for rows in (damaged[block] for block in row_blocks(filled[: len(damaged)])):
        variance, gaps = filled[rows], missing[rows]
        variance -= slow_part(variance, sfreq)
        variance **= 2
        error = std[rows][gaps] ** 2 / (1 + is_draw)  # a draw's std is that of two errors
        if not is_draw and excess is None:  # only the mean lacks the error's variance
            variance[gaps] += error
        is_known = np.isfinite(variance)
        variance[~is_known] = 0
        counts, lost = (np.add.reduceat(x, seconds, axis=1, dtype=int) for x in (is_known, gaps))
        power = np.add.reduceat(variance, seconds, axis=1) / counts.clip(1)
        usual = np.ma.median(np.ma.array(power, mask=counts == 0), axis=1).filled(0)[:, None]
        usual = np.broadcast_to(np.where(usual > 0, usual, np.inf), power.shape)
        weights = np.minimum(_LOUDEST / (power / usual).clip(1e-30), 1)
        weights, usual = (each.repeat(lost.ravel()) for each in (weights, usual))
        error = error / usual + (0 if excess is None else excess[rows][gaps])
        for whole, term in zip(terms, (error, variance[gaps] / usual, usual < np.inf), strict=True):
            part = np.zeros(gaps.shape, np.float32)
            part[gaps] = weights * term
            whole[rows] = part
    return terms


def of_known_errors(errors: Signal) -> Terms:
    """From squared errors over the variance, for a method without error bars."""
    return np.stack(np.broadcast_arrays(errors, 1.0, 1.0), dtype=np.float32)


def shares(sums: Sums) -> Float[np.ndarray, " gap"]:
    """NaN where nothing was added up."""
    variance = np.maximum(sums[1], sums[2])
    return (1 - sums[0] / np.where(variance > 0, variance, np.nan)).clip(0, 1)


def interval(share: float, spread: float) -> tuple[float, float]:
    """It holds the true share 8 times in 10, if the logit's standard deviation is `spread`."""
    low, high = special.expit(special.logit(share) + _Z80 * spread * np.array([-1, 1])).tolist()
    return low, high


def is_vague(low: float, high: float) -> bool:
    return high - low > _WIDEST_RANGE
