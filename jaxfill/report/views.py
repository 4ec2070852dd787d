"""What a click on a finding shows: its channel before and after, and its neighbours."""

import base64
import bisect
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfill.core import spans
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Repaired
from jaxfill.report import envelopes, wording
from jaxfill.report.envelopes import Curves
from jaxfill.report.findings import KEPT, LEFT, Finding
from jaxfill.report.neighbours import Neighbours

_SECONDS, _HEART_SECONDS = 4.0, 6.0  # of a close view
_LEAST_SAMPLES = 32
_BRIEF = 12  # A finding that fits so often into a close view gets a closer one too.
_LONG = 3  # A finding of so many close views gets some of them too.
_PASSES, _LEAST_SECONDS = 2, 3600.0  # Long findings may together take so much reading.
_MOST_EVENTS, _MOST_TICKS = 12, 40
_LEVELS = 254  # of a byte, whose last value means that there is no sample


class Lane(NamedTuple):
    name: str
    part: str  # "before", "after" or "neighbour"
    unit: str
    centre: float
    height: float  # the range of values that it shows
    curves: Curves  # in `unit`


class View(NamedTuple):
    title: str
    start: float  # seconds
    stop: float
    is_reduced: bool
    lanes: list[Lane]
    events: list[tuple[float, str]]
    breaks: list[float]
    beats: list[tuple[float, float]]  # restored ones, with their confidence


