"""What training hides. Masks are drawn on the device, one window at a time.

Each channel draws from a key of its own, so padding a window with channels changes nothing.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Int

from jaxfill.core.errors import InputError
from jaxfill.io import patterns as pattern_files

WindowMask = Bool[Array, "channel time"]
# From a key and what is missing already. It is a pytree, so its arrays are arguments of a step.
Draw = Partial


def electrodes(*, least: float = 0.05, most: float = 0.1, partial: float = 0.0) -> Draw:
    """Hides a share of the recorded electrodes, between `least` and `most`, and at least one.

    A hidden electrode is lost for the whole window or, with the chance `partial`, for a span.
    """
    _require_shares(least=least, most=most, partial=partial)
    if least > most:
        raise InputError(f"masks.least ({least}) must not exceed masks.most ({most}).")

    def draw(key: Array, missing: WindowMask) -> WindowMask:
        share_key, channel_key = jax.random.split(key)
        lot, chance, *ends = _by_channel(channel_key, len(missing), 4).T
        present = ~missing.all(axis=1)
        share = jax.random.uniform(share_key, minval=least, maxval=most)
        count = jnp.maximum(jnp.round(share * present.sum()), 1)
        chosen = jnp.where(present, lot, jnp.inf).argsort().argsort() < count
        time = (jnp.arange(missing.shape[1]) + 0.5) / missing.shape[1]
        in_span = (time < ends[0][:, None]) != (time < ends[1][:, None])
        return chosen[:, None] & (in_span | (chance >= partial)[:, None]) & ~missing

    return Partial(draw)


def transient(*, share: float = 0.3, block: int = 5) -> Draw:
    """Lost packets: each aligned block of samples is hidden with the chance `share`."""
    _require_shares(share=share)
    if block < 1:
        raise InputError(f"masks.block must be at least 1, not {block}.")

    def draw(key: Array, missing: WindowMask) -> WindowMask:
        channels, length = missing.shape
        lost = _by_channel(key, channels, -(-length // block)) < share
        return lost[:, jnp.arange(length) // block] & ~missing

    return Partial(draw)


def extended(*, share: float = 0.3) -> Draw:
    """One gap in each channel, of `share` of the window."""
    _require_shares(share=share)

    def draw(key: Array, missing: WindowMask) -> WindowMask:
        channels, length = missing.shape
        size, time = round(share * length), jnp.arange(length)
        start = jnp.floor(_by_channel(key, channels, 1) * (length - size + 1))
        return (start <= time) & (time < start + size) & ~missing

    return Partial(draw)


def patterns(*, path: str = "") -> Draw:
    """Real gaps, from a CSV file. A shorter window gets a random part, and a longer one repeats."""
    if not path:
        raise InputError(
            "Name a file of patterns, as in --config.masks.path=missing_ppg_train.csv."
        )
    rows = pattern_files.read(path)
    period = rows[0].length
    edges = np.full((len(rows), max(row.gaps.size for row in rows) + 1), period, np.int32)
    for own, row in zip(edges, rows, strict=True):
        own[: row.gaps.size] = row.gaps.ravel()

    def draw(edges: Int[Array, "pattern edge"], key: Array, missing: WindowMask) -> WindowMask:
        channels, length = missing.shape
        which, where = _by_channel(key, channels, 2).T
        chosen = jnp.asarray(edges)[(which * len(edges)).astype(int)]
        start = (where * (max(period - length, 0) + 1)).astype(int)
        time = (start[:, None] + jnp.arange(length)) % period
        passed = jax.vmap(partial(jnp.searchsorted, side="right"))(chosen, time)
        return (passed % 2 == 1) & ~missing

    return Partial(draw, edges)


MASKS: dict[str, Callable[..., Draw]] = {
    "electrodes": electrodes,
    "transient": transient,
    "extended": extended,
    "patterns": patterns,
}


def _require_shares(**shares: float) -> None:
    for name, share in shares.items():
        if not 0 <= share <= 1:
            raise InputError(f"masks.{name} must lie between 0 and 1, not {share}.")


def _by_channel(key: Array, channels: int, draws: int) -> Array:
    return jax.vmap(lambda row: jax.random.uniform(jax.random.fold_in(key, row), (draws,)))(
        jnp.arange(channels)
    )
