"""What a channel's label says about its electrode and its kind of signal."""

import difflib
import functools
import re
from collections.abc import Sequence

from jaxfill.core.errors import InputError, listing

ELECTRODE_KINDS, SENSOR_KINDS = ("eeg", "ieeg"), ("mag", "grad", "fnirs")
NEURAL_KINDS, HEART_KINDS = (*ELECTRODE_KINDS, *SENSOR_KINDS), ("ecg", "ppg", "abp")
REPAIRED_KINDS = (*NEURAL_KINDS, *HEART_KINDS)
KINDS = (*REPAIRED_KINDS, "eog", "emg", "stim", "misc")
STANDARD_LEADS = ("i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6")

_REMEMBERED = 1 << 13  # labels; a stream of short windows asks about the same ones again and again
_SYNONYMS = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "di": "i", "dii": "ii", "diii": "iii"}
_PREFIX = re.compile(r"^((eeg|pol)[\s_:.-]*|(raw|lead)[\s_:.-]+)(?=[a-z])")
_UNIT = re.compile(
    r"\s*\[(?!\d+\])[^][]*\]$|[ _(]+[mun\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]v\)?$"
)
_REFERENCE = re.compile(r"\s*[-_:/ ]\s*(ref\d?|le|re|ar|avg?|car|cle|[am][12]|a1\+?a2|m1\+?m2)$")
_TEN_FIVE = re.compile(
    r"(n|nfp|fp|afp|af|aff|f|ffc|fft|fc|ft|fcc|ftt|c|t|ccp|ttp|cp|tp|cpp|tpp|p|ppo|po|poo|o|oi|i)"
    r"(z|10h?|[1-9]h?)|(a|m|cb|sp)[12]"
)
_CONTACT = re.compile(r"([a-z][\w' ]*?)(\d+)")
_COPY = re.compile(r"-\d$")  # MNE-Python and CHB-MIT number the labels that repeat
_LIMB_LEAD = re.compile(r"(ml)?i{1,3}|av[rlf]")
_CHEST_LEAD = re.compile(r"v[1-9]?r?")
_EYE = re.compile(r"e[12]\b")
_OTHER_LEAD = re.compile(r"d[1-3]|c[1-6]")  # as much of Europe writes them
# Of MEG and of fNIRS, whose labels do not tell enough for a repair.
OTHER_SENSOR = re.compile(r"^meg[\s_-]*\d|^m[lrz][cfopt]\d\d|^s\d+[_-]d\d+ ")
# With one of these words a column describes a signal, as `ECG_rate` and `CQ_AF3` do, and is none.
_DERIVED = re.compile(
    r"quality|cq|eq|hsi|sqi|imp|impedance|contact|batt(ery)?|count(er)?|index|seq|interpolated|"
    r"flags?|off|loff|leadoff|valid|confidence|artifacts?|hr|hrv|bpm|rate|rri?|ibi|peaks?|onsets?|"
    r"offsets?|phase|pow(er)?|delta|theta|alpha|beta|gamma|rms|ambient|gain|time(stamp)?|rssi|"
    r"spo|[sdm]bp"
)
# The first match wins.
_KIND_PATTERNS = {
    "stim": r"status|trig|^sti\b|^sti\d|^stim|marker|mark\d*$|^mkr|^event|^dc\d|photic|^sync|annot|"
    r"^(label|class|target|digital)",
    "eog": r"eog|^[lr]oc\b|^[hv]eo|^[ils]o[12]$",
    "ecg": rf"ecg|ekg|^({_LIMB_LEAD.pattern}|mcl[1-6]|l[al]-[lr]a)$|^lead[\s_-]*(v\d?|[1-3])$",
    "ppg": r"ppg|pleth|^bvp",
    "abp": r"^(abp|art|ibp|aobp|ao|uap|fap|bap)[ _]?\d?$|"
    r"^art(erial)?[ _]*(blood[ _]*)?(pressure|bp)$",
    "emg": r"emg|^chin|^leg\b",
    "misc": r"^(resp|temp\b|temperature|sp02|spo2|sao2|(et)?co2|gsr|eda|accel|acc[ _]?[xyz]$|gyr|"
    r"erg|exg|misc|abp|(cvp|pap|icp)$|abd|thor|chest|airflow|flow|snore|pulse|time|"
    r"counter|battery|ibi|bursts|suppr|not used|other|analog|optics)|(^|[^a-z])aux|"
    + OTHER_SENSOR.pattern,
    "ieeg": r"^(ecog|seeg|ieeg|lfp|dbs)",
    "eeg": r"^eeg|[^a-z]eeg($|[^a-z])",
}


