"""The order in which NAOMI fills, as a program of fixed length that is computed from the mask.

NAOMI stands at p, the last known sample, with the next known one at q. It fills p + s for the
largest power of two s with p + 2s <= q, from the backward state at p + 2s. To give the new sample
a backward state, that one is walked s steps to the left. So a filled sample waits, on the shelf of
its level log2(s), until the forward pass reaches it, and no two wait on one shelf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int


class Move(NamedTuple):
    """One round: it may fill a sample, then walk one step left, then advance one step right."""

    fills: Bool[Array, "*round"]
    level: Int[Array, "*round"]  # of the sample being filled or walked to
    target: Int[Array, "*round"]  # p + s
    source: Int[Array, "*round"]  # p + 2s
    source_shelf: Int[Array, "*round"]  # of the sample at `source`; -1 if it is no filled one
    walks: Bool[Array, "*round"]
    arrives: Bool[Array, "*round"]  # the walk reaches the filled sample
    advances: Bool[Array, "*round"]
    onto: Int[Array, "*round"]
    onto_shelf: Int[Array, "*round"]  # -1 if that sample was observed


def rounds(length: int, levels: int) -> int:
    """Enough for any mask: a step right for each sample, and the walks at each level."""
    return length if levels == 1 else length * (levels + 2) // 2 + 1


def program(missing: Bool[Array, " time"], levels: int) -> Move:
    length, sizes = len(missing), 2 ** jnp.arange(levels)
    # From each sample on, the first observed one; the end counts as observed.
    observed_at = jnp.append(jnp.where(missing, length, jnp.arange(length)), length)
    next_observed = jax.lax.cummin(observed_at, reverse=True)

    def shelf_of(waiting: Array, time: Array) -> Array:
        return jnp.where((waiting == time).any(), (waiting == time).argmax(), -1)

    def one_round(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Move]:
        here, waiting, level, steps_left = state

        def next_known() -> Array:
            return jnp.min(waiting, where=waiting > here, initial=length).clip(
                max=next_observed[here + 1]
            )

        fills = (steps_left == 0) & (next_known() > here + 1)
        level = jnp.where(fills, jnp.sum(here + 2 * sizes <= next_known()) - 1, level)
        target, source = here + sizes[level], here + 2 * sizes[level]
        source_shelf = shelf_of(waiting, source)
        waiting = jnp.where(fills & (jnp.arange(levels) == level), target, waiting)
        # Nothing is filled to the left of a step of one, so that needs no backward state.
        steps_left = jnp.where(fills & (level > 0), sizes[level], steps_left)
        walks, arrives = steps_left > 0, steps_left == 1
        advances = ~walks & (next_known() == here + 1) & (here + 1 < length)
        move = Move(
            *(fills, level, target, source, source_shelf, walks, arrives, advances),
            onto=here + 1,
            onto_shelf=shelf_of(waiting, here + 1),
        )
        return (here + advances, waiting, level, steps_left - walks), move

    start: tuple[Array, ...] = jnp.array(-1), jnp.full(levels, -1), jnp.array(0), jnp.array(0)
    return jax.lax.scan(one_round, start, length=rounds(length, levels))[1]
