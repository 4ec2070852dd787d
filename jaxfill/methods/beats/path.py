"""Trains of beats, as paths through the states (beat time, last interval).

Time is cut into tiles of one size, which stay on the device. So any length needs one compilation.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxfill.numerics.linalg import full_precision

AFTER_SHARE = 0.6  # of an interval belongs to the beat that opens it, the rest to the next
SHORTEST = 8  # samples in an interval
TILE = 512  # instants; more than the longest interval
_UNROLLED = 16
_WORDS_PER_UNIT = 512

Tile = Float[Array, "tile interval"]
Intervals = Int[ArrayLike, " interval"]  # consecutive
Transitions = Float[np.ndarray, "previous interval"]  # log-probabilities


def interval_scores(
    features: Float[np.ndarray, "feature time"],
    means: Float[np.ndarray, "feature offset"],
    spreads: Float[np.ndarray, "feature offset"],
    intervals: Intervals,
    evidence: float,
    length: int,
) -> list[Tile]:
    """The log-likelihood of the observed samples in each interval that ends at each instant.

    `means` and `spreads` describe a beat around their middle. The errors are Student's, so that
    an odd beat or an artifact costs little, and are counted against a model without beats.
    """
    half, tiles = means.shape[1] // 2, []
    padding = (0, 0), (half, length - features.shape[1] + TILE + half)
    padded = np.pad(features.astype(np.float32), padding, constant_values=np.nan)
    opened: ArrayLike = np.zeros((half, TILE), np.float32)
    model = jax.device_put((means, spreads, intervals))
    for start in range(0, length, TILE):
        opened, tile = _scores(opened, padded[:, start : start + TILE + 2 * half], *model, evidence)
        tiles.append(tile)
    return tiles


@jax.jit
@full_precision
def _scores(
    earlier: Float[Array, "interval tile"],
    features: Float[Array, "feature time"],
    means: Array,
    spreads: Array,
    intervals: Array,
    evidence: float,
) -> tuple[Array, Tile]:
    """What a beat at each instant adds to the interval that it opens, and the whole scores."""
    half = means.shape[1] // 2
    offsets = jnp.arange(-(half * 2 // 3), half)
    seen, known = 1.0 * jnp.isfinite(features), jnp.nan_to_num(features)
    null = seen * (jnp.log(0.7) + 2.5 * jnp.log1p((known / 0.7) ** 2 / 4))

    def around(row: Array) -> Float[Array, "offset tile"]:
        return _rows_from(jnp.broadcast_to(row, (len(offsets), len(row))), half + offsets)

    gains = around(null.sum(axis=0))
    for values, mean, spread in zip(features, means, spreads, strict=True):
        mean, spread = (x[-len(offsets) :, None] for x in (mean, spread))
        own, sharpness, size = jax.lax.optimization_barrier(
            (around(values), 0.5 / spread, jnp.log(spread))
        )
        surprise = size + 2.5 * jnp.log(1 + ((own - mean) * sharpness) ** 2)
        gains -= jnp.where(jnp.isnan(own), 0.0, surprise)
    cut = jnp.round(AFTER_SHARE * intervals).astype(int)[:, None]
    opened = ((offsets >= 0) & (offsets < cut.clip(max=half - 1))) @ gains
    closed = ((offsets < 0) & (offsets >= cut - intervals[:, None])) @ gains
    shifted = _rows_from(jnp.concatenate([earlier, opened], axis=1), TILE - intervals)
    return opened, evidence * (shifted + closed).T


def _rows_from(rows: Float[Array, "row time"], starts: Array) -> Float[Array, "row tile"]:
    return jax.vmap(jax.lax.dynamic_slice_in_dim, (0, 0, None))(rows, starts, TILE)


def _sweep(
    past: Tile,
    scores: Tile,
    intervals: Array,
    at_once: int,
    step: Callable[..., tuple[Array, Array]],
) -> tuple[Tile, Tile]:
    """`step` turns what was passed on an interval ago, and the scores, into what to pass on and
    what to keep. No interval is shorter than `at_once`, so that many instants go together.
    """
    count = len(intervals)
    places = (TILE + jnp.arange(at_once)[:, None] - intervals) * count + jnp.arange(count)

    def block(passed: Array, job: tuple[Array, Array]) -> tuple[Array, Array]:
        time, own = job
        onward, kept = step(passed.at[places + time * count].get(mode="promise_in_bounds"), own)
        return jax.lax.dynamic_update_slice(passed, onward.ravel(), [(TILE + time) * count]), kept

    jobs = jnp.arange(0, TILE, at_once), scores.reshape(-1, at_once, count)
    passed, kept = jax.lax.scan(block, jnp.concatenate([past, past]).ravel(), jobs)
    return passed.reshape(2, TILE, count)[1], kept.reshape(TILE, count)


def _as_words(scores: Array) -> Array:
    """Log-probabilities in 16 bits. No transition is as unlikely as the least of them."""
    return jnp.round(scores.clip(-31) * _WORDS_PER_UNIT).astype(jnp.int16)


@functools.partial(jax.jit, static_argnums=4)
def _best_scores(
    past: Tile, scores: Array, transitions: Array, intervals: Array, at_once: int
) -> tuple[Tile, Tile]:
    moves = _as_words(transitions)

    def step(passed: Array, own: Array) -> tuple[Array, Array]:
        arriving = passed + own
        top = arriving.max(axis=1, keepdims=True)
        behind = _as_words(arriving - top)

        # In whole numbers and written out: XLA's CPU code for a maximum of floats is far slower.
        def best_of(group: Array, best: Array) -> Array:
            for i in (_UNROLLED * group + k for k in range(_UNROLLED)):
                best = jnp.maximum(best, jax.lax.dynamic_slice_in_dim(behind, i, 1, 1) + moves[i])
            return best

        worst = jnp.full(behind.shape, -(2**15), jnp.int16)
        best = jax.lax.fori_loop(0, -(-len(moves) // _UNROLLED), best_of, worst)
        return top + best / _WORDS_PER_UNIT, arriving

    return _sweep(past, jnp.broadcast_to(scores, past.shape), intervals, at_once, step)


@functools.partial(jax.jit, static_argnums=5)
@full_precision
def _summed_scores(
    past: Tile, scores: Tile, chances: Array, intervals: Array, backward: bool, at_once: int
) -> tuple[Tile, Tile]:
    def step(passed: Array, own: Array) -> tuple[Array, Array]:
        arriving = passed + ~backward * own
        top = arriving.max(axis=1, keepdims=True)
        leaving = top + jnp.log(jnp.exp(arriving - top) @ chances)
        return leaving + backward * own, jnp.where(backward, leaving, arriving)

    def in_turn(tile: Tile) -> Tile:
        return jnp.where(backward, tile[::-1], tile)

    passed, kept = _sweep(past, in_turn(scores), intervals, at_once, step)
    return passed, in_turn(kept)


@jax.jit
def _marginal(forward: Tile, backward: Tile, total: float) -> Float[Array, " tile"]:
    return jnp.exp(forward + backward - total).sum(axis=1)


def _at_once(intervals: np.ndarray) -> int:
    return 2 * SHORTEST if intervals[0] >= 2 * SHORTEST and len(intervals) > 48 else SHORTEST


def beat_chances(
    scores: Sequence[Tile], transitions: Transitions, intervals: np.ndarray
) -> Float[np.ndarray, " time"]:
    """The probability of a beat at each instant, over all trains (forward-backward)."""
    chances = np.exp(transitions) + 1e-20
    chances /= chances.sum(axis=1, keepdims=True)

    def swept(
        tiles: Sequence[Tile], matrix: np.ndarray, start: np.ndarray, back: bool
    ) -> list[Tile]:
        past: ArrayLike = np.broadcast_to(start.astype(np.float32), tiles[0].shape)
        model, kept = jax.device_put((matrix.astype(np.float32), intervals, back)), []
        for tile in tiles:
            past, own = _summed_scores(past, tile, *model, _at_once(intervals))
            kept.append(own)
        return kept

    forward = swept(scores, chances, np.log(chances.sum(axis=0)), False)
    backward = swept(scores[::-1], chances.T, np.zeros(1), True)[::-1]
    # Every train has one interval that covers a given instant.
    joint = (np.asarray(forward[-1]) + np.asarray(backward[-1]))[
        np.arange(TILE)[:, None] < intervals
    ]
    total = float(joint.max() + np.log(np.exp(joint - joint.max()).sum()))
    return np.concatenate([_marginal(*pair, total) for pair in zip(forward, backward, strict=True)])


def best_path(
    scores: Sequence[Tile] | Float[np.ndarray, "tiles tile 1"],
    transitions: Transitions,
    intervals: np.ndarray,
    end: range,
) -> tuple[Int[np.ndarray, " beat"], float]:
    """The beats and their score. The last lies in `end`, and the first before sample 0."""
    transitions = transitions.astype(np.float32)
    past: ArrayLike = np.broadcast_to(transitions.max(axis=0), (TILE, len(intervals)))
    model, tiles = jax.device_put((transitions, intervals)), []
    for tile in scores:
        past, own = _best_scores(past, tile, *model, _at_once(intervals))
        tiles.append(own)
    best = np.concatenate(tiles)
    time, which = divmod(int(best[end.start : end.stop].argmax()), len(intervals))
    beats, score = [end.start + time], float(best[end.start + time, which])
    while beats[-1] >= 0:
        beats.append(beats[-1] - int(intervals[which]))
        which = int((best[max(beats[-1], 0)] + transitions[:, which]).argmax())
    return np.array(beats[::-1]), score
