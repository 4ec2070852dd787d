"""The sentences of a summary: what the user should know about a repair."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfill.core import kinds, spans
from jaxfill.core.errors import listing
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.core.notes import Note, coded
from jaxfill.core.recording import Recording
from jaxfill.detect import (
    CLIPPED_BEATS,
    ESTIMATED,
    PADDING,
    PAUSE,
    REFERENCE,
    SUSPECT,
    Findings,
)
from jaxfill.detect.causes import MAINS, OVERRULED
from jaxfill.engine.fill.account import Account
from jaxfill.engine.fit.model import Check, GroupModel
from jaxfill.methods.base import KRIGING
from jaxfill.methods.trust import FAIR, verdict
from jaxfill.report import beats

_DAMAGE_WORDS = {
    "channel": "dead channels",
    "known channel": "channels",
    "span": "spans",
    "blackout": "losses of every channel",
}


def on_reading(recording: Recording, findings: Sequence[Findings]) -> list[Note]:
    """What the reader had to say, and what was taken for no signal or for no fault."""
    notes, channels = dict[str, str](), recording.channels
    passed: dict[str, list[str]] = {}
    for channel in channels:
        if channel.kind not in REPAIRED_KINDS:
            is_guess = channel.reason not in ("", kinds.BY_LABEL, kinds.BY_TYPE)
            passed.setdefault(channel.reason if is_guess else channel.kind, []).append(channel.name)
    if passed:
        parts = "; ".join(f"{listing(names)} ({why})" for why, names in passed.items())
        notes["passed_through"] = (
            f"Passed through unchanged: {parts}. To have one repaired, state its kind, as in "
            '--kind NAME=eeg or kind={"NAME": "eeg"}.'
        )
    if presumed := [c.name for c in channels if c.reason == kinds.PRESUMED]:
        notes["presumed_kinds"] = (
            f"No channel has a known label, so {listing(presumed)} counted as neural signals. "
            "`kind` overrules that."
        )
    pairs = list(zip(channels, findings, strict=True))
    if references := [channel.name for channel, found in pairs if REFERENCE in found]:
        notes["reference"] = (
            f"{listing(references)} is zero throughout, and was taken for the reference and kept. "
            "If it is a dead electrode, name it in `bads`."
        )
    if clipped := [channel.name for channel, found in pairs if CLIPPED_BEATS in found]:
        notes["clipped_beats"] = (
            f"Most beats of {listing(clipped)} are clipped at their peak. They were kept as they "
            "are, since too few whole beats show how far a peak goes."
        )
    if still := [channel.name for channel, found in pairs if PAUSE in found]:
        notes["pauses"] = (
            f"{listing(still)} is constant at times when the heart seems to have been still. Those "
            "stretches were kept as pauses, and are listed under `suspect` in the summary."
        )
    if padded := [spans.total(f[PADDING]) / c.sfreq for c, f in pairs if PADDING in f]:
        notes["padding"] = (
            f"{max(padded):.3g} s are padding and no damage. They were kept as they are."
        )
    if earlier := [channel.name for channel, found in pairs if ESTIMATED in found]:
        notes["earlier_fills"] = (
            f"An earlier repair filled samples of {listing(earlier)}. They were kept as they are, "
            "and no fit or fill drew on them."
        )
    if humming := [channel.name for channel, found in pairs if MAINS in found]:
        notes["mains"] = (
            f"{listing(humming)} has strong mains hum, over a signal that is otherwise sound. It "
            "was kept. Remove the hum with a notch or a low-pass filter."
        )
    if odd := [channel.name for channel, found in pairs if found.keys() & set(SUSPECT) - {MAINS}]:
        notes["suspect"] = (
            f"Stretches of {listing(odd)} stand out, but may be signal, such as a discharge, a "
            "spike or a blink. They were kept, and are listed under `suspect` in the summary. To "
            "have one repaired, mark it as bad; `inspect --suspect` lists them as marks."
        )
    if overruled := [channel.name for channel, found in pairs if OVERRULED in found]:
        notes["overruled"] = (
            f"Stretches of {listing(overruled)} look faulty, and were kept as the marks or `keep` "
            "ask. They are listed under `suspect` in the summary."
        )
    read = [Note("cut_short" if t in recording.losses else "input", t) for t in recording.notes]
    return [*read, *map(Note._make, notes.items())]


def on_spread(recording: Recording, sources: Sequence[int]) -> list[Note]:
    note = (
        f"The noise of {listing([recording.channels[pick].name for pick in sources])} seems to be "
        "in every other channel too, as it is after an average reference that included it. A fill "
        "may bring that noise back, so it counts as explaining nothing. Repair the recording "
        "first, and re-reference it afterwards. Failing that, take the average reference again "
        "without the bad channels, and then repair."
    )
    return [Note("spread_noise", note)] if sources else []


def on_baseline(recording: Recording, accounts: Sequence[Account]) -> list[Note]:
    """An epoch's observed samples keep the offset that the damage in its baseline gave them."""
    if recording.baseline is None:
        return []
    size = recording.shape[-1]  # an average is one epoch
    starts = np.arange(0, recording.channels[0].n_samples, size)[:, None]
    baselines, epochs = starts + recording.baseline, starts + np.array([0, size])
    names = [
        channel.name
        for channel, account in zip(recording.channels, accounts, strict=True)
        if np.any(
            (spans.overlaps(account.filled, baselines) > 0)
            & (spans.overlaps(account.filled, epochs) < size)
        )
    ]
    note = (
        f"Part of the baseline was damaged in {listing(names)}, and so shifted those epochs when "
        "it was subtracted. Call apply_baseline on the repaired epochs."
    )
    return [Note("shifted_baseline", note)] if names else []


