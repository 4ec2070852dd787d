"""The head of a recording's page."""

from collections.abc import Mapping
from typing import Any

from jaxfill.core.kinds import BY_LABEL, BY_TYPE
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.methods import trust
from jaxfill.report import beats
from jaxfill.report.study_table import estimates, mostly, overview
from jaxfill.report.table import is_added
from jaxfill.report.wording import some

Summary = Mapping[str, Any]

_ADVICE = {"good": "", "fair": " Use it with care.", "poor": " Treat it as a placeholder."}
_NOT_SOUGHT = {
    "marked": "Nothing looked for artifacts, or for flat or railed stretches.",
    "obvious": "Nothing looked for artifacts.",
}


def of(summary: Summary) -> tuple[str, str, str]:
    """A grade of `good`, `fair` or `poor`, a headline, and the figures behind it."""
    facts, settings = overview(summary), summary["settings"]
    added = sum(map(is_added, summary["channels"]))
    is_damaged = facts["damaged_channels"] or added
    grade, headline = _on_fills(summary, facts) if is_damaged else _on_no_gaps(summary)
    more = f", and {added} more {'was' if added == 1 else 'were'} added" if added else ""
    details = [
        f"{facts['damaged_channels']} of {facts['channels'] - added} channels had damage{more}. "
        f"Of all samples, {facts['filled_percent']:.3g}% were filled and "
        f"{facts['left_percent']:.3g}% left missing. No observed sample was changed."
        if is_damaged
        else "No sample was changed."
    ]
    if "sample" in estimates(summary).values():
        details.append(
            "The fill is a draw: the model's mean, plus noise in place of what that lacks. So it "
            "has the signal's power, and about twice the mean's squared error."
        )
    if settings["marks"] is None and settings["detect"] in _NOT_SOUGHT:
        details.append(f"{_NOT_SOUGHT[settings['detect']]} `--detect artifacts` does.")
    if any(note["severity"] == "serious" for note in summary["coded_notes"]):
        grade = "fair" if grade == "good" else grade
    if any(note["code"] == "cut_short" for note in summary["coded_notes"]):
        grade, headline = "poor", f"The file is cut short. {headline}"
    return grade, headline, " ".join(details)


def _on_no_gaps(summary: Summary) -> tuple[str, str]:
    settings = summary["settings"]
    if spared := len(settings["spared"]):
        were = "1 stretch was" if spared == 1 else f"{spared:,} stretches were"
        return "fair", f"Nothing was repaired. {were} kept as you asked."
    # A channel that passed through in doubt may be a dead electrode.
    passed = {c["kind_reason"] for c in summary["channels"] if c["kind"] not in REPAIRED_KINDS}
    is_in_doubt = passed - {BY_LABEL, BY_TYPE, "it was stated"}
    if is_in_doubt or any(note["severity"] != "info" for note in summary["coded_notes"]):
        return "fair", "Nothing was repaired, but see the notes."
    if "artifacts" in (settings["detect"], (settings["review"] or {}).get("detect")):
        return "good", "No damage was found."
    return "good", "There was no gap to fill."


def _on_fills(summary: Summary, facts: Summary) -> tuple[str, str]:
    lost = [channel["name"] for channel in mostly(summary, "left_seconds")]
    if not facts["filled_percent"]:
        what = some(lost, 6) if lost else "the gaps"
        return (
            "poor",
            f"Nothing was filled: {what} {'is' if len(lost) == 1 else 'are'} left missing.",
        )
    share, filled = facts["explained"], [c for c in summary["channels"] if c["filled_seconds"]]
    fill = "the fill's mean" if "sample" in estimates(summary).values() else "the fill"
    if any(c["beats"] for c in filled) and all(c["kind"] in HEART_KINDS for c in filled):
        grade = trust.verdict(beats.confidence(filled), of_beats=True)
        waveform = "is unchecked" if share is None else f"restores an estimated {share:.0%}"
        headline = f"{beats.sentence(filled)} Waveform: sample by sample, {fill} {waveform}."
    elif share is None:
        grade, headline = "fair", "Gaps were filled, but how much the fill restores is not known."
    else:
        grade = trust.verdict(share)
        headline = f"{fill.capitalize()} restores an estimated {share:.0%} of the signal"
        headline += f" that it replaces.{_ADVICE[grade]}"
    if lost:
        headline += f" {some(lost, 6)} {'is' if len(lost) == 1 else 'are'} left missing."
    elif facts["left_percent"]:
        headline += " Other gaps are left missing."
    return "fair" if grade == "good" and facts["left_percent"] else grade, headline
