"""Tell a reference electrode, whose true values are zeros, from a dead one."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfill.core import labels, spans
from jaxfill.core.recording import Recording

# EGI's nets number their vertex reference last.
_NAME = re.compile(r"(eeg\W*)?(v?ref(erence)?\d?|vertex( reference)?|cms|drl|gnd|ground)")
_LAST_OF_A_NET = ("e33", "e65", "e129", "e257")
_SECONDS = 60
_BAND = slice(2, 20)  # Hz
_LEAST_CHANNELS = 8
_NEIGHBOURS = 3
_NEAR_ZERO = 0.05  # of a channel's standard deviation; EDF cannot always store an exact zero
# The channels' mean has at least this share of a channel's power, unless it is their reference.
_LEAST_COMMON_POWER = 0.15
# The mean of a reference's neighbours has less than this share of a channel's power.
_MOST_NEARBY_POWER = 0.4


def among(
    recording: Recording, picks: Sequence[int], flat: Sequence[int], gaps: Sequence[spans.Spans]
) -> list[int]:
    """The references among the `flat` rows of the channels `picks`, which have these `gaps`."""
    channels = [recording.channels[pick] for pick in picks]
    live = [row for row, own in enumerate(gaps) if spans.total(own) < channels[0].n_samples]
    if not flat or not live:
        return []
    size = max(round(channels[0].sfreq), 1)
    start = max(channels[0].n_samples - _SECONDS * size, 0) // 2
    stop = min(start + _SECONDS * size, channels[0].n_samples)
    signal = recording.source.read(picks, start, stop)
    level = np.abs(signal[:, 0])
    signal[np.array([spans.to_mask(own, start, stop) for own in gaps])] = np.nan
    spread = np.ma.median(np.ma.masked_invalid(signal[live]).std(axis=1))
    zeros = [row for row in flat if level[row] <= _NEAR_ZERO * np.ma.filled(spread, 0)]
    names = [channel.name for channel in channels]
    if named := [row for row in zeros if _is_named(names, row, recording.reference)]:
        return named
    spectra = _spectra(signal[live], size)
    if not spectra.size:
        return []
    typical = np.median(_power(spectra))
    if _power(spectra.mean(axis=0)) <= _LEAST_COMMON_POWER * typical:
        return []
    # A dead channel would not have stayed zero when the user changed the reference.
    if recording.was_rereferenced and len(zeros) <= 2:
        return zeros
    # Near its reference, a signal fades. Near a dead electrode it does not.
    places = np.array([channel.position or (np.nan,) * 3 for channel in channels])
    if np.isfinite(places[live, 0]).sum() < _LEAST_CHANNELS:
        return []
    nearby = {
        row: _power(_mean_of_nearest(spectra, places[live], places[row]))
        for row in zeros
        if channels[row].position
    }
    quietest = sorted(nearby, key=lambda row: float(nearby[row]))[:1]
    return [row for row in quietest if nearby[row] < _MOST_NEARBY_POWER * typical]


def _is_named(names: list[str], row: int, stated: str) -> bool:
    """By the file, by its own label, or by the other labels, as in `C3-Cz`."""
    name = labels.electrode(names[row])
    suffixes = [other.lower().rpartition("-")[2].strip() for other in names if "-" in other]
    return (
        bool(_NAME.fullmatch(name))
        or (name in _LAST_OF_A_NET and f"e{int(name[1:]) + 1}" not in map(labels.electrode, names))
        or name == labels.electrode(stated)
        or 2 * suffixes.count(name.partition("-")[0]) > len(names)
    )


def _spectra(signal: Float[np.ndarray, "channel time"], size: int) -> np.ndarray:
    """(channel, second, frequency), over the seconds in which every channel was observed."""
    seconds = signal[:, : signal.shape[1] // size * size].reshape(len(signal), -1, size)
    seconds = seconds[:, np.isfinite(seconds).all(axis=(0, 2))]
    seconds = seconds - seconds.mean(axis=2, keepdims=True)
    return np.fft.rfft(seconds * np.hanning(size))[..., _BAND]


def _power(spectra: np.ndarray) -> np.ndarray:
    """That of the median second, so that no artifact decides."""
    return np.asarray(np.median(np.sum(np.abs(spectra) ** 2, axis=-1), axis=-1))


def _mean_of_nearest(spectra: np.ndarray, places: np.ndarray, place: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(places - place, axis=1).clip(1e-6)
    nearest = np.argsort(distances)[:_NEIGHBOURS]
    return np.asarray(np.average(spectra[nearest], axis=0, weights=1 / distances[nearest]))
