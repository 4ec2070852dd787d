"""Annotations, and the texts of those that a repair adds."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

# Saved files hold these words, so they never change.
FILLED = "jaxfill filled"
MISSING = "jaxfill missing"
REPAIRED = "jaxfill repaired"  # stands before the text of a BAD mark that no longer holds
PADDING = "BAD_ACQ_SKIP"  # MNE-Python's mark for samples that were never acquired
# The columns that a repair adds to the metadata of epochs.
SHARE_FILLED, SHARE_LEFT, SHARE_BLACKOUT = "jaxfill_filled", "jaxfill_left", "jaxfill_blackout"
REJECTED, RECORD = "jaxfill_rejected", "jaxfill_record"

# MNE-Python numbers descriptions in sorted order. Ours must come last, or they would shift the
# user's event ids. The second prefix follows accented letters and still fits FIF's Latin-1, and the
# third follows other scripts.
_PREFIXES = ("~", "\N{LATIN SMALL LETTER Y WITH DIAERESIS}", "\N{FULLWIDTH TILDE}")
_BOUNDARY = re.compile(r"((bad|edge)[ _])?boundary|edge|new segment/.*", re.IGNORECASE)


@dataclass(frozen=True)
class Event:
    """An annotation. `onset` counts seconds of stored samples, so it leaves out pauses."""

    onset: float
    duration: float
    description: str
    ch_names: tuple[str, ...] = ()

    @property
    def is_boundary(self) -> bool:
        """Whether the recording is cut here, in the words of EEGLAB, MNE-Python or BrainVision."""
        return bool(_BOUNDARY.fullmatch(self.description.strip()))

    @property
    def is_bad(self) -> bool:
        """Whether MNE-Python drops the epochs that it touches."""
        return self.description.lower().startswith("bad")

    @property
    def rejects_all(self) -> bool:
        """Whether it is a BAD span that names no channel, which a repair leaves as it is."""
        return bool(self.is_bad and self.duration and not self.ch_names)

    @property
    def word(self) -> str:
        """FILLED or MISSING if it is such a mark of ours, and else empty."""
        word = without_prefix(self.description).removeprefix("BAD_")
        return word if word in (FILLED, MISSING) else ""

    @property
    def declares_a_gap(self) -> bool:
        return self.is_bad or self.word == MISSING


def without_prefix(description: str) -> str:
    return description.lstrip("".join(_PREFIXES))


def is_ours(description: str) -> bool:
    """Whether a repair wrote this text, with or without a prefix."""
    return without_prefix(description).removeprefix("BAD_").startswith((FILLED, MISSING, REPAIRED))


def last_prefix(events: Iterable[Event]) -> str:
    """The prefix with which our texts sort after the descriptions of these events."""
    last = max((e.description for e in events if not is_ours(e.description)), default="")
    return next((prefix for prefix in _PREFIXES if last < prefix), _PREFIXES[-1])
