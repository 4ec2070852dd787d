"""A hidden semi-Markov model of beats, whose state is (time t of a beat, RR interval r before it).

    A[t, r] = closing[t, r] + opening[t - r, r] + log sum_q exp(A[t - r, q]) P(r | q)

That is the forward recursion (Rabiner 1989, Proc. IEEE 77(2), on explicit state durations), and
Viterbi's has the maximum for the sum. The two scores are the log-likelihoods of the samples that
belong to the beats at an interval's ends. A missing sample adds nothing, so in a gap only the
rhythm counts.

A *sure* interval is taken as given. It leaves nothing to compute within it, and it makes what
follows independent of what came before. So all stretches between sure intervals advance together.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from jaxfill.core import spans
from jaxfill.core.spans import Spans

SHARE_AFTER_BEAT = 0.6  # of an interval belongs to the beat that opens it, the rest to the next

_DOF = 4  # of Student's t for a sample, with which an ectopic beat or an artifact costs little
_NULL_SCALE = 0.7  # of Student's t with a variance near one: the model of a signal without beats
_CORE = (-25, 45)  # samples from a beat, within which one of another shape differs
_TILE = 256  # instants whose windows stay in the processor's cache
_PLAIN, _SHARP = np.float32(1), np.float64(12)  # powers, as high as the type's range allows
_NEVER = np.float32(-1e30)  # a log-probability; infinity would give NaN
_NEGLIGIBLE = -40.0

Scores = Float[np.ndarray, "row #interval"]
Intervals = Int[np.ndarray, " interval"]  # consecutive
Transitions = Float[np.ndarray, "interval interval"]  # log P(column | row)
Emissions = Float[np.ndarray, "feature offset"]  # the beat lies at the middle offset
Beats = Int[np.ndarray, " beat"]


def beat_scores(
    features: Float[np.ndarray, "feature time"],
    means: Emissions,
    scales: Emissions,
    intervals: Intervals,
    tempering: float,
    floors: Float[np.ndarray, " length"],
    times: Int[np.ndarray, " row"],
) -> tuple[Scores, Scores]:
    """What a beat at each of `times` adds to the interval that it opens, and to the one it closes.

    Both are log-likelihood ratios times `tempering`. Either side of a beat's core scores at least
    the instant's floor, as another shape would.
    """
    half, exponent = means.shape[1] // 2, (_DOF + 1) / 2
    offsets = np.arange(-(half * 2 // 3), half)
    padding = (0, 0), (-offsets[0], len(floors) - features.shape[1] + half)
    padded = np.pad(features.astype(np.float32), padding, constant_values=np.nan)
    null = np.nansum(np.log1p((padded / _NULL_SCALE) ** 2 / _DOF), axis=0)
    null += np.isfinite(padded).sum(axis=0) * np.log(_NULL_SCALE) / exponent
    windows, nulls = (sliding_window_view(x, len(offsets), axis=-1) for x in (padded, null))
    means, scales = means[:, -len(offsets) :], scales[:, -len(offsets) :]
    heights = scales ** (1 / exponent)
    curvatures = heights / (_DOF * scales**2)

    border = np.round(SHARE_AFTER_BEAT * intervals)[:, None]
    is_within = (offsets >= border - intervals[:, None]) & (offsets < border.clip(max=half - 1))
    weights = (tempering * exponent * is_within.T).astype(np.float32)
    parts = [
        slice(*x) for x in pairwise(offsets.searchsorted([-half, _CORE[0], 0, _CORE[1], half]))
    ]
    opening, closing = np.zeros((2, len(times), len(intervals)), np.float32)
    seen = np.r_[0, np.cumsum(np.isfinite(padded).any(axis=0))]
    reached = np.flatnonzero(seen[times + len(offsets)] > seen[times])
    for rows in np.split(reached, range(_TILE, len(reached), _TILE)):
        ratios, floor = nulls[times[rows]], floors[times[rows], None].astype(np.float32)
        for own, mean, height, curvature in zip(windows, means, heights, curvatures, strict=True):
            costs = own[times[rows]] - mean
            costs *= costs * curvature
            costs += height
            np.copyto(costs, 1, where=np.isnan(costs))
            ratios -= np.log(costs, out=costs)
        early, before, after, late = (ratios[:, part] @ weights[part] for part in parts)
        opening[rows] = np.maximum(after, floor) + late
        closing[rows] = np.maximum(before, floor) + early
    return opening, closing


class Lattice:
    """The instants that may have a beat. Each has a row, and depends only on earlier `steps`."""

    def __init__(
        self, is_allowed: Bool[np.ndarray, " time"], intervals: Intervals, sure: Spans
    ) -> None:
        """Each row of `sure` holds two beats in turn."""
        length, count, shortest = len(is_allowed), len(intervals), int(intervals[0])
        pinned, anchors = np.unique(sure), sure[:, 1]
        is_free = is_allowed & ~spans.to_mask(spans.union(sure), 0, length)
        is_pinned = np.bincount(pinned, minlength=length) > 0
        is_free &= ~ndimage.maximum_filter1d(is_pinned, 2 * shortest - 1)
        times = np.flatnonzero(is_free | is_pinned)
        depths = (times - np.r_[0, anchors][anchors.searchsorted(times)]) // shortest
        self.intervals, self.sure, self.length = intervals, sure, length
        self.times = times = times[np.argsort(depths, stable=True)]
        ends = np.unique(np.r_[0, np.cumsum(np.bincount(depths))]).tolist()
        self.steps = [slice(*pair) for pair in pairwise(ends)]
        self.rows = np.zeros(length, int)
        self.rows[times] = np.arange(len(times))
        self.anchors = self.rows[anchors]  # of each sure interval's second beat

        # A table of messages has these rows, then one for each anchor, one for all instants
        # before the first, and one for those without a beat.
        start = len(times) + len(sure)
        senders = np.full(length, start + 1)
        senders[times], senders[anchors] = self.rows[times], np.arange(len(times), start)
        senders = count * np.r_[senders[::-1], np.full(intervals[-1], start)].astype(np.int32)
        self.sources = sliding_window_view(senders, count)[length - 1 - times + shortest]
        since = times - np.r_[-intervals[-1], pinned][pinned.searchsorted(times)]
        near = np.flatnonzero(since < intervals[-1])
        is_skipping = intervals > since[near, None]
        self.sources[near] = np.where(is_skipping, count * (start + 1), self.sources[near])
        self.sources += np.arange(count)


class Model(NamedTuple):
    """Each score has a row for each of the lattice's."""

    lattice: Lattice
    opening: Scores
    closing: Scores
    transitions: Transitions

    def forward(self, product: "_LogProduct") -> Float[np.ndarray, "row interval"]:
        lattice, opening, closing, transitions = self
        alphas = np.empty(lattice.sources.shape, np.float32)
        rows, states = len(alphas), spans.lengths(lattice.sure) - lattice.intervals[0]
        messages = np.empty((rows + len(states) + 2, len(transitions)), np.float32)
        messages[rows:-2] = transitions[states] + opening[lattice.anchors]
        messages[-2], messages[-1] = product(np.zeros((1, len(transitions)), np.float32)), _NEVER
        for step in lattice.steps:
            own = np.add(messages.take(lattice.sources[step]), closing[step], alphas[step])
            np.add(product(own), opening[step], messages[step])
        return alphas

    def best_path(self, end: range) -> Beats:
        """Viterbi's. The last beat lies in `end`, and the first before sample 0."""
        lattice, columns = self.lattice, self.transitions.T
        alphas, shortest = self.forward(_LogProduct(self.transitions, _SHARP)), lattice.intervals[0]
        ends = lattice.times[(lattice.times >= end.start) & (lattice.times < end.stop)]
        last, state = divmod(alphas[lattice.rows[ends]].argmax(), len(columns))
        beats = [ends[last]]
        while (time := beats[-1] - shortest - state) >= 0:
            beats.append(time)
            state = (alphas[lattice.rows[time]] + columns[state]).argmax()
        return np.array([time, *beats[::-1]])

    def score(self, beats: Beats) -> float:
        """The log-likelihood ratio of a path."""
        lattice, opening, closing, transitions = self
        rows, states = lattice.rows[beats[1:]], np.diff(beats) - lattice.intervals[0]
        samples = closing[rows, states].sum() + opening[rows[:-1], states[1:]].sum()
        rhythm = transitions[:, states[0]].max() + transitions[states[:-1], states[1:]].sum()
        return float(samples + rhythm)


