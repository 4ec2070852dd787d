"""Which window stands at each position of the training stream, and how it is cut.

Everything is a hash of the seed and a counter, so any position can be reached directly. The machine
has no say. A small set is shuffled whole. A large one is shuffled a hand of shards at a time, so
that its first batch, and a disk that cannot hold it, need only those.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxfill.training.selection import Selection

# A hand has about this many stored bytes, and at least this many shards. Both decide the order.
_HAND_BYTES, _HAND_SHARDS = 8e9, 16
_LEAST_TURNS = 1024  # that are worked out at once
_WINDOW, _SHARD, _COHORT, _CHANNEL, _START, _SIGN = range(6)  # what a hash is for

Indices = Int[np.ndarray, " n"]


class Draws(NamedTuple):
    window: Indices  # among those of the split
    channel: Indices  # among the participant's used ones, if each is a signal of its own
    start: Indices  # samples
    flipped: Bool[np.ndarray, " n"]

    def part(self, rows: slice) -> "Draws":
        return Draws(*(each[rows] for each in self))


class Order:
    """Lanes take turns, and each goes through its windows again and again, shuffled anew.

    A lane is a participant if the stream is balanced, and otherwise there is one for all windows.
    Lanes that begin in more shards than a hand has form cohorts, which follow each other. A round
    gives every lane the same number of turns.
    """

    def __init__(self, selection: Selection, seed: int, balanced: bool, flip: bool) -> None:
        self._selection, self._seed, self._flip = selection, seed, flip
        own = [np.arange(x.start, x.stop) for x in selection.ranges("train").values()]
        windows = np.concatenate(own)
        self._lanes = own if balanced else [windows]
        self._shard_of = functools.partial(selection.corpus.shard_of, "train")
        shards = len(np.unique(self._shard_of(windows)))
        size = len(windows) * selection.stored_bytes
        hand = max(_HAND_SHARDS, math.ceil(shards * _HAND_BYTES / size))
        self._homes = self._shard_of(np.array([lane[0] for lane in self._lanes]))
        homes = len(np.unique(self._homes))
        self._cohorts = math.ceil(homes / hand)
        self._lane_hand = shards if shards <= hand else max(hand * self._cohorts // homes, 1)
        turns = math.ceil(len(windows) / len(self._lanes))
        self._turns = turns if self._cohorts > 1 else max(turns, _LEAST_TURNS)
        self._round = functools.lru_cache(1)(self._windows_of_round)

    def at(self, positions: Indices) -> Draws:
        rounds, places = np.divmod(positions, self._turns * len(self._lanes))
        windows = np.empty(len(positions), np.int64)
        for number in np.unique(rounds).tolist():
            windows[rounds == number] = self._round(number)[places[rounds == number]]
        choices = self._selection.choices("train", windows)
        return Draws(
            windows,
            self._hash(_CHANNEL, positions) % choices,
            self._hash(_START, positions) % self._selection.starts,
            (self._hash(_SIGN, positions) % 2 == 1) & self._flip,
        )

    def _windows_of_round(self, number: int) -> Indices:
        turns = np.stack([self._turns_of(lane, number * self._turns) for lane in self._lanes])
        homes, home = np.unique(self._homes, return_inverse=True)
        cohort = _dealt(self._hash(_COHORT, number, homes), self._cohorts)[home]
        return np.concatenate([turns[cohort == each].T.ravel() for each in range(self._cohorts)])

    def _turns_of(self, lane: Indices, first: int) -> Int[np.ndarray, " turn"]:
        epochs = np.arange(first // len(lane), (first + self._turns - 1) // len(lane) + 1)[:, None]
        shards, shard = np.unique(self._shard_of(lane), return_inverse=True)
        hands = _dealt(self._hash(_SHARD, epochs, shards), math.ceil(len(shards) / self._lane_hand))
        shuffled = lane[np.lexsort((self._hash(_WINDOW, epochs, lane), hands[:, shard]))]
        return shuffled.ravel()[first % len(lane) :][: self._turns]

    def _hash(self, *counters: Any) -> np.ndarray:
        """63 bits, by SplitMix64's mixer. NumPy's generators give only consecutive numbers."""
        x = np.zeros(1, np.uint64)
        for counter in (self._seed, *counters):
            x = (x + np.asarray(counter).astype(np.uint64) + 1) * 0x9E3779B97F4A7C15
            x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9
            x = (x ^ x >> 27) * 0x94D049BB133111EB
            x ^= x >> 31
        return (x >> 1).astype(np.int64)


def _dealt(keys: Int[np.ndarray, "*rows item"], piles: int) -> Int[np.ndarray, "*rows item"]:
    """Each item's pile. The piles differ by one item at most."""
    return keys.argsort().argsort() % piles
