"""An arterial line that is open to the air for zeroing, or to the bag for a flush."""

from collections.abc import Callable

import numpy as np

from jaxfill.core import blocks, spans
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.detect.causes import INVALID, MARKED, PADDING
from jaxfill.methods.beats.observed import observe

_WINDOWS, _WINDOW_SECONDS = 60, 3.0  # from which the usual pressures are taken
_PULSING = 0.3  # of the pulse pressure in the windows where that is large
_ZERO = 0.15  # of the diastolic pressure; even an arrested circulation keeps more
_FLUSH = 1.6  # times the systolic pressure
_SHORTEST_SECONDS = {"zeroing": 0.4, "flush": 0.25}  # longer than a beat stays near its peak
_UNTOUCHED = (MARKED, INVALID, PADDING)
_BEFORE_SECONDS, _AFTER_SECONDS = 0.2, 0.5  # the tap turns, and the line rings
_CONTEXT_SECONDS = 10.0
_SLOWEST, _LEAST_NEXT = 1.5, 0.75  # periods, and a share of the pulse before


def find(recording: Recording, pick: int, earlier: dict[str, Spans]) -> dict[str, Spans]:
    """The `earlier` findings with these. A pressure that has lost its offset gets no more.

    What is railed during a flush is no clipped peak, so these causes replace those of stuck runs.
    """
    channel = recording.channels[pick]
    diastolic, systolic = _usual(recording, pick, spans.union(*earlier.values()))
    if not diastolic > 0.2 * systolic > 0:
        return earlier
    rules: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "zeroing": lambda x: x < _ZERO * diastolic,
        "flush": lambda x: x > max(_FLUSH * systolic, 2 * systolic - diastolic),
    }
    marked = recording.marked.get(pick, spans.as_spans())
    parts: dict[str, list[Spans]] = {cause: [] for cause in rules}
    whole = spans.as_spans([0, channel.n_samples])
    for _, start, stop, _ in blocks.cut(whole, blocks.VALUES_AT_ONCE):
        samples = recording.source.read([pick], start, stop)
        samples[0, spans.to_mask(marked, start, stop)] = np.nan
        for cause, rule in rules.items():
            parts[cause].append(start + spans.find(rule(samples[0])))
    margins = np.round(channel.sfreq * np.array([-_BEFORE_SECONDS, _AFTER_SECONDS])).astype(int)
    found = {cause: rows for cause, rows in earlier.items() if cause in _UNTOUCHED}
    known = spans.union(*found.values())
    for cause, own in parts.items():
        runs = spans.union(*own)
        runs = runs[spans.lengths(runs) >= _SHORTEST_SECONDS[cause] * channel.sfreq]
        if cause == "flush":
            runs = spans.as_spans([run for run in runs if not _pulsates(recording, pick, *run)])
        found[cause] = spans.difference(
            spans.union((runs + margins).clip(0, channel.n_samples)), known
        )
        known = spans.union(known, found[cause])
    return found | {c: spans.difference(r, known) for c, r in earlier.items() if c not in found}


def _pulsates(recording: Recording, pick: int, start: int, stop: int) -> bool:
    """Whether pulses go on through a high pressure, and the next one is about as high."""
    channel = recording.channels[pick]
    context = round(_CONTEXT_SECONDS * channel.sfreq)
    low = max(max(start, stop - 4 * context) - context, 0)
    samples = recording.source.read([pick], low, min(stop + context, channel.n_samples))
    samples[~np.isfinite(samples)] = np.nan
    found = observe(samples, channel.sfreq, "abp")
    # From the upstroke that reaches the high pressure to the first one after it.
    first, last = np.searchsorted(low + found.times, [start, stop]).tolist()
    times = found.times[max(first - 1, 0) : last + 1].astype(int)
    if len(times) < 2 or last == len(found.times) or not found.period > 0:
        return False
    own, later = (np.nanmax(samples[0, at : at + round(found.period)]) for at in times[-2:])
    return bool(np.diff(times).mean() < _SLOWEST * found.period and later > _LEAST_NEXT * own)


def _usual(recording: Recording, pick: int, known: Spans) -> tuple[float, float]:
    channel = recording.channels[pick]
    size, ranges = round(_WINDOW_SECONDS * channel.sfreq), []
    free = spans.complement(known, channel.n_samples)
    starts = np.concatenate([[], *(np.arange(a, b - size + 1, size) for a, b in free.tolist())])
    for start in starts[:: max(len(starts) // _WINDOWS, 1)].astype(int).tolist():
        ranges.append(np.quantile(recording.source.read([pick], start, start + size), [0.03, 0.97]))
    if not ranges:
        return np.nan, np.nan
    pulses = np.ptp(ranges, axis=1)
    low, high = np.median(np.array(ranges)[pulses >= _PULSING * np.quantile(pulses, 0.8)], axis=0)
    return float(low), float(high)
