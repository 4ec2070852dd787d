"""Patterns of missingness from a user's own PPG: its poor beats count as gaps."""

from collections.abc import Iterator

from jaxfill.core import spans
from jaxfill.core.recording import Recording
from jaxfill.data_pipelines import ppg_quality
from jaxfill.detect import survey
from jaxfill.engine.read.group import Group
from jaxfill.io.patterns import Pattern
from jaxfill.numerics.resampling import rate_ratio, resample

_SFREQ, _LENGTH = 100, 30_000


def patterns(recording: Recording, channel: int) -> Iterator[Pattern | None]:
    """One for each whole five minutes, or None for those without a steady pulse."""
    group = Group.of(recording, [channel], survey(recording, "obvious"))
    ratio = rate_ratio(group.sensors.sfreq, _SFREQ)
    size = -int(-_LENGTH // ratio)
    for first, last in group.segments.tolist():
        for start in range(first, last - size + 1, size):
            poor = ppg_quality.poor_samples(
                resample(group.read(start, start + size), ratio)[0, :_LENGTH]
            )
            yield None if poor is None else Pattern(spans.find(poor), _LENGTH)
