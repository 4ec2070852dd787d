"""PTB-XL's two tables: each record's split and labels."""

import ast
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxfill.core.corpus import Participant
from jaxfill.core.errors import InputError, listing
from jaxfill.io.text import decode

DATABASE, STATEMENTS = "ptbxl_database.csv", "scp_statements.csv"
LEADS = ("I", "II", "III", "AVR", "AVL", "AVF", "V1", "V2", "V3", "V4", "V5", "V6")
EVERYBODY = Participant("everybody", LEADS, (None,) * len(LEADS))
# The last fold for training, and the one for validation. Later folds test.
FOLDS = {"official": (8, 9), "pulseimpute": (4, 5)}

_GROUPS = ("rhythm", "form", "diagnostic")
_CLASSES = {"superclass": "diagnostic_class", "subclass": "diagnostic_subclass"}
_COLUMNS = ("patient_id", "scp_codes", "strat_fold", "filename_lr", "filename_hr")


class Row(NamedTuple):
    place: int  # in the table
    record: str
    split: str
    labels: tuple[str, ...]


def rows(
    database: bytes, statements: bytes, folds: str, sfreq: int
) -> tuple[list[Row], dict[str, str]]:
    """The rows, and the reasons of those that cannot be used. A label counts at any likelihood."""
    codes = _table(STATEMENTS, statements, [*_GROUPS, *_CLASSES.values()])
    labels_of = {
        entry[codes.columns[0]]: _labels(entry, codes.columns[0]) for entry in _entries(codes)
    }
    last_train, validation = FOLDS[folds]
    found, skipped = [], {}
    for place, entry in enumerate(_entries(_table(DATABASE, database, _COLUMNS))):
        try:
            fold, patient = (int(float(entry[key])) for key in ("strat_fold", "patient_id"))
            labels = {
                label for code in ast.literal_eval(entry["scp_codes"]) for label in labels_of[code]
            }
        except (ValueError, SyntaxError, KeyError, TypeError) as error:
            skipped[f"{DATABASE}, row {place + 1}"] = f"a wrong fold, patient or code ({error})"
            continue
        split = "train" if fold <= last_train else "validation" if fold == validation else "test"
        record = entry["filename_lr" if sfreq == 100 else "filename_hr"]
        found.append(Row(place, record, split, (f"patient:{patient}", *sorted(labels))))
    return found, skipped


def _table(name: str, content: bytes, columns: Sequence[str]) -> pd.DataFrame:
    text = decode(content)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)  # a spreadsheet's choice
    try:
        table = pd.read_csv(io.StringIO(text), sep=delimiter, dtype=str, index_col=False)
    except ValueError as error:
        raise InputError(f"{name} cannot be read: {str(error).strip()}. Fetch it again.") from error
    table = table.rename(columns=lambda title: title.strip().lower())
    table = table.dropna(how="all").fillna("").map(str.strip)
    if absent := [column for column in columns if column not in table]:
        raise InputError(f"{name} lacks the columns {listing(absent)}. Use PhysioNet's own file.")
    return table


def _entries(table: pd.DataFrame) -> list[Any]:
    return table.to_dict("records")


def _labels(entry: Any, code_column: str) -> list[str]:
    groups = [f"{group}:{entry[code_column]}" for group in _GROUPS if entry[group].startswith("1")]
    return groups + [f"{level}:{entry[key]}" for level, key in _CLASSES.items() if entry[key]]
