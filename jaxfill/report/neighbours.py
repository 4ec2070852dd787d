"""The channels that are shown beside a finding."""

from typing import NamedTuple

import numpy as np

from jaxfill.core import spans
from jaxfill.core.labels import HEART_KINDS, NEURAL_KINDS
from jaxfill.core.recording import Repaired
from jaxfill.report.findings import Finding

_COUNT = 4
_PIECES, _PIECE_SAMPLES = 8, 1024


class Beside(NamedTuple):
    picks: list[int]
    why: str


class Neighbours:
    def __init__(self, repaired: Repaired) -> None:
        self._repaired = repaired
        self._groups = {pick: group for group in repaired.original.groups() for pick in group}
        self._likeness: dict[int, np.ndarray] = {}
        # A channel that is mostly an estimate gives no independent comparison.
        earlier = repaired.original.estimated
        self._is_sound = [
            spans.total(spans.union(filled, left, earlier.get(pick, left)))
            <= repaired.original.channels[pick].n_samples / 2
            for pick, (filled, left) in enumerate(zip(repaired.filled, repaired.left, strict=True))
        ]

    def of(self, finding: Finding) -> Beside:
        picks, why = self._usual(finding.pick)
        if (partner := self.partner(finding)) is None:
            return Beside(picks, why)
        rest = [pick for pick in picks if pick != partner][: _COUNT - 1]
        return Beside([partner, *rest], f"its partner, and {why}")

    def partner(self, finding: Finding) -> int | None:
        """Of a bridged electrode: the one whose steps differ least from its own."""
        others = [pick for pick in self._groups[finding.pick] if pick != finding.pick]
        if finding.cause != "bridged" or not others:
            return None
        stop = min(finding.stop, finding.start + _PIECE_SAMPLES)
        signal = self._repaired.original.source.read([finding.pick, *others], finding.start, stop)
        apart = np.ma.masked_invalid(np.diff(signal[1:] - signal[0]))
        return others[int(np.ma.median(abs(apart), axis=1).argmin())]

    def _usual(self, pick: int) -> Beside:
        channels, group = self._repaired.original.channels, self._groups[pick]
        others = [other for other in group if other != pick and self._is_sound[other]]
        own, placed = channels[pick], [other for other in others if channels[other].position]
        if own.kind in NEURAL_KINDS and own.position and placed:
            places = np.array([channels[other].position for other in placed])
            order = np.argsort(np.linalg.norm(places - own.position, axis=1), kind="stable")
            return Beside([placed[at] for at in order[:_COUNT]], "the nearest electrodes")
        if len(others) > _COUNT:
            likeness = dict(zip(group, self._correlations(group)[group.index(pick)], strict=True))
            others.sort(key=lambda other: -likeness[other])
            why = "the most correlated channels" if likeness[others[0]] else "other channels"
            return Beside(others[:_COUNT], why)
        # A pulse shows whether the heart beat while the ECG was out, and the other way round.
        others += [
            other
            for other, channel in enumerate(channels)
            if {own.kind, channel.kind} <= set(HEART_KINDS)
            and other not in group
            and self._is_sound[other]
        ]
        return Beside(others[:_COUNT], "the other channels")

    def _correlations(self, group: list[int]) -> np.ndarray:
        """Of the signs of the steps, which neither a drift nor a glitch can sway."""
        if group[0] not in self._likeness:
            length = self._repaired.original.channels[group[0]].n_samples
            pieces = spans.cut(spans.as_spans([0, length]), _PIECE_SAMPLES)
            products = np.zeros((len(group), len(group)))
            lag = max(round(self._repaired.original.channels[group[0]].sfreq / 40), 1)
            for start, stop in pieces[:: -(-len(pieces) // _PIECES)].tolist():
                signal = self._repaired.blanked(group, start, stop)
                with np.errstate(invalid="ignore", over="ignore"):
                    steps = np.nan_to_num(np.sign(signal[:, lag:] - signal[:, :-lag]))
                products += steps @ steps.T
            sizes = np.sqrt(products.diagonal()).clip(1)
            self._likeness[group[0]] = np.abs(products) / np.outer(sizes, sizes)
        return self._likeness[group[0]]