def on_channels(channels: Sequence[dict[str, Any]]) -> list[Note]:
    notes: dict[str, str] = {}
    filled = [channel for channel in channels if channel["filled_seconds"]]
    weak = [c["name"] for c in filled if verdict(c["explained"]) == "poor" and not c["beats"]]
    if weak:
        notes["poor_fill"] = (
            f"The fill of {listing(weak)} explains little: an estimated share below {FAIR:.0%} "
            "of the lost signal. Treat it as a placeholder, not as data."
        )
    unknown = [channel for channel in filled if channel["explained"] is None]
    if vague := [channel["name"] for channel in unknown if channel["explained_range"]]:
        notes["unknown_trust"] = (
            f"How much the fill of {listing(vague)} explains cannot be known. Under the scalp, or "
            "among few channels, one that was never observed may share much or little with the "
            "others. A history would tell."
        )
    if unchecked := [channel["name"] for channel in unknown if not channel["explained_range"]]:
        notes["unchecked"] = (
            f"The fill of {listing(unchecked)} is unchecked: there was too little good "
            "data to hide, or the model was checked on data unlike these."
        )
    notes |= _heart_notes([channel for channel in filled if channel["kind"] in HEART_KINDS])
    by_reason: dict[str, dict[str, None]] = {}
    for channel in channels:
        for span in channel["left"]:
            by_reason.setdefault(span["reason"], {})[channel["name"]] = None
    left = (f"Not filled in {listing(names)}: {reason}." for reason, names in by_reason.items())
    return [*map(Note._make, notes.items()), *coded("left_gaps", left)]


def _heart_notes(filled: Sequence[dict[str, Any]]) -> dict[str, str]:
    """Beats may be sure where the waveform is not, so each has a verdict of its own."""
    notes: dict[str, str] = {}
    if plain := [channel["name"] for channel in filled if KRIGING in channel["methods"]]:
        notes["kriged"] = (
            f"No beat or pulse could be followed around some gaps of {listing(plain)}. Those were "
            "kriged from the samples beside them, and hold no beats."
        )
    sure = {c["name"]: [beat["confidence"] for beat in c["beats"]] for c in filled if c["beats"]}
    if sure:
        notes["beats"] = beats.sentence(filled)
    if doubtful := [name for name, own in sure.items() if verdict(np.mean(own), True) == "poor"]:
        notes["poor_beats"] = (
            f"Most restored beats of {listing(doubtful)} may lie elsewhere: the rhythm is "
            "irregular, or motion hides it. Analyse several draws, or set min_confidence."
        )
    if rough := [c["name"] for c in filled if c["beats"] and verdict(c["explained"]) == "poor"]:
        notes["poor_waveform"] = (
            f"Waveform: sample by sample, the fill of {listing(rough)} restores an estimated share "
            f"below {FAIR:.0%}, since a sharp beat that is a little early or late counts twice. "
            "Do not measure shapes or amplitudes in it."
        )
    if filled:
        notes["not_for_diagnosis"] = "Filled beats are estimates, not for diagnosis."
    return notes


def on_checks(checks: Sequence[tuple[GroupModel, Check]]) -> list[Note]:
    texts = [
        f"On hidden {_DAMAGE_WORDS[check.damage]}, {check.rival} did better than {asked} "
        f"(error {check.errors[check.rival]:.2g} against {check.errors[asked]:.2g}), "
        + ("so it was used for them." if check.used != asked else f"but {asked} was kept as asked.")
        for asked, check in ((model.method.name, check) for model, check in checks)
        if check.rival
    ]
    return coded("better_rival", texts)
