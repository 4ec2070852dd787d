"""Why a recording of a study needs a look. Older summaries lack some keys."""

import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.detect.causes import CERTAIN, OVERRULED
from jaxfill.methods.trust import FAIR, verdict
from jaxfill.report import beats, wording
from jaxfill.report.study_table import estimates, mostly, overview
from jaxfill.report.table import DAMAGE_WORDS, is_added

WORTH_A_LOOK = 10.0  # the sum of a recording's weights

_SKIPPED, _CUT_SHORT = 1000.0, 300.0
_MISFIT, _LEAST_COVERAGE = 1.0, 0.7
_UNUSUAL, _LEAST_PERCENT, _LEAST_PEERS = 3.0, 1.0, 4
_SHORT = 0.6  # of the study's median length
_NAMED = 12
_WEIGHTS = {"serious": 30.0, "warning": 10.0, "notice": 4.0}
# These notes repeat what is weighed here by its amount.
_WEIGHED = (
    "poor_fill poor_beats poor_waveform left_gaps left_in_trials unknown_trust unchecked kriged "
    "suspect mains better_rival"
)

Summary = Mapping[str, Any]


class Concern(NamedTuple):
    weight: float
    text: str
    names: Sequence[str] = ()  # of all the channels that it is about, for a search


class _Peers(NamedTuple):
    """What is usual in a study."""

    filled_percent: float | None
    seconds: float
    lengths: Counter[int]
    estimates: Counter[tuple[str, str]]  # with their kinds of signal


def of_study(logs: Sequence[Mapping[str, Any]]) -> list[list[Concern]]:
    """For each log, the weightiest first."""
    done = [log["summary"] for log in logs if "summary" in log]
    shares, lengths = [overview(s)["filled_percent"] for s in done], [s["duration"] for s in done]
    peers = _Peers(
        statistics.median(shares) if len(done) >= _LEAST_PEERS else None,
        statistics.median(lengths or [0]),
        Counter(map(round, lengths)),
        Counter(pair for summary in done for pair in estimates(summary).items()),
    )
    return [sorted(_of_log(log, peers), reverse=True) for log in logs]


def replaced(summary: Summary) -> list[Summary]:
    return [channel for channel in mostly(summary, "filled_seconds") if not is_added(channel)]


def _of_log(log: Mapping[str, Any], peers: _Peers) -> Iterator[Concern]:
    if "error" in log:
        yield Concern(_SKIPPED, f"It was skipped: {wording.short(log['error'], 400)}")
    elif "summary" not in log:
        yield Concern(0.0, "No run has finished it yet.")
    else:
        for concerns in (_on_notes, _on_left, _on_amounts, _on_trust, _on_judgements):
            yield from concerns(log["summary"])
        yield from _on_peers(log["summary"], peers)


def _on_notes(summary: Summary) -> Iterator[Concern]:
    for note in summary["coded_notes"]:
        if note["code"] == "cut_short":
            yield Concern(_CUT_SHORT, f"Its file is cut short. {wording.short(note['text'], 300)}")
        elif note["severity"] in _WEIGHTS and note["code"] not in _WEIGHED.split():
            sentence = wording.short(note["text"].partition(". ")[0].rstrip("."), 300)
            yield Concern(_WEIGHTS[note["severity"]], sentence + ".")


def _on_left(summary: Summary) -> Iterator[Concern]:
    channels = [c for c in summary["channels"] if c["kind"] in REPAIRED_KINDS]
    by_reason: dict[tuple[str, bool], list[tuple[Summary, float]]] = {}
    for channel in channels:
        gaps = [(span["duration"], span["reason"]) for span in channel["left"]]
        if is_lost := channel["left_seconds"] > summary["duration"] / 2:
            gaps = [(channel["left_seconds"], max(gaps)[1])]
        for duration, reason in gaps:
            by_reason.setdefault((reason, is_lost), []).append((channel, duration))
    for (reason, is_lost), own in by_reason.items():
        where, seconds = zip(*own, strict=True)
        percent = 100 * sum(seconds) / len(channels) / summary["duration"]
        text = f"Gaps of up to {max(seconds):.4g} s were left in {{}}"
        yield _about(
            where,
            (10 if is_lost else 4) + min(4 * percent, 100),
            "{} stayed missing" if is_lost else text,
            f": {wording.short(reason, 300)}.",
        )


