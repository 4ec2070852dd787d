"""Faults and artifacts of one instant, from the past alone. Arrays may be NumPy's or JAX's.

`stuck` finds equal samples that are too many to be chance. `watch` finds the channels that are loud
in a way that the others do not explain, by the rule of `methods/surprise.py`.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfill.methods.gaussian.causal import NEW_LEVEL, Channels, Flags
from jaxfill.methods.gaussian.causal_bars import Powers
from jaxfill.methods.surprise import THRESHOLD
from jaxfill.numerics.arrays import AnyArray, if_any, namespace
from jaxfill.numerics.leave_one_out import error_weights
from jaxfill.numerics.recursion import solve_positive, when_any

SOUND, SUDDEN, LOST = 0.0, 1.0, 2.0  # what `stuck` says of a sample

_PROOF = 25.0  # -log of the chance of so many repeats
_RAREST, _LEAST_TOGETHER = 7.0, 3  # -log of the chance of one repeat; channels
_STUCK_SECONDS, _CHANCE_SECONDS = 0.02, 2.0
_FIRST_CHANCE = 0.3  # of a repeat, as in a coarsely stored channel
_SUDDEN = 20.0  # usual steps
_DRIFT_HZ, _POWER_SECONDS, _PATIENCE_SECONDS = 0.7, 0.1, 1.0
_RIDGE, _LOUD, _OWN_SHARE = 0.02, 6.0, 0.3
_BAR = 2 * THRESHOLD  # The power of a tenth of a second varies more than that of a file's window.
_MOST = 4.0  # times a threshold, so that a channel is soon let go when its artifact ends


class Runs(NamedTuple):
    last: Channels  # the latest sample that was finite
    repeats: Channels  # of it
    is_stuck: Flags
    is_sound: Flags  # neither that nor missing
    chance: Channels  # of a repeat
    step: Channels  # the usual square of a step, over that of the channel's scale


class Judge(NamedTuple):
    """Predicts each channel from the others, leaving out those that are `unread`."""

    unread: Flags
    errors: Float[AnyArray, "channel channel"]
    variance: Powers


class Watch(NamedTuple):
    drift: Channels
    power: Powers  # over the judge's variance
    absent: Flags
    suspects: Flags
    odd: Flags
    calm: Flags
    patience: Channels  # the samples for which an artifact may yet last
    judge: Judge


def drift_pole(sfreq: float) -> float:
    """Of the running mean that `watch` takes off."""
    return math.exp(-2 * math.pi * _DRIFT_HZ / sfreq)


def start(
    mean: Channels, step: Channels, covariance: Float[np.ndarray, "channel channel"]
) -> tuple[Runs, Watch]:
    none = np.zeros(len(mean))
    no, power = none > 0, np.ones((2, len(mean)))
    runs = Runs(mean, none, no, no, none + _FIRST_CHANCE, step)
    return runs, Watch(none, power, ~no, no, no, no, none, _judge(covariance, no))


def stuck(runs: Runs, sample: Channels, scale: Channels, sfreq: float) -> tuple[Runs, Channels]:
    """The sample has NaN in its gaps. A `LOST` one condemns the rest of its run too."""
    xp, rate = namespace(sample), 1 / (_CHANCE_SECONDS * sfreq)
    seen, same, zero = ~xp.isnan(sample), sample == runs.last, sample == 0
    repeats, step = xp.where(same, runs.repeats + 1, 0), ((sample - runs.last) / scale) ** 2
    is_sudden = step > _SUDDEN**2 * runs.step
    rarity = -xp.log(runs.chance + math.exp(-_RAREST))
    is_stuck = (repeats * rarity > _PROOF) & (repeats >= _STUCK_SECONDS * sfreq)
    is_stuck |= (same & runs.is_stuck) | (zero & is_sudden)
    # A lost packet stops all channels at once, which is proof much sooner.
    if len(sample) >= _LEAST_TOGETHER:
        is_stuck |= (same | zero | ~seen).all() & (((repeats + zero) * seen) @ rarity > _PROOF / 2)
    is_sound = seen & ~is_stuck
    counts = is_sound & runs.is_sound
    return Runs(
        xp.where(seen, sample, runs.last),
        repeats,
        is_stuck & seen,
        is_sound,
        runs.chance + rate * counts * (same - runs.chance),
        xp.where(counts, runs.step + 2 * rate * (step - runs.step), runs.step),
    ), xp.where(is_sound, SUDDEN * (is_sudden & counts), LOST)


def watch(
    state: Watch,
    covariance: Float[AnyArray, "channel channel"],
    sample: Channels,
    verdict: Channels,
    is_far: Flags,
    usual: Powers,
    sfreq: float,
) -> Watch:
    """`covariance` is that of the channels less their drift, and `usual` the level of their power.

    An artifact that has calmed down lasts a little longer while its channel `is_far` from its fill.
    """
    xp, skipped = namespace(sample), verdict != SOUND
    fast = xp.where(skipped, 0, sample - state.drift)
    # A channel that returns with a new offset must first stay calm for a moment.
    moved = state.absent & (fast**2 > NEW_LEVEL**2 * state.judge.variance[1] * usual[1])
    drift, fast = state.drift + moved * fast, ~moved * fast
    doubted = moved & (2 * moved.sum() < (~skipped).sum())
    before = xp.where(doubted, _MOST * _BAR * usual, state.power)
    rate = ~skipped * (1 - math.exp(-1 / (_POWER_SECONDS * sfreq)))

    def measured(judge: Judge, suspects: Flags) -> tuple[Judge, Powers]:
        unread = skipped | suspects
        judge = when_any(unread != judge.unread, lambda _: _judge(covariance, unread), judge)
        now = xp.array([judge.errors @ fast, fast]) ** 2 / judge.variance
        return judge, before + rate * (now - before)

    def above(bar: AnyArray | float, judge: Judge, power: Powers, already: Flags) -> Flags:
        (surprise, loudness), (own, total) = power / usual, power * judge.variance
        begins = (surprise > bar) & (loudness > _LOUD) & (own > _OWN_SHARE * total)
        return begins | (already & (surprise > bar / 2) & (loudness > _LOUD / 2))

    def confirmed() -> tuple[Judge, Powers, Flags]:
        # The suspects are left out, and so are not held against their neighbours.
        judge, power = measured(first[0], suspects)
        # When the state of the brain changes, every channel is surprising.
        ranked = xp.sort(xp.where(skipped, np.inf, power[0] / usual[0]))
        bar = _BAR * xp.maximum(ranked[3 * (~skipped).sum() // 10], 1)
        odd = suspects & above(bar, judge, power, state.odd | doubted)
        most = _MOST * usual * xp.where(xp.arange(2)[:, None] == 0, bar, _LOUD)
        return judge, xp.where(odd, xp.minimum(power, most), power), odd

    first = measured(state.judge, state.suspects | doubted)
    suspects = above(_BAR, *first, state.suspects | doubted)
    judge, power, odd = if_any(suspects, confirmed, lambda: (*first, suspects))
    patience = xp.where(odd, _PATIENCE_SECONDS * sfreq, is_far * (state.patience - 1))
    odd, drift = odd | (patience > 0), drift + (1 - drift_pole(sfreq)) * fast
    calm = power[1] < _LOUD * usual[1]
    return Watch(drift, power, verdict == LOST, suspects, odd, calm, patience.clip(0), judge)


def _judge(covariance: Float[AnyArray, "channel channel"], unread: Flags) -> Judge:
    xp, total = namespace(unread), covariance.diagonal()
    read, eye = ~unread & ~unread[:, None], xp.eye(len(unread), dtype=covariance.dtype)
    # The ridge keeps an exact dependence from deciding everything.
    precision = solve_positive(xp.where(read, covariance + _RIDGE * total * eye, eye), eye)
    predictions = covariance @ (precision * read)
    errors = xp.where(unread[:, None], eye - predictions, error_weights(precision))
    return Judge(unread, errors, xp.array([(errors @ covariance * errors).sum(axis=1), total]))
