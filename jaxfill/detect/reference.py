"""What a reference does: it leaves a channel of zeros, or spreads a bad channel's noise."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float

from jaxfill.core import labels, spans
from jaxfill.core.recording import Recording
from jaxfill.detect.causes import Findings, faults
from jaxfill.numerics import coarse, geometry
from jaxfill.numerics.signals import Signal

# EGI's nets number their vertex reference last.
_NAME = re.compile(r"(eeg\W*)?(v?ref(erence)?\d?|vertex( reference)?|cms|drl|gnd|ground)")
_LAST_OF_A_NET = ("e33", "e65", "e129", "e257")
_SECONDS = 60
_BAND = slice(4, 30)  # Hz
_LEAST_POSITIONS = 5
_NEAR_ZERO = 0.05  # of a channel's standard deviation; EDF cannot always store an exact zero
# The channels' mean has at least this share of a channel's power, unless it is their reference.
_LEAST_COMMON_POWER = 0.15
# The least `_fading` of a reference. Several channels of zeros show that dead ones are stored so.
_ALONE, _AMONG_SEVERAL = 0.3, 0.6

# These are for noise in an average reference.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.5, 8.0
_MOST_EXCERPTS, _LEAST_CHANNELS = 4, 4
_NOISY = 9.0  # times the power of the median channel
_LEFT_IN_THE_SUM = 0.05  # of the noisy channel's power
_COMMON_STEPS, _WHITE = 0.7, 0.6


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
    if _power(spectra.mean(axis=0)) <= _LEAST_COMMON_POWER * np.median(_power(spectra)):
        return []
    # A dead channel would not have stayed zero when the user changed the reference.
    if recording.was_rereferenced and len(zeros) <= 2:
        return zeros
    places = np.array([channel.position or (np.nan,) * 3 for channel in channels])
    placed = np.isfinite(places[live, 0])
    zeros = [row for row in zeros if channels[row].position]
    if placed.sum() < _LEAST_POSITIONS or not zeros:
        return zeros if len(zeros) == 1 else []  # in doubt, it stays
    fading = _fading(spectra[placed], places[live][placed], places[zeros])
    is_doubtful = not fading.max() < (_ALONE if len(zeros) == 1 else _AMONG_SEVERAL)
    return [zeros[fading.argmax()]] if is_doubtful else []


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


def _fading(spectra: np.ndarray, places: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """For each place in `zeros`, how the channels' power correlates with their distance from it.

    Signals fade near their reference, and not near a dead electrode. But some electrodes are louder
    than others under any reference, so that is measured on their differences, and taken out.
    """
    spectra = spectra / np.median(np.abs(spectra - spectra.mean(axis=0)), axis=(0, 1)).clip(1e-300)
    seconds = spectra.swapaxes(0, 1)
    products = (seconds @ seconds.conj().mT).real
    own = np.einsum("sii->si", products)
    apart = geometry.distances(places)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = np.median(own[:, None] + own[..., None] - 2 * products, axis=0)
        pairs = np.ma.log(np.ma.array([between, apart], mask=[(between <= 0) | (apart <= 0)] * 2))
        centred = pairs - pairs.mean(axis=1)[:, None]
        power, far = centred - centred.mean(axis=2)[..., None]
        loudness = np.mean(pairs[0] - np.sum(power * far) / np.sum(far**2) * pairs[1], axis=1)
        levels = np.log(np.median(own, axis=0)) - loudness.filled(np.nan)
        from_zeros = scipy.spatial.distance.cdist(zeros, places)
        return np.corrcoef(levels, np.log(from_zeros.clip(1e-6)))[0, 1:]


def spread_by_reference(recording: Recording, findings: Sequence[Findings]) -> list[int]:
    """The channels whose noise an average reference put in the others, and so in their fill.

    It looks at what the gaps hold, so it may decide what is said of a fill, but never the fill.
    """
    return [
        pick
        for picks in recording.groups()
        for pick in _spread_in_group(recording, picks, findings)
    ]


def _spread_in_group(
    recording: Recording, picks: Sequence[int], findings: Sequence[Findings]
) -> list[int]:
    first = recording.channels[picks[0]]
    if first.kind not in ("eeg", "ieeg") or len(picks) < _LEAST_CHANNELS:
        return []
    rows_in = defaultdict(list)
    for row, pick in enumerate(picks):
        if findings[pick] and len(gaps := spans.union(*faults(findings[pick]).values())):
            start, stop = gaps[spans.lengths(gaps).argmax()].tolist()
            if stop - start >= max(_SHORTEST_SECONDS * first.sfreq, 16):
                rows_in[start, stop].append(row)
    found = []
    for start, stop in sorted(rows_in, key=lambda span: span[0] - span[1])[:_MOST_EXCERPTS]:
        spare = max(stop - start - round(_LONGEST_SECONDS * first.sfreq), 0) // 2
        signal = recording.source.read(picks, start + spare, stop - spare)
        is_dead = stop - start == first.n_samples
        found += _noise_sources(signal, rows_in[start, stop], first.sfreq, is_dead)
    return sorted(picks[row] for row in found)


def _noise_sources(signal: Signal, bad: list[int], sfreq: float, is_dead: bool) -> list[int]:
    with np.errstate(over="ignore", invalid="ignore"):
        signal = signal - signal.mean(axis=1, keepdims=True)
        power = np.vecdot(signal, signal)
    is_stored = (power > 0) & (power < 1e100)
    is_sound = is_stored.copy()
    is_sound[bad] = False
    if is_sound.sum() < _LEAST_CHANNELS - 1:
        return []
    if not is_stored[bad].any():
        return bad if is_dead and _share_white_noise(signal[is_sound]) else []
    # Drift hides noise, and steps hide slow noise, so both are looked at.
    signal[~is_stored] = 0
    for band in (coarse.without_drift(signal, sfreq), np.diff(signal)):
        power, total = np.vecdot(band, band), band.sum(axis=0)
        least = max(_NOISY * np.median(power[is_sound]), total @ total / _LEFT_IN_THE_SUM)
        if noisy := [row for row in bad if power[row] > least]:
            return noisy
    return []


def _share_white_noise(sound: Signal) -> bool:
    """Whether the channels have the same hiss, at the same size. The brain gives no such thing."""
    common = sound.mean(axis=0)
    steps = np.diff(common)
    # Nearly every call ends here. The steps of white noise correlate by -0.5.
    if not -0.65 < steps[1:] @ steps[:-1] / max(steps @ steps, 1e-300) < -0.35:
        return False
    # Medians, since one glitch is white too.
    if np.median(steps**2) < _COMMON_STEPS * np.median(np.diff(sound) ** 2):
        return False
    # Mains hum may correlate so too, but its spectrum is not flat.
    spectrum = np.abs(np.fft.rfft(np.diff(steps, prepend=0) * np.hanning(len(steps)))) ** 2
    return bool(np.sort(spectrum)[-max(len(spectrum) // 20, 4) :].sum() < _WHITE * spectrum.sum())
