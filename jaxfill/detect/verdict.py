"""Is a stretch that stands out a fault? Each verdict is a cause, or a reason for sparing it.

It is empty if the stretch is too small to report. A `wave` is the channel's residual there.
"""

import numpy as np

from jaxfill.detect import filters, shape
from jaxfill.detect.causes import MAINS, RHYTHMIC, SHARED, TRANSIENT, UNUSUAL
from jaxfill.detect.shape import Wave
from jaxfill.detect.statistics import Statistics, median
from jaxfill.methods.surprise import Scores
from jaxfill.numerics import coarse

# These are powers, over the usual one.
_SMALL = 4.0  # below this, a fill would gain little and might cost a real wave
_LARGE = 400.0  # below this, a wave on one intracranial contact, or a rhythm in all, is often real
_BEYOND_THE_BRAIN = 2500.0  # neither a spike nor a blink is so large

_FIELD_CORRELATION = 0.8
_FIELD_SIZE = 0.25  # of the amplitude
_COMMON = 0.93  # of the power
_STEADY_HUM = 0.3  # of the power, in cells of a second
_CAP_CHANNELS = 16
_LEAST_SAMPLES = 5


def on_burst(stats: Statistics, row: int, wave: Wave, start: int, background: float) -> str:
    """`background` is how much louder than usual most channels are, and so a fill from them."""
    if len(wave) < _LEAST_SAMPLES:
        return ""
    wave, is_mains = _without_mains(stats, row, wave, start)
    sfreq, usual = stats.sfreq, float(np.hypot(stats.level[row], stats.fast_level[row]))
    size = np.mean(wave**2) / usual**2
    if size < _SMALL * background:
        return MAINS if is_mains else ""
    if shape.is_rhythmic(wave, sfreq):
        return RHYTHMIC
    if size < _BEYOND_THE_BRAIN and shape.is_transient(wave, sfreq, usual):
        is_pop = stats.on_scalp and shape.is_pop(wave, sfreq)
        return "pop" if is_pop and not _has_field(stats, row, wave, start) else TRANSIENT
    if cause := _noise(stats, wave):
        return cause
    if size < _BEYOND_THE_BRAIN and _has_field(stats, row, wave, start):
        return SHARED
    if not stats.on_scalp and size < _LARGE:
        return UNUSUAL
    return "drift" if shape.share_below(wave, sfreq, 1.5) > 0.7 else "motion"


def on_lasting(stats: Statistics, row: int, wave: Wave, start: int, suggested: str) -> str:
    """For a channel that is unlike the others, or far larger, for seconds on end."""
    if len(wave) < _LEAST_SAMPLES:
        return ""
    wave = _without_mains(stats, row, wave, start)[0]
    sfreq, usual = stats.sfreq, median(stats.level)
    # The median measures it between its largest events.
    size = (np.median(np.abs(wave)) / 0.67 / usual) ** 2
    if shape.is_rhythmic(wave, sfreq):
        return RHYTHMIC
    if shape.is_transient(wave, sfreq, usual):
        return TRANSIENT
    own = stats.excerpt(np.array([row]), start, start + len(wave))[0]
    if shape.is_white(own) or (size > 1 and _noise(stats, wave)):
        return suggested
    if _is_shared(stats, row, start, start + len(wave)):
        return ""  # as the forehead's channels are, in someone who blinks much
    if not stats.on_scalp:
        return suggested if size > _LARGE else UNUSUAL
    # A sound channel may be uncorrelated too, for a few seconds or far from the other electrodes.
    is_throughout = len(wave) > 0.6 * np.isfinite(stats.signal[row]).sum()
    is_on_a_cap = np.isfinite(stats.level).sum() >= _CAP_CHANNELS
    return suggested if size > _SMALL or (is_throughout and is_on_a_cap) else UNUSUAL


def on_all(stats: Statistics, scores: Scores, first: int, last: int) -> str:
    """For cells in which most channels are very loud, as in a seizure or after a suppression."""
    loudness = coarse.quantile(scores.loudness[:, first:last], 0.5)
    rows, size = np.argsort(-loudness)[: np.isfinite(loudness).sum()], median(loudness)
    waves = stats.excerpt(rows, first * scores.size, last * scores.size)
    # Only the reference gives every channel the same wave at the same size.
    is_common = len(rows) >= 4 and np.mean(waves.mean(axis=0) ** 2) > _COMMON * np.mean(waves**2)
    is_rhythmic = np.mean([shape.is_rhythmic(wave, stats.sfreq) for wave in waves[:5]]) >= 0.5
    if is_common and (size > _LARGE or not is_rhythmic):
        return "motion"
    if is_rhythmic:
        return RHYTHMIC
    return "motion" if size > _BEYOND_THE_BRAIN else SHARED


def _without_mains(stats: Statistics, row: int, wave: Wave, start: int) -> tuple[Wave, bool]:
    """Whether it had much new hum. If that proves to be something else, it is put back."""
    where = np.s_[row, start : start + len(wave)]
    hum = np.nan_to_num(stats.raw[where] - stats.signal[where])
    if not np.mean(hum**2) > max(4 * stats.hum_level[row] ** 2, 0.25 * np.mean(wave**2)):
        return wave, False
    # A fast discharge may pass through the frequency of the mains, but does not stay there.
    whole = wave + hum
    if len(wave) <= stats.sfreq:
        return whole, False
    steady = filters.without_hum(whole[None], stats.sfreq, round(stats.sfreq))[1]
    return (wave, True) if np.nanmean(steady) > _STEADY_HUM * whole.var() else (whole, False)


def _noise(stats: Statistics, wave: Wave) -> str:
    """White noise or muscle, shared or not. Under the scalp, a seizure may begin like muscle."""
    if shape.is_white(wave) and (stats.on_scalp or len(wave) > stats.sfreq):
        return "loose"
    return "muscle" if stats.on_scalp and shape.share_below(wave, stats.sfreq, 20) < 0.5 else ""


def _has_field(stats: Statistics, row: int, wave: Wave, start: int) -> bool:
    """Whether another electrode has the same wave, as it has if the source is in the head."""
    peak, reach = int(np.abs(wave).argmax()), round(0.35 * stats.sfreq)
    low, high = max(peak - reach, 0), min(peak + reach, len(wave))
    # What comes before and after a blink must not hide that the blink is shared.
    is_one_event = bool(wave[low:high] @ wave[low:high] > 0.6 * (wave @ wave))
    return _is_shared(stats, row, start, start + len(wave)) or (
        is_one_event and _is_shared(stats, row, start + low, start + high)
    )


def _is_shared(stats: Statistics, row: int, start: int, stop: int) -> bool:
    waves = stats.excerpt(np.arange(len(stats.signal)), start, stop)
    waves -= waves.mean(axis=1, keepdims=True)
    products, sizes = np.abs(waves @ waves[row]), np.linalg.norm(waves, axis=1)
    least = np.maximum(_FIELD_CORRELATION * sizes, _FIELD_SIZE * sizes[row]) * sizes[row]
    return bool(np.any((products > least) & ~stats.linked[row]))
