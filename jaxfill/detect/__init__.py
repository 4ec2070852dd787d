"""From a signal to its gaps."""

from jaxfill.detect.scan import CLIPPED_BEATS, LEVELS, PADDING, REFERENCE, Findings, faults, survey

__all__ = ["CLIPPED_BEATS", "LEVELS", "PADDING", "REFERENCE", "Findings", "faults", "survey"]
