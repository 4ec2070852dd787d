"""Keep glitches and artifacts that nobody marked out of a fit, and out of other channels' fills.

The samples themselves stay as they are. Only detection overwrites anything.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from jaxfill.core.labels import NEURAL_KINDS
from jaxfill.methods.base import Evidence, Missing, Sensors
from jaxfill.methods.gaussian import surprise
from jaxfill.methods.gaussian.surprise import Assessment, Expectation
from jaxfill.numerics.signals import Signal

FILL_THRESHOLD = 2 * surprise.THRESHOLD  # A fill loses a witness by every false alarm.
# A fit that never met a channel's usual bursts of muscle would trust that channel too much.
_FIT_THRESHOLD = 5 * surprise.THRESHOLD
_MOST_CHANNELS = 0.5  # What more of them share at an instant is likely in the lost one too.
_BESIDE_SECONDS = 1.0


def screened(evidence: Evidence) -> tuple[Evidence, Expectation | None]:
    """The evidence with NaN for its outliers, and what its calm stretches are like."""
    excerpts, expectation = without_outliers(evidence.sensors, evidence.excerpts)
    history = without_outliers(evidence.sensors, evidence.history)[0]
    return replace(evidence, excerpts=excerpts, history=history), expectation


def without_outliers(
    sensors: Sensors, excerpts: Sequence[np.ndarray]
) -> tuple[Sequence[np.ndarray], Expectation | None]:
    is_neural = sensors.kind in NEURAL_KINDS
    expectation = surprise.fit(excerpts, sensors.sfreq) if is_neural else None
    if expectation is None:
        return excerpts, None
    found = [surprise.outliers(expectation, excerpt, _FIT_THRESHOLD) for excerpt in excerpts]
    pairs = zip(excerpts, found, strict=True)
    return [np.where(odd, np.nan, x) if odd.any() else x for x, odd in pairs], expectation


def distrusted(seen: Assessment, signal: Signal, missing: Missing, sfreq: float) -> Missing:
    """The observed samples that a fill should not read."""
    if not seen.odd.any():
        return seen.glitches
    found, odd, damaged = seen.odd_samples(signal), seen.odd.any(axis=1), missing.any(axis=1)
    observed = len(missing) - missing[damaged].sum(axis=0, dtype=np.int32)
    found[odd] &= found[odd].sum(axis=0, dtype=np.int32) <= _MOST_CHANNELS * observed
    # A fill must join the channel's own samples, which may be those of a discharge.
    rows, width = odd & damaged, 2 * round(_BESIDE_SECONDS * sfreq) + 1
    found[rows] &= ~ndimage.maximum_filter1d(missing[rows], width)
    return found | seen.glitches
