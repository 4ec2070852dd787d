"""Trains of beats, as paths through the states (beat time, last interval)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

AFTER_SHARE = 0.6  # of an interval belongs to the beat that opens it, the rest to the next
SHORTEST = 8  # samples in an interval; so many instants can be decided at once
_LONGEST = 512


@jax.jit
def interval_scores(
    features: Float[Array, "feature time"],
    means: Float[Array, "feature offset"],
    spreads: Float[Array, "feature offset"],
    intervals: Int[Array, " interval"],
) -> Float[Array, "time interval"]:
    """The log-likelihood of the observed samples in each interval that ends at each instant.

    `means` and `spreads` describe a beat around their middle. The errors are Student's, so that
    an odd beat or an artifact costs little, and are counted against a model without beats.
    """
    length, half = features.shape[1], means.shape[1] // 2

    def surprise(values: Array, spread: Array | float) -> Array:
        return jnp.log(spread) + 2.5 * jnp.log1p((values / spread) ** 2 / 4)

    padded = jnp.pad(features, ((0, 0), (half, half)), constant_values=jnp.nan)
    plain = surprise(padded, 0.7)

    def add_offset(total: Array, offset: Array) -> tuple[Array, Array]:
        values, null = (jax.lax.dynamic_slice_in_dim(x, offset, length, 1) for x in (padded, plain))
        gain = null - surprise(values - means[:, offset, None], spreads[:, offset, None])
        return total + jnp.nansum(gain, axis=0), total

    after = jax.lax.scan(add_offset, jnp.zeros(length), half + jnp.arange(half))[1]
    before = jax.lax.scan(add_offset, jnp.zeros(length), half - 1 - jnp.arange(half))[1]
    cut = jnp.round(AFTER_SHARE * intervals).astype(int)
    opened = jax.vmap(jnp.roll)(after[cut.clip(max=half - 1)], intervals)
    return (opened + before[(intervals - cut).clip(max=half - 1)]).T


def _sweep(
    scores: Float[Array, "time interval"],
    intervals: Int[Array, " interval"],
    leave: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The score of arriving at each instant by each interval, and of leaving it by each."""
    count = len(intervals)
    rows = jnp.arange(SHORTEST)[:, None] - intervals

    def block(ring: Array, job: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        time, own = job
        arriving = own + ring[(time + rows) % _LONGEST, jnp.arange(count)]
        leaving = leave(arriving)
        ring = jax.lax.dynamic_update_slice_in_dim(ring, leaving, time % _LONGEST, 0)
        return ring, (arriving, leaving)

    start = jnp.broadcast_to(leave(jnp.zeros((1, count))), (_LONGEST, count))
    jobs = jnp.arange(0, len(scores), SHORTEST), scores.reshape(-1, SHORTEST, count)
    arriving, leaving = jax.lax.scan(block, start, jobs)[1]
    return arriving.reshape(scores.shape), leaving.reshape(scores.shape)


@jax.jit
def _best_scores(scores: Array, transitions: Array, intervals: Array) -> Array:
    return _sweep(scores, intervals, lambda x: jnp.max(x[:, :, None] + transitions, axis=1))[0]


@jax.jit
def beat_chances(
    scores: Float[Array, "time interval"],
    transitions: Float[Array, "previous interval"],
    intervals: Int[Array, " interval"],
) -> Float[Array, " time"]:
    """The probability of a beat at each instant, over all trains (forward-backward)."""

    def summing(chances: Array) -> Callable[[Array], Array]:
        def leave(arriving: Array) -> Array:
            top = arriving.max(axis=1, keepdims=True)
            return top + jnp.log(jnp.exp(arriving - top) @ chances)

        return leave

    chances = jnp.exp(transitions) + 1e-20
    chances /= chances.sum(axis=1, keepdims=True)
    forward = _sweep(scores, intervals, summing(chances))[0]
    by_start = jax.vmap(jnp.roll, (1, 0), 1)(scores, -intervals)
    backward = _sweep(by_start[::-1], intervals, summing(chances.T))[1][::-1]
    # Every train has one interval that covers a given instant.
    ends = jnp.arange(_LONGEST)[:, None]
    joint = forward + backward
    total = jax.nn.logsumexp(joint[-_LONGEST:], where=ends < intervals)
    return jnp.exp(joint - total).sum(axis=1)


def best_path(
    scores: Float[Array, "time interval"] | np.ndarray,
    transitions: Float[np.ndarray, "previous interval"],
    intervals: Int[np.ndarray, " interval"],
    end: range,
) -> tuple[Int[np.ndarray, " beat"], float]:
    """The beats and their score. The last lies in `end`, and the first before sample 0."""
    best = np.asarray(_best_scores(scores, transitions.astype(np.float32), intervals))
    time, which = divmod(int(best[end.start : end.stop].argmax()), len(intervals))
    beats, score = [end.start + time], float(best[end.start + time, which])
    while beats[-1] >= 0:
        beats.append(beats[-1] - int(intervals[which]))
        which = int(np.argmax(best[max(beats[-1], 0)] + transitions[:, which]))
    return np.array(beats[::-1]), score
