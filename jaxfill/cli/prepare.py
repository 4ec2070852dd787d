"""Usage: jaxfill prepare DATASET --source DIR_OR_URL --data_dir DIR [flags]

Cuts recordings into windows and stores them as a TFDS data set. If it is interrupted, the same
command checks the files that it has finished, and goes on from them. DATASET is one of:

    recordings   your own folder; --config eeg (default), ieeg, ecg or ppg
    ajile12      a folder of its NWB files, or --source dandi; --config a (default) or b
    ptbxl        its folder, or --source physionet; --config official_100 (default),
                 official_500, pulseimpute_100 or pulseimpute_500
    mimic        a folder of WFDB records, or --source physionet; --config ecg (default) or ppg
    pulseimpute  the authors' files; --config mimic_ecg (default), mimic_ppg or ptbxl

    jaxfill prepare recordings --source study/ --data_dir data/
    jaxfill prepare recordings --source arrays/ --sfreq 250 --kind ecg --data_dir gs://lab/data
"""

import inspect
import json
import shlex
from collections.abc import Mapping
from typing import Any

from absl import flags

from jaxfill.cli.options import kind
from jaxfill.core.errors import InputError, listing
from jaxfill.data_pipelines import builder_class
from jaxfill.report.printing import say

_MOST_NAMED = 30
_DATASET_FLAGS = (
    *("participants", "seconds", "sfreq", "resample", "kind", "test"),
    *("release", "windows", "keep_coarse", "patients"),
)


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string("source", None, "A folder, or the address to stream from.", values)
    flags.DEFINE_string(
        "data_dir", None, "The folder for prepared data sets; also gs:// or s3://.", values
    )
    flags.DEFINE_string("config", None, "The variant of the data set.", values)
    flags.DEFINE_list("participants", None, "Only these, as in sub-01,sub-02.", values)
    flags.DEFINE_float("seconds", None, "recordings: a window's length (4).", flag_values=values)
    flags.DEFINE_float(
        "sfreq",
        None,
        "recordings: the rate of files that state none, and the rate to store (the commonest).",
        flag_values=values,
    )
    flags.DEFINE_float(
        "resample", None, "recordings: the rate to store, if not --sfreq.", flag_values=values
    )
    flags.DEFINE_list(
        "kind",
        None,
        "recordings: what the channels are, where their names do not tell: eeg, ieeg, ecg, ppg or "
        "abp; one kind for each channel; or kinds by name, as in X1=ecg,X2=misc.",
        values,
    )
    flags.DEFINE_string(
        "test",
        None,
        "recordings: a part of the test files' names, such as run-3; '' for none. By default, "
        "each participant's last file.",
        values,
    )
    flags.DEFINE_integer(
        "windows", None, "mimic: the most five-minute windows of a signal (1).", flag_values=values
    )
    flags.DEFINE_boolean(
        "keep_coarse",
        False,
        "mimic: keep signals that seem flat only because their steps are coarse.",
        values,
    )
    flags.DEFINE_string(
        "patients",
        None,
        "mimic: the matched subset's folder or address, which tells whose the records are; '' for "
        "none. By default PhysioNet's, if the source is.",
        values,
    )
    flags.DEFINE_string("release", None, "ajile12: the version on DANDI.", values)
    flags.DEFINE_string(
        "beam",
        None,
        "Run on Apache Beam with these options, as in '--direct_num_workers=8'.",
        values,
    )
    flags.DEFINE_boolean("json", False, "Print the data set's description as JSON.", values)


def run(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1 or not values.source or not values.data_dir:
        raise InputError(
            "Name a data set, its source and a folder, as in: jaxfill prepare recordings --source "
            "study --data_dir data"
        )
    from jaxfill.cli.bar import stdout_to_stderr
    from jaxfill.data_pipelines import prepared

    cls = builder_class(arguments[0])
    options = {name: values[name].value for name in _DATASET_FLAGS if values[name].present}
    if foreign := sorted(set(options) - set(inspect.signature(cls.__init__).parameters)):
        raise InputError(f"{arguments[0]} takes no {listing(f'--{name}' for name in foreign)}.")
    if "kind" in options:
        options["kind"] = kind(values)
    builder = cls(
        source=values.source,
        data_dir=values.data_dir,
        config=values.config,
        beam_options=None if values.beam is None else shlex.split(values.beam),
        **options,
    )
    with stdout_to_stderr():
        builder.download_and_prepare()
    description = prepared.description(builder.folder) | {"folder": str(builder.folder)}
    say(json.dumps(description, indent=1) if values.json else _render(description))


def _render(description: Mapping[str, Any]) -> str:
    layout = description["layout"]
    sizes = [f"{sum(own.values())} {split}" for split, own in description["counts"].items()]
    names = [participant["name"] for participant in layout["participants"]]
    skipped = [f"Skipped {name}: {why}" for name, why in description["skipped"].items()]
    lines = [
        f"Windows of {layout['window']} samples at {layout['sfreq']:g} Hz: {listing(sizes)}.",
        f"Participants: {listing(names)}.",
        *description.get("notes", ()),
        *(f"Rejected {count} {why}." for why, count in description["rejected"].items()),
        *skipped[:_MOST_NAMED],
        *([f"--json names all {len(skipped)} skipped files."] if skipped[_MOST_NAMED:] else []),
        f"Train on it with --config.data.path={description['folder']}",
    ]
    return "\n".join(lines)