@functools.lru_cache(maxsize=_REMEMBERED)
def electrode(label: str) -> str:
    """The bare, modern, lower-case name: `Fc5.` is `fc5`, `EEG T3-REF` is `t7`."""
    return _SYNONYMS.get(name := bare(label), name)


def bare(label: str) -> str:
    """In lower case, without its prefix, its reference and its unit."""
    text = _UNIT.sub("", label.lower().strip(" .,"))
    return _REFERENCE.sub("", _PREFIX.sub("", text)).strip(" .")


@functools.lru_cache(maxsize=_REMEMBERED)
def sides(label: str) -> tuple[str, str] | None:
    """The two electrodes of a difference, as the label spells them. An ear counts as one."""
    for text in (label, _COPY.sub("", label.strip())):
        for hyphen in re.finditer("-", text):
            anode, cathode = text[: hyphen.start()].strip(), text[hyphen.end() :].strip()
            cathode = _spelt_out(anode, cathode)
            if _is_site(anode) and _is_site(cathode) and electrode(anode) != electrode(cathode):
                return anode, cathode
    return None


@functools.lru_cache(maxsize=_REMEMBERED)
def derivation(label: str) -> tuple[str, str] | None:
    """The anode and the cathode of a bipolar label: `EEG T3-T5` gives `t7` and `p7`.

    A channel against the ears, the mastoids or an average is referential, and gives None.
    """
    pair = sides(label)
    if pair is None or _REFERENCE.fullmatch(f"-{electrode(pair[1])}"):
        return None
    return electrode(pair[0]), electrode(pair[1])


def _is_site(text: str) -> bool:
    name = electrode(text)
    if _TEN_FIVE.fullmatch(name):
        return True
    # `LO1` and `ACC1` may be contacts, but `ECG1`, `DC1` and `REF1` are not.
    is_other = re.match(r"e[ckom]g|dc\d|ref|resp|aux|exg|chin|leg|sp[o0]2", name)
    return bool(_CONTACT.fullmatch(name)) and not is_other


def _spelt_out(anode: str, cathode: str) -> str:
    """`LA1-2` is short for `LA1-LA2`, whereas `Fp2-0` and `Fp2-1` are copies of `Fp2`."""
    found = re.fullmatch(r"(.*?)(\d+)", anode)
    if not (found and cathode.isdecimal() and int(cathode)):
        return cathode
    steps = (1,) if _TEN_FIVE.fullmatch(electrode(anode)) else (-1, 1, 2)
    is_near = int(cathode) - int(found[2]) in steps
    width = len(found[2]) if found[2].startswith("0") else 0
    return found[1] + cathode.zfill(width) if is_near else cathode


def is_scalp(label: str) -> bool:
    """Whether it names an electrode of the 10-05 system, or the difference of two."""
    pair = sides(label)
    is_spelt_out = pair is not None and pair[1] in label.partition("-")[2]
    names = map(electrode, pair) if pair and is_spelt_out else electrode(label).split("-")
    return all(_TEN_FIVE.fullmatch(name.strip()) for name in names)


@functools.lru_cache(maxsize=_REMEMBERED)
def is_standard(label: str) -> bool:
    """Whether it names a scalp electrode or an ECG lead, and nothing else goes by that name."""
    name = re.sub(r"^e[ck]g[\s_-]+", "", electrode(label))
    is_lead = _LIMB_LEAD.fullmatch(name) or _CHEST_LEAD.fullmatch(name)
    # `DI` is lead I in French, and also a digital input.
    return is_scalp(label) or (bool(is_lead) and label.lower().strip() != "di")


