"""From a signal to its gaps."""

from jaxfill.detect.causes import (
    CLIPPED_BEATS,
    ESTIMATED,
    KEPT,
    PADDING,
    PAUSE,
    REFERENCE,
    SUSPECT,
    Findings,
    faults,
    unobserved,
)
from jaxfill.detect.reference import spread_by_reference
from jaxfill.detect.scan import LEVELS, survey

__all__ = [
    "CLIPPED_BEATS",
    "ESTIMATED",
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
    "unobserved",
]
