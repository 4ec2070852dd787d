"""Every beat of a repaired recording, observed or restored, and the intervals between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfill.core import blocks, notes, progress, spans, threads
from jaxfill.core.errors import listing
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.detect import heartbeats
from jaxfill.detect.heartbeats import SAME_BEAT_SECONDS
from jaxfill.engine.fill.account import Account
from jaxfill.engine.read.group import Group
from jaxfill.methods import table as methods

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_SECONDS, _CONTEXT_SECONDS = 240.0, 10.0
_EDGE_SECONDS = 0.05  # So near a gap that was left, a beat's time is not sure.

Listed = Float[np.ndarray, "_ 3"]  # as `HeartFill.beats`


class _Shown(NamedTuple):
    """What the samples of one group show."""

    beats: Listed
    without_beats: Spans
    disagreeing: set[int]  # by channel index


@dataclass
class ObservedBeats:
    """Found once, for a repair and all of its draws."""

    groups: Sequence[Group]

    @cached_property
    def by_pick(self) -> dict[int, _Shown]:
        hearts = (g for g in self.groups if g.picks and g.sensors.kind in HEART_KINDS)
        return {pick: shown for g in hearts for shown in [_in_group(g)] for pick in g.picks}

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        """With each channel's stretches without beats, and the notes on them and on the leads."""
        channels, said = summary["channels"], {}
        for pick, entry in enumerate(channels):
            found = self.by_pick[pick].without_beats if pick in self.by_pick else spans.as_spans()
            rows = (found / entry["sfreq"]).tolist()
            entry["without_beats"] = [{"onset": a, "duration": b - a} for a, b in rows]
        if still := [channel["name"] for channel in channels if channel["without_beats"]]:
            longest = max(span["duration"] for c in channels for span in c["without_beats"])
            said["no_beats"] = (
                f"No beats could be followed in stretches of {listing(still)}, of up to "
                f"{longest:.1f} s: the heart paused, or the signal was lost. They are listed under "
                "`without_beats` in the summary, and no normal interval spans one."
            )
        if odd := [channels[p]["name"] for p, own in self.by_pick.items() if p in own.disagreeing]:
            said["limb_leads"] = (
                "The limb leads break Einthoven's law, because of "
                f"{'one or more of ' * (len(odd) > 1)}{listing(odd)}. Look for a lead that is "
                "inverted, misnamed, rescaled or noisy. No fill relied on the law for it."
            )
        return notes.added(summary, map(notes.Note._make, said.items()))


def _in_group(group: Group) -> _Shown:
    # What an earlier repair has filled teaches nothing, but its beats are listed.
    earlier = (_estimated(group.recording, pick) for pick in group.picks)
    group = replace(group, gaps=list(map(spans.difference, group.gaps, earlier)))
    sfreq, dark = group.sensors.sfreq, group.dark
    pieces = blocks.cut(group.segments, _BLOCK_SECONDS * sfreq, round(_CONTEXT_SECONDS * sfreq))
    signals = (group.read(piece.low, piece.high) for piece in pieces)
    found = threads.in_order(partial(heartbeats.find, group.sensors), signals)
    parts, disagreeing, overlap = [np.zeros((0, 3))], set(), SAME_BEAT_SECONDS * sfreq / 2
    for (low, start, stop, _), own in zip(pieces, found, strict=True):
        progress.report("Finding beats", start / group.length)
        beats = own.beats + np.array([low, 0, 0])
        parts.append(beats[(start - overlap <= beats[:, 0]) & (beats[:, 0] < stop + overlap)])
        disagreeing |= {group.picks[row] for row in own.disagreeing}
    beats = _distinct(np.concatenate(parts), sfreq)
    beats = beats[~spans.contains(dark, beats[:, 0])]
    # The border between two segments is a gap of unknown length.
    cuts = spans.union(dark, _borders(group.recording, group.picks[0]), group.padding)
    return _Shown(
        beats, heartbeats.without_beats(beats[:, 0], cuts, group.length, sfreq), disagreeing
    )


