"""What became of one channel's gaps, and how far to trust their fills."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core import spans
from jaxfill.core.spans import Spans
from jaxfill.detect import Findings
from jaxfill.methods import trust
from jaxfill.numerics.arrays import take

_BESIDE_SECONDS = 0.1  # so near a gap, part of a beat may be lost


@dataclass
class Account:
    found: Findings
    length: int  # of the channel, in samples
    epoch: int | None = None  # likewise, if the recording is made of epochs
    withheld: Spans = field(default_factory=spans.as_spans)  # not to be filled, whatever is offered
    earlier: Spans = field(default_factory=spans.as_spans)  # filled by an earlier repair
    left: dict[str, Spans] = field(default_factory=dict)  # by reason
    beats: list[tuple[float, ...]] = field(default_factory=list)  # as in `HeartFill`
    beats_beside: list[tuple[float, ...]] = field(default_factory=list)  # observed, near a fill
    listed: list[Spans] = field(default_factory=list)  # the fills that named their beats
    unsure: dict[int, list[Spans]] = field(default_factory=dict)  # by `trust.WHY_LEFT`
    most_trust: float = np.nan  # NaN while no self-check vouches for the error bars
    spread: float | None = None  # of the logit of the trust, if the channel was never observed
    _filled: dict[str, list[Spans]] = field(default_factory=dict)  # by method
    _filled_count: int = 0

    def record(
        self,
        start: int,
        by_method: Mapping[str, Bool[np.ndarray, " time"]],
        std: np.ndarray | None,
        terms: Float[np.ndarray, "3 time"],
    ) -> None:
        for name, mask in by_method.items():
            self._filled.setdefault(name, []).append(start + spans.find(mask))
        known = np.logical_or.reduce(list(by_method.values()))
        self._filled_count += int(np.count_nonzero(known))
        gaps = self._parts[0]
        low = np.searchsorted(gaps[:, 1], start, side="right")
        high = np.searchsorted(gaps[:, 0], start + len(known))
        places = np.flatnonzero(known)
        counted, at = np.empty((4, len(places))), slice(None) if known.all() else places
        counted[:3], counted[3] = take(terms, at), 0 if std is None else std[at] ** 2
        counted[:3, np.flatnonzero(~np.isfinite(counted[:3].sum(axis=0)))] = 0
        self._sums[:, low:high] += spans.sums(counted, places.searchsorted(gaps[low:high] - start))

    def record_beats(self, start: int, beats: np.ndarray, filled: np.ndarray, sfreq: float) -> None:
        """`beats` are those of a chunk, of which `filled` marks the part from `start` on."""
        fills, margin = spans.find(filled), round(_BESIDE_SECONDS * sfreq)
        is_inside = spans.contains(fills, beats[:, 0])
        near = spans.union(fills + np.array([-margin, margin]))
        is_near = spans.contains(near, beats[:, 0])
        self.listed.append(start + fills)
        for own, chosen in ((self.beats, is_inside), (self.beats_beside, is_near & ~is_inside)):
            own += [(start + at, *rest) for at, *rest in beats[chosen].tolist()]

    def withhold(self, reason: str, where: Spans) -> None:
        self.withheld = spans.union(self.withheld, where)
        self.leave(reason, where)

    def withdraw(self, reason: str, where: Spans) -> None:
        """Leaves gaps that were filled."""
        self._filled = {
            name: [spans.difference(spans.union(*rows), where)]
            for name, rows in self._filled.items()
        }
        self._filled_count = spans.total(self.filled)
        self.leave(reason, where)

    def leave(self, reason: str, where: Spans | None = None) -> None:
        """Gives a reason for the gaps, or those within `where`, that have no fill and no reason."""
        if self._filled_count < self._gap_count:
            rest = spans.difference(self.gaps, spans.union(self.filled, *self.left.values()))
            rest = rest if where is None else spans.intersection(rest, where)
            if len(rest):
                self.left[reason] = spans.union(rest, self.left.get(reason, rest))

    def by_cause(self, within: Spans) -> tuple[Spans, list[str]]:
        """The gaps in the order of time. In epochs, a gap ends where its epoch does."""
        starts, causes = self._starts
        rows = spans.split_at(spans.intersection(self.gaps, within), starts)
        rows = spans.split_every(rows, self.epoch) if self.epoch else rows
        return rows, causes[np.searchsorted(starts, rows[:, 0], side="right") - 1].tolist()

    def shares(self, fills: Spans) -> Float[np.ndarray, " gap"]:
        """Of the variance that is restored, for rows of `by_cause`. NaN where it is not known."""
        if self._gap_count == self.length:  # a dead channel is judged as a whole
            is_vague = self.explained_range and trust.is_vague(*self.explained_range)
            return np.full(len(fills), np.nan if is_vague else self._overall)
        owners = np.searchsorted(self._parts[0][:, 0], fills[:, 0], side="right") - 1
        return np.minimum(trust.shares(self._sums[:3, owners]), self.most_trust)

    def trust_in(self, fills: Spans) -> tuple[Float[np.ndarray, " gap"], np.ndarray]:
        """For rows of `by_cause`, and whether each has restored beats."""
        least = np.full(len(fills), np.inf)
        if self.beats and len(fills):
            times, confidences, _ = np.transpose(self.beats)
            owners = np.searchsorted(fills[:, 0], np.round(times), side="right") - 1
            np.minimum.at(least, owners.clip(0), confidences)
        has_beats = np.isfinite(least)
        return np.where(has_beats, least.clip(0, 1), self.shares(fills)), has_beats

    def less_trusted_than(self, least: float, spared: float) -> Spans:
        """Of the gaps that are longer than `spared`. An unknown trust counts as its lowest."""
        fills = self.by_cause(self.filled)[0]
        lowest = (self.explained_range or [0])[0]
        poor = spans.union(fills[np.nan_to_num(self.trust_in(fills)[0], nan=lowest) < least])
        return spans.difference(poor, self.gaps[spans.lengths(self.gaps) <= spared])

    @property
    def methods(self) -> Counter[str]:
        """The samples that each has filled."""
        return Counter({name: sum(map(spans.total, rows)) for name, rows in self._filled.items()})

    @property
    def typical_error(self) -> float | None:
        """The root mean square of `std` over the filled samples."""
        has_fill = spans.overlaps(self.filled, self._parts[0]) > 0
        squares = self._sums[3, has_fill].sum()
        return float(np.sqrt(squares / self._filled_count)) if squares else None

    @property
    def explained(self) -> float | None:
        """The mean of the gaps' shares, by their lengths."""
        if not self._filled_count:
            return None
        fills = self.by_cause(self.filled)[0]
        known = np.isfinite(shares := self.shares(fills))
        weights = spans.lengths(fills)[known]
        return float(np.average(shares[known], weights=weights)) if known.any() else None

    @property
    def explained_range(self) -> tuple[float, float] | None:
        is_known = np.isfinite(self._overall)
        return trust.interval(self._overall, self.spread) if self.spread and is_known else None

    @cached_property
    def gaps(self) -> Spans:
        return spans.union(*self.found.values())

    @property
    def filled(self) -> Spans:
        return spans.union(*(part for rows in self._filled.values() for part in rows))

    @property
    def estimated(self) -> Spans:
        return spans.union(self.filled, self.earlier)

    @property
    def unobserved(self) -> Spans:
        return spans.union(self.gaps, self.earlier)

    @property
    def unfilled(self) -> Spans:
        return spans.union(*self.left.values())

    @property
    def _overall(self) -> float:
        share = trust.shares(self._sums[:3].sum(axis=1, keepdims=True))[0]
        return float(np.minimum(share, self.most_trust))

    @cached_property
    def _gap_count(self) -> int:
        return spans.total(self.gaps)

    @cached_property
    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Of all findings in the order of time, and the cause of each."""
        starts = np.concatenate([spans.as_spans(), *self.found.values()])[:, 0]
        causes = np.array([cause for cause, own in self.found.items() for _ in own], object)
        return np.sort(starts), causes[np.argsort(starts)]

    @cached_property
    def _parts(self) -> tuple[Spans, list[str]]:
        return self.by_cause(self.gaps)

    @cached_property
    def _sums(self) -> Float[np.ndarray, "4 gap"]:
        """The terms of the trust, and the square of `std`."""
        return np.zeros((4, len(self._parts[0])))
