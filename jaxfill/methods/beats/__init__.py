"""ECG and PPG from the recording's own beats."""

from jaxfill.methods.beats.method import Beats

__all__ = ["Beats"]