def table(
    recording: Recording, observed: ObservedBeats, accounts: Sequence[Account]
) -> "pd.DataFrame":
    """As `Result.beats`, and with each beat's `code` in WFDB."""

    def by_channel() -> Iterator[tuple[Any, ...]]:
        for pick, shown in sorted(observed.by_pick.items()):
            channel, account = recording.channels[pick], accounts[pick]
            is_ours = bool(account.methods[methods.AUTO[channel.kind]])
            times, confidences, shapes = _merged(shown.beats, account, is_ours, channel.sfreq).T
            is_earlier = spans.contains(_estimated(recording, pick), times)
            is_restored, is_other = spans.contains(account.filled, times), shapes > 0
            confidences[is_earlier & ~is_restored] = np.nan
            is_restored |= is_earlier
            is_early = heartbeats.are_early(
                times, is_other, _unknown(recording, pick, shown, account)
            )
            codes = np.select([is_restored, is_other, is_early], ["Q", "V", "S"], "N")
            is_ectopic = is_other | is_early
            yield channel.name, times / channel.sfreq, is_restored, confidences, is_ectopic, codes

    types = {"channel": str, "time": float, "restored": bool, "confidence": float}
    return _frame(by_channel(), types | {"ectopic": bool, "code": str})


def intervals(
    recording: Recording,
    observed: ObservedBeats,
    accounts: Sequence[Account],
    beats: "pd.DataFrame",
) -> "pd.DataFrame":
    def by_channel() -> Iterator[tuple[Any, ...]]:
        for pick, shown in sorted(observed.by_pick.items()):
            channel = recording.channels[pick]
            own = beats[beats.channel == channel.name]
            times, is_usual = own.time.to_numpy(), ~own.ectopic.to_numpy()
            unknown = _unknown(recording, pick, shown, accounts[pick])
            is_known = ~heartbeats.reach_into(times * channel.sfreq, unknown)
            is_restored = own.restored.to_numpy()
            flags = is_usual[1:] & is_usual[:-1] & is_known, is_restored[1:] | is_restored[:-1]
            yield channel.name, times[1:], np.diff(times), *flags

    types = {"channel": str, "time": float, "seconds": float, "normal": bool, "restored": bool}
    return _frame(by_channel(), types)


def _frame(parts: Iterator[tuple[Any, ...]], types: dict[str, type]) -> "pd.DataFrame":
    import pandas as pd

    frames = [pd.DataFrame(dict(zip(types, part, strict=True))) for part in parts]
    frames = frames or [pd.DataFrame(columns=list(types))]
    return pd.concat([frame.astype(types) for frame in frames], ignore_index=True)


def _merged(found: Listed, account: Account, is_ours: bool, sfreq: float) -> Listed:
    """In a fill and at its edges, the repair's own beats count, so none is lost or doubled."""
    restored, beside = (np.reshape(each, (-1, 3)) for each in (account.beats, account.beats_beside))
    # A lead that follows from the others has their beats.
    derived = spans.difference(account.filled, spans.union(*account.listed))
    hidden = spans.difference(account.gaps, derived) if is_ours else account.gaps
    found = found[~spans.contains(hidden, found[:, 0])]
    beside = beside[~spans.contains(account.gaps, beside[:, 0])]
    beside = beside[~_are_among(beside, restored, sfreq)]
    # The observed beat has the surer shape, and the repair's own has the surer time.
    same = _are_among(found, beside, sfreq)
    beside[_are_among(beside, found[same & (found[:, 2] > 0)], sfreq), 2] = 1
    own = np.r_[restored, beside]
    return _distinct(np.r_[own, found[~_are_among(found, own, sfreq)]], sfreq)


def _are_among(beats: Listed, others: Listed, sfreq: float) -> np.ndarray:
    near = others[:, :1] + SAME_BEAT_SECONDS * sfreq * np.array([-1, 1])
    return spans.contains(spans.union(spans.as_spans(near.round())), beats[:, 0])


def _unknown(recording: Recording, pick: int, shown: _Shown, account: Account) -> Spans:
    """Where beats may be lacking: gaps that got no fill with beats, and stretches without any."""
    channel = recording.channels[pick]
    margin = round(_EDGE_SECONDS * channel.sfreq) * np.array([-1, 1])
    beatless = account.unfilled
    if set(+account.methods) - {methods.AUTO[channel.kind]}:
        beatless = spans.difference(account.gaps, spans.union(*account.listed))
    return spans.union(beatless + margin, shown.without_beats, _borders(recording, pick))


def _borders(recording: Recording, pick: int) -> Spans:
    return recording.segments(pick)[1:, :1] + np.array([0, 1])


def _estimated(recording: Recording, pick: int) -> Spans:
    return recording.estimated.get(pick, spans.as_spans())


def _distinct(beats: Listed, sfreq: float) -> Listed:
    """In the order of time, and without the second of two that are one beat."""
    beats = beats[np.argsort(beats[:, 0], kind="stable")]
    return beats[np.diff(beats[:, 0], prepend=-np.inf) > SAME_BEAT_SECONDS * sfreq]
