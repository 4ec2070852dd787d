"""From a signal to its gaps."""

from jaxfill.detect.survey import LEVELS, Findings, survey

__all__ = ["LEVELS", "Findings", "survey"]
