"""Every beat of a repaired recording: the observed ones, and those that a fill restored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxfill.core import blocks, progress, runtime, spans, threads, workers
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Channel, Recording
from jaxfill.engine.fill.account import BESIDE_SECONDS, Account
from jaxfill.engine.fill.chunks import is_worth_workers
from jaxfill.engine.read.group import Group, with_companions
from jaxfill.methods import table as methods
from jaxfill.methods.base import Companion, Method, Sensors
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
                    method = methods.default(group.sensors.kind)
                    own = _in_group(method, with_companions(group, self.groups, method))
                    found |= dict.fromkeys(group.picks, own)
        return found


def _in_group(method: Method, group: Group) -> Listed:
    sfreq = group.sensors.sfreq
    pieces = blocks.cut(group.segments, _BLOCK_SECONDS * sfreq, round(_CONTEXT_SECONDS * sfreq))
    signals = ((group.read(a, b), group.read_companions(a, b)) for a, _, _, b in pieces)
    is_long = is_worth_workers(method, [piece.high - piece.low for piece in pieces])
    listed = partial(_listed, method, group.sensors)
    found = (workers if is_long else threads).in_order(listed, signals)
    parts, overlap = [np.zeros((0, 2))], _SAME_BEAT_SECONDS * sfreq / 2
    for (low, start, stop, _), own in zip(pieces, found, strict=True):
        progress.report("Finding beats", start / group.length)
        times = own[:, 0] + low
        parts.append(np.c_[times, own[:, 1]][(start - overlap <= times) & (times < stop + overlap)])
    beats = _distinct(np.concatenate(parts), sfreq)
    return beats[~spans.contains(spans.union(group.blackouts), beats[:, 0])]


def _listed(method: Method, sensors: Sensors, block: tuple[Signal, Sequence[Companion]]) -> Listed:
    return method.listed(sensors, *block)


def table(
    recording: Recording, observed: ObservedBeats, accounts: Sequence[Account]
) -> "pd.DataFrame":
    import pandas as pd

    names, rows = [], [np.zeros((0, 3))]
    for pick, found in sorted(observed.by_pick.items()):
        channel = recording.channels[pick]
        rows.append(_merged(found, accounts[pick], channel) / [channel.sfreq, 1, 1])
        names += [channel.name] * len(rows[-1])
    time, confidence, restored = np.concatenate(rows).T
    columns = {"time": time, "restored": restored > 0, "confidence": confidence}
    return pd.DataFrame({"channel": pd.Series(names, dtype=str), **columns})


def _merged(found: Listed, account: Account, channel: Channel) -> Float[np.ndarray, "_ 3"]:
    """Near a fill, the repair's own beats count, so that none is lost or doubled at its edges."""
    sfreq = channel.sfreq
    restored, beside = (np.reshape(each, (-1, 2)) for each in (account.beats, account.beats_beside))
    margin = round((BESIDE_SECONDS - _SAME_BEAT_SECONDS) * sfreq)
    listed = spans.union(*(each + np.array([-margin, margin]) for each in account.listed))
    found = found[~spans.contains(listed, found[:, 0])]
    # A lead that follows from the others has their beats.
    if account.methods[methods.AUTO[channel.kind]]:
        restored = np.r_[restored, found[spans.contains(account.filled, found[:, 0])]]
    seen = np.r_[beside, found]
    seen = _distinct(seen[~spans.contains(account.gaps, seen[:, 0])], sfreq)
    every = np.r_[np.c_[seen, np.zeros(len(seen))], np.c_[restored, np.ones(len(restored))]]
    return _distinct(every, sfreq)


def _distinct(beats: np.ndarray, sfreq: float) -> np.ndarray:
    """In the order of time, and without the second of two that are one beat."""
    beats = beats[np.argsort(beats[:, 0], kind="stable")]
    return beats[np.diff(beats[:, 0], prepend=-np.inf) > _SAME_BEAT_SECONDS * sfreq]
