"""The marks of one recording, as both `inspect` and the page list them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfill.core import spans
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import ADDED, Recording
from jaxfill.detect import effect_size
from jaxfill.detect.causes import CERTAIN, MARKED, OVERRULED, UNUSUAL

_TYPES = {"pick": int, "start": int, "stop": int, "cause": str, "is_kept": bool, "is_fault": bool}


def of(recording: Recording, summary: Mapping[str, Any]) -> Any:
    """A DataFrame of the gaps and of the stretches that were kept, by channel and time."""
    spared: dict[int, list[Mapping[str, Any]]] = {}
    for entry in summary["settings"]["spared"]:
        spared.setdefault(entry["channel"], []).append(entry)
    rows = []
    for pick, (channel, own) in enumerate(
        zip(recording.channels, summary["channels"], strict=True)
    ):
        if channel.kind not in REPAIRED_KINDS:
            continue
        gaps, kept, odd = (
            _samples(each, channel.sfreq)
            for each in (own["found"], spared.get(pick, ()), own["suspect"])
        )
        rows += [
            (pick, *span, entry["cause"], False, True)
            for span, entry in zip(gaps.tolist(), own["found"], strict=True)
        ]
        reasons = np.array([entry["reason"] for entry in own["suspect"]], str)
        are_faults = spans.overlaps(odd[reasons == OVERRULED], kept) > 0
        rows += [
            (pick, *span, entry["cause"], True, is_fault)
            for span, entry, is_fault in zip(
                kept.tolist(), spared.get(pick, ()), are_faults, strict=True
            )
        ]
        for reason in sorted(set(reasons.tolist()) - {OVERRULED}):
            rest = spans.difference(odd[reasons == reason], spans.union(gaps, kept))
            rows += [(pick, *span, reason, True, False) for span in rest.tolist()]
    return pd.DataFrame(sorted(rows), columns=list(_TYPES)).astype(_TYPES)


def with_evidence(recording: Recording, marks: Any) -> Any:
    """And with their times in seconds."""
    # To measure a stretch, it matters only whether it is certain, and whether it is a fault.
    is_certain = marks.cause.isin([*CERTAIN, ADDED])
    roles = np.where(marks.is_fault, np.where(is_certain, MARKED, "judged"), UNUSUAL)
    places = marks.groupby([marks.pick, roles]).indices
    extents, evidence = marks[["start", "stop"]].to_numpy(), np.zeros(len(marks))
    findings: list[dict[str, np.ndarray]] = [{} for _ in recording.channels]
    for (pick, role), at in places.items():
        findings[pick][role] = extents[at]
    sizes = effect_size.of(recording, findings)
    for (pick, role), at in places.items():
        evidence[at] = sizes[pick][role]
    sfreq = np.array([channel.sfreq for channel in recording.channels])[marks.pick]
    return marks.assign(
        onset=marks.start / sfreq,
        duration=(marks.stop - marks.start) / sfreq,
        evidence=np.where(is_certain, np.inf, evidence),
    )


def _samples(entries: Sequence[Mapping[str, Any]], sfreq: float) -> spans.Spans:
    times = np.reshape([(entry["onset"], entry["duration"]) for entry in entries], (-1, 2))
    return spans.as_spans(np.round(np.cumsum(times, axis=1) * sfreq))
