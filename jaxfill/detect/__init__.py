"""From a signal to its gaps."""

from jaxfill.detect.scan import LEVELS, Findings, survey

__all__ = ["LEVELS", "Findings", "survey"]
