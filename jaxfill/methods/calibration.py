"""The one factor on a method's error bars, which held-out samples gave for each kind of damage."""

from typing import Any

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float

from jaxfill.numerics.arrays import AnyArray, namespace
from jaxfill.numerics.pytrees import pytree

# What a missing sample has left to go on. A method is checked and calibrated on each apart.
CHANNEL = "channel"  # the channel was never observed
KNOWN_CHANNEL = "known channel"  # it is lost in this recording, but the fit saw it
SPAN = "span"  # other channels are observed meanwhile
BLACKOUT = "blackout"  # no channel is

Mask = Bool[AnyArray, "channel time"]
Rows = Bool[AnyArray, " channel"]


def damage_masks(
    missing: Mask, dead: Rows, unseen: Rows, blackout: Bool[AnyArray, " time"]
) -> dict[str, Mask]:
    """Sorts the missing samples by their damage. The fit saw no sample of an `unseen` channel.

    A dead channel during a blackout is of no damage, since it would blur the figures of both.
    """
    in_part = missing & ~dead[:, None]
    return {
        CHANNEL: (dead & unseen)[:, None] & ~blackout,
        KNOWN_CHANNEL: (dead & ~unseen)[:, None] & ~blackout,
        SPAN: in_part & ~blackout,
        BLACKOUT: in_part & blackout,
    }


@pytree("calibration")
class Calibration:
    scales: dict[str, Float[AnyArray, " channel"]]  # by damage
    unseen: Rows

    def scaled(self, std: Any, damages: dict[str, Mask], rows: Any = slice(None)) -> Any:
        """`std` and `damages` are of these `rows`. On the host, `std` is overwritten."""
        for damage, scales in self.scales.items():
            if is_lazy_array(std):
                std = namespace(std).where(damages[damage], std * scales[rows, None], std)
            else:
                np.multiply(std, scales[rows, None], out=std, where=damages[damage])
        return std