class Viewer:
    def __init__(
        self, repaired: Repaired, summary: Mapping[str, Any], findings: Sequence[Finding]
    ) -> None:
        self._repaired, self._channels = repaired, repaired.original.channels
        self._summary, self.neighbours = summary, Neighbours(repaired)
        self._events = sorted((e.onset, e.description) for e in repaired.original.events)
        self._allowance = max(_PASSES * repaired.original.duration, _LEAST_SECONDS)
        # The channels that were lost whole, and their neighbours, share one pass over the file.
        whole = [f for f in findings if f.stop - f.start == self._channels[f.pick].n_samples]
        self._shared = {pick for f in whole for pick in (f.pick, *self.neighbours.of(f).picks)}
        self._throughout: dict[int, Curves] = {}

    def of(self, finding: Finding) -> list[View]:
        channel, length = self._channels[finding.pick], finding.stop - finding.start
        seconds = _HEART_SECONDS if channel.kind in HEART_KINDS else _SECONDS
        close = max(round(seconds * channel.sfreq), _LEAST_SAMPLES)
        margin = max((close - length) // 2, length // 4)
        around = self._clipped(finding, finding.start - margin, finding.stop + margin)
        if length <= _LONG * close:
            views = [self._view("In context", finding, *around)]
            if _BRIEF * length < close:
                margin = max(2 * length, _LEAST_SAMPLES)
                near = self._clipped(finding, finding.start - margin, finding.stop + margin)
                views.append(self._view("Close up", finding, *near))
            return views
        middles = {"Its start": finding.start + close // 4, "Its end": finding.stop - close // 4}
        is_whole, views = length == channel.n_samples, []
        if is_whole:
            fills = self._repaired.filled[finding.pick]
            longest = fills[spans.lengths(fills).argmax()] if len(fills) else (0, length)
            middles = {"An excerpt": int(sum(longest)) // 2}
        if is_whole or (around[1] - around[0]) / channel.sfreq <= self._allowance:
            self._allowance -= 0 if is_whole else (around[1] - around[0]) / channel.sfreq
            views.append(self._view("All of it", finding, *around))
            middles |= self._largest(finding, views[0].lanes[0].curves, *around)
        for title, middle in middles.items():
            start = max(min(middle - close // 2, channel.n_samples - close), 0)
            views.append(self._view(title, finding, start, start + close))
        # A channel's whole length is too dense to judge a fill by, so a close view comes first.
        return [*views[1:], views[0]] if is_whole else views

    def _largest(self, finding: Finding, curves: Curves, start: int, stop: int) -> dict[str, int]:
        """The sample at which the recorded signal swings most, if it moves at all."""
        values = curves.get("observed" if finding.outcome == KEPT else "held", np.zeros(2))
        swings = np.nan_to_num(np.abs(np.diff(values)))
        samples = np.linspace(start, stop, len(values) + 1)[1:-1]
        swings[(samples < finding.start) | (samples >= finding.stop)] = 0
        if not swings.any():
            return {}
        at, width = int(samples[swings.argmax()]), (stop - start) // envelopes.BINS + 1
        if not envelopes.is_reduced(start, stop):
            return {"Its largest swing": at}
        # In a long recording a bin is wider than a close view, so the search goes on within it.
        start, stop = max(at - width, start), min(at + width, stop)
        closer = envelopes.read(self._repaired, [finding.pick], start, stop)[finding.pick]
        return self._largest(finding, closer, start, stop)

    def _clipped(self, finding: Finding, start: int, stop: int) -> tuple[int, int]:
        """Another epoch, or what follows a pause, is no context."""
        segments = self._repaired.original.segments(finding.pick)
        ends = np.searchsorted(segments[:, 1], [finding.start, finding.stop - 1], side="right")
        return max(start, int(segments[ends[0], 0])), min(stop, int(segments[ends[1], 1]))

    def _view(self, title: str, finding: Finding, start: int, stop: int) -> View:
        sfreq, others = self._channels[finding.pick].sfreq, self.neighbours.of(finding).picks
        begin, end = start / sfreq, stop / sfreq
        curves = self._read([finding.pick, *others], begin, end)
        own = curves[finding.pick]
        lanes = [self._lane(finding.pick, "before", own, ("observed", "held"))]
        if finding.outcome not in (KEPT, LEFT) or "fill" in own:
            lanes.append(
                self._lane(finding.pick, "after", own, ("observed", "fill", "low", "high"))
            )
        beside = [self._lane(p, "neighbour", curves[p], ("observed", "fill")) for p in others]
        events = self._events[slice(*(bisect.bisect(self._events, (at,)) for at in (begin, end)))]
        breaks = [at for at in self._repaired.original.breaks if begin < at < end]
        beats = self.beats(finding.pick, begin, end)
        return View(
            title,
            begin,
            end,
            envelopes.is_reduced(start, stop),
            _scaled(lanes, beside, [self._is_alike(finding.pick, p) for p in others]),
            [(at, wording.short(text, 20)) for at, text in events if len(events) <= _MOST_EVENTS],
            breaks if len(breaks) <= _MOST_TICKS else [],
            beats if len(beats) <= _MOST_TICKS else [],
        )

    def beats(self, pick: int, begin: float, end: float) -> list[tuple[float, float]]:
        """The restored ones, with their confidence."""
        every = self._summary["channels"][pick]["beats"]
        inside = slice(*(bisect.bisect_left(every, at, key=_time) for at in (begin, end)))
        return [(round(beat["time"], 3), round(beat["confidence"], 2)) for beat in every[inside]]

    def _is_alike(self, pick: int, other: int) -> bool:
        one, two = self._channels[pick], self._channels[other]
        return (one.kind, one.unit) == (two.kind, two.unit)

    def _read(self, picks: Sequence[int], begin: float, end: float) -> dict[int, Curves]:
        found: dict[int, Curves] = {}
        for sfreq in {self._channels[pick].sfreq for pick in picks}:
            own = [pick for pick in picks if self._channels[pick].sfreq == sfreq]
            length = self._channels[own[0]].n_samples
            start = min(round(begin * sfreq), length - 1)
            stop = max(min(round(end * sfreq), length), start + 1)
            if stop - start < length or not self._shared.issuperset(own):
                found |= envelopes.read(self._repaired, own, start, stop)
                continue
            if own[0] not in self._throughout:
                every = sorted(p for p in self._shared if self._channels[p].sfreq == sfreq)
                self._throughout |= envelopes.read(self._repaired, every, start, stop)
            found |= {pick: self._throughout[pick] for pick in own}
        return found

    def _lane(self, pick: int, part: str, curves: Curves, fitted: Sequence[str]) -> Lane:
        """The curves named in `fitted` set the scale."""
        unit, scale = wording.shown_unit(self._channels[pick])
        fitted = (*fitted, "earlier")
        roles = ("held", *fitted) if part == "neighbour" else fitted
        shown = {role: scale * curves[role] for role in roles if role in curves}
        shown = {role: values for role, values in shown.items() if np.isfinite(values).any()}
        values = [shown[role] for role in fitted if role in shown] or list(shown.values())
        low, high = (float(np.nanmin(values)), float(np.nanmax(values))) if values else (0.0, 0.0)
        name = wording.label(self._channels[pick])
        return Lane(name, part, unit, (low + high) / 2, high - low, shown)


def _time(beat: Mapping[str, float]) -> float:
    return beat["time"]


def _scaled(own: list[Lane], beside: list[Lane], are_alike: list[bool]) -> list[Lane]:
    """Lanes share a scale as far as that neither cuts a curve nor flattens one."""
    heights = [lane.height for lane, is_alike in zip(beside, are_alike, strict=True) if is_alike]
    usual = float(np.median(heights)) if heights else 0.0
    # A neighbour's lane is drawn half as tall as the channel's own.
    common = max(h for h in (0.0, own[-1].height / 2, *heights) if h <= 2 * usual)
    least = [own[-1].height or 2 * common] * len(own) + [common * each for each in are_alike]
    return [
        lane._replace(height=max(lane.height, height) or 1.0)
        for lane, height in zip([*own, *beside], least, strict=True)
    ]


def scale_bar(lane: Lane) -> float:
    """A round length of at most half the lane."""
    power = 10.0 ** math.floor(math.log10(lane.height / 2))
    return max((step * power for step in (2, 5) if step * power <= lane.height / 2), default=power)


def encoded(view: View) -> dict[str, Any]:
    """For the page's script, at a byte for each point."""
    lanes = [
        {
            "name": lane.name,
            "part": lane.part,
            "bar": round(scale_bar(lane) / lane.height, 3),
            "scale": f"{scale_bar(lane):g} {lane.unit or 'a.u.'}",
            "points": max(map(len, lane.curves.values()), default=0),
            "curves": dict(_bytes(lane)),
        }
        for lane in view.lanes
    ]
    return view._asdict() | {"lanes": lanes}


def _bytes(lane: Lane) -> Iterator[tuple[str, tuple[int, str]]]:
    """Each curve from its first to its last point, with the index of the first."""
    for role, values in lane.curves.items():
        first, last = np.flatnonzero(np.isfinite(values))[[0, -1]].tolist()
        levels = ((values[first : last + 1] - lane.centre) / lane.height + 0.5).clip(0, 1)
        codes = np.nan_to_num(np.round(_LEVELS * levels), nan=_LEVELS + 1).astype(np.uint8)
        yield role, (first, base64.b64encode(codes.tobytes()).decode())
