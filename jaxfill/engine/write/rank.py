"""The number of dimensions that a repaired recording has of its own."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfill.core import spans
from jaxfill.core.labels import NEURAL_KINDS
from jaxfill.core.notes import Note, coded
from jaxfill.engine.fill.account import Account
from jaxfill.engine.read.group import Group

_KINDS = set(NEURAL_KINDS) - {"fnirs"}  # MNE-Python has several types for that
_PIECES, _SAMPLES_A_CHANNEL, _LEAST_SAMPLES_A_CHANNEL = 8, 40, 10
# A dimension that was taken out holds only rounding error, far below the last one that is left.
_DROP, _SMALL = 30.0, 1e-3


def of(groups: Sequence[Group], accounts: Sequence[Account]) -> dict[str, int]:
    """By kind. A channel counts if most of it was observed, and as far as those are independent."""
    ranks: dict[str, int] = {}
    for group in (group for group in groups if group.sensors.kind in _KINDS):
        gaps = {pick: accounts[pick].unobserved for pick in group.picks}
        picks = [pick for pick in gaps if spans.total(gaps[pick]) <= group.length / 2]
        steps = _steps(group, picks, spans.union(group.padding, *(gaps[pick] for pick in picks)))
        is_enough = picks and steps.shape[1] >= _LEAST_SAMPLES_A_CHANNEL * len(picks)
        kind = group.sensors.kind
        ranks[kind] = ranks.get(kind, 0) + (_numerical(steps) if is_enough else len(picks))
    return ranks


def notes_on(
    groups: Sequence[Group], accounts: Sequence[Account], ranks: dict[str, int]
) -> list[Note]:
    notes = []
    for kind, rank in ranks.items():
        own = [(accounts[p], g.length) for g in groups if g.sensors.kind == kind for p in g.picks]
        if any(spans.total(account.estimated) > length / 2 for account, length in own):
            notes.append(
                "A filled channel is a mix of the others, and in a draw of noise too, so it adds "
                f"no source: the rank of these {len(own)} {kind} channels is {rank}. Give that to "
                "ICA and to a covariance."
            )
    return coded("rank", notes)


def _steps(
    group: Group, picks: Sequence[int], gaps: np.ndarray
) -> Float[np.ndarray, "channel time"]:
    """Between instants that every channel observed, from all over the recording."""
    size = max(_SAMPLES_A_CHANNEL * len(picks) // _PIECES, 256)
    pieces = spans.cut(group.segments, size)
    pieces = pieces[spans.overlaps(gaps, pieces) < 0.9 * spans.lengths(pieces)]
    count = -(-_PIECES * size // max(int(spans.lengths(pieces).max(initial=1)), 1))
    parts = [np.zeros((len(picks), 0))]
    for start, stop in pieces[:: max(len(pieces) // count, 1)].tolist() if picks else ():
        signal = group.recording.source.read(picks, start, stop)
        parts.append(np.diff(signal[:, ~spans.to_mask(gaps, start, stop)]))
    return np.hstack(parts)


def _numerical(steps: Float[np.ndarray, "channel time"]) -> int:
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    # Each instant counts alike, so that no glitch makes the other dimensions look small.
    steps = steps / np.median(np.abs(steps), axis=1, keepdims=True).clip(
        1e-3 * np.abs(steps).mean() + 1e-300
    )
    steps /= np.linalg.norm(steps, axis=0).clip(1e-300)
    powers = np.linalg.eigvalsh(steps @ steps.T)[::-1]
    powers = powers[powers > 1e-11 * powers[0]]
    drops = (powers[:-1] > _DROP * powers[1:]) & (powers[1:] < _SMALL * powers.sum() / len(steps))
    return int(np.flatnonzero(drops)[0]) + 1 if drops.any() else len(powers)
