"""Why a recording of a study needs a look. Older summaries lack some keys."""

import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.detect.causes import CERTAIN, OVERRULED
from jaxfill.methods.trust import FAIR, verdict
from jaxfill.report import wording
from jaxfill.report.study_table import overview
from jaxfill.report.table import DAMAGE_WORDS, is_added

WORTH_A_LOOK = 10.0  # the sum of a recording's weights

_SKIPPED = 1000.0
_MISFIT, _LEAST_COVERAGE = 1.0, 0.7
_UNUSUAL, _LEAST_PERCENT, _LEAST_PEERS = 3.0, 1.0, 4
_NAMED = 6
_WEIGHTS = {"serious": 30.0, "warning": 10.0, "notice": 4.0}
# The other notes repeat what is weighed here by its amount.
_NOTED = "misfit unequal_conditions spread_noise blackouts shifted_baseline reference no_marks"

Summary = Mapping[str, Any]


class Concern(NamedTuple):
    weight: float
    text: str


def of_study(logs: Sequence[Mapping[str, Any]]) -> list[list[Concern]]:
    """For each log, the weightiest first."""
    shares = [overview(log["summary"])["filled_percent"] for log in logs if "summary" in log]
    usual = statistics.median(shares) if len(shares) >= _LEAST_PEERS else None
    return [sorted(_of_log(log, usual), reverse=True) for log in logs]


def replaced(summary: Summary) -> list[str]:
    return [c["name"] for c in _recorded(summary) if c["filled_seconds"] > summary["duration"] / 2]


def _of_log(log: Mapping[str, Any], usual: float | None) -> Iterator[Concern]:
    if "error" in log:
        yield Concern(_SKIPPED, f"It was skipped: {wording.short(log['error'], 400)}")
    elif "summary" not in log:
        yield Concern(0.0, "No run has finished it yet.")
    else:
        yield from _on_amounts(log["summary"], usual)
        yield from _on_trust(log["summary"])
        yield from _on_judgements(log["summary"])
        for note in log["summary"]["coded_notes"]:
            if note["code"] in _NOTED.split():
                sentence = wording.short(note["text"].partition(". ")[0].rstrip("."), 300)
                yield Concern(_WEIGHTS[note["severity"]], sentence + ".")


def _on_amounts(summary: Summary, usual: float | None) -> Iterator[Concern]:
    channels, facts = _recorded(summary), overview(summary)
    if left := [c for c in channels if c["left_seconds"]]:
        longest = max(span["duration"] for c in left for span in c["left"])
        yield Concern(
            10 + min(4 * facts["left_percent"], 100),
            f"Gaps of up to {longest:.4g} s were left in {_names(left)}.",
        )
    if names := replaced(summary):
        yield Concern(
            min(100 * len(names) / len(channels), 60),
            f"{len(names)} of {len(channels)} channels {'was' if len(names) == 1 else 'were'} "
            f"replaced: {wording.some(names, 2 * _NAMED)}.",
        )
    seconds = sum(c["filled_seconds"] for c in channels if c["name"] not in names)
    if (percent := 100 * seconds / max(len(channels), 1) / summary["duration"]) >= _LEAST_PERCENT:
        yield Concern(
            min(2 * percent, 60), f"{percent:.3g}% of the samples were filled in stretches."
        )
    if usual is not None and facts["filled_percent"] > max(_UNUSUAL * usual, _LEAST_PERCENT):
        yield Concern(5.0, f"Far more was filled than the study's median of {usual:.2g}%.")


def _on_trust(summary: Summary) -> Iterator[Concern]:
    filled = [c for c in summary["channels"] if c["filled_seconds"]]

    def weight(channels: Sequence[Summary], most: float) -> float:
        """A poor fill matters as far as it is long. A twentieth of a channel counts fully."""
        share = max(c["filled_seconds"] for c in channels) / summary["duration"]
        return most * min(0.2 + 16 * share, 1)

    waves = [c for c in filled if not c.get("beats")]
    if poor := [c for c in waves if verdict(c["explained"]) == "poor"]:
        yield Concern(weight(poor, 25), f"The fill restores under {FAIR:.0%} in {_names(poor)}.")
    if vague := [c for c in waves if c["explained"] is None]:
        yield Concern(weight(vague, 12), f"How good the fill is in {_names(vague)} is not known.")
    if unsure := [
        c
        for c in filled
        if c.get("beats")
        and verdict(statistics.fmean(b["confidence"] for b in c["beats"]), True) == "poor"
    ]:
        yield Concern(weight(unsure, 25), f"Most restored beats of {_names(unsure)} are doubtful.")
    for check in summary["checks"]:
        what = f"On hidden {DAMAGE_WORDS[check['damage']]} of the {check['kind']}"
        # No method can follow a loss of every channel, or a heart's waveform sample by sample.
        is_fair_test = check["damage"] != "blackout" and check["method"] != "beats"
        if is_fair_test and check["errors"].get(check["method"], 0) > _MISFIT:
            yield Concern(12.0, f"{what}, the fill did worse than a channel's mean.")
        elif check["coverage"] is not None and check["coverage"] < _LEAST_COVERAGE:
            held = f"{check['coverage']:.0%}"
            yield Concern(
                6.0, f"{what}, the model's 90% interval held {held} until it was widened."
            )


def _on_judgements(summary: Summary) -> Iterator[Concern]:
    channels = _recorded(summary)
    # The causes in a reviewed table were seen by whoever reviewed it.
    if summary["settings"].get("marks") is None:
        causes = Counter(
            s["cause"] for c in channels for s in c["found"] if s["cause"] not in CERTAIN
        )
        if count := causes.total():
            kinds = wording.some([cause for cause, _ in causes.most_common()], 3)
            text = f"The detector marked {wording.counted(count, 'artifact')} ({kinds})."
            yield Concern(min(1 + count / 5, 8), text)
    odd = [c for c in channels if any(s["reason"] != OVERRULED for s in c.get("suspect", ()))]
    if odd:
        yield Concern(2.0, f"Stretches of {_names(odd)} stand out, and were kept.")


def _recorded(summary: Summary) -> list[Summary]:
    return [c for c in summary["channels"] if c["kind"] in REPAIRED_KINDS and not is_added(c)]


def _names(channels: Sequence[Summary]) -> str:
    return wording.some([channel["name"] for channel in channels], _NAMED)
