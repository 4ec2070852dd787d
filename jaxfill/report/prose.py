"""The report's paragraph for a paper's methods section."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.methods.trust import PACKET_SECONDS
from jaxfill.report.study_table import estimates, overview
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
_MARKED = "samples that were marked as bad or invalid"
_STUCK = "flat, held or railed stretches"
_DETECTED = {
    "obvious": _STUCK,
    "artifacts": f"{_STUCK} and electrode and motion artifacts",
    "optspace": f"{_STUCK} and samples beyond the thresholds of Naik et al. (2023)",
}
_ESTIMATES = {
    "mean": "the conditional mean",
    "mode": "the most probable signal",
    "sample": "a random draw from the model",
}
_NEURAL_DRAW = (
    "a random draw: the conditional mean plus noise with the covariance of its error, scaled in "
    "each frequency band to the momentary state of the other channels"
)
_DRAWING = {"gaussian", "kriging", "beats"}  # any other method has one estimate only
_SIGNALS = {
    "ieeg": "intracranial",
    "abp": "pressure",
    "mag": "magnetometer",
    "grad": "gradiometer",
    "fnirs": "fNIRS",
}


def methods_paragraph(summary: Mapping[str, Any]) -> tuple[str, list[str]]:
    """The text, and the works that it cites."""
    facts, settings = overview(summary), summary["settings"]
    text = _on_marks(settings, f"jaxfill {summary['jaxfill']}")
    if added := [channel["name"] for channel in summary["channels"] if is_added(channel)]:
        text += (
            f" Channels that had not been recorded were added ({_names(added)}), and treated as "
            "missing throughout."
        )
    text += _on_fills(summary, facts) if facts["filled_percent"] else " No sample was imputed."
    if facts["filled_percent"] or facts["left_percent"]:
        text += _on_floors(summary) + _on_channels(summary)
        text += (
            f" In all, {facts['filled_percent']:.3g}% of the samples were imputed and "
            f"{facts['left_percent']:.3g}% left missing; observed samples were not changed."
        )
    if facts["explained"] is not None:
        what = "conditional mean" if "sample" in estimates(summary).values() else "imputation"
        text += (
            f" By a model that was checked on held-out intact samples, the {what} explained an "
            f"estimated {facts['explained']:.0%} of the variance of the imputed samples."
        )
    if set(estimates(summary)) & set(HEART_KINDS):
        text += " Imputed beats are estimates, and were not observed."
    if any(note["code"] == "earlier_fills" for note in summary.get("coded_notes", ())):
        text += " These figures leave out what an earlier repair had imputed, which was kept."
    if kept := settings.get("keep"):
        text += f" {_were(kept)} protected from any change ({_names(kept)})."
    for kind, rank in summary.get("rank", {}).items():
        count = sum(channel["kind"] == kind for channel in summary["channels"])
        text += (
            " Not counting those that were mostly imputed or missing, the "
            f"{counted(count, f'{_signal(kind)} channel')} had a rank of {rank}."
        )
    return text, [entry for key, entry in _REFERENCES.items() if key in text]


def _on_marks(settings: Mapping[str, Any], program: str) -> str:
    review, detected = settings.get("review") or {}, _DETECTED.get(settings["detect"])
    if settings.get("marks") is None:
        more = f", and automatically detected {detected}," if detected else ""
        return f"{_MARKED.capitalize()}{more} were treated as missing ({program})."
    if review.get("detect"):
        text = (
            f"An automatic detector ({program}) looked for {_DETECTED[review['detect']]}, and "
            f"proposed {counted(review['proposed'], 'mark')}. In a review of these, "
            f"{_count_were(review['overruled'])} overruled, {_count_were(review['shortened'])} "
            f"shortened, and {_count_were(review['added'])} added. The resulting marks, and "
            f"{_MARKED} in the recording, were treated as missing."
        )
    else:
        text = (
            f"The marks of a reviewed table of {counted(settings['marks'], 'row')}, and {_MARKED} "
            f"in the recording, were treated as missing ({program})."
        )
    if count := review.get("unreviewed"):
        text += (
            f" Beyond the reviewed marks, {counted(count, 'mark')} from an automatic detection of "
            f"{detected} {'was' if count == 1 else 'were'} applied without review."
        )
    return text


def _on_fills(summary: Mapping[str, Any], facts: Mapping[str, Any]) -> str:
    settings, used = summary["settings"], facts["methods"].split(", ")
    ways = [_METHODS.get(name, f"the method {name}") for name in used]
    text = f" Missing samples were imputed by {'; and by '.join(ways)}"
    helps = ["other recordings of the same sensors"] * bool(settings["histories"])
    helps += ["recordings of other people"] * bool(settings.get("cohort"))
    text += f", informed by {' and '.join(helps)}." if helps else "."
    by_kind = estimates(summary)
    is_draw = "sample" in by_kind.values()
    for kind, estimate in by_kind.items() if is_draw or _DRAWING & set(used) else ():
        is_neural = estimate == "sample" and kind not in HEART_KINDS and "gaussian" in used
        text += f" In the {_signal(kind)} channels, the" if len(by_kind) > 1 else " The"
        text += f" estimate was {_NEURAL_DRAW if is_neural else _ESTIMATES[estimate]}."
    if is_draw:
        text += f" The seed ({settings['seed']}) makes the draw repeatable."
    if is_draw and _DRAWING & set(used) and set(used) - _DRAWING:
        text += " Where a simpler method stood in, no noise was added."
    return text


def _on_floors(summary: Mapping[str, Any]) -> str:
    settings, text = summary["settings"], ""
    asked = settings.get("min_confidence")
    floors = settings.get("floor") or dict.fromkeys(settings["estimate"], asked)
    for kind in dict.fromkeys(c["kind"] for c in summary["channels"] if c["found"]):
        rules, is_heart = [], kind in HEART_KINDS
        if (floor := floors.get(kind)) and is_heart:
            rules.append(f"one of its beats had a confidence under {floor:.0%}")
        elif floor:
            is_long = f"it lasted over {PACKET_SECONDS:g} s and " * (asked is None)
            rules.append(
                f"{is_long}its mean was expected to explain under {floor:.0%} of the variance"
            )
        if (longest := settings.get("max_gap", {}).get(kind)) is not None:
            rules.append(f"no related channel was recorded for over {longest:g} s")
        if rules:
            text += f" In the {_signal(kind)} channels, a gap was left missing if "
            text += f"{', or if '.join(rules)}."
    return text


def _signal(kind: str) -> str:
    return _SIGNALS.get(kind, kind.upper())


def _on_channels(summary: Mapping[str, Any]) -> str:
    """Which of the recorded channels were replaced, and how far."""
    recorded = [c for c in summary["channels"] if c["kind"] in REPAIRED_KINDS and not is_added(c)]
    whole, part, most, lost = [], [], [], []
    for channel in recorded:
        is_whole = channel["found_seconds"] >= summary["duration"] * (1 - 1e-9)
        if is_whole and channel["filled_seconds"] > channel["left_seconds"]:
            whole.append(channel["name"])
        elif is_whole and not channel["filled_seconds"]:
            lost.append(channel["name"])
        elif channel["filled_seconds"]:
            part.append(channel["name"])
            most += [channel["name"]] * (channel["filled_seconds"] > summary["duration"] / 2)
    text = f" Of {counted(len(recorded), 'recorded channel')}, "
    text += f"{_count_were(len(whole))} replaced whole"
    text += f" ({_names(whole)})" * bool(whole)
    text += f", and {_count_were(len(part))} imputed in part"
    text += f" ({_names(part)})." if 0 < len(part) <= _MOST_NAMED else "."
    if most:
        text += f" More than half of the recording was imputed in {_names(most)}."
    if lost:
        text += f" {_were(lost)} missing throughout and not replaced ({_names(lost)})."
    return text


def _count_were(count: int) -> str:
    return f"{count or 'none'} {'were' if count > 1 else 'was'}"


def _were(names: Sequence[str]) -> str:
    return "One channel was" if len(names) == 1 else f"A total of {len(names)} channels were"


def _names(names: Sequence[str]) -> str:
    return ", ".join(short(name, 64) for name in names)
