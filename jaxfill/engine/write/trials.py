"""How much of each trial, and of each condition, is an estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfill.core import spans
from jaxfill.core.events import REJECTED, SHARE_BLACKOUT, SHARE_FILLED, SHARE_LEFT
from jaxfill.core.labels import NEURAL_KINDS
from jaxfill.core.notes import Note
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.engine.fill.account import Account

Shares = dict[str, np.ndarray]  # by column, a value for each trial

_FADES = "A fill there has next to nothing to go on, and so shrinks an evoked response."
_FADES_SECONDS = 0.02  # A shorter loss of every channel is bridged at nearly full size.
# Conditions differ if one has this much more of its samples filled, and so many times as much.
_DIFFERENCE, _RATIO = 0.005, 1.5


@dataclass(frozen=True)
class Trials:
    """Over the neural channels, or over the others if there are none."""

    recording: Recording
    accounts: Mapping[int, Account]  # by channel index
    blackouts: Mapping[tuple[int, ...], Spans]  # by the indices of a group's channels
    are_neural: bool

    @classmethod
    def of(
        cls, recording: Recording, groups: Sequence[Sequence[int]], accounts: Sequence[Account]
    ) -> "Trials":
        neural = [picks for picks in groups if recording.channels[picks[0]].kind in NEURAL_KINDS]
        blackouts = {
            tuple(picks): reduce(spans.intersection, (accounts[pick].unobserved for pick in picks))
            for picks in neural or groups
        }
        own = {pick: accounts[pick] for picks in neural or groups for pick in picks}
        return cls(recording, own, blackouts, bool(neural))

    def of_epochs(self) -> Shares | None:
        """None unless the recording is made of epochs."""
        if len(shape := self.recording.layout or ()) != 3:
            return None
        edges = np.arange(shape[0] + 1) * shape[2] / self.recording.sfreq
        shares = self.within(np.c_[edges[:-1], edges[1:]])
        if self.recording.rejected is not None:
            shares[REJECTED] = np.isin(np.arange(shape[0]), self.recording.rejected)
        return shares

    def within(self, windows: Float[np.ndarray, "trial 2"]) -> Shares:
        """Each window is a start and a stop, in seconds."""

        def share(pick: int, rows: Spans) -> np.ndarray:
            samples = spans.as_spans(np.round(windows * self.recording.channels[pick].sfreq))
            return spans.overlaps(rows, samples) / spans.lengths(samples).clip(1)

        return {
            SHARE_FILLED: np.mean(
                [share(p, o.estimated) for p, o in self.accounts.items()], axis=0
            ),
            SHARE_LEFT: np.mean([share(p, o.unfilled) for p, o in self.accounts.items()], axis=0),
            SHARE_BLACKOUT: np.max(
                [share(p[0], rows) for p, rows in self.blackouts.items()], axis=0
            ),
        }

    def notes(self) -> list[Note]:
        """For the summary."""
        if shares := self.of_epochs():
            return self.notes_on(shares, self.recording.conditions)
        if not (lengths := self._faded()):
            return []
        text = (
            f"Every channel was out {len(lengths)} time{'s' * (len(lengths) > 1)}, for "
            f"{sum(lengths):.3g} s in all. {_FADES} With a max_gap of 0, such gaps are left, and "
            "their trials are dropped."
        )
        return [Note("blackouts", text)]

    def notes_on(self, shares: Shares, conditions: Sequence[str]) -> list[Note]:
        notes, count = _on_conditions(shares, conditions), len(shares[SHARE_FILLED])
        if self._faded() and (dark := np.count_nonzero(shares[SHARE_BLACKOUT])):
            notes["blackouts"] = (
                f"Every channel was out at once in {dark} of {count} trials. {_FADES} Drop those "
                f'trials with epochs["{SHARE_BLACKOUT} == 0"].'
            )
        # A channel that is left in every trial is in `bads`.
        if np.ptp(left := shares[SHARE_LEFT]):
            notes["left_in_trials"] = (
                f"{np.sum(left > left.min())} of {count} trials have gaps that were left, and that "
                f"keep their old values in MNE-Python. The metadata's {SHARE_LEFT} shows which."
            )
        if rejected := np.count_nonzero(shares.get(REJECTED, ())):
            notes["rejected_trials"] = (
                f"The reject log would drop {rejected} of {count} trials. They were repaired like "
                f'the others. Drop them with epochs["not {REJECTED}"].'
            )
        return list(map(Note._make, notes.items()))

    def _faded(self) -> list[float]:
        """The seconds of each blackout that was filled."""
        lengths: list[float] = []
        for picks, rows in self.blackouts.items() if self.are_neural else ():
            filled = spans.union(*(self.accounts[pick].estimated for pick in picks if len(rows)))
            sfreq = self.recording.channels[picks[0]].sfreq
            lengths += list(spans.lengths(spans.intersection(rows, filled)) / sfreq)
        return [length for length in lengths if length > _FADES_SECONDS]


def by_condition(shares: Shares, conditions: Sequence[str]) -> list[dict[str, Any]]:
    names = np.array(conditions or ["all"] * len(shares[SHARE_FILLED]))
    return [
        {
            "name": name,
            "trials": int(np.sum(names == name)),
            "filled": float(shares[SHARE_FILLED][names == name].mean()),
            "left": float(shares[SHARE_LEFT][names == name].mean()),
            "trials_with_blackout": int(np.count_nonzero(shares[SHARE_BLACKOUT][names == name])),
        }
        for name in sorted(set(names.tolist()))
    ]


def _on_conditions(shares: Shares, conditions: Sequence[str]) -> dict[str, str]:
    notes = {}
    ranked = sorted(by_condition(shares, conditions), key=lambda each: each["filled"])
    # What every trial has, such as a dead channel, must not hide a difference.
    low, high = (each["filled"] - shares[SHARE_FILLED].min() for each in (ranked[0], ranked[-1]))
    if high - low > _DIFFERENCE and high > _RATIO * low:
        most, least = (
            f"{e['filled']:.1%} of the samples of {e['name']}" for e in (ranked[-1], ranked[0])
        )
        notes["unequal_conditions"] = (
            f"The conditions differ in how much was filled: {most}, and {least}. A fill holds "
            "only what the other channels show of a response, so that can pass for an effect. "
            f"Check a contrast on trials that are alike in {SHARE_FILLED}."
        )
    return notes
