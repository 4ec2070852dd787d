"""Equal samples that are too many to be chance: flat, held, railed, clipped, or only padding."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core import spans
from jaxfill.core.events import PADDING
from jaxfill.core.recording import Recording, samples_of
from jaxfill.core.spans import Spans

_SHORTEST_RUN = 5
_SHORTEST_RAIL = 3
_LEAST_AT_RAIL = 6  # samples in all
_LEAST_VISITS = 3  # to a rail
_NEVER_BY_CHANCE = 2e-4  # the share of repeated samples, as far as so many samples can show

_LEVELS = 3  # below the extreme, with which it is compared
_PILE_UP = 3  # the top level of a sine wave has up to 2.4 times the samples of the next
_SAME = 1e-6  # of the channel's range; a computed signal repeats its values only to rounding
_TOP = 0.2  # of the range
_NEAREST = 1 << 12  # samples below the extreme that are looked at in each chunk

# Some writers hold the last value to the end of one block, and then add another of zeros.
_MOST_BLOCKS = 2


def may_be_stuck(signal: Float[np.ndarray, "channel time"]) -> Bool[np.ndarray, " channel"]:
    """False for the channels of a whole recording in which `StuckRuns` could find nothing."""
    same = signal[:, 1:] == signal[:, :-1]
    for _ in range(_SHORTEST_RUN - 2):
        same = same[:, 1:] & same[:, :-1]
    extremes = (np.fmin.reduce(signal, axis=1), np.fmax.reduce(signal, axis=1))
    at_rail = [np.sum(signal == value[:, None], axis=1) >= _SHORTEST_RAIL for value in extremes]
    return same.any(axis=1) | at_rail[0] | at_rail[1]


class StuckRuns:
    """Follows one channel chunk by chunk, so that a run may cross any number of chunks."""

    def __init__(self, shortest: int) -> None:
        self._shortest = max(shortest, _SHORTEST_RUN)
        self._runs = spans.as_spans()
        self._values = np.zeros(0)
        self._open = np.nan, 0  # value and start of the run that the last chunk ended in
        self._low, self._high = np.inf, -np.inf
        self._floor, self._ceiling = _Rail(), _Rail()
        self._seen = self._repeats = self._changes = 0

    def feed(self, samples: Float[np.ndarray, " time"], start: int, firsts: np.ndarray) -> None:
        """The next samples, with NaN in the known gaps. A segment begins at each of `firsts`."""
        last_value, last_start = self._open
        same = np.concatenate([[samples[0] == last_value], samples[1:] == samples[:-1]])
        same[firsts] = False
        # A lone repeat is only counted, unless the next or last chunk may continue it.
        longer = same.copy()
        longer[1:-1] &= same[:-2] | same[2:]
        repeats = spans.find(longer)
        runs, values = repeats + np.array([start - 1, start]), samples[repeats[:, 0]]
        if same[0]:
            runs[0, 0] = last_start
            earlier = self._runs[:, 0] != last_start
            self._runs, self._values = self._runs[earlier], self._values[earlier]
        stop = start + len(samples)
        self._open = samples[-1], runs[-1, 0] if same[-1] else stop - 1

        low, high = np.fmin.reduce(samples), np.fmax.reduce(samples)
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        self._ceiling.feed(samples, start, low, high)
        if low == self._low:
            self._floor.feed(-samples, start, -high, -low)
        seen, repeated = (int(np.count_nonzero(each)) for each in (np.isfinite(samples), same))
        self._repeats += repeated - spans.total(repeats[spans.lengths(runs) >= self._shortest])
        self._seen += seen
        self._changes += seen - repeated
        runs, values = np.concatenate([self._runs, runs]), np.concatenate([self._values, values])
        kept = spans.lengths(runs) >= np.where(
            self._at_rail(values), _SHORTEST_RAIL, self._shortest
        )
        self._runs, self._values = runs[kept], values[kept]

    def pass_over(self, samples: Float[np.ndarray, " time"]) -> None:
        """Takes only the range of a whole channel that cannot be stuck."""
        self._low, self._high = np.fmin.reduce(samples), np.fmax.reduce(samples)
        self._seen = int(np.count_nonzero(np.isfinite(samples)))

    @property
    def extent(self) -> float:
        """The range of the samples so far; NaN if they are too few to tell."""
        return float(self._high - self._low) if self._seen >= _SHORTEST_RUN else np.nan

    def faults(self) -> dict[str, Spans]:
        """The runs that are faults, by cause."""
        if not self._repeats + self._changes + len(self._runs):
            return {}
        # A quiet or coarsely stored channel repeats by chance, and needs a longer run as proof.
        rarity = -np.log((self._repeats + 1e-9) / (self._repeats + self._changes + 1))
        lengths = spans.lengths(self._runs)
        long = lengths >= max(self._shortest, 40 / rarity)
        flat = long & (self._values == 0)
        railed = ~flat & self._at_rail(self._values) & (lengths >= max(_SHORTEST_RAIL, 12 / rarity))
        for value, rail in ((self._low, self._floor), (self._high, self._ceiling)):
            # The top of a slow wave or two can be level for some samples.
            there = railed & (self._values == value)
            least = _LEAST_AT_RAIL if there.sum() >= _LEAST_VISITS else rail.pile
            railed &= ~there | long | (lengths[there].sum() >= least)
        causes = {"flat": flat, "railed": railed, "held": long & ~flat & ~railed}
        found = {cause: spans.union(self._runs[which]) for cause, which in causes.items()}
        by_chance = self._repeats + 1 > _NEVER_BY_CHANCE * self._changes
        brief = (rail.clipped(by_chance) for rail in (self._floor, self._ceiling))
        return found | {
            "clipped": spans.difference(spans.union(*brief), spans.union(*found.values()))
        }

    def _at_rail(self, values: np.ndarray) -> np.ndarray:
        return (values == self._low) | (values == self._high)


class _Rail:
    """Follows one channel's highest value chunk by chunk. Negate the samples for its lowest.

    Clipping that is too brief to make a run shows as many samples at exactly that value.
    """

    def __init__(self) -> None:
        self._value = -np.inf
        self._hits: list[Spans] = []
        self._below: Counter[int] = Counter()  # samples at the next levels, by rank

    def feed(
        self, samples: Float[np.ndarray, " time"], start: int, low: float, high: float
    ) -> None:
        """`low` and `high` are the extremes of these samples."""
        if high > self._value:
            self._value, self._hits, self._below = high, [], Counter()
        if high != self._value:
            return
        self._hits.append(start + spans.find(samples == high))
        # As a rule the next levels are near the top, where few samples are.
        same = _SAME * (high - low)
        counts = _top_levels(samples[samples > high - _TOP * (high - low)], high, same)
        if len(counts) <= _LEVELS:
            counts = _top_levels(samples, high, same)
        self._below.update(dict(enumerate(counts[:_LEVELS])))

    @property
    def pile(self) -> float:
        """So many samples at this value are far more than at those below, even if those are few."""
        return _PILE_UP * (max(self._below.values(), default=0) + 2)

    def clipped(self, repeats_by_chance: bool) -> Spans:
        """Where the channel is at this value, if that is too often for chance."""
        hits = spans.union(*self._hits)
        usual = max(self._below.values(), default=np.inf)
        is_piled_up = spans.total(hits) >= max(_PILE_UP * usual, self.pile * repeats_by_chance)
        is_often = len(hits) >= _LEAST_VISITS * (1 + repeats_by_chance)
        return hits if is_piled_up and is_often else spans.as_spans()


def _top_levels(samples: Float[np.ndarray, " _"], high: float, same: float) -> list[int]:
    """How many samples lie at each of the levels below `high`, down to one more than is needed."""
    rest, counts = samples[samples < high], list[int]()
    rest = np.partition(rest, -_NEAREST)[-_NEAREST:] if len(rest) > _NEAREST else rest
    while len(rest) and len(counts) <= _LEVELS:
        lower = rest[rest < rest.max() - same]
        counts.append(len(rest) - len(lower))
        rest = lower
    return counts


def padding(recording: Recording, picks: Sequence[int], stuck: Sequence[Spans]) -> Spans:
    """The samples of these channels that were never acquired, and only fill up a file or a pause.

    `stuck` has the constant runs of each live one. Recordings that were joined or paused keep
    their padding, so the end of every stretch counts.
    """
    channel = recording.channels[picks[0]]
    declared = [event for event in recording.events if event.description.upper() == PADDING]
    pauses = spans.union(samples_of(declared, channel))
    # MNE-Python's marks miss the first or the last blank sample of EGI's and Blackrock's pauses.
    beside = [at for at in (pauses - [1, 0]).ravel().tolist() if 0 <= at < channel.n_samples]
    blank = [at for at in beside if not recording.source.read(picks, at, at + 1).any()]
    found = [spans.union(pauses, spans.as_spans(np.c_[blank, blank] + [0, 1]))]
    if stuck and len(recording.layout or ()) != 3:
        for start, stop in (
            stretch
            for segment in recording.segments(picks[0]).tolist()
            for stretch in spans.difference(spans.as_spans(segment), found[0]).tolist()
        ):
            last = [spans.within(runs, start, stop)[-1:] for runs in stuck]
            if all(len(run) and run[0, 1] == stop for run in last):
                onset = max(int(run[0, 0]) for run in last)
                if stop - onset <= _MOST_BLOCKS * recording.block_seconds * channel.sfreq:
                    found.append(spans.as_spans([onset, stop]))
    return spans.union(*found)


def without(runs: Spans, padded: Spans) -> Spans:
    """A real sample or two may equal the padding beside them, and are no run without it."""
    rest = spans.difference(runs, padded)
    is_cut = np.isin(rest, padded).any(axis=1)
    return rest[~is_cut | (spans.lengths(rest) >= _SHORTEST_RUN)]
