"""Noise that an average reference has carried from a bad channel into all the others."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxfill.core import spans
from jaxfill.core.recording import Recording
from jaxfill.detect.scan import Findings, faults
from jaxfill.detect.windows import Signal
from jaxfill.numerics import coarse

_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.5, 8.0
_MOST_EXCERPTS, _LEAST_CHANNELS = 4, 4
_NOISY = 9.0  # times the power of the median channel
_LEFT_IN_THE_SUM = 0.05  # of the noisy channel's power
_COMMON_STEPS, _WHITE = 0.7, 0.6


def spread_by_reference(recording: Recording, findings: Sequence[Findings]) -> list[int]:
    """The channels whose noise is in the others, so that a fill brings it back.

    It looks at what the gaps hold, so it may decide what is said of a fill, but never the fill.
    """
    return [pick for picks in recording.groups() for pick in _in_group(recording, picks, findings)]


def _in_group(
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
        found += _sources(signal, rows_in[start, stop], first.sfreq, is_dead)
    return sorted(picks[row] for row in found)


def _sources(signal: Signal, bad: list[int], sfreq: float, is_dead: bool) -> list[int]:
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
    for view in (coarse.without_drift(signal, sfreq), np.diff(signal)):
        power, total = np.vecdot(view, view), view.sum(axis=0)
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
