"""Cut a recording into blocks, so that memory does not grow with its length."""

from typing import NamedTuple

from jaxfill.core import spans
from jaxfill.core.spans import Spans

VALUES_AT_ONCE = 1 << 21  # channels times samples


class Block(NamedTuple):
    """The samples from `start` to `stop` are its own. With its context, it is `low` to `high`."""

    low: int
    start: int
    stop: int
    high: int


def cut(segments: Spans, size: float, context: int = 0) -> list[Block]:
    """Each segment in equal blocks of at most about `size` samples.

    The `context` on each side ends where the segment does.
    """
    return [
        Block(max(start - context, first), start, stop, min(stop + context, last))
        for first, last in segments.tolist()
        for start, stop in spans.cut(spans.as_spans([first, last]), max(size, 1)).tolist()
    ]
