"""Findings, and those of their causes that other code must tell apart."""

from jaxfill.core.spans import Spans, as_spans, union

Findings = dict[str, Spans]  # of one channel, by cause; no sample has two

MARKED, INVALID = "marked", "invalid"  # the recording or the user says so
CERTAIN = (MARKED, INVALID, "flat", "held", "railed", "clipped")  # faults that need no judgement

# The rest are no faults, and their samples stay. These two are no signal, and teach nothing.
PADDING, REFERENCE = "padding", "reference"
ESTIMATED = "estimated"  # by an earlier repair. No fit or fill reads it.
CLIPPED_BEATS, PAUSE = "clipped beats", "pause"
# Why a stretch that stands out may be signal all the same.
RHYTHMIC, TRANSIENT, SHARED, UNUSUAL = "rhythmic", "transient", "shared", "unusual"
MAINS = "mains"  # hum, which is for a filter to remove
SUSPECT = (RHYTHMIC, TRANSIENT, SHARED, UNUSUAL, MAINS)
OVERRULED = "overruled"  # it looks like a fault, and the user keeps it
KEPT = (CLIPPED_BEATS, PAUSE, OVERRULED, *SUSPECT)  # real signal, as far as anybody knows


def faults(found: Findings) -> Findings:
    kept = (PADDING, REFERENCE, ESTIMATED, *KEPT)
    return {cause: rows for cause, rows in found.items() if cause not in kept}


def unobserved(found: Findings) -> Spans:
    return union(*faults(found).values(), found.get(ESTIMATED, as_spans()))
