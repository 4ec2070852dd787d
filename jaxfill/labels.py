"""What a channel's label says about its electrode and its kind of signal."""

import difflib
import re
from collections.abc import Sequence

from jaxfill.errors import InputError, listing

REPAIRED_KINDS = ("eeg", "ieeg", "ecg", "ppg")
HEART_KINDS = ("ecg", "ppg")
KINDS = (*REPAIRED_KINDS, "eog", "emg", "stim", "misc")

_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_PREFIX = re.compile(r"^(eeg|pol)[\s_:.-]*(?=[a-z])")
_REFERENCE = re.compile(r"\s*[-_:/ ]\s*(ref\d?|le|re|ar|avg?|car|cle|[am][12]|a1\+?a2|m1\+?m2)$")
_TEN_FIVE = re.compile(
    r"(n|nfp|fp|afp|af|aff|f|ffc|fft|fc|ft|fcc|ftt|c|t|ccp|ttp|cp|tp|cpp|tpp|p|ppo|po|poo|o|oi|i)"
    r"(z|10h?|[1-9]h?)|[am][12]"
)
_LIMB_LEAD = r"(ml)?i{1,3}|av[rlf]"
# The first match wins.
_KIND_PATTERNS = {
    "stim": r"status|trig|^sti\b|^sti\d|^stim|marker|^mkr|^event|^dc\d|photic|^sync",
    "eog": r"eog|^[lr]oc\b|^[hv]eo|^[ils]o[12]$",
    "ecg": rf"ecg|ekg|^({_LIMB_LEAD})$",
    "ppg": r"ppg|pleth|^bvp",
    "emg": r"emg|^chin|^leg\b",
    "misc": r"^(resp|temp\b|temperature|sp02|spo2|sao2|gsr|eda|"
    r"accel|acc[ _]?[xyz]$|gyr|erg|exg|aux|misc|abp|abd|thor|chest|"
    r"airflow|flow|snore|pulse|time|counter|battery|ibi|bursts|suppr)|^hr$",
    "ieeg": r"^(ecog|seeg|ieeg|lfp|dbs)",
    "eeg": r"^eeg",
}


def electrode(label: str) -> str:
    """The bare, modern, lower-case name: `Fc5.` is `fc5`, `EEG T3-REF` is `t7`."""
    name = _REFERENCE.sub("", _PREFIX.sub("", label.lower().strip(" ."))).strip(" .")
    return _OLD_NAMES.get(name, name)


def kind_of(label: str) -> str | None:
    """The kind of signal that a label announces, if it announces any."""
    text = label.lower().strip(" .")
    for kind, pattern in _KIND_PATTERNS.items():
        if re.search(pattern, text) or re.search(pattern, electrode(label)):
            return kind
    is_scalp = all(_TEN_FIVE.fullmatch(part.strip()) for part in electrode(label).split("-"))
    return "eeg" if is_scalp else None


def kinds_of(labels: Sequence[str]) -> list[str | None]:
    """`V1` is a chest lead in the company of a limb lead. Elsewhere it may be a depth contact."""
    names = [electrode(label) for label in labels]
    is_ecg = any(re.fullmatch(_LIMB_LEAD, name) for name in names)
    return [
        "ecg" if is_ecg and re.fullmatch(r"v[1-9]?r?", name) else kind_of(label)
        for label, name in zip(labels, names, strict=True)
    ]


def is_numbered(label: str) -> bool:
    """Whether a label is a letter and a number that the 10-05 system does not have, like `B12`."""
    name = electrode(label)
    return bool(re.fullmatch(r"[a-h]\d+", name)) and not _TEN_FIVE.fullmatch(name)


def matches(wanted: str, labels: list[str]) -> list[int]:
    """Indices of the labels that `wanted` names: exactly if any does, else by electrode."""
    exact = [index for index, label in enumerate(labels) if label == wanted]
    key = electrode(wanted)
    return exact or [index for index, label in enumerate(labels) if electrode(label) == key]


def find_one(wanted: str, labels: list[str]) -> int:
    """The index of the one label that `wanted` names."""
    found = matches(wanted, labels)
    if len(found) > 1:
        raise InputError(
            f"{wanted!r} fits {len(found)} channels ({listing(labels[i] for i in found)}). Give "
            "the full name or, where names repeat, mark the channel with `mask`."
        )
    if not found:
        by_key = {electrode(label): label for label in labels}
        near = difflib.get_close_matches(electrode(wanted), by_key, n=3, cutoff=0.5)
        hint = f" Did you mean {' or '.join(repr(by_key[key]) for key in near)}?" if near else ""
        raise InputError(f"No channel is named {wanted!r}.{hint} There are: {listing(labels)}.")
    return found[0]