def _on_amounts(summary: Summary) -> Iterator[Concern]:
    channels = _recorded(summary)
    if whole := replaced(summary):
        text = f"{len(whole)} of {len(channels)} channels {'was' if len(whole) == 1 else 'were'} "
        yield _about(whole, min(100 * len(whole) / len(channels), 60), text + "replaced: {}.")
    seconds = sum(c["filled_seconds"] for c in channels) - sum(c["filled_seconds"] for c in whole)
    if (percent := 100 * seconds / max(len(channels), 1) / summary["duration"]) >= _LEAST_PERCENT:
        yield Concern(
            min(2 * percent, 60), f"{percent:.3g}% of the samples were filled in stretches."
        )


def _on_peers(summary: Summary, peers: _Peers) -> Iterator[Concern]:
    usual, seconds = peers.filled_percent, summary["duration"]
    if usual is not None and overview(summary)["filled_percent"] > max(
        _UNUSUAL * usual, _LEAST_PERCENT
    ):
        yield Concern(5.0, f"Far more was filled than the study's median of {usual:.2g}%.")
    # Not every format says how long it is, so not every file that is cut short has a note.
    if seconds < _SHORT * peers.seconds and peers.lengths[round(seconds)] == 1:
        yield Concern(
            15.0, f"It lasts {seconds:g} s, and the study's median is {peers.seconds:g} s."
        )
    for kind, own in estimates(summary).items():
        rivals = [(n, other) for (k, other), n in peers.estimates.items() if k == kind]
        if (common := max(rivals)[1]) != own:
            yield Concern(30.0, f"Its {kind} has the estimate {own}, and others have {common}.")


def _on_trust(summary: Summary) -> Iterator[Concern]:
    filled = [c for c in summary["channels"] if c["filled_seconds"]]

    def weight(channels: Sequence[Summary], most: float) -> float:
        """A poor fill matters as far as it is long. A twentieth of a channel counts fully."""
        share = max(c["filled_seconds"] for c in channels) / summary["duration"]
        return most * min(0.2 + 16 * share, 1)

    waves = [c for c in filled if not c.get("beats")]
    if poor := [c for c in waves if verdict(c["explained"]) == "poor"]:
        yield _about(poor, weight(poor, 25), f"The trust in the fill is under {FAIR:.0%} in {{}}.")
    if vague := [c for c in waves if c["explained"] is None]:
        yield _about(vague, weight(vague, 12), "How good the fill is in {} is not known.")
    if unsure := [
        c for c in filled if c.get("beats") and verdict(beats.confidence([c]), True) == "poor"
    ]:
        yield _about(unsure, weight(unsure, 25), "Most restored beats of {} are doubtful.")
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
        yield _about(odd, 2.0, "Stretches of {} stand out, and were kept.")
    if spared := [
        c for c in channels if any(s["reason"] == OVERRULED for s in c.get("suspect", ()))
    ]:
        yield _about(spared, 2.0, "Stretches of {} look faulty, and were kept as asked.")


def _recorded(summary: Summary) -> list[Summary]:
    return [c for c in summary["channels"] if c["kind"] in REPAIRED_KINDS and not is_added(c)]


def _about(channels: Sequence[Summary], weight: float, text: str, rest: str = "") -> Concern:
    """The channels' names go in place of the braces in `text`."""
    names = list(dict.fromkeys(channel["name"] for channel in channels))
    return Concern(weight, text.format(wording.some(names, _NAMED)) + rest, names)
