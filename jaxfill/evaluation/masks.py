"""What training and evaluation hide. Masks are drawn on the device, one window at a time.

Each channel draws from a key of its own, so padding a window with channels changes nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxfill.errors import InputError

WindowMask = Bool[Array, "channel time"]
Draw = Callable[[Array, WindowMask], WindowMask]  # from a key and what is missing already


def electrodes(*, least: float = 0.05, most: float = 0.1, partial: float = 0.0) -> Draw:
    """Hides a share of the recorded electrodes, between `least` and `most`, and at least one.

    A hidden electrode is lost for the whole window or, with the chance `partial`, for a span.
    """
    require_shares(least=least, most=most, partial=partial)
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

    return draw


MASKS: dict[str, Callable[..., Draw]] = {"electrodes": electrodes}


def require_shares(**shares: float) -> None:
    for name, share in shares.items():
        if not 0 <= share <= 1:
            raise InputError(f"masks.{name} must lie between 0 and 1, not {share}.")


def _by_channel(key: Array, channels: int, draws: int) -> Array:
    return jax.vmap(lambda row: jax.random.uniform(jax.random.fold_in(key, row), (draws,)))(
        jnp.arange(channels)
    )
