"""A heart signal may be constant because the heart was still. Such a stretch is no fault."""

from collections.abc import Sequence

import numpy as np

from jaxfill.core import spans
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans

_LONGEST_SECONDS, _CONTEXT_SECONDS = 60.0, 10.0
_STEP_SECONDS = {"ecg": 0.025, "ppg": 0.1, "abp": 0.1}  # in which a beat is steep
_EDGE_SECONDS = {"ecg": 0.04, "ppg": 0.5, "abp": 0.4}  # into which the last beat may reach
_BEAT = 0.3  # of the usual steepest step
_COARSE = 0.4  # of its samples repeat the one before, if a channel's noise is below its resolution


def among(recording: Recording, pick: int, runs: Spans, gaps: Sequence[Spans]) -> Spans:
    """Those of a channel's constant `runs` that are pauses. `gaps` are every channel's."""
    channel, channels = recording.channels[pick], recording.channels[: recording.n_stored]
    others = [at for at, c in enumerate(channels) if c.kind in HEART_KINDS and at != pick]
    # An ECG is asked first, since it also sees the beats that make no pulse.
    others.sort(key=lambda at: channels[at].kind != "ecg")

    def is_pause(start: int, stop: int) -> bool:
        seconds = start / channel.sfreq, stop / channel.sfreq
        if seconds[1] - seconds[0] > _LONGEST_SECONDS:
            return False
        verdicts = (_has_beats(recording, at, *seconds, gaps[at]) for at in others)
        beats = next((verdict for verdict in verdicts if verdict is not None), None)
        return not beats and _has_smooth_ends(recording, pick, start, stop, beats is not None)

    return runs[np.array([is_pause(*run) for run in runs.tolist()], bool)]


def _read(recording: Recording, pick: int, start: int, stop: int) -> tuple[np.ndarray, int]:
    """The samples with their context, and the first one's place."""
    channel = recording.channels[pick]
    context = round(_CONTEXT_SECONDS * channel.sfreq)
    low, high = max(start - context, 0), min(stop + context, channel.n_samples)
    return recording.source.read([pick], low, high)[0], low


def _has_beats(
    recording: Recording, pick: int, onset: float, end: float, gaps: Spans
) -> bool | None:
    """None if the channel was lost too, or shows no beat around that time either."""
    kind, sfreq = recording.channels[pick].kind, recording.channels[pick].sfreq
    start, stop = round(onset * sfreq), round(end * sfreq)
    if len(spans.within(gaps, start, stop)):
        return None
    samples, low = _read(recording, pick, start, stop)
    samples[spans.to_mask(gaps, low, low + len(samples))] = np.nan
    lag, edge = max(round(_STEP_SECONDS[kind] * sfreq), 1), round(_EDGE_SECONDS[kind] * sfreq)
    steps = np.abs(samples[lag:] - samples[:-lag])
    inside = steps[start - low + edge : max(stop - low - lag, 0)]
    around = np.r_[steps[: start - low], steps[stop - low :]]
    around = around[np.isfinite(around)]
    if not len(inside) or len(around) < sfreq:
        return None
    return bool(inside.max() >= _BEAT * np.quantile(around, 0.99))


def _has_smooth_ends(
    recording: Recording, pick: int, start: int, stop: int, is_corroborated: bool
) -> bool:
    """Whether the signal comes to rest and leaves it without a jump, as a quantised one does."""
    samples, low = _read(recording, pick, start, stop)
    steps = np.abs(np.diff(samples))
    around = np.r_[steps[: start - low], steps[stop - low - 1 :]]
    around = around[np.isfinite(around)]
    if not around.any():
        return False
    edges = np.r_[steps[: start - low][-1:], steps[stop - low - 1 :][:1]]
    if is_corroborated:
        return not np.any(edges > np.quantile(around, 0.99))
    is_smooth = len(edges) == 2 and np.all(edges < 1.5 * around[around > 0].min())
    return bool(is_smooth and np.mean(around == 0) > _COARSE)
