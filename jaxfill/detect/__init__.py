"""From a signal to its gaps."""

from jaxfill.detect.causes import CLIPPED_BEATS, KEPT, PADDING, PAUSE, REFERENCE, SUSPECT
from jaxfill.detect.scan import LEVELS, Findings, faults, survey
from jaxfill.detect.spread import spread_by_reference

__all__ = [
    "CLIPPED_BEATS",
    "KEPT",
    "LEVELS",
    "PADDING",
    "PAUSE",
    "REFERENCE",
    "SUSPECT",
    "Findings",
    "faults",
    "spread_by_reference",
    "survey",
]