class Chain:
    """The posterior, by forward-backward. The longest interval must fit after the last sample."""

    def __init__(self, model: Model) -> None:
        lattice, opening, closing, transitions = model
        self._lattice, self.intervals = lattice, lattice.intervals
        self.log_matrix = special.log_softmax(transitions, axis=1).astype(np.float32)
        product = _LogProduct(self.log_matrix, _PLAIN)
        self._alphas = model._replace(transitions=self.log_matrix).forward(product)
        self._betas = betas = np.empty_like(self._alphas)
        messages = np.full((len(betas) + len(lattice.sure) + 2, len(transitions)), _NEVER)
        messages[lattice.anchors] = -opening[lattice.anchors]  # their stretch ends there
        messages[lattice.rows[-self.intervals[-1] :]] = 0
        product = _LogProduct(self.log_matrix.T, _PLAIN)
        for step in reversed(lattice.steps):
            betas[step] = product(messages[step] + opening[step])
            messages.ravel()[lattice.sources[step]] = betas[step] + closing[step]

    def marginals(self) -> Float[np.ndarray, " time"]:
        """The probability of a beat at each instant."""
        lattice, joint = self._lattice, self._alphas + self._betas
        # Every path has one interval across each instant, so those sum to the stretch's evidence.
        last = np.arange(self.intervals[-1])
        across = joint[lattice.rows[last - len(last)]][last[:, None] < self.intervals]
        evidence = np.r_[joint[lattice.anchors].max(axis=1), special.logsumexp(across)]
        joint -= evidence[lattice.sure[:, 1].searchsorted(lattice.times), None].astype(np.float32)
        sums = np.exp(joint.clip(_NEGLIGIBLE, out=joint), out=joint).sum(axis=1)
        return np.bincount(lattice.times, sums, lattice.length)

    def paths(
        self, after: int, stop: int, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "path beat"]:
        """The beats after one instant, given a beat at `stop`. NaN pads each row at its end."""
        if stop <= max(after, 0):
            return np.zeros((count, 0))
        rows, times, beats = self._lattice.rows, np.full(count, stop), []
        weights, columns = self._betas[rows[stop]], self.log_matrix.T
        while (times > after).any():
            logits = self._alphas[rows[times.clip(0)]] + weights
            sums = np.cumsum(np.exp(logits - logits.max(axis=1, keepdims=True)), axis=1)
            states = np.sum(sums < rng.random((count, 1)) * sums[:, -1:], axis=1)
            times, weights = times - self.intervals[states], columns[states]
            beats.append(np.where(times > after, times, np.nan))
        return np.sort(np.reshape(beats, (-1, count)).T, axis=1)


class _LogProduct:
    """log(exp(p * logs) @ exp(p * log_matrix)) / p, in the precision of the power p.

    NumPy has no fast product that takes the maximum for the sum, but a high power comes near.
    """

    def __init__(self, log_matrix: Transitions, power: np.floating) -> None:
        # No product of two weights may be a subnormal number, which is slow.
        self._power, self._floor = power, np.log(np.finfo(power.dtype).tiny) / 2 + 1
        self._matrix = np.exp((power * log_matrix).clip(self._floor), dtype=power.dtype)

    def __call__(self, logs: Scores) -> Scores:
        top = np.maximum.reduce(logs, axis=1, keepdims=True)
        weights = self._power * (logs - top)
        sums = np.exp(np.maximum(weights, self._floor, out=weights), out=weights) @ self._matrix
        return np.log(sums, out=sums).astype(np.float32, copy=False) * float(1 / self._power) + top
