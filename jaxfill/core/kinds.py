"""Decide what each channel is. Only what is known to be a physiological signal is ever repaired.

A reader leaves `Channel.kind` empty unless its format states the kind. The evidence for the others
is the label, the unit, the format's hint, the neighbouring channels and the samples.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfill.core import heartbeat, labels
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.core.recording import Channel, Recording
from jaxfill.core.texture import CONSTANT, Texture, textures

BY_LABEL, BY_TYPE = "its label says so", "its type says so"
PRESUMED = "no channel has a known label"
BEATS = "it beats like an ECG or a pulse"

_NUMBERED = "it is numbered like the contacts of a cap or an implant"
_UNKNOWN = "nothing shows it to be a physiological signal"
_VOLTAGE_OR_NONE = re.compile(
    r"(.{0,5}v(olts?)?|n/?a|none|nu|a\.?u\.?|adu|adc|counts?|raw|lsb|bits?|no.?units?|units?|\W*)"
)
_NO_NAME = re.compile(r"(|ch|chan|channel|col|column|signal|sig|data|value|raw|voltage|electrode)")
_KIND_ALONE = re.compile(r"(eeg|e[ck]g|ppg|pleth|bvp|abp|art)\W*\d*")
# The spare inputs of an amplifier are numbered like contacts.
_SPARE_INPUTS = re.compile(r"x|bip|in|input|a?in?|adc|di[no]?|do|gpio|mag|mic|sensor|force|led")
_PULSES = ("ppg", "abp")
_LEAST_PRESSURE_RATE = 20.0  # Hz; a monitor stores its numbers under the same label
_LEAST_FAMILY = 4  # contacts of the shortest strip
_SIZE_RATIO = 100.0  # between channels of one amplifier, at most


class _Verdict(NamedTuple):
    kind: str
    reason: str


def stated(channel: Channel, kind: str) -> Channel:
    """The channel with a kind that no inference overrules."""
    return replace(channel, kind=kind, reason="")


def infer(recording: Recording, wanted: str | None = None) -> Recording:
    """Gives a kind and a reason to each channel whose kind is not stated.

    `wanted` is the user's one kind for all the signals. It goes to every channel that is not known
    to be something else, and to all that could be signals if that would leave none.
    """
    channels = recording.channels
    # Where the format has said which channels are of that kind, no electrode joins them.
    if wanted in labels.SENSOR_KINDS and any(c.kind == wanted and not c.reason for c in channels):
        wanted = None
    verdicts = _by_description(channels, wanted)
    unsure = [
        pick
        for pick, (channel, verdict) in enumerate(zip(channels, verdicts, strict=True))
        if verdict.reason and verdict.kind in REPAIRED_KINDS and not _is_beyond_doubt(channel)
    ]
    objections = _objections(recording, textures(recording, unsure))
    # Where the samples speak against every signal, they are faulty signals or nothing is to do.
    if len(objections) < sum(verdict.kind in REPAIRED_KINDS for verdict in verdicts):
        for pick, objection in objections.items():
            verdicts[pick] = _Verdict("misc", objection)
    guessed = [
        pick
        for pick, verdict in enumerate(verdicts)
        if verdict in (("eeg", PRESUMED), ("eeg", _NUMBERED))
    ]
    for pick in heartbeat.among(recording, guessed):
        verdicts[pick] = _Verdict("misc", BEATS)
    decided = [
        replace(channel, kind=kind, reason=reason)
        for channel, (kind, reason) in zip(channels, verdicts, strict=True)
    ]
    return replace(recording, channels=tuple(decided))


def asked_for(channel: Channel, channels: Sequence[Channel]) -> str:
    """The kind of a channel that the user wants repaired: that of the electrodes beside it.

    Another sort of sensor keeps its own, since their signals say nothing of it.
    """
    is_typed = channel.kind == "misc" and not channel.reason
    beside = Counter(
        other.kind
        for other in channels
        if other.kind in (*labels.ELECTRODE_KINDS, *HEART_KINDS)
        and other.sfreq == channel.sfreq
        and (other.unit == channel.unit or (not is_typed and _may_be_voltage(channel)))
    )
    is_settled = channel.kind in REPAIRED_KINDS or labels.OTHER_SENSOR.match(channel.name.lower())
    return channel.kind if is_settled or not beside else beside.most_common(1)[0][0]


def _may_be_voltage(channel: Channel) -> bool:
    return bool(_VOLTAGE_OR_NONE.fullmatch(channel.unit.lower()))


def _by_description(channels: Sequence[Channel], wanted: str | None) -> list[_Verdict]:
    """From all the evidence but the samples."""
    announced = labels.kinds_of([channel.name for channel in channels])
    named = [c for c, kind in zip(channels, announced, strict=True) if kind in REPAIRED_KINDS]
    contacts = _contacts(channels, announced, wanted)
    in_volts = any(channel.unit == "V" for channel in named)
    verdicts = []
    for channel, kind, is_contact in zip(channels, announced, contacts, strict=True):
        presumed = wanted or channel.hint or "eeg"
        if channel.kind and not channel.reason:
            verdict = _Verdict(channel.kind, "")
        elif channel.hint == "misc" and kind not in _PULSES:  # no format has a type for them
            verdict = _Verdict("misc", BY_TYPE)
        elif kind and kind not in REPAIRED_KINDS and not is_contact:
            verdict = _Verdict(kind, BY_LABEL)
        elif kind == "abp" and channel.sfreq < _LEAST_PRESSURE_RATE:
            verdict = _Verdict("misc", "it is too slow to be a waveform")
        elif {kind, wanted}.isdisjoint(_PULSES) and not _may_be_voltage(channel):
            verdict = _Verdict("misc", f"its unit is {channel.unit}")
        elif kind in REPAIRED_KINDS:
            is_implant = kind == "eeg" and channel.hint == "ieeg"
            verdict = _Verdict("ieeg" if is_implant else str(kind), BY_LABEL)
        elif wanted or channel.position or channel.poles:
            verdict = _Verdict(presumed, "it is among the signals")
        elif is_contact and (channel.unit == "V" or not in_volts):
            verdict = _Verdict(presumed, _NUMBERED)
        elif channel.hint and not named and not any(contacts):
            verdict = _Verdict(presumed, PRESUMED)
        else:
            verdict = _Verdict("misc", _UNKNOWN)
        verdicts.append(verdict)
    return _as_wanted(verdicts, wanted) if wanted else verdicts


def _as_wanted(verdicts: list[_Verdict], wanted: str) -> list[_Verdict]:
    for takers in (labels.ELECTRODE_KINDS, ("misc",), (*HEART_KINDS, "eog", "emg"), ("stim",)):
        verdicts = [v._replace(kind=wanted) if v.kind in takers else v for v in verdicts]
        if any(verdict.kind == wanted for verdict in verdicts):
            break
    return verdicts


def _contacts(
    channels: Sequence[Channel], announced: Sequence[str | None], wanted: str | None
) -> list[bool]:
    """Which channels are unnamed, or numbered as the contacts of a cap or an implant are."""
    stems = [labels.stem(channel.name) for channel in channels]
    sizes = Counter(stems)
    is_unnamed = [
        bool(_NO_NAME.fullmatch(c.name.lower().strip() if stem is None else stem))
        for c, stem in zip(channels, stems, strict=True)
    ]
    numbered = sum(s is not None and not k for s, k in zip(stems, announced, strict=True))
    named = sum(kind in REPAIRED_KINDS for kind in announced)
    is_mostly_numbered, is_mostly_unnamed = numbered > max(named, 2), sum(is_unnamed) > named

    def is_contact(stem: str | None, kind: str | None, unnamed: bool) -> bool:
        if kind:
            # `LO1` is an eye channel, unless it has an `LO3` or the user speaks of an implant.
            is_implant = wanted == "ieeg" or sizes[stem] > 2
            return stem in ("lo", "io", "so") and is_implant
        if unnamed:
            return is_mostly_unnamed
        is_family = sizes[stem] >= _LEAST_FAMILY and not _SPARE_INPUTS.fullmatch(stem or "")
        return stem is not None and (is_mostly_numbered or is_family)

    return list(map(is_contact, stems, announced, is_unnamed))


def _is_beyond_doubt(channel: Channel) -> bool:
    """Odd samples in such a channel are a fault, and do not question its kind."""
    return bool(channel.position or channel.poles) or labels.is_standard(channel.name)


def _may_be_dead(recording: Recording, pick: int, objections: dict[int, str]) -> bool:
    """A constant channel is a dead one if it has live namesakes, or its label is only its kind."""
    name = recording.channels[pick].name
    stem = labels.stem(name)
    others = (c.name for at, c in enumerate(recording.channels) if at not in objections)
    return bool(_KIND_ALONE.fullmatch(name.lower().strip())) or (
        stem is not None and stem in map(labels.stem, others)
    )


def _objections(recording: Recording, found: dict[int, Texture]) -> dict[int, str]:
    """Why each of these channels is no signal, for those that are none."""
    objections = {pick: texture.objection for pick, texture in found.items() if texture.objection}
    # Boards mix their signals with spare inputs and other sensors in unnamed columns.
    is_table = recording.format == "table"
    columns = {pick for pick in found if is_table and recording.channels[pick].name.isdecimal()}
    for pick in [p for p, why in objections.items() if why == CONSTANT and p not in columns]:
        if not found[pick].seen or _may_be_dead(recording, pick, objections):
            del objections[pick]
    sizes = {pick: found[pick].step_size for pick in columns - set(objections)}
    usual = np.median(list(sizes.values())) if len(sizes) > 2 else np.nan
    odd = [pick for pick, size in sizes.items() if size * _SIZE_RATIO < usual]
    return objections | dict.fromkeys(odd, "it is far smaller than the signals beside it")
