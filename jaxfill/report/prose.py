"""The report's verdict, and its paragraph for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.methods import trust
from jaxfill.report.study_table import overview
from jaxfill.report.table import is_added
from jaxfill.report.wording import counted, short

_MOST_NAMED = 12  # of the channels that were filled in part
_KRIGING = "Rasmussen and Williams, 2006"
_METHODS = {
    "gaussian": (
        "Gaussian process regression in space and time, fitted to the recording itself "
        f"({_KRIGING})"
    ),
    "kriging": f"Gaussian process regression on the adjacent samples ({_KRIGING})",
    "beats": (
        "a model of the recording's own beats, with a corrector and a lead prior trained on "
        "PTB-XL (Wagner et al., 2020) and BIDMC (Pimentel et al., 2017)"
    ),
    "optspace": (
        "low-rank matrix completion with OptSpace (Keshavan et al., 2010; Naik et al., 2023)"
    ),
    "spline": "spherical spline interpolation (Perrin et al., 1989)",
    "neighbours": "the inverse-distance mean of the three nearest electrodes",
    "regression": "ridge regression on the other channels",
    "linear": "linear interpolation",
}
_REFERENCES = {
    _KRIGING: (
        "Rasmussen, C. E., and Williams, C. K. I. (2006). Gaussian Processes for Machine "
        "Learning. MIT Press."
    ),
    "Wagner et al.": (
        "Wagner, P., et al. (2020). PTB-XL, a large publicly available electrocardiography "
        "dataset. Scientific Data, 7, 154."
    ),
    "Pimentel et al.": (
        "Pimentel, M. A. F., et al. (2017). Toward a robust estimation of respiratory rate from "
        "pulse oximeters. IEEE Transactions on Biomedical Engineering, 64(8), 1914-1923."
    ),
    "Keshavan et al.": (
        "Keshavan, R. H., Montanari, A., and Oh, S. (2010). Matrix completion from a few entries. "
        "IEEE Transactions on Information Theory, 56(6), 2980-2998."
    ),
    "Naik et al.": (
        "Naik, S., Dehaene-Lambertz, G., and Battaglia, D. (2023). Repairing artifacts in neural "
        "activity recordings using low-rank matrix estimation. Sensors, 23(10), 4847."
    ),
    "Perrin et al.": (
        "Perrin, F., Pernier, J., Bertrand, O., and Echallier, J. F. (1989). Spherical splines "
        "for scalp potential and current density mapping. Electroencephalography and Clinical "
        "Neurophysiology, 72(2), 184-187."
    ),
}
_STUCK = "Samples that were marked as bad or invalid, and flat, held or railed stretches"
_DETECTION = {
    "marked": "Samples that were marked as bad or invalid",
    "obvious": f"{_STUCK},",
    "artifacts": f"{_STUCK}, as well as automatically detected electrode and motion artifacts,",
    "optspace": f"{_STUCK}, as well as samples beyond the thresholds of Naik et al. (2023),",
}
_ESTIMATES = {
    "mean": "the conditional mean",
    "mode": "the most probable signal",
    "sample": "a random draw from the model",
}


def verdict(summary: Mapping[str, Any]) -> tuple[str, str, str]:
    """A grade of `good`, `fair` or `poor`, a headline, and the figures behind it."""
    facts, added = overview(summary), len(_added(summary))
    if not facts["damaged_channels"] and not added:
        return "good", "No damage was found.", "No sample was changed."
    more = f", and {added} more {'was' if added == 1 else 'were'} added" if added else ""
    detail = (
        f"{facts['damaged_channels']} of {facts['channels'] - added} channels had damage{more}. "
        "Of all samples, "
        f"{facts['filled_percent']:.3g}% were filled and "
        f"{facts['left_percent']:.3g}% left missing. No observed sample was changed."
    )
    if not facts["filled_percent"]:
        what = (
            "damage could not be repaired"
            if facts["damaged_channels"]
            else "added channels could not be filled"
        )
        return "poor", f"The {what}.", detail
    share, beats = facts["explained"], _confidences(summary)
    filled = [channel for channel in summary["channels"] if channel["filled_seconds"]]
    if beats and all(channel["kind"] in HEART_KINDS for channel in filled):
        sure = sum(beats) / len(beats)
        grade = trust.verdict(sure, of_beats=True)
        waveform = "is unchecked" if share is None else f"restores an estimated {share:.0%}"
        headline = (
            f"Beats: {len(beats)} restored, at a mean confidence of {sure:.0%}. Waveform: sample "
            f"by sample, the fill {waveform}."
        )
        return "fair" if grade == "good" and facts["left_percent"] else grade, headline, detail
    if share is None:
        return "fair", "Gaps were filled, but how much the fill restores is not known.", detail
    grade = trust.verdict(share)
    advice = {"good": "", "fair": " Use it with care.", "poor": " Treat it as a placeholder."}[
        grade
    ]
    grade = "fair" if grade == "good" and facts["left_percent"] else grade
    return grade, f"The fill restores an estimated {share:.0%} of the lost signal.{advice}", detail


def methods_paragraph(summary: Mapping[str, Any]) -> tuple[str, list[str]]:
    """The text, and the works that it cites."""
    facts, settings = overview(summary), summary["settings"]
    text = (
        f"{_DETECTION[settings['detect']]} were treated as missing (jaxfill {summary['jaxfill']})."
    )
    if (rows := settings.get("marks")) is not None:
        text += (
            f" The marks came from a reviewed table of {counted(rows, 'row')}, beside any that the "
            "recording had itself."
        )
    if added := _added(summary):
        text += (
            f" Channels that had not been recorded were added ({_names(added)}), and treated as "
            "missing throughout."
        )
    if not facts["filled_percent"]:
        text += " No sample was imputed."
    else:
        ways = [_METHODS.get(name, f"the method {name}") for name in facts["methods"].split(", ")]
        kinds = {channel["kind"] for channel in summary["channels"] if channel["filled_seconds"]}
        estimates = sorted({_ESTIMATES[settings["estimate"][kind]] for kind in kinds})
        text += f" Missing samples were imputed by {'; and by '.join(ways)}"
        helps = ["other recordings of the same sensors"] * bool(settings["histories"])
        helps += ["recordings of other people"] * bool(settings.get("cohort"))
        text += f", informed by {' and '.join(helps)}." if helps else "."
        text += (
            f" The estimate was {' or '.join(estimates)}."
            if summary["checks"] and summary["checks"][0]["coverage"] is not None
            else ""
        )
        text += _on_channels(summary)
        text += (
            f" In all, {facts['filled_percent']:.3g}% of the samples were imputed and "
            f"{facts['left_percent']:.3g}% left missing; observed samples were not changed."
        )
        if facts["explained"] is not None:
            text += (
                " By a model that was checked on held-out intact samples, the imputation "
                f"explained an estimated {facts['explained']:.0%} of the lost variance."
            )
        if kinds & set(HEART_KINDS):
            text += " Imputed beats are estimates, and were not observed."
    if kept := settings.get("keep"):
        text += f" {_were(kept)} protected from any change ({_names(kept)})."
    for kind, rank in summary.get("rank", {}).items():
        count = sum(channel["kind"] == kind for channel in summary["channels"])
        name = "intracranial" if kind == "ieeg" else "EEG"
        text += f" After the repair, the {counted(count, f'{name} channel')} had a rank of {rank}."
    return text, [entry for key, entry in _REFERENCES.items() if key in text]


def _on_channels(summary: Mapping[str, Any]) -> str:
    """Which of the recorded channels were replaced, and how far."""
    recorded = [c for c in summary["channels"] if c["kind"] in REPAIRED_KINDS and not is_added(c)]
    whole, part, most, lost = [], [], [], []
    for channel in recorded:
        is_whole = channel["found_seconds"] >= summary["duration"] * (1 - 1e-9)
        if is_whole and channel["filled_seconds"]:
            whole.append(channel["name"])
        elif is_whole:
            lost.append(channel["name"])
        elif channel["filled_seconds"]:
            part.append(channel["name"])
            most += [channel["name"]] * (channel["filled_seconds"] > summary["duration"] / 2)
    text = f" Of {counted(len(recorded), 'recorded channel')}, {_count_were(whole)} replaced whole"
    text += f" ({_names(whole)})" * bool(whole)
    text += f", and {_count_were(part)} imputed in part"
    text += f" ({_names(part)})." if 0 < len(part) <= _MOST_NAMED else "."
    if most:
        text += f" More than half of the recording was imputed in {_names(most)}."
    if lost:
        text += f" {_were(lost)} missing throughout and not replaced ({_names(lost)})."
    return text


def _count_were(names: Sequence[str]) -> str:
    return f"{len(names) or 'none'} {'were' if len(names) > 1 else 'was'}"


def _were(names: Sequence[str]) -> str:
    return "One channel was" if len(names) == 1 else f"A total of {len(names)} channels were"


def _names(names: Sequence[str]) -> str:
    return ", ".join(short(name, 64) for name in names)


def _confidences(summary: Mapping[str, Any]) -> list[float]:
    return [beat["confidence"] for channel in summary["channels"] for beat in channel["beats"]]


def _added(summary: Mapping[str, Any]) -> list[str]:
    return [channel["name"] for channel in summary["channels"] if is_added(channel)]
