"""Whose a record is. A patient with several records must lie in one split."""

import posixpath
import re
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import mimic_records, remote
from jaxfill.data_pipelines.files import Files

MATCHED = "https://physionet.org/files/mimic3wdb-matched/1.0"

_COMMENT = re.compile(r"\s*<?patient(?:[ _]?id)?>?(?:\s*[:=]\s*|\s+)(\S+)", re.IGNORECASE)
# A folder of the matched subset, or the start of a record's name there.
_SUBJECT = re.compile(r"(?:^|/)([ps]\d{5,6})(?=/|-\d{4}-)")
# MIMIC-IV names a patient by a folder, and again in a comment.
_LATER_SUBJECT = re.compile(r"(?:^|/)(p\d{8})/")
_SUBJECT_ID = re.compile(r"\s*subject_id\s+(\d+)\s*$")
_RECORD_SET = re.compile(r"(?:^|/)(3\d{6})(?:_\d{4}|_layout|n)?/?$")


def named(record: str, header: Any) -> str | None:
    """By a comment, by MIMIC's names for patients, or by a comment that cites such a name."""
    comments = header.comments or ()
    for comment in comments:
        if found := _COMMENT.match(comment):
            return found[1]
        if found := _SUBJECT_ID.match(comment):
            return f"p{int(found[1]):06}"
    for text in (record, *comments):
        if subjects := _SUBJECT.findall(text) or _LATER_SUBJECT.findall(text):
            return subjects[-1]
    return None


def record_set(name: str) -> str:
    """The name that a record's master header, its segments and its folder share."""
    return re.sub(r"_(\d{4}|layout)$", "", posixpath.basename(name.rstrip("/")))


def is_anonymous(entry: str) -> bool:
    """Whether it is named as in the whole database, by a number alone."""
    return bool(_RECORD_SET.search(entry)) and not _SUBJECT.search(entry)


def is_of_mimic_3(entry: str) -> bool:
    return bool(_RECORD_SET.search(entry) or _SUBJECT.search(entry))


def canonical(patient: str) -> str:
    """The older releases write the subject p000020 as s00020."""
    return f"s{patient[2:]}" if re.fullmatch(r"p0\d{5}", patient) else patient


def of_record_sets(matched: Files) -> dict[str, str]:
    """The patient of each record set that the matched subset holds.

    A failure stops the run, since a patient who is missed here could lie in two splits.
    """

    def sets_in(entry: str) -> set[tuple[str, str]]:
        names = mimic_records.entries(matched, entry) if entry.endswith("/") else [entry]
        parts = [name for name in names if _RECORD_SET.search(name)]
        for master in () if parts else filter(mimic_records.is_waveform, names):
            # A list that names no segment leaves that to the master headers.
            listed = getattr(matched.header(master), "seg_name", ())
            parts += [f"{master}/{segment}" for segment in listed]
        return {
            (number[1], subjects[-1])
            for part in parts
            if (number := _RECORD_SET.search(part)) and (subjects := _SUBJECT.findall(part))
        }

    outcomes = remote.in_parallel(sets_in, mimic_records.entries(matched))
    patients = dict(pair for _, outcome in outcomes for pair in sorted(outcome.result()))
    if not patients:
        raise InputError(
            f"{matched.root} names no patient of any record. Give the matched subset's folder or "
            "address as --patients."
        )
    return patients