def standard_leads(names: Sequence[str]) -> dict[int, int]:
    """For each row that is one of the twelve standard leads, its index among them."""
    keys = [electrode(name).removeprefix("ecg").removeprefix("lead").strip(" _-") for name in names]
    return {
        row: STANDARD_LEADS.index(key)
        for row, key in enumerate(keys)
        if key in STANDARD_LEADS and keys.count(key) == 1
    }


@functools.lru_cache(maxsize=_REMEMBERED)
def kind_of(label: str) -> str | None:
    """The kind of signal that a label announces, if it announces any."""
    if is_scalp(label):
        return "eeg"
    # A label may run its words together, as in `rawEeg`, or begin with a device, as in `ADC/ART`.
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label).lower()
    texts = (label.lower().strip(" ."), electrode(label), re.sub(r"^\w{3,}[/:] ?", "", spaced))
    found = (
        k for k, pattern in _KIND_PATTERNS.items() if any(re.search(pattern, t) for t in texts)
    )
    kind = next(found, None)
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", label.partition(",")[0])
    # A short word before a number, as in `HR3` or `Contact 2`, may name a contact of an implant.
    may_be_contact = len(words) == 1 and stem(label) is not None
    if kind != "stim" and not may_be_contact and any(_DERIVED.fullmatch(w.lower()) for w in words):
        return "misc"
    return kind


def kinds_of(labels: Sequence[str]) -> list[str | None]:
    """`V1`, `D1` and `C1` are leads beside a limb lead, and elsewhere electrodes or contacts.

    `E1` and `E2` lie beside the eyes in a sleep montage, which has no `E3` as a net has.
    """
    names = [electrode(label) for label in labels]
    is_ecg = any(_LIMB_LEAD.fullmatch(name) for name in names)
    has_scalp = any(is_scalp(name) and not _OTHER_LEAD.fullmatch(name) for name in names)
    is_net = any(re.match(r"e\d", name) and not _EYE.match(name) for name in names)

    def in_company(label: str, name: str) -> str | None:
        if _EYE.match(name) and not is_net and (has_scalp or sides(label)):
            return "eog"
        is_lead = _CHEST_LEAD.fullmatch(name) or (_OTHER_LEAD.fullmatch(name) and not has_scalp)
        return "ecg" if is_ecg and is_lead else kind_of(label)

    return list(map(in_company, labels, names))


@functools.lru_cache(maxsize=_REMEMBERED)
def stem(label: str) -> str | None:
    """A label's letters if it has a number: `la` for `LA3` or `LA3-LA4`, and `z` for `1Z`."""
    # In `G_A1`, what looks like a reference is the number.
    for name in (electrode(label), label.lower()):
        if re.search(r"\d", name):
            return re.sub(r"[\W\d_]+", "", re.sub(r"(?<=\d)\s*-.*", "", name))
    return None


def is_numbered(label: str) -> bool:
    """Whether a label is a letter and a number that the 10-05 system does not have, like `B12`."""
    name = electrode(label)
    return bool(re.fullmatch(r"[a-h]\d+", name)) and not _TEN_FIVE.fullmatch(name)


def matches(wanted: str, labels: list[str]) -> list[int]:
    """Indices of the labels that `wanted` names: exactly if any does, else by electrodes."""
    for key in (str, electrode, derivation):
        own = key(wanted)
        if own is not None and (found := [i for i, each in enumerate(labels) if key(each) == own]):
            return found
    return []


def indices_of(wanted: Sequence[str], labels: list[str]) -> list[int | None]:
    """For each wanted name, the index of the one label that it names, or else None."""
    if list(wanted) == labels:
        return list(range(len(labels)))
    return [found[0] if len(found := matches(name, labels)) == 1 else None for name in wanted]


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
