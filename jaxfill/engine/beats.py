"""Every beat of a repaired recording: the observed ones, and those that a fill restored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxfill.core import progress, runtime, spans, threads, workers
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.engine.chunks import is_worth_workers
from jaxfill.engine.group import Group, with_companions
from jaxfill.engine.outcome import BESIDE_SECONDS, Outcome
from jaxfill.methods.base import Companion, Sensors
from jaxfill.methods.beats import Beats
from jaxfill.numerics.signals import Signal

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_SECONDS, _CONTEXT_SECONDS = 240.0, 10.0
_SAME_BEAT_SECONDS = 0.15

Listed = Float[np.ndarray, "_ 2"]  # the sample and the confidence of each beat


@dataclass
class ObservedBeats:
    """A repair reads only around its gaps, so the rest is read when the beats are asked for."""

    groups: Sequence[Group]
    n_jobs: int | None

    @cached_property
    def by_pick(self) -> dict[int, Listed]:
        found: dict[int, Listed] = {}
        with runtime.repairing, threads.limited(self.n_jobs):
            for group in self.groups:
                if group.sensors.kind in HEART_KINDS:
                    own = _in_group(with_companions(group, self.groups, Beats()))
                    found |= dict.fromkeys(group.picks, own)
        return found


def _in_group(group: Group) -> Listed:
    sfreq, blocks = group.sensors.sfreq, []
    context = round(_CONTEXT_SECONDS * sfreq)
    for first, last in group.segments.tolist():
        for start, stop in spans.cut(
            spans.as_spans([first, last]), _BLOCK_SECONDS * sfreq
        ).tolist():
            blocks.append((max(start - context, first), start, stop, min(stop + context, last)))

    signals = ((group.read(a, b), group.read_companions(a, b)) for a, _, _, b in blocks)
    is_long = is_worth_workers(Beats(), [high - low for low, _, _, high in blocks])
    found = (workers if is_long else threads).in_order(partial(_listed, group.sensors), signals)
    parts, overlap = [np.zeros((0, 2))], _SAME_BEAT_SECONDS * sfreq / 2
    for (low, start, stop, _), own in zip(blocks, found, strict=True):
        progress.report("Finding beats", start / group.length)
        times = own[:, 0] + low
        parts.append(np.c_[times, own[:, 1]][(start - overlap <= times) & (times < stop + overlap)])
    beats = _distinct(np.concatenate(parts), sfreq)
    return beats[~spans.contains(spans.union(group.blackouts), beats[:, 0])]


def _listed(sensors: Sensors, block: tuple[Signal, Sequence[Companion]]) -> Listed:
    return Beats().listed(sensors, *block)


def table(
    recording: Recording, observed: ObservedBeats, outcomes: Sequence[Outcome]
) -> "pd.DataFrame":
    import pandas as pd

    names, rows = [], [np.zeros((0, 3))]
    for pick, found in sorted(observed.by_pick.items()):
        channel = recording.channels[pick]
        rows.append(_merged(found, outcomes[pick], channel.sfreq) / [channel.sfreq, 1, 1])
        names += [channel.name] * len(rows[-1])
    time, confidence, restored = np.concatenate(rows).T
    columns = {"time": time, "restored": restored > 0, "confidence": confidence}
    return pd.DataFrame({"channel": pd.Series(names, dtype=str), **columns})


def _merged(found: Listed, outcome: Outcome, sfreq: float) -> Float[np.ndarray, "_ 3"]:
    """Near a fill, the repair's own beats count, so that none is lost or doubled at its edges."""
    restored, beside = (np.reshape(each, (-1, 2)) for each in (outcome.beats, outcome.beats_beside))
    margin = round((BESIDE_SECONDS - _SAME_BEAT_SECONDS) * sfreq)
    listed = spans.union(*(each + np.array([-margin, margin]) for each in outcome.listed))
    found = found[~spans.contains(listed, found[:, 0])]
    if outcome.methods[Beats.name]:  # a lead that follows from the others has their beats
        restored = np.r_[restored, found[spans.contains(outcome.filled, found[:, 0])]]
    seen = np.r_[beside, found]
    seen = _distinct(seen[~spans.contains(outcome.gaps, seen[:, 0])], sfreq)
    every = np.r_[np.c_[seen, np.zeros(len(seen))], np.c_[restored, np.ones(len(restored))]]
    return _distinct(every, sfreq)


def _distinct(beats: np.ndarray, sfreq: float) -> np.ndarray:
    """In the order of time, and without the second of two that are one beat."""
    beats = beats[np.argsort(beats[:, 0], kind="stable")]
    return beats[np.diff(beats[:, 0], prepend=-np.inf) > _SAME_BEAT_SECONDS * sfreq]
