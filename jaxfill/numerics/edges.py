"""The observed samples on either side of each gap."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

FAR = 1e9  # stands for the distance to an edge that does not exist


def neighbours_in_time(
    missing: Bool[Array, "channel time"],
) -> tuple[Int[Array, "channel time"], Int[Array, "channel time"]]:
    """Index of the last observed sample up to each one (or -1), and of the next (or `time`)."""
    length = missing.shape[1]
    time = jnp.arange(length)
    before = jax.lax.cummax(jnp.where(missing, -1, time), axis=1)
    after = jax.lax.cummin(jnp.where(missing, length, time), axis=1, reverse=True)
    return before, after


def edge_distances(
    missing: Bool[Array, "channel time"],
) -> tuple[Float[Array, "channel time"], Float[Array, "channel time"]]:
    """Samples back to the last observed one, and on to the next."""
    before, after = neighbours_in_time(missing)
    time = jnp.arange(missing.shape[1])
    return (
        jnp.where(before < 0, FAR, time - before),
        jnp.where(after >= missing.shape[1], FAR, after - time),
    )


def edge_values(
    signal: Float[Array, "channel time"], missing: Bool[Array, "channel time"]
) -> tuple[Float[Array, "channel time"], Float[Array, "channel time"]]:
    """The last observed value and the next; 0 where there is none."""
    known = jnp.where(missing, 0.0, signal)
    before, after = neighbours_in_time(missing)
    return (
        jnp.take_along_axis(known, before.clip(0), axis=1),
        jnp.take_along_axis(known, after.clip(None, signal.shape[1] - 1), axis=1),
    )


@jax.jit
def bridge(
    signal: Float[Array, "channel time"], missing: Bool[Array, "channel time"], memory: float
) -> Float[Array, "channel time"]:
    """Fills gaps with the mean of a process that forgets its value within `memory` samples."""
    back, on = (jnp.exp(-distance / memory) for distance in edge_distances(missing))
    last, following = edge_values(signal, missing)
    blend = last * back * (1 - on**2) + following * on * (1 - back**2)
    return jnp.where(missing, blend / jnp.maximum(1 - (back * on) ** 2, 1e-12), signal)
