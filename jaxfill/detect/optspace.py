"""The thresholds of Naik, Dehaene-Lambertz and Battaglia (2023), for filtered infant EEG in volts.

The paper leaves the jump's interval and the two averages open. Those are our reading.
"""

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.detect.windows import Block, Flags

_JUMP, _APART = 250e-6, 150e-6  # volts
_FAST_SECONDS, _SLOW_SECONDS = 0.02, 0.16
_DEVIATIONS = 10.0
_BAD_INSTANT = 0.75  # of the channels


def find(block: Block) -> dict[str, Flags]:
    signal = block.signal
    spread = (
        float(np.sqrt(np.mean(signal**2, where=~block.missing))) if not block.missing.all() else 0.0
    )
    if np.median(np.abs(signal)) > 0.05:
        raise InputError(
            "The optspace thresholds are in volts, and this EEG is far too large to be. Scale it, "
            "or use detect 'artifacts', which needs no unit."
        )
    bad = np.abs(np.diff(signal, prepend=signal[:, :1])) > _JUMP
    bad |= np.abs(block.smoothed(_FAST_SECONDS) - block.smoothed(_SLOW_SECONDS)) > _APART
    bad |= np.abs(signal) > _DEVIATIONS * spread
    return {"threshold": bad | ((bad | block.missing).mean(axis=0) > _BAD_INSTANT)}
