"""Artifacts in EEG and intracranial EEG. Every threshold is relative, so none needs a unit.

Surprise says where to look, and shape says whether it is a fault. What may be signal is reported
under one of the reasons in `causes.SUSPECT`, and stays.
"""

from collections.abc import Sequence

import numpy as np

from jaxfill.detect import channels, mains, pops, stretches
from jaxfill.detect.causes import SUSPECT
from jaxfill.detect.view import View
from jaxfill.detect.windows import Block, Flags, Signal
from jaxfill.methods import surprise


def find(signal: Signal, sfreq: float, on_scalp: bool, names: Sequence[str]) -> dict[str, Flags]:
    """By cause, and no sample has two. `signal` has NaN in its gaps, and gets more."""
    expectation = surprise.fit([signal], sfreq)
    if expectation is None:
        return {}
    free = ~np.isnan(signal)
    brief = {"glitch": surprise.glitches(expectation, signal)}
    signal[brief["glitch"]] = np.nan
    brief["pop"] = pops.find(Block(mains.split(signal, sfreq)[0], sfreq, 1.0))
    signal[brief["pop"]] = np.nan
    parts = list(brief.items())
    if view := View.of(signal, sfreq, on_scalp, names):
        whole = channels.find(view)
        skipped = np.zeros(view.hum.shape, bool)
        for cause, rows in whole.items():
            skipped[rows] |= cause not in SUSPECT
        parts += stretches.find(view, skipped).items()
        parts += [(cause, rows[:, None]) for cause, rows in whole.items() if rows.any()]
    found: dict[str, Flags] = {}
    for cause, flags in sorted(parts, key=lambda part: part[0] in SUSPECT):
        if (own := flags & free).any():
            found[cause] = own | found.get(cause, False)
            free &= ~own
    return found
