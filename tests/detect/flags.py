"""What `survey` finds in an array, as masks."""

import numpy as np
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.detect import KEPT, PADDING, REFERENCE, survey
from jaxfill.engine.read import inputs


def masks(data, sfreq=None, names=None, kind=None, level="artifacts", learned=()):
    """A (channel, time) mask for each cause, those that are kept included."""
    recording = inputs.prepare(data, sfreq, kind, names, None, None, ())
    findings, length = survey(recording, level, learned), recording.channels[0].n_samples
    return {
        cause: np.array(
            [spans.to_mask(each.get(cause, spans.as_spans()), 0, length) for each in findings]
        )
        for cause in {cause for each in findings for cause in each}
    }


def faults(found):
    return {c: mask for c, mask in found.items() if c not in (*KEPT, PADDING, REFERENCE)}


def rows(found):
    return {cause: np.flatnonzero(mask.any(axis=1)).tolist() for cause, mask in found.items()}


def overwritten(found, shape):
    return np.any([np.zeros(shape, bool), *faults(found).values()], axis=0)


def near(damage, sfreq, seconds=0.5):
    """The damage and the margin that a user can spare on each side of it."""
    return ndimage.maximum_filter1d(damage, 2 * round(seconds * sfreq) + 1)
