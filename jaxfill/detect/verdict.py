"""Is a stretch that stands out a fault? Each verdict is a cause, or a reason for sparing it.

It is empty if the stretch is not worth a word. A wave is a channel less what the others predict.
"""

import numpy as np

from jaxfill.detect import shape
from jaxfill.detect.causes import RHYTHMIC, SHARED, TRANSIENT, UNUSUAL
from jaxfill.detect.shape import Wave
from jaxfill.detect.view import View, middle
from jaxfill.methods.gaussian.surprise import Scores
from jaxfill.numerics import coarse

# These are powers, over the usual one.
_SMALL = 4.0  # below this, a fill would gain little and might cost a real wave
_LARGE = 400.0  # below this, a wave on one intracranial contact, or a rhythm in all, is often real

_FIELD_CORRELATION = 0.8
_FIELD_SIZE = 0.25  # of the amplitude
_COMMON = 0.93  # of the power
_LEAST_SAMPLES = 5


def on_burst(view: View, row: int, wave: Wave, start: int, unrest: float) -> str:
    """When most channels are loud, as `unrest` says, a fill from them gains less."""
    if len(wave) < _LEAST_SAMPLES:
        return ""
    wave, is_mains = _with_new_hum(view, row, wave, start)
    sfreq, usual = view.sfreq, float(np.hypot(view.level[row], view.fast_level[row]))
    size = np.mean(wave**2) / usual**2
    if size < _SMALL * unrest:
        return ""
    if is_mains:
        return "mains"
    if shape.is_rhythmic(wave, sfreq):
        return RHYTHMIC
    if shape.is_transient(wave, sfreq, usual):
        is_pop = view.on_scalp and shape.is_pop(wave, sfreq)
        return "pop" if is_pop and not _has_field(view, row, wave, start) else TRANSIENT
    if cause := _noise(view, wave):
        return cause
    if _has_field(view, row, wave, start):
        return SHARED
    if not view.on_scalp and size < _LARGE:
        return UNUSUAL
    return "drift" if shape.shares(wave, sfreq)["slow"] > 0.7 else "motion"


def on_lasting(view: View, row: int, wave: Wave, start: int, suggested: str) -> str:
    """For a channel that is unlike the others, or far larger, for seconds on end."""
    if len(wave) < _LEAST_SAMPLES:
        return ""
    wave, is_mains = _with_new_hum(view, row, wave, start)
    sfreq, usual = view.sfreq, middle(view.level)
    # The median measures it between its largest events.
    size = (np.median(np.abs(wave)) / 0.67 / usual) ** 2
    if is_mains:
        return suggested
    if shape.is_rhythmic(wave, sfreq):
        return RHYTHMIC
    if size < _SMALL and shape.is_transient(wave, sfreq, usual):
        return TRANSIENT
    own = view.excerpt(np.array([row]), start, start + len(wave))[0]
    if shape.is_white(own) or (size > 1 and _noise(view, wave)):
        return suggested
    if _is_shared(view, row, start, start + len(wave)):
        return ""  # as the forehead's channels are, in someone who blinks much
    # A sound channel may be uncorrelated too, for a few seconds or far from the other electrodes.
    return suggested if size > (_SMALL if view.on_scalp else _LARGE) else UNUSUAL


def on_all(view: View, scores: Scores, first: int, last: int) -> str:
    """For cells in which most channels are very loud, as in a seizure or after a suppression."""
    loudness = coarse.quantile(scores.loudness[:, first:last], 0.5)
    rows, size = np.argsort(-loudness)[: np.isfinite(loudness).sum()], middle(loudness)
    waves = view.excerpt(rows, first * scores.size, last * scores.size)
    # Only the reference gives every channel the same wave at the same size.
    is_common = len(rows) >= 4 and np.mean(waves.mean(axis=0) ** 2) > _COMMON * np.mean(waves**2)
    is_rhythmic = np.mean([shape.is_rhythmic(wave, view.sfreq) for wave in waves[:5]]) >= 0.5
    if is_common and (size > _LARGE or not is_rhythmic):
        return "motion"
    return RHYTHMIC if is_rhythmic else SHARED


def _with_new_hum(view: View, row: int, wave: Wave, start: int) -> tuple[Wave, bool]:
    """Puts back what was taken for hum, if that is much and new, and says whether it is hum."""
    where = np.s_[row, start : start + len(wave)]
    hum = np.nan_to_num(view.raw[where] - view.signal[where])
    if not np.mean(hum**2) > max(4 * view.hum_level[row] ** 2, 0.25 * np.mean(wave**2)):
        return wave, False
    # A fast discharge may pass through the frequency of the mains, but does not stay there.
    wave = wave + hum
    return wave, len(wave) > view.sfreq and shape.shares(wave, view.sfreq)["mains"] > 0.3


def _noise(view: View, wave: Wave) -> str:
    """Broad and fast, whoever shares it. Under the scalp, a seizure may begin like muscle."""
    if shape.is_white(wave) and (view.on_scalp or len(wave) > view.sfreq):
        return "loose"
    return "muscle" if view.on_scalp and shape.shares(wave, view.sfreq)["fast"] > 0.5 else ""


def _has_field(view: View, row: int, wave: Wave, start: int) -> bool:
    """Whether another electrode has the same wave, as it has if the source is in the head."""
    peak, reach = int(np.abs(wave).argmax()), round(0.35 * view.sfreq)
    low, high = max(peak - reach, 0), min(peak + reach, len(wave))
    # What comes before and after a blink must not hide that the blink is shared.
    is_one_event = bool(wave[low:high] @ wave[low:high] > 0.6 * (wave @ wave))
    return _is_shared(view, row, start, start + len(wave)) or (
        is_one_event and _is_shared(view, row, start + low, start + high)
    )


def _is_shared(view: View, row: int, start: int, stop: int) -> bool:
    waves = view.excerpt(np.arange(len(view.signal)), start, stop)
    waves -= waves.mean(axis=1, keepdims=True)
    products, sizes = np.abs(waves @ waves[row]), np.linalg.norm(waves, axis=1)
    least = np.maximum(_FIELD_CORRELATION * sizes, _FIELD_SIZE * sizes[row]) * sizes[row]
    return bool(np.any((products > least) & ~view.linked[row]))
